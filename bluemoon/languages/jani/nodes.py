"""JSON values that know their place in the text. The standard parser keeps no places, and recurses."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from bluemoon.errors import LimitError, ParseError, Place, Source, suggestion
from bluemoon.languages.words import INT_DIGITS, double_of
from bluemoon.support.resources import collection_paused

# A mark is any other character, or the empty text at the end.
_TOKEN = re.compile(
    r"""[ \t\n]*+(?:(?P<string>"(?:[^"\\\n]++|\\.)*+")
    |(?P<number>-?(?:0|[1-9][0-9]*+)(?:\.[0-9]++)?(?:[eE][-+]?[0-9]++)?)
    |(?P<word>true|false|null)
    |(?P<mark>.|\Z))""",
    re.VERBOSE,
)
_WORDS = {"true": True, "false": False, "null": None}
_MOST_VALUES = 10**7  # which take about 2 GB
_LONGEST_PATH = 16  # steps that a message shows, which is about a line


class JsonSource(Source):
    """A JSON text, in which messages give a path such as `$.automata[0].edges[1]` beside the line."""

    def path_to(self, offset: int) -> str:
        shown = []
        for step in self._steps_to(offset):
            if isinstance(step, int):
                shown.append(f"[{step}]")
            elif step:
                shown.append(f".{step[:40]}")
        if len(shown) > _LONGEST_PATH:
            last_steps = shown[-4:]
            first_steps = shown[: _LONGEST_PATH - len(last_steps)]
            shown = [*first_steps, "..", *last_steps]
        return "$" + "".join(shown)

    def _steps_to(self, offset: int) -> list[int | str]:
        """List the position in each array and the key in each object that is open at the offset.

        A key is empty until its colon has been passed. The text may be malformed.
        """
        steps = list[int | str]()
        previous_string = ""
        for token in _TOKEN.finditer(self, 0, offset):
            mark = token["mark"]
            if mark == "[":
                steps.append(0)
            elif mark == "{":
                steps.append("")
            elif steps and mark in ("]", "}"):
                steps.pop()
            elif steps and mark == ":":
                steps[-1] = previous_string[1:-1]
            elif steps and mark == ",":
                current = steps[-1]
                steps[-1] = current + 1 if isinstance(current, int) else ""
            previous_string = token["string"] or ""
        return steps


@dataclass(slots=True, eq=False, repr=False)
class Node:
    """A JSON value and its place.

    Each accessor raises a ParseError for a value of another kind. `node["key"]` is a member that must be there.
    """

    place: Place
    value: dict[str, Node] | list[Node] | str | int | float | bool | None

    def __getitem__(self, key: str) -> Node:
        if key not in self.members:
            raise ParseError(f"the key '{key}' is missing here", self.place)
        return self.members[key]

    def get(self, key: str) -> Node | None:
        """Return a member that may be left out."""
        return self.members.get(key)

    def each(self, key: str) -> list[Node]:
        """Return the items of an array member that may be left out."""
        if key in self.members:
            return self[key].items
        return []

    def flag(self, key: str) -> bool:
        """Return a bool member, which is false if it is left out."""
        member = self.get(key)
        if not member:
            return False
        if not isinstance(member.value, bool):
            raise member.unlike("true or false")
        return member.value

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
        """Return this string, which must be one of those `known`. A message calls it a `what`."""
        if self.text not in known:
            raise ParseError(f"unknown {what} {quoted(self.text)}{suggestion(self.text, known)}", self.place)
        return self.text

    def require_keys(self, known: str) -> None:
        """Refuse any key but the `known` ones, which blanks separate. A misspelt key would change the model in silence.

        A comment is allowed anywhere, and keys that begin with x- are each tool's own.
        """
        known_keys = known.split()
        for key, member in self.members.items():
            is_allowed = key in known_keys or key == "comment" or key.startswith("x-")
            if not is_allowed:
                raise ParseError(f"unknown key {quoted(key)}{suggestion(key, known_keys)}", member.place)

    def unlike(self, wanted: str) -> ParseError:
        """Make the error that says that this value is not the `wanted` kind."""
        if isinstance(self.value, dict):
            found = "an object"
        elif isinstance(self.value, list):
            found = "an array"
        else:
            found = json.dumps(self.value)[:40]
        return ParseError(f"expected {wanted}, but found {found}", self.place)

    def below(self) -> Iterator[tuple[str, Node]]:
        """Yield this value and all within it, each with the key that it or its array stands under."""
        stack = [("", self)]
        while stack:
            key, node = stack.pop()
            yield key, node
            if isinstance(node.value, dict):
                stack += node.value.items()
            elif isinstance(node.value, list):
                stack += [(key, item) for item in node.value]


def quoted(word: str) -> str:
    """Quote a string of the file for a message, and cut it off if it is long."""
    return f"'{word[:60]}'"


def by_name(nodes: Iterable[Node], what: str) -> dict[str, Node]:
    """Index objects by their member `name`, and refuse a name that comes twice. A message calls each a `what`."""
    named: dict[str, Node] = {}
    for node in nodes:
        name = node["name"]
        if name.text in named:
            raise ParseError(f"the {what} '{name.text}' is declared twice", name.place)
        named[name.text] = node
    return named


def parse_json(source: Source) -> Node:
    """Parse a whole text into its one value."""
    with collection_paused():
        return _Parser(source).root()


class _Parser:
    """Reads a JSON text a value at a time, with a stack in place of recursion."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._tokens = _TOKEN.finditer(source)
        self._token = next(self._tokens)  # the first that has not been used
        self._open: list[dict[str, Node] | list[Node]] = []  # the objects and arrays that have not ended yet

    def root(self) -> Node:
        root = self._begin_value()
        value_count = 1
        while self._move_to_next_value():
            if value_count == _MOST_VALUES:
                message = f"the file holds more than the limit of {_MOST_VALUES:,} values"
                raise LimitError(message, file=self._source.name)
            value_count += 1
            container = self._open[-1]
            if isinstance(container, dict):
                key = self._read_key(container)
                container[key] = self._begin_value()
            else:
                container.append(self._begin_value())
        if self._token["mark"] != "":
            raise self._unexpected("the end of the text")
        return root

    def _begin_value(self) -> Node:
        """Read a scalar, or the bracket that opens an object or an array, which is then filled later."""
        mark = self._token["mark"]
        place = self._place()
        if mark is None:
            node = Node(place, _scalar(self._token, place))
        elif mark in ("{", "["):
            container: dict[str, Node] | list[Node] = {} if mark == "{" else []
            self._open.append(container)
            node = Node(place, container)
        else:
            raise self._unexpected("a value")
        self._token = next(self._tokens)
        return node

    def _move_to_next_value(self) -> bool:
        """Pass closing brackets and a comma, and return whether another value or its key must follow."""
        while self._open:
            container = self._open[-1]
            closing = "}" if isinstance(container, dict) else "]"
            mark = self._token["mark"]
            if mark == closing:
                self._open.pop()
                self._token = next(self._tokens)
            elif not container:  # its first value has no comma before it
                return True
            elif mark == ",":
                self._token = next(self._tokens)
                return True
            else:
                raise self._unexpected(f"',' or '{closing}'")
        return False

    def _read_key(self, members: dict[str, Node]) -> str:
        """Read a key that is new to these `members`, and its colon."""
        if not self._token["string"]:
            raise self._unexpected("a key in double quotes")
        place = self._place()
        key = _string(self._token["string"], place)
        if key in members:
            raise ParseError(f"the key {quoted(key)} is given twice", place)
        self._token = next(self._tokens)
        if self._token["mark"] != ":":
            raise self._unexpected("':'")
        self._token = next(self._tokens)
        return key

    def _place(self) -> Place:
        """Return the place of the current token, after the blanks that its match begins with."""
        return Place(self._source, self._token.start(str(self._token.lastgroup)))

    def _unexpected(self, wanted: str) -> ParseError:
        text = self._token[0].strip()
        found = f"'{text[:40]}'" if text else "the end of the text"
        return ParseError(f"syntax error: expected {wanted}, but found {found}", self._place())


def _scalar(token: re.Match[str], place: Place) -> str | int | float | bool | None:
    """Return the value of a token that is no mark. A whole number that is too long for an int becomes a double."""
    if token["string"]:
        return _string(token["string"], place)
    number = token["number"]
    if not number:
        return _WORDS[token["word"]]
    is_int = number.lstrip("-").isdigit() and len(number) <= INT_DIGITS + len("-")
    if is_int:
        return int(number)
    return double_of(number, place)


def _string(text: str, place: Place) -> str:
    """Return the value of a string that is given with its quotes."""
    if "\\" not in text:
        return text[1:-1]
    try:
        return str(json.loads(text))
    except ValueError:
        raise ParseError("syntax error: this string has an invalid escape", place) from None
