"""Causes that the goal does not mention: conditions that are far commoner than usual when a route begins."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bluemoon.compiler.layout import Layout
from bluemoon.explanation.likeness import Kind
from bluemoon.explanation.paths import Paths

# A condition tells routes apart if it is so many times commoner than usual. Slower repairs make any bystander a few
# times commoner. Less is enough to be named, if it holds on nearly all paths.
_TELLING_LIFT, _NOTABLE_LIFT, _NEARLY_ALL = 20, 3, 0.8
_LEAST_SHARE, _LEAST_PATHS = 0.02, 3  # below which a condition may be there by chance
_NEARLY_AS_GOOD = 0.8  # of the best level's share. The highest such level says most
_MOST_CAUSES = 3  # each may double the routes


class Condition(NamedTuple):
    """So many of a kind have the `value`. For counters, which have none, they are so far from their start in all."""

    kind: Kind
    value: int | None
    level: int


class Cause(NamedTuple):
    """`usual` is the share of the time for which it holds in plain runs.

    If it `splits`, other paths are another route.
    """

    condition: Condition
    usual: float
    splits: bool
    typical: int  # the median of the kind's sum of values, where it holds


class Usual:
    """What plain runs do. Each of the `series` has runs of one length, and a share of their time for each entry."""

    def __init__(self, series: Sequence[tuple[Paths, np.ndarray]], layout: Layout, start: np.ndarray) -> None:
        self._series = series
        self._layout = layout
        self.start = layout.numbers(start)
        self._levels: dict[tuple[Kind, int | None], list[np.ndarray]] = {}

    def levels(self, kind: Kind, value: int | None, states: np.ndarray) -> np.ndarray:
        total = np.zeros(len(states), np.int64)
        for member in kind.members:
            column = self._layout.column(states, member)
            total += (
                np.abs(column - self.start[member])
                if value is None
                else (column == value) * (value != self.start[member])
            )
        return total

    def share(self, condition: Condition) -> float:
        kind, value, level = condition
        if (kind, value) not in self._levels:
            self._levels[kind, value] = [self.levels(kind, value, runs.states) for runs, _ in self._series]
        pairs = zip(self._series, self._levels[kind, value], strict=True)
        return max(float(times[levels >= level].sum()) for (_, times), levels in pairs)

    def causes(self, kinds: Collection[Kind], states: np.ndarray, weights: np.ndarray) -> list[Cause]:
        """The conditions on these kinds that stand out in the `states`, where some paths begin their route."""
        valuations = self._layout.unpack(states)
        shares = weights / weights.sum()
        found = []
        is_unusual = valuations != self.start
        for kind in kinds:
            members = list(kind.members)
            if shares @ is_unusual[:, members].any(axis=1) >= _LEAST_SHARE:
                if kind.is_counter:
                    values = [None]
                else:
                    values = np.unique(valuations[:, members][is_unusual[:, members]]).tolist()
                candidates = [c for value in values for c in self._candidates(kind, value, states, shares)]
                best = max((excess for excess, _ in candidates), default=0.0)
                good = [(c.condition.level, excess, c) for excess, c in candidates if excess >= _NEARLY_AS_GOOD * best]
                found += [max(good, key=lambda entry: entry[:2])[1:]] if good else []
        return [cause for _, cause in sorted(found, key=lambda entry: -entry[0])[:_MOST_CAUSES]]

    def _candidates(
        self, kind: Kind, value: int | None, states: np.ndarray, shares: np.ndarray
    ) -> Iterator[tuple[float, Cause]]:
        levels = self.levels(kind, value, states)
        sums = np.sum([self._layout.column(states, member) for member in kind.members], axis=0)
        for level in np.unique(levels[levels > 0]).tolist():
            share = float(shares[levels >= level].sum())
            condition = Condition(kind, value, level)
            if share < _LEAST_SHARE or (levels >= level).sum() < _LEAST_PATHS:
                return
            usual = self.share(condition)
            typical = int(np.quantile(sums[levels >= level], 0.5, method="lower"))
            # The lengths of a queue shade into each other, so none of them makes a route of its own.
            is_telling = share - _TELLING_LIFT * usual >= _LEAST_SHARE
            if kind.is_wide:
                is_named = is_telling and 2 * share > 1
            else:
                is_named = is_telling or share >= max(_NEARLY_ALL, _NOTABLE_LIFT * usual)
            if is_named:
                yield share - usual, Cause(condition, usual, is_telling and not kind.is_wide, typical)
