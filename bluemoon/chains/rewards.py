"""A reward structure's values in the states and on the transitions of a chain."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.table import find_slot, slots_for
from bluemoon.compiler.calls import enlarged, expand
from bluemoon.compiler.evaluator import Evaluator
from bluemoon.errors import LimitError, ModelError
from bluemoon.model.checked import RewardItem, RewardStructure
from bluemoon.model.expressions import Expression, Label, Operation, Type, literal
from bluemoon.support.jit import kernel
from bluemoon.support.monitor import Monitor

_TRANSITIONS_AT_ONCE = 2**18


class _Sum:
    """The sum of the items whose guards hold. Transition items also read the action's number, as an input."""

    def __init__(self, chain: ExplicitChain, items: Sequence[RewardItem]) -> None:
        self._chain = chain
        self._items = items
        place = items[0].place
        numbers = {action: number for number, action in enumerate(chain.model.actions)}
        self._action = Label(place, Type.INT, (), "action")
        zero = literal(0.0, place)
        self._terms = []
        for item in items:
            guard = item.guard
            if item.action is not None:
                named = Operation(place, Type.BOOL, (self._action, literal(numbers.get(item.action, -1), place)), "=")
                guard = Operation(place, Type.BOOL, (named, guard), "&")
            self._terms.append(Operation(place, Type.DOUBLE, (guard, item.value, zero), "?"))
        total: Expression = zero
        for term in self._terms:
            total = Operation(place, Type.DOUBLE, (total, term), "+")
        self._total = Evaluator(total, chain.layout, [self._action])

    def __call__(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        rewards = self._total(states, [actions])
        for wrong in np.flatnonzero(~((rewards >= 0) & (rewards < np.inf)))[:1]:
            layout = self._chain.layout
            state = states[wrong]
            culprit = self._items[0]
            for item, term in zip(self._items[:100], self._terms, strict=False):
                if not 0 <= Evaluator(term, layout, [self._action])(state[None], [actions[[wrong]]])[0] < np.inf:
                    culprit = item
            problem = "is negative" if rewards[wrong] < 0 else "is not finite"
            raise ModelError(
                f"the reward {rewards[wrong]:g} {problem} in the state {layout.describe(state)}", culprit.place
            )
        return rewards


def state_rewards(chain: ExplicitChain, structure: RewardStructure) -> np.ndarray:
    if structure in chain.stored_rewards:
        return chain.stored_rewards[structure][0]
    items = [item for item in structure.items if item.action is None]
    if items:
        return _Sum(chain, items)(chain.packed, np.zeros(chain.size))
    return np.zeros(chain.size)


def reward_rates(chain: ExplicitChain, structure: RewardStructure, monitor: Monitor) -> np.ndarray:
    """The expected reward for each step or unit of time in a state, transition rewards included."""
    rates = state_rewards(chain, structure).copy()
    with np.errstate(over="ignore"):
        for sources, _, flows in _reward_flows(chain, structure, monitor):
            np.add.at(rates, sources, flows)
    for state in np.flatnonzero(np.isinf(rates))[:1]:
        raise LimitError(f"the rate of reward in the state {chain.describe(int(state))} is above the range of a double")
    return rates


def transition_rewards(chain: ExplicitChain, structure: RewardStructure, monitor: Monitor) -> sparse.csr_array:
    """The reward of each transition: the weighted mean, where several actions lead from one state to another."""
    parts = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0)), *_reward_flows(chain, structure, monitor)]
    sources, targets, flows = map(np.concatenate, zip(*parts, strict=True))
    rewards = sparse.coo_array((flows, (sources, targets)), shape=chain.matrix.shape).tocsr().tocoo()
    if rewards.nnz:
        rewards.data /= chain.matrix[rewards.row, rewards.col]
    return rewards.tocsr()


@kernel
def _list_transitions(
    address: int,
    discrete: bool,
    rows: np.ndarray,
    slots: np.ndarray,
    states: np.ndarray,
    source: int,
    listed: np.ndarray,
) -> tuple[int, int]:
    """Fill `listed` with source, target, weight and action from `source` on. Returns the next source and the count."""
    size = 0
    words = states.shape[1]
    while source < len(states):
        count = expand(address, discrete, states[source], rows)
        if count < 0 or size + count > listed.shape[1]:
            break
        for row in range(count):
            listed[0, size] = source
            listed[1, size] = slots[find_slot(slots, states, rows, row)]
            listed[2, size] = rows[row, words]
            listed[3, size] = rows[row, words + 1]
            size += 1
        source += 1
    return source, size


def _reward_flows(
    chain: ExplicitChain, structure: RewardStructure, monitor: Monitor
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The sources and targets of rewarded transitions, and each reward times its probability or rate."""
    if structure in chain.stored_rewards:
        stored = (chain.stored_rewards[structure][1] * chain.matrix).tocoo()
        yield stored.row, stored.col, stored.data
    items = [item for item in structure.items if item.action is not None]
    function = chain.successors
    if not items or not function:
        return
    rewards = _Sum(chain, items)
    slots = slots_for(chain.packed, chain.size)
    rows = function.buffer()
    source = 0
    while source < chain.size:
        monitor.tick("transition rewards", source / chain.size)
        listed = np.empty((4, max(_TRANSITIONS_AT_ONCE, len(rows))), np.int64)
        reached, size = _list_transitions(function.address, chain.discrete, rows, slots, chain.packed, source, listed)
        if reached == source:
            rows = enlarged(rows, function, chain.packed[source])
        source = reached
        sources, targets, weights, actions = listed[:, :size]
        earned = rewards(chain.packed[sources], actions)
        flows = np.maximum(weights.view(np.float64) * earned, math.ulp(0.0))  # an underflow must not pass for 0
        yield sources[earned > 0], targets[earned > 0], flows[earned > 0]
