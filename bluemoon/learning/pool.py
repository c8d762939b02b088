"""The pilots of the last rounds, and the states that a lesson takes from them."""

import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bluemoon.learning.particle import VALUE, double_note
from bluemoon.learning.pilots import Pilot, partly_put_off

_TARGETED_SHARE = 0.3  # of a lesson's states. Targets are noisy, and only have to set the height of the function
_FADING = 0.5  # of a pilot's share with each round. Slower fading holds the function back on a route that it has left
# This share of a lesson comes from all pilots however they did. Otherwise a function would soon forget where it had led
# pilots astray, and do so again.
_UNTRUSTED_SHARE = 0.3
_KEPT = 16  # pilots, since older ones have faded to nothing
_RECENT = 8  # pilots, which say what the value is
_LURE = 3.0  # the logarithm of the factor by which a population may be expected to gain more than there is, by chance
_MOST_LURES = 50  # states of one pilot, which are a small part of a lesson


class Selection(NamedTuple):
    """The states for a lesson, as particles in random order. The lengths are means of those of the pilots."""

    with_targets: np.ndarray
    targets: np.ndarray
    without_targets: np.ndarray
    path_length: float
    climb_length: float

    def with_states_of(self, pilot: Pilot, count: int) -> "Selection":
        """Return the same with so many states of one more pilot in front, the usual share of them with targets."""
        targeted = int(count * _TARGETED_SHARE)
        return self._replace(
            with_targets=np.vstack([pilot.particles[:targeted], self.with_targets]),
            targets=np.append(pilot.targets[:targeted], self.targets),
            without_targets=np.vstack([pilot.particles[targeted:count], self.without_targets]),
        )


class _Contribution(NamedTuple):
    """The part of a selection that comes from one pilot."""

    with_targets: np.ndarray
    targets: np.ndarray
    without_targets: np.ndarray


class Pool:
    """The replay buffer of learning, which holds the pilots of the last rounds."""

    def __init__(self, deadline: float) -> None:
        self._deadline = deadline
        self._pilots: list[Pilot] = []
        self._ages: list[int] = []  # in rounds

    def add(self, pilots: Sequence[Pilot]) -> None:
        """Add the pilots of one more round. Old ones are dropped only if a later one has gained something."""
        self._pilots += [partly_put_off(pilot, self._deadline) for pilot in pilots]
        self._ages = [age + 1 for age in self._ages] + [0] * len(pilots)
        if any(pilot.gain for pilot in self._pilots[-_KEPT:]):
            self._pilots = self._pilots[-_KEPT:]
            self._ages = self._ages[-_KEPT:]

    @property
    def rough_value(self) -> float:
        """The mean gain that the recent pilots point to, or 0 if none has gained.

        Most pilots fall short of it, and one may be far too high. So it is the second highest of their gains.
        """
        gains = [pilot.gain for pilot in self._pilots if pilot.gain]
        recent = sorted(gains[-_RECENT:])
        if len(recent) > 2:
            return recent[-2]
        return max(recent, default=0.0)

    @property
    def mean_gain(self) -> float:
        """What the recent pilots have gained on average, with those that gained nothing."""
        return statistics.fmean(pilot.gain for pilot in self._pilots[-_RECENT:])

    @property
    def reach(self) -> float:
        """The greatest distance from the goal at which a pilot has gained."""
        return max(pilot.reach for pilot in self._pilots)

    def selection(self, size: int, generator: np.random.Generator) -> Selection:
        """Select about `size` states. A pilot gives the fewer, the older it is and the more of the value it missed."""
        ages = np.array(self._ages)
        gains = np.array([pilot.gain for pilot in self._pilots])
        found_shares = np.minimum(gains, self.rough_value) / self.rough_value
        recency = _FADING**ages
        trust = np.sqrt(found_shares) * recency
        trust /= trust.sum()
        shares = (1 - _UNTRUSTED_SHARE) * trust + _UNTRUSTED_SHARE * recency / recency.sum()
        counts = np.rint(size * shares).astype(int)
        targeted_counts = np.rint(size * _TARGETED_SHARE * trust).astype(int)

        parts = [
            self._contribution(pilot, count, targeted, is_new=age == 0)
            for pilot, count, targeted, age in zip(self._pilots, counts, targeted_counts, ages, strict=True)
        ]
        with_targets = np.concatenate([part.with_targets for part in parts])
        targets = np.concatenate([part.targets for part in parts])
        without_targets = np.concatenate([part.without_targets for part in parts])
        order = generator.permutation(len(targets))
        return Selection(
            with_targets=with_targets[order],
            targets=targets[order],
            without_targets=generator.permutation(without_targets),
            path_length=max(float(trust @ [pilot.path_length for pilot in self._pilots]), 1.0),
            climb_length=float(trust @ [pilot.climb_length for pilot in self._pilots]),
        )

    def _contribution(self, pilot: Pilot, count: int, targeted: int, is_new: bool) -> _Contribution:
        """Take up to `count` states from a pilot, of which the first `targeted` come with their targets.

        One of the others is a *lure* if its population was expected to gain far more than there is. Lures are left out,
        except for some of a pilot that `is_new`. Those get a target that is lower than their value by that excess.
        """
        others = pilot.particles[targeted:count]
        excess = pilot.log_expected_gains[targeted:count] - math.log(self.rough_value)
        is_lure = (excess > _LURE) & (pilot.gain < self.rough_value)
        most_lures = _MOST_LURES if is_new else 0
        lures = others[is_lure][:most_lures]
        targets_of_lures = double_note(lures, VALUE) - excess[is_lure][:most_lures]
        return _Contribution(
            with_targets=np.concatenate([pilot.particles[:targeted], lures]),
            targets=np.concatenate([pilot.targets[:targeted], targets_of_lures]),
            without_targets=others[~is_lure],
        )
