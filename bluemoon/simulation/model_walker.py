"""Walking on the compiled model itself, with no chain."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numba import int64

from bluemoon.compiler.calls import Pointer, as_double, as_word, beyond, call
from bluemoon.compiler.routine import OPERATIONS_PER_CHAIN_STEP, Routine
from bluemoon.model.checked import CheckedModel
from bluemoon.model.faults import Fault
from bluemoon.model.quantities import Window
from bluemoon.simulation.levels import level_of, searchable
from bluemoon.simulation.time_bounds import TimeBounds, sojourn
from bluemoon.simulation.walker import END, Traits, Walker
from bluemoon.support.jit import inlined

# What follows the state's words in a trial. The probe writes the first five.
IMPORTANCE, STOP, TERMINAL_REWARD, RARE_RATE, COMMON_RATE, TIME, AGE, EXTRA_WORDS = range(8)
NO_LIMIT = 2**62  # more steps than any run takes, and still a word
_LEAST_COST = 2  # in steps on a chain, for all that the kernel does around the model's code


class Rules(NamedTuple):
    """Under a `bounds`, the rare rate is gained from its opening to `middle`, and from there on as the common gain.

    A run that is absorbed, or reaches the step `limit`, just ends if it `may_be_cut`; the limit then gains a common 1.
    Otherwise either is a fault. With `one_step`, a self-loop counts as a transition.
    """

    bounds: TimeBounds
    timed: bool
    middle: float
    limit: int
    may_be_cut: bool
    one_step: bool

    @property
    def window(self) -> Window | None:
        """None unless runs are timed."""
        if self.timed:
            return Window(self.bounds.opens, self.bounds.closes)
        return None


def rules_for(model: CheckedModel, window: Window | None = None) -> Rules:
    times = window or Window()
    bounds = TimeBounds(float(times.start), float(times.end), model.kind == "dtmc", 0.0)
    return Rules(bounds, window is not None, 0.0, NO_LIMIT, may_be_cut=False, one_step=False)


class CodeWalker(Protocol):
    """What all walkers on compiled code have."""

    @property
    def words(self) -> int: ...
    @property
    def rules(self) -> Rules: ...
    @property
    def thresholds(self) -> np.ndarray: ...
    @property
    def traits(self) -> Traits: ...


@inlined
def fail(walker: CodeWalker, trial: Pointer, fault: int) -> tuple[int, float, float]:
    record = walker.traits.fault
    if not record[walker.words]:
        for word in range(walker.words):
            record[word] = trial[word]
        record[walker.words] = fault
    return END, 0.0, 0.0


@inlined
def wait(rules: Rules, terminal_reward: float, rate: float, entered: float, time: float) -> tuple[bool, float, float]:
    """Stay until `time` in a state with this worth and rare rate.

    Returns whether that ends a timed run, and the gains.
    """
    bounds = rules.bounds
    if not as_word(terminal_reward) | as_word(rate):
        return time > bounds.closes, 0.0, 0.0
    rare = rate * max(min(time, rules.middle) - max(entered, bounds.opens), 0.0) if rate else 0.0
    common = rate * max(min(time, bounds.closes) - max(entered, rules.middle), 0.0) if rate else 0.0
    if terminal_reward and time > bounds.opens:
        return True, terminal_reward, common
    return time > bounds.closes, rare, common


@inlined
def arrive(walker: CodeWalker, trial: Pointer, time: float, rare: float, common: float) -> tuple[int, float, float]:
    """Finish the step into a state that has just been probed."""
    rules = walker.rules
    notes = beyond(trial, walker.words)
    notes[TIME], notes[AGE], importance = as_word(time), notes[AGE] + 1, as_double(notes[IMPORTANCE])
    if np.isnan(importance):
        return fail(walker, trial, Fault.FORMULA.value)
    if notes[TERMINAL_REWARD] and time >= rules.bounds.opens:
        return END, as_double(notes[TERMINAL_REWARD]), common
    if notes[AGE] >= rules.limit and not notes[STOP]:
        return (END, rare, 1.0) if rules.may_be_cut else fail(walker, trial, Fault.OVERLONG.value)
    return level_of(walker.thresholds, importance) | -int64(notes[STOP] != 0), rare, common  # END has all bits set


@inlined
def _is_rate(bits: int) -> bool:
    """Whether the double is positive and finite."""
    return bool(np.uint64(bits - 1) < np.uint64(as_word(np.inf) - 1))


@inlined
def stand(walker: CodeWalker, trial: Pointer, leaving: int) -> tuple[int, float, float]:
    """End a run that took no transition."""
    if leaving:
        return fail(walker, trial, Fault.NO_ROOM.value if as_double(leaving) < 0 else Fault.COMMAND.value)
    if walker.rules.may_be_cut:
        return END, as_double(trial[walker.words + TERMINAL_REWARD]), 0.0
    return fail(walker, trial, Fault.ABSORBED.value)


class ModelWalker(NamedTuple):
    """`advance` is the address of a step of `compiler/stepping.py`, which works in `memory`.

    Stays in a state matter if time does, or if they gain something.
    """

    advance: int
    memory: np.ndarray
    words: int
    rules: Rules
    thresholds: np.ndarray
    traits: Traits
    stays_matter: bool

    def width(walker) -> int:
        return walker.words + EXTRA_WORDS

    def step(walker, trials: np.ndarray, base: np.uint64, bits: np.uint64) -> tuple[int, float, float]:
        rules = walker.rules
        bounds = walker.rules.bounds
        trial = beyond(trials, int64(base))
        if not walker.stays_matter:
            leaving = call(walker.advance, trial, bits, walker.memory)
            if _is_rate(leaving):
                return arrive(walker, trial, 0.0, 0.0, 0.0)
            return stand(walker, trial, leaving)
        notes = beyond(trial, walker.words)
        importance = notes[IMPORTANCE]
        terminal_reward = as_double(notes[TERMINAL_REWARD])
        time = as_double(notes[TIME])
        rare = as_double(notes[RARE_RATE])
        common = as_double(notes[COMMON_RATE])
        leaving = call(walker.advance, trial, bits, walker.memory)
        if not _is_rate(leaving) and (leaving or not rules.timed):
            return stand(walker, trial, leaving)
        exit_rate = as_double(leaving)
        if not rules.timed:
            return arrive(walker, trial, time, rare / exit_rate, common / exit_rate)
        entered = time
        time = time + sojourn(bounds, -math.log1p(-min(exit_rate, 1.0)) if bounds.discrete else exit_rate, bits)
        ended, rare, common = wait(rules, terminal_reward, rare, entered, time)
        if ended or not leaving:
            notes[IMPORTANCE] = importance  # for figures, since the transition came too late
            return END, rare, common
        return arrive(walker, trial, time, rare, common)

    def renew(walker, trials: np.ndarray, base: np.uint64, bits: np.uint64) -> None:
        pass


@dataclass(frozen=True, eq=False)
class ModelSimulator:
    """It can be pickled: machine code travels as its source, and is compiled on arrival."""

    advance: Routine
    probe: Routine
    rules: Rules
    start: np.ndarray
    candidates: np.ndarray
    has_rates: bool
    least_goal_gain: float = 0.0

    @property
    def portable(self) -> ModelSimulator:
        return self

    @property
    def roams(self) -> bool:
        return self.rules.middle > 0

    @property
    def words(self) -> int:
        return len(self.start) - EXTRA_WORDS

    @property
    def start_importance(self) -> float:
        return float(self.importance_of(self.start[None])[0])

    def importance_of(self, trials: np.ndarray) -> np.ndarray:
        return trials[:, self.words + IMPORTANCE].view(np.float64)

    def at_goal(self, trials: np.ndarray) -> np.ndarray:
        return np.asarray((trials[:, self.words + TERMINAL_REWARD] | trials[:, self.words + RARE_RATE]) != 0)

    def starts_afresh(self, states: np.ndarray) -> np.ndarray:
        """For each state, whether the future of a run that enters it is free of the past."""
        return np.ones(len(states), np.bool_)

    def times_of(self, trials: np.ndarray) -> np.ndarray:
        return trials[:, self.words + TIME].view(np.float64)

    def walker(self, thresholds: np.ndarray) -> Walker:
        advance = self.advance
        return ModelWalker(
            advance=advance.address,
            memory=advance.memory(),
            words=self.words,
            rules=self.rules,
            thresholds=searchable(thresholds),
            traits=self.traits(),
            stays_matter=self.rules.timed or self.has_rates,
        )

    def traits(self) -> Traits:
        cost = _LEAST_COST + self.advance.operations / OPERATIONS_PER_CHAIN_STEP
        return Traits(cost, self.advance.remembers, np.zeros(self.words + 1, np.int64))
