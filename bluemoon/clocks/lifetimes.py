"""A clock's life, cut into *bands* of age.

A sketch is a Markov chain, and cannot know a clock's age. It knows the band instead, and leaves that at a constant
rate, by expiring or by ageing. The rates are such that the chance of each way and the mean sojourn are right.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bluemoon.clocks.delays import CODES, NEGATIVE_DRAW
from bluemoon.clocks.hazards import exposures
from bluemoon.model.automaton import Timer

_DEEPEST = 115.0  # exposure, which is a chance of 1e-50
_MOST_BANDS = 127  # and 0, for a clock that is not running, fit in seven bits
_GRID_STEP = 0.02  # of exposure, between the ages at which a life is tabulated
_FINEST_GRID = 60  # halvings, after which two ages are neighbouring doubles
# A band ends once its clock has become seven times rarer, or in the far tail a little more, so that no one move is a
# rare transition.
_BAND_EXPOSURE, _BAND_SHARE_OF_EXPOSURE = 2.0, 0.12
_BAND_SHARE_OF_AGE = 0.5  # in the tail. What happens meanwhile grows as a power of the age, and not much in a band
_LEAST_PER_MEAN, _MOST_PER_MEAN = 2, 16  # bands. It takes k to show a spread of 1 / sqrt(k), and each costs a step
_OUTLASTED = 0.002  # of the time that a clock runs, which may be spent beyond the age `outlasted`
_LEAST_REST = 0.01  # of the range of a bounded delay, which is not worth a band of its own
_LEAST_CHANCE = 1e-60  # of expiring in a band where that can happen. Less would take rates out of the range of a double
_AT_ONCE = 1e-30  # the sojourn in a band of no length, which is far below any other time

Exposure = Callable[..., np.ndarray]


class Lifetime(NamedTuple):
    """For each band: the age at its end, the chance of expiring just then, and the sketch's rates.

    `spread` is the variance over the squared mean. Next to none of the time is spent beyond the age `outlasted`.
    """

    ends: np.ndarray
    atoms: np.ndarray
    expiring: np.ndarray
    ageing: np.ndarray
    mean: float
    spread: float
    outlasted: float


def lifetime_of(timer: Timer) -> Lifetime:
    if timer.is_memoryless:
        return Lifetime(
            ends=np.array([math.inf]),
            atoms=np.zeros(1),
            expiring=np.array(timer.parameters),
            ageing=np.zeros(1),
            mean=timer.mean,
            spread=1.0,
            outlasted=0.0,
        )
    return _lifetime(timer.distribution, timer.parameters, timer.mean)


@functools.lru_cache(maxsize=256)
def _lifetime(distribution: str, parameters: tuple[float, ...], scale: float) -> Lifetime:
    def exposure(ages: np.ndarray, untils: np.ndarray | None = None) -> np.ndarray:
        return exposures(CODES[distribution], parameters, ages, ages if untils is None else untils).clip(0, 700)

    last = parameters[-1] if distribution in ("uniform", "dirac") else math.inf
    kinks = {"uniform": parameters[:1], "normal": [NEGATIVE_DRAW]}.get(distribution, [])
    kinks = [age for age in kinks if age > 0 and (distribution != "normal" or exposure(np.array([2 * age]))[0])]
    ages = _grid(exposure, scale, [*kinks, last])
    exposed = exposure(ages)
    lived = np.append(0, np.cumsum(np.diff(ages) * np.exp(-(exposed[1:] + exposed[:-1]) / 2)))
    mean = float(lived[-1])
    masses = -np.diff(np.exp(-exposed))
    middles = (ages[1:] + ages[:-1]) / 2 / (mean or 1)
    spread = float(masses @ (middles.clip(0, 1e150) - masses @ middles) ** 2)

    ends = np.unique([*_ends_of_bands(ages, exposed, mean, spread, last)[: _MOST_BANDS - 2], *kinks, last])
    starts = np.append(0, ends[:-1])
    within = np.minimum(ends, ages[-1])
    before = exposure(starts, within)
    after = np.where(ends < math.inf, exposure(within), math.inf)
    atoms = np.where(ends == last, 1.0, -np.expm1(exposure(within) - exposure(within, np.nextafter(within, math.inf))))
    atoms *= ends < math.inf
    sojourns = np.array([_stay(exposure, *band) for band in zip(starts, within, strict=True)])
    passing = np.exp(before - after)
    expiring = -np.expm1(before - after) + passing * atoms
    expiring = np.maximum(expiring, _LEAST_CHANCE * (ends > (parameters[0] if last < math.inf else 0)))
    outlasted = float(ages[np.searchsorted(lived, (1 - _OUTLASTED) * mean)])
    return Lifetime(
        ends=ends,
        atoms=atoms,
        expiring=expiring / sojourns,
        ageing=passing * (1 - atoms) / sojourns,
        mean=mean,
        spread=spread,
        outlasted=outlasted,
    )


def _grid(exposure: Exposure, scale: float, marks: list[float]) -> np.ndarray:
    """Ages from 0 to where the clock has all but surely expired, close enough to integrate over."""
    with np.errstate(over="ignore"):
        ages = np.unique([0, *marks, *scale * np.geomspace(1e-12, 1e40, 3000), *np.linspace(0, 3 * scale, 769)])
    ages = ages[ages <= min(marks[-1], 1e300)]
    for _ in range(_FINEST_GRID):
        exposed = exposure(ages)
        coarse = (np.diff(exposed) > _GRID_STEP * np.maximum(exposed[:-1] / 10, 1)) & (exposed[:-1] < _DEEPEST)
        ages = np.union1d(ages, (ages[:-1][coarse] + ages[1:][coarse]) / 2)
    return ages[: np.searchsorted(exposure(ages), 1.1 * _DEEPEST) + 1]


def _ends_of_bands(ages: np.ndarray, exposed: np.ndarray, mean: float, spread: float, last: float) -> list[float]:
    first = ages[np.argmax(exposed > 0)]
    ends = list[float]()
    position = 0
    width = mean / min(max(round(1 / max(spread, 1e-9)), _LEAST_PER_MEAN), _MOST_PER_MEAN)
    while exposed[position] < _DEEPEST:
        age = ages[position]
        rise = max(_BAND_EXPOSURE, _BAND_SHARE_OF_EXPOSURE * exposed[position])
        oldest = age + max(width, _BAND_SHARE_OF_AGE * age * (age > 2 * mean))
        position = max(
            min(np.searchsorted(ages, oldest), np.searchsorted(exposed, exposed[position] + rise)), position + 1
        )
        if position >= len(ages) - 1 or last - ages[position] < _LEAST_REST * (last - first):
            break
        ends.append(float(ages[position]))
    return ends


def _stay(exposure: Exposure, start: float, end: float) -> float:
    """The mean time in a band, of a clock that gets there."""
    ages = start + (end - start) * np.append(0, np.geomspace(1e-12, 1, 600))
    exposed = exposure(ages, np.full(len(ages), end))
    return max(float(np.diff(ages) @ np.exp(exposed[0] - (exposed[1:] + exposed[:-1]) / 2)), _AT_ONCE)
