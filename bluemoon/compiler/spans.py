"""Interval arithmetic: the least and greatest value that an expression can take. A bool counts as 0 or 1.

A *span* is such an interval. The span of a formula thus says whether it holds always, and whether it may hold at all.
"""

import math
from collections.abc import Callable, Sequence

from bluemoon.model.checked import CheckedModel, RewardStructure
from bluemoon.model.expressions import Expression, Literal, Lookup, Operation, Reading, Type, fold

Span = tuple[float, float]
Box = list[tuple[int, int]]  # a set of states, given by the least and the greatest value of each variable
ANYTHING: Span = (-math.inf, math.inf)


def span_over(expression: Expression, box: Sequence[Span]) -> Span:
    """The span of an expression over all states in the box, which holds a span for each variable."""
    return span_given(expression, box.__getitem__)


def span_given(
    expression: Expression, span_of_variable: Callable[[int], Span], known: dict[Expression, Span] | None = None
) -> Span:
    """The span of an expression, given that of each variable. `known` keeps the spans of nodes for later calls."""

    def combine(node: Expression, spans: list[Span]) -> Span:
        if isinstance(node, Reading):
            return span_of_variable(node.variable)
        return span_of(node, spans)

    return fold(expression, combine, done=known)


def may_hold(formula: Expression, box: Sequence[Span]) -> bool:
    """Whether the formula may be true somewhere in the box. Only a no is certain."""
    _, sometimes = span_over(formula, box)
    return bool(sometimes)


def must_hold(formula: Expression, box: Sequence[Span]) -> bool:
    """Whether the formula is shown to be true everywhere in the box. Only a yes is certain."""
    always, _ = span_over(formula, box)
    return bool(always)


def magnitude(span: Span) -> float:
    """The greatest absolute value in a span."""
    low, high = span
    return max(abs(low), abs(high))


def are_finite(spans: Sequence[Span]) -> bool:
    """Whether all ends are finite, so that none of the spans can hide a NaN."""
    return all(math.isfinite(low) and math.isfinite(high) for low, high in spans)


def span_of_sum(spans: Sequence[Span]) -> Span:
    return sum(low for low, _ in spans), sum(high for _, high in spans)


def hull(spans: Sequence[Span]) -> Span:
    """The least span that holds all of these."""
    return min(low for low, _ in spans), max(high for _, high in spans)


def span_of(node: Expression, spans: Sequence[Span]) -> Span:
    """The span of a node, given those of its operands. A span with an infinite end may also hide a NaN."""
    if isinstance(node, Literal) and math.isfinite(node.value):
        return node.value, node.value
    if isinstance(node, Lookup):
        return min(node.table), max(node.table)
    if isinstance(node, Operation) and are_finite(spans):
        span = _span_of_arithmetic(node.operator, spans) or _span_of_logic(node.operator, spans)
        if span:
            return span
    return (0, 1) if node.type is Type.BOOL else ANYTHING


def _span_of_arithmetic(operator: str, spans: Sequence[Span]) -> Span | None:
    """The span of arithmetic on finite spans, or None if there is no rule here. `&` and `|` are `min` and `max`."""
    low, high = spans[0]
    other_low, other_high = spans[-1]
    match operator:
        case "+":
            return low + other_low, high + other_high
        case "-":
            return low - other_high, high - other_low
        case "neg":
            return -high, -low
        case "*":
            corners = [float(left) * right for left in (low, high) for right in (other_low, other_high)]
            return min(corners), max(corners)
        case "/" if not other_low <= 0 <= other_high:
            corners = [left / right for left in (low, high) for right in (other_low, other_high)]
            return min(corners), max(corners)
        case "min" | "&":
            lows, highs = zip(*spans, strict=True)
            return min(lows), min(highs)
        case "max" | "|":
            lows, highs = zip(*spans, strict=True)
            return max(lows), max(highs)
        case "floor" | "ceil" | "round":
            return math.floor(low), math.ceil(high)
        case "mod" | "within":
            return 0, max(other_high - 1, 0)
    return None


def _span_of_logic(operator: str, spans: Sequence[Span]) -> Span | None:
    """The span of a test or a conditional on finite spans, or None if there is no rule here."""
    low, high = spans[0]
    other_low, other_high = spans[-1]
    match operator:
        case "!":
            return 1 - high, 1 - low
        case "=>":
            return max(1 - high, other_low), max(1 - low, other_high)
        case "?":
            return _span_of_conditional(*spans)
        case "=" | "<=>" | "!=":
            always_equal = low == high == other_low == other_high
            sometimes_equal = low <= other_high and other_low <= high
            if operator == "!=":
                return not sometimes_equal, not always_equal
            return always_equal, sometimes_equal
        case "<":
            return high < other_low, low < other_high
        case "<=":
            return high <= other_low, low <= other_high
        case ">":
            return low > other_high, high > other_low
        case ">=":
            return low >= other_high, high >= other_low
    return None


def _span_of_conditional(condition: Span, if_true: Span, if_false: Span) -> Span:
    always, sometimes = condition
    if always:
        return if_true
    if not sometimes:
        return if_false
    return hull([if_true, if_false])


def has_negative_item(rewards: RewardStructure, model: CheckedModel) -> bool | None:
    """Whether an item is there only to give negative rewards. It is None if some item may give either sign."""
    ranges = [variable.bounds for variable in model.variables]
    spans = [span_over(item.value, ranges) for item in rewards.items]
    if any(low < 0 and high <= 0 for low, high in spans):
        return True
    if all(low >= 0 for low, _ in spans):
        return False
    return None
