"""A hint for goals such as connectivity, whose formula says little of how many failures are still needed.

It is minus the logarithm of the goal's chance, if the conditions that hold stay so, and each other one comes true by
itself. For independent parts that is nearly the value itself, and it knows every cut set, however many there are. A
condition that can stand in the goal's way may also cease to hold, or the goal would seem out of reach while it does.

The chance is worked out on the goal's decision diagram for a particle's own state, which is the *base*. For the targets
of its moves it follows from the derivatives at the base, which are the Birnbaum importances of the conditions. Only a
move that changes several conditions needs a pass over the diagram.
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
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.routine import Routine
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.importance.structure import TRUE, Condition, Structure
from bluemoon.learning.stencils import DISTANCE, OWN_STATE
from bluemoon.support.jit import inlined, kernel, subroutine
from bluemoon.support.limits import TINY

# The probe's memory has a head, a row for each condition, a row for each node, the words of the base, for each of their
# bits the first condition on its variable, and then the memory of the inner probe.

# The head: the addresses of the inner probe and of its memory, the numbers of a state's words, of the conditions and of
# the nodes, and the goal's chance at the base.
_INNER, _INNER_MEMORY, _WORDS, _CONDITIONS, _NODES, _BASE_CHANCE, _HEAD = range(7)

# The row of a condition:
#   WORD, SHIFT, MASK  where its variable lies in a state
#   VALUES             a bit for each packed value at which it holds
#   PRIOR              its chance while it does not hold
#   KEPT               its chance while it holds
#   CHANCE             its chance in the state of the last pass up
#   SLOPE              the derivative of the goal's chance by its chance, at the base
#   NEXT               another condition on the same variable
_WORD, _SHIFT, _MASK, _VALUES, _PRIOR, _KEPT, _CHANCE, _SLOPE, _NEXT, _CONDITION_WIDTH = range(10)
_NONE = -1  # in place of a condition's number

# The row of a node:
#   CONDITION   the one that it tests
#   HIGH, LOW   the nodes to go on to if that holds, and if not
#   BELOW       the chance of the goal from here on, in the state of the last pass up
#   ABOVE       the chance of getting here from the root
_CONDITION, _HIGH, _LOW, _BELOW, _ABOVE, _NODE_WIDTH = range(6)

_LEAST_PRIOR = 1e-12  # with less, a repair would cancel all digits
_MOST_PRIOR = 0.5  # with more, a failure would look like no progress
_UNDONE = 0.01  # the chance that a condition ceases to hold, if the goal may need that. With more, learning is slower
_UNKNOWN_PRIOR = 1e-3  # of a condition that no single part brings about


@inlined
def _condition_at(memory: Pointer, number: int) -> Pointer:
    return beyond(memory, _HEAD + _CONDITION_WIDTH * number)


@inlined
def _nodes_of(memory: Pointer) -> Pointer:
    return _condition_at(memory, memory[_CONDITIONS])


@inlined
def _node_at(nodes: Pointer, number: int) -> Pointer:
    return beyond(nodes, _NODE_WIDTH * number)


@inlined
def _base_of(memory: Pointer) -> Pointer:
    return _node_at(_nodes_of(memory), memory[_NODES])


@inlined
def _add_to(row: Pointer, column: int, amount: float) -> None:
    """Add to a word that holds a double."""
    row[column] = as_word(as_double(row[column]) + amount)


@inlined
def _chance_in(state: Pointer, condition: Pointer) -> float:
    """Return the chance of a condition as seen from a state."""
    value = (state[condition[_WORD]] >> condition[_SHIFT]) & condition[_MASK]
    holds = (condition[_VALUES] >> value) & 1
    return as_double(condition[_KEPT if holds else _PRIOR])


@subroutine
def _pass_up(state: Pointer, memory: Pointer) -> float:
    """Find the goal's chance below each node from the leaves up, and return that at the root."""
    nodes = _nodes_of(memory)
    root = memory[_NODES] - 1
    for number in range(memory[_CONDITIONS]):
        condition = _condition_at(memory, number)
        condition[_CHANCE] = as_word(_chance_in(state, condition))
    for number in range(TRUE + 1, root + 1):
        node = _node_at(nodes, number)
        chance = as_double(_condition_at(memory, node[_CONDITION])[_CHANCE])
        if_true = as_double(_node_at(nodes, node[_HIGH])[_BELOW])
        if_false = as_double(_node_at(nodes, node[_LOW])[_BELOW])
        node[_BELOW] = as_word(chance * if_true + (1 - chance) * if_false)
        node[_ABOVE] = as_word(1.0 if number == root else 0.0)  # ready for a pass down
    return as_double(_node_at(nodes, root)[_BELOW])


@inlined
def _pass_down(memory: Pointer) -> None:
    """Find the chance of getting to each node from the root down, and add up the slopes of the conditions."""
    nodes = _nodes_of(memory)
    root = memory[_NODES] - 1
    for number in range(root, TRUE, -1):
        node = _node_at(nodes, number)
        above = as_double(node[_ABOVE])
        if not above:
            continue
        condition = _condition_at(memory, node[_CONDITION])
        chance = as_double(condition[_CHANCE])
        high = _node_at(nodes, node[_HIGH])
        low = _node_at(nodes, node[_LOW])
        _add_to(high, _ABOVE, above * chance)
        _add_to(low, _ABOVE, above * (1 - chance))
        difference = as_double(high[_BELOW]) - as_double(low[_BELOW])
        _add_to(condition, _SLOPE, above * difference)


@inlined
def _rebase(state: Pointer, memory: Pointer) -> None:
    """Make this state the base, and work out the goal's chance and its slopes there."""
    copy_words(state, _base_of(memory), memory[_WORDS])
    for number in range(memory[_CONDITIONS]):
        _condition_at(memory, number)[_SLOPE] = as_word(0.0)
    memory[_BASE_CHANCE] = as_word(_pass_up(state, memory))
    _pass_down(memory)


@inlined
def _chance_of_goal(state: Pointer, memory: Pointer) -> float:
    """Return the goal's chance in a state. If at most one condition differs from the base, its slope gives that."""
    base = _base_of(memory)
    first_conditions = beyond(base, memory[_WORDS])
    at_base = as_double(memory[_BASE_CHANCE])
    chance = at_base
    differences = 0
    for word in range(memory[_WORDS]):
        changed = state[word] ^ base[word]
        while changed:
            number = first_conditions[64 * word + trailing_zeros(changed)]
            changed &= changed - 1  # clears that lowest bit
            while number != _NONE:
                condition = _condition_at(memory, number)
                change = _chance_in(state, condition) - _chance_in(base, condition)
                if change:
                    differences += 1
                    against_rounding = at_base * min(as_double(condition[_PRIOR]), _UNDONE)
                    chance = max(at_base + change * as_double(condition[_SLOPE]), against_rounding)
                changed &= ~(condition[_MASK] << condition[_SHIFT])  # the variable's other bits are done with too
                number = condition[_NEXT]
    if differences > 1:
        return _pass_up(state, memory)
    return chance


@routine
def _probe(state: Pointer, role: int, memory: Pointer) -> int:
    """Run the inner probe, and overwrite its distance. A state whose `role` is OWN_STATE becomes the base."""
    fault = call(memory[_INNER], state, 0, at_address(memory[_INNER_MEMORY]))
    if role == OWN_STATE:
        _rebase(state, memory)
    chance = max(_chance_of_goal(state, memory), TINY)
    state[memory[_WORDS] + DISTANCE] = as_word(max(-math.log(chance), 0.0))
    return fault


@dataclass(frozen=True, eq=False)
class StructuralProbe:
    """A `Routine` that works like the `inner` probe, but puts this hint in the place of its first one."""

    inner: Routine
    tables: np.ndarray  # its own part of the memory, as it is before the first call
    operations: float
    remembers: bool = True

    @classmethod
    def of(
        cls, inner: Routine, structure: Structure, function: SuccessorFunction, start: np.ndarray, time: float
    ) -> "StructuralProbe":
        """Return the probe for a goal of this structure, whose conditions have this `time` to come true."""
        layout = function.layout
        head = np.zeros(_HEAD, np.int64)
        head[_WORDS] = layout.words
        head[_CONDITIONS] = len(structure.conditions)
        head[_NODES] = len(structure.nodes)

        room = function.ample_buffer()
        priors = [_prior(condition, function, room, start, time) for condition in structure.conditions]
        conditions, first_conditions = _tables_of_conditions(structure, priors, layout)

        nodes = np.zeros((len(structure.nodes), _NODE_WIDTH), np.int64)
        nodes[:, [_CONDITION, _HIGH, _LOW]] = structure.nodes
        nodes[TRUE, _BELOW] = np.float64(1).view(np.int64)
        return cls(
            inner=inner,
            tables=np.concatenate([head, conditions, nodes, start, first_conditions], axis=None),
            # The passes over the nodes are shared among the moves, of which there are about as many as conditions.
            operations=inner.operations + 60 + 30 * len(nodes) / len(conditions),
        )

    @property
    def address(self) -> int:
        return _probe()

    def memory(self) -> np.ndarray:
        memory = np.concatenate([self.tables, self.inner.memory()])
        memory[_INNER] = self.inner.address
        memory[_INNER_MEMORY] = memory[len(self.tables) :].ctypes.data
        return memory


def _tables_of_conditions(structure: Structure, priors: list[float], layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of the conditions, and for each bit of a state the first condition on its variable."""
    conditions = structure.conditions
    kept = np.ones(len(conditions))
    kept[list(structure.incoherent)] = 1 - _UNDONE
    rows = np.zeros((len(conditions), _CONDITION_WIDTH), np.int64)
    rows[:, _KEPT] = kept.view(np.int64)
    rows[:, _PRIOR] = np.clip(priors, _LEAST_PRIOR, _MOST_PRIOR).view(np.int64)
    first_conditions = np.full((layout.words, 64), _NONE)
    for number, condition in enumerate(conditions):
        word, shift, mask = layout.fields[condition.variable]
        lowest = layout.variables[condition.variable].low
        row = rows[number]
        row[_WORD] = word
        row[_SHIFT] = shift
        row[_MASK] = mask
        row[_VALUES] = sum(1 << (value - lowest) for value in condition.values)
        row[_NEXT] = first_conditions[word, shift]
        first_conditions[word, shift : shift + mask.bit_length()] = number
    return rows, first_conditions


@kernel
def _list_successors(address: int, state: np.ndarray, rows: np.ndarray) -> int:
    """Fill `rows` with the target and rate of each transition. Returns their number, which is negative at a fault."""
    return expand(address=address, discrete=False, state=state, rows=rows)


def _prior(
    condition: Condition, function: SuccessorFunction, room: np.ndarray, start: np.ndarray, time: float
) -> float:
    """Guess the chance of a condition, from the rates along the likeliest way on which its variable changes.

    The way leads from the state `start`, and has this `time`. `room` is for the transitions of one state.
    """
    layout = function.layout
    state = start
    chance = 1.0
    inflow = 0.0  # the rate of the move that has led to the state
    passed_values = set()
    while True:
        value = int(layout.column(state[None], condition.variable)[0])
        passed_values.add(value)
        count = max(_list_successors(function.address, state, room), 0)
        moves = room[:count]
        next_values = layout.column(moves, condition.variable)
        rates_of_change = moves[:, layout.words].view(np.float64) * (next_values != value)
        if inflow:
            chance *= inflow / (inflow + rates_of_change.sum() + 1 / time)
        if value in condition.values:
            return chance

        is_onwards = np.isin(next_values, list(passed_values), invert=True)
        rates_onwards = rates_of_change * is_onwards
        if not rates_onwards.any():
            return _UNKNOWN_PRIOR
        inflow = float(rates_onwards.max())
        state = moves[rates_onwards.argmax(), : layout.words].copy()
