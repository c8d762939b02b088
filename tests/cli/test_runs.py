import re
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from bluemoon.engines import solving

JSON_KEYS = """property name constants value status distribution truncated interval confidence converged exact method
    importance thresholds states transitions samples steps seed seconds warnings error routes sensitivity events"""
ESTIMATE = ("--rarevent", "tr", "auto", "--seed", "1")


def exactly(value):
    return pytest.approx(value, rel=1e-9, abs=0)


def test_the_main_job_prints_prisms_lines_and_the_verdict(cli, tandem):
    outcome = cli(tandem, *ESTIMATE, "--rareconf", ".999", "20%", "--validate")
    assert (outcome.code, outcome.err) == (0, "")
    assert "States:      225 (1 initial)\nTransitions: 630\n" in outcome.out
    assert "1.138931133e-09, inside the interval" in outcome.out
    assert float(re.search(r"^Result: (\d\.\d+E-9) \(", outcome.out, re.MULTILINE)[1]) == pytest.approx(
        1.139e-9, 0.1, 0
    )


def test_json_nests_constants_then_properties_then_repetitions(cli, ruin):
    queries = 'const int k; P=? [ F x=n ]; "less": P=? [ F x=n-k ]; S=? [ x=0 ]'
    outcome = cli(ruin, "-pf", queries, "-const", "k=1:2,n=8:9", *ESTIMATE, "--repeat", "2", "--json")
    assert [(*r["constants"].values(), r["name"], r["seed"]) for r in outcome.results] == [
        (n, k, name, seed) for n in (8, 9) for k in (1, 2) for name in (None, "less") for seed in (1, 2)
    ]
    assert all(list(result) == JSON_KEYS.split() for result in outcome.results)
    assert list(outcome.results[0]["seconds"]) == [
        "total",
        "build",
        "importance",
        "thresholds",
        "simulation",
        "solve",
        "explanation",
        "compile",
    ]
    assert "Note: skipping S=? [ x=0 ]" in outcome.err


def test_having_no_property_of_the_kind_is_an_error(cli, ruin):
    outcome = cli(ruin, "-const", "n=3", "-pf", "S=? [ x=0 ]", *ESTIMATE)
    assert outcome.code == 1
    assert "no transient property" in outcome.err


def test_without_a_task_the_size_is_printed(cli, ruin):
    (result,) = cli(ruin, "-const", "n=3", "--json").results
    assert (result["states"], result["transitions"], result["status"]) == (4, 6, "ok")


def test_one_faulty_property_leaves_the_others_running(cli, ruin):
    outcome = cli(ruin, "-const", "n=3", "-pf", "P=? [ G F<=2 x=0 ]; 1/0; P=? [ F x=n ]", "--json")
    assert outcome.code == 1
    assert [result["value"] for result in outcome.results] == [None, "Infinity", exactly(1 / 7)]
    assert "time bound" in outcome.results[0]["error"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "a gambler.txt:2:19: the constant 'n' has no value; set it with -const n=...\n"),
        (["-const", "n=2.5"], "cannot be 2.5"),
        (["-const", "N=2"], "no constant 'N', so its value is ignored; did you mean 'n'?"),
        (["missing.props", "-const", "n=2"], "missing.props: no such property file"),
        (["-const", "n=2", "-pf", "x", "-prop", "2"], "no property '2'"),
        (["-const", "n=2", "-exportresults", "nowhere/table.csv"], "folder does not exist"),
    ],
)
def test_faulty_input_exits_with_1_and_names_the_cause(cli, ruin, arguments, words):
    outcome = cli(ruin, *arguments)
    assert outcome.code == 1
    assert words in outcome.err


def test_a_faulty_value_in_a_range_leaves_the_others_running(cli, ruin):
    outcome = cli(ruin, "-const", "n=0:2", "-pf", "P=? [ F x=n ]", "--json")
    assert [result["value"] for result in outcome.results] == [None, 1, exactly(1 / 3)]
    assert "with n=0:" in outcome.err


def test_properties_are_selected_by_position_or_name(cli, ruin):
    Path("p.props").write_text('1\n"two": 2\n3\n')
    assert [r["value"] for r in cli(ruin, "p.props", "-const", "n=2", "-prop", "3,two", "--json").results] == [3, 2]


def test_distributions_come_in_prisms_order_and_formats(cli, ruin):
    outcome = cli(ruin, "-const", "n=2,p=0.25", "-ss", "-tr", "0")
    assert "0:(0)=0.75\n2:(2)=0.25\n" in outcome.out
    assert "1:(1)=1.0\n" in outcome.out
    (steady, _) = cli(ruin, "-const", "n=2,p=0.25", "-exportss", "s", "-tr", "1", "-exporttr", "t", "--json").results
    assert steady["distribution"] == [[{"x": 0}, 0.75], [{"x": 2}, 0.25]]
    assert (Path("s").read_text(), Path("t").read_text()) == ("0.75\n0.0\n0.25\n", "0=0.75\n1=0.0\n2=0.25\n")


def test_an_exported_chain_can_be_imported_and_estimated(cli, ruin):
    assert cli(ruin, "-const", "n=30", "-exportmodel", "m.all").code == 0
    outcome = cli("-importmodel", "m.all", *ESTIMATE, "--validate", "--json")
    assert outcome.results[0]["exact"] == exactly(1 / (2**30 - 1))
    assert (outcome.code, outcome.results[0]["method"]) == (0, "restart")


def test_an_output_never_replaces_an_input(cli, ruin):
    text = ruin.read_text()
    assert cli(ruin, "-const", "n=2", "-pf", "x", "-exportresults", ruin).code == 2
    assert ruin.read_text() == text


def test_result_comments_are_checked(cli, ruin):
    Path("p.props").write_text(
        "// RESULT (n=2): 1/3\n// RESULT (n=3): 0.1428571\n// RESULT: 0.5\nP=? [ F x=n ]\n"
        "// RESULT: Error\nP=? [ F<0 x=0 ]"
    )
    passing, failing = (cli(ruin, "p.props", "-const", constants, "-test") for constants in ("n=2:3", "n=4"))
    assert (passing.code, passing.out.count("Testing result: PASS")) == (0, 4)
    assert (failing.code, failing.out.count("FAIL: expected 0.5")) == (1, 1)


@pytest.mark.parametrize("repeat", ["1", "12"])
def test_a_wrong_exact_value_fails_the_validation(cli, ruin, monkeypatch, repeat):
    solve = solving.solve
    monkeypatch.setattr(solving, "solve", lambda *arguments: replace(solve(*arguments), value=2 / 1023))
    outcome = cli(ruin, "-const", "n=10", *ESTIMATE, "--validate", "--repeat", repeat)
    assert outcome.code == 4
    assert "validation failed" in outcome.out


def test_the_log_is_written_only_on_request(cli, ruin):
    cli(ruin, "-const", "n=10", *ESTIMATE)
    assert not list(Path().glob("*.log"))
    cli(ruin, "-const", "n=10", *ESTIMATE, "--rareparams", "techlog")
    assert "level-up probabilities" in Path("rarevent_TRANSIENT_RESTART_AUTO.log").read_text()


def test_a_timeout_gives_the_estimate_so_far_at_four_confidences(cli, ruin):
    arguments = ruin, "-const", "n=10", *ESTIMATE
    cli(*arguments)  # compiles the kernels, if need be
    outcome = cli(*arguments, "--rareconf", ".95", "0.0001%", "--rareparams", "timeout=1.5")
    assert outcome.code == 3
    assert re.findall(r"at (\d+)% confidence", outcome.out) == ["80", "90", "95", "99"]
    assert "not converged" in outcome.out


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_gives_the_estimate_so_far(ruin, number):
    # The process signals itself once it has an estimate, so that nothing here depends on timing.
    script = f"""if True:
        import os, bluemoon.cli as cli
        report = cli.Console.progress
        def progress(console, progress):
            if "precision" in progress.detail and not console.interrupted:
                os.kill(os.getpid(), {int(number)})
            report(console, progress)
        cli.Console.progress = progress
        cli.main()
    """
    arguments = [ruin, "-const", "n=10:11", *ESTIMATE, "--rareconf", ".95", "0.0001%"]
    done = subprocess.run(
        [sys.executable, "-c", script, *arguments], capture_output=True, text=True, timeout=120, check=False
    )
    (value,) = re.findall(r"Result: (\S+) .*not converged", done.stdout)
    assert float(value) == pytest.approx(1 / 1023, rel=0.25, abs=0)
    assert done.returncode == 3
    assert "Traceback" not in done.stderr
