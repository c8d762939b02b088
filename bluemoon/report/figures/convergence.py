"""The interval as it narrows."""

import math

import numpy as np

from bluemoon.findings import Finding
from bluemoon.report.figures.canvas import BLUE, INK, RED, Caption, Sheet, in_units, label_logarithms, logarithms
from bluemoon.support.formatting import percent

_SAME = 0.01  # relative, between the last value of the history and the answer, which may add a trifle to it
_WIDE = 10  # times the value, from which an end of the interval needs a log scale


def draw(result: Finding, sheet: Sheet) -> Caption | None:
    final = result.details.estimate
    samplings = result.details.samplings
    confidence = result.confidence
    if len(samplings) != 1 or not (final and final.seen and confidence):
        return None  # the history of one problem among several is not that of the answer
    history = [(steps, estimate) for steps, estimate in samplings[0].history if estimate.seen]
    if len(history) < 2 or abs(history[-1][1].value / final.value - 1) > _SAME:
        return None
    # The printed interval also has what the samples were found to lack, and that was lacking all along.
    lacks = np.array([-final.missed[0], final.missed[1]])
    steps, values = np.array([(steps, estimate.value) for steps, estimate in history]).T
    ends = np.array([estimate.interval(confidence) for _, estimate in history]) + lacks + final.value - values[-1]
    low, high = ends.clip(0, final.ceiling).T
    if result.exact is None:
        exact = None
    elif final.flipped:
        exact = 1 - result.exact
    else:
        exact = result.exact
    extremes = [number for number in (high[-1], exact) if number and number < math.inf]
    is_wide = any(not 1 / _WIDE < number / final.value < _WIDE for number in extremes)
    unit, words = in_units(final.value)
    step_unit, step_words = in_units(steps[-1])
    axes = sheet.open(3.2)

    def scaled(numbers: np.ndarray) -> np.ndarray:
        if is_wide:
            return logarithms(np.where(numbers > 0, numbers, values.min() / _WIDE))
        return numbers / unit

    if high[-1] == math.inf:
        high = np.minimum(high, _WIDE * max(*extremes, *values))
    else:
        high = high
    colour = BLUE if result.converged else RED
    label = f"{percent(confidence)} interval{'' if result.interval else ', with no upper end'}"
    axes.fill_between(steps / step_unit, scaled(low), scaled(high), color=colour, alpha=0.18, linewidth=0, label=label)
    axes.plot(steps / step_unit, scaled(values + final.value - values[-1]), color=colour, label="estimate")
    if exact is not None:
        axes.axhline(float(scaled(np.array(exact))), color=INK, linestyle="--", linewidth=1, label="exact value")
    if is_wide:
        label_logarithms(axes.yaxis)
    name = "one minus the value" if final.flipped else "value"
    axes.set(
        xlabel=f"steps simulated{step_words}",
        ylabel=name + (", on a log scale" if is_wide else words),
        xlim=(0 if 4 * steps[0] < 3 * steps[-1] else None, None),
    )
    sheet.legend()
    reading = "The band is the confidence interval so far, and it ends at the interval of the result."
    if lacks[1] > final.error:
        reading += " It reaches up to take in what the samples are known to have missed."
    else:
        reading += " Four times the steps halve its width."
    title = "The interval narrows" if result.converged else "The interval so far"
    return Caption(title, reading + " It begins after any pilots, once some samples have reached the goal.")
