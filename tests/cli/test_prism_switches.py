"""The switches in PRISM users' scripts."""

import gzip
import math
from pathlib import Path

import pytest

TWO_REWARDS = """ctmc
module M
 x:[0..3];
 [a] x<3 -> 1:(x'=x+1);
 [b] x<3 -> 2:(x'=x+1);
 [c] x>0 -> 4:(x'=x-1);
endmodule
label "full" = x=3;
rewards "r1" true:x; [a] true:1; endrewards
rewards "r2" x=0:5; [b] true:7; endrewards"""
KNOCK_ON = """ctmc

module sides
  left : [0..2] init 2;
  right : [0..2] init 2;
  [] left>0 -> 0.009*left : (left'=left-1) + 0.001*left : (left'=left-1) & (right'=right-1);
  [] right>0 -> 0.009*right : (right'=right-1) + 0.001*right : (right'=right-1) & (left'=left-1);
  [] left<2 -> 1 : (left'=left+1);
  [] right<2 -> 1 : (right'=right+1);
endmodule"""


@pytest.fixture
def run(cli):
    Path("two.prism").write_text(TWO_REWARDS)
    return lambda *arguments: cli("two.prism", *arguments)


def text(name):
    return Path(name).read_text()


def value(outcome):
    return outcome.results[0]["value"]


def test_repeated_switches_add_up(cli, run):
    run("-exportmodel", "b.tra", "-exportmodel", "b.sta", "-exportmodel", "b.lab", "-exportrewards", "b.srew", "b.trew")
    chain = ["-importmodel", "b.tra", "-importmodel", "b.sta,lab"]
    for word, part in (("state", "srew"), ("trans", "trew")):
        chain += [f"-import{word}rewards", f"b1.{part}", f"-import{word}rewards", f"b2.{part}"]
    for query in ("R=? [ C<=2 ]", 'R{"r2"}=? [ F x=3 ]'):
        assert value(cli(*chain, "-pf", query, "--json")) == pytest.approx(value(run("-pf", query, "--json")), rel=1e-9)
    assert "one .tra file" in cli("-importtrans", "b.tra", "-importtrans", "b.sta").err


def test_files_without_a_stem_are_named_after_the_model(run):
    run("-exportmodel", ".all")
    assert {"two.tra", "two.sta", "two.lab", "two1.srew", "two2.trew"} <= {path.name for path in Path().iterdir()}


def test_options_of_an_export_are_obeyed_or_refused(cli):
    Path("m.prism").write_text("dtmc module m x : bool; [] true -> 1/3 : (x'=true) + 2/3 : (x'=false); endmodule")
    cli("m.prism", "-exporttrans", "z.tra:precision=2,headers=false")
    cli("m.prism", "-exporttrans", "y.tra", "-exportmodelprecision", 2, "-noexportheaders")
    assert text("z.tra") == text("y.tra") == "2 4\n0 0 0.67\n0 1 0.33\n1 0 0.67\n1 1 0.33\n"
    assert "'matlab' after 'x.tra' is not supported" in cli("m.prism", "-exportmodel", "x.tra:matlab").err


def test_gzip_both_ways(cli, run):
    run("-exportmodel", "m.all.gz")
    assert gzip.decompress(Path("m.sta.gz").read_bytes()).startswith(b"# States\n(x)\n")
    query = "-pf", 'R{"r2"}=? [ F "full" ]', "--json"
    assert value(cli("-importmodel", "m.all", *query)) == pytest.approx(value(run(*query)), rel=1e-9)
    Path("cut.prism.gz").write_bytes(gzip.compress(TWO_REWARDS.encode())[:-9])
    Path("bomb.prism.gz").write_bytes(gzip.compress(b" " * 2**20) * 70)
    assert "cannot read" in cli("cut.prism.gz").err and "larger than the limit" in cli("bomb.prism.gz").err


def test_pictures(run):
    run("-exportmodel", "a.dot", "-exporttransdotstates", "b.dot", "-exporttransdot", "c.dot")
    assert text("a.dot") == text("b.dot")
    assert '3 [label="3\\n(3)"];' in text("a.dot") and "(3)" not in text("c.dot")
    assert text("c.dot").startswith("digraph CTMC {") and '0 -> 1 [label="2.0:b"];' in text("c.dot")
    run("-exportmodel", "d.dot:actions=false")
    assert '0 -> 1 [label="3.0"];' in text("d.dot")


def test_the_vector_of_a_result(run):
    run("-pf", "P=? [ x>0 U x=3 ]", "-exportvector", "v")
    assert list(map(float, text("v").split())) == pytest.approx([0, 9 / 37, 21 / 37, 1], rel=1e-9)


def test_an_initial_distribution_and_a_range_of_times(run):
    Path("start").write_text("0\n0.25\n0\n0.75\n")
    run("-importinitdist", "start", "-tr", "0:1", "-exporttr", "f")
    assert text("f.0.0") == "1=0.25\n3=0.75\n"
    run("-importinitdist", "f.1.0", "-tr", 1, "-exporttr", "g")
    direct = run("-importinitdist", "start", "-tr", 2, "--json").results[0]["distribution"]
    assert [float(line[2:]) for line in text("g").split()] == pytest.approx([p for _, p in direct], rel=1e-8)
    Path("start").write_text("1=1/2\n")
    assert "sum to 0.5" in run("-importinitdist", "start", "-ss").err
    Path("start").write_text("0.5\n0.5\n")
    assert "too few values: the chain has 4 states" in run("-importinitdist", "start", "-ss").err


def test_dir_is_where_all_files_lie(cli, run):
    Path("there").mkdir()
    Path("two.prism").rename("there/two.prism")
    assert run("-dir", "there", "-exportstates", "s").code == 0 and Path("there/s").exists()
    assert run("-dir", "nowhere").code == 2


def test_switches_are_known_by_name(cli, run):
    outcome = run("-h", "-javaparams", "x", "-sccmethod", "lockstep", "-pf", "P=? [ F x=3 ]")
    assert "Result: 1.0" in outcome.out and "ignoring -h, -javaparams, -sccmethod" in outcome.err
    assert "PRISM's switch -exportspy is not supported" in run("-exportspy", "f").err
    assert cli("-h").out.startswith("Usage")


def test_a_path(run):
    run("-simpath", "4000,sep=comma", "p", "--seed", 1)
    header, first, *rows = (line.split(",") for line in text("p").split())
    assert (header, first, len(rows)) == (["action", "step", "time", "x"], ["-", "0", "0.0", "0"], 4000)
    changes = {(row[0], int(row[3]) - int(before[3])) for before, row in zip([first, *rows], rows, strict=False)}
    assert changes == {("[a]", 1), ("[b]", 1), ("[c]", -1)}
    assert sum(row[0] == "[b]" for row in rows) == pytest.approx(2000 * 2 / 3, rel=0.06)
    assert float(rows[-1][2]) == pytest.approx(2000 / 3 * 175 / 148, rel=0.06)


def test_paths_to_a_time_or_a_deadlock(cli, run):
    Path("m.prism").write_text("dtmc module m x : [0..2]; b : bool; [] x<2 -> (x'=x+1); endmodule")
    cli("m.prism", "-simpath", "deadlock,vars=(b,x)", "p")
    assert text("p") == "action step b x\n- 0 false 0\nm 1 false 1\nm 2 false 2\n"
    run("-simpath", "time=2,snapshot=0.5", "p")
    assert [line.split()[1] for line in text("p").splitlines()] == ["time", "0.0", "0.5", "1.0", "1.5", "2.0"]
    assert run("-simpath", "deadlock", "q", "-simpathlen", 50).code == 3 and not Path("q").exists()
    assert run("-simpath", "5,probs=maybe", "q").code == 2


def test_noprobchecks(cli):
    Path("k.prism").write_text(KNOCK_ON)
    query = "k.prism", "-pf", "S=? [ left=0 | right=0 ]", "--json"
    assert "-noprobchecks" in cli(*query).results[0]["error"]
    (result,) = cli(*query, "-noprobchecks").results
    assert result["value"] == pytest.approx(5.085543e-4, rel=1e-6) and "dropped" in result["warnings"][0]
    Path("d.prism").write_text(
        "dtmc module m x : [0..2]; [] x=0 -> 0.2 : (x'=1) + 0.3 : (x'=2) + 0.4 : (x'=3); endmodule"
    )
    assert value(cli("d.prism", "-pf", "P=? [ F x=1 ]", "-noprobchecks", "--json")) == pytest.approx(0.4, rel=1e-12)


@pytest.mark.parametrize("engine", ["explicit", "onthefly"])
@pytest.mark.parametrize(
    ("query", "exact"),
    [("P=? [ F<=10 dead ]", 1 - 1 / math.e), ("R=? [ I=10 ]", 1 / math.e), ("R=? [ C<=10 ]", 10 - 10 / math.e)],
)
def test_simpathlen_does_not_apply_under_a_time_bound(cli, query, exact, engine):
    Path("m.prism").write_text("""ctmc module m up : bool; dead : bool; [] !dead -> 20 : (up'=!up);
        [] !dead -> 0.1 : (dead'=true); endmodule rewards !dead : 1; endrewards""")
    (result,) = cli(
        "m.prism", "-pf", query, "-sim", "-simpathlen", 50, "--engine", engine, "--seed", 1, "--json"
    ).results
    assert result["status"] == "ok" and result["interval"][0] < exact < result["interval"][1]


def test_parallel_actions_in_an_import(cli):
    Path("m.tra").write_text("# Transitions (CTMC)\n2 3\n0 1 1 a\n0 1 3 b\n1 1 1\n")
    query = "-importmodel", "m.tra,trew", "-pf", "R=? [ F x=1 ]", "--json"
    for rows, exact, is_doubtful in (("2 2\n0 1 8\n0 1 4\n", 5, False), ("2 1\n0 1 8\n", 8, True)):
        Path("m.trew").write_text(rows)
        (result,) = cli(*query).results
        assert result["value"] == pytest.approx(exact)
        assert ("cannot be told apart" in " ".join(result["warnings"])) == is_doubtful
