"""The pilots of the last rounds, and the states that a lesson takes from them."""

import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bluemoon.learning.particle import EXTRA_WORDS, VALUE
from bluemoon.learning.pilots import Pilot

_TARGETED_SHARE = 0.3  # of a lesson's states. Targets are noisy, and only have to set the level
# This share of a lesson comes from all pilots however they did, and fades more slowly. Otherwise a function would soon
# forget where it had led pilots astray, and do so again.
_UNTRUSTED_SHARE, _UNTRUSTED_FADING = 0.3, 0.8
_FADING = 0.5  # of a pilot's share with each round. Slower fading holds the function back on a route that it has left
_KEPT, _RECENT = 16, 8  # pilots: those that have not faded to nothing, and those that say what the value is
_LURE = 3.0  # the logarithm of the factor by which a population may promise more than the value, by chance
_MOST_LURES = 50  # states of one pilot


class Selection(NamedTuple):
    """The first so many `particles` have `targets`. The lengths are those of a pilot."""

    particles: np.ndarray
    targets: np.ndarray
    path_length: float
    climb_length: float


class Pool:
    def __init__(self) -> None:
        self._pilots: list[Pilot] = []
        self._ages: list[int] = []

    def add(self, pilots: Sequence[Pilot]) -> None:
        """Those of one more round. Old ones are dropped only if a later one has gained something."""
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

    @property
    def mean(self) -> float:
        """What the recent pilots have gained, with those that gained nothing."""
        return statistics.fmean(pilot.value for pilot in self._pilots[-_RECENT:])

    @property
    def reach(self) -> float:
        """The greatest distance from the goal at which a pilot has gained."""
        return max(pilot.reach for pilot in self._pilots)

    def selection(self, size: int, generator: np.random.Generator) -> Selection:
        """A pilot counts the less, the older it is and the more of the value it has missed.

        A state is a *lure* if its population was expected to gain far more than there is. Its target is lower by that.
        """
        pilots = self._pilots
        ages = np.array(self._ages)
        values = np.array([pilot.value for pilot in pilots])
        trust = np.sqrt(np.minimum(values, self.reference) / self.reference) * _FADING**ages
        trust /= trust.sum()
        memory = _UNTRUSTED_FADING**ages
        shares = (1 - _UNTRUSTED_SHARE) * trust + _UNTRUSTED_SHARE * memory / memory.sum()
        targeted = np.rint(size * _TARGETED_SHARE * trust).astype(int)
        wanted = np.rint(size * shares).astype(int)

        with_targets = []
        without = []
        for pilot, age, first, end in zip(pilots, ages, targeted, wanted, strict=True):
            with_targets.append((pilot.particles[:first], pilot.targets[:first]))
            rest = pilot.particles[first:end]
            excess = pilot.promises[first:end] - math.log(self.reference)
            is_lure = (excess > _LURE) & (pilot.value < self.reference)
            lures = rest[is_lure][: _MOST_LURES * (age == 0)]
            lure_values = lures[:, VALUE - EXTRA_WORDS].view(np.float64)
            with_targets.append((lures, lure_values - excess[is_lure][: len(lures)]))
            without.append(rest[~is_lure])
        particles, targets = map(np.concatenate, zip(*with_targets, strict=True))
        order = generator.permutation(len(targets))
        return Selection(
            particles=np.vstack([particles[order], generator.permutation(np.concatenate(without))]),
            targets=targets[order],
            path_length=max(float(trust @ [pilot.path_length for pilot in pilots]), 1.0),
            climb_length=float(trust @ [pilot.climb_length for pilot in pilots]),
        )
