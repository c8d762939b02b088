"""Populations that are grown only to learn from, and the states that a lesson takes from them."""

import contextlib
from typing import NamedTuple

import numpy as np

from bluemoon.background import Tick
from bluemoon.learning.knob import K
from bluemoon.learning.lessons import experience_of
from bluemoon.learning.population import VALUE
from bluemoon.learning.simulator import ParticleSimulator, Workspace
from bluemoon.randomness import stream
from bluemoon.simulation.records import Full, Records, Trace
from bluemoon.simulation.walker import Abandoned

STATES = K("NS", 1500)  # in a lesson, which is several for each parameter of a usual network
_MOST_WORDS = 2**23  # of the records of a pilot, which is 64 MB
_TARGETED_SHARE = K("LS", 0.3)  # of a lesson's states. Targets are noisy, and only have to set the level
_LATEST_SHARE = 0.3  # of a lesson comes from the latest pilots however they did, so that their faults get mended
_FADING = K("AGE", 0.5)  # of a pilot's share with each round
_KEPT, _RECENT = 16, K("RECENT", 8)  # pilots. Older ones would have faded to nothing
_CLIMB = 1.0  # above the logarithm of the usual value, from which a particle counts as on its way


class Pilot(NamedTuple):
    """What is kept of one population: some of its `particles` in random order, with `targets` for their values.

    It gained `value`, which descends from so many `ancestors`. A path to the goal took `path_length` steps, of which
    `climb_length` were in unusual states. Under leniency, only a `share_of_hits` of its value comes from the goal.
    """

    value: float
    particles: np.ndarray
    targets: np.ndarray
    ancestors: float
    path_length: float
    climb_length: float
    steps: int
    share_of_hits: float = 1.0


def grow_pilot(simulator: ParticleSimulator, key: object, generations: float, tick: Tick) -> Pilot:
    """The same population as the sample with this key, though it is cut off after about so many generations."""
    steps = 0

    def pause(taken: int) -> None:
        nonlocal steps
        steps += taken
        tick()

    workspace = Workspace.of(simulator.dynamics)
    room = int(min(simulator.size * generations, _MOST_WORDS / simulator.trial_words))
    records = Records.with_room(room, simulator.trial_words)
    launch = simulator.launch(workspace, simulator.arrivals(workspace, key, pause))
    with contextlib.suppress(Full, Abandoned):
        simulator.grow(workspace, launch, key, pause, records)
    trace = Trace(records.rows[: records.used[0]], complete=True)
    if not len(trace.rows):
        return Pilot(0.0, launch.particles, np.zeros(0), 0.0, 0.0, 0.0, steps)

    experience = experience_of(trace, launch.unit)
    shares = experience.gaining + experience.visited / experience.visited.sum()
    generator = np.random.default_rng(stream(key))
    marks = (np.arange(STATES) + generator.random()) / STATES * shares.sum()
    chosen = generator.permutation(np.searchsorted(np.cumsum(shares), marks).clip(max=len(shares) - 1))
    values = experience.particles[:, simulator.dynamics.words + VALUE].view(np.float64)
    is_climbing = values > simulator.network.mark_level + _CLIMB
    return Pilot(
        value=float(trace.gains.sum()) if experience.ancestors else 0.0,
        particles=experience.particles[chosen],
        targets=experience.targets[chosen],
        ancestors=experience.ancestors,
        path_length=experience.path_length,
        climb_length=float(experience.gaining[is_climbing].sum()),
        steps=steps,
        share_of_hits=_share_of_hits(trace, workspace) if simulator.dynamics.leniency else 1.0,
    )


def _share_of_hits(trace: Trace, workspace: Workspace) -> float:
    gains = trace.gains.sum(axis=1)
    is_hit = workspace.distances(trace.trials[gains > 0]) <= 0
    return float(gains[gains > 0] @ is_hit / (gains.sum() or 1))


def ancestors_of(pilots: list[Pilot]) -> float:
    """How many first particles, if they had equal shares, all gains of these pilots descend from."""
    total = sum(pilot.value for pilot in pilots)
    return 1 / sum((pilot.value / total) ** 2 / pilot.ancestors for pilot in pilots if pilot.value) if total else 0.0


class Selection(NamedTuple):
    """The first so many `particles` have `targets`. The lengths are those of a pilot."""

    particles: np.ndarray
    targets: np.ndarray
    path_length: float
    climb_length: float


class Pool:
    """The pilots of the last rounds for one goal."""

    def __init__(self) -> None:
        self._pilots: list[Pilot] = []
        self._ages: list[int] = []

    def add(self, pilots: list[Pilot]) -> None:
        """Those of one more round. The best of all is never dropped while the others have gained nothing."""
        self._pilots += pilots
        self._ages = [age + 1 for age in self._ages] + [0] * len(pilots)
        if any(pilot.value for pilot in self._pilots[-_KEPT:]):
            del self._pilots[:-_KEPT], self._ages[:-_KEPT]

    @property
    def reference(self) -> float:
        """The value that the recent pilots point to. Most fall short of it, and one may be far too high."""
        values = sorted([pilot.value for pilot in self._pilots if pilot.value][-_RECENT:])
        if len(values) > 2:
            return values[-2]
        return values[-1] if values else 0.0

    def selection(self, generator: np.random.Generator) -> Selection:
        """A pilot counts the less, the older it is and the more of the value it has missed."""
        pilots = self._pilots
        ages = np.array(self._ages)
        values = np.array([pilot.value for pilot in pilots])
        trust = np.minimum(values / self.reference, 1) ** K("TP", 0.5) * _FADING**ages
        trust /= trust.sum()
        shares = (1 - _LATEST_SHARE) * trust + _LATEST_SHARE * (ages == 0) / (ages == 0).sum()
        targeted = np.rint(STATES * _TARGETED_SHARE * trust).astype(int)
        wanted = np.rint(STATES * shares).astype(int)

        counts = list(zip(pilots, targeted, wanted, strict=True))
        order = generator.permutation(targeted.sum())
        first = np.concatenate([pilot.particles[:count] for pilot, count, _ in counts])
        targets = np.concatenate([pilot.targets[:count] for pilot, count, _ in counts])
        others = np.concatenate([pilot.particles[count:end] for pilot, count, end in counts])
        return Selection(
            particles=np.vstack([first[order], generator.permutation(others)]),
            targets=targets[order],
            path_length=float(trust @ [pilot.path_length for pilot in pilots]),
            climb_length=float(trust @ [pilot.climb_length for pilot in pilots]),
        )
