"""The thresholds, with their factors and the probabilities of climbing to each."""

import numpy as np

from bluemoon.findings import Finding
from bluemoon.report.figures.canvas import BLUE, ORANGE, Caption, Sheet, label_logarithms, logarithms
from bluemoon.report.levels import levels_of


def draw(result: Finding, sheet: Sheet) -> Caption | None:
    levels = levels_of(result)
    if not levels:
        return None
    values = np.array(levels.starts)
    chances = logarithms(levels.chances)
    factors = logarithms(levels.factors)
    axes = sheet.open(3.2)
    size = 30 if len(values) < 40 else 8
    if result.method == "restart":
        axes.vlines(values[1:], 0, factors, BLUE, linewidths=1)
        axes.scatter(values[1:], factors, size, BLUE, label="splitting factor")
    axes.vlines(values, chances, 0, ORANGE, linewidths=1)
    axes.scatter(values, chances, size, ORANGE, marker="s", label="level probability")
    axes.axhline(0, color="black", linewidth=0.6)
    axes.set(xlabel="importance at the start, and at each threshold")
    label_logarithms(axes.yaxis)
    sheet.legend()
    reading = (
        "Below the line is the probability of getting from the start or a threshold to the next one, or to the goal."
    )
    if result.method == "restart":
        reading += " Above it is the factor that makes up for the loss. Mirror images make for steady trees."
    return Caption("Thresholds", reading)
