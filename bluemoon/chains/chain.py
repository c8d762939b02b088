"""An explicit Markov chain, and the values of expressions in its states."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from bluemoon.chains.graph import bottom_components, jump_chain
from bluemoon.compiler.evaluator import Evaluator
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.model.checked import BUILT_IN_LABELS, CheckedModel, RewardStructure
from bluemoon.model.expressions import Expression, Label, Lookup, Operation, walk


@dataclass(frozen=True, eq=False)
class ExplicitChain:
    """`matrix` holds probabilities or rates, self-loops included.

    A chain that was not built from commands brings its labels as `masks`, and its state and transition rewards as
    `stored_rewards`.
    """

    model: CheckedModel
    layout: Layout
    matrix: sparse.csr_array
    packed: np.ndarray
    initial: np.ndarray
    deadlocks: np.ndarray
    successors: SuccessorFunction | None = None
    masks: Mapping[str, np.ndarray] = field(default_factory=dict)
    stored_rewards: Mapping[RewardStructure, tuple[np.ndarray, sparse.csr_array]] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return len(self.packed)

    @property
    def discrete(self) -> bool:
        return self.model.kind == "dtmc"

    @cached_property
    def by_column(self) -> sparse.csc_array:
        return self.matrix.tocsc()

    @cached_property
    def _jump_chain(self) -> tuple[sparse.csr_array, np.ndarray]:
        return jump_chain(self.matrix)

    @property
    def jumps(self) -> sparse.csr_array:
        """Where each state goes once it is left."""
        return self._jump_chain[0]

    @property
    def leaving(self) -> np.ndarray:
        """The probability or rate of leaving each state."""
        return self._jump_chain[1]

    @cached_property
    def bottoms(self) -> np.ndarray:
        """The number of each state's bottom component, or -1 if the state is transient."""
        return bottom_components(self.matrix)

    @cached_property
    def labels(self) -> dict[str, np.ndarray]:
        return {name: self.values(formula) != 0 for name, formula in self.model.labels.items()}

    @property
    def all_labels(self) -> dict[str, np.ndarray]:
        return {name: self._label(name) for name in BUILT_IN_LABELS} | self.labels

    def extremes_by_bottom(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest of `values` in each bottom component."""
        recurrent = self.bottoms >= 0
        least = np.full(self.bottoms.max() + 1, np.inf)
        most = np.full(self.bottoms.max() + 1, -np.inf)
        np.minimum.at(least, self.bottoms[recurrent], values[recurrent])
        np.maximum.at(most, self.bottoms[recurrent], values[recurrent])
        return least, most

    def describe(self, state: int) -> str:
        return self.layout.describe(self.packed[state])

    def mask_of(self, states: np.ndarray | int) -> np.ndarray:
        mask = np.zeros(self.size, np.bool_)
        mask[states] = True
        return mask

    def values(
        self,
        expression: Expression,
        known: Mapping[Expression, np.ndarray] | None = None,
        states: np.ndarray | slice = slice(None),
    ) -> np.ndarray:
        """The expression in these states, as doubles. `known` holds the values of its operators in all states."""
        inputs = inputs_of(expression)
        columns = [(self._label(n.name) if isinstance(n, Label) else (known or {})[n])[states] for n in inputs]
        if inputs == [expression]:
            return columns[0].astype(np.float64)
        return Evaluator(expression, self.layout, inputs)(self.packed[states], columns)

    def _label(self, name: str) -> np.ndarray:
        if name == "init":
            return self.mask_of(self.initial)
        if name == "deadlock":
            return self.deadlocks
        return self.masks[name]


def deadlock_warning(example: str, count: int = 1) -> str:
    if count == 1:
        subject = f"the state {example} is a deadlock"
    else:
        subject = f"{count:,} states, such as {example}, are deadlocks"
    return f"{subject}: with no transition to take, the chain stays there"


def inputs_of(expression: Expression) -> list[Expression]:
    """The outermost labels, measures and filters: what a state's variables alone do not decide."""
    nodes = walk(expression, lambda node: node.operands if isinstance(node, Operation | Lookup) else ())
    return [
        node
        for node in nodes
        if isinstance(node, Label) or (node.operands and not isinstance(node, Operation | Lookup))
    ]
