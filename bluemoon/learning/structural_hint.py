"""A hint for goals such as connectivity, whose formula says little of how many failures are still needed.

It is minus the logarithm of the goal's chance, if the conditions that hold stay so, and each other one comes true by
itself. For independent parts that is nearly the value itself, and it knows every cut set, however many there are.
"""

import math
from dataclasses import dataclass

import numpy as np

from bluemoon.compiler.calls import (
    Pointer,
    as_double,
    as_word,
    at_address,
    beyond,
    call,
    copy_words,
    expand,
    routine,
    trailing_zeros,
)
from bluemoon.compiler.routine import Routine
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.importance.structure import TRUE, Condition, Structure
from bluemoon.learning.stencils import DISTANCE, OWN_STATE
from bluemoon.support.jit import inlined, kernel

# The memory has a head, a row for each condition, a row for each node, the words of the *base* state, for each of their
# bits the first condition on its variable, and then the memory of the inner probe. A condition's CHANCE counts for the
# base, where the goal has a SLOPE by it. The NEXT is another condition on the same variable.
_INNER, _INNER_MEMORY, _WORDS, _CONDITIONS, _NODES, _BASE_CHANCE, _HEAD = range(7)
_WORD, _SHIFT, _MASK, _VALUES, _PRIOR, _CHANCE, _SLOPE, _NEXT, _CONDITION_WIDTH = range(9)
_NONE = -1  # in place of a condition's number
_CONDITION, _HIGH, _LOW, _BELOW, _ABOVE, _NODE_WIDTH = range(6)
_LEAST_CHANCE = 1e-300  # which still has a logarithm
_PRIORS = 1e-12, 0.5  # below, a repair would cancel all digits; above, a failure would look like no progress
_UNKNOWN_PRIOR = 1e-3  # of a condition that no single part brings about


@inlined
def _chance_in(state: Pointer, condition: Pointer) -> float:
    value = state[condition[_WORD]] >> condition[_SHIFT] & condition[_MASK]
    return 1.0 if condition[_VALUES] >> value & 1 else as_double(condition[_PRIOR])


@inlined
def _base_of(memory: Pointer) -> Pointer:
    return beyond(memory, _HEAD + _CONDITION_WIDTH * memory[_CONDITIONS] + _NODE_WIDTH * memory[_NODES])


@inlined
def _rebase(state: Pointer, memory: Pointer) -> None:
    """Find the goal's chance below each node, the chance of getting down to each, and from those the slopes."""
    copy_words(state, _base_of(memory), memory[_WORDS])
    conditions = beyond(memory, _HEAD)
    nodes = beyond(conditions, _CONDITION_WIDTH * memory[_CONDITIONS])
    for number in range(memory[_CONDITIONS]):
        condition = beyond(conditions, _CONDITION_WIDTH * number)
        condition[_CHANCE] = as_word(_chance_in(state, condition))
        condition[_SLOPE] = as_word(0.0)
    root = memory[_NODES] - 1
    for number in range(TRUE + 1, root + 1):
        node = beyond(nodes, _NODE_WIDTH * number)
        chance = as_double(conditions[_CONDITION_WIDTH * node[_CONDITION] + _CHANCE])
        high = as_double(nodes[_NODE_WIDTH * node[_HIGH] + _BELOW])
        low = as_double(nodes[_NODE_WIDTH * node[_LOW] + _BELOW])
        node[_BELOW] = as_word(chance * high + (1 - chance) * low)
        node[_ABOVE] = as_word(1.0 if number == root else 0.0)
    memory[_BASE_CHANCE] = nodes[_NODE_WIDTH * root + _BELOW]
    for number in range(root, TRUE, -1):
        node = beyond(nodes, _NODE_WIDTH * number)
        above = as_double(node[_ABOVE])
        if not above:
            continue
        condition = beyond(conditions, _CONDITION_WIDTH * node[_CONDITION])
        chance = as_double(condition[_CHANCE])
        high_node = beyond(nodes, _NODE_WIDTH * node[_HIGH])
        low_node = beyond(nodes, _NODE_WIDTH * node[_LOW])
        high_node[_ABOVE] = as_word(as_double(high_node[_ABOVE]) + above * chance)
        low_node[_ABOVE] = as_word(as_double(low_node[_ABOVE]) + above * (1 - chance))
        difference = as_double(high_node[_BELOW]) - as_double(low_node[_BELOW])
        condition[_SLOPE] = as_word(as_double(condition[_SLOPE]) + above * difference)


@inlined
def _chance_of_goal(state: Pointer, memory: Pointer) -> float:
    """It follows from the slopes at the base, exactly so if at most one condition has changed."""
    base = _base_of(memory)
    first_conditions = beyond(base, memory[_WORDS])
    at_base = max(as_double(memory[_BASE_CHANCE]), _LEAST_CHANCE)
    goal = at_base
    for word in range(memory[_WORDS]):
        changed = state[word] ^ base[word]
        while changed:
            number = first_conditions[64 * word + trailing_zeros(changed)]
            changed &= changed - 1
            while number != _NONE:
                condition = beyond(memory, _HEAD + _CONDITION_WIDTH * number)
                change = _chance_in(state, condition) - as_double(condition[_CHANCE])
                goal *= max(1 + change * as_double(condition[_SLOPE]) / at_base, as_double(condition[_PRIOR]))
                changed &= ~(condition[_MASK] << condition[_SHIFT])
                number = condition[_NEXT]
    return goal


@routine
def _probe(state: Pointer, kind: int, memory: Pointer) -> int:
    fault = call(memory[_INNER], state, 0, at_address(memory[_INNER_MEMORY]))
    if kind == OWN_STATE:
        _rebase(state, memory)
    goal = _chance_of_goal(state, memory)
    state[memory[_WORDS] + DISTANCE] = as_word(max(-math.log(max(goal, _LEAST_CHANCE)), 0.0))
    return fault


@dataclass(frozen=True, eq=False)
class StructuralProbe:
    """It puts the hint in the place of the `inner` probe's first one."""

    inner: Routine
    tables: np.ndarray
    operations: float
    remembers: bool = True

    @classmethod
    def of(
        cls, inner: Routine, structure: Structure, function: SuccessorFunction, start: np.ndarray, time: float
    ) -> "StructuralProbe":
        """Conditions have this `time` to come true."""
        layout = function.layout
        head = np.zeros(_HEAD, np.int64)
        head[[_WORDS, _CONDITIONS, _NODES]] = layout.words, len(structure.conditions), len(structure.nodes)
        conditions = np.zeros((len(structure.conditions), _CONDITION_WIDTH), np.int64)
        rows = function.ample_buffer()
        first_conditions = np.full((layout.words, 64), _NONE)
        for number, (row, condition) in enumerate(zip(conditions, structure.conditions, strict=True)):
            word, shift, mask = layout.fields[condition.variable]
            row[_WORD:_VALUES] = word, shift, mask
            row[_NEXT] = first_conditions[word, shift]
            first_conditions[word, shift : shift + mask.bit_length()] = number
            row[_VALUES] = sum(1 << (value - layout.variables[condition.variable].low) for value in condition.values)
            row[_PRIOR] = np.float64(np.clip(_prior(condition, function, rows, start, time), *_PRIORS)).view(np.int64)
        nodes = np.zeros((len(structure.nodes), _NODE_WIDTH), np.int64)
        nodes[:, :_BELOW] = structure.nodes
        nodes[TRUE, _BELOW] = np.float64(1).view(np.int64)
        # The passes over the nodes are shared among the moves, of which there are about as many as conditions.
        operations = inner.operations + 60 + 30 * len(nodes) / len(conditions)
        return cls(inner, np.concatenate([head, conditions, nodes, start, first_conditions], axis=None), operations)

    @property
    def address(self) -> int:
        return _probe()

    def memory(self) -> np.ndarray:
        memory = np.concatenate([self.tables, self.inner.memory()])
        memory[_INNER] = self.inner.address
        memory[_INNER_MEMORY] = memory[len(self.tables) :].ctypes.data
        return memory


@kernel
def _list_successors(address: int, state: np.ndarray, rows: np.ndarray) -> int:
    return expand(address, False, state, rows)


def _prior(
    condition: Condition, function: SuccessorFunction, rows: np.ndarray, start: np.ndarray, time: float
) -> float:
    """Roughly the condition's chance, from the rates along the likeliest way on which its variable changes."""
    layout = function.layout
    state = start
    chance = 1.0
    inflow = 0.0
    passed = set()
    while True:
        value = int(layout.column(state[None], condition.variable)[0])
        passed.add(value)
        moves = rows[: max(_list_successors(function.address, state, rows), 0)]
        values = layout.column(moves, condition.variable)
        rates = moves[:, layout.words].view(np.float64) * (values != value)
        if inflow:
            chance *= inflow / (inflow + rates.sum() + 1 / time)
        if value in condition.values:
            return chance
        onwards = rates * np.isin(values, list(passed), invert=True)
        if not onwards.any():
            return _UNKNOWN_PRIOR
        inflow = float(onwards.max())
        state = moves[onwards.argmax(), : layout.words].copy()
