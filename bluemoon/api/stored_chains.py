"""A chain that was given as a matrix or in files, as the names and NumPy arrays that its pickle holds."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from bluemoon.chains.assembly import Rewards, assemble
from bluemoon.chains.chain import ExplicitChain
from bluemoon.model.expressions import Type


def stored_chain(chain: ExplicitChain) -> dict[str, Any]:
    """Take the chain apart into what it was assembled from."""
    rewards = []
    for structure, (in_states, on_transitions) in chain.stored_rewards.items():
        rewards.append({"name": structure.name, "states": in_states, "transitions": _stored_matrix(on_transitions)})
    return {
        "file": _file_of(chain),
        "kind": chain.model.kind,
        "matrix": _stored_matrix(chain.matrix),
        "initial": chain.initial,
        "deadlocks": chain.deadlocks,
        "variables": _variable_columns(chain),
        "labels": dict(chain.masks),
        "rewards": rewards,
    }


def restored_chain(stored: Mapping[str, Any]) -> ExplicitChain:
    """Assemble the chain that `stored_chain` took apart."""
    matrix = _restored_matrix(stored["matrix"])
    rewards: list[Rewards] = []
    for structure in stored["rewards"]:
        rewards.append((structure["name"], structure["states"], _restored_matrix(structure["transitions"])))
    chain = assemble(
        matrix=matrix,
        kind=stored["kind"],
        origin=stored["file"],
        initial=stored["initial"],
        labels=stored["labels"],
        variables=stored["variables"],
        rewards=rewards,
        deadlocks=stored["deadlocks"],
    )
    # Assembling scales a DTMC's rows, and to do that twice could change the last digits.
    return replace(chain, matrix=matrix)


def _file_of(chain: ExplicitChain) -> str:
    """The name of the file that the chain came from, which the place of any of its variables tells."""
    first_variable = chain.model.variables[0]
    return chain.model.names[first_variable.name].place.source.name


def _variable_columns(chain: ExplicitChain) -> dict[str, np.ndarray]:
    """The value of each variable in each state. A column's dtype tells a bool from an int."""
    columns: dict[str, np.ndarray] = {}
    for position, variable in enumerate(chain.layout.variables):
        dtype = np.bool_ if variable.type is Type.BOOL else np.int32
        columns[variable.name] = chain.layout.column(chain.packed, position).astype(dtype)
    return columns


def _stored_matrix(matrix: sparse.csr_array) -> dict[str, np.ndarray]:
    """The three arrays of a square matrix. SciPy's own pickles would name its private modules."""
    return {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr}


def _restored_matrix(stored: Mapping[str, np.ndarray]) -> sparse.csr_array:
    size = len(stored["indptr"]) - 1
    return sparse.csr_array((stored["data"], stored["indices"], stored["indptr"]), shape=(size, size))
