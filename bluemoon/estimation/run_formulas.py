"""The five formulas that a run on the fly works out in each state, and what must hold of them."""

import math
from typing import NamedTuple

import numpy as np

from bluemoon.compiler.evaluator import evaluate_in_state
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.spans import span_over
from bluemoon.errors import ModelError, NegativeReward
from bluemoon.model.derived import joined, operation
from bluemoon.model.expressions import Expression, Literal, Operation, literal, walk

_EVEN_CANDIDATES = 20_000  # twice the thresholds that a user may list; beyond, they are spaced by ratio


class RunFormulas(NamedTuple):
    """They are in the order in which a probe writes their values.

    A run ends on entering a state where `stop` is not 0 or the `terminal_reward` is positive, and gains that reward.
    Until then it gains at the two rates.
    """

    importance: Expression
    stop: Expression
    terminal_reward: Expression
    rare_rate: Expression
    common_rate: Expression

    def without_importance(self) -> "RunFormulas":
        """The same with an importance of 0, for methods that have their own."""
        return self._replace(importance=literal(0, self.importance.place))

    def validity(self, layout: Layout) -> Expression:
        """A test that the importance is finite, and the gains finite and not negative.

        It leaves out what the ranges of the variables already ensure.
        """
        ranges = _ranges_of(layout)
        tests = []
        for gain in (self.terminal_reward, self.rare_rate, self.common_rate):
            low, high = span_over(gain, ranges)
            if not 0 <= low <= high < math.inf:
                tests.append(operation("&", operation(">=", gain, 0), operation("<", gain, math.inf)))
        low, high = span_over(self.importance, ranges)
        if not math.isfinite(high - low):
            is_finite = operation("=", operation("*", self.importance, 0.0), 0)
            tests.append(is_finite)
        return joined("&", tests, True, self.importance.place)

    def require_valid(self, layout: Layout, state: np.ndarray) -> None:
        """Raises an error that names the formula which fails that test in this state, if any does."""
        for position, formula in enumerate(self):
            value = evaluate_in_state(formula, layout, state)
            is_importance = position == 0
            if math.isfinite(value) and (is_importance or value >= 0):
                continue
            name = "the importance function" if is_importance else "the reward"
            error_type = NegativeReward if math.isfinite(value) else ModelError
            raise error_type(f"{name} is {value:g} in the state {layout.describe(state)}", formula.place)


def candidate_thresholds(importance: Expression, layout: Layout, at_start: float) -> np.ndarray:
    """The values above the start's at which a threshold may lie.

    The function's values are unknown, so a fine grid stands in: whole numbers if it can take no others.
    """
    _, top = span_over(importance, _ranges_of(layout))
    if top <= at_start:
        return np.zeros(0)
    reach = min(top - at_start, 1e100)
    stride = 1.0
    if any(map(_makes_fractions, walk(importance))):
        stride = 10.0 ** math.floor(math.log10(min(reach, 1e3) / 1e3))
    rises = stride * np.arange(1, min(reach / stride, _EVEN_CANDIDATES) + 1)
    if len(rises) == _EVEN_CANDIDATES:
        rises = np.append(rises, np.geomspace(rises[-1], reach, _EVEN_CANDIDATES))
    decimals = max(-math.floor(math.log10(stride)), 0)
    values = np.unique((at_start + rises).round(decimals))
    return values[values > at_start]


def _makes_fractions(node: Expression) -> bool:
    if isinstance(node, Literal):
        return bool(node.value % 1)
    return isinstance(node, Operation) and node.operator in ("/", "log")


def _ranges_of(layout: Layout) -> list[tuple[int, int]]:
    return [(variable.low, variable.high) for variable in layout.variables]
