"""Estimates of one value that were made in different ways, side by side."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from bluemoon.findings import Finding
from bluemoon.report.figures.canvas import BLUE, INK, NOT_CONVERGED, RED, Caption, Sheet, label_logarithms, logarithms

_MOST_DRAWN = 24  # bars, which make the figure twice as tall as wide


def draw(results: Sequence[Finding], sheet: Sheet) -> Caption | None:
    """Draw a bar for the steps of each result. `results` holds one for each way to estimate."""
    shown = [result for result in results if result.steps][:_MOST_DRAWN]
    if len(shown) < 2:
        return None
    axes = sheet.open(1.0 + 0.55 * len(shown))
    log_steps = logarithms([result.steps for result in shown])
    left = np.floor(log_steps.min() - 0.3)  # a power of ten that leaves the shortest bar some length
    for row, result in enumerate(shown):
        _draw_bar(axes, row, result, left, right=log_steps[row])
    label_logarithms(axes.xaxis)
    axes.set(
        xlabel="steps, on a log scale",
        yticks=[],
        xlim=(left, log_steps.max() + 0.1),
        ylim=(len(shown) - 0.6, -0.75),
    )
    reading = (
        "Each bar is the work of one way to estimate the same value, pilots included, and above it stands what that"
        " found. A shorter bar is better, as long as the precision is the same."
    )
    return Caption("Strategies side by side", reading)


def _draw_bar(axes: Axes, row: int, result: Finding, left: float, right: float) -> None:
    """Draw one bar with its words above it. It is hatched in red if the estimate has not converged."""
    if result.converged:
        axes.barh(row, width=right - left, height=0.35, left=left, facecolor=BLUE, edgecolor=BLUE)
    else:
        axes.barh(row, width=right - left, height=0.35, left=left, facecolor="white", edgecolor=RED, hatch="////")
    axes.annotate(
        f"{result.details.label}: {_what_was_found(result)}",
        xy=(left, row - 0.22),
        xytext=(3, 0),
        textcoords="offset points",
        va="bottom",
        size=9,
        color=INK if result.converged else RED,
    )


def _what_was_found(result: Finding) -> str:
    """The estimate in a few digits, with its relative margin."""
    point = result.details.point
    interval = result.interval
    if point is None:
        return "not seen"
    if not result.converged:
        return f"{point:.3g}, {NOT_CONVERGED}"
    if interval and point:
        margin = max(interval.high - point, point - interval.low) / point
        if margin:
            return f"{point:.3g} \u00b1{margin:.0%}"
    return f"{point:.3g}"
