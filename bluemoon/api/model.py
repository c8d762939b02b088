"""A model, and the questions that it answers. Pickled models name this module, so it keeps its place."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, overload

from bluemoon import option_values, options
from bluemoon.api.chain import Chain
from bluemoon.api.definitions import ModelDefinition, PropertyFile, Stored
from bluemoon.api.paths import SamplePath
from bluemoon.api.precompiling import likely_job
from bluemoon.chains.file_names import ChainFile, ChainFiles, Style, chain_files
from bluemoon.engines.steering import Steering, importance_function, steering_of
from bluemoon.errors import Error, OptionError, PropertyError
from bluemoon.estimation.context import Context
from bluemoon.findings import Finding
from bluemoon.languages.jani.exporting import Export
from bluemoon.languages.properties import Property, complete_expression
from bluemoon.languages.reading import jani_export, read_properties
from bluemoon.languages.syntax import Document
from bluemoon.model.checked import HIDDEN, CheckedModel
from bluemoon.model.expressions import Expression
from bluemoon.model.questions import Question, kind_of, query_from_labels, question_of
from bluemoon.options import (
    EstimateEngine,
    IntervalKind,
    Method,
    OnInterrupt,
    QueryKind,
    SimMethod,
    SolveEngine,
    Strategy,
    ThresholdMethod,
)
from bluemoon.results import Repetitions, Result, repeated, result_of
from bluemoon.support.compiling_ahead import AHEAD
from bluemoon.support.files import PathLike, read_text, writing
from bluemoon.support.garbage import SWEEPER
from bluemoon.support.monitor import Monitor, Progress
from bluemoon.support.resources import LateModule
from bluemoon.values import Scalar

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from bluemoon.batches.cluster import Scheduler
    from bluemoon.chains.chain import ExplicitChain
    from bluemoon.engines import deadlocks
    from bluemoon.engines.answering import Answerer
    from bluemoon.engines.path_steps import PathSteps
else:
    deadlocks = LateModule("engines.deadlocks")

Callback = Callable[[Progress], object]
Thresholds = ThresholdMethod | str | Sequence[float] | Sequence[tuple[float, int]] | Result

_MOST_VARIABLES_SHOWN = 8  # which fit on a line
_MOST_STATES_TO_SHOW = 10_000  # that the ranges allow. Building so many takes no noticeable time


class _Estimable(NamedTuple):
    """The properties that a method can estimate: their `kinds`, the `words` for them, and whether one may divide."""

    kinds: tuple[QueryKind, ...]
    words: str
    takes_quotients: bool = True


_ESTIMABLE_BY_KIND = {
    None: _Estimable(options.QUERY_KINDS, "P, S and R"),
    "tr": _Estimable(("tr",), "P, R [F ...], R [C<=T] and R [I=T]"),
    "ss": _Estimable(("ss",), "S and R [S]"),
}
_ESTIMABLE_BY_PLAIN_RUNS = _Estimable(("tr",), "one P or R operator, and no long-run one", takes_quotients=False)


class PathWithActions(NamedTuple):
    """A path whose transitions are named, whether it ends in a deadlock, and what more is known of its `steps`."""

    path: SamplePath
    is_stuck: bool
    steps: PathSteps


class Model:
    """A DTMC, a CTMC or a stochastic automaton.

    `load`, `loads`, `importmodel` and `from_matrix` make one. The constructor is not for users.

    When a method's `timeout` is up, or on Ctrl-C, it returns what it has, with the status "stopped". A model can be
    pickled and copied, and the copy then compiles its code and builds its chain anew.

    Attributes
    ----------
    kind : {"dtmc", "ctmc", "iosa"}
        The type of the model. "iosa" is a stochastic automaton.
    variables : tuple of str
        The names of the variables: the globals, then those of each module.
    constants : mapping of str to bool, int or float
        The constants that were given values from outside.
    warnings : tuple of str
        What was odd when loading. Each result repeats these.
    properties : list of Property
        The properties of a JANI file, or those in an automaton's own ``properties`` block.

    Examples
    --------
    >>> model = bluemoon.load(bluemoon.examples()["tandem_queue"], constants={"c": 10})
    >>> model.kind, model.variables, model.constants
    ('ctmc', ('q1', 'q2'), {'c': 10})
    """

    def __init__(
        self, checked: CheckedModel, chain: ExplicitChain | None = None, document: Document | None = None
    ) -> None:
        self._begin_with(ModelDefinition(checked=checked, chain=chain, document=document))

    def _begin_with(self, definition: ModelDefinition) -> None:
        self._definition = definition
        self._checked = definition.checked
        self._document = definition.document
        self._last_parsed: dict[str, Property] = {}  # at most one, so that repeated calls share their work
        self._extensions: dict[Property, Model] = {}  # see `_host_of`

    def __getstate__(self) -> Stored | tuple[Stored, Stored]:
        """A pickle holds what the model was made from, as `definitions.py` describes, and the user's own attributes."""
        if attributes := _users_attributes(vars(self)):
            return self._definition.stored(), attributes
        return self._definition.stored()

    def __setstate__(self, state: Stored | tuple[Stored, Stored]) -> None:
        attributes: Stored = {}
        if isinstance(state, tuple):
            state, attributes = state
        elif "version" not in state:
            attributes = _users_attributes(state)
        self._begin_with(ModelDefinition.restored(state))
        vars(self).update(attributes)

    def __repr__(self) -> str:
        names = list(self.variables[:_MOST_VARIABLES_SHOWN])
        if len(names) < len(self.variables):
            names.append("...")
        return f"<Model: {self.kind.upper()} over {', '.join(names)}>"

    def _repr_html_(self) -> str:
        """What a notebook shows. The chain is built for that only if the variables' ranges show it to be small."""
        from bluemoon.report.portraits import model_html

        chain = self._answerer.backend.built
        most_states = math.prod(variable.high - variable.low + 1 for variable in self._checked.variables)
        if not chain and most_states <= _MOST_STATES_TO_SHOW:
            with suppress(Error):  # which the first question will report
                chain = self._answerer.backend.chain(Monitor())
        return model_html(self._checked, chain)

    @property
    def kind(self) -> str:
        """The type of the model: "dtmc", "ctmc", or "iosa" for a stochastic automaton."""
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
        """The properties of a JANI file, or those in an automaton's own ``properties`` block."""
        return PropertyFile(self._definition).properties()

    def load_properties(self, path: PathLike, *, constants: Mapping[str, Scalar] | None = None) -> list[Property]:
        """Read the properties in a file, and check them against this model.

        Parameters
        ----------
        path : str or os.PathLike
            A property file, as PRISM reads it.
        constants : mapping of str to bool, int or float, optional
            Values for the constants that this file declares.

        Returns
        -------
        list of Property
            The properties in their order. Each can be the query of `solve`, `estimate` or `simulate`, on this model.

        Raises
        ------
        FileError
            If the file cannot be read.
        ParseError
            If the text does not follow the grammar.
        ModelError
            If a property has an unknown name or a wrong type.

        Examples
        --------
        >>> from pathlib import Path
        >>> _ = Path("five.props").write_text('"reach": P=? [ F x=4 ]')
        >>> model = bluemoon.load(bluemoon.examples()["five_states"])
        >>> [query.name for query in model.load_properties("five.props")]
        ['reach']
        """
        text = read_text(path, "property file")
        return PropertyFile(self._definition, text=text, file=str(path), constants=constants or {}).properties()

    def loads_properties(self, text: str, *, constants: Mapping[str, Scalar] | None = None) -> list[Property]:
        """Read properties from a string, as `load_properties` does from a file.

        Parameters
        ----------
        text : str
            What a property file would hold.
        constants : mapping of str to bool, int or float, optional
            Values for the constants that this text declares.

        Returns
        -------
        list of Property
            The properties in their order.

        Raises
        ------
        ParseError
            If the text does not follow the grammar.
        ModelError
            If a property has an unknown name or a wrong type.

        Examples
        --------
        >>> model = bluemoon.load(bluemoon.examples()["five_states"], constants={"p": 0.5})
        >>> (query,) = model.loads_properties("const int k; P=? [ F<=k x=4 ]", constants={"k": 3})
        >>> model.solve(query).value
        0.125
        """
        if not isinstance(text, str):
            raise OptionError(f"the text of properties must be a str, not {type(text).__name__}")
        return PropertyFile(self._definition, text=text, constants=constants or {}).properties()

    def chain(self, *, progress: Callback | None = None) -> Chain:
        """Give the explicit chain, which is built on first use.

        Parameters
        ----------
        progress : callable, optional
            Gets a `Progress` about ten times a second while the chain is built.

        Returns
        -------
        Chain
            All reachable states, with their transitions and labels.

        Raises
        ------
        ModelError
            If a command goes wrong in a reachable state, as by leaving a variable's range.
        PropertyError
            If the model is an automaton whose clocks are not all exponential.
        LimitError
            If the chain does not fit in memory.

        Examples
        --------
        >>> bluemoon.load(bluemoon.examples()["five_states"]).chain()
        <Chain: DTMC of 5 states and 8 transitions>
        """
        return Chain(self._answerer.backend.chain(Monitor(None, progress)))

    def solve(
        self,
        query: str | Property,
        *,
        engine: SolveEngine = "auto",
        ifun: str | None = None,
        guide: str | Mapping[str, Scalar] | None = None,
        delta: float | None = None,
        explain: bool = False,
        routes: int | None = None,
        jobs: int | None = None,
        tolerance: float | None = None,
        timeout: float | str | None = None,
        interrupt: OnInterrupt = "return",
        progress: Callback | None = None,
    ) -> Result:
        """Find the exact value of a property numerically.

        Parameters
        ----------
        query : str or Property
            One property, as a text or as it was loaded for this model.
        engine : {"auto", "explicit", "guided", "modular"}, default "auto"
            "explicit" builds the whole chain. "modular" solves a model's independent parts, and joins them. "guided"
            explores only the states that matter, and gives bounds that are certain. "auto" turns to those two if the
            chain is large, and to "guided" if `ifun`, `guide` or `delta` is given.
        ifun : str, optional
            An expression over the model's variables that grows towards the goal, to steer a guided exploration.
        guide : str or mapping of str to float, optional
            Other values for constants, as in "lambda=0.48,mu2=0.04", under which the goal is not rare. They steer a
            guided exploration, in place of `ifun`.
        delta : float, optional
            A fixed threshold for a guided exploration, whose region then grows only until no state outside it has
            this share.
        explain : bool, default False
            Also fill the result's `routes` and `sensitivity`.
        routes : int, optional
            List up to so many routes, however small they are. This implies `explain`.
        jobs : int, optional
            The number of threads, for time bounds on large chains. The default is one for each core.
        tolerance : float, optional
            The relative accuracy. The default is 1e-9, or 1e-7 in a guided exploration.
        timeout : float or str, optional
            A time limit in seconds, or a text such as "5m" or "2h". The result is then what there is so far.
        interrupt : {"return", "raise"}, default "return"
            What Ctrl-C does. "return" gives what there is so far, with the status "stopped". "raise" lets the
            KeyboardInterrupt through, so that it also ends a loop of several calls.
        progress : callable, optional
            Gets a `Progress` about ten times a second, and once for each warning.

        Returns
        -------
        Result
            The value or the verdict, with its status.

        Raises
        ------
        OptionError
            If an option has a value that it cannot take, or does not go with another.
        ParseError
            If the query does not follow the grammar.
        ModelError
            If the query has an unknown name or a wrong type, or a command goes wrong in a reachable state.
        PropertyError
            If the query cannot be solved, or was loaded for another model.
        LimitError
            If the memory runs out.

        Examples
        --------
        >>> model = bluemoon.load(bluemoon.examples()["five_states"], constants={"p": 0.5})
        >>> model.solve("P=? [ F x=4 ]").value, model.solve("P>0 [ F<=2 x=4 ]").value
        (0.25, False)

        A guided exploration also bounds the value on an infinite chain.

        >>> queue = bluemoon.loads("ctmc module m n : int; [] true -> 1 : (n'=n+1); [] n>0 -> n : (n'=n-1); endmodule")
        >>> result = queue.solve("P=? [ F<=10 n>=40 ]", engine="guided")
        >>> f"{result.interval.low:.6e}", f"{result.interval.high:.6e}"
        ('1.014782e-46', '1.014782e-46')

        An explanation tells the effect of each constant.

        >>> explained = model.solve("P=? [ F x=4 ]", explain=True)
        >>> [(entry.name, round(entry.elasticity, 4)) for entry in explained.sensitivity]
        [('p', 3.0)]
        """
        checked_query = self._property(query)
        host = self._host_of(checked_query)
        solving = options.solving_of(engine=engine, tolerance=tolerance, ifun=ifun, guide=guide, delta=delta)
        explanation = options.explanation_of(explain, routes)
        question = host._question(checked_query)
        steering = steering_of(solving, host._checked, host._document)
        job = likely_job(host._checked, None, is_explained=bool(explanation))
        with host._running(job, jobs, timeout, interrupt, progress) as monitor:
            finding = host._answerer.solve(checked_query, question, steering, explain=explanation, monitor=monitor)
        return result_of(finding)

    def distribution(
        self,
        time: float | None = None,
        *,
        engine: SolveEngine = "auto",
        ifun: str | None = None,
        guide: str | Mapping[str, Scalar] | None = None,
        delta: float | None = None,
        initdist: PathLike | None = None,
        jobs: int | None = None,
        tolerance: float | None = None,
        timeout: float | str | None = None,
        interrupt: OnInterrupt = "return",
        progress: Callback | None = None,
    ) -> Result:
        """Find the probability of each state, at some time or in the long run.

        Parameters
        ----------
        time : float, optional
            The time, which in a DTMC is a whole number of steps. Without one, it is the steady-state distribution.
        engine : {"auto", "explicit", "guided"}, default "auto"
            Whether to build the whole chain or only the part that matters, as in `solve`.
        ifun : str, optional
            An expression that steers a guided exploration, as in `solve`.
        guide : str or mapping of str to float, optional
            Other values for constants that steer a guided exploration, as in `solve`.
        delta : float, optional
            A fixed threshold for a guided exploration, as in `solve`.
        initdist : str or os.PathLike, optional
            A file with the probability of starting in each state, one on each line in PRISM's order. It needs the
            whole chain.
        jobs : int, optional
            The number of threads, on large chains. The default is one for each core.
        tolerance : float, optional
            The relative accuracy. The default is 1e-9, or 1e-7 in a guided exploration.
        timeout : float or str, optional
            A time limit in seconds, or a text such as "5m" or "2h". The result is then what there is so far.
        interrupt : {"return", "raise"}, default "return"
            What Ctrl-C does. "return" gives what there is so far, with the status "stopped". "raise" lets the
            KeyboardInterrupt through, so that it also ends a loop of several calls.
        progress : callable, optional
            Gets a `Progress` about ten times a second, and once for each warning.

        Returns
        -------
        Result
            Its field `distribution` lists the states that have a probability above 0, in PRISM's order.

        Raises
        ------
        OptionError
            If the time or an option has a value that it cannot take.
        FileError, ParseError
            If the file `initdist` cannot be read, or holds no distribution.
        ModelError
            If a command goes wrong in a reachable state.
        LimitError
            If the memory runs out.

        Examples
        --------
        >>> bluemoon.load(bluemoon.examples()["five_states"]).distribution(1).distribution
        [({'x': 0}, 0.99), ({'x': 2}, 0.01)]
        """
        solving = options.solving_of(engine=engine, tolerance=tolerance, ifun=ifun, guide=guide, delta=delta)
        moment = None if time is None else self._moment(time)
        steering = steering_of(solving, self._checked, self._document)
        if initdist is not None and solving.engine == "guided":
            raise OptionError("an initial distribution numbers the states of the whole chain, so it needs that chain")
        initial_file = None if initdist is None else os.fspath(initdist)
        job = likely_job(self._checked, None, is_explained=False)
        with self._running(job, jobs, timeout, interrupt, progress) as monitor:
            return result_of(self._answerer.distribution(moment, initial_file, steering, monitor))

    def _moment(self, time: object) -> float:
        """Check that this model has a distribution at the time."""
        moment = option_values.number(time)
        is_between_steps = self.kind == "dtmc" and not moment.is_integer()
        if not 0 <= moment < math.inf or is_between_steps:
            raise OptionError("the time must be a finite number that is not negative and, in a DTMC, whole")
        return moment

    # The overloads differ only in `repeat`, which decides what is returned. Editors show them, so each is complete.
    @overload
    def estimate(
        self,
        query: str | Property | None = None,
        *,
        rarevent: QueryKind | None = None,
        strategy: Strategy = "auto",
        confidence: float | str = 0.95,
        precision: float | str = "20%",
        split: int | None = None,
        thresholds: Thresholds = "ams",
        method: Method = "auto",
        effort: int | None = None,
        ifun: str | ArrayLike | None = None,
        compose: str | None = None,
        post: str | None = None,
        ci: IntervalKind | None = None,
        steplimit: int | None = None,
        samples: int | None = None,
        engine: EstimateEngine = "auto",
        scheduler: Scheduler | None = None,
        seed: int | None = None,
        repeat: None = None,
        jobs: int | None = None,
        validate: bool = False,
        explain: bool = False,
        routes: int | None = None,
        tolerance: float | None = None,
        timeout: float | str | None = None,
        interrupt: OnInterrupt = "return",
        progress: Callback | None = None,
    ) -> Result: ...

    @overload
    def estimate(
        self,
        query: str | Property | None = None,
        *,
        rarevent: QueryKind | None = None,
        strategy: Strategy = "auto",
        confidence: float | str = 0.95,
        precision: float | str = "20%",
        split: int | None = None,
        thresholds: Thresholds = "ams",
        method: Method = "auto",
        effort: int | None = None,
        ifun: str | ArrayLike | None = None,
        compose: str | None = None,
        post: str | None = None,
        ci: IntervalKind | None = None,
        steplimit: int | None = None,
        samples: int | None = None,
        engine: EstimateEngine = "auto",
        scheduler: Scheduler | None = None,
        seed: int | None = None,
        repeat: int,
        jobs: int | None = None,
        validate: bool = False,
        explain: bool = False,
        routes: int | None = None,
        tolerance: float | None = None,
        timeout: float | str | None = None,
        interrupt: OnInterrupt = "return",
        progress: Callback | None = None,
    ) -> Repetitions: ...

    def estimate(
        self,
        query: str | Property | None = None,
        *,
        rarevent: QueryKind | None = None,
        strategy: Strategy = "auto",
        confidence: float | str = 0.95,
        precision: float | str = "20%",
        split: int | None = None,
        thresholds: Thresholds = "ams",
        method: Method = "auto",
        effort: int | None = None,
        ifun: str | ArrayLike | None = None,
        compose: str | None = None,
        post: str | None = None,
        ci: IntervalKind | None = None,
        steplimit: int | None = None,
        samples: int | None = None,
        engine: EstimateEngine = "auto",
        scheduler: Scheduler | None = None,
        seed: int | None = None,
        repeat: int | None = None,
        jobs: int | None = None,
        validate: bool = False,
        explain: bool = False,
        routes: int | None = None,
        tolerance: float | None = None,
        timeout: float | str | None = None,
        interrupt: OnInterrupt = "return",
        progress: Callback | None = None,
    ) -> Result | Repetitions:
        """Estimate a rare event by importance splitting, importance sampling, or particles with a learnt importance.

        Parameters
        ----------
        query : str or Property, optional
            A ``P``, ``S`` or ``R`` property, with ``=?`` or a threshold. The default is the first of the model's own
            `properties` that fits, or else the one that its labels "goal", "stop", "running" and "reference" name.
        rarevent : {"tr", "ss"}, optional
            Take only a transient or only a steady-state query. The labels name a transient one unless this is "ss".
        strategy : str, default "auto"
            Where the importance function comes from.

            - "auto": a derived function, which the result's `importance` names
            - "bfs": the steps to the goal, by a backward search
            - "likely": the probability of the likeliest path to the goal
            - "sweeps": the reaching probabilities after a few backward sweeps
            - "reverse": Garvels' estimate, by simulation in reverse time
            - "optimal": the exact reaching probabilities, as a yardstick
            - "comp": composed from functions that are local to the modules
            - "learnt": a function that is fitted to simulations
            - "adhoc": `ifun`, or the model's ``formula importance``
            - "nosplit": none, which is plain Monte Carlo
        confidence : float or str, default 0.95
            The confidence of the interval, as 0.95 or "95%".
        precision : float or str, default "20%"
            The full width of the interval: relative to the value as in "20%", or absolute as a number.
        split : int, optional
            One splitting factor for all thresholds. By default, the pilot gives each its own.
        thresholds : str, sequence or Result, default "ams"
            How a pilot chooses the thresholds: by adaptive multilevel splitting ("ams"), sequential Monte Carlo
            ("smc") or expected success ("es"). Or their importance values, as in "3:5:9" or a list. With a factor for
            each, as in "3x4:5x2" or a list of pairs, no pilot is run. An earlier result gives its strategy, thresholds
            and factors.
        method : {"auto", "restart", "effort", "weighted"}, default "auto"
            RESTART, fixed effort (only for ``P``), or importance sampling with weight windows. "auto" is RESTART
            wherever that does well, and may also be particles.
        effort : int, optional
            The samples in a batch or, under fixed effort, the runs in a level.
        ifun : str or array_like, optional
            The importance function: an expression over the model's variables, or a number for each state of `chain`.
            It implies the strategy "adhoc".
        compose : str, optional
            How the strategy "comp" joins the modules' functions: "+", "*", "max", "max,+", "+,*" or an expression. By
            default it follows the form of the goal.
        post : str, optional
            What the strategy "comp" does to each local function first: "shift:N" or "exp:B".
        ci : {"student", "wilson"}, optional
            The kind of interval. Wilson's is only for the strategy "nosplit" on ``P``, where it is the default.
        steplimit : int, optional
            On the fly, the steps after which a run without a time bound is cut off. The default is 100,000.
        samples : int, optional
            Draw exactly so many samples, however wide the interval then is.
        engine : {"auto", "explicit", "onthefly"}, default "auto"
            Whether to build the chain or to simulate without it. "auto" decides by its size.
        scheduler : str or distributed.Client, optional
            A Dask cluster to draw the samples on, or its address.
        seed : int, optional
            The same seed gives the same result, whatever `jobs` and `scheduler` are. By default a fresh one is drawn,
            and kept in the result.
        repeat : int, optional
            Make so many independent estimates, with the seeds counting up.
        jobs : int, optional
            The number of threads. The default is one for each core.
        validate : bool, default False
            Also solve numerically, and put that value into the result's `exact`.
        explain : bool, default False
            Also fill the result's `routes` and `sensitivity`.
        routes : int, optional
            List up to so many routes, however small they are. This implies `explain`.
        tolerance : float, optional
            The relative accuracy of the exact value under `validate`, as in `solve`.
        timeout : float or str, optional
            A time limit for each estimate, in seconds or as a text such as "5m". The result is then the one so far.
        interrupt : {"return", "raise"}, default "return"
            What Ctrl-C does. "return" gives what there is so far, with the status "stopped". "raise" lets the
            KeyboardInterrupt through, so that it also ends a loop of several calls.
        progress : callable, optional
            Gets a `Progress` about ten times a second, and once for each warning.

        Returns
        -------
        Result or Repetitions
            The estimate with its interval or, with `repeat`, a list of them. Check `converged` before trusting one.

        Raises
        ------
        OptionError
            If an option has a value that it cannot take, or does not go with another.
        ParseError
            If the query or `ifun` does not follow the grammar.
        ModelError
            If one of those has an unknown name or a wrong type, or a command goes wrong in a state that is reached.
        PropertyError
            If there is no query, or it cannot be estimated in this way.
        LimitError
            If the memory runs out.
        ClusterError
            If the cluster cannot be reached or used.

        Examples
        --------
        >>> model = bluemoon.load(bluemoon.examples()["tandem_queue"])
        >>> result = model.estimate("S=? [ q2=c ]", precision="5%", seed=1, validate=True)
        >>> f"{result.value:.0e}", f"{result.exact:.4e}", result.converged
        ('1e-07', '9.7349e-08', True)

        These three estimates split as the first did, and have a fixed number of samples.

        >>> again = model.estimate("S=? [ q2=c ]", thresholds=result, samples=50_000, repeat=3, seed=2)
        >>> [(one.seed, one.samples, one.thresholds == result.thresholds) for one in again]
        [(2, 50000, True), (3, 50000, True), (4, 50000, True)]
        """
        chosen_strategy: str = strategy
        chosen_thresholds: object = thresholds
        if isinstance(thresholds, Result):
            chosen_strategy = self._strategy_to_reuse(thresholds, strategy, ifun)
            chosen_thresholds = thresholds.thresholds
        settings = options.settings_of(
            strategy=chosen_strategy,
            confidence=confidence,
            precision=precision,
            split=split,
            thresholds=chosen_thresholds,
            method=method,
            effort=effort,
            ifun=ifun,
            ci=ci,
            jobs=jobs,
            engine=engine,
            compose=compose,
            post=post,
            steplimit=steplimit,
            samples=samples,
        )
        if rarevent is not None:
            option_values.choice(rarevent, options.QUERY_KINDS, "kind of query")
        estimable = _ESTIMABLE_BY_KIND[rarevent]
        if query is None:
            query = self._default_query(estimable.kinds)
        checked_query = self._property(query)
        host = self._host_of(checked_query)
        validation = _validation(tolerance, is_wanted=validate)
        explanation = options.explanation_of(explain, routes)
        question = host._estimable_question(checked_query, estimable)
        written_importance = None
        if settings.strategy == "adhoc" and not settings.importance:
            written_importance = importance_function(settings.ifun, host._checked)

        job = likely_job(host._checked, settings.engine, is_explained=bool(explanation))

        def estimate_with(seed: int) -> Finding:
            with host._running(job, settings.jobs, timeout, interrupt, progress) as monitor:
                context = Context(settings=settings, seed=seed, monitor=monitor, ifun=written_importance)
                return host._answerer.estimate(checked_query, question, context, validation, explanation, scheduler)

        return repeated(estimate_with, seed, repeat)

    def _strategy_to_reuse(self, earlier: Result, strategy: str, ifun: object) -> str:
        """The strategy that gives the importance values which the thresholds of an earlier result refer to."""
        if not earlier.thresholds or not earlier.importance:
            raise OptionError("that result has no thresholds to reuse, since it did not split")
        names_other_strategy = strategy not in ("auto", earlier.importance)
        gives_other_function = ifun is not None and earlier.importance != "adhoc"
        if names_other_strategy or gives_other_function:
            raise OptionError(
                f"those thresholds are values of the importance '{earlier.importance}', so they need that"
            )
        # To name "sweeps" is to ask for the chain, so an automaton that had none gets that function only from "auto".
        if self.kind == "iosa" and earlier.importance == "sweeps" and earlier.states is None:
            return "auto"
        return earlier.importance

    def _default_query(self, kinds: Sequence[QueryKind]) -> str | Property:
        """The first of the model's own properties that is of one of these kinds, or else what its labels name."""
        for own in self.properties:
            if kind_of(own._expression) in kinds:
                return own
        return query_from_labels(self._checked, kinds[0])

    def simulate(
        self,
        query: str | Property,
        *,
        simmethod: SimMethod | None = None,
        simsamples: int | None = None,
        simconf: float | None = None,
        simwidth: float | None = None,
        simapprox: float | None = None,
        simpathlen: int | None = None,
        engine: EstimateEngine = "auto",
        seed: int | None = None,
        jobs: int | None = None,
        validate: bool = False,
        explain: bool = False,
        routes: int | None = None,
        tolerance: float | None = None,
        timeout: float | str | None = None,
        interrupt: OnInterrupt = "return",
        progress: Callback | None = None,
    ) -> Result:
        """Estimate a property from plain runs, as PRISM's statistical model checking does.

        Give at most two of `simsamples`, `simconf` and `simwidth`, since the third follows from them.

        Parameters
        ----------
        query : str or Property
            One ``P`` or ``R`` property, and no long-run one.
        simmethod : {"ci", "aci", "apmc", "sprt"}, optional
            Student's interval, the normal one, Hoeffding's, or Wald's sequential test. The default is "sprt" for a
            threshold on ``P``, and otherwise "ci".
        simsamples : int, optional
            The number of runs. The default is 1000.
        simconf : float, optional
            The probability of an error, which is one minus the confidence. The default is 0.01.
        simwidth : float, optional
            Half of the interval's absolute width. For "sprt", it is the distance from the threshold within which
            either verdict may come out.
        simapprox : float, optional
            Another name for `simwidth`. If both are given, "apmc" takes this one, and the other methods take that.
        simpathlen : int, optional
            A run that is undecided after so many steps is an error, unless the property has a time bound. The default
            is 10,000.
        engine : {"auto", "explicit", "onthefly"}, default "auto"
            Whether to build the chain or to simulate without it. "auto" decides by its size.
        seed : int, optional
            The same seed gives the same result. By default a fresh one is drawn, and kept in the result.
        jobs : int, optional
            The number of threads. The default is one for each core.
        validate : bool, default False
            Also solve numerically, and put that value into the result's `exact`.
        explain : bool, default False
            Also fill the result's `routes` and `sensitivity`.
        routes : int, optional
            List up to so many routes, however small they are. This implies `explain`.
        tolerance : float, optional
            The relative accuracy of the exact value under `validate`, as in `solve`.
        timeout : float or str, optional
            A time limit in seconds, or a text such as "5m" or "2h". The result is then what there is so far.
        interrupt : {"return", "raise"}, default "return"
            What Ctrl-C does. "return" gives what there is so far, with the status "stopped". "raise" lets the
            KeyboardInterrupt through, so that it also ends a loop of several calls.
        progress : callable, optional
            Gets a `Progress` about ten times a second, and once for each warning.

        Returns
        -------
        Result
            The estimate with its interval, or the verdict.

        Raises
        ------
        OptionError
            If an option has a value that it cannot take, or does not go with another.
        ParseError
            If the query does not follow the grammar.
        ModelError
            If the query has an unknown name or a wrong type, or a command goes wrong in a state that is reached.
        PropertyError
            If the query cannot be estimated from plain runs.

        Examples
        --------
        >>> model = bluemoon.load(bluemoon.examples()["five_states"], constants={"p": 0.5})
        >>> result = model.simulate("P=? [ F<=3 x=4 ]", simsamples=10_000, seed=1)
        >>> result.samples, result.confidence, result.interval.holds(0.125)
        (10000, 0.99, True)
        """
        plan = options.sampling_plan_of(
            simmethod=simmethod,
            simsamples=simsamples,
            simconf=simconf,
            simwidth=simwidth,
            simapprox=simapprox,
            simpathlen=simpathlen,
        )
        checked_query = self._property(query)
        host = self._host_of(checked_query)
        validation = _validation(tolerance, is_wanted=validate)
        explanation = options.explanation_of(explain, routes)
        question = host._estimable_question(checked_query, _ESTIMABLE_BY_PLAIN_RUNS)
        settings = options.settings_of(strategy="nosplit", engine=engine, jobs=jobs)
        checked_seed = option_values.seed_of(seed)
        job = likely_job(host._checked, settings.engine, is_explained=bool(explanation))
        with host._running(job, settings.jobs, timeout, interrupt, progress) as monitor:
            context = Context(settings=replace(settings, whole_runs=True), seed=checked_seed, monitor=monitor)
            finding = host._answerer.estimate(checked_query, question, context, validation, explanation, plain=plan)
        return result_of(finding)

    def sample_path(self, steps: int = 1000, *, time: float | None = None, seed: int | None = None) -> SamplePath:
        """Simulate one plain run from the initial state, or from a random one of several.

        Parameters
        ----------
        steps : int, default 1000
            The most changes of state, up to ten million. The run ends earlier in a state that it cannot leave.
        time : float, optional
            The run also ends at this time.
        seed : int, optional
            The same seed gives the same run. By default a fresh one is drawn.

        Returns
        -------
        SamplePath
            The states that the run enters, and the times at which it does.

        Raises
        ------
        OptionError
            If an argument has a value that it cannot take.
        ModelError
            If a command goes wrong in a state that is reached.

        Examples
        --------
        >>> path = bluemoon.load(bluemoon.examples()["five_states"], constants={"p": 1}).sample_path()
        >>> path.times.tolist(), path["x"].tolist()
        ([0.0, 1.0, 2.0, 3.0], [1, 2, 3, 4])
        """
        end = math.inf if time is None else option_values.number(time)
        if not end >= 0:
            raise OptionError(f"the time must be a number that is not negative, not {time!r}")
        most_steps = option_values.whole_number(steps, "steps", 1, options.MOST_PATH_STEPS)
        checked_seed = option_values.seed_of(seed)
        times, states = self._answerer.path(most_steps, end, checked_seed)
        declared_columns = states[:, : len(self.variables)]  # hidden variables come after those
        return SamplePath(variables=self.variables, times=times, states=declared_columns)

    def exportmodel(
        self, files: ChainFiles, *, properties: str | None = None, progress: Callback | None = None
    ) -> None:
        """Write the chain in the explicit formats of PRISM or Storm or for Graphviz, or the model itself as JANI.

        Parameters
        ----------
        files : str, os.PathLike or mapping of str to path
            "m.all" for m.tra, m.sta, m.lab, m.srew and m.trew, a list such as "m.tra,sta,lab", or a path for each
            extension. "m.pexp" and "m.drn" hold the whole chain, for PRISM and for Storm. "m.dot" is a picture of it,
            and "m.jani" is the model. Options may follow a colon, as in "m.tra:precision=6,actions=false".
        properties : str, optional
            The text of properties to put into a JANI file. What it cannot express gives a Python warning.
        progress : callable, optional
            Gets a `Progress` about ten times a second while the chain is built.

        Raises
        ------
        OptionError
            If an extension is unknown, or JANI is asked of a model that is not in PRISM's language.
        FileError
            If a file cannot be written.
        ModelError
            If a command goes wrong in a reachable state.
        LimitError
            If the chain does not fit in memory.

        Examples
        --------
        >>> model = bluemoon.load(bluemoon.examples()["five_states"])
        >>> model.exportmodel("five.jani", properties='"reach": P=? [ F x=4 ]')
        >>> [query.name for query in bluemoon.load("five.jani").properties]
        ['reach']
        """
        model_name = self._document.source.name if self._document else "model"
        listed = chain_files(files, Style(), model_name)
        of_chain = [file for file in listed if file.part != "jani"]
        jani_paths = [file.path for file in listed if file.part == "jani"]
        texts = self._exported(of_chain, progress)
        for path in jani_paths:
            export = self._as_jani(properties)
            texts.append((path, export.pieces))
            for warning in export.warnings:
                warnings.warn(warning, stacklevel=2)
        for path, pieces in texts:
            with writing(path) as stream:
                stream.writelines(pieces)

    def _as_jani(self, properties: str | None) -> Export:
        parsed = None
        if properties is not None:
            parsed = read_properties(properties, "<property>", of_automaton=False)
        return jani_export(self._document, self.constants, parsed)

    def _exported(self, files: Sequence[ChainFile], progress: Callback | None) -> list[tuple[str, Iterable[str]]]:
        """The path of each file to write, with the pieces of its text. The chain is built only if there is any."""
        if not files:
            return []
        return self._answerer.exported(files, Monitor(None, progress))

    def _paths_with_actions(self, steps: int, time: float, seed: int) -> Iterator[PathWithActions]:
        """An endless series of independent paths, for the command line's -simpath."""
        for run in self._answerer.paths_with_actions(steps, time, seed):
            path = SamplePath(variables=self.variables, times=run.times, states=run.valuations, actions=run.actions)
            yield PathWithActions(path, is_stuck=run.ends_in_deadlock, steps=run.steps)

    def _refuse_deadlocks(self, engine: str, timeout: float | None, progress: Callback | None) -> bool:
        """Raise an error for a deadlock, as -nofixdl asks. Return whether the whole chain could be searched."""
        return deadlocks.refuse_deadlocks(self._answerer.backend, engine, Monitor(timeout, progress))

    def _size(self, timeout: float | None, progress: Callback | None) -> Result:
        """Build the chain, and return a result that holds only its size."""
        return result_of(self._answerer.size(Monitor(timeout, progress)))

    @cached_property
    def _answerer(self) -> Answerer:
        """The engines' side of this model, which keeps its machine code and its chain."""
        from bluemoon.engines.answering import Answerer  # numba and SciPy load here, after the input has been checked

        return Answerer(self._checked, self._definition.chain)

    @contextmanager
    def _running(
        self, job: str, jobs: int | None, timeout: float | str | None, interrupt: object, progress: Callback | None
    ) -> Iterator[Monitor]:
        """The monitor of one computation, whose kernels are likely to be those of the `job`.

        The engines catch a KeyboardInterrupt. It is raised again at the end, if the option `interrupt` says so.
        """
        seconds = option_values.timeout_of(timeout)
        threads = option_values.jobs_of(jobs)
        raises = options.raises_on_interrupt(interrupt)
        with SWEEPER.computation(), AHEAD.expecting(job, threads):
            _ = self._answerer  # the engines are loaded first, so that this is not timed
            monitor = Monitor(seconds, progress, threads)
            yield monitor
        if raises and monitor.interrupted:
            raise KeyboardInterrupt

    def _property(self, query: str | Property) -> Property:
        """The query as a property that was checked against this model."""
        if isinstance(query, Property):
            if query._model is not self._checked:
                raise PropertyError("this property was loaded for another model; pass its text instead")
            return query
        if not isinstance(query, str):
            raise OptionError(f"a query is a text or a Property, not {type(query).__name__}")
        parsed = self._last_parsed.get(query)
        if parsed is None:
            found = self.loads_properties(query)
            if len(found) != 1:
                raise PropertyError(f"expected one property, but found {len(found)}")
            parsed = found[0]
            self._last_parsed = {query: parsed}
        return parsed

    def _host_of(self, query: Property) -> Model:
        """The model that answers the property: this one, or one with a counter more if the property bounds a reward."""
        if not query._extended:
            return self
        if query not in self._extensions:
            self._extensions[query] = Model(query._extended)
        return self._extensions[query]

    def _question(self, query: Property) -> Question | Expression:
        return question_of(complete_expression(query), self._checked)

    def _estimable_question(self, query: Property, estimable: _Estimable) -> Question:
        """The property as a question, provided that it is among those which can be estimated."""
        question = self._question(query)
        refusal = f"this method estimates {estimable.words}"
        if not isinstance(question, Question):
            raise PropertyError(refusal, question.place)
        is_of_other_kind = kind_of(question.expression) not in estimable.kinds
        if is_of_other_kind or (question.divisor and not estimable.takes_quotients):
            raise PropertyError(refusal, question.expression.place)
        return question


def _validation(tolerance: object, *, is_wanted: bool) -> Steering | None:
    """How to find the exact value beside an estimate, or None if that is not wanted."""
    checked_tolerance = option_values.tolerance_of(tolerance)  # a wrong one is an error in any case
    if is_wanted:
        return Steering(tolerance=checked_tolerance)
    return None


def _users_attributes(attributes: Stored) -> Stored:
    """Pick those of a model's attributes that a program has added to it, such as `model.title = "plant"`."""
    return {name: value for name, value in attributes.items() if not name.startswith("_") and not hasattr(Model, name)}
