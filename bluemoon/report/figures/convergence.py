"""The interval as it narrows."""

import numpy as np

from bluemoon.findings import Finding
from bluemoon.formatting import percent
from bluemoon.report.figures.canvas import BLUE, RED, Drawing, canvas, in_units, legend


def draw(result: Finding) -> Drawing | None:
    details, samplings = result.details, result.details.samplings
    # The history of one problem among several is not that of the answer.
    history = (
        [(steps, estimate) for steps, estimate in samplings[0].history if estimate.seen] if len(samplings) == 1 else []
    )
    if len(history) < 2 or not result.confidence or details.point is None:
        return None
    flipped = details.estimate and details.estimate.flipped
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
