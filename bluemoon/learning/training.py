"""Learning a value function in rounds, for as long as that saves more work than it takes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bluemoon.learning.detours import Detour, detours_from
from bluemoon.learning.first_hits import first_hits
from bluemoon.learning.fitting import USUAL_CAUTION
from bluemoon.learning.network import straight_network
from bluemoon.learning.pilots import Pilot
from bluemoon.learning.population import VALUE
from bluemoon.learning.rounds import Rounds, Trial
from bluemoon.learning.simulator import ParticleSimulator

_LEAST_ROUNDS = 2  # the first fit has only the pilots of a straight function to go by
_LEAST_MORE_ROUNDS = 3  # after a heavy sample or a detour, whose route the function takes about that long to learn
_MOST_WORK = 3e8  # in steps on a chain, before real samples are drawn. They show better what is still amiss
# While pilots gain ever more, the route is still shifting, and even samples would not show how much they miss.
_RISE, _PATIENCE = 1.8, 5  # the factor that counts as such, and for how many times the work it is waited for
_UNREADY = 3  # times the work so far. If sampling would take more, even its first few samples cost several rounds
_LEAST_SHARE = 0.25  # of the work of sampling, for a branch that seems to matter less
_FAILURE = 1e-3  # of the value. Pilots that gain less have been led astray by the last fit
_STEPS_BACK = 2  # halvings of such a fit, before it is given up
_RELAXING, _MOST_CAUTION = 1.5, 30.0  # by which a good round lowers the caution, and where only a line is left to fit
_SHORTFALL = 3  # times the gain of a trial's pilots, for the value. Such a network misses much, however even it looks
_SHORT_OF_MEAN = 1.5  # the same for the mean gain, which is less where a few lucky pilots set the value
_SETTLED_SPREAD = 30  # with more, the pilots' targets are too poor for a close fit, and it would go flat
_NEWER = 1.3  # times the work that an older network promises, for a newer one to be preferred still
# A detour is tried if it could be worth this share of the value, and particles would hardly ever take it. It is a
# surprise if it gains that share, and so many times what the function promises.
_NOTABLE, _SELDOM, _SURPRISE = 0.01, 1e-3, 30
_MOST_DETOURS, _DETOUR_SIZE = 24, 16  # kinds and particles, which take as long as a few rounds
_TEMPERINGS = 0.5, 0.0  # powers of the values, under which pilots look beside the route, and are not steered at all
_LARGEST_EXPONENT = 700.0  # of a double
_MOST_SURPRISES = 3  # times that the function may learn from detours


class Doubt(NamedTuple):
    """A `share` of the value comes by a detour that the function still underrates, which leads to `state`."""

    share: float
    state: np.ndarray


class Trainer:
    """`best` is the trial to sample with. `detours` counts the kinds of moves that could matter but are never taken."""

    def __init__(self, rounds: Rounds) -> None:
        self.rounds = rounds
        self.best: Trial | None = None
        self.detours = 0
        self._caution = USUAL_CAUTION
        self._has_failed = False
        self._rival_work = math.inf
        self._underrated: list[Detour] = []
        self.doubt: Doubt | None = None

    def train(self, others: float, most_work: float) -> None:
        """`others` is the value of further branches, beside which this one needs less precision.

        Some other method would take `most_work`.
        """
        self.best = first_hits(self.rounds)._replace(spread=math.inf)
        if not self.best.value:
            return
        self._rival_work = most_work
        self._refine(_LEAST_ROUNDS, others, float(np.clip(most_work, _MOST_WORK / 3, _MOST_WORK)))
        for remaining in reversed(range(_MOST_SURPRISES + 1)):
            surprises = self._surprising_detours(others) or self._surprises_when_tempered(others)
            if not (surprises and remaining):
                break
            self._learn_from(surprises, others, most_work=self.rounds.work)

    def retrain(self, keys: Sequence[object], others: float, most_work: float) -> None:
        """Learn from the samples with these keys."""
        assert self.best
        pilots = self.rounds.grow(self.best.simulator, keys, math.inf)
        if any(pilot.value for pilot in pilots):
            self._learn_from(pilots, others, most_work)

    def _learn_from(self, pilots: list[Pilot], others: float, most_work: float) -> None:
        assert self.best
        self.rounds.pool.add(pilots)
        self.rounds.adopt(self.best.simulator.network)
        self.best = self.best._replace(spread=math.inf)
        self._refine(_LEAST_MORE_ROUNDS, others, self.rounds.work + most_work)

    def _refine(self, least_rounds: int, others: float, most_work: float) -> None:
        rounds = self.rounds
        values: list[float] = []
        is_settled = False
        while True:
            trial = self._next_trial(is_settled)
            self._keep_the_better(trial)
            values.append(trial.value)
            if len(values) < least_rounds:
                continue
            is_settled = trial.spread < _SETTLED_SPREAD and not _are_rising(values)
            to_sample = self._work_to_sample(others)
            is_unready = to_sample > _UNREADY * rounds.work and rounds.work < self._rival_work
            if (_are_rising(values) or is_unready) and rounds.work < _PATIENCE * most_work:
                continue
            if rounds.work > most_work or to_sample < rounds.work:
                return

    def _work_to_sample(self, others: float) -> float:
        assert self.best
        reference = self.rounds.pool.reference
        return self.best.work * max(reference / (reference + others), _LEAST_SHARE)

    def _next_trial(self, is_settled: bool) -> Trial:
        rounds = self.rounds
        least = _FAILURE * rounds.pool.reference
        rounds.fit(self._caution, is_settled)
        trial = rounds.explore()
        for _ in range(_STEPS_BACK):
            if trial.value > least:
                break
            rounds.step_back()
            trial = rounds.explore()
        if trial.value > least:
            self._caution = max(self._caution / _RELAXING, 1.0 if is_settled else USUAL_CAUTION)
            self._has_failed = False
        else:
            self._retreat()
        return trial

    def _retreat(self) -> None:
        """Go on more cautiously from the best network so far or, if that has failed before, from new units."""
        assert self.best
        network = self.best.simulator.network
        self._caution = min(self._caution * USUAL_CAUTION, _MOST_CAUTION)
        self.rounds.adopt(network)
        if self._has_failed or not network.is_fitted:
            self.rounds.forget()
        self._has_failed = True

    def _keep_the_better(self, trial: Trial) -> None:
        assert self.best
        least = min(self.rounds.pool.reference / _SHORTFALL, self.rounds.pool.mean / _SHORT_OF_MEAN)
        if self.best.value < least:
            self.best = max(self.best._replace(spread=math.inf), trial._replace(spread=math.inf), key=_by_value)
        if trial.value >= least and trial.work <= _NEWER * self.best.work:
            self.best = trial

    def _surprises_when_tempered(self, others: float) -> list[Pilot]:
        """The pilots that gain far more than the value when they are steered less. They raise the `doubt`.

        A function can hold its pilots so firmly on an unlikely route that they never learn of a better one beside it.
        """
        assert self.best
        rounds = self.rounds
        total = rounds.pool.reference + others
        surprises = []
        for power in _TEMPERINGS:
            network = self.best.simulator.network.scaled(power)
            simulator = replace(self.best.simulator, network=network, size=_DETOUR_SIZE, runs=1, is_tempered=True)
            (pilot,) = rounds.grow(simulator, [("tempered", power, rounds.work)], rounds.generations / 2)
            if pilot.value > _SURPRISE * total:
                surprises.append(pilot)
                self.doubt = Doubt(pilot.value / total, pilot.particles[0, : rounds.dynamics.encoding.words])
        return surprises

    def _surprising_detours(self, others: float) -> list[Pilot]:
        """The pilots of the detours that gain far more than the function promises. They raise the `doubt`."""
        assert self.best
        rounds = self.rounds
        network = self.best.simulator.network
        total = rounds.pool.reference + others
        most_gain = math.exp(min(network.ceiling.top, _LARGEST_EXPONENT))
        detours = [detour for detour in self._detours() if detour.times.sum() * most_gain > _NOTABLE * total]
        self.detours = len(detours)
        self.doubt = None
        detours.sort(key=lambda detour: -detour.times.sum())
        # Once a pilot has taken a move it is no detour any more, although the function may underrate it still.
        detours[:0] = self._underrated
        self._underrated = []
        # A detour may lead to the goal by the usual route, or slowly by a drift of its own.
        learnt = replace(self.best.simulator, network=network._replace(mark_odds=0.0), size=_DETOUR_SIZE)
        plain = replace(learnt, network=straight_network(rounds.dynamics.encoding, 0.0))
        surprises = []
        for number, detour in enumerate(detours[:_MOST_DETOURS]):
            launch = learnt.launch_at(rounds.workspace, detour.particles, np.log(detour.times))
            if launch.unit > math.log(_SELDOM * total):
                continue
            pilots = [self._pilot_of(detour, number, simulator) for simulator in (learnt, plain)]
            pilot = max(pilots, key=lambda one: one.value)
            if pilot.value > max(_NOTABLE * total, _SURPRISE * math.exp(launch.unit)):
                surprises.append(pilot)
                self._underrated.append(detour)
                state = detour.particles[0, : rounds.dynamics.encoding.words]
                self.doubt = Doubt(sum(one.value for one in surprises) / total, state)
        return surprises

    def _pilot_of(self, detour: Detour, number: int, simulator: ParticleSimulator) -> Pilot:
        rounds = self.rounds
        launch = simulator.launch_at(rounds.workspace, detour.particles, np.log(detour.times))
        (pilot,) = rounds.grow(simulator, [("detour", number, rounds.work)], rounds.generations / 2, [launch])
        return pilot

    def _detours(self) -> list[Detour]:
        """From the usual states, and from those on the way to the goal."""
        assert self.best
        rounds = self.rounds
        usual = rounds.census.usual
        on_the_way = np.concatenate([pilot.particles[: len(usual) // 2 + 100] for pilot in self.best.pilots])
        values = on_the_way[:, rounds.dynamics.words + VALUE].view(np.float64)
        chances = np.exp(np.minimum(math.log(rounds.pool.reference) - values, 0))
        visits = np.append(
            np.full(len(usual), rounds.census.steps_per_run / len(usual)),
            chances * rounds.path_length / max(len(on_the_way), 1),
        )
        order = np.random.default_rng(0).permutation(len(visits))
        particles = np.vstack([usual, on_the_way])[order]
        return list(detours_from(rounds.dynamics, rounds.workspace, particles, visits[order]))


def _are_rising(values: list[float]) -> bool:
    """Whether the last round, or the last pair of rounds, has gained far more than any before it."""
    pairs = np.add(values[:-1], values[1:])
    if len(values) >= 4 and pairs[-1] > _RISE * pairs[:-2].max():
        return True
    return values[-1] >= _RISE * max(values[:-1])


def _by_value(trial: Trial) -> float:
    return trial.value
