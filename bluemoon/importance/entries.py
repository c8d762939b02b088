"""Roughly how often a run enters each state of a passage. The counts are times SCALE."""

import numpy as np

from bluemoon.chains.first_passage import FirstPassage
from bluemoon.chains.graph import distances, with_short_indices
from bluemoon.chains.sweeps import sweep
from bluemoon.chains.walks import Walk
from bluemoon.importance.sweeps import SWEEPS
from bluemoon.importance.time_grid import TimeGrid
from bluemoon.numerical.solution import SCALE
from bluemoon.support.monitor import Monitor

_WALK = 2**20  # steps, which take 10 ms


def entries_by_slice(passage: FirstPassage, grid: TimeGrid, goals: np.ndarray, monitor: Monitor) -> np.ndarray:
    """Count the entries during each slice up to a deadline, by stepping forwards. Runs end at goals in the window."""
    forwards = passage.jumps.T.tocsr()
    entries = np.zeros((grid.slices, len(goals)))
    entries[0, passage.start] = SCALE
    mass = entries[0].copy()
    for number in range(grid.slices):
        monitor.tick()
        piece = grid.slice(number)
        if piece.is_open:
            mass[goals] = 0.0
        for _ in range(piece.steps):
            arriving = forwards @ (mass * piece.moving)
            entries[number] += arriving
            mass = mass * (1 - piece.moving) + arriving
    return entries


def entries_in_all(passage: FirstPassage, monitor: Monitor) -> np.ndarray:
    """Count the entries of a whole run. A walk counts those to the usual states, and sweeps pass them on to others."""
    jumps = passage.jumps
    is_start = np.arange(jumps.shape[0]) == passage.start
    visits = Walk(jumps, passage.start, "visits", monitor).visits(_WALK)
    runs = max(visits[passage.start], 1)
    entries = visits / runs * SCALE
    nearest_first = np.argsort(distances(jumps, is_start), kind="stable").astype(np.int32)
    forwards = with_short_indices(jumps.T.tocsr())
    for _ in range(SWEEPS):
        monitor.tick()
        sweep(forwards, nearest_first, is_start * SCALE, entries)
    return entries
