"""Weighted trees against the solver, under importance drawn at random."""

import math

import numpy as np
import pytest

import bluemoon
from bluemoon.chains.first_passage import FirstPassage
from bluemoon.importance.time_grid import time_slices
from bluemoon.model.quantities import Window
from bluemoon.simulation.model_walker import rules_for
from bluemoon.simulation.move_listers import chain_lister
from bluemoon.simulation.weighted import ImportanceTable, WeightedSimulator
from bluemoon.support.randomness import stream

SIZE = 6


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["dtmc", "ctmc"])
@pytest.mark.parametrize(
    ("bound", "window"),
    [("", None), ("<=3", Window(0, 3)), ("[2,5]", Window(2, 5)), ("[2,2]", Window(2, 2)), (">=2", Window(2, math.inf))],
)
def test_any_importance_gives_an_unbiased_estimate(seed, kind, bound, window):
    rng = np.random.default_rng(seed)
    matrix, goal, unsafe = rng.random((SIZE, SIZE)) ** 2, np.arange(SIZE) == SIZE - 1, np.arange(SIZE) == SIZE - 2
    matrix[:, unsafe] /= 4
    model = bluemoon.from_matrix(
        matrix / matrix.sum(axis=1, keepdims=True), kind=kind, labels={"goal": goal, "unsafe": unsafe}, initial=0
    )
    chain = model.chain()._chain
    passage = FirstPassage.of(chain, 0, unsafe | (goal & (not window or not window.start)), goal)
    passage = passage.timed(window) if window else passage
    times = time_slices(window, kind == "dtmc", 2**30)
    importance_table = ImportanceTable(times, *np.exp(rng.normal(0, 0.7, (2, len(times) - 1, SIZE + 2))))
    rules, start = rules_for(chain.model, window), passage.start
    simulator = WeightedSimulator(
        chain_lister(passage), rules, importance_table, np.array([start]), start, SIZE, 1, False
    )
    gains = simulator.grow_trees(16000, stream(seed), lambda steps: None)[:, 0]
    error, exact = gains.std() / math.sqrt(len(gains)), model.solve(f'P=? [ !"unsafe" U{bound} "goal" ]').value
    assert error < 0.04 * exact
    assert abs(gains.mean() - exact) < 4 * error
