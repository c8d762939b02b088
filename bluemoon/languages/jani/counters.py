"""A bound on an accumulated reward, as a variable more in the model, which counts that reward."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from bluemoon.errors import Place, PropertyError
from bluemoon.languages.folding import folded
from bluemoon.languages.jani.edges import Destination, Network, Sync, Write
from bluemoon.languages.jani.expressions import is_whole, with_values
from bluemoon.languages.words import identifier
from bluemoon.model.checked import CheckedModel, Variable
from bluemoon.model.derived import operation
from bluemoon.model.expressions import Expression, Reading, Type


class RewardCounter(NamedTuple):
    """A variable that adds up a `reward` in the ways that `accumulation` lists, and stays at its `ceiling`.

    The `place` is that of the bounds which need it.
    """

    place: Place
    reward: Expression
    accumulation: Sequence[str]
    ceiling: int


def with_counters(model: CheckedModel, network: Network, counters: Sequence[RewardCounter]) -> CheckedModel:
    """Extend the model of this network with a variable for each counter, after its own variables."""
    syncs = network.syncs
    variables = list(model.variables)
    initial = model.initial
    for counter in counters:
        if "time" in counter.accumulation and model.kind == "ctmc":
            raise PropertyError("a bound on a reward that accumulates over time is not supported", counter.place)
        count = Reading(counter.place, Type.INT, (), len(variables))
        syncs = [_counting(network, sync, counter, count) for sync in syncs]
        taken = {*model.names, *(variable.name for variable in variables)}
        variables.append(Variable(name=identifier("accumulated", taken), type=Type.INT, low=0, high=counter.ceiling))
        if initial:
            initial = operation("&", initial, operation("=", count, 0))
    return replace(
        model,
        variables=tuple(variables),
        synchronisations=network.synchronisations(syncs),
        initial=initial,
    )


def _counting(network: Network, sync: Sync, counter: RewardCounter, count: Reading) -> Sync:
    """Return the sync with one more assignment in each of its steps, to the counter's variable `count`."""
    first_part, *other_parts = network.isolating(sync, counter.reward).parts
    edges = []
    for edge in first_part:
        destinations = []
        for destination in edge.destinations:
            increment = _increment(network, destination, counter, count)
            destinations.append(Destination(destination.weight, (*destination.writes, increment)))
        edges.append(replace(edge, destinations=tuple(destinations)))
    return Sync(sync.action, [edges, *other_parts])


def _increment(network: Network, destination: Destination, counter: RewardCounter, count: Reading) -> Write:
    """Make the assignment that adds the reward of a step to `count`, up to the counter's ceiling."""
    earned = {
        "exit": network.declared.in_state(counter.reward),
        "steps": with_values(counter.reward, network.values_after(destination)),
    }
    total: Expression = count
    for way, reward in earned.items():
        if way not in counter.accumulation:
            continue
        if not is_whole(reward):
            raise PropertyError("a bound on a reward is supported only if it takes whole values", counter.place)
        total = operation("+", total, folded("round", [reward], reward.place))
    return Write(
        order=-math.inf,  # it comes first, since it is already in terms of the state before the step
        variable=count.variable,
        value=operation("min", total, counter.ceiling),
        place=counter.place,
    )
