"""The exceptions that bluemoon raises, and the places in a text that they point to."""

from __future__ import annotations

import bisect
import difflib
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

_EXCERPT_WIDTH = 120  # characters, about a terminal's width; a generated model may be one very long line


class Source(str):
    """A text as the parser sees it, which may lack the comments of the `original` that messages quote.

    `name` is the file's. Each of the `cuts` is an offset here and the matching one in the original, from which the two
    texts run alike up to the next cut.
    """

    name: str
    original: str
    cuts: Sequence[tuple[int, int]] = ()

    @classmethod
    def of(cls, name: str, original: str, cleaned: str | None = None, cuts: Sequence[tuple[int, int]] = ()) -> Self:
        """Make a source whose text is the `cleaned` one or, without that, the `original` itself."""
        source = cls(original if cleaned is None else cleaned)
        source.name = name
        source.original = original
        source.cuts = cuts
        return source

    def in_original(self, offset: int) -> int:
        """Convert an offset in this text to the one in the original."""
        cuts_passed = bisect.bisect_right(self.cuts, offset, key=lambda cut: cut[0])
        if cuts_passed == 0:
            return offset
        cut_here, cut_in_original = self.cuts[cuts_passed - 1]
        return cut_in_original + offset - cut_here

    def path_to(self, offset: int) -> str:
        """Return the keys and positions that lead to the offset in a structured text. A plain text has none."""
        return ""


class Place(NamedTuple):
    """A point in a source. Its `line` and `column` are those in the original text, and count from 1."""

    source: Source
    offset: int

    @property
    def line(self) -> int:
        offset = self.source.in_original(self.offset)
        return self.source.original.count("\n", 0, offset) + 1

    @property
    def column(self) -> int:
        offset = self.source.in_original(self.offset)
        previous_newline = self.source.original.rfind("\n", 0, offset)
        return offset - previous_newline

    def excerpt(self) -> str:
        """Quote the line, cut down if it is long, with a caret under the place."""
        text = self.source.original
        offset = self.source.in_original(self.offset)
        line_start = offset - self.column + 1
        line_end = text.find("\n", offset)
        if line_end < 0:
            line_end = len(text)
        if line_end - line_start <= _EXCERPT_WIDTH:
            start = line_start
        else:
            start = max(line_start, offset - _EXCERPT_WIDTH // 2)
        end = min(line_end, start + _EXCERPT_WIDTH)
        lead = "..." if start > line_start else ""
        trail = "..." if end < line_end else ""
        quoted = lead + printable(text[start:end]) + trail
        caret = " " * (len(lead) + offset - start) + "^"
        return f"    {quoted}\n    {caret}"


class Error(Exception):
    """The base class of all exceptions that bluemoon raises.

    As a string, an error gives its place, its message and the line at fault, as far as those are known.

    Attributes
    ----------
    message : str
        What is wrong, without the place.
    file : str or None
        The file at fault. A text that was given directly has a name such as ``"<model>"``.
    line, column : int or None
        Where the fault is in that file, counted from 1. They are None if it has no one place.

    Examples
    --------
    >>> try:
    ...     bluemoon.loads("dtmc module m size : [0..1]; [] siez=0 -> true; endmodule")
    ... except bluemoon.Error as error:
    ...     print(error.file, error.line, error.column)
    ...     print(error.message)
    <model> 1 33
    unknown name 'siez'; did you mean 'size'?
    """

    _estimable_as: tuple[str, ...] = ()  # the kinds of estimate, "tr" or "ss", that could answer in its place
    _leniency = ""  # what the option noprobchecks would do about it

    def __init__(self, message: str, place: Place | None = None, *, file: str | None = None) -> None:
        super().__init__(message)
        self.message = message
        self.file = file
        self.line: int | None = None
        self.column: int | None = None
        self._excerpt: str | None = None
        self._path = ""
        if place:
            self.file = place.source.name
            self.line = place.line
            self.column = place.column
            self._excerpt = place.excerpt()
            self._path = place.source.path_to(place.offset)

    def __str__(self) -> str:
        if self._leniency:
            return self._worded(f"; the option noprobchecks {self._leniency}")
        return self._worded("")

    def _worded(self, advice: str) -> str:
        """Put together the place, the message with this `advice` after it, and an excerpt of the text."""
        message = self.message + advice
        if self._excerpt is not None:
            path = f"at {self._path}: " if self._path else ""
            return f"{self.file}:{self.line}:{self.column}: {path}{message}\n{self._excerpt}"
        if self.file:
            return f"{self.file}: {message}"
        return message


class FileError(Error):
    """A file cannot be read or written.

    It has the attributes of `Error`, of which `file` is the path.
    """


class ParseError(Error):
    """A model or a property does not follow the grammar of its language.

    It has the attributes of `Error`.

    Examples
    --------
    >>> try:
    ...     bluemoon.loads("dtmc const int N = ;")
    ... except bluemoon.ParseError as error:
    ...     print(error)
    <model>:1:20: syntax error: expected an expression, but found ';'
        dtmc const int N = ;
                           ^
    """


class ModelError(Error):
    """Something well formed has no meaning: a wrong type or name, an update out of range, a bad sum.

    A fault that only some state reveals is raised when that state is reached, and not when the model is loaded. It has
    the attributes of `Error`.
    """


class CommandFault(ModelError):
    """A command goes wrong in some state. The `leniency` says what the option noprobchecks would do instead."""

    def __init__(self, message: str, place: Place | None = None, *, leniency: str = "") -> None:
        super().__init__(message, place)
        self._leniency = leniency


class Unbalanced(CommandFault):
    """Probabilities do not sum to 1."""


class NegativeReward(ModelError):
    """A reward is negative, where a method needs all of one sign."""


class ConstantError(ModelError):
    """A constant has no value, or was given one that does not fit it.

    It is a kind of `ModelError`, and has the attributes of `Error`.

    Examples
    --------
    >>> text = "dtmc const int N; module m x : [0..N]; endmodule"
    >>> try:
    ...     bluemoon.loads(text)
    ... except bluemoon.ConstantError as error:
    ...     print(error.message)
    the constant 'N' has no value
    >>> bluemoon.loads(text, constants={"N": 3}).constants
    {'N': 3}
    """


class MissingConstants(ConstantError):
    """The constants with these `names` have no value."""

    def __init__(self, message: str, place: Place | None = None, *, names: Sequence[str] = ()) -> None:
        super().__init__(message, place)
        self.names = names


class PropertyError(Error):
    """A property cannot be evaluated, or not by the method asked for.

    It has the attributes of `Error`.
    """


class NotMarkovian(PropertyError):
    """An automaton with general clocks has no chain."""

    _estimable_as = ("tr", "ss")


class NotModular(PropertyError):
    """A value cannot be worked out from independent parts."""


class OptionError(Error):
    """An option has a value that it cannot take, or does not go with another.

    It has the attributes of `Error`.
    """


class LimitError(Error):
    """The input is past one of the documented limits, such as the size of a file or the memory available.

    It has the attributes of `Error`.
    """


class ClusterError(Error):
    """A Dask cluster cannot be reached or used.

    It has the attributes of `Error`.
    """


def printable(text: str) -> str:
    """Put a blank in place of each control character, so that the text cannot steer a terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return a clause for a message that offers the nearest of the `known` words, or nothing if none is near."""
    by_lowercase = {name.lower(): name for name in known}
    beginning = word.lower()[:100]  # a very long word would take long to compare
    nearest = difflib.get_close_matches(beginning, by_lowercase, n=1, cutoff=0.5)
    if not nearest:
        return ""
    return f"; did you mean '{by_lowercase[nearest[0]]}'?"
