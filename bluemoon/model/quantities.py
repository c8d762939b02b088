"""What the operators `P`, `S` and `R` stand for, reduced to a few typed forms with their bounds evaluated."""

import math
from dataclasses import dataclass, replace

from bluemoon.errors import ModelError, PropertyError, suggestion
from bluemoon.model.checked import CheckedModel, RewardStructure
from bluemoon.model.expressions import Expression, Literal, Measure, Operation, Temporal, Type, literal, negation
from bluemoon.model.ltl import nodes_with, normal_form, require_no_bounds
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
    """The probability of `safe U goal` within the window or, if `negated`, of its opposite."""

    safe: Expression
    goal: Expression
    window: Window
    negated: bool = False


@dataclass(frozen=True)
class Next:
    """The probability that the next state is a goal: `X goal`."""

    goal: Expression


@dataclass(frozen=True)
class PathFormula:
    """The probability of an LTL `formula` in normal form or, if `negated`, of its opposite."""

    formula: Expression
    negated: bool = False


@dataclass(frozen=True)
class Share:
    """The share of time that is spent in the `states`: in the long run, or within a window."""

    states: Expression
    window: Window | None = None


@dataclass(frozen=True)
class LongRunReward:
    """The reward for each step or unit of time in the long run: `R=? [ S ]`."""

    rewards: RewardStructure


@dataclass(frozen=True)
class RewardUntil:
    """The expected reward that is earned before the first goal: `R=? [ F goal ]`."""

    rewards: RewardStructure
    goal: Expression


@dataclass(frozen=True)
class CoSafeReward:
    """The expected reward that is earned until a path has satisfied a co-safe `formula` in normal form."""

    rewards: RewardStructure
    formula: Expression


@dataclass(frozen=True)
class RewardUpTo:
    """The expected reward that is earned up to a time: `R=? [ C<=time ]`."""

    rewards: RewardStructure
    time: float  # which may be infinite


@dataclass(frozen=True)
class RewardAt:
    """The expected state reward at a time: `R=? [ I=time ]`."""

    rewards: RewardStructure
    time: float


Probability = Until | Next | PathFormula
Reward = LongRunReward | RewardUntil | CoSafeReward | RewardUpTo | RewardAt
Quantity = Probability | Share | Reward
OverLtl = PathFormula | CoSafeReward


def quantity_of(measure: Measure, model: CheckedModel) -> Quantity:
    """The quantity that an operator measures. It raises a PropertyError for one that is invalid or unsupported.

    For `E` and `A` it is the probability of their formula, of which they ask whether some or all paths count.
    """
    if measure.operator in ("E", "A"):
        return PathFormula(_ltl_formula(measure.operands[0]))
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


def counts_steps(quantity: Quantity) -> bool:
    """Whether it has an `X`, so that even a transition which changes nothing makes a difference."""
    if isinstance(quantity, OverLtl):
        return any(nodes_with("X", quantity.formula))
    return isinstance(quantity, Next)


def opposite(quantity: Quantity) -> Quantity:
    """One minus a probability or a share, without the subtraction that would lose its digits."""
    if isinstance(quantity, Until | PathFormula):
        return replace(quantity, negated=not quantity.negated)
    if isinstance(quantity, Next):
        return Next(negation(quantity.goal))
    assert isinstance(quantity, Share)
    return replace(quantity, states=negation(quantity.states))


def _probability(measure: Measure, kind: str) -> Probability:
    """What a `P` operator measures in a model of this kind."""
    path = measure.operands[0]
    negated = False
    while isinstance(path, Operation) and path.operator == "!" and path.type is Type.PATH:
        path = path.operands[0]
        negated = not negated
    if path.type is Type.BOOL:  # a state formula, which the first state decides
        return Until(safe=literal(False, path.place), goal=path, window=Window(), negated=negated)
    if not _is_simple(path):
        return PathFormula(_ltl_formula(path), negated)
    assert isinstance(path, Temporal)
    if path.operator == "X":
        (goal,) = path.operands
        return Next(negation(goal) if negated else goal)
    until = _as_until(path, _window(path, kind))
    if negated:
        return replace(until, negated=not until.negated)
    return until


def _ltl_formula(path: Expression) -> Expression:
    require_no_bounds(path)
    return normal_form(path)


def _as_until(path: Temporal, window: Window) -> Until:
    """`F`, `G`, `U`, `R` or `W`, written as an until or the opposite of one."""
    left = path.operands[0]
    right = path.operands[-1]
    match path.operator:
        case "U":
            return Until(safe=left, goal=right, window=window)
        case "F":
            return Until(safe=literal(True, path.place), goal=right, window=window)
        case "G":
            return Until(safe=literal(True, path.place), goal=negation(right), window=window, negated=True)
        case "R":
            return Until(safe=negation(left), goal=negation(right), window=window, negated=True)
    # A weak until fails if `left` ends before `right` has come.
    waiting = Operation(path.place, Type.BOOL, (left, negation(right)), "&")
    failed = Operation(path.place, Type.BOOL, (negation(left), negation(right)), "&")
    return Until(safe=waiting, goal=failed, window=window, negated=True)


def _reward(measure: Measure, model: CheckedModel) -> Reward:
    """What an `R` operator measures."""
    rewards = reward_structure_of(measure, model)
    _require_some_gain(rewards)
    path = measure.operands[0]
    if isinstance(path, Temporal) and _is_simple(path):
        match path.operator:
            case "S":
                return LongRunReward(rewards)
            case "C":
                return RewardUpTo(rewards, _window(path, model.kind).end)
            case "I":
                return RewardAt(rewards, _window(path, model.kind).end)
            case "F" if not path.bound:
                return RewardUntil(rewards, path.operands[0])
    formula = _ltl_formula(path)
    for endless in nodes_with("R", formula):
        message = (
            f"R needs a co-safe formula, which a path can satisfy after some steps, but this {endless.written}"
            " asks for something to go on for ever"
        )
        raise PropertyError(message, endless.place)
    return CoSafeReward(rewards, formula)


def _require_some_gain(rewards: RewardStructure) -> None:
    """Refuse a structure of nothing but negative numbers, as PRISM does. Beside gains, they are refunds or losses."""
    values = [item.value.value for item in rewards.items if isinstance(item.value, Literal)]
    if values and len(values) == len(rewards.items) and max(values) < 0:
        message = "every reward of this structure is negative; write them as positive costs, and ask for -R=? [...]"
        raise ModelError(message, rewards.items[0].place)


def reward_structure_of(measure: Measure, model: CheckedModel) -> RewardStructure:
    """The structure that an `R` operator brings along, names or numbers. By default it is the model's first."""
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
    """The stretch of time over which an `S` operator averages, or None for the long run."""
    if not (measure.window and measure.window.low and measure.window.high):
        return None
    window = Window(float(evaluate(measure.window.low)), float(evaluate(measure.window.high)))
    if not 0 <= window.start < window.end < math.inf:
        message = "invalid window: it must run from a time that is not negative to a later one"
        raise PropertyError(message, measure.place)
    return window


def _is_simple(path: Expression) -> bool:
    """Whether this is one temporal operator over state formulas."""
    return isinstance(path, Temporal) and all(operand.type is Type.BOOL for operand in path.operands)


def _window(path: Temporal, kind: str) -> Window:
    """The times that the bound of a temporal operator allows, in a model of this kind."""
    bound = path.bound
    if not bound:
        return Window()
    # In continuous time a single instant has no probability, so only a DTMC tells `<` from `<=`.
    excludes_step = bound.strict and kind == "dtmc"
    start = 0.0
    end = math.inf
    if bound.low:
        start = _time_of(bound.low, kind, may_be_infinite=False)
        if excludes_step:
            start += 1
    if bound.high:
        end = _time_of(bound.high, kind, may_be_infinite=path.operator != "I")
        if bound.strict and end == 0:
            raise PropertyError("invalid bound <0: no time lies before 0", bound.high.place)
        if excludes_step:
            end -= 1
    if start > end:
        raise PropertyError(f"invalid bounds [{start:g},{end:g}]: the first is the greater", path.place)
    return Window(start, end)


def _time_of(side: Expression, kind: str, *, may_be_infinite: bool) -> float:
    """The value of one side of a time bound, once it is known to be valid."""
    if kind == "dtmc" and side.type is not Type.INT:
        raise PropertyError("invalid bound: a DTMC counts steps, so it must be an int", side.place)
    time = float(evaluate(side))
    is_valid = 0 <= time < math.inf or (may_be_infinite and time == math.inf)
    if not is_valid:
        raise PropertyError(f"invalid bound {time:g}: it must be finite and not negative", side.place)
    return time
