"""A state's *stencil*: all that its Bellman equation needs to know of the model.

That is the state's inputs, the rate and the changed inputs of each move after which the run goes on, and what the run
gains before it moves. Sampling makes a stencil for each step, and fitting makes many at once.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import int64
from scipy import sparse

from bluemoon.compiler.calls import Pointer, as_double, beyond, call, list_flips
from bluemoon.compiler.successors import NO_ROOM
from bluemoon.learning.inputs import GROUP, Changes, Encoding, as_hint, list_hint, list_variables, weighted_sum
from bluemoon.model.faults import Fault
from bluemoon.simulation.model_walker import COMMON_RATE, RARE_RATE, STOP, TERMINAL_REWARD, Rules
from bluemoon.simulation.move_listers import exit_rate_of
from bluemoon.support.jit import inlined

DISTANCE = COMMON_RATE + 1  # from the goal. It is the first hint, which the probe writes after a walker's five values
# A stencil covers the time from NOW to UNTIL. The state is left at the rate LEAVING, so it lasts until then with the
# chance exp(-EXPOSURE), and if it WAITS, the run then goes on. GAIN is what the run can expect to gain meanwhile. Of
# that, it earns EARNED while it stays, and LAST_GAIN at the moment UNTIL.
NOW, UNTIL, LEAVING, EXPOSURE, WAITS, GAIN, EARNED, LAST_GAIN, _FACTS = range(9)
TARGET, OWN_STATE = range(2)  # what a probe is told of a state: whether a move leads there from the last own one
_STAYS_PER_SLICE = 4  # so that few steps only let time pass, and the value's slope in time is still a local one
SLICE_SHARE = 0.25  # of the time left, within which the value falls about evenly


class Horizon(NamedTuple):
    """The value function knows the time until these moments, unless `scale` is 0. It tells no less than `grain`."""

    opens: float
    closes: float
    scale: float
    grain: float


class Stencils(NamedTuple):
    """Stencil k has the rows from `first_rows[k]` up to the next stencil's.

    Its first row leads from the origin to its state, and each further one from there along a move. Row r has the
    changes from `first_changes[r]` on, with that of the distance last. `successors` says which of the maker's rows each
    move came from.
    """

    facts: np.ndarray
    first_rows: np.ndarray
    rates: np.ndarray
    successors: np.ndarray
    first_changes: np.ndarray
    changes: Changes

    @classmethod
    def with_room(cls, stencils: int, rows: int, changes: int) -> "Stencils":
        return cls(
            facts=np.zeros((stencils, _FACTS)),
            first_rows=np.zeros(stencils + 1, np.int64),
            rates=np.empty(rows),
            successors=np.empty(rows, np.int32),
            first_changes=np.zeros(rows + 1, np.int64),
            changes=Changes.with_room(changes),
        )

    def changes_of_moves(self, count: int, inputs: int) -> tuple[np.ndarray, sparse.csr_array]:
        """The rows of the moves in so many stencils, and a matrix of how each of them changes each input."""
        rows = self.first_rows[count]
        entries = self.first_changes[rows]
        amounts = self.changes.amounts[:entries].ravel()
        columns = (self.changes.inputs[:entries, None] + np.arange(GROUP)).ravel()
        starts = GROUP * self.first_changes[: rows + 1]
        matrix = sparse.csr_array((amounts, columns, starts), (rows, inputs + GROUP), np.float64)
        moves = np.delete(np.arange(rows), self.first_rows[:count])
        return moves, matrix[moves]


class StencilMaker(NamedTuple):
    """The addresses of a successor function and a probe, with the room that they work in. One for each thread.

    Inputs count from the state `origin`. The targets of moves are probed only within `sight` of the goal. Further away,
    their distances follow from those `slopes` by the inputs. With `leniency`, a run that is so far from the goal at the
    deadline still gains 1/e, and the logarithm of its gain falls in proportion to that distance.
    """

    successors: int
    probe: int
    memory: np.ndarray
    words: int
    encoding: Encoding
    rules: Rules
    horizon: Horizon
    leniency: float
    origin: np.ndarray
    sight: float
    slopes: np.ndarray
    rows: np.ndarray
    probed: np.ndarray
    flips: np.ndarray
    hints: np.ndarray


@inlined
def distance_along(stencils: Stencils, row: int) -> float:
    """By how much the row changes the distance from the goal. That is the distance itself for a stencil's first row."""
    return stencils.changes.amounts[np.uint64(stencils.first_changes[np.uint64(row + 1)] - 1), 0]


@inlined
def next_edge(rules: Rules, now: float) -> float:
    """The next moment at which the window of a timed run makes a difference."""
    bounds = rules.bounds
    if bounds.discrete and now < bounds.opens - 1:  # the last step before the window arrives in it
        return bounds.opens - 1
    return bounds.opens if now < bounds.opens else bounds.closes


@inlined
def _end_of_slice(rules: Rules, horizon: Horizon, now: float, leaving: float) -> float:
    """The moment up to which a step may go. A slice lies wholly before the window or wholly within it."""
    if not rules.timed:
        return np.inf
    edge = next_edge(rules, now)
    if not horizon.scale or edge == np.inf:
        return edge
    length = SLICE_SHARE * (edge - now + horizon.grain)
    if length * leaving > _STAYS_PER_SLICE:
        length = _STAYS_PER_SLICE / leaving
    if rules.bounds.discrete:
        length = 1.0 if leaving >= 1 else np.ceil(length)
    return min(max(now + length, np.nextafter(now, np.inf)), edge)


@inlined
def arrives_in_window(rules: Rules, now: float) -> bool:
    """Whether a move in the slice that begins now can gain the worth of its target."""
    return now + (rules.timed and rules.bounds.discrete) >= rules.bounds.opens


@inlined
def _note_gains(rules: Rules, facts: np.ndarray, terminal_reward: float, rate: float, winning: float) -> None:
    """`winning` is the sum of the rates times the worths of the moves that end a run."""
    now = facts[NOW]
    until = facts[UNTIL]
    leaving = facts[LEAVING]
    exposure = 0.0
    if leaving and until > now:
        exposure = (exit_rate_of(rules, leaving) if rules.timed else leaving) * (until - now)
    is_over = terminal_reward != 0 and until >= rules.bounds.opens
    facts[EXPOSURE] = exposure
    facts[WAITS] = until < rules.bounds.closes and exposure < np.inf and not is_over
    facts[GAIN] = facts[EARNED] = facts[LAST_GAIN] = 0.0
    if not (terminal_reward or rate or winning):
        return
    sojourn = -math.expm1(-exposure) / leaving if leaving else until - now
    if rate and sojourn < np.inf and (now >= rules.bounds.opens or not rules.timed):
        facts[EARNED] = rate * sojourn
    if is_over:
        facts[LAST_GAIN] = max(terminal_reward, 0.0) * math.exp(-exposure)
    facts[GAIN] = facts[EARNED] + facts[LAST_GAIN] + (winning * sojourn if winning else 0.0)


@inlined
def inspect(maker: StencilMaker, state: Pointer, flips: Pointer, kind: int) -> bool:
    """Run the probe on a state with these bits flipped. Returns whether that went well."""
    for word in range(maker.words):
        maker.probed[np.uint64(word)] = state[word] ^ flips[word]
    return not call(maker.probe, maker.probed, kind, maker.memory)


@inlined
def noted(maker: StencilMaker, column: int) -> float:
    """One of the values of the state that was last inspected."""
    return float(as_double(maker.probed[np.uint64(maker.words + column)]))


@inlined
def describe_state(maker: StencilMaker, state: Pointer, stencils: Stencils, row: int) -> bool:
    """Inspect the state, and write the row that leads there from the origin. Returns whether that went well."""
    origin = beyond(maker.origin, 0)
    flips = beyond(maker.flips, 0)
    for word in range(maker.words):
        flips[word] = state[word] ^ origin[word]
    went_well = inspect(maker, origin, flips, OWN_STATE)
    entry = list_variables(maker.encoding, origin, flips, stencils.changes, stencils.first_changes[row])
    for hint in range(maker.encoding.hints - 1, -1, -1):
        maker.hints[hint] = as_hint(noted(maker, DISTANCE + hint))
        list_hint(hint, 0.0, maker.hints[hint], stencils.changes, entry)
        entry += 1
    stencils.first_changes[row + 1] = entry
    return went_well


@inlined
def is_loop(maker: StencilMaker, flips: Pointer) -> bool:
    flipped = int64(maker.rules.one_step)
    for word in range(maker.words):
        flipped |= flips[word]
    return not flipped


@inlined
def _infer_distances(maker: StencilMaker, stencils: Stencils, number: int) -> None:
    """Write the last change of each move, which is that of the distance, from the changes before it."""
    distance = maker.hints[0]
    for row in range(np.uint64(stencils.first_rows[number] + 1), np.uint64(stencils.first_rows[number + 1])):
        last = stencils.first_changes[row + np.uint64(1)] - 1
        change = weighted_sum(maker.slopes, stencils.changes, stencils.first_changes[row], last)
        list_hint(0, distance, distance + change, stencils.changes, last)


@inlined
def _list_moves(
    maker: StencilMaker, state: Pointer, now: float, count: int, stencils: Stencils, number: int
) -> tuple[float, float]:
    """Write a row for each of the `count` transitions after which the run goes on.

    Returns the rate of leaving, which is NaN at a fault, and that of the moves that end the run times their worths.
    """
    bounds = maker.rules.bounds
    is_open = arrives_in_window(maker.rules, now)
    is_last_step = bounds.discrete and now + 1 >= bounds.closes
    looks_ahead = not noted(maker, DISTANCE) > maker.sight
    row = stencils.first_rows[number] + 1
    entry = stencils.first_changes[row]
    leaving = winning = 0.0
    loops = 0
    for successor in range(count):
        flips = beyond(maker.rows, successor * (maker.words + 2))
        if is_loop(maker, flips):
            loops += 1
            continue
        rate = as_double(flips[maker.words])
        leaving += rate
        if looks_ahead:
            if not inspect(maker, state, flips, TARGET):
                return np.nan, 0.0
            if is_open and noted(maker, TERMINAL_REWARD):
                winning += rate * max(noted(maker, TERMINAL_REWARD), 0.0)
                continue
            if noted(maker, STOP) or is_last_step:
                continue
        entry = list_variables(maker.encoding, state, flips, stencils.changes, entry)
        for hint in range(maker.encoding.hints - 1, -1, -1):
            if looks_ahead:
                list_hint(hint, maker.hints[hint], as_hint(noted(maker, DISTANCE + hint)), stencils.changes, entry)
            entry += 1
        stencils.rates[np.uint64(row)] = rate
        stencils.successors[np.uint64(row)] = successor
        row += 1
        stencils.first_changes[np.uint64(row)] = entry
    stencils.first_rows[number + 1] = row
    if not looks_ahead:
        _infer_distances(maker, stencils, number)
    if bounds.discrete and count and not loops:  # rounding must not give a DTMC a self-loop that it lacks
        return 1.0, winning
    return leaving, winning


@inlined
def make_stencil(
    maker: StencilMaker, state: np.ndarray, now: float, has_arrived: bool, stencils: Stencils, number: int
) -> int:
    """Write the stencil with this number, after those before it.

    Returns the number of the state's transitions, or minus a fault. The state that is at fault is then in `probed`.
    """
    rules = maker.rules
    row = stencils.first_rows[number]
    if not describe_state(maker, beyond(state, 0), stencils, row):
        return -Fault.FORMULA.value
    terminal_reward = noted(maker, TERMINAL_REWARD)
    rate = noted(maker, RARE_RATE)
    facts = stencils.facts[number]
    facts[NOW] = now
    has_won = terminal_reward != 0 and now >= rules.bounds.opens
    if has_arrived and (has_won or noted(maker, STOP)):  # the move that led here was not looked at
        facts[UNTIL] = now
        facts[LEAVING] = facts[EXPOSURE] = facts[WAITS] = facts[EARNED] = 0.0
        facts[GAIN] = facts[LAST_GAIN] = max(terminal_reward, 0.0) if has_won else 0.0
        stencils.first_rows[number + 1] = row + 1
        return 0

    count = list_flips(maker.successors, rules.bounds.discrete, state[: maker.words], maker.rows)
    if count < 0:
        return -(Fault.NO_ROOM.value if count == NO_ROOM else Fault.COMMAND.value)
    leaving, winning = _list_moves(maker, beyond(state, 0), now, count, stencils, number)
    if np.isnan(leaving):
        return -Fault.FORMULA.value
    facts[UNTIL] = _end_of_slice(rules, maker.horizon, now, leaving)
    facts[LEAVING] = leaving
    _note_gains(rules, facts, terminal_reward, rate, winning)
    if maker.leniency and facts[UNTIL] >= rules.bounds.closes and not terminal_reward:
        lasting = 1.0 if rules.bounds.discrete else math.exp(-facts[EXPOSURE])
        facts[LAST_GAIN] = lasting * math.exp(-maker.hints[0] / maker.leniency)
        facts[GAIN] += facts[LAST_GAIN]
    return count
