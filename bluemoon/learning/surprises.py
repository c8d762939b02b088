"""Looking for routes to the goal that a value function underrates.

A function that is fitted to its own pilots can settle on one route, and never see another. So small pilots are sent
where it would not lead them. One that gains far more than the function expects is a *surprise*, and is learnt from.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bluemoon.learning.detours import DETOUR_SIZE, Detour, detours_from
from bluemoon.learning.network import straight_network
from bluemoon.learning.particle import VALUE, double_note
from bluemoon.learning.pilots import Pilot, PilotPlan
from bluemoon.learning.rounds import Candidate, Rounds
from bluemoon.support.limits import LARGEST_EXPONENT

_NOTABLE = 0.01  # the share of the value that a detour must be able to gain to be tried, and must gain to surprise
_SELDOM = 1e-3  # if the function expects a greater share of the value from a detour, particles take it by themselves
_SURPRISE = 30  # times what the function expects, from which a gain is a surprise
_MOST_UNTAKEN = 24  # kinds of moves that are tried, which takes as long as a few rounds
_MOST_UNUSUAL = 3  # kinds that pilots have taken. More are like parts, and the function learns those together
_TEMPERINGS = 0.5, 0.0  # powers of the values, under which pilots look beside the route, and are not steered at all


class Doubt(NamedTuple):
    """A route that the function still underrates."""

    share: float  # of the value that comes by it
    state: np.ndarray  # one that it goes through


class _Detours(NamedTuple):
    """The kinds of moves that a function may underrate."""

    untaken: list[Detour]  # those that no pilot has taken
    unusual: list[Detour]  # those out of usual states that pilots have taken, but no plain run


class SurpriseSearch:
    """The search for surprises in one branch of a goal.

    `doubt` describes what the last search has found, if anything. `untaken_kinds` counts the kinds of moves that could
    matter, but that pilots never take. Where a method asks for `whole_value`, that is the value of all branches.
    """

    def __init__(self, rounds: Rounds) -> None:
        self.doubt: Doubt | None = None
        self.untaken_kinds = 0
        self._rounds = rounds
        self._underrated: list[Detour] = []  # the detours that were surprises last time

    def on_detours(self, best: Candidate, whole_value: float) -> list[Pilot]:
        """Try the detours that could matter, and return the pilots that gain far more than `best` expects."""
        suspects = self._suspects(best, whole_value)
        self.doubt = None
        self._underrated = []
        surprises = []
        for number, detour in enumerate(suspects):
            surprise = self._try_detour(detour, number, best, whole_value)
            if surprise is not None:
                surprises.append(surprise)
                self._underrated.append(detour)
                surprising_gain = sum(pilot.gain for pilot in surprises)
                self.doubt = Doubt(share=surprising_gain / whole_value, state=self._first_state(detour.particles))
        return surprises

    def under_less_steering(self, best: Candidate, whole_value: float) -> list[Pilot]:
        """Grow pilots that are steered less than by `best`, and return those that gain far more than the value.

        A function can hold its pilots so firmly on an unlikely route that they never learn of a better one beside it.
        """
        rounds = self._rounds
        plans = []
        for power in _TEMPERINGS:
            flatter = best.simulator.network.scaled(power)
            tempered = replace(best.simulator, network=flatter, size=DETOUR_SIZE, runs=1, is_tempered=True)
            plans.append(PilotPlan(tempered, key=("tempered", power, rounds.work)))

        surprises = []
        for pilot in rounds.grow(plans, rounds.generations / 2):
            if pilot.gain > _SURPRISE * whole_value:
                surprises.append(pilot)
                self.doubt = Doubt(share=pilot.gain / whole_value, state=self._first_state(pilot.particles))
        return surprises

    def _suspects(self, best: Candidate, whole_value: float) -> list[Detour]:
        """Return the detours to try, at most one for each input. It also counts the `untaken_kinds`."""
        most_gain = self._most_gain(best)

        def notable(detours: list[Detour]) -> list[Detour]:
            could_matter = [detour for detour in detours if detour.flow * most_gain > _NOTABLE * whole_value]
            return sorted(could_matter, key=lambda detour: detour.flow, reverse=True)

        found = self._detours(best)
        untaken = notable(found.untaken)
        unusual = notable(found.unusual)
        self.untaken_kinds = len(untaken)

        # Once a pilot has taken a move, the function may underrate it still, and above all in other states. So the last
        # surprises are tried again, and they replace any new detour for the same input.
        by_priority = [*self._underrated, *untaken[:_MOST_UNTAKEN], *unusual[:_MOST_UNUSUAL]]
        by_input = {detour.changed_input: detour for detour in reversed(by_priority)}
        return list(by_input.values())

    def _try_detour(self, detour: Detour, number: int, best: Candidate, whole_value: float) -> Pilot | None:
        """Let pilots go on from a detour, and return the better one if it is a surprise. `number` keys their stream."""
        rounds = self._rounds
        log_flows = np.log(detour.flows)
        unmarked = best.simulator.network._replace(mark_odds=0.0)
        steered = replace(best.simulator, network=unmarked, size=DETOUR_SIZE, span=1)
        steered_launch = steered.launch_at(rounds.workspace, detour.particles, log_flows)
        log_expected_gain = steered_launch.log_unit
        if log_expected_gain > math.log(_SELDOM * whole_value):
            return None

        # A detour may lead to the goal by the usual route, or slowly by a drift of its own.
        unsteered = replace(steered, network=straight_network(rounds.dynamics.encoding, 0.0))
        unsteered_launch = unsteered.launch_at(rounds.workspace, detour.particles, log_flows)
        key = "detour", number, rounds.work
        plans = [PilotPlan(steered, key, steered_launch), PilotPlan(unsteered, key, unsteered_launch)]
        better = max(rounds.grow(plans, rounds.generations / 2), key=lambda pilot: pilot.gain)

        is_notable = better.gain > _NOTABLE * whole_value
        is_unexpected = better.gain > _SURPRISE * math.exp(log_expected_gain)
        if is_notable and is_unexpected:
            return better
        return None

    def _most_gain(self, best: Candidate) -> float:
        """Return what any state is worth at most. Where a hit ends the run, the best known one may be far from that."""
        best_known = math.exp(min(best.simulator.network.ceiling.top, LARGEST_EXPONENT))
        visited = np.concatenate([pilot.particles for pilot in best.pilots])
        has_seen_goal = (self._rounds.workspace.distances(visited) <= 0).any()
        if has_seen_goal:
            return best_known
        return max(best_known, 1.0)

    def _detours(self, best: Candidate) -> _Detours:
        """Find the detours from the usual states, and from those that the pilots of `best` went through."""
        rounds = self._rounds
        usual = rounds.census.usual
        usual_visits = np.full(len(usual), rounds.census.steps_per_run / len(usual))

        states_per_pilot = len(usual) // 2 + 100
        on_the_way = np.concatenate([pilot.particles[:states_per_pilot] for pilot in best.pilots])
        # A run gets to a state on the way with about the chance of its own value over the state's.
        log_chances = np.minimum(math.log(rounds.pool.rough_value) - double_note(on_the_way, VALUE), 0)
        visits_on_the_way = np.exp(log_chances) * rounds.path_length / max(len(on_the_way), 1)

        particles = np.vstack([usual, on_the_way])
        visits = np.append(usual_visits, visits_on_the_way)
        order = np.random.default_rng(0).permutation(len(visits))  # since only the first may be affordable
        untaken = detours_from(rounds.dynamics, rounds.workspace, particles[order], visits[order])

        untaken_inputs = {detour.changed_input for detour in untaken}
        from_usual_states = detours_from(rounds.dynamics, rounds.workspace, usual, usual_visits)
        unusual = [detour for detour in from_usual_states if detour.changed_input not in untaken_inputs]
        return _Detours(untaken, unusual)

    def _first_state(self, particles: np.ndarray) -> np.ndarray:
        """Return the packed state of the first of the particles."""
        return particles[0, : self._rounds.dynamics.encoding.words]
