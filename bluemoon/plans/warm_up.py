"""How long an automaton's clocks take to forget that they all started together."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from bluemoon.clocks.clockwork import Clockwork
from bluemoon.plans.settling import Spend, long_run
from bluemoon.simulation.model_walker import ModelSimulator

# Clocks that start in step coincide far more often than in the long run. That fades like exp(-t / drift), at worst.
_DRIFTS = 6
_LEAST_LIVES = 6  # of each clock, for the ages of many like parts to spread
_LEAST_SETTINGS = 8  # of a clock in a plain run, to tell how regular they are
_ROUNDING = 1e-9  # a relative difference between periods that is only that


class WarmUp(NamedTuple):
    """`clock` names the one that calls for this `time`.

    All strictly periodic clocks are back in step after `period`.
    """

    time: float = 0.0
    clock: str = ""
    period: float = 0.0


def warm_up_for(clockwork: Clockwork, simulator: ModelSimulator, spend: Spend) -> WarmUp:
    """A clock must have been through its longest likely delays, and those that are nearly regular must drift apart."""
    trials, needs, periods = long_run(simulator, spend), [WarmUp()], list[Fraction]()
    for clock in clockwork.aged:
        lifetime, name = clockwork.encoding.lifetimes[clock], clockwork.encoding.timers[clock].name
        (band, flag), times = clockwork.fields(clock), simulator.times_of(trials)
        is_set = trials[:, flag.word] >> flag.shift & 1 == 1
        gaps = np.diff(np.unique(times[is_set]))
        mean, spread = lifetime.mean, lifetime.spread
        if len(gaps) >= _LEAST_SETTINGS:  # its own delay may be just a part of a cycle, which is then what drifts
            mean, spread = float(gaps.mean()), float(gaps.var() / gaps.mean() ** 2)
        elif not (trials[len(trials) // 2 :, band.word] >> band.shift & band.mask).any():
            spread = 1.0  # it seldom runs, so it is in step with nothing
        is_periodic = spread < _ROUNDING**2
        drift = 0.0 if is_periodic else mean / (2 * math.pi**2 * spread)
        needs.append(WarmUp(max(_DRIFTS * drift, _LEAST_LIVES * lifetime.mean, lifetime.outlasted), name))
        if is_periodic and mean:
            periods.append(_simple(mean))
            joint = Fraction(math.lcm(*(p.numerator for p in periods)), math.gcd(*(p.denominator for p in periods)))
            needs.append(WarmUp(float(joint), name, float(joint)))
    return max(needs)._replace(period=max(need.period for need in needs))


def _simple(number: float) -> Fraction:
    """The decimal fraction that was meant."""
    return Fraction(f"{number:.9e}")
