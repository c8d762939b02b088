"""Checking the effects of an automaton's edges: assignments, settings of clocks, and branches."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from bluemoon.errors import LimitError, ModelError, Unbalanced, suggestion
from bluemoon.languages.iosa.grammar import Branch, Edge
from bluemoon.languages.rewriting import Rewriter
from bluemoon.languages.scope import Scope, as_double, folded, require_constant
from bluemoon.model.automaton import DISTRIBUTIONS, Timer
from bluemoon.model.checked import Assignment, Update, Variable
from bluemoon.model.expressions import Expression, Literal, Name, Operation, Reading, Type, fold, literal, walk
from bluemoon.model.operators import evaluate

_SUM_TOLERANCE = 1e-6
_MOST_BRANCHES = 10_000


class Effects:
    """`flags` holds the flag of each of the module's clocks. `timers` collects them by flag, as effects set them."""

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
        written = [self._constant(branch.weight, "a probability") for branch in edge.branches]
        weights = [float(evaluate(weight)) for weight in written]
        if not (min(weights) >= 0 and abs(sum(weights) - 1) <= _SUM_TOLERANCE):
            raise Unbalanced(
                f"the probabilities must not be negative and must sum to 1, not {sum(weights):.9g}", edge.place
            )
        make = Rewriter(folded, edge.place)
        total = functools.reduce(lambda left, right: make("+", left, right), written)
        pairs = zip(edge.branches, written, strict=True)
        return tuple(update for branch, weight in pairs for update in self._branch(branch, make("/", weight, total)))

    def _constant(self, expression: Expression, what: str) -> Expression:
        checked = self._scope.check(expression, Type.DOUBLE, what)
        require_constant(checked, what)
        return as_double(checked)

    def _branch(self, branch: Branch, weight: Expression) -> list[Update]:
        """Each `rndeq` becomes further branches, one for each position that it may give."""
        calls = [
            node for sides in branch.assignments for side in sides for node in walk(side) if isinstance(node, Operation)
        ]
        random, breaking = (
            [call for call in calls if call.operator == name and len(call.operands) == 2]
            for name in ("@rndeq", "@broken")
        )
        make = Rewriter(folded, branch.weight.place)
        draws = [self._draws(call) for call in random]
        if math.prod(map(len, draws)) > _MOST_BRANCHES:
            raise LimitError(f"these uses of rndeq have more than {_MOST_BRANCHES:,} outcomes", random[0].place)
        updates = []
        for outcome in itertools.product(*draws):
            bound: dict[Expression, Expression] = {call: literal(0, call.place) for call in breaking}
            chance = weight
            for call, (position, share) in zip(random, outcome, strict=True):
                bound[call] = literal(position, call.place)
                chance = make("*", chance, share)
            written: dict[int, Assignment] = {}
            for call in breaking:
                self._break(call, bound, written)
            for target, value in branch.assignments:
                self._assign(target, value, bound, written)
            updates.append(Update(chance, tuple(written.values())))
        return updates

    def _draws(self, call: Operation) -> list[tuple[int, Expression]]:
        make = Rewriter(folded, call.place)
        array, wanted = map(self._scope.check, call.operands)
        matches = [make("=", element, wanted) for element in make.elements(array)]
        count = make.total(matches)
        shares = [(position, make("?", match, make("/", 1, count), 0)) for position, match in enumerate(matches)]
        return [*shares, (-1, make.number(make("=", count, 0)))]

    def _break(self, call: Operation, bound: dict[Expression, Expression], written: dict[int, Assignment]) -> None:
        make = Rewriter(folded, call.place)
        (array, index) = (self._scope.check(side, bound=bound) for side in call.operands)
        elements = make.elements(array)
        chosen = make.position(index, len(elements))
        for position, element in enumerate(elements):
            aged = make("?", make("!=", element, 0), make("+", element, 1), 0)
            self._write(element, make("?", make("=", chosen, position), 1, aged), call, written)

    def _assign(
        self, target: Expression, value: Expression, bound: dict[Expression, Expression], written: dict[int, Assignment]
    ) -> None:
        if isinstance(target, Name) and target.name in self._flags:
            flag = self._flags[target.name]
            self._set_clock(target, flag, value)
            written[flag] = Assignment(target.place, flag, literal(True, target.place))
            return
        if isinstance(target, Name):
            variable = self._scope.check(target)
            if isinstance(variable, Reading) and variable.variable in written:
                raise ModelError(f"'{target.name}' is set twice in one effect", target.place)
            kind = variable.type if isinstance(variable, Reading) else None
            self._write(
                variable, self._scope.check(value, kind, f"the new value of '{target.name}'", bound), target, written
            )
            return
        make = Rewriter(folded, target.place)
        (array, index) = (self._scope.check(side, bound=bound) for side in target.operands)
        elements = make.elements(array)
        chosen = make.position(index, len(elements))
        new = self._scope.check(value, elements[0].type, "the new element", bound)
        for position, element in enumerate(elements):
            if isinstance(element, Reading) and not (isinstance(chosen, Literal) and chosen.value != position):
                if element.variable in written:
                    old = written[element.variable].value
                else:
                    old = element
                self._write(element, make("?", make("=", chosen, position), new, old), target, written)

    def _write(
        self, variable: Expression, value: Expression, written_as: Expression, written: dict[int, Assignment]
    ) -> None:
        if not isinstance(variable, Reading) or self._variables[variable.variable].module != self._module:
            message = f"the module '{self._module}' can set only its own variables, elements of arrays and clocks"
            raise ModelError(message, written_as.place)
        written[variable.variable] = Assignment(written_as.place, variable.variable, value)

    def _set_clock(self, clock: Name, flag: int, call: Expression) -> None:
        name = call.operator if isinstance(call, Operation) else ""
        if name not in DISTRIBUTIONS:
            hint = suggestion(name, DISTRIBUTIONS) or f", one of {', '.join(DISTRIBUTIONS)}"
            raise ModelError(f"the clock '{clock.name}' must be set to a distribution{hint}", call.place)
        family = DISTRIBUTIONS[name]
        written = tuple(self._constant(fold(operand, _with_real_quotient), "a parameter") for operand in call.operands)
        values = tuple(float(evaluate(parameter)) for parameter in written)
        if len(values) != len(family.parameters) or not all(map(math.isfinite, values)) or not family.holds(*values):
            raise ModelError(f"{name}({','.join(family.parameters)}) needs {family.rule}", call.place)
        first = self._timers.setdefault(
            flag,
            Timer(
                name=clock.name,
                place=call.place,
                distribution=name,
                parameters=values,
                flag=flag,
                written=written,
            ),
        )
        if (first.distribution, first.parameters) != (name, values):
            message = f"the clock '{clock.name}' has two distributions: this one, and that on line {first.place.line}"
            raise ModelError(message, call.place)


def _with_real_quotient(node: Expression, operands: list[Expression]) -> Expression:
    if not isinstance(node, Operation):
        return node
    return replace(node, operands=tuple(operands), operator="/" if node.operator == "@/" else node.operator)
