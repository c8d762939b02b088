"""The options of an estimate, a simulation or a solution, checked each by itself and then against each other."""

from __future__ import annotations

import array
import itertools
import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, get_args

from bluemoon.constants import parse_constants
from bluemoon.errors import OptionError
from bluemoon.option_values import (
    choice,
    jobs_of,
    number,
    optional_choice,
    optional_whole_number,
    shown,
    tolerance_of,
    whole_number,
)

# Each choice is defined once, as a type that editors can show. The tuples below are for checks and for the help.
ChainStrategy = Literal["bfs", "likely", "sweeps", "reverse", "optimal"]
Strategy = Literal["auto", ChainStrategy, "comp", "learnt", "adhoc", "nosplit"]
Method = Literal["auto", "restart", "effort", "weighted"]
ThresholdMethod = Literal["ams", "smc", "es"]
EstimateEngine = Literal["auto", "explicit", "onthefly"]
SolveEngine = Literal["auto", "explicit", "guided", "modular"]
Engine = Literal[EstimateEngine, SolveEngine]
QueryKind = Literal["tr", "ss"]
IntervalKind = Literal["student", "wilson"]
SimMethod = Literal["ci", "aci", "apmc", "sprt"]
ChainKind = Literal["dtmc", "ctmc"]
# The first that applies is the main figure of some results.
OnInterrupt = Literal["return", "raise"]
FigureName = Literal[
    "range",
    "distribution",
    "strategies",
    "coverage",
    "fault_tree",
    "sensitivity",
    "tree",
    "convergence",
    "chain",
    "thresholds",
    "bounds",
    "work",
]

CHAIN_STRATEGIES: tuple[ChainStrategy, ...] = get_args(ChainStrategy)
STRATEGIES: tuple[Strategy, ...] = get_args(Strategy)
METHODS: tuple[Method, ...] = get_args(Method)
THRESHOLD_METHODS: tuple[ThresholdMethod, ...] = get_args(ThresholdMethod)
ENGINES: tuple[Engine, ...] = get_args(Engine)
QUERY_KINDS: tuple[QueryKind, ...] = get_args(QueryKind)
INTERVAL_KINDS: tuple[IntervalKind, ...] = get_args(IntervalKind)
SIM_METHODS: tuple[SimMethod, ...] = get_args(SimMethod)
CHAIN_KINDS: tuple[ChainKind, ...] = get_args(ChainKind)
FIGURES: tuple[FigureName, ...] = get_args(FigureName)

DEFAULT_TOLERANCE = 1e-9  # about the ten digits that are shown of an exact value
GUIDED_TOLERANCE = 1e-7  # looser, since each digit more needs a larger part of the chain
DEFAULT_PATH_LENGTH = 10_000  # PRISM's default for -simpathlen
MOST_PATH_STEPS = 10**7  # of a path that is kept, which then takes a few hundred megabytes
MOST_REPETITIONS = 10**6  # the results of all are kept in memory
_MOST_THRESHOLDS = 10_000  # ten times what factors of 2 need to span the range of a double
_MOST_ROUTES = 10_000  # which is as many paths as are sorted into routes
_DEFAULT_SIMSAMPLES = 1000  # as in PRISM
_DEFAULT_SIMCONF = 0.01  # as in PRISM


@dataclass(frozen=True)
class Target:
    """The interval asked for: its confidence and its full width."""

    confidence: float = 0.95
    width: float = 0.2
    relative: bool = True
    both_sides: bool = False  # relative to one minus the value too
    compares_halves: bool = False  # a sample's two gains are the halves of a batch, and must be seen to agree or differ

    def allowed_width(self, value: float) -> float:
        """The absolute width that an interval around this value may have."""
        if not self.relative:
            return self.width
        if self.both_sides:
            return self.width * min(value, 1 - value)
        return self.width * abs(value)

    def share(self, of_variance: float) -> Target:
        """The target for one of several independent estimates whose errors add up."""
        return replace(self, width=self.width * math.sqrt(of_variance))


@dataclass(frozen=True)
class Settings:
    """The checked options of an estimate. `Model.estimate` says what each of them means."""

    target: Target
    strategy: str
    split: int | None
    thresholds: str | tuple[float, ...]  # the way to choose them, or their importance values
    method: str
    effort: int | None
    ifun: str | None
    ci: str | None
    jobs: int
    engine: str
    compose: str | None
    post: tuple[str, float] | None  # "shift" with its amount, or "exp" with its base
    steplimit: int | None
    factors: tuple[int, ...] | None = None  # of the listed thresholds, which then need no pilot
    samples: int | None = None  # of each problem, in place of a precision
    importance: bytes | None = None  # a double for each state of the chain, in place of an expression
    whole_runs: bool = False  # as under PRISM's -sim, which knows no cycles or regeneration states

    @property
    def shapes_splitting(self) -> bool:
        """Whether the user says how to split, by a factor or by thresholds."""
        return self.split is not None or self.thresholds != "ams"

    @property
    def label(self) -> str:
        """The strategy and the options that differ from their defaults, which name this way to estimate in a figure."""
        parts = [self.strategy]
        if self.method != "auto":
            parts.append(f"method={self.method}")
        if not isinstance(self.thresholds, str):
            parts.append(f"thresholds={len(self.thresholds)} given")
        elif self.thresholds != "ams":
            parts.append(f"thresholds={self.thresholds}")
        if self.engine != "auto":
            parts.append(f"engine={self.engine}")
        for key in ("split", "ifun", "compose", "effort", "samples"):
            value = getattr(self, key)
            if value is not None:
                parts.append(f"{key}={value}")
        return ", ".join(parts)

    @property
    def allows_particles(self) -> bool:
        """Whether a learnt importance function may steer particles. It does not if the user says how to split."""
        return self.strategy in ("auto", "learnt") and self.method == "auto" and not self.shapes_splitting

    @property
    def wants_particles(self) -> bool:
        """Whether the user has asked for particles, by naming the strategy that they follow."""
        return self.strategy == "learnt" and self.allows_particles

    @property
    def leaves_method_open(self) -> bool:
        """Whether it is for bluemoon to choose among splitting, importance sampling and particles."""
        return self.method == "auto" and self.strategy != "nosplit"


@dataclass(frozen=True)
class SamplingPlan:
    """The checked options of PRISM's statistical model checking.

    Of `samples`, `risk` (the probability of an error) and `half_width`, the one that is None is computed.
    """

    method: str | None
    samples: int | None
    risk: float | None
    half_width: float | None
    path_length: int


@dataclass(frozen=True)
class Solving:
    """The checked options of a numerical solution. `guide` holds the constants of a change of measure."""

    engine: str
    tolerance: float | None
    ifun: str | None
    guide: Mapping[str, Any] | None
    delta: float | None


class _Share(NamedTuple):
    """A number that may have been written as a percentage, in which case `value` is already divided by 100."""

    value: float
    is_percentage: bool


class _Thresholds(NamedTuple):
    """The option `thresholds`, as the two fields of `Settings` that it fills."""

    method_or_values: str | tuple[float, ...]
    factors: tuple[int, ...] | None


def solving_of(
    *,
    engine: object = "auto",
    tolerance: object = None,
    ifun: object = None,
    guide: object = None,
    delta: object = None,
) -> Solving:
    """Check the options of `Model.solve`. Any that steers an exploration implies the engine `guided`."""
    named_engine = choice(engine, ENGINES, "engine")
    is_steered = any(option is not None for option in (ifun, guide, delta))
    if named_engine == "onthefly":
        raise OptionError("the engine 'onthefly' simulates, so it serves estimates only")
    if is_steered and named_engine in ("explicit", "modular"):
        raise OptionError(f"ifun, guide and delta steer the engine 'guided', not '{named_engine}'")
    if ifun is not None and guide is not None:
        raise OptionError("ifun and guide are two ways to steer an exploration; choose one")
    checked_delta = _delta_of(delta)
    return Solving(
        engine="guided" if is_steered else named_engine,
        tolerance=tolerance_of(tolerance),
        ifun=_expression_of(ifun),
        guide=_guide_of(guide),
        delta=checked_delta,
    )


def _delta_of(delta: object) -> float | None:
    if delta is None:
        return None
    if not 1e-300 <= number(delta) < 1:
        raise OptionError(f"delta must be at least 1e-300 and less than 1, not {shown(delta)}")
    return number(delta)


def _guide_of(guide: object) -> Mapping[str, Any] | None:
    """The constants of a guide, which is a mapping or a text such as "lambda=0.48,mu2=0.04"."""
    if guide is None:
        return None
    if isinstance(guide, str):
        ranges = parse_constants([guide], "guide")
        if any(len(values) > 1 for values in ranges.values()):
            raise OptionError("a guide takes one value for each constant, not a range")
        guide = {name: values[0] for name, values in ranges.items()}
    if not isinstance(guide, Mapping) or not guide:
        raise OptionError(f"a guide gives other values to constants, as in lambda=0.48,mu2=0.04, not {shown(guide)}")
    return guide


def sampling_plan_of(
    *,
    simmethod: object = None,
    simsamples: object = None,
    simconf: object = None,
    simwidth: object = None,
    simapprox: object = None,
    simpathlen: object = None,
) -> SamplingPlan:
    """Check the options of `Model.simulate`, and fill in PRISM's defaults until just one number is left open."""
    width = simwidth
    if simapprox is not None and (simmethod == "apmc" or simwidth is None):
        width = simapprox
    if None not in (simsamples, simconf, width) and simmethod != "sprt":  # which finds its own number of samples
        raise OptionError("give at most two of simsamples, simconf and simwidth (or simapprox); the third follows")
    risk = _risk_of(simconf)
    half_width = _half_width_of(width)
    samples = optional_whole_number(simsamples, "simsamples", 2, 10**15)
    if samples is None and half_width is None:
        samples = _DEFAULT_SIMSAMPLES
    if risk is None and (samples is None or half_width is None):
        risk = _DEFAULT_SIMCONF
    if simpathlen is None:
        simpathlen = DEFAULT_PATH_LENGTH
    return SamplingPlan(
        method=optional_choice(simmethod, SIM_METHODS, "simmethod"),
        samples=samples,
        risk=risk,
        half_width=half_width,
        path_length=whole_number(simpathlen, "simpathlen", 1, 10**18),
    )


def _risk_of(simconf: object) -> float | None:
    if simconf is None:
        return None
    if not 0 < number(simconf) < 1:
        raise OptionError(f"simconf is the probability of an error, between 0 and 1, not {shown(simconf)}")
    return number(simconf)


def _half_width_of(width: object) -> float | None:
    if width is None:
        return None
    if not 1e-100 < number(width) < math.inf:
        raise OptionError(f"simwidth and simapprox must be positive, not {shown(width)}")
    return number(width)


def settings_of(
    *,
    strategy: object = "auto",
    confidence: object = 0.95,
    precision: object = "20%",
    split: object = None,
    thresholds: object = "ams",
    method: object = "auto",
    effort: object = None,
    ifun: object = None,
    ci: object = None,
    jobs: object = None,
    engine: object = "auto",
    compose: object = None,
    post: object = None,
    steplimit: object = None,
    samples: object = None,
) -> Settings:
    """Check the options of `Model.estimate`, each by itself and then against each other."""
    method_or_values, factors = _thresholds_of(thresholds)
    importance = _importance_array_of(ifun)
    if importance and engine == "onthefly":
        raise OptionError("an importance for each state needs the chain; on the fly, give ifun as an expression")
    if factors and split is not None:
        raise OptionError("these thresholds have factors of their own, so split does not apply")
    settings = Settings(
        target=_target_of(confidence, precision),
        strategy=choice(strategy, STRATEGIES, "strategy"),
        split=optional_whole_number(split, "split", 2, 10**9),
        thresholds=method_or_values,
        method=choice(method, METHODS, "method"),
        effort=optional_whole_number(effort, "effort", 1, 10**7),
        ifun=None if importance else _expression_of(ifun),
        ci=optional_choice(ci, INTERVAL_KINDS, "interval"),
        jobs=jobs_of(jobs),
        engine=choice(engine, ENGINES, "engine"),
        compose=_composition_of(compose),
        post=_post_processing_of(post),
        steplimit=optional_whole_number(steplimit, "steplimit", 1, 10**18),
        factors=factors,
        samples=optional_whole_number(samples, "samples", 2, 10**15),
        importance=importance,
    )
    settings = _with_implied_choices(settings)
    if settings.engine in ("guided", "modular"):
        name = settings.engine
        raise OptionError(f"the engine '{name}' solves numerically; an estimate uses it for validation, where needed")
    _check_importance_options(settings)
    _check_sampling_options(settings)
    return settings


def _has_own_importance(settings: Settings) -> bool:
    """Whether the user gave `ifun`, as an expression or as an array."""
    return settings.ifun is not None or settings.importance is not None


def _shapes_composition(settings: Settings) -> bool:
    return settings.compose is not None or settings.post is not None


def _with_implied_choices(settings: Settings) -> Settings:
    """Replace each "auto" that the other options have already decided."""
    if settings.strategy == "auto":
        if _has_own_importance(settings):
            settings = replace(settings, strategy="adhoc")
        elif _shapes_composition(settings):
            settings = replace(settings, strategy="comp")
    if settings.method == "auto" and settings.factors:
        settings = replace(settings, method="restart")
    if settings.engine == "auto" and settings.importance:
        settings = replace(settings, engine="explicit")
    return settings


def _check_importance_options(settings: Settings) -> None:
    """Refuse options that do not go with the strategy's importance function."""
    strategy = settings.strategy
    if _shapes_composition(settings) and strategy != "comp":
        raise OptionError(f"compose and post belong to the strategy 'comp', not to '{strategy}'")
    if settings.engine == "onthefly" and strategy in CHAIN_STRATEGIES:
        raise OptionError(
            f"the strategy '{strategy}' needs the chain; on the fly, use auto, comp, learnt, adhoc or nosplit"
        )
    if _has_own_importance(settings) and strategy != "adhoc":
        raise OptionError(f"ifun belongs to the strategy 'adhoc', not to '{strategy}'")


def _check_sampling_options(settings: Settings) -> None:
    """Refuse options that do not go with the way in which samples are drawn."""
    is_plain = settings.strategy == "nosplit"
    if settings.ci == "wilson" and not is_plain:
        raise OptionError(
            "Wilson's interval is for runs that simply hit or miss, and a splitting tree is no such run;"
            " use it with the strategy 'nosplit'"
        )
    if is_plain and (settings.shapes_splitting or settings.method in ("effort", "weighted")):
        raise OptionError("the strategy 'nosplit' has no thresholds, so split, thresholds and method do not apply")
    if settings.method == "weighted" and settings.shapes_splitting:
        raise OptionError("importance sampling has no thresholds, so split and thresholds do not apply")


def _target_of(confidence: object, precision: object) -> Target:
    """The interval asked for. A `precision` is relative if it is a percentage."""
    checked_confidence = _share_of(confidence).value
    if not 0 < checked_confidence < 1:
        raise OptionError(f"a confidence must lie between 0 and 1, as in 0.95 or 95%, not {shown(confidence)}")
    width = _share_of(precision)
    if not 0 < width.value < math.inf:
        raise OptionError(f"a precision must be positive, as in 20% or 1e-7, not {shown(precision)}")
    return Target(confidence=checked_confidence, width=width.value, relative=width.is_percentage)


def _share_of(value: object) -> _Share:
    if isinstance(value, str) and value.strip().endswith("%"):
        fraction = number(value.strip().removesuffix("%")) / 100
        rounded = float(f"{fraction:.15g}")  # so that 99.9% is the same double as 0.999
        return _Share(rounded, is_percentage=True)
    return _Share(number(value), is_percentage=False)


def _thresholds_of(thresholds: object) -> _Thresholds:
    """Read the name of a method, rising values, or values that each have a factor: as in "3x4:5x2", or as pairs."""
    if isinstance(thresholds, str) and thresholds[:1].isalpha():
        return _Thresholds(choice(thresholds, THRESHOLD_METHODS, "way to choose thresholds"), factors=None)
    entries = _threshold_entries(thresholds)
    lengths = {len(entry) for entry in entries}
    values: tuple[float, ...] = ()
    if lengths in ({1}, {2}):
        values = tuple(number(value) for value, *_ in entries)
    if not 0 < len(values) <= _MOST_THRESHOLDS or not _are_finite_and_rising(values):
        raise OptionError(
            "thresholds must be ams, smc, es, rising numbers such as 3:5:9, or those with factors as in 3x4:5x2,"
            f" not {shown(thresholds)}"
        )
    if lengths == {1}:
        return _Thresholds(values, factors=None)
    return _Thresholds(values, factors=tuple(whole_number(factor, "a factor", 2, 10**9) for _, factor in entries))


def _threshold_entries(thresholds: Any) -> list[Sequence[object]]:
    """An entry for each listed threshold, which should hold its value and perhaps its factor."""
    if isinstance(thresholds, str):
        return [item.split("x") for item in thresholds.split(":")]
    if not hasattr(thresholds, "__iter__"):
        return [[thresholds]]
    return [item if isinstance(item, tuple | list) else [item] for item in thresholds]


def _are_finite_and_rising(values: Sequence[float]) -> bool:
    return all(map(math.isfinite, values)) and all(lower < higher for lower, higher in itertools.pairwise(values))


def _importance_array_of(ifun: Any) -> bytes | None:
    """The values of `ifun` as doubles, or None if it is no array of values."""
    if isinstance(ifun, str | bytes | Mapping) or not hasattr(ifun, "__len__"):
        return None
    if not getattr(ifun, "ndim", 1):  # a NumPy array without dimensions is a single number
        return None
    try:
        values = ifun.tolist() if hasattr(ifun, "tolist") else ifun
        return array.array("d", values).tobytes() or None
    except (TypeError, OverflowError):
        raise OptionError("as an array, ifun must have one number for each state of the chain") from None


def _expression_of(ifun: object) -> str | None:
    """The text of an importance function that is given as an expression."""
    if ifun is None:
        return None
    if not isinstance(ifun, str | numbers.Real):
        raise OptionError(
            f"ifun is an expression over the model's variables, as a text such as 'q1 + 2*q2',"
            f" or for an estimate an array over the chain's states, not a {type(ifun).__name__}"
        )
    return str(ifun)


def _composition_of(compose: object) -> str | None:
    """The operators that join local importance functions, without spaces and parentheses, or else an expression."""
    if compose is None:
        return None
    text = str(compose)
    bare = "".join(text.split()).removeprefix("(").removesuffix(")")
    if bare in ("+", "*", "max", "max,+", "+,*"):
        return bare
    return text


def _post_processing_of(post: object) -> tuple[str, float] | None:
    """The kind and the number of "shift:N" or "exp:B"."""
    if post is None:
        return None
    text = str(post)
    kind, _, written_amount = text.partition(":")
    amount = number(written_amount)
    is_known = kind == "shift" or (kind == "exp" and amount > 1)
    if not is_known or not math.isfinite(amount):
        raise OptionError(f"post must be shift:N, or exp:B with B above 1, not {shown(text)}")
    return kind, amount


@dataclass(frozen=True)
class Explanation:
    """That a value is to be explained. `routes` is how many to list however small they are, if the user says."""

    routes: int | None = None


def raises_on_interrupt(interrupt: object) -> bool:
    """Check what is to happen on Ctrl-C, and return whether the KeyboardInterrupt is to be let through."""
    return choice(interrupt, get_args(OnInterrupt), "value of interrupt") == "raise"


def explanation_of(explain: object, routes: object) -> Explanation | None:
    """Check the options of an explanation. To give a number of `routes` is to ask for one."""
    if routes is not None:
        return Explanation(routes=whole_number(routes, "routes", 1, _MOST_ROUTES))
    return Explanation() if explain else None
