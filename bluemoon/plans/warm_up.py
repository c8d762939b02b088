"""How long an automaton's clocks take to forget that they all started together."""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from bluemoon.clocks.clockwork import Clockwork
from bluemoon.model.derived import variables_of
from bluemoon.model.expressions import Expression
from bluemoon.plans.settling import Spend, long_run, observed
from bluemoon.simulation.model_walker import ModelSimulator

# Clocks that start in step coincide far more often than in the long run. That fades like exp(-t / drift), at worst.
_DRIFTS = 6
_LEAST_LIVES = 6  # of each clock, for the ages of many like parts to spread
_LEAST_BEATS = 8  # in a plain run, to tell how regular they are
_REGULAR = 0.1  # the spread below which it takes several rounds to drift apart
_ROUNDING = 1e-9  # a relative difference between periods that is only that


class WarmUp(NamedTuple):
    """`cause` names the clock or the variable that calls for this `time`.

    All strictly periodic clocks are back in step after `period`, unless the clock `slipping` loses its place.
    """

    time: float = 0.0
    cause: str = ""
    period: float = 0.0
    slipping: str = ""


class _Rhythm(NamedTuple):
    """`spread` is the squared coefficient of variation of the gaps between beats. `least` is needed in any case."""

    cause: str
    mean: float
    spread: float
    least: float = 0.0

    @property
    def is_periodic(self) -> bool:
        return self.spread < _ROUNDING**2


def warm_up_for(clockwork: Clockwork, simulator: ModelSimulator, rate: Expression, spend: Spend) -> WarmUp:
    """A clock must have been through its longest likely delays, and what is nearly regular must drift apart."""
    trials = long_run(simulator, spend)
    needs = [WarmUp()]
    periods = list[Fraction]()
    times = simulator.times_of(trials)
    of_clocks = {clock: _rhythm_of_clock(clockwork, clock, trials, times) for clock in clockwork.aged}
    for rhythm in (
        *of_clocks.values(),
        *_rhythms_of_counters(clockwork, observed(clockwork.model, rate), trials, times),
    ):
        if rhythm.is_periodic:
            drift = 0.0
        else:
            drift = rhythm.mean / (2 * math.pi**2 * rhythm.spread)
        needs.append(WarmUp(max(_DRIFTS * drift, rhythm.least), rhythm.cause))
        if rhythm.is_periodic and rhythm.mean:
            periods.append(_simple(rhythm.mean))
            joint = Fraction(math.lcm(*(p.numerator for p in periods)), math.gcd(*(p.denominator for p in periods)))
            needs.append(WarmUp(float(joint), rhythm.cause, float(joint)))
    periodic = {clock for clock, rhythm in of_clocks.items() if rhythm.is_periodic}
    are_side_by_side = np.any(sum(_runs(clockwork, clock, trials) * 1 for clock in periodic) > 1)
    slipping = _slipping(clockwork, periodic) if are_side_by_side else ""
    return max(needs)._replace(period=max(need.period for need in needs), slipping=slipping)


def _runs(clockwork: Clockwork, clock: int, trials: np.ndarray) -> np.ndarray:
    band, _ = clockwork.fields(clock)
    return np.asarray(trials[:, band.word] >> band.shift & band.mask != 0)


def _measured(cause: str, beats: np.ndarray) -> _Rhythm | None:
    gaps = np.diff(np.unique(beats))
    if len(gaps) >= _LEAST_BEATS:
        return _Rhythm(cause, float(gaps.mean()), float(gaps.var() / gaps.mean() ** 2))
    return None


def _rhythm_of_clock(clockwork: Clockwork, clock: int, trials: np.ndarray, times: np.ndarray) -> _Rhythm:
    """Its own delay may be just a part of a cycle, which is then what drifts.

    If it seldom runs, it is in step with nothing.
    """
    lifetime = clockwork.encoding.lifetimes[clock]
    _, flag = clockwork.fields(clock)
    cause = f"the clock '{clockwork.encoding.timers[clock].name}'"
    is_busy = _runs(clockwork, clock, trials)[len(trials) // 2 :].any()
    rhythm = _measured(cause, times[trials[:, flag.word] >> flag.shift & 1 == 1])
    rhythm = rhythm or _Rhythm(cause, lifetime.mean, lifetime.spread if is_busy else 1.0)
    return rhythm._replace(least=max(_LEAST_LIVES * lifetime.mean, lifetime.outlasted))


def _rhythms_of_counters(
    clockwork: Clockwork, variables: Sequence[int], trials: np.ndarray, times: np.ndarray
) -> Iterator[_Rhythm]:
    """A variable that counts ticks goes round more slowly than any clock, and more regularly."""
    for variable in variables:
        column = clockwork.layout.column(trials, variable)
        is_there = column == column[-1]
        rhythm = _measured(
            f"the variable '{clockwork.layout.variables[variable].name}'", times[1:][is_there[1:] & ~is_there[:-1]]
        )
        if rhythm and rhythm.spread < _REGULAR:
            yield rhythm


def _slipping(clockwork: Clockwork, periodic: set[int]) -> str:
    """One of the periodic clocks that something else can set without the others, however seldom."""
    model = clockwork.model
    timers = clockwork.encoding.timers
    assert model.automaton
    ways = model.synchronisations
    leaders = model.automaton.clock_of
    written = [{a.variable for c in way.commands for u in c.updates for a in u.assignments} for way in ways]
    astray = {edge for edge, leader in enumerate(leaders) if leader is not None and leader not in periodic}
    while True:
        changed = set[int]().union(*(written[edge] for edge in astray))
        committed = (edge for edge, leader in enumerate(leaders) if leader is None)
        following = {e for e in committed if changed & variables_of(ways[e].parts[0][0].guard)} - astray
        if not following:
            break
        astray |= following
    for edge in sorted(astray):
        moved = {clock for clock in periodic if timers[clock].flag in written[edge]}
        if moved and moved != periodic:
            return timers[min(moved)].name
    return ""


def _simple(number: float) -> Fraction:
    """The decimal fraction that was meant."""
    return Fraction(f"{number:.9e}")
