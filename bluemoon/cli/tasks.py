"""What the command line asks to be done with each property: to solve it, to estimate it, or to sample plain runs."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any

from bluemoon import option_values, options
from bluemoon.errors import OptionError

Given = Mapping[str, Any]  # the value of each option in `command.py`, by its name

_SIM_OPTIONS = ("simmethod", "simsamples", "simconf", "simwidth", "simapprox", "simpathlen")
_STEERING_OPTIONS = ("engine", "ifun", "guide", "delta")
_SHORT_KINDS = {"transient": "tr", "steadystate": "ss"}


class Action(Enum):
    """The way to answer a property. Each value is the name of a method of `Model`."""

    SOLVE = "solve"
    ESTIMATE = "estimate"
    SIMULATE = "simulate"


@dataclass(frozen=True)
class Task:
    """A method of `Model` with its keyword arguments. An estimate is made once with each of the `strategies`."""

    action: Action
    keywords: Mapping[str, Any]
    strategies: tuple[str, ...] = ()

    @property
    def timeout(self) -> float | None:
        return self.keywords["timeout"]

    @property
    def rarevent(self) -> str | None:
        """The kind of property to estimate, "tr" or "ss". It is None for the other actions."""
        return self.keywords.get("rarevent")

    @property
    def exact_engine(self) -> str:
        """The engine that the user has asked for to find exact values."""
        if self.action is not Action.SOLVE:
            return "auto"
        steering = {key: self.keywords[key] for key in _STEERING_OPTIONS}
        return options.solving_of(**steering).engine

    @property
    def explores(self) -> bool:
        """Whether the user has asked for a guided exploration."""
        return self.exact_engine == "guided"

    @property
    def keywords_of_each_call(self) -> list[Mapping[str, Any]]:
        """The arguments for each way in which a property is answered."""
        if not self.strategies:
            return [self.keywords]
        return [{**self.keywords, "strategy": strategy} for strategy in self.strategies]

    @property
    def keywords_of_distribution(self) -> Mapping[str, Any]:
        """The arguments for `Model.distribution`, which takes none that belong to an estimate."""
        if self.action is Action.SOLVE:
            return self.keywords
        return {key: self.keywords[key] for key in ("tolerance", "timeout", "jobs")}

    @property
    def default_log_file(self) -> str:
        """The name of the detailed log, which for an estimate is as in Bluemoon."""
        if self.action is not Action.ESTIMATE:
            return "bluemoon.log"
        strategy = self.strategies[0]
        method = self.keywords.get("method", "auto")
        if strategy == "nosplit":
            method = "montecarlo"
        elif method == "auto":
            method = "restart"  # the name is needed before the choice is made
        kind = "TRANSIENT" if self.rarevent == "tr" else "STEADYSTATE"
        return f"rarevent_{kind}_{method.upper()}_{strategy.upper()}.log"


def task_of(given: Given, parameters: Mapping[str, str]) -> Task:
    """Check the options that say how to answer properties. `parameters` are those of --rareparams, but for the log."""
    common = {
        "tolerance": option_values.tolerance_of(given["tolerance"]),
        "timeout": _timeout_of(given["timeout"] or parameters.get("timeout")),
        "jobs": given["jobs"],
    }
    option_values.jobs_of(given["jobs"])
    if given["rarevent"] and given["sim"]:
        raise OptionError("--rarevent and -sim are two ways to estimate; choose one")
    _refuse_idle_options(given)
    _refuse_idle_parameters(given, parameters)
    common["engine"] = _engine_of(given)
    if given["sim"]:
        return _simulation(given, common)
    if given["rarevent"]:
        return _estimation(given, parameters, common)
    return _solution(given, parameters, common)


def _timeout_of(written: str | None) -> float | None:
    """The seconds of the time limit. As in PRISM, 0 means that there is none."""
    if written is not None and option_values.seconds_of(written) == 0:
        return None
    return option_values.timeout_of(written)


def idle_option_notes(given: Given) -> list[str]:
    """A note on each of PRISM's switches that belongs to another, which is not given. PRISM lets those pass."""
    owners = {}
    if not given["sim"]:
        owners = dict.fromkeys(_SIM_OPTIONS, "-sim")
        if given["simpath"]:  # whose length it also limits
            del owners["simpathlen"]
    if given["tr"] is None:
        owners["exporttr"] = "-tr"
        if not (given["ss"] or given["exportss"]):
            owners["importinitdist"] = "-ss or -tr"
    notes = [
        f"ignoring -{name}, which has an effect only with {owner}" for name, owner in owners.items() if given[name]
    ]
    if given["nofixdl"] and (given["sim"] or given["rarevent"]):
        notes.append("-nofixdl does not apply to estimates, whose runs stay in any deadlock that they reach")
    return notes


def idle_width_warnings(given: Given) -> list[str]:
    """A warning if -sim is given the width that belongs to another method."""
    idle = _idle_width(given)
    if not (given["sim"] and given[idle]):
        return []
    if idle == "simwidth":
        return ["ignoring -simwidth, since the method apmc takes -simapprox"]
    return ["ignoring -simapprox, which is only for the method apmc; the others take -simwidth"]


def _idle_width(given: Given) -> str:
    return "simwidth" if given["simmethod"] == "apmc" else "simapprox"


def _refuse_idle_options(given: Given) -> None:
    """Refuse an option that belongs to an action which is not asked for."""

    def refuse(names: tuple[str, ...], owner: str) -> None:
        for name in names:
            if given[name]:
                raise OptionError(f"--{name} has an effect only with {owner}")

    if not given["rarevent"]:
        refuse(("rareconf", "scheduler"), "--rarevent")
    if not given["rarevent"] and not given["sim"]:
        refuse(("validate", "repeat"), "--rarevent or -sim")


def _refuse_idle_parameters(given: Given, parameters: Mapping[str, str]) -> None:
    """Refuse a key of --rareparams that only --rarevent would use, if that is not given."""
    if given["rarevent"]:
        return
    usable = ["timeout"]
    if not given["sim"]:
        usable.append("ifun")  # which steers a guided exploration
    for key in parameters:
        if key not in usable:
            raise OptionError(f"--rareparams {key} has an effect only with --rarevent")


def _engine_of(given: Given) -> str:
    """The engine, provided that it can serve the action."""
    engine = option_values.choice(given["engine"] or "auto", options.ENGINES, "engine")
    draws_samples = given["sim"] or given["rarevent"]
    explores = engine == "guided" or given["guide"] is not None or given["delta"] is not None
    if draws_samples and explores:
        raise OptionError(
            "--engine guided, --guide and --delta solve numerically, so they go without --rarevent and -sim;"
            " --validate explores by itself where it must"
        )
    if not draws_samples and engine == "onthefly":
        raise OptionError("--engine onthefly simulates, so it needs --rarevent or -sim")
    return engine


def _simulation(given: Given, common: Mapping[str, Any]) -> Task:
    sampling = {name: given[name] for name in _SIM_OPTIONS if name != _idle_width(given)}
    options.sampling_plan_of(**sampling)
    return Task(Action.SIMULATE, keywords={**common, **sampling, "validate": given["validate"]})


def _solution(given: Given, parameters: Mapping[str, str], common: Mapping[str, Any]) -> Task:
    steering = {"ifun": parameters.get("ifun"), "guide": given["guide"], "delta": given["delta"]}
    options.solving_of(engine=common["engine"], **steering)
    return Task(Action.SOLVE, keywords={**common, **steering})


def _estimation(given: Given, parameters: Mapping[str, str], common: Mapping[str, Any]) -> Task:
    written_kind, written_strategies = given["rarevent"]
    kind = option_values.choice(_SHORT_KINDS.get(written_kind, written_kind), options.QUERY_KINDS, "kind of query")
    strategies = tuple(dict.fromkeys(name.strip() for name in written_strategies.split(",")))
    sampling = {key: value for key, value in parameters.items() if key != "timeout"}
    if given["rareconf"]:
        sampling["confidence"], sampling["precision"] = given["rareconf"]
    settings_of_each = [
        options.settings_of(strategy=strategy, jobs=common["jobs"], engine=common["engine"], **sampling)
        for strategy in strategies
    ]
    if kind == "ss":
        _check_steady_state(settings_of_each[0])
    keywords = {
        **common,
        **sampling,
        "rarevent": kind,
        "scheduler": given["scheduler"],
        "validate": given["validate"],
    }
    return Task(Action.ESTIMATE, keywords=keywords, strategies=strategies)


def _check_steady_state(settings: options.Settings) -> None:
    """Refuse settings that serve only transient properties."""
    if settings.method == "effort":
        raise OptionError("fixed effort is for transient properties; the steady state needs another method")
    if settings.ci == "wilson":
        raise OptionError(
            "Wilson's interval is for runs that hit or miss, and a steady-state sample is a share of time"
        )
