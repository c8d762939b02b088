"""Learning a value function in rounds, for as long as that saves more work than it takes.

All work is counted in steps on a chain. Where a method asks for `value_of_others`, that is the value of the goal's
other branches, beside which this one needs less precision.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from bluemoon.learning.first_hits import STEEPER, ways_to_first_hits
from bluemoon.learning.fitting import USUAL_CAUTION
from bluemoon.learning.pilots import Pilot, PilotPlan
from bluemoon.learning.rounds import Candidate, Rounds
from bluemoon.learning.surprises import SurpriseSearch
from bluemoon.support.limits import LARGEST_EXPONENT

_LEAST_ROUNDS = 2  # the first fit has only the pilots of a straight function to go by
_LEAST_MORE_ROUNDS = 3  # after a heavy sample or a detour, whose route the function takes about that long to learn
_BARREN_ROUNDS = 3  # that gain nothing, after which the pool's hits were a fluke. By then new units have been tried too
_MOST_WORK = 3e8  # before real samples are drawn. They show better what is still amiss
_MOST_SURPRISES = 3  # times that the function may learn from detours

# While pilots gain more than before by this factor, the route is still shifting, and even samples would not show how
# much they miss.
_RISE = 1.8
_PATIENCE = 5  # times the allowed work, for which such a shift is waited out
_UNREADY = 3  # times the work so far. If sampling would take more, even its first few samples cost several rounds
_LEAST_SHARE = 0.25  # of the work of sampling, for a branch that seems to matter less
# Times the work, where a plateau lies beyond a barrier. That way is mostly one of two between modes, which share the
# precision, and its small pilots show about half of the spread that samples have.
_ACROSS_BARRIER = 3
_SETTLED_SPREAD = 30  # with more, the pilots' targets are too poor for a close fit, and it would go flat

_FAILURE = 1e-3  # of the value. Pilots that gain less have been led astray by the last fit
_STEPS_BACK = 2  # halvings of such a fit, before it is given up
_RELAXING = 1.5  # the factor by which a good round lowers the caution
_MOST_CAUTION = 30.0  # at which only a line is left to fit

_SHORTFALL = 3  # times a candidate's gain, for the value. Such a network misses much, however even it looks
_SHORT_OF_MEAN = 1.5  # the same for the mean gain, which is less where a few lucky pilots set the value
_SIGNIFICANT = 2.5  # standard errors. To be wrong about that costs only some work
_NEWER = 1.3  # times the work of sampling with an older network, up to which a newer one is still preferred


class Trainer:
    """It decides which rounds are made for one branch of a goal, and keeps the `best` candidate to sample with."""

    best: Candidate  # from the first call of `train` on

    def __init__(self, rounds: Rounds) -> None:
        self.rounds = rounds
        self.surprises = SurpriseSearch(rounds)
        self._caution = USUAL_CAUTION
        self._has_failed = False  # in the last round
        self._rival_work = math.inf

    @property
    def rough_value(self) -> float:
        """The mean gain of this branch, as far as it is known by now. Gains under leniency say nothing of it."""
        if self.rounds.dynamics.leniency:
            return 0.0
        return self.rounds.pool.rough_value

    def train(self, value_of_others: float, rival_work: float) -> None:
        """Learn a function from nothing, and check it for surprises. Some other method would take `rival_work`."""
        self._rival_work = rival_work
        allowed_work = float(np.clip(rival_work, _MOST_WORK / 3, _MOST_WORK))
        ways = ways_to_first_hits(self.rounds)
        for find_first_hits in ways:
            self._caution = USUAL_CAUTION
            self.best = find_first_hits().distrusted()
            if not self.best.gain:
                continue
            has_other_way = find_first_hits is not ways[-1]
            has_learnt = self._refine(_LEAST_ROUNDS, value_of_others, allowed_work, may_give_up=has_other_way)
            if has_learnt:
                self._learn_from_surprises(value_of_others, tries_less_steering=True)
                return

    def retrain(self, keys: Sequence[object], variance: float, value_of_others: float, more_work: float) -> None:
        """Learn from the heavy samples with these keys. All samples together had this relative `variance`."""
        simulator = self.best.simulator
        pilots = self.rounds.grow([PilotPlan(simulator, key) for key in keys], generations=math.inf)
        if not any(pilot.gain for pilot in pilots):
            return

        # They were picked for being heavy, so they say little of the value, and overstate the spread.
        most_gain = self.rounds.pool.rough_value * max(math.sqrt(variance), 1.0)
        capped = [pilot._replace(gain=min(pilot.gain, most_gain)) for pilot in pilots]
        measured_spread = variance * simulator.size
        lower_spread = min(self.best.spread, measured_spread)
        self.best = self.best._replace(spread=math.sqrt(measured_spread * lower_spread))
        self._learn_from(capped, value_of_others, more_work)

        # A function can become more even by giving up a route.
        self._learn_from_surprises(value_of_others, tries_less_steering=False)

    def _learn_from_surprises(self, value_of_others: float, *, tries_less_steering: bool) -> None:
        """Look for surprises and learn from them, a few times at most. What the last look finds remains as a doubt."""
        surprises = self._look_for_surprises(value_of_others, tries_less_steering=tries_less_steering)
        for _ in range(_MOST_SURPRISES):
            if not surprises:
                break
            self.best = self.best.distrusted()
            self._learn_from(surprises, value_of_others, more_work=self.rounds.work)
            surprises = self._look_for_surprises(value_of_others, tries_less_steering=tries_less_steering)

    def _look_for_surprises(self, value_of_others: float, *, tries_less_steering: bool) -> list[Pilot]:
        whole_value = self.rounds.pool.rough_value + value_of_others
        surprises = self.surprises.on_detours(self.best, whole_value)
        if not surprises and tries_less_steering:
            return self.surprises.under_less_steering(self.best, whole_value)
        return surprises

    def _learn_from(self, pilots: list[Pilot], value_of_others: float, more_work: float) -> None:
        """Add these pilots to the pool, and make more rounds from the best network on."""
        self.rounds.pool.add(pilots)
        self.rounds.adopt(self.best.simulator.network)
        self._refine(_LEAST_MORE_ROUNDS, value_of_others, allowed_work=self.rounds.work + more_work)

    def _refine(
        self, least_rounds: int, value_of_others: float, allowed_work: float, *, may_give_up: bool = False
    ) -> bool:
        """Make rounds for as long as they pay. Returns False if it has given up, since no fit leads to any gain."""
        gains: list[float] = []
        is_settled = False
        while True:
            candidate = self._make_round(is_settled=is_settled)
            self._keep_the_better(candidate)
            gains.append(candidate.gain)
            is_barren = len(gains) >= _BARREN_ROUNDS and not any(gains[-_BARREN_ROUNDS:])
            if is_barren and may_give_up and not any(gains):
                return False
            if is_barren:
                self._fetch_fresh_hits()
            if len(gains) < least_rounds:
                continue
            is_rising = _are_rising(gains)
            is_settled = candidate.spread < _SETTLED_SPREAD and not is_rising
            if self._is_time_to_sample(value_of_others, allowed_work, is_rising=is_rising):
                return True

    def _is_time_to_sample(self, value_of_others: float, allowed_work: float, *, is_rising: bool) -> bool:
        """Tell whether the rounds should end, since they have used up their work or taken more than sampling would."""
        work = self.rounds.work
        own_value = self.rounds.pool.rough_value
        share = max(own_value / (own_value + value_of_others), _LEAST_SHARE)
        work_to_sample = self.best.work * share
        if self.rounds.plateau_value is not None:
            work_to_sample *= _ACROSS_BARRIER
            allowed_work *= _ACROSS_BARRIER

        is_unready = work_to_sample > _UNREADY * work and work < self._rival_work
        has_patience = work < _PATIENCE * allowed_work
        if (is_rising or is_unready) and has_patience:
            return False
        return work > allowed_work or work_to_sample < work

    def _make_round(self, *, is_settled: bool) -> Candidate:
        """Fit the network and try it out. A fit that leads the pilots astray is partly undone, or else given up."""
        rounds = self.rounds
        least_gain = _FAILURE * rounds.pool.rough_value
        rounds.fit(self._caution, is_settled=is_settled)
        candidate = rounds.explore()
        for _ in range(_STEPS_BACK):
            if candidate.gain > least_gain:
                break
            rounds.step_back()
            candidate = rounds.explore()

        if candidate.gain > least_gain:
            least_caution = 1.0 if is_settled else USUAL_CAUTION
            self._caution = max(self._caution / _RELAXING, least_caution)
            self._has_failed = False
        else:
            self._retreat()
        return candidate

    def _retreat(self) -> None:
        """Go on more cautiously from the best network so far or, if that has failed before, from new units."""
        network = self.best.simulator.network
        self._caution = min(self._caution * USUAL_CAUTION, _MOST_CAUTION)
        self.rounds.adopt(network)
        if self._has_failed or not network.is_fitted:
            self.rounds.forget()
        self._has_failed = True

    def _fetch_fresh_hits(self) -> None:
        """Add pilots to the pool that are steered harder than by the best network.

        Pilots that got to the goal by luck under too flat a function teach only flat ones, under which no others do.
        """
        network = self.best.simulator.network
        self.rounds.adopt(network.scaled(STEEPER))
        self.rounds.explore()
        self.rounds.adopt(network)

    def _keep_the_better(self, new: Candidate) -> None:
        """Make a new candidate the best one, unless the old one is to be preferred.

        What counts first is to gain enough of the value, since even pilots may all miss the same route. The work of
        sampling decides only between two that both do.
        """
        old = self.best
        pool = self.rounds.pool
        enough = min(pool.rough_value / _SHORTFALL, pool.mean_gain / _SHORT_OF_MEAN)
        if new.gain > enough:  # so that it is never enough to gain nothing, even if no recent pilot did more
            is_about_as_cheap = new.work <= _NEWER * old.work
            if old.gain < enough or is_about_as_cheap or _gains_clearly_more(new, old):
                self.best = new
        elif old.gain < enough:  # both miss much, so neither's spread can be trusted
            lesser_evil = new if new.gain > old.gain else old
            self.best = lesser_evil.distrusted()


def _are_rising(gains: list[float]) -> bool:
    """Tell whether the last round, or the last pair of rounds, has gained far more than any before it."""
    if len(gains) >= 4:
        pairs = np.add(gains[:-1], gains[1:])
        pairs_before = pairs[:-2]  # those that share no round with the last
        if pairs[-1] > _RISE * pairs_before.max():
            return True
    return gains[-1] > _RISE * max(gains[:-1])


def _gains_clearly_more(candidate: Candidate, other: Candidate) -> bool:
    """Tell whether a candidate gains more than the other, beyond chance. The other then misses a route."""
    variance = _variance_of_gain(candidate) + _variance_of_gain(other)
    margin = math.exp(min(_SIGNIFICANT * math.sqrt(variance), LARGEST_EXPONENT))
    return candidate.gain > other.gain * margin


def _variance_of_gain(candidate: Candidate) -> float:
    """Return the relative variance of the mean gain of a candidate's pilots."""
    return candidate.spread / (len(candidate.pilots) * candidate.pilot_size)
