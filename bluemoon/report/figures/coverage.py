"""The intervals of repeated estimates, stacked against the truth."""

from collections.abc import Sequence

import numpy as np
from matplotlib.ticker import MaxNLocator

from bluemoon.findings import Finding
from bluemoon.report.figures.canvas import BLUE, INK, NOT_CONVERGED, ORANGE, RED, Caption, Sheet, unit_for
from bluemoon.report.validation import coverage_of, holds_exact
from bluemoon.support.formatting import percent

_MOST_DRAWN = 200  # bars, each of which is then one point thick


def draw(repetitions: Sequence[Finding], sheet: Sheet) -> Caption | None:
    """Draw each interval as a bar, coloured by whether it holds the exact value."""
    with_interval = [result for result in repetitions if result.interval and result.confidence]
    if len(with_interval) < 2:
        return None
    shown = with_interval[:_MOST_DRAWN]
    exact = shown[0].exact
    intervals = np.array([result.interval for result in shown])
    unit = unit_for(float(np.median(intervals)))
    lows, highs = intervals.T / unit.size
    rows = np.arange(1, len(shown) + 1)
    converged = np.array([result.converged for result in shown])
    misses = converged & np.array([holds_exact(result) is False for result in shown])
    axes = sheet.open(min(2.2 + len(shown) / 25, 5.5))

    def draw_bars(chosen: np.ndarray, colour: str, label: str, *, is_dotted: bool = False) -> None:
        if chosen.any():
            axes.hlines(
                rows[chosen],
                lows[chosen],
                highs[chosen],
                colors=colour,
                linewidths=min(_MOST_DRAWN / len(shown), 3),
                linestyles="dotted" if is_dotted else "solid",
                label=label,
            )

    draw_bars(converged & ~misses, BLUE, "interval" if exact is None else "covers")
    draw_bars(misses, ORANGE, "misses")
    draw_bars(~converged, RED, NOT_CONVERGED, is_dotted=True)
    if exact is not None:
        axes.axvline(exact / unit.size, color=INK, linestyle="--", linewidth=1, label="exact value")
    axes.set(xlabel=f"value{unit.suffix}", ylabel="repetition", ylim=(len(shown) + 1, 0))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    sheet.legend()
    return _caption(with_interval, without_interval=len(repetitions) - len(with_interval))


def _caption(results: Sequence[Finding], without_interval: int) -> Caption:
    """The words for these results, beside which so many repetitions gave no interval."""
    if len(results) > _MOST_DRAWN:
        which = f"one of the first {_MOST_DRAWN} of {len(results):,}"
    else:
        which = f"one of {len(results)}"
    reading = f"Each bar is the interval of {which} independent estimates."
    reading += f" In the long run, {percent(results[0].confidence or 0)} of them should cross the exact value"
    coverage = coverage_of(results)
    if coverage.judged:
        reading += f"; here {coverage.covered:,} of {coverage.judged:,} do"
    reading += "."
    if without_interval:
        reading += f" Another {without_interval:,} gave no interval."
    return Caption("Repeated estimates", reading)
