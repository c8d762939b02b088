"""Going through the constants, properties and repetitions of a request."""

from __future__ import annotations

import contextlib
import itertools
import math
import threading
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import wait
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, TypeVar

from bluemoon.api.model import Model
from bluemoon.chains.file_names import STDOUT, ChainFile
from bluemoon.cli import expectations
from bluemoon.cli.console import Console
from bluemoon.cli.exit_codes import ExitCode, gravest
from bluemoon.cli.inputs import Inputs
from bluemoon.cli.listings import write_distribution, write_path, write_vector
from bluemoon.cli.outputs import write, write_outputs
from bluemoon.cli.request import Request
from bluemoon.constants import combinations
from bluemoon.errors import ConstantError, Error, MissingConstants, OptionError, PropertyError
from bluemoon.languages.properties import Property
from bluemoon.model.questions import kind_of, query_from_labels
from bluemoon.report import text
from bluemoon.report.validation import coverage_of, is_inconclusive
from bluemoon.results import Result
from bluemoon.support.background import in_background
from bluemoon.support.formatting import as_in_prism, assignments
from bluemoon.support.monitor import OutOfTime, Progress, SlowSolving
from bluemoon.support.resources import LateModule
from bluemoon.values import Scalar

if TYPE_CHECKING:
    from bluemoon.report import levels, plain_cost
else:
    levels, plain_cost = LateModule("report.levels"), LateModule("report.plain_cost")

T = TypeVar("T")
_MOST_FACTORS = 15  # which fit on a wide line
_LEAST_SECONDS_TO_READ = 1  # as much as a timeout may be overrun, so that a tiny one still gets to a result
_KINDS = {"tr": "transient property (P, or R other than R [S])", "ss": "steady-state property (S or R [S])"}


class Runner:
    def __init__(self, request: Request, console: Console) -> None:
        self.request = request
        self.console = console
        self.by_property: dict[int, list[Result]] = {}
        self._codes: set[ExitCode] = set()
        self._size_shown = False
        self._illustrated: dict[str | None, Result] = {}
        self.inputs = _within(request.options["timeout"], lambda: Inputs(request))

    def run(self) -> ExitCode:
        try:
            with contextlib.ExitStack() as stack:
                address = self.request.options.get("scheduler")
                if address:  # one connection serves all results
                    from bluemoon.batches.cluster import connected

                    client = stack.enter_context(connected(address))
                    self.request = replace(self.request, options={**self.request.options, "scheduler": client})
                self._all_models()
        except KeyboardInterrupt:
            self.console.interrupted = True
        self.console.finish()
        if self.console.interrupted:
            self._codes.add(ExitCode.SHORT)
            self.console.complain("Warning", "interrupted")
            self.console.results = self.console.results or [Result(status="stopped", warnings=["interrupted"])]
        write_outputs(
            self.request, list(self.by_property.values()), self.inputs.ranging, self.inputs.source, self.console
        )
        return gravest(self._codes)

    def _all_models(self) -> None:
        inputs = self.inputs
        for warning in inputs.warnings:
            self.console.complain("Warning", warning)
        if inputs.overridden:
            self.console.complain("Note", f"-const overrides the definition of {', '.join(inputs.overridden)}")
        for file in self.request.jani_files:
            export = inputs.as_jani()
            write(file, export.pieces, self.console)
            for warning in export.warnings:
                self.console.complain("Warning", warning)
        for constants in combinations(inputs.model_constants):
            try:
                self._one_model(_within(self.request.options["timeout"], partial(inputs.model, constants)))
            except OptionError:
                raise
            except Error as error:
                if self._only_exports and isinstance(error, MissingConstants):
                    self.console.complain("Note", f"{error.message}, so nothing is computed beside the JANI file")
                    return
                self._keep(self._failure(error, Result(constants=constants)))
                if math.prod(map(len, inputs.model_constants.values())) == 1 or isinstance(
                    error, ConstantError | PropertyError
                ):
                    return

    @property
    def _only_exports(self) -> bool:
        return bool(self.request.jani_files) and self.request.action == "solve" and not self.request.files_of_each_chain

    def _one_model(self, model: Model) -> None:
        request = self.request
        console = self.console
        batches = (self._queries(model, constants) for constants in combinations(self.inputs.property_constants))
        first = next(batches)
        console.say([""] * bool(console.results) + [text.line("Model", f"{request.model_name} ({model.kind.upper()})")])
        console.say([text.line("Constants", assignments(model.constants))] * bool(model.constants))
        self._size_shown = False
        for warning in model.warnings:
            console.complain("Warning", warning)
        if request.path and not write_path(model, request.path, request.path_seed, console):
            self._codes.add(ExitCode.SHORT)
        is_idle = not (first or request.distributions or request.path or request.jani_files)
        if request.nobuild:
            return
        if request.exported or is_idle:
            self._build(model, keep=not (first or request.distributions))
        is_series = sum(time is not None for time, _ in request.distributions) > 1
        for time, file in request.distributions:
            if is_series and time is not None and file not in (None, STDOUT):  # named as PRISM does
                file = f"{file}.{as_in_prism(int(time) if model.kind == 'dtmc' else time)}"
            self._distribution(model, time, file)
        for queries in itertools.chain([first], batches):
            for (position, query), variant in itertools.product(queries, request.variants):
                self._one_property(model, position, query, {**request.options, **variant})

    def _queries(self, model: Model, constants: Mapping[str, Scalar]) -> list[tuple[int, Property]]:
        properties = self.inputs.properties(model, constants)
        kind = self.request.options.get("rarevent")
        chosen = [(position, properties[position]) for position in self.inputs.selected]
        if not chosen and self.request.action == "simulate":
            raise PropertyError("-sim needs a property")
        if not (chosen or self.request.distributions or self.request.exported) and self.request.explores:
            raise OptionError("guided exploration needs a property, or -tr")
        if self.request.explain and not (chosen or kind):
            raise OptionError("--explain needs a property to explain")
        if not kind:
            return chosen
        if not chosen:
            return [(0, model._property(query_from_labels(model._checked, kind)))]
        fitting = [
            (position, p)
            for position, p in chosen
            if kind_of(p._expression) == kind or (p._refusal and self.request.selection)
        ]
        for _, skipped in (entry for entry in chosen if entry not in fitting):
            self.console.complain("Note", f"skipping {skipped.text}, which is no {_KINDS[kind]}")
        if not fitting:
            other = next(filter(None, (kind_of(p._expression) for _, p in chosen)), None)
            remedy = f"; use --rarevent {other}" if other else ""
            raise PropertyError(f"--rarevent {kind} found no {_KINDS[kind]} to estimate{remedy}")
        return fitting

    def _build(self, model: Model, keep: bool) -> None:
        result = model._size(self.request.options["timeout"], self.console.progress)
        self._show_size(result)
        if keep or not result.converged:
            self._keep(result)
        for path, pieces in model._exported(self.request.exported, self.console.progress) if result.converged else ():
            write(path, pieces, self.console)

    def _distribution(self, model: Model, time: float | None, file: str | None) -> None:
        given = self.request.options
        if self.request.action == "solve":
            wanted = given
        else:
            wanted = {k: given.get(k) for k in ("tolerance", "timeout", "jobs")}
        result = model.distribution(
            time, initdist=self.request.initial_distribution, progress=self.console.progress, **wanted
        )
        self._show_size(result)
        self.console.say(["", text.line("Computing", str(result.property))])
        self.console.say(text.body(result, with_distribution=not file))
        if file and result.distribution is not None:
            write_distribution(result, time is None, file, self.console)
        self._keep(result)

    def _one_property(self, model: Model, position: int, query: Property, options: Mapping[str, object]) -> None:
        request = self.request
        console = self.console
        results = list[Result]()
        method: Callable[..., Result] = getattr(model, request.action)
        repeated = request.seeds is not None and len(request.seeds) > 1

        def progress(report: Progress) -> None:
            kind = kind_of(query._expression) if request.action == "solve" else None
            if isinstance(report.warning, SlowSolving) and kind:
                report = replace(report, warning=f"{report.warning}: use --rarevent {kind} auto")
            console.progress(report)

        try:
            for seed in request.seeds or [None]:
                try:
                    seeded = {} if seed is None else {"seed": seed}
                    result = method(query, explain=request.explain, progress=progress, **options, **seeded)
                except Error as error:
                    result = self._failure(
                        error, Result(query.text, query.name, {**model.constants, **query.constants})
                    )
                self._show_size(result)
                if not results and (request.test or not result.error):
                    console.say(["", *text.heading(result, list(query.constants))])
                if not result.error:
                    console.say([text.result_line(result, judged=True)] if repeated else self._body(result))
                results.append(result)
                self.by_property.setdefault(position, []).append(result)
                self._keep(result, self._test(model, position, result) if request.test else None)
                if result.error:
                    return
                file = request.vector_file
                if file:  # with several properties, the files are numbered
                    if len(self.inputs.selected) == 1:
                        file = file
                    else:
                        file = ChainFile("", file).numbered(position + 1)
                    write_vector(model, query, file, request, console)
        finally:
            if repeated and results and not results[-1].error:
                console.say([*text.explanation_lines(results[0]), *text.repetition_summary(results)])
            if coverage_of(results).failed:
                self._codes.add(ExitCode.INVALID)
                console.complain("Error", f"validation failed for {query.text}")

    def _body(self, result: Result) -> Iterable[str]:
        """An explained estimate by splitting is also multiplied out."""
        if not (self.request.explain and result.thresholds) or self.console.json:
            return text.body(result)
        return text.body(result, product=levels.multiplied_out(result, _MOST_FACTORS))

    def _test(self, model: Model, position: int, result: Result) -> bool:
        declarations = self.inputs.declarations
        if declarations:
            comments = expectations.comments_above(declarations[position])
        else:
            comments = ""
        passed, words = expectations.judge(result, comments, model._checked.names)
        self.console.say([f"Testing result: {words}"])
        if words.startswith("FAIL"):
            self.console.complain("Error", f"the test of {result.property} failed{words.removeprefix('FAIL')}")
        return passed

    def _failure(self, error: Error, blank: Result) -> Result:
        message = error._worded(_advice_on(error))
        ranging = {name: value for name, value in blank.constants.items() if name in self.inputs.ranging}
        self.console.complain("Error", f"with {assignments(ranging)}: {message}" if ranging else message)
        return replace(blank, status="error", error=message)

    def _keep(self, result: Result, passed: bool | None = None) -> None:
        result.warnings[:0] = self.inputs.warnings
        self.console.results.append(result)
        self._forget_samplings(result)
        if passed is False or (result.error and passed is None):
            self._codes.add(ExitCode.ERROR)
        elif not result.error and (not result.converged or result.status == "undecided" or is_inconclusive(result)):
            self._codes.add(ExitCode.SHORT)
        if self.console.interrupted:
            raise KeyboardInterrupt

    def _forget_samplings(self, result: Result) -> None:
        """Samplings hold their chain, so only those for the figures are kept: the last case's first repetition."""
        request = self.request
        forgotten = result
        if (
            (request.report_file or request.plot_file)
            and result.details.samplings
            and request.seeds
            and result.seed == request.seeds[0]
        ):
            plain_cost.plain_cost(result)  # which is kept for the figure of work
            forgotten = self._illustrated.get(result.property, Result())
            self._illustrated[result.property] = result
        forgotten.details.samplings.clear()

    def _show_size(self, result: Result) -> None:
        if not self._size_shown and result.states:
            self._size_shown = True
            self.console.say(text.size_lines(result))


def _within(seconds: float | None, read: Callable[[], T]) -> T:
    """Parsing cannot be broken off, so under a time limit a thread does it, and may be left behind."""
    if seconds is None:
        return read()
    future = in_background(read)
    if not wait([future], min(max(seconds, _LEAST_SECONDS_TO_READ), threading.TIMEOUT_MAX)).done:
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
