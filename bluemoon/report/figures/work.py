"""The steps that estimates took against the rarity of their events, beside what plain Monte Carlo would take."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from bluemoon.findings import Finding
from bluemoon.report.figures.canvas import BLUE, GREY, NOT_CONVERGED, RED, Caption, Sheet, label_logarithms, logarithms
from bluemoon.report.plain_cost import plain_cost


class _Point(NamedTuple):
    """A value, and the steps that it takes to estimate it."""

    value: float
    steps: float
    converged: bool = True


def draw(results: Sequence[Finding], sheet: Sheet) -> Caption | None:
    """Draw a curve for each way to estimate, and one for plain Monte Carlo.

    `results` holds one for each combination of constants and each way.
    """
    points_by_way: dict[str, list[_Point]] = {}
    plain_by_constants: dict[Hashable, _Point] = {}
    for result in results:
        estimate = result.details.estimate
        if not (estimate and estimate.seen and result.steps):
            continue
        point = _Point(value=estimate.value, steps=result.steps, converged=result.converged)
        points_by_way.setdefault(result.details.label, []).append(point)
        cost = plain_cost(result)
        if cost:
            constants = tuple(result.constants.items())
            plain_by_constants.setdefault(constants, _Point(value=estimate.value, steps=cost.steps))
    if not plain_by_constants:
        return None

    axes = sheet.open()
    plain_values, plain_steps = _coordinates(sorted(plain_by_constants.values()))
    axes.plot(plain_values, plain_steps, "s--", color=GREY, markersize=4, label="plain Monte Carlo, projected")
    for position, (way, points) in enumerate(points_by_way.items()):
        if len(points_by_way) > 1:
            _draw_curve(axes, sorted(points), colour=f"C{position}", label=way)
        else:
            _draw_curve(axes, sorted(points), colour=BLUE, label="these estimates")
    label_logarithms(axes.xaxis)
    label_logarithms(axes.yaxis)
    if plain_steps[0] > plain_steps[-1]:  # unlike a mean time, a probability falls as the event gets rarer
        axes.invert_xaxis()
    axes.set(xlabel="value, rarer to the right", ylabel="steps, on a log scale")
    sheet.legend()
    reading = (
        "The steps that each estimate took, pilots included, and those that plain Monte Carlo would need for the same"
        " interval. For plain runs, an event that is ten times as rare takes ten times the work."
    )
    return Caption("Work against rarity", reading)


def _draw_curve(axes: Axes, points: Sequence[_Point], colour: str, label: str) -> None:
    """Join the points that have converged, and mark the others with red crosses."""
    converged = [point for point in points if point.converged]
    unconverged = [point for point in points if not point.converged]
    axes.plot(*_coordinates(converged), "o-", color=colour, markersize=4, label=label)
    if unconverged:
        _, labels_so_far = axes.get_legend_handles_labels()
        label_of_crosses = None if NOT_CONVERGED in labels_so_far else NOT_CONVERGED
        axes.scatter(*_coordinates(unconverged), s=45, c=RED, marker="x", label=label_of_crosses)


def _coordinates(points: Sequence[_Point]) -> tuple[np.ndarray, np.ndarray]:
    """The logarithms of the values, and those of the steps."""
    return logarithms([point.value for point in points]), logarithms([point.steps for point in points])
