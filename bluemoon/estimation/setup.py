"""How one problem is sampled, and its samples so far."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bluemoon.batches.sampler import Sampler
from bluemoon.estimation.posed import Posed
from bluemoon.simulation.chain_walkers import ChainSimulator
from bluemoon.simulation.pilot import Pilot
from bluemoon.simulation.restart import Splitting
from bluemoon.simulation.walker import Simulator
from bluemoon.statistics.blind_spots import BlindSpot
from bluemoon.statistics.intervals import USUAL_ERROR, Estimate, Form, rare_gain
from bluemoon.statistics.relearning import RelearningRule
from bluemoon.statistics.shortfall import falls_short
from bluemoon.statistics.stopping import caution
from bluemoon.statistics.tally import RARE, Tally

_WARY_SAMPLES = 1000  # which meet a kind of heavy tree that occurs once in a few hundred
_MOST_WARY_WORK = 1e8  # for those samples, which is a second. Where steps are dearer, fewer have to do


class Learning(NamedTuple):
    """What is known of a learnt value function, and a way to learn more.

    `resume` takes the keys of samples to learn from, the relative variance of all samples, and about the most work to
    add. It returns the new setup.
    """

    work: float  # that has gone into it, in steps on a chain
    detours: int  # the kinds of moves that could matter, but that particles never take
    blind_spot: BlindSpot  # what those were found to add
    resume: Callable[[Sequence[object], float, float], Setup]
    is_new: bool  # false if learning more has led to no better function


@dataclass(frozen=True, eq=False)
class Setup:
    """A sampler and its rehearsal, whose samples say how many to draw but take no part in the estimate."""

    strategy: str
    sampler: Sampler
    simulator: Simulator  # for figures and advice
    pilot: Pilot | None = None
    rehearsal: Tally = field(default_factory=Tally)
    rehearsed_rows: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))  # as in a `Batch`
    steps_per_sample: float = math.inf
    variance: float = math.inf  # of one sample, relative to the value squared; infinite if the rehearsal does not tell
    wary_samples: float = 0.0  # at the usual precision, to meet heavy trees that are too rare for the rehearsal
    exploded: bool = False  # whether a batch of the rehearsal had to be broken off
    learning: Learning | None = None
    rival: Setup | None = None  # another method, whose rehearsal the samples must not fall short of
    fallback: Callable[[], Setup] | None = None  # sets up another method, in case these trees explode

    @property
    def weighted(self) -> bool:
        """Whether it samples by importance sampling or by particles, and not by splitting."""
        return self.sampler.weighted

    @property
    def is_learnt(self) -> bool:
        return self.learning is not None

    @property
    def splitting(self) -> Splitting:
        return self.sampler.splitting

    @property
    def splits(self) -> bool:
        """Whether it has any threshold."""
        return len(self.splitting.factors) > 0

    @property
    def on_chain(self) -> ChainSimulator | None:
        """Its simulator, if that runs on an explicit chain."""
        if isinstance(self.simulator, ChainSimulator):
            return self.simulator
        return None

    @property
    def cost(self) -> float:
        """The steps needed for the usual precision, with a margin for what the rehearsal has not seen."""
        margin = 2 if self.weighted else caution(self.rehearsal)
        return self.steps_per_sample * self.variance / USUAL_ERROR**2 * margin

    @property
    def work(self) -> float:
        """That cost in steps on a chain, by which methods can be compared."""
        return self.cost * self.sampler.step_cost

    def wary_of_rare_trees(self, most_work: float = math.inf) -> Setup:
        """The same with a call for enough samples to meet rare heavy trees, as far as `most_work` allows."""
        work_per_sample = max(self.steps_per_sample, 1) * self.sampler.step_cost
        affordable = min(most_work, _MOST_WARY_WORK) / work_per_sample
        return replace(self, wary_samples=min(_WARY_SAMPLES, affordable))

    def samples_for(self, error: float) -> float:
        """The samples that this relative standard error takes, as far as the rehearsal and the setup can tell."""
        for_seen_trees = self.variance / error**2 if self.variance < math.inf else 0.0
        for_unseen_trees = self.wary_samples * (USUAL_ERROR / max(error, USUAL_ERROR)) ** 2
        return for_seen_trees + for_unseen_trees  # since the variances of both kinds add up

    def has_found_more_than(self, other: Tally, form: Form) -> bool:
        """Whether its rehearsal has gained so much more than the other samples that those must be missing a route."""
        rows = self.rehearsed_rows
        rare_gains = rows.sum(axis=1) if form is Form.SUM else rows[:, RARE]
        return falls_short(rare_gain(other, form), rare_gains)


@dataclass(eq=False)
class Sampling:
    """The samples of one problem."""

    setup: Setup
    problem: Posed
    tally: Tally = field(default_factory=Tally)
    steps: int = 0  # pilots aside
    history: list[tuple[int, Estimate]] = field(default_factory=list)  # the steps and the estimate, from time to time
    series: tuple[object, int] | None = None  # the key and the size of its batches, by which they can be drawn again
    relearning: RelearningRule = field(default_factory=RelearningRule)

    @property
    def form(self) -> Form:
        return self.problem.form

    @property
    def work(self) -> float:
        """What the samples took, in steps on a chain."""
        return self.steps * self.setup.sampler.step_cost

    def take_over(self, earlier: Sampling) -> None:
        """Begins with the samples of an earlier sampling, which then has them no longer."""
        self.tally = earlier.tally
        self.steps = earlier.steps
        self.history = earlier.history
        earlier.tally = Tally()
        earlier.steps = 0
        earlier.history = []
        earlier.series = None

    def as_source_of(self, estimate: Estimate) -> Estimate:
        """The same estimate, marked as resting on these samples alone."""
        return replace(estimate, parts=((self, estimate.value),))
