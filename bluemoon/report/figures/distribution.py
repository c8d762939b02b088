"""A distribution over the states, at one time or over a range of times."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bluemoon.findings import Finding
from bluemoon.report.figures.canvas import BLUE, Caption, Sheet, label_logarithms, logarithms
from bluemoon.report.figures.marked_chain import IMPORTANCE_COLOURS
from bluemoon.support.formatting import assignments
from bluemoon.values import Scalar

_MOST_BARS = 24  # whose labels can still be read
_MOST_CURVES = 8  # whose colours can still be told apart
_MOST_MARKED = 40  # points of a curve, beyond which their markers would run together
_MOST_CELLS = 400  # of a map, along the variable. More values are put into so many bins
_WIDE = 1e4  # the factor between probabilities from which the small ones would be invisible on a linear scale
_DECADES_OF_MAP = 6  # which its colours can tell apart


def draw(results: Sequence[Finding], sheet: Sheet) -> Caption | None:
    """Draw the distribution of the last result or, if several are for one model at different times, of those."""
    listed = [result for result in results if result.distribution and result.value is None]
    if not listed:
        return None
    of_same_model = [result for result in listed if result.constants == listed[-1].constants]
    by_time = {result.details.time: result for result in of_same_model if result.details.time is not None}
    if len(by_time) > 1:
        return _over_time(dict(sorted(by_time.items())), sheet)
    return _at_one_time(listed[-1], sheet)


def _at_one_time(result: Finding, sheet: Sheet) -> Caption:
    entries = result.distribution or []
    title = "The distribution"
    if len(entries) <= _MOST_BARS:
        _draw_bars(entries, sheet)
        return Caption(title, "Each bar is the probability of one state. States with none are left out.")
    names = _widest_variables(entries)
    axes = sheet.open()
    marginals = {name: _marginal(entries, name) for name in names[:_MOST_CURVES]}
    is_log = _is_wide([number for marginal in marginals.values() for number in marginal.values()])
    for name, marginal in marginals.items():
        heights = logarithms(list(marginal.values())) if is_log else list(marginal.values())
        axes.plot(list(marginal), heights, marker="o" if len(marginal) <= _MOST_MARKED else "", ms=4, label=name)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    _label_probabilities(axes, is_log=is_log)
    if len(marginals) == 1:
        axes.set(xlabel=names[0])
        return Caption(title, f"The curve shows the probability of each value of {names[0]}.")
    axes.set(xlabel="value of the variable")
    sheet.legend(ncols=4)
    reading = "Each curve shows the probability of each value of one variable, whatever the others are."
    if len(names) > _MOST_CURVES:
        reading += f" Only the {_MOST_CURVES} with the most values are drawn."
    return Caption(title, reading)


def _draw_bars(entries: Sequence[tuple[Mapping[str, Scalar], float]], sheet: Sheet) -> None:
    """Draw a bar for each state, with its probability written beside it."""
    axes = sheet.open(1.0 + 0.3 * len(entries))
    numbers = [number for _, number in entries]
    bars = axes.barh(range(len(entries)), numbers, height=0.65, color=BLUE)
    axes.bar_label(bars, [f"{number:.3g}" for number in numbers], padding=3, size=9)
    axes.set_yticks(range(len(entries)), [_short(assignments(valuation)) for valuation, _ in entries])
    axes.set(xlabel="probability", xlim=(0, 1.2 * max(numbers)), ylim=(len(entries) - 0.4, -0.6))


def _over_time(by_time: Mapping[float, Finding], sheet: Sheet) -> Caption:
    """Draw a curve for each state if they are few, and otherwise a map for the variable with the most values."""
    title = "The distribution over time"
    times = list(by_time)
    distributions = [result.distribution or [] for result in by_time.values()]
    curves = defaultdict[tuple[tuple[str, Scalar], ...], np.ndarray](lambda: np.zeros(len(times)))
    if max(map(len, distributions)) <= _MOST_CURVES:
        for position, entries in enumerate(distributions):
            for valuation, number in entries:
                curves[tuple(valuation.items())][position] = number
    axes = sheet.open(4.0)
    axes.set(xlabel="time")
    if all(time.is_integer() for time in times):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if not 0 < len(curves) <= _MOST_CURVES:
        name = _draw_map(axes, sheet, times, distributions)
        return Caption(title, f"Each column is the distribution of {name} at one time. Darker values are likelier.")
    is_log = _is_wide([curve.max() for curve in curves.values()])
    for state in sorted(curves):
        curve = curves[state]
        marker = "o" if len(times) <= _MOST_MARKED else ""
        axes.plot(
            times, logarithms(curve) if is_log else curve, marker=marker, ms=4, label=_short(assignments(dict(state)))
        )
    _label_probabilities(axes, is_log=is_log)
    sheet.legend(ncols=5 if len(next(iter(curves))) == 1 else 3)
    return Caption(title, "Each curve shows how the probability of one state changes with the time.")


def _draw_map(
    axes: Axes, sheet: Sheet, times: Sequence[float], distributions: Sequence[list[tuple[dict[str, Scalar], float]]]
) -> str:
    """Colour the probability of each value of one variable at each time, and return that variable's name."""
    name = _widest_variables(max(distributions, key=len))[0]
    marginals = [_marginal(entries, name) for entries in distributions]
    low = min(min(marginal) for marginal in marginals)
    high = max(max(marginal) for marginal in marginals)
    edges = np.linspace(low - 0.5, high + 0.5, min(high - low + 1, _MOST_CELLS) + 1)
    columns = [np.histogram(list(marginal), edges, weights=list(marginal.values()))[0] for marginal in marginals]
    heights = logarithms(np.column_stack(columns))
    lowest = float(np.clip(heights[np.isfinite(heights)].min(), -_DECADES_OF_MAP, -1))
    middles = (edges[:-1] + edges[1:]) / 2
    mesh = axes.pcolormesh(
        times,
        middles,
        heights,
        shading="nearest",
        cmap=IMPORTANCE_COLOURS,
        vmin=lowest,
        vmax=0,
        rasterized=True,
    )
    label_logarithms(sheet.figure.colorbar(mesh, ax=axes, label="probability").ax.yaxis)
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(ylabel=name)
    return name


def _widest_variables(entries: Sequence[tuple[Mapping[str, Scalar], float]]) -> list[str]:
    """The names of the variables, with those first that take the most values."""
    first, _ = entries[0]
    return sorted(first, key=lambda name: -len({valuation[name] for valuation, _ in entries}))


def _marginal(entries: Sequence[tuple[Mapping[str, Scalar], float]], name: str) -> dict[int, float]:
    """The probability of each value of one variable, in their order."""
    totals = defaultdict[int, float](float)
    for valuation, number in entries:
        totals[int(valuation[name])] += number
    return dict(sorted(totals.items()))


def _is_wide(numbers: Sequence[float]) -> bool:
    return max(numbers) > _WIDE * min(numbers)


def _label_probabilities(axes: Axes, *, is_log: bool) -> None:
    if is_log:
        label_logarithms(axes.yaxis)
        axes.set(ylabel="probability, on a log scale")
    else:
        axes.set(ylabel="probability", ylim=(0, None))


def _short(state: str) -> str:
    """A state's text, cut off where it would take the room of the figure."""
    return state if len(state) <= 40 else f"{state[:37]}..."
