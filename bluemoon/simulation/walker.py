"""What the splitting kernels need to know of a model.

A *walker* is a NamedTuple of arrays with three methods, which numba compiles into the kernels. A *trial* is a row of
64-bit words in a flat array, at the offset `base`.

- `width()`: the words of a trial.
- `step(trials, base, bits)`: take one transition. Returns the new level or END, and the two gains.
- `renew(trials, base, bits)`: draw afresh whatever a copy must not share with its original.

A walker may wrap another as `inner`. It may have a `scratch` table, of which each thread gets its own; a fault is
recorded in its last row, as the state's words and then the fault's number.
"""

from __future__ import annotations

from collections.abc import Callable
from enum import IntEnum
from typing import Any, Protocol

import numpy as np
from numba.extending import overload

from bluemoon.jit import OPTIONS, inlined

END = -1  # below every level, so that it ends a trial wherever that was born
Walker = Any
# Called between stretches of work with the steps just taken. It raises to break the work off.
Pause = Callable[[int], None]
_STEPS_PER_CALL = 2**19


class Fault(IntEnum):
    COMMAND = 1
    NO_ROOM = 2
    FORMULA = 3
    ABSORBED = 4
    OVERLONG = 5
    ORDER = 6
    ENDLESS = 7


class WalkFailed(Exception):
    def __init__(self, fault: Fault, state: np.ndarray) -> None:
        super().__init__(fault, state)
        self.fault, self.state = fault, state


def step_cost(walker: Walker) -> int:
    """Roughly how many steps on a chain one of this walker's is worth, going by the size of its model."""
    if hasattr(walker, "inner"):
        return step_cost(walker.inner)
    return 2 + len(walker.scratch) // 12 if hasattr(walker, "scratch") else 1


def steps_per_call(walker: Walker) -> int:
    """A few milliseconds' worth."""
    return max(_STEPS_PER_CALL // step_cost(walker), 64)


def for_one_thread(walker: Walker) -> Walker:
    if hasattr(walker, "inner"):
        return walker._replace(inner=for_one_thread(walker.inner))
    return walker._replace(scratch=np.zeros(walker.scratch.shape, np.int64)) if hasattr(walker, "scratch") else walker


def require_no_fault(walker: Walker) -> None:
    if hasattr(walker, "inner"):
        require_no_fault(walker.inner)
    elif hasattr(walker, "scratch") and (fault := walker.scratch[-1, -2]):
        raise WalkFailed(Fault(fault), walker.scratch[-1, :-2].copy())


class Course(Protocol):
    """A question and an importance function. A trial's level is the number of thresholds at or below its importance."""

    @property
    def start(self) -> np.ndarray:
        """The trial that every run begins with."""

    @property
    def candidates(self) -> np.ndarray:
        """The importance values that can serve as thresholds, ascending."""

    @property
    def start_importance(self) -> float: ...

    @property
    def least_goal_gain(self) -> float:
        """Smaller gains count, but are not what splitting aims at."""

    @property
    def roams(self) -> bool:
        """Whether a run is a long stretch of time, with many tries at the goal."""

    @property
    def portable(self) -> Any:
        """What another machine needs to grow trees: something to pickle that has `start` and `walker`."""

    def walker(self, thresholds: np.ndarray) -> Walker: ...

    def importance_of(self, trials: np.ndarray) -> np.ndarray:
        """One value for each row."""


def compiled_method(function: Callable[..., Any]) -> Callable[..., Any]:
    overload(function, jit_options={**OPTIONS, "forceinline": True}, strict=False)(
        lambda walker, *_: getattr(walker.instance_class, function.__name__)
    )
    return function


@compiled_method
def width(walker: Walker) -> int:
    return int(walker.width())


@compiled_method
def step(walker: Walker, trials: np.ndarray, base: int, bits: np.uint64) -> tuple[int, float, float]:
    level, rare, common = walker.step(trials, base, bits)
    return level, rare, common


@compiled_method
def renew(walker: Walker, trials: np.ndarray, base: int, bits: np.uint64) -> None:
    walker.renew(trials, base, bits)


@inlined
def copy_trial(walker: Walker, source: np.ndarray, row: int, target: np.ndarray, new_row: int) -> None:
    words = width(walker)
    for word in range(words):
        target[np.uint64(new_row * words + word)] = source[np.uint64(row * words + word)]
