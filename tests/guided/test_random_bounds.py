"""The bounds hold the explicit engine's value, whatever the model, the threshold and the guidance."""

import random

import pytest
from exact_chains import ExactChain
from small_chains import random_model

import bluemoon

PATHS = [
    '"safe" U "goal"',
    'F "goal"',
    '"safe" U<=12 "goal"',
    '"safe" U[5,14] "goal"',
    '"safe" U>=4 "goal"',
    'F[9,9] "goal"',
    'G<=7 "safe"',
    'G[2,6] !"goal"',
    'G "safe"',
    '"safe" W "goal"',
]
NAMES = "abc"


def random_network(rng):
    """Three counters with moves, jumps and loops, whose rates may depend on the state and lie decades apart."""
    kind, decades = rng.choice(["dtmc", "ctmc"]), rng.choice([0.5, 2, 6])
    lows, commands = {name: rng.choice([0, 0, -4, 200]) for name in NAMES}, []
    moves = [{name: step} for name in NAMES for step in (1, -1) if rng.random() < 0.85]
    moves += [{name: rng.randint(-2, 2) for name in rng.sample(NAMES, 2)} for _ in range(rng.randint(1, 3))]
    for move in moves:
        guard = " & ".join(f"{v}+{step}>={lows[v]} & {v}+{step}<={lows[v] + 11}" for v, step in move.items())
        update = " & ".join(f"({v}'={v}+{step})" for v, step in move.items())
        weight, other = f"{10 ** -rng.uniform(0, decades):.6e}", rng.choice(NAMES)
        weight += "*tilt" * (sum(move.values()) > 0) + f"*({other}-{lows[other]}+1)/12" * (rng.random() < 0.3)
        commands.append(f"[] {guard} -> {weight} : {update}" + f" + 1-{weight} : true" * (kind == "dtmc") + ";")
    a, b, c = (f"({name}-{lows[name]})" for name in NAMES)
    goals = [f"{a}+{b}+{c}>={rng.randint(7, 20)}", f"{b}={rng.randint(3, 11)}", f"{a}>=6 & ({b}=0 | {c}>4)"]
    return bluemoon.loads(f"""{kind}
        const double tilt = 0.3;
        module network
          {" ".join(f"{name} : [{low}..{low + 11}] init {low + 1};" for name, low in lows.items())}
          {" ".join(commands)}
        endmodule
        label "goal" = {rng.choice(goals)};
        label "safe" = {rng.choice([f"{a}+{b}+{c}>0", f"{c}!=3", f"{a}+{b}>0 & {c}<9"])};""")


def assert_encloses(result, exact, context):
    """The explicit engine is itself right to 1e-9 only."""
    low, high = result.interval
    assert (result.method, result.confidence) == ("guided", None)
    assert low <= exact * (1 + 1e-9) and exact * (1 - 1e-9) <= high, context
    assert result.value is None or low <= result.value <= high, context
    assert not result.converged or high - low <= 1.01e-7 * high, context


@pytest.mark.long
@pytest.mark.parametrize("seed", range(12))
def test_any_threshold_and_any_guidance_give_bounds(seed):
    rng = random.Random(seed)
    model, loose = random_network(rng), 0
    for path in PATHS:
        query = f"{rng.choice(['', '', '1 - '])}P=? [ {path} ]"
        exact = model.solve(query, engine="explicit").value
        steering = rng.choice([{}, {}, {"ifun": "a-b/3"}, {"ifun": "0"}, {"guide": {"tilt": rng.uniform(0.01, 1)}}])
        rough = model.solve(query, delta=10 ** -rng.uniform(0.1, 5), **steering)
        close = model.solve(query, engine="guided", **steering)
        assert_encloses(rough, exact, (query, steering))
        assert_encloses(close, exact, (query, steering))
        assert close.converged, (query, steering, close.warnings)
        loose += not rough.converged
    assert loose  # or no state was ever left out


@pytest.mark.long
@pytest.mark.parametrize("seed", range(6))
def test_dead_ends_and_several_bottom_components(seed):
    model = random_model(seed)
    for path in PATHS:
        exact = model.solve(f"P=? [ {path} ]").value
        result = model.solve(f"P=? [ {path} ]", engine="guided")
        assert_encloses(result, exact, path)
        assert result.converged
        for test in (">0", ">=1", "<0.01"):
            assert model.solve(f"P{test} [ {path} ]", engine="guided").value is model.solve(f"P{test} [ {path} ]").value


@pytest.mark.parametrize("seed", range(8))
def test_distributions_are_right_or_else_too_low_by_what_is_missing(seed):
    rng = random.Random(f"distribution {seed}")
    model, time = random_network(rng), rng.choice([3, 20, 200])
    exact = {tuple(state.values()): p for state, p in model.distribution(time).distribution}
    for result in (model.distribution(time, engine="guided"), model.distribution(time, delta=0.02)):
        listed = {tuple(state.values()): p for state, p in result.distribution}
        assert all(p <= exact[state] * (1 + 1e-8) for state, p in listed.items())
        assert sum(listed.values()) + (result.truncated or 0) == pytest.approx(1, rel=1e-8, abs=0)
        if result.converged:
            assert listed == pytest.approx({state: exact[state] for state in listed}, rel=1e-7, abs=0)
            assert (result.truncated or 0) <= 1e-7
    assert model.distribution(time, engine="guided").converged


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", ["dtmc", "ctmc"])
def test_stiff_chains_against_exact_arithmetic(kind, seed):
    """Here the reference has no error of its own, so the bounds must hold to the last digit."""
    chain = ExactChain(random.Random(f"guided {kind} {seed}"), kind, 40)
    rows = (
        " + ".join(f"{w.numerator}.0/{w.denominator}.0 : (x'={t})" for t, w in enumerate(row) if w)
        for row in chain.weights
    )
    safe, goal = (" | ".join(["false", *(f"x={x}" for x in states)]) for states in (chain.safe, chain.goal))
    commands = "".join(f"[] x={x} -> {row};" for x, row in enumerate(rows))
    model = bluemoon.loads(f"{kind} module m x : int; {commands} endmodule")
    for bound, window in {"": None, "<=300": (0, 300), "[2,1000000]": (2, 10**6), ">=5": (5, None)}.items():
        values = chain.until_within(chain.safe, chain.goal, *window) if window else chain.until(chain.safe, chain.goal)
        for prefix, exact in (("", values[0]), ("1 - ", 1 - values[0])):
            result = model.solve(f"{prefix}P=? [ {safe} U{bound} {goal} ]", engine="guided")
            assert result.converged or result.status == "underflow"
            assert result.interval.holds(min(float(exact), 1) if exact > 1e-300 else result.interval.low), bound
            assert exact > 1e-300 or result.interval.high < 1e-299
