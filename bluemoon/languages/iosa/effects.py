"""Checking the effects of an automaton's edges: assignments, settings of clocks, and branches."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from bluemoon.errors import LimitError, ModelError, Place, Unbalanced, suggestion
from bluemoon.languages.folding import as_double
from bluemoon.languages.iosa.grammar import Branch, Edge, with_real_quotients
from bluemoon.languages.rewriting import Elements, Maker
from bluemoon.languages.scope import Scope, require_constant
from bluemoon.model.automaton import DISTRIBUTIONS, Timer
from bluemoon.model.checked import Assignment, Update, Variable
from bluemoon.model.expressions import Expression, Literal, Name, Operation, Reading, Type, literal, walk
from bluemoon.model.operators import evaluate

_SUM_TOLERANCE = 1e-6  # probabilities are typed as rounded decimals, and are then scaled to sum to 1
_MOST_BRANCHES = 10_000  # of one effect. Each is compiled as an update, and several uses of rndeq multiply them


class _Draw(NamedTuple):
    """One value that a call of `rndeq` may give, and its probability, which depends on the state."""

    position: int
    probability: Expression


@dataclass
class _Draft:
    """An update in the making."""

    substitutes: dict[Expression, Expression]  # the value that each call of `rndeq` or `broken` has in it
    assignments: dict[int, Assignment] = field(default_factory=dict)  # so far, by the variable's position


class Effects:
    """Turns the effects of one module's edges into updates.

    An effect sets a clock by making a hidden bool variable true, which is the clock's flag. `flags` holds the position
    of that variable for each of the module's clocks. `timers` collects the clocks by flag, as effects set them.
    """

    def __init__(
        self,
        scope: Scope,
        module: str,
        variables: Sequence[Variable],
        flags: Mapping[str, int],
        timers: dict[int, Timer],
    ) -> None:
        self._scope = scope
        self._module = module
        self._variables = variables
        self._flags = flags
        self._timers = timers

    def updates(self, edge: Edge) -> tuple[Update, ...]:
        """Check the branches of an edge, and return them as updates whose weights sum to 1."""
        weights = [_constant_double(branch.weight, "a probability", self._scope) for branch in edge.branches]
        values = [float(evaluate(weight)) for weight in weights]
        is_distribution = min(values) >= 0 and abs(sum(values) - 1) <= _SUM_TOLERANCE
        if not is_distribution:
            message = f"the probabilities must not be negative and must sum to 1, not {sum(values):.9g}"
            raise Unbalanced(message, edge.place)
        make = Maker(edge.place)
        total = weights[0]
        for weight in weights[1:]:
            total = make("+", total, weight)
        updates = []
        for branch, weight in zip(edge.branches, weights, strict=True):
            updates += self._updates_of_branch(branch, make("/", weight, total))
        return tuple(updates)

    def _updates_of_branch(self, branch: Branch, weight: Expression) -> list[Update]:
        """Check a branch. It becomes an update for each combination of values that its calls of `rndeq` may give."""
        rndeq_calls = _calls_of("@rndeq", branch)
        broken_calls = _calls_of("@broken", branch)
        draws = [self._draws(call) for call in rndeq_calls]
        if math.prod(map(len, draws)) > _MOST_BRANCHES:
            raise LimitError(f"these uses of rndeq have more than {_MOST_BRANCHES:,} outcomes", rndeq_calls[0].place)
        make = Maker(branch.weight.place)
        updates = []
        for outcome in itertools.product(*draws):
            draft = _Draft(substitutes={call: literal(0, call.place) for call in broken_calls})
            probability = weight
            for call, draw in zip(rndeq_calls, outcome, strict=True):
                draft.substitutes[call] = literal(draw.position, call.place)
                probability = make("*", probability, draw.probability)
            for call in broken_calls:
                self._mark_broken(call, draft)
            for target, value in branch.assignments:
                self._assign(target, value, draft)
            updates.append(Update(probability, tuple(draft.assignments.values())))
        return updates

    def _draws(self, call: Operation) -> list[_Draw]:
        """List what `rndeq(array, value)` may give: each position that holds the value alike, or -1 if none does."""
        make = Maker(call.place)
        array, value = (self._scope.check(operand) for operand in call.operands)
        matches = [make("=", element, value) for element in make.elements(array)]
        match_count = make.total(matches)
        draws = []
        for position, is_match in enumerate(matches):
            draws.append(_Draw(position, make("?", is_match, make("/", 1, match_count), 0)))
        has_no_match = make("=", match_count, 0)
        draws.append(_Draw(-1, make.as_number(has_no_match)))
        return draws

    def _mark_broken(self, call: Operation, draft: _Draft) -> None:
        """Add what `broken(array, index)` does: that element becomes 1, and each other that is not 0 grows by 1."""
        make = Maker(call.place)
        elements, chosen = self._elements_and_position(call, draft)
        for position, element in enumerate(elements):
            aged = make("?", make("!=", element, 0), make("+", element, 1), 0)
            new_value = make("?", make("=", chosen, position), 1, aged)
            self._write(element, new_value, call.place, draft)

    def _assign(self, target: Expression, value: Expression, draft: _Draft) -> None:
        """Add the assignment of a value, not yet checked, to an element of an array, a clock or a variable."""
        if not isinstance(target, Name):
            self._assign_element(target, value, draft)
        elif target.name in self._flags:
            flag = self._flags[target.name]
            self.record_distribution(target, value)
            draft.assignments[flag] = Assignment(target.place, flag, literal(True, target.place))
        else:
            self._assign_variable(target, value, draft)

    def _assign_variable(self, target: Name, value: Expression, draft: _Draft) -> None:
        variable = self._scope.check(target)
        wanted = None  # what is no variable is refused when it is written
        if isinstance(variable, Reading):
            if variable.variable in draft.assignments:
                raise ModelError(f"'{target.name}' is set twice in one effect", target.place)
            wanted = variable.type
        new_value = self._scope.check(value, wanted, f"the new value of '{target.name}'", draft.substitutes)
        self._write(variable, new_value, target.place, draft)

    def _assign_element(self, target: Expression, value: Expression, draft: _Draft) -> None:
        """Add `array[index]' = value`, as an assignment to each element that the index may choose."""
        make = Maker(target.place)
        elements, chosen = self._elements_and_position(target, draft)
        new_value = self._scope.check(value, elements[0].type, "the new element", draft.substitutes)
        for position, element in enumerate(elements):
            is_never_chosen = isinstance(chosen, Literal) and chosen.value != position
            if is_never_chosen or not isinstance(element, Reading):
                continue
            earlier = draft.assignments.get(element.variable)
            otherwise = earlier.value if earlier else element
            self._write(element, make("?", make("=", chosen, position), new_value, otherwise), target.place, draft)

    def _elements_and_position(self, node: Expression, draft: _Draft) -> tuple[Elements, Expression]:
        """Check a node's two operands, which are an array and an index into it."""
        make = Maker(node.place)
        array, index = (self._scope.check(operand, substitutes=draft.substitutes) for operand in node.operands)
        elements = make.elements(array)
        return elements, make.position(index, len(elements))

    def _write(self, variable: Expression, value: Expression, place: Place, draft: _Draft) -> None:
        """Add the assignment of a checked value to what must be a variable of this module."""
        if not isinstance(variable, Reading) or self._variables[variable.variable].module != self._module:
            message = f"the module '{self._module}' can set only its own variables, elements of arrays and clocks"
            raise ModelError(message, place)
        draft.assignments[variable.variable] = Assignment(place, variable.variable, value)

    def record_distribution(self, clock: Name, call: Expression) -> None:
        """Note the distribution that a clock is set to. By now it is the same wherever that happens."""
        flag = self._flags[clock.name]
        self._timers.setdefault(flag, timer_of(clock, flag, call, self._scope))


def timer_of(clock: Name, flag: int, call: Expression, scope: Scope) -> Timer:
    """Check a call such as `erlang(2, 1/3)`, and return the clock with that distribution."""
    name = call.operator if isinstance(call, Operation) else ""
    if name not in DISTRIBUTIONS:
        hint = suggestion(name, DISTRIBUTIONS) or f", one of {', '.join(DISTRIBUTIONS)}"
        raise ModelError(f"the clock '{clock.name}' must be set to a distribution{hint}", call.place)
    parameters = [_constant_double(with_real_quotients(operand), "a parameter", scope) for operand in call.operands]
    timer = Timer(
        name=clock.name,
        place=call.place,
        distribution=name,
        parameters=tuple(float(evaluate(parameter)) for parameter in parameters),
        flag=flag,
        written=tuple(parameters),
    )
    if not timer.is_valid:
        family = DISTRIBUTIONS[name]
        raise ModelError(f"{name}({','.join(family.parameters)}) needs {family.rule}", call.place)
    return timer


def _constant_double(expression: Expression, what: str, scope: Scope) -> Expression:
    """Check a number that must not depend on the state, and return it as an expression of type double."""
    checked = scope.check(expression, Type.DOUBLE, what)
    require_constant(checked, what)
    return as_double(checked)


def _calls_of(function: str, branch: Branch) -> list[Operation]:
    """Find the calls of a function on two arguments in a branch. A call on more or fewer is refused when checked."""
    calls = []
    for target, value in branch.assignments:
        for node in itertools.chain(walk(target), walk(value)):
            if isinstance(node, Operation) and node.operator == function and len(node.operands) == 2:
                calls.append(node)
    return calls
