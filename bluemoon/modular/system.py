"""A model as its independent parts, with the diagram that joins them into one formula or number."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from bluemoon.errors import ModelError, NotModular
from bluemoon.model.checked import CheckedModel
from bluemoon.model.derived import operation, variables_of
from bluemoon.model.expressions import Expression, Type, literal
from bluemoon.model.operators import evaluate
from bluemoon.modular.circuit import FALSE, FIRST_CLASS, evaluate_rows, find_cheapest
from bluemoon.modular.diagram import Diagram, Leaves, diagram_of
from bluemoon.modular.flows import Ensemble
from bluemoon.modular.goals import FIXED, Goal, Owners, Term, Trend, can_be_left, summands
from bluemoon.modular.groups import Renewal, Split
from bluemoon.modular.parts import Part, PartMaker, TooLarge
from bluemoon.numerical.solution import kept_positive
from bluemoon.support.monitor import Monitor

HOLDS, FAILS = range(2)  # the two sides of a formula
GAINS, LOSSES = range(2)  # and those of a number
_MOST_CLASSES = 4096  # of one group. A number with as many values takes their square to put into diagrams


class Clock(NamedTuple):
    """The part that times renewals. Its last state is that of the cycle having ended, at these `rates` from each."""

    part: Part
    rates: np.ndarray


class _Classes(NamedTuple):
    """The class `of_state` in a part, and a state of each class."""

    of_state: np.ndarray
    examples: np.ndarray


class Choice(NamedTuple):
    """One of the `classes` of each group, by where it stands in a line of masses, and their `cost` together."""

    classes: np.ndarray
    cost: float


class System:
    """The `parts` of the groups in a `split`, and a `subject`, which is a formula or a number over their variables."""

    def __init__(
        self, model: CheckedModel, split: Split, subject: Expression, too_large: TooLarge, monitor: Monitor
    ) -> None:
        self.model = model
        self.split = split
        self.monitor = monitor
        self._maker = PartMaker(model, too_large, monitor)
        self._localisers: dict[int, Callable[[Expression], Expression]] = {}
        self._leaf_values: dict[Expression, np.ndarray] = {}
        self._classes_by_atoms: dict[tuple[object, ...], _Classes] = {}
        owners = Owners(split.groups)
        self._is_formula = subject.type is Type.BOOL
        if self._is_formula:
            self._terms = [Term(1.0, subject)]
        else:
            self._terms = list(summands(subject, owners))
        roots = [term.expression for term in self._terms]
        self.goal = Goal(roots or [literal(0.0, subject.place)], owners)
        self.clock = self._clock_of(split.renewal, subject) if split.renewal else None
        # The parts that the goal does not read could block a DTMC, and they count towards the whole chain's size.
        needs_all = model.kind == "dtmc" or split.is_whole
        needed = range(len(split.groups)) if needs_all else self.goal.atoms
        self.parts = {number: self._maker.part_of(split.groups[number]) for number in needed}

    @property
    def log_states(self) -> float:
        """The natural logarithm of the number of states that the whole chain would have."""
        return sum(math.log(part.size) for part in self.parts.values())

    @cached_property
    def most_alike(self) -> int:
        """The most groups that share one part."""
        return max(Counter(self.parts.values()).values(), default=1)

    @cached_property
    def ensemble(self) -> Ensemble:
        """The parts that the goal reads, and any clock."""
        parts = [self.parts[number] for number in self.goal.atoms]
        if self.clock:
            parts.append(self.clock.part)
        return Ensemble(parts, self.monitor)

    def values_of(self, leaf: Expression) -> np.ndarray:
        """An atom's value in each state of its part, or the one value of a fixed expression."""
        if leaf not in self._leaf_values:
            self._leaf_values[leaf] = self._evaluated(leaf)
        return self._leaf_values[leaf]

    def _evaluated(self, leaf: Expression) -> np.ndarray:
        """Work out `values_of` a leaf. It raises NotModular if one is undefined or not finite."""
        owner = self.goal.owners[leaf]
        try:
            if owner == FIXED:
                without_variables = self._maker.localiser(())
                values = np.array([evaluate(without_variables(leaf))], np.float64)
            else:
                if owner not in self._localisers:
                    self._localisers[owner] = self._maker.localiser(self.split.groups[owner].variables)
                local_leaf = self._localisers[owner](leaf)
                values = self.parts[owner].values(local_leaf)
        except ModelError as error:  # which the rest of the formula may guard against
            raise NotModular(f"this is undefined in some states: {error.message}", leaf.place) from None
        if leaf.type is Type.DOUBLE and not np.isfinite(values).all():
            raise NotModular("this is not a finite number in some states", leaf.place)
        return values

    def is_never_left(self) -> bool:
        """Whether the subject can be shown to stay true once it is, but for renewals."""

        def trend_of(leaf: Expression) -> Trend:
            values = self.values_of(leaf)
            owner = self.goal.owners[leaf]
            if owner == FIXED:
                return Trend(can_rise=False, can_fall=False, least=values[0], most=values[0])
            part = self.parts[owner]
            changes = (values[part.targets] - values[part.sources]).tolist() or [0]
            return Trend(can_rise=max(changes) > 0, can_fall=min(changes) < 0, least=values.min(), most=values.max())

        return not can_be_left(self.goal, trend_of)

    def classes_of(self, group: int) -> np.ndarray:
        """The class of each state of a group's part."""
        return self._classes[group].of_state

    def masses(self, distributions: np.ndarray) -> np.ndarray:
        """For each line of the ensemble's `distributions`, the mass of each class."""
        return np.ascontiguousarray((self._membership @ distributions.T).T)

    def sides(self, masses: np.ndarray) -> np.ndarray:
        """For each line of masses, the chances that the formula holds and fails, or the gains and the losses."""
        wanted, weights = self._outputs
        decisions = self._diagram.decisions
        rows = np.empty((FIRST_CLASS + masses.shape[1] + len(decisions), 2))
        found = np.empty((len(masses), len(wanted)))
        evaluate_rows(masses, self._class_ends, decisions, wanted, rows, found)
        is_positive = (found > 0) @ (weights > 0)
        return kept_positive(found @ weights, is_positive)

    def sides_under(self, distribution: np.ndarray) -> np.ndarray:
        """The two `sides` under one distribution of the ensemble."""
        return np.asarray(self.sides(self.masses(distribution[None]))[0])

    def cheapest(self, costs: np.ndarray) -> Choice | None:
        """The cheapest choice under which the formula holds, if there is any. `costs` has an entry for each class."""
        decisions = self._diagram.decisions
        rows = np.empty((FIRST_CLASS + len(costs) + len(decisions), 2))
        sides = np.full(len(rows), -1)
        cost = find_cheapest(costs, self._class_ends, decisions, self._row_of_formula, rows, sides)
        if cost == math.inf:
            return None
        candidates = np.flatnonzero(sides[FIRST_CLASS : FIRST_CLASS + len(costs)] == 0)
        class_begins = np.append(0, self._class_ends)[:-1]
        first_of_each_group = candidates[np.searchsorted(candidates, class_begins)]
        return Choice(classes=first_of_each_group, cost=cost)

    @cached_property
    def deciding_groups(self) -> set[int]:
        """The groups that can change whether the formula holds."""
        decisions = self._diagram.decisions
        first_decision = FIRST_CLASS + self._membership.shape[0]
        size = first_decision + len(decisions)
        sources = np.arange(first_decision, size).repeat(decisions.shape[1])
        links = sparse.csr_array((np.ones(decisions.size), (sources, decisions.ravel())), shape=(size, size))
        rows = breadth_first_order(links, self._row_of_formula, return_predecessors=False)
        tested = set((rows - FIRST_CLASS).tolist())
        return {group for group, classes in self.class_ranges.items() if not tested.isdisjoint(classes)}

    @property
    def diagram_size(self) -> int:
        """The number of rows that one evaluation of the diagram passes over."""
        return int(self._membership.shape[0]) + len(self._diagram.decisions)

    @property
    def _row_of_formula(self) -> int:
        """The row whose probability is that of the formula."""
        (outcomes,) = self._diagram.outcomes
        return outcomes.get(1.0, FALSE)

    @cached_property
    def largest(self) -> float:
        """A bound on either side, which is at least 1."""
        _, weights = self._outputs
        if self._is_formula:
            return 1.0
        return max(float(weights.sum()), 1.0)

    @cached_property
    def class_count(self) -> int:
        """The length of a line of masses."""
        return sum(map(len, self.class_ranges.values()))

    @cached_property
    def class_ranges(self) -> dict[int, range]:
        """Where the classes of each group stand in a line of masses."""
        ranges = {}
        begin = 0
        for group, end in zip(self._classes, self._class_ends.tolist(), strict=True):
            ranges[group] = range(begin, end)
            begin = end
        return ranges

    @cached_property
    def _classes(self) -> dict[int, _Classes]:
        """The classes of each group that the goal reads. All its atoms agree in the states of one class."""
        classes = {}
        for group, atoms in self.goal.atoms.items():
            columns = [self.values_of(atom) for atom in atoms]
            key = tuple(column.tobytes() for column in columns)
            if key not in self._classes_by_atoms:
                by_state = np.column_stack(columns)
                _, examples, of_state = np.unique(by_state, axis=0, return_index=True, return_inverse=True)
                self._classes_by_atoms[key] = _Classes(of_state.ravel(), examples)
            classes[group] = self._classes_by_atoms[key]
            if len(classes[group].examples) > _MOST_CLASSES:
                raise NotModular(f"the goal tells over {_MOST_CLASSES:,} states of one part apart", atoms[0].place)
        return classes

    @cached_property
    def _class_ends(self) -> np.ndarray:
        """Where the classes of each group end in a line of masses."""
        return np.cumsum([len(classes.examples) for classes in self._classes.values()], dtype=np.int64)

    @cached_property
    def _membership(self) -> sparse.csr_array:
        """The matrix with a 1 for each class and each of its states in the ensemble."""
        rows = [np.zeros(0, np.int64)]
        columns = [np.zeros(0, np.int64)]
        for group, classes in self._classes.items():
            states = self.ensemble.states_of(self.parts[group])
            rows.append(self.class_ranges[group].start + classes.of_state)
            columns.append(np.arange(states.start, states.stop))
        all_rows = np.concatenate(rows)
        all_columns = np.concatenate(columns)
        ones = np.ones(len(all_rows))
        return sparse.csr_array((ones, (all_rows, all_columns)), shape=(self.class_count, self.ensemble.size))

    @cached_property
    def _diagram(self) -> Diagram:
        def by_class(leaf: Expression) -> Sequence[float]:
            owner = self.goal.owners[leaf]
            states = [0] if owner == FIXED else self._classes[owner].examples
            return list(self.values_of(leaf)[states].tolist())

        return diagram_of(self.goal, Leaves(by_class, self.class_ranges), self.monitor)

    @cached_property
    def _outputs(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows whose probabilities are needed, and how much each adds to the two sides."""
        rows = []
        weights = []
        for term, outcomes in zip(self._terms, self._diagram.outcomes, strict=False):
            for value, row in outcomes.items():
                rows.append(row)
                if self._is_formula:
                    weights.append((value, 1 - value))
                else:
                    amount = term.factor * value
                    weights.append((max(amount, 0), max(-amount, 0)))
        return np.array(rows, np.int64), np.array(weights, np.float64).reshape(-1, 2)

    def _clock_of(self, renewal: Renewal, subject: Expression) -> Clock:
        """The part of a renewal's clock, with one more state that the renewal leads to."""
        group = renewal.clock
        command = renewal.command
        if not variables_of(subject).isdisjoint(group.variables):
            raise NotModular("the question is about a variable that times the renewal of all parts", subject.place)
        running = self._maker.part_of(group)
        local = self._maker.localiser(group.variables)
        rate_where_enabled = operation("?", command.guard, *command.weights, 0)
        rates = running.values(local(rate_where_enabled))
        if not (np.isfinite(rates) & (rates >= 0)).all():
            raise NotModular("the rate of the renewal is not valid in some states", command.place)
        ending = np.flatnonzero(rates)
        ended = running.size
        part = Part(
            model=running.model,
            numbers=running.numbers[[*range(ended), 0]],  # nothing reads the variables in the added state
            sources=np.concatenate([running.sources, ending]),
            targets=np.concatenate([running.targets, np.full(len(ending), ended)]),
            weights=np.concatenate([running.weights, rates[ending]]),
            start=np.append(running.start, 0.0),
        )
        in_long_run = Ensemble([part], self.monitor).at(math.inf).values
        if in_long_run[:ended].any():
            raise NotModular("the renewal of all parts may cease", command.place)
        return Clock(part, np.append(rates, 0.0))
