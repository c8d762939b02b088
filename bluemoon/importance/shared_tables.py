"""The tables of the legs between a chain's modes, which differ only in where they start and in what they gain."""

import contextlib
from collections.abc import Sequence
from functools import partial

import numpy as np

from bluemoon.chains.first_passage import FirstPassage
from bluemoon.chains.graph import bottom_components, reachable, sources_of, with_weights
from bluemoon.importance.bounding import LONG_SWEEPING, Bounds, TooSlow, bounds_of, is_narrow
from bluemoon.importance.gain_table import GainTable
from bluemoon.importance.half_sweeps import WIDTH
from bluemoon.numerical.solution import SCALE
from bluemoon.support.background import Tick, in_order
from bluemoon.support.monitor import Aside, Monitor


def shared_tables(passages: Sequence[FirstPassage], monitor: Monitor) -> list[GainTable]:
    """One for the rare gains of each. They have no deadline, and the same ends."""
    with contextlib.suppress(TooSlow):
        if passages and (bounds := _shared_bounds(passages, monitor)):
            pairs = zip(passages, bounds, strict=True)
            return [GainTable(passage, passage.gains[:, 0], monitor, given=given) for passage, given in pairs]
    return [GainTable(passage, passage.gains[:, 0], monitor) for passage in passages]


def _shared_bounds(passages: Sequence[FirstPassage], monitor: Monitor) -> list[Bounds]:
    """There are none if it is better to solve for the values."""
    chain = passages[0].chain
    ends = passages[0].terminal[: passages[0].chain.size]
    origins = np.unique([passage.origin for passage in passages])
    if is_narrow(chain.jumps, chain.mask_of(origins[0])):
        return []
    is_moving = reachable(chain.jumps, chain.mask_of(origins), ~ends) & ~ends
    jumps = with_weights(chain.jumps, chain.jumps.data * is_moving[sources_of(chain.jumps)])
    if (bottom_components(jumps)[is_moving] >= 0).any():  # a run that never ends has no bound
        return []

    gains = [passage.gains[: chain.size, 0] for passage in passages]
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
    return [_for(passage, found[group], column) for passage, (group, column) in zip(passages, places, strict=True)]


def _for(passage: FirstPassage, bounds: Bounds, column: int) -> Bounds:
    """One column of the bounds, with those of the passage's sink and start added."""

    def extended(values: np.ndarray) -> np.ndarray:
        at_start = passage.chain.jumps[[passage.origin]] @ values[:, column]
        return np.append(values[:, column], [0.0, *at_start])[:, None]

    return Bounds(extended(bounds.lower), extended(bounds.upper), bounds.sweeps)
