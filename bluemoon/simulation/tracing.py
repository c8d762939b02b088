"""Growing trees with the usual kernels, and keeping a record of every step."""

from typing import NamedTuple

import numpy as np
from numba import int64

from bluemoon.compiler.calls import beyond
from bluemoon.simulation.records import ROOT, Full, Records, Trace, append
from bluemoon.simulation.restart import Splitting, grow_trees
from bluemoon.simulation.tilted import TiltedSimulator
from bluemoon.simulation.walker import END, Pause, Simulator, Traits, Walker, renew, step, width
from bluemoon.support.randomness import stream


class TracingWalker(NamedTuple):
    """A walker that records the steps of another, and ends all trials once the records have run out.

    One more word of each trial holds the number of its last record, which retrials inherit.
    """

    inner: Walker
    records: Records

    @property
    def traits(walker) -> Traits:
        return walker.inner.traits

    def width(walker) -> int:
        return width(walker.inner) + 1

    def step(walker, trials: np.ndarray, base: np.uint64, bits: np.uint64) -> tuple[int, float, float]:
        if walker.records.used[0] == len(walker.records.rows):
            return END, 0.0, 0.0
        level, rare, second = step(walker.inner, trials, base, bits)
        trial = beyond(trials, int64(base))
        record_word = width(walker.inner)
        parent = trial[record_word]
        trial[record_word] = append(walker.records, parent, level, rare, second, trial)
        return level, rare, second

    def renew(walker, trials: np.ndarray, base: np.uint64, bits: np.uint64) -> None:
        renew(walker.inner, trials, base, bits)


def trace(
    simulator: Simulator | TiltedSimulator,
    splitting: Splitting,
    trees: int,
    room: int | Records,
    key: object,
    spend: Pause = lambda steps: None,
) -> Trace:
    """Grow so many trees, and return the records of their steps. `room` is the most records, or some to overwrite.

    RESTART records the trial after each step, with the step's gains before weighting. A tilted simulator records each
    trial that it takes up, and each weighted gain as a further record that ends where the gain was made.
    """
    if isinstance(room, Records):
        records = room
    else:
        records = Records.with_room(room, words_of(simulator))
    records.used[0] = 0

    def pause(steps: int) -> None:
        spend(steps)
        if records.used[0] == len(records.rows):
            raise Full

    complete = True
    try:
        if isinstance(simulator, TiltedSimulator):
            simulator.draw(trees, key, pause, records)
        else:
            walker = TracingWalker(simulator.walker(splitting.thresholds), records)
            start = np.append(simulator.start, ROOT)
            grow_trees(walker, start, splitting, trees, stream(key), pause)
    except Full:
        complete = False
    return Trace(records.rows[: records.used[0]], complete=complete)


def words_of(simulator: Simulator | TiltedSimulator) -> int:
    """The number of words that a trial of this simulator takes up in a record."""
    if isinstance(simulator, TiltedSimulator):
        return simulator.trial_words
    return len(simulator.start)
