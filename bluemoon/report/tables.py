"""Results as the tables of -exportresults: PRISM's, and one that also says how far each can be trusted."""

import csv
import io
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence

from bluemoon.findings import Finding
from bluemoon.report.repetitions import are_of_several_ways
from bluemoon.report.text import NO_VALUE, title_of
from bluemoon.support.formatting import as_in_prism
from bluemoon.values import Scalar

FORMATS = ("table", "csv", "matrix", "dataframe", "comment")
_DIGITS = 12  # in PRISM's tables, which is more than a value is solved to, and hides the noise of rounding
_COLUMNS = ("value", "low", "high", "confidence", "status", "exact", "method")

Row = Sequence[str]
_Matrix = dict[str, dict[str, str]]  # its cells, by the heads of their rows and then of their columns


def results_table(
    by_property: Sequence[Sequence[Finding]],
    ranging: Sequence[str],
    formats: Sequence[str],
    value_titles: Sequence[str] = (),
) -> str:
    """The text of a table in these `formats`. `ranging` names the constants that take several values.

    `value_titles` has the word for each property's values, such as "Probability".
    """
    with_property = len(by_property) > 1
    if "table" in formats:
        all_results = list(itertools.chain.from_iterable(by_property))
        return _delimited(_full_rows(all_results, with_property=with_property), ",")
    if "comment" in formats:
        return "\n".join(_comments(results, ranging, with_property=with_property) for results in by_property)
    if "dataframe" in formats:
        return _delimited(_dataframe_rows(by_property, ranging, value_titles), ",")
    delimiter = "," if "csv" in formats else "\t"
    tables = []
    for results in by_property:
        caption = _caption(title_of(results[0]), delimiter) if with_property else ""
        if "matrix" in formats:
            tables.append(caption + "\n".join(_matrices(results, ranging, delimiter)))
        else:
            tables.append(caption + _delimited(_list_rows(results, ranging), delimiter))
    return "\n".join(tables)


def _full_rows(results: Sequence[Finding], *, with_property: bool) -> Iterator[Row]:
    """The format "table": a header, and a row with the constants, value, interval and status of each result."""
    with_strategy = are_of_several_ways(results)
    constants = _names_of_constants(results)
    columns = []
    if with_property:
        columns.append("property")
    if with_strategy:
        columns.append("strategy")
    columns += _COLUMNS
    constant_columns = [f"const_{name}" if name in columns else name for name in constants]
    yield constant_columns + columns
    for result in results:
        row = [_full_cell(result.constants.get(name)) for name in constants]
        if with_property:
            row.append(_text_cell(result.name or str(result.property)))
        if with_strategy:
            row.append(result.details.strategy)
        low, high = result.interval or (None, None)
        values = (result.value, low, high, result.confidence, result.status, result.exact, result.method)
        yield row + [_full_cell(value) for value in values]


def _names_of_constants(results: Sequence[Finding]) -> list[str]:
    """The constants that any of the results has, in the order in which they first appear."""
    names: list[str] = []
    for result in results:
        names += result.constants
    return list(dict.fromkeys(names))


def _full_cell(value: Scalar | tuple[float, float] | str | None) -> str:
    """A cell of the format "table". Numbers have all their digits, and it is empty where the JSON has null."""
    if value is None:
        return ""
    if isinstance(value, bool | tuple):
        return as_in_prism(value)
    return str(value)


def _comments(results: Sequence[Finding], ranging: Sequence[str], *, with_property: bool) -> str:
    """The format "comment": the `// RESULT` lines that -test would check these results against."""
    lines = []
    for result in results:
        fixed = [name for name in result.constants if name not in ranging]
        names = [*fixed, *ranging]
        conditions = ""
        if names:
            cells = _constant_cells(result, names)
            conditions = f" ({_assignments(names, cells)})"
        lines.append(f"// RESULT{conditions}: {_value_cell(result)}\n")
    if with_property:
        lines.append(f"{title_of(results[0])}\n")
    return "".join(lines)


def _dataframe_rows(
    by_property: Sequence[Sequence[Finding]], ranging: Sequence[str], value_titles: Sequence[str]
) -> Iterator[Row]:
    """The format "dataframe": one list of all results, with a column that tells their properties apart."""
    title = value_titles[0] if len(set(value_titles)) == 1 else "Result"
    yield ["Property", *ranging, _free_title(title, taken=ranging)]
    for number, results in enumerate(by_property, 1):
        name = _text_cell(results[0].name or f"Property_{number}")
        for result in results:
            yield [name, *_constant_cells(result, ranging), _value_cell(result)]


def _free_title(title: str, taken: Sequence[str]) -> str:
    """The title of a column, with a number after it if it is `taken`."""
    free = title
    number = 0
    while free in taken:
        number += 1
        free = f"{title}_{number}"
    return free


def _caption(title: str, delimiter: str) -> str:
    """The line above a table. In a CSV file, it is quoted so as to stay one cell, and otherwise it ends in a colon."""
    cell = _text_cell(title)
    if delimiter == ",":
        escaped = cell.replace('"', '""')
        return f'"{escaped}"\n'
    return f"{cell}:\n"


def _list_rows(results: Sequence[Finding], ranging: Sequence[str]) -> Iterator[Row]:
    """PRISM's default format: a header, and a row with the constants and the value of each result."""
    yield [*ranging, "Result"]
    for result in results:
        yield [*_constant_cells(result, ranging), _value_cell(result)]


def _matrices(results: Sequence[Finding], ranging: Sequence[str], delimiter: str) -> Iterator[str]:
    """The format "matrix": the last constant runs along the columns, and the one before it down the rows.

    There is one such matrix, under a caption, for each combination of any other constants.
    """
    if not ranging:
        yield _delimited([[_value_cell(result)] for result in results], delimiter)
        return
    if len(ranging) == 1:
        (name,) = ranging
        cells = {_axis_cell(result, name): _value_cell(result) for result in results}
        rows = [list(cells), list(cells.values())]
        yield _caption(name, delimiter) + _delimited(rows, delimiter)
        return
    *outer_names, down_name, across_name = ranging
    for outer_values, matrix in _matrices_by_outer_values(results, ranging).items():
        title = f"{down_name}\\{across_name}"
        if outer_names:
            title = f"{_assignments(outer_names, outer_values)}, {title}"
        yield _caption(title, delimiter) + _delimited(_matrix_rows(matrix), delimiter)


def _matrices_by_outer_values(results: Sequence[Finding], ranging: Sequence[str]) -> dict[tuple[str, ...], _Matrix]:
    """A matrix over the last two constants for each combination of the others."""
    matrices: dict[tuple[str, ...], _Matrix] = {}
    for result in results:
        *outer_values, down, across = [_axis_cell(result, name) for name in ranging]
        matrix = matrices.setdefault(tuple(outer_values), {})
        row = matrix.setdefault(down, {})
        row[across] = _value_cell(result)
    return matrices


def _matrix_rows(matrix: _Matrix) -> Iterator[Row]:
    """A header with the columns of the first row, and then each row after its head."""
    first_row = next(iter(matrix.values()))
    columns = list(first_row)
    yield ["", *columns]
    for down, row in matrix.items():
        cells = [row.get(column, "") for column in columns]
        yield [down, *cells]


def _axis_cell(result: Finding, name: str) -> str:
    """The value of a constant as a matrix has it, where PRISM writes a whole double as 1.0."""
    if name not in result.constants:
        return ""
    return as_in_prism(result.constants[name], _DIGITS)


def _assignments(names: Sequence[str], cells: Sequence[str]) -> str:
    return ",".join(f"{name}={cell}" for name, cell in zip(names, cells, strict=True))


def _constant_cells(result: Finding, names: Sequence[str]) -> list[str]:
    """The result's value of each of these constants. A cell is empty if an error came before that had one."""
    cells = []
    for name in names:
        if name in result.constants:
            cells.append(_number_cell(result.constants[name]))
        else:
            cells.append("")
    return cells


def _value_cell(result: Finding) -> str:
    """The result's value, or the words that stand in its place."""
    if result.error:
        return "Error"
    if result.value is None:
        return NO_VALUE.get(result.status, "?")
    return _number_cell(result.value)


def _number_cell(value: Scalar | tuple[float, float]) -> str:
    if isinstance(value, float) and math.isfinite(value):
        return f"{value:.{_DIGITS}g}"
    return as_in_prism(value, _DIGITS)


def _text_cell(text: str) -> str:
    """The text with a quote before it if it begins like a formula, which a spreadsheet would run."""
    if re.match(r"\s*[-+=@]", text):
        return f"'{text}"
    return text


def _delimited(rows: Iterable[Row], delimiter: str) -> str:
    """The rows as text, with the quotes that their cells need."""
    stream = io.StringIO()
    csv.writer(stream, delimiter=delimiter, lineterminator="\n").writerows(rows)
    return stream.getvalue()
