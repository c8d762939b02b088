"""The files that are written once all results are in."""

import logging
import os
import shlex
from collections.abc import Iterable, Iterator, Mapping, Sequence

from bluemoon.chains.file_names import STDOUT
from bluemoon.cli.console import Console
from bluemoon.cli.inputs import Inputs
from bluemoon.cli.request import Request
from bluemoon.report import text
from bluemoon.report.tables import results_table
from bluemoon.results import Result
from bluemoon.support.files import writing
from bluemoon.support.monitor import Progress
from bluemoon.version import __version__

_LONGEST_SOURCE_SHOWN = 50_000  # characters. A longer model is a generated one, which nobody would read on a page


def write(path: str, pieces: Iterable[str], console: Console) -> None:
    """Write text to a file, or to standard output if that is what the path names."""
    if path == STDOUT:
        console.write(pieces)
        return
    with writing(path) as stream:
        stream.writelines(pieces)


def write_lines(path: str, lines: Iterable[str], console: Console) -> None:
    """Like `write`, with a line end after each piece."""
    write(path, (f"{line}\n" for line in lines), console)


def write_outputs(
    request: Request, inputs: Inputs, by_position: Mapping[int, Sequence[Result]], console: Console
) -> None:
    """Write the log, the table, the report and the plot, as far as they are asked for.

    The table has the results `by_position` of their property. The others also have distributions and sizes, so they
    use the console's.
    """
    table = request.table
    by_property = list(by_position.values())
    if request.log_file:
        write_lines(request.log_file, _log_lines(console.results), console)
    has_only_errors = all(result.error for result in console.results)
    if has_only_errors or (table.file and not by_property):
        for file in (table.file, request.report_file, request.plot_file):
            if file:
                console.complain("Warning", f"there are no results, so {file} is not written")
        return
    if table.file:
        if "table" not in table.formats:
            _warn_of_unconverged(by_property, console)
        if table.file == STDOUT:
            console.say([""])
        value_titles = [inputs.value_title(position) for position in by_position]
        write(table.file, [results_table(by_property, inputs.ranging, table.formats, value_titles)], console)
    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # it remarks on a read-only home, which it copes with
    if (request.report_file or request.plot_file) and not console.interrupted:
        console.progress(Progress("drawing", f"the figures for {request.report_file or request.plot_file}"))
    if request.report_file:
        _write_report(request.report_file, request, inputs.source, console)
    if request.plot_file:
        _write_plot(request.plot_file, request.figure, console)


def _log_lines(results: Iterable[Result]) -> Iterator[str]:
    for result in results:
        yield from text.heading(result, list(result.constants))
        yield from result.details.log
        if result.error:
            yield result.error
        else:
            yield from text.body(result)
        yield ""


def _warn_of_unconverged(by_property: Sequence[Sequence[Result]], console: Console) -> None:
    """Warn of the values that PRISM's tables would list as if they were sound."""
    unconverged = 0
    for results in by_property:
        unconverged += sum(result.value is not None and not result.converged for result in results)
    if unconverged:
        which = "one value has" if unconverged == 1 else f"{unconverged:,} values have"
        console.complain("Warning", f"{which} not converged, which only -exportresults FILE:table shows")


def _write_report(file: str, request: Request, source: str | None, console: Console) -> None:
    from bluemoon.report.page import page

    if source and len(source) > _LONGEST_SOURCE_SHOWN:
        source = None
    html = page(
        console.results,
        title=os.path.basename(request.model_name),
        version=__version__,
        command=_reproducing_command(request),
        source=source,
    )
    write(file, [html], console)
    console.say([text.line("Report", file)])


def _write_plot(file: str, figure_name: str | None, console: Console) -> None:
    from bluemoon.report.drawings import figure_of, save

    save(figure_of(console.results, figure_name), file)
    console.say([text.line("Plot", file)])


def _reproducing_command(request: Request) -> str:
    """The command line as it was typed, with the seed added if that was left to chance."""
    words = ["bluemoon", *request.arguments]
    names_seed = any(word.lstrip("-").partition("=")[0] == "seed" for word in request.arguments)
    if request.draws_samples and not names_seed:
        words += ["--seed", str(request.seeds[0])]
    return shlex.join(words)
