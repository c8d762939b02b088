"""Explaining a result for a fault tree by its cut sets, and by the importance of its events."""

import math
from collections.abc import Mapping
from dataclasses import replace

from bluemoon.engines.backend import Backend
from bluemoon.engines.joining import system_of
from bluemoon.errors import NotModular
from bluemoon.explanation.cut_sets import cut_sets
from bluemoon.explanation.paths import Unexplainable
from bluemoon.explanation.tree_snapshot import Snapshot
from bluemoon.findings import Finding, TreeStory
from bluemoon.model.expressions import Expression, Literal, Operation
from bluemoon.model.fault_tree import FaultTree
from bluemoon.model.quantities import RewardUntil, Share, Until
from bluemoon.model.questions import Question
from bluemoon.options import Explanation
from bluemoon.support.monitor import Monitor, OutOfTime
from bluemoon.values import EventImportance


def explained(
    found: Finding, backend: Backend, question: Question | Expression, wanted: Explanation, monitor: Monitor
) -> Finding | None:
    """The finding with cut sets and events, or None if it has to be explained like that of any other model."""
    tree = backend.model.tree
    assert tree
    number = found.value if found.details.point is None else found.details.point
    if not (isinstance(question, Question) and found.converged and isinstance(number, float)):
        return None
    asked = _goal_and_time(question, number, has_repair=tree.has_repair)
    if not asked:
        return None
    goal, time = asked
    element = _element_of(goal, tree, backend.model.labels)
    if element is None:
        return None

    try:
        system = system_of(backend, goal, monitor)
        with monitor.stage("explanation"):
            snapshot = Snapshot(tree, system, time)
            if not snapshot.top:
                return None
            events = snapshot.importances() + _other_events(tree, snapshot)
            is_long_run = time == math.inf or system.clock
            moment = "in the long run" if is_long_run else f"at the time {time:.6g}"
            story = TreeStory(element, tree.gates, tree.triggers, moment)
            found = replace(found, events=events, details=replace(found.details, tree=story))
            return replace(found, routes=cut_sets(snapshot, wanted.routes))
    except NotModular as refusal:
        monitor.warn(f"there are no cut sets and no importances of events, since {refusal.message}")
        return None
    except Unexplainable as failure:
        monitor.warn(f"there are no cut sets: {failure}")
    except (OutOfTime, KeyboardInterrupt) as reason:
        monitor.warn(f"{monitor.stopped_by(reason)} while explaining the value")
    return found


def _element_of(goal: Expression, tree: FaultTree, labels: Mapping[str, Expression]) -> str | None:
    """The name of the top event or of the gate whose failure is the goal, if there is one."""
    if goal is tree.failure:
        return tree.top
    for name in (tree.top, *tree.gates):
        if labels.get(name) is goal:
            return name
    return None


def _other_events(tree: FaultTree, snapshot: Snapshot) -> list[EventImportance]:
    """The events that the goal does not read, and those that never work."""
    others = []
    for name in tree.events:
        if name not in snapshot.failed:
            measure = None if name in snapshot.background else 0.0
            others.append(EventImportance(name, None, fussell_vesely=measure, birnbaum=measure, single_point=False))
    return others


def _goal_and_time(question: Question, value: float, *, has_repair: bool) -> tuple[Expression, float] | None:
    """The failure that a question is about, and the moment at which that is explained."""
    if question.divisor or question.origin:
        return None
    match question.quantity:
        case Until(Literal(value=True), goal, window):
            return _without_double_negation(goal), window.end
        case Share(states, None):
            return states, math.inf
        case RewardUntil(_, goal) if has_repair:
            return goal, math.inf
        case RewardUntil(_, goal):  # at the mean time to failure
            return goal, value
    return None


def _without_double_negation(goal: Expression) -> Expression:
    """The reliability, `G<=T !"failed"`, is the chance of missing the goal `!!"failed"`."""
    match goal:
        case Operation(operator="!", operands=(Operation(operator="!", operands=(failure,)),)):
            return failure
    return goal
