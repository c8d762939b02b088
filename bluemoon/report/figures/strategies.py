"""Estimates of one value that were made in different ways, side by side."""

from collections.abc import Sequence

import numpy as np

from bluemoon.findings import Finding
from bluemoon.report.figures.canvas import BLUE, INK, NOT_CONVERGED, RED, Caption, Sheet, label_logarithms, logarithms

_MOST_DRAWN = 24


def draw(results: Sequence[Finding], sheet: Sheet) -> Caption | None:
    """`results` holds one for each way."""
    if len(results := [result for result in results if result.steps][:_MOST_DRAWN]) < 2:
        return None
    axes = sheet.open(1.0 + 0.55 * len(results))
    steps = logarithms([r.steps for r in results])
    rows = np.arange(len(results))
    left = np.floor(steps.min() - 0.3)
    for row, result, end in zip(rows, results, steps, strict=True):
        if result.converged:
            fill, edge, hatch, colour = (BLUE, BLUE, None, INK)
        else:
            fill, edge, hatch, colour = ("white", RED, "////", RED)
        axes.barh(row, end - left, 0.35, left, facecolor=fill, edgecolor=edge, hatch=hatch)
        axes.annotate(
            _words(result), (left, row - 0.22), (3, 0), textcoords="offset points", va="bottom", size=9, color=colour
        )
    label_logarithms(axes.xaxis)
    axes.set(
        xlabel="steps, on a log scale", yticks=[], xlim=(left, steps.max() + 0.1), ylim=(len(results) - 0.6, -0.75)
    )
    reading = (
        "Each bar is the work of one way to estimate the same value, pilots included, and above it stands what that"
        " found. A shorter bar is better, as long as the precision is the same."
    )
    return Caption("Strategies side by side", reading)


def _words(result: Finding) -> str:
    point = result.details.point
    interval = result.interval
    found = "not seen"
    if point is not None:
        if interval and point:
            half = max(interval.high - point, point - interval.low) / point
        else:
            half = None
        found = f"{point:.3g}" + (
            f" \u00b1{half:.0%}" if half and result.converged else f", {NOT_CONVERGED}" * (not result.converged)
        )
    return f"{result.details.label}: {found}"
