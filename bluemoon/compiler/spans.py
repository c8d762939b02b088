"""Interval arithmetic: the least and greatest value that an expression can take. A bool counts as 0 or 1."""

import math
from collections.abc import Sequence

from bluemoon.model.expressions import Expression, Literal, Lookup, Operation, Reading, Type, fold

Span = tuple[float, float]
ANYTHING: Span = (-math.inf, math.inf)


def span_over(expression: Expression, box: Sequence[Span]) -> Span:
    """`box` holds a span for each variable."""

    def combine(node: Expression, spans: list[Span]) -> Span:
        if isinstance(node, Reading):
            return box[node.variable]
        return span_of(node, spans)

    return fold(expression, combine)


def span_of(node: Expression, spans: Sequence[Span]) -> Span:
    """The span of a node, given those of its operands. A span with an infinite end may also hide a NaN."""
    if isinstance(node, Literal) and math.isfinite(node.value):
        return node.value, node.value
    if isinstance(node, Lookup):
        return min(node.table), max(node.table)
    unknown = (0, 1) if node.type is Type.BOOL else ANYTHING
    if not isinstance(node, Operation) or not all(math.isfinite(end) for span in spans for end in span):
        return unknown
    return _bounded_span(node.operator, spans) or unknown


def _bounded_span(operator: str, spans: Sequence[Span]) -> Span | None:
    low, high = spans[0]
    other_low, other_high = spans[-1]
    match operator:
        case "+":
            return low + other_low, high + other_high
        case "-":
            return low - other_high, high - other_low
        case "neg":
            return -high, -low
        case "*" | "/" if operator == "*" or not other_low <= 0 <= other_high:
            corners = [float(a) * b if operator == "*" else a / b for a in (low, high) for b in (other_low, other_high)]
            return min(corners), max(corners)
        case "min" | "&":
            return min(span[0] for span in spans), min(span[1] for span in spans)
        case "max" | "|":
            return max(span[0] for span in spans), max(span[1] for span in spans)
        case "floor" | "ceil" | "round":
            return math.floor(low), math.ceil(high)
        case "mod" | "within":
            return 0, max(other_high - 1, 0)
        case "!":
            return 1 - high, 1 - low
        case "=>":
            return max(1 - high, other_low), max(1 - low, other_high)
        case "?":
            possible = [spans[1]] * bool(high) + [spans[2]] * (not low)
            return min(span[0] for span in possible), max(span[1] for span in possible)
        case "=" | "<=>" | "!=":
            always = low == high == other_low == other_high
            sometimes = low <= other_high and other_low <= high
            if operator == "!=":
                return (not sometimes, not always)
            return (always, sometimes)
        case "<":
            return high < other_low, low < other_high
        case "<=":
            return high <= other_low, low <= other_high
        case ">":
            return low > other_high, high > other_low
        case ">=":
            return low >= other_high, high >= other_low
    return None
