"""What the splitting kernels need to know of a model: a walker, and the simulator that makes one."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from numba.extending import overload

from bluemoon.compiler.calls import beyond, copy_words
from bluemoon.model.faults import Fault
from bluemoon.support.jit import INLINING, Function, inlined
from bluemoon.support.limits import STEPS_PER_CALL

END = -1  # below every level, so that it ends a trial wherever that was born

# Called between stretches of work with the steps just taken. It raises to break the work off.
Pause = Callable[[int], None]


class Abandoned(Exception):
    """A sample will not come to a proper end."""


class WalkFailed(Exception):
    """A run has met a fault of the model in this packed state."""

    def __init__(self, fault: Fault, state: np.ndarray) -> None:
        super().__init__(fault, state)
        self.fault = fault
        self.state = state


class Traits(NamedTuple):
    """What those who drive a walker must know about it.

    `cost` is that of a step, in steps on a chain. A walker that `remembers` its last state is quickest if it keeps to
    one trial. One that can fail records its first fault in `fault`: the state's words, and then the Fault.
    """

    cost: float = 1.0
    remembers: bool = False
    fault: np.ndarray = np.zeros(0, np.int64)

    @property
    def can_fail(self) -> bool:
        """Whether the walker may record a fault. It then writes elsewhere too, so each thread needs its own."""
        return len(self.fault) > 0


class HasWidth(Protocol):
    """A walker or a move lister, each of which keeps a trial in a fixed number of words."""

    def width(self) -> int:
        """The number of 64-bit words of a trial."""


class Walker(HasWidth, Protocol):
    """Takes single random steps of a model. It is a NamedTuple, whose three methods numba compiles into the kernels.

    A trial is a row of 64-bit words in the flat array `trials`, at the offset `base`.
    """

    @property
    def traits(self) -> Traits: ...

    def step(self, trials: np.ndarray, base: np.uint64, bits: np.uint64) -> tuple[int, float, float]:
        """Take one transition, by these random bits. Returns the new level or END, the rare gain and the second."""

    def renew(self, trials: np.ndarray, base: np.uint64, bits: np.uint64) -> None:
        """Draw afresh whatever a retrial must not share with the trial that it split from."""


def steps_per_call(walker: Walker) -> int:
    """How many steps a kernel should take before it returns to Python."""
    return max(int(STEPS_PER_CALL / walker.traits.cost), 64)


def require_no_fault(walker: Walker) -> None:
    """Raise WalkFailed if the walker has recorded a fault."""
    if not walker.traits.can_fail:
        return
    state = walker.traits.fault[:-1]
    fault = walker.traits.fault[-1]
    if fault:
        raise WalkFailed(Fault(fault), state.copy())


class Simulator(Protocol):
    """A problem with an importance function. A trial's level is the number of thresholds up to its importance."""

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
        """The gain above which a step meets a goal. Smaller gains count, but are not what splitting aims at."""

    @property
    def roams(self) -> bool:
        """Whether a run is a long stretch of time, with many tries at the goal."""

    @property
    def portable(self) -> object:
        """What another machine needs to grow trees: something to pickle that has `start` and `walker`."""

    def walker(self, thresholds: np.ndarray) -> Walker:
        """Make a walker that tells levels by these ascending thresholds."""

    def importance_of(self, trials: np.ndarray) -> np.ndarray:
        """The importance of each trial, given one in each row."""


def compiled_method(function: Function) -> Function:
    """Let kernels call this function in place of the method of the same name, which numba could not look up."""

    def method_for(tuple_type: Any, *other_types: Any) -> Any:
        return getattr(tuple_type.instance_class, function.__name__)

    overload(function, jit_options=INLINING, strict=False)(method_for)
    return function


@compiled_method
def width(walker: HasWidth) -> int:
    """`walker.width`, for kernels."""
    return int(walker.width())


@compiled_method
def step(walker: Walker, trials: np.ndarray, base: np.uint64, bits: np.uint64) -> tuple[int, float, float]:
    """`walker.step`, for kernels."""
    return walker.step(trials, base, bits)


@compiled_method
def renew(walker: Walker, trials: np.ndarray, base: np.uint64, bits: np.uint64) -> None:
    """`walker.renew`, for kernels."""
    walker.renew(trials, base, bits)


@inlined
def copy_trial(walker: Walker, source: np.ndarray, row: int, target: np.ndarray, new_row: int) -> None:
    """Copy the trial number `row` of one flat array to the number `new_row` of another, or of the same."""
    words = width(walker)
    copy_words(beyond(source, row * words), beyond(target, new_row * words), words)
