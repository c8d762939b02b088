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
        all_results = [result for results in by_property for result in results]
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
    constants = list(dict.fromkeys(name for result in results for name in result.constants))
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
            conditions = f" ({_assignments(names, _constant_cells(result, names))})"
        lines.append(f"// RESULT{conditions}: {_value_cell(result)}\n")
    if with_property:
        lines.append(f"{title_of(results[0])}\n")
    return "".join(lines)


def _dataframe_rows(
    by_property: Sequence[Sequence[Finding]], ranging: Sequence[str], value_titles: Sequence[str]
) -> Iterator[Row]:
    """The format "dataframe": one list of all results, with a column that tells their properties apart."""
    title = value_titles[0] if len(set(value_titles)) == 1 else "Result"
    numbered_titles = (f"{title}_{number}" for number in itertools.count(1))
    free_title = next(name for name in itertools.chain([title], numbered_titles) if name not in ranging)
    yield ["Property", *ranging, free_title]
    for number, results in enumerate(by_property, 1):
        name = _text_cell(results[0].name or f"Property_{number}")
        for result in results:
            yield [name, *_constant_cells(result, ranging), _value_cell(result)]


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
        only_row = {_axis_cells(result, ranging)[0]: _value_cell(result) for result in results}
        yield _caption(ranging[0], delimiter) + _delimited([list(only_row), list(only_row.values())], delimiter)
        return
    blocks: dict[tuple[str, ...], dict[str, dict[str, str]]] = {}
    for result in results:
        *outer_values, down, across = _axis_cells(result, ranging)
        block = blocks.setdefault(tuple(outer_values), {})
        block.setdefault(down, {})[across] = _value_cell(result)
    *outer_names, down_name, across_name = ranging
    for values_of_block, block in blocks.items():
        title = f"{down_name}\\{across_name}"
        if outer_names:
            title = f"{_assignments(outer_names, values_of_block)}, {title}"
        columns = list(next(iter(block.values())))
        rows = [[down, *(cells.get(column, "") for column in columns)] for down, cells in block.items()]
        yield _caption(title, delimiter) + _delimited([["", *columns], *rows], delimiter)


def _axis_cells(result: Finding, names: Sequence[str]) -> list[str]:
    """The values of these constants as a matrix has them, where PRISM writes a whole double as 1.0."""
    return [as_in_prism(result.constants[name], _DIGITS) if name in result.constants else "" for name in names]


def _assignments(names: Sequence[str], cells: Sequence[str]) -> str:
    return ",".join(f"{name}={cell}" for name, cell in zip(names, cells, strict=True))


def _constant_cells(result: Finding, names: Sequence[str]) -> list[str]:
    """The result's value of each of these constants. A cell is empty if an error came before that had one."""
    return [_number_cell(result.constants[name]) if name in result.constants else "" for name in names]


def _value_cell(result: Finding) -> str:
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
