"""The tables of the legs between a chain's modes, which differ only in where they start and in what they gain."""

import contextlib
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import sparse

from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.first_passage import FirstPassage
from bluemoon.chains.graph import bottom_components, reachable, sources_of, with_weights
from bluemoon.importance.bounding import LONG_SWEEPING, Bounds, TooSlow, bounds_of, is_narrow
from bluemoon.importance.gain_table import GainTable
from bluemoon.importance.half_sweeps import WIDTH
from bluemoon.numerical.solution import SCALE
from bluemoon.support.background import Tick, in_order
from bluemoon.support.monitor import Aside, Monitor


def shared_tables(passages: Sequence[FirstPassage], monitor: Monitor) -> list[GainTable]:
    """Make a table for the rare gains of each passage, with their sweeps in common if the chain needs any.

    The passages must have no deadline, and the same ends.
    """
    bounds: Sequence[Bounds | None] = [None] * len(passages)
    if passages:
        with contextlib.suppress(TooSlow):
            bounds = _shared_bounds(passages, monitor) or bounds
    return [
        GainTable(passage, passage.gains[:, 0], monitor, given=given)
        for passage, given in zip(passages, bounds, strict=True)
    ]


def _shared_bounds(passages: Sequence[FirstPassage], monitor: Monitor) -> list[Bounds] | None:
    """Return bounds on the values of each passage, or None if it is better to solve for them."""
    chain = passages[0].chain
    origins = np.unique([passage.origin for passage in passages])
    if is_narrow(chain.jumps, chain.mask_of(origins[0])):
        return None
    moves = _moves_of_runs(chain, origins, ends=passages[0].terminal[: chain.size])
    if moves is None:
        return None

    # Passages with the same gains share a column.
    columns: list[np.ndarray] = []
    column_by_gains: dict[bytes, int] = {}
    column_of_passage = []
    for passage in passages:
        gains = passage.gains[: chain.size, 0]
        key = gains.tobytes()
        if key not in column_by_gains:
            column_by_gains[key] = len(columns)
            columns.append(gains / gains.max() * SCALE)
        column_of_passage.append(column_by_gains[key])

    by_group = _bounds_by_group(moves, columns, chain.jumps[origins], monitor)
    shared = []
    for passage, column in zip(passages, column_of_passage, strict=True):
        group, column_in_group = divmod(column, WIDTH)
        shared.append(_bounds_for(passage, by_group[group], column_in_group))
    return shared


def _moves_of_runs(chain: ExplicitChain, origins: np.ndarray, ends: np.ndarray) -> sparse.csr_array | None:
    """Return the moves that runs make between their origins and their ends, or None if a run may never end."""
    is_passed = reachable(chain.jumps, chain.mask_of(origins), ~ends) & ~ends
    moves = with_weights(chain.jumps, chain.jumps.data * is_passed[sources_of(chain.jumps)])
    is_recurrent = bottom_components(moves) >= 0
    if is_recurrent[is_passed].any():  # such a run has no bound
        return None
    return moves


def _bounds_by_group(
    moves: sparse.csr_array, columns: list[np.ndarray], starts: sparse.csr_array, monitor: Monitor
) -> list[Bounds]:
    """Sweep the columns of gains in groups of WIDTH, which share the threads."""
    groups = [np.column_stack(columns[first : first + WIDTH]) for first in range(0, len(columns), WIDTH)]
    jobs_of_each = max(monitor.jobs // len(groups), 1)

    def bounded(group: np.ndarray, tick: Tick) -> Bounds:
        return bounds_of(moves, group, starts, LONG_SWEEPING, Aside(tick, jobs_of_each))

    tasks = [partial(bounded, group) for group in groups]
    found = list(in_order(tasks, lambda: monitor.tick("foreseeing"), monitor.jobs, ahead=len(tasks)))
    most_sweeps = max(bounds.sweeps for bounds in found)
    monitor.note(f"bounds on what each leg gains, most of which came in {most_sweeps:,} sweeps")
    return found


def _bounds_for(passage: FirstPassage, bounds: Bounds, column: int) -> Bounds:
    """Take one column of bounds on the chain's states, and add those of the passage's sink and start."""

    def extended(values: np.ndarray) -> np.ndarray:
        (at_start,) = passage.chain.jumps[[passage.origin]] @ values[:, column]
        return np.append(values[:, column], [0.0, at_start])[:, None]

    return Bounds(lower=extended(bounds.lower), upper=extended(bounds.upper), sweeps=bounds.sweeps)
