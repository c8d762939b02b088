"""What the operators `P`, `S` and `R` stand for, reduced to a few typed forms with their bounds evaluated."""

import math
from dataclasses import dataclass, replace

from bluemoon.errors import PropertyError, suggestion
from bluemoon.model.checked import CheckedModel, RewardStructure
from bluemoon.model.expressions import Expression, Measure, Operation, Temporal, Type, literal, negation
from bluemoon.model.operators import evaluate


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
class Share:
    """The share of time that is spent in the `states`: in the long run, or within a window."""

    states: Expression
    window: Window | None = None


@dataclass(frozen=True)
class LongRunReward:
    rewards: RewardStructure


@dataclass(frozen=True)
class RewardUntil:
    rewards: RewardStructure
    goal: Expression


@dataclass(frozen=True)
class RewardUpTo:
    rewards: RewardStructure
    time: float  # which may be infinite


@dataclass(frozen=True)
class RewardAt:
    rewards: RewardStructure
    time: float


Probability = Until | Next
Reward = LongRunReward | RewardUntil | RewardUpTo | RewardAt
Quantity = Probability | Share | Reward


def quantity_of(measure: Measure, model: CheckedModel) -> Quantity:
    if measure.operator in "EA":
        message = f"CTL properties ({measure.operator} [...]) are not supported; P>0 and P>=1 ask nearly the same"
        raise PropertyError(message, measure.place)
    if measure.operator == "S":
        return Share(measure.operands[0], _averaging_window(measure))
    if measure.operator == "P":
        return _probability(measure, model.kind)
    return _reward(measure, model)


def deadline_of(quantity: Quantity) -> float:
    """The time after which nothing counts, which may be infinite."""
    if isinstance(quantity, Until | Share) and quantity.window:
        return quantity.window.end
    if isinstance(quantity, RewardAt | RewardUpTo):
        return quantity.time
    return math.inf


def opposite(quantity: Quantity) -> Quantity:
    """One minus a probability or a share, without the subtraction that would lose its digits."""
    if isinstance(quantity, Until):
        return replace(quantity, negated=not quantity.negated)
    assert isinstance(quantity, Next | Share)
    if isinstance(quantity, Next):
        return Next(negation(quantity.goal))
    return replace(quantity, states=negation(quantity.states))


def _probability(measure: Measure, kind: str) -> Probability:
    path = measure.operands[0]
    negated = False
    while isinstance(path, Operation) and path.operator == "!" and path.type is Type.PATH:
        path = path.operands[0]
        negated = not negated
    if path.type is Type.BOOL:
        return Until(literal(False, path.place), path, Window(), negated)
    if not _is_simple(path):
        raise PropertyError("LTL properties (nested or combined temporal operators) are not supported", path.place)
    assert isinstance(path, Temporal)
    if len(path.operands) == 2:
        left, right = path.operands
    else:
        left, right = (literal(path.operator == "F", path.place), *path.operands)
    if path.operator == "X":
        return Next(negation(right) if negated else right)
    window = _window(path, kind)
    if path.operator in "UF":
        return Until(left, right, window, negated)
    if path.operator in "RG":
        return Until(
            literal(True, path.place) if path.operator == "G" else negation(left), negation(right), window, not negated
        )
    waiting, failed = (
        Operation(path.place, Type.BOOL, (side, negation(right)), "&") for side in (left, negation(left))
    )
    return Until(waiting, failed, window, not negated)


def _reward(measure: Measure, model: CheckedModel) -> Reward:
    rewards = reward_structure_of(measure, model)
    path = measure.operands[0]
    if isinstance(path, Temporal) and _is_simple(path):
        if path.operator == "S":
            return LongRunReward(rewards)
        if path.operator in "CI":
            return (RewardUpTo if path.operator == "C" else RewardAt)(rewards, _window(path, model.kind).end)
        if path.operator == "F" and not path.bound:
            return RewardUntil(rewards, path.operands[0])
    raise PropertyError("co-safe LTL rewards are not supported; R takes F, C, C<=t, I=t or S", path.place)


def reward_structure_of(measure: Measure, model: CheckedModel) -> RewardStructure:
    if isinstance(measure.rewards, RewardStructure):
        return measure.rewards
    if not model.rewards:
        remedy = 'to measure time, add: rewards "time" true : 1; endrewards'
        raise PropertyError(f"the model has no reward structure; {remedy}", measure.place)
    if isinstance(measure.rewards, str):
        by_name = {structure.name: structure for structure in model.rewards if structure.name}
        if measure.rewards not in by_name:
            nearest = suggestion(measure.rewards, by_name)
            raise PropertyError(f'invalid reward structure: none is named "{measure.rewards}"{nearest}', measure.place)
        return by_name[measure.rewards]
    if isinstance(measure.rewards, Expression):
        number = int(evaluate(measure.rewards))
    else:
        number = 1
    if not 1 <= number <= len(model.rewards):
        message = f"invalid reward structure {number}: they are numbered from 1 to {len(model.rewards)}"
        raise PropertyError(message, measure.place)
    return model.rewards[number - 1]


def _averaging_window(measure: Measure) -> Window | None:
    if not (measure.window and measure.window.low and measure.window.high):
        return None
    window = Window(float(evaluate(measure.window.low)), float(evaluate(measure.window.high)))
    if not 0 <= window.start < window.end < math.inf:
        raise PropertyError(
            "invalid window: it must run from a time that is not negative to a later one", measure.place
        )
    return window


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
