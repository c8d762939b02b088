"""The two halves of a round of learning: growing pilots under a value function, and fitting it to their states."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bluemoon.learning.census import Census, equations_at, step_costs_of
from bluemoon.learning.dynamics import Dynamics
from bluemoon.learning.fitting import USUAL_CAUTION, Fit, Lesson
from bluemoon.learning.network import Network, straight_network
from bluemoon.learning.particle import RECORD
from bluemoon.learning.pilots import MOST_STATES, Pilot, ancestors_of, grow_pilot
from bluemoon.learning.pool import Pool
from bluemoon.learning.shortcut import with_shortcut
from bluemoon.learning.simulator import Launch, ParticleSimulator, Workspace
from bluemoon.learning.spans import Gliding, best_gliding, first_gliding
from bluemoon.simulation.records import ROOT
from bluemoon.simulation.tilted import TIME
from bluemoon.simulation.walker import Pause
from bluemoon.statistics.intervals import USUAL_ERROR
from bluemoon.support.background import in_order
from bluemoon.support.monitor import Monitor
from bluemoon.support.randomness import stream

_PILOTS = 2  # in a round, one for each thread of a small machine
_PILOT_WORK = 4e6  # in steps on a chain, which is about half of what a fit takes
_PILOT_SIZES = 24, 64  # particles. Fewer soon descend from just one, and more tell a lesson nothing new
_FIRST_SIZE, _FIRST_LENGTH = 48, 100.0  # while nothing is known of the paths
_SAMPLE_SIZES = 12, 256  # particles. Fewer make uneven samples, and with more a sample would take seconds
_SIZE_PER_SPREAD = 3  # a sample's standard deviation is then about half its mean, so that its tail is short
_LEAST_SPREAD = 0.3  # so few pilots cannot vouch for less
_LEAST_ANCESTORS = 3  # with fewer, the pilots say only that their spread is large
_LEAST_GENERATIONS, _GENERATIONS_PER_STEP = 3000, 6  # before a pilot is cut off, and for each step of a usual path
_PLAIN_SHARE = 0.1  # of the particles' work, for the plain runs that launch them
_MARKS_PER_CLIMB = 10  # at the usual level. With fewer, particles dawdle there; with more, plain runs do their work
_FIRST_ODDS, _MOST_ODDS = 0.02, 0.5  # of a mark: one in fifty steps, and one in three
# A run is cut up only if it is so many times as long as a climb. Otherwise most launches would come too late.
_CLIMBS_PER_MARKED_RUN = 2.5
_LONG_PILOT = 10  # times the usual work, from which particles cannot follow whole runs
_FIRST_LESSON = 1500  # states, which is several for each parameter of a usual network
_LESSON_GROWTH = 1.6  # in each round on a settled route, where it is the noise of few states that keeps the fit poor
_AFTERMATH_SIZE, _MOST_AFTERMATH = 12, 0.15  # particles, and their share of a lesson. Both add little to a round's work
_PHASES = 8  # of the time, in one of which the usual value is highest
_FEW_STATES = 40  # which have nearly all kinds of moves


class Workers(NamedTuple):
    """`spend` is told of all steps."""

    spend: Pause
    monitor: Monitor
    jobs: int


class PilotPlan(NamedTuple):
    """What a pilot grows from. Without a `launch`, it is the simulator's sample with this key."""

    simulator: ParticleSimulator
    key: object
    launch: Launch | None = None


class Trial(NamedTuple):
    """A network with the `pilots` that were grown under it, and a `simulator` to sample with it.

    `spread` is the relative variance of what one particle gains, and is infinite if the pilots cannot tell it.
    """

    simulator: ParticleSimulator
    pilots: list[Pilot]
    size: int  # of each pilot
    spread: float
    steps_per_particle: float

    @property
    def value(self) -> float:
        return sum(pilot.value for pilot in self.pilots) / len(self.pilots)

    @property
    def work(self) -> float:
        """What the usual precision would take, in steps on a chain."""
        return self.spread / USUAL_ERROR**2 * self.steps_per_particle * self.simulator.step_cost


class Rounds:
    """It keeps the present `network`, the `pool` of its pilots, and the `work` done so far in steps on a chain."""

    def __init__(self, dynamics: Dynamics, census: Census, key: object, workers: Workers) -> None:
        self.census = census
        self.path_length = _FIRST_LENGTH
        self.work = 0.0
        self._key = key
        self._workers = workers
        self._generator = np.random.default_rng(stream(key))
        self._count = 0
        self._lesson_size = _FIRST_LESSON
        self._odds = _FIRST_ODDS
        self._has_marks = True
        few = census.usual[:: len(census.usual) // _FEW_STATES + 1]
        self.aim(with_shortcut(dynamics, equations_at(dynamics, Workspace.of(dynamics), few)))
        self._costs = step_costs_of(self.dynamics, equations_at(self.dynamics, self.workspace, few))
        self.straighten(0.0)

    def aim(self, dynamics: Dynamics) -> None:
        """Go on with other gains, for which the pilots so far do not count."""
        self.dynamics = dynamics
        self.workspace = Workspace.of(dynamics)
        self.pool = Pool()

    def straighten(self, slope: float, prefers_whole_runs: bool = False) -> None:
        """Start afresh, from a function that falls by this much with each step of the distance.

        Marks can be dropped later but not added, since a function knows nothing of launches that it has never seen.
        """
        whole_runs = self.census.steps_per_run * self._costs.full * _PILOT_SIZES[0]
        is_whole = prefers_whole_runs and whole_runs < _LONG_PILOT * _PILOT_WORK
        self._has_marks = self._is_longer_than(1 / _FIRST_ODDS) and not is_whole
        self.adopt(straight_network(self.dynamics.encoding, -slope))
        self._gliding = Gliding(span=1, reach=0.0, step_cost=self._costs.full)
        self._gliding = first_gliding(self.simulator(1), self.workspace, self.census.usual, self._costs, self._key)
        self._unfitted: np.ndarray | None = None

    def _is_longer_than(self, climb: float) -> bool:
        return self.dynamics.is_steady or self.census.steps_per_run > _CLIMBS_PER_MARKED_RUN * climb

    def adopt(self, network: Network) -> None:
        """Make it the present one, with marks at the level of the usual states."""
        usual = self.census.usual
        times = usual[:, self.dynamics.words + TIME].view(np.float64)
        values = self.workspace.values(network, usual)[np.argsort(times)]
        phases = np.array_split(values, min(_PHASES if self.dynamics.horizon.scale else 1, len(values)))
        level = float(max(map(np.median, phases)))
        if self.pool.reference and not self.dynamics.is_steady:  # no usual state is worth much more than a whole run
            level = min(level, math.log(self.pool.reference) + 1)
        self.network = network._replace(mark_odds=self._odds * self._has_marks, mark_level=level)

    def fit(self, caution: float = USUAL_CAUTION, is_settled: bool = False) -> None:
        """See `Lesson` for the arguments."""
        if is_settled:
            self._lesson_size = min(int(_LESSON_GROWTH * self._lesson_size), MOST_STATES)
        selection = self.pool.selection(self._lesson_size, self._generator)
        with_targets, others = np.split(selection.particles, [len(selection.targets)])
        particles = np.vstack([with_targets, self._aftermath(with_targets), others])
        equations = equations_at(self.dynamics, self.workspace, particles)
        count = equations.count_of_states
        lesson = Lesson(equations, selection.targets[: (count + 1) // 2], selection.path_length, caution, is_settled)
        fit = Fit(lesson, self.dynamics.encoding, self.tick, self._workers.jobs)
        if self._unfitted is None:
            self._unfitted = fit.first_parameters(self._generator)
        else:
            self._unfitted = self.network.parameters
        fitted = fit.improved(self.network._replace(parameters=self._unfitted))

        self._costs = step_costs_of(self.dynamics, equations)
        self.work += fitted.work + fitted.passes * count * self._costs.full
        self.path_length = selection.path_length
        # Marks change what the values mean, so their odds change slowly.
        climb = max(selection.climb_length, selection.path_length / _MARKS_PER_CLIMB)
        self._has_marks &= self._is_longer_than(climb)
        self._odds = min(float(np.clip(_MARKS_PER_CLIMB / climb, self._odds / 2, 2 * self._odds)), _MOST_ODDS)
        self.adopt(fitted.network)
        simulator = replace(self.simulator(1), reach=self.pool.reach)
        key = self._key, self._count
        self._gliding = best_gliding(simulator, self.workspace, others, self._costs, self.path_length, key)

    def _aftermath(self, particles: np.ndarray) -> np.ndarray:
        """States in which unsteered runs go on gaining, from those of the particles that are in the goal.

        A function that has a long stay there end too soon would cut its own pilots short, and so never find out.
        """
        in_goal = particles[self.workspace.distances(particles) <= 0][:_AFTERMATH_SIZE]
        in_goal[:, self.dynamics.words + RECORD] = ROOT
        if not len(in_goal):
            return in_goal
        unsteered = replace(
            self.simulator(_AFTERMATH_SIZE), network=straight_network(self.dynamics.encoding, 0.0), span=1
        )
        launch = unsteered.launch_at(self.workspace, in_goal, np.zeros(len(in_goal)))
        (pilot,) = self.grow([PilotPlan(unsteered, (self._key, self._count, "aftermath"), launch)], self.path_length)
        # They get the share of the lesson that their steps have of a whole path.
        share = min(pilot.path_length / self.path_length, _MOST_AFTERMATH)
        return pilot.particles[: int(share * self._lesson_size)]

    def forget(self) -> None:
        """Let the next fit start from new units."""
        self._unfitted = None

    def step_back(self) -> None:
        """Go halfway back to the network before the last fit."""
        assert self._unfitted is not None
        self.adopt(self.network._replace(parameters=(self.network.parameters + self._unfitted) / 2))

    def explore(self, generations: float | None = None) -> Trial:
        """Grow pilots under the present network, and add them to the pool."""
        size = int(np.clip(_PILOT_WORK / self._path_work, *_PILOT_SIZES))
        size = min(size, _FIRST_SIZE) if self._unfitted is None else size
        self._count += 1
        plans = [PilotPlan(self.simulator(size), (self._key, self._count, number)) for number in range(_PILOTS)]
        pilots = self.grow(plans, generations or self.generations)
        self.pool.add(pilots)

        ancestors = ancestors_of(pilots)
        spread = max(_PILOTS * size / max(ancestors, 1) - 1, _LEAST_SPREAD)
        steps = sum(pilot.steps for pilot in pilots) / (_PILOTS * size)
        values = " and ".join(f"{pilot.value:.3g}" for pilot in pilots)
        self._workers.monitor.note(f"learning, round {self._count}: the pilots gain {values}, spread {spread:.1f}")
        return Trial(self._sampler(spread), pilots, size, spread if ancestors > _LEAST_ANCESTORS else math.inf, steps)

    @property
    def generations(self) -> float:
        """Enough for nearly any population to end."""
        if self._has_marks:
            length = self.path_length
        else:
            length = max(self.path_length, self.census.steps_per_run)
        return max(_GENERATIONS_PER_STEP * length, _LEAST_GENERATIONS)

    def grow(self, plans: Sequence[PilotPlan], generations: float) -> list[Pilot]:
        """Side by side. Each is cut off after about so many generations."""
        tasks = [partial(grow_pilot, simulator, key, generations, launch) for simulator, key, launch in plans]
        pilots = list(in_order(tasks, self.tick, self._workers.jobs, ahead=len(tasks)))
        steps = sum(pilot.steps for pilot in pilots)
        self._workers.spend(steps)
        self.work += sum(pilot.steps * plan.simulator.step_cost for pilot, plan in zip(pilots, plans, strict=True))
        return pilots

    def simulator(self, size: int, least_runs: float = 1) -> ParticleSimulator:
        runs = max(_PLAIN_SHARE * size * self._path_work / self._run_work, least_runs)
        return ParticleSimulator(
            dynamics=self.dynamics,
            network=self.network,
            size=size,
            runs=max(int(runs), 1),
            steps_per_run=self.census.steps_per_run,
            step_cost=self._gliding.step_cost,
            span=self._gliding.span,
            reach=self._gliding.reach,
        )

    def _sampler(self, spread: float) -> ParticleSimulator:
        """Its particles work at least as hard as the one plain run that each sample needs."""
        size = int(np.clip(max(_SIZE_PER_SPREAD * spread, self._run_work / self._path_work), *_SAMPLE_SIZES))
        # The common gain of a run has a relative variance of about 1. This share makes the best use of the work.
        balanced = size * math.sqrt(self._path_work / self._run_work / spread)
        return self.simulator(size, balanced * self.dynamics.keeps_common)

    @property
    def _path_work(self) -> float:
        return self.path_length * self._gliding.step_cost

    @property
    def _run_work(self) -> float:
        return self.census.steps_per_run * self.workspace.walker.traits.cost

    def tick(self) -> None:
        self._workers.monitor.tick("learning the importance function")
