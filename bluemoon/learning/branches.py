"""Learning and sampling for all branches of a goal together. Most goals have just one.

A *branch* is one alternative of a goal that is an "or". Each gets a value function and populations of its own.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from bluemoon.learning.census import census_of
from bluemoon.learning.dynamics import Dynamics
from bluemoon.learning.particle import COMMON_GAIN, RARE_GAIN
from bluemoon.learning.rounds import Candidate, Rounds, Workers
from bluemoon.learning.simulator import ParticleSimulator, Workspace
from bluemoon.learning.surprises import Doubt
from bluemoon.learning.training import Trainer
from bluemoon.simulation.records import Records
from bluemoon.simulation.restart import MOST_SLOTS
from bluemoon.simulation.tilted import TiltedSimulator
from bluemoon.simulation.walker import Pause
from bluemoon.support.randomness import stream

_LEAST_CHANCE = 0.1  # that a sample has a population for a branch, however little its pilots have gained


@dataclass(frozen=True, eq=False)
class BranchedSimulator(TiltedSimulator):
    """It draws samples of a whole goal, each of which adds up populations for the branches.

    A sample has a population for a branch only with that branch's chance, and divides its gain by that.
    """

    method = "particles"

    branches: tuple[ParticleSimulator, ...]
    chances: tuple[float, ...]
    step_cost: float

    @property
    def main(self) -> ParticleSimulator:
        """The first branch that is in every sample. It is the one that keeps the common gain, if any does."""
        return self.branches[int(np.argmax(self.chances))]

    def steers_like(self, other: BranchedSimulator) -> bool:
        """Tell whether both have the same networks, so that their samples can stand in one series."""
        pairs = zip(self.branches, other.branches, strict=True)
        return all(ours.network is theirs.network for ours, theirs in pairs)

    @property
    def trial_words(self) -> int:
        return self.main.trial_words

    @property
    def state_words(self) -> int:
        return self.main.dynamics.words

    def draw(self, samples: int, key: object, pause: Pause, records: Records | None = None) -> np.ndarray:
        workspaces = [Workspace.of(branch.dynamics) for branch in self.branches]
        gains = np.zeros((min(samples, MOST_SLOTS), 2))
        for number in range(samples):
            by_branch = self.gains_by_branch(workspaces, (key, number), pause, records)
            gains[number % MOST_SLOTS] += by_branch.sum(axis=0)
        return gains

    def gains_by_branch(
        self, workspaces: Sequence[Workspace], key: object, pause: Pause, records: Records | None = None
    ) -> np.ndarray:
        """Draw the sample with this key, and return a row with the two gains for each branch."""
        gains = np.zeros((len(self.branches), 2))
        for number, (branch, chance) in enumerate(zip(self.branches, self.chances, strict=True)):
            random_word = int(stream(key, "branch", number))
            if random_word <= chance * 2**64:
                gains[number] = branch.sample(
                    workspace=workspaces[number],
                    key=(key, number),
                    weight=1 / chance,
                    pause=pause,
                    records=records,
                )
        return gains


class Learnt(NamedTuple):
    """The outcome of learning: a simulator, and what its pilots foretell of its samples."""

    simulator: BranchedSimulator
    gains: np.ndarray  # a row with the two gains for each pilot, summed over the branches
    steps_per_sample: float
    variance: float  # the relative one of a sample
    work: float  # that has gone into learning, in steps on a chain
    detours: int  # the number of kinds of moves that could matter, but that it never takes
    doubt: Doubt | None  # the greatest of any branch


class Learner:
    """It learns a value function for each of the branches, and joins them into one simulator."""

    def __init__(self, branches: Sequence[Dynamics], key: object, workers: Workers) -> None:
        census = census_of(branches[0], (key, "census"), workers.spend)  # all branches have the same plain runs
        self._trainers = [
            Trainer(Rounds(dynamics, census, (key, number), workers)) for number, dynamics in enumerate(branches)
        ]
        self._spend = workers.spend

    @property
    def rough_value(self) -> float:
        """The rare gain of a run, as far as it is known by now."""
        return sum(trainer.rough_value for trainer in self._trainers)

    def learn(self, most_work: float) -> Learnt:
        """Learn the branches in turn. It ends before it has done much more than `most_work`."""
        with _one_thread_of_algebra():
            for trainer in self._trainers:
                trainer.train(value_of_others=self.rough_value, rival_work=most_work / len(self._trainers))
        return self._learnt()

    def learn_from(self, keys: Sequence[object], variance: float, most_work: float) -> Learnt:
        """Learn from the heavy samples with these keys, each in the branch that gained the most in it.

        All samples together had this relative `variance`.
        """
        keys_by_branch: dict[int, list[object]] = {}
        for key in keys:
            number = self._heaviest_branch(key)
            keys_by_branch.setdefault(number, []).append((key, number))

        for number in sorted(keys_by_branch):
            trainer = self._trainers[number]
            value_of_others = self.rough_value - trainer.rough_value
            with _one_thread_of_algebra():
                trainer.retrain(keys_by_branch[number], variance, value_of_others, more_work=most_work)
        return self._learnt()

    def _heaviest_branch(self, key: object) -> int:
        """Draw the sample with this key again, and return the number of the branch whose particles gain the most."""
        if len(self._trainers) == 1:
            return 0
        simulator = self._learnt().simulator
        workspaces = [trainer.rounds.workspace for trainer in self._trainers]
        gains = simulator.gains_by_branch(workspaces, key, self._spend)
        if simulator.main.dynamics.keeps_common:  # the common gain is then that of plain runs
            return int(gains[:, RARE_GAIN].argmax())
        return int(gains.sum(axis=1).argmax())

    def _shares_of_value(self) -> np.ndarray:
        """Return the share that each branch seems to have of the value. They are equal if nothing is known."""
        values = np.array([trainer.rough_value for trainer in self._trainers])
        if values.any():
            return values / values.sum()
        return np.full(len(values), 1 / len(values))

    def _learnt(self) -> Learnt:
        """Join the best candidates of all branches."""
        candidates = [trainer.best for trainer in self._trainers]
        shares = self._shares_of_value()
        # Each branch that has a fair part of the value is in every sample, since leaving it to chance adds variance.
        fair_share = min(shares.max(), _LEAST_CHANCE)
        chances = np.clip(shares / fair_share, _LEAST_CHANCE, 1)
        main = int(np.argmax(chances))
        branches = [_without_common(candidate.simulator) for candidate in candidates]
        branches[main] = candidates[main].simulator

        sizes = np.array([branch.size for branch in branches])
        steps = chances * sizes * [candidate.steps_per_particle for candidate in candidates]
        gains = _gains_of_pilots(candidates, main)
        if gains[:, RARE_GAIN].any():
            spreads = np.array([_finite_spread(candidate) for candidate in candidates])
            variances = (1 + spreads / sizes) / chances - 1
            variance = float(shares**2 @ variances)
        else:
            variance = math.inf

        searches = [trainer.surprises for trainer in self._trainers]
        doubts = [search.doubt for search in searches if search.doubt]
        return Learnt(
            simulator=BranchedSimulator(
                branches=tuple(branches),
                chances=tuple(chances.tolist()),
                step_cost=branches[main].step_cost,
            ),
            gains=gains,
            steps_per_sample=max(float(steps.sum()), 1.0),
            variance=variance,
            work=sum(trainer.rounds.work for trainer in self._trainers),
            detours=max(search.untaken_kinds for search in searches),
            doubt=max(doubts, key=lambda doubt: doubt.share, default=None),
        )


def _one_thread_of_algebra() -> AbstractContextManager[object]:
    """Keep BLAS to one thread. Idle ones would spin beside the pilots, and their number could change the digits."""
    return threadpool_limits(limits=1, user_api="blas")


def _without_common(simulator: ParticleSimulator) -> ParticleSimulator:
    """Return a simulator that leaves the common gain to another branch, so that it counts only once."""
    return replace(simulator, dynamics=replace(simulator.dynamics, keeps_common=False))


def _gains_of_pilots(candidates: Sequence[Candidate], main: int) -> np.ndarray:
    """Return a row with two gains for each pilot: the rare one of all branches, and the common one of the `main`."""
    gains = np.zeros((len(candidates[main].pilots), 2))
    for candidate in candidates:
        gains[:, RARE_GAIN] += [pilot.gain for pilot in candidate.pilots]
    gains[:, COMMON_GAIN] = [pilot.common for pilot in candidates[main].pilots]
    return gains


def _finite_spread(candidate: Candidate) -> float:
    """Return a candidate's spread. Where the pilots could not tell it, it is at least about the size of a sample."""
    if candidate.spread < math.inf:
        return candidate.spread
    return float(candidate.simulator.size)
