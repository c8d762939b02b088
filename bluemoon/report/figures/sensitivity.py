"""The effect of each constant on the value."""

from bluemoon.findings import Finding
from bluemoon.report.explanation import by_size, effect_of
from bluemoon.report.figures.canvas import BLUE, INK, ORANGE, Caption, Sheet

_MOST_DRAWN = 16


def draw(result: Finding, sheet: Sheet) -> Caption | None:
    entries = [entry for entry in by_size(result) if entry.elasticity]
    shown = entries[:_MOST_DRAWN]
    if not shown:
        return None
    axes = sheet.open(1.1 + 0.32 * len(shown))
    for row, entry in enumerate(shown):
        effect = entry.elasticity or 0.0
        is_clear = not (entry.interval and entry.interval.holds(0))
        axes.barh(row, effect, 0.6, color=ORANGE if effect > 0 else BLUE, alpha=1 if is_clear else 0.35)
        if entry.interval:
            axes.hlines(row, *entry.interval, INK, linewidths=1.2)
    axes.axvline(0, color=INK, linewidth=0.6)
    axes.use_sticky_edges = False
    axes.set_yticks(range(len(shown)), [f"{entry.name}  {effect_of(entry)[0]}" for entry in shown])
    axes.set(xlabel="change of the value, in per cent", ylim=(len(shown) - 0.4, -0.6))
    reading = (
        "Each bar shows how the value changes for 1% more of a constant, so the longest say what is best improved."
    )
    if any(entry.interval for entry in shown):
        reading += " The dark lines are confidence intervals, and a pale bar may have no effect at all."
    reading += f" Only the {len(shown)} largest of {len(entries):,} are drawn." * (len(entries) > len(shown))
    return Caption("What the value depends on", reading)
