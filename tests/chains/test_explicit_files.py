"""Exporting and importing PRISM's explicit formats."""

import random
from collections import Counter

import pytest
from mutations import mutated
from reference_models import RandomModel, transitions_of

import bluemoon

MODEL = """ctmc module m x:[-1..1] init 1; b:bool;
    [a] x=1 -> 2:(x'=0); [c] x=1 -> 6:(x'=0); [] x=0 -> 0.5:(x'=-1)&(b'=true); endmodule
    label "low"=x<1; rewards "cost" x=0:1.5; [a] true:4; endrewards"""
FILES = {
    "tra": "# Transitions (CTMC)\n3 4\n0 0 1.0\n1 0 0.5\n2 1 2.0 a\n2 1 6.0 c\n",
    "sta": "# States\n(x,b)\n0:(-1,true)\n1:(0,false)\n2:(1,false)\n",
    "lab": '# Labels\n0="init" 1="deadlock" 2="low"\n0: 1 2\n1: 2\n2: 0\n',
    "srew": '# Reward structure "cost"\n# State rewards\n3 1\n1 1.5\n',
    "trew": '# Reward structure "cost"\n# Transition rewards\n3 2\n2 1 4.0\n2 1 0.0\n',
}
# A row for each pair of states, with the mean reward.
MERGED = FILES | {
    "tra": "# Transitions (CTMC)\n3 3\n0 0 1.0\n1 0 0.5\n2 1 8.0\n",
    "trew": '# Reward structure "cost"\n# Transition rewards\n3 1\n2 1 1.0\n',
}
COST = 'R{"cost"}=? [ F b & "low" ]'  # 4 with the chance 1/4, and then 1.5 for the time 2


def imported(folder, files, encoding="utf-8", **options):
    for part, text in files.items():
        (folder / f"m.{part}").write_bytes(text.encode(encoding, "replace"))
    return bluemoon.importmodel(folder / "m.all", **options)


@pytest.mark.parametrize(
    ("name", "files"), [("m.all", FILES), ("m.all:actions=true", FILES), ("m.all:actions=false", MERGED)]
)
def test_export_numbers_states_in_lexicographic_order(name, files, tmp_path):
    bluemoon.loads(MODEL).exportmodel(tmp_path / name)
    assert {path.suffix[1:]: path.read_text() for path in tmp_path.iterdir()} == files


@pytest.mark.parametrize(
    "changes",
    [
        {},
        MERGED,
        {"trew": "3 1\n2 1 4 a\n"},
        {"trew": "3 2\n2 1 0 c\n2 1 4 a\n"},
        {"tra": FILES["tra"].replace("0.5", "1/2").replace("6.0", f"6{'0' * 5000}/1{'0' * 5000}")},
        {"srew": FILES["srew"].replace("1.5", "3/2")},
    ],
    ids=["in order", "merged", "by name", "by name out of order", "fractions", "a fraction as a reward"],
)
def test_each_action_keeps_its_reward(changes, tmp_path):
    model = imported(tmp_path, FILES | changes)
    assert model.warnings == ()
    assert model.solve(COST).value == pytest.approx(4, rel=1e-12, abs=0)


def test_one_file_holds_all_parts(tmp_path):
    bluemoon.loads(MODEL).exportmodel(tmp_path / "m.pexp")
    assert (tmp_path / "m.pexp").read_text() == "\n".join(FILES.values())
    bluemoon.loads(MODEL).exportmodel(tmp_path / "m.txt:format=explicit,rewards=false,states=false")
    assert (tmp_path / "m.txt").read_text() == FILES["tra"] + "\n" + FILES["lab"]
    assert bluemoon.importmodel(tmp_path / "m.txt:format=explicit").solve('P=? [ X "low" ]').value == 1


def test_an_error_in_a_later_part_has_its_line_in_the_whole_file(tmp_path):
    (tmp_path / "m.pexp").write_text("\n".join(FILES.values()).replace("1: 2", "1: 5"))
    with pytest.raises(bluemoon.ParseError, match="no label 5") as caught:
        bluemoon.load(tmp_path / "m.pexp")
    assert caught.value.line == 17


def test_rewards_may_be_negative(tmp_path):
    files = MERGED | {"srew": MERGED["srew"].replace("1.5", "-1.5")}
    imported(tmp_path, files).exportmodel(tmp_path / "copy.srew")
    assert (tmp_path / "copy.srew").read_text() == files["srew"]


@pytest.mark.parametrize("name", ["a model.all", "m.all.xz", "m.pexp", "m.pexp.gz", "m.drn", "m.drn.xz"])
@pytest.mark.parametrize("kind", ["dtmc", "ctmc"])
def test_round_trip(kind, name, tmp_path):
    text = RandomModel(random.Random(len(name) % 3), kind, 3, 6, ["", "", "a"]).text
    original = bluemoon.loads(f"""{text} label "odd"=mod(v0,2)=1; rewards "height" true:v1+3; endrewards
        rewards "moves" [a] v0>v1:2; [] true:1/3; endrewards rewards endrewards""")
    original.exportmodel(tmp_path / name)
    copy = bluemoon.load(tmp_path / name)
    assert (copy.kind, copy.variables, copy.warnings) == (kind, original.variables, ())
    assert transitions_of(copy.chain()) == pytest.approx(transitions_of(original.chain()), rel=1e-14, abs=0)
    for query in ['S=?["odd"]', 'R{"height"}=?[I=3]', 'R{"moves"}=?[C<=4]', "R{3}=?[C]", 'filter(count,"deadlock")']:
        assert copy.solve(query).value == pytest.approx(original.solve(query).value, rel=1e-9, abs=0)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_import_as_people_save_it(encoding, tmp_path):
    files = {part: text.replace(" ", "\u00a0").replace("\n", "\r\n") for part, text in FILES.items()}
    model = imported(tmp_path, files, encoding)
    assert model.solve(COST).value == pytest.approx(1 + 3, rel=1e-12, abs=0)


@pytest.mark.parametrize(("weight", "kind"), [(0.25, "dtmc"), (2, "ctmc")])
def test_bare_transitions_are_added_up_and_their_kind_guessed(weight, kind, tmp_path):
    model = imported(tmp_path, {"tra": f"2 3\n0 0 0.5\n0 1 0.25 a\n0 1 {weight} b"})
    assert model.kind == kind and kind.upper() in model.warnings[0]
    assert transitions_of(model.chain()) == {((0,), (0,)): 0.5, ((0,), (1,)): 0.25 + weight, ((1,), (1,)): 1}


@pytest.mark.parametrize(
    ("part", "old", "new", "line", "cause"),
    [
        ("tra", "3 3", "3 4", 2, "announces 4 rows"),
        ("tra", "3 3", "3 3 3", 2, "MDP"),
        ("tra", "2 1 8.0", "2 3 8.0", 5, "no state 3"),
        ("tra", "0.5", "-0.5", 4, "negative"),
        ("tra", "0.5", "0,5", 4, "expected a row"),
        ("tra", "0.5", "1e-400", 4, "range of a double"),
        ("tra", "0.5", "1/1" + "0" * 400, 4, "range of a double"),
        ("tra", "0.5", "1/0", 4, "not finite"),
        ("tra", "0.5", "[0.1,0.2]", 4, "interval chain"),
        ("tra", "0.5", "1-p", 4, "parametric"),
        ("tra", "CTMC", "IDTMC", 1, "interval chain"),
        ("tra", "CTMC", "POMDP", 1, "type POMDP"),
        ("tra", "CTMC", "DTMC", None, "sum to 0.5"),
        ("tra", "3 3", "9999999999 3", None, "too many"),
        ("sta", "1:(0,false)", "1:(0)", 4, "expected a row"),
        ("sta", "1:(", "0:(", 2, "listed once"),
        ("lab", "1: 2", "1: 5", 4, "no label 5"),
        ("srew", "3 1", "4 1", 3, "has 3 states"),
        ("srew", "3 1\n", "3 2\n1 2.5\n", 4, "different rewards"),
        ("trew", "3 1\n", "3 2\n2 1 2.5\n", 4, "different rewards"),
    ],
)
def test_an_error_names_file_and_line(part, old, new, line, cause, tmp_path):
    with pytest.raises(bluemoon.Error, match=cause) as caught:
        imported(tmp_path, MERGED | {part: MERGED[part].replace(old, new)})
    assert (caught.value.file, caught.value.line) == (str(tmp_path / f"m.{part}"), line)


@pytest.mark.long
@pytest.mark.parametrize("part", FILES)
def test_any_file_ends_in_a_result_or_an_error(part, tmp_path):
    generator, outcomes = random.Random(part), Counter()
    for _ in range(120):
        try:
            model = imported(tmp_path, FILES | {part: mutated(FILES[part], generator)})
            outcomes[model.solve("R=? [ S ]").status] += 1
        except bluemoon.Error:
            outcomes["error"] += 1
    assert outcomes["ok"] > 5 and outcomes["error"] > 5
