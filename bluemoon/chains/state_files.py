"""Reading the explicit files that describe states: their variables, and their labels in PRISM's format or Storm's."""

import io
import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from bluemoon.chains.text_tables import GAP, INDEX, Rows, Section, Table, without_comment
from bluemoon.errors import LimitError
from bluemoon.languages.words import IDENTIFIER
from bluemoon.support.resources import available_memory

_STORM_LABEL = re.compile(r'"[^"]+"|\S+')  # it may be any word, or a text in quotes


def read_variables(section: Section, size: int) -> dict[str, np.ndarray]:
    """Each variable's value in every state, from a `sta` file with rows such as `0:(3,false)`."""
    table = Table(section, rf"\( *{IDENTIFIER}(?: *, *{IDENTIFIER})* *\)", "(x,y)")
    names = re.findall(IDENTIFIER, table.header)
    if len(set(names)) < len(names):
        raise table.header_error("a variable is listed twice")
    are_bool = _are_bool(table, len(names))
    rows = _state_rows(table, are_bool)
    states = rows[:, 0]
    table.require_states(states, size)
    if len(states) != size or len(np.unique(states)) != size:
        raise table.header_error(f"each of the chain's {size} states must be listed once")
    columns = rows[np.argsort(states), 1:].T
    variables = {}
    for name, is_bool, column in zip(names, are_bool, columns, strict=True):
        variables[name] = column.astype(np.bool_) if is_bool else column
    return variables


def _are_bool(table: Table, count: int) -> list[bool]:
    """Whether each of so many variables is a bool, going by the first row."""
    are_bool = [False] * count
    first_row = table.section.search(r"^[ \t]*[0-9]+[ \t]*:(?P<values>.*)")
    if first_row:
        cells = first_row["values"].split(",")
        for position, cell in enumerate(cells[:count]):
            are_bool[position] = "e" in without_comment(cell)  # as both `true` and `false` have
    return are_bool


def _state_rows(table: Table, are_bool: Sequence[bool]) -> np.ndarray:
    """The rows of a `sta` file as ints: the state's number, and then the value of each variable."""
    bool_cell = f"{GAP}*(?:true|false){GAP}*"
    int_cell = f"{GAP}*-?{INDEX}{GAP}*"
    cells = ",".join(bool_cell if is_bool else int_cell for is_bool in are_bool)
    example_cells = ",".join("false" if is_bool else "0" for is_bool in are_bool)
    body = table.body(rf"{INDEX}{GAP}*:{GAP}*\({cells}\)", f"0:({example_cells})")
    punctuation_to_spaces = str.maketrans(":(),", "    ")
    numbers = body.replace("true", "1").replace("false", "0").translate(punctuation_to_spaces)
    if not numbers.strip():
        return np.zeros((0, 1), np.int64)
    return np.loadtxt(io.StringIO(numbers), np.int64, ndmin=2)


def read_labels(section: Section, size: int, warnings: list[str]) -> dict[str, np.ndarray]:
    """The mask of each label's states, from a `lab` file of either format. It adds to the `warnings`."""
    declaration = section.search(rf"^{GAP}*#DECLARATION")
    if declaration:
        return _storm_labels(section.after(declaration.end()), size, warnings)
    return _prism_labels(section, size)


def _prism_labels(section: Section, size: int) -> dict[str, np.ndarray]:
    """The labels of a file that numbers them in its first line, and has rows such as `4: 1 2`."""
    table = Table(section, rf'(?:{INDEX}="{IDENTIFIER}"{GAP}*)+', '0="init" 1="deadlock"')
    declared = re.findall(r'([0-9]+)="(\w+)"', table.header)
    names = {int(number): name for number, name in declared}
    if len(set(names.values())) < len(declared):
        raise table.header_error("a label or its number is listed twice")
    _require_room_for(len(names), size, section)

    states, labels, row_of_label = _label_rows(table)
    table.require_states(states, size)
    is_undeclared = ~np.isin(labels, list(names))
    if is_undeclared.any():
        first = np.argmax(is_undeclared)
        raise table.error(f"the first line declares no label {labels[first]}", int(row_of_label[first]))
    masks = {}
    for number, name in names.items():
        masks[name] = np.zeros(size, np.bool_)
        rows_with_label = row_of_label[labels == number]
        masks[name][states[rows_with_label]] = True
    return masks


def _label_rows(table: Table) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The state of each row of a `lab` file, all numbers of labels in one array, and the row of each of those."""
    body = table.body(rf"{INDEX}{GAP}*:(?:{GAP}*{INDEX}\b)*+", "'4: 1 2'")
    # A mark after each state's number sets it apart from the labels' numbers.
    numbers = np.array(body.replace(":", " -1 ").split(), np.int64)
    is_mark = numbers < 0
    state_positions = np.flatnonzero(is_mark) - 1
    is_label = ~is_mark
    is_label[state_positions] = False
    rows = np.cumsum(is_mark) - 1
    return numbers[state_positions], numbers[is_label], rows[is_label]


def _storm_labels(section: Section, size: int, warnings: list[str]) -> dict[str, np.ndarray]:
    """The labels of a file that lists them up to `#END`, and then has rows such as `4 goal full`."""
    end = section.search("#END")
    if not end:
        raise section.error("expected '#END' after the labels that are declared here", section.start)
    declared = _labels_in(section.source[section.start : end.start()])
    table = Table(section.after(end.end()), header=None)
    body = table.body(rf"{INDEX}(?:{GAP}[^#\n]*+)?", "'4 goal full'")
    states = np.array(re.findall(rf"^{GAP}*({INDEX})", body, re.MULTILINE), np.int64)
    table.require_states(states, size)
    listed = re.findall(rf"^{GAP}*{INDEX}(.*)", body, re.MULTILINE)
    return masks_of_listed(table, states, listed, size, warnings, declared=declared)


def masks_of_listed(
    rows: Rows,
    states: np.ndarray,
    listed: Sequence[str],
    size: int,
    warnings: list[str],
    declared: Sequence[str] | None = None,
) -> dict[str, np.ndarray]:
    """The mask of each label's states, where each of the rows has a state and a text that lists its labels by name.

    Any that are `declared` are the only valid ones. It adds to the `warnings`.
    """
    texts, first_rows, text_of_row = np.unique(np.array(listed, object), return_index=True, return_inverse=True)
    texts_by_label = defaultdict[str, list[int]](list)
    for name in declared or ():
        texts_by_label[name] = []
    for number, text in enumerate(texts):
        for name in _labels_in(text):
            if declared is not None and name not in texts_by_label:
                raise rows.error(f"the label '{name}' is not declared", int(first_rows[number]))
            texts_by_label[name].append(number)
    names = [name for name in texts_by_label if re.fullmatch(IDENTIFIER, name)]
    if len(names) < len(texts_by_label):
        example = min(texts_by_label.keys() - set(names))
        warnings.append(f"labels such as '{example}' are left out, since a property could not name them")
    _require_room_for(len(names), size, rows.section)
    masks = {}
    for name in names:
        masks[name] = np.zeros(size, np.bool_)
        has_label = np.isin(text_of_row, texts_by_label[name])
        masks[name][states[has_label]] = True
    return masks


def _labels_in(text: str) -> list[str]:
    """The names that a text lists in Storm's format, without their quotes."""
    return [label.strip('"') for label in _STORM_LABEL.findall(text)]


def _require_room_for(labels: int, size: int, section: Section) -> None:
    """Refuse so many labels if their masks, at a byte for each state, would take a quarter of the memory."""
    if size * labels > available_memory() // 4:
        raise LimitError(f"{labels:,} labels are too many for the memory available", file=section.source.name)
