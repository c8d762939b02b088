"""Choosing the states to add to a region: best first, by their share of the mass on their level.

What flows out of the region is known. Each state that is added passes its own mass on once, which is a guess that the
next solution corrects.
"""

from typing import NamedTuple

import numpy as np
from numba import int64

from bluemoon.chains.table import EMPTY, announce, find_slot, slots_for
from bluemoon.compiler.calls import as_double, expand
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.guided.code import BAD_FORMULA, LEVELS, OPEN, Code, fate_of, level_of, worth_of
from bluemoon.guided.heap import ABSENT, Heap, remove_top, set_key
from bluemoon.guided.truncation import checked_rows
from bluemoon.support.jit import inlined, kernel
from bluemoon.support.monitor import Monitor

_WORK_PER_CALL = 50_000  # a few milliseconds, so that timeouts and Ctrl-C are prompt
_LEAST_MASS = 2.0**-1000  # a mass that underflowed to 0 would never be explored
_NOTICED = 1 / 16  # of the threshold; a state that no single flow brings this far is not even listed
_BYTES_PER_CANDIDATE = 58  # and its words
_DONE, _GO_ON, _FULL = range(3)


class Outflow(NamedTuple):
    """For each state of the region: the mass that departs from it, whether some leaves the region, and its level.

    Every level counts as having at least `least_level_mass`.
    """

    departures: np.ndarray
    leaking: np.ndarray
    levels: np.ndarray
    least_level_mass: float


class Aim(NamedTuple):
    """Add up to `most` states whose score is at least `threshold`.

    The score is a state's share of its level or, where that is below `least_share`, of all the mass; or, if that is
    more, the share of the `answer` that it is worth. Mass fades at the rate `discount`, for want of time.
    """

    threshold: float
    most: int
    least_share: float
    discount: float
    answer: float


class Growth(NamedTuple):
    """The states to add; the best score before that, and the one at which it stopped."""

    states: np.ndarray
    best: float
    reached: float


class _Candidates(NamedTuple):
    """The `kept` states of the region come first. `level_masses` ends with their sum. `found` has one element."""

    kept: int
    states: np.ndarray
    slots: np.ndarray
    masses: np.ndarray
    levels: np.ndarray
    worths: np.ndarray
    level_masses: np.ndarray
    found: np.ndarray
    heap: Heap


@inlined
def _score(known: _Candidates, aim: Aim, mass: float, level: int, worth: float) -> float:
    share = mass / (known.level_masses[level] + mass)
    share = share if share >= aim.least_share else mass / (known.level_masses[LEVELS] + mass)
    return float(max(share, min(mass * worth / aim.answer, 1.0)))


@inlined
def _pass_on(code: Code, known: _Candidates, aim: Aim, rows: np.ndarray, count: int, state: int, fading: float) -> int:
    """Share the state's mass among its successors, which are in `rows`. Returns 0 or BAD_FORMULA."""
    words = known.states.shape[1]
    leaving = fading
    announce(known.slots, known.states, rows, count)
    for row in range(count):
        difference = 0
        for word in range(words):
            difference |= rows[row, word] ^ known.states[state, word]
        leaving += as_double(rows[row, words]) if difference else 0.0
    for row in range(count):
        mass = max(known.masses[state] * (as_double(rows[row, words]) / leaving), _LEAST_MASS)
        slot = find_slot(known.slots, known.states, rows, row)
        target = int64(known.slots[slot])
        if target == EMPTY:
            fate = fate_of(code, rows, row)
            target = known.found[0]
            if fate == BAD_FORMULA:
                return fate
            if fate != OPEN or target == len(known.states):
                continue
            level = level_of(code, rows, row)
            worth = worth_of(code, rows, row)
            if _score(known, aim, mass, level, worth) < _NOTICED * aim.threshold:
                continue
            for word in range(words):
                known.states[target, word] = rows[row, word]
            known.slots[slot] = target
            known.levels[target] = level
            known.masses[target] = 0.0
            known.heap.places[target] = ABSENT
            known.worths[target] = worth
            known.found[0] += 1
        elif target < known.kept or known.heap.places[target] == ABSENT:
            continue
        known.masses[target] += mass
        set_key(
            known.heap, target, _score(known, aim, known.masses[target], known.levels[target], known.worths[target])
        )
    return 0


@kernel
def _advance(
    code: Code, known: _Candidates, aim: Aim, rows: np.ndarray, seeds: np.ndarray, done: int, may_enlarge: bool
) -> tuple[int, int, int]:
    """Expand the `seeds`, then the best candidates. Returns how many are done, the state in hand, and what to do."""
    heap = known.heap
    work = 0
    while work < _WORK_PER_CALL:
        seeding = done < len(seeds)
        if not seeding and (done - len(seeds) >= aim.most or not heap.size[0] or heap.keys[0] < aim.threshold):
            return done, 0, _DONE
        state = int64(seeds[done] if seeding else heap.items[0])
        work += 1
        if not seeding:
            # Its level may have gained mass since it was scored.
            score = _score(known, aim, known.masses[state], known.levels[state], known.worths[state])
            if score < heap.keys[0] / 2:
                set_key(heap, state, score)
                continue
        count = expand(code.successors, code.discrete, known.states[state], rows)
        if count < 0 or (may_enlarge and known.found[0] + count > len(known.states)):
            return done, state, count if count < 0 else _FULL
        if not seeding:
            remove_top(heap)
            known.level_masses[known.levels[state]] += known.masses[state]
            known.level_masses[LEVELS] += known.masses[state]
        if _pass_on(code, known, aim, rows, count, state, 0.0 if seeding else aim.discount):
            return done, state, BAD_FORMULA
        done = done + 1
        work = work + count
    return done, 0, _GO_ON


def grow(
    function: SuccessorFunction,
    code: Code,
    states: np.ndarray,
    outflow: Outflow,
    aim: Aim,
    memory: float,
    monitor: Monitor,
) -> Growth:
    """With no more `memory` for candidates, it chooses among those that it has."""
    size = len(states)
    seeds = np.flatnonzero(outflow.leaking)
    rows = function.buffer()
    most_candidates = max(int(min(memory / (_BYTES_PER_CANDIDATE + 8 * states.shape[1]), 2**30)), size + aim.most)
    level_masses = np.bincount(outflow.levels, outflow.departures, LEVELS + 1)
    level_masses[LEVELS] = level_masses.sum()
    heap = Heap(np.zeros(0, np.int32), np.zeros(0), np.zeros(0, np.int32), np.zeros(1, np.int64))
    known = _Candidates(
        kept=size,
        states=states,
        slots=np.zeros(0, np.int32),
        masses=outflow.departures,
        levels=outflow.levels,
        worths=np.zeros(0),
        level_masses=level_masses + outflow.least_level_mass,
        found=np.array([size]),
        heap=heap,
    )
    known = _enlarged(known, min(size + 2 * aim.most, most_candidates))
    done = 0
    scores = []
    for stage in (aim._replace(most=0), aim):
        outcome = _GO_ON
        while outcome != _DONE:
            monitor.tick(f"{size + max(done - len(seeds), 0):,} states")
            done, state, outcome = _advance(code, known, stage, rows, seeds, done, len(known.states) < most_candidates)
            rows = checked_rows(outcome, rows, function, known.states[state])
            if outcome == _FULL:
                known = _enlarged(known, min(len(known.states) * 3 // 2 + len(rows), most_candidates))
        scores.append(float(known.heap.keys[0]) if known.heap.size[0] else 0.0)
    added = size + np.flatnonzero(known.heap.places[size : known.found[0]] == ABSENT)
    return Growth(known.states[added], scores[0], max(scores[1], aim.threshold))


def _enlarged(known: _Candidates, capacity: int) -> _Candidates:
    def longer(array: np.ndarray) -> np.ndarray:
        copy = np.empty((capacity, *array.shape[1:]), array.dtype)
        copy[: min(len(array), capacity)] = array[:capacity]
        return copy

    states = longer(known.states)
    items, keys, places, size = known.heap
    return known._replace(
        states=states,
        slots=slots_for(states, int(known.found[0])),
        masses=longer(known.masses),
        levels=longer(known.levels),
        worths=longer(known.worths),
        heap=Heap(longer(items), longer(keys), longer(places), size),
    )
