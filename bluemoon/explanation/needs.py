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
    """A `test` that the paths must pass, and some `states` of theirs in all of which it holds."""

    test: Test
    states: np.ndarray


def needs_of(
    paths: Paths, setting: Setting, kinds: Sequence[Kind], whole: Callable[[], SuccessorFunction] | None
) -> tuple[Changes, list[Kind]]:
    """The essential changes of the paths, and the kinds once those are split whose members the goal tells apart.

    `whole` compiles the model, if it has commands to ask.
    """
    layout = setting.layout
    ends = paths.states[paths.lasts]
    changes = lasting_changes(paths, layout, sorted(member for kind in kinds for member in kind.members))
    is_in_last_step = changes.entries == paths.lasts[changes.paths]
    if setting.is_avoidance:  # there is no goal to test, so the variables that the last step sets are taken to matter
        series_ends_in_last_step = is_in_last_step[changes.starts[1:] - 1]
        return changes.where(np.repeat(series_ends_in_last_step, np.diff(changes.starts))), list(kinds)

    is_counter = np.zeros(len(layout.variables), np.bool_)
    is_counter[[member for kind in kinds if kind.is_counter for member in kind.members]] = True
    is_needed = essential(changes, ends, layout, setting.goal, is_counter)
    conditions = [_Condition(setting.goal, ends)]

    # Where the goal is only a flag, what matters is what allowed the last step to set it.
    is_more_than_flag = is_needed & (~is_in_last_step | is_counter[changes.variables])
    needs_only_flag = np.bincount(changes.paths, is_more_than_flag, len(paths)) == 0
    is_on_flag_path = needs_only_flag[changes.paths]
    is_before_flag = is_on_flag_path & ~is_in_last_step
    if whole and is_before_flag.any():
        flags = np.unique(changes.variables[is_on_flag_path & is_needed]).tolist()
        can_set_flag = partial(can_change, whole(), layout.mask_of(flags))
        before = paths.states[paths.lasts - 1]
        is_needed[is_before_flag] = essential(changes.where(is_before_flag), before, layout, can_set_flag, is_counter)
        conditions.append(_Condition(can_set_flag, before[np.unique(changes.paths[is_before_flag])]))
    return changes.where(is_needed), [part for kind in kinds for part in _split(kind, conditions, layout)]


def _split(kind: Kind, conditions: Sequence[_Condition], layout: Layout) -> Iterator[Kind]:
    """The kind, split into members that can be exchanged in all conditions. Numbered names say that they can."""
    if kind.is_numbered or len(kind.members) == 1:
        yield kind
        return

    def can_be_exchanged(one: int, other: int) -> bool:
        return all(test(_exchanged(states, one, other, layout)).all() for test, states in conditions)

    classes = list[list[int]]()
    for member in kind.members:
        for members in classes:
            if can_be_exchanged(members[0], member):
                members.append(member)
                break
        else:
            classes.append([member])
    for members in classes:
        yield replace(kind, members=tuple(members))


def _exchanged(states: np.ndarray, one: int, other: int, layout: Layout) -> np.ndarray:
    """The states with the values of two variables of one range exchanged."""
    states = states.copy()
    first = layout.fields[one]
    second = layout.fields[other]
    difference = ((states[:, first.word] >> first.shift) ^ (states[:, second.word] >> second.shift)) & first.mask
    for field in (first, second):
        states[:, field.word] ^= difference << field.shift
    return states
