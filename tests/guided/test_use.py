"""Choosing the engine, stopping early, validating and being refused."""

import math
from dataclasses import replace
from pathlib import Path

import pytest

import bluemoon
from bluemoon.engines import choice
from bluemoon.guided import rounds
from bluemoon.numerical import stepping
from bluemoon.report.validation import coverage_of
from bluemoon.support.formatting import bounds

MODEL = bluemoon.examples()["unbounded_tandem"]
QUERY = "P=? [ q1+q2>0 U q2>=100 ]"
# Its queues fill independently, so the chance that all hold one customer or more is known.
SIX_QUEUES = """ctmc
    const int room = 100;
    module first a : [0..room]; [] a<room -> 1 : (a'=a+1); [] a>0 -> a : (a'=a-1); endmodule
""" + "".join(f"module copy_{name} = first [a={name}] endmodule\n" for name in "bcdef")
ALL_BUSY, CHANCE_ALL_BUSY = "P=? [ F[2,2] min(a,b,c,d,e,f)>0 ]", (-math.expm1(math.expm1(-2))) ** 6
ESCAPING = "dtmc module walk x : int init 9; [] true -> 0.75 : (x'=x+1) + 0.25 : (x'=x-1); endmodule"


@pytest.fixture(autouse=True)
def small_counts(monkeypatch):
    monkeypatch.setattr(choice, "_MOST_STATES", 1000)


def test_auto_solves_a_small_chain_whole_even_if_its_variable_is_unbounded():
    model = bluemoon.loads("dtmc module m x : int; [] x<5 -> 0.5 : (x'=x+1) + 0.5 : (x'=9); endmodule")
    whole, explored = model.solve("P=? [ F x=5 ]"), model.solve("P=? [ F x=5 ]", engine="guided")
    assert (whole.method, explored.method) == ("numerical", "guided")
    assert [whole.value, explored.value] == pytest.approx([1 / 32] * 2, rel=1e-12, abs=0)
    assert any("(x=9) is a deadlock" in warning for warning in explored.warnings)


def test_a_bounded_chain_is_built_past_the_counts_and_explored_only_past_the_memory(monkeypatch):
    monkeypatch.setattr(
        "bluemoon.engines.choice.may_be_for_modular", lambda backend: False
    )  # as if they were connected
    assert bluemoon.loads(SIX_QUEUES, constants={"room": 3}).solve(ALL_BUSY).method == "numerical"
    monkeypatch.setenv("BLUEMOON_MEMORY", "4")
    result = bluemoon.loads(SIX_QUEUES).solve(ALL_BUSY)
    assert (result.method, result.status, result.value) == ("guided", "stopped", result.interval.low)
    assert 0 < result.interval.low < CHANCE_ALL_BUSY < result.interval.high < 1
    assert ["too large" in result.warnings[0], "memory" in result.warnings[1]] == [True, True]
    with pytest.raises(bluemoon.LimitError, match="too large"):
        bluemoon.loads(SIX_QUEUES).solve(ALL_BUSY, engine="explicit")


def test_threads_change_no_digit(monkeypatch):
    monkeypatch.setattr(stepping, "_ENTRIES_PER_THREAD", 10_000)
    one, three = (bluemoon.loads(SIX_QUEUES).solve(ALL_BUSY, engine="guided", tolerance=0.05, jobs=n) for n in (1, 3))
    assert one == three and one.converged and one.interval.holds(CHANCE_ALL_BUSY)


@pytest.mark.parametrize("rounds_done", [0, 6])
def test_an_interruption_leaves_the_bounds_so_far(monkeypatch, rounds_done):
    solved, flows_of = [], rounds.flows_of

    def interrupted_in_the_end(**arguments):
        if len(solved) == rounds_done:
            raise KeyboardInterrupt
        solved.append(flows_of(**arguments))
        return solved[-1]

    monkeypatch.setattr(rounds, "flows_of", interrupted_in_the_end)
    result = bluemoon.load(MODEL).solve(QUERY, engine="guided")
    assert (result.status, result.converged) == ("stopped", False) and result.interval.holds(9.2034e-31)
    assert (result.value is None, result.interval == (0, 1)) == (not rounds_done,) * 2


def test_a_timeout_on_the_command_line(cli):
    Path("six.prism").write_text(SIX_QUEUES)
    outcome = cli("six.prism", "-pf", "P=? [ F<=50 a+b+c+d+e+f>90 ]", "--engine", "guided", "--timeout", 0.5, "--json")
    (result,) = outcome.results
    assert (outcome.code, result["status"], result["method"]) == (3, "stopped", "guided")
    assert result["interval"][0] < result["interval"][1]


def test_what_the_command_line_prints(cli):
    done = cli(MODEL, "-pf", QUERY, "--rareparams", "ifun=q2,techlog=rounds.log", "--report", "page.html")
    assert done.code == 0 and "guided exploration" in done.out and "Result: 9.203377" in done.out
    assert "round 3:" in Path("rounds.log").read_text() and "for certain" in Path("page.html").read_text()
    rough = cli(MODEL, "-pf", QUERY, "--delta", "1e-9")
    assert rough.code == 3 and "(lower bound; at most " in rough.out
    assert cli(MODEL, "-tr", "0.1", "-exporttr", "soon.txt").code == 0
    assert Path("soon.txt").read_text().startswith("0:(0,0)=")


@pytest.mark.parametrize("task", [["-ss"], ["-pf", "S=? [ q2>9 ]"], ["-pf", "S<0.1 [ q2>9 ]", "--engine", "guided"]])
def test_a_steady_state_is_refused_with_a_pointer(cli, task):
    outcome = cli(MODEL, *task)
    assert outcome.code == 1 and "--rarevent ss" in outcome.err


def test_printed_bounds_are_rounded_outwards():
    assert bounds(bluemoon.Interval(2.0**-10, 0.12341)) == "[0.0009765, 0.1235]"
    assert bounds(bluemoon.Interval(0.0, 1.0)) == "[0, 1]"


def test_a_requirement_near_one_does_not_speak_of_the_opposite_event():
    result = bluemoon.loads(ESCAPING.replace("0.75", "0.1").replace("0.25", "0.9")).solve(
        "P>=1 [ F x=0 ]", engine="guided"
    )
    assert (result.status, result.warnings) == ("undecided", ["the threshold lies between the bounds"])


def test_the_library_names_no_flag():
    with pytest.raises(bluemoon.Error, match="steady state") as raised:
        bluemoon.load(MODEL).solve("S=? [ q2>9 ]")
    assert "--" not in str(raised.value)


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        (["--delta", "1"], 2, "delta must be"),
        (["--delta", "tiny"], 2, "delta must be"),
        (["--delta", "1e-9", "--engine", "explicit"], 2, "steer the engine 'guided'"),
        (["--guide", "lambda"], 2, "NAME=VALUE"),
        (["--guide", ""], 2, "other values"),
        (["--guide", "lambda=1:3"], 2, "not a range"),
        (["--guide", "lambda=1", "--rareparams", "ifun=q2"], 2, "choose one"),
        (["--engine", "guided", "--rarevent", "tr", "auto"], 2, "without --rarevent"),
        (["--engine", "guided", "--rareparams", "split=2"], 2, "only with --rarevent"),
        (["--guide", "lamda=1"], 1, "did you mean 'lambda'"),
        (["--guide", "crowded=0.5"], 1, "has type int"),
        (["--guide", "mu2=-1"], 1, "under the guide's constants, the rate -1 is negative"),
        (["--rareparams", "ifun=q3"], 1, "unknown name 'q3'"),
    ],
)
def test_bad_options(cli, arguments, code, words):
    outcome = cli(MODEL, "-pf", QUERY, *arguments)
    assert outcome.code == code and words in outcome.err


@pytest.mark.parametrize("query", ["P=? [ F P>0.5 [ F q2>3 ] ]", "2 * P=? [ F q2>3 ]", "filter(max, P=? [ F q2>3 ])"])
def test_other_properties_are_refused(query):
    with pytest.raises(bluemoon.PropertyError, match="answers only"):
        bluemoon.load(MODEL).solve(query, engine="guided")


def test_models_that_cannot_be_explored():
    several = bluemoon.loads("ctmc module m n : int; [] true -> (n'=n+1); endmodule init n>=0 & n<2 endinit")
    with pytest.raises(bluemoon.PropertyError, match="starts from one state, not 2"):
        several.solve("P=? [ F<=1 n=5 ]", engine="guided")
    assert several.distribution(1).distribution[1] == ({"n": 1}, pytest.approx(math.exp(-1), rel=1e-9, abs=0))
    for model in (bluemoon.from_matrix([[1.0]], kind="dtmc"), bluemoon.load(bluemoon.examples()["erlang_queue"])):
        with pytest.raises(bluemoon.PropertyError, match="PRISM's language"):
            model.solve("P=? [ F true ]", engine="guided")
    with pytest.raises(bluemoon.ConstantError, match="range"):
        bluemoon.loads(SIX_QUEUES).solve(ALL_BUSY, guide={"room": 5})


@pytest.mark.parametrize(
    ("command", "goal", "words"),
    [
        ("[] true -> (n'=n+1);", "n>2000", r"'n' would become 1001, outside its range \[0..1000\]"),
        ("[] true -> 300-n : (n'=n+2); ", "n>2000", r"all the rates are 0.*n=300"),
        ("[] true -> (n'=n+1);", "mod(7, 200-n)>7", r"n=200"),
    ],
)
def test_a_fault_is_the_models_own_and_never_that_of_a_narrow_field(command, goal, words):
    idle = "".join(f"v{n} : int;" for n in range(8))
    with pytest.raises(bluemoon.ModelError, match=words):
        bluemoon.loads(f"ctmc module m {idle} n : [0..1000]; {command} endmodule").solve(
            f"P=? [ F {goal} | v0=1 ]", engine="guided"
        )


def test_validation_of_an_estimate_on_the_fly(cli):
    outcome = cli(
        MODEL, "-pf", "P=? [ q1+q2>0 U q2>=20 ]", "--rarevent", "tr", "auto", "--validate", "--seed", 1, "--json"
    )
    (result,) = outcome.results
    assert outcome.code == 0 and result["method"] == "restart" and result["states"] is None
    assert result["exact"] == pytest.approx(result["value"], rel=0.2, abs=0)


def test_validation_judges_against_both_bounds(monkeypatch):
    monkeypatch.setattr(rounds, "LARGE", 5000)
    result = bluemoon.loads(ESCAPING).estimate("P=? [ F x=0 ]", validate=True, steplimit=200, seed=1)
    assert result.exact == pytest.approx(3.0**-9, rel=1e-9, abs=0) and "only a lower bound" in result.warnings[-1]

    def failed(low, high):
        return coverage_of(
            [replace(result, interval=bluemoon.Interval(low, high), confidence=None, converged=True)]
        ).failed

    assert [failed(1e-6, 2e-6), failed(4e-5, 6e-5), failed(0.1, 0.2)] == [True, False, False]


@pytest.mark.long
def test_bounds_from_the_memorys_limit_may_be_too_wide_to_validate(cli, monkeypatch):
    Path("six.prism").write_text(SIX_QUEUES)
    monkeypatch.setenv("BLUEMOON_MEMORY", "4")
    arguments = "six.prism", "-pf", ALL_BUSY, "--rarevent", "tr", "nosplit", "--validate", "--seed", 1
    outcome = cli(*arguments, "--repeat", 2, "--report", "six.html")
    assert outcome.code == 3 and "Exact value: between 0.0" in outcome.out and "seed 2, inconclusive" in outcome.out
    assert cli(*arguments, "--json").results[0]["exact"] is None


@pytest.mark.long
def test_repetitions_share_an_exploration_that_ended_at_the_memorys_limit(monkeypatch):
    monkeypatch.setenv("BLUEMOON_MEMORY", "4")
    model = bluemoon.loads(SIX_QUEUES)
    first, second = (model.estimate(ALL_BUSY, strategy="nosplit", validate=True, seed=seed) for seed in (1, 2))
    assert first.seconds["solve"] > 0 and second.seconds["solve"] == 0
    assert "validation is inconclusive unless" in second.warnings[-1]
