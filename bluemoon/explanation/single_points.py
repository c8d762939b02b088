"""Single points of failure: variables of which one change takes a system from its start into the event.

They are found from the commands, since one may be too unlikely for any sampled path to show it.
"""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bluemoon.errors import Error
from bluemoon.explanation.changes import are_alike
from bluemoon.explanation.kinds import Kind
from bluemoon.explanation.setting import Setting
from bluemoon.model.checked import CheckedModel, Synchronisation, Update, valuation_of
from bluemoon.model.operators import evaluate
from bluemoon.values import Scalar

_MOST_VALUES = 10  # of a part. A variable with more numbers states or counts jobs
_MOST_OUTCOMES = 64  # of one way, that are looked at. Modules that step together have far too many


class SinglePoint(NamedTuple):
    """A `variable` that one move from the start can give this `value`, and the packed `state` that this leads to."""

    variable: int
    value: int
    state: np.ndarray


def single_points(
    model: CheckedModel, setting: Setting, kinds: Sequence[Kind], usual_worth: float
) -> list[SinglePoint]:
    """Those among the parts in these `kinds`. The event is as grave as the `usual_worth` of a path's end, or graver."""
    parts = [member for kind in kinds if not kind.is_counter for member in kind.members]
    parts = [part for part in parts if not setting.layout.variables[part].is_frozen]

    def is_grave(states: np.ndarray) -> np.ndarray:
        worths = setting.worth(states)
        return (worths > usual_worth) | are_alike(worths, usual_worth)

    if len(parts) < 2 or setting.is_avoidance or is_grave(setting.start[None])[0]:
        return []
    changes = list(_changes_of_one_part(parts, setting))
    if not changes:
        return []
    fatal = list(itertools.compress(changes, is_grave(np.array([change.state for change in changes]))))
    possible = _first_moves(model, setting, {change.variable for change in fatal})
    return [change for change in fatal if (change.variable, change.value) in possible]


def _changes_of_one_part(parts: Sequence[int], setting: Setting) -> Iterator[SinglePoint]:
    """The start with each other value of each part, whether or not a move leads there."""
    layout = setting.layout
    start = layout.numbers(setting.start)
    for part in parts:
        declared = layout.variables[part]
        if declared.high - declared.low >= _MOST_VALUES:
            continue
        word, shift, _ = layout.fields[part]
        for value in range(declared.low, declared.high + 1):
            if value != start[part]:
                state = setting.start.copy()
                state[word] += (value - start[part]) << shift
                yield SinglePoint(part, value, state)


def _first_moves(model: CheckedModel, setting: Setting, variables: set[int]) -> set[tuple[int, int]]:
    """The variables among these that a move from the start changes alone, each with its new value."""
    followed = setting.layout.variables
    numbers = setting.layout.numbers(setting.start)
    start = [
        declared.initial if in_layout.is_frozen else number
        for declared, in_layout, number in zip(model.variables, followed, numbers, strict=False)
    ]
    valuation = valuation_of(model.variables, start)
    moves = set[tuple[int, int]]()
    for way in model.synchronisations:
        written = {assignment.variable for command in way.commands for assignment in command.assignments}
        if not written & variables:
            continue
        with contextlib.suppress(Error):  # a fault is for a real run to report
            for values in _outcomes(way, valuation):
                changed = [
                    (variable, value)
                    for variable, value in values.items()
                    if value != start[variable] and model.variables[variable].is_declared
                ]
                if len(changed) == 1:
                    moves.update(changed)
    return moves


def _outcomes(way: Synchronisation, valuation: Sequence[Scalar]) -> Iterator[dict[int, int]]:
    """The values that a way can assign in one state, for each combination of its parts' updates."""
    possible_by_part: list[list[Update]] = []
    for part in way.parts:
        enabled = [command for command in part if evaluate(command.guard, valuation)]
        updates = [update for command in enabled for update in command.updates]
        possible_by_part.append([update for update in updates if evaluate(update.weight, valuation) > 0])
    for combination in itertools.islice(itertools.product(*possible_by_part), _MOST_OUTCOMES):
        assignments = [assignment for update in combination for assignment in update.assignments]
        yield {assignment.variable: int(evaluate(assignment.value, valuation)) for assignment in assignments}
