"""A result against a constant that ranges."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bluemoon.findings import Finding
from bluemoon.report.figures.canvas import BLUE, INK, NOT_CONVERGED, RED, Caption, Sheet, label_logarithms, logarithms
from bluemoon.report.repetitions import are_of_several_ways, number_of
from bluemoon.support.formatting import assignments

_MOST_CURVES, _MOST_MARKED = 8, 60
_WIDE = 50  # the factor between a constant's values from which they get a log scale


def draw(results: Sequence[Finding], sheet: Sheet) -> Caption | None:
    """`results` holds one for each combination of constants and each way to find it."""
    names = [name for name in results[0].constants if all(name in result.constants for result in results)]
    counts = {name: len({result.constants[name] for result in results}) for name in names}
    numbers = [number for result in results if math.isfinite(number := number_of(result))]
    ranging = [name for name, count in counts.items() if count > 1]
    if not ranging or not numbers:
        return None
    across = max(ranging, key=counts.__getitem__)
    curves = dict[str, list[Finding]]()
    has_ways = are_of_several_ways(results)
    for result in sorted(results, key=lambda result: result.constants[across]):
        others = assignments({name: result.constants[name] for name in ranging if name != across})
        curves.setdefault(f"{others} {(result.details.label or 'exact') * has_ways}".strip(), []).append(result)
    places = sorted({float(result.constants[across]) for result in results})
    is_wide = _is_geometric(places)
    is_logarithmic = min(numbers) > 0
    axes = sheet.open()
    doubtful = list[tuple[float, np.ndarray]]()
    for position, (label, curve) in enumerate(list(curves.items())[:_MOST_CURVES]):
        x = np.array([float(result.constants[across]) for result in curve])
        table = np.array([_numbers(result) for result in curve])
        x = logarithms(x) if is_wide else x
        table = logarithms(table) if is_logarithmic else table
        sound = np.array([result.converged for result in curve])
        colour = f"C{position}" if label else BLUE
        marker = "o" if len(curve) <= _MOST_MARKED else None
        axes.plot(
            x,
            np.where(sound, table[:, 0], math.nan),
            color=colour,
            marker=marker,
            markersize=4,
            label=label or "result",
        )
        axes.vlines(x[sound], table[sound, 1], table[sound, 2], colour)
        if marker and np.isfinite(table[:, 3]).any():
            axes.scatter(x, table[:, 3], 70, INK, marker="_", label=None if position else "exact value", zorder=3)
        doubtful += zip(x[~sound], table[~sound], strict=True)
    _mark(axes, doubtful)
    if is_logarithmic:
        label_logarithms(axes.yaxis)
    if is_wide:
        label_logarithms(axes.xaxis)
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=all(isinstance(r.constants[across], int) for r in results)))
    axes.set(xlabel=across + ", on a log scale" * is_wide, ylabel="value" + ", on a log scale" * is_logarithmic)
    sheet.legend()
    reading = f"The result for each value of {across}."
    if is_logarithmic:
        if is_wide:
            line = f"the value grows as a power of {across}"
        else:
            line = "each step multiplies the value by the same factor"
        reading += f" On a log scale, a straight line means that {line}."
    if doubtful:
        reading += " What is red has not converged. Its true value may be anywhere on the dotted line, or even beyond."
    reading += f" Only the first {_MOST_CURVES} of {len(curves):,} curves are drawn." * (len(curves) > _MOST_CURVES)
    return Caption(f"The result against {across}", reading)


def _is_geometric(places: Sequence[float]) -> bool:
    """Whether they spread more evenly on a log scale."""
    return 0 < _WIDE * places[0] <= places[-1] and places[-1] - places[-2] > 2 * (places[1] - places[0])


def _numbers(result: Finding) -> list[float]:
    """The value, the ends of its interval, and the exact value."""
    unknown = (math.nan, math.nan) if result.converged else (0.0, math.inf)
    return [number_of(result), *(result.interval or unknown), math.nan if result.exact is None else result.exact]


def _mark(axes: Axes, doubtful: Sequence[tuple[float, np.ndarray]]) -> None:
    """These stay out of the curve. An end that is not known lies at the edge of the figure."""
    if doubtful:
        x = np.array([place for place, _ in doubtful])
        table = np.array([row for _, row in doubtful])
        axes.scatter(
            x,
            np.where(np.isfinite(table[:, 0]), table[:, 0], math.nan),
            45,
            RED,
            marker="x",
            label=NOT_CONVERGED,
            zorder=3,
        )
        for row, place in zip(table, x, strict=True):
            axes.update_datalim(
                [(place, end) for end in row[1:3] if np.isfinite(end)] or [(place, 0)],
                updatey=bool(np.isfinite(row[1:3]).any()),
            )
        axes.autoscale_view()
        bottom, top = axes.get_ylim()
        axes.vlines(x, table[:, 1].clip(bottom, top), table[:, 2].clip(bottom, top), RED, linestyles="dotted")
        axes.set_ylim(bottom, top)
