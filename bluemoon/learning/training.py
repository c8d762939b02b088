"""Learning a value function in rounds: grow populations under it, and fit it to the states that they went through."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bluemoon.background import in_order
from bluemoon.learning.derivatives import Equations, make_stencils
from bluemoon.learning.dynamics import Dynamics
from bluemoon.learning.fitting import Fit, Lesson
from bluemoon.learning.inputs import CONSTANT, FIRST_HINT
from bluemoon.learning.knob import K
from bluemoon.learning.launches import roam
from bluemoon.learning.neighbours import displace
from bluemoon.learning.network import FLOOR_UNIT, LINEAR_UNIT, OUTPUT_ROWS, Network, straight_network
from bluemoon.learning.pilots import Pilot, Pool, Selection, ancestors_of, grow_pilot
from bluemoon.learning.shortcut import with_shortcut
from bluemoon.learning.simulator import NO_RECORDS, ParticleSimulator, Workspace, particles_at
from bluemoon.learning.stencils import Stencils
from bluemoon.learning.vectors import WIDTH
from bluemoon.monitor import Monitor
from bluemoon.randomness import stream
from bluemoon.simulation.tilted import TIME
from bluemoon.simulation.walker import Pause

_POPULATIONS = 2  # in a round
_ROWS = K("ROWS", 200_000)


class Candidate(NamedTuple):
    """A simulator, the `value` that its pilots found, and the `work` that it would take for the usual precision."""

    simulator: ParticleSimulator
    value: float
    work: float


class Trainer:
    def __init__(self, dynamics: Dynamics, key: object, spend: Pause, monitor: Monitor, jobs: int) -> None:
        self._dynamics = dynamics
        self._key = key
        self._spend = spend
        self._monitor = monitor
        self._jobs = jobs
        self._generator = np.random.default_rng(stream(key))
        self._workspace = Workspace.of(dynamics)
        self._pool = Pool()
        self._rounds = self._fits = 0
        self.work = 0.0
        self._usual, self._steps_per_run = self._plain_runs()
        few = self._usual[:: len(self._usual) // 40 + 1].copy()
        self._aim(with_shortcut(dynamics, *self._stencils(few)))
        self._stencils(few)
        self._odds = K("ODDS0", 0.02)
        self._length = 100.0
        self._has_fitted = False
        self._network = self._straight(1.0)
        self._best: Candidate | None = None

    @property
    def reference(self) -> float:
        return 0.0 if self._dynamics.leniency else self._pool.reference

    def _aim(self, dynamics: Dynamics) -> None:
        self._dynamics = dynamics
        self._workspace = Workspace.of(dynamics)
        self._pool = Pool()

    def _plain_runs(self) -> tuple[np.ndarray, float]:
        dynamics = self._dynamics
        found = []
        runs = steps = 0
        while steps < 20_000 and runs < 4096:
            more = max(runs, 1)
            counter = stream(self._key, "usual", runs)
            arrivals = roam(self._workspace.walker, dynamics.plain.start, more, 1 / 16, counter, self._spend, NO_RECORDS)
            found.append(particles_at(dynamics, arrivals))
            runs += more
            steps += arrivals.steps
        usual = np.concatenate(found)
        return usual[:: len(usual) // 1000 + 1].copy(), steps / runs

    def _straight(self, slope: float) -> Network:
        return straight_network(self._dynamics.encoding, slope)

    def _marked(self, network: Network) -> Network:
        values = self._workspace.values(network, self._usual)
        phases = [values]
        if self._dynamics.horizon.scale:
            times = self._usual[:, self._dynamics.words + TIME].view(np.float64)
            phases = np.array_split(values[np.argsort(times)], min(8, len(values)))
        has_marks = self._dynamics.is_steady or self._steps_per_run >= K("MARKMIN", 100.0)
        level = float(max(map(np.median, phases)))
        if self._pool.reference:
            level = min(level, math.log(self._pool.reference) + 1)
        return network._replace(mark_odds=self._odds * has_marks, mark_level=level)

    def _simulator(self, size: int) -> ParticleSimulator:
        work = K("PLAIN", 0.1) * size * self._length * self._step_cost
        runs = max(int(work / self._workspace.walker.traits.cost / self._steps_per_run), 1)
        return ParticleSimulator(self._dynamics, self._network, size, runs, self._steps_per_run, self._step_cost)

    def _grown(self, simulator: ParticleSimulator, keys: Sequence[object], generations: float) -> list[Pilot]:
        tasks = [partial(grow_pilot, simulator, key, generations) for key in keys]
        pilots = list(in_order(tasks, lambda: self._spend(0), self._jobs, ahead=len(tasks)))
        for pilot in pilots:
            self._spend(pilot.steps)
            self.work += pilot.steps * self._step_cost
        self._pool.add(pilots)
        self._latest = pilots
        return pilots

    def _explore(self, generations: float = 0) -> Candidate:
        self._rounds += 1
        size = int(np.clip(K("RW", 4e6) / self._length / self._step_cost, K("NMIN", 24), K("NMAX", 128)))
        size = size if self._has_fitted else K("N", 48)
        generations = generations or max(6 * self._length, 3000)
        keys = [(self._key, self._rounds, part) for part in range(_POPULATIONS)]
        pilots = self._grown(self._simulator(size), keys, generations)
        ancestors = ancestors_of(pilots)
        spread = max(_POPULATIONS * size / ancestors - 1, 0.3) if ancestors else math.inf
        work = 400 * spread * sum(p.steps for p in pilots) / (_POPULATIONS * size) * self._step_cost
        values = np.array([pilot.value for pilot in pilots])
        self._monitor.note(
            f"d={self._dynamics.leniency:.2f} N={size} x {values / K('EXACT', 1.0)} c {spread:.1f} len {self._length:.0f} odds {self._network.mark_odds:.3f} lev {self._network.mark_level-math.log(K('EXACT',1.0)):.1f} top {self._network.ceiling:.1f}"
            f" need {work:.1e} spent {self.work:.1e} cost {self._step_cost:.0f}"
        )
        simulator = self._simulator(int(np.clip(K("SIZE", 3.0) * spread, K("SMIN", 8), 256)))
        return Candidate(simulator, float(values.mean()), work if ancestors > 3 else math.inf)

    def _stencils(self, particles: np.ndarray) -> tuple[Stencils, int]:
        maker = self._workspace.maker
        most_changes = self._dynamics.most_changes(maker)
        rows = _ROWS + len(maker.rows)
        stencils = Stencils.with_room(len(particles), rows, 8 * _ROWS + most_changes)
        count = make_stencils(maker, particles, stencils, most_changes)
        moves = stencils.first_rows[count] / max(count, 1)
        changes = stencils.first_changes[stencils.first_rows[count]] / max(count, 1)
        self._step_cost = 15 + 15 * bool(maker.horizon.scale) + 1.5 * moves + 0.8 * changes
        if self._dynamics.sight == math.inf:
            self._step_cost += moves * self._dynamics.probe.operations / 60
        return stencils, count

    def _lesson(self, selection: Selection) -> Lesson:
        maker = self._workspace.maker
        particles = selection.particles
        horizon = maker.horizon
        if horizon.opens < horizon.closes and K("SHIFT", 0.0):
            moved = particles[len(selection.targets) :][:: int(1 / K("SHIFT", 0.0))]
            times = moved[:, self._dynamics.words + TIME].view(np.float64)
            times -= np.maximum(times - horizon.opens, 0) * self._generator.random(len(times)) ** K("SHP", 2.0)
            if maker.rules.clock.discrete:
                times[:] = np.floor(times)
        if K("DISP", 0.0):
            others = particles[len(selection.targets) :]
            chosen = self._generator.random(len(others)) < K("DISP", 0.0)
            most = min(K("DK", 0.1) * selection.path_length, 3e4 / self._step_cost)
            steps = np.ceil(self._generator.random(len(others)) * most).astype(np.int64) * chosen
            displace(maker, others, steps, stream(self._key, "neighbours", self._rounds))
        stencils, count = self._stencils(particles)
        equations = Equations(stencils, horizon, maker.rules.clock.discrete, np.empty(len(stencils.rates)))
        return Lesson(equations, count, selection.targets[: count // 2], selection.path_length)

    def _fit(self) -> float:
        selection = self._pool.selection(self._generator)
        lesson = self._lesson(selection)
        fit = Fit(lesson, self._dynamics.encoding, lambda: self._spend(0), self._jobs, self._fits < K("TFREE", 0) and self._dynamics.horizon.opens < self._dynamics.horizon.closes)
        self._fits += 1
        network = self._network
        if not self._has_fitted:
            network = network._replace(parameters=fit.first_parameters(self._generator))
            for _ in range(K("WARM", 0)):
                network = network._replace(parameters=fit.improved(network).parameters)
        self._has_fitted = True
        self._before = network.parameters
        fitted = fit.improved(network)
        self.work += fitted.work / 300 + lesson.count * self._step_cost * 20
        self._length = selection.path_length
        self._odds *= float(np.clip(K("ODDS", 3.0) / max(selection.climb_length, selection.path_length / K("CL", 3.0), 6) / self._odds, 1 / 2, 2))
        self._network = self._marked(Network(fitted.parameters, -K("FLOOR", 1000.0), float(fitted.values.max()) + 1))
        return float(np.quantile(fitted.values, 0.9)) - self._network.mark_level

    def _scaled(self, factor: float) -> Network:
        parameters = self._network.parameters.copy()
        parameters[-OUTPUT_ROWS:] *= factor
        parameters[:-OUTPUT_ROWS, FLOOR_UNIT] *= factor
        return self._marked(self._network._replace(parameters=parameters, ceiling=math.inf))

    def _first_slope(self) -> float:
        distances = self._workspace.distances(self._usual)
        near, far = np.quantile(distances, [0.01, 0.5]).tolist()
        slope = K("BETA", 25.0) / (far or 1.0)
        if len(distances) > 300 and far - near > 3:
            return float(np.clip(K("LOC", 1.2) * math.log(50) / (far - near), slope, 3 * slope))
        return slope

    def _push(self, slope: float, attempts: int) -> bool:
        """Find the slope of a straight function under which pilots gain the most. Returns whether any gained."""
        self._has_fitted = False
        for attempt in range(attempts):
            self._best = self._explore_straight(slope * 1.6**attempt, 1500 + 1000 * attempt)
            if self._pool.reference:
                break
        else:
            return False
        for lower in range(1, K("LOWER", 3) * (not attempt) + 1):
            value = self._best.value
            length = max(pilot.path_length for pilot in self._latest)
            candidate = self._explore_straight(slope / 1.6**lower, K("LONGER", 5) * length + 100)
            if candidate.value > value:
                self._best = candidate
            if candidate.value < K("GAIN", 3.0) * value:
                break
        self._network = self._best.simulator.network
        return True

    def _explore_straight(self, slope: float, generations: float) -> Candidate:
        self._network = self._marked(self._straight(-slope))
        return self._explore(generations)

    def _approach(self, slope: float) -> bool:
        """Learn how to end near the goal, with a gain whose logarithm falls ever more steeply."""
        strict = self._dynamics
        self._has_fitted = False
        self._network = self._marked(self._straight(-slope))
        growth = K("GROW", 1.5)
        for attempt in range(12):
            self._aim(replace(strict, leniency=1 / slope / growth**attempt))
            self._explore()
            if not self._pool.reference:
                break
            has_hits = max(pilot.share_of_hits for pilot in self._latest) > K("HITS", 0.003)
            self._fit()
            if has_hits:
                break
            self._network = self._scaled(growth)
        self._aim(strict)
        self._best = self._explore()
        return self._pool.reference > 0

    def train(self, most_work: float) -> ParticleSimulator:
        slope = self._first_slope()
        horizon = self._dynamics.horizon
        if not horizon.scale or self._dynamics.rules.clock.closes == math.inf:
            has_hit = self._push(K("UP", 1.3) * slope, 10)
        elif horizon.opens == horizon.closes:
            has_hit = self._approach(slope) or self._push(slope, 10)
        else:
            has_hit = self._push(K("UP", 1.3) * slope, 6) or self._approach(slope)
        assert self._best
        if not has_hit:
            return self._best.simulator
        self._best = self._best._replace(work=math.inf)
        return self._refine(K("MINR", 2), K("MOST", 4e8))

    def retrain(self, keys: Sequence[object], most_work: float) -> ParticleSimulator:
        assert self._best
        simulator = self._best.simulator
        if not self._pool.reference:
            return simulator
        self._network = simulator.network
        self._grown(simulator, keys, math.inf)
        self._best = self._best._replace(work=math.inf)
        return self._refine(K("MINR2", 3), self.work + most_work)

    def _refine(self, least_rounds: int, most_work: float) -> ParticleSimulator:
        assert self._best
        for rounds in range(1, 200):
            reference = self._pool.reference
            self._fit()
            candidate = self._explore()
            for _ in range(K("HALVINGS", 3)):
                if candidate.value > K("REVERT", 1e-3) * reference:
                    break
                self._network = self._marked(self._network._replace(parameters=(self._network.parameters + self._before) / 2))
                candidate = self._explore()
            if self._best.value < self._pool.reference / 3:
                self._best = self._best._replace(work=math.inf)
            is_plausible = candidate.value > self._pool.reference / 3
            if is_plausible and candidate.work <= self._best.work * K("NEWER", 1.3):
                self._best = candidate
            if K("FIX", 0) and rounds < K("FIX", 0):
                continue
            if K("FIX", 0) or rounds >= least_rounds and (self._best.work < K("STOP", 1.0) * self.work or self.work > most_work):
                break
        return self._best.simulator
