"""A JANI property in about the words of PRISM's language, to head its result. It need not be valid."""

from bluemoon.errors import printable
from bluemoon.languages.jani.expressions import BINARY
from bluemoon.languages.jani.nodes import Node

_DEEPEST, _LONGEST = 7, 200  # more would not be read
_TIGHT = ("=", "≠", "<", "≤", ">", "≥", "*", "/")


def in_words(node: Node | None) -> str:
    text = printable(_words(node, 0))
    if len(text) <= _LONGEST:
        return text
    return text[: _LONGEST - 3] + "..."


def _words(node: Node | None, depth: int, enclosed: bool = False) -> str:
    if not node or depth > _DEEPEST:
        return "..."
    if isinstance(value := node.value, list):
        return ", ".join(_words(item, depth + 1) for item in value[:_DEEPEST])
    if not isinstance(value, dict):
        return (str(value).lower() if isinstance(value, bool) else str(value))[:_LONGEST]

    def part(key: str, enclosed: bool = False) -> str:
        return _words(value.get(key), depth + 1, enclosed)

    operator = value["op"].value if "op" in value else None
    if not isinstance(operator, str):
        return _interval(part("lower") if "lower" in value else "", part("upper") if "upper" in value else "", value)
    if operator == "filter":
        if (part("fun"), part("states")) == ("values", "initial"):
            return _words(value.get("values"), depth)
        return f"filter({part('fun')}, {part('values')}, {part('states')})"
    if operator[1:] in ("min", "max") and operator[0] in "PSE":
        ends = {"reach": " until ", "time-instant": " at time ", "step-instant": " at step "}
        summed = f" summed over {part('accumulate')}" * ("accumulate" in value)
        return f"{operator[0]}=? [ {part('exp')}{summed}{''.join(ends[k] + part(k) for k in ends if k in value)} ]"
    if operator in tuple("UWRFG"):
        bounds = "".join(part(key) for key in ("time-bounds", "step-bounds") if key in value)
        bounds += "{reward bounds}" * ("reward-bounds" in value)
        if "exp" in value or (operator, part("left")) == ("U", "true"):
            return f"{operator.replace('U', 'F')}{bounds} {part('exp' if 'exp' in value else 'right')}"
        return f"{part('left')} {operator}{bounds} {part('right')}"
    if operator in BINARY and not operator.isalpha():
        gap = "" if operator in _TIGHT else " "
        text = f"{part('left', True)}{gap}{BINARY[operator]}{gap}{part('right', True)}"
        if enclosed and (gap or operator in "*/"):
            return f"({text})"
        return text
    if operator == "¬":
        if "exp" in value and isinstance(value["exp"].value, dict):
            return f"!({part('exp')})"
        return f"!{part('exp')}"
    listed = ", ".join(part(key) for key in ("if", "then", "else", "left", "right", "exp", "args") if key in value)
    name = part("function") if operator == "call" else operator
    if len(value) > 1:
        return f"{name}({listed})"
    return name


def _interval(low: str, high: str, members: dict[str, Node]) -> str:
    if low and high:
        return f"[{low},{high}]"
    if not (low or high):
        return _words(members.get("constant"), _DEEPEST)
    exclusive = members.get("lower-exclusive" if low else "upper-exclusive")
    return f"{'>' if low else '<'}{'' if exclusive and exclusive.value else '='}{low or high}"
