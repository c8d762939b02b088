"""RESTART (Villén-Altamirano and Villén-Altamirano, 1991), tuned for speed. Read `textbook.restart` first.

The trees have the same distribution as there. What differs:

- Many trials advance side by side, in *lanes*. Their steps do not depend on each other, so the processor overlaps them,
  and the lanes that split or end are listed without a branch and dealt with afterwards. A walker that remembers
  its last state gets one lane, since a retrial then begins close to where the last trial ended.
- The retrials of one split wait as one entry with a count, so a large factor costs no memory.
- Any step may gain, and gains two numbers, so that time in a goal, rewards and ratios are estimated by the same code.
- It returns to Python every few milliseconds, for time limits and Ctrl-C, and when the stack must grow.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numba import int64

from bluemoon.compiler.calls import as_double, as_word
from bluemoon.simulation.walker import Pause, Walker, copy_trial, renew, require_no_fault, step, steps_per_call, width
from bluemoon.support.jit import inlined, kernel
from bluemoon.support.randomness import STRIDE, scramble

_LANES = 256  # enough to hide the wait for memory, and few enough to stay in the first cache
_MOST_RETRIALS = 2.0**60  # so that a count fits in a word; a tree of that size is given up anyway
MOST_SLOTS = 2**14  # rows of gains in a batch, which then stay in the second cache

# All that concerns the lanes lies in one array, at these offsets, so that it takes one register. A trial's slot says
# which tree it belongs to, and `born` is the level of the threshold where it began.
_LEVEL, _BORN, _SLOT, _PREVIOUS, _RARE, _COMMON, _RISEN, _ENDED = (np.uint64(_LANES * k) for k in range(8))
# The columns of an entry on the stack.
_AT_LEVEL, _IN_SLOT, _YOUNG_BORN, _ELDER_BORN, _WAITING, _COLUMNS = map(np.uint64, range(6))
_ONE = np.uint64(1)  # numba would turn a sum of an unsigned and a plain integer into a float


@dataclass(frozen=True, eq=False)
class Splitting:
    """Importance values, ascending, and the factor by which each multiplies a trial."""

    thresholds: np.ndarray
    factors: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        return np.cumprod(np.append(1.0, 1 / self.factors))


NO_SPLITTING = Splitting(np.zeros(0), np.zeros(0, np.int64))


class _Forest(NamedTuple):
    factors: np.ndarray
    weights: np.ndarray
    trials: np.ndarray  # those in the lanes, then those on the stack
    lanes: np.ndarray
    stack: np.ndarray
    totals: np.ndarray
    used_lanes: int


@inlined
def _split(walker: Walker, forest: _Forest, lane: np.uint64, top: np.uint64) -> np.uint64:
    """Push the retrials for each threshold crossed.

    The lane goes on as the youngest of them, and its old self waits as the last trial of the entry. Otherwise a trial
    that lives long would pile up retrials without limit.
    """
    lanes = forest.lanes
    stack = forest.stack
    level = lanes[_LEVEL + lane]
    threshold = lanes[_PREVIOUS + lane]
    born = lanes[_BORN + lane]
    arriving = 1.0
    retrials = forest.factors[np.uint64(threshold)] - 1
    lanes[_BORN + lane] = level
    while True:
        entry = top * _COLUMNS
        threshold = threshold + 1
        stack[entry + _AT_LEVEL] = level
        stack[entry + _IN_SLOT] = lanes[_SLOT + lane]
        stack[entry + _YOUNG_BORN] = threshold
        stack[entry + _ELDER_BORN] = born
        stack[entry + _WAITING] = retrials
        copy_trial(walker, forest.trials, int64(lane), forest.trials, _LANES + int64(top))
        top += _ONE
        if threshold == level:
            return top
        arriving = arriving + retrials
        born = threshold
        retrials = int64(min(arriving * (forest.factors[np.uint64(threshold)] - 1), _MOST_RETRIALS))


@inlined
def _pop(walker: Walker, forest: _Forest, lane: np.uint64, top: np.uint64, bits: np.uint64) -> np.uint64:
    lanes = forest.lanes
    stack = forest.stack
    entry = (top - _ONE) * _COLUMNS
    left = stack[entry + _WAITING] - 1
    last = np.uint64(left == 0)
    stack[entry + _WAITING] = left
    lanes[_LEVEL + lane] = stack[entry + _AT_LEVEL]
    lanes[_BORN + lane] = stack[entry + _YOUNG_BORN + last]
    lanes[_SLOT + lane] = stack[entry + _IN_SLOT]
    lanes[_RARE + lane] = 0
    lanes[_COMMON + lane] = 0
    # The entry at level 0 holds the trees yet to start, each of which gets the next slot.
    stack[entry + _IN_SLOT] = (lanes[_SLOT + lane] - (lanes[_LEVEL + lane] == 0)) & (MOST_SLOTS - 1)
    copy_trial(walker, forest.trials, _LANES + int64(top) - 1, forest.trials, int64(lane))
    renew(walker, forest.trials, lane * np.uint64(width(walker)), bits)
    return top - last


@inlined
def _step_all(walker: Walker, forest: _Forest, active: np.uint64, counter: np.uint64) -> tuple[np.uint64, np.uint64]:
    """One step in each lane. Returns how many lanes have risen, and how many have ended."""
    lanes = forest.lanes
    words = np.uint64(width(walker))
    risen = ended = np.uint64(0)
    for lane in range(np.uint64(0), active):
        counter += STRIDE
        level, rare, common = step(walker, forest.trials, lane * words, scramble(counter))
        previous = lanes[_LEVEL + lane]
        # A gain counts with the weight from before the step. That is unbiased wherever the step leads: across several
        # thresholds, to a goal in a low zone, or below the threshold where the trial was born.
        if as_word(rare) | as_word(common):
            weight = forest.weights[np.uint64(previous)]
            lanes[_RARE + lane] = as_word(as_double(lanes[_RARE + lane]) + weight * rare)
            lanes[_COMMON + lane] = as_word(as_double(lanes[_COMMON + lane]) + weight * common)
        lanes[_LEVEL + lane] = level
        lanes[_PREVIOUS + lane] = previous
        lanes[_RISEN + risen] = lanes[_ENDED + ended] = lane
        risen += np.uint64(level > previous)
        ended += np.uint64(level < lanes[_BORN + lane])
    return risen, ended


@kernel
def _grow(
    walker: Walker, forest: _Forest, active: np.uint64, top: np.uint64, counter: np.uint64, most_steps: int
) -> tuple[np.uint64, np.uint64, np.uint64, int]:
    """Simulate until all trials have ended, the stack may overflow, or `most_steps` are taken."""
    lanes = forest.lanes
    totals = forest.totals
    words = np.uint64(width(walker))
    steps = 0
    highest_top = len(forest.stack) // int64(_COLUMNS) - _LANES * len(forest.factors)
    while (active or top) and steps < most_steps and int64(top) <= highest_top:
        while int64(active) < forest.used_lanes and top:
            counter += STRIDE
            top = _pop(walker, forest, active, top, scramble(counter))
            active += _ONE
        risen, ended = _step_all(walker, forest, active, counter)
        counter = counter + active * STRIDE
        steps = steps + int64(active)
        for position in range(np.uint64(0), risen):
            lane = np.uint64(lanes[_RISEN + position])
            counter = counter + STRIDE
            top = _split(walker, forest, lane, top)
            renew(walker, forest.trials, lane * words, scramble(counter))
        while ended:
            ended -= _ONE
            lane = np.uint64(lanes[_ENDED + ended])
            counter = counter + STRIDE
            slot = np.uint64(2 * lanes[_SLOT + lane])
            if lanes[_RARE + lane] | lanes[_COMMON + lane]:
                totals[slot] += as_double(lanes[_RARE + lane])
                totals[slot + _ONE] += as_double(lanes[_COMMON + lane])
            if top:
                top = _pop(walker, forest, lane, top, scramble(counter))
                continue
            active -= _ONE  # the last lane moves into the gap
            copy_trial(walker, forest.trials, int64(active), forest.trials, int64(lane))
            for offset in (_LEVEL, _BORN, _SLOT, _RARE, _COMMON):
                lanes[offset + lane] = lanes[offset + active]
    return active, top, counter, steps


def grow_trees(
    walker: Walker, start: np.ndarray, splitting: Splitting, trees: int, counter: np.uint64, pause: Pause
) -> np.ndarray:
    """The two gains of each tree. Past MOST_SLOTS trees, several add up in each row. No factor may be 1."""
    room = _LANES * (len(splitting.factors) + 8)
    forest = _Forest(
        factors=splitting.factors,
        weights=splitting.weights,
        trials=np.empty((_LANES + room) * len(start), np.int64),
        lanes=np.empty(int(_ENDED) + _LANES, np.int64),
        stack=np.empty(room * int(_COLUMNS), np.int64),
        totals=np.zeros(2 * min(trees, MOST_SLOTS)),
        used_lanes=1 if walker.traits.remembers else _LANES,
    )
    forest.trials[_LANES * len(start) :][: len(start)] = start
    forest.stack[:_COLUMNS] = 0
    forest.stack[_IN_SLOT] = (trees - 1) % MOST_SLOTS
    forest.stack[_WAITING] = trees
    active = np.uint64(0)
    top = _ONE
    while active or top:
        active, top, counter, steps = _grow(
            walker, forest, np.uint64(active), np.uint64(top), np.uint64(counter), steps_per_call(walker)
        )
        require_no_fault(walker)
        pause(steps)
        if top > room - _LANES * len(splitting.factors):
            room *= 2
            trials = np.resize(forest.trials, (_LANES + room) * len(start))
            forest = forest._replace(trials=trials, stack=np.resize(forest.stack, room * int(_COLUMNS)))
    return forest.totals.reshape(-1, 2)
