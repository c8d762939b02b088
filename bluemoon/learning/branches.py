"""Learning and sampling for all branches of a goal together. Most goals have just one."""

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
from bluemoon.learning.rounds import Rounds, Trial, Workers
from bluemoon.learning.simulator import ParticleSimulator, Workspace
from bluemoon.learning.training import Doubt, Trainer
from bluemoon.simulation.records import Records
from bluemoon.simulation.restart import MOST_SLOTS
from bluemoon.simulation.tilted import TiltedSimulator
from bluemoon.simulation.walker import Pause
from bluemoon.support.randomness import stream

_LEAST_CHANCE = 0.1  # that a sample has a population for a branch, however little its pilots have gained


@dataclass(frozen=True, eq=False)
class BranchedSimulator(TiltedSimulator):
    """A sample has a population for each of the `branches` with one of the `chances`, and divides its gain by that."""

    method = "particles"

    branches: tuple[ParticleSimulator, ...]
    chances: tuple[float, ...]
    step_cost: float

    @property
    def main(self) -> ParticleSimulator:
        return self.branches[int(np.argmax(self.chances))]

    def steers_like(self, other: BranchedSimulator) -> bool:
        """Whether the samples of both can stand in one series."""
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
            gains[number % MOST_SLOTS] += self.gains_by_branch(workspaces, (key, number), pause, records).sum(axis=0)
        return gains

    def gains_by_branch(
        self, workspaces: Sequence[Workspace], key: object, pause: Pause, records: Records | None = None
    ) -> np.ndarray:
        """Those of one sample."""
        gains = np.zeros((len(self.branches), 2))
        for number, (branch, chance) in enumerate(zip(self.branches, self.chances, strict=True)):
            if int(stream(key, "branch", number)) <= chance * 2**64:
                gains[number] = branch.sample(workspaces[number], (key, number), 1 / chance, pause, records)
        return gains


class Learnt(NamedTuple):
    """A `simulator`, with what its pilots foretell: their `gains`, and a sample's steps and relative variance.

    `work` has gone into it, in steps on a chain. It never takes so many kinds of `detours` that could matter.
    """

    simulator: BranchedSimulator
    gains: np.ndarray
    steps_per_sample: float
    variance: float
    work: float
    detours: int
    doubt: Doubt | None


class Learner:
    def __init__(self, branches: Sequence[Dynamics], key: object, workers: Workers) -> None:
        census = census_of(branches[0], (key, "census"), workers.spend)
        self._trainers = [Trainer(Rounds(one, census, (key, number), workers)) for number, one in enumerate(branches)]
        self._spend = workers.spend

    @property
    def rough_value(self) -> float:
        """The rare gain of a run, as far as it is known by now."""
        return sum(map(self._value_of, self._trainers))

    def learn(self, most_work: float) -> Learnt:
        """It ends before it has done much more than `most_work`."""
        with _one_thread_of_algebra():
            for trainer in self._trainers:
                trainer.train(self.rough_value, most_work / len(self._trainers))
        return self._learnt()

    def learn_from(self, keys: Sequence[object], variance: float, most_work: float) -> Learnt:
        """Go on with the branches that gained the most in the samples with these keys.

        All samples together had this relative `variance`.
        """
        simulator = self._learnt().simulator
        workspaces = [trainer.rounds.workspace for trainer in self._trainers]
        heaviest = [0] * len(keys)
        if len(self._trainers) > 1:
            rare = slice(1 if simulator.main.dynamics.keeps_common else 2)
            gains = (simulator.gains_by_branch(workspaces, key, self._spend) for key in keys)
            heaviest = [int(by_branch[:, rare].sum(axis=1).argmax()) for by_branch in gains]
        for number in sorted(set(heaviest)):
            trainer = self._trainers[number]
            own_keys = [(key, number) for key, branch in zip(keys, heaviest, strict=True) if branch == number]
            with _one_thread_of_algebra():
                trainer.retrain(own_keys, variance, self.rough_value - self._value_of(trainer), most_work)
        return self._learnt()

    @staticmethod
    def _value_of(trainer: Trainer) -> float:
        if trainer.rounds.dynamics.leniency:
            return 0.0
        return trainer.rounds.pool.reference

    def _learnt(self) -> Learnt:
        trials = [trainer.best for trainer in self._trainers if trainer.best]
        values = np.array([self._value_of(trainer) for trainer in self._trainers])
        if values.any():
            shares = values / values.sum()
        else:
            shares = np.full(len(values), 1 / len(values))
        # Each branch that has a fair part of the value is in every sample, since leaving it to chance adds variance.
        chances = np.clip(shares / min(shares.max(), _LEAST_CHANCE), _LEAST_CHANCE, 1)
        main = int(np.argmax(chances))
        branches = [trial.simulator if n == main else _without_common(trial) for n, trial in enumerate(trials)]
        sizes = np.array([branch.size for branch in branches])
        steps = chances * sizes * [trial.steps_per_particle for trial in trials]
        spreads = np.array([_spread_of(trial) for trial in trials])

        gains = np.zeros((len(trials[main].pilots), 2))
        gains[:, 0] = np.sum([[pilot.value for pilot in trial.pilots] for trial in trials], axis=0)
        gains[:, 1] = [pilot.common for pilot in trials[main].pilots]
        doubts = [trainer.doubt for trainer in self._trainers if trainer.doubt]
        return Learnt(
            simulator=BranchedSimulator(tuple(branches), tuple(chances.tolist()), branches[main].step_cost),
            gains=gains,
            steps_per_sample=max(float(steps.sum()), 1.0),
            variance=float(shares**2 @ ((1 + spreads / sizes) / chances - 1)) if gains[:, 0].any() else math.inf,
            work=sum(trainer.rounds.work for trainer in self._trainers),
            detours=max(trainer.detours for trainer in self._trainers),
            doubt=max(doubts, key=lambda doubt: doubt.share, default=None),
        )


def _one_thread_of_algebra() -> AbstractContextManager[object]:
    """Idle threads of BLAS would spin beside the pilots, and their number could change the digits."""
    return threadpool_limits(limits=1, user_api="blas")


def _without_common(trial: Trial) -> ParticleSimulator:
    return replace(trial.simulator, dynamics=replace(trial.simulator.dynamics, keeps_common=False))


def _spread_of(trial: Trial) -> float:
    """Where the pilots could not tell it, it is at least about the size of a sample."""
    if trial.spread < math.inf:
        return trial.spread
    return float(trial.simulator.size)
