"""Splitting a model's variables into *groups* that no command connects.

One command may connect them all, if it is a *renewal*: one that puts every variable back to its initial value, as an
inspection does. Between two renewals the groups are then independent. The variables that time it are its *clock*.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from bluemoon.errors import NotModular
from bluemoon.model.activities import Activity, activities_of
from bluemoon.model.automaton import Timer
from bluemoon.model.checked import Assignment, CheckedModel, Command, Synchronisation, Update
from bluemoon.model.expressions import Expression, Literal, Reading, fold, literal
from bluemoon.model.slicing import assigning_only, influences, separate_ways


class Move(NamedTuple):
    """One way in which a model moves. If it stands for an `activity`, its weights are probabilities."""

    way: Synchronisation
    activity: Activity | None = None

    @property
    def written(self) -> list[int]:
        """The positions of the variables that it assigns."""
        return [assignment.variable for command in self.way.commands for assignment in command.assignments]

    @property
    def timing(self) -> list[Expression]:
        """The expressions that say when it fires."""
        expressions = []
        for command in self.way.commands:
            expressions += [command.guard, *command.weights]
        return expressions

    def writing_only(self, variables: Collection[int]) -> "Move":
        """The move without its assignments to other variables. It is this very move if there are none."""
        if all(variable in variables for variable in self.written):
            return self
        return self._replace(way=self.way.mapped(lambda command: assigning_only(variables, command)))


class Group(NamedTuple):
    """The positions of some variables, in order, and the moves that change them."""

    variables: list[int]
    moves: list[Move]


class Renewal(NamedTuple):
    """The `command` that renews all groups, and its `clock`, among whose moves it is not."""

    command: Command
    clock: Group


class Split(NamedTuple):
    """A model's `groups`, and any `renewal` of them all.

    `is_whole` says that nothing of the model was left out as having no bearing on the question.
    """

    groups: list[Group]
    renewal: Renewal | None
    is_whole: bool


def split(model: CheckedModel, formulas: Sequence[Expression]) -> Split:
    """Find the groups that the formulas depend on. A variable that nothing changes is in none."""
    if model.initial:
        raise NotModular("the model has init ... endinit, which may tie its parts together")
    all_moves = _moves_of(model)
    if model.automaton and not model.automaton.guards:
        return Split(_groups_of(all_moves), renewal=None, is_whole=False)  # each is sliced when it is built
    if model.kind == "dtmc":
        return _in_lockstep(all_moves)

    in_continuous_time = replace(model, kind="ctmc", synchronisations=tuple(move.way for move in all_moves))
    kept = set(influences(in_continuous_time, formulas))
    moves = [move.writing_only(kept) for move in all_moves]
    moves = [move for move in moves if move.written]
    has_all_moves = len(moves) == len(all_moves)
    is_whole = has_all_moves and all(move is old for move, old in zip(moves, all_moves, strict=True))
    groups = _groups_of(moves)
    if len(groups) == 1:
        with_renewal = _apart_between_renewals(model, groups[0])
        if with_renewal:
            return with_renewal
    return Split(groups, renewal=None, is_whole=is_whole)


def _moves_of(model: CheckedModel) -> list[Move]:
    """All moves of a model, whatever its kind."""
    automaton = model.automaton
    if automaton and automaton.guards:
        return [_move_of(activity) for activity in activities_of(model)]
    if automaton:
        timer = automaton.not_markovian
        if timer:
            raise NotModular(f"the clock '{timer.name}' is {timer.distribution}", timer.place)
        moves = []
        for way, clock in zip(model.synchronisations, automaton.clock_of, strict=True):
            if clock is None:
                moves.append(Move(way))
            else:
                moves.append(_move_of_edge(way, automaton.timers[clock]))
        return moves
    if model.kind == "ctmc":
        return [Move(way) for way in separate_ways(model)]
    if len(model.synchronisations) != 1:
        raise NotModular("in a DTMC, modules that do not all move together take steps from each other")
    return [Move(Synchronisation("", (part,))) for part in model.synchronisations[0].parts]


def _move_of_edge(way: Synchronisation, clock: Timer) -> Move:
    """An automaton's edge, with one more part that stands for the expiry of its clock."""
    place = clock.place
    stop = Update(literal(1.0, place), (Assignment(place, clock.flag, literal(False, place)),))
    expiry = Command(place, module="", guard=literal(True, place), updates=(stop,))
    return Move(replace(way, parts=(*way.parts, (expiry,))))


def _move_of(activity: Activity) -> Move:
    """The move of an activity. An exponential one becomes a plain command with rates."""
    if activity.is_exponential:
        return Move(Synchronisation("", ((activity.with_rates(),),)))
    return Move(Synchronisation("", ((activity.command,),)), activity)


def _in_lockstep(moves: Sequence[Move]) -> Split:
    """The groups of a DTMC whose modules all move together. Each has one move, with a part for each of its modules."""
    if not all(move.written for move in moves):
        raise NotModular("a module without variables may block the others")
    groups = []
    for variables, own_moves in _groups_of(moves):
        parts = tuple(part for move in own_moves for part in move.way.parts)
        groups.append(Group(variables, [Move(Synchronisation("", parts))]))
    return Split(groups, renewal=None, is_whole=False)


def _apart_between_renewals(model: CheckedModel, whole: Group) -> Split | None:
    """The groups that there are without the renewal, if there is one and it is all that connects them."""
    renewals = [move for move in whole.moves if _renews(move, whole.variables, model)]
    if len(renewals) != 1 or any(move.activity for move in whole.moves):
        return None
    (renewal,) = renewals
    others = [move for move in whole.moves if move is not renewal]
    joiner = _Joiner({variable for move in others for variable in move.written})
    clock_variable = joiner.join_expressions(renewal.timing)
    groups = _groups_of(others, joiner)
    clock = next((group for group in groups if clock_variable in group.variables), Group([], []))
    groups = [group for group in groups if group is not clock]
    if len(groups) < 2:
        return None
    (command,) = renewal.way.commands
    return Split(groups, Renewal(command, clock), is_whole=False)


def _renews(move: Move, variables: Sequence[int], model: CheckedModel) -> bool:
    """Whether a move has one outcome, which puts all these variables back to their initial values."""
    commands = move.way.commands
    has_one_outcome = len(commands) == 1 and len(commands[0].updates) == 1
    if not has_one_outcome or len(move.written) < len(variables):
        return False
    for assignment in commands[0].assignments:
        initial = model.variables[assignment.variable].initial
        if not isinstance(assignment.value, Literal) or assignment.value.value != initial:
            return False
    return True


def _groups_of(moves: Sequence[Move], joiner: "_Joiner | None" = None) -> list[Group]:
    """The groups that the moves connect, on top of what a given `joiner` has joined already."""
    changing = {variable for move in moves for variable in move.written}
    joiner = joiner or _Joiner(changing)
    touched = []  # for each move, one of its variables
    for move in moves:
        values = [assignment.value for command in move.way.commands for assignment in command.assignments]
        one_that_is_read = joiner.join_expressions([*move.timing, *values])
        touched.append(joiner.join([*move.written, one_that_is_read]))
    groups = defaultdict[int, Group](lambda: Group([], []))
    for variable in sorted(changing):
        groups[joiner.root_of(variable)].variables.append(variable)
    for move, member in zip(moves, touched, strict=True):
        if member is not None:
            groups[joiner.root_of(member)].moves.append(move)
    return list(groups.values())


class _Joiner:
    """Disjoint sets of the `changing` variables (union-find). Each joining gives back one member, if there is any."""

    def __init__(self, changing: Iterable[int]) -> None:
        self._parents = {variable: variable for variable in changing}
        self._members: dict[Expression, int | None] = {}  # so that a shared formula is read only once

    def root_of(self, variable: int) -> int:
        """The member that stands for a variable's set."""
        parents = self._parents
        while parents[variable] != variable:
            parents[variable] = parents[parents[variable]]
            variable = parents[variable]
        return variable

    def join(self, variables: Iterable[int | None]) -> int | None:
        """Merge the sets of these variables."""
        root = None
        for variable in variables:
            if variable is None:
                continue
            if root is None:
                root = self.root_of(variable)
            else:
                self._parents[self.root_of(variable)] = root
        return root

    def join_expressions(self, expressions: Iterable[Expression]) -> int | None:
        """Merge the sets of all changing variables that the expressions read."""
        return self.join([fold(expression, self._member_of, done=self._members) for expression in expressions])

    def _member_of(self, node: Expression, below: list[int | None]) -> int | None:
        if isinstance(node, Reading):
            return node.variable if node.variable in self._parents else None
        return self.join(below)
