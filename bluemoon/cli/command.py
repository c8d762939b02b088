"""The options, as typer declares and documents them. Values stay text: the API checks them."""

import contextlib
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from bluemoon.cli.arguments import normalise
from bluemoon.cli.console import Console
from bluemoon.cli.exit_codes import ExitCode
from bluemoon.cli.help import main_help
from bluemoon.cli.rareparams import rareparams_help
from bluemoon.errors import Error, OptionError
from bluemoon.option_values import jobs_of
from bluemoon.options import FIGURES, STRATEGIES
from bluemoon.results import Result
from bluemoon.support.monitor import OutOfTime
from bluemoon.support.resources import LateModule
from bluemoon.version import __version__

if TYPE_CHECKING:
    from bluemoon.api import precompiling
else:
    precompiling = LateModule("api.precompiling")

# The headings of the help.
_QUERY = "What to compute"
_RARE = "Rare events"
_RUN = "Running"
_OUTPUT = "Output"
_PRISM = "More of PRISM's switches"

_Text = str | None  # an option with one value
_Texts = list[str] | None  # one that may be repeated
_Pair = tuple[str, str] | None  # one with two values

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


class _Invocation(NamedTuple):
    """What the command needs beside its options: the console, and the arguments as they were typed."""

    console: Console
    arguments: Sequence[str]


def _option(name: str, heading: str, metavar: str, text: str) -> Any:
    """An option with a value, for which the help shows `metavar`."""
    return typer.Option(f"--{name}", rich_help_panel=heading, metavar=metavar, help=text)


def _flag(name: str, heading: str, text: str) -> Any:
    """An option without a value."""
    return typer.Option(f"--{name}", rich_help_panel=heading, help=text)


def _unlisted(name: str) -> Any:
    """One of PRISM's switches that the help leaves out."""
    return typer.Option(f"--{name}", rich_help_panel=None)


@app.command()
def bluemoon(
    context: typer.Context,
    model: Annotated[_Text, typer.Argument()] = None,
    properties: Annotated[_Text, typer.Argument()] = None,
    pf: Annotated[_Texts, _option("pf", _QUERY, "TEXT", "Properties, written out.")] = None,
    prop: Annotated[_Texts, _option("prop", _QUERY, "LIST", "Only these properties, by position or name.")] = None,
    const: Annotated[
        _Texts, _option("const", _QUERY, "LIST", "Values, ranges and lists: c=14,mu=1:0.5:3,lam=[1e-5,1e-3]")
    ] = None,
    ss: Annotated[bool, _flag("ss", _QUERY, "The steady-state distribution.")] = False,
    tr: Annotated[_Text, _option("tr", _QUERY, "T", "The distribution at time T.")] = None,
    mission: Annotated[
        _Text, _option("mission", _QUERY, "T", "For a fault tree: unreliability at time T, MTTF and unavailability.")
    ] = None,
    explain: Annotated[
        bool, _flag("explain", _QUERY, "Show the routes to the goal, and the effect of each constant.")
    ] = False,
    routes: Annotated[_Text, _option("routes", _QUERY, "N", "Explain, with up to N routes however small.")] = None,
    rarevent: Annotated[
        _Pair,
        _option(
            "rarevent",
            _RARE,
            "tr|ss STRATEGY",
            f"Estimate transient or steady-state properties. Strategies: {', '.join(STRATEGIES)}."
            " Several, as in bfs,sweeps, are compared.",
        ),
    ] = None,
    rareconf: Annotated[
        _Pair,
        _option(
            "rareconf",
            _RARE,
            "CONF WIDTH",
            "Confidence, and the interval's full width: relative (20%) or absolute (1e-7). Default: .95 20%",
        ),
    ] = None,
    rareparams: Annotated[_Texts, _option("rareparams", _RARE, "KEY=VALUE,...", "See --help rareparams.")] = None,
    validate: Annotated[bool, _flag("validate", _RARE, "Also solve exactly, and compare.")] = False,
    seed: Annotated[_Text, _option("seed", _RARE, "N", "The same seed gives the same result.")] = None,
    repeat: Annotated[_Text, _option("repeat", _RARE, "N", "N independent estimates.")] = None,
    jobs: Annotated[_Text, _option("jobs", _RUN, "N", "Threads. Default: all cores.")] = None,
    scheduler: Annotated[_Text, _option("scheduler", _RUN, "ADDRESS", "A Dask cluster to run on.")] = None,
    engine: Annotated[
        _Text,
        _option(
            "engine",
            _RUN,
            "ENGINE",
            "auto, explicit (build the chain), onthefly (simulate without it), guided (solve the part that matters)"
            " or modular (solve independent parts).",
        ),
    ] = None,
    guide: Annotated[
        _Text, _option("guide", _RUN, "LIST", "Steer guided exploration by other constants: lambda=0.48,mu2=0.04")
    ] = None,
    delta: Annotated[_Text, _option("delta", _RUN, "X", "Fix the threshold of guided exploration.")] = None,
    tolerance: Annotated[_Text, _option("tolerance", _RUN, "X", "Relative accuracy of exact values.")] = None,
    timeout: Annotated[_Text, _option("timeout", _RUN, "T", "A limit for each result: 90, 5m, 2h.")] = None,
    json: Annotated[bool, _flag("json", _OUTPUT, "Results as JSON.")] = False,
    report: Annotated[_Text, _option("report", _OUTPUT, "FILE.html", "A page with the answer and figures.")] = None,
    plot: Annotated[_Text, _option("plot", _OUTPUT, "FILE", "The main figure, as .png, .svg or .pdf.")] = None,
    figure: Annotated[
        _Text, _option("figure", _OUTPUT, "NAME", f"Which figure --plot draws: {', '.join(FIGURES)}.")
    ] = None,
    exportresults: Annotated[
        _Text,
        _option(
            "exportresults", _OUTPUT, "FILE[:FORM]", "A table: table (with intervals), csv, matrix, dataframe, comment."
        ),
    ] = None,
    exportmodel: Annotated[
        _Texts,
        _option(
            "exportmodel",
            _OUTPUT,
            "M.all",
            "The chain, as M.tra,sta,lab,srew,trew, M.pexp, M.drn or M.dot; the model, as M.jani.",
        ),
    ] = None,
    examples: Annotated[
        _Text, _option("examples", _OUTPUT, "[FOLDER]", "List the bundled models, or copy them there.")
    ] = None,
    precompile: Annotated[bool, _flag("precompile", _RUN, "Compile all that later runs may need.")] = False,
    version: Annotated[bool, _flag("version", _OUTPUT, "Show the version.")] = False,
    importmodel: Annotated[_Texts, _option("importmodel", _PRISM, "M.all", "Read a chain in place of MODEL.")] = None,
    sim: Annotated[
        bool,
        _flag(
            "sim",
            _PRISM,
            "Plain sampling, set by -simmethod, -simsamples, -simconf, -simwidth, -simapprox and -simpathlen.",
        ),
    ] = False,
    simpath: Annotated[
        _Pair,
        _option("simpath", _PRISM, "LENGTH FILE", "Write one random path. LENGTH is steps, time=T or deadlock."),
    ] = None,
    noprobchecks: Annotated[
        bool, _flag("noprobchecks", _PRISM, "Drop updates that would leave a variable's range.")
    ] = False,
    test: Annotated[bool, _flag("test", _PRISM, "Check the // RESULT comments.")] = False,
    simmethod: Annotated[_Text, _unlisted("simmethod")] = None,
    simsamples: Annotated[_Text, _unlisted("simsamples")] = None,
    simconf: Annotated[_Text, _unlisted("simconf")] = None,
    simwidth: Annotated[_Text, _unlisted("simwidth")] = None,
    simapprox: Annotated[_Text, _unlisted("simapprox")] = None,
    simpathlen: Annotated[_Text, _unlisted("simpathlen")] = None,
    exportss: Annotated[_Text, _unlisted("exportss")] = None,
    exporttr: Annotated[_Text, _unlisted("exporttr")] = None,
    exporttrans: Annotated[_Texts, _unlisted("exporttrans")] = None,
    exportstates: Annotated[_Texts, _unlisted("exportstates")] = None,
    exportlabels: Annotated[_Texts, _unlisted("exportlabels")] = None,
    exportstaterewards: Annotated[_Texts, _unlisted("exportstaterewards")] = None,
    exporttransrewards: Annotated[_Texts, _unlisted("exporttransrewards")] = None,
    exportrewards: Annotated[_Pair, _unlisted("exportrewards")] = None,
    exporttransdot: Annotated[_Texts, _unlisted("exporttransdot")] = None,
    exporttransdotstates: Annotated[_Texts, _unlisted("exporttransdotstates")] = None,
    exportvector: Annotated[_Text, _unlisted("exportvector")] = None,
    exportmodelprecision: Annotated[_Text, _unlisted("exportmodelprecision")] = None,
    noexportheaders: Annotated[bool, _unlisted("noexportheaders")] = False,
    importinitdist: Annotated[_Text, _unlisted("importinitdist")] = None,
    nobuild: Annotated[bool, _unlisted("nobuild")] = False,
    nofixdl: Annotated[bool, _unlisted("nofixdl")] = False,
    exact: Annotated[bool, _unlisted("exact")] = False,
    dir: Annotated[_Text, _unlisted("dir")] = None,
    importtrans: Annotated[_Texts, _unlisted("importtrans")] = None,
    importstates: Annotated[_Texts, _unlisted("importstates")] = None,
    importlabels: Annotated[_Texts, _unlisted("importlabels")] = None,
    importstaterewards: Annotated[_Texts, _unlisted("importstaterewards")] = None,
    importtransrewards: Annotated[_Texts, _unlisted("importtransrewards")] = None,
    dtmc: Annotated[bool, _unlisted("dtmc")] = False,
    ctmc: Annotated[bool, _unlisted("ctmc")] = False,
) -> int:
    """Declare the options, and do what they ask. Most of them are read from `context.params`."""
    console, arguments = context.obj
    if version:
        console.wants_json_output = False
        console.write([f"bluemoon {__version__}\n"])
        return ExitCode.DONE
    if examples is not None:
        _offer_examples(examples, console)
        return ExitCode.DONE
    if precompile:
        console.wants_json_output = False
        folder = precompiling.precompile(jobs=jobs_of(jobs), progress=console.progress)
        console.write([f"All code is compiled, and is kept in {folder}\n"])
        return ExitCode.DONE
    with _working_in(dir):
        return _compute(context.params, arguments, console)


def _offer_examples(folder: str, console: Console) -> None:
    """Copy the bundled models into the folder or, if its name is empty, list them."""
    from bluemoon.cli.examples import copy_examples, list_examples

    console.wants_json_output = False
    if folder:
        copy_examples(Path(folder), console)
    else:
        list_examples(console)


def _working_in(folder: str | None) -> contextlib.AbstractContextManager[object]:
    """A context in which relative file names refer to the folder of -dir, if that is given."""
    if folder is None:
        return contextlib.nullcontext()
    if not (os.path.isdir(folder) and os.access(folder, os.X_OK)):
        raise OptionError(f"-dir needs a folder that can be entered, unlike '{folder}'")
    return contextlib.chdir(folder)


def _compute(given: Mapping[str, Any], arguments: Sequence[str], console: Console) -> ExitCode:
    # These load the parser, which the help does without.
    from bluemoon.cli.request import request_of
    from bluemoon.cli.runner import Runner

    return Runner(request_of(given, arguments), console).run()


def execute(arguments: Sequence[str], console: Console) -> int:
    """Carry out a command line, and turn whatever ends it early into a result and an exit code."""
    try:
        return _dispatch(arguments, console)
    except Error as error:
        console.complain("Error", str(error))
        console.results.append(Result(status="error", error=str(error)))
        if isinstance(error, OptionError):
            return ExitCode.USAGE
        return ExitCode.ERROR
    except OutOfTime:
        warning = "out of time while reading the input"
        console.complain("Warning", warning)
        console.results.append(Result(status="stopped", warnings=[warning]))
        return ExitCode.SHORT
    except KeyboardInterrupt:
        if not console.results:
            console.results.append(Result(status="stopped"))
        return ExitCode.SHORT


def _dispatch(arguments: Sequence[str], console: Console) -> int:
    """Show the help, or let typer read the arguments and call `bluemoon`."""
    command = typer.main.get_command(app)
    _model, _properties, *options = command.params
    normalised = normalise(arguments, {str(option.name): _arity(option) for option in options})
    if normalised.help_topic is not None or not arguments:
        console.wants_json_output = False
        if normalised.help_topic == "rareparams":
            console.write([rareparams_help()])
        else:
            console.write([main_help(options)])
        return ExitCode.DONE if arguments else ExitCode.USAGE
    for note in normalised.notes:
        console.complain("Note", note)
    invocation = _Invocation(console=console, arguments=arguments)
    return int(command.main(normalised.arguments, "bluemoon", standalone_mode=False, obj=invocation))


def _arity(option: Any) -> int:
    """The number of values that one of typer's options takes."""
    if option.is_flag:
        return 0
    return int(option.nargs)
