"""JANI's rewards, which are expressions that accumulate, as the reward structures of a checked model.

A reward may accumulate in three ways: over `time`, on each `exit` from a state, or in `steps`, where it has the value
that it takes at the end of each.
"""

from collections import defaultdict
from collections.abc import Callable, Container, Iterator, Mapping, Sequence

from bluemoon.errors import Place
from bluemoon.languages.folding import as_double
from bluemoon.languages.jani.edges import Destination, Edge, Network, Sync, folded_over, is_always, plain_value
from bluemoon.languages.jani.expressions import with_values
from bluemoon.model.checked import RewardItem, RewardStructure
from bluemoon.model.derived import joined, operation
from bluemoon.model.expressions import Expression, Literal, literal


def state_accumulation(kind: str) -> str:
    """Return the way in which PRISM's state rewards accumulate.

    A dtmc spends no time, and leaves its state once in each step.
    """
    return "time" if kind == "ctmc" else "exit"


def usual_accumulation(kind: str) -> list[str]:
    """Return the ways in which PRISM's transition rewards and state rewards accumulate."""
    return ["steps", state_accumulation(kind)]


def reward_structure(
    network: Network, name: str | None, value: Expression, accumulation: Container[str]
) -> RewardStructure:
    """Make the reward structure that earns the `value` in the ways that `accumulation` lists."""
    kind = network.declared.kind
    actions: list[str | None] = []  # on which the value in a state is earned; None is for a state reward
    if state_accumulation(kind) in accumulation:
        actions.append(None)
    if kind == "ctmc" and "exit" in accumulation:
        actions += sorted({sync.action for sync in network.syncs})

    items = []
    in_state = network.declared.in_state(value)
    is_zero = isinstance(in_state, Literal) and not in_state.value
    if not is_zero:
        always = literal(True, value.place)
        items += [RewardItem(value.place, action, always, in_state) for action in actions]
    if "steps" in accumulation:
        items += _step_rewards(network, value)
    return RewardStructure(name, tuple(items))


def _step_rewards(network: Network, value: Expression) -> Iterator[RewardItem]:
    """Yield a transition reward for each action, which is the mean of the value after its steps.

    The mean is enough, since every property of rewards is about means.
    """
    place = value.place
    syncs_by_action = defaultdict(list)
    for sync in network.syncs:
        syncs_by_action[sync.action].append(network.isolating(sync, value))
    for action, syncs in syncs_by_action.items():
        earned = _earned_by_destination(network, syncs, value)
        distinct = {plain_value(reward) for reward in earned.values()}
        if distinct == {0}:
            continue
        if len(distinct) == 1:
            mean = next(iter(earned.values()))
        else:
            mean = _mean(syncs, earned, place)
        yield RewardItem(place, action, literal(True, place), mean)


def _earned_by_destination(network: Network, syncs: Sequence[Sync], value: Expression) -> dict[Destination, Expression]:
    """Express the value after each destination in the first part of these syncs, which alone bears on it."""
    earned = {}
    for sync in syncs:
        for edge in sync.parts[0]:
            for destination in edge.destinations:
                earned[destination] = with_values(value, network.values_after(destination))
    return earned


def _mean(syncs: Sequence[Sync], earned: Mapping[Destination, Expression], place: Place) -> Expression:
    """Express the mean of what the enabled destinations earn, by their weights. It is 0 where none is enabled."""

    def weight_of(destination: Destination) -> Expression:
        return destination.weight

    def weighted_reward(destination: Destination) -> Expression | None:
        if is_always(earned[destination], 0):
            return None
        product = operation("*", destination.weight, as_double(earned[destination]))
        return operation("?", operation(">", destination.weight, 0), product, 0.0)

    rewards = []
    weights = []
    for sync in syncs:
        first_part, *other_parts = sync.parts
        factors = []
        if len(syncs) > 1:  # otherwise the weights of the other parts cancel
            factors = [_sum_over_enabled(part, weight_of, place) for part in other_parts]
        rewards.append(folded_over("*", [_sum_over_enabled(first_part, weighted_reward, place), *factors]))
        weights.append(folded_over("*", [_sum_over_enabled(first_part, weight_of, place), *factors]))
    total_reward = folded_over("+", rewards)
    total_weight = folded_over("+", weights)
    return operation("?", operation(">", total_weight, 0), operation("/", total_reward, total_weight), 0.0)


def _sum_over_enabled(
    edges: Sequence[Edge], term_of: Callable[[Destination], Expression | None], place: Place
) -> Expression:
    """Express the sum of a term over the destinations of the edges that are enabled. A term of None is left out."""
    sums = []
    for edge in edges:
        terms = [term for term in map(term_of, edge.destinations) if term]
        if terms:
            sums.append(operation("?", edge.guard, folded_over("+", terms), 0.0))
    return joined("+", sums, 0.0, place)
