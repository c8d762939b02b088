"""What each path needs for its goal, and which variables can stand in for each other in that."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.explanation.changes import Changes, essential, lasting_changes
from bluemoon.explanation.exchanges import Demand, Splitter
from bluemoon.explanation.kinds import Kind
from bluemoon.explanation.paths import Paths
from bluemoon.explanation.replay import can_change
from bluemoon.explanation.setting import Setting


def needs_of(
    paths: Paths, setting: Setting, kinds: Sequence[Kind], whole: Callable[[], SuccessorFunction] | None
) -> tuple[Changes, list[Kind]]:
    """The essential changes of the paths, and the kinds once those are split whose members the event tells apart.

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
    is_needed = essential(changes, ends, layout, setting.worth, is_counter)
    demands = [Demand(setting.worth, ends)]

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
        demands.append(Demand(can_set_flag, before))
    needed = changes.where(is_needed)
    splitter = Splitter(needed, demands, layout)
    return needed, [part for kind in kinds for part in splitter.split(kind)]
