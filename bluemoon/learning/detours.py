"""Moves that pilots do not take, although they may matter.

A value function knows nothing of a variable that has never changed, such as the flag of a rare breakdown. It may then
underrate the move that sets it so much that no particle ever takes that. It can also come to shun a common move, such
as a step back, and then never sees where that leads. So such moves are tried on purpose.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bluemoon.compiler.calls import as_double, as_word, list_flips
from bluemoon.learning.derivatives import find_residuals
from bluemoon.learning.dynamics import Dynamics
from bluemoon.learning.equations import equations_at
from bluemoon.learning.network import Network
from bluemoon.learning.particle import ARRIVED, RECORD
from bluemoon.learning.scaling import survey_of
from bluemoon.learning.simulator import STARTS_PER_PARTICLE, Workspace
from bluemoon.learning.stencils import LEAVING, StencilMaker, duration_of_move
from bluemoon.simulation.records import ROOT
from bluemoon.simulation.tilted import TIME
from bluemoon.support.jit import kernel
from bluemoon.support.limits import LARGEST_EXPONENT

DETOUR_SIZE = 16  # particles that try one detour. They are few, since there may be many detours to try
SURPRISE = 30  # times what the function expects, from which a gain is a surprise
_TARGETS = STARTS_PER_PARTICLE * DETOUR_SIZE  # of one kind of move, from which those particles are drawn
_LOOKED_AT = 4000  # moves, whose targets cost as much as a few steps of a pilot. One in a thousand is then seen
_MOST_PASSES = 4  # of equations, in 30 ms each. More than one is needed only where a state has over 50 moves


class Detour(NamedTuple):
    """A kind of move, as a sample of such moves."""

    particles: np.ndarray  # one just after each of the moves
    flows: np.ndarray  # for each particle, the number of such moves of a real run that it stands for

    @property
    def flow(self) -> float:
        """About how often a real run takes this kind of move."""
        return float(self.flows.sum())


@kernel
def _take(maker: StencilMaker, particles: np.ndarray, transition_numbers: np.ndarray) -> None:
    """Change the state of each particle by that one of its transitions which has the given number."""
    for number in range(len(particles)):
        state = particles[number, : maker.words]
        list_flips(address=maker.successors, discrete=False, state=state, rows=maker.transitions)
        for word in range(maker.words):
            state[word] ^= maker.transitions[transition_numbers[number], word]
        if maker.rules.timed:
            notes = particles[number, maker.words :]
            notes[TIME] = as_word(as_double(notes[TIME]) + duration_of_move(maker.rules))


class _PrioritySample:
    """Some moves in a random `order`, of which the first few can stand for all, as in Duffield's priority sampling.

    Where many modules step together, nearly all moves change several at once and are negligible. So half of the picks
    go by the roots of the moves' chances. The other half ignores those, since a very rare move may matter too.
    """

    def __init__(self, chances: np.ndarray) -> None:
        roots = np.sqrt(chances)
        self._sizes = 1 + roots * (len(roots) / (roots.sum() or 1.0))
        self._priorities = self._sizes / (1 - np.random.default_rng(0).random(len(chances)))
        self.order = np.argsort(-self._priorities)

    def weights(self, count: int) -> np.ndarray:
        """Return how many like it each of the first moves stands for."""
        threshold = self._priorities[self.order[count:]].max(initial=0.0)
        return np.maximum(threshold / self._sizes[self.order[:count]], 1.0)


class Moves:
    """The moves out of the states of some particles. Each particle stands for so many `visits` of a real run."""

    def __init__(self, dynamics: Dynamics, workspace: Workspace, particles: np.ndarray, visits: np.ndarray) -> None:
        self._dynamics = dynamics
        self._workspace = workspace
        self._particles = particles
        self._equations = equations_at(dynamics, workspace, particles)
        count = self._equations.count_of_states
        stencils = self._equations.stencils
        rows, self._changes = stencils.changes_of_moves(count, dynamics.encoding.size)

        # For each move: the particle that it starts from, its chance from there, and how often a real run takes it.
        self._sources = np.searchsorted(stencils.first_rows[:count], rows, side="right") - 1
        self._transition_numbers = stencils.transition_numbers[rows]
        source_visits = visits[self._sources] * (len(visits) / max(count, 1))  # also for particles without an equation
        self._chances = stencils.rates[rows] / stencils.facts[self._sources, LEAVING]
        self._flows = source_visits * self._chances

    def by_fixed_input(self) -> dict[int, Detour]:
        """Return a detour for each input in which all the particles agree, and which some of the moves change."""
        if not len(self._flows):
            return {}
        encoding = self._dynamics.encoding
        is_fixed = np.ptp(survey_of(self._equations, encoding).inputs, axis=0) == 0
        by_input = sparse.csc_array(self._changes)
        by_input.eliminate_zeros()

        detours = {}
        for number in np.flatnonzero(is_fixed & encoding.plain_inputs(encoding.size)):
            moves = by_input.indices[by_input.indptr[number] : by_input.indptr[number + 1]]
            flows = self._flows[moves]
            if flows.any():
                particles = self._after(moves[_picked_evenly(flows)])
                detours[int(number)] = Detour(particles, flows=np.full(_TARGETS, flows.sum() / _TARGETS))
        return detours

    def shunned(self, network: Network, seldom: float) -> Detour | None:
        """Return the moves to states that the network rates far lower than its own equations there would have it.

        They are the most underrated ones, from which it expects less than the gain `seldom` in all. An equation looks
        only one step ahead, and later steps may be underrated as well, so it cannot show that a move is negligible.
        """
        sample = _PrioritySample(self._chances)
        particles = self._after(sample.order[:_LOOKED_AT])
        values, residuals = self._values_and_residuals(network, particles)
        count = len(values)
        flows = self._flows[sample.order[:count]] * sample.weights(count)
        expected = flows * np.exp(np.minimum(values, LARGEST_EXPONENT))
        promised = flows * np.exp(np.minimum(values + residuals, LARGEST_EXPONENT))

        worst_first = np.argsort(-residuals)
        is_seldom = np.cumsum(expected[worst_first]) < seldom
        shunned = worst_first[is_seldom & (residuals[worst_first] > np.log(SURPRISE))]
        promise = promised[shunned].sum()
        if not promise > 0:
            return None
        picked = shunned[_picked_evenly(promised[shunned])]
        times_picked = _TARGETS * (promised[picked] / promise)  # on average
        return Detour(particles[picked], flows=flows[picked] / times_picked)

    def _values_and_residuals(self, network: Network, particles: np.ndarray) -> np.ndarray:
        """Return a row with each, for as many of the particles as are affordable, from the first on."""
        found = np.empty((2, len(particles)))
        done = 0
        for _ in range(_MOST_PASSES):
            equations = equations_at(self._dynamics, self._workspace, particles[done:])
            end = done + equations.count_of_states
            find_residuals(network, equations, found[0, done:end], found[1, done:end])
            done = end
            if done == len(particles):
                break
        return found[:, :done]

    def _after(self, moves: np.ndarray) -> np.ndarray:
        """Return a particle for each of these moves, that has just taken it."""
        particles = self._particles[self._sources[moves]]
        _take(self._workspace.maker, particles, self._transition_numbers[moves])
        particles[:, self._dynamics.words + ARRIVED] = True
        particles[:, self._dynamics.words + RECORD] = ROOT
        return particles


def _picked_evenly(shares: np.ndarray) -> np.ndarray:
    """Return the indices of the targets of one detour, so that each stands for an equal part of all the shares."""
    cumulative = np.cumsum(shares)
    points = (np.arange(_TARGETS) + 0.5) / _TARGETS * cumulative[-1]
    return np.searchsorted(cumulative, points)
