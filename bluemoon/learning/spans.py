"""How far particles should glide under a value function, as measured in some states on their way."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bluemoon.learning.census import StepCosts
from bluemoon.learning.simulator import ParticleSimulator, Workspace

_FIRST_SPAN = 6  # under a straight function, whose tilts hardly change, but whose particles need frequent resampling
_SPANS = 3, 6, 12, 24, 48  # steps. With more, the full ones are a small part of the work anyway
_LEAST_GENERATIONS = 8  # of a path, so that the population can be resampled several times on the way
_STATES = 150  # to measure in, which takes a few milliseconds
_MOST_SCATTER = 0.3  # of the masses in one generation. With more, resampling would come too late
_MOST_STALENESS = 1.5  # over a path. No span saves so much work that it would make up for more


class Gliding(NamedTuple):
    """`gliding.Glides` explains the `span` and the `reach`. `step_cost` is the mean over full steps and glides."""

    span: int
    reach: float
    step_cost: float


def first_gliding(
    simulator: ParticleSimulator, workspace: Workspace, particles: np.ndarray, costs: StepCosts, key: object
) -> Gliding:
    """For the pilots that look for a first hit. They glide wherever that makes their steps cheaper."""
    glided = replace(simulator, span=_FIRST_SPAN).glides_from(workspace, particles[:_STATES], key)
    step_cost = costs.mean(glided.steps, glided.new_tilts)
    if step_cost < costs.full:
        return Gliding(_FIRST_SPAN, 0.0, step_cost)
    return Gliding(1, 0.0, costs.full)


def best_gliding(
    simulator: ParticleSimulator,
    workspace: Workspace,
    particles: np.ndarray,
    costs: StepCosts,
    path_length: float,
    key: object,
) -> Gliding:
    """That which needs the least work for a given precision, going by glides from the states of some `particles`."""
    best = Gliding(1, simulator.reach, costs.full)
    least_work = costs.full
    for span in _SPANS:
        if span * _LEAST_GENERATIONS > path_length or not len(particles):
            break
        glided = replace(simulator, span=span).glides_from(workspace, particles[:_STATES], (key, span))
        # The tilts are half as stale on average as at the end. Each step multiplies a sample's variance.
        staleness = path_length * glided.staleness / 2
        if not (staleness < _MOST_STALENESS and glided.scatter < _MOST_SCATTER):
            break
        step_cost = costs.mean(glided.steps, glided.new_tilts)
        work = step_cost * math.exp(staleness)
        if work < least_work:
            best = Gliding(span, simulator.reach, step_cost)
            least_work = work
    return best
