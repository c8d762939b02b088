"""A fault tree at one moment, or in the long run: which events have failed, and how that bears on the top."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from bluemoon.model.fault_tree import FaultTree
from bluemoon.modular.renewals import Cycles
from bluemoon.modular.system import HOLDS, System
from bluemoon.values import EventImportance

Condition = Mapping[int, np.ndarray]  # for some groups, the mask of the states that they are in

_ENTRIES_AT_ONCE = 2**20  # of the masses of all conditions that are worked on together, which take 8 MB
_NOISE = 1e-12  # of two probabilities, below which rounding leaves their difference fewer than three digits
_TOLERANCE = 1e-6  # of the integral over a cycle, since an explanation is shown with three digits


class Snapshot:
    """The `system` of a tree at a `time`. Under renewals it is a mixture over the ages of a cycle, in the long run.

    `failed` has, for each event that matters, the mask of the states of its group in which it has failed by itself.
    The `background` has the events that are sure to have failed from the start.
    """

    def __init__(self, tree: FaultTree, system: System, time: float) -> None:
        self.system = system
        self._weights, self._distributions = _mixture(system, time)
        self._masses = system.masses(self._distributions)
        self.top = float(self._weights @ system.sides(self._masses)[:, HOLDS])

        groups = system.split.groups
        homes = {}
        for group in system.goal.atoms:
            for position, variable in enumerate(groups[group].variables):
                homes[variable] = group, position
        self.background: set[str] = set()
        self.group_of: dict[str, int] = {}
        self.events_of = defaultdict[int, list[str]](list)
        self.failed: dict[str, np.ndarray] = {}
        for name, (variable, value) in tree.events.items():
            if variable not in homes:
                continue
            group, position = homes[variable]
            has_failed = system.parts[group].numbers[:, position] == value
            if has_failed.all():
                self.background.add(name)
                continue
            self.group_of[name] = group
            self.events_of[group].append(name)
            self.failed[name] = has_failed

    def all_failed(self, names: Iterable[str]) -> dict[int, np.ndarray]:
        """The condition that all these events have failed."""
        condition: dict[int, np.ndarray] = {}
        for name in names:
            group = self.group_of[name]
            condition[group] = condition.get(group, True) & self.failed[name]
        return condition

    def distribution_of(self, group: int) -> np.ndarray:
        return np.asarray(self._weights @ self._of_group(group))

    def failures_in(self, group: int) -> np.ndarray:
        """A row for each state of a group, which says which of its events have failed."""
        columns = [self.failed[name] for name in self.events_of[group]]
        return np.array(columns, np.bool_).reshape(-1, self.system.parts[group].size).T

    def joint(self, conditions: Iterable[Condition]) -> Iterator[np.ndarray]:
        """For each condition, the probabilities that it holds while the top has failed, and while the top has not."""
        return self._joint(conditions, self._masses, self._weights, is_by_chance=True)

    def importances(self) -> list[EventImportance]:
        """The importance of each event that matters, with the greatest Fussell-Vesely importance first."""
        found = []
        if_failed = self.joint({self.group_of[name]: mask} for name, mask in self.failed.items())
        if_working = self.joint({self.group_of[name]: ~mask} for name, mask in self.failed.items())
        for name, failed, working in zip(self.failed, if_failed, if_working, strict=True):
            probability = float(failed.sum())
            can_matter = self.group_of[name] in self.system.deciding_groups
            birnbaum = _difference(failed, working) if can_matter else 0.0
            share = None if birnbaum is None else min(probability * birnbaum / self.top, 1.0)
            found.append(EventImportance(name, probability, share, birnbaum, name in self.single_points))
        return sorted(found, key=lambda event: -without_rounding(event.fussell_vesely or 0.0))

    @cached_property
    def single_points(self) -> set[str]:
        """The events that can fail the top while all others work."""
        counts = {group: self.failures_in(group).sum(axis=1) for group in self.system.goal.atoms}
        intact = np.zeros((1, self._masses.shape[1]))
        for group, count in counts.items():
            self._restrict(intact, group, 1.0 * (count == count.min())[None])
        is_alone = {group: count == 1 for group, count in counts.items()}
        alone = ({self.group_of[name]: mask & is_alone[self.group_of[name]]} for name, mask in self.failed.items())
        chances = self._joint(alone, intact, np.ones(1), is_by_chance=False)
        return {name for name, (with_top, _) in zip(self.failed, chances, strict=True) if with_top > 0}

    def _of_group(self, group: int) -> np.ndarray:
        return self._distributions[:, self.system.ensemble.states_of(self.system.parts[group])]

    def _restrict(self, masses: np.ndarray, group: int, of_states: np.ndarray) -> None:
        """Give a group's classes the masses that follow from those of its states."""
        classes = self.system.class_ranges[group]
        membership = self.system.classes_of(group)[:, None] == np.arange(len(classes))
        masses[:, classes.start : classes.stop] = of_states @ membership

    def _joint(
        self, conditions: Iterable[Condition], masses: np.ndarray, weights: np.ndarray, *, is_by_chance: bool
    ) -> Iterator[np.ndarray]:
        """As `joint`. Unless it `is_by_chance`, all states that meet a condition count alike."""
        remaining = iter(conditions)
        at_once = max(_ENTRIES_AT_ONCE // max(masses.size, 1), 1)
        while batch := list(itertools.islice(remaining, at_once)):
            self.system.monitor.tick("weighing the events")
            all_masses = np.tile(masses, (len(batch), 1, 1))
            all_weights = np.tile(weights, (len(batch), 1))
            for condition, own_masses, own_weights in zip(batch, all_masses, all_weights, strict=True):
                for group, mask in condition.items():
                    of_states = self._of_group(group) * mask if is_by_chance else 1.0 * mask[None]
                    self._restrict(own_masses, group, of_states)
                    own_weights *= of_states.sum(axis=1)
            sides = self.system.sides(all_masses.reshape(all_weights.size, -1)).reshape(len(batch), -1, 2)
            yield from (all_weights[:, :, None] * sides).sum(axis=1)


def without_rounding(share: float) -> float:
    """A share to nine digits, so that rounding does not shuffle like events or sets when they are sorted."""
    return float(f"{share:.8e}")


def _mixture(system: System, time: float) -> tuple[np.ndarray, np.ndarray]:
    """Weights, and for each a distribution of the ensemble under which its groups are independent."""
    if not system.clock:
        return np.ones(1), system.ensemble.at(time).values[None]
    cycles = Cycles(system, _TOLERANCE)
    _, weights, distributions = cycles.over_ages(keeps_times=True)
    weights = weights * [cycles.survival(distribution) for distribution in distributions]
    return weights / weights.sum(), np.array(distributions)


def _difference(if_failed: Sequence[float] | np.ndarray, if_working: Sequence[float] | np.ndarray) -> float | None:
    """How much likelier the top is to have failed under the first of two conditions.

    It is None if one of them is impossible, or if the difference is lost in rounding.
    """
    if not (sum(if_failed) and sum(if_working)):
        return None
    top_if_failed, no_top_if_failed = np.array(if_failed) / sum(if_failed)
    top_if_working, no_top_if_working = np.array(if_working) / sum(if_working)
    # Whichever of the two sides is the smaller has more digits to tell them apart.
    if top_if_working < 0.5:
        more = top_if_failed
        less = top_if_working
    else:
        more = no_top_if_working
        less = no_top_if_failed
    if abs(more - less) < _NOISE * (more + less):
        return None
    return float(more - less)
