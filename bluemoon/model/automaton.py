"""What a stochastic automaton has beyond commands: clocks, and the edges that lead its synchronisations."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from bluemoon.errors import Place
from bluemoon.model.expressions import Expression


class Family(NamedTuple):
    """A family of distributions that a clock's delay can have. Both functions take the values of the parameters."""

    parameters: tuple[str, ...]  # their names
    rule: str  # which values are valid, in words
    holds: Callable[..., bool]  # whether the values follow the rule
    mean: Callable[..., float]


DISTRIBUTIONS = {
    "exponential": Family(
        parameters=("rate",),
        rule="a positive rate",
        holds=lambda rate: rate > 0,
        mean=lambda rate: 1 / rate,
    ),
    "uniform": Family(
        parameters=("a", "b"),
        rule="0 <= a < b",
        holds=lambda a, b: 0 <= a < b,
        mean=lambda a, b: (a + b) / 2,
    ),
    "erlang": Family(
        parameters=("k", "rate"),
        rule="a whole k >= 1 and a positive rate",
        holds=lambda k, rate: k >= 1 and k % 1 == 0 and rate > 0,
        mean=lambda k, rate: k / rate,
    ),
    "gamma": Family(
        parameters=("shape", "scale"),
        rule="a positive shape and scale",
        holds=lambda shape, scale: min(shape, scale) > 0,
        mean=lambda shape, scale: shape * scale,
    ),
    "normal": Family(
        parameters=("mean", "sd"),
        rule="a positive sd",
        holds=lambda mean, sd: sd > 0,
        mean=lambda mean, sd: max(mean, 0.4 * sd),  # roughly, once negative draws are raised
    ),
    "lognormal": Family(
        parameters=("mu", "sigma"),
        rule="a positive sigma",
        holds=lambda mu, sigma: sigma > 0,
        mean=lambda mu, sigma: math.exp(mu + sigma**2 / 2),
    ),
    "weibull": Family(
        parameters=("shape", "scale"),
        rule="a positive shape and scale",
        holds=lambda shape, scale: min(shape, scale) > 0,
        mean=lambda shape, scale: scale * math.gamma(1 + 1 / shape),
    ),
    "rayleigh": Family(
        parameters=("scale",),
        rule="a positive scale",
        holds=lambda scale: scale > 0,
        mean=lambda scale: scale * math.sqrt(math.pi / 2),
    ),
    "hyperexponential2": Family(
        parameters=("p", "rate1", "rate2"),
        rule="0 <= p <= 1 and positive rates",
        holds=lambda p, rate1, rate2: 0 <= p <= 1 and min(rate1, rate2) > 0,
        mean=lambda p, rate1, rate2: p / rate1 + (1 - p) / rate2,
    ),
    "dirac": Family(
        parameters=("t",),
        rule="t >= 0",
        holds=lambda t: 0 <= t < math.inf,
        mean=lambda t: t,
    ),
}


class Phases(NamedTuple):
    """A delay that is the sum of `number` exponential ones, which all have the same `rate`."""

    number: int
    rate: float


@dataclass(frozen=True)
class Timer:
    """A clock of an automaton, with the distribution of its delay.

    An effect sets the clock by making the hidden bool variable `flag` true. `written` holds the expressions whose
    values the parameters are.
    """

    name: str
    place: Place
    distribution: str
    parameters: tuple[float, ...]
    flag: int
    written: tuple[Expression, ...] = field(default=(), compare=False)

    @property
    def mean(self) -> float:
        """The mean delay. One that overflows is given as a vast but finite number."""
        try:
            return DISTRIBUTIONS[self.distribution].mean(*self.parameters)
        except OverflowError:
            return 1e290

    @property
    def is_valid(self) -> bool:
        """Whether the parameters follow the rule of their distribution."""
        family = DISTRIBUTIONS[self.distribution]
        if len(self.parameters) != len(family.parameters) or not all(map(math.isfinite, self.parameters)):
            return False
        return family.holds(*self.parameters)

    @property
    def is_memoryless(self) -> bool:
        return self.distribution == "exponential"

    @property
    def phases(self) -> Phases | None:
        """The exponential phases of the delay, or None if it is neither exponential nor Erlang."""
        if self.distribution == "exponential":
            (rate,) = self.parameters
            return Phases(1, rate)
        if self.distribution == "erlang":
            number, rate = self.parameters
            return Phases(int(number), rate)
        return None


@dataclass(frozen=True)
class Automaton:
    """The clocks of a model, and the clock that each output edge waits for.

    Synchronisation k of the model is output edge k with the inputs that follow it, its weights being probabilities.
    `clock_of[k]` is a position in `timers`, or None for a committed edge, which fires as soon as it is enabled.
    `clashes` holds the pairs of committed edges whose order may matter.
    """

    timers: tuple[Timer, ...]
    clock_of: tuple[int | None, ...]
    clashes: frozenset[tuple[int, int]]
    actions: tuple[str, ...] = ()  # of the output edges, as they were written
    guards: tuple[Expression, ...] = ()  # of the activities that it was made from, if any. See `activities.py`

    @property
    def not_markovian(self) -> Timer | None:
        """The first clock that keeps the automaton from being a CTMC, if there is one."""
        return next((timer for timer in self.timers if not timer.phases), None)
