"""The tuned kernels grow the same trees as the plain algorithms: their gains and their work agree."""

from random import Random

import numpy as np
import pytest

import bluemoon
from bluemoon.chains.first_passage import FirstPassage
from bluemoon.importance.derived import Importance
from bluemoon.importance.time_grid import time_slices
from bluemoon.simulation.alias import alias_table
from bluemoon.simulation.chain_walkers import ChainSimulator
from bluemoon.simulation.model_walker import rules_for
from bluemoon.simulation.move_listers import chain_lister
from bluemoon.simulation.restart import Splitting, grow_trees
from bluemoon.simulation.weighted import ImportanceTable, WeightedSimulator
from bluemoon.support.randomness import stream
from bluemoon.textbook import Game, learn_value, particle_sampling, restart, weighted_sampling

SIZE, TREES = 8, 16000
STOP, GOAL = SIZE - 2, SIZE - 1


def random_game(rng):
    """Any state may lead to any other, so steps cross several thresholds both ways."""
    jumps = rng.random((SIZE, SIZE)) ** 2 * (1 - np.eye(SIZE))
    jumps[:, GOAL] /= 3
    jumps /= jumps.sum(axis=1, keepdims=True)
    moves = [[(chance, target) for target, chance in enumerate(row.tolist()) if chance] for row in jumps]
    chain, states = bluemoon.from_matrix(jumps, kind="dtmc", initial=0).chain()._chain, np.arange(SIZE)
    exact = np.linalg.solve(np.eye(SIZE) - jumps * (states < STOP), jumps[:, GOAL])[0]
    game = Game(0, moves.__getitem__, GOAL.__eq__, STOP.__eq__)
    return game, FirstPassage.of(chain, 0, states >= STOP, states == GOAL), exact


def assert_alike(plain_trees, gains, steps, exact):
    plain_gains, plain_steps = np.array(plain_trees).T
    assert abs(plain_gains.mean() - exact) < 4 * plain_gains.std() / TREES**0.5 < 0.15 * exact
    for plain, mean in ((plain_gains, gains.mean()), (plain_gains**2, (gains**2).mean()), (plain_steps, steps / TREES)):
        assert abs(plain.mean() - mean) < 4 * plain.std() * (2 / TREES) ** 0.5 < 0.4 * mean


@pytest.mark.long
@pytest.mark.parametrize("seed", range(6))
def test_the_kernel_of_restart(seed):
    rng, steps = np.random.default_rng(seed), []
    (game, passage, exact), levels = random_game(rng), np.append(0, rng.integers(0, 4, SIZE - 1))
    simulator = ChainSimulator(passage, alias_table(passage.jumps), Importance(passage.extended(levels * 1.0)))
    splitting = Splitting(np.array([1.0, 2.0, 3.0]), np.array([2, 3, 2]))
    walker = simulator.walker(splitting.thresholds)
    gains = grow_trees(walker, simulator.start, splitting, TREES, stream(seed), steps.append)[:, 0]
    plain_rng, level = Random(seed), levels.tolist().__getitem__
    assert_alike([restart(game, level, [2, 3, 2], plain_rng) for _ in range(TREES)], gains, sum(steps), exact)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(6))
def test_the_kernel_of_weighted_sampling(seed):
    rng, steps = np.random.default_rng(seed), []
    (game, passage, exact), importance = random_game(rng), np.exp(rng.normal(0.5, 0.6, SIZE + 2))
    table = ImportanceTable(time_slices(None, True, 1), importance[None], importance[None])
    start = passage.start
    rules = rules_for(passage.chain.model)
    simulator = WeightedSimulator(chain_lister(passage), rules, table, np.array([start]), start, SIZE, 1, False)
    gains = simulator.grow_trees(TREES, stream(seed), steps.append)[:, 0]
    plain_rng, importance_of = Random(seed), importance.tolist().__getitem__
    assert_alike([weighted_sampling(game, importance_of, plain_rng) for _ in range(TREES)], gains, sum(steps), exact)


@pytest.mark.parametrize("seed", range(3))
def test_particles_have_the_right_mean_under_any_values(seed):
    rng = np.random.default_rng(seed)
    (game, _, exact), value = random_game(rng), np.exp(rng.normal(-1, 0.6, SIZE)).tolist().__getitem__
    plain_rng = Random(seed)
    gains = np.array([particle_sampling(game, value, plain_rng, size=3).gain for _ in range(3000)])
    assert abs(gains.mean() - exact) < 4 * gains.std() / len(gains) ** 0.5 < 0.1 * exact


def test_a_learnt_value_makes_populations_even():
    def moves(coins):
        return [(0.25, coins + 1), (0.75, coins - 1)]

    game, rng = Game(1, moves, is_goal=(15).__eq__, is_stop=(0).__eq__), Random(1)
    value = learn_value(game, lambda coins: [15 - coins], [-3.0], rng)
    gains = np.array([particle_sampling(game, value, rng).gain for _ in range(30)])
    assert gains.mean() == pytest.approx(2 / (3**15 - 1), rel=0.1, abs=0)
    assert gains.std() < 0.3 * gains.mean()
