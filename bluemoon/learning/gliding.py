"""Cheap steps of a particle, under the tilts that were found in an earlier state.

A full step works out the value of every successor. Where the value function is smooth, the tilts of the next few states
are nearly the same, so the particle *glides* on under the old ones. Its weight makes up exactly for whatever tilts were
used. A glide gains nothing: it ends wherever there could be something to gain, and leaves that to a full step.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import int64

from bluemoon.compiler.calls import Pointer, as_double, as_word, beyond, list_flips
from bluemoon.learning.inputs import as_hint, list_hint, list_variables
from bluemoon.learning.known_tilts import (
    UNCHANGED,
    KnownTilts,
    begin_list,
    count_of,
    forget_all,
    has_room,
    is_in_use,
    kind_of,
    remember,
    slot_of,
    tilt_in,
)
from bluemoon.learning.network import (
    Lookahead,
    Network,
    moment_of,
    odds_of_mark,
    outputs_at,
    sums_at,
    value_of,
    with_row,
)
from bluemoon.learning.particle import AGE, ARRIVED, MASS, VALUE
from bluemoon.learning.stencils import (
    DISTANCE,
    EXPOSURE,
    NOW,
    OWN_STATE,
    SLICE_SHARE,
    TARGET,
    UNTIL,
    WAITS,
    StencilMaker,
    Stencils,
    describe_state,
    inspect,
    is_loop,
    next_edge,
    noted,
)
from bluemoon.learning.vectors import Vector, filled
from bluemoon.simulation.model_walker import RARE_RATE, STOP, TERMINAL_REWARD, Rules
from bluemoon.simulation.move_listers import exit_rate_of
from bluemoon.simulation.tilted import TIME
from bluemoon.support.jit import inlined
from bluemoon.support.randomness import STRIDE, exponential, scramble, uniform

STALENESS, NEW_TILTS, MEASURES = range(3)
_LEAP = 2.5  # of the value in one step. After such a move, as when a part has failed, other moves may matter far more
_LEAST_EXIT_RATE = 0.5  # of a state's own, for the tilted one. With less, the weight would vary much with the sojourn
_LARGEST_TILT = 30.0  # its logarithm, so that the product over a glide stays within a double


class Glides(NamedTuple):
    """A full step and its glide take at most `span` steps together. None goes on within `reach` of the goal.

    If there is room in `measures`, they add up the STALENESS of the tilts at the end of each glide, and the number of
    NEW_TILTS that had to be worked out on the way.
    """

    span: int
    reach: float
    known: KnownTilts
    measures: np.ndarray


class _Place(NamedTuple):
    """Where a gliding particle is: the units' `sums` and the `value` there, and whether the window `is_open`."""

    sums: Vector
    value: float
    time: float
    is_open: bool


@inlined
def remember_tilts(
    maker: StencilMaker, known: KnownTilts, state: Pointer, stencil: Stencils, tilts: np.ndarray
) -> None:
    """Those of the stencil's moves, in place of all before."""
    forget_all(known)
    for row in range(np.uint64(1), np.uint64(stencil.first_rows[1])):
        kind = kind_of(maker.encoding, state, beyond(maker.rows, stencil.successors[row] * (maker.words + 2)))
        remember(known, slot_of(known, kind), kind, tilts[row])
        known.kinds[stencil.successors[row]] = kind
        known.tilts[stencil.successors[row]] = tilts[row]
        begin_list(known, stencil.successors[row] + 1)


@inlined
def staleness_of(maker: StencilMaker, known: KnownTilts, state: Pointer, stencil: Stencils, tilts: np.ndarray) -> float:
    """The relative variance that a step would add by using the known tilts instead of these."""
    fresh_rate = stale_rate = square_rate = 0.0
    for row in range(1, stencil.first_rows[1]):
        kind = kind_of(maker.encoding, state, beyond(maker.rows, stencil.successors[row] * (maker.words + 2)))
        slot = slot_of(known, kind)
        stale = tilt_in(known, slot) if is_in_use(known, slot) else tilts[row]
        fresh_rate += stencil.rates[row] * tilts[row]
        stale_rate += stencil.rates[row] * stale
        square_rate += stencil.rates[row] * tilts[row] ** 2 / stale
    return (square_rate / fresh_rate) * (stale_rate / fresh_rate) - 1 if fresh_rate else 0.0


@inlined
def slope_in_time(facts: np.ndarray, lookahead: Lookahead) -> float:
    """How fast the value rises while a particle stays in the state of a stencil with these facts."""
    if not (facts[WAITS] and facts[UNTIL] > facts[NOW]):
        return 0.0
    return float((facts[EXPOSURE] - lookahead.exposure) / (facts[UNTIL] - facts[NOW]))


@inlined
def _end_of_glide(rules: Rules, now: float) -> float:
    """A moment well before the window next opens or closes."""
    if not rules.timed:
        return np.inf
    length = SLICE_SHARE * (next_edge(rules, now) - now)
    return now + (np.floor(length) if rules.bounds.discrete else length)


@inlined
def _needs_full_step(maker: StencilMaker, is_open: bool) -> bool:
    """Whether a run ends or gains in the state that was last inspected."""
    return noted(maker, STOP) != 0 or (is_open and (noted(maker, TERMINAL_REWARD) != 0 or noted(maker, RARE_RATE) != 0))


@inlined
def _sums_after(
    maker: StencilMaker, network: Network, stencil: Stencils, state: Pointer, flips: Pointer, sums: Vector
) -> Vector:
    """The units' sums in the target of a move, which has just been inspected. The stencil is room to work in."""
    entry = list_variables(maker.encoding, state, flips, stencil.changes, 0)
    for hint in range(maker.encoding.hints):
        list_hint(hint, maker.hints[hint], as_hint(noted(maker, DISTANCE + hint)), stencil.changes, entry)
        entry += 1
    stencil.first_changes[1] = entry
    return with_row(sums, network.parameters, stencil, 0)


@inlined
def _value_at(maker: StencilMaker, network: Network, sums: Vector, time: float) -> float:
    """That of the state that was last inspected, which has these sums."""
    moment = moment_of(maker.horizon, time)
    outputs = outputs_at(network.parameters, moment)
    return value_of(network, sums + sums_at(network.parameters, moment), outputs, as_hint(noted(maker, DISTANCE)))


@inlined
def _look_up(
    maker: StencilMaker,
    network: Network,
    known: KnownTilts,
    stencil: Stencils,
    state: Pointer,
    move: int,
    kind: int,
    here: _Place,
) -> bool:
    """Put the tilt of a move into the list, and work it out if need be. Returns whether the glide can go on."""
    flips = beyond(maker.rows, move * (maker.words + 2))
    slot = slot_of(known, kind)
    if not is_in_use(known, slot):
        if not (has_room(known) and inspect(maker, state, flips, TARGET)) or _needs_full_step(maker, here.is_open):
            return False
        sums = _sums_after(maker, network, stencil, state, flips, here.sums)
        value = _value_at(maker, network, sums, here.time + maker.rules.bounds.discrete)
        tilt = math.exp(max(min(value - here.value, _LARGEST_TILT), -_LARGEST_TILT))
        remember(known, slot, kind, tilt / (1 + odds_of_mark(network, value)))
    known.kinds[np.uint64(move)] = kind
    known.tilts[np.uint64(move)] = tilt_in(known, slot)
    return True


@inlined
def _rates_of(
    maker: StencilMaker, network: Network, known: KnownTilts, stencil: Stencils, particle: np.ndarray, here: _Place
) -> tuple[int, float, float]:
    """List the state's moves and their tilts. Returns their number, and the plain and tilted rates of leaving.

    The last is 0 if the glide cannot go on.
    """
    state = beyond(particle, 0)
    discrete = maker.rules.bounds.discrete
    count = list_flips(maker.successors, discrete, particle[: maker.words], maker.rows)
    begin_list(known, count)
    leaving = tilted_rate = 0.0
    has_loop = False
    for move in range(count):
        flips = beyond(maker.rows, move * (maker.words + 2))
        kind = kind_of(maker.encoding, state, flips)
        if kind == UNCHANGED:
            if not is_loop(maker, flips):
                return count, 0.0, 0.0
            has_loop = True
            known.kinds[np.uint64(move)] = UNCHANGED
            known.tilts[np.uint64(move)] = 0.0
            continue
        is_listed = kind == known.kinds[np.uint64(move)]
        if not (is_listed or _look_up(maker, network, known, stencil, state, move, kind, here)):
            return count, 0.0, 0.0
        rate = as_double(flips[maker.words])
        leaving += rate
        tilted_rate += rate * known.tilts[np.uint64(move)]
    return count, 1.0 if discrete and not has_loop else leaving, tilted_rate


@inlined
def _chosen(maker: StencilMaker, known: KnownTilts, count: int, mark: float) -> int:
    """The move in whose tilted rate the mark falls."""
    chosen = 0
    for move in range(count):
        if known.tilts[np.uint64(move)]:
            chosen = move
            mark -= as_double(maker.rows[np.uint64(move), maker.words]) * known.tilts[np.uint64(move)]
            if mark < 0:
                break
    return chosen


@inlined
def _take(
    maker: StencilMaker, network: Network, stencil: Stencils, state: Pointer, move: int, sums: Vector
) -> tuple[bool, Vector]:
    """Change the state by a move, and inspect it. Returns whether that went well, and the units' new sums."""
    flips = beyond(maker.rows, move * (maker.words + 2))
    went_well = inspect(maker, state, flips, OWN_STATE)
    sums = _sums_after(maker, network, stencil, state, flips, sums)
    for hint in range(maker.encoding.hints):
        maker.hints[hint] = as_hint(noted(maker, DISTANCE + hint))
    for word in range(maker.words):
        state[word] ^= flips[word]
    return went_well, sums


@inlined
def glide(
    maker: StencilMaker,
    network: Network,
    glides: Glides,
    stencil: Stencils,
    particle: np.ndarray,
    last_value: float,
    slope: float,
    bits: np.uint64,
) -> int:
    """Move on a particle that has just arrived from a state with the `last_value`. Returns the number of steps.

    The value rises in time with this `slope`. The `stencil` is room to work in. Whatever is amiss in a
    state just ends the glide, so that the next full step finds it.
    """
    rules = maker.rules
    known = glides.known
    state = beyond(particle, 0)
    notes = beyond(particle, maker.words)
    start = now = as_double(notes[TIME])
    until = _end_of_glide(rules, now)
    is_open = now >= rules.bounds.opens or not rules.timed
    if until <= now or not describe_state(maker, state, stencil, 0):
        return 0
    sums = with_row(filled(0.0), network.parameters, stencil, 0)

    old_tilts = count_of(known)
    weight = 1.0  # relative to that at the start
    steps = 0
    is_sound = True
    while True:
        value = _value_at(maker, network, sums, now)
        odds = odds_of_mark(network, value)
        is_over = steps + 1 >= glides.span or now >= until or notes[AGE] >= rules.limit
        is_near = is_open and not maker.hints[0] > glides.reach
        if (
            is_over
            or is_near
            or not is_sound
            or not abs(value - last_value) < _LEAP
            or _needs_full_step(maker, is_open)
        ):
            break

        count, leaving, tilted_rate = _rates_of(
            maker, network, known, stencil, particle, _Place(sums, value, now, is_open)
        )
        own_exit_rate = exit_rate_of(rules, leaving) if rules.timed else leaving
        exit_rate = own_exit_rate - slope
        if not (0 < tilted_rate < np.inf and exit_rate >= _LEAST_EXIT_RATE * own_exit_rate):
            break

        weight /= 1 + odds
        last_value = value
        steps += 1
        bits = scramble(bits + STRIDE)
        if rules.timed:
            sojourn = exponential(scramble(bits - STRIDE)) / exit_rate
            sojourn = np.floor(sojourn) if rules.bounds.discrete else sojourn
            if now + sojourn >= until:
                value += slope * (until - now)
                now = until
                odds = 0.0
                notes[ARRIVED] = False
                break
            now += sojourn + rules.bounds.discrete
            start += rules.bounds.discrete  # the step that moves is tilted by its move alone

        chosen = _chosen(maker, known, count, uniform(bits) * tilted_rate)
        chance_of_leaving = -math.expm1(-exit_rate) if rules.timed and rules.bounds.discrete else exit_rate
        weight *= tilted_rate / (chance_of_leaving * known.tilts[np.uint64(chosen)])
        is_sound, sums = _take(maker, network, stencil, state, chosen, sums)
        notes[AGE] += 1

    if len(glides.measures):
        glides.measures[NEW_TILTS] += count_of(known) - old_tilts
    if steps:
        value -= math.log1p(odds)
        growth = weight * math.exp(value - as_double(notes[VALUE]) - slope * (now - start))
        notes[MASS] = as_word(as_double(notes[MASS]) * growth)
        notes[VALUE] = as_word(value)
        notes[TIME] = as_word(now)
    return int64(steps)
