"""What the commands say of each variable, so that like parts can be recognised whatever their names.

Variables are alike if they have one `Form`, and rates of about one size. How near that must be is for the asker to say:
a sketch can afford to merge more than an explanation can.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from bluemoon.model.checked import CheckedModel, Synchronisation, Update
from bluemoon.model.expressions import Expression, Literal, Type, walk

_LARGEST = 1e300  # which stands in for an infinite constant


class Form(NamedTuple):
    """A variable's type and range."""

    type: Type
    low: int
    high: int


def updates_of(ways: Iterable[Synchronisation]) -> list[Update]:
    """All updates of all their commands."""
    return [update for way in ways for command in way.commands for update in command.updates]


class Likeness:
    """The forms and the rates of a model's variables."""

    def __init__(self, model: CheckedModel) -> None:
        self._model = model
        self._log_sizes: dict[Expression, float] = {}
        self._weights = defaultdict[int, list[Expression]](list)
        for update in updates_of(model.synchronisations):
            for assignment in update.assignments:
                self._weights[assignment.variable].append(update.weight)

    def form_of(self, variable: int) -> Form:
        declared = self._model.variables[variable]
        return Form(type=declared.type, low=declared.low, high=declared.high)

    def log_rates_of(self, variable: int) -> list[float]:
        """The logarithms of the rough rates at which it changes, each once and in order."""
        return sorted({self._log_size(weight) for weight in self._weights[variable]})

    def _log_size(self, weight: Expression) -> float:
        """The logarithm of a rate, going by its constants, since its variables may be anything."""
        if weight not in self._log_sizes:
            constants = [abs(node.value) for node in walk(weight) if isinstance(node, Literal) and node.value]
            self._log_sizes[weight] = sum(math.log(min(constant, _LARGEST)) for constant in constants)
        return self._log_sizes[weight]
