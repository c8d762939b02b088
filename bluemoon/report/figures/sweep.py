"""A result against a constant that ranges."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bluemoon.findings import Finding
from bluemoon.report.figures.canvas import BLUE, INK, NOT_CONVERGED, RED, Caption, Sheet, label_logarithms, logarithms
from bluemoon.report.repetitions import are_of_several_ways, number_of
from bluemoon.support.formatting import assignments
from bluemoon.values import Interval

_MOST_CURVES = 8  # whose colours can still be told apart
_MOST_MARKED = 60  # points of a curve, beyond which their markers would run together
_WIDE = 50  # the factor between a constant's values from which they get a log scale


class _Frame(NamedTuple):
    """The `constant` that runs along the x axis, and which of the axes have a log scale."""

    constant: str
    is_log_x: bool
    is_log_y: bool


class _Points(NamedTuple):
    """The coordinates of some results, which are logarithms on a log scale, and NaN where there is nothing to draw."""

    x: np.ndarray
    values: np.ndarray
    lows: np.ndarray
    highs: np.ndarray
    exact: np.ndarray


def draw(results: Sequence[Finding], sheet: Sheet) -> Caption | None:
    """Plot the results against the constant with the most values, with a curve for each choice of all else.

    `results` holds one for each combination of constants and each way to find it.
    """
    value_counts = _ranging_constants(results)
    numbers = [number for number in map(number_of, results) if math.isfinite(number)]
    if not value_counts or not numbers:
        return None
    constant = max(value_counts, key=lambda name: value_counts[name])
    places = sorted({float(result.constants[constant]) for result in results})
    frame = _Frame(constant=constant, is_log_x=_is_geometric(places), is_log_y=min(numbers) > 0)
    curves = _curves(results, constant, others=[name for name in value_counts if name != constant])

    axes = sheet.open()
    unconverged = []
    for position, label in enumerate(list(curves)[:_MOST_CURVES]):
        _draw_curve(axes, curves[label], frame, label, position)
        unconverged += [result for result in curves[label] if not result.converged]
    if unconverged:
        _mark_unconverged(axes, _points_of(unconverged, frame))
    _label_axes(axes, frame, is_whole=all(isinstance(result.constants[constant], int) for result in results))
    sheet.legend()
    return _caption(frame, len(curves), has_unconverged=bool(unconverged))


def _ranging_constants(results: Sequence[Finding]) -> dict[str, int]:
    """The number of values of each constant that all results have, and that differs among them."""
    value_counts = {}
    for name in results[0].constants:
        if all(name in result.constants for result in results):
            values = {result.constants[name] for result in results}
            if len(values) > 1:
                value_counts[name] = len(values)
    return value_counts


def _is_geometric(places: Sequence[float]) -> bool:
    """Whether these rising values of a constant spread more evenly on a log scale."""
    if not 0 < _WIDE * places[0] <= places[-1]:
        return False
    first_gap = places[1] - places[0]
    last_gap = places[-1] - places[-2]
    return last_gap > 2 * first_gap


def _curves(results: Sequence[Finding], constant: str, others: Sequence[str]) -> dict[str, list[Finding]]:
    """The results along each curve, by its label: the values of the other constants, and the way to estimate."""
    has_several_ways = are_of_several_ways(results)
    curves: dict[str, list[Finding]] = {}
    for result in sorted(results, key=lambda result: result.constants[constant]):
        label = assignments({name: result.constants[name] for name in others})
        if has_several_ways:
            way = result.details.label or "exact"
            label = f"{label} {way}".strip()
        curves.setdefault(label, []).append(result)
    return curves


def _points_of(results: Sequence[Finding], frame: _Frame) -> _Points:
    x = np.array([float(result.constants[frame.constant]) for result in results])
    if frame.is_log_x:
        x = logarithms(x)

    def heights_of(numbers: Sequence[float | None]) -> np.ndarray:
        """None becomes NaN."""
        if frame.is_log_y:
            return logarithms(numbers)
        return np.array(numbers, float)

    intervals = [_interval_of(result) for result in results]
    return _Points(
        x=x,
        values=heights_of([number_of(result) for result in results]),
        lows=heights_of([interval.low for interval in intervals]),
        highs=heights_of([interval.high for interval in intervals]),
        exact=heights_of([result.exact for result in results]),
    )


def _interval_of(result: Finding) -> Interval:
    """The interval to draw. Without one, a converged result needs none, and any other could be anywhere."""
    if result.interval:
        return result.interval
    if result.converged:
        return Interval(math.nan, math.nan)
    return Interval(0.0, math.inf)


def _draw_curve(axes: Axes, results: Sequence[Finding], frame: _Frame, label: str, position: int) -> None:
    """Draw the results that have converged, and any exact values. `position` counts the curves before this one."""
    points = _points_of(results, frame)
    converged = np.array([result.converged for result in results])
    colour = f"C{position}" if label else BLUE  # only a single curve has no label
    has_markers = len(results) <= _MOST_MARKED
    axes.plot(
        points.x,
        np.where(converged, points.values, math.nan),
        color=colour,
        marker="o" if has_markers else None,
        markersize=4,
        label=label or "result",
    )
    axes.vlines(points.x[converged], points.lows[converged], points.highs[converged], colors=colour)
    if has_markers and np.isfinite(points.exact).any():
        label_of_dashes = "exact value" if position == 0 else None
        axes.scatter(points.x, points.exact, s=70, c=INK, marker="_", label=label_of_dashes, zorder=3)


def _mark_unconverged(axes: Axes, points: _Points) -> None:
    """Draw red crosses with dotted intervals. An end that is not known lies at the edge of the figure."""
    crosses = np.where(np.isfinite(points.values), points.values, math.nan)
    axes.scatter(points.x, crosses, s=45, c=RED, marker="x", label=NOT_CONVERGED, zorder=3)
    for x, low, high in zip(points.x, points.lows, points.highs, strict=True):
        known_ends = [(x, end) for end in (low, high) if np.isfinite(end)]
        if known_ends:
            axes.update_datalim(known_ends)
        else:
            axes.update_datalim([(x, 0)], updatey=False)
    axes.autoscale_view()
    bottom, top = axes.get_ylim()
    axes.vlines(points.x, points.lows.clip(bottom, top), points.highs.clip(bottom, top), RED, linestyles="dotted")
    axes.set_ylim(bottom, top)


def _label_axes(axes: Axes, frame: _Frame, *, is_whole: bool) -> None:
    """Give both axes their ticks and names. If the constant `is_whole`, so are its ticks."""
    if frame.is_log_y:
        label_logarithms(axes.yaxis)
        axes.set_ylabel("value, on a log scale")
    else:
        axes.set_ylabel("value")
    if frame.is_log_x:
        label_logarithms(axes.xaxis)
        axes.set_xlabel(f"{frame.constant}, on a log scale")
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=is_whole))
        axes.set_xlabel(frame.constant)


def _caption(frame: _Frame, curve_count: int, *, has_unconverged: bool) -> Caption:
    reading = f"The result for each value of {frame.constant}."
    if frame.is_log_y:
        if frame.is_log_x:
            meaning = f"the value grows as a power of {frame.constant}"
        else:
            meaning = "each step multiplies the value by the same factor"
        reading += f" On a log scale, a straight line means that {meaning}."
    if has_unconverged:
        reading += " What is red has not converged. Its true value may be anywhere on the dotted line, or even beyond."
    if curve_count > _MOST_CURVES:
        reading += f" Only the first {_MOST_CURVES} of {curve_count:,} curves are drawn."
    return Caption(f"The result against {frame.constant}", reading)
