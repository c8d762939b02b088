"""A model, and the questions that it answers."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

from bluemoon import options
from bluemoon.api.chain import Chain
from bluemoon.api.paths import SamplePath, sample_path
from bluemoon.chains.file_names import ChainFiles, chain_files
from bluemoon.errors import ConstantError, OptionError, PropertyError, suggestion
from bluemoon.estimation.queries import Query, query_from_labels, query_of
from bluemoon.files import PathLike, read_text, writing
from bluemoon.language.checked import HIDDEN, CheckedModel
from bluemoon.language.expressions import Expression, Scalar, Type
from bluemoon.language.measures import require_supported
from bluemoon.language.property_checks import Property, check_properties, complete_expression
from bluemoon.language.property_grammar import parse_expression
from bluemoon.language.reading import checked_model, own_properties, read_properties
from bluemoon.language.scope import Scope, require_type
from bluemoon.language.syntax import Constant, Document
from bluemoon.monitor import Monitor
from bluemoon.results import Progress, Result

if TYPE_CHECKING:
    from bluemoon.api.backend import Backend
    from bluemoon.api.exploring import Steering
    from bluemoon.chains.chain import ExplicitChain

Callback = Callable[[Progress], object]


class Model:
    """A DTMC, a CTMC or a stochastic automaton. `load`, `loads`, `importmodel` and `from_matrix` make one.

    Each method that computes takes a `timeout` (seconds, or text such as "5m") and a `progress` callback. When the time
    is up, or on Ctrl-C, it returns what it has, with the status `stopped`.
    """

    def __init__(
        self, checked: CheckedModel, chain: ExplicitChain | None = None, document: Document | None = None
    ) -> None:
        self._checked, self._given_chain, self._document = checked, chain, document
        self._last_parsed: tuple[str, Property] | None = None

    def __repr__(self) -> str:
        return f"<Model: {self.kind.upper()} over {', '.join(self.variables[:8])}{', ...' * (len(self.variables) > 8)}>"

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
        """Those in an automaton's own `properties` block."""
        return check_properties(own_properties(self._document), self._checked, {}) if self._document else []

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
        return Chain(self._backend.chain(Monitor(None, progress)))

    def solve(
        self,
        query: str | Property,
        *,
        engine: str = "auto",
        ifun: str | None = None,
        guide: str | Mapping[str, Scalar] | None = None,
        delta: float | None = None,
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
        """
        checked = self._property(query)
        how = options.solving_of(engine=engine, tolerance=tolerance, ifun=ifun, guide=guide, delta=delta)
        expression, seconds, steering = self._expression(checked), options.timeout_of(timeout), self._steering(how)
        from bluemoon.api import engines, reporting

        backend, monitor = self._backend, Monitor(seconds, progress, options.jobs_of(jobs))
        work = partial(engines.solve, backend, expression, how.engine, steering, monitor)
        return reporting.completed(backend, checked, monitor, engines.blank(how.engine), work)

    def distribution(
        self,
        time: float | None = None,
        *,
        engine: str = "auto",
        ifun: str | None = None,
        guide: str | Mapping[str, Scalar] | None = None,
        delta: float | None = None,
        jobs: int | None = None,
        tolerance: float | None = None,
        timeout: float | str | None = None,
        progress: Callback | None = None,
    ) -> Result:
        """The probability of each state at `time` or, without one, in the long run: see `Result.distribution`.

        The options are those of `solve`.

        >>> bluemoon.load(bluemoon.examples()["five_states"]).distribution(1).distribution
        [({'x': 0}, 0.99), ({'x': 2}, 0.01)]
        """
        how = options.solving_of(engine=engine, tolerance=tolerance, ifun=ifun, guide=guide, delta=delta)
        moment = None if time is None else options.number(time)
        if moment is not None and (not 0 <= moment < math.inf or (self.kind == "dtmc" and moment != int(moment))):
            raise OptionError("the time must be a finite number that is not negative and, in a DTMC, whole")
        title = "steady state" if moment is None else f"distribution at time {moment:g}"
        seconds, steering = options.timeout_of(timeout), self._steering(how)
        from bluemoon.api import engines, reporting

        backend, monitor = self._backend, Monitor(seconds, progress, options.jobs_of(jobs))
        work = partial(engines.distribution, backend, moment, how.engine, steering, monitor)
        return reporting.completed(backend, None, monitor, engines.blank(how.engine, title), work)

    def estimate(
        self,
        query: str | Property | None = None,
        *,
        rarevent: str | None = None,
        strategy: str = "auto",
        confidence: float | str = 0.95,
        precision: float | str = "20%",
        split: int | None = None,
        thresholds: str | Sequence[float] = "ams",
        method: str = "auto",
        effort: int | None = None,
        ifun: str | None = None,
        compose: str | None = None,
        post: str | None = None,
        ci: str | None = None,
        steplimit: int | None = None,
        engine: str = "auto",
        scheduler: Any = None,
        seed: int | None = None,
        jobs: int | None = None,
        validate: bool = False,
        tolerance: float | None = None,
        timeout: float | str | None = None,
        progress: Callback | None = None,
    ) -> Result:
        """Estimate a rare event by importance splitting or, where single transitions are unlikely, weighted sampling.

        `query` is `P`, `S`, `R [F ...]` or `R [S]`, with `=?` or a threshold. Without one, the model's labels name it,
        as a transient or a steady-state query according to `rarevent` ("tr", the default, or "ss"). `precision` is the
        interval's full width: relative as "20%", absolute as a number. The same `seed` gives the same result, also on a
        Dask cluster: `scheduler` is its address or a `distributed.Client`.

        >>> model = bluemoon.load(bluemoon.examples()["tandem_queue"])
        >>> result = model.estimate("S=? [ q2=c ]", precision="5%", seed=1, validate=True)
        >>> f"{result.value:.0e}", f"{result.exact:.4e}", result.converged
        ('1e-07', '9.7349e-08', True)
        """
        settings = options.settings_of(
            strategy=strategy, confidence=confidence, precision=precision, split=split, thresholds=thresholds,
            method=method, effort=effort, ifun=ifun, ci=ci, jobs=jobs, engine=engine, compose=compose, post=post,
            steplimit=steplimit,
        )  # fmt: skip
        kind = None if rarevent is None else options.choice(rarevent, ("tr", "ss"), "kind of query")
        if query is None:
            own = (
                p for p in self.properties if (found := query_of(p._expression)) and found.kind == (kind or found.kind)
            )
            query = next(own, None)
        checked = self._property(query_from_labels(self._checked, kind or "tr") if query is None else query)
        expression, accuracy, seconds = (
            self._expression(checked),
            options.tolerance_of(tolerance),
            options.timeout_of(timeout),
        )
        estimable = self._query(expression, [kind] if kind else ["tr", "ss"], _ESTIMABLE[kind])
        function = self._importance_function(settings.ifun) if settings.strategy == "adhoc" else None
        from bluemoon.api import estimating, reporting
        from bluemoon.estimation.problem import Run

        backend, run = (
            self._backend,
            Run(settings, options.seed_of(seed), Monitor(seconds, progress, settings.jobs), seconds is not None),
        )

        def work() -> Result:
            with estimating.client_of(scheduler) as run.client:
                result = estimating.estimate(backend, estimable, function, run)
            return estimating.validated(result, backend, estimable, expression, accuracy, run) if validate else result

        return reporting.completed(backend, checked, run.monitor, estimating.blank(run), work)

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
        validate: bool = False,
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
        checked, accuracy, seconds = self._property(query), options.tolerance_of(tolerance), options.timeout_of(timeout)
        expression = self._expression(checked)
        estimable = self._query(expression, ["tr", None], "one P or R operator, and no long-run one", quotients=False)
        from bluemoon.api import estimating, reporting
        from bluemoon.estimation.problem import Run

        settings = options.settings_of(strategy="nosplit", engine=engine)
        backend, run = self._backend, Run(settings, options.seed_of(seed), Monitor(seconds, progress), True)

        def work() -> Result:
            result = estimating.simulate(backend, estimable, plan, run)
            return estimating.validated(result, backend, estimable, expression, accuracy, run) if validate else result

        return reporting.completed(backend, checked, run.monitor, estimating.blank(run), work)

    def sample_path(self, steps: int = 1000, *, time: float | None = None, seed: int | None = None) -> SamplePath:
        """One plain run, of at most so many changes of state and, if given, up to `time`.

        >>> path = bluemoon.load(bluemoon.examples()["five_states"], constants={"p": 1}).sample_path()
        >>> path.times.tolist(), path["x"].tolist()
        ([0.0, 1.0, 2.0, 3.0], [1, 2, 3, 4])
        """
        end = math.inf if time is None else options.number(time)
        if not end >= 0:
            raise OptionError(f"the time must be a number that is not negative, not {time!r}")
        return sample_path(
            self._backend, options.whole_number(steps, "steps", 1, 10**7), end, options.seed_of(seed), Monitor()
        )

    def exportmodel(self, files: ChainFiles, *, progress: Callback | None = None) -> None:
        """Write the chain in PRISM's explicit formats: "m.all", "m.tra,sta,lab", or a path for each extension."""
        for path, pieces in self._exported(files, progress):
            with writing(path) as stream:
                stream.writelines(pieces)

    def _steering(self, how: options.Solving) -> Steering:
        function = None if how.ifun is None else self._importance_function(how.ifun)
        guide = self._under(how.guide) if how.guide else None
        from bluemoon.api.exploring import Steering

        return Steering(how.tolerance, function, guide, how.delta)

    def _under(self, guide: Mapping[str, Scalar]) -> CheckedModel:
        """The model with these values for its constants."""
        declared = [constant.name.name for constant in self._document.all(Constant)] if self._document else []
        for name in guide:
            if name not in declared:
                raise ConstantError(
                    f"the guide names no constant of the model: '{name}'{suggestion(str(name), declared)}"
                )
        assert self._document
        changed = checked_model(self._document, {**self._checked.constants, **guide})
        if changed.variables != self._checked.variables:
            raise ConstantError("a guide may change rates and probabilities, but no variable's range or initial value")
        return changed

    def _size(self, timeout: float | None, progress: Callback | None) -> Result:
        from bluemoon.api import reporting

        backend, monitor = self._backend, Monitor(timeout, progress)
        return reporting.completed(
            backend, None, monitor, Result(), lambda: Result(converged=bool(backend.chain(monitor)))
        )

    def _exported(self, files: ChainFiles, progress: Callback | None) -> list[tuple[str, Iterable[str]]]:
        parts = chain_files(files)
        from bluemoon.chains.exporting import Exporter

        monitor = Monitor(None, progress)
        exporter = Exporter(self._backend.chain(monitor), monitor)
        return [file for part, path in parts.items() for file in exporter.files(part, path)]

    @cached_property
    def _backend(self) -> Backend:
        from bluemoon.api.backend import Backend

        return Backend(self._checked, self._given_chain)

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

    def _expression(self, query: Property) -> Expression:
        expression = complete_expression(query)
        require_supported(expression, self._checked)
        return expression

    def _query(self, expression: Expression, kinds: Sequence[str | None], wanted: str, quotients: bool = True) -> Query:
        query = query_of(expression)
        if not query or query.kind not in kinds or (query.divisor and not quotients):
            raise PropertyError(f"this method estimates {wanted}", expression.place)
        return query

    def _importance_function(self, text: str | None) -> Expression:
        if text is not None:
            return Scope(dict(self._checked.names)).check(parse_expression(text, "<ifun>"), Type.DOUBLE, "ifun")
        if "importance" not in self._checked.names:
            raise PropertyError("the strategy 'adhoc' needs ifun, or a formula named importance in the model")
        require_type(self._checked.names["importance"], Type.DOUBLE, "the formula 'importance'")
        return self._checked.names["importance"]


_ESTIMABLE = {None: "P, S, R [F ...] and R [S]", "tr": "P and R [F ...]", "ss": "S and R [S]"}
