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

from bluemoon.compiler.calls import as_double, as_word, beyond, copy_words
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
from bluemoon.learning.particle import AGE, ARRIVED, COLUMN, GROWTH, MASS, RECORD, STEPS, VALUE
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
    inspect,
    make_stencil,
    noted,
)
from bluemoon.model.faults import Fault
from bluemoon.simulation.model_walker import TERMINAL_REWARD, Rules
from bluemoon.simulation.move_listers import exit_rate_of
from bluemoon.simulation.records import RARE, TRIAL, Records, append
from bluemoon.simulation.tilted import TIME, WEIGHT
from bluemoon.simulation.walker import END
from bluemoon.support.jit import inlined, kernel, subroutine
from bluemoon.support.randomness import STRIDE, scramble, uniform

_LEAST_EVENNESS = 0.6  # effective particles as a share of all, below which resampling does more good than harm
_MOVES_PER_CALL = 2**16  # a few milliseconds, so that timeouts and Ctrl-C are prompt


class Population(NamedTuple):
    """It aims at `size` particles. `spare` is room for as many as `particles` has. A mass of 1 gains exp(`unit`).

    `peak` holds the greatest mass that it has had. It dies out at a `negligible` share of that.
    """

    particles: np.ndarray
    spare: np.ndarray
    size: int
    unit: float
    gains: np.ndarray
    peak: np.ndarray
    negligible: float
    stencil: Stencils
    tilts: np.ndarray
    glides: Glides


@kernel
def find_values(
    maker: StencilMaker, network: Network, stencil: Stencils, states: np.ndarray, values: np.ndarray
) -> None:
    """Each row of `states` begins like a particle."""
    words = maker.words
    for number in range(len(states)):
        describe_state(maker, beyond(states[number], 0), stencil, 0)
        moment = moment_of(maker.horizon, as_double(states[number, words + TIME]))
        sums = with_row(sums_at(network.parameters, moment), network.parameters, stencil, 0)
        values[number] = value_of(network, sums, outputs_at(network.parameters, moment), distance_along(stencil, 0))


@inlined
def _time_in_state(rules: Rules, facts: np.ndarray, exposure: float, bits: np.uint64) -> float:
    """Draw how long a state lasts, given that it is left within the slice. In a DTMC, the last step is not counted."""
    length = facts[UNTIL] - facts[NOW]
    if length == np.inf:
        sojourn = -math.log(uniform(bits)) / exit_rate_of(rules, facts[LEAVING])
    elif exposure:
        sojourn = -math.log1p(uniform(bits) * math.expm1(-exposure)) / exposure * length
    else:
        sojourn = uniform(bits) * length
    return min(np.floor(sojourn), length - 1) if rules.bounds.discrete else min(sojourn, length)


@subroutine
def _record_gain(
    maker: StencilMaker, records: Records, particle: np.ndarray, facts: np.ndarray, count: int, bits: np.uint64
) -> None:
    """Add a record for what the particle's step has gained. It holds the state and time of one such gain."""
    words = maker.words
    rules = maker.rules
    number = append(records, particle[words + RECORD], END, 0.0, 0.0, beyond(particle, 0))
    record = records.rows[number, TRIAL:]
    records.rows[number, RARE + particle[words + COLUMN]] = as_word(as_double(particle[words + WEIGHT]) * facts[GAIN])
    mark = uniform(bits) * facts[GAIN] - facts[LAST_GAIN]
    if mark < 0:
        record[words + TIME] = as_word(facts[UNTIL] if facts[UNTIL] < np.inf else facts[NOW])
        return
    time = facts[NOW]
    if rules.timed and facts[LEAVING]:
        time += _time_in_state(rules, facts, facts[EXPOSURE], scramble(bits + STRIDE))
    elif rules.timed:
        time += _time_in_state(rules, facts, 0.0, scramble(bits + STRIDE))
    record[words + TIME] = as_word(time)
    if mark < facts[EARNED] or not arrives_in_window(rules, facts[NOW]):
        return
    winning = 0.0
    for successor in range(count):
        inspect(maker, beyond(particle, 0), beyond(maker.rows[successor], 0), TARGET)
        share = as_double(maker.rows[successor, words]) * max(noted(maker, TERMINAL_REWARD), 0.0)
        winning += share
        bits = scramble(bits + STRIDE)
        if share and uniform(bits) * winning <= share:
            copy_words(beyond(maker.probed, 0), beyond(record, 0), words)
            record[words + TIME] = as_word(time + (rules.timed and rules.bounds.discrete))


@inlined
def _move(
    maker: StencilMaker, population: Population, particle: np.ndarray, lookahead: Lookahead, bits: np.uint64
) -> None:
    """Let the particle outlast its slice of time or take a move."""
    rules = maker.rules
    stencil = population.stencil
    facts = stencil.facts[0]
    notes = beyond(particle, maker.words)
    mark = uniform(bits) * (lookahead.moving + lookahead.waiting) - lookahead.waiting
    notes[ARRIVED] = mark >= 0
    if mark < 0:
        notes[TIME] = as_word(facts[UNTIL])
        notes[VALUE] = as_word(lookahead.value + facts[EXPOSURE] - lookahead.exposure)
        return

    mark = mark / lookahead.moving * lookahead.tilted_rate
    chosen = 1
    for row in range(np.uint64(1), np.uint64(stencil.first_rows[1] - 1)):
        mark -= stencil.rates[row] * population.tilts[row]
        chosen += int64(mark >= 0)
    flips = maker.rows[stencil.successors[chosen]]
    for word in range(np.uint64(maker.words)):
        particle[word] ^= flips[word]
    notes[AGE] += 1
    value = lookahead.value + math.log(population.tilts[chosen])
    if rules.timed:
        sojourn = _time_in_state(rules, facts, lookahead.exposure, scramble(bits + STRIDE))
        if sojourn and lookahead.exposure < np.inf:
            value += (facts[EXPOSURE] - lookahead.exposure) * sojourn / (facts[UNTIL] - facts[NOW])
        notes[TIME] = as_word(facts[NOW] + sojourn + rules.bounds.discrete)
    notes[VALUE] = as_word(value)


@inlined
def _step(
    maker: StencilMaker,
    network: Network,
    population: Population,
    records: Records,
    particle: np.ndarray,
    bits: np.uint64,
    is_after_glide: bool,
) -> tuple[int, int]:
    """Score what the particle gains, and move it on. Its mass is 0 if it has ended.

    Returns the number of its moves or minus a fault, and the steps taken.
    """
    rules = maker.rules
    notes = beyond(particle, maker.words)
    count = make_stencil(maker, particle, as_double(notes[TIME]), notes[ARRIVED] != 0, population.stencil, 0)
    if count < 0:
        return count, 0
    facts = population.stencil.facts[0]
    is_stuck = not facts[LEAVING] and facts[UNTIL] == np.inf
    is_cut = notes[AGE] >= rules.limit and facts[LEAVING] > 0
    if (is_stuck or is_cut) and not rules.may_be_cut:
        copy_words(beyond(particle, 0), beyond(maker.probed, 0), maker.words)
        return -(Fault.ABSORBED.value if is_stuck else Fault.OVERLONG.value), 0

    lookahead = lookahead_of(network, maker.horizon, rules.bounds.discrete, population.stencil, 0, population.tilts)
    glides = population.glides
    state = beyond(particle, 0)
    if is_after_glide:
        glides.measures[STALENESS] += staleness_of(maker, glides.known, state, population.stencil, population.tilts)
        return count, 0
    mass = as_double(notes[MASS]) * math.exp(lookahead.value - as_double(notes[VALUE]))
    if notes[ARRIVED] and facts[UNTIL] > facts[NOW]:
        mass /= 1 + odds_of_mark(network, lookahead.value)
    growth = lookahead.moving + lookahead.waiting
    is_recorded = len(records.rows) > 0
    if facts[GAIN] or is_cut or is_recorded:
        weight = mass * math.exp(population.unit - lookahead.value)
        notes[WEIGHT] = as_word(weight)
        population.gains[1 if is_cut else notes[COLUMN]] += weight * (1.0 if is_cut else facts[GAIN])
    if is_recorded:
        notes[MASS] = as_word(mass)
        notes[VALUE] = as_word(lookahead.value)
        notes[RECORD] = append(records, notes[RECORD], 0, 0.0, 0.0, beyond(particle, 0))
        if facts[GAIN] and not is_cut:
            _record_gain(maker, records, particle, facts, count, scramble(bits - STRIDE))
    notes[MASS] = as_word(0.0 if is_cut else mass * growth)
    steps = 1
    if notes[MASS]:
        may_glide = glides.span > 1 and not facts[GAIN]
        if may_glide:
            remember_tilts(maker, glides.known, state, population.stencil, population.tilts)
        _move(maker, population, particle, lookahead, bits)
        if may_glide and notes[ARRIVED]:
            slope = slope_in_time(facts, lookahead)
            steps += glide(
                maker, network, glides, population.stencil, particle, lookahead.value, slope, scramble(~bits)
            )
    if is_recorded:
        record = records.rows[notes[RECORD], TRIAL + maker.words :]
        record[GROWTH] = as_word(as_double(notes[MASS]) / mass)
        record[STEPS] = steps
    return count, steps


@inlined
def _resample(population: Population, words: int, live: int, bits: np.uint64) -> int:
    """Give the particles equal masses by one systematic sample, if that is due. Returns how many there are then."""
    particles = population.particles
    mass = 0.0
    for number in range(live):
        mass += as_double(particles[number, words + MASS])
    if not 0 < mass < np.inf:
        return 0 if mass == 0 else -1
    concentration = 0.0
    for number in range(live):
        concentration += (as_double(particles[number, words + MASS]) / mass) ** 2
    gained = (population.gains[0] + population.gains[1]) * math.exp(-population.unit)
    population.peak[0] = max(population.peak[0], mass)
    wanted = population.size * mass / (mass + gained + population.negligible * population.peak[0])
    if concentration * live * _LEAST_EVENNESS <= 1 and _LEAST_EVENNESS < wanted / live < 1 / _LEAST_EVENNESS:
        return live

    width = particles.shape[1]
    copy_words(beyond(particles, 0), beyond(population.spare, 0), live * width)
    share = mass / wanted
    mark = uniform(bits)
    drawn = 0
    for number in range(live):
        mark -= as_double(population.spare[number, words + MASS]) / share
        while mark < 0 and drawn < len(particles):
            copy_words(beyond(population.spare, number * width), beyond(particles, drawn * width), width)
            particles[drawn, words + MASS] = as_word(share)
            mark += 1
            drawn += 1
    return drawn


@kernel
def advance(
    maker: StencilMaker, network: Network, population: Population, records: Records, live: int, counter: np.uint64
) -> tuple[int, np.uint64, int, int]:
    """Simulate for a moment, and while the records have room if there are any.

    To measure the staleness of tilts, each particle takes just one step and its glide.
    Returns the number of particles that are left, the counter, the steps taken and a fault.
    """
    words = maker.words
    particles = population.particles
    width = particles.shape[1]
    is_measuring = len(population.glides.measures) > 0
    steps = effort = 0
    while live > 0 and effort < _MOVES_PER_CALL:
        if 0 < len(records.rows) < records.used[0] + 2 * len(particles):
            break
        counter += STRIDE
        live = _resample(population, words, live, scramble(counter))
        kept = 0
        for number in range(live):
            counter += STRIDE
            is_after_glide = False
            while True:
                particle = particles[number]
                count, taken = _step(maker, network, population, records, particle, scramble(counter), is_after_glide)
                if count < 0:
                    return live, counter, steps, -count
                steps += taken
                effort += count + taken
                is_after_glide = is_measuring and taken > 1
                if not is_after_glide:
                    break
            if particles[number, words + MASS]:
                if kept < number:
                    copy_words(beyond(particles, number * width), beyond(particles, kept * width), width)
                kept += 1
        live = min(live, kept)
        if is_measuring:
            break
    return live, counter, steps, 0
