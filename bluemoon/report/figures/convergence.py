"""The interval as it narrows."""

import math
from typing import NamedTuple

import numpy as np

from bluemoon.estimation.setup import Sampling
from bluemoon.findings import Finding
from bluemoon.report.figures.canvas import BLUE, INK, RED, Caption, Sheet, label_logarithms, logarithms, unit_for
from bluemoon.statistics.intervals import Estimate
from bluemoon.support.formatting import percent

_SAME = 0.01  # relative, between the last value of the history and the answer, which may add a trifle to it
_WIDE = 10  # times the value, from which an end of the interval needs a log scale


class _History(NamedTuple):
    """An estimate and the ends of its interval, after each of these numbers of steps."""

    steps: np.ndarray
    values: np.ndarray
    lows: np.ndarray
    highs: np.ndarray


def draw(result: Finding, sheet: Sheet) -> Caption | None:
    """Plot the estimate and its interval against the steps simulated."""
    final = result.details.estimate
    samplings = result.details.samplings
    if len(samplings) != 1:  # the history of one problem among several is not that of the answer
        return None
    if not (final and final.seen and result.confidence):
        return None
    history = _history_of(samplings[0], final, result.confidence)
    if not history:
        return None
    _plot(history, result, final, sheet)
    sheet.legend()
    return _caption(result, final)


def _history_of(sampling: Sampling, final: Estimate, confidence: float) -> _History | None:
    """The course of the sampling since it first met the event, or None if that does not lead to the `final` value."""
    seen = [(steps, estimate) for steps, estimate in sampling.history if estimate.seen]
    if len(seen) < 2:
        return None
    values = np.array([estimate.value for _, estimate in seen])
    last_value = values[-1]
    if abs(last_value / final.value - 1) > _SAME:
        return None
    # The printed interval also has what the samples were found to lack, and that was lacking all along.
    missed_below, missed_above = final.missed
    intervals = np.array([estimate.interval(confidence) for _, estimate in seen])
    widened = intervals + np.array([-missed_below, missed_above])
    # The band is shifted by a trifle, so that it ends exactly at the printed interval.
    lows, highs = (widened + final.value - last_value).clip(0, final.ceiling).T
    return _History(
        steps=np.array([steps for steps, _ in seen], float),
        values=values,
        lows=lows,
        highs=highs,
    )


def _plot(history: _History, result: Finding, final: Estimate, sheet: Sheet) -> None:
    steps, values, lows, highs = history
    exact = result.exact
    if exact is not None and final.flipped:  # what was sampled is one minus the value
        exact = 1 - exact
    must_be_in_view = [number for number in (highs[-1], exact) if number and number < math.inf]
    needs_log_scale = any(not 1 / _WIDE < number / final.value < _WIDE for number in must_be_in_view)
    if highs[-1] == math.inf:
        highs = np.minimum(highs, _WIDE * max(*must_be_in_view, *values))
    unit = unit_for(final.value)
    step_unit = unit_for(steps[-1])

    def heights_of(numbers: np.ndarray) -> np.ndarray:
        if needs_log_scale:
            in_place_of_zero = values.min() / _WIDE
            return logarithms(np.where(numbers > 0, numbers, in_place_of_zero))
        return numbers / unit.size

    axes = sheet.open(3.2)
    x = steps / step_unit.size
    colour = BLUE if result.converged else RED
    band_label = f"{percent(result.confidence or 0)} interval"
    if not result.interval:
        band_label += ", with no upper end"
    axes.fill_between(x, heights_of(lows), heights_of(highs), color=colour, alpha=0.18, linewidth=0, label=band_label)
    ending_at_answer = values + final.value - values[-1]
    axes.plot(x, heights_of(ending_at_answer), color=colour, label="estimate")
    if exact is not None:
        axes.axhline(float(heights_of(np.array(exact))), color=INK, linestyle="--", linewidth=1, label="exact value")

    quantity = "one minus the value" if final.flipped else "value"
    if needs_log_scale:
        label_logarithms(axes.yaxis)
        axes.set_ylabel(f"{quantity}, on a log scale")
    else:
        axes.set_ylabel(f"{quantity}{unit.suffix}")
    begins_early = 4 * steps[0] < 3 * steps[-1]  # or else an axis from 0 would be mostly empty
    axes.set(xlabel=f"steps simulated{step_unit.suffix}", xlim=(0 if begins_early else None, None))


def _caption(result: Finding, final: Estimate) -> Caption:
    reading = "The band is the confidence interval so far, and it ends at the interval of the result."
    _, missed_above = final.missed
    if missed_above > final.error:
        reading += " It reaches up to take in what the samples are known to have missed."
    else:
        reading += " Four times the steps halve its width."
    reading += " It begins after any pilots, once some samples have reached the goal."
    title = "The interval narrows" if result.converged else "The interval so far"
    return Caption(title, reading)
