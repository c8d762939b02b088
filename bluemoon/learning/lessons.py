"""What the records of a population teach: which states matter, and about what each of them is worth."""

from typing import NamedTuple

import numpy as np

from bluemoon.learning.particle import EXTRA_WORDS, GROWTH, MASS, STEPS, VALUE
from bluemoon.simulation.records import ROOT, Trace
from bluemoon.simulation.walker import END
from bluemoon.support.jit import kernel

_CHILDREN, _RETURNS, _GAINS = range(3)  # what is added up over the children of a step
_PRIOR_SHARE = 0.03  # of all gains. A generation with less mass than this says little of how its values are off


class Experience(NamedTuple):
    """The `particles` of a population at all their full steps, with `targets` for their values.

    Each stands for its glide too. `gaining` says how much of all gains came through it, times that number of steps.
    `visited` is its share of all steps if the values were right. The gains descend from so many `ancestors`, if those
    had equal shares. `promises` are the logarithms of what the whole population was expected to gain at each step.
    """

    particles: np.ndarray
    targets: np.ndarray
    gaining: np.ndarray
    visited: np.ndarray
    promises: np.ndarray
    ancestors: float


@kernel
def _count_generations(parents: np.ndarray, generations: np.ndarray) -> None:
    for number in range(len(parents)):
        if parents[number] != ROOT:
            generations[number] = generations[parents[number]] + 1


@kernel
def _pass_back(
    parents: np.ndarray,
    notes: np.ndarray,
    gains: np.ndarray,
    unknown: np.ndarray,
    returns: np.ndarray,
    work: np.ndarray,
) -> None:
    """Find each step's return, which is what it went on to gain relative to its mass, and its descendants' gains.

    Where resampling ended a particle, what would have followed is taken to have the `unknown` return.
    """
    for number in range(len(parents) - 1, -1, -1):
        later = work[number, _RETURNS] / work[number, _CHILDREN] if work[number, _CHILDREN] else unknown[number]
        returns[number] = gains[number] / notes[number, MASS] + notes[number, GROWTH] * later
        work[number, _GAINS] += gains[number]
        parent = parents[number]
        if parent != ROOT:
            work[parent, _RETURNS] += returns[number]
            work[parent, _CHILDREN] += 1
            work[parent, _GAINS] += work[number, _GAINS]


@np.errstate(all="ignore")  # a poor function makes masses overflow, and those steps are left out
def experience_of(trace: Trace, unit: float) -> Experience:
    """A mass of 1 stood for a gain of exp(`unit`)."""
    is_step = trace.levels != END
    numbers = np.append(np.cumsum(is_step) - 1, ROOT)
    particles = trace.trials[is_step]
    parents = numbers[trace.parents[is_step]]
    notes = particles[:, -EXTRA_WORDS:].view(np.float64)
    steps = particles[:, STEPS - EXTRA_WORDS]
    gains = np.bincount(numbers[trace.parents[~is_step]], trace.gains[~is_step].sum(axis=1), len(particles))
    gains = np.exp(np.log(gains, out=np.full(len(gains), -np.inf), where=gains > 0) - unit)

    # A whole generation's return is known far better than any one particle's.
    generations = np.zeros(len(particles), np.int64)
    _count_generations(parents, generations)
    masses = np.append(np.bincount(generations, notes[:, MASS]), 0.0)
    later_gains = np.append(np.cumsum(np.bincount(generations, gains)[::-1])[::-1], 0.0)
    promises = unit + np.log(masses[generations])
    if not 0 < later_gains[0] < np.inf:
        visited = notes[:, MASS] / masses[generations] * steps
        return Experience(
            particles=particles,
            targets=notes[:, VALUE],
            gaining=0 * visited,
            visited=visited / visited.sum(),
            promises=promises,
            ancestors=0.0,
        )
    prior = _PRIOR_SHARE * later_gains[0]
    usual_returns = (later_gains + prior) / (masses + prior)

    returns = np.empty(len(particles))
    work = np.zeros((len(particles), 3))
    _pass_back(parents, notes, gains, usual_returns[generations + 1], returns, work)
    gaining = work[:, _GAINS] / later_gains[0]
    is_useful = (returns > 0) & (returns < np.inf)
    visited = notes[:, MASS] * usual_returns[generations] * steps * is_useful
    return Experience(
        particles=particles,
        targets=notes[:, VALUE] + np.log(np.where(is_useful, returns, 1.0)),
        gaining=gaining * steps * is_useful,
        visited=visited / visited.sum(),
        promises=promises,
        ancestors=1 / float(np.square(gaining[parents == ROOT]).sum()),
    )
