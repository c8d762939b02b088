"""Every operator on random small chains, against exact arithmetic."""

import random
from fractions import Fraction

import pytest
from exact_chains import ExactChain

# What lies below this in a reference value is the rounding of its 420 digits, or out of a double's reach.
NEGLIGIBLE = Fraction(1, 10**300)


def opposite(values):
    return [1 - value for value in values]


def assert_solves(model, query, expected, rounded=False):
    """A `rounded` reference cannot tell 0 from a value that underflows."""
    result = model.solve(f"filter(printall, {query})")
    if result.status == "underflow":
        assert abs(expected[0]) < NEGLIGIBLE and (rounded or expected[0] > 0), query
        return
    expected = [value if value > NEGLIGIBLE else 0 for value in expected]
    assert result.status == "ok", (query, result.warnings)
    found = [value if value > NEGLIGIBLE else 0 for _, value in result.distribution]
    assert found == pytest.approx(list(map(float, expected)), rel=1e-9, abs=0), query


@pytest.mark.long
@pytest.mark.parametrize("seed", range(15))
@pytest.mark.parametrize("decades", [0, 12, 40])
@pytest.mark.parametrize("kind", ["dtmc", "ctmc"])
def test_unbounded_operators(kind, decades, seed):
    chain = ExactChain(random.Random(f"{kind} {decades} {seed}"), kind, decades)
    model, safe, goal, everywhere = chain.model(), chain.safe, chain.goal, chain.everywhere
    probabilities = {
        'P{} [ X "goal" ]': chain.next(goal),
        'P{} [ "safe" U "goal" ]': chain.until(safe, goal),
        'P{} [ G "safe" ]': opposite(chain.until(everywhere, everywhere - safe)),
        'P{} [ "safe" W "goal" ]': opposite(chain.until(safe - goal, everywhere - safe - goal)),
        'P{} [ "goal" R "safe" ]': opposite(chain.until(everywhere - goal, everywhere - safe)),
        'S{} [ "goal" ]': chain.long_run(chain.indicator(goal)),
    }
    for query, expected in probabilities.items():
        assert_solves(model, query.format("=?"), expected)
        assert_solves(model, "1-" + query.format("=?"), opposite(expected))
        assert_solves(model, query.format(">0"), [value > 0 for value in expected])
        assert_solves(model, query.format(">=1"), [value == 1 for value in expected])
    assert_solves(model, 'R=? [ F "goal" ]', chain.reward_until(goal))
    assert_solves(model, "R=? [ C ]", chain.total_reward())
    assert_solves(model, "R=? [ S ]", chain.long_run(chain.rewards))


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("time", [2, 300, 10**9], ids=["short", "cut short", "by squaring"])
@pytest.mark.parametrize("decades", [0, 12])
@pytest.mark.parametrize("kind", ["dtmc", "ctmc"])
def test_bounded_operators(kind, decades, time, seed):
    chain = ExactChain(random.Random(f"{kind} {decades} {time} {seed}"), kind, decades)
    model = chain.model()
    windows = {f"<={time}": (0, time), f">={time}": (time, None), f"[1,{time}]": (1, time), f"={time}": (time, time)}
    for bound, window in windows.items():
        expected = chain.until_within(chain.safe, chain.goal, *window)
        assert_solves(model, f'P=? [ "safe" U{bound} "goal" ]', expected, rounded=True)
        assert_solves(model, f'P=? [ !"safe" R{bound} !"goal" ]', opposite(expected), rounded=True)
    assert_solves(model, f"R=? [ I={time} ]", chain.at(time, chain.rewards), rounded=True)
    assert_solves(model, f"R=? [ C<={time} ]", chain.at(time, chain.rewards, cumulative=True), rounded=True)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("time", [None, 3, 10**6])
@pytest.mark.parametrize("kind", ["dtmc", "ctmc"])
def test_distributions_from_two_initial_states(kind, time, seed):
    chain = ExactChain(random.Random(f"{kind} {seed}"), kind, 8)
    listed = {state["x"]: value for state, value in chain.model([0, 1]).distribution(time).distribution}
    values = (
        chain.long_run(chain.indicator(chain.goal)) if time is None else chain.at(time, chain.indicator(chain.goal))
    )
    found, expected = sum(listed.get(state, 0) for state in chain.goal), (values[0] + values[1]) / 2
    assert sum(listed.values()) == pytest.approx(1, rel=1e-9, abs=0)
    assert found == pytest.approx(float(expected), rel=1e-9, abs=0) or max(found, expected) < NEGLIGIBLE
