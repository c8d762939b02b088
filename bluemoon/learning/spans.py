"""How far particles should glide under a value function, as measured in some states on their way."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bluemoon.learning.costs import StepCosts
from bluemoon.learning.simulator import ParticleSimulator, Workspace

_FIRST_SPAN = 6  # under a straight function, whose tilts hardly change, but whose particles need frequent resampling
_SPANS = 3, 6, 12, 24, 48  # to try in turn. With more steps, the full ones are a small part of the work anyway
_STATES = 150  # to measure in, which takes a few milliseconds
_MOST_SCATTER = 0.3  # of the masses in one generation. With more, resampling would come too late
_MOST_STALENESS = 1.5  # over a path. No span saves so much work that it would make up for more


class GlidePlan(NamedTuple):
    """How far particles are to glide, and what their steps then cost. `gliding.Glides` explains `span` and `reach`."""

    span: int
    reach: float
    step_cost: float  # the mean over full steps and glides


def first_glide_plan(
    simulator: ParticleSimulator, workspace: Workspace, particles: np.ndarray, costs: StepCosts, key: object
) -> GlidePlan:
    """Return the plan for the pilots that look for a first hit. They glide wherever that makes their steps cheaper."""
    glides = replace(simulator, span=_FIRST_SPAN).measure_glides(workspace, particles[:_STATES], key)
    step_cost = costs.mean(glides.steps, glides.new_tilts)
    if step_cost < costs.full:
        return GlidePlan(span=_FIRST_SPAN, reach=simulator.reach, step_cost=step_cost)
    return GlidePlan(span=1, reach=simulator.reach, step_cost=costs.full)


def best_glide_plan(
    simulator: ParticleSimulator,
    workspace: Workspace,
    particles: np.ndarray,
    costs: StepCosts,
    path_length: float,
    key: object,
) -> GlidePlan:
    """Return the plan that needs the least work for a given precision, going by glides from some `particles`."""
    best = GlidePlan(span=1, reach=simulator.reach, step_cost=costs.full)
    if not len(particles):
        return best
    least_work = costs.full
    for span in _SPANS:
        if span > path_length:
            break
        glides = replace(simulator, span=span).measure_glides(workspace, particles[:_STATES], (key, span))
        # The tilts are half as stale on average as at the end. Each step multiplies a sample's variance.
        staleness = path_length * glides.staleness / 2
        if not (staleness < _MOST_STALENESS and glides.scatter < _MOST_SCATTER):
            break
        step_cost = costs.mean(glides.steps, glides.new_tilts)
        work = step_cost * math.exp(staleness)
        if work < least_work:
            best = GlidePlan(span=span, reach=simulator.reach, step_cost=step_cost)
            least_work = work
    return best
