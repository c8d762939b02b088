"""Populations that are grown only to learn from."""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bluemoon.learning.lessons import Experience, experience_of
from bluemoon.learning.particle import VALUE, double_note
from bluemoon.learning.simulator import Launch, ParticleSimulator, Workspace
from bluemoon.learning.stencils import Horizon
from bluemoon.simulation.records import Full, Records, Trace
from bluemoon.simulation.tilted import TIME
from bluemoon.simulation.walker import Abandoned
from bluemoon.support.background import Tick
from bluemoon.support.randomness import stream

MOST_STATES = 6000  # in a lesson. A fit to more would take longer than the sampling that it saves
_MOST_WORDS = 2**23  # of the records of a pilot, which is 64 MB
_CLIMB = 1.0  # above the logarithm of the usual value, from which a particle counts as on its way
_ONE_PUT_OFF_IN = 4  # states of a pilot, which leaves most of a lesson to the times that it has really seen
_LAST_GAINS = 0.01  # the share of a pilot's gain that may come too late if it is put off


class PilotPlan(NamedTuple):
    """What a pilot grows from. Without a `launch`, it is the simulator's sample with this key."""

    simulator: ParticleSimulator
    key: object
    launch: Launch | None = None


class Pilot(NamedTuple):
    """What is kept of one population. The fields from `gain` on are all 0 if it has gained nothing."""

    particles: np.ndarray  # a sample of them at their full steps, in random order
    targets: np.ndarray  # for their values
    log_expected_gains: np.ndarray  # of what the whole population was expected still to gain at each one's step
    steps: int  # that it has taken, with what its plain runs count for
    common: float  # what its plain runs have gained
    gain: float = 0.0  # what its particles have gained
    ancestors: float = 0.0  # the effective number of first particles that the gain descends from
    share_of_hits: float = 0.0  # how much of the gain comes from the goal, which is all unless there is leniency
    path_length: float = 0.0  # the mean number of steps up to a gain
    climb_length: float = 0.0  # how many of those were in unusual states
    reach: float = 0.0  # the greatest distance from the goal of a state that gained
    spare_time: float = 0.0  # by which it could have been put off, and still have gained as much by the deadline


class _StepCounter:
    """Counts the steps of a pilot, and cuts it off by raising `Full` once they are past the `limit`."""

    def __init__(self, tick: Tick) -> None:
        self.steps = 0
        self.limit = math.inf
        self._tick = tick

    def pause(self, steps: int) -> None:
        self.steps += steps
        self._tick()
        if self.steps > self.limit:
            raise Full


def grow_pilot(plan: PilotPlan, generations: float, tick: Tick) -> Pilot:
    """Grow a population, and keep what it teaches. It is cut off after about so many generations."""
    simulator = plan.simulator
    workspace = Workspace.of(simulator.dynamics)
    counter = _StepCounter(tick)
    if plan.launch is None:
        arrivals = simulator.arrivals(workspace, plan.key, counter.pause)
        launch = simulator.launch(workspace, arrivals)
        common = simulator.common_gain(arrivals)
    else:
        launch = plan.launch
        common = 0.0

    steps_of_generations = simulator.size * generations
    steps_of_launch = 4 * len(launch.particles)  # it may have more particles than the size
    counter.limit = counter.steps + steps_of_generations + steps_of_launch
    most_records = int(min(steps_of_generations + steps_of_launch, _MOST_WORDS / simulator.trial_words))
    records = Records.with_room(most_records, simulator.trial_words)
    with contextlib.suppress(Full, Abandoned):
        simulator.grow(workspace, launch, plan.key, counter.pause, records)

    trace = Trace(records.rows[: records.used[0]], complete=True)
    if not len(trace.rows):
        return Pilot(
            particles=trace.trials,
            targets=np.zeros(0),
            log_expected_gains=np.zeros(0),
            steps=counter.steps,
            common=common,
        )
    experience = experience_of(trace, launch.log_unit)
    generator = np.random.default_rng(stream(plan.key))
    chosen = _systematic_sample(experience.gaining + experience.visited, generator)
    pilot = Pilot(
        particles=experience.particles[chosen],
        targets=experience.targets[chosen],
        log_expected_gains=experience.log_expected_gains[chosen],
        steps=counter.steps,
        common=common,
    )
    return _with_gains(pilot, trace, experience, simulator, workspace)


def _with_gains(
    pilot: Pilot, trace: Trace, experience: Experience, simulator: ParticleSimulator, workspace: Workspace
) -> Pilot:
    """Return the pilot with all that follows from the gains in its records, if it has any."""
    gains = trace.gains.sum(axis=1)
    if not experience.ancestors or not np.isfinite(gains).all():  # a poor function can make weights overflow
        return pilot
    is_gain = gains > 0
    gain_records = trace.trials[is_gain]
    gains_in_goal = gains[is_gain]
    if simulator.dynamics.leniency:
        is_hit = workspace.distances(gain_records) <= 0
        gains_in_goal = gains_in_goal * is_hit
    is_climbing = double_note(experience.particles, VALUE) > simulator.network.usual_value + _CLIMB
    gaining_particles = trace.trials[trace.parents[is_gain]]
    times_of_gains = double_note(gain_records, TIME)
    return pilot._replace(
        gain=float(gains.sum()),
        ancestors=experience.ancestors,
        share_of_hits=float(gains_in_goal.sum() / gains.sum()),
        path_length=float(experience.gaining.sum()),
        climb_length=float(experience.gaining[is_climbing].sum()),
        reach=float(workspace.distances(gaining_particles).max()),
        spare_time=_spare_time(simulator.dynamics.horizon, times_of_gains, gains[is_gain]),
    )


def _spare_time(horizon: Horizon, times: np.ndarray, gains: np.ndarray) -> float:
    """Return the time from the last of these gains that matters up to the deadline, or 0 if they cannot be put off."""
    if horizon.opens == horizon.closes:  # there is no deadline, or the goal counts at one moment only
        return 0.0
    latest = np.quantile(times, 1 - _LAST_GAINS, weights=gains, method="inverted_cdf")
    return max(horizon.closes - float(latest), 0.0)


def partly_put_off(pilot: Pilot, deadline: float) -> Pilot:
    """Return the pilot with some of its states moved later by its spare time.

    Its gains descend from a few particles, and so come at a few times. A function that knows no later ones may
    underrate every late path, which its next pilots then avoid. But a model's rates do not depend on the time, so the
    same paths could have been taken later, for the same gains.
    """
    if not pilot.spare_time:
        return pilot
    particles = pilot.particles.copy()
    times = double_note(particles, TIME)[::_ONE_PUT_OFF_IN]
    times[times + pilot.spare_time < deadline] += pilot.spare_time
    return pilot._replace(particles=particles)


def _systematic_sample(shares: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Draw MOST_STATES indices in proportion to the shares, and return them in random order."""
    points = (np.arange(MOST_STATES) + generator.random()) / MOST_STATES * shares.sum()
    indices = np.searchsorted(np.cumsum(shares), points).clip(max=len(shares) - 1)
    return generator.permutation(indices)


def ancestors_of(pilots: Sequence[Pilot]) -> float:
    """Return the effective number of first particles that all gains of these pilots descend from."""
    total = sum(pilot.gain for pilot in pilots)
    if not total:
        return 0.0
    concentration = sum((pilot.gain / total) ** 2 / pilot.ancestors for pilot in pilots if pilot.gain)
    return 1 / concentration
