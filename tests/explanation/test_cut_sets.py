"""Cut sets and importances of fault trees, beside a listing of all states."""

import itertools
import math
import pickle
import random

import pytest

import bluemoon

EVER = 'P=? [ F "failed" ]'


def near(value):
    return pytest.approx(value, rel=1e-9, abs=0)


@pytest.mark.parametrize("seed", range(20))
def test_a_random_static_tree(seed):
    generator = random.Random(seed)
    chances = {f"e{n}": round(generator.uniform(0.01, 0.4), 3) for n in range(6)}
    gates = {}
    for n in range(4):
        inputs = [*generator.sample(list(chances), 2), *list(gates)[-2:]]
        gates[f"g{n}"] = generator.randint(1, len(inputs)), inputs
    text = "".join(f"{name} vot{k} {' '.join(inputs)};" for name, (k, inputs) in gates.items())
    text += "".join(f"{name} prob={chance};" for name, chance in chances.items())
    result = bluemoon.loads(f"toplevel g3; {text}").solve(EVER, explain=True, routes=30)

    def fails(failed, name="g3"):
        if name in chances:
            return name in failed
        needed, inputs = gates[name]
        return sum(fails(failed, other) for other in inputs) >= needed

    def probability(fixed):
        settled = chances | fixed
        return sum(math.prod(p if name in cut else 1 - p for name, p in settled.items()) for cut in cuts)

    subsets = (frozenset(some) for size in range(7) for some in itertools.combinations(chances, size))
    cuts = list(filter(fails, subsets))
    minimal = [cut for cut in cuts if not any(other < cut for other in cuts)]
    top = probability({})
    found = {frozenset(route.summary.replace(" and", ",").split(", ")): route.share for route in result.routes}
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
