"""Finding *outposts*: reachable states that lie as far from the usual ones as a model allows, however unlikely.

A walk ignores the rates. It has a *heading*, which is a weight for each variable, and takes any move at random that
does not lower their weighted sum. It enters no state where runs end, but notes the stops that it could have entered.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numba import int64

from bluemoon.compiler.calls import beyond, call, copy_words, list_flips
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.simulation.model_walker import STOP, TERMINAL_REWARD, ModelSimulator
from bluemoon.support.background import Tick
from bluemoon.support.jit import inlined, kernel
from bluemoon.support.randomness import STRIDE, below, scramble, stream, uniform

_MOST_SINGLE_HEADINGS = 16  # variables that get a walk to themselves. The others move along in the mixed walks
_MIXED_HEADINGS = 6  # which reach corners where some variables are high and others low
_MOST_STEPS = 2**14  # of a walk, so that one with a variable without a bound ends too
_PATIENCE = 256  # steps without progress. A job needs a few dozen to get through a long line of queues
_BACKWARDS = 0.01  # the chance of taking a move against the heading, which may be the only way round
_TRIES = 16  # of moves in a step
_STAGES = 1 / 16, 1 / 4, 1 / 2, 3 / 4, 1.0  # of a walk's progress, since a mode need not lie at the far end


class Outposts(NamedTuple):
    """What the walks have found."""

    states: np.ndarray
    stops: list[int]  # the numbers of those that runs can come to without a hit, however seldom they do


class _Walk(NamedTuple):
    """One walk, with the model's code and the room that it needs."""

    successors: int  # the address of that function
    probe: int  # the address of the code that says whether a run ends in a state
    memory: np.ndarray  # of the probe
    rows: np.ndarray  # for the moves out of a state
    fields: np.ndarray  # the word, shift and mask of each variable
    heading: np.ndarray
    trial: np.ndarray  # the state that is being tried, with room for what the probe writes
    states: np.ndarray  # those that the walk has been through
    progress: np.ndarray  # for each of them, the greatest rise in height so far
    has_met_stop: np.ndarray  # for the number of each stop


@inlined
def _height(walk: _Walk, state: np.ndarray) -> float:
    """The sum of the state's variables, weighted by the heading."""
    height = 0.0
    for variable in range(len(walk.heading)):
        word, shift, mask = walk.fields[variable]
        height += walk.heading[variable] * (state[word] >> shift & mask)
    return height


@inlined
def _goes_on(walk: _Walk, words: int) -> bool:
    """Whether a run that enters the trial's state goes on from there. If it comes to a stop, that is noted."""
    is_faulty = call(walk.probe, walk.trial, 0, walk.memory)
    notes = walk.trial[words:].view(np.float64)
    if is_faulty or notes[TERMINAL_REWARD]:
        return False
    if notes[STOP]:
        walk.has_met_stop[int64(notes[STOP])] = True
        return False
    return True


@kernel
def _wander(walk: _Walk, counter: np.uint64) -> int:
    """Walks on from the first of the `states`, and fills those and `progress`. Returns how many there are."""
    words = walk.states.shape[1]
    first_height = _height(walk, walk.states[0])
    height = first_height
    count = 1
    idle_steps = 0
    while count < len(walk.states) and idle_steps < _PATIENCE:
        state = walk.states[count - 1]
        moves = list_flips(walk.successors, False, state, walk.rows)
        idle_steps += 1
        if moves <= 0:
            continue
        for _ in range(_TRIES):
            counter += STRIDE + STRIDE
            flips = walk.rows[int64(below(scramble(counter), np.uint64(moves)))]
            for word in range(words):
                walk.trial[word] = state[word] ^ flips[word]
            new_height = _height(walk, walk.trial)
            is_allowed = new_height >= height or uniform(scramble(counter - STRIDE)) < _BACKWARDS
            if is_allowed and _goes_on(walk, words):
                copy_words(beyond(walk.trial, 0), beyond(walk.states[count], 0), words)
                height = new_height
                walk.progress[count] = max(height - first_height, walk.progress[count - 1])
                if walk.progress[count] > walk.progress[count - 1]:
                    idle_steps = 0
                count += 1
                break
    return count


def outposts(function: SuccessorFunction, simulator: ModelSimulator, last_stop: int, tick: Tick) -> Outposts:
    """The outposts that the simulator's runs can come to without ending. They are the same every time.

    The stops of those runs have the numbers from 1 to `last_stop`.
    """
    layout = function.layout
    rows = function.ample_buffer()
    start = simulator.start[None, : layout.words]
    found = [start]
    has_met_stop = np.zeros(last_stop + 1, np.bool_)
    for number, heading in enumerate(_headings(layout)):
        tick()
        walk = _Walk(
            successors=function.address,
            probe=simulator.probe.address,
            memory=simulator.probe.memory(),
            rows=rows,
            fields=np.array(layout.fields, np.int64).reshape(-1, 3),
            heading=heading,
            trial=simulator.start.copy(),
            states=np.repeat(start, _MOST_STEPS, axis=0),
            progress=np.zeros(_MOST_STEPS),
            has_met_stop=has_met_stop,
        )
        count = _wander(walk, stream("outposts", number))
        progress = walk.progress[:count]
        milestones = progress[-1] * np.array(_STAGES)
        found.append(walk.states[np.searchsorted(progress, milestones)])
    return Outposts(states=np.unique(np.concatenate(found), axis=0), stops=np.flatnonzero(has_met_stop).tolist())


def _headings(layout: Layout) -> Iterator[np.ndarray]:
    """Each way along all variables at once, along each of the widest ones, and along some random mixtures."""
    ranges = np.array([variable.high - variable.low for variable in layout.variables], np.float64)
    generator = np.random.default_rng(stream("headings"))
    shuffled = generator.permutation(len(ranges))
    widest = shuffled[np.argsort(-ranges[shuffled], kind="stable")][:_MOST_SINGLE_HEADINGS]
    singles = (np.arange(len(ranges)) == variable for variable in widest)
    mixtures = generator.normal(size=(_MIXED_HEADINGS, len(ranges)))
    for heading in (np.ones(len(ranges)), *singles, *mixtures):
        yield heading * 1.0
        yield heading * -1.0
