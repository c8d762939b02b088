"""The kernels against expectations from dense linear algebra, under importance functions drawn at random."""

import numpy as np
import pytest

import bluemoon
from bluemoon.chains.first_passage import FirstPassage
from bluemoon.importance.derived import Importance
from bluemoon.simulation.alias import alias_table
from bluemoon.simulation.chain_walkers import ChainSimulator
from bluemoon.simulation.effort import fixed_effort
from bluemoon.simulation.pilot import Ascent
from bluemoon.simulation.restart import MOST_SLOTS, Splitting, grow_trees
from bluemoon.support.randomness import stream

SIZE = 8
THRESHOLDS = np.array([1.0, 2.0, 3.0])


def carry_on(steps):
    pass


def simulator_of(jumps, terminal, gains, importance):
    chain = bluemoon.from_matrix(jumps, kind="dtmc", initial=0).chain()._chain
    passage = FirstPassage.of(chain, 0, terminal, gains[:, 0], gains[:, 1])
    return ChainSimulator(passage, alias_table(passage.jumps), Importance(passage.extended(importance)))


def random_simulator(seed, gains):
    """Any state may lead to any other, so steps cross several thresholds both ways. The last two states end a run."""
    rng = np.random.default_rng(seed)
    jumps = rng.random((SIZE, SIZE)) ** 3 * (1 - np.eye(SIZE))
    jumps /= jumps.sum(axis=1, keepdims=True)
    terminal = np.arange(SIZE) >= SIZE - 2
    expected = np.linalg.solve(np.eye(SIZE) - jumps * ~terminal, jumps @ gains)[0]
    return simulator_of(jumps, terminal, gains, np.append(0.0, rng.integers(0, 4, SIZE - 1))), expected


def line(size):
    """A certain climb through `size` states, which gains 1 at the top."""
    jumps = np.eye(size, k=1)
    jumps[-1, -1] = 1
    top = np.arange(size) == size - 1
    return simulator_of(jumps, top, np.column_stack([top, np.ones(size)]), np.arange(size) * 1.0)


def assert_mean(samples, expected):
    error = samples.std(axis=0) / np.sqrt(len(samples))
    assert np.all(error < 0.03 * expected)
    assert np.all(abs(samples.mean(axis=0) - expected) < 4 * error)


@pytest.mark.parametrize("seed", range(12))
def test_restart_is_unbiased(seed):
    simulator, expected = random_simulator(seed, np.random.default_rng(seed).random((SIZE, 2)) ** 4)
    splitting = Splitting(THRESHOLDS, np.array([3, 2, 4]))
    assert_mean(
        grow_trees(simulator.walker(THRESHOLDS), simulator.start, splitting, 16000, stream(seed), carry_on), expected
    )


@pytest.mark.parametrize("seed", range(6))
def test_fixed_effort_is_unbiased_even_with_few_runs(seed):
    simulator, expected = random_simulator(seed, np.outer(np.arange(SIZE) == SIZE - 1, [1.0, 0.0]))
    walker = simulator.walker(THRESHOLDS)
    estimates = [fixed_effort(walker, simulator.start, 3, 7, (seed, n), carry_on) for n in range(1200)]
    assert_mean(np.array(estimates)[:, 0], expected[0])


@pytest.mark.parametrize("thresholds", [[1, 2, 3], [0.2, 0.5, 1], [1, 2.5, 3]])
def test_the_weights_of_a_certain_climb_add_up_to_one(thresholds):
    simulator, splitting = line(6), Splitting(np.array(thresholds, float), np.array([2, 5, 3]))
    gains = grow_trees(simulator.walker(splitting.thresholds), simulator.start, splitting, 700, stream(0), carry_on)
    assert gains == pytest.approx(np.tile([1.0, 5.0], (700, 1)), rel=1e-12, abs=0)


def test_a_deep_tree_outgrows_the_first_stack():
    simulator, splitting = line(20), Splitting(np.arange(1.0, 18), np.full(17, 2))
    gains = grow_trees(simulator.walker(splitting.thresholds), simulator.start, splitting, 5, stream(0), carry_on)
    assert gains == pytest.approx(np.tile([1.0, 19.0], (5, 1)), rel=1e-12, abs=0)


def test_many_trees_share_the_rows_equally():
    simulator, splitting = line(3), Splitting(np.ones(1), np.array([2]))
    gains = grow_trees(simulator.walker(np.ones(1)), simulator.start, splitting, 3 * MOST_SLOTS, stream(0), carry_on)
    assert gains[:, 0].tolist() == [3.0] * MOST_SLOTS


@pytest.mark.parametrize("method", ["ams", "smc", "es", (2.0, 4.0, 6.0, 8.0)])
def test_a_pilot_finds_the_order_of_magnitude_and_factors_to_match(method):
    jumps = np.eye(11, k=1) / 4 + np.eye(11, k=-1) * 3 / 4
    jumps[0], jumps[10] = np.eye(11)[0], np.eye(11)[10]
    heights = np.roll(np.arange(11), -1)  # the start comes first
    gains = np.outer(heights == 10, [1.0, 0.0])
    simulator = simulator_of(jumps[heights][:, heights], heights % 10 == 0, gains, heights * 1.0)
    pilot = Ascent(simulator, method, 0.25, 2000, "key", carry_on).finish()
    assert pilot.chances.prod() == pytest.approx(2 / (3**10 - 1), rel=0.25, abs=0)
    assert 0.5 < pilot.splitting().weights[-1] / pilot.chances[1:].prod() < 2
