"""A command line, checked as a whole before any work begins."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from bluemoon import options
from bluemoon.chains.file_names import STDOUT, ChainFile, Style, chain_files, one_file, precision_of
from bluemoon.cli.path_table import PathRequest, path_request
from bluemoon.cli.rareparams import parse_rareparams
from bluemoon.constants import Ranges, parse_constants
from bluemoon.errors import OptionError
from bluemoon.report.tables import FORMATS
from bluemoon.support.files import require_writable

_PARTS = {"trans": "tra", "states": "sta", "labels": "lab", "staterewards": "srew", "transrewards": "trew"}
_SAMPLING = ("simmethod", "simsamples", "simconf", "simwidth", "simapprox", "simpathlen")


@dataclass(frozen=True)
class Request:
    """`action` names the Model's method for each property, and `options` holds its keyword arguments."""

    model_file: str | None
    imported: Sequence[ChainFile]
    kind: str | None
    property_file: str | None
    property_texts: list[str]
    selection: list[str]
    constants: Ranges
    action: str
    explain: bool
    options: Mapping[str, Any]
    variants: list[dict[str, str]]  # further arguments, for each way in which a property is answered
    seeds: range | None
    distributions: list[tuple[float | None, str | None]]  # the time, and the file to write to
    test: bool
    exported: Sequence[ChainFile]  # of the chain
    jani_files: list[str]
    vector_file: str | None
    initial_distribution: str | None
    path: PathRequest | None
    path_seed: int
    noprobchecks: bool
    nobuild: bool
    warnings: list[str]
    table_file: str | None
    table_formats: list[str]
    log_file: str | None
    report_file: str | None
    plot_file: str | None
    figure: str | None
    arguments: Sequence[str]

    @property
    def files_of_each_chain(self) -> list[str]:
        timed = dict.fromkeys(file for time, file in self.distributions if time is not None)
        others = (
            *(file for time, file in self.distributions if time is None),
            *timed,
            self.vector_file,
            self.path and self.path.file,
        )
        return [*(file.path for file in self.exported), *filter(None, others)]

    @property
    def model_name(self) -> str:
        return self.model_file or next((file.path for file in self.imported if file.part == "tra"), "")

    @property
    def explores(self) -> bool:
        steering = {key: self.options.get(key) for key in ("engine", "ifun", "guide", "delta")}
        return self.action == "solve" and options.solving_of(**steering).engine == "guided"


def request_of(given: Mapping[str, Any], arguments: Sequence[str]) -> Request:
    imported = _chain_files(given, "import", None)
    warnings = list[str]()
    files = [file for file in (given["model"], given["properties"]) if file is not None]
    if not imported and not files:
        raise OptionError("no model is given; --help shows how to start")
    if imported and len(files) > 1:
        raise OptionError("an imported chain takes the place of the model file, so give only a property file")
    model_file, property_file, *_ = [None] * bool(imported) + [*files, None]
    if given["dtmc"] and given["ctmc"]:
        raise OptionError("-dtmc and -ctmc exclude each other")
    parameters = parse_rareparams(given["rareparams"] or ())
    log_file = parameters.pop("techlog", None)
    action, keywords = _action(given, parameters)
    table_file, table_formats = _table(given["exportresults"])
    first_seed = options.seed_of(given["seed"])
    repeat = options.whole_number(given["repeat"] or 1, "--repeat", 1, options.MOST_REPETITIONS)
    exported = _exports(given, model_file or imported[0].path)
    request = Request(
        model_file=model_file,
        imported=imported,
        kind="dtmc" if given["dtmc"] else "ctmc" if given["ctmc"] else None,
        property_file=property_file,
        property_texts=list(given["pf"] or ()),
        selection=[item.strip().strip('"') for text in given["prop"] or () for item in text.split(",")],
        constants=parse_constants(given["const"] or (), warn=warnings.append),
        action=action,
        explain=given["explain"],
        options=keywords,
        variants=[{"strategy": name} for name in _strategies(given)] or [{}],
        seeds=None if action == "solve" else range(first_seed, first_seed + repeat),
        distributions=_distributions(given),
        test=given["test"],
        exported=[file for file in exported if file.part != "jani"],
        jani_files=[file.path for file in exported if file.part == "jani"],
        vector_file=given["exportvector"],
        initial_distribution=given["importinitdist"],
        path=path_request(given["simpath"][0], given["simpath"][1], given["simpathlen"]) if given["simpath"] else None,
        path_seed=first_seed,
        noprobchecks=given["noprobchecks"],
        nobuild=given["nobuild"],
        warnings=warnings,
        table_file=table_file,
        table_formats=table_formats,
        log_file=_log_name(keywords) if log_file == "" else log_file,
        report_file=given["report"],
        plot_file=given["plot"],
        figure=given["figure"] and options.choice(given["figure"], options.FIGURES, "figure"),
        arguments=arguments,
    )
    if request.vector_file is not None and (action != "solve" or request.explores):
        raise OptionError("-exportvector writes a value for each state, so it needs the whole chain to be solved")
    if request.initial_distribution is not None and not request.distributions:
        raise OptionError("-importinitdist has an effect only with -ss or -tr")
    if request.plot_file is not None:
        options.plot_format(request.plot_file)
        has_range = any(len(values) > 1 for values in request.constants.values())
        if action == "solve" and not (has_range or request.explain or request.explores or request.figure):
            raise OptionError(
                "--plot has nothing to draw; add --rarevent, --explain, --engine guided, or a range of a constant"
            )
        if request.figure == "sensitivity" and not request.explain:
            raise OptionError("--figure sensitivity needs --explain")
    elif request.figure:
        raise OptionError("--figure has an effect only with --plot")
    if request.report_file is not None and not request.report_file.lower().endswith((".html", ".htm")):
        raise OptionError(f"--report writes a page, so its file should end in .html, unlike '{request.report_file}'")
    _check_outputs(request, given["json"])
    return request


def _action(given: Mapping[str, Any], parameters: Mapping[str, str]) -> tuple[str, dict[str, Any]]:
    keywords = {
        "tolerance": options.tolerance_of(given["tolerance"]),
        "timeout": options.timeout_of(given["timeout"] or parameters.get("timeout")),
    }
    options.jobs_of(given["jobs"])
    if given["rarevent"] and given["sim"]:
        raise OptionError("--rarevent and -sim are two ways to estimate; choose one")
    needs = {"--rarevent": ("rareconf", "scheduler"), "-sim": _SAMPLING, "--rarevent or -sim": ("validate", "repeat")}
    for owner, names in needs.items():
        for name in names:
            if name == "simpathlen" and given["simpath"]:
                continue
            if given[name] and not any(given[word.lstrip("-")] for word in owner.split(" or ")):
                raise OptionError(f"--{name} has an effect only with {owner}")
    for key in () if given["rarevent"] else parameters:
        if key != "timeout" and (key != "ifun" or given["sim"]):
            raise OptionError(f"--rareparams {key} has an effect only with --rarevent")
    engine = options.choice(given["engine"] or "auto", options.ENGINES, "engine")
    steering = {"guide": given["guide"], "delta": given["delta"]}
    if (given["sim"] or given["rarevent"]) and (engine == "guided" or any(v is not None for v in steering.values())):
        raise OptionError(
            "--engine guided, --guide and --delta solve numerically, so they go without --rarevent and -sim;"
            " --validate explores by itself where it must"
        )
    if given["sim"]:
        sampling = {name: given[name] for name in _SAMPLING}
        options.sampling_plan_of(**sampling)
        return "simulate", keywords | sampling | {
            "validate": given["validate"],
            "engine": engine,
            "jobs": given["jobs"],
        }
    if not given["rarevent"]:
        if engine == "onthefly":
            raise OptionError("--engine onthefly simulates, so it needs --rarevent or -sim")
        steering |= {"engine": engine, "ifun": parameters.get("ifun")}
        options.solving_of(**steering)
        return "solve", keywords | steering | {"jobs": given["jobs"]}
    kind = given["rarevent"][0]
    strategy, *others = _strategies(given)
    kind = options.choice({"transient": "tr", "steadystate": "ss"}.get(kind, kind), ("tr", "ss"), "kind of query")
    confidence, precision = given["rareconf"] or (0.95, "20%")
    settings: dict[str, Any] = {key: value for key, value in parameters.items() if key != "timeout"}
    settings |= {
        "strategy": strategy,
        "confidence": confidence,
        "precision": precision,
        "jobs": given["jobs"],
        "engine": engine,
    }
    checked, *_ = (options.settings_of(**settings | {"strategy": name}) for name in (strategy, *others))
    if kind == "ss" and checked.method == "effort":
        raise OptionError("fixed effort is for transient properties; the steady state needs another method")
    if kind == "ss" and checked.ci == "wilson":
        raise OptionError(
            "Wilson's interval is for runs that hit or miss, and a steady-state sample is a share of time"
        )
    return "estimate", keywords | settings | {
        "rarevent": kind,
        "scheduler": given["scheduler"],
        "validate": given["validate"],
    }


def _strategies(given: Mapping[str, Any]) -> list[str]:
    if given["rarevent"]:
        return list(dict.fromkeys(name.strip() for name in given["rarevent"][1].split(",")))
    return []


def _chain_files(given: Mapping[str, Any], verb: str, style: Style | None, model_name: str = "") -> list[ChainFile]:
    """Repeated switches add up."""
    files = [file for name in given[f"{verb}model"] or () for file in chain_files(name, style, model_name)]
    single = [one_file(part, name, style) for word, part in _PARTS.items() for name in given[verb + word] or ()]
    overridden = {file.part for file in single if not style}
    return list(dict.fromkeys([*(file for file in files if file.part not in overridden), *single]))


def _exports(given: Mapping[str, Any], model_name: str) -> list[ChainFile]:
    digits = given["exportmodelprecision"]
    style = Style(None if digits is None else precision_of(digits), headers=not given["noexportheaders"])
    return [
        *_chain_files(given, "export", style, model_name),
        *map(one_file, ("srew", "trew"), given["exportrewards"] or (), (style, style)),
        *(one_file("dot", name, style._replace(states=False)) for name in given["exporttransdot"] or ()),
        *(one_file("dot", name, style) for name in given["exporttransdotstates"] or ()),
    ]


def _distributions(given: Mapping[str, Any]) -> list[tuple[float | None, str | None]]:
    if given["exporttr"] and given["tr"] is None:
        raise OptionError("-exporttr needs a time, from -tr")
    wanted: list[tuple[float | None, str | None]] = [(None, given["exportss"])] * bool(given["ss"] or given["exportss"])
    if given["tr"] is not None:
        times = parse_constants([f"tr={given['tr']}"])["tr"]
        if isinstance(times[0], bool) or times[0] < 0:
            raise OptionError(f"-tr needs a time that is not negative, not '{given['tr']}'")
        wanted += [(float(time), given["exporttr"]) for time in times]
    return wanted


def _table(argument: str | None) -> tuple[str | None, list[str]]:
    match = re.fullmatch(r"(.+):([a-z,]+)", argument or "") or re.fullmatch(
        rf"(.+?),((?:{'|'.join(FORMATS)}|,)+)", argument or ""
    )
    if not match:
        return argument, []
    forms = [options.choice(word, FORMATS, "form of table") for word in match[2].split(",")]
    if "table" in forms and set(forms) - {"table", "csv"}:
        raise OptionError("the form 'table' is a CSV file of its own, and goes with no other form")
    return match[1], forms


def _log_name(keywords: Mapping[str, Any]) -> str:
    if "strategy" not in keywords:
        return "bluemoon.log"
    if keywords["strategy"] == "nosplit":
        method = "montecarlo"
    else:
        method = keywords.get("method", "auto")
    method = "restart" if method == "auto" else method  # the name is needed before the choice is made
    kind = "TRANSIENT" if keywords["rarevent"] == "tr" else "STEADYSTATE"
    return f"rarevent_{kind}_{method.upper()}_{keywords['strategy'].upper()}.log"


def _check_outputs(request: Request, json: bool) -> None:
    inputs = {
        os.path.realpath(file)
        for file in (
            request.model_file,
            request.property_file,
            request.initial_distribution,
            *(f.path for f in request.imported),
        )
        if file
    }
    of_each_chain = [*request.files_of_each_chain, *request.jani_files]
    outputs = [
        file
        for file in (*of_each_chain, request.table_file, request.log_file, request.report_file, request.plot_file)
        if file is not None
    ]
    if json and STDOUT in outputs:
        raise OptionError("--json keeps standard output to itself, so export to a file")
    written: set[str] = set()
    for file in (file for file in outputs if file != STDOUT):
        if os.path.isfile(file) and os.path.realpath(file) in inputs:
            raise OptionError(f"'{file}' is an input, and would be overwritten")
        if os.path.realpath(file) in written and file != os.devnull:
            raise OptionError(f"'{file}' is named for two outputs")
        written.add(os.path.realpath(file))
        require_writable(file)
