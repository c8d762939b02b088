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
    """The states whose variables differ from those of the `anchor` by between `least` and `most`, in all."""

    anchor: np.ndarray
    least: int
    most: int


class Core(NamedTuple):
    """Each variable lies in its span, and the state is near the mode's centre and at a usual distance from the start.

    Where many parts come and go, the centre lies as near to other modes as to its own, and the start tells them apart.
    """

    layout: Layout
    spans: np.ndarray  # the lowest and the highest value of each variable
    near_centre: Shell
    from_start: Shell

    @classmethod
    def of(cls, layout: Layout, states: np.ndarray, start: np.ndarray) -> Core:
        """The core of the mode in which a run went through these `states`."""
        values = layout.unpack(states[:: len(states) // _MOST_LOOKS + 1])
        medians = np.sort(values, axis=0)[len(values) // 2]
        at_start = layout.unpack(start[None])[0]
        least, most = np.quantile(_distances(values, at_start), [_FRINGE, 1 - _FRINGE], method="nearest").tolist()
        return cls(
            layout=layout,
            spans=np.column_stack([values.min(axis=0), values.max(axis=0)]),
            near_centre=Shell(medians, least=0, most=int(_distances(values, medians).max())),
            from_start=Shell(at_start, least=int(least), most=int(most)),
        )

    def holds(self, states: np.ndarray) -> np.ndarray:
        """For each of some states, whether it lies in the core."""
        values = self.layout.unpack(states)
        lows, highs = self.spans.T
        holds = ((lows <= values) & (values <= highs)).all(axis=1)
        for shell in (self.near_centre, self.from_start):
            distances = _distances(values, shell.anchor)
            holds &= (shell.least <= distances) & (distances <= shell.most)
        return np.asarray(holds)

    def formula(self, model: CheckedModel, place: Place) -> Expression:
        """The same test as an expression, for compiled runs."""
        tests = [is_in_box(model, self.spans.tolist(), place)]
        for shell in (self.near_centre, self.from_start):
            distance = joined("+", _differences(model, shell.anchor.tolist(), place), 0, place)
            tests.append(operation("<=", distance, shell.most))
            if shell.least:
                tests.append(operation(">=", distance, shell.least))
        return joined("&", tests, True, place)


def _distances(values: np.ndarray, anchor: np.ndarray) -> np.ndarray:
    """By how much each row of `values` differs from the `anchor`, in all."""
    return np.asarray(np.abs(values - anchor).sum(axis=1))


def _differences(model: CheckedModel, anchor: Sequence[int], place: Place) -> Iterator[Expression]:
    """For each variable, the simplest expression for how far it is from its value in the `anchor`."""
    for variable, number in enumerate(anchor):
        declared = model.variables[variable]
        if declared.is_frozen:
            continue
        value = reading(model, variable, place)
        if declared.type is Type.BOOL:
            yield operation("?", operation("=", value, bool(number)), 0, 1)
        elif number == declared.low:
            yield operation("-", value, number)
        elif number == declared.high:
            yield operation("-", number, value)
        else:
            yield operation("max", operation("-", value, number), operation("-", number, value))


def is_in_box(model: CheckedModel, spans: Sequence[Sequence[int]], place: Place) -> Expression:
    """The test that each variable lies in its span."""
    return joined("&", _limits(model, spans, place), True, place)


def _limits(model: CheckedModel, spans: Sequence[Sequence[int]], place: Place) -> Iterator[Expression]:
    """The comparisons of that test, without those that the declarations make anyway."""
    for variable, (low, high) in enumerate(spans):
        declared = model.variables[variable]
        if declared.is_frozen or (low, high) == (declared.low, declared.high):
            continue
        value = reading(model, variable, place)
        if low == high:
            yield operation("=", value, declared.typed(low))
            continue
        if low > declared.low:
            yield operation(">=", value, low)
        if high < declared.high:
            yield operation("<=", value, high)
