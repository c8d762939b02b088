"""LTL, E and A, and co-safe rewards, against what the formulas mean on single paths."""

import math
from fractions import Fraction

import pytest
from lassos import chain_of_few_paths, chain_with_cycles, random_formula, seeded, written
from small_chains import ruin, walk

import bluemoon


@pytest.mark.long
@pytest.mark.parametrize("seed", range(25))
def test_random_formulas_have_the_sum_over_all_paths(seed):
    rng = seeded("paths", seed)
    chain = chain_of_few_paths(rng)
    model = chain.model()
    for _ in range(4):
        formula = random_formula(rng, depth=4)
        paths = [(chain.holds_on(formula, path, loop), chance) for path, loop, chance in chain.lassos()]
        exact = sum(chance for holds, chance in paths if holds)
        text = written(formula)
        assert model.solve(f"P=? [ {text} ]").value == pytest.approx(float(exact), rel=1e-9, abs=0), text
        assert model.solve(f"1 - P=? [ {text} ]").value == pytest.approx(float(1 - exact), rel=1e-9, abs=0), text
        assert model.solve(f"E [ {text} ]").value == (exact > 0), text
        assert model.solve(f"A [ {text} ]").value == (exact == 1), text


@pytest.mark.long
@pytest.mark.parametrize("seed", range(25))
def test_random_formulas_agree_with_random_paths_and_with_all_short_ones(seed):
    rng = seeded("cycles", seed)
    chain = chain_with_cycles(rng)
    model = chain.model()
    samples = [chain.long_lasso(rng) for _ in range(60)]
    short = list(chain.all_lassos(8))
    for _ in range(2):
        formula = random_formula(rng, depth=3)
        text = written(formula)
        chance = model.solve(f"P=? [ {text} ]").value
        share = sum(chain.holds_on(formula, *sample) for sample in samples) / len(samples)
        assert abs(share - chance) <= 4.5 * math.sqrt(chance * (1 - chance) / len(samples)), text
        assert model.solve(f"P=? [ {text} ] + P=? [ !{text} ]").value == pytest.approx(1, rel=1e-12)
        outcomes = {chain.holds_on(formula, *lasso) for lasso in short}
        assert model.solve(f"E [ {text} ]").value == (True in outcomes), text
        assert model.solve(f"A [ {text} ]").value == (False not in outcomes), text


@pytest.mark.parametrize("seed", range(25))
def test_a_co_safe_reward_stops_at_the_first_prefix_that_shows_its_formula(seed):
    rng = seeded("rewards", seed)
    chain = chain_of_few_paths(rng)
    formula = ("|", random_formula(rng, 3, "& | X F U"), ("X", ("X", ("X", ("X", ("|", "a", ("!", "a")))))))

    def earned(path, loop):
        states = path + path[loop:] * 5
        shortest = next(end for end in range(1, 6) if chain.holds_on(formula, states[:end], None))
        sojourns = [1 if chain.kind == "dtmc" else Fraction(1, sum(chain.weights[s].values())) for s in states]
        return sum((state + 1) * sojourn for state, sojourn in zip(states[: shortest - 1], sojourns, strict=False))

    exact = sum(chance * earned(path, loop) for path, loop, chance in chain.lassos())
    assert chain.model().solve(f"R=? [ {written(formula)} ]").value == pytest.approx(float(exact), rel=1e-9, abs=0)


def test_a_tiny_value_keeps_its_digits_on_either_side_of_a_negation():
    model = bluemoon.loads("""dtmc module m x : [0..200] init 1;
        [] x>0 & x<200 -> 0.25 : (x'=x+1) + 0.75 : (x'=x-1); [] x=0 -> true; [] x=200 -> (x'=200); endmodule""")
    truth = pytest.approx(ruin(200), rel=1e-9, abs=0)
    for query in ("P=? [ G F x=200 ]", "P=? [ !(F G x=0) ]", "1 - P=? [ G F x<200 ]", "P=? [ (F G x>0) & (F X x=7) ]"):
        assert model.solve(query).value == truth, query
    assert model.solve("P>=1 [ F G x=0 ]").value is False


def test_formulas_nest_and_stand_under_filters(ruin):
    model = bluemoon.load(ruin, constants={"n": 4})
    assert model.solve("filter(sum, P=? [ F G x=n ])").value == pytest.approx((1 + 3 + 7 + 15) / 15)
    assert model.solve("filter(count, E [ G (x>0 & x<n) ])").value == 3
    assert model.solve("P=? [ F (P>0.4 [ G F x=n ] & (X x=2)) ]").value == pytest.approx(1 / 7 * 2 / 3)
    assert model.solve("A [ G E [ F x=0 | x=n ] ] & !A [ F x=0 | x=n ]").value is True


@pytest.mark.parametrize(
    ("query", "words", "column"),
    [
        ("P=? [ F (x=1 & (F<=3 x=2)) ]", "time bound on this F", 17),
        ("E [ F<=3 x=2 ]", "time bound", 5),
        ("R=? [ F (G x=2) ]", "co-safe .* this G", 10),
        ("R=? [ !(F x=2) ]", "co-safe .* this F", 9),
    ],
)
def test_what_has_no_meaning_is_refused_with_its_place(query, words, column):
    with pytest.raises(bluemoon.PropertyError, match=words) as caught:
        walk(5).solve(query)
    assert caught.value.column == column


@pytest.mark.parametrize(
    "formula",
    [" & ".join(f"(F x={n})" for n in range(40)), f"F (x=1 & ({'X ' * 40} x=2))"],
    ids=["order", "window"],
)
def test_a_formula_with_a_vast_monitor_is_refused(formula):
    with pytest.raises(bluemoon.LimitError, match="would have over"):
        walk(50).solve(f"P=? [ {formula} ]")


def test_a_vast_product_is_refused(monkeypatch):
    monkeypatch.setattr("bluemoon.chains.product._MOST_STATES", 1000)
    coin = bluemoon.loads("dtmc module m x : bool; [] true -> 0.5 : (x'=true) + 0.5 : (x'=false); endmodule")
    with pytest.raises(bluemoon.LimitError, match="over 1,000 states"):
        coin.solve(f"P=? [ G F (x & ({'X ' * 30} x)) ]")


def test_a_long_formula_overflows_no_stack():
    assert walk(3).solve(f"P=? [ {'X ' * 2000} (G F x=3) ]").value == 1
