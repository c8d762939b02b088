"""Fault trees: their meaning beside a plain simulator and closed forms, and their errors."""

import gzip
import math
import pickle
import random

import pytest
from gates import Simulator, random_tree, unreliability
from scipy import stats

import bluemoon
from bluemoon.importance.approaches import Approaches
from bluemoon.model.expressions import walk
from bluemoon.support.monitor import Monitor

BY_ONE = 'P=? [ F<=1 "failed" ]'
AT_ONE = 'P=? [ F[1,1] "failed" ]'
MTTF = 'R{"time"}=? [ F "failed" ]'
LONG_RUN = 'S=? [ "failed" ]'


def near(value, rel=1e-9):
    return pytest.approx(value, rel=rel, abs=0)


def assert_covers(result, exact):
    assert result.converged and result.interval_at(0.999).holds(exact)


def solved(text, query=BY_ONE, **options):
    return bluemoon.loads(f"toplevel T; {text}").solve(query, **options).value


@pytest.mark.parametrize("seed", [*range(40), *(pytest.param(seed, marks=pytest.mark.long) for seed in range(40, 200))])
def test_a_random_tree_behaves_as_its_gates_do(seed):
    tree = random_tree(random.Random(seed))
    model = bluemoon.loads(tree.text())
    value = model.solve(BY_ONE, engine="modular").value
    assert model.solve(BY_ONE, engine="explicit").value == near(value)
    assert Simulator(tree).chances(1)[0] == near(value, 1e-8)
    if not any("another order" in warning for warning in model.warnings):
        assert Simulator(tree, backwards=True).chances(1)[0] == near(value, 1e-8)
    assert model.solve(MTTF, engine="modular").value == near(model.solve(MTTF, engine="explicit").value)


@pytest.mark.parametrize("seed", [*range(20), *(pytest.param(seed, marks=pytest.mark.long) for seed in range(20, 100))])
def test_a_random_tree_with_repair_behaves_as_its_gates_do(seed):
    tree = random_tree(random.Random(seed), repair=True)
    model = bluemoon.loads(tree.text())
    by_one, at_one = Simulator(tree).chances(1)
    assert model.solve(BY_ONE, engine="explicit").value == near(by_one, 1e-8)
    assert model.solve(AT_ONE, engine="modular").value == near(at_one, 1e-8)
    assert model.solve(LONG_RUN, engine="modular").value == near(model.solve(LONG_RUN, engine="explicit").value)


@pytest.mark.parametrize(
    ("text", "query", "exact"),
    [
        ("T csp A B; A lambda=1; B lambda=2;", MTTF, 1.5),
        ("T hsp A B; A lambda=1; B lambda=2;", MTTF, 1 + 1 / 2 - 1 / 3),
        ("T wsp A M; M and B C; A lambda=1; B lambda=1 dorm=0; C lambda=1 dorm=0;", MTTF, 2.5),
        ("T wsp A N; N wsp B C; A lambda=1; B lambda=1 dorm=0; C lambda=1 dorm=0;", MTTF, 3),
        # B stays active after its module has failed.
        ("T and B Z; Z or S; S wsp M C; M or A B; A lambda=1; B lambda=1 dorm=0; C lambda=0;", BY_ONE, 0),
        ("T or C; D fdep B C; S wsp M Z; M or A B; A lambda=1; B lambda=1 dorm=0; C prob=0; Z prob=0;", MTTF, 1),
        ("T pand A B; D fdep A B; A lambda=1; B lambda=0;", MTTF, 1),
        ("T pand B A; D fdep A B; A lambda=1; B lambda=0;", BY_ONE, 0),
        ("T and A B; D fdep A B; E fdep B A; A lambda=1; B lambda=2;", MTTF, 1 / 3),
        ("T or G; G and A B; D fdep C G; A lambda=0; B lambda=1; C lambda=4;", MTTF, 1 / 4),
        ("T lambda=2 phases=3;", MTTF, 1.5),
        ("T lambda=10 res=0.9 repair=3;", LONG_RUN, 0.25),
        ("T lambda=1 prob=0.4;", BY_ONE, 0.4 * unreliability(1, 1)),
        ("T and A B; A prob=0.5; B lambda=1 repair=1;", BY_ONE, 0.5 * unreliability(1, 1)),
        ("T and A B; A prob=0.5; B lambda=1 repair=1;", 'P>0.3 [ F<=1 "failed" ]', True),
        ("T or A B; A prob=0.25; B lambda=2 repair=1;", MTTF, 0.75 / 2),
        ("T rate=1e4 shape=3;", BY_ONE, -math.expm1(-1e-12)),
        ("T rate=5 shape=0.5;", MTTF, 10),
        ("T mean=9 stddev=1;", BY_ONE, stats.norm.cdf(-9)),
        ("T mean=1 stddev=2;", MTTF, math.exp(3)),
        ("T lambda=1/4;", MTTF, 4),
        ("T lambda=0;", MTTF, math.inf),
    ],
)
def test_closed_forms(text, query, exact):
    assert solved(text, query) == near(exact)


def test_clocks_that_are_not_exponential_are_estimated():
    cold = bluemoon.loads("toplevel T; T csp A B; A lambda=1; B rate=1 shape=1;")
    assert_covers(cold.estimate(BY_ONE, seed=1), stats.gamma.cdf(1, 2))
    tested = bluemoon.loads("toplevel T; T and A B; I insp1 A B; A lambda=1e-4 interval=1; B lambda=1e-4 interval=1;")
    assert_covers(tested.estimate('P=? [ F<=3 "failed" ]', seed=1), 3 * unreliability(1e-4, 1) ** 2)
    by_chance = bluemoon.loads("toplevel T; T and A B; A prob=1e-3; B lambda=1e-4;")
    assert_covers(by_chance.estimate(BY_ONE, seed=1), 1e-3 * unreliability(1e-4, 1))
    with pytest.raises(bluemoon.PropertyError, match="'B' is weibull"):
        cold.solve(BY_ONE)


def test_names_are_labels_and_parameters_are_constants():
    text = """param x; toplevel "Top-1"; "Top-1" and "A'" B; "A'" lambda=2*x; B lambda=1;"""
    model = bluemoon.loads(text, constants={"x": 0.25})
    assert model.solve("""P=? [ F<=1 "A'" ]""").value == near(unreliability(0.5, 1))
    assert model.solve('P=? [ !"B" U "Top-1" | "A\'" ]').value == near(1 / 3)
    (entry,) = model.solve(MTTF, explain=True).sensitivity
    assert entry.elasticity == near(-(2 - 2 / 9) / (3 - 2 / 3), 1e-4)
    assert pickle.loads(pickle.dumps(model)).solve(MTTF).value == near(3 - 2 / 3)
    with pytest.raises(bluemoon.ConstantError, match="'x'"):
        bluemoon.loads(text)


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace('"T"', "\u201cT\u201d").replace(" ", "\t").encode(),
        lambda text: ("/* caf\xe9 */ " + text.replace("\n", " // gr\xfc\xdf\n")).encode("latin-1"),
        lambda text: gzip.compress(text.replace("=", " = ").replace("\n", "").encode()),
    ],
)
def test_files_as_people_save_them(save, tmp_path):
    path = tmp_path / "plant.dft"
    path.write_bytes(save('toplevel "T";\n"T" or "A" B;\n"A" lambda=.5;\nB dorm=0 lambda=1.5E0;\n'))
    assert bluemoon.load(path).solve(MTTF).value == near(0.5)


@pytest.mark.parametrize(
    ("text", "at", "words"),
    [
        ("T or G; G and T A; A lambda=1;", "T or", "cycle of gates.*'T', 'G'"),
        ("T or Pmup; Pump lambda=1;", "Pmup", "unknown name 'Pmup'; did you mean 'Pump'"),
        ("T lambda=1;\nT lambda=2;", "T lambda=2", "already defined, on line 1"),
        ("T lambda=0,5;", "0,5", "decimal point"),
        ("T lambda=-1;", "-1", "0 or more"),
        ("T lambda=1e999;", "1e999", "finite"),
        ("T lambda=1e-999;", "1e-999", "range of a double"),
        ("T lambda=y;", "y;", "unknown name 'y'"),
        ("T lamda=1;", "lamda", "did you mean 'lambda'"),
        ("T prob=2;", "2", "between 0 and 1"),
        ("T lambda=1 phases=1.5;", "1.5", "whole number"),
        ("T lambda=1 cov=0.9;", "0.9", "no agreed meaning"),
        ("T dorm=1;", "T dorm", "needs lambda"),
        ("T shape=1;", "T shape", "needs both shape and rate"),
        ("T 2of3 A B; A lambda=1; B lambda=1;", "2of3", "needs 3 inputs, but has 2"),
        ("T xor A; A lambda=1;", "xor", "unknown type of gate"),
        ("T sand A; A lambda=1;", "sand", "sand"),
        ("T lambda=1; R rdep=2 T T;", "rdep", "rdep"),
        ("T seq A B; A lambda=1; B lambda=1;", "T;", "cannot be the top"),
        ("T and G H; G wsp A B; H wsp A B; A lambda=1; B lambda=1;", "H wsp", "primary of both"),
        ("T por A B; A lambda=1 repair=1; B lambda=1;", "T por", "repair below the por 'T'"),
        ("T wsp A B; A lambda=1; B rate=1 shape=2 dorm=0.5;", "B rate", "only if dorm is 0 or 1"),
        ("T or A\nA lambda=1;", "\nA", "expected ';'"),
        ('T or "A;', '"A', "quotation mark"),
        ("T lambda=1; toplevel  T ;", "T ;", "already named"),
    ],
)
def test_errors_have_their_place_and_cause(text, at, words):
    text = f"toplevel T; {text}"
    with pytest.raises(bluemoon.Error, match=words) as caught:
        bluemoon.loads(text)
    before = text[: text.index(at, len("toplevel "))]
    assert (caught.value.line, caught.value.column) == (before.count("\n") + 1, len(before) - before.rfind("\n"))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("T pand A B; D fdep C A B; A lambda=1; B lambda=1; C lambda=1;", "another order could change"),
        ("T wsp A B; A lambda=1; B lambda=1;", "dorm is missing for the spare 'B'"),
        ("T and A X; X seq A B; A lambda=1; B lambda=1;", "dropped as an input"),
        ("T lambda=1; I 2insp4 T;", "never repairs"),
    ],
)
def test_what_is_left_open_gets_a_warning(text, words):
    (warning,) = bluemoon.loads(f"toplevel T; {text}").warnings
    assert words in warning


def test_a_deep_tree_overflows_no_stack():
    depth = 3000
    gates = [
        f"G{n} {'and' if n % 2 else 'or'} G{n + 1} E{n}; E{n} prob={0.999 if n % 2 else 0.002};" for n in range(depth)
    ]
    exact = 0.5
    for n in reversed(range(depth)):
        exact = exact * 0.999 if n % 2 else 0.002 + 0.998 * exact
    assert solved(f"T or G0; {' '.join(gates)} G{depth} prob=0.5;") == near(exact)


def test_a_cascade_with_too_many_outcomes_is_refused():
    dependencies = " ".join(f"D{n} pdep=0.5 T E{n}; E{n} lambda=1;" for n in range(11))
    with pytest.raises(bluemoon.LimitError, match="1,024 outcomes"):
        bluemoon.loads(f"toplevel T; T lambda=1; {dependencies}")


def test_a_mission_asks_the_usual_questions(cli, tmp_path, tandem):
    (tmp_path / "unit.dft").write_text("toplevel T; T lambda=0.5 repair=2;")
    results = cli("unit.dft", "--mission", "3", "--json").results
    assert {result["name"]: result["value"] for result in results} == {
        "unreliability": near(unreliability(0.5, 3)),
        "MTTF": near(2),
        "unavailability": near(0.2),
    }
    assert len(cli("unit.dft", "--mission", "3", "--rarevent", "tr", "auto", "--seed", "1", "--json").results) == 2
    for arguments in (["unit.dft", "--mission", "soon"], [tandem, "--mission", "1"], ["unit.dft", "--explain"]):
        outcome = cli(*arguments)
        assert outcome.code == 2 and "--mission" in outcome.err


def test_a_tree_is_exported_like_any_model(cli):
    plant = bluemoon.examples()["cooling_plant"]
    query = 'P=? [ F<=720 "failed" ]'
    (result,) = cli(plant, "-pf", query, "-exportmodel", "m.all", "-exportmodel", "m.jani", "--json").results
    assert bluemoon.importmodel("m.all").solve(query).value == near(result["value"])
    exported = bluemoon.load("m.jani")
    assert exported.solve(exported.properties[0]).value == near(result["value"])


def test_spares_that_set_each_other_off_do_not_make_the_distance_explode():
    gates = "".join(f"G{n} wsp P{n} S T2; P{n} lambda=1e-3; " for n in range(4))
    model = bluemoon.loads(
        f"toplevel T; T and G0 G1 G2 G3; {gates} S lambda=1e-3 dorm=0.5; T2 lambda=1e-3 dorm=0.5;"
    )._checked
    gap = Approaches(model, [0] * len(model.variables), math.inf, Monitor()).gap(model.tree.failure)
    assert gap.at_start > 0 and len(list(walk(gap.distance))) < 5000
