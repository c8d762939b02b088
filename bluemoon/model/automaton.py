"""What a stochastic automaton has beyond commands: clocks, and the edges that lead its synchronisations."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from bluemoon.errors import Place
from bluemoon.model.expressions import Expression


class Family(NamedTuple):
    parameters: tuple[str, ...]
    rule: str
    holds: Callable[..., bool]


DISTRIBUTIONS = {
    "exponential": Family(("rate",), "a positive rate", lambda rate: rate > 0),
    "uniform": Family(("a", "b"), "0 <= a < b", lambda a, b: 0 <= a < b),
    "erlang": Family(
        ("k", "rate"), "a whole k >= 1 and a positive rate", lambda k, rate: k >= 1 and k % 1 == 0 and rate > 0
    ),
    "gamma": Family(("shape", "scale"), "a positive shape and scale", lambda *both: min(both) > 0),
    "normal": Family(("mean", "sd"), "a positive sd", lambda _, sd: sd > 0),
    "lognormal": Family(("mu", "sigma"), "a positive sigma", lambda _, sigma: sigma > 0),
    "weibull": Family(("shape", "scale"), "a positive shape and scale", lambda *both: min(both) > 0),
    "rayleigh": Family(("scale",), "a positive scale", lambda scale: scale > 0),
    "hyperexponential2": Family(
        ("p", "rate1", "rate2"), "0 <= p <= 1 and positive rates", lambda p, *rates: 0 <= p <= 1 and min(rates) > 0
    ),
    "dirac": Family(("t",), "t >= 0", lambda t: 0 <= t < math.inf),
}
_MEANS: dict[str, Callable[..., float]] = {
    "exponential": lambda rate: 1 / rate,
    "uniform": lambda a, b: (a + b) / 2,
    "erlang": lambda k, rate: k / rate,
    "gamma": lambda shape, scale: shape * scale,
    "normal": lambda mean, sd: max(mean, 0.4 * sd),  # roughly, once negative draws are raised
    "lognormal": lambda mu, sigma: math.exp(mu + sigma**2 / 2),
    "weibull": lambda shape, scale: scale * math.gamma(1 + 1 / shape),
    "rayleigh": lambda scale: scale * math.sqrt(math.pi / 2),
    "hyperexponential2": lambda p, first, second: p / first + (1 - p) / second,
    "dirac": lambda time: time,
}


@dataclass(frozen=True)
class Timer:
    """A clock. An effect sets it by making the hidden bool variable `flag` true.

    `written` holds the expressions whose values the parameters are.
    """

    name: str
    place: Place
    distribution: str
    parameters: tuple[float, ...]
    flag: int
    written: tuple[Expression, ...] = field(default=(), compare=False)

    @property
    def mean(self) -> float:
        try:
            return _MEANS[self.distribution](*self.parameters)
        except OverflowError:
            return 1e290

    @property
    def is_memoryless(self) -> bool:
        return self.distribution == "exponential"

    @property
    def phases(self) -> tuple[int, float] | None:
        """Their number and rate, if the delay is a sum of equal exponential ones."""
        if self.distribution not in ("exponential", "erlang"):
            return None
        return int(self.parameters[0]) if self.distribution == "erlang" else 1, self.parameters[-1]


@dataclass(frozen=True)
class Automaton:
    """Synchronisation k of the model is output edge k with the inputs that follow it, its weights being probabilities.

    `clock_of[k]` is None for a committed edge. `clashes` holds the pairs of those whose order may matter.
    """

    timers: tuple[Timer, ...]
    clock_of: tuple[int | None, ...]
    clashes: frozenset[tuple[int, int]]

    @property
    def not_markovian(self) -> Timer | None:
        return next((timer for timer in self.timers if not timer.phases), None)
