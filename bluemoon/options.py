"""Checking the options of an estimate or a solution. Each may come as a number or as the text that a user typed."""

from __future__ import annotations

import array
import itertools
import math
import numbers
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from bluemoon.constants import parse_constants
from bluemoon.errors import OptionError, suggestion
from bluemoon.support.resources import available_cores

CHAIN_STRATEGIES = ("bfs", "likely", "sweeps", "reverse", "optimal")
STRATEGIES = ("auto", *CHAIN_STRATEGIES, "comp", "learnt", "adhoc", "nosplit")
METHODS = ("auto", "restart", "effort", "weighted")
ENGINES = ("auto", "explicit", "onthefly", "guided")
# The first that applies is the main figure of some results.
FIGURES = (
    "range", "strategies", "coverage", "sensitivity", "tree", "convergence", "chain", "thresholds", "bounds", "work",
)  # fmt: skip
DEFAULT_TOLERANCE, GUIDED_TOLERANCE = 1e-9, 1e-7
_SECONDS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_MOST_THRESHOLDS, MOST_REPETITIONS = 10_000, 10**6


@dataclass(frozen=True)
class Target:
    """The interval asked for: its confidence and its full width."""

    confidence: float = 0.95
    width: float = 0.2
    relative: bool = True
    both_sides: bool = False  # relative to one minus the value too
    compares_halves: bool = False  # a sample's two gains are the halves of a batch, and must be seen to agree or differ

    def allowed_width(self, value: float) -> float:
        if self.relative:
            return self.width * (min(value, 1 - value) if self.both_sides else value)
        return self.width

    def share(self, of_variance: float) -> Target:
        """The target for one of several independent estimates whose errors add up."""
        return replace(self, width=self.width * math.sqrt(of_variance))


@dataclass(frozen=True)
class Settings:
    target: Target
    strategy: str
    split: int | None
    thresholds: str | tuple[float, ...]
    method: str
    effort: int | None
    ifun: str | None
    ci: str | None
    jobs: int
    engine: str
    compose: str | None
    post: tuple[str, float] | None
    steplimit: int | None
    factors: tuple[int, ...] | None = None  # of the listed thresholds, which then need no pilot
    samples: int | None = None  # of each problem, in place of a precision
    importance: bytes | None = None  # a double for each state of the chain, in place of an expression
    whole_runs: bool = False  # as under PRISM's -sim, which knows no cycles or regeneration states

    @property
    def shapes_splitting(self) -> bool:
        return self.split is not None or self.thresholds != "ams"

    @property
    def label(self) -> str:
        """What tells this way to estimate from another, in a figure."""
        if isinstance(self.thresholds, str):
            listed = self.thresholds
        else:
            listed = f"{len(self.thresholds)} given"
        choices: list[tuple[str, object, object]] = [
            ("method", self.method, "auto"),
            ("thresholds", listed, "ams"),
            ("engine", self.engine, "auto"),
        ]
        choices += [(key, getattr(self, key), None) for key in ("split", "ifun", "compose", "effort", "samples")]
        return ", ".join([self.strategy, *(f"{key}={value}" for key, value, usual in choices if value != usual)])

    @property
    def allows_particles(self) -> bool:
        """A learnt importance function steers particles, unless the user says how to split."""
        return self.strategy in ("auto", "learnt") and self.method == "auto" and not self.shapes_splitting

    @property
    def wants_particles(self) -> bool:
        return self.strategy == "learnt" and self.allows_particles

    @property
    def leaves_method_open(self) -> bool:
        return self.method == "auto" and self.strategy != "nosplit"


@dataclass(frozen=True)
class SamplingPlan:
    """PRISM's statistical model checking. Of `samples`, `risk` and `half_width`, the one that is None is computed."""

    method: str | None
    samples: int | None
    risk: float | None
    half_width: float | None
    path_length: int


@dataclass(frozen=True)
class Solving:
    """How to find a numerical value. `guide` holds the constants of a change of measure."""

    engine: str
    tolerance: float | None
    ifun: str | None
    guide: Mapping[str, Any] | None
    delta: float | None


def solving_of(
    *,
    engine: object = "auto",
    tolerance: object = None,
    ifun: object = None,
    guide: object = None,
    delta: object = None,
) -> Solving:
    steered = any(option is not None for option in (ifun, guide, delta))
    if choice(engine, ENGINES, "engine") == "onthefly":
        raise OptionError("the engine 'onthefly' simulates, so it serves estimates only")
    if steered and engine == "explicit":
        raise OptionError("ifun, guide and delta steer the engine 'guided', not 'explicit'")
    if ifun is not None and guide is not None:
        raise OptionError("ifun and guide are two ways to steer an exploration; choose one")
    if delta is not None and not 1e-300 <= number(delta) < 1:
        raise OptionError(f"delta must be at least 1e-300 and less than 1, not {_shown(delta)}")
    return Solving(
        "guided" if steered else str(engine),
        tolerance_of(tolerance),
        _ifun(ifun),
        None if guide is None else _guide(guide),
        None if delta is None else number(delta),
    )


def sampling_plan_of(
    *,
    simmethod: object = None,
    simsamples: object = None,
    simconf: object = None,
    simwidth: object = None,
    simapprox: object = None,
    simpathlen: object = None,
) -> SamplingPlan:
    width = simapprox if simwidth is None else simwidth
    if None not in (simsamples, simconf, width):
        raise OptionError("give at most two of simsamples, simconf and simwidth (or simapprox); the third follows")
    if simconf is not None and not 0 < number(simconf) < 1:
        raise OptionError(f"simconf is the probability of an error, between 0 and 1, not {_shown(simconf)}")
    if width is not None and not 1e-100 < number(width) < math.inf:
        raise OptionError(f"simwidth and simapprox must be positive, not {_shown(width)}")
    if simsamples is None:
        samples = None
    else:
        samples = whole_number(simsamples, "simsamples", 2, 10**15)
    return SamplingPlan(
        None if simmethod is None else choice(simmethod, ("ci", "aci", "apmc", "sprt"), "simmethod"),
        samples or (1000 if width is None else None),
        number(simconf) if simconf is not None else None if samples and width is not None else 0.01,
        None if width is None else number(width),
        whole_number(10_000 if simpathlen is None else simpathlen, "simpathlen", 1, 10**18),
    )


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
    listed, factors = _thresholds(thresholds)
    importance = _importance(ifun)
    if importance and engine == "onthefly":
        raise OptionError("an importance for each state needs the chain; on the fly, give ifun as an expression")
    if factors and split is not None:
        raise OptionError("these thresholds have factors of their own, so split does not apply")
    if strategy == "auto" and ifun is None and (compose is not None or post is not None):
        strategy = "comp"
    settings = Settings(
        target=Target(confidence_of(confidence), *_precision(precision)),
        strategy="adhoc" if ifun is not None and strategy == "auto" else choice(strategy, STRATEGIES, "strategy"),
        split=None if split is None else whole_number(split, "split", 2, 10**9),
        thresholds=listed,
        method="restart" if factors and method == "auto" else choice(method, METHODS, "method"),
        effort=None if effort is None else whole_number(effort, "effort", 1, 10**7),
        ifun=None if importance else _ifun(ifun),
        ci=None if ci is None else choice(ci, ("student", "wilson"), "interval"),
        jobs=jobs_of(jobs),
        engine="explicit" if importance and engine == "auto" else choice(engine, ENGINES, "engine"),
        compose=None if compose is None else _composition(str(compose)),
        post=None if post is None else _post(str(post)),
        steplimit=None if steplimit is None else whole_number(steplimit, "steplimit", 1, 10**18),
        factors=factors,
        samples=None if samples is None else whole_number(samples, "samples", 2, 10**15),
        importance=importance,
    )
    if settings.engine == "guided":
        raise OptionError("the engine 'guided' solves numerically; an estimate uses it for validation, where needed")
    if (compose is not None or post is not None) and settings.strategy != "comp":
        raise OptionError(f"compose and post belong to the strategy 'comp', not to '{settings.strategy}'")
    if settings.engine == "onthefly" and settings.strategy in CHAIN_STRATEGIES:
        raise OptionError(
            f"the strategy '{strategy}' needs the chain; on the fly, use auto, comp, learnt, adhoc or nosplit"
        )
    if ifun is not None and settings.strategy != "adhoc":
        raise OptionError(f"ifun belongs to the strategy 'adhoc', not to '{settings.strategy}'")
    if settings.ci == "wilson" and settings.strategy != "nosplit":
        raise OptionError(
            "Wilson's interval is for runs that simply hit or miss, and a splitting tree is no such run;"
            " use it with the strategy 'nosplit'"
        )
    if settings.strategy == "nosplit" and (settings.shapes_splitting or method in ("effort", "weighted")):
        raise OptionError("the strategy 'nosplit' has no thresholds, so split, thresholds and method do not apply")
    if method == "weighted" and settings.shapes_splitting:
        raise OptionError("weighted sampling has no thresholds, so split and thresholds do not apply")
    return settings


def choice(value: object, allowed: Sequence[str], what: str) -> str:
    if not isinstance(value, str) or value not in allowed:
        hint = suggestion(str(value), allowed) or f"; choose from {', '.join(allowed)}"
        raise OptionError(f"unknown {what} {_shown(value)}{hint}")
    return value


def number(value: Any) -> float:
    """The value as a float; NaN, which fails every range check, if it is none."""
    try:
        if isinstance(value, bool):
            return math.nan
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def whole_number(value: object, what: str, least: int, most: int) -> int:
    exact = isinstance(value, numbers.Integral) or (isinstance(value, str) and re.fullmatch(r"[0-9]{1,30}", value))
    if exact and not isinstance(value, bool):
        found = int(str(value))
    else:
        found = number(value)
    if not least <= found <= most or found != int(found):
        raise OptionError(f"{what} must be a whole number from {least} to {most:,}, not {_shown(value)}")
    return int(found)


def jobs_of(jobs: object) -> int:
    if jobs is None:
        return available_cores()
    return whole_number(jobs, "jobs", 1, 1024)


def seed_of(seed: object) -> int:
    if seed is None:
        return int.from_bytes(os.urandom(8)) % 10**9
    return whole_number(seed, "a seed", 0, 2**64)


def confidence_of(confidence: object) -> float:
    value, _ = _share(confidence)
    if not 0 < value < 1:
        raise OptionError(f"a confidence must lie between 0 and 1, as in 0.95 or 95%, not {_shown(confidence)}")
    return value


def plot_format(path: str) -> str:
    form = path.rpartition(".")[2].lower()
    if form not in ("png", "svg", "pdf"):
        raise OptionError(f"a figure's file must end in .png, .svg or .pdf, unlike '{path}'")
    return form


def tolerance_of(tolerance: object) -> float | None:
    if tolerance is not None and not 1e-15 <= number(tolerance) < 1:
        raise OptionError(f"a tolerance must be at least 1e-15 and less than 1, not {_shown(tolerance)}")
    if tolerance is None:
        return None
    return number(tolerance)


def timeout_of(timeout: object) -> float | None:
    if timeout is None:
        return None
    digits = str(timeout).strip().rstrip("smindh")
    seconds = number(digits) * _SECONDS.get(str(timeout).strip().removeprefix(digits), math.nan)
    if not seconds > 0:
        raise OptionError(f"a timeout must be a positive time such as 90, 5m or 2h, not {_shown(timeout)}")
    return seconds


def _share(value: object) -> tuple[float, bool]:
    """The number, and whether it was written as a percentage."""
    if isinstance(value, str) and value.strip().endswith("%"):
        return float(f"{number(value.strip()[:-1]) / 100:.15g}"), True
    return number(value), False


def _precision(precision: object) -> tuple[float, bool]:
    width, relative = _share(precision)
    if not 0 < width < math.inf:
        raise OptionError(f"a precision must be positive, as in 20% or 1e-7, not {_shown(precision)}")
    return width, relative


def _thresholds(thresholds: Any) -> tuple[str | tuple[float, ...], tuple[int, ...] | None]:
    """Also their factors, if each is given with one: as in "3x4:5x2", or as a pair."""
    if isinstance(thresholds, str) and thresholds[:1].isalpha():
        return choice(thresholds, ("ams", "smc", "es"), "way to choose thresholds"), None
    if isinstance(thresholds, str):
        given = [item.split("x") for item in thresholds.split(":")]
    else:
        given = thresholds
    entries = [
        item if isinstance(item, tuple | list) else [item]
        for item in (given if hasattr(given, "__iter__") else [given])
    ]
    sizes = set(map(len, entries))
    if sizes in ({1}, {2}):
        values = tuple(number(entry[0]) for entry in entries)
    else:
        values = ()
    rising = all(map(math.isfinite, values)) and all(a < b for a, b in itertools.pairwise(values))
    if not rising or not 0 < len(values) <= _MOST_THRESHOLDS:
        raise OptionError(
            "thresholds must be ams, smc, es, rising numbers such as 3:5:9, or those with factors as in 3x4:5x2,"
            f" not {_shown(thresholds)}"
        )
    return values, tuple(whole_number(entry[1], "a factor", 2, 10**9) for entry in entries) if sizes == {2} else None


def _importance(ifun: Any) -> bytes | None:
    """Those of an array's values, if it is one."""
    if isinstance(ifun, str | bytes | Mapping) or not hasattr(ifun, "__len__") or not getattr(ifun, "ndim", 1):
        return None
    try:
        return array.array("d", ifun.tolist() if hasattr(ifun, "tolist") else ifun).tobytes() or None
    except (TypeError, OverflowError):
        raise OptionError("as an array, ifun must have one number for each state of the chain") from None


def _ifun(ifun: object) -> str | None:
    if not isinstance(ifun, str | numbers.Real | None):
        raise OptionError(
            f"ifun is an expression over the model's variables, as a text such as 'q1 + 2*q2',"
            f" or for an estimate an array over the chain's states, not a {type(ifun).__name__}"
        )
    return None if ifun is None else str(ifun)


def _guide(guide: object) -> Mapping[str, Any]:
    if isinstance(guide, str):
        ranges = parse_constants([guide], "guide")
        if any(len(values) > 1 for values in ranges.values()):
            raise OptionError("a guide takes one value for each constant, not a range")
        guide = {name: values[0] for name, values in ranges.items()}
    if not isinstance(guide, Mapping) or not guide:
        raise OptionError(f"a guide gives other values to constants, as in lambda=0.48,mu2=0.04, not {_shown(guide)}")
    return guide


def _composition(text: str) -> str:
    bare = "".join(text.split()).removeprefix("(").removesuffix(")")
    if bare in ("+", "*", "max", "max,+", "+,*"):
        return bare
    return text


def _post(text: str) -> tuple[str, float]:
    kind, _, amount = text.partition(":")
    if not {"shift": -math.inf, "exp": 1}.get(kind, math.inf) < number(amount) < math.inf:
        raise OptionError(f"post must be shift:N, or exp:B with B above 1, not {_shown(text)}")
    return kind, number(amount)


def _shown(value: object) -> str:
    return repr(value)[:60]
