"""JSON values that know their place in the text. The standard parser keeps no places, and recurses."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from bluemoon.errors import LimitError, ParseError, Place, Source, suggestion
from bluemoon.support.resources import collection_paused

_TOKEN = re.compile(
    r"""[ \t\n]*+(?:(?P<string>"(?:[^"\\\n]++|\\.)*+")
    |(?P<number>-?(?:0|[1-9][0-9]*+)(?:\.[0-9]++)?(?:[eE][-+]?[0-9]++)?)
    |(?P<word>true|false|null)
    |(?P<mark>.|\Z))""",
    re.VERBOSE,
)
_WORDS = {"true": True, "false": False, "null": None}
_MOST_VALUES = 10**7  # which take about 2 GB
_LONGEST_PATH = 16  # steps that a message shows
_LONGEST_INT = 10  # digits; a longer number fits no int of 32 bits


class JsonSource(Source):
    def path_to(self, offset: int) -> str:
        steps = list[int | str]()
        previous = ""
        for token in _TOKEN.finditer(self, 0, offset):
            mark = token["mark"]
            if mark in ("[", "{"):
                steps.append(0 if mark == "[" else "")
            elif steps and mark in ("]", "}"):
                steps.pop()
            elif steps and mark == ":":
                steps[-1] = previous[1:-1][:40]
            elif steps and mark == ",":
                steps[-1] = steps[-1] + 1 if isinstance(steps[-1], int) else ""
            previous = token["string"] or ""
        shown = [f"[{step}]" if isinstance(step, int) else f".{step}" for step in steps if step != ""]
        if len(shown) > _LONGEST_PATH:
            shown[_LONGEST_PATH - 4 : -4] = [".."]
        return "$" + "".join(shown)


@dataclass(slots=True, eq=False, repr=False)
class Node:
    """Each accessor refuses a value of another kind. `node["key"]` is a member that must be there."""

    place: Place
    value: dict[str, Node] | list[Node] | str | int | float | bool | None

    def __getitem__(self, key: str) -> Node:
        if key not in self.members:
            raise ParseError(f"the key '{key}' is missing here", self.place)
        return self.members[key]

    def get(self, key: str) -> Node | None:
        return self.members.get(key)

    def each(self, key: str) -> list[Node]:
        """The items of a member that may be left out."""
        if key in self.members:
            return self[key].items
        return []

    def flag(self, key: str) -> bool:
        member = self.get(key)
        if member and not isinstance(member.value, bool):
            raise member.unlike("true or false")
        return bool(member and member.value)

    @property
    def members(self) -> dict[str, Node]:
        if not isinstance(self.value, dict):
            raise self.unlike("an object")
        return self.value

    @property
    def items(self) -> list[Node]:
        if not isinstance(self.value, list):
            raise self.unlike("an array")
        return self.value

    @property
    def text(self) -> str:
        if not isinstance(self.value, str):
            raise self.unlike("a string")
        return self.value

    def among(self, known: Iterable[str], what: str) -> str:
        if self.text not in known:
            raise ParseError(f"unknown {what} '{self.text[:60]}'{suggestion(self.text, known)}", self.place)
        return self.text

    def require_keys(self, known: str) -> None:
        """A misspelt key would change the model in silence. Those that begin with x- are each tool's own."""
        for key, member in self.members.items():
            if key not in known.split() and key != "comment" and not key.startswith("x-"):
                raise ParseError(f"unknown key '{key[:60]}'{suggestion(key, known.split())}", member.place)

    def unlike(self, wanted: str) -> ParseError:
        kinds: dict[type, str] = {dict: "an object", list: "an array"}
        found = kinds.get(type(self.value)) or json.dumps(self.value)[:40]
        return ParseError(f"expected {wanted}, but found {found}", self.place)

    def below(self) -> Iterator[tuple[str, Node]]:
        """All the values within, each with the key that it stands under."""
        stack = [("", self)]
        while stack:
            yield (entry := stack.pop())
            if isinstance(value := entry[1].value, dict):
                stack += value.items()
            elif isinstance(value, list):
                stack += [(entry[0], item) for item in value]


def by_name(nodes: Iterable[Node], what: str) -> dict[str, Node]:
    named: dict[str, Node] = {}
    for node in nodes:
        if named.setdefault(node["name"].text, node) is not node:
            raise ParseError(f"the {what} '{node['name'].text}' is declared twice", node["name"].place)
    return named


def parse_json(source: Source) -> Node:
    with collection_paused():
        return _parsed(source, _TOKEN.finditer(source))


def _parsed(source: Source, tokens: Iterator[re.Match[str]]) -> Node:
    def place_of(token: re.Match[str]) -> Place:
        return Place(source, token.start(str(token.lastgroup)))

    def unexpected(token: re.Match[str], wanted: str) -> ParseError:
        if token[0].strip():
            found = f"'{token[0].strip()[:40]}'"
        else:
            found = "the end of the text"
        return ParseError(f"syntax error: expected {wanted}, but found {found}", place_of(token))

    roots = list[Node]()
    containers: list[dict[str, Node] | list[Node]] = [roots]
    token = next(tokens)
    for _ in range(_MOST_VALUES):
        if isinstance(container := containers[-1], dict):
            if not token["string"]:
                raise unexpected(token, "a key in double quotes")
            key = str(_scalar(token, place_of(token)))
            if key in container:
                raise ParseError(f"the key '{key[:60]}' is given twice", place_of(token))
            token = next(tokens)
            if token["mark"] != ":":
                raise unexpected(token, "':'")
            token = next(tokens)
        mark = token["mark"]
        if mark not in (None, "{", "["):
            raise unexpected(token, "a value")
        place = place_of(token)
        node = Node(place, {} if mark == "{" else [] if mark else _scalar(token, place))
        if isinstance(container, dict):
            container[key] = node
        else:
            container.append(node)
        token = next(tokens)
        if isinstance(node.value, dict | list):
            containers.append(node.value)
            if token["mark"] != _closing(node.value):
                continue
        while len(containers) > 1 and token["mark"] == _closing(containers[-1]):
            containers.pop()
            token = next(tokens)
        if len(containers) == 1:
            if token["mark"] != "":
                raise unexpected(token, "the end of the text")
            return roots[0]
        if token["mark"] != ",":
            raise unexpected(token, f"',' or '{_closing(containers[-1])}'")
        token = next(tokens)
    raise LimitError(f"the file holds more than the limit of {_MOST_VALUES:,} values", file=source.name)


def _closing(container: object) -> str:
    return "}" if isinstance(container, dict) else "]"


def _scalar(token: re.Match[str], place: Place) -> str | int | float | bool | None:
    text = token["string"]
    if text:
        try:
            if "\\" in text:
                return str(json.loads(text))
            return text[1:-1]
        except ValueError:
            raise ParseError("syntax error: this string has an invalid escape", place) from None
    text = token["number"]
    if not text:
        return _WORDS[token["word"]]
    if text.lstrip("-").isdigit() and len(text) <= _LONGEST_INT + 1:
        return int(text)
    number = float(text)
    if math.isinf(number) or (number == 0 and text.lower().partition("e")[0].strip("-0.")):
        raise ParseError("this number is outside the range of a double", place)
    return number
