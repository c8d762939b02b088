"""Causes that the goal does not mention: conditions that are far commoner than usual when a route begins."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bluemoon.compiler.layout import Layout
from bluemoon.explanation.kinds import Kind
from bluemoon.explanation.setting import PlainRuns

# A condition tells routes apart if it is so many times commoner than usual. Slower repairs make any bystander a few
# times commoner.
_TELLING_LIFT = 20
_NOTABLE_LIFT = 3  # which is enough for a condition to be named, if it holds on most paths
_MOST = 0.8  # of the paths, and of the best condition's excess for another to be nearly as good
_LEAST_SHARE = 0.02  # of the paths, below which a condition may be there by chance
_LEAST_PATHS = 3  # the same
_MOST_CAUSES = 3  # each may double the routes


class Condition(NamedTuple):
    """At `least` so many of a kind have the `value`. Counters have none, and are so far from their start in all."""

    kind: Kind
    value: int | None
    least: int


class Cause(NamedTuple):
    """A condition that stands out where a route begins."""

    condition: Condition
    usual: float  # the share of the time for which it holds in plain runs
    splits: bool  # whether the paths without it are another route
    typical: int  # the median of the kind's sum of values, where it holds


class _Candidate(NamedTuple):
    cause: Cause
    excess: float  # of its share of the paths over its usual share of the time


class Usual:
    """What plain runs do. Each of the `series` has runs of one length, and each entry's share of their time."""

    def __init__(self, series: Sequence[PlainRuns], layout: Layout, start: np.ndarray) -> None:
        self.start = layout.numbers(start)
        self._series = series
        self._layout = layout
        self._usual_amounts: dict[tuple[Kind, int | None], list[np.ndarray]] = {}

    def holds(self, condition: Condition, states: np.ndarray) -> np.ndarray:
        """For each state, whether the condition holds there."""
        return self._amounts(condition.kind, condition.value, states) >= condition.least

    def causes(self, kinds: Collection[Kind], states: np.ndarray, weights: np.ndarray) -> list[Cause]:
        """The conditions on these kinds that stand out most in the `states`, where some paths begin their route."""
        valuations = self._layout.unpack(states)
        shares = weights / weights.sum()
        is_unusual = valuations != self.start
        found = list[_Candidate]()
        for kind in kinds:
            members = list(kind.members)
            if shares @ is_unusual[:, members].any(axis=1) < _LEAST_SHARE:
                continue
            unusual_values = valuations[:, members][is_unusual[:, members]]
            values = [None] if kind.is_counter else np.unique(unusual_values).tolist()
            candidates = [candidate for value in values for candidate in self._candidates(kind, value, states, shares)]
            found += _most_telling(candidates)
        found.sort(key=lambda candidate: -candidate.excess)
        return [candidate.cause for candidate in found[:_MOST_CAUSES]]

    def _amounts(self, kind: Kind, value: int | None, states: np.ndarray) -> np.ndarray:
        """For each state, how many of the kind have changed to the `value`, or how far its counters have moved."""
        total = np.zeros(len(states), np.int64)
        for member in kind.members:
            column = self._layout.column(states, member)
            if value is None:
                total += np.abs(column - self.start[member])
            elif value != self.start[member]:
                total += column == value
        return total

    def _usual_share(self, condition: Condition) -> float:
        """The share of the time for which it holds in plain runs, going by the series in which that is largest."""
        kind, value, least = condition
        if (kind, value) not in self._usual_amounts:
            self._usual_amounts[kind, value] = [self._amounts(kind, value, runs.paths.states) for runs in self._series]
        pairs = zip(self._series, self._usual_amounts[kind, value], strict=True)
        return max(float(runs.sojourns[amounts >= least].sum()) for runs, amounts in pairs)

    def _candidates(
        self, kind: Kind, value: int | None, states: np.ndarray, shares: np.ndarray
    ) -> Iterator[_Candidate]:
        """The conditions on one kind and value that are common enough in the `states` to be named."""
        amounts = self._amounts(kind, value, states)
        sums = np.sum([self._layout.column(states, member) for member in kind.members], axis=0)
        for least in np.unique(amounts[amounts > 0]).tolist():
            holds = amounts >= least
            share = float(shares[holds].sum())
            if share < _LEAST_SHARE or holds.sum() < _LEAST_PATHS:
                return
            condition = Condition(kind, value, least)
            usual = self._usual_share(condition)
            is_telling = share - _TELLING_LIFT * usual >= _LEAST_SHARE
            if kind.is_wide:  # the lengths of a queue shade into each other, so none of them makes a route of its own
                is_named = is_telling and 2 * share > 1
            else:
                is_named = is_telling or share >= max(_MOST, _NOTABLE_LIFT * usual)
            if is_named:
                typical = int(np.quantile(sums[holds], 0.5, method="lower"))
                cause = Cause(condition, usual, splits=is_telling and not kind.is_wide, typical=typical)
                yield _Candidate(cause, excess=share - usual)


def _most_telling(candidates: list[_Candidate]) -> list[_Candidate]:
    """Of those that stand out nearly as much as any, the one that demands most, since that says most."""
    best = max((candidate.excess for candidate in candidates), default=0.0)
    good = [candidate for candidate in candidates if candidate.excess >= _MOST * best]
    if not good:
        return []
    return [max(good, key=lambda candidate: (candidate.cause.condition.least, candidate.excess))]
