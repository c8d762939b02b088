"""The bounds of a guided exploration, as its region grows."""

import numpy as np

from bluemoon.findings import Finding
from bluemoon.report.figures.canvas import BLUE, ORANGE, Caption, Sheet, label_logarithms, logarithms


def draw(result: Finding, sheet: Sheet) -> Caption | None:
    """Plot the lower and the upper bound after each round against the states explored, and shade what is between."""
    if len(result.details.region_bounds) < 2:
        return None
    sizes = logarithms(result.details.region_sizes)
    low, high = logarithms(result.details.region_bounds).T
    both = np.append(low, high)
    finite = both[np.isfinite(both)]  # a bound of 0 or infinity has no place on a log scale
    if not len(finite):
        return None
    axes = sheet.open(3.4)
    margin = max(np.ptp(finite) / 20, 1e-9)  # the axis needs some height even if all bounds agree
    bottom = finite.min() - margin
    top = finite.max() + margin
    axes.fill_between(sizes, low.clip(bottom, top), high.clip(bottom, top), color=BLUE, alpha=0.12, linewidth=0)
    for bound, colour, label in ((high, ORANGE, "upper bound"), (low, BLUE, "lower bound")):
        is_finite = np.isfinite(bound)
        if is_finite.any():
            axes.plot(sizes, np.where(is_finite, bound, np.nan), "o-", color=colour, markersize=3, label=label)
    label_logarithms(axes.xaxis)
    label_logarithms(axes.yaxis)
    axes.set(xlabel="states explored, on a log scale", ylabel="value, on a log scale", ylim=(bottom, top))
    sheet.legend()
    reading = (
        "Each round solves a larger part of the chain, and the true value is certain to lie in the shaded band."
        " The lower bound counts the runs that stay within that part, and the upper bound adds all that leave it."
    )
    title = "The bounds close in" if result.converged else "The bounds so far"
    return Caption(title, reading)
