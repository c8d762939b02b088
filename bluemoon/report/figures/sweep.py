"""A result against a constant that ranges."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.ticker import FuncFormatter, MaxNLocator

from bluemoon.findings import Finding
from bluemoon.formatting import assignments
from bluemoon.report.figures.canvas import BLUE, RED, Drawing, canvas, legend

_MOST_CURVES = 8


def number_of(result: Finding) -> float:
    value = result.details.point if isinstance(result.value, bool) or result.value is None else result.value
    return float(value) if isinstance(value, int | float) else math.nan


def draw(results: Sequence[Finding]) -> Drawing | None:
    """`results` holds one for each combination of constants."""
    usable = [result for result in results if math.isfinite(number_of(result))]
    counts = {name: len({r.constants.get(name) for r in usable}) for name in (usable[0].constants if usable else ())}
    ranging = [name for name, count in counts.items() if count > 1 and all(name in r.constants for r in usable)]
    if not ranging:
        return None
    across, curves = max(ranging, key=counts.__getitem__), dict[str, list[Finding]]()
    for result in sorted(usable, key=lambda result: result.constants[across]):
        curves.setdefault(assignments({name: result.constants[name] for name in ranging if name != across}), []).append(
            result
        )
    logarithmic, (figure, axes) = all(number_of(result) > 0 for result in usable), canvas()

    def scaled(values: object) -> np.ndarray:
        # Matplotlib's own logarithmic axis overflows on hundreds of decades.
        with np.errstate(divide="ignore"):
            return np.log10(np.array(values, float)) if logarithmic else np.array(values, float)

    for position, (label, curve) in enumerate(list(curves.items())[:_MOST_CURVES]):
        x, colour = [float(r.constants[across]) for r in curve], f"C{position}" if label else BLUE
        marker = "o" if len(curve) <= 60 else None
        axes.plot(
            x, scaled([number_of(r) for r in curve]), color=colour, marker=marker, markersize=4, label=label or "result"
        )
        axes.vlines(x, *scaled([r.interval or (math.nan, math.nan) for r in curve]).T, colour)
        if marker and any(r.exact is not None for r in curve):
            axes.scatter(
                x,
                scaled([r.exact for r in curve]),
                70,
                RED,
                marker="_",
                label=None if position else "exact value",
                zorder=3,
            )
    if logarithmic:
        decades = np.ptp(scaled([number_of(r) for r in usable])) > 2
        axes.yaxis.set_major_locator(MaxNLocator(7, integer=bool(decades)))
        axes.yaxis.set_major_formatter(
            FuncFormatter(lambda power, _: f"1e{power:.0f}" if decades else f"{10**power:.4g}")
        )
    axes.xaxis.set_major_locator(MaxNLocator(integer=all(isinstance(r.constants[across], int) for r in usable)))
    axes.set(xlabel=across, ylabel="value, on a log scale" if logarithmic else "value")
    legend(figure)
    reading = f"The result for each value of {across}."
    reading += " On this log scale, a straight line means a constant factor for each step." * logarithmic
    reading += f" Only the first {_MOST_CURVES} of {len(curves):,} curves are drawn." * (len(curves) > _MOST_CURVES)
    return Drawing(f"The result against {across}", figure, reading)
