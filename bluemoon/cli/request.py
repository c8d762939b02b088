"""A command line, checked as a whole before any work begins."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from bluemoon import option_values, options
from bluemoon.chains.file_names import STDOUT, ChainFile, chain_files, names_a_chain
from bluemoon.cli.file_options import TableRequest, exported_files, imported_files, is_among, main_path, table_request
from bluemoon.cli.path_table import PathRequest, path_request
from bluemoon.cli.rareparams import parse_rareparams
from bluemoon.cli.tasks import Action, Given, Task, idle_option_notes, idle_width_warnings, task_of
from bluemoon.constants import Ranges, parse_constants
from bluemoon.errors import OptionError
from bluemoon.support.files import require_writable


class DistributionRequest(NamedTuple):
    """A distribution at a `time`, or in the long run if that is None, and the `file` to write it to, if any."""

    time: float | None
    file: str | None


class _InputFiles(NamedTuple):
    model: str | None
    imported: Sequence[ChainFile]
    properties: str | None


@dataclass(frozen=True)
class Request:
    """All that a command line asks for. A file that is None is not read or written."""

    arguments: Sequence[str]  # as they were typed
    warnings: list[str]  # about those
    notes: list[str]  # on those that are ignored

    # What to read.
    model_file: str | None
    imported: Sequence[ChainFile]  # in place of a model
    kind: options.ChainKind | None  # which -dtmc or -ctmc forces
    noprobchecks: bool
    nofixdl: bool
    constants: Ranges
    property_file: str | None
    property_texts: list[str]
    mission: float | None  # which stands for the usual properties of a fault tree
    selection: list[str]  # the names or positions of -prop
    initial_distribution: str | None

    # What to compute.
    nobuild: bool
    task: Task
    explain: options.Explanation | None
    test: bool
    seeds: range  # one for each repetition
    distributions: list[DistributionRequest]
    path: PathRequest | None

    # What to write.
    exported: Sequence[ChainFile]  # of the chain
    jani_files: list[str]
    vector_file: str | None
    table: TableRequest
    log_file: str | None
    report_file: str | None
    plot_file: str | None
    figure: str | None

    @property
    def draws_samples(self) -> bool:
        """Whether the answers depend on the seeds."""
        return self.task.action is not Action.SOLVE

    @property
    def files_of_each_chain(self) -> list[str]:
        """The outputs that would be written anew for each value of a model's constant."""
        of_distributions = [wanted.file for wanted in self.distributions if wanted.time is None]
        # All times share one name, to which each is added later.
        of_distributions += dict.fromkeys(wanted.file for wanted in self.distributions if wanted.time is not None)
        of_path = self.path.file if self.path else None
        others = [name for name in (*of_distributions, self.vector_file, of_path) if name]
        return [file.path for file in self.exported] + others

    @property
    def model_name(self) -> str:
        """The model's file, or else that of an imported chain's transitions."""
        if self.model_file:
            return self.model_file
        return main_path(self.imported)

    def require_no_input(self, output: str) -> None:
        """Refuse to write to a file that is read."""
        if output != STDOUT and is_among(output, _input_names(self)):
            raise OptionError(f"'{output}' is an input, and would be overwritten")


def request_of(given: Given, arguments: Sequence[str]) -> Request:
    """Check the options that typer has read from the `arguments`, each by itself and then against each other."""
    request = _read_request(given, arguments)
    _check_solver_files(request)
    _check_plot(request)
    if request.report_file is not None and not request.report_file.lower().endswith((".html", ".htm")):
        raise OptionError(f"--report writes a page, so its file should end in .html, unlike '{request.report_file}'")
    _check_outputs(request, prints_json=given["json"])
    return request


def _read_request(given: Given, arguments: Sequence[str]) -> Request:
    input_files = _input_files(given)
    imported = input_files.imported
    kind = _forced_kind(given)
    parameters = parse_rareparams(given["rareparams"] or ())
    log_file = parameters.pop("techlog", None)
    task = task_of(given, parameters)
    if log_file == "":
        log_file = task.default_log_file
    table = table_request(given["exportresults"])
    seeds = _seeds(given)
    inputs = [input_files.model, input_files.properties, *(file.path for file in imported)]
    exported = exported_files(given, input_files.model or main_path(imported), list(filter(None, inputs)))
    warnings = idle_width_warnings(given)
    if given["exact"]:
        warnings.append("-exact has no effect: the arithmetic is not exact, and all values are doubles")
    return Request(
        arguments=arguments,
        warnings=warnings,
        notes=idle_option_notes(given),
        model_file=input_files.model,
        imported=imported,
        kind=kind,
        noprobchecks=given["noprobchecks"],
        nofixdl=given["nofixdl"],
        constants=parse_constants(given["const"] or (), warn=warnings.append),
        property_file=input_files.properties,
        property_texts=list(given["pf"] or ()),
        mission=_mission(given, input_files),
        selection=_selection(given),
        initial_distribution=given["importinitdist"],
        nobuild=given["nobuild"],
        task=task,
        explain=options.explanation_of(given["explain"], given["routes"]),
        test=given["test"],
        seeds=seeds,
        distributions=_distributions(given),
        path=_path(given),
        exported=[file for file in exported if file.part != "jani"],
        jani_files=[file.path for file in exported if file.part == "jani"],
        vector_file=given["exportvector"],
        table=table,
        log_file=log_file,
        report_file=given["report"],
        plot_file=given["plot"],
        figure=_figure(given),
    )


def _input_files(given: Given) -> _InputFiles:
    """Tell what the arguments without a dash are. Beside a switch that imports, the first is the property file."""
    first = given["model"]
    second = given["properties"]
    imported = imported_files(given)
    if imported:
        if second is not None:
            raise OptionError("an imported chain takes the place of the model file, so give only a property file")
        return _InputFiles(model=None, imported=imported, properties=first)
    if first is None:
        raise OptionError("no model is given; --help shows how to start")
    if names_a_chain(first):
        return _InputFiles(model=None, imported=chain_files(first), properties=second)
    return _InputFiles(model=first, imported=(), properties=second)


def _forced_kind(given: Given) -> options.ChainKind | None:
    if given["dtmc"] and given["ctmc"]:
        raise OptionError("-dtmc and -ctmc exclude each other")
    if given["dtmc"]:
        return "dtmc"
    if given["ctmc"]:
        return "ctmc"
    return None


def _seeds(given: Given) -> range:
    first_seed = option_values.seed_of(given["seed"])
    repetitions = option_values.whole_number(given["repeat"] or 1, "--repeat", 1, options.MOST_REPETITIONS)
    return range(first_seed, first_seed + repetitions)


def _mission(given: Given, input_files: _InputFiles) -> float | None:
    text = given["mission"]
    if text is None:
        return None
    if given["pf"] or input_files.properties:
        raise OptionError("--mission stands for the usual properties of a fault tree, so it goes without others")
    try:
        time = float(text)
    except ValueError:
        time = math.nan
    if not 0 <= time < math.inf:
        raise OptionError(f"--mission needs a time that is not negative, in the unit of the rates, not '{text}'")
    return time


def _selection(given: Given) -> list[str]:
    items = []
    for text in given["prop"] or ():
        items += [item.strip().strip('"') for item in text.split(",")]
    return items


def _distributions(given: Given) -> list[DistributionRequest]:
    """The distribution of -ss, and then those of -tr, whose time may be a range."""
    wanted = []
    if given["ss"] or given["exportss"]:
        wanted.append(DistributionRequest(time=None, file=given["exportss"]))
    if given["tr"] is not None:
        times = parse_constants([f"tr={given['tr']}"])["tr"]
        if isinstance(times[0], bool) or times[0] < 0:
            raise OptionError(f"-tr needs a time that is not negative, not '{given['tr']}'")
        wanted += [DistributionRequest(time=float(time), file=given["exporttr"]) for time in times]
    return wanted


def _path(given: Given) -> PathRequest | None:
    if not given["simpath"]:
        return None
    details, file = given["simpath"]
    return path_request(details, file, step_limit=given["simpathlen"])


def _figure(given: Given) -> str | None:
    if not given["figure"]:
        return None
    return option_values.choice(given["figure"], options.FIGURES, "figure")


def _check_solver_files(request: Request) -> None:
    """Refuse a file of values for all states, if nothing would write it."""
    if request.vector_file is not None and (request.draws_samples or request.task.explores):
        raise OptionError("-exportvector writes a value for each state, so it needs the whole chain to be solved")


def _check_plot(request: Request) -> None:
    """Refuse a figure that is sure to have nothing to show."""
    if request.plot_file is None:
        if request.figure:
            raise OptionError("--figure has an effect only with --plot")
        return
    option_values.plot_format(request.plot_file)
    if request.figure in ("sensitivity", "fault_tree") and not request.explain:
        raise OptionError(f"--figure {request.figure} needs --explain")
    if request.figure == "distribution" and not request.distributions:
        raise OptionError("--figure distribution needs -ss or -tr")


def _check_outputs(request: Request, *, prints_json: bool) -> None:
    """Make sure that each output can be written, and replaces neither an input nor another output."""
    outputs = _output_names(request)
    if prints_json and STDOUT in outputs:
        raise OptionError("--json keeps standard output to itself, so export to a file")
    written_paths: set[str] = set()
    for name in outputs:
        if name == STDOUT:
            continue
        path = os.path.realpath(name)
        request.require_no_input(name)
        if path in written_paths and name != os.devnull:
            raise OptionError(f"'{name}' is named for two outputs")
        written_paths.add(path)
        require_writable(name)


def _input_names(request: Request) -> list[str]:
    names = [request.model_file, request.property_file, request.initial_distribution]
    names += [path for file in request.imported for path in file.paths_to_read()]
    return [name for name in names if name]


def _output_names(request: Request) -> list[str]:
    of_results = [request.table.file, request.log_file, request.report_file, request.plot_file]
    return request.files_of_each_chain + request.jani_files + [name for name in of_results if name is not None]
