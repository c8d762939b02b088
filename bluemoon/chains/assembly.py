"""A chain from a matrix that did not come from commands."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bluemoon.chains.chain import ExplicitChain, negative_or_not_finite
from bluemoon.chains.graph import sources_of, with_short_indices
from bluemoon.compiler.layout import Layout
from bluemoon.errors import ModelError, Place, Source
from bluemoon.model.checked import CheckedModel, RewardStructure, Variable
from bluemoon.model.expressions import INT_MAX, INT_MIN, Expression, Label, Reading, Type

SUM_TOLERANCE = 1e-6  # files and typed matrices hold rounded numbers

Rewards = tuple[str | None, np.ndarray, sparse.csr_array]  # a structure's name, state rewards and transition rewards


class ChainParts(NamedTuple):
    """What a reader finds in a chain's files. The `labels` may include "init" and "deadlock"."""

    matrix: sparse.csr_array
    kind: str
    labels: Mapping[str, np.ndarray]
    variables: Mapping[str, np.ndarray] | None
    rewards: Sequence[Rewards]


def assemble(
    matrix: sparse.csr_array,
    kind: str,
    origin: str,
    initial: np.ndarray,
    labels: Mapping[str, np.ndarray],
    variables: Mapping[str, np.ndarray] | None = None,
    rewards: Sequence[Rewards] = (),
    deadlocks: np.ndarray | None = None,
) -> ExplicitChain:
    """Check a matrix of probabilities or rates, and make a chain of it. A state with no transition gets a loop.

    `origin` names the matrix in messages, and `initial` lists the initial states. Each label is a mask of the states,
    as `deadlocks` is, and each variable has a value for every state. Without `variables` there is one, `x`, which is
    the state's number.
    """
    _check_weights(matrix, origin)
    sums = _checked_row_sums(matrix, kind, origin)
    is_deadlock = sums == 0
    if deadlocks is not None:
        is_deadlock |= deadlocks

    columns = variables or {"x": np.arange(matrix.shape[0])}
    declared = [_variable(name, values, origin) for name, values in columns.items()]
    layout = Layout(declared)
    stored_rewards = {RewardStructure(name): (in_states, on_transitions) for name, in_states, on_transitions in rewards}
    return ExplicitChain(
        model=_model_without_commands(kind, origin, declared, labels, stored_rewards),
        layout=layout,
        matrix=_tidied(matrix, kind, sums),
        packed=layout.pack(np.column_stack(list(columns.values()))),
        initial=initial,
        deadlocks=is_deadlock,
        successors=None,
        masks=dict(labels),
        stored_rewards=stored_rewards,
    )


def _check_weights(matrix: sparse.csr_array, origin: str) -> None:
    is_wrong = negative_or_not_finite(matrix.data)
    if is_wrong.any():
        entry = np.argmax(is_wrong)
        where = f"from state {sources_of(matrix)[entry]} to state {matrix.indices[entry]}"
        raise ModelError(f"the weight {matrix.data[entry]:g} {where} is negative or not finite", file=origin)


def _checked_row_sums(matrix: sparse.csr_array, kind: str, origin: str) -> np.ndarray:
    """The sum of each row, which must be finite, and in a DTMC either 0 or about 1."""
    with np.errstate(over="ignore"):
        sums = np.asarray(matrix @ np.ones(matrix.shape[0]))
    if kind == "dtmc":
        is_wrong = (sums > 0) & (np.abs(sums - 1) > SUM_TOLERANCE)
        expected = ", not 1"
    else:
        is_wrong = np.isinf(sums)
        expected = ""
    if is_wrong.any():
        state = np.argmax(is_wrong)
        raise ModelError(f"the weights out of state {state} sum to {sums[state]:.12g}{expected}", file=origin)
    return sums


def _tidied(matrix: sparse.csr_array, kind: str, sums: np.ndarray) -> sparse.csr_array:
    """A copy with a loop in each empty row, without repeats or zeros, and with a DTMC's rows scaled to sum to 1."""
    loops = sparse.diags_array((sums == 0).astype(np.float64))
    tidy = sparse.csr_array(matrix + loops)
    tidy.sum_duplicates()
    tidy.eliminate_zeros()
    if kind == "dtmc":
        # A row that is off only by the rounding of its sum keeps its digits.
        needs_scaling = (sums > 0) & (np.abs(sums - 1) > 1e-14)
        divisors = np.where(needs_scaling, sums, 1.0)
        tidy.data /= divisors[sources_of(tidy)]
    return with_short_indices(tidy)


def _variable(name: str, values: np.ndarray, origin: str) -> Variable:
    """A variable with the type and the range of these values."""
    if values.dtype == np.bool_:
        return Variable(name, Type.BOOL, low=0, high=1)
    if not INT_MIN < values.min() <= values.max() <= INT_MAX:
        raise ModelError(f"the values of '{name}' do not fit in 32 bits", file=origin)
    return Variable(name, Type.INT, low=int(values.min()), high=int(values.max()))


def _model_without_commands(
    kind: str, origin: str, variables: Sequence[Variable], labels: Iterable[str], rewards: Iterable[RewardStructure]
) -> CheckedModel:
    """A model that only declares the names which properties of the chain can use."""
    place = Place(Source.of(origin, ""), 0)
    names: dict[str, Expression] = {}
    for position, variable in enumerate(variables):
        names[variable.name] = Reading(place, variable.type, (), position)
    return CheckedModel(
        kind=kind,
        variables=tuple(variables),
        names=names,
        labels={name: Label(place, Type.BOOL, (), name) for name in labels},
        rewards=tuple(rewards),
    )
