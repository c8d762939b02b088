"""The *core* of a mode that has no regeneration state: its usual states, as a test that other modes' states fail."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bluemoon.compiler.layout import Layout
from bluemoon.errors import Place
from bluemoon.model.checked import CheckedModel
from bluemoon.model.derived import joined, operation, reading
from bluemoon.model.expressions import Expression, Type

# Of the mode's states, on either side. A run is soon in such a core, and one that has got there has arrived for good.
_FRINGE = 0.1
_MOST_LOOKS = 4096  # states, which tell the range of each variable well enough


class Shell(NamedTuple):
    """The states whose variables differ from those of the `anchor` by so much in all."""

    anchor: np.ndarray
    least: int
    most: int

    def distances(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(np.abs(values - self.anchor).sum(axis=1))


class Core(NamedTuple):
    """Each variable lies in its span, and the state is near the mode's centre and at a usual distance from the start.

    Where many parts come and go, the centre lies as near to other modes as to its own, and the start tells them apart.
    """

    layout: Layout
    spans: np.ndarray
    near_centre: Shell
    from_start: Shell

    @classmethod
    def of(cls, layout: Layout, states: np.ndarray, start: np.ndarray) -> Core:
        values = layout.unpack(states[:: len(states) // _MOST_LOOKS + 1])
        around_centre = Shell(np.sort(values, axis=0)[len(values) // 2], 0, 0)
        around_start = Shell(layout.unpack(start[None])[0], 0, 0)
        least, most = np.quantile(around_start.distances(values), [_FRINGE, 1 - _FRINGE], method="nearest").tolist()
        return cls(
            layout=layout,
            spans=np.column_stack([values.min(axis=0), values.max(axis=0)]),
            near_centre=around_centre._replace(most=int(around_centre.distances(values).max())),
            from_start=around_start._replace(least=int(least), most=int(most)),
        )

    def holds(self, states: np.ndarray) -> np.ndarray:
        values = self.layout.unpack(states)
        holds = ((self.spans[:, 0] <= values) & (values <= self.spans[:, 1])).all(axis=1)
        for shell in (self.near_centre, self.from_start):
            distances = shell.distances(values)
            holds &= (shell.least <= distances) & (distances <= shell.most)
        return np.asarray(holds)

    def formula(self, model: CheckedModel, place: Place) -> Expression:
        """The same test, for compiled runs."""
        tests = [is_in_box(model, self.spans.tolist(), place)]
        for shell in (self.near_centre, self.from_start):
            distance = joined("+", _distances(model, shell.anchor.tolist(), place), 0, place)
            tests.append(operation("<=", distance, shell.most))
            if shell.least:
                tests.append(operation(">=", distance, shell.least))
        return joined("&", tests, True, place)


def _distances(model: CheckedModel, anchor: Sequence[int], place: Place) -> Iterator[Expression]:
    for variable, number in enumerate(anchor):
        value = reading(model, variable, place)
        declared = model.variables[variable]
        if declared.is_frozen:
            continue
        if declared.type is Type.BOOL:
            yield operation("?", operation("=", value, bool(number)), 0, 1)
        elif number == declared.low:
            yield operation("-", value, number)
        elif number == declared.high:
            yield operation("-", number, value)
        else:
            yield operation("max", operation("-", value, number), operation("-", number, value))


def is_in_box(model: CheckedModel, spans: Sequence[Sequence[int]], place: Place) -> Expression:
    return joined("&", _limits(model, spans, place), True, place)


def _limits(model: CheckedModel, spans: Sequence[Sequence[int]], place: Place) -> Iterator[Expression]:
    """Only those that the declarations do not make anyway."""
    for variable, (low, high) in enumerate(spans):
        value = reading(model, variable, place)
        declared = model.variables[variable]
        if declared.is_frozen or (low, high) == (declared.low, declared.high):
            continue
        if low == high:
            yield operation("=", value, declared.typed(low))
            continue
        if low > declared.low:
            yield operation(">=", value, low)
        if high < declared.high:
            yield operation("<=", value, high)
