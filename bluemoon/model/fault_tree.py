"""The gates and events of the fault tree that a model was made from, for explanations and drawings."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from bluemoon.model.expressions import Expression

TOP_LABELS = ("failed", "goal")  # each of which holds while the top has failed
TIME_REWARDS = "time"  # the reward structure that gains 1 for each unit of time


class TreeGate(NamedTuple):
    """A gate, with its `kind` as it was written."""

    kind: str
    inputs: tuple[str, ...]


class TreeEvent(NamedTuple):
    """A basic event. It has failed by itself, and not through a dependency, while its `variable` has the `value`."""

    variable: int
    value: int


@dataclass(frozen=True, eq=False)
class FaultTree:
    """The elements of a fault tree, by their names.

    `events` has only those that can fail by themselves. `triggers` says what else can make an element fail.
    """

    top: str
    failure: Expression  # of the top
    gates: Mapping[str, TreeGate]
    events: Mapping[str, TreeEvent]
    triggers: Mapping[str, list[str]]
    has_repair: bool
