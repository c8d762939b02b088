"""Making a model from a matrix."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from bluemoon.api.model import Model
from bluemoon.chains.assembly import SUM_TOLERANCE, assemble
from bluemoon.chains.graph import sources_of, with_weights
from bluemoon.errors import ModelError
from bluemoon.languages.tokens import IDENTIFIER, RESERVED
from bluemoon.model.checked import BUILT_IN_LABELS
from bluemoon.options import choice


def from_matrix(
    matrix: Any,
    *,
    kind: str,
    labels: Mapping[str, Any] | None = None,
    initial: Any = 0,
    variables: Mapping[str, Any] | None = None,
    rewards: Mapping[str, Any] | None = None,
) -> Model:
    """A model from a square matrix, dense or sparse: probabilities for "dtmc"; rates or a generator for "ctmc".

    A label, and `initial`, is a boolean mask, a state's number or a list of numbers. `variables` and `rewards` hold a
    value for each state. Without `variables`, properties can use `x`, the state's number.

    >>> machine = bluemoon.from_matrix([[-1, 1], [3, -3]], kind="ctmc", labels={"down": [1]})
    >>> float(machine.solve('S=? [ "down" ]'))
    0.25
    """
    kind = choice(kind, ("dtmc", "ctmc"), "kind of chain")
    weights = _square(matrix)
    size = weights.shape[0]
    if kind == "ctmc" and (weights.diagonal() < 0).any():
        weights = _rates_of_generator(weights)
    masks = {
        _name(name, BUILT_IN_LABELS): _mask(states, size, f'the label "{name}"')
        for name, states in (labels or {}).items()
    }
    starts = np.flatnonzero(_mask(initial, size, "initial"))
    if not len(starts):
        raise ModelError("initial holds no state")
    columns = {_name(name, RESERVED): _vector(values, size, "biu", name) for name, values in (variables or {}).items()}
    structures = []
    for name, values in (rewards or {}).items():
        vector = _vector(values, size, "biuf", name).astype(np.float64)
        if not ((vector >= 0) & (vector < np.inf)).all():
            raise ModelError(f'the rewards "{name}" must be finite and not negative')
        structures.append((_name(name, ()), vector, sparse.csr_array((size, size))))
    chain = assemble(
        matrix=weights,
        kind=kind,
        origin="<matrix>",
        initial=starts,
        labels=masks,
        variables=columns,
        rewards=structures,
    )
    return Model(chain.model, chain)


def _array(values: Any, what: str) -> np.ndarray:
    try:
        return np.asarray(values)
    except ValueError:
        raise ModelError(f"the rows of {what} differ in length") from None


def _square(matrix: Any) -> sparse.csr_array:
    matrix = matrix if sparse.issparse(matrix) else _array(matrix, "the matrix")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise ModelError(f"the matrix must be square and not empty, but has the shape {matrix.shape}")
    try:
        if matrix.dtype.kind not in "biufO":
            raise TypeError
        square = sparse.csr_array(matrix.astype(np.float64), copy=True)
    except (TypeError, ValueError):
        raise ModelError("the matrix must hold real numbers") from None
    square.sum_duplicates()
    return square


def _rates_of_generator(generator: sparse.csr_array) -> sparse.csr_array:
    rates = with_weights(generator, np.where(sources_of(generator) == generator.indices, 0.0, generator.data))
    leaving = rates @ np.ones(rates.shape[0])
    diagonal = generator.diagonal()
    for state in np.flatnonzero(~np.isclose(-diagonal, leaving, rtol=SUM_TOLERANCE, atol=0))[:1]:
        total = leaving[state] + diagonal[state]
        raise ModelError(f"a negative diagonal makes this a generator, but row {state} sums to {total:.6g}, not 0")
    return rates


def _name(name: str, taken: Any) -> str:
    if not isinstance(name, str) or not re.fullmatch(IDENTIFIER, name) or name in taken:
        raise ModelError(f"{name!r} cannot be a name: it is reserved, or not made of letters, digits and _")
    return name


def _mask(states: Any, size: int, what: str) -> np.ndarray:
    array = np.atleast_1d(_array(sorted(states) if isinstance(states, set | frozenset) else states, what))
    if array.dtype == np.bool_:
        return _vector(array, size, "b", what).copy()
    if array.ndim != 1 or (len(array) and (array.dtype.kind not in "iu" or array.min() < 0 or array.max() >= size)):
        raise ModelError(f"{what} must be a boolean mask, or numbers of states from 0 to {size - 1}")
    if len(np.unique(array)) < len(array):
        raise ModelError(f"{what} lists a state twice; if it is a mask of 0s and 1s, make it boolean")
    return np.bincount(array.astype(np.int64), minlength=size) > 0


def _vector(values: Any, size: int, kinds: str, what: str) -> np.ndarray:
    array = _array(values, what)
    if array.shape != (size,) or array.dtype.kind not in kinds:
        if "f" in kinds:
            noun = "number"
        elif "i" in kinds:
            noun = "integer or bool"
        else:
            noun = "bool"
        raise ModelError(f"{what} must hold one {noun} for each of the {size} states")
    return array
