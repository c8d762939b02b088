"""A problem with a value function, from which populations of particles are grown."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bluemoon.learning.dynamics import Dynamics
from bluemoon.learning.gliding import MEASURES, NEW_TILTS, STALENESS, Glides
from bluemoon.learning.known_tilts import KnownTilts
from bluemoon.learning.launches import Arrivals, simulate_plain_runs
from bluemoon.learning.network import Network, straight_network
from bluemoon.learning.particle import AGE, COLUMN, COMMON_GAIN, EXTRA_WORDS, MASS, RECORD, VALUE, double_note
from bluemoon.learning.past import copy_runs
from bluemoon.learning.population import OVERFLOWED, RECORDS_PER_STEP, Population, advance, find_values
from bluemoon.learning.stencils import StencilMaker, Stencils
from bluemoon.model.faults import Fault
from bluemoon.simulation.records import NO_RECORDS, ROOT, Full, Records, Trace
from bluemoon.simulation.tilted import TIME
from bluemoon.simulation.walker import Abandoned, Pause, Walker, WalkFailed
from bluemoon.support.randomness import stream

# Under a fitted function, a population has lost its way when it is down to this share of its greatest mass.
_LOST = 1e-12
# The same under a straight or a tempered function, which knows so little that the mass may fall by any factor.
_UNDERFLOWING = 1e-280
STARTS_PER_PARTICLE = 4  # states from which the first particles are drawn, so that few are drawn twice
# The few best states of a long run carry most of its launch, so many are looked at, for a small part of its work.
_LEAST_KEPT_SHARE = 1 / 48


class Workspace(NamedTuple):
    """What one thread needs to grow populations."""

    maker: StencilMaker
    stencil: Stencils
    known: KnownTilts
    walker: Walker  # for the plain runs

    @classmethod
    def of(cls, dynamics: Dynamics) -> Workspace:
        maker = dynamics.maker()
        return cls(
            maker=maker,
            stencil=dynamics.room_for_stencil(maker),
            known=KnownTilts.with_room(len(maker.transitions)),
            walker=dynamics.plain.walker(),
        )

    def values(self, network: Network, particles: np.ndarray) -> np.ndarray:
        """Return the value that the network gives to the state and time of each particle."""
        values = np.empty(len(particles))
        find_values(self.maker, network, self.stencil, np.ascontiguousarray(particles), values)
        return values

    def distances(self, particles: np.ndarray) -> np.ndarray:
        """Return each particle's distance from the goal."""
        return self.values(straight_network(self.maker.encoding, slope=1.0), particles)


class Launch(NamedTuple):
    """The first particles of a population. Their masses add up to 1, which stands for a gain of exp(`log_unit`)."""

    particles: np.ndarray
    log_unit: float


class GlideStatistics(NamedTuple):
    """How some glides went on average."""

    steps: float  # of a glide, together with the full step before it
    new_tilts: float  # that a glide had to work out
    staleness: float  # the relative variance that one more step would have added
    scatter: float  # the variance of the logarithms of the masses, which were equal before


def particles_at(dynamics: Dynamics, arrivals: Arrivals) -> np.ndarray:
    """Return particles without a mass: one at the start, and then one at each arrival.

    Of a steady problem, only those within the window are returned, which leaves out the start.
    """
    words = dynamics.words
    arrival_states, arrival_times = dynamics.plain.states_and_times(arrivals.trials)
    times = np.append(0.0, arrival_times)
    particles = np.zeros((len(times), words + EXTRA_WORDS), np.int64)
    particles[:, :words] = np.vstack([dynamics.start, arrival_states])
    particles[:, words + TIME] = times.view(np.int64)
    particles[:, words + RECORD] = np.append(ROOT, arrivals.records)
    if not dynamics.is_steady:
        return particles

    rules = dynamics.rules
    particles[:, words + COLUMN] = times >= rules.middle  # from there on, gains count as common
    is_in_window = (times >= rules.bounds.opens) & (times < rules.bounds.closes)
    return particles[is_in_window]


@dataclass(frozen=True, eq=False)
class ParticleSimulator:
    """It draws samples of one problem under one value function. It can be pickled.

    A sample is made in three stages: plain runs give `arrivals`, those make a `launch`, and from that it can `grow` a
    population. `gliding.Glides` explains `span` and `reach`.
    """

    dynamics: Dynamics
    network: Network
    size: int  # about so many particles make a population
    runs: int  # so many plain runs launch it
    steps_per_run: float  # of a plain run, on average
    step_cost: float  # that of a particle's step, in steps of RESTART on a chain
    is_tempered: bool = False  # whether the function has been made too flat on purpose
    span: int = 1
    reach: float = 0.0

    @property
    def trial_words(self) -> int:
        """The length of a particle."""
        return self.dynamics.words + EXTRA_WORDS

    def sample(
        self, workspace: Workspace, key: object, weight: float, pause: Pause, records: Records | None = None
    ) -> np.ndarray:
        """Return the two gains of the sample with this key. What its particles gain is multiplied by `weight`."""
        if records is None:
            arrivals = self.arrivals(workspace, key, pause)
        elif self.span > 1:  # a glide would leave a gap in the records of its path
            return replace(self, span=1).sample(workspace, key, weight, pause, records)
        else:
            arrivals = self._recorded_arrivals(workspace, key, pause, records)
        launch = self.launch(workspace, arrivals)
        weighted_launch = launch._replace(log_unit=launch.log_unit + math.log(weight))
        gains = self.grow(workspace, weighted_launch, key, pause, records)
        gains[COMMON_GAIN] += self.common_gain(arrivals)
        return gains

    def values_of(self, states: np.ndarray) -> np.ndarray:
        """Return the value of each of these states at the usual time."""
        particles = np.pad(states, ((0, 0), (0, TIME + 1)))  # a value needs none of the later notes
        particles[:, self.dynamics.words + TIME] = np.float64(self.dynamics.usual_time).view(np.int64)
        return Workspace.of(self.dynamics).values(self.network, particles)

    def arrivals(self, workspace: Workspace, key: object, pause: Pause, records: Records = NO_RECORDS) -> Arrivals:
        """Make the plain runs of the sample with this key, if it needs any."""
        relative_cost = workspace.walker.traits.cost / self.step_cost

        def spend(steps: int) -> None:
            """Plain steps are cheap, so they count as fewer steps of particles."""
            pause(math.ceil(steps * relative_cost))

        needs_runs = self.network.mark_odds or self.dynamics.keeps_common
        return simulate_plain_runs(
            walker=workspace.walker,
            start=self.dynamics.plain.start,
            runs=self.runs if needs_runs else 0,
            share=self._kept_share,
            counter=stream(key, "plain"),
            pause=spend,
            records=records,
        )

    def common_gain(self, arrivals: Arrivals) -> float:
        """Return what the plain runs add to the common gain of their sample."""
        if self.dynamics.keeps_common:
            return arrivals.common / self.runs
        return 0.0

    def launch(self, workspace: Workspace, arrivals: Arrivals) -> Launch:
        """Return the first particles of a sample. The start has the weight 1, and an arrival that of being marked."""
        network = self.network
        particles = particles_at(self.dynamics, arrivals)
        log_weights = np.zeros(len(particles))
        if network.mark_odds:
            first_arrival = 0 if self.dynamics.is_steady else 1
            values = workspace.values(network, particles[first_arrival:])
            # The chance of a mark is mark_odds / (1 + mark_odds + exp(value - usual_value)).
            log_denominators = np.logaddexp(math.log1p(network.mark_odds), values - network.usual_value)
            kept_runs = self._kept_share * self.runs
            log_weights[first_arrival:] = math.log(network.mark_odds / kept_runs) - log_denominators
        return self.launch_at(workspace, particles, log_weights)

    def launch_at(self, workspace: Workspace, particles: np.ndarray, log_weights: np.ndarray) -> Launch:
        """Return a launch of copies of these particles, whose weights have these logarithms."""
        if not len(particles):
            return Launch(particles, log_unit=0.0)
        values = workspace.values(self.network, particles)
        log_masses = values + log_weights
        masses = np.exp(log_masses - log_masses.max())

        launched = particles.copy()
        double_note(launched, MASS)[:] = masses / masses.sum()
        double_note(launched, VALUE)[:] = values
        launched[:, self.dynamics.words + AGE] = 0
        return Launch(launched, log_unit=float(log_masses.max() + np.log(masses.sum())))

    def grow(
        self, workspace: Workspace, launch: Launch, key: object, pause: Pause, records: Records | None = None
    ) -> np.ndarray:
        """Simulate a population until it has died out, and return its two gains.

        Raises `Full` if the records run out, and `Abandoned` if the masses overflow.
        """
        maker = workspace.maker
        population = self._population(workspace, launch, measures=np.zeros(0))
        records_per_generation = RECORDS_PER_STEP * len(population.particles)
        live = len(launch.particles)
        counter = stream(key)
        while live > 0:
            if records is not None and len(records.rows) < records.used[0] + records_per_generation:
                raise Full
            live, counter, steps, fault = advance(
                maker, self.network, population, records or NO_RECORDS, live, np.uint64(counter)
            )
            if fault:
                raise WalkFailed(Fault(fault), maker.probed[: maker.encoding.words].copy())
            pause(steps)
        if live == OVERFLOWED or not np.isfinite(population.gains).all():
            raise Abandoned
        return population.gains

    def measure_glides(self, workspace: Workspace, particles: np.ndarray, key: object) -> GlideStatistics:
        """Let each of the particles take one full step and its glide, and say how those went."""
        count = len(particles)
        for_equal_masses = -workspace.values(self.network, particles)
        launch = self.launch_at(workspace, particles, log_weights=for_equal_masses)
        measures = np.zeros(MEASURES)
        population = self._population(workspace, launch, measures)._replace(size=count)
        live, _, steps, _ = advance(workspace.maker, self.network, population, NO_RECORDS, count, stream(key))

        masses = double_note(population.particles[: max(live, 0)], MASS)
        if len(masses) and np.isfinite(masses).all():
            scatter = float(np.var(np.log(masses)))
        else:
            scatter = math.inf
        return GlideStatistics(
            steps=max(steps / count, 1.0),
            new_tilts=measures[NEW_TILTS] / count,
            staleness=measures[STALENESS] / count,
            scatter=scatter,
        )

    def _population(self, workspace: Workspace, launch: Launch, measures: np.ndarray) -> Population:
        """Return a population that begins with this launch. `measures` is empty, unless its glides are measured."""
        live = len(launch.particles)
        particles = np.empty((max(self.size, live) + 1, self.trial_words), np.int64)
        particles[:live] = launch.particles
        knows_the_way = self.network.is_fitted and not self.is_tempered
        return Population(
            particles=particles,
            spare=np.empty_like(particles),
            size=self.size,
            log_unit=launch.log_unit,
            gains=np.zeros(2),
            peak=np.zeros(1),
            negligible=_LOST if knows_the_way else _UNDERFLOWING,
            stencil=workspace.stencil,
            tilts=np.empty(len(workspace.stencil.rates)),
            glides=Glides(span=self.span, reach=self.reach, known=workspace.known, measures=measures),
        )

    @property
    def _kept_share(self) -> float:
        """The share of the plain runs' steps from which particles may be launched."""
        if not self.network.mark_odds:
            return 0.0
        wanted = STARTS_PER_PARTICLE * self.size
        return float(np.clip(wanted / (self.runs * self.steps_per_run), _LEAST_KEPT_SHARE, 1))

    def _recorded_arrivals(self, workspace: Workspace, key: object, pause: Pause, records: Records) -> Arrivals:
        """Make the plain runs, and record them as if they were particles, so that those they launch have a past."""
        room = len(records.rows) - records.used[0]
        plain_records = Records.with_room(max(room, 1), len(self.dynamics.plain.start))
        arrivals = self.arrivals(workspace, key, pause, plain_records)
        steps = Trace(plain_records.rows[: plain_records.used[0]], complete=True)
        records_before = copy_runs(self.dynamics, steps, 1 / self.runs, records)
        return arrivals._replace(records=records_before[arrivals.records])
