"""The intervals of repeated estimates, stacked against the truth."""

from collections.abc import Sequence

import numpy as np
from matplotlib.ticker import MaxNLocator

from bluemoon.findings import Finding
from bluemoon.report.figures.canvas import BLUE, INK, NOT_CONVERGED, ORANGE, RED, Caption, Sheet, in_units
from bluemoon.report.validation import coverage_of, holds_exact
from bluemoon.support.formatting import percent

_MOST_DRAWN = 200


def draw(repetitions: Sequence[Finding], sheet: Sheet) -> Caption | None:
    results = [result for result in repetitions if result.interval and result.confidence]
    if len(results) < 2:
        return None
    shown = results[:_MOST_DRAWN]
    exact = results[0].exact
    ends = np.array([result.interval for result in shown])
    rows = np.arange(1, len(shown) + 1)
    sound = np.array([result.converged for result in shown])
    missing = sound & [holds_exact(result) is False for result in shown]
    unit, words = in_units(float(np.median(ends)))
    axes = sheet.open(min(2.2 + len(shown) / 25, 5.5))
    thickness = min(200 / len(shown), 3)
    for chosen, colour, label in (
        (sound & ~missing, BLUE, "interval" if exact is None else "covers"),
        (missing, ORANGE, "misses"),
        (~sound, RED, NOT_CONVERGED),
    ):
        if chosen.any():
            axes.hlines(
                rows[chosen],
                *(ends[chosen].T / unit),
                colour,
                linewidths=thickness,
                linestyles="dotted" if colour == RED else "solid",
                label=label,
            )
    if exact is not None:
        axes.axvline(exact / unit, color=INK, linestyle="--", linewidth=1, label="exact value")
    axes.set(xlabel=f"value{words}", ylabel="repetition", ylim=(len(shown) + 1, 0))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    sheet.legend()
    if len(shown) < len(results):
        which = f"one of the first {len(shown)} of {len(results):,}"
    else:
        which = f"one of {len(shown)}"
    reading = f"Each bar is the interval of {which} independent estimates."
    reading += f" In the long run, {percent(results[0].confidence or 0)} of them should cross the exact value"
    coverage = coverage_of(results)
    reading += f"; here {coverage.covered:,} of {coverage.judged:,} do." if coverage.judged else "."
    absent = len(repetitions) - len(results)
    if absent:
        reading += f" Another {absent:,} gave no interval."
    return Caption("Repeated estimates", reading)
