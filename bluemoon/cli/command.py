"""The options, as typer declares and documents them. Values stay text: the API checks them."""

import contextlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from bluemoon.cli import rareparams
from bluemoon.cli.arguments import normalise
from bluemoon.cli.console import Console
from bluemoon.cli.exit_codes import ExitCode
from bluemoon.cli.help import main_help
from bluemoon.errors import Error, OptionError
from bluemoon.options import FIGURES, STRATEGIES
from bluemoon.results import Result
from bluemoon.support.monitor import OutOfTime
from bluemoon.version import __version__

_QUERY, _RARE, _RUN, _OUTPUT, _PRISM = "What to compute", "Rare events", "Running", "Output", "More of PRISM's switches"

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


def _option(name: str, panel: str | None = None, metavar: str | None = None, text: str = "") -> Any:
    return typer.Option(f"--{name}", rich_help_panel=panel, metavar=metavar, help=text)


@app.command()
def bluemoon(
    context: typer.Context,
    model: Annotated[str | None, typer.Argument()] = None,
    properties: Annotated[str | None, typer.Argument()] = None,
    pf: Annotated[list[str] | None, _option("pf", _QUERY, "TEXT", "Properties, written out.")] = None,
    prop: Annotated[
        list[str] | None, _option("prop", _QUERY, "LIST", "Only these properties, by position or name.")
    ] = None,
    const: Annotated[
        list[str] | None, _option("const", _QUERY, "LIST", "Values, ranges and lists: c=14,mu=1:0.5:3,lam=[1e-5,1e-3]")
    ] = None,
    ss: Annotated[bool, _option("ss", _QUERY, None, "The steady-state distribution.")] = False,
    tr: Annotated[str | None, _option("tr", _QUERY, "T", "The distribution at time T.")] = None,
    explain: Annotated[
        bool, _option("explain", _QUERY, None, "Show the routes to the goal, and the effect of each constant.")
    ] = False,
    rarevent: Annotated[
        tuple[str, str] | None,
        _option(
            "rarevent",
            _RARE,
            "tr|ss STRATEGY",
            f"Estimate transient or steady-state properties. Strategies: {', '.join(STRATEGIES)}."
            " Several, as in bfs,sweeps, are compared.",
        ),
    ] = None,
    rareconf: Annotated[
        tuple[str, str] | None,
        _option(
            "rareconf",
            _RARE,
            "CONF WIDTH",
            "Confidence, and the interval's full width: relative (20%) or absolute (1e-7). Default: .95 20%",
        ),
    ] = None,
    rareparams: Annotated[
        list[str] | None, _option("rareparams", _RARE, "KEY=VALUE,...", "See --help rareparams.")
    ] = None,
    validate: Annotated[bool, _option("validate", _RARE, None, "Also solve exactly, and compare.")] = False,
    seed: Annotated[str | None, _option("seed", _RARE, "N", "The same seed gives the same result.")] = None,
    repeat: Annotated[str | None, _option("repeat", _RARE, "N", "N independent estimates.")] = None,
    jobs: Annotated[str | None, _option("jobs", _RUN, "N", "Threads. Default: all cores.")] = None,
    scheduler: Annotated[str | None, _option("scheduler", _RUN, "ADDRESS", "A Dask cluster to run on.")] = None,
    engine: Annotated[
        str | None,
        _option(
            "engine",
            _RUN,
            "ENGINE",
            "auto, explicit (build the chain), onthefly (simulate without it) or guided (solve the part that matters).",
        ),
    ] = None,
    guide: Annotated[
        str | None, _option("guide", _RUN, "LIST", "Steer guided exploration by other constants: lambda=0.48,mu2=0.04")
    ] = None,
    delta: Annotated[str | None, _option("delta", _RUN, "X", "Fix the threshold of guided exploration.")] = None,
    tolerance: Annotated[str | None, _option("tolerance", _RUN, "X", "Relative accuracy of exact values.")] = None,
    timeout: Annotated[str | None, _option("timeout", _RUN, "T", "A limit for each result: 90, 5m, 2h.")] = None,
    json: Annotated[bool, _option("json", _OUTPUT, None, "Results as JSON.")] = False,
    report: Annotated[
        str | None, _option("report", _OUTPUT, "FILE.html", "A page with the answer and figures.")
    ] = None,
    plot: Annotated[str | None, _option("plot", _OUTPUT, "FILE", "The main figure, as .png, .svg or .pdf.")] = None,
    figure: Annotated[
        str | None, _option("figure", _OUTPUT, "NAME", f"Which figure --plot draws: {', '.join(FIGURES)}.")
    ] = None,
    exportresults: Annotated[
        str | None,
        _option(
            "exportresults", _OUTPUT, "FILE[:FORM]", "A table: table (with intervals), csv, matrix, dataframe, comment."
        ),
    ] = None,
    exportmodel: Annotated[
        list[str] | None,
        _option(
            "exportmodel", _OUTPUT, "M.all", "The chain, as M.tra,sta,lab,srew,trew or M.dot; the model, as M.jani."
        ),
    ] = None,
    examples: Annotated[
        str | None, _option("examples", _OUTPUT, "[FOLDER]", "List the bundled models, or copy them there.")
    ] = None,
    version: Annotated[bool, _option("version", _OUTPUT, None, "Show the version.")] = False,
    importmodel: Annotated[
        list[str] | None, _option("importmodel", _PRISM, "M.all", "Read a chain in place of MODEL.")
    ] = None,
    sim: Annotated[
        bool,
        _option(
            "sim",
            _PRISM,
            None,
            "Plain sampling, set by -simmethod, -simsamples, -simconf, -simwidth, -simapprox and -simpathlen.",
        ),
    ] = False,
    simpath: Annotated[
        tuple[str, str] | None,
        _option("simpath", _PRISM, "LENGTH FILE", "Write one random path. LENGTH is steps, time=T or deadlock."),
    ] = None,
    noprobchecks: Annotated[
        bool, _option("noprobchecks", _PRISM, None, "Drop updates that would leave a variable's range.")
    ] = False,
    test: Annotated[bool, _option("test", _PRISM, None, "Check the // RESULT comments.")] = False,
    simmethod: Annotated[str | None, _option("simmethod")] = None,
    simsamples: Annotated[str | None, _option("simsamples")] = None,
    simconf: Annotated[str | None, _option("simconf")] = None,
    simwidth: Annotated[str | None, _option("simwidth")] = None,
    simapprox: Annotated[str | None, _option("simapprox")] = None,
    simpathlen: Annotated[str | None, _option("simpathlen")] = None,
    exportss: Annotated[str | None, _option("exportss")] = None,
    exporttr: Annotated[str | None, _option("exporttr")] = None,
    exporttrans: Annotated[list[str] | None, _option("exporttrans")] = None,
    exportstates: Annotated[list[str] | None, _option("exportstates")] = None,
    exportlabels: Annotated[list[str] | None, _option("exportlabels")] = None,
    exportstaterewards: Annotated[list[str] | None, _option("exportstaterewards")] = None,
    exporttransrewards: Annotated[list[str] | None, _option("exporttransrewards")] = None,
    exportrewards: Annotated[tuple[str, str] | None, _option("exportrewards")] = None,
    exporttransdot: Annotated[list[str] | None, _option("exporttransdot")] = None,
    exporttransdotstates: Annotated[list[str] | None, _option("exporttransdotstates")] = None,
    exportvector: Annotated[str | None, _option("exportvector")] = None,
    exportmodelprecision: Annotated[str | None, _option("exportmodelprecision")] = None,
    noexportheaders: Annotated[bool, _option("noexportheaders")] = False,
    importinitdist: Annotated[str | None, _option("importinitdist")] = None,
    nobuild: Annotated[bool, _option("nobuild")] = False,
    dir: Annotated[str | None, _option("dir")] = None,
    importtrans: Annotated[list[str] | None, _option("importtrans")] = None,
    importstates: Annotated[list[str] | None, _option("importstates")] = None,
    importlabels: Annotated[list[str] | None, _option("importlabels")] = None,
    importstaterewards: Annotated[list[str] | None, _option("importstaterewards")] = None,
    importtransrewards: Annotated[list[str] | None, _option("importtransrewards")] = None,
    dtmc: Annotated[bool, _option("dtmc")] = False,
    ctmc: Annotated[bool, _option("ctmc")] = False,
) -> int:
    console, arguments = context.obj
    if version:
        console.wants_json_output = False
        console.write([f"bluemoon {__version__}\n"])
        return ExitCode.DONE
    if examples is not None:
        from bluemoon.cli.examples import copy_examples, list_examples

        console.wants_json_output = False
        copy_examples(Path(examples), console) if examples else list_examples(console)
        return ExitCode.DONE
    from bluemoon.cli.request import request_of
    from bluemoon.cli.runner import Runner

    if dir is not None and not (os.path.isdir(dir) and os.access(dir, os.X_OK)):
        raise OptionError(f"-dir needs a folder that can be entered, unlike '{dir}'")
    with contextlib.nullcontext() if dir is None else contextlib.chdir(dir):
        return Runner(request_of(context.params, arguments), console).run()


def execute(arguments: Sequence[str], console: Console) -> int:
    command = typer.main.get_command(app)
    arities = {
        str(option.name): 0 if getattr(option, "is_flag", False) else option.nargs for option in command.params[2:]
    }
    try:
        normalised = normalise(arguments, arities)
        if normalised.help_topic is not None or not arguments:
            console.wants_json_output = False
            console.write(
                [rareparams.help_text() if normalised.help_topic == "rareparams" else main_help(command.params)]
            )
            if arguments:
                return ExitCode.DONE
            return ExitCode.USAGE
        for note in normalised.notes:
            console.complain("Note", note)
        return int(command.main(normalised.arguments, "bluemoon", standalone_mode=False, obj=(console, arguments)))
    except Error as error:
        console.complain("Error", str(error))
        console.results.append(Result(status="error", error=str(error)))
        if isinstance(error, OptionError):
            return ExitCode.USAGE
        return ExitCode.ERROR
    except OutOfTime:
        console.complain("Warning", warning := "out of time while reading the input")
        console.results.append(Result(status="stopped", warnings=[warning]))
        return ExitCode.SHORT
    except KeyboardInterrupt:
        console.results = console.results or [Result(status="stopped")]
        return ExitCode.SHORT
