"""Learning a value function in rounds: grow populations under it, and fit it to the states that they went through."""

from __future__ import annotations

import contextlib
import math
import time
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bluemoon.background import Tick, in_order
from bluemoon.learning.derivatives import Equations, make_stencils
from bluemoon.learning.dynamics import Dynamics
from bluemoon.learning.fitting import Fit, Lesson
from bluemoon.learning.inputs import CONSTANT, FIRST_HINT
from bluemoon.learning.knob import K
from bluemoon.learning.launches import roam
from bluemoon.learning.lessons import experience_of
from bluemoon.learning.network import LINEAR_UNIT, OUTPUT_ROWS, Network
from bluemoon.learning.population import EXTRA_WORDS, TIME, VALUE
from bluemoon.learning.shortcut import with_shortcut
from bluemoon.learning.simulator import NO_RECORDS, ParticleSimulator, Workspace, particles_at
from bluemoon.learning.stencils import Stencils
from bluemoon.learning.vectors import WIDTH
from bluemoon.monitor import Monitor
from bluemoon.randomness import stream
from bluemoon.simulation.records import Full, Records, Trace
from bluemoon.simulation.walker import Abandoned, Pause

_POPULATIONS = 2  # in a round
_STATES = K("NS", 1500)  # in a lesson
_ROWS = K("ROWS", 200_000)


class Pilot(NamedTuple):
    """What is kept of one population: some of its states in random order, with targets for their values."""

    round: int
    value: float
    particles: np.ndarray
    targets: np.ndarray
    ancestors: float
    path_length: float
    climb_length: float
    steps: int
    plain_steps: int


class Trainer:
    def __init__(self, dynamics: Dynamics, key: object, spend: Pause, monitor: Monitor, jobs: int) -> None:
        self._dynamics = dynamics
        self._key = key
        self._spend = spend
        self._monitor = monitor
        self._jobs = jobs
        self._generator = np.random.default_rng(stream(key))
        self._workspace = Workspace.of(dynamics)
        self._pilots: list[Pilot] = []
        self._usual, self._steps_per_run = self._plain_runs()
        self._dynamics = with_shortcut(dynamics, *self._stencils(self._usual[:: len(self._usual) // 40 + 1].copy()))
        self._workspace = Workspace.of(self._dynamics)
        self._step_cost = 50.0
        self._stencils(self._usual[:: len(self._usual) // 40 + 1].copy())
        self._plain_cost = self._workspace.walker.traits.cost
        self.work = 0.0
        self.fit_seconds = 0.0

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
        parameters = np.zeros((self._dynamics.encoding.size + OUTPUT_ROWS, WIDTH), np.float32)
        parameters[-OUTPUT_ROWS + CONSTANT, LINEAR_UNIT] = 1
        parameters[FIRST_HINT, LINEAR_UNIT] = slope
        return Network(parameters, -math.inf, math.inf)

    def _marked(self, network: Network, odds: float) -> Network:
        if not self._dynamics.is_steady and self._steps_per_run * odds < K("MARKMIN", 4.0):
            return network._replace(mark_odds=0.0)
        values = self._workspace.values(network, self._usual)
        phases = [values]
        if self._dynamics.horizon.scale:
            times = self._usual[:, self._dynamics.words + TIME].view(np.float64)
            phases = np.array_split(values[np.argsort(times)], min(8, len(values)))
        return network._replace(mark_odds=odds, mark_level=float(max(map(np.median, phases))) + K("ML", 0.0))

    def simulator(self, network: Network, size: int, path_length: float) -> ParticleSimulator:
        work = K("PLAIN", 0.1) * size * path_length * self._step_cost
        runs = max(int(work / self._plain_cost / self._steps_per_run), 1)
        return ParticleSimulator(self._dynamics, network, size, runs, self._steps_per_run, self._step_cost)

    def _pilot(self, simulator: ParticleSimulator, number: int, key: object, room: int, tick: Tick) -> Pilot:
        workspace = Workspace.of(self._dynamics)
        records = Records.with_room(room, self._dynamics.words + EXTRA_WORDS)
        arrivals = simulator.arrivals(workspace, key, lambda steps: tick())
        launch = simulator.launch(workspace, arrivals)
        with contextlib.suppress(Full, Abandoned):
            simulator.grow(workspace, launch, key, lambda steps: tick(), records)
        trace = Trace(records.rows[: records.used[0]], True)
        experience = experience_of(trace, launch.unit)
        generator = np.random.default_rng(stream(key))
        shares = experience.gaining / (experience.gaining.sum() or 1) + experience.visited / experience.visited.sum()
        marks = (np.arange(_STATES) + generator.random()) / _STATES * shares.sum()
        chosen = generator.permutation(np.searchsorted(np.cumsum(shares), marks).clip(max=len(shares) - 1))
        values = experience.particles[:, self._dynamics.words + VALUE].view(np.float64)
        climbing = values > simulator.network.mark_level + 1 if simulator.network.mark_odds else True
        return Pilot(
            round=number,
            value=float(trace.gains.sum()),
            particles=experience.particles[chosen],
            targets=experience.targets[chosen],
            ancestors=experience.ancestors,
            path_length=experience.path_length,
            climb_length=float((experience.gaining * climbing).sum()),
            steps=len(experience.particles),
            plain_steps=arrivals.steps,
        )

    def _explored(self, simulator: ParticleSimulator, number: int, generations: int) -> list[Pilot]:
        room = min(simulator.size * generations, 2**24 // (self._dynamics.words + EXTRA_WORDS))
        keys = [(self._key, number, part) for part in range(_POPULATIONS)]
        tasks = [partial(self._pilot, simulator, number, key, room) for key in keys]
        pilots = list(in_order(tasks, lambda: self._spend(0), self._jobs, ahead=_POPULATIONS))
        for pilot in pilots:
            self._spend(pilot.steps + pilot.plain_steps)
            self.work += pilot.steps * self._step_cost + pilot.plain_steps * self._plain_cost
        return pilots

    @property
    def reference(self) -> float:
        """The value that the recent pilots point to. Most fall short of it, and one may be far too high."""
        values = sorted(pilot.value for pilot in self._pilots[-K("RECENT", 8):] if pilot.value)
        if not values:
            return max((pilot.value for pilot in self._pilots), default=0.0)
        return values[-2] if len(values) > 2 else values[-1]

    def _lesson(self) -> Lesson:
        pilots = self._pilots[-16:]
        if not any(pilot.value for pilot in pilots):
            pilots = [max(self._pilots, key=lambda pilot: pilot.value), *pilots]
        ages = np.array([pilots[-1].round - pilot.round for pilot in pilots])
        trust = np.minimum(np.array([pilot.value for pilot in pilots]) / self.reference, 1) ** K("TP", 0.5)
        trust *= K("AGE", 0.5) ** ages
        trust /= trust.sum()
        targeted = np.ceil(trust * _STATES * K("LS", 0.3)).astype(int) * (trust > 1e-3)
        wanted = np.maximum(np.ceil(_STATES * (0.7 * trust + 0.3 * (ages == 0) / _POPULATIONS)).astype(int), targeted)
        order = self._generator.permutation(targeted.sum())
        targets = np.concatenate([pilot.targets[:count] for pilot, count in zip(pilots, targeted)])[order]
        first = np.concatenate([pilot.particles[:count] for pilot, count in zip(pilots, targeted)])[order]
        rest = np.concatenate([pilot.particles[a:b] for pilot, a, b in zip(pilots, targeted, wanted)])
        particles = np.vstack([first, self._generator.permutation(rest)])

        maker = self._workspace.maker
        stencils, count = self._stencils(particles)
        equations = Equations(stencils, maker.horizon, maker.rules.clock.discrete, np.empty(len(stencils.rates)))
        length = float(trust @ [pilot.path_length for pilot in pilots])
        self.climb_length = float(trust @ [pilot.climb_length for pilot in pilots])
        return Lesson(equations, count, targets[: count // 2], length)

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

    def train(self, most_work: float) -> ParticleSimulator:
        ceiling = math.inf
        far = float(np.median(self._workspace.values(self._straight(1.0), self._usual)))
        slope = K("BETA", 25.0) / (far or 1.0)
        odds = K("ODDS0", 0.02)
        size = K("N", 48)
        length = 100.0
        number = 0
        self.history = []
        while not self.reference:
            if number == 10:
                return simulator
            simulator = self.simulator(self._marked(self._straight(-slope), odds), size, length)
            generations = 20_000 if self._dynamics.horizon.scale else 1500 + 700 * number
            self._pilots = self._explored(simulator, number, generations)
            self._monitor.note(f"slope {slope:.3g} steps {sum(p.steps for p in self._pilots)}")
            slope *= 1.7
            number += 1
        network = simulator.network
        best, best_work, best_value = None, math.inf, 0.0
        for fits in range(K("ROUNDS", 60)):
            before = self.work
            started = time.process_time()
            lesson = self._lesson()
            fit = Fit(lesson, self._dynamics.encoding, lambda: self._spend(0), self._jobs)
            if not fits:
                network = network._replace(parameters=fit.first_parameters(self._generator))
            fitted = fit.improved(network)
            self.fit_seconds += time.process_time() - started
            self.work += fitted.work / 300 + lesson.count * self._step_cost * 20
            length = lesson.path_length
            odds *= float(np.clip(K("ODDS", 3.0) / max(self.climb_length, 6) / odds, 1 / 2, 2))
            network = Network(fitted.parameters, -K("FLOOR", 1.0), min(float(fitted.values.max()) + 1, ceiling))
            network = self._marked(network, odds)
            size = int(np.clip(K("RW", 4e6) / length / self._step_cost, K("NMIN", 24), K("NMAX", 512)))
            simulator = self.simulator(network, size, length)
            pilots = self._explored(simulator, number, int(max(10 * length, 3000)))
            self._pilots += pilots
            number += 1
            values = np.array([pilot.value for pilot in pilots])
            value = values.mean()
            ancestors = 1 / sum((p.value / values.sum()) ** 2 / p.ancestors for p in pilots if p.value) if value else 0
            spread = max(_POPULATIONS * size / ancestors - 1, 0.3) if value else math.inf
            work = 400 * spread * sum(p.steps for p in pilots) / (_POPULATIONS * size) * self._step_cost
            if best_value < self.reference / 3:
                best_work = math.inf
            if value > self.reference / 3 and work < best_work * K("NEWER", 1.3) and ancestors > 3 or best is None:
                best, best_value = self.simulator(network, int(np.clip(3 * spread, 8, 256)), length), value
                best_work = work if ancestors > 3 else math.inf
            self.history.append(f"{spread:.0f}")
            self._monitor.note(
                f"r{number} N={size} x {values / K('EXACT', 1.0)} c {spread:.1f} len {length:.0f} odds {network.mark_odds:.3f}"
                f" need {work:.1e} spent {self.work:.1e} cost {self._step_cost:.0f} runs {simulator.runs}"
            )
            if fits >= 2 and (best_work < K("STOP", 1.0) * self.work or self.work > K("MOST", 8e8)):
                break
        return best
