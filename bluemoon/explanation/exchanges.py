"""Splitting kinds of variables whose commands are alike, but which do not mean the same for the event."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bluemoon.compiler.layout import Layout
from bluemoon.explanation.changes import Changes, Worth, are_alike
from bluemoon.explanation.kinds import Kind

_TESTED_PATHS = 24  # that need a variable. A difference that none of them shows would hardly change a share
_PROMINENCE = 2  # times as often as any other, for a variable to be needed. Like rates differ by less
_BEYOND_CHANCE = 4  # standard deviations between two counts of paths


class Demand(NamedTuple):
    """What the paths must achieve: the `worth` that they have in their `states`, of which each path has one."""

    worth: Worth
    states: np.ndarray


class Splitter:
    """Splits kinds by the `demands` on some paths, and by the essential `changes` of those."""

    def __init__(self, changes: Changes, demands: Sequence[Demand], layout: Layout) -> None:
        self._demands = demands
        self._fields = np.array(layout.fields)
        firsts = changes.starts[:-1]
        variables = changes.variables[firsts]
        by_variable = np.argsort(variables, kind="stable")
        needs = np.bincount(variables, minlength=len(layout.variables))
        self._paths = np.split(changes.paths[firsts][by_variable], np.cumsum(needs))
        # Of several variables that one step changes, it is arbitrary which count as needed, so none stands out by that.
        entries = changes.entries[firsts]
        is_alone = np.bincount(entries)[entries] == 1
        self._counts = np.bincount(variables[is_alone], minlength=len(layout.variables))

    def split(self, kind: Kind) -> Iterator[Kind]:
        """The parts of a kind, within each of which both the goal and the model treat the members alike."""
        for exchangeable in self._classes(kind.members):
            for members in self._by_prominence(exchangeable):
                yield replace(kind, members=tuple(sorted(members)))

    def _classes(self, members: Sequence[int]) -> list[list[int]]:
        """Sorts the members into classes, within which any two can be exchanged without harm to a demand."""
        first, *others = members
        classes = [[first]]
        for member in others:
            fits = self._can_be_exchanged(member, [members[0] for members in classes])
            if fits.any():
                classes[int(fits.argmax())].append(member)
            else:
                classes.append([member])
        return classes

    def _can_be_exchanged(self, variable: int, others: Sequence[int]) -> np.ndarray:
        """For each of the `others`, whether paths that need it or the variable do as well with the two exchanged."""
        own = self._paths[variable][:_TESTED_PATHS]
        tested = [np.append(own, self._paths[other][:_TESTED_PATHS]) for other in others]
        paths = np.concatenate(tested)
        positions = np.repeat(np.arange(len(others)), [len(some) for some in tested])
        failures = np.zeros(len(others))
        if len(paths):
            for worth, states in self._demands:
                exchanged = self._exchanged(states[paths], variable, np.array(others)[positions])
                is_harmed = ~are_alike(worth(exchanged), worth(states[paths]))
                failures += np.bincount(positions, is_harmed, len(others))
        return failures == 0

    def _exchanged(self, states: np.ndarray, variable: int, others: np.ndarray) -> np.ndarray:
        """The states, each with the values of the variable and of its one of the `others` exchanged."""
        states = states.copy()
        rows = np.arange(len(states))
        word, shift, mask = self._fields[variable]
        words, shifts, _ = self._fields[others].T
        differences = ((states[:, word] >> shift) ^ (states[rows, words] >> shifts)) & mask
        states[:, word] ^= differences << shift
        states[rows, words] ^= differences << shifts
        return states

    def _by_prominence(self, members: Sequence[int]) -> Iterator[list[int]]:
        """Cuts off members that paths need far more often than the rest, as a part is that overloads the others."""
        ranked = sorted(members, key=lambda member: -self._counts[member])
        part = [ranked[0]]
        for member in ranked[1:]:
            more = self._counts[part[-1]]
            fewer = self._counts[member]
            is_beyond_chance = more - fewer > _BEYOND_CHANCE * np.sqrt(more + fewer)
            if more >= _PROMINENCE * fewer and is_beyond_chance:
                yield part
                part = []
            part.append(member)
        yield part
