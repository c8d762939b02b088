"""How long an automaton's clocks take to forget that they all started together."""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from bluemoon.clocks.clockwork import Clockwork
from bluemoon.model.checked import CheckedModel, Synchronisation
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
    """The `time` that the clocks need, and the clock or the variable that is its `cause`.

    All strictly periodic clocks are back in step after `period`, unless the clock `slipping` loses its place.
    """

    time: float = 0.0
    cause: str = ""
    period: float = 0.0
    slipping: str = ""


class _Rhythm(NamedTuple):
    """Something that happens again and again, in *beats*."""

    cause: str
    mean: float  # of the gaps between beats
    spread: float  # their squared coefficient of variation
    least_warm_up: float = 0.0  # that is needed however irregular they are

    @property
    def is_periodic(self) -> bool:
        return self.spread < _ROUNDING**2

    @property
    def warm_up(self) -> float:
        """The time by which its phase is forgotten. A strictly periodic one never forgets, and needs none for that."""
        if self.is_periodic:
            return self.least_warm_up
        drift = self.mean / (2 * math.pi**2 * self.spread)
        return max(_DRIFTS * drift, self.least_warm_up)


def warm_up_for(clockwork: Clockwork, simulator: ModelSimulator, rate: Expression, spend: Spend) -> WarmUp:
    """The warm-up for the long-run mean of a `rate`, going by one plain run.

    Each clock must have been through its longest likely delays, and what is nearly regular must have drifted apart.
    """
    trials = long_run(simulator, spend)
    times = simulator.times_of(trials)
    of_clocks = {clock: _rhythm_of_clock(clockwork, clock, trials, times) for clock in clockwork.aged}
    of_counters = _rhythms_of_counters(clockwork, observed(clockwork.model, rate), trials, times)

    needs = [WarmUp()]
    periods = list[Fraction]()
    for rhythm in (*of_clocks.values(), *of_counters):
        needs.append(WarmUp(rhythm.warm_up, rhythm.cause))
        if rhythm.is_periodic and rhythm.mean:
            periods.append(Fraction(f"{rhythm.mean:.9e}"))  # the decimal fraction that was meant
            joint_period = _least_common_multiple(periods)
            needs.append(WarmUp(joint_period, rhythm.cause, period=joint_period))

    periodic = {clock for clock, rhythm in of_clocks.items() if rhythm.is_periodic}
    running_at_once = np.sum([_is_running(clockwork, clock, trials) for clock in periodic], axis=0)
    slipping = _slipping_clock(clockwork, periodic) if np.any(running_at_once > 1) else ""
    return max(needs)._replace(period=max(need.period for need in needs), slipping=slipping)


def _least_common_multiple(periods: Sequence[Fraction]) -> float:
    numerator = math.lcm(*(period.numerator for period in periods))
    denominator = math.gcd(*(period.denominator for period in periods))
    return float(Fraction(numerator, denominator))


def _is_running(clockwork: Clockwork, clock: int, trials: np.ndarray) -> np.ndarray:
    """For each trial, whether the clock runs there."""
    band, _ = clockwork.fields(clock)
    return np.asarray((trials[:, band.word] >> band.shift) & band.mask != 0)


def _measured(cause: str, beats: np.ndarray) -> _Rhythm | None:
    """The rhythm with `beats` at these times, unless they are too few to tell it."""
    gaps = np.diff(np.unique(beats))
    if len(gaps) < _LEAST_BEATS:
        return None
    return _Rhythm(cause, mean=float(gaps.mean()), spread=float(gaps.var() / gaps.mean() ** 2))


def _rhythm_of_clock(clockwork: Clockwork, clock: int, trials: np.ndarray, times: np.ndarray) -> _Rhythm:
    """The rhythm in which a clock is set. Its own delay may be just a part of a cycle, which is then what drifts."""
    lifetime = clockwork.encoding.lifetimes[clock]
    cause = f"the clock '{clockwork.encoding.timers[clock].name}'"
    _, flag = clockwork.fields(clock)
    is_just_set = (trials[:, flag.word] >> flag.shift) & 1 == 1
    rhythm = _measured(cause, times[is_just_set])
    if not rhythm:
        is_busy = _is_running(clockwork, clock, trials)[len(trials) // 2 :].any()
        spread = lifetime.spread if is_busy else 1.0  # one that seldom runs is in step with nothing
        rhythm = _Rhythm(cause, lifetime.mean, spread)
    return rhythm._replace(least_warm_up=max(_LEAST_LIVES * lifetime.mean, lifetime.outlasted))


def _rhythms_of_counters(
    clockwork: Clockwork, variables: Sequence[int], trials: np.ndarray, times: np.ndarray
) -> Iterator[_Rhythm]:
    """The regular rhythms in which variables come back to a value.

    A variable that counts ticks goes round more slowly than any clock, and more regularly.
    """
    for variable in variables:
        values = clockwork.layout.column(trials, variable)
        has_last_value = values == values[-1]
        is_return = has_last_value[1:] & ~has_last_value[:-1]
        rhythm = _measured(f"the variable '{clockwork.layout.variables[variable].name}'", times[1:][is_return])
        if rhythm and rhythm.spread < _REGULAR:
            yield rhythm


def _slipping_clock(clockwork: Clockwork, periodic: set[int]) -> str:
    """The name of a `periodic` clock that something else can set without the others, however seldom, if any."""
    model = clockwork.model
    timers = clockwork.encoding.timers
    for edge in sorted(_irregular_edges(model, periodic)):
        written = _written_by(model.synchronisations[edge])
        set_anew = {clock for clock in periodic if timers[clock].flag in written}
        if set_anew and set_anew != periodic:
            return timers[min(set_anew)].name
    return ""


def _irregular_edges(model: CheckedModel, periodic: set[int]) -> set[int]:
    """The edges whose clock is neither `periodic` nor a fixed first delay, and the committed ones that they set off."""
    assert model.automaton
    edges = model.synchronisations
    clock_of = model.automaton.clock_of
    committed = {edge for edge, clock in enumerate(clock_of) if clock is None}
    ever_set = set[int]().union(*map(_written_by, edges))
    timers = enumerate(model.automaton.timers)
    first_delays = {clock for clock, timer in timers if timer.distribution == "dirac" and timer.flag not in ever_set}
    regular = periodic | first_delays
    irregular = {edge for edge, clock in enumerate(clock_of) if clock is not None and clock not in regular}
    while True:
        changed = set[int]().union(*(_written_by(edges[edge]) for edge in irregular))
        following = {edge for edge in committed - irregular if changed & variables_of(edges[edge].parts[0][0].guard)}
        if not following:
            return irregular
        irregular |= following


def _written_by(edge: Synchronisation) -> set[int]:
    """The variables that an edge may change."""
    return set[int]().union(*(command.written for command in edge.commands))
