"""Making a model from a matrix."""

import re
from collections.abc import Container, Mapping, Set
from enum import Enum

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from bluemoon.api.model import Model
from bluemoon.chains.assembly import SUM_TOLERANCE, Rewards, assemble
from bluemoon.chains.graph import sources_of, with_weights
from bluemoon.errors import ModelError
from bluemoon.languages.words import IDENTIFIER, RESERVED
from bluemoon.model.checked import BUILT_IN_LABELS
from bluemoon.option_values import choice
from bluemoon.options import CHAIN_KINDS, ChainKind

States = ArrayLike | Set[int]  # a boolean mask, a state's number, or several numbers


class _Entries(Enum):
    """What a vector may hold: the codes of NumPy's kinds of dtype, and the words for them in an error."""

    BOOLS = "b", "bool"
    INTEGERS = "biu", "integer or bool"
    NUMBERS = "biuf", "number"

    def __init__(self, dtype_kinds: str, noun: str) -> None:
        self.dtype_kinds = dtype_kinds
        self.noun = noun


def from_matrix(
    matrix: ArrayLike | sparse.sparray | sparse.spmatrix,
    *,
    kind: ChainKind,
    labels: Mapping[str, States] | None = None,
    initial: States = 0,
    variables: Mapping[str, ArrayLike] | None = None,
    rewards: Mapping[str, ArrayLike] | None = None,
) -> Model:
    """Make a model from a square matrix.

    Parameters
    ----------
    matrix : array_like or sparse array
        The probabilities of a DTMC, or the rates of a CTMC, from each state (row) to each other (column). For a CTMC
        it may also be a generator, whose rows sum to 0. A state without transitions gets a self-loop.
    kind : {"dtmc", "ctmc"}
        Whether time is discrete or continuous.
    labels : mapping of str to array_like, optional
        The states of each label, as a boolean mask, a state's number, or a list or set of numbers.
    initial : int or array_like, default 0
        The initial states, in any of the forms that a label takes.
    variables : mapping of str to array_like, optional
        For each variable, an integer or a bool for each state. Without any, properties can use ``x``, which is the
        state's number.
    rewards : mapping of str to array_like, optional
        For each reward structure, a finite reward for each state.

    Returns
    -------
    Model
        A model that consists of the chain.

    Raises
    ------
    OptionError
        If `kind` is unknown.
    ModelError
        If the matrix is not one of that kind, another argument does not fit its states, or a name cannot be used in a
        property.

    Examples
    --------
    >>> machine = bluemoon.from_matrix([[-1, 1], [3, -3]], kind="ctmc", labels={"down": [1]})
    >>> float(machine.solve('S=? [ "down" ]'))
    0.25
    """
    kind = choice(kind, CHAIN_KINDS, "kind of chain")
    weights = _square_matrix(matrix)
    size = weights.shape[0]
    is_generator = kind == "ctmc" and (weights.diagonal() < 0).any()
    if is_generator:
        weights = _rates_of_generator(weights)
    chain = assemble(
        matrix=weights,
        kind=kind,
        origin="<matrix>",
        labels=_label_masks(labels or {}, size),
        initial=_initial_states(initial, size),
        variables=_variable_columns(variables or {}, size),
        rewards=_reward_structures(rewards or {}, size),
    )
    return Model(chain.model, chain)


def _square_matrix(given: ArrayLike | sparse.sparray | sparse.spmatrix) -> sparse.csr_array:
    """Check the matrix's shape and type, and make a sparse copy of it with doubles."""
    matrix: np.ndarray | sparse.sparray = given if sparse.issparse(given) else _array(given, "the matrix")
    is_square = matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1]
    if not is_square or matrix.shape[0] == 0:
        raise ModelError(f"the matrix must be square and not empty, but has the shape {matrix.shape}")
    not_real = ModelError("the matrix must hold real numbers")
    may_be_real = matrix.dtype.kind in _Entries.NUMBERS.dtype_kinds or matrix.dtype == object  # such as fractions
    if not may_be_real:
        raise not_real
    try:
        square = sparse.csr_array(matrix.astype(np.float64), copy=True)
    except (TypeError, ValueError):
        raise not_real from None
    square.sum_duplicates()
    return square


def _rates_of_generator(generator: sparse.csr_array) -> sparse.csr_array:
    """Check that each row of a generator sums to 0, and clear its diagonal."""
    is_on_diagonal = sources_of(generator) == generator.indices
    rates = with_weights(generator, np.where(is_on_diagonal, 0.0, generator.data))
    exit_rates = rates @ np.ones(rates.shape[0])
    diagonal = generator.diagonal()
    unbalanced = np.flatnonzero(~np.isclose(-diagonal, exit_rates, rtol=SUM_TOLERANCE, atol=0))
    if len(unbalanced):
        state = unbalanced[0]
        total = exit_rates[state] + diagonal[state]
        raise ModelError(f"a negative diagonal makes this a generator, but row {state} sums to {total:.6g}, not 0")
    return rates


def _label_masks(labels: Mapping[str, States], size: int) -> dict[str, np.ndarray]:
    masks = {}
    for name, states in labels.items():
        _check_name(name, reserved=BUILT_IN_LABELS)
        masks[name] = _mask(states, size, f'the label "{name}"')
    return masks


def _initial_states(initial: States, size: int) -> np.ndarray:
    numbers = np.flatnonzero(_mask(initial, size, "initial"))
    if not len(numbers):
        raise ModelError("initial holds no state")
    return numbers


def _variable_columns(variables: Mapping[str, ArrayLike], size: int) -> dict[str, np.ndarray]:
    columns = {}
    for name, values in variables.items():
        _check_name(name, reserved=RESERVED)
        columns[name] = _vector(values, size, _Entries.INTEGERS, name)
    return columns


def _reward_structures(rewards: Mapping[str, ArrayLike], size: int) -> list[Rewards]:
    """For each structure, its name, its state rewards, and transition rewards that are all 0."""
    structures: list[Rewards] = []
    for name, values in rewards.items():
        in_states = _vector(values, size, _Entries.NUMBERS, name).astype(np.float64)
        if not np.isfinite(in_states).all():
            raise ModelError(f'the rewards "{name}" must be finite')
        _check_name(name, reserved=())
        on_transitions = sparse.csr_array((size, size))
        structures.append((name, in_states, on_transitions))
    return structures


def _check_name(name: object, reserved: Container[str]) -> None:
    """Refuse a name that a property could not use."""
    if not isinstance(name, str) or not re.fullmatch(IDENTIFIER, name) or name in reserved:
        raise ModelError(f"{name!r} cannot be a name: it is reserved, or not made of letters, digits and _")


def _mask(states: States, size: int, what: str) -> np.ndarray:
    """Turn any form of a set of states into a boolean mask of its own. `what` names the set in errors."""
    listed = sorted(states) if isinstance(states, set | frozenset) else states
    array = np.atleast_1d(_array(listed, what))
    if array.dtype == np.bool_:
        return _vector(array, size, _Entries.BOOLS, what).copy()
    if not _are_state_numbers(array, size):
        raise ModelError(f"{what} must be a boolean mask, or numbers of states from 0 to {size - 1}")
    if len(np.unique(array)) < len(array):
        raise ModelError(f"{what} lists a state twice; if it is a mask of 0s and 1s, make it boolean")
    return np.bincount(array.astype(np.int64), minlength=size) > 0


def _are_state_numbers(array: np.ndarray, size: int) -> bool:
    if array.ndim != 1:
        return False
    if not len(array):  # NumPy takes an empty list for one of floats
        return True
    return array.dtype.kind in "iu" and array.min() >= 0 and array.max() < size


def _vector(values: ArrayLike, size: int, entries: _Entries, what: str) -> np.ndarray:
    """Check that there is one value of the right type for each state."""
    array = _array(values, what)
    if array.shape != (size,) or array.dtype.kind not in entries.dtype_kinds:
        raise ModelError(f"{what} must hold one {entries.noun} for each of the {size} states")
    return array


def _array(values: object, what: str) -> np.ndarray:
    try:
        return np.asarray(values)
    except ValueError:
        raise ModelError(f"the rows of {what} differ in length") from None
