"""Populations that are grown only to learn from."""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bluemoon.learning.lessons import experience_of
from bluemoon.learning.particle import VALUE
from bluemoon.learning.simulator import Launch, ParticleSimulator, Workspace
from bluemoon.simulation.records import Full, Records, Trace
from bluemoon.simulation.walker import Abandoned
from bluemoon.support.background import Tick
from bluemoon.support.randomness import stream

MOST_STATES = 6000  # in a lesson. A fit to more would take longer than the sampling that it saves
_MOST_WORDS = 2**23  # of the records of a pilot, which is 64 MB
_CLIMB = 1.0  # above the logarithm of the usual value, from which a particle counts as on its way


class Pilot(NamedTuple):
    """What is kept of one population: some of its `particles` in random order, with `targets` for their values.

    `promises` are the logarithms of what the whole population was expected to gain at each one's step. It did gain
    `value`, which descends from so many `ancestors`, and its plain runs gained `common`. Under leniency, only a
    `share_of_hits` of the value comes from the goal. A path there took `path_length` steps, of which `climb_length`
    were in unusual states. No state that gained was further from the goal than `reach`.
    """

    particles: np.ndarray
    targets: np.ndarray
    promises: np.ndarray
    steps: int
    common: float
    value: float = 0.0
    ancestors: float = 0.0
    share_of_hits: float = 0.0
    path_length: float = 0.0
    climb_length: float = 0.0
    reach: float = 0.0


def grow_pilot(
    simulator: ParticleSimulator, key: object, generations: float, launch: Launch | None, tick: Tick
) -> Pilot:
    """Unless a `launch` is given, it is the sample with this key. It is cut off after about so many generations."""
    steps = 0
    most_steps = math.inf

    def pause(taken: int) -> None:
        nonlocal steps
        steps += taken
        tick()
        if steps > most_steps:
            raise Full

    workspace = Workspace.of(simulator.dynamics)
    common = 0.0
    if not launch:
        arrivals = simulator.arrivals(workspace, key, pause)
        launch = simulator.launch(workspace, arrivals)
        common = simulator.common_gain(arrivals)
    room = min(simulator.size * generations + 4 * len(launch.particles), _MOST_WORDS / simulator.trial_words)
    records = Records.with_room(int(room), simulator.trial_words)
    most_steps = steps + simulator.size * generations + 4 * len(launch.particles)
    with contextlib.suppress(Full, Abandoned):
        simulator.grow(workspace, launch, key, pause, records)
    trace = Trace(records.rows[: records.used[0]], complete=True)
    if not len(trace.rows):
        return Pilot(trace.trials, np.zeros(0), np.zeros(0), steps, common)

    experience = experience_of(trace, launch.unit)
    chosen = _drawn(experience.gaining + experience.visited, np.random.default_rng(stream(key)))
    pilot = Pilot(experience.particles[chosen], experience.targets[chosen], experience.promises[chosen], steps, common)
    gains = trace.gains.sum(axis=1)
    if not (experience.ancestors and np.isfinite(gains).all()):  # a poor function can make weights overflow
        return pilot
    values = experience.particles[:, simulator.dynamics.words + VALUE].view(np.float64)
    if simulator.dynamics.leniency:
        is_hit = workspace.distances(trace.trials[gains > 0]) <= 0
    else:
        is_hit = True
    gaining_states = trace.trials[trace.parents[gains > 0]]
    return pilot._replace(
        value=float(gains.sum()),
        ancestors=experience.ancestors,
        share_of_hits=float((gains[gains > 0] * is_hit).sum() / gains.sum()),
        path_length=float(experience.gaining.sum()),
        climb_length=float(experience.gaining[values > simulator.network.mark_level + _CLIMB].sum()),
        reach=float(workspace.distances(gaining_states).max()),
    )


def _drawn(shares: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """A systematic sample of MOST_STATES numbers, shuffled."""
    marks = (np.arange(MOST_STATES) + generator.random()) / MOST_STATES * shares.sum()
    return generator.permutation(np.searchsorted(np.cumsum(shares), marks).clip(max=len(shares) - 1))


def ancestors_of(pilots: Sequence[Pilot]) -> float:
    """How many first particles, if they had equal shares, all gains of these pilots descend from."""
    total = sum(pilot.value for pilot in pilots)
    if total:
        return 1 / sum((pilot.value / total) ** 2 / pilot.ancestors for pilot in pilots if pilot.value)
    return 0.0
