"""Bounds from sweeps, against dense linear algebra."""

import numpy as np
import pytest
from scipy import sparse

from bluemoon.importance.bounding import TooSlow, bounds_of
from bluemoon.support.monitor import Monitor


def problem(seed, size=60):
    """Moves of all sizes, some of which end the run, and gains in a few states."""
    generator = np.random.default_rng(seed)
    weights = (generator.random((size, size)) < 0.08) * 10 ** -generator.uniform(0, 6, (size, size))
    weights[np.arange(size - 1), np.arange(1, size)] += 1e-3
    np.fill_diagonal(weights, 0)
    jumps = weights / (weights.sum(axis=1, keepdims=True) * generator.uniform(1.01, 1.3, (size, 1)) + 1e-9)
    gains = (generator.random((size, 3)) < 0.1) * 1.0
    gains[-1] = 1
    return jumps, gains


@pytest.mark.parametrize("seed", range(20))
def test_the_values_lie_between_the_bounds(seed):
    jumps, gains = problem(seed)
    exact = np.linalg.solve(np.eye(len(jumps)) - jumps, gains)
    bounds = bounds_of(sparse.csr_array(jumps), gains, sparse.csr_array(jumps[:1]), 1e9, Monitor())
    assert (bounds.lower <= exact * (1 + 1e-6)).all()
    assert (exact <= bounds.upper * (1 + 1e-6)).all()
    assert (jumps[0] @ bounds.upper < 2 * jumps[0] @ exact).all()


def test_values_that_have_stopped_growing_prove_nothing_while_more_is_on_its_way():
    """The start gains 1e-6 at once, and 1 by way of a pair of states that a run hardly ever leaves."""
    jumps = sparse.csr_array(np.array([[0, 1, 0, 0], [0, 0, 1, 0], [0, 1 - 1e-12, 0, 1e-12], [0, 0, 0, 0]]))
    gains = np.array([[1e-6], [0], [0], [1.0]])
    start = sparse.csr_array(np.eye(1, 4))
    try:
        assert bounds_of(jumps, gains, start, 1e5, Monitor()).upper[0, 0] > 0.99
    except TooSlow as cause:
        assert cause.least == pytest.approx(1e-6, rel=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_two_threads_give_the_same_bounds_as_one(seed):
    jumps, gains = problem(seed)
    moves, start = sparse.csr_array(jumps), sparse.csr_array(jumps[:1])
    alone = bounds_of(moves, gains, start, 1e9, Monitor(jobs=1))
    together = bounds_of(moves, gains, start, 1e9, Monitor(jobs=2))
    assert np.array_equal(alone.lower, together.lower)
    assert np.array_equal(alone.upper, together.upper)
