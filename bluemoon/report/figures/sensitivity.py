"""The effect of each constant on the value."""

from matplotlib.axes import Axes

from bluemoon.findings import Finding
from bluemoon.report.explanation import by_size, effect_of, probabilities_near_one
from bluemoon.report.figures.canvas import BLUE, INK, ORANGE, Caption, Sheet
from bluemoon.values import Sensitivity

_MOST_DRAWN = 16  # bars, which keep the figure less tall than wide


def draw(result: Finding, sheet: Sheet) -> Caption | None:
    """Draw a bar for the elasticity of each constant that has an effect, the largest first."""
    near_one = probabilities_near_one(result)  # whose bars would dwarf all others
    entries = [entry for entry in by_size(result) if entry.elasticity and entry.name not in near_one]
    shown = entries[:_MOST_DRAWN]
    if not shown:
        return None
    axes = sheet.open(1.1 + 0.32 * len(shown))
    for row, entry in enumerate(shown):
        _draw_bar(axes, row, entry)
    axes.axvline(0, color=INK, linewidth=0.6)
    axes.use_sticky_edges = False
    axes.set_yticks(range(len(shown)), [f"{entry.name}  {effect_of(entry).change}" for entry in shown])
    axes.set(xlabel="change of the value, in per cent", ylim=(len(shown) - 0.4, -0.6))
    reading = (
        "Each bar shows how the value changes for 1% more of a constant, so the longest say what is best improved."
    )
    if any(entry.interval for entry in shown):
        reading += " The dark lines are confidence intervals, and a pale bar may have no effect at all."
    if len(shown) < len(entries):
        reading += f" Only the {len(shown)} largest of {len(entries):,} are drawn."
    return Caption("What the value depends on", reading)


def _draw_bar(axes: Axes, row: int, entry: Sensitivity) -> None:
    """Draw one elasticity with its interval. The bar is pale if the constant may have no effect at all."""
    elasticity = entry.elasticity or 0.0
    interval = entry.interval
    may_be_zero = interval is not None and interval.holds(0)
    colour = ORANGE if elasticity > 0 else BLUE
    axes.barh(row, width=elasticity, height=0.6, color=colour, alpha=0.35 if may_be_zero else 1)
    if interval:
        axes.hlines(row, interval.low, interval.high, colors=INK, linewidths=1.2)
