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
from bluemoon.simulation.time_bounds import TimeBounds, sojourn, time_within
from bluemoon.simulation.walker import END, Traits, Walker
from bluemoon.support.jit import inlined

# A trial's *notes* follow its state's words. The probe writes the first five. All but STEPS are the bits of doubles.
(
    IMPORTANCE,
    STOP,  # not 0 if a run ends in the state
    TERMINAL_REWARD,
    RARE_RATE,  # at which a run earns the rare gain while it is in the state
    COMMON_RATE,  # the same for the common gain of a ratio
    TIME,  # when the state was entered
    STEPS,  # since the start of the run
    EXTRA_WORDS,
) = range(8)
NO_LIMIT = 2**62  # more steps than any run takes, and still a word
_LEAST_COST = 2  # in steps on a chain, for all that the kernel does around the model's code


class Rules(NamedTuple):
    """When a run ends, and which of its two gains it earns.

    A `timed` run keeps to the `bounds`. What it earns at the rare rate from their opening to `middle` is its rare gain,
    and what it earns after that is its second, as the later half of a batch.

    A run that is absorbed, or reaches the step `limit`, just ends if it `may_be_cut`. At the limit its second gain is
    then 1, which counts it as cut off. Otherwise either is a fault. With `one_step`, a self-loop is a transition.
    """

    bounds: TimeBounds
    timed: bool
    middle: float
    limit: int
    may_be_cut: bool
    one_step: bool

    @property
    def window(self) -> Window | None:
        """The window of time in which gains count, or None unless runs are timed."""
        if self.timed:
            return Window(self.bounds.opens, self.bounds.closes)
        return None


def rules_for(model: CheckedModel, window: Window | None = None) -> Rules:
    """The rules for runs that are never cut off, and that are timed if there is a window."""
    times = window or Window()
    bounds = TimeBounds(
        opens=float(times.start),
        closes=float(times.end),
        discrete=model.kind == "dtmc",
        decay=0.0,
    )
    return Rules(
        bounds=bounds,
        timed=window is not None,
        middle=0.0,
        limit=NO_LIMIT,
        may_be_cut=False,
        one_step=False,
    )


@inlined
def exit_rate_of(rules: Rules, leaving: float) -> float:
    """The rate of the exponential time that a sojourn lasts, if the state is left at this rate or with this chance.

    In a DTMC that time is rounded up, which makes it geometric.
    """
    if rules.bounds.discrete:
        return -math.log1p(-min(leaving, 1.0))
    return leaving


class CodeWalker(Protocol):
    """What all walkers on compiled code have. `words` is the length of a state."""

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
    """End a run at a fault, which is recorded with its state if it is the first. Returns what `Walker.step` does."""
    record = walker.traits.fault
    if not record[walker.words]:
        for word in range(walker.words):
            record[word] = trial[word]
        record[walker.words] = fault
    return END, 0.0, 0.0


@inlined
def stay(rules: Rules, terminal_reward: float, rate: float, entered: float, left: float) -> tuple[bool, float, float]:
    """Let a timed run stay from `entered` to `left` in a state with this terminal reward and rare rate.

    Returns whether that ends the run, and what it gains in the early and in the late half.
    """
    bounds = rules.bounds
    if not as_word(terminal_reward) | as_word(rate):  # one test for the many states that gain nothing
        return left > bounds.closes, 0.0, 0.0
    early = 0.0
    late = 0.0
    if rate:
        early = rate * time_within(bounds.opens, rules.middle, entered, left)
        late = rate * time_within(rules.middle, bounds.closes, entered, left)
    if terminal_reward and left > bounds.opens:
        return True, terminal_reward, late
    return left > bounds.closes, early, late


@inlined
def arrive(walker: CodeWalker, trial: Pointer, time: float, rare: float, second: float) -> tuple[int, float, float]:
    """Finish the step into a state that has just been probed, with the gains so far. Returns as `Walker.step` does."""
    rules = walker.rules
    notes = beyond(trial, walker.words)
    importance = as_double(notes[IMPORTANCE])
    notes[TIME] = as_word(time)
    notes[STEPS] += 1
    if np.isnan(importance):
        return fail(walker, trial, Fault.FORMULA.value)
    if notes[TERMINAL_REWARD] and time >= rules.bounds.opens:
        return END, as_double(notes[TERMINAL_REWARD]), second
    if notes[STEPS] >= rules.limit and not notes[STOP]:
        if rules.may_be_cut:
            cut_off = 1.0
            return END, rare, cut_off
        return fail(walker, trial, Fault.OVERLONG.value)
    level = level_of(walker.thresholds, importance)
    end_or_zero = -int64(notes[STOP] != 0)  # END has all bits set, so it overrides the level without a branch
    return level | end_or_zero, rare, second


@inlined
def _is_rate(bits: int) -> bool:
    """Whether the double with these bits is positive and finite, by a single comparison."""
    return bool(np.uint64(bits - 1) < np.uint64(as_word(np.inf) - 1))


@inlined
def end_without_move(walker: CodeWalker, trial: Pointer, leaving_bits: int) -> tuple[int, float, float]:
    """End a run that took no transition. Returns what `Walker.step` does.

    `leaving_bits` is what the compiled step returned: 0 if the state absorbs, and otherwise the sign of a fault.
    """
    if leaving_bits:
        lacks_room = as_double(leaving_bits) < 0
        fault = Fault.NO_ROOM.value if lacks_room else Fault.COMMAND.value
        return fail(walker, trial, fault)
    if walker.rules.may_be_cut:
        return END, as_double(trial[walker.words + TERMINAL_REWARD]), 0.0
    return fail(walker, trial, Fault.ABSORBED.value)


class ModelWalker(NamedTuple):
    """The walker for a compiled Markov model. A trial is a packed state of so many `words`, and its notes.

    `advance` is the address of a step of `compiler/stepping.py`, which works in `memory`. Sojourns matter if time
    does, or if they gain something.
    """

    advance: int
    memory: np.ndarray
    words: int
    rules: Rules
    thresholds: np.ndarray
    traits: Traits
    sojourns_matter: bool

    def width(walker) -> int:
        return walker.words + EXTRA_WORDS

    def step(walker, trials: np.ndarray, base: np.uint64, bits: np.uint64) -> tuple[int, float, float]:
        rules = walker.rules
        trial = beyond(trials, int64(base))
        if not walker.sojourns_matter:
            leaving_bits = call(walker.advance, trial, bits, walker.memory)
            if _is_rate(leaving_bits):
                return arrive(walker, trial, 0.0, 0.0, 0.0)
            return end_without_move(walker, trial, leaving_bits)

        # The compiled step overwrites the notes on the state that is left.
        notes = beyond(trial, walker.words)
        old_importance = notes[IMPORTANCE]
        terminal_reward = as_double(notes[TERMINAL_REWARD])
        entered = as_double(notes[TIME])
        rare_rate = as_double(notes[RARE_RATE])
        common_rate = as_double(notes[COMMON_RATE])
        leaving_bits = call(walker.advance, trial, bits, walker.memory)
        if not _is_rate(leaving_bits):
            waits_for_deadline = leaving_bits == 0 and rules.timed
            if not waits_for_deadline:
                return end_without_move(walker, trial, leaving_bits)
        leaving = as_double(leaving_bits)
        if not rules.timed:  # the mean sojourn serves for a random one
            return arrive(walker, trial, entered, rare_rate / leaving, common_rate / leaving)

        left = entered + sojourn(rules.bounds, exit_rate_of(rules, leaving), bits)
        has_ended, early, late = stay(rules, terminal_reward, rare_rate, entered, left)
        if has_ended or not leaving_bits:
            notes[IMPORTANCE] = old_importance  # for figures, since the transition came too late
            return END, early, late
        return arrive(walker, trial, left, early, late)

    def renew(walker, trials: np.ndarray, base: np.uint64, bits: np.uint64) -> None:
        pass


@dataclass(frozen=True, eq=False)
class ModelSimulator:
    """The `Simulator` for a compiled model.

    `advance` takes a step, and `probe` writes the notes on a state. `has_rates` says whether sojourns gain anything.
    It can be pickled: machine code travels as its source, and is compiled on arrival.
    """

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
        """Whether a run is a long stretch of time, with many tries at the goal."""
        return self.rules.middle > 0

    @property
    def words(self) -> int:
        """The length of the state at the beginning of a trial."""
        return len(self.start) - EXTRA_WORDS

    @property
    def start_importance(self) -> float:
        return float(self.importance_of(self.start[None])[0])

    def importance_of(self, trials: np.ndarray) -> np.ndarray:
        """The importance of each trial, given one in each row."""
        return trials[:, self.words + IMPORTANCE].view(np.float64)

    def at_goal(self, trials: np.ndarray) -> np.ndarray:
        """For each trial, whether its state has a terminal reward or earns the rare gain."""
        has_terminal_reward = trials[:, self.words + TERMINAL_REWARD] != 0
        has_rare_rate = trials[:, self.words + RARE_RATE] != 0
        return np.asarray(has_terminal_reward | has_rare_rate)

    def starts_afresh(self, states: np.ndarray) -> np.ndarray:
        """For each state, whether the future of a run that enters it is free of the past."""
        return np.ones(len(states), np.bool_)

    def times_of(self, trials: np.ndarray) -> np.ndarray:
        """For each trial, the time at which it entered its state."""
        return trials[:, self.words + TIME].view(np.float64)

    def walker(self, thresholds: np.ndarray) -> Walker:
        return ModelWalker(
            advance=self.advance.address,
            memory=self.advance.memory(),
            words=self.words,
            rules=self.rules,
            thresholds=searchable(thresholds),
            traits=self.traits(),
            sojourns_matter=self.rules.timed or self.has_rates,
        )

    def traits(self) -> Traits:
        """Make the traits for a new walker, with its own room for a fault."""
        return Traits(
            cost=_LEAST_COST + self.advance.operations / OPERATIONS_PER_CHAIN_STEP,
            remembers=self.advance.remembers,
            fault=np.zeros(self.words + 1, np.int64),
        )
