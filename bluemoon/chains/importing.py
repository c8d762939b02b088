"""Reading a chain from PRISM's explicit formats."""

import io
import itertools
import os
import re
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from bluemoon.chains.assembly import SUM_TOLERANCE, Rewards, assemble
from bluemoon.chains.chain import ExplicitChain
from bluemoon.errors import LimitError, ParseError, Place, Source
from bluemoon.files import read_text
from bluemoon.languages.tokens import IDENTIFIER
from bluemoon.resources import available_memory

_BYTES_PER_STATE = 200
_BYTES_PER_CHARACTER = 16
_INDEX = r"[0-9]{1,10}"
_NUMBER = r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_GAP = r"[ \t]"
_DATA_LINE = re.compile(r"^[ \t]*[^#\s].*", re.MULTILINE)


class _Table:
    """A file of `#` comments, one header line, and rows."""

    def __init__(self, path: str, what: str, header: str, example: str) -> None:
        text = read_text(path, what, available_memory() // _BYTES_PER_CHARACTER)
        self.source = Source.of(path, text if text.isascii() else re.sub(r"[^\S\n]", " ", text))
        first = _DATA_LINE.search(self.source)
        self._start, self._end = first.span() if first else (len(text), len(text))
        self.comments, self.header = self.source[: self._start], first[0].partition("#")[0].strip() if first else ""
        if not re.fullmatch(header, self.header):
            raise self.error(f"expected a first line such as {example}")

    def error(self, message: str, row: int | None = None) -> ParseError:
        rows = _DATA_LINE.finditer(self.source, self._end)
        offset = self._start if row is None else next(itertools.islice(rows, row, None)).start()
        return ParseError(message, Place(self.source, offset))

    def body(self, row: str, example: str) -> str:
        """The rows without comments, once it is known that each matches the pattern."""
        wrong = re.compile(rf"^(?!{_GAP}*+(?:(?:{row}){_GAP}*+)?(?:#.*)?$)", re.MULTILINE).search(
            self.source, self._end + 1
        )
        if wrong and wrong.start() > self._end:
            raise ParseError(f"expected a row such as {example}", Place(self.source, wrong.start()))
        return re.sub("#.*", "", self.source[self._end :])

    def require_states(self, numbers: np.ndarray, size: int) -> None:
        for row in np.flatnonzero(numbers >= size)[:1]:
            raise self.error(f"there is no state {numbers[row]:.0f}: they are numbered from 0 to {size - 1}", int(row))


class _Entries(_Table):
    """Rows of one or two states and a number."""

    def __init__(self, path: str, what: str, indices: int, size: int | None = None) -> None:
        super().__init__(path, what, rf"{_INDEX}{_GAP}+{_INDEX}", "'6 8' (states and rows; MDPs are not supported)")
        self.size, count = map(int, self.header.split())
        if self.size * _BYTES_PER_STATE > available_memory() or self.size >= 2**31:
            raise LimitError(f"{self.size:,} states are too many for the memory available", file=path)
        if not self.size or self.size != (size or self.size):
            raise self.error(f"the chain has {size} states, not {self.size}" if size else "the chain has no states")
        example = "'0 1 0.5'" if indices == 2 else "'0 2.5'"
        body = self.body(rf"(?:{_INDEX}{_GAP}+){{{indices}}}{_NUMBER}(?:{_GAP}+{IDENTIFIER})?", example)
        rows = (
            np.loadtxt(io.StringIO(body), usecols=range(indices + 1), ndmin=2)
            if body.strip()
            else np.zeros((0, indices + 1))
        )
        if len(rows) != count:
            raise self.error(f"this line announces {count} rows, but {len(rows)} follow")
        self.require_states(rows[:, :-1].max(axis=1), self.size)
        self.states, self.values = tuple(rows[:, :-1].T.astype(np.int32)), rows[:, -1]
        for row in np.flatnonzero(~((self.values >= 0) & (self.values < np.inf)))[:1]:
            raise self.error("this value is negative or not finite", int(row))
        if zeros := np.flatnonzero(self.values == 0).tolist():
            lines = _DATA_LINE.findall(body)
            for zero in zeros:
                if re.match("[^eE]*[1-9]", lines[zero].split()[indices]):
                    raise self.error("this value is below the range of a double", zero)

    def matrix(self, values: np.ndarray) -> sparse.csr_array:
        return sparse.coo_array((values, self.states), shape=(self.size, self.size)).tocsr()

    def require_stored(self, stored: np.ndarray, what: str) -> None:
        """Rows that repeat a state or a transition must agree. `stored` holds the reward that was kept for each."""
        for row in np.flatnonzero(~np.isclose(stored, self.values, rtol=1e-12, atol=0))[:1]:
            raise self.error(f"this {what} is listed with different rewards", int(row))

    @property
    def reward_name(self) -> str | None:
        named = re.search(rf'Reward structure:? *"({IDENTIFIER})"', self.comments)
        return named[1] if named else None


def import_chain(files: Mapping[str, str], kind: str | None) -> tuple[ExplicitChain, list[str]]:
    """`files` holds a path for `tra` and, at will, for `sta`, `lab`, `srew` and `trew`. Also returns warnings."""
    transitions, warnings = _Entries(files["tra"], "transition file", 2), []
    size, matrix = transitions.size, transitions.matrix(transitions.values)
    stated = re.search(r"\((DTMC|CTMC)\)", transitions.comments)
    kind = kind or (stated[1].lower() if stated else None)
    if not kind:
        sums = matrix @ np.ones(size)
        kind = "dtmc" if (np.abs(sums[sums > 0] - 1) <= SUM_TOLERANCE).all() else "ctmc"
        warnings.append(f"the file does not give the model's type; from its weights it is taken to be a {kind.upper()}")
    labels = _labels(files["lab"], size) if "lab" in files else {}
    initial, deadlocks = np.flatnonzero(labels.pop("init", np.zeros(0))), labels.pop("deadlock", None)
    if not len(initial):
        initial = np.zeros(1, np.int64)
        warnings.append('no state has the label "init", so state 0 is taken to be initial')
    variables = _variables(files["sta"], size) if "sta" in files else None
    in_states, on_transitions = (_numbered(files[part]) if part in files else [] for part in ("srew", "trew"))
    rewards = _rewards(in_states, on_transitions, size)
    return assemble(matrix, kind, files["tra"], initial, labels, variables, rewards, deadlocks), warnings


def _numbered(path: str) -> list[str]:
    """The file or, if it is missing, the files that are numbered in its place."""
    stem, extension = os.path.splitext(path)
    numbered = itertools.takewhile(os.path.exists, (f"{stem}{number}{extension}" for number in itertools.count(1)))
    return [path] if os.path.exists(path) else list(numbered) or [path]


def _rewards(in_states: Sequence[str], on_transitions: Sequence[str], size: int) -> list[Rewards]:
    structures = []
    for state_file, transition_file in itertools.zip_longest(in_states, on_transitions):
        name, vector, matrix = None, np.zeros(size), sparse.csr_array((size, size))
        if state_file:
            table = _Entries(state_file, "state reward file", 1, size)
            name, vector[table.states[0]] = table.reward_name, table.values
            table.require_stored(vector[table.states[0]], "state")
        if transition_file:
            table = _Entries(transition_file, "transition reward file", 2, size)
            matrix, repeats = table.matrix(table.values), table.matrix(np.ones(len(table.values)))
            name, matrix.data = name or table.reward_name, matrix.data / repeats.data
            if matrix.nnz:
                table.require_stored(matrix[table.states], "transition")
        structures.append((name, vector, matrix))
    return structures


def _variables(path: str, size: int) -> dict[str, np.ndarray]:
    table = _Table(path, "state file", rf"\( *{IDENTIFIER}(?: *, *{IDENTIFIER})* *\)", "(x,y)")
    names = re.findall(IDENTIFIER, table.header)
    if len(set(names)) < len(names):
        raise table.error("a variable is listed twice")
    first = re.search(r"^[ \t]*[0-9]+[ \t]*:(.*)", table.source, re.MULTILINE)
    cells = first[1].split(",") if first else []
    is_bool = [position < len(cells) and "e" in cells[position].partition("#")[0] for position in range(len(names))]
    values = ",".join(f"{_GAP}*(?:true|false){_GAP}*" if flag else f"{_GAP}*-?{_INDEX}{_GAP}*" for flag in is_bool)
    body = table.body(
        rf"{_INDEX}{_GAP}*:{_GAP}*\({values}\)", f"0:({','.join('false' if flag else '0' for flag in is_bool)})"
    )
    body = body.replace("true", "1").replace("false", "0").translate(str.maketrans(":(),", "    "))
    rows = np.loadtxt(io.StringIO(body), np.int64, ndmin=2) if body.strip() else np.zeros((0, 1), np.int64)
    table.require_states(rows[:, 0], size)
    if len(rows) != size or len(np.unique(rows[:, 0])) != size:
        raise table.error(f"each of the chain's {size} states must be listed once")
    columns = rows[np.argsort(rows[:, 0]), 1:].T
    return {name: column != 0 if flag else column for name, flag, column in zip(names, is_bool, columns, strict=True)}


def _labels(path: str, size: int) -> dict[str, np.ndarray]:
    table = _Table(path, "label file", rf'(?:{_INDEX}="{IDENTIFIER}"{_GAP}*)+', '0="init" 1="deadlock"')
    declared = re.findall(r'([0-9]+)="(\w+)"', table.header)
    names = {int(number): name for number, name in declared}
    if len(set(names.values())) < len(declared):
        raise table.error("a label or its number is listed twice")
    if size * len(names) > available_memory() // 4:
        raise LimitError(f"{len(names):,} labels are too many for the memory available", file=path)
    body = table.body(rf"{_INDEX}{_GAP}*:(?:{_GAP}*{_INDEX}\b)*+", "'4: 1 2'")
    # A mark after each state's number sets it apart from the labels' numbers.
    numbers = np.array(body.replace(":", " -1 ").split(), np.int64)
    marks = np.flatnonzero(numbers < 0)
    states, is_label = numbers[marks - 1], np.ones(len(numbers), np.bool_)
    is_label[marks] = is_label[marks - 1] = False
    rows, labels = (np.cumsum(numbers < 0) - 1)[is_label], numbers[is_label]
    table.require_states(states, size)
    for position in np.flatnonzero(~np.isin(labels, list(names)))[:1]:
        raise table.error(f"the first line declares no label {labels[position]}", int(rows[position]))
    return {name: np.bincount(states[rows[labels == number]], minlength=size) > 0 for number, name in names.items()}
