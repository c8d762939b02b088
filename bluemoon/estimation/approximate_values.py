"""What a chain, or the sketch of a model, tells of a problem before any sample is drawn.

Samples cannot reveal a route that none of them took. A chain can. It gives the value of each state, and that times a
trial's weight is what one move there adds to the sum of all samples. If *heavy* moves, which each add a noticeable part
of that sum, carry much of the answer, then too few of them have been sampled. That is a blind spot.
"""

import math
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bluemoon.batches.sampler import Sampler
from bluemoon.chains.first_passage import FirstPassage
from bluemoon.chains.graph import sources_of
from bluemoon.estimation.heavy_routes import cause_of, chances_of_leaving
from bluemoon.estimation.out_of_range import LegTooRare
from bluemoon.importance.gain_table import GainTable, Heavy
from bluemoon.numerical.solution import SCALE
from bluemoon.simulation.weighted import ImportanceTable
from bluemoon.statistics.blind_spots import BlindSpot, Cause
from bluemoon.statistics.intervals import Form
from bluemoon.support.monitor import Monitor

_NOTABLE_SHARE = 0.02  # of the answer, for rare transitions: more than the usual precision can leave out
_FAR_OFF = 10  # times too low, for a sketch. Those that have all that matters in their cells are nearer
_HEAVY_RUN = 300  # times the mean gain. One such run moves the mean of a few thousand by more than its error
_LEAST_IMPORTANCE = 1 / 64  # where a sketch sees no gain, there may yet be some, so no weight may grow without limit

OverTime = Callable[[float], np.ndarray]  # gives a number for each state, at a time


class Unscouted(NamedTuple):
    """The most that runs may gain, in each column, where the scout has not been; and where that begins."""

    gains: tuple[float, float] = (0.0, 0.0)
    border: str = ""


class _Share(NamedTuple):
    """A part of a mean gain, and what to blame for it."""

    size: float = 0.0
    cause: Cause = ""


class ApproximateValues:
    """An approximate value function: what a run can still gain from each state of a first-passage problem.

    There is one table for each mean of the problem. If the passage is `merged`, each state stands for others like it.
    The `known` tables need not be made again. If it `is_brief`, it raises TooSlow rather than take long.
    """

    def __init__(
        self,
        passage: FirstPassage,
        form: Form,
        monitor: Monitor,
        *,
        unscouted: Unscouted | None = None,
        merged: bool = False,
        known: Iterable[GainTable] = (),
        is_brief: bool = False,
    ) -> None:
        self.passage = passage
        self._form = form
        self._unscouted = unscouted or Unscouted()
        self._merged = merged
        self._rare_transitions: dict[float, Cause] = {}
        own = [table for table in known if table.passage is passage]

        def table_of(gains: np.ndarray) -> GainTable:
            for table in own:
                if np.array_equal(table.gains, gains):
                    return table
            return GainTable(passage, gains, monitor, is_brief)

        if form.is_ratio:
            self.tables = [table_of(gains) for gains in passage.gains.T]
        else:
            self.tables = [table_of(passage.gains.sum(axis=1))]
        if not all(math.isfinite(table.at_start) for table in self.tables):
            raise LegTooRare  # runs last so long that their gains overflow

    @property
    def value(self) -> float:
        """The mean gain of a run; in a ratio, the rare one."""
        return self.tables[0].value

    @property
    def answer(self) -> float:
        """The problem's value, or 0 if it sees no gain."""
        rare = self.value
        common = self.tables[1].value if self._form.is_ratio else 1.0
        if not (rare and common):
            return 0.0
        if self._form is Form.INVERSE:
            return common / rare
        return rare / common

    @property
    def is_sharp(self) -> bool:
        """Whether the values are those of the passage, and do not fall short for want of time steps."""
        return all(table.is_sharp for table in self.tables)

    @property
    def is_whole(self) -> bool:
        """Whether it has every state that matters, each by itself."""
        return not (self._merged or any(self._unscouted.gains))

    @property
    def is_solved(self) -> bool:
        """Whether these are the true values, which no learnt function could better. Slices of time blur them."""
        return self.is_whole and self.is_sharp and not self.passage.timing

    @property
    def is_dear(self) -> bool:
        """Whether the values took so long that none like them should be asked for."""
        return any(table.is_dear for table in self.tables)

    @property
    def sees_gain(self) -> bool:
        """Whether each mean is positive, going by these values."""
        return all(table.at_start > 0 for table in self.tables)

    @property
    def underflows(self) -> bool:
        """Whether it has every state and sees no rare gain, although a run can make one."""
        table = self.tables[0]
        return self.is_whole and table.is_sharp and not (table.at_start or table.is_nil)

    @cached_property
    def importance_table(self) -> ImportanceTable:
        """Each state's value as a multiple of the start's, for importance sampling.

        Both means of a ratio count alike, since their relative errors do.
        """
        first = self.tables[0]
        gaining = [table for table in self.tables if table.at_start > 0]
        if not gaining:
            return ImportanceTable(first.times, np.ones_like(first.entering), np.ones_like(first.lasting))
        with np.errstate(over="ignore"):
            entering = sum(table.entering / table.at_start for table in gaining) / len(gaining)
            lasting = sum(table.lasting / table.at_start for table in gaining) / len(gaining)
        return ImportanceTable(
            times=first.times,
            entering=np.clip(entering, _LEAST_IMPORTANCE, 1e307),
            lasting=np.clip(lasting, _LEAST_IMPORTANCE, 1e307),
        )

    def rare_transition(self, factor: float, monitor: Monitor) -> Cause:
        """Names a transition that matters and that multiplies the value by this `factor`, if there is one.

        Any splitting would have to try such a transition that often.
        """
        if factor not in self._rare_transitions:
            gaining = [table for table in self.tables if table.at_start > 0]
            shares = [self._share_of_rare_transitions(table, factor, monitor) for table in gaining]
            self._rare_transitions[factor] = _largest(shares).cause
        return self._rare_transitions[factor]

    def blind_spot(
        self, sampler: Sampler, importance: OverTime | None, means: np.ndarray, heavy: float, monitor: Monitor
    ) -> BlindSpot:
        """The share of the sampled `means` that comes through moves each of which adds more than `heavy` mean runs.

        What lies beyond the scout's frontier is added. Importance sampling has no `importance` to split by, and makes
        no heavy moves.
        """
        weights = self._weights(sampler, importance, monitor) if importance else None
        if self._form.is_ratio:
            seen = means.tolist()
            unscouted = list(self._unscouted.gains)
        else:
            seen = [float(means.sum() if self._form is Form.SUM else means[0])]
            unscouted = [sum(self._unscouted.gains)]
        shares = [_Share(), _Share()]
        for column, table in enumerate(self.tables):
            missed = self._missed(table, weights, seen[column], heavy, monitor) if weights else _Share()
            beyond = unscouted[column] / (seen[column] or table.value or 1e-300)
            cause = self._unscouted.border if beyond > missed.size else missed.cause
            shares[column] = _Share(missed.size + beyond, cause)
        rare, common = shares
        return BlindSpot(rare=rare.size, common=common.size, cause=_largest(shares).cause)

    def blind_spot_of_plain_runs(self, monitor: Monitor) -> BlindSpot:
        """What some thousands of plain runs would miss of a ratio's common gain, such as a rare but long sojourn."""
        if not (self._form.is_ratio and self.sees_gain):
            return BlindSpot()
        table = self.tables[1]
        ones = np.ones(len(self.passage.terminal))
        missed = self._missed(table, lambda time: ones, table.value, _HEAVY_RUN, monitor)
        return BlindSpot(common=missed.size, cause=missed.cause)

    def _weights(self, sampler: Sampler, importance: OverTime, monitor: Monitor) -> OverTime:
        """The weight that a trial of this sampler has in each state."""

        def levels(time: float) -> np.ndarray:
            return np.searchsorted(sampler.splitting.thresholds, importance(time), side="right")

        weights = sampler.splitting.weights
        if sampler.effort:  # all who get to a level share its runs, also those who came by a route that no pilot took
            weights = np.maximum(weights, self._chances_of_levels(levels, len(weights), monitor))
        return lambda time: weights[levels(time)]

    def _chances_of_levels(self, levels: OverTime, count: int, monitor: Monitor) -> np.ndarray:
        """How often a run moves up to each level or beyond it, which bounds the chance that it gets there."""
        table = self.tables[0]
        jumps = self.passage.jumps
        sources = sources_of(jumps)
        chances = jumps.data * chances_of_leaving(self.passage)[sources]
        rises_to = np.zeros(count)
        for time, entries in zip(table.times.tolist(), table.entries(monitor), strict=False):
            level = levels(time)
            is_rise = level[jumps.indices] > level[sources]
            flows = entries[sources] * chances * is_rise
            rises_to += np.bincount(level[jumps.indices], flows, count)
        rises_to_or_beyond = np.cumsum(rises_to[::-1])[::-1]
        return np.minimum(rises_to_or_beyond / SCALE, 1.0)

    def _share_of_rare_transitions(self, table: GainTable, factor: float, monitor: Monitor) -> _Share:
        """The share of the table's value that comes through moves which multiply the value by this `factor`."""
        at_start = table.at_start

        def ideal_weights(time_slice: int) -> np.ndarray:
            return np.asarray(at_start / np.maximum(table.entering[time_slice], at_start))

        heavy = Heavy(ideal_weights, factor * at_start)
        carried, carried_at_start = table.carried(heavy, monitor)
        if carried_at_start > _NOTABLE_SHARE * at_start:
            return _Share(carried_at_start / at_start, cause_of(table, heavy, carried, is_merged=self._merged))
        return _Share(carried_at_start / at_start)

    def _missed(self, table: GainTable, weights: OverTime, mean: float, runs: float, monitor: Monitor) -> _Share:
        """The share of a sampled `mean` that comes through moves each of which adds more than so many `runs`."""
        scaled_mean = mean / table.unit * SCALE

        def weights_in(time_slice: int) -> np.ndarray:
            return weights(float(table.times[time_slice]))

        heavy = Heavy(weights_in, runs * max(scaled_mean, table.at_start))
        carried, carried_at_start = table.carried(heavy, monitor)
        if not carried_at_start:
            return _Share()
        cause = cause_of(table, heavy, carried, is_merged=self._merged)
        if not scaled_mean:
            return _Share(math.inf, cause)
        # The values may fall short of the whole and of the part alike, so their quotient is better than either.
        share = min(carried_at_start / table.at_start, 1.0)
        odds = share / max(1 - share, 0.01)
        if self._merged:  # a sketch that knows little of the answer cannot say how it comes about
            odds *= min(_FAR_OFF * table.at_start / scaled_mean, 1.0)
        return _Share(max(odds, carried_at_start / scaled_mean), cause)


def _largest(shares: Iterable[_Share]) -> _Share:
    return max(shares, key=lambda share: share.size, default=_Share())
