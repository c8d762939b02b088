"""A JANI property in about the words of PRISM's language, to head its result. It need not be valid."""

from bluemoon.errors import printable
from bluemoon.languages.jani.expressions import BINARY
from bluemoon.languages.jani.nodes import Node

_DEEPEST = 7  # nested operators, or items of a list; more would not be read
_LONGEST = 200  # characters; more would not be read either
_COMPARISONS = ("=", "≠", "<", "≤", ">", "≥")
_MEASURES = ("Pmin", "Pmax", "Smin", "Smax", "Emin", "Emax")
_ENDS = {"reach": "until", "time-instant": "at time", "step-instant": "at step"}
_ARGUMENTS = ("if", "then", "else", "left", "right", "exp", "args")


def in_words(node: Node | None) -> str:
    """Write a property's expression as one short line."""
    text = printable(_words(node, depth=0))
    if len(text) <= _LONGEST:
        return text
    return text[: _LONGEST - len("...")] + "..."


def _words(node: Node | None, depth: int, *, is_operand: bool = False) -> str:
    """Write any JSON value. If it `is_operand` of an infix operator, it may need parentheses."""
    if not node or depth > _DEEPEST:
        return "..."
    value = node.value
    if isinstance(value, dict):
        return _Object(value, depth).words(is_operand=is_operand)
    if isinstance(value, list):
        return ", ".join(_words(item, depth + 1) for item in value[:_DEEPEST])
    if isinstance(value, bool):
        return str(value).lower()
    return str(value)[:_LONGEST]


class _Object:
    """A JSON object at some depth of a property, with a method for each form that it may be written in."""

    def __init__(self, members: dict[str, Node], depth: int) -> None:
        self._members = members
        self._depth = depth

    def words(self, *, is_operand: bool) -> str:
        operator = self._members["op"].value if "op" in self._members else None
        if not isinstance(operator, str):
            return self._bounds_or_constant()
        if operator == "filter":
            return self._filter()
        if operator in _MEASURES:
            return self._measure(letter=operator[0])
        if operator in ("U", "W", "R", "F", "G"):
            return self._path(operator)
        if operator in BINARY and not operator.isalpha():
            return self._infix(operator, is_operand=is_operand)
        if operator == "¬":
            return self._negation()
        return self._call(operator)

    def _part(self, key: str, *, is_operand: bool = False) -> str:
        """Write a member, or three dots if it is missing."""
        return _words(self._members.get(key), self._depth + 1, is_operand=is_operand)

    def _optional_part(self, key: str) -> str:
        """Write a member, or nothing if it is missing."""
        return self._part(key) if key in self._members else ""

    def _bounds_or_constant(self) -> str:
        """Write an object without an operator, as in `[1,2]`, `<=T` or `π`."""
        low = self._optional_part("lower")
        high = self._optional_part("upper")
        if low and high:
            return f"[{low},{high}]"
        if low:
            return self._relation(">", "lower-exclusive") + low
        if high:
            return self._relation("<", "upper-exclusive") + high
        return _words(self._members.get("constant"), _DEEPEST)

    def _relation(self, strict: str, exclusive_key: str) -> str:
        exclusive = self._members.get(exclusive_key)
        if exclusive and exclusive.value:
            return strict
        return f"{strict}="

    def _filter(self) -> str:
        """Write a filter, but leave out the one that asks only for the values in the initial states."""
        function = self._part("fun")
        states = self._part("states")
        if function == "values" and states == "initial":
            return _words(self._members.get("values"), self._depth)
        return f"filter({function}, {self._part('values')}, {states})"

    def _measure(self, letter: str) -> str:
        text = self._part("exp")
        if "accumulate" in self._members:
            text += f" summed over {self._part('accumulate')}"
        for key, words in _ENDS.items():
            if key in self._members:
                text += f" {words} {self._part(key)}"
        return f"{letter}=? [ {text} ]"

    def _path(self, operator: str) -> str:
        """Write a temporal operator with its bounds. `true U goal` becomes `F goal`."""
        bounds = self._optional_part("time-bounds") + self._optional_part("step-bounds")
        if "reward-bounds" in self._members:
            bounds += "{reward bounds}"
        if "exp" in self._members:
            prefix = "F" if operator == "U" else operator
            return f"{prefix}{bounds} {self._part('exp')}"
        left = self._part("left")
        right = self._part("right")
        if operator == "U" and left == "true":
            return f"F{bounds} {right}"
        return f"{left} {operator}{bounds} {right}"

    def _infix(self, operator: str, *, is_operand: bool) -> str:
        left = self._part("left", is_operand=True)
        right = self._part("right", is_operand=True)
        if operator in (*_COMPARISONS, "*", "/"):
            text = f"{left}{BINARY[operator]}{right}"
        else:
            text = f"{left} {BINARY[operator]} {right}"
        if is_operand and operator not in _COMPARISONS:
            return f"({text})"
        return text

    def _negation(self) -> str:
        operand = self._members.get("exp")
        if operand and isinstance(operand.value, dict):
            return f"!({self._part('exp')})"
        return f"!{self._part('exp')}"

    def _call(self, operator: str) -> str:
        """Write any other operator as a function or, if the object holds nothing else, as a bare word."""
        name = self._part("function") if operator == "call" else operator
        if len(self._members) == 1:
            return name
        arguments = ", ".join(self._part(key) for key in _ARGUMENTS if key in self._members)
        return f"{name}({arguments})"
