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
from bluemoon.learning.inputs import list_hint, list_variables
from bluemoon.learning.known_tilts import (
    UNCHANGED,
    KnownTilts,
    count_of,
    extend_list,
    forget_all,
    has_room,
    is_in_use,
    kind_of,
    put_in_list,
    remember,
    slot_of,
    tilt_in,
)
from bluemoon.learning.network import Lookahead, Network, moment_of, odds_of_mark, value_at, with_row
from bluemoon.learning.particle import AGE, ARRIVED, MASS, VALUE
from bluemoon.learning.stencils import (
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
    duration_of_move,
    flips_of,
    has_opened,
    hazard_rate,
    inspect,
    inspected,
    inspected_hint,
    is_loop,
    next_edge,
    own_distance,
)
from bluemoon.learning.vectors import Vector, filled
from bluemoon.simulation.model_walker import RARE_RATE, STOP, TERMINAL_REWARD, Rules
from bluemoon.simulation.tilted import TIME
from bluemoon.support.jit import inlined
from bluemoon.support.randomness import STRIDE, exponential, scramble, uniform

# The sums in `Glides.measures`: the staleness of the tilts at the end of each glide, and the number of tilts that had
# to be worked out on the way.
STALENESS, NEW_TILTS, MEASURES = range(3)

# A glide ends after a step that changes the value by this much. After such a move, as when a part has failed, other
# moves may matter far more.
_MOST_VALUE_CHANGE = 2.5
# The least tilted exit rate, as a share of the state's own. With less, the weight would vary much with the sojourn.
_LEAST_EXIT_SHARE = 0.5
_LARGEST_LOG_TILT = 30.0  # so that the product of the tilts over a glide stays within a double


class Glides(NamedTuple):
    """How far the particles of a population glide, and the room that they need for it."""

    span: int  # the most steps of a full step and its glide together, so that 1 means no glides
    reach: float  # no glide goes on within this distance from the goal
    known: KnownTilts
    measures: np.ndarray  # empty, unless the glides are being measured


class _Position(NamedTuple):
    """Where a gliding particle is."""

    sums: Vector  # what its state adds to the units' sums
    value: float
    time: float
    is_open: bool  # whether the window is


class _Exits(NamedTuple):
    """The ways out of a state."""

    transitions: int  # their number
    leaving: float  # the plain rate of leaving
    tilted_rate: float  # the sum of rate times tilt, or 0 if the glide cannot go on


@inlined
def remember_tilts(
    maker: StencilMaker, known: KnownTilts, state: Pointer, stencil: Stencils, tilts: np.ndarray
) -> None:
    """Keep the tilts of a state's stencil for the glide that follows, in place of all that were known before."""
    forget_all(known)
    for row in range(np.uint64(1), np.uint64(stencil.first_rows[1])):
        transition = stencil.transition_numbers[row]
        kind = kind_of(maker.encoding, state, flips_of(maker, transition))
        remember(known, slot_of(known, kind), kind, tilts[row])
        put_in_list(known, transition, kind, tilts[row])
        extend_list(known, transition + 1)


@inlined
def staleness_of(maker: StencilMaker, known: KnownTilts, state: Pointer, stencil: Stencils, tilts: np.ndarray) -> float:
    """Return the relative variance that a step from this state would add by using the known tilts instead of these."""
    fresh_rate = 0.0
    stale_rate = 0.0
    square_rate = 0.0
    for row in range(1, stencil.first_rows[1]):
        kind = kind_of(maker.encoding, state, flips_of(maker, stencil.transition_numbers[row]))
        slot = slot_of(known, kind)
        fresh = tilts[row]
        stale = tilt_in(known, slot) if is_in_use(known, slot) else fresh
        fresh_rate += stencil.rates[row] * fresh
        stale_rate += stencil.rates[row] * stale
        square_rate += stencil.rates[row] * fresh**2 / stale
    if not fresh_rate:
        return 0.0
    return (square_rate / fresh_rate) * (stale_rate / fresh_rate) - 1


@inlined
def slope_in_time(facts: np.ndarray, lookahead: Lookahead) -> float:
    """Return how fast the value rises while a particle stays in the state of a stencil with these facts."""
    if not (facts[WAITS] and facts[UNTIL] > facts[NOW]):
        return 0.0
    rise = facts[EXPOSURE] - lookahead.exposure
    return float(rise / (facts[UNTIL] - facts[NOW]))


@inlined
def _end_of_glide(rules: Rules, now: float) -> float:
    """Return the latest end of a glide that begins now, which is well before the window next opens or closes."""
    if not rules.timed:
        return np.inf
    length = SLICE_SHARE * (next_edge(rules, now) - now)
    if rules.bounds.discrete:
        length = np.floor(length)
    return now + length


@inlined
def _needs_full_step(maker: StencilMaker, is_open: bool) -> bool:
    """Tell whether a run ends or gains in the state that was last inspected. It gains only if the window `is_open`."""
    if inspected(maker, STOP) != 0:
        return True
    return is_open and (inspected(maker, TERMINAL_REWARD) != 0 or inspected(maker, RARE_RATE) != 0)


@inlined
def _sums_after(
    maker: StencilMaker, network: Network, stencil: Stencils, state: Pointer, flips: Pointer, sums: Vector
) -> Vector:
    """Return the units' sums in the target of a move, which has just been inspected. `stencil` is room to work in."""
    entry = list_variables(maker.encoding, state, flips, stencil.changes, 0)
    for hint in range(maker.encoding.hints):
        list_hint(hint, maker.hints[hint], inspected_hint(maker, hint), stencil.changes, entry)
        entry += 1
    stencil.first_changes[1] = entry
    return with_row(sums, network.parameters, stencil, 0)


@inlined
def _inspected_value(maker: StencilMaker, network: Network, sums: Vector, time: float) -> float:
    """Return the value at this time of the state that was last inspected, which has these sums."""
    distance = inspected_hint(maker, 0)
    return value_at(network, sums, moment_of(maker.horizon, time), distance)


@inlined
def _look_up(
    maker: StencilMaker,
    network: Network,
    known: KnownTilts,
    stencil: Stencils,
    state: Pointer,
    transition: int,
    kind: int,
    here: _Position,
) -> bool:
    """Put the tilt of a transition into the list, and work it out if need be. Returns whether the glide can go on."""
    slot = slot_of(known, kind)
    if not is_in_use(known, slot):
        if not has_room(known):
            return False
        flips = flips_of(maker, transition)
        went_well = inspect(maker, state, flips, TARGET)
        if not went_well or _needs_full_step(maker, here.is_open):
            return False
        sums = _sums_after(maker, network, stencil, state, flips, here.sums)
        value = _inspected_value(maker, network, sums, here.time + duration_of_move(maker.rules))
        ratio = math.exp(max(min(value - here.value, _LARGEST_LOG_TILT), -_LARGEST_LOG_TILT))
        remember(known, slot, kind, ratio / (1 + odds_of_mark(network, value)))
    put_in_list(known, transition, kind, tilt_in(known, slot))
    return True


@inlined
def _list_exits(
    maker: StencilMaker, network: Network, known: KnownTilts, stencil: Stencils, particle: np.ndarray, here: _Position
) -> _Exits:
    """List the transitions of the particle's state in `maker`, and their tilts in `known`."""
    state = beyond(particle, 0)
    discrete = maker.rules.bounds.discrete
    count = list_flips(maker.successors, discrete, particle[: maker.words], maker.transitions)
    extend_list(known, count)
    no_way_on = _Exits(count, leaving=0.0, tilted_rate=0.0)

    leaving = 0.0
    tilted_rate = 0.0
    has_loop = False
    for transition in range(count):
        flips = flips_of(maker, transition)
        kind = kind_of(maker.encoding, state, flips)
        if kind == UNCHANGED:
            if not is_loop(maker, flips):
                return no_way_on
            has_loop = True
            put_in_list(known, transition, UNCHANGED, 0.0)
            continue
        if kind != known.listed_kinds[np.uint64(transition)]:
            has_tilt = _look_up(maker, network, known, stencil, state, transition=transition, kind=kind, here=here)
            if not has_tilt:
                return no_way_on
        rate = as_double(flips[maker.words])
        leaving += rate
        tilted_rate += rate * known.listed_tilts[np.uint64(transition)]

    if discrete and not has_loop:  # rounding must not give a DTMC a self-loop that it lacks
        leaving = 1.0
    return _Exits(count, leaving, tilted_rate)


@inlined
def _draw_sojourn(rules: Rules, exit_rate: float, bits: np.uint64) -> float:
    """Draw how long a state with this exit rate lasts. In a DTMC, the step that moves is not counted."""
    sojourn = exponential(bits) / exit_rate
    if rules.bounds.discrete:
        return np.floor(sojourn)
    return sojourn


@inlined
def _draw_transition(maker: StencilMaker, known: KnownTilts, exits: _Exits, bits: np.uint64) -> int:
    """Draw one of the listed transitions, in proportion to its rate times its tilt."""
    remaining = uniform(bits) * exits.tilted_rate
    chosen = 0
    for transition in range(exits.transitions):
        tilt = known.listed_tilts[np.uint64(transition)]
        if tilt:
            chosen = transition
            remaining -= as_double(maker.transitions[np.uint64(transition), maker.words]) * tilt
            if remaining < 0:
                break
    return chosen


@inlined
def _likelihood_ratio(rules: Rules, exit_rate: float, tilted_rate: float, tilt: float) -> float:
    """Return the factor on a particle's weight for leaving at `exit_rate`, by a move that has this `tilt`.

    The length of the sojourn adds a further factor, which `glide` applies once for all its steps.
    """
    if rules.timed and rules.bounds.discrete:
        leaving = -math.expm1(-exit_rate)
    else:
        leaving = exit_rate
    return tilted_rate / (leaving * tilt)


@inlined
def _take(
    maker: StencilMaker, network: Network, stencil: Stencils, state: Pointer, transition: int, sums: Vector
) -> tuple[bool, Vector]:
    """Change the state by a transition, and inspect it. Returns whether that went well, and the units' new sums."""
    flips = flips_of(maker, transition)
    went_well = inspect(maker, state, flips, OWN_STATE)
    new_sums = _sums_after(maker, network, stencil, state, flips, sums)
    for hint in range(maker.encoding.hints):
        maker.hints[hint] = inspected_hint(maker, hint)
    for word in range(maker.words):
        state[word] ^= flips[word]
    return went_well, new_sums


@inlined
def _may_glide_from(maker: StencilMaker, glides: Glides, here: _Position, last_value: float) -> bool:
    """Tell whether old tilts will do in the particle's state, which was inspected last and follows `last_value`."""
    is_near_goal = here.is_open and not own_distance(maker) > glides.reach
    is_smooth = abs(here.value - last_value) < _MOST_VALUE_CHANGE
    return is_smooth and not is_near_goal and not _needs_full_step(maker, here.is_open)


@inlined
def _update_notes(notes: Pointer, weight: float, value: float, rise_in_time: float, now: float) -> None:
    """Give a particle the mass, the value and the time at which its glide has ended.

    Its moves have multiplied its weight by `weight`, and its sojourns by exp(-`rise_in_time`).
    """
    growth = weight * math.exp(value - as_double(notes[VALUE]) - rise_in_time)
    notes[MASS] = as_word(as_double(notes[MASS]) * growth)
    notes[VALUE] = as_word(value)
    notes[TIME] = as_word(now)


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
    """Move a particle on under the known tilts, and return the number of steps that it took.

    It has just arrived from a state with `last_value`, where the value rose in time with this `slope`. `stencil` is
    room to work in. Whatever is amiss in a state just ends the glide, so that the next full step finds it.
    """
    rules = maker.rules
    known = glides.known
    state = beyond(particle, 0)
    notes = beyond(particle, maker.words)
    now = as_double(notes[TIME])
    until = _end_of_glide(rules, now)
    if until <= now or not describe_state(maker, state, stencil, 0):
        return 0
    is_open = has_opened(rules, now)
    sums = with_row(filled(0.0), network.parameters, stencil, 0)

    tilts_before = count_of(known)
    time_without_sojourns = now  # in a DTMC, the step that moves is tilted by its move alone
    weight = 1.0  # relative to that at the start
    steps = 0
    went_well = True
    while True:
        value = _inspected_value(maker, network, sums, now)
        odds = odds_of_mark(network, value)
        here = _Position(sums, value, now, is_open)
        is_over = steps + 1 >= glides.span or now >= until or notes[AGE] >= rules.limit
        if is_over or not went_well or not _may_glide_from(maker, glides, here, last_value):
            break

        exits = _list_exits(maker, network, known, stencil, particle, here)
        plain_exit_rate = hazard_rate(rules, exits.leaving)
        exit_rate = plain_exit_rate - slope
        if not (0 < exits.tilted_rate < np.inf and exit_rate >= _LEAST_EXIT_SHARE * plain_exit_rate):
            break

        weight /= 1 + odds  # the rest of it is marked here
        last_value = value
        steps += 1
        bits = scramble(bits + STRIDE)
        if rules.timed:
            sojourn = _draw_sojourn(rules, exit_rate, scramble(bits - STRIDE))
            if now + sojourn >= until:  # it waits out the glide, and enters no state in which it could be marked
                value += slope * (until - now)
                now = until
                odds = 0.0
                notes[ARRIVED] = False
                break
            now += sojourn + duration_of_move(rules)
            time_without_sojourns += duration_of_move(rules)

        chosen = _draw_transition(maker, known, exits, bits)
        weight *= _likelihood_ratio(rules, exit_rate, exits.tilted_rate, known.listed_tilts[np.uint64(chosen)])
        went_well, sums = _take(maker, network, stencil, state, chosen, sums)
        notes[AGE] += 1

    if len(glides.measures):
        glides.measures[NEW_TILTS] += count_of(known) - tilts_before
    if steps:
        unmarked_value = value - math.log1p(odds)
        _update_notes(notes, weight, unmarked_value, slope * (now - time_without_sojourns), now)
    return int64(steps)
