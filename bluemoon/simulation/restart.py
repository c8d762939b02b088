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

# All that concerns the lanes lies in one array, so that it takes one register. These are the offsets of its sections.
(
    _LEVEL,  # of each lane's trial
    _BORN,  # the level of the threshold where that began
    _SLOT,  # the row of gains of the tree that it belongs to
    _PREVIOUS,  # its level before the last step
    _RARE,  # the bits of its weighted rare gain so far
    _SECOND,  # the same for the second gain
    _RISEN,  # a list of the lanes whose level rose in the last step
    _ENDED,  # a list of those whose trial ended
    _LANE_WORDS,
) = (np.uint64(_LANES * section) for section in range(9))
# The columns of an entry on the stack, which stands for several waiting trials in one state.
(
    _AT_LEVEL,  # of that state
    _IN_SLOT,  # of their tree
    _YOUNG_BORN,  # the level where all but the last of them were born
    _ELDER_BORN,  # the level where the last was born. `_pop` relies on this column coming next
    _WAITING,  # their number
    _COLUMNS,
) = map(np.uint64, range(6))
_ONE = np.uint64(1)  # numba would turn a sum of an unsigned and a plain integer into a float


@dataclass(frozen=True, eq=False)
class Splitting:
    """Where and how trials split: ascending importance values, and the factor by which each multiplies a trial."""

    thresholds: np.ndarray
    factors: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        """The weight of a trial at each level, from 0 up."""
        return np.cumprod(np.append(1.0, 1 / self.factors))


NO_SPLITTING = Splitting(np.zeros(0), np.zeros(0, np.int64))


class _Workspace(NamedTuple):
    """All that the kernel reads and writes, in flat arrays."""

    factors: np.ndarray
    weights: np.ndarray
    trials: np.ndarray  # one for each lane, and then one for each entry on the stack
    lanes: np.ndarray
    stack: np.ndarray
    totals: np.ndarray  # the two gains of each slot
    used_lanes: int


@inlined
def _split(walker: Walker, workspace: _Workspace, lane: np.uint64, top: np.uint64) -> np.uint64:
    """Push an entry of retrials for each threshold that the lane has just crossed. Returns the stack's new top.

    The lane goes on as the youngest of them, and its old self waits as the last trial of the entry. Otherwise a trial
    that lives long would pile up retrials without limit.
    """
    lanes = workspace.lanes
    stack = workspace.stack
    level = lanes[_LEVEL + lane]
    crossed = lanes[_PREVIOUS + lane]
    elder_born = lanes[_BORN + lane]
    arriving = 1.0  # the trials that come up to the next threshold, each of which splits there
    retrials = workspace.factors[np.uint64(crossed)] - 1
    lanes[_BORN + lane] = level
    while True:
        entry = top * _COLUMNS
        crossed += 1
        stack[entry + _AT_LEVEL] = level
        stack[entry + _IN_SLOT] = lanes[_SLOT + lane]
        stack[entry + _YOUNG_BORN] = crossed
        stack[entry + _ELDER_BORN] = elder_born
        stack[entry + _WAITING] = retrials
        copy_trial(walker, workspace.trials, int64(lane), workspace.trials, _LANES + int64(top))
        top += _ONE
        if crossed == level:
            return top
        arriving += retrials
        elder_born = crossed
        retrials_of_each = workspace.factors[np.uint64(crossed)] - 1
        retrials = int64(min(arriving * retrials_of_each, _MOST_RETRIALS))


@inlined
def _pop(walker: Walker, workspace: _Workspace, lane: np.uint64, top: np.uint64, bits: np.uint64) -> np.uint64:
    """Start one trial of the topmost entry in this lane, without a branch. Returns the stack's new top."""
    lanes = workspace.lanes
    stack = workspace.stack
    entry = (top - _ONE) * _COLUMNS
    still_waiting = stack[entry + _WAITING] - 1
    is_last = np.uint64(still_waiting == 0)
    stack[entry + _WAITING] = still_waiting
    lanes[_LEVEL + lane] = stack[entry + _AT_LEVEL]
    lanes[_BORN + lane] = stack[entry + _YOUNG_BORN + is_last]  # _ELDER_BORN for the last
    lanes[_SLOT + lane] = stack[entry + _IN_SLOT]
    lanes[_RARE + lane] = 0
    lanes[_SECOND + lane] = 0
    # The entry at level 0 holds the trees yet to start, each of which gets the next slot.
    is_main_trial = lanes[_LEVEL + lane] == 0
    stack[entry + _IN_SLOT] = (lanes[_SLOT + lane] - is_main_trial) & (MOST_SLOTS - 1)
    copy_trial(walker, workspace.trials, _LANES + int64(top) - 1, workspace.trials, int64(lane))
    renew(walker, workspace.trials, lane * np.uint64(width(walker)), bits)
    return top - is_last


@inlined
def _step_all(
    walker: Walker, workspace: _Workspace, active: np.uint64, counter: np.uint64
) -> tuple[np.uint64, np.uint64]:
    """Take one step in each of the first `active` lanes. Returns how many are listed as risen, and as ended."""
    lanes = workspace.lanes
    words = np.uint64(width(walker))
    risen = np.uint64(0)
    ended = np.uint64(0)
    for lane in range(np.uint64(0), active):
        counter += STRIDE
        level, rare, second = step(walker, workspace.trials, lane * words, scramble(counter))
        previous = lanes[_LEVEL + lane]
        # A gain counts with the weight from before the step. That is unbiased wherever the step leads: across several
        # thresholds, to a goal in a low zone, or below the threshold where the trial was born.
        if as_word(rare) | as_word(second):
            weight = workspace.weights[np.uint64(previous)]
            lanes[_RARE + lane] = as_word(as_double(lanes[_RARE + lane]) + weight * rare)
            lanes[_SECOND + lane] = as_word(as_double(lanes[_SECOND + lane]) + weight * second)
        lanes[_LEVEL + lane] = level
        lanes[_PREVIOUS + lane] = previous
        # To spare a branch, the lane is written past the end of both lists, which grow only if it belongs there.
        lanes[_RISEN + risen] = lane
        lanes[_ENDED + ended] = lane
        risen += np.uint64(level > previous)
        ended += np.uint64(level < lanes[_BORN + lane])
    return risen, ended


@kernel
def _grow(
    walker: Walker, workspace: _Workspace, active: np.uint64, top: np.uint64, counter: np.uint64, most_steps: int
) -> tuple[np.uint64, np.uint64, np.uint64, int]:
    """Simulate until all trials have ended, the stack may overflow, or `most_steps` are taken.

    `active` lanes are in use, and `top` entries are on the stack. Returns these two, the random counter, and the steps.
    """
    lanes = workspace.lanes
    totals = workspace.totals
    words = np.uint64(width(walker))
    steps = 0
    most_new_entries = _LANES * len(workspace.factors)  # if every lane crosses every threshold
    highest_top = len(workspace.stack) // int64(_COLUMNS) - most_new_entries
    while (active or top) and steps < most_steps and int64(top) <= highest_top:
        while int64(active) < workspace.used_lanes and top:
            counter += STRIDE
            top = _pop(walker, workspace, active, top, scramble(counter))
            active += _ONE

        risen, ended = _step_all(walker, workspace, active, counter)
        counter += active * STRIDE
        steps += int64(active)

        for position in range(np.uint64(0), risen):
            lane = np.uint64(lanes[_RISEN + position])
            counter += STRIDE
            top = _split(walker, workspace, lane, top)
            renew(walker, workspace.trials, lane * words, scramble(counter))

        # From the last one down, so that no lane is moved that has ended too.
        while ended:
            ended -= _ONE
            lane = np.uint64(lanes[_ENDED + ended])
            counter += STRIDE
            first_total = np.uint64(2 * lanes[_SLOT + lane])  # of the trial's tree
            if lanes[_RARE + lane] | lanes[_SECOND + lane]:
                totals[first_total] += as_double(lanes[_RARE + lane])
                totals[first_total + _ONE] += as_double(lanes[_SECOND + lane])
            if top:
                top = _pop(walker, workspace, lane, top, scramble(counter))
                continue
            active -= _ONE  # the last lane moves into the gap
            copy_trial(walker, workspace.trials, int64(active), workspace.trials, int64(lane))
            for section in (_LEVEL, _BORN, _SLOT, _RARE, _SECOND):
                lanes[section + lane] = lanes[section + active]
    return active, top, counter, steps


def _workspace_for(walker: Walker, start: np.ndarray, splitting: Splitting, trees: int, room: int) -> _Workspace:
    """Make a workspace with `room` for so many entries on the stack. The first of them holds all the main trials."""
    words = len(start)
    trials = np.empty((_LANES + room) * words, np.int64)
    trials[_LANES * words : (_LANES + 1) * words] = start
    stack = np.empty(room * int(_COLUMNS), np.int64)
    stack[:_COLUMNS] = 0
    stack[_IN_SLOT] = (trees - 1) % MOST_SLOTS
    stack[_WAITING] = trees
    return _Workspace(
        factors=splitting.factors,
        weights=splitting.weights,
        trials=trials,
        lanes=np.empty(int(_LANE_WORDS), np.int64),
        stack=stack,
        totals=np.zeros(2 * min(trees, MOST_SLOTS)),
        used_lanes=1 if walker.traits.remembers else _LANES,
    )


def grow_trees(
    walker: Walker, start: np.ndarray, splitting: Splitting, trees: int, counter: np.uint64, pause: Pause
) -> np.ndarray:
    """Grow so many trees from the trial `start`, and return a row with the two gains of each.

    Past MOST_SLOTS trees, several add up in each row. `counter` begins a random stream. No factor may be 1.
    """
    most_new_entries = _LANES * len(splitting.factors)
    room = most_new_entries + 8 * _LANES
    workspace = _workspace_for(walker, start, splitting, trees, room)
    active = np.uint64(0)
    top = _ONE
    while active or top:
        active, top, counter, steps = _grow(
            walker, workspace, np.uint64(active), np.uint64(top), np.uint64(counter), steps_per_call(walker)
        )
        require_no_fault(walker)
        pause(steps)
        if top > room - most_new_entries:
            room *= 2
            workspace = workspace._replace(
                trials=np.resize(workspace.trials, (_LANES + room) * len(start)),
                stack=np.resize(workspace.stack, room * int(_COLUMNS)),
            )
    return workspace.totals.reshape(-1, 2)
