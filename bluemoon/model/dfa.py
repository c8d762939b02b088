"""The deterministic finite automaton (DFA) that reads a path and says when a co-safe formula is settled.

It is made by formula progression (Bacchus and Kabanza, 1998). Each of its *stages* is what the rest of the path still
has to satisfy: a positive combination of *obligations*, which are the formula's parts. One decision diagram holds the
atoms above the obligations, so that its upper part is the transition from a stage, and its lower part the next stages.
"""

from collections.abc import Callable
from typing import NamedTuple

from oxidd.bdd import BDDFunction, BDDManager
from oxidd.util import DDMemoryError

from bluemoon.errors import LimitError
from bluemoon.model.expressions import Expression, Literal, fold, operands_of, walk
from bluemoon.model.ltl import Atom, Compound, state_formulas_of
from bluemoon.support.diagrams import decisions_of

ACCEPTED, REJECTED, START = range(3)  # the first stages. The two that settle the formula are never left
MOST_STAGES = 4096  # twelve events in any order. Making so many takes a few seconds
_MOST_NODES = 2**20  # of the diagram, which those need
_LEAST_NODES = 2**12  # which nearly all formulas do with. Room for more takes time to set aside


class Dfa(NamedTuple):
    """A DFA over the truth of some state formulas, the `atoms`.

    The transition from each stage begins at its entry in `roots`. An entry `n` that is not negative stands for
    `decisions[n]`, which has an atom's number and the entries for its holding and its failing. An entry `~n` stands
    for the stage `n`. Each decision comes after those that it leads to.
    """

    atoms: list[Expression]
    decisions: list[tuple[int, int, int]]
    roots: list[int]

    def successors(self) -> list[frozenset[int]]:
        """The stages that may follow each one, if the atoms can have any values."""
        below = list[frozenset[int]]()

        def stages_at(entry: int) -> frozenset[int]:
            if entry < 0:
                return frozenset([~entry])
            return below[entry]

        for _, if_so, if_not in self.decisions:
            below.append(stages_at(if_so) | stages_at(if_not))
        return [stages_at(root) for root in self.roots]


def dfa_of(formula: Expression, tick: Callable[[], None]) -> Dfa:
    """Make the DFA of a co-safe formula in normal form. It raises a LimitError if that would be too large."""
    for room in (_LEAST_NODES, _MOST_NODES):
        try:
            return _Progression(formula, room, tick).dfa()
        except DDMemoryError:
            continue
    raise _too_large(formula)


def _too_large(formula: Expression) -> LimitError:
    limits = f"{MOST_STAGES:,} states or {_MOST_NODES:,} decisions"
    return LimitError(f"the monitor that follows this formula would have over {limits}", formula.place)


class _Progression:
    """Works out the stages of one formula, in a diagram with `room` for so many nodes."""

    def __init__(self, formula: Expression, room: int, tick: Callable[[], None]) -> None:
        self._formula = formula
        self._tick = tick
        cache_size = room // 4
        threads = 1
        manager = BDDManager(room, cache_size, threads)
        self._manager = manager
        self._atoms = [atom for atom in state_formulas_of(formula) if not isinstance(atom, Literal)]
        self._variable_of_atom = dict(zip(self._atoms, manager.add_vars(len(self._atoms)), strict=True))
        obligations = [node for node in walk(formula, operands_of) if not _is_junction(node)]
        self._variable_of = dict(zip(obligations, manager.add_vars(len(obligations)), strict=True))
        self._obligation_of = {variable: node for node, variable in self._variable_of.items()}

        self._as_stage: dict[Expression, BDDFunction] = {}
        self._unfolded: dict[Expression, BDDFunction] = {}
        fold(formula, self._stage_for, done=self._as_stage)
        fold(formula, self._unfolding, done=self._unfolded)

    def dfa(self) -> Dfa:
        """Progress each stage in turn, until no new one appears."""
        true = self._manager.true()
        false = self._manager.false()
        stages = [true, false, self._as_stage[self._formula]]
        entries = {stage: ~number for number, stage in enumerate(stages)}
        progressed = {true: true, false: false}
        decisions = list[tuple[int, int, int]]()
        roots = [~ACCEPTED, ~REJECTED]

        def entry_of(node: BDDFunction) -> int:
            if node not in entries:
                entries[node] = ~len(stages)
                stages.append(node)
            return entries[node]

        while len(roots) < len(stages):
            self._tick()
            self._require_few(stages)
            transition = self._progress(stages[len(roots)], progressed)
            for node, atom, if_so, if_not in decisions_of(transition, entries, self._is_stage):
                decisions.append((atom, entry_of(if_so), entry_of(if_not)))
                entries[node] = len(decisions) - 1
                self._require_few(stages)
            roots.append(entry_of(transition))
        return Dfa(self._atoms, decisions, roots)

    def _progress(self, stage: BDDFunction, progressed: dict[BDDFunction, BDDFunction]) -> BDDFunction:
        """The transition from a stage: each obligation gives way to its unfolding. It adds to `progressed`."""
        for node, variable, if_so, if_not in decisions_of(stage, progressed):
            is_met = self._unfolded[self._obligation_of[variable]]
            progressed[node] = (is_met & progressed[if_so]) | progressed[if_not]  # since a stage is positive
        return progressed[stage]

    def _require_few(self, stages: list[BDDFunction]) -> None:
        if len(stages) > MOST_STAGES + START:
            raise _too_large(self._formula)

    def _is_stage(self, node: BDDFunction) -> bool:
        """Whether a node of the diagram lies below all atoms."""
        variable = node.node_var()
        return variable is None or variable >= len(self._atoms)

    def _stage_for(self, node: Expression, parts: list[BDDFunction]) -> BDDFunction:
        """The stage in which the rest of the path has to satisfy just this formula."""
        if _is_junction(node):
            return _joined(node, parts)
        return self._manager.var(self._variable_of[node])

    def _unfolding(self, node: Expression, parts: list[BDDFunction]) -> BDDFunction:
        """What the formula asks of the present state, and of the path from the next state on."""
        if isinstance(node, Atom):
            if isinstance(node.formula, Literal):
                truth = self._manager.true() if node.formula.value else self._manager.false()
            else:
                truth = self._manager.var(self._variable_of_atom[node.formula])
            return truth if node.holds else ~truth
        assert isinstance(node, Compound)
        if node.operator == "X":
            return self._as_stage[node.operands[0]]
        if node.operator == "U":
            meanwhile, goal = parts
            return goal | (meanwhile & self._as_stage[node])
        return _joined(node, parts)


def _is_junction(node: Expression) -> bool:
    """Whether a node is an `&` or an `|`."""
    return isinstance(node, Compound) and node.operator in "&|"


def _joined(junction: Expression, parts: list[BDDFunction]) -> BDDFunction:
    """The diagram of a junction, from those of its two operands."""
    assert isinstance(junction, Compound)
    left, right = parts
    if junction.operator == "&":
        return left & right
    return left | right
