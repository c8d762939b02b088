"""LTL formulas on a chain: their probabilities, whether some path satisfies them, and the rewards until they hold.

A co-safe formula and its negation are followed by a DFA. Any other is first simplified by the method of Courcoubetis
and Yannakakis (1995): solve an innermost temporal operator, *split* each state into a copy in which that will hold and
one in which it will not, and go on with an atom in its place. The chances of the two copies are solved for separately,
since one minus the other would lose a small one. Without chances, the same splitting makes a tableau, in which a
formula can be satisfied if a fair cycle can be reached.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.graph import components, reachable, sources_of, with_short_indices
from bluemoon.chains.product import Product, copies_of, product_of, require_room
from bluemoon.model.dfa import ACCEPTED, dfa_of
from bluemoon.model.expressions import Expression, Label, Type, fold
from bluemoon.model.ltl import Atom, Compound, is_co_safe, negated, nodes_with, state_formulas_of, with_replaced
from bluemoon.model.quantities import Window
from bluemoon.numerical.solution import QUALITATIVE, SCALE, Solution, kept_positive
from bluemoon.numerical.solver import Solver
from bluemoon.support.monitor import Monitor

_TEMPORAL = "XUR"
_ERRORS_PER_SPLIT = 4  # times that of its chances: in a copy's weight, and in a transition's two chances and its total


@dataclass(frozen=True)
class _Copies:
    """A `chain` whose states are copies of the `originals`. A run from an original starts in each with its weight.

    `truths` has the mask of each atom, and a path is *fair* if it meets each mask in `fairness` again and again.
    """

    chain: ExplicitChain
    originals: np.ndarray
    weights: np.ndarray
    truths: dict[Expression, np.ndarray]
    fairness: list[np.ndarray]

    def states(self, formula: Expression) -> np.ndarray:
        """The mask of a formula without temporal operators."""

        def combine(node: Expression, parts: list[np.ndarray]) -> np.ndarray:
            if isinstance(node, Atom):
                return np.asarray(self.truths[node.formula] == node.holds)
            assert isinstance(node, Compound)
            left, right = parts
            if node.operator == "&":
                return np.asarray(left & right)
            return np.asarray(left | right)

        return fold(formula, combine)


class LtlSolver:
    """Solves formulas in normal form, in the `wanted` states of a `solver`'s chain. `states` gives an atom's mask."""

    def __init__(self, solver: Solver, states: Callable[[Expression], np.ndarray], wanted: np.ndarray) -> None:
        self._chain = solver.chain
        self._tolerance = solver.tolerance
        self._monitor: Monitor = solver.monitor
        self._states = states
        self._wanted = wanted

    def probability(self, formula: Expression) -> Solution:
        """The probability of a formula in each state. It is 0 in those that are not wanted."""
        copies = self._unsplit(formula)
        most_splits = len(list(nodes_with(_TEMPORAL, formula)))
        tolerance = self._tolerance / (_ERRORS_PER_SPLIT * most_splits + 1)
        error = 0.0
        while not (is_co_safe(formula) or is_co_safe(negated(formula))):
            operator = _obstacle_in(formula)
            fails, holds = _chances(operator, copies, Solver(copies.chain, tolerance, self._monitor))
            copies, formula = self._split(copies, formula, operator, fails.values, holds.values)
            error += _ERRORS_PER_SPLIT * max(fails.error, holds.error)

        is_negated = not is_co_safe(formula)
        if is_negated:
            formula = negated(formula)
        product = self._product(copies, formula)
        everywhere = np.ones(product.chain.size, np.bool_)
        solver = Solver(product.chain, tolerance, self._monitor)
        solution = solver.until(everywhere, product.stages == ACCEPTED, Window(), is_negated, everywhere)

        starts = copies.chain.initial
        of_starts = solution.values[product.chain.initial]
        shares = kept_positive(copies.weights[starts] * of_starts, of_starts > 0)
        values = np.bincount(copies.originals[starts], weights=shares, minlength=self._chain.size)
        return Solution(np.minimum(values, 1.0), error + solution.error)

    def reward(self, rates: np.ndarray, formula: Expression) -> Solution:
        """The expected reward at these `rates`, until a co-safe formula is satisfied."""
        product = self._product(self._unsplit(formula), formula)
        solver = Solver(product.chain, self._tolerance, self._monitor)
        of_product, error = solver.reward_until(rates[product.originals], product.stages == ACCEPTED)
        values = np.zeros(self._chain.size)
        values[self._wanted] = of_product[product.chain.initial]
        return Solution(values, error)

    def can_hold(self, formula: Expression) -> np.ndarray:
        """The mask of the states from which some path satisfies the formula, be its probability 0."""
        if is_co_safe(formula):
            by_graph = LtlSolver(Solver(self._chain, QUALITATIVE, self._monitor), self._states, self._wanted)
            return by_graph.probability(formula).values > 0
        copies = self._unsplit(formula)
        while any(nodes_with(_TEMPORAL, formula)):
            operator = _innermost(formula)
            may_fail, may_hold = _possibilities(operator, copies)
            copies, formula = self._split(copies, formula, operator, 1.0 * may_fail, 1.0 * may_hold)
        is_witness = copies.states(formula) & _have_fair_path(copies)
        return self._chain.mask_of(copies.originals[is_witness])

    def _unsplit(self, formula: Expression) -> _Copies:
        """One copy of each state, with the masks of the formula's atoms."""
        chain = self._chain
        itself = np.arange(chain.size)
        return _Copies(
            chain=copies_of(chain, itself, chain.matrix, initial=np.flatnonzero(self._wanted)),
            originals=itself,
            weights=np.ones(chain.size),
            truths={atom: self._states(atom) for atom in state_formulas_of(formula)},
            fairness=[],
        )

    def _product(self, copies: _Copies, formula: Expression) -> Product:
        """The product of the copies with the DFA of a co-safe formula."""
        dfa = dfa_of(formula, self._monitor.tick)
        truths = [copies.truths[atom] for atom in dfa.atoms]
        return product_of(copies.chain, dfa, truths, copies.chain.initial, formula.place, self._monitor)

    def _split(
        self, copies: _Copies, formula: Expression, operator: Compound, fails: np.ndarray, holds: np.ndarray
    ) -> tuple[_Copies, Expression]:
        """Split the states by an innermost operator, given the chances that it `fails` and `holds` in each.

        Returns the new copies, and the formula with an atom in the operator's place.
        """
        self._monitor.tick("splitting states")
        chain = copies.chain
        chances = np.column_stack([fails, holds]).ravel()  # the copies of the state s are 2s and 2s + 1
        matrix = _split_matrix(copies, operator, chances, self._chain)
        is_start = np.repeat(chain.mask_of(chain.initial), 2) & (chances > 0)
        kept = np.flatnonzero(reachable(matrix, is_start))
        require_room(self._chain, len(kept), matrix.nnz, operator.place)
        parents = kept // 2
        does_hold = kept % 2 == 1

        name = Label(operator.place, Type.BOOL, (), "split")
        fairness = [mask[parents] for mask in copies.fairness]
        if operator.operator != "X":  # what an until has promised must come true at last
            until_holds = does_hold == (operator.operator == "U")
            _, goal = _as_until(operator, copies)
            fairness.append(~until_holds | goal[parents])
        truths = {atom: mask[parents] for atom, mask in copies.truths.items()}
        truths[name] = does_hold
        kept_matrix = with_short_indices(matrix[kept][:, kept])
        split = _Copies(
            chain=copies_of(chain, parents, kept_matrix, initial=np.flatnonzero(is_start[kept])),
            originals=copies.originals[parents],
            weights=kept_positive(copies.weights[parents] * chances[kept], chances[kept] > 0),
            truths=truths,
            fairness=fairness,
        )
        stand_in = Atom(operator.place, Type.PATH, (), name, holds=True)
        return split, with_replaced(formula, {operator: stand_in})


def _obstacle_in(formula: Expression) -> Compound:
    """An innermost operator whose removal brings the formula or its negation nearer to being co-safe."""
    untils = list(nodes_with("U", formula))
    releases = list(nodes_with("R", formula))
    fewer = min(untils, releases, key=len)
    return _innermost(fewer[-1])


def _innermost(formula: Expression) -> Compound:
    """A temporal operator of the formula that has none below it."""

    def first_found(node: Expression, below: list[Compound | None]) -> Compound | None:
        for inner in below:
            if inner:
                return inner
        if isinstance(node, Compound) and node.operator in _TEMPORAL:
            return node
        return None

    found = fold(formula, first_found)
    assert found
    return found


def _as_until(operator: Compound, copies: _Copies) -> tuple[np.ndarray, np.ndarray]:
    """The safe states and the goal of an innermost `U`, or of the until that an `R` is the opposite of."""
    left, right = (copies.states(operand) for operand in operator.operands)
    if operator.operator == "R":
        return ~left, ~right
    return left, right


def _chances(operator: Compound, copies: _Copies, solver: Solver) -> tuple[Solution, Solution]:
    """The probabilities that an innermost operator fails, and that it holds."""
    if operator.operator == "X":
        goal = copies.states(operator.operands[0])
        return solver.next(~goal), solver.next(goal)
    safe, goal = _as_until(operator, copies)
    everywhere = np.ones_like(goal)
    missed = solver.until(safe, goal, Window(), negated=True, wanted=everywhere)
    reached = solver.until(safe, goal, Window(), negated=False, wanted=everywhere)
    if operator.operator == "U":
        return missed, reached
    return reached, missed


def _possibilities(operator: Compound, copies: _Copies) -> tuple[np.ndarray, np.ndarray]:
    """Masks that have all states from which some path fails an innermost operator, and some path satisfies it."""
    chain = copies.chain
    if operator.operator == "X":
        goal = copies.states(operator.operands[0])
        return chain.matrix @ ~goal > 0, chain.matrix @ goal > 0
    safe, goal = _as_until(operator, copies)
    may_reach = reachable(chain.by_column, goal, through=safe)
    may_miss = ~goal
    if operator.operator == "U":
        return may_miss, may_reach
    return may_reach, may_miss


def _split_matrix(copies: _Copies, operator: Compound, chances: np.ndarray, whole: ExplicitChain) -> sparse.csr_array:
    """The probabilities of the transitions between the two copies of each state, given what each copy knows."""
    matrix = copies.chain.matrix
    sources = sources_of(matrix)
    targets = matrix.indices
    require_room(whole, matrix.shape[0], 2 * matrix.nnz, operator.place)
    row_sums = matrix @ np.ones(matrix.shape[0])
    steps = matrix.data / row_sums[sources]  # the probabilities of the embedded chain
    if operator.operator == "X":
        is_bound = np.zeros(matrix.nnz, np.bool_)
        next_truth = copies.states(operator.operands[0])[targets]
    else:
        safe, goal = _as_until(operator, copies)
        is_bound = (safe & ~goal)[sources]  # what holds in such a state is what holds in the next

    rows = []
    columns = []
    weights = []
    for before, after in itertools.product((0, 1), repeat=2):  # the operator's truth in the source and in the target
        is_allowed = (chances[2 * sources + before] > 0) & (chances[2 * targets + after] > 0)
        if operator.operator == "X":
            is_allowed &= next_truth == before
        elif before != after:
            is_allowed &= ~is_bound
        rows.append(2 * sources[is_allowed] + before)
        columns.append(2 * targets[is_allowed] + after)
        weights.append(steps[is_allowed] * SCALE * chances[columns[-1]])
    all_rows = np.concatenate(rows)
    all_weights = np.maximum(np.concatenate(weights), np.finfo(np.float64).smallest_normal)
    totals = np.bincount(all_rows, weights=all_weights)
    probabilities = kept_positive(all_weights / totals[all_rows], all_weights > 0)
    entries = probabilities, (all_rows, np.concatenate(columns))
    return with_short_indices(sparse.csr_array(entries, shape=(len(chances), len(chances))))


def _have_fair_path(copies: _Copies) -> np.ndarray:
    """The mask of the states that can reach a component which has a cycle and meets each fairness condition."""
    chain = copies.chain
    matrix = chain.matrix
    component_of = components(matrix, np.ones(chain.size, np.bool_)).labels(chain.size)
    of_sources = component_of[sources_of(matrix)]
    is_inner = of_sources == component_of[matrix.indices]
    is_fair = np.bincount(of_sources[is_inner], minlength=chain.size) > 0  # so far, whether it has a cycle
    for mask in copies.fairness:
        is_fair &= np.bincount(component_of[mask], minlength=chain.size) > 0
    return reachable(chain.by_column, is_fair[component_of])
