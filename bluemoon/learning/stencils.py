"""A state's *stencil*: all that its Bellman equation needs to know of the model.

That is the state's inputs, the rate and the changed inputs of each move after which the run goes on, and what the run
gains before it moves. Sampling makes a stencil for each step, and fitting makes many at once.

Where the value depends on the time, a stencil covers only a *slice* of it. A run then either moves within the slice, or
outlasts it and *waits* in its state for the next.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import int64
from scipy import sparse

from bluemoon.compiler.calls import Pointer, as_double, beyond, call, list_flips
from bluemoon.compiler.successors import NO_ROOM
from bluemoon.learning.inputs import AMOUNT, GROUP, Changes, Encoding, as_hint, list_hint, list_variables, weighted_sum
from bluemoon.model.faults import Fault
from bluemoon.simulation.model_walker import COMMON_RATE, RARE_RATE, STOP, TERMINAL_REWARD, Rules, exit_rate_of
from bluemoon.support.jit import inlined

# The columns of `Stencils.facts`:
#   NOW, UNTIL  the two ends of the slice
#   LEAVING     the rate at which the state is left, which in a DTMC is a probability
#   EXPOSURE    the cumulative hazard: the state outlasts the slice with the chance exp(-EXPOSURE)
#   WAITS       whether the run goes on if it does
#   GAIN        all that the run can expect to gain in the slice
#   EARNED      the part of GAIN that comes at a rate during the sojourn
#   LAST_GAIN   the part of GAIN that comes at the moment UNTIL
NOW, UNTIL, LEAVING, EXPOSURE, WAITS, GAIN, EARNED, LAST_GAIN, _FACTS = range(9)

# What a probe is told of a state: that it is the target of a move out of the last own state, or a new own state.
TARGET, OWN_STATE = range(2)
DISTANCE = COMMON_RATE + 1  # from the goal. It is the first hint, which the probe writes after a walker's five values

_SOJOURNS_PER_SLICE = 4  # so that few steps only let time pass, and the value's slope in time is still a local one
SLICE_SHARE = 0.25  # the longest slice as a share of the time left, within which the value falls about evenly


class Horizon(NamedTuple):
    """The window of time as the value function sees it. It is told the time until the window opens and closes."""

    opens: float
    closes: float
    scale: float  # the unit of those times. It is 0 if the value does not depend on the time
    grain: float  # the shortest time that the function tells from none


class Stencils(NamedTuple):
    """A list of stencils, kept like a sparse matrix: each has some rows, and each row has some changes of the inputs.

    A stencil's first row leads from the origin to its state, and each further row from there along a move. The last
    change of a row is that of the distance from the goal.
    """

    facts: np.ndarray  # for each stencil, the columns from NOW to LAST_GAIN
    first_rows: np.ndarray  # for each stencil, and for the one after the last
    rates: np.ndarray  # for each row of a move
    transition_numbers: np.ndarray  # for each row of a move, which of the state's transitions it is
    first_changes: np.ndarray  # for each row, and for the one after the last
    changes: Changes

    @classmethod
    def with_room(cls, stencils: int, rows: int, changes: int) -> "Stencils":
        """Return a blank list with room for so many stencils, rows and changes in all."""
        return cls(
            facts=np.zeros((stencils, _FACTS)),
            first_rows=np.zeros(stencils + 1, np.int64),
            rates=np.empty(rows),
            transition_numbers=np.empty(rows, np.int32),
            first_changes=np.zeros(rows + 1, np.int64),
            changes=Changes.with_room(changes),
        )

    def changes_of_moves(self, count: int, inputs: int) -> tuple[np.ndarray, sparse.csr_array]:
        """Return the rows of all moves in the first `count` stencils, and a matrix of how each changes each input.

        The matrix has GROUP columns more than there are `inputs`, since the last variable may not fill its entry.
        """
        rows = self.first_rows[count]
        entries = self.first_changes[rows]
        amounts = self.changes.amounts[:entries].ravel()
        columns = (self.changes.inputs[:entries, None] + np.arange(GROUP)).ravel()
        starts = GROUP * self.first_changes[: rows + 1]
        matrix = sparse.csr_array((amounts, columns, starts), shape=(rows, inputs + GROUP), dtype=np.float64)
        moves = np.delete(np.arange(rows), self.first_rows[:count])
        return moves, matrix[moves]


class StencilMaker(NamedTuple):
    """All that a kernel needs to make stencils: the model's code, and room to work in. Each thread has its own.

    `Dynamics` explains `leniency`, `sight` and `slopes`.
    """

    successors: int  # the address of the successor function
    probe: int  # the address of the probe
    memory: np.ndarray  # that of the probe
    words: int  # of a particle's state
    encoding: Encoding
    rules: Rules
    horizon: Horizon
    leniency: float
    origin: np.ndarray  # the state from which inputs count
    sight: float
    slopes: np.ndarray
    transitions: np.ndarray  # room for those of one state, each a row with its flipped bits, its rate and its action
    probed: np.ndarray  # the state that was last inspected, followed by the probe's values
    flips: np.ndarray  # room for the bits in which a state differs from the origin
    hints: np.ndarray  # those of the state whose moves are being looked at


@inlined
def distance_along(stencils: Stencils, row: int) -> float:
    """Return by how much a row changes the distance from the goal. For a stencil's first row, that is the distance."""
    last_entry = stencils.first_changes[np.uint64(row + 1)] - 1
    return stencils.changes.amounts[np.uint64(last_entry), AMOUNT]


@inlined
def next_edge(rules: Rules, now: float) -> float:
    """Return the next moment at which the window of a timed run makes a difference."""
    bounds = rules.bounds
    if bounds.discrete and now < bounds.opens - 1:  # the last step before the window arrives in it
        return bounds.opens - 1
    if now < bounds.opens:
        return bounds.opens
    return bounds.closes


@inlined
def duration_of_move(rules: Rules) -> float:
    """Return the time that a move itself takes, which is one step in a timed run of a DTMC."""
    return 1.0 if rules.timed and rules.bounds.discrete else 0.0


@inlined
def has_opened(rules: Rules, now: float) -> bool:
    """Tell whether the window has opened by now, so that gains count."""
    return now >= rules.bounds.opens or not rules.timed


@inlined
def arrives_in_window(rules: Rules, now: float) -> bool:
    """Tell whether a move in the slice that begins now can gain the terminal reward of its target."""
    return now + duration_of_move(rules) >= rules.bounds.opens


@inlined
def hazard_rate(rules: Rules, leaving: float) -> float:
    """Return the rate of the exponential time behind a sojourn, in a state that has this rate of `leaving`."""
    if rules.timed:
        return exit_rate_of(rules, leaving)
    return leaving


@inlined
def _end_of_slice(rules: Rules, horizon: Horizon, now: float, leaving: float) -> float:
    """Return the moment up to which a step may go. A slice lies wholly before the window or wholly within it."""
    if not rules.timed:
        return np.inf
    edge = next_edge(rules, now)
    if not horizon.scale or edge == np.inf:
        return edge
    length = SLICE_SHARE * (edge - now + horizon.grain)
    if length * leaving > _SOJOURNS_PER_SLICE:
        length = _SOJOURNS_PER_SLICE / leaving
    if rules.bounds.discrete:
        length = 1.0 if leaving >= 1 else np.ceil(length)
    earliest = np.nextafter(now, np.inf)  # rounding must not leave the slice empty
    return min(max(now + length, earliest), edge)


@inlined
def _note_gains(
    rules: Rules, facts: np.ndarray, terminal_reward: float, gain_rate: float, terminal_flow: float
) -> None:
    """Fill in the rest of a stencil's facts, given NOW, UNTIL and LEAVING.

    The state has this `terminal_reward`, and gains at `gain_rate`. `terminal_flow` is the sum of rate times terminal
    reward over the moves that end the run. A negative terminal reward ends a run without a gain.
    """
    now = facts[NOW]
    until = facts[UNTIL]
    leaving = facts[LEAVING]
    exposure = 0.0
    if leaving and until > now:
        exposure = hazard_rate(rules, leaving) * (until - now)
    ends_with_slice = terminal_reward != 0 and until >= rules.bounds.opens
    facts[EXPOSURE] = exposure
    facts[WAITS] = until < rules.bounds.closes and exposure < np.inf and not ends_with_slice
    facts[GAIN] = facts[EARNED] = facts[LAST_GAIN] = 0.0
    if not (terminal_reward or gain_rate or terminal_flow):
        return

    if leaving:
        mean_sojourn = -math.expm1(-exposure) / leaving
    else:
        mean_sojourn = until - now
    if gain_rate and mean_sojourn < np.inf and has_opened(rules, now):
        facts[EARNED] = gain_rate * mean_sojourn
    if ends_with_slice:
        facts[LAST_GAIN] = max(terminal_reward, 0.0) * math.exp(-exposure)
    facts[GAIN] = facts[EARNED] + facts[LAST_GAIN]
    if terminal_flow:
        facts[GAIN] += terminal_flow * mean_sojourn


@inlined
def _note_end(facts: np.ndarray, gain: float) -> None:
    """Fill in the facts of a state in which the run ends at once with this gain, given NOW."""
    facts[UNTIL] = facts[NOW]
    facts[LEAVING] = facts[EXPOSURE] = facts[WAITS] = facts[EARNED] = 0.0
    facts[GAIN] = facts[LAST_GAIN] = gain


@inlined
def _note_lenient_gain(maker: StencilMaker, facts: np.ndarray) -> None:
    """Add what a run gains under leniency for being near the goal at the deadline, where this slice ends."""
    if maker.rules.bounds.discrete:
        chance_of_lasting = 1.0
    else:
        chance_of_lasting = math.exp(-facts[EXPOSURE])
    facts[LAST_GAIN] = chance_of_lasting * math.exp(-own_distance(maker) / maker.leniency)
    facts[GAIN] += facts[LAST_GAIN]


@inlined
def inspect(maker: StencilMaker, state: Pointer, flips: Pointer, role: int) -> bool:
    """Run the probe on a state with these bits flipped, and return whether that went without a fault.

    The `role` of that state is TARGET or OWN_STATE.
    """
    for word in range(maker.words):
        maker.probed[np.uint64(word)] = state[word] ^ flips[word]
    return not call(maker.probe, maker.probed, role, maker.memory)


@inlined
def inspected(maker: StencilMaker, column: int) -> float:
    """Return one of the probe's values for the state that was last inspected."""
    return float(as_double(maker.probed[np.uint64(maker.words + column)]))


@inlined
def inspected_hint(maker: StencilMaker, hint: int) -> float:
    """Return one of the hints of the state that was last inspected."""
    return as_hint(inspected(maker, DISTANCE + hint))


@inlined
def own_distance(maker: StencilMaker) -> float:
    """Return the distance from the goal of the state whose moves are being looked at."""
    return maker.hints[0]


@inlined
def flips_of(maker: StencilMaker, transition: int) -> Pointer:
    """Return the bits that one of the listed transitions flips. Its rate follows them."""
    return beyond(maker.transitions, transition * (maker.words + 2))


@inlined
def is_loop(maker: StencilMaker, flips: Pointer) -> bool:
    """Tell whether a transition is a self-loop, unless the rules have those count as moves."""
    flipped = int64(maker.rules.one_step)
    for word in range(maker.words):
        flipped |= flips[word]
    return not flipped


@inlined
def describe_state(maker: StencilMaker, state: Pointer, stencils: Stencils, row: int) -> bool:
    """Inspect a state, keep its hints, and write the row that leads there from the origin.

    Returns whether the probe ran without a fault.
    """
    origin = beyond(maker.origin, 0)
    flips = beyond(maker.flips, 0)
    for word in range(maker.words):
        flips[word] = state[word] ^ origin[word]
    went_well = inspect(maker, origin, flips, OWN_STATE)

    entry = list_variables(maker.encoding, origin, flips, stencils.changes, stencils.first_changes[row])
    for hint in range(maker.encoding.hints - 1, -1, -1):  # backwards, so that the distance comes last
        maker.hints[hint] = inspected_hint(maker, hint)
        list_hint(hint, 0.0, maker.hints[hint], stencils.changes, entry)
        entry += 1
    stencils.first_changes[row + 1] = entry
    return went_well


@inlined
def _infer_distances(maker: StencilMaker, stencils: Stencils, number: int) -> None:
    """Write the last change of each move of a stencil, which is that of the distance, from the changes before it."""
    distance = own_distance(maker)
    for row in range(np.uint64(stencils.first_rows[number] + 1), np.uint64(stencils.first_rows[number + 1])):
        last_entry = stencils.first_changes[row + np.uint64(1)] - 1
        change = weighted_sum(maker.slopes, stencils.changes, stencils.first_changes[row], last_entry)
        list_hint(0, distance, distance + change, stencils.changes, last_entry)


@inlined
def _list_moves(
    maker: StencilMaker, state: Pointer, now: float, count: int, stencils: Stencils, number: int
) -> tuple[float, float]:
    """Write a row of stencil `number` for each of the `count` listed transitions after which the run goes on.

    Returns the rate of leaving, which is NaN at a fault, and the sum of rate times terminal reward over the moves that
    end the run.
    """
    bounds = maker.rules.bounds
    rewards_count = arrives_in_window(maker.rules, now)
    is_last_step = bounds.discrete and now + 1 >= bounds.closes
    probes_targets = not inspected(maker, DISTANCE) > maker.sight
    row = stencils.first_rows[number] + 1
    entry = stencils.first_changes[row]
    leaving = 0.0
    terminal_flow = 0.0
    loops = 0
    for transition in range(count):
        flips = flips_of(maker, transition)
        if is_loop(maker, flips):
            loops += 1
            continue
        rate = as_double(flips[maker.words])
        leaving += rate

        if probes_targets:
            if not inspect(maker, state, flips, TARGET):
                return np.nan, 0.0
            if rewards_count and inspected(maker, TERMINAL_REWARD):
                terminal_flow += rate * max(inspected(maker, TERMINAL_REWARD), 0.0)
                continue
            if inspected(maker, STOP) or is_last_step:
                continue

        entry = list_variables(maker.encoding, state, flips, stencils.changes, entry)
        for hint in range(maker.encoding.hints - 1, -1, -1):
            if probes_targets:
                list_hint(hint, maker.hints[hint], inspected_hint(maker, hint), stencils.changes, entry)
            entry += 1
        stencils.rates[np.uint64(row)] = rate
        stencils.transition_numbers[np.uint64(row)] = transition
        row += 1
        stencils.first_changes[np.uint64(row)] = entry

    stencils.first_rows[number + 1] = row
    if not probes_targets:
        _infer_distances(maker, stencils, number)
    if bounds.discrete and count and not loops:  # rounding must not give a DTMC a self-loop that it lacks
        return 1.0, terminal_flow
    return leaving, terminal_flow


@inlined
def make_stencil(
    maker: StencilMaker, state: np.ndarray, now: float, has_arrived: bool, stencils: Stencils, number: int
) -> int:
    """Write the stencil of a state at the time `now`. It gets this `number`, and those before it must be written.

    A run `has_arrived` if it has just entered the state by a move. Returns the number of the state's transitions, or
    minus a fault. The state that is at fault is then in `maker.probed`.
    """
    rules = maker.rules
    own_row = stencils.first_rows[number]
    if not describe_state(maker, beyond(state, 0), stencils, own_row):
        return -Fault.FORMULA.value
    terminal_reward = inspected(maker, TERMINAL_REWARD)
    gain_rate = inspected(maker, RARE_RATE)
    facts = stencils.facts[number]
    facts[NOW] = now

    is_rewarded = terminal_reward != 0 and now >= rules.bounds.opens
    if has_arrived and (is_rewarded or inspected(maker, STOP)):  # the target of the move that led here was not probed
        gain = max(terminal_reward, 0.0) if is_rewarded else 0.0
        _note_end(facts, gain)
        stencils.first_rows[number + 1] = own_row + 1
        return 0

    count = list_flips(maker.successors, rules.bounds.discrete, state[: maker.words], maker.transitions)
    if count == NO_ROOM:
        return -Fault.NO_ROOM.value
    if count < 0:
        return -Fault.COMMAND.value
    leaving, terminal_flow = _list_moves(maker, beyond(state, 0), now, count, stencils, number)
    if np.isnan(leaving):
        return -Fault.FORMULA.value

    facts[UNTIL] = _end_of_slice(rules, maker.horizon, now, leaving)
    facts[LEAVING] = leaving
    _note_gains(rules, facts, terminal_reward, gain_rate, terminal_flow)
    if maker.leniency and facts[UNTIL] >= rules.bounds.closes and not terminal_reward:
        _note_lenient_gain(maker, facts)
    return count
