"""The files that are written once all results are in."""

import logging
import os
import shlex
from collections.abc import Iterable, Iterator, Sequence

from bluemoon.chains.file_names import STDOUT
from bluemoon.cli.console import Console
from bluemoon.cli.request import Request
from bluemoon.report import text
from bluemoon.report.tables import results_table
from bluemoon.results import Result
from bluemoon.support.files import writing
from bluemoon.version import __version__

_MOST_SOURCE_SHOWN = 50_000


def write(path: str, pieces: Iterable[str], console: Console) -> None:
    if path == STDOUT:
        console.write(pieces)
        return
    with writing(path) as stream:
        stream.writelines(pieces)


def write_outputs(
    request: Request,
    by_property: Sequence[Sequence[Result]],
    ranging: Sequence[str],
    source: str | None,
    console: Console,
) -> None:
    results = console.results
    if request.log_file:
        write(request.log_file, (f"{line}\n" for result in results for line in _log(result)), console)
    if all(result.error for result in results) or (request.table_file and not by_property):
        for file in filter(None, (request.table_file, request.report_file, request.plot_file)):
            console.complain("Warning", f"there are no results, so {file} is not written")
        return
    if request.table_file:
        unsound = sum(r.value is not None and not r.converged for results in by_property for r in results)
        if unsound and "table" not in request.table_formats:
            which = "one value has" if unsound == 1 else f"{unsound:,} values have"
            console.complain("Warning", f"{which} not converged, which only -exportresults FILE:table shows")
        console.say([""] * (request.table_file == STDOUT))
        write(request.table_file, [results_table(by_property, ranging, request.table_formats)], console)
    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # it remarks on a read-only home, which it copes with
    if request.report_file:
        from bluemoon.report.page import page

        title = os.path.basename(request.model_name)
        shown = source if source and len(source) <= _MOST_SOURCE_SHOWN else None
        write(request.report_file, [page(results, title, __version__, _command(request), shown)], console)
        console.say([text.line("Report", request.report_file)])
    if request.plot_file:
        from bluemoon.report.drawings import figure_of, save

        save(figure_of(results, request.figure), request.plot_file)
        console.say([text.line("Plot", request.plot_file)])


def _log(result: Result) -> Iterator[str]:
    yield from text.heading(result, list(result.constants))
    yield from result.details.log
    yield from [result.error] if result.error else text.body(result)
    yield ""


def _command(request: Request) -> str:
    seeded = not request.seeds or any(word.lstrip("-").partition("=")[0] == "seed" for word in request.arguments)
    if request.seeds and not seeded:
        seed = ["--seed", str(request.seeds[0])]
    else:
        seed = []
    return shlex.join(["bluemoon", *request.arguments, *seed])
