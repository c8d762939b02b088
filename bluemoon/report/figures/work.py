"""The steps that estimates took against the rarity of their events, beside what plain Monte Carlo would take."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from bluemoon.findings import Finding
from bluemoon.report.figures.canvas import BLUE, GREY, NOT_CONVERGED, RED, Caption, Sheet, label_logarithms, logarithms
from bluemoon.report.plain_cost import plain_cost


def draw(results: Sequence[Finding], sheet: Sheet) -> Caption | None:
    """`results` holds one for each combination of constants and each way to estimate."""
    ways = defaultdict[str, list[tuple[float, int, bool]]](list)
    plain = dict[object, tuple[float, float]]()
    for result in results:
        estimate = result.details.estimate
        if estimate and estimate.seen and result.steps:
            ways[result.details.label].append((estimate.value, result.steps, result.converged))
            cost = plain_cost(result)
            if cost:
                plain.setdefault(tuple(result.constants.items()), (estimate.value, cost.steps))
    if not plain:
        return None
    axes = sheet.open()
    projected = logarithms(sorted(plain.values()))
    axes.plot(*projected.T, "s--", color=GREY, markersize=4, label="plain Monte Carlo, projected")
    for position, (label, rows) in enumerate(ways.items()):
        table = np.array(sorted(rows))
        points = logarithms(table[:, :2])
        sound = table[:, 2] > 0
        colour, name = (f"C{position}", label) if len(ways) > 1 else (BLUE, "these estimates")
        axes.plot(*points[sound].T, "o-", color=colour, markersize=4, label=name)
        if not sound.all():
            is_named = NOT_CONVERGED in axes.get_legend_handles_labels()[1]
            axes.scatter(*points[~sound].T, 45, RED, marker="x", label=None if is_named else NOT_CONVERGED)
    label_logarithms(axes.xaxis)
    label_logarithms(axes.yaxis)
    if projected[0, 1] > projected[-1, 1]:  # unlike a mean time, a probability falls as the event gets rarer
        axes.invert_xaxis()
    axes.set(xlabel="value, rarer to the right", ylabel="steps, on a log scale")
    sheet.legend()
    reading = (
        "The steps that each estimate took, pilots included, and those that plain Monte Carlo would need for the same"
        " interval. For plain runs, an event that is ten times as rare takes ten times the work."
    )
    return Caption("Work against rarity", reading)
