"""How much the vector after each number of steps counts towards the value at a time, or accumulated up to it."""

import math
from typing import NamedTuple

import numpy as np


class StepWeights(NamedTuple):
    """The weight of the vector after each number of steps: `before` up to `first`, then those `listed`, then 0."""

    before: float
    first: int
    listed: np.ndarray

    @property
    def end(self) -> int:
        """The number of steps from which on all weights are 0."""
        return self.first + len(self.listed)

    def between(self, start: int, stop: int) -> np.ndarray:
        """Return the weights from `start` to before `stop`, or to the end if that comes first."""
        constant = np.full(max(min(stop, self.first) - start, 0), self.before)
        listed = self.listed[max(start - self.first, 0) : max(stop - self.first, 0)]
        return np.concatenate([constant, listed])

    def remaining(self, start: int, growth: float = 1.0) -> float:
        """Return the sum of the weights from `start` on, each times `growth` to the power of its distance from there.

        A sum that might overflow is taken to be infinite.
        """
        constant_steps = max(self.first - start, 0)
        listed = self.listed[max(start - self.first, 0) :]
        log_growth = math.log(max(growth, 1e-300))
        if log_growth * (constant_steps + len(listed)) > 100:
            return math.inf
        if log_growth == 0:
            return self.before * constant_steps + float(listed.sum())
        geometric_sum = math.expm1(log_growth * constant_steps) / math.expm1(log_growth)
        powers = np.exp(log_growth * (constant_steps + np.arange(len(listed))))
        return self.before * geometric_sum + float((listed * powers).sum())


def step_weights(steps: float, *, discrete: bool, cumulative: bool) -> StepWeights:
    """Return the weights for a time of so many `steps`: exactly so many in a DTMC, and on average in a CTMC.

    Time is measured in mean steps, so that the unit in which a model gives its rates cannot cause an overflow.
    """
    if discrete and cumulative:
        return StepWeights(before=1.0, first=int(steps), listed=np.ones(0))
    if discrete:
        return StepWeights(before=0.0, first=int(steps), listed=np.ones(1))
    first, chances = _poisson(steps)
    if cumulative:
        chances_of_more = np.cumsum(chances[::-1])[::-1][1:]
        return StepWeights(before=1.0, first=first, listed=chances_of_more)
    return StepWeights(before=0.0, first=first, listed=chances)


def _poisson(mean: float) -> tuple[int, np.ndarray]:
    """Return the first count of a Poisson distribution that is worth keeping, and the probabilities from there on."""
    mode = int(mean)
    reach = int(40 * math.sqrt(mean)) + 400  # both tails go down to the least double
    first = max(mode - reach, 0)
    below_mode = np.cumprod(np.arange(mode, first, -1) / mean)[::-1]
    above_mode = np.cumprod(mean / np.arange(mode + 1, mode + reach))
    proportions = np.concatenate([below_mode, [1.0], above_mode])
    return first, proportions / proportions.sum()
