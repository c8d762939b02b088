"""Reading the tables of text that PRISM's explicit files are, with errors that point to the row at fault."""

import io
import itertools
import re

import numpy as np
from scipy import sparse

from bluemoon.chains.chain import negative_or_not_finite
from bluemoon.errors import LimitError, ParseError, Place, Source
from bluemoon.languages.words import IDENTIFIER
from bluemoon.support.files import read_text
from bluemoon.support.resources import available_memory

_BYTES_PER_STATE = 200  # generously, for all the arrays that an imported chain is given
_BYTES_PER_CHARACTER = 16  # for the copies that are made of a text, and the arrays that it becomes

INDEX = r"[0-9]{1,10}"
NUMBER = r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
GAP = r"[ \t]"
DATA_LINE = re.compile(r"^[ \t]*[^#\s].*", re.MULTILINE)  # one that is neither blank nor a comment


class Table:
    """A file of `#` comments, one header line, and rows.

    `what` names the kind of file in messages. The header must match the pattern `header`, as the `example` does.
    """

    def __init__(self, path: str, what: str, header: str, example: str) -> None:
        text = read_text(path, what, available_memory() // _BYTES_PER_CHARACTER)
        if not text.isascii():
            text = re.sub(r"[^\S\n]", " ", text)  # the patterns here know no other kind of space
        self.source = Source.of(path, text)
        first_line = DATA_LINE.search(self.source)
        if first_line:
            self._header_start, self._header_end = first_line.span()
            self.header = without_comment(first_line.group()).strip()
        else:
            self._header_start = self._header_end = len(text)
            self.header = ""
        self.comments = self.source[: self._header_start]
        if not re.fullmatch(header, self.header):
            raise self.error(f"expected a first line such as {example}")

    def error(self, message: str, row: int | None = None) -> ParseError:
        """An error that points to the row with this number, counting from 0, or else to the header."""
        if row is None:
            return ParseError(message, Place(self.source, self._header_start))
        lines = DATA_LINE.finditer(self.source, self._header_end)
        line = next(itertools.islice(lines, row, None))
        return ParseError(message, Place(self.source, line.start()))

    def body(self, row: str, example: str) -> str:
        """The rows without comments, once it is known that each matches the pattern `row`, as the `example` does."""
        valid_line = rf"{GAP}*+(?:(?:{row}){GAP}*+)?(?:#.*)?$"
        start_of_invalid_line = re.compile(rf"^(?!{valid_line})", re.MULTILINE)
        invalid = start_of_invalid_line.search(self.source, self._header_end + 1)
        if invalid and invalid.start() > self._header_end:
            raise ParseError(f"expected a row such as {example}", Place(self.source, invalid.start()))
        return re.sub("#.*", "", self.source[self._header_end :])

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


class Entries(Table):
    """A table whose rows have one or two states, as `indices` says, and then a value.

    `states` holds an array for each column of states, and `values` the last column. The header announces the `size` of
    the chain, which must agree with any that is given.
    """

    def __init__(self, path: str, what: str, indices: int, size: int | None = None) -> None:
        super().__init__(path, what, rf"{INDEX}{GAP}+{INDEX}", "'6 8' (states and rows; MDPs are not supported)")
        self.size, announced_rows = map(int, self.header.split())
        self._check_size(path, size)
        example = "'0 1 0.5'" if indices == 2 else "'0 2.5'"
        optional_action = rf"(?:{GAP}+{IDENTIFIER})?"
        body = self.body(rf"(?:{INDEX}{GAP}+){{{indices}}}{NUMBER}{optional_action}", example)
        if body.strip():
            rows = np.loadtxt(io.StringIO(body), usecols=range(indices + 1), ndmin=2)
        else:
            rows = np.zeros((0, indices + 1))
        if len(rows) != announced_rows:
            raise self.error(f"this line announces {announced_rows} rows, but {len(rows)} follow")
        states = rows[:, :indices]
        self.require_states(states.max(axis=1), self.size)
        self.states = tuple(states.T.astype(np.int32))
        self.values = rows[:, indices]
        self.refuse(negative_or_not_finite(self.values), "this value is negative or not finite")
        self._check_zeros(body, indices)

    def _check_size(self, path: str, expected: int | None) -> None:
        if self.size * _BYTES_PER_STATE > available_memory() or self.size >= 2**31:
            raise LimitError(f"{self.size:,} states are too many for the memory available", file=path)
        if expected and self.size != expected:
            raise self.error(f"the chain has {expected} states, not {self.size}")
        if not self.size:
            raise self.error("the chain has no states")

    def _check_zeros(self, body: str, column: int) -> None:
        """Check that each value which was read as 0 is also written as 0."""
        rows = np.flatnonzero(self.values == 0).tolist()
        if not rows:
            return
        lines = DATA_LINE.findall(body)
        for row in rows:
            written = lines[row].split()[column]
            has_nonzero_digit = re.match("[^eE]*[1-9]", written)
            if has_nonzero_digit:
                raise self.error("this value is below the range of a double", row)

    def matrix(self, values: np.ndarray) -> sparse.csr_array:
        """A matrix with one of these values for each row of two states. Those of rows that repeat a pair add up."""
        return sparse.coo_array((values, self.states), shape=(self.size, self.size)).tocsr()

    def totals_by_pair(self, values: np.ndarray) -> np.ndarray:
        """For each row, the sum of these values over all rows that have the same two states."""
        return np.asarray(self.matrix(values)[self.states])

    def differs_from(self, values: np.ndarray) -> np.ndarray:
        """The mask of the rows whose own value differs from the given one by more than rounding."""
        return ~np.isclose(values, self.values, rtol=1e-12, atol=0)


def without_comment(line: str) -> str:
    text, _, _ = line.partition("#")
    return text
