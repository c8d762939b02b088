"""The interval as it narrows."""

from __future__ import annotations

import numpy as np

from bluemoon.report.figures.canvas import BLUE, RED, Drawing, canvas, in_units, legend
from bluemoon.report.numbers import percent
from bluemoon.results import Result, background_of


def draw(result: Result) -> Drawing | None:
    background = background_of(result)
    parts = background.story or []
    # The history of one part among several is not that of the answer.
    history = [(steps, estimate) for steps, estimate in parts[0].history if estimate.seen] if len(parts) == 1 else []
    if len(history) < 2 or not result.confidence or background.point is None:
        return None
    flipped = getattr(background.estimate, "flipped", False)
    steps, values = np.array([(steps, estimate.value) for steps, estimate in history]).T
    low, high = np.array([estimate.interval(result.confidence) for _, estimate in history]).T
    (unit, words), (figure, axes) = in_units(values[-1]), canvas(3.2)
    step_unit, step_words = in_units(steps[-1])
    steps /= step_unit
    axes.fill_between(
        steps,
        low / unit,
        high / unit,
        color=BLUE,
        alpha=0.18,
        linewidth=0,
        label=f"{percent(result.confidence)} interval",
    )
    axes.plot(steps, values / unit, color=BLUE, label="estimate")
    if result.exact is not None:
        axes.axhline(
            (1 - result.exact if flipped else result.exact) / unit, color=RED, linestyle="--", label="exact value"
        )
    axes.set(
        xlabel=f"steps simulated{step_words}",
        ylabel=f"{'one minus the value' if flipped else 'value'}{words}",
        xlim=(0, None),
    )
    legend(figure)
    reading = "The band is the confidence interval so far: four times the steps halve its width."
    return Drawing("The interval narrows", figure, reading + " The steps before it begins went into the pilots.")
