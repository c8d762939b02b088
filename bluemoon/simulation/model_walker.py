"""Walking on the compiled model itself, with no chain."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numba import int64

from bluemoon.compiler.calls import as_double, as_word, call, onwards
from bluemoon.compiler.machine import MachineCode
from bluemoon.jit import inlined
from bluemoon.model.checked import CheckedModel
from bluemoon.model.quantities import Window
from bluemoon.randomness import uniform
from bluemoon.simulation.clock import Clock, stay
from bluemoon.simulation.levels import level_of, searchable
from bluemoon.simulation.walker import END, Fault, Walker

# What follows the state's words in a trial. The probe writes the first five.
IMPORTANCE, STOP, WORTH, RARE_RATE, COMMON_RATE, TIME, AGE, EXTRA_WORDS = range(8)
NO_LIMIT = 2**62  # more steps than any run takes, and still a word


class Rules(NamedTuple):
    """Under a `clock`, the rare rate is gained from its opening to `middle`, and from there on as the common gain.

    A run that is absorbed, or reaches the step `limit`, just ends if it `may_be_cut`; the limit then gains a common 1.
    Otherwise either is a fault. With `one_step`, a run takes one transition, which may be a self-loop.
    """

    clock: Clock
    timed: bool
    middle: float
    limit: int
    may_be_cut: bool
    one_step: bool


def rules_for(model: CheckedModel, window: Window | None = None) -> Rules:
    times = window or Window()
    clock = Clock(float(times.start), float(times.end), model.kind == "dtmc", 0.0)
    return Rules(clock, window is not None, 0.0, NO_LIMIT, may_be_cut=False, one_step=False)


class CodeWalker(Protocol):
    """What all walkers on compiled code have."""

    @property
    def probe(self) -> int: ...
    @property
    def words(self) -> int: ...
    @property
    def rules(self) -> Rules: ...
    @property
    def thresholds(self) -> np.ndarray: ...
    @property
    def scratch(self) -> np.ndarray: ...


@inlined
def fail(walker: CodeWalker, trial: np.ndarray, fault: int) -> tuple[int, float, float]:
    record = walker.scratch[len(walker.scratch) - 1]
    if not record[walker.words]:
        for word in range(walker.words):
            record[word] = trial[word]
        record[walker.words] = fault
    return END, 0.0, 0.0


@inlined
def wait(rules: Rules, notes: np.ndarray, time: float) -> tuple[bool, float, float]:
    """Stay in the state until `time`. Returns whether that ends a timed run, and the gains."""
    clock, entered, rate = rules.clock, as_double(notes[TIME]), as_double(notes[RARE_RATE])
    rare = rate * max(min(time, rules.middle) - max(entered, clock.opens), 0.0) if rate else 0.0
    common = rate * max(min(time, clock.closes) - max(entered, rules.middle), 0.0) if rate else 0.0
    if notes[WORTH] and time > clock.opens and (rules.timed or time == np.inf):
        return True, as_double(notes[WORTH]), common
    return time > clock.closes, rare, common


@inlined
def arrive(walker: CodeWalker, trial: np.ndarray, time: float, rare: float, common: float) -> tuple[int, float, float]:
    """Look at the state just entered, and finish the step."""
    rules, notes = walker.rules, onwards(trial, walker.words)
    notes[TIME], notes[AGE] = as_word(time), notes[AGE] + 1
    if call(walker.probe, trial, 0, 0):
        return fail(walker, trial, Fault.FORMULA.value)
    if notes[WORTH] and time >= rules.clock.opens:
        return END, as_double(notes[WORTH]), common
    if notes[STOP] or rules.one_step:
        return END, rare, common
    if notes[AGE] >= rules.limit:
        return (END, rare, 1.0) if rules.may_be_cut else fail(walker, trial, Fault.OVERLONG.value)
    return level_of(walker.thresholds, as_double(notes[IMPORTANCE])), rare, common


class ModelWalker(NamedTuple):
    """`scratch` has room for the successors of a state, and a last row for the first fault."""

    successors: int
    probe: int
    words: int
    rules: Rules
    thresholds: np.ndarray
    scratch: np.ndarray

    def width(walker) -> int:
        return walker.words + EXTRA_WORDS

    def step(walker, trials: np.ndarray, base: np.uint64, bits: np.uint64) -> tuple[int, float, float]:
        rules, clock, rows, words = walker.rules, walker.rules.clock, walker.scratch, np.uint64(walker.words)
        trial, notes = onwards(trials, base), onwards(trials, base + words)
        count = call(walker.successors, trial, rows, len(rows) - 1)
        total = moving = 0.0
        for row in range(np.uint64(0), np.uint64(max(count, 0))):
            weight, change = as_double(rows[row, words]), rows[row, 0] | rules.one_step
            for word in range(np.uint64(1), words):
                change |= rows[row, word]
            total, moving = total + weight, moving + as_double(rows[row, words] & -int64(change != 0))
            rows[row, words] = as_word(moving)
        if count < 0 or not total < np.inf:
            return fail(walker, trial, Fault.NO_ROOM.value if count < 0 else Fault.COMMAND.value)
        leaving = moving / max(np.rint(total), 1.0) if clock.discrete else moving
        worth, rare, common = as_double(notes[WORTH]), as_double(notes[RARE_RATE]), as_double(notes[COMMON_RATE])
        time = as_double(notes[TIME])
        if rules.timed:
            time += stay(clock, -math.log1p(-min(leaving, 1.0)) if clock.discrete else leaving, bits)
            ended, rare, common = wait(rules, notes, time)
            if ended or not moving:
                return END, rare, common
        elif not moving:
            return (END, worth, 0.0) if rules.may_be_cut else fail(walker, trial, Fault.ABSORBED.value)
        elif notes[RARE_RATE] | notes[COMMON_RATE]:
            rare, common = rare / leaving, common / leaving

        chosen, mark = np.uint64(0), as_word(uniform(bits) * moving)
        for row in range(np.uint64(0), np.uint64(count - 1)):
            chosen += np.uint64(rows[row, words] <= mark)  # positive doubles compare as their bits do
        trial[0] ^= rows[chosen, 0]
        for word in range(np.uint64(1), words):
            trial[word] ^= rows[chosen, word]
        return arrive(walker, trial, time, rare, common)

    def renew(walker, trials: np.ndarray, base: np.uint64, bits: np.uint64) -> None:
        pass


@dataclass(frozen=True, eq=False)
class ModelSimulator:
    """It can be pickled: machine code travels as its source, and is compiled on arrival."""

    successors: MachineCode
    probe: MachineCode
    most_successors: int
    rules: Rules
    start: np.ndarray
    candidates: np.ndarray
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
        return np.asarray((trials[:, self.words + WORTH] | trials[:, self.words + RARE_RATE]) != 0)

    def times_of(self, trials: np.ndarray) -> np.ndarray:
        return trials[:, self.words + TIME].view(np.float64)

    def walker(self, thresholds: np.ndarray) -> Walker:
        return self._model_walker(thresholds)

    def _model_walker(self, thresholds: np.ndarray) -> ModelWalker:
        scratch = np.zeros((self.most_successors + 1, self.words + 2), np.int64)
        return ModelWalker(
            self.successors.address, self.probe.address, self.words, self.rules, searchable(thresholds), scratch
        )
