"""The goal of a monitor, written so that each stage that a run has passed counts as progress towards it."""

import math
from collections.abc import Sequence

from bluemoon.compiler.spans import span_over
from bluemoon.importance.approaches import Approaches
from bluemoon.model.checked import CheckedModel
from bluemoon.model.derived import operation
from bluemoon.model.dfa import ACCEPTED
from bluemoon.model.expressions import Expression
from bluemoon.model.monitors import MonitorVariable
from bluemoon.support.monitor import Monitor


def staged_goal(variable: MonitorVariable, model: CheckedModel, start: Sequence[int], monitor: Monitor) -> Expression:
    """A formula that holds just where the monitor accepts, and that compares a distance with 0.

    In each stage, that distance is the gap to the next one, plus the longest that the later gaps can be. It only
    steers, since the monitor alone says where it is 0. `model` is the one without the monitor.
    """
    if len(variable.open) == 1:
        return variable.is_accepted
    approaches = Approaches(model, start, math.inf, monitor)
    ranges = [declared.bounds for declared in model.variables]
    later_stages = {}
    gaps = {}
    for rank, stage in enumerate(variable.open):
        later_stages[stage] = {ACCEPTED, *variable.open[rank + 1 :]}
        makes_progress = variable.leads_to(stage, later_stages[stage])
        gaps[stage] = approaches.gap(makes_progress)
    # A run may have to undo what it has done, so any gap may become as long as the longest at the start.
    longest = max(1.0, *(gap.at_start for gap in gaps.values()))

    whole_way = {ACCEPTED: 0.0}  # from each stage, at most
    distances = []
    for stage in reversed(variable.open):
        gap = gaps[stage]
        _, most = span_over(gap.distance, ranges)
        length = max(min(longest, most), 1.0)
        next_stages = variable.successors[stage] & later_stages[stage]
        rest = max((whole_way[later] for later in next_stages), default=0.0)
        whole_way[stage] = length + rest
        capped_gap = operation("min", gap.distance, length)
        distances.append(operation("+", capped_gap, rest))
    distances.reverse()
    while_open = operation("max", variable.by_stage(distances), 0.5)  # never 0, even where a gap is
    distance = operation("?", variable.is_accepted, 0.0, while_open)
    return operation("<=", operation("*", distance, 1.0), 0)  # the product keeps the choice from being taken apart
