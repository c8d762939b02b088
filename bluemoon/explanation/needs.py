"""What each path needs for its goal, and which variables can stand in for each other in that."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bluemoon.compiler.layout import Layout
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.explanation.changes import Changes, Test, essential, lasting_changes
from bluemoon.explanation.likeness import Kind
from bluemoon.explanation.paths import Paths
from bluemoon.explanation.replay import can_change
from bluemoon.explanation.setting import Setting


class _Condition(NamedTuple):
    """It holds in all the `states`."""

    test: Test
    states: np.ndarray


def needs_of(
    paths: Paths, setting: Setting, kinds: Sequence[Kind], whole: Callable[[], SuccessorFunction] | None
) -> tuple[Changes, list[Kind]]:
    """The essential changes, and the kinds once those are split whose members the goal tells apart."""
    layout = setting.layout
    ends = paths.states[paths.lasts]
    changes = lasting_changes(paths, layout, sorted(member for kind in kinds for member in kind.members))
    is_last = changes.entries == paths.lasts[changes.paths]
    if setting.is_avoidance:  # there is no goal to test, so the variables that the last step sets are taken to matter
        return changes.where(np.repeat(is_last[changes.starts[1:] - 1], np.diff(changes.starts))), list(kinds)
    counters = np.zeros(len(layout.variables), np.bool_)
    counters[[member for kind in kinds if kind.is_counter for member in kind.members]] = True
    needed = essential(changes, ends, layout, setting.goal, counters)
    conditions = [_Condition(setting.goal, ends)]
    # Where the goal is only a flag, what matters is what allowed the last step to set it.
    has_more = np.bincount(changes.paths, needed & (~is_last | counters[changes.variables]), len(paths)) > 0
    flagged = ~has_more[changes.paths]
    if whole and (flagged & ~is_last).any():
        enabled = partial(can_change, whole(), layout.mask_of(np.unique(changes.variables[flagged & needed]).tolist()))
        before = paths.states[paths.lasts - 1]
        earlier = flagged & ~is_last
        needed[earlier] = essential(changes.where(earlier), before, layout, enabled, counters)
        conditions.append(_Condition(enabled, before[np.unique(changes.paths[earlier])]))
    return changes.where(needed), [part for kind in kinds for part in _split(kind, conditions, layout)]


def _split(kind: Kind, conditions: Sequence[_Condition], layout: Layout) -> Iterator[Kind]:
    """Numbers in their names say that parts are alike. Any others must be exchangeable as well."""
    if kind.is_numbered or len(kind.members) == 1:
        yield kind
        return
    classes = list[list[int]]()
    for member in kind.members:
        fitting = (
            some
            for some in classes
            if all(test(_exchanged(states, some[0], member, layout)).all() for test, states in conditions)
        )
        found = next(fitting, None)
        if found is None:
            classes.append(found := [])
        found.append(member)
    yield from (replace(kind, members=tuple(some)) for some in classes)


def _exchanged(states: np.ndarray, one: int, other: int, layout: Layout) -> np.ndarray:
    states = states.copy()
    first = layout.fields[one]
    second = layout.fields[other]
    difference = ((states[:, first.word] >> first.shift) ^ (states[:, second.word] >> second.shift)) & first.mask
    for field in (first, second):
        states[:, field.word] ^= difference << field.shift
    return states
