"""The meaning of a `P` or `R` operator's argument, reduced to a few forms with their bounds evaluated."""

from __future__ import annotations

import math
from dataclasses import dataclass

from bluemoon.errors import PropertyError, suggestion
from bluemoon.language.checked import CheckedModel, RewardStructure
from bluemoon.language.expressions import (
    Expression,
    Literal,
    Measure,
    Operation,
    Temporal,
    Type,
    literal,
    negation,
    walk,
)
from bluemoon.language.operators import COMPARISONS, evaluate

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}


@dataclass(frozen=True)
class Window:
    """The times from `start` to `end`, both included. In a DTMC they count steps."""

    start: float = 0.0
    end: float = math.inf

    @property
    def unbounded(self) -> bool:
        return self.start == 0 and self.end == math.inf


@dataclass(frozen=True)
class Until:
    """`safe U goal` within the window or, if `negated`, its opposite."""

    safe: Expression
    goal: Expression
    window: Window
    negated: bool = False


@dataclass(frozen=True)
class Next:
    goal: Expression


@dataclass(frozen=True)
class RewardForm:
    """`F goal`, `C` (up to `time`, which may be infinite), `I` (at `time`) or `S`."""

    operator: str
    goal: Expression | None = None
    time: float = math.inf


def require_supported(expression: Expression, model: CheckedModel) -> None:
    """Refuse what cannot be evaluated, before any work is spent on it."""
    for node in walk(expression):
        if isinstance(node, Measure):
            if node.operator in "EA":
                message = f"CTL properties ({node.operator} [...]) are not supported; P>0 and P>=1 ask nearly the same"
                raise PropertyError(message, node.place)
            threshold_of(node)
            averaging_window(node)
            if node.operator == "P":
                path_form(node, model.kind)
            elif node.operator == "R":
                reward_structure(node, model)
                reward_form(node, model.kind)


def path_form(measure: Measure, kind: str) -> Until | Next:
    path, negated = measure.operands[0], False
    while isinstance(path, Operation) and path.operator == "!" and path.type is Type.PATH:
        path, negated = path.operands[0], not negated
    if path.type is Type.BOOL:
        return Until(literal(False, path.place), path, Window(), negated)
    if not _is_simple(path):
        raise PropertyError("LTL properties (nested or combined temporal operators) are not supported", path.place)
    assert isinstance(path, Temporal)
    left, right = (
        path.operands if len(path.operands) == 2 else (literal(path.operator == "F", path.place), *path.operands)
    )
    if path.operator == "X":
        return Next(negation(right) if negated else right)
    window = _window(path, kind)
    if path.operator in "UF":
        return Until(left, right, window, negated)
    if path.operator in "RG":
        return Until(negation(left), negation(right), window, not negated)
    waiting, failed = (
        Operation(path.place, Type.BOOL, (side, negation(right)), "&") for side in (left, negation(left))
    )
    return Until(waiting, failed, window, not negated)


def reward_form(measure: Measure, kind: str) -> RewardForm:
    path = measure.operands[0]
    if isinstance(path, Temporal) and _is_simple(path):
        if not path.operands:
            return RewardForm(path.operator, time=_window(path, kind).end)
        if path.operator == "F" and not path.bound:
            return RewardForm("F", path.operands[0])
    raise PropertyError("co-safe LTL rewards are not supported; R takes F, C, C<=t, I=t or S", path.place)


def reward_structure(measure: Measure, model: CheckedModel) -> RewardStructure:
    if not model.rewards:
        raise PropertyError("the model has no reward structure", measure.place)
    if isinstance(measure.rewards, str):
        by_name = {structure.name: structure for structure in model.rewards if structure.name}
        if measure.rewards not in by_name:
            nearest = suggestion(measure.rewards, by_name)
            raise PropertyError(f'invalid reward structure: none is named "{measure.rewards}"{nearest}', measure.place)
        return by_name[measure.rewards]
    number = int(evaluate(measure.rewards)) if measure.rewards else 1
    if not 1 <= number <= len(model.rewards):
        message = f"invalid reward structure {number}: they are numbered from 1 to {len(model.rewards)}"
        raise PropertyError(message, measure.place)
    return model.rewards[number - 1]


def averaging_window(measure: Measure) -> Window | None:
    if not (measure.window and measure.window.low and measure.window.high):
        return None
    window = Window(float(evaluate(measure.window.low)), float(evaluate(measure.window.high)))
    if not 0 <= window.start < window.end < math.inf:
        raise PropertyError(
            "invalid window: it must run from a time that is not negative to a later one", measure.place
        )
    return window


def threshold_of(measure: Measure) -> float | None:
    if not measure.threshold:
        return None
    threshold = float(evaluate(measure.threshold))
    if not 0 <= threshold <= (math.inf if measure.operator == "R" else 1):
        allowed = "must not be negative" if measure.operator == "R" else "must lie between 0 and 1"
        raise PropertyError(f"invalid threshold {threshold:g}: it {allowed}", measure.threshold.place)
    return threshold


def comparison_of(measure: Measure) -> tuple[str, float, bool]:
    """The relation and the threshold, and whether they are turned into those of the opposite event.

    Near 1, the digits that decide are the opposite's.
    """
    relation, threshold = str(measure.relation), float(threshold_of(measure) or 0)
    if measure.operator != "R" and threshold > 0.999:
        return _MIRRORED[relation], 1 - threshold, True
    return relation, threshold, False


def verdict_between(ends: tuple[float, float], relation: str, threshold: float) -> bool | None:
    """None if the comparison comes out differently at the two ends."""
    low, high = (bool(COMPARISONS[relation](end, threshold)) for end in ends)
    return low if low == high else None


def complemented(expression: Expression) -> Measure | None:
    """The operator in `1 - P=? [...]` or `1 - S=? [...]`, whose digits a subtraction would lose."""
    if isinstance(expression, Operation) and expression.operator == "-":
        one, other = expression.operands
        if isinstance(one, Literal) and one.value == 1 and isinstance(other, Measure) and other.operator != "R":
            return other
    return None


def _is_simple(path: Expression) -> bool:
    return isinstance(path, Temporal) and all(operand.type is Type.BOOL for operand in path.operands)


def _window(path: Temporal, kind: str) -> Window:
    bound = path.bound
    if not bound:
        return Window()
    times = []
    for side, default, inwards in ((bound.low, 0.0, 1), (bound.high, math.inf, -1)):
        if not side:
            times.append(default)
            continue
        if kind == "dtmc" and side.type is not Type.INT:
            raise PropertyError("invalid bound: a DTMC counts steps, so it must be an int", side.place)
        time = float(evaluate(side))
        if not time >= 0 or (time == math.inf and (inwards > 0 or path.operator == "I")):
            raise PropertyError(f"invalid bound {time:g}: it must be finite and not negative", side.place)
        if bound.strict and inwards < 0 and time == 0:
            raise PropertyError("invalid bound <0: no time lies before 0", side.place)
        times.append(time + inwards if bound.strict and kind == "dtmc" else time)
    if times[0] > times[1]:
        raise PropertyError(f"invalid bounds [{times[0]:g},{times[1]:g}]: the first is the greater", path.place)
    return Window(*times)
