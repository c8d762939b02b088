"""Sequential Monte Carlo under a value function. Read `textbook.particle_sampling` first.

A population of *particles* steps together. A particle's *mass* is its weight times its value, which is what it is
expected to gain. It takes each move in proportion to the move's rate times the value of its target, so that an exact
value function would leave all masses as they are. Where they drift apart, the population is resampled. What differs
from the textbook:

- Under a deadline, how long a particle stays in its state is tilted too, by how fast the value changes in time.
- States gain at a rate, so that time in a goal and rewards share the same code.
- The population shrinks as its mass turns into gains, so that the last few particles do not go on for ever.
- A particle loses the share of its mass that would be marked, since `launches.py` counts that share.
- After each full step, a particle may take some cheap ones, as `gliding.py` says.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import int64

from bluemoon.compiler.calls import Pointer, as_double, as_word, beyond, copy_words
from bluemoon.learning.gliding import STALENESS, Glides, glide, remember_tilts, slope_in_time, staleness_of
from bluemoon.learning.network import (
    Lookahead,
    Network,
    lookahead_of,
    moment_of,
    odds_of_mark,
    outputs_at,
    sums_at,
    value_of,
    with_row,
)
from bluemoon.learning.particle import AGE, ARRIVED, COLUMN, COMMON_GAIN, GROWTH, MASS, RARE_GAIN, RECORD, STEPS, VALUE
from bluemoon.learning.stencils import (
    EARNED,
    EXPOSURE,
    GAIN,
    LAST_GAIN,
    LEAVING,
    NOW,
    TARGET,
    UNTIL,
    StencilMaker,
    Stencils,
    arrives_in_window,
    describe_state,
    distance_along,
    duration_of_move,
    flips_of,
    inspect,
    inspected,
    make_stencil,
)
from bluemoon.model.faults import Fault
from bluemoon.simulation.model_walker import TERMINAL_REWARD, Rules, exit_rate_of
from bluemoon.simulation.records import RARE, TRIAL, Records, append
from bluemoon.simulation.tilted import TIME, WEIGHT
from bluemoon.simulation.walker import END
from bluemoon.support.jit import inlined, kernel, subroutine
from bluemoon.support.limits import MOVES_PER_CALL
from bluemoon.support.randomness import STRIDE, scramble, uniform

OVERFLOWED = -1  # in place of the number of live particles, if their masses are too large for a double
RECORDS_PER_STEP = 2  # at most: one for the step itself, and one for its gain
_LEAST_EVENNESS = 0.6  # the effective sample size as a share of all, below which resampling does more good than harm


class Population(NamedTuple):
    """The particles of one sample, what they have gained, and the room that their steps need."""

    particles: np.ndarray  # the live ones come first
    spare: np.ndarray  # room for as many again
    size: int  # the number of particles that it aims at
    log_unit: float  # a mass of 1 stands for a gain of exp(log_unit)
    gains: np.ndarray  # the rare and the common gain so far
    peak: np.ndarray  # one number, which is the greatest mass that the population has had
    negligible: float  # the share of that peak at which it dies out
    stencil: Stencils  # that of the particle which is taking its step
    tilts: np.ndarray  # one for each row of that stencil
    glides: Glides


@kernel
def find_values(
    maker: StencilMaker, network: Network, stencil: Stencils, states: np.ndarray, values: np.ndarray
) -> None:
    """Write the value of each row of `states`, which begins like a particle. `stencil` is room to work in."""
    parameters = network.parameters
    for number in range(len(states)):
        describe_state(maker, beyond(states[number], 0), stencil, 0)
        time = as_double(states[number, maker.words + TIME])
        moment = moment_of(maker.horizon, time)
        sums = with_row(sums_at(parameters, moment), parameters, stencil, 0)
        values[number] = value_of(network, sums, outputs_at(parameters, moment), distance_along(stencil, 0))


@inlined
def _draw_sojourn(rules: Rules, facts: np.ndarray, exposure: float, bits: np.uint64) -> float:
    """Draw how long a state lasts, given that it is left within the slice. In a DTMC, the last step is not counted."""
    length = facts[UNTIL] - facts[NOW]
    if length == np.inf:
        sojourn = -math.log(uniform(bits)) / exit_rate_of(rules, facts[LEAVING])
    elif exposure:
        sojourn = -math.log1p(uniform(bits) * math.expm1(-exposure)) / exposure * length
    else:
        sojourn = uniform(bits) * length
    if rules.bounds.discrete:
        return min(np.floor(sojourn), length - 1)
    return min(sojourn, length)


@inlined
def _record_rewarded_target(
    maker: StencilMaker, state: Pointer, count: int, record: np.ndarray, arrival: float, bits: np.uint64
) -> None:
    """Put the target of one of the `count` listed transitions into a record, with the time of `arrival`.

    It is drawn in proportion to the rate times the target's terminal reward, by reservoir sampling.
    """
    terminal_flow = 0.0
    for transition in range(count):
        flips = flips_of(maker, transition)
        inspect(maker, state, flips, TARGET)
        flow = as_double(flips[maker.words]) * max(inspected(maker, TERMINAL_REWARD), 0.0)
        terminal_flow += flow
        bits = scramble(bits + STRIDE)
        if flow and uniform(bits) * terminal_flow <= flow:
            copy_words(beyond(maker.probed, 0), beyond(record, 0), maker.words)
            record[maker.words + TIME] = as_word(arrival)


@subroutine
def _record_gain(
    maker: StencilMaker, records: Records, particle: np.ndarray, facts: np.ndarray, count: int, bits: np.uint64
) -> None:
    """Add a record for all that a particle's step has gained, in a state with these facts and `count` transitions.

    The gain may come at the end of the slice, during the sojourn, or by a move. One of those is drawn by its share, and
    the record holds its state and time.
    """
    words = maker.words
    rules = maker.rules
    state = beyond(particle, 0)
    notes = beyond(particle, words)
    number = append(records, notes[RECORD], END, 0.0, 0.0, state)
    records.rows[number, RARE + notes[COLUMN]] = as_word(as_double(notes[WEIGHT]) * facts[GAIN])
    record = records.rows[number, TRIAL:]

    drawn = uniform(bits) * facts[GAIN] - facts[LAST_GAIN]
    if drawn < 0:  # at the end of the slice
        end = facts[UNTIL] if facts[UNTIL] < np.inf else facts[NOW]
        record[words + TIME] = as_word(end)
        return

    time = facts[NOW]
    if rules.timed:
        exposure = facts[EXPOSURE] if facts[LEAVING] else 0.0
        time += _draw_sojourn(rules, facts, exposure, scramble(bits + STRIDE))
    record[words + TIME] = as_word(time)
    is_during_sojourn = drawn < facts[EARNED] or not arrives_in_window(rules, facts[NOW])
    if not is_during_sojourn:
        _record_rewarded_target(maker, state, count, record, time + duration_of_move(rules), bits)


@inlined
def _row_at(stencil: Stencils, tilts: np.ndarray, drawn: float) -> int:
    """Return the row of the move in whose stretch `drawn` falls, if all tilted rates are laid end to end."""
    chosen = 1
    for row in range(np.uint64(1), np.uint64(stencil.first_rows[1] - 1)):
        drawn -= stencil.rates[row] * tilts[row]
        chosen += int64(drawn >= 0)
    return chosen


@inlined
def _wait_or_move(
    maker: StencilMaker, population: Population, particle: np.ndarray, lookahead: Lookahead, bits: np.uint64
) -> None:
    """Let the particle outlast its slice of time or take a move, each with its tilted chance."""
    rules = maker.rules
    stencil = population.stencil
    facts = stencil.facts[0]
    notes = beyond(particle, maker.words)
    drawn = uniform(bits) * (lookahead.moving + lookahead.waiting) - lookahead.waiting
    notes[ARRIVED] = drawn >= 0
    if drawn < 0:
        notes[TIME] = as_word(facts[UNTIL])
        notes[VALUE] = as_word(lookahead.value + facts[EXPOSURE] - lookahead.exposure)
        return

    row = _row_at(stencil, population.tilts, drawn / lookahead.moving * lookahead.tilted_rate)
    flips = maker.transitions[stencil.transition_numbers[row]]
    for word in range(np.uint64(maker.words)):
        particle[word] ^= flips[word]
    notes[AGE] += 1

    value = lookahead.value + math.log(population.tilts[row])
    if rules.timed:
        sojourn = _draw_sojourn(rules, facts, lookahead.exposure, scramble(bits + STRIDE))
        if sojourn and lookahead.exposure < np.inf:
            rise_in_slice = facts[EXPOSURE] - lookahead.exposure
            value += rise_in_slice * sojourn / (facts[UNTIL] - facts[NOW])
        notes[TIME] = as_word(facts[NOW] + sojourn + duration_of_move(rules))
    notes[VALUE] = as_word(value)


@inlined
def _move_on(
    maker: StencilMaker,
    network: Network,
    population: Population,
    particle: np.ndarray,
    lookahead: Lookahead,
    bits: np.uint64,
) -> int:
    """Let the particle wait or move, and then glide if it may. Returns the number of steps of that glide."""
    glides = population.glides
    facts = population.stencil.facts[0]
    may_glide = glides.span > 1 and not facts[GAIN]
    if may_glide:
        remember_tilts(maker, glides.known, beyond(particle, 0), population.stencil, population.tilts)
    _wait_or_move(maker, population, particle, lookahead, bits)
    if not (may_glide and particle[np.uint64(maker.words + ARRIVED)]):
        return 0
    return glide(
        maker,
        network,
        glides,
        population.stencil,
        particle,
        last_value=lookahead.value,
        slope=slope_in_time(facts, lookahead),
        bits=scramble(~bits),
    )


@inlined
def _true_mass(network: Network, notes: Pointer, facts: np.ndarray, value: float) -> float:
    """Return a particle's mass by the `value` that its state turns out to have, less the share that is marked there."""
    mass = as_double(notes[MASS]) * math.exp(value - as_double(notes[VALUE]))
    if notes[ARRIVED] and facts[UNTIL] > facts[NOW]:
        mass /= 1 + odds_of_mark(network, value)
    return mass


@inlined
def _score(population: Population, notes: Pointer, mass: float, value: float, gain: float, is_cut: bool) -> None:
    """Note a particle's weight, and add its `gain` to the population's. One that `is_cut` gains a common 1 instead."""
    weight = mass * math.exp(population.log_unit - value)
    notes[WEIGHT] = as_word(weight)
    if is_cut:
        population.gains[COMMON_GAIN] += weight
    else:
        population.gains[notes[COLUMN]] += weight * gain


@inlined
def _step(
    maker: StencilMaker,
    network: Network,
    population: Population,
    records: Records,
    particle: np.ndarray,
    bits: np.uint64,
    only_measures: bool,
) -> tuple[int, int]:
    """Score what the particle gains, and move it on by a full step and a glide. Its mass is 0 if it has ended.

    A call that `only_measures` leaves the particle alone, and adds up how stale the tilts of its last glide are by now.
    Returns the number of transitions out of its state or minus a fault, and the number of steps taken.
    """
    rules = maker.rules
    stencil = population.stencil
    state = beyond(particle, 0)
    notes = beyond(particle, maker.words)
    count = make_stencil(maker, particle, as_double(notes[TIME]), notes[ARRIVED] != 0, stencil, 0)
    if count < 0:
        return count, 0
    facts = stencil.facts[0]
    is_absorbed = not facts[LEAVING] and facts[UNTIL] == np.inf
    is_cut = notes[AGE] >= rules.limit and facts[LEAVING] > 0
    if (is_absorbed or is_cut) and not rules.may_be_cut:
        copy_words(state, beyond(maker.probed, 0), maker.words)
        fault = Fault.ABSORBED.value if is_absorbed else Fault.OVERLONG.value
        return -fault, 0

    lookahead = lookahead_of(network, maker.horizon, rules.bounds.discrete, stencil, 0, population.tilts)
    if only_measures:
        glides = population.glides
        glides.measures[STALENESS] += staleness_of(maker, glides.known, state, stencil, population.tilts)
        return count, 0

    mass = _true_mass(network, notes, facts, lookahead.value)
    is_recorded = len(records.rows) > 0
    if facts[GAIN] or is_cut or is_recorded:
        _score(population, notes, mass, lookahead.value, facts[GAIN], is_cut)
    if is_recorded:
        notes[MASS] = as_word(mass)
        notes[VALUE] = as_word(lookahead.value)
        notes[RECORD] = append(records, notes[RECORD], 0, 0.0, 0.0, state)
        if facts[GAIN] and not is_cut:
            _record_gain(maker, records, particle, facts, count, scramble(bits - STRIDE))

    growth = lookahead.moving + lookahead.waiting
    notes[MASS] = as_word(0.0 if is_cut else mass * growth)
    steps = 1
    if notes[MASS]:
        steps += _move_on(maker, network, population, particle, lookahead, bits)
    if is_recorded:
        recorded_notes = records.rows[notes[RECORD], TRIAL + maker.words :]
        recorded_notes[GROWTH] = as_word(as_double(notes[MASS]) / mass)
        recorded_notes[STEPS] = steps
    return count, steps


@inlined
def _resample(population: Population, words: int, live: int, new_mass: float, bits: np.uint64) -> int:
    """Replace the `live` particles by a systematic sample in which each has the `new_mass`, and return its size."""
    particles = population.particles
    width = particles.shape[1]
    copy_words(beyond(particles, 0), beyond(population.spare, 0), live * width)
    until_next_copy = uniform(bits)
    copies = 0
    for number in range(live):
        until_next_copy -= as_double(population.spare[number, words + MASS]) / new_mass
        while until_next_copy < 0 and copies < len(particles):
            copy_words(beyond(population.spare, number * width), beyond(particles, copies * width), width)
            particles[copies, words + MASS] = as_word(new_mass)
            until_next_copy += 1
            copies += 1
    return copies


@inlined
def _resample_if_due(population: Population, words: int, live: int, bits: np.uint64) -> int:
    """Resample the `live` particles if their masses are uneven, or if there are too many or too few of them.

    Returns how many there are then, or OVERFLOWED.
    """
    particles = population.particles
    mass = 0.0
    for number in range(live):
        mass += as_double(particles[number, words + MASS])
    if mass == 0:
        return 0
    if not 0 < mass < np.inf:
        return OVERFLOWED

    concentration = 0.0  # the inverse of the effective sample size
    for number in range(live):
        concentration += (as_double(particles[number, words + MASS]) / mass) ** 2
    is_even = concentration * live * _LEAST_EVENNESS <= 1

    population.peak[0] = max(population.peak[0], mass)
    gained_mass = (population.gains[RARE_GAIN] + population.gains[COMMON_GAIN]) * math.exp(-population.log_unit)
    negligible_mass = population.negligible * population.peak[0]
    wanted = population.size * mass / (mass + gained_mass + negligible_mass)
    has_right_size = _LEAST_EVENNESS < wanted / live < 1 / _LEAST_EVENNESS

    if is_even and has_right_size:
        return live
    return _resample(population, words, live, mass / wanted, bits)


@kernel
def advance(
    maker: StencilMaker, network: Network, population: Population, records: Records, live: int, counter: np.uint64
) -> tuple[int, np.uint64, int, int]:
    """Simulate generations of the `live` particles for a moment, and while the records have room if there are any.

    If the glides are being measured, each particle takes just one step and its glide. Returns the number of particles
    that are left or OVERFLOWED, the counter of the random stream, the number of steps taken, and a fault or 0.
    """
    words = maker.words
    particles = population.particles
    width = particles.shape[1]
    is_measuring = len(population.glides.measures) > 0
    steps = 0
    work = 0
    while live > 0 and work < MOVES_PER_CALL:
        are_records_full = 0 < len(records.rows) < records.used[0] + RECORDS_PER_STEP * len(particles)
        if are_records_full:
            break
        counter += STRIDE
        live = _resample_if_due(population, words, live, scramble(counter))

        survivors = 0
        for number in range(live):
            counter += STRIDE
            particle = particles[number]
            # A glide is measured by a second pass. A loop has `_step` inlined once, and a second call would copy it.
            only_measures = False
            while True:
                bits = scramble(counter)
                count, taken = _step(maker, network, population, records, particle, bits, only_measures=only_measures)
                if count < 0:
                    return live, counter, steps, -count
                steps += taken
                work += count + taken
                only_measures = is_measuring and taken > 1
                if not only_measures:
                    break
            if particle[words + MASS]:
                if survivors < number:
                    copy_words(beyond(particles, number * width), beyond(particles, survivors * width), width)
                survivors += 1
        live = min(live, survivors)  # which keeps OVERFLOWED
        if is_measuring:
            break
    return live, counter, steps, 0
