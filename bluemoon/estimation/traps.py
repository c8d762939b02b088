"""Finding the regions that hold a run for very long, and a hub in each."""

from typing import NamedTuple

import numpy as np

from bluemoon.chains.excursion import Excursion
from bluemoon.chains.sweeps import sweep
from bluemoon.chains.walks import Walk, busiest_state
from bluemoon.importance.gain_table import LARGEST_SOLVED, GainTable
from bluemoon.monitor import Monitor
from bluemoon.numerical.solution import SCALE

LONG_RUN = 2**14  # steps. A few hundred such runs are a second's work on the fly
MOST_HUBS = 32  # the legs between them grow with the square of this
_LEAST_RETURNS = 200  # to a hub for each end of a run; fewer, and the run is merely drifting by
_FEWEST_RETURNS = 4  # if the run never ends
_SWEEPS = 10  # as for the importance function `sweeps`: they only have to point to the slow states
_PROBES = 4  # slow states to start long runs from, each of which costs up to LONG_RUN steps


def slowest_state(excursion: Excursion, steps: np.ndarray, region: np.ndarray, monitor: Monitor) -> tuple[int, float]:
    """The state of the region from which a run takes the most steps, and their mean. A visit takes so many `steps`."""
    table = GainTable(excursion, steps * ~excursion.terminal, True, monitor)
    values = np.where(region, table.entering[0], 0.0)
    return int(np.argmax(values)), float(values.max()) / SCALE * table.unit


class Search(NamedTuple):
    """Whether a trap was `found`; its `hub`, if it has one; and the `steps` spent."""

    found: bool
    hub: int | None
    steps: int


def trap_in(excursion: Excursion, region: np.ndarray, monitor: Monitor) -> Search:
    """The excursion has no deadline."""
    found, spent = False, 0
    for suspect in _suspects(excursion, region & ~excursion.terminal, monitor):
        hub, steps = busiest_state(excursion.jumps, suspect, monitor)
        visits = Walk(excursion.jumps, hub, "trap", monitor).visits(4 * LONG_RUN)
        spent, ends = spent + steps + 4 * LONG_RUN, visits[excursion.terminal].sum()
        found |= ends <= 4
        if ends <= 4 and visits[hub] >= max(_LEAST_RETURNS * ends, _FEWEST_RETURNS) and hub < excursion.sink:
            return Search(True, hub, spent)
    return Search(bool(found), None, spent)


def _suspects(excursion: Excursion, region: np.ndarray, monitor: Monitor) -> list[int]:
    size = len(region)
    if size <= LARGEST_SOLVED:
        state, steps = slowest_state(excursion, np.ones(size), region, monitor)
        return [state] * (steps > LONG_RUN)
    # Sweeps cannot tell a trap from a state that is merely far from all ends, so a few of either are tried.
    order, staying = np.arange(size, dtype=np.int32), (~excursion.terminal).astype(np.float64)
    for _ in range(_SWEEPS):
        monitor.tick()
        sweep(excursion.jumps, np.concatenate([order, order[::-1]]), np.zeros(size), staying)
    staying *= region
    slow = np.flatnonzero(staying > max(0.99, staying.max() - 1e-6))
    return list(np.unique(slow[np.linspace(0, len(slow) - 1, _PROBES).astype(int)]).tolist()) if len(slow) else []
