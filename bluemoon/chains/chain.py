"""An explicit Markov chain, and the values of expressions in its states."""

from collections.abc import Mapping, Sequence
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
    """A Markov chain with all its states numbered, and its transitions in a sparse matrix.

    `matrix` holds probabilities or rates, self-loops included. `packed` has a row for each state, with its variables as
    the `layout` packs them. `initial` lists the initial states, and `deadlocks` is the mask of the states that had no
    transition, and were given a self-loop. Where chance picks the initial state, `chances` has that of each.

    A chain that was not built from commands has no `successors`. It brings its labels as `masks`, and its state and
    transition rewards as `stored_rewards`.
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
    chances: np.ndarray | None = None

    @property
    def start(self) -> np.ndarray:
        """The distribution at the start, which is even over the initial states unless they have `chances`."""
        start = np.zeros(self.size)
        start[self.initial] = 1 / len(self.initial) if self.chances is None else self.chances
        return start

    @property
    def size(self) -> int:
        return len(self.packed)

    @property
    def discrete(self) -> bool:
        return self.model.kind == "dtmc"

    @cached_property
    def by_column(self) -> sparse.csc_array:
        """The matrix in the form that lists each state's predecessors."""
        return self.matrix.tocsc()

    @cached_property
    def _jump_chain(self) -> tuple[sparse.csr_array, np.ndarray]:
        return jump_chain(self.matrix)

    @property
    def jumps(self) -> sparse.csr_array:
        """The embedded jump chain: where each state goes once it is left."""
        jumps, _ = self._jump_chain
        return jumps

    @property
    def leaving(self) -> np.ndarray:
        """The exit rate of each state or, in a DTMC, the chance of leaving it in one step."""
        _, leaving = self._jump_chain
        return leaving

    @cached_property
    def bottoms(self) -> np.ndarray:
        """The number of each state's bottom component, or -1 if the state is transient."""
        return bottom_components(self.matrix)

    @cached_property
    def labels(self) -> dict[str, np.ndarray]:
        """The mask of the states of each label that the model defines."""
        return {name: self.values(formula) != 0 for name, formula in self.model.labels.items()}

    @property
    def all_labels(self) -> dict[str, np.ndarray]:
        """The masks of "init" and "deadlock", and then those of the model's own labels."""
        built_in = {name: self._label(name) for name in BUILT_IN_LABELS}
        return built_in | self.labels

    def extremes_by_bottom(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest of `values` in each bottom component."""
        recurrent = self.bottoms >= 0
        count = self.bottoms.max() + 1
        least = np.full(count, np.inf)
        most = np.full(count, -np.inf)
        np.minimum.at(least, self.bottoms[recurrent], values[recurrent])
        np.maximum.at(most, self.bottoms[recurrent], values[recurrent])
        return least, most

    def describe(self, state: int) -> str:
        """The state with this number, as messages show it."""
        return self.layout.describe(self.packed[state])

    def mask_of(self, states: np.ndarray | int) -> np.ndarray:
        """The mask that is true for just the states with these numbers."""
        mask = np.zeros(self.size, np.bool_)
        mask[states] = True
        return mask

    def values(
        self,
        expression: Expression,
        known: Mapping[Expression, np.ndarray] | None = None,
        states: np.ndarray | slice = slice(None),
    ) -> np.ndarray:
        """The expression's value in these states, as doubles.

        `known` holds the values, in all states, of the measures and filters in it.
        """
        known = known or {}
        inputs = inputs_of(expression)
        columns = []
        for node in inputs:
            in_all_states = self._label(node.name) if isinstance(node, Label) else known[node]
            columns.append(in_all_states[states])
        if inputs == [expression]:  # nothing is left to compile
            return columns[0].astype(np.float64)
        evaluator = Evaluator(expression, self.layout, inputs)
        return evaluator(self.packed[states], columns)

    def _label(self, name: str) -> np.ndarray:
        """The mask of a label that the chain itself supplies."""
        if name == "init":
            return self.mask_of(self.initial)
        if name == "deadlock":
            return self.deadlocks
        return self.masks[name]


def deadlock_warning(example: str, count: int = 1) -> str:
    """The warning that so many states are deadlocks. `example` describes one of them."""
    if count == 1:
        subject = f"the state {example} is a deadlock"
    else:
        subject = f"{count:,} states, such as {example}, are deadlocks"
    return f"{subject}: with no transition to take, the chain stays there"


def inputs_of(expression: Expression) -> list[Expression]:
    """The outermost labels, measures and filters of an expression: what a state's variables alone do not decide."""

    def compiled_operands(node: Expression) -> Sequence[Expression]:
        return node.operands if isinstance(node, Operation | Lookup) else ()

    def is_input(node: Expression) -> bool:
        if isinstance(node, Operation | Lookup):
            return False
        return isinstance(node, Label) or bool(node.operands)

    return [node for node in walk(expression, compiled_operands) if is_input(node)]


def negative_or_not_finite(values: np.ndarray) -> np.ndarray:
    """The mask of the values that can be no weight or reward."""
    is_valid = (values >= 0) & (values < np.inf)
    return ~is_valid
