"""Results as the tables of -exportresults: PRISM's, and one that also says how far each can be trusted."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence

from bluemoon.findings import Finding
from bluemoon.report.repetitions import are_of_several_ways
from bluemoon.report.text import NO_VALUE, title_of
from bluemoon.support.formatting import as_in_prism
from bluemoon.values import Scalar

FORMATS = ("table", "csv", "matrix", "dataframe", "comment")
_DIGITS = 12
_COLUMNS = ("value", "low", "high", "confidence", "status", "exact", "method")

Row = Sequence[str]


def results_table(by_property: Sequence[Sequence[Finding]], ranging: Sequence[str], formats: Sequence[str]) -> str:
    """`ranging` names the constants that take several values."""
    several = len(by_property) > 1
    if "table" in formats:
        return _joined(_full_rows([result for results in by_property for result in results], several), ",")
    if "comment" in formats:
        return "\n".join(_comments(results, ranging, several) for results in by_property)
    delimiter = "," if "csv" in formats or "dataframe" in formats else "\t"
    if "dataframe" in formats:
        rows = [[*ranging, *["Property"] * several, "Result"]]
        for number, results in enumerate(by_property, 1):
            name = [_text(results[0].name or f"Property_{number}")] * several
            rows += [[*_constants(result, ranging), *name, _value(result)] for result in results]
        return _joined(rows, delimiter)
    tables = []
    for results in by_property:
        title = f"{title_of(results[0])}:"
        if not several:
            caption = ""
        elif delimiter == ",":
            caption = _joined([[_text(title)]], ",")
        else:
            caption = f"{_text(title)}\n"
        listed = [[*ranging, "Result"], *([*_constants(result, ranging), _value(result)] for result in results)]
        tables.append(
            caption + _joined(_grid(results, ranging) if "matrix" in formats and ranging else listed, delimiter)
        )
    return "\n".join(tables)


def _full_rows(results: Sequence[Finding], with_property: bool) -> Iterator[Row]:
    """Numbers have all their digits, and a cell is empty where the JSON has null."""

    def cell(value: object) -> str:
        if value is None:
            return ""
        if isinstance(value, bool):
            return str(value).lower()
        return str(value)

    with_strategy = are_of_several_ways(results)
    names = list(dict.fromkeys(name for result in results for name in result.constants))
    columns = [*["property"] * with_property, *["strategy"] * with_strategy, *_COLUMNS]
    yield [*(f"const_{name}" if name in columns else name for name in names), *columns]
    for result in results:
        if isinstance(result.value, tuple):
            value = as_in_prism(result.value)
        else:
            value = result.value
        found = value, *(result.interval or (None, None)), result.confidence, result.status, result.exact, result.method
        title = [_text(result.name or str(result.property))] * with_property
        title += [result.details.label.partition(",")[0]] * with_strategy
        yield [*(cell(result.constants.get(name)) for name in names), *title, *map(cell, found)]


def _number(value: Scalar | tuple[float, float]) -> str:
    if isinstance(value, float) and abs(value) < float("inf"):
        return f"{value:.{_DIGITS}g}"
    return as_in_prism(value, _DIGITS)


def _value(result: Finding) -> str:
    if result.error:
        return "Error"
    if result.value is None:
        return NO_VALUE.get(result.status, "?")
    return _number(result.value)


def _text(text: str) -> str:
    """A spreadsheet would run a cell that begins like a formula."""
    if re.match(r"\s*[-+=@]", text):
        return f"'{text}"
    return text


def _constants(result: Finding, names: Sequence[str]) -> list[str]:
    return [_number(result.constants[name]) if name in result.constants else "" for name in names]


def _joined(rows: Iterable[Row], delimiter: str) -> str:
    stream = io.StringIO()
    csv.writer(stream, delimiter=delimiter, lineterminator="\n").writerows(rows)
    return stream.getvalue()


def _grid(results: Sequence[Finding], ranging: Sequence[str]) -> list[Row]:
    """The last constant runs along the columns, the one before it down the rows, and any others over blocks."""
    blocks: dict[tuple[str, ...], dict[str, dict[str, str]]] = {}
    for result in results:
        *outer, down, across = [""] * (len(ranging) == 1) + _constants(result, ranging)
        blocks.setdefault(tuple(outer), {}).setdefault(down, {})[across] = _value(result)
    rows: list[Row] = []
    for values, block in blocks.items():
        if values:
            rows.append([",".join(f"{name}={value}" for name, value in zip(ranging, values, strict=False)) + ":"])
        columns = list(next(iter(block.values())))
        labelled = len(ranging) > 1
        rows.append([""] * labelled + columns)
        rows += [[down] * labelled + [cells.get(column, "") for column in columns] for down, cells in block.items()]
    return rows


def _comments(results: Sequence[Finding], ranging: Sequence[str], with_property: bool) -> str:
    lines = []
    for result in results:
        values = ",".join(f"{name}={value}" for name, value in zip(ranging, _constants(result, ranging), strict=True))
        lines.append(f"// RESULT{f' ({values})' if values else ''}: {_value(result)}\n")
    return "".join(lines) + (f"{title_of(results[0])}\n" if with_property else "")
