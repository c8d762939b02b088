"""From JANI's expressions to checked ones, with every call of a function written out."""

import math
from collections import ChainMap
from collections.abc import Generator, Mapping, MutableMapping
from dataclasses import dataclass, field, replace

from bluemoon.errors import LimitError, ModelError, Place, suggestion
from bluemoon.languages.folding import as_double, double_parts, folded
from bluemoon.languages.jani.nodes import Node, by_name, quoted
from bluemoon.languages.rewriting import Maker, rewritten
from bluemoon.languages.scope import open_constants, require_constant, require_type, require_values
from bluemoon.model.expressions import (
    INT_MAX,
    INT_MIN,
    Expression,
    Literal,
    Operation,
    Reading,
    Tunable,
    Type,
    fold,
    literal,
)
from bluemoon.model.operators import evaluate
from bluemoon.values import Scalar

# JANI's operators and types, and what a checked model calls them.
BINARY = {
    "∨": "|",
    "∧": "&",
    "⇒": "=>",
    "=": "=",
    "≠": "!=",
    "<": "<",
    "≤": "<=",
    ">": ">",
    "≥": ">=",
    "+": "+",
    "-": "-",
    "*": "*",
    "/": "/",
    "%": "mod",
    "pow": "pow",
    "log": "log",
    "min": "min",
    "max": "max",
}
UNARY = {"¬": "!", "floor": "floor", "ceil": "ceil"}
TYPES = {"bool": Type.BOOL, "int": Type.INT, "real": Type.DOUBLE}
_OPERATORS = BINARY | UNARY | {"ite": "?"}
_REWRITTEN = ("abs", "sgn", "trc", "exp", "sqrt")  # which a checked model lacks

_OPERAND_KEYS: dict[str, tuple[str, ...]] = {
    "ite": ("if", "then", "else"),
    **dict.fromkeys(BINARY, ("left", "right")),
    **dict.fromkeys([*UNARY, *_REWRITTEN], ("exp",)),
}
_NUMBERS = {"e": math.e, "π": math.pi}
_KEEPING_WHOLE = ("+", "-", "*", "neg", "min", "max", "?")
_DEEPEST_CALL = 1000  # a recursion that constant arguments have not ended by then has no end in sight
_MOST_CALLS = 200_000  # with different arguments, which take some seconds to write out

# The translation of one node, as a generator, so that no depth of nesting recurses in Python. It yields each part that
# it needs with its context, is sent that part's checked expression, and returns its own.
Translation = Generator[tuple[Node, "Context"], Expression, Expression]


@dataclass(frozen=True, eq=False)
class Context:
    """What the names of values and of functions mean at some point of a file.

    Within a function, `outer` is the context of its definition, and `depth` counts the calls that lead there.
    """

    names: MutableMapping[str, Expression]
    functions: Mapping[str, Node] = field(default_factory=dict)
    outer: "Context | None" = None
    depth: int = 0


class Translator:
    """Translates JANI's expressions. Calls of a function with the same arguments share one tree."""

    def __init__(self) -> None:
        self._calls: dict[tuple[object, ...], Expression] = {}

    def expression(self, node: Node, context: Context, wanted: Type | None = None, what: str = "") -> Expression:
        """Translate an expression. If a type is `wanted`, it must fit that, and `what` names it in the message."""
        stack = [self.translation(node, context)]
        finished: Expression | None = None  # what the translation at the top of the stack is waiting for
        while stack:
            try:
                if finished is None:
                    part, its_context = next(stack[-1])
                else:
                    part, its_context = stack[-1].send(finished)
            except StopIteration as end:
                stack.pop()
                finished = end.value
            else:
                stack.append(self.translation(part, its_context))
                finished = None
        assert finished
        if wanted:
            return _as_type(finished, wanted, what, node.place)
        return finished

    def constant(self, node: Node, context: Context, wanted: Type, what: str) -> Scalar:
        """Translate an expression that must not depend on the state, and return its value."""
        checked = self.expression(node, context, wanted, what)
        require_constant(checked, what)
        require_values(open_constants(checked))
        return evaluate(checked)

    def translation(self, node: Node, context: Context) -> Translation:
        """Translate one node. A subclass may know more operators."""
        value = node.value
        place = node.place
        if isinstance(value, int | float):
            fits_an_int = INT_MIN <= value <= INT_MAX
            return literal(value if fits_an_int else float(value), place)
        if isinstance(value, str):
            return _meaning_of(value, context, place)
        if not isinstance(value, dict):
            raise node.unlike("an expression")
        if "constant" in value:
            name = value["constant"].among(_NUMBERS, "constant")
            return literal(_NUMBERS[name], place)
        if "distribution" in value:
            raise ModelError("sampling from a distribution is not supported", place)
        operator = node["op"].text
        if operator == "call":
            return (yield from self._call(node, context))
        if operator not in _OPERAND_KEYS:
            raise ModelError(f"the operator {quoted(operator)} is not supported here", node["op"].place)
        operands = []
        for key in _OPERAND_KEYS[operator]:
            operand = yield node[key], context
            # In a function, only the branch that is taken may be written out, or a recursion would never end.
            if key == "if" and context.depth > 0 and isinstance(operand, Literal):
                require_type(operand, Type.BOOL, "a condition")
                taken = node["then"] if operand.value else node["else"]
                return (yield taken, context)
            operands.append(operand)
        return _operation(operator, operands, place)

    def _call(self, node: Node, context: Context) -> Translation:
        """Translate a call as the function's body, with the arguments in place of its parameters."""
        name = node["function"].among(context.functions, "function")
        function = context.functions[name]
        given = node["args"].items
        function.require_keys("name type parameters body")
        parameters = by_name(function.each("parameters"), "parameter")
        if len(given) != len(parameters):
            raise ModelError(f"'{name}' takes {len(parameters)} arguments, not {len(given)}", node.place)
        arguments = {}
        for (parameter, declaration), argument in zip(parameters.items(), given, strict=True):
            value = yield argument, context
            kind = type_of(declaration["type"])
            arguments[parameter] = _as_type(value, kind, f"the argument '{parameter}'", argument.place)

        outer = context.outer or context
        key = (function, outer, *map(_identity, arguments.values()))
        if key in self._calls:
            return self._calls[key]
        if context.depth >= _DEEPEST_CALL or len(self._calls) >= _MOST_CALLS:
            message = f"the calls of '{name}' cannot be written out; a recursion must be ended by constant arguments"
            raise LimitError(message, node.place)
        inner = Context(
            names=ChainMap(arguments, outer.names),
            functions=outer.functions,
            outer=outer,
            depth=context.depth + 1,
        )
        body = yield function["body"], inner
        self._calls[key] = _as_type(body, type_of(function["type"]), f"the value of '{name}'", function["body"].place)
        return self._calls[key]


def _meaning_of(name: str, context: Context, place: Place) -> Expression:
    """Return what a name stands for. A value or a variable gets the place of this use, for messages."""
    meaning = context.names.get(name)
    if not meaning:
        raise ModelError(f"unknown name {quoted(name)}{suggestion(name, context.names)}", place)
    if isinstance(meaning, Literal | Reading):
        return replace(meaning, place=place)
    return meaning


def _identity(argument: Expression) -> object:
    """Return a key that is equal for arguments that mean the same.

    Two double constants differ even if their values are equal, since each has a sensitivity of its own.
    """
    if isinstance(argument, Tunable) and argument.type is Type.DOUBLE:
        return argument.name or argument
    if isinstance(argument, Literal):
        return argument.type, argument.value
    if isinstance(argument, Reading):
        return argument.variable
    return argument


def _operation(operator: str, operands: list[Expression], place: Place) -> Expression:
    """Apply one of JANI's operators. Unlike PRISM's, its power is always a real, and its remainder takes reals too."""
    if operator in _REWRITTEN:
        return rewritten(operator, operands, place)
    if operator == "pow":
        base, exponent = operands
        if base.type is Type.INT:
            return folded("pow", [as_double(base), exponent], place)
    if operator == "%":
        dividend, divisor = operands
        if Type.DOUBLE in (dividend.type, divisor.type):
            make = Maker(place)
            whole_quotient = make("floor", make("/", dividend, divisor))
            return make("-", dividend, make("*", divisor, whole_quotient))
    return folded(_OPERATORS[operator], operands, place)


def type_of(node: Node) -> Type:
    """Translate a type, which is a word, or an object if it has bounds."""
    if isinstance(node.value, dict):
        kind = node["kind"].text
        if kind != "bounded":
            raise ModelError(f"the type {quoted(kind)} is not supported", node.place)
        node.require_keys("kind base lower-bound upper-bound")
        return TYPES[node["base"].among(("int", "real"), "base type")]
    if node.text in ("clock", "continuous"):
        raise ModelError(f"the type '{node.text}' is not supported", node.place)
    return TYPES[node.among(TYPES, "type")]


def _as_type(value: Expression, wanted: Type, what: str, place: Place) -> Expression:
    """Convert a value to the `wanted` type, or refuse it.

    Tools differ on whether 2.0 and pow(2, n) are ints, so a real that can only be whole passes for one.
    """
    if wanted is Type.INT and value.type is Type.DOUBLE and is_whole(value):
        return folded("round", [value], place)
    require_type(value, wanted, what, place)
    if wanted is Type.DOUBLE:
        return as_double(value)
    return value


def is_whole(value: Expression) -> bool:
    """Tell whether a number can take only whole values, as far as its form shows."""
    return all(_keeps_whole(node) for node in double_parts(value))


def _keeps_whole(node: Expression) -> bool:
    """Tell whether a node is whole, given that its operands are."""
    if isinstance(node, Literal):
        return float(node.value).is_integer()
    if not isinstance(node, Operation):
        return False
    if node.operator == "pow":
        _, exponent = node.operands
        is_reciprocal = isinstance(exponent, Literal) and exponent.value < 0
        return not is_reciprocal
    return node.operator in _KEEPING_WHOLE


def with_values(expression: Expression, values: Mapping[int, Expression]) -> Expression:
    """Put these values in place of the variables at their positions, and fold what becomes constant."""

    def combine(node: Expression, operands: list[Expression]) -> Expression:
        if isinstance(node, Reading):
            return values.get(node.variable, node)
        is_unchanged = all(new is old for new, old in zip(operands, node.operands, strict=True))
        if is_unchanged:
            return node
        if isinstance(node, Operation):
            return folded(node.operator, operands, node.place)
        return replace(node, operands=tuple(operands))

    return fold(expression, combine)
