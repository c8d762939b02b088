"""A reward structure's values in the states and on the transitions of a chain."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, NoReturn

import numpy as np
from scipy import sparse

from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.table import find_slot, slots_for
from bluemoon.compiler.calls import enlarged, expand
from bluemoon.compiler.evaluator import Evaluator
from bluemoon.compiler.faults import LEAST_WEIGHT
from bluemoon.compiler.spans import has_negative_item
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.errors import LimitError, ModelError
from bluemoon.model.checked import RewardItem, RewardSide, RewardStructure
from bluemoon.model.expressions import Expression, Label, Operation, Type, literal
from bluemoon.support.jit import kernel
from bluemoon.support.monitor import Monitor

_TRANSITIONS_AT_ONCE = 2**18  # which take a few megabytes and milliseconds
_MOST_SUSPECTS = 100  # items that are searched for an invalid reward, since each has to be compiled


class Transitions(NamedTuple):
    """Transitions with their probabilities or rates, and the numbers of their actions."""

    sources: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    actions: np.ndarray


class _Flows(NamedTuple):
    """Some transitions that earn a reward. The `amounts` are each reward times its transition's probability or rate."""

    sources: np.ndarray
    targets: np.ndarray
    amounts: np.ndarray


def state_rewards(chain: ExplicitChain, structure: RewardStructure) -> np.ndarray:
    """The state reward of each state."""
    stored = _stored(chain, structure)
    if stored:
        in_states, _ = stored
        return in_states
    if not structure.state_items:
        return np.zeros(chain.size)
    unused_actions = np.zeros(chain.size)
    return _ItemSum(chain, structure.state_items)(chain.packed, unused_actions)


def _stored(chain: ExplicitChain, structure: RewardStructure) -> tuple[np.ndarray, sparse.csr_array] | None:
    """The state and transition rewards, if the chain brings those along."""
    if isinstance(structure, RewardSide) and structure.whole in chain.stored_rewards:
        in_states, on_transitions = chain.stored_rewards[structure.whole]
        return np.maximum(structure.sign * in_states, 0.0), (structure.sign * on_transitions).maximum(0)
    return chain.stored_rewards.get(structure)


def has_losses(chain: ExplicitChain, structure: RewardStructure, monitor: Monitor) -> bool:
    """Whether some state or transition of the chain has a negative reward."""
    is_surely_not_negative = has_negative_item(structure, chain.model) is False
    if is_surely_not_negative and structure not in chain.stored_rewards:
        return False
    if (state_rewards(chain, structure) < 0).any():
        return True
    return any((flows.amounts < 0).any() for flows in _reward_flows(chain, structure, monitor))


def reward_rates(chain: ExplicitChain, structure: RewardStructure, monitor: Monitor) -> np.ndarray:
    """The expected reward for each step or unit of time in a state, transition rewards included."""
    rates = state_rewards(chain, structure).copy()
    with np.errstate(over="ignore"):
        for flows in _reward_flows(chain, structure, monitor):
            np.add.at(rates, flows.sources, flows.amounts)
    has_overflowed = np.isinf(rates)
    if has_overflowed.any():
        state = chain.describe(int(np.argmax(has_overflowed)))
        raise LimitError(f"the rate of reward in the state {state} is above the range of a double")
    return rates


def transition_rewards(chain: ExplicitChain, structure: RewardStructure, monitor: Monitor) -> sparse.csr_array:
    """The reward of each transition: the weighted mean, where several actions lead from one state to another."""
    no_flows = _Flows(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))
    batches = [no_flows, *_reward_flows(chain, structure, monitor)]
    sources = np.concatenate([flows.sources for flows in batches])
    targets = np.concatenate([flows.targets for flows in batches])
    amounts = np.concatenate([flows.amounts for flows in batches])
    summed_by_pair = sparse.coo_array((amounts, (sources, targets)), shape=chain.matrix.shape).tocsr()
    rewards = summed_by_pair.tocoo()
    if rewards.nnz:
        rewards.data /= chain.matrix[rewards.row, rewards.col]
    return rewards.tocsr()


def listed_transitions(chain: ExplicitChain, monitor: Monitor) -> Transitions:
    """A transition for each outcome of the chain's commands. A deadlock has none, and an unknown target is -1."""
    assert chain.successors
    batches = list(_transitions_by_action(chain, chain.successors, monitor))
    sources, targets, weight_bits, actions = np.concatenate(batches, axis=1)
    return Transitions(sources, targets, weight_bits.view(np.float64), actions)


def action_rewards(
    chain: ExplicitChain, structure: RewardStructure, sources: np.ndarray, actions: np.ndarray
) -> np.ndarray:
    """The transition reward for leaving each of the `sources` by its action, which is a position among the model's."""
    if not structure.transition_items:
        return np.zeros(len(sources))
    return _ItemSum(chain, structure.transition_items)(chain.packed[sources], actions)


class _ItemSum:
    """The sum of those reward items whose guards hold, compiled as a function of states and numbers of actions."""

    def __init__(self, chain: ExplicitChain, items: Sequence[RewardItem]) -> None:
        self._layout = chain.layout
        self._items = items
        self._place = items[0].place
        self._action_numbers = {action: number for number, action in enumerate(chain.model.actions)}
        self._action = Label(self._place, Type.INT, (), "action")  # an input, by which transition items read it
        self._zero = literal(0.0, self._place)
        total: Expression = self._zero
        for item in items:
            total = Operation(self._place, Type.DOUBLE, (total, self._term(item)), "+")
        self._total = Evaluator(total, self._layout, [self._action])

    def __call__(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """The reward for each packed state and its action. It raises an error for one that is no valid reward."""
        rewards = self._total(states, [actions])
        is_wrong = ~np.isfinite(rewards)
        if is_wrong.any():
            first = np.argmax(is_wrong)
            self._refuse(rewards[first], states[first], actions[first])
        return rewards

    def _term(self, item: RewardItem) -> Expression:
        """The item's value where it applies, and 0 elsewhere."""
        applies = item.guard
        if item.action is not None:
            number = literal(self._action_numbers.get(item.action, -1), self._place)
            is_its_action = Operation(self._place, Type.BOOL, (self._action, number), "=")
            applies = Operation(self._place, Type.BOOL, (is_its_action, item.guard), "&")
        return Operation(self._place, Type.DOUBLE, (applies, item.value, self._zero), "?")

    def _refuse(self, reward: float, state: np.ndarray, action: float) -> NoReturn:
        """Raise the error for an invalid reward, pointing to an item that is invalid by itself if one is found."""
        culprit = self._items[0]
        for item in self._items[:_MOST_SUSPECTS]:
            term = Evaluator(self._term(item), self._layout, [self._action])
            if not np.isfinite(term(state[None], [np.array([action])])).all():
                culprit = item
                break
        where = self._layout.describe(state)
        raise ModelError(f"the reward {reward:g} is not finite in the state {where}", culprit.place)


def _reward_flows(chain: ExplicitChain, structure: RewardStructure, monitor: Monitor) -> Iterator[_Flows]:
    """The transitions that earn a reward, in batches."""
    stored = _stored(chain, structure)
    if stored:
        _, on_transitions = stored
        weighted = (on_transitions * chain.matrix).tocoo()
        yield _Flows(weighted.row, weighted.col, weighted.data)
    if not structure.transition_items or not chain.successors:
        return
    reward_of = _ItemSum(chain, structure.transition_items)
    for sources, targets, weight_bits, actions in _transitions_by_action(chain, chain.successors, monitor):
        rewards = reward_of(chain.packed[sources], actions)
        weights = weight_bits.view(np.float64)
        sizes = np.maximum(weights * abs(rewards), LEAST_WEIGHT)  # an underflow is not 0
        amounts = np.copysign(sizes, rewards)
        earns = rewards != 0
        yield _Flows(sources[earns], targets[earns], amounts[earns])


def _transitions_by_action(chain: ExplicitChain, function: SuccessorFunction, monitor: Monitor) -> Iterator[np.ndarray]:
    """The chain's transitions, listed anew because its matrix has no actions. Each batch is a `_list_transitions`."""
    slots = slots_for(chain.packed, chain.size)
    rows = function.buffer()
    source = 0
    while source < chain.size:
        monitor.tick("transition rewards", source / chain.size)
        listed = np.empty((4, max(_TRANSITIONS_AT_ONCE, len(rows))), np.int64)
        next_source, count = _list_transitions(
            address=function.address,
            discrete=chain.discrete,
            rows=rows,
            slots=slots,
            states=chain.packed,
            source=source,
            listed=listed,
        )
        if next_source == source:  # this state has more transitions than there are rows
            rows = enlarged(rows, function, chain.packed[source])
        source = next_source
        yield listed[:, :count]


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
    """List the transitions of the states from `source` on, while there is room. Returns the next source and the count.

    The four rows of `listed` get the sources, the targets, the bits of the weights, and the actions.
    """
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
