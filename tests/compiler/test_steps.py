"""Each kind of step and probe against a plain Python evaluation."""

import pickle
import random
from collections import Counter

import numba
import numpy as np
import pytest
from reference_models import RandomModel

import bluemoon
from bluemoon.compiler import probe, stepping
from bluemoon.compiler.calls import call
from bluemoon.compiler.evaluator import evaluate_in_state
from bluemoon.engines.steering import importance_function
from bluemoon.model.expressions import literal
from bluemoon.support.monitor import Monitor

KINDS = {
    "FusedStep": {"_SURELY_FUSED": 10**9, "_MOST_FUSED": 10**9},
    "_CircuitStep": {"_SURELY_FUSED": 0, "_CIRCUIT_OVERHEAD": -(10**9)},
    "_ListingStep": {"_MOST_COMMANDS_PER_VARIABLE": 0},
}
SHAPES = {
    "small": {"modules": 2, "commands": 3, "actions": ["", "", "a", "b"]},
    "many commands": {"modules": 3, "commands": 30, "actions": [""]},
    "several words": {"modules": 3, "commands": 3, "actions": ["", "", "a"], "wide": True},
}
DRAWS = 2000


@pytest.fixture(params=KINDS)
def kind_of_step(request, monkeypatch):
    for name, value in KINDS[request.param].items():
        monkeypatch.setattr(stepping, name, value)
    return request.param


def compiled(model, text="1"):
    function, value = model._answerer.backend.successors(Monitor()), importance_function(text, model._checked)
    valid = literal(True, value.place)
    step = stepping.Stepper(function).step([value], valid, probe.probe_for([value], valid, function.layout))
    return pickle.loads(pickle.dumps(step)), function.layout


@numba.njit
def step_each(address, trials, memory):
    """The random bits are spread evenly, so that each transition is taken as often as is due, give or take one."""
    stride, leaving = np.uint64(2**62 // DRAWS) * np.uint64(4), 0
    for row in range(len(trials)):
        leaving = call(address, trials[row], np.uint64(row) * stride, memory)
    return leaving


def steps_from(step, layout, memory, state):
    trials = np.tile(np.append(layout.pack(np.array([state]))[0], 0), (DRAWS, 1))
    leaving = np.int64(step_each(step.address, trials, memory)).view(np.float64)
    return leaving, layout.unpack(trials), trials[:, -1].view(np.float64)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["dtmc", "ctmc"])
@pytest.mark.parametrize("shape", SHAPES)
def test_random_models(kind_of_step, shape, kind, seed):
    rng = random.Random(f"{shape} {kind} {seed}")
    twin = RandomModel(rng, kind, **SHAPES[shape])
    model, transitions = bluemoon.loads(twin.text), twin.transitions()
    (step, layout), states = compiled(model), sorted({source for source, _ in transitions})
    assert type(step).__name__ == kind_of_step
    memory = step.memory()
    for state in rng.choices(states, k=20):
        rates = {target: rate for (source, target), rate in transitions.items() if source == state != target}
        leaving, targets, probed = steps_from(step, layout, memory, state)
        assert leaving == pytest.approx(sum(rates.values()), rel=1e-12, abs=0)
        counts, rates = Counter(map(tuple, targets.tolist())), rates or {state: 1}
        assert set(counts) <= set(rates)
        assert all(abs(counts[target] - DRAWS * rate / (leaving or 1)) < 30 for target, rate in rates.items())
        assert set(probed) == {1 if leaving else 0}


@pytest.mark.parametrize(
    ("command", "faulty"),
    [
        ("[] true -> 1:(x'=x+1) + 1e-30:(x'=x+4);", True),
        ("[] true -> 1:(x'=x+1) + 1e-30:(x'=2*x+4);", True),
        ("[] true -> x-1:(x'=1);", True),
        ("[] true -> x:(x'=1);", True),
        ("[] true -> 1/x:(x'=1);", True),
        ("[] mod(1,x)=0 -> (x'=1);", True),
        ("[] true -> (x'=mod(1,x));", True),
        ("[] true -> (b'=mod(1,x)=0);", True),
        ("[] true -> (n'=n+1);", True),
        ("[] true -> n+n:(x'=1);", True),
        ("[a] true -> 1e-200:(x'=1); endmodule module other [a] true -> 1e-200:true;", True),
        ("[] true -> (n'=-n);", False),
        ("[] true -> 0:(x'=7) + 1:(x'=1);", False),
        ("[] true -> x:(x'=x-1) + 1:(x'=1);", False),
        ("[] x=1 -> (x'=7); [] true -> (x'=1);", False),
        ("[a] mod(1,x)=0 -> (x'=7); [] true -> (x'=1); endmodule module blocker [a] x>0 -> true;", False),
    ],
)
def test_a_fault_is_found_even_if_another_transition_is_taken(kind_of_step, command, faulty):
    step, layout = compiled(bluemoon.loads(f"ctmc module m x:[0..3]; b:bool; n:int; {command} endmodule"))
    leaving, targets, _ = steps_from(step, layout, step.memory(), (0, 0, 2**31 - 1))
    assert np.isnan(leaving) if faulty else leaving == 1
    assert tuple(targets[0]) == (
        (0, 0, 2**31 - 1) if faulty else (0, 0, 1 - 2**31) if "-n" in command else (1, 0, 2**31 - 1)
    )


def test_a_fault_in_the_new_state_spoils_the_first_value(kind_of_step):
    step, layout = compiled(bluemoon.loads("ctmc module m x:[0..3]; [] x>0 -> (x'=x-1); endmodule"), "mod(7,x)")
    assert steps_from(step, layout, step.memory(), (3,))[2][0] == 1
    assert np.isnan(steps_from(step, layout, step.memory(), (1,))[2][0])


def wide_formula(rng, depth):
    def x():
        return f"x{rng.randrange(150)}"

    if not depth:
        return rng.choice([x(), f"({x()}>{x()} ? {rng.random():.3f} : 0)", f"mod(9,{x()}+(x0<3 ? 1 : 0))", "total"])
    terms = [wide_formula(rng, depth - 1) for _ in range(rng.choice([2, 9, 20]))]
    tests = rng.choice("&|").join(f"{term}>{rng.randrange(3)}" for term in terms)
    return rng.choice(
        [f"({'+'.join(terms)})", f"min({','.join(terms)})", f"max({','.join(terms)})", f"({tests} ? 2 : 1)"]
    )


@pytest.mark.long
@pytest.mark.parametrize("seed", range(12))
def test_a_probe_that_follows_changes(seed, monkeypatch):
    monkeypatch.setattr(probe, "_CHANGES_PER_CALL", 0)
    rng, names = random.Random(seed), [f"x{n}" for n in range(150)]
    declared = "".join(f"{name}:[0..3];" for name in names)
    model = bluemoon.loads(f"ctmc formula total={'+'.join(names)}; module m {declared} endmodule")
    values = [importance_function(wide_formula(rng, 2) + "+total", model._checked) for _ in range(4)]
    layout, states = model._answerer.backend.successors(Monitor()).layout, [[0] * 150]
    for _ in range(40):
        states.append(states[-1].copy())
        for position in rng.sample(range(rng.choice([3, 150])), 3)[: rng.randrange(4)] or rng.sample(range(150), 100):
            states[-1][position] = rng.randrange(4)
    following = probe.probe_for(values, literal(True, values[0].place), layout)
    assert following.remembers
    rows = np.column_stack([layout.pack(np.array(states)), np.zeros((len(states), 4), np.int64)])
    backwards = rows[::-1].copy()
    probe.run_probe(following, rows)
    probe.run_probe(following, backwards)
    assert np.array_equal(rows, backwards[::-1])
    for row in rows:
        for value, found in zip(values, row[layout.words :].view(np.float64), strict=True):
            try:
                assert found == pytest.approx(evaluate_in_state(value, layout, row), rel=1e-13, abs=0)
            except bluemoon.ModelError:
                assert np.isnan(found)


def test_a_sum_that_is_compared_is_rounded_as_it_is_written():
    names = [f"x{n}" for n in range(300)]
    model = bluemoon.loads(f"ctmc module m {''.join(f'{name}:[0..1];' for name in names)} endmodule")
    total, layout = "+".join(f"0.1*{name}" for name in names), model._answerer.backend.successors(Monitor()).layout
    tests = [importance_function(f"{total} >= {limit / 10} ? 1 : 0", model._checked) for limit in range(0, 300, 37)]
    states = layout.pack(np.tril(np.ones((300, 300), np.int64))[36::37])
    rows = np.column_stack([states, np.zeros((len(states), len(tests)), np.int64)])
    following = probe.probe_for(tests, literal(True, tests[0].place), layout)
    assert following.remembers and probe.run_probe(following, rows)
    expected = [[evaluate_in_state(test, layout, state) for test in tests] for state in states]
    assert rows[:, layout.words :].view(np.float64).tolist() == expected
