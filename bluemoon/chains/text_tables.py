"""Reading the tables of text that explicit files are, with errors that point to the row at fault."""

import functools
import io
import itertools
import re
from typing import NamedTuple

import numpy as np

from bluemoon.errors import LimitError, ParseError, Place, Source
from bluemoon.languages.words import FRACTION, INTERVALS_REFUSED, quotient_of
from bluemoon.support.files import read_text
from bluemoon.support.resources import available_memory

_BYTES_PER_STATE = 200  # generously, for all the arrays that an imported chain is given
_BYTES_PER_CHARACTER = 16  # for the copies that are made of a text, and the arrays that it becomes
_FRACTIONS_KEPT = 2**12  # a chain has few different weights, so each is divided only once

INDEX = r"[0-9]{1,10}"
DECIMAL = r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
NUMBER = rf"(?:{FRACTION}|{DECIMAL})"
GAP = r"[ \t]"
DATA_LINE = re.compile(r"^[ \t]*[^#\s].*", re.MULTILINE)  # one that is neither blank nor a comment
PARAMETERS_REFUSED = "parametric chains are not supported"
_WHOLE_FRACTION = re.compile(rf"(?<![0-9]){FRACTION}")
_INTERVAL = re.compile(rf"\[{GAP}*{NUMBER}{GAP}*,{GAP}*{NUMBER}{GAP}*\]")


class Section(NamedTuple):
    """The lines of a file from the offset `start` up to `end`."""

    source: Source
    start: int
    end: int

    @property
    def text(self) -> str:
        return self.source[self.start : self.end]

    def search(self, pattern: str | re.Pattern[str]) -> re.Match[str] | None:
        """The first match of a pattern, in which `^` and `$` are the ends of a line."""
        return _by_line(pattern).search(self.source, self.start, self.end)

    def findall(self, pattern: str | re.Pattern[str]) -> list[str]:
        """The text of each match of a pattern that has at most one group."""
        return _by_line(pattern).findall(self.source, self.start, self.end)

    def after(self, offset: int) -> "Section":
        return self._replace(start=offset)

    def error(self, message: str, offset: int) -> ParseError:
        return ParseError(message, Place(self.source, offset))

    def first_invalid_line(self, valid_line: str) -> re.Match[str] | None:
        """The first line that is neither blank nor, but for the spaces around it, a match of the pattern."""
        return self.search(rf"^(?!{GAP}*+(?:{valid_line})?{GAP}*+$).*")


def read_section(path: str, what: str) -> Section:
    """A whole file. `what` names its kind in messages."""
    text = read_text(path, what, available_memory() // _BYTES_PER_CHARACTER)
    if not text.isascii():
        text = re.sub(r"[^\S\n]", " ", text)  # the patterns here know no other kind of space
    return Section(Source.of(path, text), 0, len(text))


class Rows:
    """Those lines of a section that begin with a match of the pattern `line`. They are numbered from 0."""

    def __init__(self, section: Section, line: str | re.Pattern[str] = DATA_LINE) -> None:
        self.section = section
        self._line = _by_line(line)

    def error(self, message: str, row: int) -> ParseError:
        """An error that points to the row with this number."""
        lines = self._line.finditer(*self.section)
        line = next(itertools.islice(lines, row, None))
        return self.section.error(message, line.start())

    def refuse(self, is_wrong: np.ndarray, message: str) -> None:
        """Raise an error for the first row that the mask has, if there is one."""
        if is_wrong.any():
            raise self.error(message, int(np.argmax(is_wrong)))

    def require_states(self, numbers: np.ndarray, size: int) -> None:
        """Check that each row's number is that of a state, in a chain of this size."""
        is_wrong = numbers >= size
        if is_wrong.any():
            row = int(np.argmax(is_wrong))
            raise self.error(f"there is no state {numbers[row]:.0f}: they are numbered from 0 to {size - 1}", row)

    def numbers(self, text: str, columns: int) -> np.ndarray:
        """The first columns of a text with a line of numbers for each row, which must be in the range of a double."""
        if not text.strip():
            return np.zeros((0, columns))
        decimals = without_fractions(text)
        values = np.loadtxt(io.StringIO(decimals), usecols=range(columns), ndmin=2)
        self._refuse_cells(~np.isfinite(values), "this value is not finite")
        self._refuse_underflow(decimals, values)
        return values

    def _refuse_underflow(self, text: str, values: np.ndarray) -> None:
        """Check that each value which was read as 0 is also written as 0."""
        # Whatever underflows has a long exponent or hundreds of zeros, and most files have neither.
        if not re.search(r"[eE]-[0-9]{3}|0{200}", text):
            return
        written = np.loadtxt(io.StringIO(text), object, usecols=range(values.shape[1]), ndmin=2)
        tiny = [cell for cell in set(written[values == 0]) if re.match("[^eE]*[1-9]", cell)]
        self._refuse_cells(np.isin(written, tiny), "this value is below the range of a double")

    def _refuse_cells(self, is_wrong: np.ndarray, message: str) -> None:
        self.refuse(np.asarray(is_wrong.any(axis=1)), message)


class Table(Rows):
    """A section of `#` comments, one header line, and rows. Where the pattern `header` is None, there is no header.

    The header must match that pattern, as the `example` does.
    """

    def __init__(self, section: Section, header: str | None, example: str = "") -> None:
        first_line = section.search(DATA_LINE)
        self._header_start = first_line.start() if first_line else section.end
        self.comments = comments_of(section)
        self.header = ""
        rows_start = self._header_start
        if header is not None and first_line:
            self.header = without_comment(first_line.group()).strip()
            rows_start = first_line.end()
        super().__init__(section.after(rows_start))
        if header is not None and not re.fullmatch(header, self.header):
            raise self.header_error(f"expected a first line such as {example}")

    def header_error(self, message: str) -> ParseError:
        return self.section.error(message, self._header_start)

    def body(self, row: str, example: str) -> str:
        """The rows without comments, once it is known that each matches the pattern `row`, as the `example` does."""
        invalid = self.section.first_invalid_line(rf"(?:(?:{row}){GAP}*+)?(?:#.*)?")
        if invalid:
            raise self.section.error(self._fault_in(without_comment(invalid.group()), example), invalid.start())
        return re.sub("#.*", "", self.section.text)

    def _fault_in(self, line: str, example: str) -> str:
        """The message for a line that is no valid row."""
        return f"expected a row such as {example}"


def refusal_of_weight(written: str) -> str | None:
    """Why a weight that is no number is refused, if it is an interval or a formula."""
    if _INTERVAL.match(written):
        return INTERVALS_REFUSED
    names = re.findall(r"(?<![\w.])[A-Za-z_]\w*", written)
    if any(name.lower() not in ("nan", "inf", "infinity") for name in names):
        return f"this weight is no number, and {PARAMETERS_REFUSED}"
    return None


def refusal_of_kind(kind: str) -> str:
    """The message for a file whose model is of a type other than the two."""
    if kind.upper() in ("IDTMC", "ICTMC"):
        return INTERVALS_REFUSED
    return f"this model is of type {kind.upper()}; only Markov chains (DTMC and CTMC) are supported"


def require_room_for(states: int, file: str) -> None:
    if states * _BYTES_PER_STATE > available_memory() or states >= 2**31:
        raise LimitError(f"{states:,} states are too many for the memory available", file=file)


def comments_of(section: Section) -> str:
    """The comments that a section begins with."""
    first_line = section.search(DATA_LINE)
    return section.source[section.start : first_line.start() if first_line else section.end]


def without_comment(line: str) -> str:
    text, _, _ = line.partition("#")
    return text


def without_fractions(text: str) -> str:
    """The text with a decimal number in place of each fraction."""
    if "/" not in text:
        return text
    divided = functools.lru_cache(_FRACTIONS_KEPT)(quotient_of)
    return _WHOLE_FRACTION.sub(lambda fraction: divided(fraction.group()), text)


def _by_line(pattern: str | re.Pattern[str]) -> re.Pattern[str]:
    return re.compile(pattern, re.MULTILINE) if isinstance(pattern, str) else pattern
