"""Reading a chain from PRISM's explicit formats."""

import io
import itertools
import math
import os
import re
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from bluemoon.chains.assembly import SUM_TOLERANCE, Rewards, assemble
from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.file_names import ChainFile
from bluemoon.errors import LimitError, OptionError, ParseError, Place, Source
from bluemoon.languages.tokens import IDENTIFIER
from bluemoon.support.files import read_text
from bluemoon.support.resources import available_memory

_ROUNDED_SUM = 1e-5  # how far from 1 probabilities of six digits may sum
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
        self.comments = self.source[: self._start]
        self.header = first[0].partition("#")[0].strip() if first else ""
        if not re.fullmatch(header, self.header):
            raise self.error(f"expected a first line such as {example}")

    def error(self, message: str, row: int | None = None) -> ParseError:
        rows = _DATA_LINE.finditer(self.source, self._end)
        if row is None:
            offset = self._start
        else:
            offset = next(itertools.islice(rows, row, None)).start()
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
        if body.strip():
            rows = np.loadtxt(io.StringIO(body), usecols=range(indices + 1), ndmin=2)
        else:
            rows = np.zeros((0, indices + 1))
        if len(rows) != count:
            raise self.error(f"this line announces {count} rows, but {len(rows)} follow")
        self.require_states(rows[:, :-1].max(axis=1), self.size)
        self.states = tuple(rows[:, :-1].T.astype(np.int32))
        self.values = rows[:, -1]
        for row in np.flatnonzero(~((self.values >= 0) & (self.values < np.inf)))[:1]:
            raise self.error("this value is negative or not finite", int(row))
        zeros = np.flatnonzero(self.values == 0).tolist()
        if zeros:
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


def import_chain(listed: Sequence[ChainFile], kind: str | None) -> tuple[ExplicitChain, list[str]]:
    """It needs a `tra`, and takes one `sta`, one `lab` and any number of `srew` and `trew`. Also returns warnings."""
    files = {file.part: file.path for file in listed}
    for file in (file for file in listed if "rew" not in file.part and file.path != files[file.part]):
        raise OptionError(f"a chain has one .{file.part} file, but '{file.path}' and '{files[file.part]}' are given")
    if "tra" not in files:
        raise OptionError("an import needs the transitions, in a .tra file")
    transitions = _Entries(files["tra"], "transition file", 2)
    warnings = []
    size = transitions.size
    matrix = transitions.matrix(transitions.values)
    stated = re.search(r"\((DTMC|CTMC)\)", transitions.comments)
    kind = kind or (stated[1].lower() if stated else None)
    if not kind:
        sums = matrix @ np.ones(size)
        if (np.abs(sums[sums > 0] - 1) <= SUM_TOLERANCE).all():
            kind = "dtmc"
        else:
            kind = "ctmc"
        warnings.append(f"the file does not give the model's type; from its weights it is taken to be a {kind.upper()}")
    labels = _labels(files["lab"], size) if "lab" in files else {}
    initial = np.flatnonzero(labels.pop("init", np.zeros(0)))
    deadlocks = labels.pop("deadlock", None)
    if not len(initial):
        initial = np.zeros(1, np.int64)
        warnings.append('no state has the label "init", so state 0 is taken to be initial')
    variables = _variables(files["sta"], size) if "sta" in files else None
    rewards = _rewards(list(dict.fromkeys(listed)), transitions, warnings)
    return assemble(
        matrix=matrix,
        kind=kind,
        origin=files["tra"],
        initial=initial,
        labels=labels,
        variables=variables,
        rewards=rewards,
        deadlocks=deadlocks,
    ), warnings


def read_distribution(path: str, size: int) -> np.ndarray:
    """A line for each state in turn or, as -exporttr writes them, lines such as `3=0.25`."""
    source = Source.of(path, read_text(path, "initial distribution"))
    chances = np.zeros(size)
    for number, line in enumerate(_DATA_LINE.finditer(source)):
        row = re.fullmatch(rf"\s*(?:({_INDEX})\s*(?::\(.*\))?=)?\s*({_NUMBER})\s*", line[0])
        if not row or not 0 <= float(row[2]) <= 1:
            raise ParseError("expected a probability, or a row such as 3=0.25", Place(source, line.start()))
        state = int(row[1] or number)
        if state >= size:
            raise ParseError(f"the chain has only {size} states, numbered from 0", Place(source, line.start()))
        chances[state] += float(row[2])
    if abs(chances.sum() - 1) > _ROUNDED_SUM:
        raise ParseError(f"the probabilities sum to {chances.sum():.9g}, not 1", file=path)
    return np.asarray(chances / chances.sum())


def _numbered(file: ChainFile) -> list[str]:
    """The file or, if it is missing, the files that are numbered in its place."""
    numbered = itertools.takewhile(os.path.exists, map(file.numbered, itertools.count(1)))
    if os.path.exists(file.path):
        return [file.path]
    return list(numbered) or [file.path]


def _rewards(files: Sequence[ChainFile], transitions: _Entries, warnings: list[str]) -> list[Rewards]:
    """Files with the same name in their headers belong together, and so do those without one at the same position."""
    size = transitions.size
    structures = dict[str | int, Rewards]()
    for part, what, indices in (("srew", "state reward file", 1), ("trew", "transition reward file", 2)):
        paths = [path for file in files if file.part == part for path in _numbered(file)]
        earlier = list(structures)
        for position, table in enumerate(_Entries(path, what, indices, size) for path in paths):
            key = table.reward_name or position
            if key not in structures and position < len(earlier) and int in (type(key), type(earlier[position])):
                key = earlier[position]
            name, vector, matrix = structures.get(key) or (None, np.zeros(size), sparse.csr_array((size, size)))
            if part == "srew":
                vector[table.states[0]] = table.values
                table.require_stored(vector[table.states[0]], "state")
            elif len(table.values):
                matrix = _transition_rewards(table, transitions, warnings)
            structures[key] = name or table.reward_name, vector, matrix
    return list(structures.values())


def _transition_rewards(table: _Entries, transitions: _Entries, warnings: list[str]) -> sparse.csr_array:
    """Where several actions join two states, PRISM lists each in both files, but leaves out rewards of 0."""
    pairs, rewarded = (states[0] * np.int64(table.size) + states[1] for states in (transitions.states, table.states))
    by_pair = np.argsort(pairs, kind="stable")
    in_order = np.argsort(rewarded, kind="stable")
    first, last = (np.searchsorted(pairs[by_pair], rewarded, side) for side in ("left", "right"))
    repeats = table.matrix(np.ones(len(rewarded)))[table.states]
    ranks = np.argsort(in_order)
    ranks -= np.searchsorted(rewarded[in_order], rewarded)
    is_matched = last - first == repeats
    weights = np.where(is_matched, transitions.values[by_pair[np.where(is_matched, first + ranks, 0)]], 1.0)
    shares = weights / np.maximum(table.matrix(weights)[table.states], math.ulp(0.0))
    matrix = table.matrix(table.values * shares)
    table.require_stored(np.where(repeats > last - first, matrix[table.states], table.values), "transition")
    is_even = np.isclose(matrix[table.states], table.values, rtol=1e-12, atol=0)
    for row in np.flatnonzero((last - first > repeats) | ~is_even)[:1]:
        if is_matched[row]:
            guess = "they are matched in their order"
        else:
            guess = "the reward is given to all of them"
        warnings.append(
            f"several actions lead from state {table.states[0][row]} to state {table.states[1][row]}, and their rewards"
            f" in {table.source.name} cannot be told apart; {guess}, so values may be wrong"
        )
    return matrix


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
    if body.strip():
        rows = np.loadtxt(io.StringIO(body), np.int64, ndmin=2)
    else:
        rows = np.zeros((0, 1), np.int64)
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
    states = numbers[marks - 1]
    is_label = np.ones(len(numbers), np.bool_)
    is_label[marks] = is_label[marks - 1] = False
    rows = (np.cumsum(numbers < 0) - 1)[is_label]
    labels = numbers[is_label]
    table.require_states(states, size)
    for position in np.flatnonzero(~np.isin(labels, list(names)))[:1]:
        raise table.error(f"the first line declares no label {labels[position]}", int(rows[position]))
    return {name: np.bincount(states[rows[labels == number]], minlength=size) > 0 for number, name in names.items()}
