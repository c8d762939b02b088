"""The thresholds, with their factors and the probabilities of climbing to each."""

import numpy as np

from bluemoon.findings import Finding
from bluemoon.report.figures.canvas import BLUE, ORANGE, Caption, Sheet, label_logarithms, logarithms
from bluemoon.report.levels import levels_of


def draw(result: Finding, sheet: Sheet) -> Caption | None:
    """Draw a stem down to the probability of each level and, for RESTART, one up to the factor at each threshold."""
    levels = levels_of(result)
    if not levels:
        return None
    level_starts = np.array(levels.starts)
    thresholds = level_starts[1:]
    log_probabilities = logarithms(levels.chances)
    log_factors = logarithms(levels.factors)
    uses_factors = result.method == "restart"  # fixed effort has none
    is_crowded = len(level_starts) >= 40
    marker_area = 8 if is_crowded else 30

    axes = sheet.open(3.2)
    if uses_factors:
        axes.vlines(thresholds, 0, log_factors, colors=BLUE, linewidths=1)
        axes.scatter(thresholds, log_factors, s=marker_area, c=BLUE, label="splitting factor")
    axes.vlines(level_starts, log_probabilities, 0, colors=ORANGE, linewidths=1)
    axes.scatter(level_starts, log_probabilities, s=marker_area, c=ORANGE, marker="s", label="level probability")
    axes.axhline(0, color="black", linewidth=0.6)
    axes.set(xlabel="importance at the start, and at each threshold")
    label_logarithms(axes.yaxis)
    sheet.legend()

    reading = (
        "Below the line is the probability of getting from the start or a threshold to the next one, or to the goal."
    )
    if uses_factors:
        reading += " Above it is the factor that makes up for the loss. Mirror images make for steady trees."
    return Caption("Thresholds", reading)
