"""The intervals of repeated estimates, stacked against the truth."""

from collections.abc import Sequence

import numpy as np
from matplotlib.ticker import MaxNLocator

from bluemoon.findings import Finding
from bluemoon.formatting import percent
from bluemoon.report.figures.canvas import BLUE, INK, RED, Drawing, canvas, in_units, legend
from bluemoon.report.validation import holds_exact

_MOST_DRAWN = 200


def draw(repetitions: Sequence[Finding]) -> Drawing | None:
    results = [result for result in repetitions if result.interval and result.confidence]
    if len(results) < 2:
        return None
    shown, exact = results[:_MOST_DRAWN], results[0].exact
    ends, rows = np.array([result.interval for result in shown]), np.arange(1, len(shown) + 1)
    missing = np.array([holds_exact(result) is False for result in shown])
    (unit, words), (figure, axes) = in_units(float(np.median(ends))), canvas(min(2.2 + len(shown) / 25, 5.5))
    thickness = min(200 / len(shown), 3)
    for chosen, colour, label in (
        (~missing, BLUE, "interval" if exact is None else "covers"),
        (missing, RED, "misses"),
    ):
        if chosen.any():
            axes.hlines(rows[chosen], *(ends[chosen].T / unit), colour, linewidths=thickness, label=label)
    if exact is not None:
        axes.axvline(exact / unit, color=INK, linestyle="--", linewidth=1, label="exact value")
    axes.set(xlabel=f"value{words}", ylabel="repetition", ylim=(len(shown) + 1, 0))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    legend(figure)
    which = (
        f"one of the first {len(shown)} of {len(results):,}" if len(shown) < len(results) else f"one of {len(shown)}"
    )
    reading = f"Each bar is the interval of {which} independent estimates."
    reading += f" In the long run, {percent(results[0].confidence or 0)} of them should cross the exact value"
    reading += (
        "." if exact is None else f"; here {sum(bool(holds_exact(r)) for r in results):,} of {len(results):,} do."
    )
    return Drawing("Repeated estimates", figure, reading)
