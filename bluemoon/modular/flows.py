"""The distributions of many parts at once. One vector holds them all, part after part."""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.classes import classes_of
from bluemoon.chains.graph import with_short_indices
from bluemoon.clocks.delays import CODES
from bluemoon.clocks.hazards import exposures
from bluemoon.compiler.layout import Layout
from bluemoon.errors import NotModular
from bluemoon.model.operators import evaluate
from bluemoon.modular.parts import Part
from bluemoon.numerical.solution import EPSILON, Solution, kept_positive
from bluemoon.numerical.solver import Solver
from bluemoon.numerical.transient import Evolution
from bluemoon.support.monitor import Monitor

_LARGEST_DENSE = 100  # states. Beyond, powers of the dense matrix cost more than the steps of the sparse one
_TOLERANCE = 1e-13  # for each part, since the errors of many parts and many times add up
_HALVINGS = 1100  # of a chance, after which it is below the least double
_FINAL_EXPOSURE = 800.0  # of a life, which it outlasts with a chance below the least double
_MOST_OCTAVES = 1000  # by which a time is doubled or halved in a search, which is about the range of a double


class Ensemble:
    """Some distinct `parts`. The states of each begin at its `offsets` in a vector of `size` entries."""

    def __init__(self, parts: Sequence[Part], monitor: Monitor) -> None:
        self.parts = list(dict.fromkeys(parts))
        self.monitor = monitor
        ends = list(itertools.accumulate(part.size for part in self.parts))
        self.offsets = dict(zip(self.parts, [0, *ends], strict=False))
        self.size = ends[-1] if ends else 0
        self.start = np.concatenate([np.zeros(0), *(part.start for part in self.parts)])
        self.is_discrete = any(part.model.kind == "dtmc" for part in self.parts)

    def states_of(self, part: Part) -> slice:
        """Where the states of a part stand in the vector."""
        return slice(self.offsets[part], self.offsets[part] + part.size)

    def at(self, time: float) -> Solution:
        """The distributions at a time, which may be infinite."""
        if time == 0 or not self.parts:
            return Solution(self.start)
        if time == math.inf:
            self._require_no_common_period()
            distribution, error = self._solver.steady_distribution(self.start)
            return Solution(distribution, error * len(self.parts))  # a product of chances has the errors of all
        flow = Flow(self, time)
        flow.advance()
        if self.is_discrete:
            return Solution(flow.now, flow.error)
        return Solution(kept_positive(flow.now, np.ones(self.size, np.bool_)), flow.error)

    @cached_property
    def pace(self) -> float:
        """About the fastest rate at which a part moves."""
        fastest = float(self._chain.leaving.max())
        for part in self.parts:
            if part.life:
                fastest = max(fastest, 1 / _age_at(part, exposure=1.0))
        return fastest

    @cached_property
    def horizon(self) -> float:
        """A time by which all parts have settled in their bottom components, but for a chance that no double holds."""
        is_settled = self._chain.bottoms >= 0
        longest_mean_time = self._solver.reward_until(np.ones(self.size), is_settled).values.max()
        # By Markov's inequality, half of the runs that are left settle in each further twice the longest mean time.
        horizon = float(2 * longest_mean_time * _HALVINGS)
        for part in self.parts:
            if part.life:
                horizon = max(horizon, _age_at(part, exposure=_FINAL_EXPOSURE))
        return horizon

    @cached_property
    def _chain(self) -> ExplicitChain:
        """All parts side by side. A life counts as having the rate 1."""
        sources = np.concatenate([part.sources + self.offsets[part] for part in self.parts])
        targets = np.concatenate([part.targets + self.offsets[part] for part in self.parts])
        weights = np.concatenate([part.weights for part in self.parts])
        is_stuck = np.bincount(sources, minlength=self.size) == 0
        matrix = sparse.csr_array((weights, (sources, targets)), shape=(self.size, self.size))
        self_loops = sparse.diags_array(1.0 * is_stuck)
        model = self.parts[0].model
        return ExplicitChain(
            model=model,
            layout=Layout(model.variables),
            matrix=with_short_indices(sparse.csr_array(matrix + self_loops)),
            packed=np.zeros((self.size, 1), np.int64),
            initial=np.flatnonzero(self.start),
            deadlocks=is_stuck,
        )

    @cached_property
    def _solver(self) -> Solver:
        return Solver(self._chain, _TOLERANCE, self.monitor)

    def _require_no_common_period(self) -> None:
        """Refuse a periodic part of a DTMC, whose long run need not be independent of the others'."""
        if self.is_discrete and any(one.closed and one.period != 1 for one in classes_of(self._chain)):
            raise NotModular("a part is periodic, so in the long run it may keep in step with another")


def _exposure(part: Part, age: float) -> float:
    """The cumulative hazard of a part's life up to an age. The life lasts longer with the chance exp(-exposure)."""
    assert part.life
    parameters = tuple(float(evaluate(parameter)) for parameter in part.life.parameters)
    ages = np.array([age])
    just_after = np.nextafter(ages, np.inf)
    return float(exposures(CODES[part.life.distribution], parameters, ages, just_after)[0])


def _age_at(part: Part, exposure: float) -> float:
    """An age by which a life has had this exposure, and by half of which it has not."""
    age = 1.0
    for _ in range(_MOST_OCTAVES):
        if _exposure(part, age) < exposure:
            age *= 2
        elif _exposure(part, age / 2) >= exposure:
            age /= 2
        else:
            break
    return age


class _Carrier(Protocol):
    """Takes some parts' distributions through time. They stand at the `positions` of the ensemble's vector."""

    positions: np.ndarray | slice

    def advanced(self, distributions: np.ndarray, step: float, time: float) -> Solution:
        """The distributions a `step` later, which is at this `time`."""


class Flow:
    """The distributions of an ensemble as time goes on. They are `now` those at `time`, to a relative `error`."""

    def __init__(self, ensemble: Ensemble, step: float) -> None:
        self.now = ensemble.start.copy()
        self.time = 0.0
        self.error = 0.0
        self._step = step
        self._monitor = ensemble.monitor
        self._carriers: list[_Carrier] = []
        by_size = defaultdict(list)
        for part in ensemble.parts:
            if part.life:
                self._carriers.append(_Life(part, ensemble))
            elif part.size > _LARGEST_DENSE or ensemble.is_discrete:
                self._carriers.append(_Sparse(part, ensemble))
            else:
                by_size[part.size].append(part)
        self._carriers += [_Stack(parts, ensemble) for parts in by_size.values()]

    def advance(self) -> None:
        """Go on by one step."""
        self.time += self._step
        for carrier in self._carriers:
            self._monitor.tick(f"solving the parts at the time {self.time:.3g}")
            distributions, error = carrier.advanced(self.now[carrier.positions], self._step, self.time)
            self.now[carrier.positions] = distributions
            self.error += error

    def double(self) -> None:
        """Go on to twice the present time or, from 0, by one step."""
        self._step = self.time or self._step
        self.advance()


class _Life:
    """Carries a part that fails once, by the distribution function of its life."""

    def __init__(self, part: Part, ensemble: Ensemble) -> None:
        self.positions: np.ndarray | slice = ensemble.states_of(part)
        self._part = part

    def advanced(self, distributions: np.ndarray, step: float, time: float) -> Solution:
        exposure = _exposure(self._part, time)
        return Solution(np.array([math.exp(-exposure), -math.expm1(-exposure)]))


class _Sparse:
    """Carries one large or discrete part, by the steps of its sparse matrix."""

    def __init__(self, part: Part, ensemble: Ensemble) -> None:
        self.positions: np.ndarray | slice = ensemble.states_of(part)
        self._monitor = ensemble.monitor
        self._everywhere = np.ones(part.size, np.bool_)
        self._evolution = Evolution(part.matrix, ~self._everywhere, discrete=ensemble.is_discrete, forwards=True)

    def advanced(self, distributions: np.ndarray, step: float, time: float) -> Solution:
        return self._evolution.values(distributions, step, self._everywhere, _TOLERANCE, self._monitor)


class _Stack:
    """Carries small parts of one size, each by the dense matrix of a step. That is cheap to find even if stiff."""

    def __init__(self, parts: Sequence[Part], ensemble: Ensemble) -> None:
        size = parts[0].size
        offsets = np.array([ensemble.offsets[part] for part in parts])
        self.positions: np.ndarray | slice = offsets[:, None] + np.arange(size)
        self._rates = np.zeros((len(parts), size, size))
        for rates, part in zip(self._rates, parts, strict=True):
            rates[part.sources, part.targets] = part.weights
        self._rates[:, range(size), range(size)] = 0.0
        self._step = 0.0
        self._matrices = self._rates

    def advanced(self, distributions: np.ndarray, step: float, time: float) -> Solution:
        if step == 2 * self._step:
            self._matrices = _squared(self._matrices)
        elif step != self._step:
            self._matrices = _exponentials(self._rates, step)
        self._step = step
        return Solution((distributions[:, None, :] @ self._matrices)[:, 0, :])


def _exponentials(rates: np.ndarray, time: float) -> np.ndarray:
    """The transition probabilities within a time: by uniformisation over a fraction of it, and then by squaring."""
    size = rates.shape[1]
    exit_rates = rates.sum(axis=2)
    fastest = exit_rates.max(axis=1)
    with np.errstate(divide="ignore"):  # so many that each fraction of the time has at most half a jump on average
        squarings = np.ceil(np.log2(fastest) + math.log2(time) + 1).clip(0).astype(np.int64)
    uniformised = rates.copy()
    uniformised[:, range(size), range(size)] = fastest[:, None] - exit_rates
    uniformised *= np.ldexp(time, -squarings)[:, None, None]

    # The Taylor series has no negative terms. Normalising its rows stands for the Poisson factor.
    term = np.broadcast_to(np.eye(size), rates.shape)
    total = term.copy()
    for count in itertools.count(1):
        term = term @ uniformised / count
        total += term
        if (term <= EPSILON * total).all():  # in each entry, however small that is
            break
    matrices = _normalised(total)
    for done in range(squarings.max()):
        unfinished = squarings > done
        matrices[unfinished] = _squared(matrices[unfinished])
    return matrices


def _squared(matrices: np.ndarray) -> np.ndarray:
    """The transition probabilities within twice the time."""
    return _normalised(matrices @ matrices)  # or the rounding of each row's sum would double each time


def _normalised(matrices: np.ndarray) -> np.ndarray:
    """The matrices with each row scaled to the sum 1."""
    return np.asarray(matrices / matrices.sum(axis=2, keepdims=True))
