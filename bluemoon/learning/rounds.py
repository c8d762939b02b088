"""The two halves of a round of learning: growing pilots under a value function, and fitting it to their states.

All work is counted in steps on a chain. A *climb* is the part of a path to the goal that lies in unusual states.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bluemoon.learning.census import Census, thinned
from bluemoon.learning.costs import step_costs_of
from bluemoon.learning.dynamics import Dynamics
from bluemoon.learning.equations import equations_at
from bluemoon.learning.fitting import USUAL_CAUTION, Fit, Lesson
from bluemoon.learning.network import Network, straight_network
from bluemoon.learning.particle import RECORD, double_note
from bluemoon.learning.pilots import MOST_STATES, Pilot, PilotPlan, ancestors_of, grow_pilot
from bluemoon.learning.pool import Pool, Selection
from bluemoon.learning.shortcut import with_shortcut
from bluemoon.learning.simulator import ParticleSimulator, Workspace
from bluemoon.learning.spans import best_glide_plan, first_glide_plan
from bluemoon.simulation.records import ROOT
from bluemoon.simulation.tilted import TIME
from bluemoon.simulation.walker import Pause
from bluemoon.statistics.intervals import USUAL_ERROR
from bluemoon.support.background import in_order
from bluemoon.support.monitor import Monitor
from bluemoon.support.randomness import stream

_PILOTS = 2  # in a round, one for each thread of a small machine
_PILOT_WORK = 4e6  # which is about half of what a fit takes
_LEAST_PILOT_SIZE = 24  # particles. Fewer soon descend from just one
_MOST_PILOT_SIZE = 64  # particles. More tell a lesson nothing new
_FIRST_PATH_LENGTH = 100.0  # steps, as a guess until a pilot has shown one
_GENERATIONS_PER_STEP = 6  # of a usual path, before a pilot is cut off
_LEAST_GENERATIONS = 3000  # before a pilot is cut off, however short the usual path is

_LEAST_SAMPLE_SIZE = 12  # particles. Fewer make uneven samples
_MOST_SAMPLE_SIZE = 256  # particles. With more, a sample would take seconds
_SIZE_PER_SPREAD = 3  # a sample's standard deviation is then about half its mean, so that its tail is short
_MOST_OVERSIZE = 10  # times that size. The plain run of a sample then adds more noise than its particles do
_LEAST_SPREAD = 0.3  # so few pilots cannot vouch for less
_LEAST_ANCESTORS = 3  # with fewer, the pilots say only that their spread is large
_PLAIN_SHARE = 0.1  # of the particles' work, for the plain runs that launch them

_MARKS_PER_CLIMB = 10  # in usual states. With fewer, particles dawdle there; with more, plain runs do their work
_FIRST_ODDS = 0.02  # of a mark, which is one in fifty steps
_MOST_ODDS = 0.5  # of a mark, which is one in three steps
# A run is cut up only if it is so many times as long as a climb. Otherwise most launches would come too late.
_CLIMBS_PER_MARKED_RUN = 2.5
_LONG_PILOT = 10  # times the usual work, from which particles cannot follow whole runs
_SLOW_PATH = 1500  # steps. On shorter paths, the higher usual value has measured no better than the median
_HIGH_USUAL = 0.85  # a quantile of the usual values. Plain runs get to a higher one too seldom for even launches
_PHASES = 8  # of the time, in one of which the usual value is highest

_FIRST_LESSON = 1500  # states, which is several for each parameter of a usual network
_LESSON_GROWTH = 1.6  # in each round on a settled route, where it is the noise of few states that keeps the fit poor
_USUAL_IN_LESSON = 100  # states, which show any tenth of them and are a small part of a lesson
_UNSTEERED_SIZE = 12  # particles, which add little to a round's work
_MOST_UNSTEERED = 0.3  # of a lesson for their states, although a plateau is often the longer part of a path
_LEAST_PLATEAU = 0.2  # of a path. The last few steps to any goal need no steering, and are learnt with the rest
_PLATEAU = 3.0  # below the logarithm of the value beside the goal. One in 20 unsteered runs gets there from so low
_TOP_OF_PLATEAU = 0.9  # a quantile of its targets. The highest few belong to steps of which the pilot learnt nothing
_NEAREST = 0.03  # of the states with targets, which is enough for the median of those to have little noise
_FURTHEST = 2 / 3  # the quantile of the distance, from which a high state is near the edge of a plateau
_FEW_STATES = 40  # which have nearly all kinds of moves


class Workers(NamedTuple):
    """What learning may use, and whom it reports to."""

    spend: Pause  # it is told of all steps
    monitor: Monitor
    jobs: int  # the number of threads


class Candidate(NamedTuple):
    """A network that could be sampled with, and how it did in one round of pilots."""

    simulator: ParticleSimulator  # to sample with it
    pilots: list[Pilot]
    pilot_size: int  # the number of particles in each
    spread: float  # the relative variance of what one particle gains. It is infinite if the pilots cannot tell it
    steps_per_particle: float

    @property
    def gain(self) -> float:
        """The mean gain of its pilots."""
        return sum(pilot.gain for pilot in self.pilots) / len(self.pilots)

    @property
    def work(self) -> float:
        """The work of sampling with it up to the usual precision."""
        particles = self.spread / USUAL_ERROR**2
        return particles * self.steps_per_particle * self.simulator.step_cost

    def distrusted(self) -> Candidate:
        """Return the same with an unknown spread, so that any candidate which gains enough can replace it."""
        return self._replace(spread=math.inf)


class Rounds:
    """The state of learning for one branch of a goal, with the moves that change it: above all `explore` and `fit`.

    It keeps the present `network`, the `pool` of pilots, the `path_length` to the goal in steps, and the `work` so far.
    """

    def __init__(self, dynamics: Dynamics, census: Census, key: object, workers: Workers) -> None:
        self.census = census
        self.path_length = _FIRST_PATH_LENGTH
        self.work = 0.0
        self._key = key
        self._workers = workers
        self._generator = np.random.default_rng(stream(key))
        self._round = 0
        self._lesson_size = _FIRST_LESSON
        self._mark_odds = _FIRST_ODDS
        self._has_marks = True
        self._before_last_fit: np.ndarray | None = None  # those parameters, or None if the next fit starts afresh

        few_states = thinned(census.usual, _FEW_STATES)
        fully_probed = equations_at(dynamics, Workspace.of(dynamics), few_states)
        self.aim(with_shortcut(dynamics, fully_probed))
        self._costs = step_costs_of(self.dynamics, equations_at(self.dynamics, self.workspace, few_states))
        self.straighten(0.0)

    def aim(self, dynamics: Dynamics) -> None:
        """Go on with dynamics that have other gains, for which the pilots so far do not count."""
        self.dynamics = dynamics
        self.workspace = Workspace.of(dynamics)
        self.pool = Pool(deadline=dynamics.horizon.closes)
        self.plateau_value: float | None = None  # once one has been seen

    def straighten(self, slope: float, *, prefers_whole_runs: bool = False) -> None:
        """Start afresh, from a function that falls by `slope` with each step of the distance.

        If the caller `prefers_whole_runs`, there are no marks as long as pilots can afford that. Marks can be dropped
        later but not added, since a function knows nothing of launches that it has never seen.
        """
        work_of_whole_runs = self.census.steps_per_run * self._costs.full * _LEAST_PILOT_SIZE
        follows_whole_runs = prefers_whole_runs and work_of_whole_runs < _LONG_PILOT * _PILOT_WORK
        self._has_marks = self._are_runs_long(climb=1 / _FIRST_ODDS) and not follows_whole_runs
        self.adopt(straight_network(self.dynamics.encoding, -slope))
        self.forget()
        self._glide_plan = first_glide_plan(
            simulator=self._glide_tester(reach=0.0),
            workspace=self.workspace,
            particles=self.census.usual,
            costs=self._costs,
            key=self._key,
        )

    def adopt(self, network: Network) -> None:
        """Make this the present network, and set its marks by the value that it gives to the usual states."""
        self.network = network._replace(
            mark_odds=self._mark_odds if self._has_marks else 0.0,
            usual_value=self._usual_value(network),
        )

    def forget(self) -> None:
        """Let the next fit start from new units."""
        self._before_last_fit = None

    def step_back(self) -> None:
        """Go halfway back to the network before the last fit."""
        assert self._before_last_fit is not None
        halfway = (self.network.parameters + self._before_last_fit) / 2
        self.adopt(self.network._replace(parameters=halfway))

    def explore(self, generations: float | None = None) -> Candidate:
        """Grow pilots under the present network, and add them to the pool. They may be cut off after `generations`."""
        size = int(np.clip(_PILOT_WORK / self._path_work, _LEAST_PILOT_SIZE, _MOST_PILOT_SIZE))
        self._round += 1
        simulator = self._simulator(size)
        plans = [PilotPlan(simulator, key=(self._key, self._round, number)) for number in range(_PILOTS)]
        pilots = self.grow(plans, generations or self.generations)
        self.pool.add(pilots)

        particles = _PILOTS * size
        ancestors = ancestors_of(pilots)
        spread = max(particles / max(ancestors, 1) - 1, _LEAST_SPREAD)
        gains = " and ".join(f"{pilot.gain:.3g}" for pilot in pilots)
        self._workers.monitor.note(f"learning, round {self._round}: the pilots gain {gains}, spread {spread:.1f}")
        return Candidate(
            simulator=self._sampler(spread),
            pilots=pilots,
            pilot_size=size,
            spread=spread if ancestors > _LEAST_ANCESTORS else math.inf,
            steps_per_particle=sum(pilot.steps for pilot in pilots) / particles,
        )

    def fit(self, caution: float = USUAL_CAUTION, *, is_settled: bool = False) -> None:
        """Fit the network to states from the pool, and adapt marks and glides. `Lesson` explains the arguments."""
        if is_settled:
            self._lesson_size = min(int(_LESSON_GROWTH * self._lesson_size), MOST_STATES)
        selection = self.pool.selection(self._lesson_size, self._generator)
        lesson = self._lesson(selection, caution, is_settled=is_settled)
        fit = Fit(lesson, self.dynamics.encoding, self._tick, self._workers.jobs)
        if self._before_last_fit is None:
            parameters = fit.first_parameters(self._generator)
        else:
            parameters = self.network.parameters
        self._before_last_fit = parameters
        fitted = fit.improved(self.network._replace(parameters=parameters))

        self._costs = step_costs_of(self.dynamics, lesson.equations)
        self.work += fitted.work + fitted.passes * lesson.equations.count_of_states * self._costs.full
        self.path_length = selection.path_length
        self._adapt_marks(selection)
        self.adopt(fitted.network)
        self._glide_plan = best_glide_plan(
            simulator=self._glide_tester(reach=self.pool.reach),
            workspace=self.workspace,
            particles=selection.without_targets,
            costs=self._costs,
            path_length=self.path_length,
            key=(self._key, self._round),
        )

    def grow(self, plans: Sequence[PilotPlan], generations: float) -> list[Pilot]:
        """Grow a pilot for each plan, side by side, and count the work. Each is cut off after about `generations`."""
        tasks = [partial(grow_pilot, plan, generations) for plan in plans]
        pilots = list(in_order(tasks, self._tick, self._workers.jobs, ahead=len(tasks)))
        self._workers.spend(sum(pilot.steps for pilot in pilots))
        self.work += sum(pilot.steps * plan.simulator.step_cost for pilot, plan in zip(pilots, plans, strict=True))
        return pilots

    @property
    def generations(self) -> float:
        """A number of generations within which nearly any population ends."""
        length = self.path_length
        if not self._has_marks:
            length = max(length, self.census.steps_per_run)
        return max(_GENERATIONS_PER_STEP * length, _LEAST_GENERATIONS)

    def _are_runs_long(self, climb: float) -> bool:
        """Tell whether runs are long enough to be cut up by marks, if a climb takes so many steps."""
        return self.dynamics.is_steady or self.census.steps_per_run > _CLIMBS_PER_MARKED_RUN * climb

    def _adapt_marks(self, selection: Selection) -> None:
        """Suit the marks to the climbs that pilots have made."""
        climb = max(selection.climb_length, selection.path_length / _MARKS_PER_CLIMB)
        if not self._are_runs_long(climb):
            self._has_marks = False
        # Marks change what the values mean, so their odds change slowly.
        odds = float(np.clip(_MARKS_PER_CLIMB / climb, self._mark_odds / 2, 2 * self._mark_odds))
        self._mark_odds = min(odds, _MOST_ODDS)

    def _usual_value(self, network: Network) -> float:
        """Return the median value of the usual states under a network, in the phase of time where that is highest.

        Where paths are slow, they would dwell for long among the better usual states. A higher value leaves that part
        of the way to the plain runs, whose steps are cheaper and have no error.
        """
        usual = self.census.usual
        by_time = np.argsort(double_note(usual, TIME))
        values = self.workspace.values(network, usual)[by_time]
        if self.dynamics.is_steady and self.path_length > _SLOW_PATH:
            return float(np.quantile(values, _HIGH_USUAL))
        phases = min(_PHASES, len(values)) if self.dynamics.horizon.scale else 1
        highest = float(max(np.median(phase) for phase in np.array_split(values, phases)))
        if self.pool.rough_value and not self.dynamics.is_steady:  # no usual state is worth much more than a whole run
            return min(highest, math.log(self.pool.rough_value) + 1)
        return highest

    def _lesson(self, selection: Selection, caution: float, is_settled: bool) -> Lesson:
        """Make a lesson of as many selected states as are affordable. At most half of them keep their targets."""
        plateau = self._plateau(selection)
        if plateau:
            self.plateau_value = float(np.quantile(plateau.targets, _TOP_OF_PLATEAU))
            selection = selection.with_states_of(plateau, self._states_for(plateau))
        aftermath = self._aftermath(selection.with_targets)
        # Pilots avoid the usual states that a function underrates, so only those of plain runs can correct it there.
        usual = thinned(self.census.usual, _USUAL_IN_LESSON)
        particles = np.vstack([selection.with_targets, aftermath, usual, selection.without_targets])
        equations = equations_at(self.dynamics, self.workspace, particles)
        first_usual = len(selection.with_targets) + len(aftermath)
        most_targets = (equations.count_of_states + 1) // 2
        return Lesson(
            equations=equations,
            targets=selection.targets[:most_targets],
            path_length=selection.path_length,
            caution=caution,
            is_settled=is_settled,
            usual=slice(first_usual, first_usual + len(usual)),
            plateau=self.plateau_value,
        )

    def _aftermath(self, particles: np.ndarray) -> np.ndarray:
        """Return states in which unsteered runs go on gaining, when started from those particles that are in the goal.

        A function that has a long sojourn there end too soon would cut its own pilots short, and so never find out.
        """
        in_goal = particles[self.workspace.distances(particles) <= 0][:_UNSTEERED_SIZE]
        if not len(in_goal):
            return in_goal
        pilot = self._unsteered_pilot(in_goal, "aftermath", generations=self.path_length)
        return pilot.particles[: self._states_for(pilot)]

    def _plateau(self, selection: Selection) -> Pilot | None:
        """Return a pilot of unsteered runs that start far from the goal and yet get there, if there is such a plateau.

        Beyond a barrier, runs drift to the goal by themselves, but may go a long way round. A function that keeps its
        pilots on a short way would never learn of the others, although they carry most of the value.
        """
        if not self.network.is_fitted:
            return None
        distances = self.workspace.distances(selection.with_targets)
        if (distances <= 0).any():  # runs go on in the goal, so its aftermath is all that follows the barrier
            return None
        is_near = distances <= np.quantile(distances, _NEAREST)
        top = float(np.median(selection.targets[is_near]))
        high = np.flatnonzero(selection.targets > top - _PLATEAU)
        is_far = distances[high] >= np.quantile(distances[high], _FURTHEST)
        starts = selection.with_targets[high[is_far][:_UNSTEERED_SIZE]]

        pilot = self._unsteered_pilot(starts, "plateau", generations=self.generations / 2)
        is_long = pilot.path_length > _LEAST_PLATEAU * self.path_length
        if is_long and math.log(pilot.gain / len(starts)) > top - _PLATEAU:
            return pilot
        return None

    def _unsteered_pilot(self, starts: np.ndarray, name: str, generations: float) -> Pilot:
        """Grow a small pilot from these particles, under a flat function. The `name` keys its stream."""
        starts[:, self.dynamics.words + RECORD] = ROOT
        flat = straight_network(self.dynamics.encoding, 0.0)
        unsteered = replace(self._simulator(_UNSTEERED_SIZE), network=flat, span=1)
        plan = PilotPlan(
            simulator=unsteered,
            key=(self._key, self._round, name),
            launch=unsteered.launch_at(self.workspace, starts, log_weights=np.zeros(len(starts))),
        )
        (pilot,) = self.grow([plan], generations)
        return pilot

    def _states_for(self, pilot: Pilot) -> int:
        """Return how many states of a lesson go to a pilot: the share that its steps have of a whole path."""
        return int(min(pilot.path_length / self.path_length, _MOST_UNSTEERED) * self._lesson_size)

    def _glide_tester(self, reach: float) -> ParticleSimulator:
        """Return a simulator of the present network that serves only to measure glides, and so needs no glide plan."""
        return ParticleSimulator(
            dynamics=self.dynamics,
            network=self.network,
            size=1,
            runs=1,
            steps_per_run=self.census.steps_per_run,
            step_cost=self._costs.full,
            reach=reach,
        )

    def _simulator(self, size: int, least_runs: float = 1) -> ParticleSimulator:
        """Return a simulator of the present network, for populations of this size."""
        affordable_runs = _PLAIN_SHARE * size * self._path_work / self._run_work
        return ParticleSimulator(
            dynamics=self.dynamics,
            network=self.network,
            size=size,
            runs=int(max(affordable_runs, least_runs, 1)),
            steps_per_run=self.census.steps_per_run,
            step_cost=self._glide_plan.step_cost,
            span=self._glide_plan.span,
            reach=self._glide_plan.reach,
        )

    def _sampler(self, spread: float) -> ParticleSimulator:
        """Return the simulator to draw real samples with, if the gain of a particle has this relative variance."""
        # The particles are to work as hard as the one plain run that each sample needs, until their noise is slight.
        least_size = _SIZE_PER_SPREAD * spread
        wanted_size = np.clip(self._run_work / self._path_work, least_size, _MOST_OVERSIZE * least_size)
        size = int(np.clip(wanted_size, _LEAST_SAMPLE_SIZE, _MOST_SAMPLE_SIZE))
        if not self.dynamics.keeps_common:
            return self._simulator(size)
        # The common gain of a run has a relative variance of about 1. So many runs make the best use of the work.
        balanced_runs = size * math.sqrt(self._path_work / self._run_work / spread)
        return self._simulator(size, least_runs=balanced_runs)

    @property
    def _path_work(self) -> float:
        """The work of one particle on its path to the goal."""
        return self.path_length * self._glide_plan.step_cost

    @property
    def _run_work(self) -> float:
        """The work of one plain run."""
        return self.census.steps_per_run * self.workspace.walker.traits.cost

    def _tick(self) -> None:
        self._workers.monitor.tick("learning the importance function")
