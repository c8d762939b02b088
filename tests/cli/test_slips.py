"""What users get wrong, and what they are told."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

import bluemoon

QUOTIENT = """const int lam = 3;
const int two = 2;
module M
  up : bool init true;
  f : clock; r : clock;
  [] up @ f -> (up'=false) & (r'=exponential(1));
  [] !up @ r -> (up'=true) & (f'=exponential(lam/two));
endmodule
properties
  S( up )
endproperties"""
HALF = """module M
  x : [0..4] init 3;
  c : clock;
  [] x/2 > 1 @ c -> (x'=4) & (c'=exponential(1));
  [] x/2 <= 1 @ c -> (x'=0) & (c'=exponential(1));
endmodule
properties
  P( x>0 U x==4 )
endproperties"""
COIN = "dtmc module m x : [0..2]; y : bool; [] x=0 -> 0.5 : (x'=1) + 0.5 : true; [] x>0 -> true; endmodule"


def test_a_quotient_of_ints_in_an_automaton():
    for text, exact in ((QUOTIENT, 0.4), (HALF, 1.0), (HALF.replace("x'=4", "x'=(12-x)/2"), 1.0)):
        model = bluemoon.loads(text)
        assert model.solve(model.properties[0]).value == pytest.approx(exact, rel=1e-12)


@pytest.mark.parametrize("engine", ["explicit", "onthefly"])
def test_plain_runs_that_miss_a_large_reward(engine):
    model = bluemoon.loads(
        "ctmc module m s : bool; [] !s -> 1e-4 : (s'=true); endmodule rewards true : s ? 1e6 : 10; endrewards"
    )
    result = model.simulate("R=? [ C<=1 ]", seed=1, engine=engine)
    assert not result.converged and "large rewards were seldom or never met" in result.warnings[-1]
    assert result.interval.holds(59.998)


def test_a_verdict_is_as_true_as_its_value():
    model = bluemoon.loads(COIN)
    assert model.solve("P>0.5 [ F x=1 ]") and model.solve("P=? [ F false ]") and not model.solve("P>0.5 [ F false ]")
    with pytest.raises(bluemoon.PropertyError, match="no verdict"):
        bool(model.estimate("P>0.75 [ F<=2 x=1 ]", seed=1))


def test_an_unknown_constant_is_a_python_warning(tandem):
    with pytest.warns(UserWarning, match="no constant 'C'.*did you mean 'c'"):
        bluemoon.load(tandem, constants={"C": 30})


def test_a_range_of_one_value_shows_the_list_form(cli, ruin):
    query = ruin, "-pf", 'P=? [ F "goal" ]', "--json", "-const"
    assert '"p=[1e-5,1e-3]"' in cli(*query, "n=2,p=1e-5:1e-3").err
    assert [result["value"] for result in cli(*query, "p=[1e-5, 1e-3],n=2").results] == pytest.approx([1e-5, 1e-3])


def test_an_absolute_width_that_reads_like_a_relative_one(cli, ruin):
    assert "10% may be meant" in cli(ruin, "-const", "n=15", "--rarevent", "tr", "auto", "--rareconf", 0.95, 0.1).err


@pytest.mark.parametrize(
    ("one", "other", "is_slip"),
    [("lose", "loose", True), ("repair", "reapir", True), ("fail1", "fail2", False), ("fail_a", "fail_b", False)],
)
def test_a_misspelt_action(one, other, is_slip):
    modules = (
        f"module {name} {name}x : bool; [{action}] true -> true; endmodule"
        for name, action in (("a", one), ("b", other))
    )
    assert ("did you mean" in "".join(bluemoon.loads("ctmc " + " ".join(modules)).warnings)) == is_slip


@pytest.mark.parametrize(("guard", "overlaps"), [("x>=2", True), ("x+x>3", True), ("y | x=3", False), ("x+1>3", False)])
def test_guards_that_overlap_in_a_dtmc(guard, overlaps):
    text = f"module m x : [0..3]; y : bool; [] !y & x<3 -> (x'=x+1); [] {guard} -> (y'=true); endmodule"
    assert ("overlap" in "".join(bluemoon.loads(f"dtmc {text}").warnings)) == overlaps
    assert not bluemoon.loads(f"ctmc {text}").warnings


def test_validation_against_bounds_far_apart_is_inconclusive(cli, monkeypatch):
    from bluemoon.guided import rounds

    monkeypatch.setattr(rounds.Exploration, "_reason_to_stop", lambda self: rounds.Ending.LIMIT)
    Path("m.prism").write_text("ctmc module m n : int init 1; [] true -> 1 : (n'=n+1) + 2 : (n'=n-1); endmodule")
    outcome = cli("m.prism", "-pf", "P=? [ n>0 U n=30 ]", "--rarevent", "tr", "auto", "--validate", "--seed", 1)
    assert outcome.code == 3 and "too far apart, validation is inconclusive" in outcome.out


@pytest.mark.parametrize(
    ("model", "query", "words"),
    [
        (f"const lam = 1e-4; {COIN}", "x", "declare it 'const double'"),
        (COIN.replace("-> true", "-> (x'=1) + (y'=true)"), "x", "'&' joins the assignments"),
        (COIN, '"Mean time": P=? [ F y ]', 'no spaces.*"Mean_time"'),
        (COIN, "P=? [ F x=1 || F y ]", "conditional probabilities are not supported"),
    ],
)
def test_a_message_names_the_slip(model, query, words):
    with pytest.raises(bluemoon.Error, match=words):
        bluemoon.loads(model).solve(query)


def test_a_goal_that_no_state_satisfies():
    model = bluemoon.loads(COIN)
    for result in (
        model.solve("P=? [ F x=2 ]"),
        model.estimate("S=? [ y ]"),
        model.solve("P=? [ F x=3 ]", engine="guided"),
    ):
        assert result.value == 0 and "no reachable state satisfies the goal" in result.warnings


def test_exp_and_sqrt():
    assert bluemoon.loads(COIN).solve("exp(x+2) + sqrt(x+9)").value == pytest.approx(10.38905609893065, rel=1e-14)


def test_ifun_is_no_python_function():
    with pytest.raises(bluemoon.OptionError, match="an expression over the model's variables"):
        bluemoon.loads(COIN).estimate("P=? [ F x=1 ]", ifun=lambda state: 0)


def test_a_used_model_is_pickled_and_plain_runs_take_threads():
    model = bluemoon.loads(COIN)
    first = model.simulate("P=? [ F<=2 x=1 ]", simsamples=70_000, seed=1, jobs=2)
    again = pickle.loads(pickle.dumps(model)).simulate("P=? [ F<=2 x=1 ]", simsamples=70_000, seed=1, jobs=1)
    assert (first.value, first.samples) == (again.value, 70_000) and first.interval.holds(0.75)


def shell(line):
    command = line.replace("bluemoon", f'"{sys.executable}" -m bluemoon')
    return subprocess.run(["bash", "-c", command], capture_output=True, text=True, check=False)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs Linux")
@pytest.mark.parametrize("output", [">/dev/full", ">&-"])
@pytest.mark.parametrize("arguments", ["--version", "missing.prism --json"])
def test_standard_output_that_takes_nothing(output, arguments):
    done = shell(f"bluemoon {arguments} {output}")
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert done.stderr.splitlines()[-1].startswith("Error: cannot write to standard output")


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="needs ulimit -v")
def test_a_text_too_large_for_the_memory(tmp_path):
    (tmp_path / "m.prism").write_text(f"formula f = {'x+' * 1_000_000}x; {COIN}")
    done = shell(f"ulimit -v 200000; bluemoon '{tmp_path}/m.prism'")
    assert done.returncode == 1 and done.stderr.endswith("too large for the memory available\n")


@pytest.mark.skipif(sys.platform != "linux", reason="needs ulimit -f")
def test_a_limit_on_file_sizes_leaves_no_broken_bytecode(tmp_path):
    cached = f"unset PYTHONDONTWRITEBYTECODE; export PYTHONPYCACHEPREFIX='{tmp_path}'; bluemoon --version"
    done = shell(f"{cached}; (ulimit -f 1; bluemoon --examples); bluemoon --examples")
    assert done.returncode == 0 and not done.stderr


def test_comments_are_cut_out_and_places_stay_right():
    with pytest.raises(bluemoon.ModelError) as caught:
        bluemoon.loads("// a remark\n" * 500_000 + COIN + " " * 200 + 'label "l" = z; // more')
    assert (caught.value.line, caught.value.column) == (500_001, len(COIN) + 213)
    assert len(bluemoon.loads("// a remark\n" * 1000 + COIN)._document.source) == len(COIN) + 1


@pytest.mark.long
def test_reading_obeys_the_timeout(tmp_path):
    (tmp_path / "m.prism").write_text(f"formula f = {'x+' * 10_000_000}x; {COIN}")
    done = shell(f"bluemoon '{tmp_path}/m.prism' --timeout 0.1")
    assert done.returncode == 3 and "out of time while reading" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        (["-pf", "(x=1) + (x=2) > 0"], "(condition ? 1 : 0)"),
        (["-pf", "R=? [ F x=1 ]"], 'rewards "time" true : 1; endrewards'),
        (["-pf", "S=? [ x=1 ]", "--rarevent", "tr", "auto"], "use --rarevent ss"),
    ],
)
def test_a_beginners_error_comes_with_its_remedy(cli, arguments, remedy):
    Path("m.prism").write_text("ctmc module m x : [0..2]; [] x<2 -> (x'=x+1); endmodule")
    outcome = cli("m.prism", *arguments)
    assert outcome.code == 1 and remedy in outcome.err


def test_counting_the_states_of_a_vast_model_warns_early(cli, monkeypatch):
    monkeypatch.setattr("bluemoon.engines.choice._MOST_STATES", 30_000)
    outcome = cli(bluemoon.examples()["data_centre"], "--timeout", "2")
    assert outcome.code == 3 and "-nobuild" in outcome.err
