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
from bluemoon.estimation.out_of_range import LegTooRare
from bluemoon.importance.gain_table import GainTable, Heavy
from bluemoon.numerical.solution import SCALE
from bluemoon.simulation.weighted import ImportanceTable
from bluemoon.statistics.blind_spots import BlindSpot
from bluemoon.statistics.intervals import Form
from bluemoon.support.monitor import Monitor

_LEAPING_SHARE = 0.02  # of the answer: more than the usual precision can leave out
_FAR_OFF = 10  # times too low, for a sketch. Those that have all that matters in their cells are nearer
_HEAVY_RUN = 300  # times the mean gain. One such run moves the mean of a few thousand by more than its error
_UNLIKELY = 0.01  # the chance of a transition that a warning blames
_LEAST_IMPORTANCE = 1 / 64  # where a sketch sees no gain, there may yet be some, so no weight may grow without limit
_LONGEST_ROUTE = 2000  # steps; a route is followed only to name a state in a warning, so it need not be whole

OverTime = Callable[[float], np.ndarray]  # a number for each state, at a time


class Unscouted(NamedTuple):
    """The most that runs may gain, in each column, where the scout has not been; and where that begins."""

    gains: tuple[float, float] = (0.0, 0.0)
    border: str = ""


class ApproximateValues:
    """In a `merged` passage, each state stands for others like it. The `known` tables need not be made again.

    It may give up if it `is_brief`.
    """

    def __init__(
        self,
        passage: FirstPassage,
        form: Form,
        monitor: Monitor,
        unscouted: Unscouted | None = None,
        merged: bool = False,
        known: Iterable[GainTable] = (),
        is_brief: bool = False,
    ) -> None:
        self.passage = passage
        self._unscouted = unscouted or Unscouted()
        self._merged = merged
        self._form = form
        columns = passage.gains.T if form.is_ratio else [passage.gains.sum(axis=1)]
        own = [table for table in known if table.passage is passage]
        self.tables = [
            next((table for table in own if np.array_equal(table.gains, column)), None)
            or GainTable(passage, column, monitor, is_brief)
            for column in columns
        ]
        if not all(math.isfinite(table.at_start) for table in self.tables):
            raise LegTooRare  # runs last so long that their gains overflow
        self._rare_transitions: dict[float, str] = {}

    @property
    def value(self) -> float:
        """The mean gain of a run; in a ratio, the rare one."""
        return self.tables[0].value

    @property
    def answer(self) -> float:
        """The problem's value, or 0 if it sees no gain."""
        rare = self.value
        common = self.tables[-1].value if len(self.tables) > 1 else 1.0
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
    def is_dear(self) -> bool:
        return any(table.is_dear for table in self.tables)

    @property
    def sees_gain(self) -> bool:
        return all(table.at_start > 0 for table in self.tables)

    @property
    def underflows(self) -> bool:
        """Whether it has every state and sees no rare gain, although a run can make one."""
        table = self.tables[0]
        is_whole = not (self._merged or any(self._unscouted.gains))
        return is_whole and table.is_sharp and not (table.at_start or table.is_nil)

    @cached_property
    def importance_table(self) -> ImportanceTable:
        """Both means of a ratio count alike, since their relative errors do."""
        seen = [table for table in self.tables if table.at_start > 0]
        first = self.tables[0]
        if not seen:
            return ImportanceTable(first.times, np.ones_like(first.entering), np.ones_like(first.lasting))
        with np.errstate(over="ignore"):
            entering = sum(table.entering / table.at_start for table in seen) / len(seen)
            lasting = sum(table.lasting / table.at_start for table in seen) / len(seen)
        return ImportanceTable(
            first.times, *(np.clip(table, _LEAST_IMPORTANCE, 1e307) for table in (entering, lasting))
        )

    def rare_transition(self, factor: float, monitor: Monitor) -> str:
        """A transition that matters, and that multiplies the value by this factor. Any splitting tries it as often."""
        if factor not in self._rare_transitions:
            found = [self._rare_transition_in(table, factor, monitor) for table in self.tables if table.at_start > 0]
            self._rare_transitions[factor] = max(found, default=(0.0, ""))[1]
        return self._rare_transitions[factor]

    def blind_spot(
        self, sampler: Sampler, importance: OverTime | None, means: np.ndarray, heavy: float, monitor: Monitor
    ) -> BlindSpot:
        """The share of the `means` that comes through moves each of which adds more than `heavy` mean runs.

        Weighted sampling has no `importance` to split by, and makes no heavy moves.
        """
        weights = self._weights(sampler, importance, monitor) if importance else None
        found = [(0.0, ""), (0.0, "")]
        gains = self._unscouted.gains
        if len(self.tables) == 1:
            means = np.array([means.sum() if self._form is Form.SUM else means[0]])
            gains = (sum(gains), 0.0)
        for column, (table, mean) in enumerate(zip(self.tables, means.tolist(), strict=True)):
            if weights:
                missed, cause = self._missed(table, weights, mean, heavy, monitor)
            else:
                missed, cause = (0.0, "")
            beyond = gains[column] / (mean or table.value or 1e-300)
            if beyond > missed:
                cause = self._unscouted.border
            found[column] = missed + beyond, cause
        return BlindSpot(found[0][0], found[1][0], max(found)[1])

    def blind_spot_of_plain_runs(self, monitor: Monitor) -> BlindSpot:
        """What some thousands of them would miss of a ratio's common gain, such as a rare but very long sojourn."""
        if not (self._form.is_ratio and self.sees_gain):
            return BlindSpot()
        table = self.tables[1]
        ones = np.ones(len(self.passage.terminal))
        missed, cause = self._missed(table, lambda time: ones, table.value, _HEAVY_RUN, monitor)
        return BlindSpot(0.0, missed, cause)

    def _weights(self, sampler: Sampler, importance: OverTime, monitor: Monitor) -> OverTime:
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
        rises = np.zeros(count)
        chances = jumps.data * self._chances_of_leaving[sources]
        for time, entries in zip(table.times.tolist(), table.entries(monitor), strict=False):
            level = levels(time)
            flows = entries[sources] * chances * (level[jumps.indices] > level[sources])
            rises += np.bincount(level[jumps.indices], flows, count)
        return np.minimum(np.cumsum(rises[::-1])[::-1] / SCALE, 1.0)

    def _rare_transition_in(self, table: GainTable, factor: float, monitor: Monitor) -> tuple[float, str]:
        start = table.at_start
        heavy = Heavy(lambda number: start / np.maximum(table.entering[number], start), factor * start)
        carried, at_start = table.carried(heavy, monitor)
        return at_start / start, self._describe(table, heavy, carried) if at_start > _LEAPING_SHARE * start else ""

    def _missed(
        self, table: GainTable, weights: OverTime, mean: float, runs: float, monitor: Monitor
    ) -> tuple[float, str]:
        scaled_mean = mean / table.unit * SCALE
        times = table.times
        heavy = Heavy(lambda number: weights(float(times[number])), runs * max(scaled_mean, table.at_start))
        carried, at_start = table.carried(heavy, monitor)
        if not at_start:
            return 0.0, ""
        # The values may fall short of the whole and of the part alike, so their quotient is better than either.
        share = min(at_start / table.at_start, 1.0)
        odds = share / max(1 - share, 0.01)
        if self._merged and scaled_mean:  # a sketch that knows little of the answer cannot say how it comes about
            odds *= min(_FAR_OFF * table.at_start / scaled_mean, 1.0)
        missed = max(odds, at_start / scaled_mean if scaled_mean else math.inf)
        return missed, self._describe(table, heavy, carried)

    def _describe(self, table: GainTable, heavy: Heavy, carried: np.ndarray) -> str:
        """Follow the greatest flows up to a heavy move, and name the least likely of the last few moves."""
        passage = self.passage
        jumps = self.passage.jumps
        route = list[int]()
        state = passage.start
        passed = np.zeros(len(passage.terminal), np.bool_)
        weights = np.array([heavy.weights(number) for number in range(len(carried))])
        while len(route) < _LONGEST_ROUTE:
            passed[state] = True
            entries = np.arange(jumps.indptr[state], jumps.indptr[state + 1])
            targets = jumps.indices[entries]
            is_heavy = weights[:, [state]] * table.entering[:, targets] > heavy.limit
            worths = np.where(is_heavy, table.entering[:, targets], carried[:, targets] * ~passed[targets])
            flows = jumps.data[entries] * worths
            if not flows.any():
                break
            best = int(np.argmax(flows.sum(axis=0)))
            route.append(int(entries[best]))
            if 2 * flows[is_heavy[:, best], best].sum() >= flows[:, best].sum():
                break
            state = targets[best]
        if not route:
            return "the simulation has seldom or never taken a route that matters"
        sources = sources_of(jumps)
        chances = [jumps.data[entry] * self._chances_of_leaving[sources[entry]] for entry in route[-3:]]
        entry = route[-3:][int(np.argmin(chances))]
        chance = min(chances)
        source, target = (self._named(int(end[entry])) for end in (sources, jumps.indices))
        if chance > _UNLIKELY:
            return f"the simulation has seldom or never taken a route that matters, through {source}"
        return (
            f"much of the answer comes from a single unlikely transition, from {source} to {target}"
            f" with probability {chance:.2g}, which no splitting can shorten"
        )

    def _named(self, state: int) -> str:
        return "a state like " * (self._merged and state != self.passage.start) + self.passage.describe(state)

    @cached_property
    def _chances_of_leaving(self) -> np.ndarray:
        """Each state, before the deadline."""
        timing = self.passage.timing
        if timing and timing.window.end < math.inf:
            return np.asarray(-np.expm1(-timing.exit_rate * timing.window.end))
        return np.ones(len(self.passage.terminal))
