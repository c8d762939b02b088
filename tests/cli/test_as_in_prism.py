"""Switches and files that must behave just as in PRISM."""

import itertools
import lzma
import math
from pathlib import Path

import pytest

import bluemoon

TWO_ACTIONS = """ctmc
module m
 x:[0..2];
 [a] x=0 -> 1:(x'=1);
 [b] x=0 -> 3:(x'=1);
 []  x=1 -> 2:(x'=2)+1:(x'=0);
endmodule
label "g"=x=2;
rewards "r" [a] true:10; [b] true:2; x=1:1; endrewards
rewards "only_b" [b] true:5; endrewards"""
COUNTER = """dtmc module m a : [0..3]; b : bool;
    [up] a<3 -> (a'=a+1) & (b'=a>0); [] a=3 -> true; endmodule rewards true : a; [up] true : 5; endrewards"""
COIN = """dtmc const double p; const int N; module m x : [0..2]; [] x=0 -> p : (x'=1) + 1-p : (x'=2); endmodule
    rewards "steps" true : N; endrewards"""


@pytest.fixture
def run(cli):
    Path("two.prism").write_text(TWO_ACTIONS)
    Path("counter.prism").write_text(COUNTER)
    Path("coin.prism").write_text(COIN)
    return lambda *arguments: cli("two.prism", *arguments)


def lines(name):
    return Path(name).read_text().splitlines()


def values(outcome):
    return [result["value"] for result in outcome.results]


# Exports and imports


def test_a_row_for_each_action(run):
    run("-exportmodel", "m.all")
    assert lines("m.tra")[1:] == ["3 5", "0 1 1.0 a", "0 1 3.0 b", "1 0 1.0", "1 2 2.0", "2 2 1.0"]
    assert lines("m1.trew")[2:] == ["3 2", "0 1 10.0", "0 1 2.0"]
    assert lines("m2.trew")[2:] == ["3 2", "0 1 0.0", "0 1 5.0"]


@pytest.mark.parametrize(
    ("exported", "imported"),
    [
        ("m.all", ["m.all"]),
        ("m.all:zip=xz", ["m.all.xz"]),
        ("m.tra,lab,rew,obs", ["m.tra,lab,srew,trew"]),
        ("m.pexp.xz", ["m.pexp.xz"]),
        ("m.txt", ["-importmodel", "m.txt"]),
        ("whole:format=explicit", ["-importmodel", "whole:format=explicit"]),
        ("m.txt:format=drn", ["-importmodel", "m.txt"]),
    ],
)
def test_names_of_a_chain(cli, run, exported, imported):
    assert run("-exportmodel", exported).code == 0
    Path("m.props").write_text('R{"r"}=? [ F "g" ]; R{"only_b"}=? [ F "g" ]')
    outcome = cli(*imported, "m.props", "--json")
    assert values(outcome) == pytest.approx([1.5 * (4 + 1 / 3), 1.5 * 15 / 4], rel=1e-12)
    assert "told apart" not in outcome.err


def test_xz_is_what_the_name_says(run):
    run("-exportstates", "s.xz")
    assert lzma.decompress(Path("s.xz").read_bytes()).startswith(b"# States\n(x)\n")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["m.umb"], "UMB format is not supported"),
        (["-importmodel", "m.umb.gz"], "UMB format is not supported"),
        (["two.prism", "-exportmodel", "m.bin:format=umb"], "UMB format is not supported"),
        (["two.prism", "-exportmodel", "m.m"], "Matlab format is not supported"),
        (["two.prism", "-exportmodel", "m.pexp:headers=false"], "needs the headers"),
        (["-importmodel", "m.drn", "-importlabels", "m.lab"], "holds a whole chain"),
        (["two.prism", "-test:umb"], "-test:umb is not supported"),
        (["two.prism", "-exportmodeldotview"], "-exportmodeldotview is not supported"),
    ],
)
def test_refused_by_name(cli, run, arguments, words):
    outcome = cli(*arguments)
    assert outcome.code == 2 and words in outcome.err


def test_files_without_a_stem_also_go_beside_the_model(cli, run):
    Path("below").mkdir()
    cli("-dir", "below", "../two.prism", "-exportmodel", ".tra")
    assert lines("two.tra") == lines("below/two.tra")
    assert cli("-dir", "below", "../two.tra", "-exportmodel", ".tra:headers=false").code == 0
    assert (lines("two.tra")[0], lines("below/two.tra")[0]) == ("# Transitions (CTMC)", "3 4")  # the input stays


def test_a_range_of_times_is_written_under_both_names(cli, run):
    run("-tr", "0:1", "-exporttr", "t.txt")
    assert lines("t0.0.txt") == ["0=1.0", "1=0.0", "2=0.0"]
    assert lines("t.txt.0.0") == ["0=1.0"]
    assert lines("t1.0.txt") == lines("t.txt.1.0")
    cli("counter.prism", "-tr", "1:2", "-exporttr", "d.txt")
    assert lines("d2.txt") == ["0=0.0", "1=0.0", "2=1.0", "3=0.0"]


def test_a_name_that_is_derived_replaces_no_input(cli, run):
    Path("t1.0.txt").write_text("0=1\n")
    outcome = run("-importinitdist", "t1.0.txt", "-tr", "1:2", "-exporttr", "t.txt")
    assert "is an input" in outcome.err and lines("t1.0.txt") == ["0=1"]
    run("-exportmodel", "m.all")
    assert "'m1.srew' is an input" in cli("m.all", "-exportmodel", "m.srew").err


def test_the_vector_of_the_last_property_has_the_plain_name(run):
    run("-pf", "x+1; x=1", "-exportvector", "v.txt")
    assert lines("v1.txt") == ["1", "2", "3"]
    assert lines("v2.txt") == lines("v.txt") == ["false", "true", "false"]


# Tables of results


@pytest.mark.parametrize(
    ("query", "constants", "form", "table"),
    [
        ("P=? [ F x=1 ]", "p=[0.5,1],N=1", "dataframe", ["Property,p,Probability", "Property_1,0.5,0.5"]),
        ('"a": R{"steps"}=? [ I=1 ]', "p=1,N=2", "dataframe", ["Property,Expected steps", "a,2"]),
        ("Pmax=? [ F x=1 ]", "p=1,N=2", "dataframe", ["Property,Maximum probability"]),
        ("P=? [ F x=1 ]; P>0 [ F x=1 ]", "p=1,N=2", "dataframe", ["Property,Result", "Property_1,1"]),
        ("N*p", "p=[0.5,1.0],N=1:2", "matrix", ["p\\N:", "\t1\t2", "0.5\t0.5\t1", "1.0\t1\t2"]),
        ("N*p", "p=1,N=1:2", "matrix,csv", ['"N"', "1,2", "1,2"]),
        ("N*p", "p=1,N=2", "matrix", ["2"]),
        ("N*p", "N=1:2,p=0.5", "comment", ["// RESULT (p=0.5,N=1): 0.5", "// RESULT (p=0.5,N=2): 1"]),
    ],
)
def test_tables(cli, run, query, constants, form, table):
    cli("coin.prism", "-pf", query, "-const", constants, "-exportresults", f"r:{form}")
    assert lines("r")[: len(table)] == table


# Paths


@pytest.mark.parametrize(
    ("details", "table"),
    [
        ("3,vars=(b)", ["action step b", "- 0 false", "[up] 2 true"]),
        ("1,vars=(b,a),changes=false", ["action step b a", "- 0 false 0", "[up] 1 false 1"]),
        ("time=4,snapshot=2", ["step a b", "0 0 false", "2 2 true", "4 3 true"]),
        ("time=2,snapshot=2,rewards=true", ["step a b state_reward", "0 0 false 0.0", "2 2 true 2.0"]),
        (
            "4,probs=true,rewards=true,vars=(a),changes=false",
            [
                "action probability step a state_reward transition_reward",
                "- - 0 0 0.0 5.0",
                "[up] 1.0 1 1 1.0 5.0",
                "[up] 1.0 2 2 2.0 5.0",
                "[up] 1.0 3 3 3.0 0.0",
                "m 1.0 4 3 3.0 ?",
            ],
        ),
    ],
)
def test_the_columns_of_a_path(cli, run, details, table):
    cli("counter.prism", "-simpath", details, "p")
    assert lines("p") == table


def test_a_path_shows_the_rate_and_the_rewards_of_the_action_taken(run):
    seen = set()
    for seed in range(12):
        run("-simpath", "9,probs=true,rewards=true", "p", "--seed", seed)
        header, *rows = (line.split() for line in lines("p"))
        seen |= {(row[0], row[1], row[4], *before[5:]) for before, row in itertools.pairwise(rows)}
    assert header[5:] == ["state_reward1", "transition_reward1", "state_reward2", "transition_reward2"]
    assert seen == {
        ("[a]", "1.0", "1", "0.0", "10.0", "0.0", "0.0"),
        ("[b]", "3.0", "1", "0.0", "2.0", "0.0", "5.0"),
        ("m", "2.0", "2", "1.0", "0.0", "0.0", "0.0"),
        ("m", "1.0", "0", "1.0", "0.0", "0.0", "0.0"),
    }


def test_a_path_stops_at_a_final_loop_on_request(cli, run):
    assert "12 steps" in cli("counter.prism", "-simpath", "12", "p").out
    outcome = cli("counter.prism", "-simpath", "12,loopcheck=true", "p")
    assert outcome.code == 0 and "loop" in outcome.err
    assert lines("p")[-2:] == ["[up] 3 3 true", "m 4 3 true"]


# Other switches


@pytest.mark.parametrize(
    ("switches", "samples", "ignored"),
    [
        (["-simmethod", "apmc", "-simapprox", 0.01, "-simwidth", 0.2], 26_492, "-simwidth"),
        (["-simmethod", "apmc", "-simwidth", 0.2], 1000, "-simwidth"),
        (["-simapprox", 0.01, "-simsamples", 500, "-simconf", 0.1], 500, "-simapprox"),
    ],
)
def test_each_method_takes_its_own_width(run, switches, samples, ignored):
    outcome = run("-pf", "P=? [ F<=1 x=2 ]", "-sim", *switches, "--seed", 1, "--json")
    assert outcome.results[0]["samples"] == samples
    assert f"ignoring {ignored}" in outcome.err


@pytest.mark.parametrize("task", [["-pf", "P=? [ F<=1 x=2 ]"], ["-ss"], ["-exportmodel", "m.tra"], []])
def test_nofixdl_names_the_deadlock(cli, run, task):
    outcome = run("-nofixdl", *task)
    assert outcome.code == 1 and "Error: the state (x=2) is a deadlock" in outcome.err
    assert "Result" not in outcome.out and not Path("m.tra").exists()
    assert run("-nofixdl", "-fixdl", *task).code == cli("counter.prism", "-nofixdl").code == 0


def test_exact_gives_a_warning(run):
    outcome = run("-exact", "-pf", "P=? [ F x=2 ]", "--json")
    assert "Warning: -exact" in outcome.err and "not exact" in outcome.results[0]["warnings"][0]


@pytest.mark.parametrize(
    "switches",
    [["-bsccmethod", "lockstep"], ["-simsamples", 5], ["-simpathlen", 5], ["-exporttr", "t"], ["-ddtraceall"]],
)
def test_an_idle_switch_gives_a_note(run, switches):
    outcome = run("-pf", "P=? [ F x=2 ]", "-timeout", 0, *switches)
    assert outcome.code == 0 and "Result: 1.0" in outcome.out
    assert f"Note: ignoring {switches[0]}" in outcome.err


@pytest.mark.parametrize(
    ("expected", "query", "verdict"),
    [
        ("0.864665 (1-e^-2)", "P=? [ F<=0.5 x=1 ]", "PASS"),
        ("0.87 (1-e^-2)", "P=? [ F<=0.5 x=1 ]", "FAIL: expected 0.87,"),
        (f"{round((1 - math.exp(-2)) * 10**40)}/{10**40}", "P=? [ F<=0.5 x=1 ]", "PASS"),
        ("[0.86,0.87]", "P=? [ F<=0.5 x=1 ]", "PASS"),
        ("[0.87,0.88]", "P=? [ F<=0.5 x=1 ]", "FAIL"),
        ("1 - 1/4", "0.75", "PASS"),
        ("3000000000", "3e9", "PASS"),
        ("TRUE since x starts at 0", "x=0", "PASS"),
        ("? not known", "x=0", "NOT TESTED"),
    ],
)
def test_expected_results(run, expected, query, verdict):
    Path("t.props").write_text(f"// RESULT: {expected}\n{query}")
    assert f"Testing result: {verdict}" in run("t.props", "-test").out


def test_the_filter_store_has_the_value_of_its_property(run):
    outcome = run("-pf", "filter(store, P=? [ X x=2 ]); filter(max, filter(store, P=? [ X x=0 ], x=2))", "--json")
    assert values(outcome) == [0, pytest.approx(1 / 3, rel=1e-12)]
    assert outcome.results[0]["distribution"] is None


def test_a_forced_type_replaces_mdp(cli):
    Path("m.nm").write_text("mdp module m x : [0..2]; [] x=0 -> (x'=1); [] x=0 -> (x'=2); endmodule")
    assert values(cli("m.nm", "-dtmc", "-pf", "P=? [ F x=1 ]", "--json")) == [0.5]
    assert "of type MDP" in cli("m.nm").err


@pytest.mark.parametrize("updates", ["[0.1,0.2] : (x'=1) + [0.8,0.9] : true", "0.5 : true + [ p, 1-p ] : (x'=1)"])
def test_an_interval_is_refused_by_name(updates):
    text = f"dtmc module m x : [0..1]; [] x=0 -> {updates}; endmodule"
    with pytest.raises(bluemoon.ParseError, match="interval chain") as caught:
        bluemoon.loads(text)
    assert caught.value.column == text.index("[", text.index("->")) + 1
