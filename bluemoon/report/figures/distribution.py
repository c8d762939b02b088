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
_LONGEST_STATE = 40  # letters, beyond which a label would take the room of the figure

_Distribution = Sequence[tuple[Mapping[str, Scalar], float]]  # states with their probabilities
_State = tuple[tuple[str, Scalar], ...]  # the names and values of its variables, as a key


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
    """Draw a bar for each state if they are few, and otherwise the marginal distributions of the variables."""
    entries = result.distribution or []
    title = "The distribution"
    if len(entries) <= _MOST_BARS:
        _draw_bars(entries, sheet)
        return Caption(title, "Each bar is the probability of one state. States with none are left out.")
    names = _widest_variables(entries)
    axes = sheet.open()
    marginals = {name: _marginal(entries, name) for name in names[:_MOST_CURVES]}
    _draw_marginals(axes, marginals)
    if len(marginals) == 1:
        axes.set(xlabel=names[0])
        return Caption(title, f"The curve shows the probability of each value of {names[0]}.")
    axes.set(xlabel="value of the variable")
    sheet.legend(ncols=4)
    reading = "Each curve shows the probability of each value of one variable, whatever the others are."
    if len(names) > _MOST_CURVES:
        reading += f" Only the {_MOST_CURVES} with the most values are drawn."
    return Caption(title, reading)


def _draw_marginals(axes: Axes, marginals: Mapping[str, dict[int, float]]) -> None:
    """Draw a curve over the values of each variable."""
    probabilities: list[float] = []
    for marginal in marginals.values():
        probabilities += marginal.values()
    is_log = _is_wide(probabilities)
    for name, marginal in marginals.items():
        numbers = list(marginal.values())
        heights = logarithms(numbers) if is_log else numbers
        axes.plot(list(marginal), heights, marker=_marker_for(len(marginal)), ms=4, label=name)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    _label_probabilities(axes, is_log=is_log)


def _draw_bars(entries: _Distribution, sheet: Sheet) -> None:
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
    axes = sheet.open(4.0)
    axes.set(xlabel="time")
    if all(time.is_integer() for time in times):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    curves = _curves_if_few(distributions)
    if curves:
        _draw_curves(axes, sheet, times, curves)
        return Caption(title, "Each curve shows how the probability of one state changes with the time.")
    name = _draw_map(axes, sheet, times, distributions)
    return Caption(title, f"Each column is the distribution of {name} at one time. Darker values are likelier.")


def _curves_if_few(distributions: Sequence[_Distribution]) -> Mapping[_State, np.ndarray] | None:
    """For each state, its probability in each distribution, unless there are too many states to draw."""
    if any(len(entries) > _MOST_CURVES for entries in distributions):
        return None
    curves = defaultdict[_State, np.ndarray](lambda: np.zeros(len(distributions)))
    for position, entries in enumerate(distributions):
        for valuation, number in entries:
            state = tuple(valuation.items())
            curves[state][position] = number
    if len(curves) > _MOST_CURVES:
        return None
    return curves


def _draw_curves(axes: Axes, sheet: Sheet, times: Sequence[float], curves: Mapping[_State, np.ndarray]) -> None:
    """Draw the probability of each state over the time."""
    is_log = _is_wide([curve.max() for curve in curves.values()])
    states = sorted(curves)
    for state in states:
        heights = logarithms(curves[state]) if is_log else curves[state]
        label = _short(assignments(dict(state)))
        axes.plot(times, heights, marker=_marker_for(len(times)), ms=4, label=label)
    _label_probabilities(axes, is_log=is_log)
    has_one_variable = len(states[0]) == 1
    sheet.legend(ncols=5 if has_one_variable else 3)


def _draw_map(axes: Axes, sheet: Sheet, times: Sequence[float], distributions: Sequence[_Distribution]) -> str:
    """Colour the probability of each value of one variable at each time, and return that variable's name."""
    largest = max(distributions, key=len)
    name = _widest_variables(largest)[0]
    marginals = [_marginal(entries, name) for entries in distributions]
    low = min(min(marginal) for marginal in marginals)
    high = max(max(marginal) for marginal in marginals)
    cells = min(high - low + 1, _MOST_CELLS)
    edges = np.linspace(low - 0.5, high + 0.5, cells + 1)
    columns = []
    for marginal in marginals:
        column, _ = np.histogram(list(marginal), edges, weights=list(marginal.values()))
        columns.append(column)
    heights = logarithms(np.column_stack(columns))
    least_height = heights[np.isfinite(heights)].min()
    lowest = float(np.clip(least_height, -_DECADES_OF_MAP, -1))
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
    colour_bar = sheet.figure.colorbar(mesh, ax=axes, label="probability")
    label_logarithms(colour_bar.ax.yaxis)
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(ylabel=name)
    return name


def _widest_variables(entries: _Distribution) -> list[str]:
    """The names of the variables, with those first that take the most values."""

    def number_of_values(name: str) -> int:
        return len({valuation[name] for valuation, _ in entries})

    first_valuation, _ = entries[0]
    return sorted(first_valuation, key=number_of_values, reverse=True)


def _marginal(entries: _Distribution, name: str) -> dict[int, float]:
    """The probability of each value of one variable, in their order."""
    totals = defaultdict[int, float](float)
    for valuation, number in entries:
        totals[int(valuation[name])] += number
    return dict(sorted(totals.items()))


def _is_wide(numbers: Sequence[float]) -> bool:
    """Whether these probabilities call for a log scale."""
    return max(numbers) > _WIDE * min(numbers)


def _marker_for(points: int) -> str:
    return "o" if points <= _MOST_MARKED else ""


def _label_probabilities(axes: Axes, *, is_log: bool) -> None:
    if is_log:
        label_logarithms(axes.yaxis)
        axes.set(ylabel="probability, on a log scale")
    else:
        axes.set(ylabel="probability", ylim=(0, None))


def _short(state: str) -> str:
    """A state's text, cut off where it would take the room of the figure."""
    if len(state) <= _LONGEST_STATE:
        return state
    return f"{state[: _LONGEST_STATE - 3]}..."
