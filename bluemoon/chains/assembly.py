"""A chain from a matrix that did not come from commands."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.graph import sources_of, with_short_indices
from bluemoon.compiler.layout import Layout
from bluemoon.errors import ModelError, Place, Source
from bluemoon.model.checked import CheckedModel, RewardStructure, Variable
from bluemoon.model.expressions import INT_MAX, INT_MIN, Expression, Label, Reading, Type

SUM_TOLERANCE = 1e-6  # files and typed matrices hold rounded numbers

Rewards = tuple[str | None, np.ndarray, sparse.csr_array]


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
    """Without `variables` there is one, `x`, which is the state's number. A state with no transition gets a loop."""
    size = matrix.shape[0]
    for entry in np.flatnonzero(~((matrix.data >= 0) & (matrix.data < np.inf)))[:1]:
        where = f"from state {sources_of(matrix)[entry]} to state {matrix.indices[entry]}"
        raise ModelError(f"the weight {matrix.data[entry]:g} {where} is negative or not finite", file=origin)
    with np.errstate(over="ignore"):
        sums = matrix @ np.ones(size)
    if kind == "dtmc":
        wrong = (sums > 0) & (np.abs(sums - 1) > SUM_TOLERANCE)
    else:
        wrong = np.isinf(sums)
    for state in np.flatnonzero(wrong)[:1]:
        expected = ", not 1" if kind == "dtmc" else ""
        raise ModelError(f"the weights out of state {state} sum to {sums[state]:.12g}{expected}", file=origin)
    matrix = sparse.csr_array(matrix + sparse.diags_array((sums == 0).astype(np.float64)))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if kind == "dtmc":
        matrix.data /= np.where(np.abs(sums - 1) > 1e-14, sums + (sums == 0), 1.0)[sources_of(matrix)]
    matrix = with_short_indices(matrix)

    columns = variables or {"x": np.arange(size)}
    declared = tuple(_variable(name, values, origin) for name, values in columns.items())
    layout = Layout(declared)
    place = Place(Source.of(origin, ""), 0)
    names: dict[str, Expression] = {v.name: Reading(place, v.type, (), position) for position, v in enumerate(declared)}
    stored = {RewardStructure(name): (in_states, on_transitions) for name, in_states, on_transitions in rewards}
    model = CheckedModel(
        kind, declared, names, {name: Label(place, Type.BOOL, (), name) for name in labels}, rewards=tuple(stored)
    )
    packed = layout.pack(np.column_stack(list(columns.values())))
    deadlocks = (sums == 0) | (False if deadlocks is None else deadlocks)
    return ExplicitChain(
        model=model,
        layout=layout,
        matrix=matrix,
        packed=packed,
        initial=initial,
        deadlocks=deadlocks,
        successors=None,
        masks=dict(labels),
        stored_rewards=stored,
    )


def _variable(name: str, values: np.ndarray, origin: str) -> Variable:
    if values.dtype == np.bool_:
        return Variable(name, Type.BOOL, 0, 1)
    if not INT_MIN < values.min() <= values.max() <= INT_MAX:
        raise ModelError(f"the values of '{name}' do not fit in 32 bits", file=origin)
    return Variable(name, Type.INT, int(values.min()), int(values.max()))
