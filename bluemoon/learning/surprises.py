"""Looking for routes to the goal that a value function underrates.

A function that is fitted to its own pilots can settle on one route, and never see another. So small pilots are sent
where it would not lead them. One that gains far more than the function expects is a *surprise*, and is learnt from.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bluemoon.learning.detours import DETOUR_SIZE, SURPRISE, Detour, Moves
from bluemoon.learning.network import straight_network
from bluemoon.learning.particle import VALUE, double_note
from bluemoon.learning.pilots import Pilot, PilotPlan
from bluemoon.learning.rounds import Candidate, Rounds
from bluemoon.support.limits import LARGEST_EXPONENT

_NOTABLE = 0.01  # the share of the value that a detour must be able to gain to be tried, and must gain to surprise
_SELDOM = 1e-3  # if the function expects a greater share of the value from a detour, particles take it by themselves
_MOST_UNTAKEN = 24  # kinds of moves that are tried, which takes as long as a few rounds
_MOST_UNUSUAL = 3  # kinds that pilots have taken. More are like parts, and the function learns those together
_TEMPERINGS = 0.5, 0.0  # powers of the values, under which pilots look beside the route, and are not steered at all


class Doubt(NamedTuple):
    """A route that the function still underrates."""

    share: float  # of the value that comes by it
    state: np.ndarray  # one that it goes through


class _Visits(NamedTuple):
    """Some states, as particles, and the number of visits of a real run that each stands for."""

    particles: np.ndarray
    counts: np.ndarray


class SurpriseSearch:
    """The search for surprises in one branch of a goal.

    `doubt` describes what the last search has found, if anything. `untaken_kinds` counts the kinds of moves that could
    matter, but that pilots never take. Where a method asks for `whole_value`, that is the value of all branches.
    """

    def __init__(self, rounds: Rounds) -> None:
        self.doubt: Doubt | None = None
        self.untaken_kinds = 0
        self._rounds = rounds
        self._underrated: dict[int, Detour] = {}  # the detours that were surprises last time, by the input they change

    def on_detours(self, best: Candidate, whole_value: float) -> list[Pilot]:
        """Try the detours that could matter, and return the pilots that gain far more than `best` expects."""
        visits = self._visits(best)
        moves = Moves(self._rounds.dynamics, self._rounds.workspace, visits.particles, visits.counts)
        suspects: list[tuple[int | None, Detour]] = [*self._suspects(moves, best, whole_value).items()]
        shunned = moves.shunned(best.simulator.network, seldom=_SELDOM * whole_value)
        if shunned is not None:
            suspects.append((None, shunned))

        self.doubt = None
        self._underrated = {}
        surprises = []
        for number, (changed_input, detour) in enumerate(suspects):
            surprise = self._try_detour(detour, number, best, whole_value)
            if surprise is None:
                continue
            surprises.append(surprise)
            surprising_gain = sum(pilot.gain for pilot in surprises)
            self.doubt = Doubt(share=surprising_gain / whole_value, state=self._first_state(detour.particles))
            if changed_input is not None:
                self._underrated[changed_input] = detour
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
            if pilot.gain > SURPRISE * whole_value:
                surprises.append(pilot)
                self.doubt = Doubt(share=pilot.gain / whole_value, state=self._first_state(pilot.particles))
        return surprises

    def _suspects(self, moves: Moves, best: Candidate, whole_value: float) -> dict[int, Detour]:
        """Return the detours to try, by the input that each changes. It also counts the `untaken_kinds`."""
        least_flow = _NOTABLE * whole_value / self._most_gain(best)

        def notable(detours: dict[int, Detour]) -> list[int]:
            could_matter = [changed_input for changed_input, detour in detours.items() if detour.flow > least_flow]
            return sorted(could_matter, key=lambda changed_input: detours[changed_input].flow, reverse=True)

        untaken = moves.by_fixed_input()
        usual = self._usual_visits()
        usual_moves = Moves(self._rounds.dynamics, self._rounds.workspace, usual.particles, usual.counts)
        # Pilots have taken these, but no plain run has.
        unusual = {number: detour for number, detour in usual_moves.by_fixed_input().items() if number not in untaken}
        self.untaken_kinds = len(notable(untaken))

        suspects = {number: untaken[number] for number in notable(untaken)[:_MOST_UNTAKEN]}
        suspects |= {number: unusual[number] for number in notable(unusual)[:_MOST_UNUSUAL]}
        # Once a pilot has taken a move, the function may underrate it still, and above all in other states. So the last
        # surprises are tried again, and they replace any new detour for the same input.
        return suspects | self._underrated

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
        is_unexpected = better.gain > SURPRISE * math.exp(log_expected_gain)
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

    def _usual_visits(self) -> _Visits:
        census = self._rounds.census
        return _Visits(census.usual, counts=np.full(len(census.usual), census.steps_per_run / len(census.usual)))

    def _visits(self, best: Candidate) -> _Visits:
        """Return the usual states and some that the pilots of `best` went through, mixed."""
        rounds = self._rounds
        usual = self._usual_visits()
        states_per_pilot = len(usual.particles) // 2 + 100
        on_the_way = np.concatenate([pilot.particles[:states_per_pilot] for pilot in best.pilots])
        # A run gets to a state on the way with about the chance of its own value over the state's.
        log_chances = np.minimum(math.log(rounds.pool.rough_value) - double_note(on_the_way, VALUE), 0)
        counts_on_the_way = np.exp(log_chances) * rounds.path_length / max(len(on_the_way), 1)

        particles = np.vstack([usual.particles, on_the_way])
        counts = np.append(usual.counts, counts_on_the_way)
        order = np.random.default_rng(0).permutation(len(counts))  # since only the first may be affordable
        return _Visits(particles[order], counts[order])

    def _first_state(self, particles: np.ndarray) -> np.ndarray:
        """Return the packed state of the first of the particles."""
        return particles[0, : self._rounds.dynamics.encoding.words]
