"""The guided engine, which solves the part of the chain that matters."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bluemoon.compiler.initial import initial_states
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.spans import span_over
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.engines.backend import Backend
from bluemoon.engines.solving import UNDERFLOW, with_listing
from bluemoon.engines.steering import Steering
from bluemoon.errors import Error, LimitError, Place, PropertyError, Source
from bluemoon.findings import Finding
from bluemoon.guided.bounds import Round, remaining_change, spaced
from bluemoon.guided.guidance import guidance_for
from bluemoon.guided.region import Region
from bluemoon.guided.rewards import Earned, ceiling_of, earned_within
from bluemoon.guided.rounds import Ending, Exploration
from bluemoon.guided.truncation import Truncation
from bluemoon.model.checked import CheckedModel, valuation_of
from bluemoon.model.derived import over_variables, reward_rate, state_reward
from bluemoon.model.expressions import Expression, Literal, Measure, literal, walk
from bluemoon.model.operators import evaluate
from bluemoon.model.quantities import RewardAt, RewardUpTo, Until, Window
from bluemoon.model.questions import Question, kind_of
from bluemoon.model.slicing import sliced
from bluemoon.numerical.checker import NO_GOAL
from bluemoon.numerical.solution import MARGIN, SCALE, SMALLEST_NORMAL
from bluemoon.options import DEFAULT_TOLERANCE
from bluemoon.support.formatting import at_most
from bluemoon.support.monitor import Monitor, Remark, SlowSolving
from bluemoon.support.resources import available_memory
from bluemoon.values import Interval

_SHARE_OF_MEMORY = 0.75  # the rest is for Python, and for arrays while they grow
_INACCURATE = "the solver's own error is above the tolerance, so exploring more states would not help"
# A distribution is followed this far into its tails, while that is cheap.
_TAIL, _CHEAP_STATES, _CHEAP_WORK = 1e-50, 10**4, 1e8
_BRIEF_STATES, _BRIEF_WORK = 10**5, 5e8  # of a round, by which an exploration has taken a second or two


def solve(
    backend: Backend,
    question: Question | Expression,
    steering: Steering,
    why: str | None,
    monitor: Monitor,
    briefly: bool = False,
) -> Finding:
    """`why` says why the chain is not solved whole, unless that was the user's choice."""
    model = backend.model
    question, path = _explorable(question, why)
    starts = _starts(backend, question.origin, monitor)
    if len(starts) > 1:
        advice = "choose one with filter(state, P=? [...], condition)"
        raise _refusal(f"starts from one state, not {len(starts):,}: {advice}", why, question.expression.place)
    if not isinstance(path, Until):
        return _reward(
            backend=backend,
            question=question,
            reward=path,
            starts=starts,
            steering=steering,
            why=why,
            monitor=monitor,
            briefly=briefly,
        )
    mirrored = bool(question.requirement and question.requirement.is_near_one)
    if question.requirement and mirrored:
        requirement = question.requirement.mirrored
    else:
        requirement = question.requirement
    path = Until(
        over_variables(path.safe, model), over_variables(path.goal, model), path.window, path.negated ^ mirrored
    )

    def verdict(latest: Round) -> bool | None:
        ends = max(latest.interval.low, math.ulp(0.0) if latest.kept else 0.0), latest.interval.high
        if requirement:
            return requirement.verdict(ends)
        return None

    def enough(latest: Round, cut: Truncation) -> bool:
        if latest.agrees(steering.guided_tolerance) or verdict(latest) is not None:
            return True
        is_long = _is_long(latest)
        if (
            is_long
            and why
            and not briefly
            and not any(isinstance(warning, SlowSolving) for warning in monitor.warnings)
        ):
            low, high = latest.interval
            monitor.warn(
                SlowSolving.because(f"after {latest.size:,} states the bounds are still {low:.1e} and {high:.1e}")
            )
        return is_long and briefly

    if not path.negated and not span_over(path.goal, [(v.low, v.high) for v in model.variables])[1]:
        monitor.warn(NO_GOAL)
    known = _known_at_once(model, path, starts[0].tolist())
    if known is not None:
        rounds = [Round(1, SCALE * known, 0.0)]
        ending = Ending.ENOUGH
    else:
        exploration = _exploration(backend, path, starts, steering, why, monitor)
        ending = exploration.run(enough)
        rounds = exploration.rounds
    result, warning = _bounded(rounds, ending, steering.guided_tolerance)
    if requirement and result.interval:
        value = verdict(rounds[-1]) if rounds else None
        if value is not None:
            status = "ok"
        elif ending in (Ending.STOPPED, Ending.LIMIT):
            status = "stopped"
        else:
            status = "undecided"
        if status == "undecided":
            warning = "the threshold lies between the bounds"
        else:
            warning = None
        interval = _opposite(result.interval) if mirrored else result.interval
        result = replace(result, value=value, status=status, converged=status == "ok", interval=interval)
    if warning:
        monitor.warn(warning)
    bounds = [_opposite(latest.interval) if mirrored else latest.interval for latest in rounds]
    return _described(result, rounds, ending, steering, bounds)


def _reward(
    backend: Backend,
    question: Question,
    reward: RewardAt | RewardUpTo,
    starts: np.ndarray,
    steering: Steering,
    why: str | None,
    monitor: Monitor,
    briefly: bool,
) -> Finding:
    """The region grows as for a distribution, until the bounds agree or an unbounded reward settles."""
    model = backend.model
    place = question.place
    tolerance = steering.guided_tolerance
    cumulative = isinstance(reward, RewardUpTo)
    if cumulative:
        rate = reward_rate(reward.rewards, model, place)
    else:
        rate = state_reward(reward.rewards, place)
    exploration = _exploration(backend, _staying(reward.time, place), starts, steering, why, monitor)
    ceiling = ceiling_of(rate, model)
    earned = dict[Round, Earned]()

    def is_decided(interval: Interval) -> bool:
        verdict = question.requirement.verdict(interval) if question.requirement else None
        return verdict is not None or interval.high - interval.low <= tolerance * interval.low

    def has_settled() -> bool:
        *earlier, latest = spaced(list(earned))
        if earlier:
            change = earned[latest].value - earned[earlier[-1]].value
        else:
            change = math.inf
        return 0 <= abs(change) < tolerance * earned[latest].value and latest.lost <= tolerance * SCALE

    def enough(latest: Round, cut: Truncation) -> bool:
        arguments = rate, ceiling, reward.time, cumulative, tolerance / MARGIN, monitor
        earned[latest] = earned_within(exploration.region, cut, latest, *arguments)
        if is_decided(earned[latest].interval) or (briefly and _is_long(latest)):
            return True
        return ceiling == math.inf and steering.delta is None and _is_deep(latest, tolerance) and has_settled()

    ending = exploration.run(enough)
    if not earned:
        return Finding(status="stopped", method="guided")
    value, interval = list(earned.values())[-1]
    result = Finding(value=value, interval=interval, converged=True, method="guided")
    if not is_decided(interval):
        is_resting = ending is Ending.THRESHOLD or has_settled()
        if not is_resting:
            status = "stopped"
        elif value:
            status = "lower_bound"
        else:
            status = "not_seen"
        result = replace(result, value=interval.low or None, status=status, converged=False)
        if ceiling == math.inf:
            monitor.warn(
                f"the reward has no known bound, so this is a lower bound{', which has settled' * has_settled()}"
            )
    if question.requirement:
        if (verdict := question.requirement.verdict(interval)) is None:
            status = "undecided"
        else:
            status = "ok"
        result = replace(result, value=verdict, status=status, converged=status == "ok")
    return _described(result, list(earned), ending, steering, [found.interval for found in earned.values()])


def _staying(time: float, place: Place) -> Until:
    """The event that always holds, so that what falls short of it is the mass that has left the region by then."""
    return Until(literal(True, place), literal(False, place), Window(time, time), negated=True)


def _is_long(latest: Round) -> bool:
    return latest.size > _BRIEF_STATES or latest.work > _BRIEF_WORK


def _is_deep(latest: Round, tolerance: float) -> bool:
    return latest.lost <= _TAIL * tolerance * SCALE or latest.size >= _CHEAP_STATES or latest.work >= _CHEAP_WORK


def solve_quickly(
    backend: Backend, question: Question | Expression, steering: Steering, why: str | None, monitor: Monitor
) -> Finding | None:
    """None unless a brief exploration is as accurate as the whole chain would be. Its warnings count only then."""
    steering = replace(steering, tolerance=steering.tolerance or DEFAULT_TOLERANCE)
    with monitor.holding_warnings() as warnings:
        try:
            found = solve(backend, question, steering, why, monitor, briefly=True)
        except (LimitError, PropertyError):
            return None
    if found.details.at_limit and not found.converged:
        return None
    for warning in warnings:
        monitor.warn(warning)
    return found


def distribution(
    backend: Backend, time: float | None, steering: Steering, why: str | None, monitor: Monitor
) -> Finding:
    """Once converged, it lists the states whose probabilities are right to the tolerance, which hold nearly all."""
    if time is None:
        raise _refusal("cannot find a steady state, but a property S=? [...] can be estimated", why, None, ("ss",))
    place = Place(Source.of("<distribution>", ""), 0)
    tolerance = steering.guided_tolerance
    exploration = _exploration(backend, _staying(time, place), _starts(backend, None, monitor), steering, why, monitor)

    def accurate(latest: Round) -> np.ndarray | None:
        assert exploration.snapshot
        masses = exploration.snapshot.remaining
        chosen = (masses > 0) & (latest.lost <= (tolerance - 2 * latest.error) * masses)
        if masses[~chosen].sum() + latest.lost <= tolerance * SCALE:
            return chosen
        return None

    def enough(latest: Round, cut: Truncation) -> bool:
        is_deep = steering.delta is None and _is_deep(latest, tolerance)
        return (not latest.lost or is_deep) and accurate(latest) is not None

    ending = exploration.run(enough)
    rounds = exploration.rounds
    if not exploration.snapshot:
        return Finding(status="stopped", method="guided")
    layout, states, masses = exploration.snapshot
    chosen = accurate(rounds[-1])
    if chosen is not None:
        status = "ok"
    elif ending in (Ending.SETTLED, Ending.THRESHOLD):
        status = "lower_bound"
    else:
        status = "stopped"
    latest = rounds[-1]
    shown = masses * (1 - latest.noise if chosen is None else chosen)
    listed = shown >= SMALLEST_NORMAL * SCALE
    missing = float((masses - shown * listed).sum() + latest.lost) / SCALE
    if chosen is None:
        missing = min((missing + latest.noise) * (1 + latest.noise), 1.0)
        monitor.warn(
            f"these probabilities are lower bounds, and up to {at_most(missing, 2)} is missing from them in all"
        )
        if 2 * latest.error >= tolerance / 2:
            monitor.warn(_INACCURATE)
    result = Finding(status=status, converged=status == "ok", method="guided", truncated=missing or None)
    numbers = np.arange(np.count_nonzero(listed))
    return _described(
        with_listing(result, layout, states[listed], shown[listed] / SCALE, numbers), rounds, ending, steering
    )


def _refusal(limit: str, why: str | None, place: Place | None, estimable: tuple[str, ...] = ()) -> Error:
    message = f"guided exploration {limit}"
    if why and why.startswith("the chain has"):
        why += ", so only the engine 'explicit' would go on building it"
    if why:
        error = LimitError(f"{why}; {message}", place)
    else:
        error = PropertyError(message, place)
    error._estimable_as = estimable
    return error


def _explorable(question: Question | Expression, why: str | None) -> tuple[Question, Until | RewardAt | RewardUpTo]:
    expression = question.expression if isinstance(question, Question) else question
    operators = [node.operator for node in walk(expression) if isinstance(node, Measure)]
    kind = kind_of(expression)
    if "S" in operators or kind == "ss":
        raise _refusal("cannot find a steady state", why, expression.place, ("ss",) * isinstance(question, Question))
    is_whole = isinstance(question, Question) and len(operators) == 1 + bool(question.divisor)
    if isinstance(question, Question) and len(operators) == 1 and not question.is_nested:
        asked = question.quantity
        if isinstance(asked, Until) or (isinstance(asked, RewardAt | RewardUpTo) and asked.time < math.inf):
            return question, asked
    raise _refusal(
        "answers only one P operator with U, F or G, or one R with I=t or C<=t",
        why,
        expression.place,
        ("tr",) * bool(is_whole and kind),
    )


def _starts(backend: Backend, origin: Expression | None, monitor: Monitor) -> np.ndarray:
    model = backend.model
    layout = Layout(backend.model.variables)
    if model.automaton or not backend.has_commands:
        raise PropertyError("guided exploration needs a DTMC or a CTMC that is written in PRISM's language or in JANI")
    return layout.unpack(initial_states(model, layout, monitor, origin))


def _known_at_once(model: CheckedModel, path: Until, start: list[int]) -> bool | None:
    valuation = valuation_of(model.variables, start)
    if path.window.start == 0 and evaluate(path.goal, valuation):
        return not path.negated
    possible = span_over(path.goal, [(variable.low, variable.high) for variable in model.variables])[1]
    if possible and path.window.end > 0 and evaluate(path.safe, valuation):
        return None
    return path.negated


def _exploration(
    backend: Backend, path: Until, starts: np.ndarray, steering: Steering, why: str | None, monitor: Monitor
) -> Exploration:
    if why:
        monitor.warn(Remark(f"{why}, so only the states that matter are explored"))
    model = backend.model
    memory = _SHARE_OF_MEMORY * available_memory()
    compiled: Callable[[Layout], SuccessorFunction] = partial(backend.successors, monitor)
    read = [path.safe, path.goal, *filter(None, [steering.ifun])]
    if not (steering.guide or isinstance(path.goal, Literal)) and (less := sliced(model, read)) is not model:
        model = less
        compiled = partial(SuccessorFunction, less)
    with monitor.stage("importance"):
        guidance = guidance_for(model, path, starts[0].tolist(), steering.ifun, steering.guide, monitor)
    with monitor.stage("build"):
        region = Region(
            model=model,
            compiled=compiled,
            path=path,
            starts=starts,
            guidance=guidance,
            memory=memory,
            monitor=monitor,
        )
    return Exploration(
        region=region,
        path=path,
        tolerance=steering.guided_tolerance,
        delta=steering.delta,
        memory=memory,
        monitor=monitor,
    )


def _bounded(rounds: list[Round], ending: Ending, tolerance: float) -> tuple[Finding, str | None]:
    """The probability as a result, and what to warn of."""
    if not rounds:
        return Finding(status="stopped", interval=Interval(0.0, 1.0), method="guided"), None
    latest = rounds[-1]
    result = Finding(interval=rounds[-1].interval, method="guided")
    low, high = latest.interval
    if latest.kept and high <= SMALLEST_NORMAL:
        return replace(result, status="underflow"), UNDERFLOW
    if latest.agrees(tolerance):
        return replace(result, value=latest.value, converged=True), None
    if ending in (Ending.STOPPED, Ending.LIMIT):
        hint = f"by a rough sketch of the model, the value is nearer {(latest.kept + latest.promised) / SCALE:.1g}"
        return replace(result, value=low or None, status="stopped"), hint if latest.promised > latest.kept else None
    if not low:
        unseen = f"the exploration met no run in the event, whose probability is at most {at_most(high)}"
        return replace(result, status="not_seen"), unseen
    if ending is Ending.FUTILE:
        return replace(result, value=low, status="stopped"), _INACCURATE
    warning = "with this threshold the bounds stay apart, and the true value may be anywhere between them"
    if ending is Ending.SETTLED:
        to_come = max(remaining_change(rounds), latest.promised / latest.kept)
        warning = (
            f"the exploration's lower bound has settled, with an extrapolated {100 * to_come:.2g}%"
            f" still to come, but its upper bound is {at_most(high)}"
        )
    return replace(result, value=low, status="lower_bound"), warning


def _opposite(interval: Interval) -> Interval:
    low = 1 - interval.high
    high = 1 - interval.low
    return Interval(math.nextafter(low, 0) if interval.high else low, math.nextafter(high, 1))


def _described(
    result: Finding, rounds: list[Round], ending: Ending, steering: Steering, bounds: Sequence[Interval] = ()
) -> Finding:
    sizes = [latest.size for latest in rounds]
    details = replace(result.details, region_sizes=sizes, region_bounds=bounds, at_limit=ending is not Ending.STOPPED)
    return replace(
        result, importance="guide" if steering.guide else "adhoc" if steering.ifun else "comp", details=details
    )
