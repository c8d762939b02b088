"""A problem with a value function, from which populations of particles are grown."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bluemoon.learning.dynamics import Dynamics
from bluemoon.learning.gliding import MEASURES, NEW_TILTS, STALENESS, Glides
from bluemoon.learning.known_tilts import KnownTilts
from bluemoon.learning.launches import Arrivals, roam
from bluemoon.learning.network import Network, straight_network
from bluemoon.learning.particle import AGE, COLUMN, EXTRA_WORDS, MASS, RECORD, VALUE
from bluemoon.learning.past import copy_runs
from bluemoon.learning.population import Population, advance, find_values
from bluemoon.learning.stencils import StencilMaker, Stencils
from bluemoon.model.faults import Fault
from bluemoon.simulation.records import ROOT, Full, Records, Trace
from bluemoon.simulation.tilted import TIME
from bluemoon.simulation.walker import Abandoned, Pause, Walker, WalkFailed
from bluemoon.support.randomness import stream

NO_RECORDS = Records.with_room(0, 0)
# Of a population's greatest mass. Under a fitted function it has lost its way when it is down to the first of these.
# A straight or a tempered one knows so little that the mass may fall by any factor.
_LOST, _UNDERFLOWING = 1e-12, 1e-280
_ARRIVALS_PER_PARTICLE, _LEAST_ARRIVALS = 4, 64  # to draw the first particles from, so that few are drawn twice


class Workspace(NamedTuple):
    """What one thread needs to grow populations."""

    maker: StencilMaker
    stencil: Stencils
    known: KnownTilts
    walker: Walker

    @classmethod
    def of(cls, dynamics: Dynamics) -> Workspace:
        maker = dynamics.maker()
        return cls(maker, dynamics.stencil(maker), KnownTilts.with_room(len(maker.rows)), dynamics.plain.walker())

    def values(self, network: Network, particles: np.ndarray) -> np.ndarray:
        values = np.empty(len(particles))
        find_values(self.maker, network, self.stencil, np.ascontiguousarray(particles), values)
        return values

    def distances(self, particles: np.ndarray) -> np.ndarray:
        """Those from the goal."""
        return self.values(straight_network(self.maker.encoding, 1.0), particles)


class Launch(NamedTuple):
    """The first `particles` of a population, whose masses add up to 1. That stands for a gain of exp(`unit`)."""

    particles: np.ndarray
    unit: float


class Glided(NamedTuple):
    """The means of some glides: their `steps` with the full one, and the `new_tilts` that they had to work out.

    `staleness` is the relative variance that one more step would have added. `scatter` is the variance of the
    logarithms of the masses, which were equal before.
    """

    steps: float
    new_tilts: float
    staleness: float
    scatter: float


def particles_at(dynamics: Dynamics, arrivals: Arrivals) -> np.ndarray:
    """One at the start, unless the problem is steady, and one at each arrival that can launch any."""
    words = dynamics.words
    states, times = dynamics.plain.states_and_times(arrivals.trials)
    times = np.append(0.0, times)
    particles = np.zeros((len(times), words + EXTRA_WORDS), np.int64)
    particles[:, :words] = np.vstack([dynamics.start, states])
    particles[:, words + TIME] = times.view(np.int64)
    particles[:, words + RECORD] = np.append(ROOT, arrivals.records)
    if not dynamics.is_steady:
        return particles
    rules = dynamics.rules
    particles[:, words + COLUMN] = times >= rules.middle
    return particles[(times >= rules.bounds.opens) & (times < rules.bounds.closes)]


@dataclass(frozen=True, eq=False)
class ParticleSimulator:
    """A population has about `size` particles, and so many plain `runs` of `steps_per_run` each. It can be pickled.

    A particle's step costs as much as `step_cost` steps of RESTART on a chain. A function that `is_tempered` has been
    made too flat on purpose. `gliding.Glides` explains the `span` and the `reach`.
    """

    dynamics: Dynamics
    network: Network
    size: int
    runs: int
    steps_per_run: float
    step_cost: float
    is_tempered: bool = False
    span: int = 1
    reach: float = 0.0

    @property
    def trial_words(self) -> int:
        return self.dynamics.words + EXTRA_WORDS

    def sample(
        self, workspace: Workspace, key: object, weight: float, pause: Pause, records: Records | None = None
    ) -> np.ndarray:
        """The two gains of one population, times a weight."""
        if records and self.span > 1:  # a glide would leave a gap in its path
            return replace(self, span=1).sample(workspace, key, weight, pause, records)
        if records:
            arrivals = self._recorded_arrivals(workspace, key, pause, records)
        else:
            arrivals = self.arrivals(workspace, key, pause)
        launch = self.launch(workspace, arrivals)
        gains = self.grow(workspace, launch._replace(unit=launch.unit + math.log(weight)), key, pause, records)
        gains[1] += self.common_gain(arrivals)
        return gains

    def values_of(self, states: np.ndarray) -> np.ndarray:
        """At the usual time."""
        particles = np.pad(states, ((0, 0), (0, TIME + 1)))
        particles[:, -1] = np.float64(self.dynamics.usual_time).view(np.int64)
        return Workspace.of(self.dynamics).values(self.network, particles)

    def arrivals(self, workspace: Workspace, key: object, pause: Pause, records: Records = NO_RECORDS) -> Arrivals:
        """Plain steps are cheap, so they count as fewer steps of particles."""
        cost = workspace.walker.traits.cost / self.step_cost

        def spend(steps: int) -> None:
            pause(math.ceil(steps * cost))

        runs = self.runs if self.network.mark_odds or self.dynamics.keeps_common else 0
        return roam(
            walker=workspace.walker,
            start=self.dynamics.plain.start,
            runs=runs,
            share=self._share,
            counter=stream(key, "plain"),
            pause=spend,
            records=records,
        )

    def common_gain(self, arrivals: Arrivals) -> float:
        if self.dynamics.keeps_common:
            return arrivals.common / self.runs
        return 0.0

    def launch(self, workspace: Workspace, arrivals: Arrivals) -> Launch:
        """The start has the weight 1, and an arrival that of its being marked."""
        network = self.network
        particles = particles_at(self.dynamics, arrivals)
        weights = np.zeros(len(particles))
        if network.mark_odds:
            marked = slice(0 if self.dynamics.is_steady else 1, None)
            values = workspace.values(network, particles[marked])
            against = np.logaddexp(math.log1p(network.mark_odds), values - network.mark_level)
            weights[marked] = math.log(network.mark_odds / (self._share * self.runs)) - against
        return self.launch_at(workspace, particles, weights)

    def launch_at(self, workspace: Workspace, particles: np.ndarray, weights: np.ndarray) -> Launch:
        """`weights` has their logarithms."""
        if not len(particles):
            return Launch(particles, 0.0)
        words = self.dynamics.words
        values = workspace.values(self.network, particles)
        logarithms = values + weights
        masses = np.exp(logarithms - logarithms.max())
        particles = particles.copy()
        particles[:, words + MASS] = (masses / masses.sum()).view(np.int64)
        particles[:, words + VALUE] = values.view(np.int64)
        particles[:, words + AGE] = 0
        return Launch(particles, float(logarithms.max() + np.log(masses.sum())))

    def grow(
        self, workspace: Workspace, launch: Launch, key: object, pause: Pause, records: Records | None = None
    ) -> np.ndarray:
        """The two gains of the population."""
        live = len(launch.particles)
        population = self._population(workspace, launch, np.zeros(0))
        maker = workspace.maker
        counter = stream(key)
        while live > 0:
            if records and len(records.rows) < records.used[0] + 2 * len(population.particles):
                raise Full
            arguments = maker, self.network, population, records or NO_RECORDS
            live, counter, steps, fault = advance(*arguments, live, np.uint64(counter))
            if fault:
                raise WalkFailed(Fault(fault), maker.probed[: maker.encoding.words].copy())
            pause(steps)
        if live < 0 or not np.isfinite(population.gains).all():  # the masses have overflowed
            raise Abandoned
        return population.gains

    def glides_from(self, workspace: Workspace, particles: np.ndarray, key: object) -> Glided:
        """Let each of the particles take one full step and its glide."""
        count = len(particles)
        launch = self.launch_at(workspace, particles, -workspace.values(self.network, particles))
        measures = np.zeros(MEASURES)
        population = self._population(workspace, launch, measures)._replace(size=count)
        live, _, steps, _ = advance(workspace.maker, self.network, population, NO_RECORDS, count, stream(key))
        masses = population.particles[: max(live, 0), self.dynamics.words + MASS].view(np.float64)
        return Glided(
            steps=max(steps / count, 1.0),
            new_tilts=measures[NEW_TILTS] / count,
            staleness=measures[STALENESS] / count,
            scatter=float(np.var(np.log(masses))) if len(masses) else math.inf,
        )

    def _population(self, workspace: Workspace, launch: Launch, measures: np.ndarray) -> Population:
        live = len(launch.particles)
        particles = np.empty((max(self.size, live) + 1, self.trial_words), np.int64)
        particles[:live] = launch.particles
        return Population(
            particles=particles,
            spare=np.empty_like(particles),
            size=self.size,
            unit=launch.unit,
            gains=np.zeros(2),
            peak=np.zeros(1),
            negligible=_LOST if self.network.is_fitted and not self.is_tempered else _UNDERFLOWING,
            stencil=workspace.stencil,
            tilts=np.empty(len(workspace.stencil.rates)),
            glides=Glides(self.span, self.reach, workspace.known, measures),
        )

    @property
    def _share(self) -> float:
        """That of the plain runs' steps from which particles may be launched."""
        if not self.network.mark_odds:
            return 0.0
        wanted = max(_ARRIVALS_PER_PARTICLE * self.size, _LEAST_ARRIVALS)
        return min(wanted / (self.runs * self.steps_per_run), 1.0)

    def _recorded_arrivals(self, workspace: Workspace, key: object, pause: Pause, records: Records) -> Arrivals:
        """The plain runs go into the records as if they were particles, so that those they launch have a past."""
        room = len(records.rows) - records.used[0]
        own = Records.with_room(max(room, 1), len(self.dynamics.plain.start))
        arrivals = self.arrivals(workspace, key, pause, own)
        before = copy_runs(self.dynamics, Trace(own.rows[: own.used[0]], complete=True), 1 / self.runs, records)
        return arrivals._replace(records=before[arrivals.records])
