"""Answers for chains with long-lived modes, which no single run could leave often enough.

A run from the start or from a mode ends when it gets to the next, so all runs are short. They are the steps of an
embedded semi-Markov process. Each *leg* is one mean over such runs: the chance of getting to some mode, say, or the
time taken. The answer follows from that small process, and its error from how much each leg moves it.

Most legs come with a guess. Only a guess that has bounds can spare a leg its samples.
"""

import math
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import NamedTuple, Protocol

import numpy as np

from bluemoon.estimation.context import Context
from bluemoon.estimation.out_of_range import GoalTooRare, LegTooRare
from bluemoon.options import Target
from bluemoon.plans.planner import Plan, unseen
from bluemoon.plans.precision_budget import WIDEST, widths_to_ask
from bluemoon.statistics.intervals import Estimate, combined, in_own_units, with_parts
from bluemoon.support.limits import TINY
from bluemoon.support.monitor import OutOfTime

# The legs make a table, with a row for the start and one for each other mode. It has a column for the chance of getting
# to each row's mode, and then these: the chance of ending, the payoff, and the reward and the time of a long-run mean.
END, PAYOFF, REWARD, TIME = range(-4, 0)
_ROOM = 0.95  # for Student's quantile, which is that of the leg with the fewest samples
_NEGLIGIBLE = 1e-3  # of the width allowed; a solved leg that can move the answer by less is not simulated
_HARMLESS = 1e-4  # of the answer, for the legs that have only a bound. No precision in use is that fine
_MOST_ROUNDS = 8  # of first looks at the legs, and of sharing out the precision. Each settles in two or three
_NUDGE = 1e-4  # of a mean's logarithm, to measure its effect: far above rounding, and small enough to be linear
_ROUNDING = _NUDGE**2  # of an effect that is measured so


class _Unknown(Exception):
    """A leg that matters has only a bound, for this `reason`."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason


class _Unseen(Exception):
    """The samples of a leg that matters have gained nothing."""


class Way(Enum):
    """What a run can come to or gain, beside getting to another row's mode."""

    HIT = auto()
    MISS = auto()
    STUCK = auto()  # in a state with no way out
    STUCK_RARE = auto()  # the same, times the rare rate there
    RARE = auto()
    COMMON = auto()


Columns = Mapping[Way, tuple[int, ...]]  # of the table, to which the mean of each way is added


class Mean(NamedTuple):
    """A positive mean that is part of a leg. Without a `plan`, the `guess` is exact."""

    guess: float | None
    plan: Plan | None = None
    is_solved: bool = True  # whether the guess is known to be off by less than itself
    part: object = None  # what an exact guess is, if constants can move it
    unknown: str = ""  # why it cannot be sampled, if the guess is only an upper bound and the mean may even be 0


class Legs(Protocol):
    """The legs of a chain or of a model. In place of a `Way`, a number stands for the way to that row's mode."""

    @property
    def rows(self) -> int:
        """The number of places that runs start from. Row 0 is the start's."""

    @property
    def are_exact(self) -> bool:
        """Whether it is certain which legs there are. If not, a mode may only seem to be never left."""

    def is_mode(self, row: int) -> bool:
        """Whether runs end on getting to this row's place, which the start's need not be."""

    def means(self, ways: Sequence[tuple[int, Way | int]]) -> Iterator[list[Mean]]:
        """For each row and way, the means that add up to its leg. There are none if no run goes that way."""


def log_payoff_of(table: np.ndarray, forever: float | None) -> float:
    """The logarithm of the mean payoff from row 0, for a table of logarithms, in which nothing can underflow.

    To stay among the modes for ever pays `forever`, or else the reward per unit of time. The modes are eliminated one
    by one, without a subtraction.
    """
    table = table.copy()
    with np.errstate(divide="ignore", invalid="ignore"):
        for mode in reversed(range(len(table))):
            row = table[mode]
            row[mode] = -math.inf
            leaving = np.logaddexp.reduce(row[:PAYOFF])
            if leaving > -math.inf:
                row -= leaving
            else:
                row[END] = 0.0
                row[PAYOFF] = row[REWARD] - row[TIME] if forever is None else np.log(forever)
            sources = np.flatnonzero(table[:mode, mode] > -math.inf)
            table[sources] = np.logaddexp(table[sources], table[sources, mode, None] + row)
            table[sources, mode] = -math.inf
    return float(table[0, PAYOFF])


def no_way_known(ceiling: float, context: Context) -> Estimate:
    """Warns that the scout's failure to find the goal proves nothing, and returns an estimate that says as much."""
    context.monitor.warn("the scout found no way to the goal from where some runs settle, but there may be one")
    return unseen(ceiling)


@dataclass
class _Knowledge:
    """What one estimate knows of the legs so far: the logarithm of each mean, and the estimates of the sampled ones."""

    logs: np.ndarray
    found: dict[int, Estimate] = field(default_factory=dict)


class Renewal:
    """The plan that combines some `legs` into a mean payoff. `log_payoff_of` explains `forever`."""

    def __init__(self, legs: Legs, columns: Columns, forever: float | None, ceiling: float) -> None:
        self._rows = legs.rows
        self._are_exact = legs.are_exact
        self._forever = forever
        self._ceiling = ceiling
        self._means: list[Mean] = []
        self._places: list[tuple[int, tuple[int, ...]]] = []  # the row and the columns to which each mean is added
        ways = [(row, way) for row in range(legs.rows) for way in _ways_from(row, legs, columns)]
        for (row, way), means in zip(ways, legs.means(ways), strict=True):
            own_columns = columns[way] if isinstance(way, Way) else (way,)
            self._means += means
            self._places += [(row, own_columns)] * len(means)

        guesses = np.array([1.0 if mean.guess is None else mean.guess for mean in self._means], np.float64)
        is_unknown = np.array([bool(mean.unknown) for mean in self._means], np.bool_)
        has_plan = np.array([mean.plan is not None for mean in self._means], np.bool_)
        self._log_guesses = np.log(guesses.clip(TINY))
        self._matters = self._bear_on_answer()
        self._is_only_bounded = self._matters & ((guesses < TINY) | is_unknown)
        self._is_simulated = has_plan & self._matters & ~self._is_only_bounded

    def __call__(self, target: Target, context: Context) -> Estimate:
        logs = self._log_guesses.copy()
        if not np.isfinite(logs).all():
            raise LegTooRare
        log_answer = self._log_answer(logs, self._forever)
        seems_never_left = self._forever is not None and math.isnan(self._log_answer(logs, forever=math.nan))
        if not self._are_exact and (log_answer == -math.inf or seems_never_left):
            return no_way_known(self._ceiling, context)
        if math.isinf(log_answer):  # for want of a leg, so the graph decides it
            return Estimate(math.exp(log_answer))
        try:
            return self._estimated(_Knowledge(logs), target, context)
        except _Unknown as cause:
            context.monitor.warn(f"{cause.reason}, and the answer depends on what they do there")
            return unseen(self._ceiling)
        except _Unseen:
            return unseen(self._ceiling)

    def _estimated(self, knowledge: _Knowledge, target: Target, context: Context) -> Estimate:
        """Samples the legs in rounds. Each shares out the precision anew, by what is then known of their effects."""
        found = knowledge.found
        for number, mean in enumerate(self._means):
            if mean.guess is None and self._matters[number]:
                self._sample(number, Target(target.confidence, WIDEST), knowledge, context)

        room = 1.0
        for turn in range(_MOST_ROUNDS + 1):
            value = self._value(knowledge.logs)
            allowed = target.allowed_width(value) / value
            effects = self._effects(knowledge.logs)
            sizes = np.abs(effects) * self._is_simulated
            needed = self._needed(sizes, allowed) | set(found)
            estimate = self._combined(value, effects, found, doubt=np.delete(sizes, list(needed)).sum())

            is_precise = estimate.width(target.confidence) <= allowed * value
            is_final = is_precise or not estimate.trusted or context.is_done
            if turn == _MOST_ROUNDS or (is_final and needed == set(found)):
                break
            if len(needed) > 1 and needed != set(found):  # a first look at each tells which of them are dear
                widths: Iterable[tuple[int, float]] = [(number, WIDEST) for number in sorted(needed - set(found))]
            else:
                room *= _ROOM
                effects_of_needed = {number: float(sizes[number]) for number in sorted(needed)}
                widths = widths_to_ask(effects_of_needed, found, room * allowed, target.confidence)
            try:
                for number, width in widths:
                    self._sample(number, Target(target.confidence, width), knowledge, context)
            except OutOfTime:
                if not found:
                    raise
                return replace(estimate, value=self._value(knowledge.logs), missed=(math.inf, math.inf), trusted=False)
        return replace(estimate, value=min(value, self._ceiling))

    def _sample(self, number: int, target: Target, knowledge: _Knowledge, context: Context) -> None:
        """Brings the `knowledge` of one mean up to the `target`, unless it is there already."""
        if number in knowledge.found and _is_enough(knowledge.found[number], target, context):
            return
        plan = self._means[number].plan
        assert plan
        try:
            estimate = plan(target, context)
        except GoalTooRare:
            raise LegTooRare from None
        if not (estimate.seen and estimate.value):
            raise _Unseen
        knowledge.found[number] = estimate
        knowledge.logs[number] = math.log(estimate.value)

    def _bear_on_answer(self) -> np.ndarray:
        """For each mean, whether it can have an effect at all.

        Where all means are about as large, only those have no effect that cannot have one, whatever their sizes.
        """
        logs = np.random.default_rng(0).uniform(-1, 0, len(self._means))
        if not math.isfinite(self._log_answer(logs, self._forever)):
            return np.zeros(len(logs), np.bool_)
        return self._effects(logs, least=_ROUNDING / 100) != 0

    def _log_answer(self, logs: np.ndarray, forever: float | None) -> float:
        """The logarithm of the answer, given that of each mean."""
        table = np.full((self._rows, self._rows + 4), -math.inf)
        for (row, columns), log in zip(self._places, logs.tolist(), strict=True):
            for column in columns:
                table[row, column] = np.logaddexp(table[row, column], log)
        return log_payoff_of(table, forever)

    def _value(self, logs: np.ndarray) -> float:
        """The answer, provided that it is the same wherever some means lie below their bounds."""
        bounded = np.flatnonzero(self._is_only_bounded).tolist()
        if not all(self._means[number].is_solved for number in bounded):
            raise LegTooRare
        for number in bounded:
            self._require_harmless([number], logs)
        self._require_harmless(bounded, logs)
        log_answer = self._log_answer(logs, self._forever)
        has_all_digits = abs(log_answer) <= -math.log(sys.float_info.min)  # as a double, and so has its inverse
        if not has_all_digits:
            raise GoalTooRare
        return math.exp(log_answer)

    def _require_harmless(self, numbers: Iterable[int], logs: np.ndarray) -> None:
        """Raises unless the answer stays the same if these means, which have only a bound, are 0."""
        numbers = list(numbers)
        without = logs.copy()
        without[numbers] = -math.inf
        change = self._log_answer(without, self._forever) - self._log_answer(logs, self._forever)
        if abs(change) < _HARMLESS:
            return
        reason = max((self._means[number].unknown for number in numbers), default="")
        if reason:
            raise _Unknown(reason)
        raise LegTooRare

    def _effects(self, logs: np.ndarray, least: float = _ROUNDING) -> np.ndarray:
        """The derivative of the answer's logarithm by that of each mean. One that is below the `least` counts as 0."""
        nudged_logs = logs + _NUDGE * np.eye(len(logs))
        nudged = np.array([self._log_answer(row, self._forever) for row in nudged_logs])
        effects = (nudged - self._log_answer(logs, self._forever)) / _NUDGE
        return np.asarray(effects * (np.abs(effects) > least))

    def _needed(self, sizes: np.ndarray, allowed: float) -> set[int]:
        """The means to sample, given the `sizes` of their effects and the relative width that is `allowed`."""
        is_rough = np.array([not mean.is_solved for mean in self._means], np.bool_) & self._is_simulated
        is_notable = sizes > _NEGLIGIBLE * allowed
        needed = set(np.flatnonzero(is_rough | is_notable).tolist())
        if not needed and self._is_simulated.any():  # an answer without a sample would pass for the graph's verdict
            return {int(np.argmax(sizes + self._is_simulated))}
        return needed

    def _combined(self, value: float, effects: np.ndarray, found: dict[int, Estimate], doubt: float) -> Estimate:
        """The answer with its error. `doubt` is the share by which the means without samples may move the value."""
        slopes = [effect * value for effect in effects.tolist()]  # by the logarithm of each mean
        sampled = [in_own_units(estimate) for estimate in found.values()]
        estimate = combined(value, sampled, [slopes[number] for number in found], float(doubt) * value)
        if sampled and not estimate.grain:
            estimate = replace(estimate, grain=value * min(leg.grain for leg in sampled))
        exact_parts = [(mean.part, slope) for mean, slope in zip(self._means, slopes, strict=True) if mean.part]
        return with_parts(replace(estimate, ceiling=self._ceiling), exact_parts)


def _ways_from(row: int, legs: Legs, columns: Columns) -> list[Way | int]:
    """The ways that count for the answer, and the way to each other mode."""
    other_modes = [other for other in range(legs.rows) if other != row and legs.is_mode(other)]
    return [*columns, *other_modes]


def _is_enough(estimate: Estimate, target: Target, context: Context) -> bool:
    """Whether a mean needs no more samples, since it meets the relative `target` or the user fixed their number."""
    return bool(context.settings.samples) or estimate.width(target.confidence) <= target.width * estimate.value
