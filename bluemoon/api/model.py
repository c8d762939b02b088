"""A model, and the questions that it answers."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, overload

from bluemoon import options
from bluemoon.api.chain import Chain
from bluemoon.api.paths import SamplePath
from bluemoon.chains.file_names import ChainFile, ChainFiles, Style, chain_files
from bluemoon.engines.steering import Steering, importance_function, steering_of
from bluemoon.errors import OptionError, PropertyError
from bluemoon.estimation.context import Context
from bluemoon.findings import Finding
from bluemoon.languages.properties import Property, check_properties, complete_expression
from bluemoon.languages.reading import checked_properties, jani_export, own_properties, read_properties
from bluemoon.languages.syntax import Document
from bluemoon.model.checked import HIDDEN, CheckedModel
from bluemoon.model.expressions import Expression
from bluemoon.model.questions import Question, kind_of, query_from_labels, question_of
from bluemoon.results import Repetitions, Result, repeated, result_of
from bluemoon.support.files import PathLike, read_text, writing
from bluemoon.support.monitor import Monitor, Progress
from bluemoon.values import Scalar

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from bluemoon.batches.cluster import Scheduler
    from bluemoon.chains.chain import ExplicitChain
    from bluemoon.engines.answering import Answerer

Callback = Callable[[Progress], object]


class Model:
    """A DTMC, a CTMC or a stochastic automaton. `load`, `loads`, `importmodel` and `from_matrix` make one.

    Each method that computes takes a `timeout` (seconds, or text such as "5m") and a `progress` callback. When the time
    is up, or on Ctrl-C, it returns what it has, with the status `stopped`.
    """

    def __init__(
        self, checked: CheckedModel, chain: ExplicitChain | None = None, document: Document | None = None
    ) -> None:
        self._checked = checked
        self._given_chain = chain
        self._document = document
        self._last_parsed: tuple[str, Property] | None = None
        self._extensions: dict[Property, Model] = {}

    def __repr__(self) -> str:
        return f"<Model: {self.kind.upper()} over {', '.join(self.variables[:8])}{', ...' * (len(self.variables) > 8)}>"

    def __getstate__(self) -> dict[str, object]:
        """Machine code cannot be pickled, so a copy compiles and builds anew."""
        return {name: value for name, value in vars(self).items() if name != "_answerer"}

    @property
    def kind(self) -> str:
        """`"dtmc"`, `"ctmc"` or `"iosa"`."""
        return self._checked.kind

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the variables: the globals, then those of each module."""
        return tuple(variable.name for variable in self._checked.variables if variable.module != HIDDEN)

    @property
    def constants(self) -> Mapping[str, Scalar]:
        """The constants that were given values from outside."""
        return dict(self._checked.constants)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What was odd when loading. Each result repeats these."""
        return self._checked.warnings

    @cached_property
    def properties(self) -> list[Property]:
        """Those of a JANI file, or in an automaton's own `properties` block."""
        if self._document:
            return checked_properties(own_properties(self._document), self._checked, {})
        return []

    def load_properties(self, path: PathLike, *, constants: Mapping[str, Scalar] | None = None) -> list[Property]:
        """The properties in a file, to pass to `solve` or `estimate`. `constants` are for that file's own."""
        return check_properties(
            read_properties(read_text(path, "property file"), str(path), self.kind == "iosa"),
            self._checked,
            constants or {},
        )

    def loads_properties(self, text: str, *, constants: Mapping[str, Scalar] | None = None) -> list[Property]:
        """As `load_properties`, from a text."""
        return check_properties(
            read_properties(text, "<property>", self.kind == "iosa"), self._checked, constants or {}
        )

    def chain(self, *, progress: Callback | None = None) -> Chain:
        """The explicit chain, which is built on first use.

        >>> bluemoon.load(bluemoon.examples()["five_states"]).chain()
        <Chain: DTMC of 5 states and 8 transitions>
        """
        return Chain(self._answerer.backend.chain(Monitor(None, progress)))

    def solve(
        self,
        query: str | Property,
        *,
        engine: str = "auto",
        ifun: str | None = None,
        guide: str | Mapping[str, Scalar] | None = None,
        delta: float | None = None,
        explain: bool = False,
        jobs: int | None = None,
        tolerance: float | None = None,
        timeout: float | str | None = None,
        progress: Callback | None = None,
    ) -> Result:
        """The exact value of any PCTL or CSL property, to the relative `tolerance` (default 1e-9).

        >>> model = bluemoon.load(bluemoon.examples()["five_states"], constants={"p": 0.5})
        >>> model.solve("P=? [ F x=4 ]").value, model.solve("P>0 [ F<=2 x=4 ]").value
        (0.25, False)

        The engine "guided", which "auto" turns to if the chain is too large, explores only the states that matter and
        gives certain bounds, to 1e-7 by default. `ifun` or `guide` (other values for constants) may steer it, and
        `delta` fixes its threshold.

        >>> queue = bluemoon.loads("ctmc module m n : int; [] true -> 1 : (n'=n+1); [] n>0 -> n : (n'=n-1); endmodule")
        >>> result = queue.solve("P=? [ F<=10 n>=40 ]", engine="guided")
        >>> f"{result.interval.low:.6e}", f"{result.interval.high:.6e}"
        ('1.014782e-46', '1.014782e-46')

        With `explain`, the result also has the `routes` to the goal, and its `sensitivity` to each double constant.

        >>> explained = model.solve("P=? [ F x=4 ]", explain=True)
        >>> [(entry.name, round(entry.elasticity, 4)) for entry in explained.sensitivity]
        [('p', 3.0)]
        """
        self, checked = self._hosted(query)
        how = options.solving_of(engine=engine, tolerance=tolerance, ifun=ifun, guide=guide, delta=delta)
        question = self._question(checked)
        steering = steering_of(how, self._checked, self._document)
        return result_of(
            self._answerer.solve(checked, question, steering, explain, self._monitor(timeout, progress, jobs))
        )

    def distribution(
        self,
        time: float | None = None,
        *,
        engine: str = "auto",
        ifun: str | None = None,
        guide: str | Mapping[str, Scalar] | None = None,
        delta: float | None = None,
        initdist: PathLike | None = None,
        jobs: int | None = None,
        tolerance: float | None = None,
        timeout: float | str | None = None,
        progress: Callback | None = None,
    ) -> Result:
        """The probability of each state at `time` or, without one, in the long run: see `Result.distribution`.

        `initdist` names a file with a probability for each state to start in. The other options are those of `solve`.

        >>> bluemoon.load(bluemoon.examples()["five_states"]).distribution(1).distribution
        [({'x': 0}, 0.99), ({'x': 2}, 0.01)]
        """
        how = options.solving_of(engine=engine, tolerance=tolerance, ifun=ifun, guide=guide, delta=delta)
        moment = None if time is None else options.number(time)
        if moment is not None and (not 0 <= moment < math.inf or (self.kind == "dtmc" and moment != int(moment))):
            raise OptionError("the time must be a finite number that is not negative and, in a DTMC, whole")
        steering = steering_of(how, self._checked, self._document)
        if initdist is not None and how.engine == "guided":
            raise OptionError("an initial distribution numbers the states of the whole chain, so it needs that chain")
        monitor = self._monitor(timeout, progress, jobs)
        start = None if initdist is None else os.fspath(initdist)
        return result_of(self._answerer.distribution(moment, start, steering, monitor))

    @overload
    def estimate(self, query: str | Property | None = None, *, repeat: None = None, **options: Any) -> Result: ...

    @overload
    def estimate(self, query: str | Property | None = None, *, repeat: int, **options: Any) -> Repetitions: ...

    def estimate(  # type: ignore[misc]  # the overloads say only that `repeat` decides what is returned
        self,
        query: str | Property | None = None,
        *,
        rarevent: str | None = None,
        strategy: str = "auto",
        confidence: float | str = 0.95,
        precision: float | str = "20%",
        split: int | None = None,
        thresholds: str | Sequence[float] | Sequence[tuple[float, int]] | Result = "ams",
        method: str = "auto",
        effort: int | None = None,
        ifun: str | ArrayLike | None = None,
        compose: str | None = None,
        post: str | None = None,
        ci: str | None = None,
        steplimit: int | None = None,
        samples: int | None = None,
        engine: str = "auto",
        scheduler: Scheduler | None = None,
        seed: int | None = None,
        repeat: int | None = None,
        jobs: int | None = None,
        validate: bool = False,
        explain: bool = False,
        tolerance: float | None = None,
        timeout: float | str | None = None,
        progress: Callback | None = None,
    ) -> Result | Repetitions:
        """Estimate a rare event by importance splitting, weighted sampling, or particles with a learnt importance.

        `query` is `P`, `S` or `R`, with `=?` or a threshold. Without one, the model's labels name it,
        as a transient or a steady-state query according to `rarevent` ("tr", the default, or "ss"). `precision` is the
        interval's full width: relative as "20%", absolute as a number. The same `seed` gives the same result, also on a
        Dask cluster: `scheduler` is its address or a `distributed.Client`.

        >>> model = bluemoon.load(bluemoon.examples()["tandem_queue"])
        >>> result = model.estimate("S=? [ q2=c ]", precision="5%", seed=1, validate=True)
        >>> f"{result.value:.0e}", f"{result.exact:.4e}", result.converged
        ('1e-07', '9.7349e-08', True)

        `repeat` gives a list of so many estimates, with the seeds counting up. `samples` fixes their number in place
        of a precision. `thresholds` may be an earlier result, whose thresholds and factors are used without a pilot.
        `ifun` is an expression, or an array with a value for each state of `chain()`. `explain` fills the result's
        `routes` and `sensitivity`.

        >>> again = model.estimate("S=? [ q2=c ]", thresholds=result, samples=50_000, repeat=3, seed=2)
        >>> [(one.seed, one.samples, one.thresholds == result.thresholds) for one in again]
        [(2, 50000, True), (3, 50000, True), (4, 50000, True)]
        """
        if isinstance(thresholds, Result):
            thresholds, strategy = self._reused(thresholds, strategy, ifun)
        settings = options.settings_of(
            strategy=strategy, confidence=confidence, precision=precision, split=split, thresholds=thresholds,
            method=method, effort=effort, ifun=ifun, ci=ci, jobs=jobs, engine=engine, compose=compose, post=post,
            steplimit=steplimit, samples=samples,
        )  # fmt: skip
        if rarevent is None:
            kind = None
        else:
            kind = options.choice(rarevent, ("tr", "ss"), "kind of query")
        kinds = [kind] if kind else ["tr", "ss"]
        if query is None:
            own = (found for found in self.properties if kind_of(found._expression) in kinds)
            query = next(own, None) or query_from_labels(self._checked, kinds[0])
        self, checked = self._hosted(query)
        validation = Steering(options.tolerance_of(tolerance))
        question = self._estimable(checked, kinds, _ESTIMABLE[kind])
        is_written = settings.strategy == "adhoc" and not settings.importance
        if is_written:
            function = importance_function(settings.ifun, self._checked)
        else:
            function = None

        def estimated(seed: int) -> Finding:
            context = Context(settings, seed, self._monitor(timeout, progress, settings.jobs), function)
            return self._answerer.estimate(
                checked, question, context, validation if validate else None, explain, scheduler
            )

        return repeated(estimated, seed, repeat)

    def _reused(self, earlier: Result, strategy: str, ifun: object) -> tuple[list[tuple[float, int]], str]:
        """Its thresholds, and the strategy whose importance they refer to."""
        if not earlier.thresholds or not earlier.importance:
            raise OptionError("that result has no thresholds to reuse, since it did not split")
        is_nameless = self.kind == "iosa" and earlier.importance == "sweeps" and earlier.states is None
        if strategy not in ("auto", earlier.importance) or (ifun is not None and earlier.importance != "adhoc"):
            raise OptionError(
                f"those thresholds are values of the importance '{earlier.importance}', so they need that"
            )
        return earlier.thresholds, "auto" if is_nameless else earlier.importance

    def simulate(
        self,
        query: str | Property,
        *,
        simmethod: str | None = None,
        simsamples: int | None = None,
        simconf: float | None = None,
        simwidth: float | None = None,
        simapprox: float | None = None,
        simpathlen: int | None = None,
        engine: str = "auto",
        seed: int | None = None,
        jobs: int | None = None,
        validate: bool = False,
        explain: bool = False,
        tolerance: float | None = None,
        timeout: float | str | None = None,
        progress: Callback | None = None,
    ) -> Result:
        """PRISM's statistical model checking of `P` and `R`, from plain runs.

        As there, `simconf` is the probability of an error (0.01) and `simwidth` the interval's absolute half-width.
        """
        plan = options.sampling_plan_of(
            simmethod=simmethod, simsamples=simsamples, simconf=simconf, simwidth=simwidth, simapprox=simapprox,
            simpathlen=simpathlen,
        )  # fmt: skip
        self, checked = self._hosted(query)
        validation = Steering(options.tolerance_of(tolerance))
        question = self._estimable(checked, ["tr"], "one P or R operator, and no long-run one", quotients=False)
        settings = replace(options.settings_of(strategy="nosplit", engine=engine, jobs=jobs), whole_runs=True)
        context = Context(settings, options.seed_of(seed), self._monitor(timeout, progress, settings.jobs))
        return result_of(
            self._answerer.estimate(checked, question, context, validation if validate else None, explain, plain=plan)
        )

    def sample_path(self, steps: int = 1000, *, time: float | None = None, seed: int | None = None) -> SamplePath:
        """One plain run, of at most so many changes of state and, if given, up to `time`.

        >>> path = bluemoon.load(bluemoon.examples()["five_states"], constants={"p": 1}).sample_path()
        >>> path.times.tolist(), path["x"].tolist()
        ([0.0, 1.0, 2.0, 3.0], [1, 2, 3, 4])
        """
        end = math.inf if time is None else options.number(time)
        if not end >= 0:
            raise OptionError(f"the time must be a number that is not negative, not {time!r}")
        length = options.whole_number(steps, "steps", 1, 10**7)
        seed = options.seed_of(seed)
        times, states = self._answerer.path(length, end, seed)
        return SamplePath(self.variables, times, states[:, : len(self.variables)])

    def exportmodel(
        self, files: ChainFiles, *, properties: str | None = None, progress: Callback | None = None
    ) -> None:
        """Write the chain in PRISM's explicit formats: "m.all", "m.tra,sta,lab", or a path for each extension.

        "m.dot" is a picture of the chain for Graphviz. "m.jani" is the model itself, with the text of `properties`.
        """
        listed = chain_files(files, Style(), self._document.source.name if self._document else "model")
        texts = self._exported([file for file in listed if file.part != "jani"], progress)
        for file in (file for file in listed if file.part == "jani"):
            if properties is None:
                document = None
            else:
                document = read_properties(properties, "<property>", False)
            export = jani_export(self._document, self.constants, document)
            texts.append((file.path, export.pieces))
            for warning in export.warnings:
                warnings.warn(warning, stacklevel=2)
        for path, pieces in texts:
            with writing(path) as stream:
                stream.writelines(pieces)

    def _paths_with_actions(self, steps: int, time: float, seed: int) -> Iterator[tuple[SamplePath, bool]]:
        """Each with whether it ends in a deadlock."""
        for times, states, actions, is_stuck in self._answerer.paths_with_actions(steps, time, seed):
            yield SamplePath(self.variables, times, states, actions), is_stuck

    def _size(self, timeout: float | None, progress: Callback | None) -> Result:
        return result_of(self._answerer.size(Monitor(timeout, progress)))

    def _exported(self, files: Sequence[ChainFile], progress: Callback | None) -> list[tuple[str, Iterable[str]]]:
        if files:
            return self._answerer.exported(files, Monitor(None, progress))
        return []

    @cached_property
    def _answerer(self) -> Answerer:
        from bluemoon.engines.answering import Answerer  # numba and SciPy load here, after the input has been checked

        return Answerer(self._checked, self._given_chain)

    def _monitor(self, timeout: float | str | None, progress: Callback | None, jobs: int | None) -> Monitor:
        seconds, threads, _ = options.timeout_of(timeout), options.jobs_of(jobs), self._answerer  # loading is not timed
        return Monitor(seconds, progress, threads)

    def _property(self, query: str | Property) -> Property:
        if isinstance(query, Property):
            if query._model is not self._checked:
                raise PropertyError("this property was loaded for another model; pass its text instead")
            return query
        if not isinstance(query, str):
            raise OptionError(f"a query is a text or a Property, not {type(query).__name__}")
        if not self._last_parsed or self._last_parsed[0] != query:
            found = self.loads_properties(query)
            if len(found) != 1:
                raise PropertyError(f"expected one property, but found {len(found)}")
            self._last_parsed = query, found[0]
        return self._last_parsed[1]

    def _hosted(self, query: str | Property) -> tuple[Model, Property]:
        """The property and the model that answers it, which has a counter more if the property bounds a reward."""
        checked = self._property(query)
        if checked._extended and checked not in self._extensions:
            self._extensions[checked] = Model(checked._extended)
        return self._extensions.get(checked, self), checked

    def _question(self, query: Property) -> Question | Expression:
        return question_of(complete_expression(query), self._checked)

    def _estimable(self, query: Property, kinds: Sequence[str], wanted: str, quotients: bool = True) -> Question:
        question = self._question(query)
        expression = question.expression if isinstance(question, Question) else question
        if (
            not isinstance(question, Question)
            or kind_of(expression) not in kinds
            or (question.divisor and not quotients)
        ):
            raise PropertyError(f"this method estimates {wanted}", expression.place)
        return question


_ESTIMABLE = {None: "P, S and R", "tr": "P, R [F ...], R [C<=T] and R [I=T]", "ss": "S and R [S]"}
