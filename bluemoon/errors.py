"""The exceptions that bluemoon raises, and the places in a text that they point to."""

from __future__ import annotations

import bisect
import difflib
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

_EXCERPT_WIDTH = 120


class Source(str):
    """A text as the parser sees it, which may lack the comments of the `original` that messages quote.

    Each of the `cuts` is an offset here and the matching one in the original, from which the two run alike.
    """

    name: str
    original: str
    cuts: Sequence[tuple[int, int]] = ()

    @classmethod
    def of(cls, name: str, original: str, cleaned: str | None = None, cuts: Sequence[tuple[int, int]] = ()) -> Self:
        source = cls(original if cleaned is None else cleaned)
        source.name = name
        source.original = original
        source.cuts = cuts
        return source

    def in_original(self, offset: int) -> int:
        passed = bisect.bisect_right(self.cuts, offset, key=lambda cut: cut[0])
        here, there = self.cuts[passed - 1] if passed else (0, 0)
        return there + offset - here

    def path_to(self, offset: int) -> str:
        """In a structured text, the keys and positions that lead there."""
        return ""


class Place(NamedTuple):
    source: Source
    offset: int

    @property
    def line(self) -> int:
        return self.source.original.count("\n", 0, self.source.in_original(self.offset)) + 1

    @property
    def column(self) -> int:
        offset = self.source.in_original(self.offset)
        return offset - self.source.original.rfind("\n", 0, offset)

    def excerpt(self) -> str:
        """The line, cut down if it is long, with a caret under the place."""
        text = self.source.original
        offset = self.source.in_original(self.offset)
        start = offset - self.column + 1
        end = text.find("\n", offset)
        end = len(text) if end < 0 else end
        if end - start <= _EXCERPT_WIDTH:
            first = start
        else:
            first = max(start, offset - _EXCERPT_WIDTH // 2)
        last = min(end, first + _EXCERPT_WIDTH)
        lead = "..." if first > start else ""
        trail = "..." if last < end else ""
        shown = printable(text[first:last])
        return f"    {lead}{shown}{trail}\n    {' ' * (len(lead) + offset - first)}^"


class Error(Exception):
    """The base of all that bluemoon raises. `file`, `line` and `column` are None where they are not known."""

    _estimable_as: tuple[str, ...] = ()  # the kinds of estimate, "tr" or "ss", that could answer in its place
    _leniency = ""  # what the option noprobchecks would do about it

    def __init__(self, message: str, place: Place | None = None, *, file: str | None = None) -> None:
        super().__init__(message)
        self.message = message
        self.file = place.source.name if place else file
        self.line = place.line if place else None
        self.column = place.column if place else None
        self._excerpt = place.excerpt() if place else None
        self._path = place.source.path_to(place.offset) if place else ""

    def __str__(self) -> str:
        return self._worded(f"; the option noprobchecks {self._leniency}" if self._leniency else "")

    def _worded(self, advice: str) -> str:
        """The place, the message with this `advice` after it, and an excerpt of the text."""
        message = self.message + advice
        if self._excerpt is not None:
            path = f"at {self._path}: " if self._path else ""
            return f"{self.file}:{self.line}:{self.column}: {path}{message}\n{self._excerpt}"
        if self.file:
            return f"{self.file}: {message}"
        return message


class FileError(Error):
    """A file cannot be read or written."""


class ParseError(Error):
    """A text does not follow the grammar."""


class ModelError(Error):
    """Something well formed has no meaning: a wrong type or name, an update out of range, a bad sum."""


class CommandFault(ModelError):
    """A command goes wrong in some state. The `leniency` says what the option noprobchecks would do instead."""

    def __init__(self, message: str, place: Place | None = None, *, leniency: str = "") -> None:
        super().__init__(message, place)
        self._leniency = leniency


class Unbalanced(CommandFault):
    """Probabilities do not sum to 1."""


class ConstantError(ModelError):
    """A constant has no value, or was given one that does not fit it."""


class MissingConstants(ConstantError):
    """The constants with these `names` have no value."""

    def __init__(self, message: str, place: Place | None = None, *, names: Sequence[str] = ()) -> None:
        super().__init__(message, place)
        self.names = names


class PropertyError(Error):
    """A property cannot be evaluated, or not by the method asked for."""


class NotMarkovian(PropertyError):
    """An automaton with general clocks has no chain."""

    _estimable_as = ("tr", "ss")


class OptionError(Error):
    """An option has a value that it cannot take."""


class LimitError(Error):
    """The input is past one of the documented limits."""


class ClusterError(Error):
    """A Dask cluster cannot be reached or used."""


def printable(text: str) -> str:
    """`text` with a blank for each control character, so that it cannot steer a terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def suggestion(word: str, known: Iterable[str]) -> str:
    """A clause that offers the nearest of `known`, or nothing if none is near."""
    by_lowercase = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(word.lower()[:100], by_lowercase, n=1, cutoff=0.5)
    if nearest:
        return f"; did you mean '{by_lowercase[nearest[0]]}'?"
    return ""
