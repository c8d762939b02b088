"""Going through the constants, properties and repetitions of a request."""

from __future__ import annotations

import contextlib
import itertools
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import wait
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from bluemoon.api.model import Model
from bluemoon.chains.file_names import STDOUT, ChainFile
from bluemoon.cli.console import Console
from bluemoon.cli.exit_codes import ExitCode, gravest
from bluemoon.cli.expectations import Judgement, Outcome, comments_above, judge
from bluemoon.cli.inputs import Inputs
from bluemoon.cli.listings import write_distribution, write_path, write_vector
from bluemoon.cli.outputs import write, write_outputs
from bluemoon.cli.queries import Query, queries_of
from bluemoon.cli.request import DistributionRequest, Request
from bluemoon.constants import combinations
from bluemoon.errors import ConstantError, Error, MissingConstants, OptionError, PropertyError
from bluemoon.languages.properties import Property
from bluemoon.model.questions import kind_of
from bluemoon.report import text
from bluemoon.report.validation import coverage_of, is_inconclusive
from bluemoon.results import Result
from bluemoon.support.background import in_background
from bluemoon.support.formatting import as_in_prism, assignments
from bluemoon.support.monitor import OutOfTime, Progress, SlowSolving
from bluemoon.support.resources import LateModule

if TYPE_CHECKING:
    from bluemoon.report import levels, plain_cost
else:
    levels = LateModule("report.levels")
    plain_cost = LateModule("report.plain_cost")

T = TypeVar("T")
_MOST_FACTORS = 15  # which fit on a wide line
_LEAST_SECONDS_TO_READ = 1  # as much as a timeout may be overrun, so that a tiny one still gets to a result


class Runner:
    """Carries out one request. It prints each result as it comes, and writes the files of all results at the end."""

    def __init__(self, request: Request, console: Console) -> None:
        self._request = request
        self._console = console
        self._inputs = _read_within(request.task.timeout, partial(Inputs, request))
        self._results_by_position: dict[int, list[Result]] = {}  # of their property
        self._illustrated: dict[str | None, Result] = {}  # for each property's text, the result that figures will show
        self._exit_codes: set[ExitCode] = set()
        self._is_size_shown = False  # of the present model's chain

    def run(self) -> ExitCode:
        console = self._console
        try:
            with self._on_cluster():
                self._remark_on_inputs()
                self._export_jani()
                self._run_all_models()
        except KeyboardInterrupt:
            console.interrupted = True
        console.finish()
        if console.interrupted:
            self._exit_codes.add(ExitCode.SHORT)
            console.complain("Warning", "interrupted")
            if not console.results:
                console.results.append(Result(status="stopped", warnings=["interrupted"]))
        write_outputs(self._request, self._inputs, self._results_by_position, console)
        return gravest(self._exit_codes)

    @contextlib.contextmanager
    def _on_cluster(self) -> Iterator[None]:
        """Replace any scheduler's address by a client, so that one connection serves all results."""
        task = self._request.task
        address = task.keywords.get("scheduler")
        if not address:
            yield
            return
        from bluemoon.batches.cluster import connected

        with connected(address) as client:
            connected_task = replace(task, keywords={**task.keywords, "scheduler": client})
            self._request = replace(self._request, task=connected_task)
            yield

    def _remark_on_inputs(self) -> None:
        for note in self._request.notes:
            self._console.complain("Note", note)
        self._warn_of(self._inputs.warnings)
        overridden = self._inputs.overridden
        if overridden:
            self._console.complain("Note", f"-const overrides the definition of {', '.join(overridden)}")

    def _warn_of(self, warnings: Iterable[str]) -> None:
        for warning in warnings:
            self._console.complain("Warning", warning)

    def _export_jani(self) -> None:
        for file in self._request.jani_files:
            export = self._inputs.as_jani()
            write(file, export.pieces, self._console)
            self._warn_of(export.warnings)

    def _run_all_models(self) -> None:
        """Go through the values of the model's constants. An error with some of them need not stop the others."""
        for constants in combinations(self._inputs.model_constants):
            try:
                model = _read_within(self._request.task.timeout, partial(self._inputs.model, constants))
                self._run_model(model)
            except OptionError:
                raise
            except Error as error:
                if isinstance(error, MissingConstants) and self._is_content_with_jani:
                    self._console.complain("Note", f"{error.message}, so nothing is computed beside the JANI file")
                    return
                self._keep(self._failure(error, Result(constants=constants)))
                would_recur = isinstance(error, ConstantError | PropertyError)
                if would_recur:
                    return

    @property
    def _is_content_with_jani(self) -> bool:
        """Whether a JANI file, in which constants may stay open, can be all that the user wants."""
        request = self._request
        return bool(request.jani_files) and not request.draws_samples and not request.files_of_each_chain

    def _run_model(self, model: Model) -> None:
        """Do all that is asked for with one model."""
        request = self._request
        queries_by_constants = (
            queries_of(model, constants, request, self._inputs, self._console)
            for constants in combinations(self._inputs.property_constants)
        )
        first_queries = next(queries_by_constants)  # so that a faulty property shows before any work is done
        self._introduce(model)
        if request.path:
            is_complete = write_path(model, request.path, request.seeds[0], self._console)
            if not is_complete:
                self._exit_codes.add(ExitCode.SHORT)
        if request.nobuild:
            return
        has_questions = bool(first_queries or request.distributions)
        is_idle = not (has_questions or request.path or request.jani_files)
        if request.exported or is_idle:
            self._build_and_export(model, size_is_result=not has_questions)
        for wanted in request.distributions:
            self._find_distribution(model, wanted)
        for queries in itertools.chain([first_queries], queries_by_constants):
            for query in queries:
                for keywords in request.task.keywords_of_each_call:
                    self._run_query(model, query, keywords)

    def _introduce(self, model: Model) -> None:
        """Print the model's heading and its warnings."""
        lines = []
        if self._console.results:
            lines.append("")
        kind = "fault tree" if model._checked.tree else model.kind.upper()
        lines.append(text.line("Model", f"{self._request.model_name} ({kind})"))
        if model.constants:
            lines.append(text.line("Constants", assignments(model.constants)))
        self._console.say(lines)
        self._is_size_shown = False
        self._warn_of(model.warnings)

    def _build_and_export(self, model: Model, *, size_is_result: bool) -> None:
        """Build the chain and write its files. The size counts as a result if there is no other, or if this fails."""
        self._refuse_deadlocks(model, "explicit")
        result = model._size(self._request.task.timeout, self._console.progress)
        self._show_size(result)
        if size_is_result or not result.converged:
            self._keep(result)
        if result.converged:
            for path, pieces in model._exported(self._request.exported, self._console.progress):
                self._request.require_no_input(path)
                write(path, pieces, self._console)

    def _refuse_deadlocks(self, model: Model, engine: str) -> None:
        """Raise an error if -nofixdl forbids deadlocks, and this engine builds a chain that has one."""
        if not self._request.nofixdl:
            return
        if not model._refuse_deadlocks(engine, self._request.task.timeout, self._console.progress):
            self._console.complain("Warning", "-nofixdl has no effect, since the whole chain is not built")

    def _find_distribution(self, model: Model, wanted: DistributionRequest) -> None:
        self._refuse_deadlocks(model, self._request.task.exact_engine)
        result = model.distribution(
            wanted.time,
            initdist=self._request.initial_distribution,
            progress=self._console.progress,
            **self._request.task.keywords_of_distribution,
        )
        self._show_size(result)
        self._console.say(["", text.line("Computing", str(result.property))])
        self._console.say(text.body(result, with_distribution=not wanted.file))
        if wanted.file and result.distribution is not None:
            for file, with_zeros in self._files_of_distribution(model, wanted.file, wanted.time).items():
                self._request.require_no_input(file)
                write_distribution(result, file, self._console, is_steady=wanted.time is None, with_zeros=with_zeros)
        self._keep(result)

    def _files_of_distribution(self, model: Model, file: str, time: float | None) -> dict[str, bool]:
        """Each file to write to, and whether it lists the states of probability 0 too.

        Of a series of times, each goes to two files: one as in PRISM, and a shorter one whose name ends in the time.
        """
        times = [wanted.time for wanted in self._request.distributions if wanted.time is not None]
        if time is None or file == STDOUT or len(times) == 1:
            return {file: file != STDOUT}
        written_time = as_in_prism(int(time) if model.kind == "dtmc" else time)
        return {ChainFile(part="", path=file).numbered(written_time): True, f"{file}.{written_time}": False}

    def _run_query(self, model: Model, query: Query, keywords: Mapping[str, Any]) -> None:
        """Answer a property in one way, once for each seed. An error ends the repetitions."""
        results: list[Result] = []
        try:
            for seed in self._request.seeds:
                result = self._answer(model, query, keywords, seed)
                self._show_answer(result, query.property, is_first=not results)
                results.append(result)
                self._results_by_position.setdefault(query.position, []).append(result)
                judgement = self._test(model, query, result) if self._request.test else None
                self._keep(result, judgement)
                if result.error:
                    return
                self._export_vector(model, query)
        finally:  # also after Ctrl-C
            self._sum_up(results, query.property)

    def _answer(self, model: Model, asked: Query, keywords: Mapping[str, Any], seed: int) -> Result:
        """Call the model's method, and turn an error into a result."""
        query = asked.property
        request = self._request
        method: Callable[..., Result] = getattr(model, request.task.action.value)
        if request.draws_samples:
            keywords = {**keywords, "seed": seed}
        if request.explain and asked.may_be_explained:
            keywords = {**keywords, "explain": True, "routes": request.explain.routes}
        try:
            if not request.draws_samples:
                self._refuse_deadlocks(model, self._request.task.exact_engine)
            return method(query, progress=partial(self._show_progress, query), **keywords)
        except Error as error:
            blank = Result(property=query.text, name=query.name, constants={**model.constants, **query.constants})
            return self._failure(error, blank)

    def _show_progress(self, query: Property, progress: Progress) -> None:
        """Pass progress on to the console. A warning of a slow solution also gets what to type for an estimate."""
        if isinstance(progress.warning, SlowSolving) and not self._request.draws_samples:
            kind = kind_of(query._expression)
            if kind:
                progress = replace(progress, warning=f"{progress.warning}: use --rarevent {kind} auto")
        self._console.progress(progress)

    @property
    def _is_repeated(self) -> bool:
        return len(self._request.seeds) > 1

    def _show_size(self, result: Result) -> None:
        """Print the size of the model's chain, the first time that a result knows it."""
        if not self._is_size_shown and result.states:
            self._is_size_shown = True
            self._console.say(text.size_lines(result))

    def _show_answer(self, result: Result, query: Property, *, is_first: bool) -> None:
        """Print a result in full, or as one line if it is one of several repetitions."""
        self._show_size(result)
        has_lines = self._request.test or not result.error  # an error has gone to standard error
        if is_first and has_lines:
            self._console.say(["", *text.heading(result, list(query.constants))])
        if result.error:
            return
        if self._is_repeated:
            self._console.say([text.result_line(result, with_coverage=True)])
        else:
            self._console.say(text.body(result, product=self._product_of_levels(result)))

    def _product_of_levels(self, result: Result) -> str | None:
        """An explained estimate by splitting, multiplied out. That takes time, so it is done only if it is printed."""
        if self._request.explain and result.thresholds and not self._console.json:
            return levels.multiplied_out(result, _MOST_FACTORS)
        return None

    def _sum_up(self, results: Sequence[Result], query: Property) -> None:
        """Print what the repetitions say together, and see whether they pass validation."""
        if self._is_repeated and results and not results[-1].error:
            self._console.say([*text.explanation_lines(results[0]), *text.repetition_summary(results)])
        if coverage_of(results).failed:
            self._exit_codes.add(ExitCode.INVALID)
            self._console.complain("Error", f"validation failed for {query.text}")

    def _export_vector(self, model: Model, query: Query) -> None:
        file = self._request.vector_file
        if not file:
            return
        files = [file]  # which is left with the last property's values, as in PRISM
        if len(self._inputs.selected) != 1 and file != STDOUT:  # each property also gets a file of its own
            files.insert(0, ChainFile(part="", path=file).numbered(query.position + 1))
            self._request.require_no_input(files[0])
        write_vector(model, query.property, files, self._request.task, self._console)

    def _test(self, model: Model, query: Query, result: Result) -> Judgement:
        """Compare a result with the comments above its property, and print the outcome."""
        declarations = self._inputs.declarations
        comments = ""  # a property that the labels name has none
        if declarations:
            comments = comments_above(declarations[query.position])
        judgement = judge(result, comments, model._checked.names)
        self._console.say([f"Testing result: {judgement}"])
        if judgement.outcome is Outcome.FAIL:
            self._console.complain("Error", f"the test of {result.property} failed: {judgement.reason}")
        return judgement

    def _failure(self, error: Error, blank: Result) -> Result:
        """Print an error, and put it into the `blank` result, which says what was being computed."""
        message = error._worded(_advice_on(error))
        ranging = {name: value for name, value in blank.constants.items() if name in self._inputs.ranging}
        if ranging:
            self._console.complain("Error", f"with {assignments(ranging)}: {message}")
        else:
            self._console.complain("Error", message)
        return replace(blank, status="error", error=message)

    def _keep(self, result: Result, judgement: Judgement | None = None) -> None:
        """Add a result to those of the run. If Ctrl-C has cut it short, the run then ends."""
        result.warnings[:0] = self._inputs.warnings
        self._console.results.append(result)
        self._free_samplings(result)
        self._exit_codes.add(_exit_code_of(result, judgement))
        if self._console.interrupted:
            raise KeyboardInterrupt

    def _free_samplings(self, result: Result) -> None:
        """Drop samplings, which hold their chain. Figures need only those of the last case's first repetition."""
        request = self._request
        wants_figures = request.report_file or request.plot_file
        is_first_repetition = request.draws_samples and result.seed == request.seeds[0]
        if not (wants_figures and is_first_repetition and result.details.samplings):
            result.details.samplings.clear()
            return
        plain_cost.plain_cost(result)  # which is kept for the figure of work
        superseded = self._illustrated.get(result.property)
        if superseded is not None:
            superseded.details.samplings.clear()
        self._illustrated[result.property] = result


def _exit_code_of(result: Result, judgement: Judgement | None) -> ExitCode:
    """The code that this result alone would end the run with. There is a `judgement` under -test."""
    if judgement and judgement.outcome is Outcome.FAIL:
        return ExitCode.ERROR
    if result.error:
        is_excused = judgement and judgement.excuses_error
        return ExitCode.DONE if is_excused else ExitCode.ERROR
    if not result.converged or result.status == "undecided" or is_inconclusive(result):
        return ExitCode.SHORT
    return ExitCode.DONE


def _read_within(seconds: float | None, read: Callable[[], T]) -> T:
    """Call `read` under a time limit. Parsing cannot be broken off, so a thread does it, and may be left behind."""
    if seconds is None:
        return read()
    patience = min(max(seconds, _LEAST_SECONDS_TO_READ), threading.TIMEOUT_MAX)
    future = in_background(read)
    if not wait([future], patience).done:
        raise OutOfTime
    return future.result()


def _advice_on(error: Error) -> str:
    """What to type to get round the error, as the end of its message."""
    if isinstance(error, MissingConstants):
        example = ",".join(f"{name}=..." for name in error.names)
        return f"; set it with -const {example}"
    if error._leniency:
        return f"; -noprobchecks {error._leniency}"
    if error._estimable_as:
        return ": use " + ", or ".join(f"--rarevent {kind} auto" for kind in error._estimable_as)
    return ""
