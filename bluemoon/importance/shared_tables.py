"""The tables of the legs between a chain's hubs, which differ only in where they start and in what they gain."""

import contextlib
from collections.abc import Sequence
from functools import partial

import numpy as np

from bluemoon.background import Tick, in_order
from bluemoon.chains.excursion import Excursion
from bluemoon.chains.graph import bottom_components, reachable, sources_of, with_weights
from bluemoon.importance.bounding import LONG_SWEEPING, Bounds, TooSlow, bounds_of, is_narrow
from bluemoon.importance.gain_table import GainTable
from bluemoon.importance.half_sweeps import WIDTH
from bluemoon.monitor import Aside, Monitor
from bluemoon.numerical.solution import SCALE


def shared_tables(excursions: Sequence[Excursion], monitor: Monitor) -> list[GainTable]:
    """One for the rare gains of each. They have no deadline, and the same ends."""
    with contextlib.suppress(TooSlow):
        if excursions and (bounds := _shared_bounds(excursions, monitor)):
            pairs = zip(excursions, bounds, strict=True)
            return [GainTable(excursion, excursion.gains[:, 0], monitor, given=given) for excursion, given in pairs]
    return [GainTable(excursion, excursion.gains[:, 0], monitor) for excursion in excursions]


def _shared_bounds(excursions: Sequence[Excursion], monitor: Monitor) -> list[Bounds]:
    """There are none if it is better to solve for the values."""
    chain, ends = excursions[0].chain, excursions[0].terminal[: excursions[0].chain.size]
    origins = np.unique([excursion.origin for excursion in excursions])
    if is_narrow(chain.jumps, chain.mask_of(origins[0])):
        return []
    is_moving = reachable(chain.jumps, chain.mask_of(origins), ~ends) & ~ends
    jumps = with_weights(chain.jumps, chain.jumps.data * is_moving[sources_of(chain.jumps)])
    if (bottom_components(jumps)[is_moving] >= 0).any():  # a run that never ends has no bound
        return []

    gains = [excursion.gains[: chain.size, 0] for excursion in excursions]
    distinct = {gain.tobytes(): gain / gain.max() * SCALE for gain in gains}
    columns = np.column_stack(list(distinct.values()))
    groups = [columns[:, first : first + WIDTH] for first in range(0, len(distinct), WIDTH)]

    def bounded(group: np.ndarray, tick: Tick) -> Bounds:
        jobs_of_each = max(monitor.jobs // len(groups), 1)
        return bounds_of(jumps, group, chain.jumps[origins], LONG_SWEEPING, Aside(tick, jobs_of_each))

    tasks = [partial(bounded, group) for group in groups]
    found = list(in_order(tasks, lambda: monitor.tick("foreseeing"), monitor.jobs, ahead=len(tasks)))
    monitor.note(f"bounds on what each leg gains, most of which came in {max(one.sweeps for one in found):,} sweeps")
    places = (divmod(list(distinct).index(gain.tobytes()), WIDTH) for gain in gains)
    return [
        _for(excursion, found[group], column) for excursion, (group, column) in zip(excursions, places, strict=True)
    ]


def _for(excursion: Excursion, bounds: Bounds, column: int) -> Bounds:
    """One column of the bounds, with those of the excursion's sink and start added."""

    def extended(values: np.ndarray) -> np.ndarray:
        at_start = excursion.chain.jumps[[excursion.origin]] @ values[:, column]
        return np.append(values[:, column], [0.0, *at_start])[:, None]

    return Bounds(extended(bounds.lower), extended(bounds.upper), bounds.sweeps)
