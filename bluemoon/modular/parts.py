"""The chain of a group, which is called a *part*. Groups that are alike in all but their names share one."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from bluemoon.chains.builder import ChainTooLarge, GivenUp, build_chain
from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.graph import sources_of, with_short_indices
from bluemoon.chains.markovian import markovian_chain
from bluemoon.chains.size_estimate import SizeEstimate
from bluemoon.compiler.evaluator import Evaluator
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.errors import NotModular, Place
from bluemoon.model.activities import Activity, with_activities
from bluemoon.model.checked import Assignment, CheckedModel, Command, Update
from bluemoon.model.derived import reading
from bluemoon.model.expressions import Expression, Literal, Lookup, Operation, Reading, fold, literal, walk
from bluemoon.model.operators import evaluate
from bluemoon.model.slicing import sliced_automaton
from bluemoon.modular.groups import Group, Move
from bluemoon.modular.interpreting import MOST_WORK, TinyChain, interpreted
from bluemoon.support.monitor import Monitor

TooLarge = Callable[[SizeEstimate], bool]


@dataclass(eq=False)
class Part:
    """A chain with a row of `numbers` for each state, which holds the values of its `model`'s variables.

    Its transitions are given by their `sources`, `targets` and `weights`, and `start` is its first distribution. A
    `life` is the one activity of a part that has two states, if that is not exponential.
    """

    model: CheckedModel
    numbers: np.ndarray
    sources: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    start: np.ndarray
    life: Activity | None = None
    _values: dict[Expression, np.ndarray] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return len(self.numbers)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        entries = self.weights, (self.sources, self.targets)
        return with_short_indices(sparse.csr_array(entries, shape=(self.size, self.size)))

    def values(self, expression: Expression) -> np.ndarray:
        """The value in each state of an expression over the part's own variables, as doubles."""
        if expression not in self._values:
            self._values[expression] = self._evaluated(expression)
        return self._values[expression]

    def _evaluated(self, expression: Expression) -> np.ndarray:
        """Work out the `values`: by the interpreter if that is little work, or else by compiled code."""
        if isinstance(expression, Reading):
            return self.numbers[:, expression.variable].astype(np.float64)
        nodes = sum(1 for _ in walk(expression))
        if self.size * nodes <= MOST_WORK:
            return np.array([evaluate(expression, row) for row in self.numbers.tolist()], np.float64)
        layout = Layout(self.model.variables)
        return Evaluator(expression, layout)(layout.pack(self.numbers))


class PartMaker:
    """Makes the parts of one model. It gives up on one that is `too_large`."""

    def __init__(self, model: CheckedModel, too_large: TooLarge, monitor: Monitor) -> None:
        self._model = model
        self._too_large = too_large
        self._monitor = monitor
        self._nodes: dict[Hashable, Expression] = {}  # one for all that are alike
        self._parts: dict[Hashable, Part] = {}

    def localiser(self, variables: Sequence[int]) -> Callable[[Expression], Expression]:
        """A function that writes an expression over these variables alone, numbered from 0. Others count as fixed."""
        positions = {variable: position for position, variable in enumerate(variables)}
        done: dict[Expression, Expression] = {}

        def local(node: Expression, operands: list[Expression]) -> Expression:
            """The shared node that stands for this one, over operands that are shared already."""
            if isinstance(node, Reading) and node.variable in positions:
                position = positions[node.variable]
                key: Hashable = Reading, node.type, position
                return self._shared(key, lambda: Reading(node.place, node.type, (), position))
            if isinstance(node, Reading):
                fixed = self._model.variables[node.variable]
                node = literal(fixed.typed(fixed.initial), node.place)
            if isinstance(node, Literal):
                return self._shared((Literal, node.type, node.value), lambda: node)
            assert isinstance(node, Operation | Lookup)
            function = node.operator if isinstance(node, Operation) else node.table
            key = function, node.type, *operands
            return self._shared(key, lambda: replace(node, operands=tuple(operands)))

        return lambda expression: fold(expression, local, done=done)

    def _shared(self, key: Hashable, make: Callable[[], Expression]) -> Expression:
        """The one node that has this key. It is made when it is first asked for."""
        if key not in self._nodes:
            self._nodes[key] = make()
        return self._nodes[key]

    def part_of(self, group: Group) -> Part:
        """The part of a group. It is built only if no group that is alike has one yet."""
        self._monitor.tick(f"{len(self._parts):,} parts")
        variables = tuple(self._model.variables[position] for position in group.variables)
        alone = CheckedModel(
            kind="dtmc" if self._model.kind == "dtmc" else "ctmc",
            variables=variables,
            names={},
            labels={},
        )
        if self._model.automaton and not self._model.automaton.guards:
            return self._of_automaton(group, alone)
        moves = self._localised(group)
        shapes = tuple((variable.type, variable.bounds, variable.initial) for variable in variables)
        key = shapes, tuple(map(_signature, moves))
        if key not in self._parts:
            self._parts[key] = self._built(alone, moves)
        return self._parts[key]

    def _localised(self, group: Group) -> list[Move]:
        """The group's moves, written over its own variables alone."""
        local = self.localiser(group.variables)
        positions = {variable: position for position, variable in enumerate(group.variables)}

        def local_command(command: Command) -> Command:
            updates = []
            for update in command.updates:
                assignments = [
                    Assignment(old.place, positions[old.variable], local(old.value)) for old in update.assignments
                ]
                updates.append(Update(local(update.weight), tuple(assignments)))
            objections = [old._replace(condition=local(old.condition)) for old in command.objections]
            return Command(
                place=command.place,
                module=command.module,
                guard=local(command.guard),
                updates=tuple(updates),
                objections=tuple(objections),
            )

        moves = []
        for way, activity in group.moves:
            local_way = way.mapped(local_command)
            if activity:
                activity = activity._replace(command=local_way.commands[0])
            moves.append(Move(local_way, activity))
        return moves

    def _built(self, alone: CheckedModel, moves: Sequence[Move]) -> Part:
        """The part with these localised moves. `alone` is a model that has just the group's variables."""
        lives = [move.activity for move in moves if move.activity and not move.activity.is_instant]
        tiny = interpreted(alone, moves)
        if lives:
            life = lives[0]
            if len(moves) > 1 or not tiny or not _is_one_step(tiny):
                message = f"the {life.distribution} delay of '{life.name}' is tied to other changes"
                raise NotModular(message, life.command.place)
            return Part(alone, *tiny, life=life)
        if tiny:
            return Part(alone, *tiny)

        if any(move.activity for move in moves):
            activities = [move.activity or _as_activity(move.way.commands[0]) for move in moves]
            model = with_activities(alone, activities)
        else:
            model = replace(alone, synchronisations=tuple(move.way for move in moves))
        return self._compiled(alone, model, columns=range(len(alone.variables)))

    def _of_automaton(self, group: Group, alone: CheckedModel) -> Part:
        """The part of a group of an automaton, from the slice that reads its variables."""
        place = group.moves[0].way.commands[0].place
        readings = [reading(self._model, variable, place) for variable in group.variables]
        columns = []
        for variable in group.variables:
            if self._model.variables[variable].is_declared:
                columns.append(variable)
            else:  # a clock's flag, which a chain lacks and nothing reads, so any column will do
                columns.append(0)
        return self._compiled(alone, sliced_automaton(self._model, readings), columns)

    def _compiled(self, alone: CheckedModel, model: CheckedModel, columns: Sequence[int]) -> Part:
        """The part that a `model` gives, whose variables at the positions `columns` are those of the group."""
        place = model.synchronisations[0].commands[0].place
        chain = self._chain_of(model, alone.variables[0].name, place)
        if chain.discrete and chain.deadlocks.any():
            raise NotModular("a module can block, which would stop the others too", place)
        matrix = chain.matrix
        sources = sources_of(matrix)
        is_real = ~chain.deadlocks[sources]  # the builder gives each deadlock a self-loop
        return Part(
            model=alone,
            numbers=chain.layout.unpack(chain.packed)[:, list(columns)],
            sources=sources[is_real],
            targets=matrix.indices[is_real],
            weights=matrix.data[is_real],
            start=chain.start,
        )

    def _chain_of(self, model: CheckedModel, name: str, place: Place) -> ExplicitChain:
        """Build a model's chain. If that is too large, the refusal speaks of the variable with this `name`."""
        try:
            if model.automaton:
                return markovian_chain(model, self._monitor, self._too_large)
            return build_chain(SuccessorFunction(model, Layout(model.variables)), self._monitor, self._too_large)
        except (GivenUp, ChainTooLarge):
            raise NotModular(f"the part that '{name}' belongs to has too many states", place) from None


def _is_one_step(chain: TinyChain) -> bool:
    """Whether a chain has two states, and no transition but one into the second."""
    return len(chain.numbers) == 2 and chain.targets.tolist() == [1]


def _signature(move: Move) -> Hashable:
    """What two localised moves have in common if they do the same."""
    commands = []
    for number, part in enumerate(move.way.parts):
        for command in part:
            updates = []
            for update in command.updates:
                assignments = [(assignment.variable, assignment.value) for assignment in update.assignments]
                updates.append((update.weight, *assignments))
            commands.append((number, command.guard, tuple(updates)))
    delay = None
    if move.activity:
        delay = (move.activity.distribution, *map(evaluate, move.activity.parameters))
    return tuple(commands), delay


def _as_activity(command: Command) -> Activity:
    """The activity of a command whose rates are constant."""
    rates = [float(evaluate(weight)) for weight in command.weights]
    total = math.fsum(rates)
    updates = [
        replace(update, weight=literal(rate / total, command.place))
        for update, rate in zip(command.updates, rates, strict=True)
    ]
    return Activity(
        name="",
        command=replace(command, updates=tuple(updates)),
        distribution="exponential",
        parameters=(literal(total, command.place),),
    )
