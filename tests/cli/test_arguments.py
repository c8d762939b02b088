import subprocess
import sys

import pytest

from bluemoon.cli.rareparams import KEYS, parse_rareparams
from bluemoon.constants import parse_constants


def test_options_take_one_dash_or_two_in_any_position(cli, ruin):
    plain = cli(ruin, "-const", "n=4", "-pf", "P=? [ F x=n ]", "-json")
    mixed = cli("--json", "--pctl", "P=? [ F x=n ]", "--const=n=4", ruin)
    assert plain.results[0]["value"] == mixed.results[0]["value"] == pytest.approx(1 / 15, rel=1e-12, abs=0)


def test_a_value_may_begin_with_a_dash(cli, ruin):
    assert cli(ruin, "-const", "n=2", "-pf", "-x", "--json").results[0]["value"] == -1


def test_switches_for_prisms_engines_are_accepted_with_a_note(cli, ruin):
    outcome = cli(ruin, "-explicit", "-maxiters", "100", "-const", "n=4", "-gs")
    assert outcome.code == 0
    assert "Note: ignoring -explicit, -maxiters, -gs" in outcome.err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--valdate"], "did you mean '--validate'"),
        (["-mdp"], "not supported"),
        (["--rarevent", "tr"], "needs two values"),
        (["--rarevent", "tr", "--validate"], "needs two values"),
        (["--rarevent", "tr", "atuo"], "did you mean 'auto'"),
        (["--rarevent", "now", "auto"], "kind of query"),
        (["--rarevent", "tr", "auto", "--rareconf", "95", "20%"], "between 0 and 1"),
        (["--rarevent", "tr", "auto", "--rareconf", ".95", "0"], "precision"),
        (["--rarevent", "tr", "auto", "--rareparams", "split=1"], "split"),
        (["--rarevent", "tr", "auto", "--rareparams", "splt=2"], "did you mean 'split'"),
        (["--rarevent", "tr", "auto", "--rareparams", "thresholds=5:3"], "rising"),
        (["--rarevent", "tr", "auto", "--rareparams", "ci=wilson"], "hit or miss"),
        (["--rarevent", "ss", "nosplit", "--rareparams", "ci=wilson"], "hit or miss"),
        (["--rarevent", "ss", "auto", "--rareparams", "method=effort"], "transient"),
        (["--rarevent", "tr", "auto", "--repeat", "0"], "--repeat"),
        (["--validate"], "only with --rarevent"),
        (["--timeout", "soon"], "timeout"),
        (["--seed", "-1"], "seed"),
        (["--jobs", "0"], "jobs"),
        (["-const", "a=1;b=2"], "-const a=1,b=2"),
        (["-const", "n=5:1"], "empty"),
        (["-const", "n=1:1000000000"], "limit"),
        (["-const", "n=1:1000,m=1:1000"], "limit"),
        (["-const", "n=1+1"], "must be a number"),
        (["-const", "n=1/0"], "must be a number"),
        (["-sim", "-simsamples", "9", "-simconf", ".1", "-simwidth", ".1"], "at most two"),
        (["-exportresults", "stdout"], "standard output"),
        (["one", "two"], "unexpected argument 'two'"),
    ],
)
def test_a_wrong_command_line_exits_with_2_and_says_why(cli, ruin, arguments, words):
    outcome = cli("--json", ruin, *arguments)
    (result,) = outcome.results
    assert outcome.code == 2
    assert words in result["error"]
    assert words in outcome.err


def test_ranges_include_their_end_and_keep_decimal_steps_exact():
    assert parse_constants(["a=0.1:0.1:0.3,b=2:4", "c=1/4,d=true,e=1e3"]) == {
        "a": [0.1, 0.2, 0.3], "b": [2, 3, 4], "c": [0.25], "d": [True], "e": [1000.0],
    }  # fmt: skip


def test_commas_in_parentheses_belong_to_the_value():
    assert parse_rareparams(["ifun=max(a,min(b,c)), split=3,techlog"]) == {
        "ifun": "max(a,min(b,c))", "split": "3", "techlog": "",
    }  # fmt: skip


def test_help_lists_the_options_and_the_keys(cli):
    assert all(word in cli("-help").out for word in ("--rarevent tr|ss STRATEGY", "Rare events:", "Examples:"))
    assert all(key in cli("--help", "rareparams").out for key in KEYS)


@pytest.mark.parametrize("arguments", [["--help"], ["broken.prism"]])
def test_help_and_syntax_errors_load_nothing_heavy(tmp_path, arguments):
    (tmp_path / "broken.prism").write_text("dtmc module")
    script = f"import sys, bluemoon.cli; bluemoon.cli.run({arguments}); print({{'numba', 'scipy'}} & set(sys.modules))"
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout.endswith("set()\n")
