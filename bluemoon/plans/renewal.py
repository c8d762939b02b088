"""Answers for chains with long-lived modes, which no single run could leave often enough.

A run from the start or from a mode ends when it gets to the next, so all runs are short. Each *leg* is one mean over
such runs: the chance of getting to some mode, say, or the time taken. The modes then form a small chain, from which the
answer follows, and its error from how much each leg moves it.

Most legs come with a guess. Only a guess that has bounds can spare a leg its samples.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple, Protocol

import numpy as np

from bluemoon.estimation.context import Context
from bluemoon.estimation.out_of_range import GoalTooRare, LegTooRare
from bluemoon.options import Target
from bluemoon.plans.planner import Plan
from bluemoon.plans.precision_budget import WIDEST, widths_to_ask
from bluemoon.statistics.intervals import Estimate, combined, in_own_units, with_parts
from bluemoon.support.monitor import OutOfTime

# The last columns of the table, after one for each regeneration state. Row 0 is the start's, which may be a regeneration state too.
END, PAYOFF, REWARD, TIME = range(-4, 0)
_ROOM = 0.95  # for Student's quantile, which is that of the leg with the fewest samples
_NEGLIGIBLE = 1e-3  # of the width allowed; a solved leg that can move the answer by less is not simulated
_HARMLESS = 1e-4  # of the answer, for the legs that have only a bound. No precision in use is that fine
_MOST_ROUNDS = 6  # of sharing out the precision among the legs; the shares settle in two or three
_NUDGE = 1e-4  # of a mean's logarithm, to measure its effect: far above rounding, and small enough to be linear
_ROUNDING = 1e-8  # of an effect that is measured so
_LEAST_MEAN = 1e-300  # below which the samples of a leg would lose their digits
_LARGEST_EXPONENT = 708.0  # of a double that has all its digits, either way


class _Unknown(Exception):
    """A leg that matters has only a bound."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason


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
    """One that is positive. Without a `plan`, the `guess` is exact."""

    guess: float | None
    plan: Plan | None = None
    is_solved: bool = True  # whether the guess is known to be off by less than itself
    part: object = None  # what an exact guess is, if constants can move it
    unknown: str = ""  # why it cannot be sampled, if the guess is only an upper bound and the mean may even be 0


class Legs(Protocol):
    """Those of a chain or of a model. A number stands for the way to that row's mode."""

    @property
    def rows(self) -> int: ...

    @property
    def are_exact(self) -> bool:
        """Unless they are, some may be missing, and a mode may only seem to be never left."""

    def is_mode(self, row: int) -> bool: ...

    def means(self, ways: Sequence[tuple[int, Way | int]]) -> Iterator[list[Mean]]:
        """For each row and way, those that add up to its leg. There are none if no run goes that way."""


def log_payoff_of(table: np.ndarray, forever: float | None) -> float:
    """The logarithm of the mean payoff from row 0, for a table of logarithms, in which nothing can underflow.

    To stay among regeneration states for ever pays `forever`, or else the reward per unit of time. The regeneration states are eliminated one by
    one, without a subtraction.
    """
    table = table.copy()
    with np.errstate(divide="ignore", invalid="ignore"):
        for regeneration_state in reversed(range(len(table))):
            row = table[regeneration_state]
            row[regeneration_state] = -math.inf
            leaving = np.logaddexp.reduce(row[:PAYOFF])
            if leaving > -math.inf:
                row -= leaving
            else:
                row[END] = 0.0
                row[PAYOFF] = row[REWARD] - row[TIME] if forever is None else np.log(forever)
            earlier = np.flatnonzero(table[:regeneration_state, regeneration_state] > -math.inf)
            table[earlier] = np.logaddexp(table[earlier], table[earlier, regeneration_state, None] + row)
            table[earlier, regeneration_state] = -math.inf
    return float(table[0, PAYOFF])


def no_way_known(ceiling: float, context: Context) -> Estimate:
    context.monitor.warn("the scout found no way to the goal from where some runs settle, but there may be one")
    return _unseen(ceiling)


def _unseen(ceiling: float) -> Estimate:
    return Estimate(0.0, ceiling=ceiling, seen=False, trusted=False)


class Renewal:
    """A plan. See `log_payoff_of` for `forever`."""

    def __init__(self, legs: Legs, columns: Columns, forever: float | None, ceiling: float) -> None:
        self._rows = legs.rows
        self._whole = legs.are_exact
        self._forever = forever
        self._ceiling = ceiling
        self._legs: list[Mean] = []
        self._places: list[tuple[int, tuple[int, ...]]] = []
        ways = [(row, way) for row in range(legs.rows) for way in _ways_from(row, legs, columns)]
        for (row, way), means in zip(ways, legs.means(ways), strict=True):
            self._legs += means
            self._places += [(row, columns[way] if isinstance(way, Way) else (way,))] * len(means)

        guesses = np.array([1.0 if leg.guess is None else leg.guess for leg in self._legs], np.float64)
        self._log_guesses = np.log(guesses.clip(_LEAST_MEAN))
        self._matters = self._bear_on_answer()
        is_unknown = np.array([bool(leg.unknown) for leg in self._legs], np.bool_)
        self._is_bounded = self._matters & ((guesses < _LEAST_MEAN) | is_unknown)
        has_plan = np.array([leg.plan is not None for leg in self._legs], np.bool_)
        self._is_simulated = has_plan & self._matters & ~self._is_bounded

    def _bear_on_answer(self) -> np.ndarray:
        """Where all legs are about as large, only those have no effect that cannot have one, whatever their means."""
        logs = np.random.default_rng(0).uniform(-1, 0, len(self._legs))
        if not math.isfinite(self._log_answer(logs, self._forever)):
            return np.zeros(len(logs), np.bool_)
        return self._effects(logs, least=_ROUNDING / 100) != 0

    def __call__(self, target: Target, context: Context) -> Estimate:
        logs = self._log_guesses.copy()
        if not np.isfinite(logs).all():
            raise LegTooRare
        answer = self._log_answer(logs, self._forever)
        seems_trapped = self._forever is not None and math.isnan(self._log_answer(logs, math.nan))
        if not self._whole and (answer == -math.inf or seems_trapped):
            return no_way_known(self._ceiling, context)
        if math.isinf(answer):  # for want of a leg, so the graph decides it
            return Estimate(math.exp(answer))
        try:
            return self._estimated(logs, target, context)
        except _Unknown as cause:
            context.monitor.warn(f"{cause.reason}, and the answer depends on what they do there")
            return _unseen(self._ceiling)

    def _estimated(self, logs: np.ndarray, target: Target, context: Context) -> Estimate:
        """`logs` holds the logarithm of each leg's mean, as far as that is known."""
        found: dict[int, Estimate] = {}
        unknown = [number for number, leg in enumerate(self._legs) if leg.guess is None and self._matters[number]]
        if not self._sampled(dict.fromkeys(unknown, WIDEST).items(), target.confidence, found, logs, context):
            return _unseen(self._ceiling)
        for turn in range(_MOST_ROUNDS + 1):
            value = self._value(logs)
            allowed = target.allowed_width(value) / value
            effects = self._effects(logs)
            sizes = np.abs(effects) * self._is_simulated
            needed = self._needed(sizes, allowed) | set(found)
            estimate = self._combined(value, effects, found, doubt=np.delete(sizes, list(needed)).sum())
            is_precise = estimate.width(target.confidence) <= allowed * value
            is_final = is_precise or not estimate.trusted or context.is_done
            if turn == _MOST_ROUNDS or (needed == set(found) and is_final):
                break
            asked = {number: float(sizes[number]) for number in sorted(needed)}
            widths = widths_to_ask(asked, found, _ROOM ** (turn + 1) * allowed, target.confidence)
            try:
                if not self._sampled(widths, target.confidence, found, logs, context):
                    return _unseen(self._ceiling)
            except OutOfTime:
                if not found:
                    raise
                return replace(estimate, value=self._value(logs), missed=(math.inf, math.inf), trusted=False)
        return replace(estimate, value=min(value, self._ceiling))

    def _sampled(
        self,
        widths: Iterable[tuple[int, float]],
        confidence: float,
        found: dict[int, Estimate],
        logs: np.ndarray,
        context: Context,
    ) -> bool:
        """Bring `found` and `logs` up to these widths for some legs. Returns whether each has been seen."""
        for number, width in widths:
            target = Target(confidence, width)
            if number in found and _is_enough(found[number], target, context):
                continue
            plan = self._legs[number].plan
            assert plan
            try:
                found[number] = plan(target, context)
            except GoalTooRare:
                raise LegTooRare from None
            if not (found[number].seen and found[number].value):
                return False
            logs[number] = math.log(found[number].value)
        return True

    def _log_answer(self, logs: np.ndarray, forever: float | None) -> float:
        table = np.full((self._rows, self._rows + 4), -math.inf)
        for (row, columns), log in zip(self._places, logs.tolist(), strict=True):
            for column in columns:
                table[row, column] = np.logaddexp(table[row, column], log)
        return log_payoff_of(table, forever)

    def _value(self, logs: np.ndarray) -> float:
        """The answer, provided that it is the same wherever some legs lie below their bounds."""
        answer = self._log_answer(logs, self._forever)
        bounded = np.flatnonzero(self._is_bounded).tolist()
        if not all(self._legs[number].is_solved for number in bounded):
            raise LegTooRare
        for dropped in [*([number] for number in bounded), bounded]:
            without = logs.copy()
            without[dropped] = -math.inf
            if not abs(self._log_answer(without, self._forever) - answer) < _HARMLESS:
                reason = max(self._legs[number].unknown for number in dropped)
                raise _Unknown(reason) if reason else LegTooRare
        if abs(answer) > _LARGEST_EXPONENT:
            raise GoalTooRare
        return math.exp(answer)

    def _effects(self, logs: np.ndarray, least: float = _ROUNDING) -> np.ndarray:
        """The derivative of the answer's logarithm by that of each leg."""
        nudged = [self._log_answer(row, self._forever) for row in logs + _NUDGE * np.eye(len(logs))]
        effects = (np.array(nudged) - self._log_answer(logs, self._forever)) / _NUDGE
        return np.asarray(effects * (np.abs(effects) > least))

    def _needed(self, sizes: np.ndarray, allowed: float) -> set[int]:
        """The legs to sample, given the sizes of their effects and the relative width that is allowed."""
        is_rough = np.array([not leg.is_solved for leg in self._legs], np.bool_) & self._is_simulated
        needed = set(np.flatnonzero(is_rough | (sizes > _NEGLIGIBLE * allowed)).tolist())
        if not needed and self._is_simulated.any():  # an answer without a sample would pass for the graph's verdict
            return {int(np.argmax(sizes + self._is_simulated))}
        return needed

    def _combined(self, value: float, effects: np.ndarray, found: dict[int, Estimate], doubt: float) -> Estimate:
        """`doubt` is the share by which the legs without samples may move the value."""
        sampled = [in_own_units(estimate) for estimate in found.values()]
        estimate = combined(value, sampled, [float(effects[number]) * value for number in found], float(doubt) * value)
        if sampled and not estimate.grain:
            estimate = replace(estimate, grain=value * min(leg.grain for leg in sampled))
        exact = ((leg.part, float(effect) * value) for leg, effect in zip(self._legs, effects, strict=True) if leg.part)
        return with_parts(replace(estimate, ceiling=self._ceiling), exact)


def _ways_from(row: int, legs: Legs, columns: Columns) -> list[Way | int]:
    return [*columns, *(other for other in range(legs.rows) if other != row and legs.is_mode(other))]


def _is_enough(estimate: Estimate, target: Target, context: Context) -> bool:
    return bool(context.settings.samples) or estimate.width(target.confidence) <= target.width * estimate.value
