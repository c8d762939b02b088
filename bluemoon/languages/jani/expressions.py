"""From JANI's expressions to checked ones, with every call of a function written out."""

import math
from collections import ChainMap
from collections.abc import Generator, Mapping, MutableMapping
from dataclasses import dataclass, field, replace

from bluemoon.errors import LimitError, ModelError, suggestion
from bluemoon.languages.jani.nodes import Node, by_name
from bluemoon.languages.rewriting import Rewriter
from bluemoon.languages.scope import as_double, folded, require_constant, require_type, require_values
from bluemoon.model.expressions import (
    INT_MAX,
    INT_MIN,
    Expression,
    Literal,
    Name,
    Operation,
    Reading,
    Tunable,
    Type,
    fold,
    literal,
    walk,
)
from bluemoon.model.operators import evaluate
from bluemoon.values import Scalar

BINARY = {
    "∨": "|", "∧": "&", "⇒": "=>", "=": "=", "≠": "!=", "<": "<", "≤": "<=", ">": ">", "≥": ">=",
    "+": "+", "-": "-", "*": "*", "/": "/", "%": "mod", "pow": "pow", "log": "log", "min": "min", "max": "max",
}  # fmt: skip
UNARY = {"¬": "!", "floor": "floor", "ceil": "ceil"}
_REWRITTEN = ("abs", "sgn", "trc", "exp", "sqrt")
_OPERANDS: dict[str, tuple[str, ...]] = {"ite": ("if", "then", "else")}
_OPERANDS |= dict.fromkeys(BINARY, ("left", "right"))
_OPERANDS |= dict.fromkeys([*UNARY, *_REWRITTEN], ("exp",))
_NUMBERS = {"e": math.e, "π": math.pi}
_TYPES = {"bool": Type.BOOL, "int": Type.INT, "real": Type.DOUBLE}
_KEEPING_WHOLE = ("+", "-", "*", "neg", "min", "max", "?", "pow")
_DEEPEST_CALL = 1000  # a recursion that constant arguments have not ended by then has no end in sight
_MOST_CALLS = 200_000  # with different arguments, which take some seconds to write out

# A translation asks for that of each part in turn, so that no depth of nesting recurses in Python.
Steps = Generator[tuple[Node, "Context"], Expression, Expression]


@dataclass(frozen=True, eq=False)
class Context:
    """What names mean. Within a function, `outer` is the context of its definition."""

    names: MutableMapping[str, Expression]
    functions: Mapping[str, Node] = field(default_factory=dict)
    outer: "Context | None" = None
    depth: int = 0


class Translator:
    def __init__(self) -> None:
        self._calls: dict[tuple[object, ...], Expression] = {}

    def expression(self, node: Node, context: Context, wanted: Type | None = None, what: str = "") -> Expression:
        stack = [self.steps(node, context)]
        result = None
        while stack:
            try:
                stack.append(self.steps(*(stack[-1].send(result) if result else next(stack[-1]))))
                result = None
            except StopIteration as end:
                stack.pop()
                result = end.value
        assert result
        if wanted:
            return typed(result, wanted, what, node)
        return result

    def constant(self, node: Node, context: Context, wanted: Type, what: str) -> Scalar:
        checked = self.expression(node, context, wanted, what)
        require_constant(checked, what)
        require_values(open_constants(checked))
        return evaluate(checked)

    def steps(self, node: Node, context: Context) -> Steps:
        value = node.value
        place = node.place
        if isinstance(value, int | float):
            return literal(value if INT_MIN <= value <= INT_MAX else float(value), place)
        if isinstance(value, str):
            meaning = context.names.get(value)
            if not meaning:
                raise ModelError(f"unknown name '{value[:60]}'{suggestion(value, context.names)}", place)
            if isinstance(meaning, Literal | Reading):
                return replace(meaning, place=place)
            return meaning
        if not isinstance(value, dict):
            raise node.unlike("an expression")
        if "constant" in value:
            return literal(_NUMBERS[value["constant"].among(_NUMBERS, "constant")], place)
        if "distribution" in value:
            raise ModelError("sampling from a distribution is not supported", place)
        operator = node["op"].text
        if operator == "call":
            return (yield from self._call(node, context))
        if operator not in _OPERANDS:
            raise ModelError(f"the operator '{operator[:60]}' is not supported here", value["op"].place)
        operands = []
        for key in _OPERANDS[operator]:
            operands.append((yield node[key], context))
            # Only the branch that is taken may be written out, or a recursion would never end.
            if key == "if" and context.depth and isinstance(condition := operands[0], Literal):
                require_type(condition, Type.BOOL, "a condition")
                return (yield node["then" if condition.value else "else"], context)
        return _operation(operator, operands, Rewriter(folded, place))

    def _call(self, node: Node, context: Context) -> Steps:
        name = node["function"].among(context.functions, "function")
        home = context.outer or context
        function = context.functions[name]
        given = node["args"].items
        function.require_keys("name type parameters body")
        parameters = by_name(function.each("parameters"), "parameter")
        if len(given) != len(parameters):
            raise ModelError(f"'{name}' takes {len(parameters)} arguments, not {len(given)}", node.place)
        arguments = {}
        for (title, parameter), argument in zip(parameters.items(), given, strict=True):
            value = yield argument, context
            arguments[title] = typed(value, type_of(parameter["type"]), f"the argument '{title}'", argument)
        key = function, home, *map(_identity, arguments.values())
        if key not in self._calls:
            if context.depth >= _DEEPEST_CALL or len(self._calls) >= _MOST_CALLS:
                raise LimitError(
                    f"the calls of '{name}' cannot be written out; a recursion must be ended by constant arguments",
                    node.place,
                )
            inner = Context(ChainMap(arguments, home.names), home.functions, home, context.depth + 1)
            body = yield function["body"], inner
            self._calls[key] = typed(body, type_of(function["type"]), f"the value of '{name}'", function["body"])
        return self._calls[key]


def _identity(value: Expression) -> object:
    if isinstance(value, Tunable) and value.type is Type.DOUBLE:
        return value.name or value
    if isinstance(value, Literal):
        return value.type, value.value
    if isinstance(value, Reading):
        return value.variable
    return value


def _operation(operator: str, operands: list[Expression], make: Rewriter) -> Expression:
    left = operands[0]
    right = operands[-1]
    if operator in _REWRITTEN:
        return make.rewritten(operator, operands)
    if operator == "pow" and left.type is Type.INT:
        return make("pow", as_double(left), right)
    if operator == "%" and Type.DOUBLE in (left.type, right.type):
        return make("-", left, make("*", right, make("floor", make("/", left, right))))
    return make(BINARY.get(operator) or UNARY.get(operator) or "?", *operands)


def type_of(node: Node) -> Type:
    if isinstance(node.value, dict):
        kind = node["kind"].text
        if kind != "bounded":
            raise ModelError(f"the type '{kind[:60]}' is not supported", node.place)
        node.require_keys("kind base lower-bound upper-bound")
        return _TYPES[node["base"].among(("int", "real"), "base type")]
    if node.text in ("clock", "continuous"):
        raise ModelError(f"the type '{node.text}' is not supported", node.place)
    return _TYPES[node.among(_TYPES, "type")]


def typed(value: Expression, wanted: Type, what: str, written: Node) -> Expression:
    """Tools differ on whether 2.0 and pow(2, n) are ints, so a real that can only be whole passes for one."""
    if wanted is Type.INT and value.type is Type.DOUBLE and is_whole(value):
        return folded("round", [value], written.place)
    require_type(value, wanted, what, Expression(written.place, None, ()))
    if wanted is Type.DOUBLE:
        return as_double(value)
    return value


def is_whole(value: Expression) -> bool:
    def holds(node: Expression) -> bool:
        if isinstance(node, Literal):
            return float(node.value).is_integer()
        if not (isinstance(node, Operation) and node.operator in _KEEPING_WHOLE):
            return False
        exponent = node.operands[-1]
        return not (node.operator == "pow" and isinstance(exponent, Literal) and exponent.value < 0)

    reals = walk(value, lambda node: node.operands if node.type is Type.DOUBLE else ())
    return all(holds(node) for node in reals if node.type is Type.DOUBLE)


def open_constants(value: Expression) -> list[Name]:
    return [node for node in walk(value) if isinstance(node, Name)]


def with_values(expression: Expression, values: Mapping[int, Expression]) -> Expression:
    """The expression with these in place of some variables."""

    def combine(node: Expression, operands: list[Expression]) -> Expression:
        if isinstance(node, Reading):
            return values.get(node.variable, node)
        if all(new is old for new, old in zip(operands, node.operands, strict=True)):
            return node
        if isinstance(node, Operation):
            return folded(node.operator, operands, node.place)
        return replace(node, operands=tuple(operands))

    return fold(expression, combine)
