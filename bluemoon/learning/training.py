"""Learning a value function in rounds, for as long as that saves more work than it takes."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bluemoon.learning.detours import Detour, detours_from
from bluemoon.learning.first_hits import ways_to_first_hits
from bluemoon.learning.fitting import USUAL_CAUTION
from bluemoon.learning.network import straight_network
from bluemoon.learning.particle import VALUE
from bluemoon.learning.pilots import Pilot
from bluemoon.learning.rounds import PilotPlan, Rounds, Trial
from bluemoon.learning.simulator import ParticleSimulator

_LEAST_ROUNDS = 2  # the first fit has only the pilots of a straight function to go by
_LEAST_MORE_ROUNDS = 3  # after a heavy sample or a detour, whose route the function takes about that long to learn
_BARREN_ROUNDS = 3  # that gain nothing, after which the first hits were a fluke. By then new units have been tried too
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
_SIGNIFICANT = 2.5  # standard errors. To be wrong about that costs only some work
_NEWER = 1.3  # times the work that an older network promises, for a newer one to be preferred still
# A detour is tried if it could be worth this share of the value, and particles would hardly ever take it. It is a
# surprise if it gains that share, and so many times what the function promises.
_NOTABLE, _SELDOM, _SURPRISE = 0.01, 1e-3, 30
_MOST_DETOURS, _DETOUR_SIZE = 24, 16  # kinds and particles, which take as long as a few rounds
_MOST_BEGUN = 3  # kinds that pilots have taken. More are like parts, and the function learns those together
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
        self._rival_work = most_work
        allowed = float(np.clip(most_work, _MOST_WORK / 3, _MOST_WORK))
        ways = ways_to_first_hits(self.rounds)
        for way in ways:
            self._caution = USUAL_CAUTION
            self.best = way()._replace(spread=math.inf)
            if self.best.value and self._refine(_LEAST_ROUNDS, others, allowed, may_give_up=way is not ways[-1]):
                break
        else:
            return
        self._learn_from_surprises(
            lambda: self._surprising_detours(others) or self._surprises_when_tempered(others), others
        )

    def retrain(self, keys: Sequence[object], variance: float, others: float, most_work: float) -> None:
        """Learn from the samples with these keys. All samples together had this relative `variance`."""
        assert self.best
        pilots = self.rounds.grow([PilotPlan(self.best.simulator, key) for key in keys], math.inf)
        if any(pilot.value for pilot in pilots):
            # They were picked for being heavy, so they say little of the value, and overstate the spread.
            most = self.rounds.pool.reference * max(math.sqrt(variance), 1.0)
            pilots = [pilot._replace(value=min(pilot.value, most)) for pilot in pilots]
            measured = variance * self.best.simulator.size
            self.best = self.best._replace(spread=math.sqrt(measured * min(self.best.spread, measured)))
            self._learn_from(pilots, others, most_work)
            # A function can become more even by giving up a route.
            self._learn_from_surprises(lambda: self._surprising_detours(others), others)

    def _learn_from_surprises(self, look: Callable[[], list[Pilot]], others: float) -> None:
        for remaining in reversed(range(_MOST_SURPRISES + 1)):
            surprises = look()
            if not (surprises and remaining):
                break
            assert self.best
            self.best = self.best._replace(spread=math.inf)
            self._learn_from(surprises, others, most_work=self.rounds.work)

    def _learn_from(self, pilots: list[Pilot], others: float, most_work: float) -> None:
        assert self.best
        self.rounds.pool.add(pilots)
        self.rounds.adopt(self.best.simulator.network)
        self._refine(_LEAST_MORE_ROUNDS, others, self.rounds.work + most_work)

    def _refine(self, least_rounds: int, others: float, most_work: float, may_give_up: bool = False) -> bool:
        """Make rounds for as long as they pay. Returns False if it has given up, since no fit leads to any gain."""
        rounds = self.rounds
        values: list[float] = []
        is_settled = False
        while True:
            trial = self._next_trial(is_settled)
            self._keep_the_better(trial)
            values.append(trial.value)
            if may_give_up and len(values) == _BARREN_ROUNDS and not any(values):
                return False
            if len(values) < least_rounds:
                continue
            is_settled = trial.spread < _SETTLED_SPREAD and not _are_rising(values)
            to_sample = self._work_to_sample(others)
            is_unready = to_sample > _UNREADY * rounds.work and rounds.work < self._rival_work
            if (_are_rising(values) or is_unready) and rounds.work < _PATIENCE * most_work:
                continue
            if rounds.work > most_work or to_sample < rounds.work:
                return True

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
        is_cheap = trial.work <= _NEWER * self.best.work
        if trial.value >= least and (is_cheap or _gains_more(trial, self.best)):
            self.best = trial

    def _surprises_when_tempered(self, others: float) -> list[Pilot]:
        """The pilots that gain far more than the value when they are steered less. They raise the `doubt`.

        A function can hold its pilots so firmly on an unlikely route that they never learn of a better one beside it.
        """
        assert self.best
        rounds = self.rounds
        total = rounds.pool.reference + others
        small = replace(self.best.simulator, size=_DETOUR_SIZE, runs=1, is_tempered=True)
        plans = [
            PilotPlan(replace(small, network=small.network.scaled(power)), ("tempered", power, rounds.work))
            for power in _TEMPERINGS
        ]
        surprises = []
        for pilot in rounds.grow(plans, rounds.generations / 2):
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
        most_gain = self._most_gain()
        untaken, begun = (
            sorted((detour for detour in detours if detour.flow * most_gain > _NOTABLE * total), key=_by_falling_flow)
            for detours in self._detours()
        )
        self.detours = len(untaken)
        self.doubt = None
        # Once a pilot has taken a move, the function may underrate it still, and above all in other states.
        suspects = [*self._underrated, *untaken[:_MOST_DETOURS], *begun[:_MOST_BEGUN]]
        detours = {detour.changed: detour for detour in reversed(suspects)}.values()
        self._underrated = []
        # A detour may lead to the goal by the usual route, or slowly by a drift of its own.
        learnt = replace(self.best.simulator, network=network._replace(mark_odds=0.0), size=_DETOUR_SIZE, span=1)
        plain = replace(learnt, network=straight_network(rounds.dynamics.encoding, 0.0))
        surprises = []
        for number, detour in enumerate(detours):
            launch = learnt.launch_at(rounds.workspace, detour.particles, np.log(detour.times))
            if launch.unit > math.log(_SELDOM * total):
                continue
            plans = [self._plan_at(detour, number, simulator) for simulator in (learnt, plain)]
            pilot = max(rounds.grow(plans, rounds.generations / 2), key=lambda one: one.value)
            if pilot.value > max(_NOTABLE * total, _SURPRISE * math.exp(launch.unit)):
                surprises.append(pilot)
                self._underrated.append(detour)
                state = detour.particles[0, : rounds.dynamics.encoding.words]
                self.doubt = Doubt(sum(one.value for one in surprises) / total, state)
        return surprises

    def _most_gain(self) -> float:
        """What any state is worth at most. Where a hit ends the run, even the best known one may be far from that."""
        assert self.best
        best_known = math.exp(min(self.best.simulator.network.ceiling.top, _LARGEST_EXPONENT))
        visited = np.concatenate([pilot.particles for pilot in self.best.pilots])
        has_seen_goal = (self.rounds.workspace.distances(visited) <= 0).any()
        if has_seen_goal:
            return best_known
        return max(best_known, 1.0)

    def _plan_at(self, detour: Detour, number: int, simulator: ParticleSimulator) -> PilotPlan:
        launch = simulator.launch_at(self.rounds.workspace, detour.particles, np.log(detour.times))
        return PilotPlan(simulator, ("detour", number, self.rounds.work), launch)

    def _detours(self) -> tuple[list[Detour], list[Detour]]:
        """The moves that no pilot has taken, and those out of usual states that pilots have, but no plain run."""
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
        untaken = list(detours_from(rounds.dynamics, rounds.workspace, particles, visits[order]))
        kinds = {detour.changed for detour in untaken}
        unusual = detours_from(rounds.dynamics, rounds.workspace, usual, visits[: len(usual)])
        return untaken, [detour for detour in unusual if detour.changed not in kinds]


def _are_rising(values: list[float]) -> bool:
    """Whether the last round, or the last pair of rounds, has gained far more than any before it."""
    pairs = np.add(values[:-1], values[1:])
    if len(values) >= 4 and pairs[-1] > _RISE * pairs[:-2].max():
        return True
    return values[-1] > _RISE * max(values[:-1])


def _gains_more(trial: Trial, other: Trial) -> bool:
    """Than chance explains. The other then misses a route, however even its pilots are."""
    variance = sum(one.spread / (len(one.pilots) * one.size) for one in (trial, other))
    return trial.value > other.value * math.exp(min(_SIGNIFICANT * math.sqrt(variance), _LARGEST_EXPONENT))


def _by_falling_flow(detour: Detour) -> float:
    return -detour.flow


def _by_value(trial: Trial) -> float:
    return trial.value
