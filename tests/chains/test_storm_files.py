"""Storm's explicit format and DRN, read and written."""

import pickle
from pathlib import Path

import pytest
from storm_files import COST, DRN, EXPLICIT

import bluemoon

MODEL = """ctmc module m x:[0..2]; b:bool;
    [a] x=0 -> 1:(x'=1); [c] x=0 -> 3:(x'=1); [] x=1 -> 0.5:(x'=2)&(b'=true); endmodule
    label "end"=x=2; label "never"=false; rewards "cost" x=1:1.5; [a] true:4; endrewards"""


def exactly(value):
    return pytest.approx(value, rel=1e-12, abs=0)


def from_drn(folder, text, **options):
    (folder / "m.drn").write_text(text)
    return bluemoon.importmodel(folder / "m.drn", **options)


def from_explicit(folder, files):
    for extension, text in files.items():
        (folder / f"m.{extension}").write_text(text)
    return bluemoon.importmodel(folder / "m.all")


def test_a_fork_in_the_explicit_format(cli):
    Path("fork.tra").write_text("dtmc\n0 1 0.3\n0 2 0.7\n1 1 1\n2 2 1\n")
    Path("fork.lab").write_text("#DECLARATION\ninit left\n#END\n0 init\n1 left\n")
    (result,) = cli("-importmodel", "fork.tra,lab", "-pf", 'P=? [ F "left" ]', "--json").results
    assert (result["value"], result["warnings"]) == (exactly(0.3), [])


def test_the_explicit_format_with_rewards(tmp_path):
    model = from_explicit(tmp_path, EXPLICIT | {"tra": EXPLICIT["tra"].replace("ctmc", "CtMc")})
    assert (model.kind, model.warnings) == ("ctmc", ())
    assert model.solve('R=? [ F "done" ]').value == exactly(COST)


@pytest.mark.parametrize(
    ("extension", "old", "new", "line", "cause"),
    [
        ("tra", "ctmc", "mdp", 1, "type MDP"),
        ("tra", "0.5", "[0.1, 0.2]", 4, "interval chain"),
        ("lab", "1 left", "1 right", 5, "'right' is not declared"),
        ("lab", "2 done", "3 done", 6, "no state 3"),
        ("lab", "#END", "", 1, "#END"),
        ("trans.rew", "0 2", "0 7", 2, "no state 7"),
    ],
)
def test_an_error_in_the_explicit_format(extension, old, new, line, cause, tmp_path):
    with pytest.raises(bluemoon.ParseError, match=cause) as caught:
        from_explicit(tmp_path, EXPLICIT | {extension: EXPLICIT[extension].replace(old, new)})
    assert (caught.value.file, caught.value.line) == (str(tmp_path / f"m.{extension}"), line)


def test_the_explicit_format_is_written(tmp_path):
    bluemoon.loads(MODEL).exportmodel(tmp_path / "m.tra,lab,rew:format=storm")
    assert {path.suffix: path.read_text() for path in tmp_path.iterdir()} == {
        ".tra": "ctmc\n0 1 4.0\n1 2 0.5\n2 2 1.0\n",
        ".lab": "#DECLARATION\ninit deadlock end never\n#END\n0 init\n2 deadlock end\n",
        ".srew": "1 1.5\n",
        ".trew": "0 1 1.0\n",
    }
    assert bluemoon.load(tmp_path / "m.all").solve('R=? [ F "end" ]').value == exactly(4)


@pytest.mark.parametrize(
    "text",
    [
        DRN,
        DRN.replace("//[busy", "//["),
        DRN.replace("@reward_models", "@placeholders\n$0 : 0.5\n@reward_models").replace("1/2", "$0"),
        DRN.replace("@nr_choices\n3\n", "").replace(" [0, 0]", "").replace("\n", "\r\n"),
        DRN.replace(" left", ' "left"').replace("double", "rational"),
    ],
    ids=["plain", "a true bool without its name", "placeholders", "optional parts", "quotes"],
)
def test_drn_has_labels_rewards_and_valuations(text, tmp_path):
    model = pickle.loads(pickle.dumps(from_drn(tmp_path, text)))
    assert (model.kind, model.variables, model.warnings) == ("ctmc", ("busy", "n"), ())
    assert model.solve('P=? [ F "left" & busy & n=0 ]').value == exactly(1 / 4)
    assert model.solve('R{"time"}=? [ F n=5 ]').value == exactly(1 / 4 + 1 / 4 * 2)
    assert model.solve('R{"cost"}=? [ F "deadlock" ]').value == exactly(COST)


def test_a_reward_structure_of_drn_may_have_no_name(tmp_path):
    model = from_drn(tmp_path, DRN.replace("time cost", " cost "))
    assert [model.solve(f'R{which}=? [ F "done" ]').value for which in ("{1}", '{"cost"}')] == exactly([3 / 4, COST])


@pytest.mark.parametrize(
    ("old", "new", "warning"),
    [("n=0", "n=1/2", "valuations cannot be read"), ("!4", "!5", "sum to 4"), ("left", '"n > 2"', "'n > 2' are left")],
)
def test_what_is_left_out_of_drn_is_told(old, new, warning, tmp_path):
    model = from_drn(tmp_path, DRN.replace(old, new))
    assert warning in model.warnings[0]
    assert model.solve('R{"cost"}=? [ F "done" ]').value == exactly(COST)


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("CTMC", "MDP", 2, "type MDP"),
        ("CTMC", "Markov Automaton", 2, "type MARKOV AUTOMATON"),
        ("double", "double-interval", 3, "interval chain"),
        ("1/2", "[0.4, 0.6]", 21, "interval chain"),
        ("@parameters\n", "@parameters\np q", 5, "parametric"),
        ("1/2", "(-1)*p+1", 21, "parametric"),
        ("\t\t2 : 3", "\taction other\n\t\t2 : 3", 17, "choice of actions"),
        ("@nr_states\n3", "@nr_states\n4", 9, "announces 4 states"),
        ("@nr_choices", "@nr_choice", 10, "did you mean 'nr_choices'"),
        ("state 1", "state 2", 18, "in order"),
        ("2 : 3", "3 : 3", 17, "no state 3"),
        ("2 : 3", "2 : -3", 17, "negative"),
        ("2 : 3", "2 : $7", 17, "not defined"),
        ("2 : 3", "2 3", 17, "expected a line"),
        ("[1, 2]", "[1]", 18, "a reward for each structure"),
    ],
)
def test_an_error_in_drn_names_its_line(old, new, line, cause, tmp_path):
    with pytest.raises(bluemoon.ParseError, match=cause) as caught:
        from_drn(tmp_path, DRN.replace(old, new))
    assert caught.value.line == line


def test_a_forced_kind_reads_drn_without_choices(tmp_path):
    assert from_drn(tmp_path, DRN.replace("CTMC", "MDP"), kind="ctmc").solve('P=? [ X "left" ]').value == 1 / 4


def test_drn_is_written_and_serves_as_the_model(cli):
    Path("m.prism").write_text(MODEL)
    cli("m.prism", "-exportmodel", "m.drn")
    header, states = Path("m.drn").read_text().split("@model\n")
    assert header.endswith("@type: CTMC\n@parameters\n\n@reward_models\ncost \n@nr_states\n3\n@nr_choices\n3\n")
    assert states == (
        "state 0 !4.0 [0.0] init\n//[x=0\t& !b]\n\taction 0 [1.0]\n\t\t1 : 4.0\n"
        "state 1 !0.5 [1.5]\n//[x=1\t& !b]\n\taction 0 [0.0]\n\t\t2 : 0.5\n"
        "state 2 !1.0 [0.0] deadlock end\n//[x=2\t& b]\n\taction 0 [0.0]\n\t\t2 : 1.0\n"
    )
    Path("m.props").write_text('R{"cost"}=? [ F b ]; P=? [ F "never" ]')
    assert [result["value"] for result in cli("m.drn", "m.props", "--json").results] == [exactly(4), 0]
