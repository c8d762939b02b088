"""Exploring a tiny chain with the interpreter, which is done long before machine code for it would be ready."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bluemoon.compiler.faults import LEAST_WEIGHT
from bluemoon.errors import ModelError
from bluemoon.model.checked import CheckedModel, Command, valuation_of
from bluemoon.model.operators import Evaluated, evaluate
from bluemoon.modular.groups import Move

MOST_WORK = 20_000  # nodes of expressions that are evaluated, which takes about as long as compiling a small model

_State = tuple[int, ...]


class TinyChain(NamedTuple):
    """The fields of a `Part` that come from exploring it."""

    numbers: np.ndarray
    sources: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    start: np.ndarray


class _LeftToCompiler(Exception):
    """The chain is not tiny, or the model has a fault, which the compiled builder knows how to report."""


def interpreted(model: CheckedModel, moves: Sequence[Move]) -> TinyChain | None:
    """The chain of these moves over the model's variables, if it is tiny and all is plain."""
    if model.kind != "ctmc" or any(len(move.way.parts) > 1 for move in moves):
        return None
    try:
        return _Explorer(model, moves).chain()
    except (_LeftToCompiler, ModelError):
        return None


class _Explorer:
    """A breadth-first search of the states in which no instant command is enabled."""

    def __init__(self, model: CheckedModel, moves: Sequence[Move]) -> None:
        self._variables = model.variables
        self._instant: list[Command] = []
        self._timed: list[Command] = []
        for move in moves:
            if move.activity and move.activity.is_instant:
                self._instant.extend(move.way.commands)
            else:
                self._timed.extend(move.way.commands)
        self._work = 0

    def chain(self) -> TinyChain:
        """Explore the chain. It raises _LeftToCompiler if that is too much work, or the model has a fault."""
        start = self._settled(tuple(variable.initial for variable in self._variables))
        states = list(start)
        numbers = {state: number for number, state in enumerate(states)}
        transitions = defaultdict[tuple[int, int], float](float)
        for source, state in enumerate(states):  # which grows meanwhile
            for target, rate in self._exits(state):
                if target not in numbers:
                    numbers[target] = len(states)
                    states.append(target)
                transitions[source, numbers[target]] += rate
        ends = np.array(list(transitions), np.int64).reshape(-1, 2)
        return TinyChain(
            numbers=np.array(states, np.int64),
            sources=ends[:, 0],
            targets=ends[:, 1],
            weights=np.array(list(transitions.values()), np.float64),
            start=np.array([start.get(state, 0.0) for state in states]),
        )

    def _exits(self, state: _State) -> Iterator[tuple[_State, float]]:
        """Each target of a timed command and of the instant ones that follow it, with its rate."""
        for outcomes in self._enabled(self._timed, state):
            for rate, successor in outcomes:
                for target, chance in self._settled(successor).items():
                    yield target, rate * chance

    def _settled(self, state: _State) -> dict[_State, float]:
        """Where the instant commands lead from a state. Of those that are enabled, the first fires."""
        if not self._instant:
            return {state: 1.0}
        landings = defaultdict[_State, float](float)
        pending = [(1.0, state)]
        while pending:
            chance, state = pending.pop()
            outcomes = next(self._enabled(self._instant, state), None)
            if outcomes is None:
                landings[state] += chance
            else:
                pending += [(chance * weight, successor) for weight, successor in reversed(outcomes)]
        return landings

    def _enabled(self, commands: Sequence[Command], state: _State) -> Iterator[list[tuple[float, _State]]]:
        """For each command that is enabled, the weight and the successor of each update that can happen."""
        values = valuation_of(self._variables, state)
        known: Evaluated = {}
        for command in commands:
            if not evaluate(command.guard, values, known):
                continue
            outcomes = []
            for update in command.updates:
                weight = evaluate(update.weight, values, known)
                if weight == 0:
                    continue
                if not LEAST_WEIGHT <= weight < math.inf:
                    raise _LeftToCompiler
                successor = list(state)
                for assignment in update.assignments:
                    number = int(evaluate(assignment.value, values, known))
                    variable = self._variables[assignment.variable]
                    if not variable.low <= number <= variable.high:
                        raise _LeftToCompiler
                    successor[assignment.variable] = number
                outcomes.append((weight, tuple(successor)))
            if not outcomes:
                raise _LeftToCompiler
            self._count(len(outcomes))
            yield outcomes
        self._count(len(known) + 1)

    def _count(self, work: int) -> None:
        """Count some work, and give up if there has been too much."""
        self._work += work
        if self._work > MOST_WORK:
            raise _LeftToCompiler
