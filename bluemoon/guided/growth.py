"""Choosing the states to add to a region: best first, by their share of the mass on their level.

What flows out of the region is known. The states that it flows to are *candidates*. Each that is added passes its own
mass on once, which is a guess that the next solution corrects.
"""

from typing import NamedTuple

import numpy as np
from numba import int64

from bluemoon.chains.table import EMPTY, announce, find_slot, slots_for
from bluemoon.compiler.calls import as_double, expand
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.guided.code import BAD_FORMULA, LEVELS, OPEN, Code, checked_rows, fate_of, level_of, value_of
from bluemoon.guided.heap import ABSENT, Heap, empty_heap, remove_top, set_key
from bluemoon.support.jit import inlined, kernel
from bluemoon.support.limits import MOVES_PER_CALL
from bluemoon.support.monitor import Monitor

_LEAST_MASS = 2.0**-1000  # a mass that underflowed to 0 would never be explored
_NOTICED = 1 / 16  # of the threshold; a state that no single flow brings this far is not even listed
_BYTES_PER_CANDIDATE = 58  # in the arrays of `_Candidates`, beside its words
# Why the kernel stops: it has finished, it has worked long enough for one call, or the candidates need more room.
_DONE, _GO_ON, _FULL = range(3)


class Outflow(NamedTuple):
    """How the mass leaves a region. The arrays go by its states."""

    departures: np.ndarray  # the mass that departs from the state
    leaking: np.ndarray  # whether some of that leaves the region
    levels: np.ndarray
    least_level_mass: float  # what every level counts as having at least


class Aim(NamedTuple):
    """Which states to add: up to `most`, whose score is at least `threshold`.

    The score is a state's share of the mass on its level or, where that is below `least_share`, of all the mass. If
    its mass times its value is a greater share of the `answer`, the score is that. Mass fades at the rate `discount`,
    for want of time.
    """

    threshold: float
    most: int
    least_share: float
    discount: float
    answer: float


class Growth(NamedTuple):
    """The `states` to add, the `best` score of any candidate before that, and the score that was `reached`."""

    states: np.ndarray
    best: float
    reached: float


class _Candidates(NamedTuple):
    """The states that are known, by their numbers: first those of the region, and then the candidates.

    The heap has the candidates that are not added yet, with their scores.
    """

    region_size: int
    found: np.ndarray  # its one element counts the known states
    states: np.ndarray
    slots: np.ndarray  # the hash table of the states
    masses: np.ndarray
    levels: np.ndarray
    values: np.ndarray
    level_masses: np.ndarray  # by level, in the region and the added states. The last entry is for all levels
    heap: Heap


def grow(
    function: SuccessorFunction,
    code: Code,
    states: np.ndarray,
    outflow: Outflow,
    aim: Aim,
    memory: float,
    monitor: Monitor,
) -> Growth:
    """Choose the states to add to a region. With no more `memory` for candidates, it chooses among those it has."""
    size = len(states)
    fitting = memory / (_BYTES_PER_CANDIDATE + 8 * states.shape[1])
    most_known = max(int(min(fitting, 2**30)), size + aim.most)
    known = _enlarged(_region_alone(states, outflow), min(size + 2 * aim.most, most_known))
    seeds = np.flatnonzero(outflow.leaking)
    rows = function.buffer()
    done = 0

    def expand_until_done(aim: Aim) -> float:
        """Return the best score that is left."""
        nonlocal known, rows, done
        outcome = _GO_ON
        while outcome != _DONE:
            monitor.tick(f"{size + max(done - len(seeds), 0):,} states")
            may_enlarge = len(known.states) < most_known
            done, state, outcome = _advance(code, known, aim, rows, seeds, done, may_enlarge)
            rows = checked_rows(outcome, rows, function, known.states[state])
            if outcome == _FULL:
                known = _enlarged(known, min(len(known.states) * 3 // 2 + len(rows), most_known))
        if known.heap.size[0] == 0:
            return 0.0
        return float(known.heap.keys[0])

    best_at_first = expand_until_done(aim._replace(most=0))  # only the seeds
    best_left = expand_until_done(aim)
    is_added = known.heap.places[size : known.found[0]] == ABSENT
    return Growth(
        states=known.states[size + np.flatnonzero(is_added)],
        best=best_at_first,
        reached=max(best_left, aim.threshold),
    )


def _region_alone(states: np.ndarray, outflow: Outflow) -> _Candidates:
    """Return the known states before there is a candidate, or room for any."""
    level_masses = np.bincount(outflow.levels, outflow.departures, LEVELS + 1)
    level_masses[LEVELS] = level_masses.sum()
    return _Candidates(
        region_size=len(states),
        found=np.array([len(states)]),
        states=states,
        slots=np.zeros(0, np.int32),
        masses=outflow.departures,
        levels=outflow.levels,
        values=np.zeros(0),
        level_masses=level_masses + outflow.least_level_mass,
        heap=empty_heap(),
    )


def _enlarged(known: _Candidates, capacity: int) -> _Candidates:
    """Return a copy with room for so many states."""

    def longer(array: np.ndarray) -> np.ndarray:
        copy = np.empty((capacity, *array.shape[1:]), array.dtype)
        copy[: min(len(array), capacity)] = array[:capacity]
        return copy

    states = longer(known.states)
    heap = known.heap
    return known._replace(
        states=states,
        slots=slots_for(states, int(known.found[0])),
        masses=longer(known.masses),
        levels=longer(known.levels),
        values=longer(known.values),
        heap=heap._replace(items=longer(heap.items), keys=longer(heap.keys), places=longer(heap.places)),
    )


@kernel
def _advance(
    code: Code, known: _Candidates, aim: Aim, rows: np.ndarray, seeds: np.ndarray, done: int, may_enlarge: bool
) -> tuple[int, int, int]:
    """Expand the `seeds`, which are the region's states that leak, and then add and expand the best candidates.

    Returns how many states of both kinds are `done`, the state in hand, and why it stopped, which may be a problem.
    """
    heap = known.heap
    work = 0
    while work < MOVES_PER_CALL:
        work += 1
        is_seed = done < len(seeds)
        if is_seed:
            state = int64(seeds[done])
        else:
            has_enough = done - len(seeds) >= aim.most
            if has_enough or heap.size[0] == 0 or heap.keys[0] < aim.threshold:
                return done, 0, _DONE
            state = int64(heap.items[0])
            # Its level may have gained mass since it was scored.
            score = _score_of(known, aim, state)
            if score < heap.keys[0] / 2:
                set_key(heap, state, score)
                continue

        count = expand(code.successors, code.discrete, known.states[state], rows)
        if count < 0:
            return done, state, count
        if may_enlarge and known.found[0] + count > len(known.states):
            return done, state, _FULL

        discount = 0.0  # the mass of a seed is what departs from it in time
        if not is_seed:
            discount = aim.discount
            remove_top(heap)
            known.level_masses[known.levels[state]] += known.masses[state]
            known.level_masses[LEVELS] += known.masses[state]
        if _pass_on(code, known, aim, rows, count, state, discount) == BAD_FORMULA:
            return done, state, BAD_FORMULA
        done += 1
        work += count
    return done, 0, _GO_ON


@inlined
def _pass_on(
    code: Code, known: _Candidates, aim: Aim, rows: np.ndarray, count: int, state: int, discount: float
) -> int:
    """Share the state's mass among its `count` successors, which are in `rows`. Returns 0 or BAD_FORMULA."""
    words = known.states.shape[1]
    announce(known.slots, known.states, rows, count)
    exit_rate = discount
    for row in range(count):
        difference = 0
        for word in range(words):
            difference |= rows[row, word] ^ known.states[state, word]
        exit_rate += as_double(rows[row, words]) if difference else 0.0

    for row in range(count):
        chance = as_double(rows[row, words]) / exit_rate
        mass = max(known.masses[state] * chance, _LEAST_MASS)
        slot = find_slot(known.slots, known.states, rows, row)
        target = int64(known.slots[slot])
        if target == EMPTY:
            fate = fate_of(code, rows, row)
            if fate == BAD_FORMULA:
                return BAD_FORMULA
            is_full = known.found[0] == len(known.states)
            if fate != OPEN or is_full:
                continue
            level = level_of(code, rows, row)
            value = value_of(code, rows, row)
            if _score(known, aim, mass, level, value) < _NOTICED * aim.threshold:
                continue
            target = _list_candidate(known, rows, row, slot, level, value)
        elif target < known.region_size or known.heap.places[target] == ABSENT:
            continue  # it is in the region, or has been added
        known.masses[target] += mass
        set_key(known.heap, target, _score_of(known, aim, target))
    return 0


@inlined
def _list_candidate(known: _Candidates, rows: np.ndarray, row: int, slot: int, level: int, value: float) -> int:
    """Make the state in this row known, with no mass yet, and return its number. `slot` is its free one."""
    number = known.found[0]
    known.found[0] += 1
    for word in range(known.states.shape[1]):
        known.states[number, word] = rows[row, word]
    known.slots[slot] = number
    known.masses[number] = 0.0
    known.levels[number] = level
    known.values[number] = value
    known.heap.places[number] = ABSENT
    return number


@inlined
def _score_of(known: _Candidates, aim: Aim, state: int) -> float:
    return _score(known, aim, known.masses[state], known.levels[state], known.values[state])


@inlined
def _score(known: _Candidates, aim: Aim, mass: float, level: int, value: float) -> float:
    """Return the score of a state with this mass, level and value, as `Aim` defines it."""
    share = mass / (known.level_masses[level] + mass)
    if not share >= aim.least_share:
        share = mass / (known.level_masses[LEVELS] + mass)
    share_of_answer = min(mass * value / aim.answer, 1.0)
    return float(max(share, share_of_answer))
