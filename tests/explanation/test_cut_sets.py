"""Cut sets and importances of fault trees, beside a listing of all states."""

import itertools
import math
import pickle
import random

import pytest

import bluemoon

EVER = 'P=? [ F "failed" ]'
BY_ONE = 'P=? [ F<=1 "failed" ]'


def near(value):
    return pytest.approx(value, rel=1e-9, abs=0)


def static_tree(chances, gates):
    """Each gate is a number of inputs that must fail, and the inputs. The last is the top."""
    text = "".join(f"{name} vot{needed} {' '.join(inputs)};" for name, (needed, inputs) in gates.items())
    text += "".join(f"{name} prob={chance};" for name, chance in chances.items())
    return f"toplevel {list(gates)[-1]}; {text}"


def cut_sets_of(chances, gates):
    def fails(failed, name):
        if name in chances:
            return name in failed
        needed, inputs = gates[name]
        return sum(fails(failed, other) for other in inputs) >= needed

    subsets = (frozenset(some) for size in range(len(chances) + 1) for some in itertools.combinations(chances, size))
    return [failed for failed in subsets if fails(failed, list(gates)[-1])]


def minimal_sets(cuts):
    return [cut for cut in cuts if not any(other < cut for other in cuts)]


def events_in(summary):
    return frozenset(summary.replace(" and", ",").split(", "))


@pytest.mark.parametrize("seed", range(20))
def test_a_random_static_tree(seed):
    generator = random.Random(seed)
    chances = {f"e{n}": round(generator.uniform(0.01, 0.4), 3) for n in range(6)}
    gates = {}
    for n in range(4):
        inputs = [*generator.sample(list(chances), 2), *list(gates)[-2:]]
        gates[f"g{n}"] = generator.randint(1, len(inputs)), inputs
    result = bluemoon.loads(static_tree(chances, gates)).solve(EVER, explain=True, routes=30)

    def probability(fixed):
        settled = chances | fixed
        return sum(math.prod(p if name in cut else 1 - p for name, p in settled.items()) for cut in cuts)

    cuts = cut_sets_of(chances, gates)
    minimal = minimal_sets(cuts)
    top = probability({})
    found = {events_in(route.summary): route.share for route in result.routes}
    assert found == {cut: near(math.prod(map(chances.get, cut)) / top) for cut in minimal}
    for event in result.events:
        matters = any(event.name in cut for cut in minimal)
        birnbaum = probability({event.name: 1}) - probability({event.name: 0}) if matters else 0
        assert event.birnbaum == near(birnbaum)
        assert event.fussell_vesely == near(birnbaum * chances[event.name] / top)
        assert event.single_point == ({event.name} in minimal)


def test_the_bundled_plant(cli):
    plant = bluemoon.examples()["cooling_plant"]
    result = bluemoon.load(plant).solve('P=? [ F<=720 "failed" ]', explain=True)
    assert [route.summary for route in result.routes[:4]] == [
        "Grid and Diesel",
        "PumpA, PumpB and SparePump",
        "Switch then Grid",
        "Fire",
    ]
    assert [name for name, value in result.routes[2].path[-1].items() if value is True] == ["Grid", "Switch"]
    assert {event.name for event in result.events if event.single_point} == {"Fire", "Intake"}
    copy = pickle.loads(pickle.dumps(result))
    assert copy.to_dict()["events"][0].keys() == {"name", "probability", "fussell_vesely", "birnbaum", "single_point"}
    assert "Weak spots:  Fire and Intake are single" in cli(plant, "--mission", "720", "--explain").out


def summaries(tree, **options):
    return [route.summary for route in bluemoon.loads(tree).solve(BY_ONE, explain=True, **options).routes]


@pytest.mark.parametrize("seed", range(40))
def test_the_likeliest_sets_are_listed_where_gates_share_events(seed):
    generator = random.Random(seed)
    chances = {f"e{n}": generator.uniform(0.01, 0.4) for n in range(8)}
    gates = {}
    for n in range(5):
        inputs = generator.sample([*chances, *gates], 4) + list(gates)[-1:]
        inputs = list(dict.fromkeys(inputs))
        gates[f"g{n}"] = generator.randint(1, len(inputs)), inputs
    minimal = minimal_sets(cut_sets_of(chances, gates))
    minimal.sort(key=lambda cut: -math.prod(map(chances.get, cut)))
    assert list(map(events_in, summaries(static_tree(chances, gates), routes=3))) == minimal[:3]


def test_a_common_cause_is_not_crowded_out():
    sides = [" ".join(f"{side}{n}" for n in range(24)) for side in "AB"]
    events = " ".join(f"{name} lambda=1e-6;" for name in " ".join(sides).split())
    found = summaries(f"toplevel T; T and G H; G or X {sides[0]}; H or X {sides[1]}; X lambda=9e-7; {events}")
    assert found[0] == "X"
    assert len(found) == 8 and not any("X" in summary for summary in found[1:])


@pytest.mark.parametrize(
    ("gates", "wanted"),
    [
        ("T pand G C; G and A B;", "(A and B) then C"),
        ("T pand A G; G and B C;", "A, B and C"),
        ("T pand C B A;", "C then B then A"),
        ("T and D C; P pdep=0.5 G D; G and A B; D lambda=0;", "A, B and C"),
    ],
)
def test_order_is_shown_only_where_it_matters(gates, wanted):
    assert summaries(f"toplevel T; {gates} A lambda=1e-3; B lambda=1e-3; C lambda=1e-3;") == [wanted]


def test_an_importance_that_cannot_be_told_is_not_called_zero():
    tiny = "B lambda=1e-9; C lambda=1e-9; D lambda=1e-9;"
    model = bluemoon.loads(f"toplevel T; T or H G; H and A E; G and B C D; A lambda=1e-3; E prob=1; {tiny}")
    birnbaum = {event.name: event.birnbaum for event in model.solve(BY_ONE, explain=True).events}
    assert birnbaum == {"A": near(1), "B": None, "C": None, "D": None, "E": None}


def test_a_trigger_is_not_hidden_by_its_dependents():
    tree = "toplevel T; T pand A B; D fdep C A; E fdep A B; A lambda=1e-4; B lambda=1e-4; C lambda=1e-2;"
    routes = bluemoon.loads(tree).solve('P=? [ F<=1 "failed" ]', explain=True).routes
    assert [(route.summary, round(route.share, 2)) for route in routes] == [("C", 0.99), ("A", 0.01)]


def test_an_estimate_of_an_inspected_tree_is_explained():
    events = "A lambda=1e-4 interval=1; B lambda=1e-4 interval=1; C lambda=1e-8 interval=1;"
    model = bluemoon.loads(f"toplevel T; T or G C; G and A B; I 1insp1 T; {events}")
    result = model.estimate('S=? [ "failed" ]', explain=True, seed=1)
    assert [(route.summary, round(route.share, 3)) for route in result.routes] == [("A and B", 0.667), ("C", 0.333)]


def test_a_large_tree_is_drawn_on_one_page_with_its_names_as_text(cli, tmp_path):
    gates = [f'"<b>{n}" 2of3 A{n} B{n} C{n};' for n in range(100)]
    events = [f"{name}{n} lambda={1e-2 if n == 57 else 1e-4};" for n in range(100) for name in "ABC"]
    names = " ".join(f'"<b>{n}"' for n in range(100))
    (tmp_path / "t.dft").write_text("\n".join([f"toplevel T; T or {names};", *gates, *events]))
    result = bluemoon.load("t.dft").solve('P=? [ F<=1 "failed" ]', explain=True)
    texts = result.figure().axes[0].texts
    assert len(texts) <= 60
    marked = [text.get_text().split()[0] for text in texts if text.get_fontweight() == "bold"]
    assert marked == ["T", "<b>57", "A57", "B57", "C57"]
    assert cli("t.dft", "-pf", 'P=? [ F<=1 "<b>57" ]', "--explain", "--report", "r.html").code == 0
    page = (tmp_path / "r.html").read_text()
    assert "Minimal cut sets" in page and "The fault tree" in page and "<b>57" not in page


def test_a_search_that_ends_at_its_limit_of_work_says_so(monkeypatch):
    monkeypatch.setattr("bluemoon.explanation.cut_sets._MOST_WORK", 25_000)
    chances = {f"E{number}": 0.01 / (1 + number) for number in range(6)}
    tree = bluemoon.loads(static_tree(chances, {"Top": (1, list(chances))}))
    result = tree.solve(EVER, explain=True)
    assert 0 < len(result.routes) < len(chances)
    assert any(f"ended after {len(result.routes)} of them" in warning for warning in result.warnings)


def test_the_reliability_is_explained_by_the_cut_sets_of_the_failure():
    tree = bluemoon.loads("toplevel T; T or A G; G and B C; A lambda=0.01; B lambda=0.5; C lambda=0.5;")
    result = tree.solve('P=? [ G<=1 !"failed" ]', explain=True)

    single, pair = -math.expm1(-0.01), math.expm1(-0.5) ** 2
    failure = single + pair - single * pair
    assert result.value == near(1 - failure)
    shares = {route.summary: route.share for route in result.routes}
    assert shares == {"B and C": near(pair / failure), "A": near(single / failure)}
