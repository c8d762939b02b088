"""What the records of a population teach: which states matter, and about what each of them is worth.

The *return* of a step is what its particle went on to gain, relative to its mass. It would be 1 under exact values.
"""

from typing import NamedTuple

import numpy as np

from bluemoon.learning.particle import EXTRA_WORDS, GROWTH, MASS, STEPS, VALUE
from bluemoon.simulation.records import ROOT, Trace
from bluemoon.simulation.walker import END
from bluemoon.support.jit import kernel

_PRIOR_SHARE = 0.03  # of all gains. A generation with less mass than this says little of how its values are off


class Experience(NamedTuple):
    """What one population has found out. The arrays have an entry for each full step, which includes its glide."""

    particles: np.ndarray  # as they were at that step
    targets: np.ndarray  # for their values
    gaining: np.ndarray  # the share of all gains that came through the step, times its number of steps
    visited: np.ndarray  # its share of all steps, if the values were right
    log_expected_gains: np.ndarray  # of what the whole population was expected still to gain at that step
    ancestors: float  # the effective number of first particles that the gains descend from, or 0 without gains


class _Tree(NamedTuple):
    """The full steps of a population, each after its parent. Gains are in units of mass."""

    parents: np.ndarray
    notes: np.ndarray  # those of each step's particle, all read as doubles
    gains: np.ndarray  # what the step itself gained


class _Outcomes(NamedTuple):
    """What came of each step of a tree."""

    returns: np.ndarray
    all_gains: np.ndarray  # its own and those of its descendants
    children: np.ndarray  # their number
    returns_of_children: np.ndarray  # their sum


@kernel
def _count_generations(parents: np.ndarray, generations: np.ndarray) -> None:
    """Write for each step how many lead up to it. `generations` must be all 0 before."""
    for number in range(len(parents)):
        if parents[number] != ROOT:
            generations[number] = generations[parents[number]] + 1


@kernel
def _pass_back(tree: _Tree, unknown_returns: np.ndarray, outcomes: _Outcomes) -> None:
    """Fill in the outcomes from the last step to the first. They must be all 0 before.

    Where resampling ended a particle, what would have followed is taken to have that step's `unknown_returns`.
    """
    for number in range(len(tree.parents) - 1, -1, -1):
        if outcomes.children[number]:
            later_return = outcomes.returns_of_children[number] / outcomes.children[number]
        else:
            later_return = unknown_returns[number]
        own_return = tree.gains[number] / tree.notes[number, MASS]
        outcomes.returns[number] = own_return + tree.notes[number, GROWTH] * later_return
        outcomes.all_gains[number] += tree.gains[number]

        parent = tree.parents[number]
        if parent != ROOT:
            outcomes.returns_of_children[parent] += outcomes.returns[number]
            outcomes.children[parent] += 1
            outcomes.all_gains[parent] += outcomes.all_gains[number]


def _tree_of(trace: Trace, is_step: np.ndarray, particles: np.ndarray, log_unit: float) -> _Tree:
    """Return the tree of the records that are steps and hold these `particles`. All other records are their gains."""
    step_numbers = np.append(np.cumsum(is_step) - 1, ROOT)  # the index ROOT finds the last entry
    gaining_steps = step_numbers[trace.parents[~is_step]]
    gains = np.bincount(gaining_steps, weights=trace.gains[~is_step].sum(axis=1), minlength=len(particles))
    log_gains = np.log(gains, out=np.full(len(gains), -np.inf), where=gains > 0)
    return _Tree(
        parents=step_numbers[trace.parents[is_step]],
        notes=particles[:, -EXTRA_WORDS:].view(np.float64),
        gains=np.exp(log_gains - log_unit),
    )


def _outcomes_of(tree: _Tree, unknown_returns: np.ndarray) -> _Outcomes:
    count = len(tree.parents)
    outcomes = _Outcomes(
        returns=np.zeros(count),
        all_gains=np.zeros(count),
        children=np.zeros(count),
        returns_of_children=np.zeros(count),
    )
    _pass_back(tree, unknown_returns, outcomes)
    return outcomes


@np.errstate(all="ignore")  # a poor function makes masses overflow, and those steps are left out
def experience_of(trace: Trace, log_unit: float) -> Experience:
    """Work out what the records of a population teach. A mass of 1 stood for a gain of exp(`log_unit`)."""
    is_step = trace.levels != END
    particles = trace.trials[is_step]
    tree = _tree_of(trace, is_step, particles, log_unit)
    masses = tree.notes[:, MASS]
    values = tree.notes[:, VALUE]
    steps = particles[:, STEPS - EXTRA_WORDS]

    # For each generation, and for an empty one after the last: its mass, and all gains from then on.
    generations = np.zeros(len(particles), np.int64)
    _count_generations(tree.parents, generations)
    generation_masses = np.append(np.bincount(generations, weights=masses), 0.0)
    generation_gains = np.bincount(generations, weights=tree.gains)
    later_gains = np.append(np.cumsum(generation_gains[::-1])[::-1], 0.0)
    total_gain = later_gains[0]
    log_expected_gains = log_unit + np.log(generation_masses[generations])

    if not 0 < total_gain < np.inf:
        visited = masses / generation_masses[generations] * steps
        return Experience(
            particles=particles,
            targets=values,
            gaining=np.zeros(len(particles)),
            visited=visited / visited.sum(),
            log_expected_gains=log_expected_gains,
            ancestors=0.0,
        )

    # A whole generation's return is known far better than any one particle's.
    prior = _PRIOR_SHARE * total_gain
    generation_returns = (later_gains + prior) / (generation_masses + prior)
    outcomes = _outcomes_of(tree, unknown_returns=generation_returns[generations + 1])
    shares_of_gain = outcomes.all_gains / total_gain
    is_useful = (outcomes.returns > 0) & (outcomes.returns < np.inf)
    visited = masses * generation_returns[generations] * steps * is_useful
    return Experience(
        particles=particles,
        targets=values + np.log(np.where(is_useful, outcomes.returns, 1.0)),
        gaining=shares_of_gain * steps * is_useful,
        visited=visited / visited.sum(),
        log_expected_gains=log_expected_gains,
        ancestors=1 / float(np.square(shares_of_gain[tree.parents == ROOT]).sum()),
    )
