"""The text of a Galileo file, as statements whose names are not yet resolved."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from bluemoon.errors import ParseError, Place, Source
from bluemoon.languages import syntax
from bluemoon.languages.tokens import source_of
from bluemoon.languages.words import IDENTIFIER
from bluemoon.model.expressions import Name, Type

_TOP_STATEMENT = re.compile(r'(?:^|;|\*/)[ \t\ufeff]*toplevel[ \t]+(?:["\u201c]|[^\s;:=]+[ \t]*;)', re.MULTILINE)
_TOKEN = re.compile(
    r"""(?P<end>;)
    |"(?P<quoted>[^"\n]*+)"
    |(?P<key>[A-Za-z_]\w*+)[ ]*+=[ ]*+(?P<value>[^\s;]*+)
    |(?P<bare>[^\s;"]++)
    |(?P<stray>")""",
    re.VERBOSE,
)
_GATE_WORD = re.compile(r"and|or|\d+of\d+|vot\d+|[cwh]sp|spare|pand\S*|por\S*|fdep|seq|mutex|\d*insp[\d.]+")


class Word(NamedTuple):
    """A name, without its quotes, or the type of a gate. After an `=` it also has a `value`."""

    place: Place
    text: str
    value: "Word | None" = None
    is_quoted: bool = False


@dataclass(frozen=True)
class TopLevel:
    """`toplevel NAME;`"""

    name: Word


@dataclass(frozen=True)
class GateLine:
    """`NAME TYPE INPUT ...;`, which may also be a dependency, a restriction or an inspection."""

    name: Word
    kind: Word
    inputs: tuple[Word, ...]


@dataclass(frozen=True)
class EventLine:
    """`NAME key=value ...;`"""

    name: Word
    settings: tuple[Word, ...]


class TreeFile:
    """Marks a document as a fault tree."""


def is_galileo(text: str, file: str) -> bool:
    """Whether a file is a fault tree, going by its extension or by a `toplevel` statement."""
    has_extension = file.lower().endswith((".dft", ".dft.gz"))
    return has_extension or bool(_TOP_STATEMENT.search(text))


def parse_tree(text: str, file: str) -> syntax.Document:
    """Parse a tree. Each `param` becomes a constant without a value."""
    source = source_of(text, file, block_comments=True)
    statements = [_statement(words) for words in _split(source)]
    return syntax.Document(source, (TreeFile(), *statements))


def _split(source: Source) -> Iterator[list[Word]]:
    """The words of each statement."""
    words: list[Word] = []
    last_end = 0
    for token in _TOKEN.finditer(source):
        place = Place(source, token.start())
        if token["end"]:
            if words:
                yield words
            words = []
        elif token["stray"]:
            raise ParseError("this name has no closing quotation mark", place)
        else:
            words.append(_word(token, place))
            if _begins_statement(words):
                _require_same_line(words[-3], words[-2])
        last_end = token.end()
    if words:
        raise ParseError("expected ';' at the end of the statement", Place(source, last_end))


def _word(token: re.Match[str], place: Place) -> Word:
    if token["key"]:
        value = Word(Place(place.source, token.start("value")), token["value"])
        return Word(place, token["key"], value)
    if token["bare"]:
        return Word(place, token["bare"])
    if not token["quoted"].strip():
        raise ParseError("a name cannot be empty", place)
    return Word(place, token["quoted"], is_quoted=True)


def _begins_statement(words: Sequence[Word]) -> bool:
    """Whether the last two words look like the start of a definition, although others come before them."""
    if len(words) < 3:
        return False
    name, definition = words[-2:]
    if name.value or definition.is_quoted:
        return False
    return bool(definition.value or _GATE_WORD.fullmatch(definition.text))


def _require_same_line(previous: Word, word: Word) -> None:
    """Refuse a line break between two words, as a sign that a semicolon is missing."""
    line_end = word.place.source.find("\n", previous.place.offset, word.place.offset)
    if line_end >= 0:
        raise ParseError("expected ';' at the end of the statement", Place(word.place.source, line_end))


def _statement(words: Sequence[Word]) -> object:
    """The declaration, the event or the gate that these words make."""
    name, *rest = words
    if name.value:
        raise ParseError("expected a name at the start of the statement", name.place)
    if not name.is_quoted and name.text in ("toplevel", "param"):
        return _declaration(name, rest)
    if not rest:
        raise ParseError(f"expected the type of a gate, or key=value, after '{name.text}'", name.place)

    kind, *inputs = rest
    is_event = kind.value is not None and kind.text not in ("pdep", "rdep")
    if is_event:
        for word in rest:
            if not word.value:
                raise ParseError(f"expected key=value or ';', but found '{word.text}'", word.place)
        return EventLine(name, tuple(rest))
    for word in inputs:
        if word.value:
            raise ParseError(f"expected the name of an input, but found '{word.text}='", word.place)
    return GateLine(name, kind, tuple(inputs))


def _declaration(keyword: Word, rest: Sequence[Word]) -> object:
    """A `toplevel` or a `param` statement."""
    if len(rest) != 1 or rest[0].value:
        raise ParseError(f"expected one name and ';' after '{keyword.text}'", keyword.place)
    (name,) = rest
    if keyword.text == "toplevel":
        return TopLevel(name)
    if not re.fullmatch(IDENTIFIER, name.text):
        raise ParseError("the name of a parameter must be made of letters, digits and _", name.place)
    return syntax.Constant(Name(name.place, None, (), name.text), Type.DOUBLE, value=None)
