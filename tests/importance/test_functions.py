import math

import numpy as np
import pytest
from small_chains import RUIN, ruin, walk

import bluemoon
from bluemoon.chains.first_passage import FirstPassage
from bluemoon.importance.deadline import best_decay
from bluemoon.importance.derived import derive
from bluemoon.model.quantities import Window
from bluemoon.support.monitor import Monitor

TOP = 12
INNER = range(1, TOP)


@pytest.fixture(scope="module")
def gamble():
    jumps = np.eye(TOP + 1, k=1) + 3 * np.eye(TOP + 1, k=-1)
    chain = bluemoon.from_matrix(jumps, kind="ctmc", initial=1).chain()._chain
    fortune = np.arange(TOP + 1)
    return FirstPassage.of(chain, 1, fortune % TOP == 0, fortune == TOP)


def importance(strategy, passage):
    return derive(strategy, passage, 0.0, "key", Monitor()).values[1:TOP]


def test_bfs_counts_the_steps_gained(gamble):
    assert importance("bfs", gamble).tolist() == [x - 1 for x in INNER]


def test_likely_follows_the_straight_climb(gamble):
    assert importance("likely", gamble).tolist() == [round((x - 1) * math.log(4), 2) for x in INNER]


@pytest.mark.parametrize(("strategy", "tolerance"), [("optimal", 0.006), ("reverse", 0.1), ("sweeps", 0.2)])
def test_functions_approach_the_reaching_probability(gamble, strategy, tolerance):
    odds = [ruin(TOP, start=x) / ruin(TOP) for x in INNER]
    assert np.exp(importance(strategy, gamble)) == pytest.approx(odds, rel=tolerance, abs=0)


def test_importance_falls_faster_under_a_tighter_deadline(gamble):
    tight, loose, never = (best_decay(gamble.timed(Window(0, end)), Monitor()) for end in (0.5, 5, math.inf))
    assert tight > loose > never == 0


def test_an_infinite_function_names_the_state():
    with pytest.raises(bluemoon.Error, match=r"importance function is inf in the state \(x=3\)"):
        walk(6).estimate(RUIN, ifun="1/(x-3)", seed=1)
