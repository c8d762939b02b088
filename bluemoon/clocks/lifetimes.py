"""A clock's life, cut into *bands* of age.

A sketch is a Markov chain, and cannot know a clock's age. It knows the band instead, and leaves that at a constant
rate, by expiring or by ageing. The rates are such that the chance of each way and the mean sojourn are right.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bluemoon.clocks.delays import CODES, NEGATIVE_DRAW
from bluemoon.clocks.hazards import exposures
from bluemoon.model.automaton import Timer

_DEEPEST = 115.0  # exposure, which is a chance of 1e-50
_MOST_BANDS = 127  # and 0, for a clock that is not running, fit in seven bits
_GRID_STEP = 0.02  # of exposure, between the ages at which a life is tabulated
_FINEST_GRID = 60  # halvings, after which two ages are neighbouring doubles
_BAND_EXPOSURE = 2.0  # a band ends once its clock has become seven times rarer, so that no move is a rare transition
_BAND_SHARE_OF_EXPOSURE = 0.12  # in the far tail, a band may take a little more than that
_BAND_SHARE_OF_AGE = 0.5  # in the tail. What happens meanwhile grows as a power of the age, and not much in a band
_LEAST_PER_MEAN = 2  # bands within the mean delay. It takes k to show a deviation of 1 / sqrt(k) of the mean
_MOST_PER_MEAN = 16  # since each band costs a step
_OUTLASTED = 0.002  # of the time that a clock runs, which may be spent beyond the age `outlasted`
_LEAST_REST = 0.01  # of the range of a bounded delay, which is not worth a band of its own
_LEAST_CHANCE = 1e-60  # of expiring in a band where that can happen. Less would take rates out of the range of a double
_AT_ONCE = 1e-30  # the sojourn in a band of no length, which is far below any other time


class Lifetime(NamedTuple):
    """The bands of a clock, with one entry for each in the arrays, and some figures of its delay."""

    ends: np.ndarray  # the age at which the band ends
    atoms: np.ndarray  # the chance of expiring just then, for a clock that gets there
    expiring: np.ndarray  # the sketch's rate of expiring
    ageing: np.ndarray  # its rate of going on to the next band
    mean: float
    spread: float  # the variance over the squared mean
    outlasted: float  # an age beyond which next to none of the time is spent


@dataclass(frozen=True)
class _Delay:
    """The distribution of a clock's delay."""

    distribution: str
    parameters: tuple[float, ...]

    @property
    def is_bounded(self) -> bool:
        return self.distribution in ("uniform", "dirac")

    @property
    def shortest(self) -> float:
        return self.parameters[0] if self.is_bounded else 0

    @property
    def longest(self) -> float:
        return self.parameters[-1] if self.is_bounded else math.inf

    def exposure(self, ages: np.ndarray, untils: np.ndarray | None = None) -> np.ndarray:
        """The exposure up to each age. A chance of expiring at one exact age counts if that is before the `untils`."""
        if untils is None:
            untils = ages
        found = exposures(CODES[self.distribution], self.parameters, ages, untils)
        return found.clip(0, 700)  # so that exp(-exposure) is still a double

    def breakpoints(self) -> list[float]:
        """List the ages at which a band must end: where the hazard jumps, and the longest delay."""
        if self.distribution == "uniform" and self.shortest > 0:
            return [self.shortest, self.longest]
        if self.distribution == "normal":
            may_be_negative = self.exposure(np.array([2 * NEGATIVE_DRAW]))[0] != 0
            if may_be_negative:
                return [NEGATIVE_DRAW, self.longest]
        return [self.longest]


def lifetime_of(timer: Timer) -> Lifetime:
    """Cut a clock's life into bands. An exponential clock has just one."""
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
    return _lifetime(_Delay(timer.distribution, timer.parameters), timer.mean)


@functools.lru_cache(maxsize=256)
def _lifetime(delay: _Delay, rough_mean: float) -> Lifetime:
    """Tabulate a delay, choose its bands, and work out their rates."""
    ages = _grid(delay, rough_mean)
    exposed = delay.exposure(ages)
    survival = np.exp(-_midpoints(exposed))
    lived = np.append(0, np.cumsum(np.diff(ages) * survival))  # the mean time that a clock runs, up to each age
    mean = float(lived[-1])
    spread = _spread(ages, exposed, mean)
    outlasted = float(ages[np.searchsorted(lived, (1 - _OUTLASTED) * mean)])

    chosen_ends = _ends_of_bands(ages, exposed, mean, spread, delay.longest)
    ends = np.unique([*chosen_ends[: _MOST_BANDS - 2], *delay.breakpoints()])
    starts = np.append(0, ends[:-1])
    finite_ends = np.minimum(ends, ages[-1])
    atoms = _atoms(delay, ends, finite_ends)
    sojourns = np.array([_mean_sojourn(delay, start, end) for start, end in zip(starts, finite_ends, strict=True)])

    exposure_at_start = delay.exposure(starts, finite_ends)
    exposure_at_end = np.where(ends < math.inf, delay.exposure(finite_ends), math.inf)
    log_reaching_end = exposure_at_start - exposure_at_end
    reaching_end = np.exp(log_reaching_end)
    expiring = -np.expm1(log_reaching_end) + reaching_end * atoms
    can_expire = ends > delay.shortest
    expiring = np.maximum(expiring, _LEAST_CHANCE * can_expire)
    return Lifetime(
        ends=ends,
        atoms=atoms,
        expiring=expiring / sojourns,
        ageing=reaching_end * (1 - atoms) / sojourns,
        mean=mean,
        spread=spread,
        outlasted=outlasted,
    )


def _midpoints(values: np.ndarray) -> np.ndarray:
    return (values[1:] + values[:-1]) / 2


def _grid(delay: _Delay, rough_mean: float) -> np.ndarray:
    """List ages from 0 to where the clock has all but surely expired, close enough to integrate over."""
    with np.errstate(over="ignore"):
        at_all_scales = rough_mean * np.geomspace(1e-12, 1e40, 3000)
        near_the_mean = np.linspace(0, 3 * rough_mean, 769)
        ages = np.unique([0, *delay.breakpoints(), *at_all_scales, *near_the_mean])
    ages = ages[ages <= min(delay.longest, 1e300)]
    for _ in range(_FINEST_GRID):
        exposed = delay.exposure(ages)
        allowed_rise = _GRID_STEP * np.maximum(exposed[:-1] / 10, 1)
        is_coarse = (np.diff(exposed) > allowed_rise) & (exposed[:-1] < _DEEPEST)
        halfway = (ages[:-1][is_coarse] + ages[1:][is_coarse]) / 2
        ages = np.union1d(ages, halfway)
    last = np.searchsorted(delay.exposure(ages), 1.1 * _DEEPEST)
    return ages[: last + 1]


def _spread(ages: np.ndarray, exposed: np.ndarray, mean: float) -> float:
    """Work out a delay's variance over its squared mean, from its exposures at a grid of ages."""
    chances = -np.diff(np.exp(-exposed))
    relative_ages = _midpoints(ages) / (mean or 1)
    deviations = relative_ages.clip(0, 1e150) - chances @ relative_ages  # clipped, so that no square overflows
    return float(chances @ deviations**2)


def _ends_of_bands(ages: np.ndarray, exposed: np.ndarray, mean: float, spread: float, longest: float) -> list[float]:
    """Choose the ages of the grid at which bands end, so that none is too long or makes its clock too rare."""
    shortest = ages[np.argmax(exposed > 0)]
    bands_for_spread = round(1 / max(spread, 1e-9))
    usual_length = mean / min(max(bands_for_spread, _LEAST_PER_MEAN), _MOST_PER_MEAN)
    ends = list[float]()
    position = 0
    while exposed[position] < _DEEPEST:
        age = ages[position]
        length = usual_length
        if age > 2 * mean:
            length = max(usual_length, _BAND_SHARE_OF_AGE * age)
        rise = max(_BAND_EXPOSURE, _BAND_SHARE_OF_EXPOSURE * exposed[position])
        end_by_age = int(np.searchsorted(ages, age + length))
        end_by_exposure = int(np.searchsorted(exposed, exposed[position] + rise))
        position = max(min(end_by_age, end_by_exposure), position + 1)
        if position >= len(ages) - 1:
            break
        if longest - ages[position] < _LEAST_REST * (longest - shortest):
            break
        ends.append(float(ages[position]))
    return ends


def _atoms(delay: _Delay, ends: np.ndarray, finite_ends: np.ndarray) -> np.ndarray:
    """Work out the chance of expiring at the very end of each band, for a clock that gets there."""
    just_before = delay.exposure(finite_ends)
    just_after = delay.exposure(finite_ends, np.nextafter(finite_ends, math.inf))
    atoms = np.where(ends == delay.longest, 1.0, -np.expm1(just_before - just_after))
    atoms *= ends < math.inf
    return atoms


def _mean_sojourn(delay: _Delay, start: float, end: float) -> float:
    """Work out the mean time in the band between two ages, for a clock that gets there."""
    shares_of_band = np.append(0, np.geomspace(1e-12, 1, 600))
    ages = start + (end - start) * shares_of_band
    exposed = delay.exposure(ages, np.full(len(ages), end))
    survival = np.exp(exposed[0] - _midpoints(exposed))
    return max(float(np.diff(ages) @ survival), _AT_ONCE)
