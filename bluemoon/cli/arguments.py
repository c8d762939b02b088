"""Bringing a PRISM user's arguments into the form that typer reads: two dashes, and only known names."""

import re
from collections import deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from bluemoon.errors import OptionError, suggestion

_SYNONYMS = {
    "pctl": "pf",
    "csl": "pf",
    "property": "prop",
    "steadystate": "ss",
    "transient": "tr",
    "?": "help",
    "exportsteadystate": "exportss",
    "exporttransient": "exporttr",
    "testall": "test",
}
# These only choose among PRISM's engines and solvers, tune them, or ask for what is done anyway.
_IDLE = """
    mtbdd m sparse s hybrid h explicit ex power pow pwr jacobi jac gaussseidel gs bgaussseidel bgs pgaussseidel
    pgs bpgaussseidel bpgs jor sor bsor psor bpsor valiter politer modpoliter linprog lp intervaliter ii topological
    pmaxquotient relative rel absolute abs nopre noprob0 noprob1 noprerel nocompact nossdetect nobscc noreach fixdl
    fair nofair verbose v extraddinfo extrareachinfo o1 o2 c1 c2 c3 bfs frontier simmanual fau explicitbuild
    explicitbuildtest zerorewardcheck pathviaautomata nodasimplify ddsanity dddebug ng probchecks exportplain
    exportordered ordered exportunordered unordered exportheaders javaversion ddtraceall ddtracefollowcopies
    dddebugwarnfatal dddebugwarnoff
"""
_IDLE_WITH_VALUE = """
    epsilon e maxiters omega cuddmaxmem cuddepsilon javamaxmem javastack javaparams sbl sbmax gsl gsmax sorl sormax
    sumroundoff transientmethod sccmethod ptamethod heuristic simvar simmaxrwd fauepsilon faudelta fauarraythreshold
    fauintervals fauinitival ddtrace ddextrastatevars ddextraactionvars ltl2datool ltl2dasyntax gridresolution
    multimaxpoints paretoepsilon techlog bsccmethod aroptions
"""
# These ask for something that bluemoon cannot do.
_UNSUPPORTED = """
    mdp param paramprecision paramsplit parambisim paramfunction paramelimorder paramrandompoints paramsubsumeregions
    paramdagmaxerror symm bisim exportprism exportprismconst exportdot exportspy exportadv exportadvmdp exportstrat
    exporttarget exportbsccs exportsccs exportmecs exportrows exportmatlab exportmrmc exportdigital exportobs
    exportproplabels exportpropaut exportprodtrans exportprodstates exportprodvector exportpareto exportiterations
    importpepa importprismpp importobs importresults settings mainlog keywords exportmodeldotview test:umb
"""
_ARITIES_OF_IDLE = dict.fromkeys(_IDLE.split(), 0) | dict.fromkeys(_IDLE_WITH_VALUE.split(), 1)
_DASHES = re.compile("^[-\u2010-\u2015\u2212]{1,2}(?=.)")  # also those that word processors make of hyphens
_EXAMPLES = {
    "rarevent": ", as in --rarevent tr auto",
    "rareconf": ", as in --rareconf .95 20%",
    "simpath": ", as in -simpath 10 stdout",
}


class Normalised(NamedTuple):
    """The `arguments` for typer, and `notes` for the user on those that were dropped.

    `help_topic` is None unless help is asked for, and empty for the main help.
    """

    arguments: list[str]
    notes: list[str]
    help_topic: str | None


def normalise(arguments: Sequence[str], arities: Mapping[str, int]) -> Normalised:
    """Put the options first, each with two dashes and its own name, and drop PRISM's switches that have no effect here.

    `arities` holds the number of values that each known option takes.
    """
    reader = _Reader(arguments, arities)
    reader.read_all()
    if reader.help_topic is not None:
        return Normalised(arguments=[], notes=[], help_topic=reader.help_topic)
    if "-h" in reader.ignored and not reader.has_model:  # beside a model, it is PRISM's hybrid engine
        return Normalised(arguments=[], notes=[], help_topic="".join(reader.files))
    if len(reader.files) > 2:
        raise OptionError(f"unexpected argument '{reader.files[2]}': at most a model and a property file can be given")
    notes = []
    if reader.ignored:
        ignored = ", ".join(reader.ignored)
        notes.append(f"ignoring {ignored}: bluemoon chooses its own solver, whose accuracy --tolerance sets")
    return Normalised(arguments=[*reader.options, "--", *reader.files], notes=notes, help_topic=None)


class _Reader:
    """Sorts arguments into `options` with their values, `files`, and the switches that are `ignored`."""

    def __init__(self, arguments: Sequence[str], arities: Mapping[str, int]) -> None:
        self.options: list[str] = []
        self.files: list[str] = []
        self.ignored: list[str] = []
        self.help_topic: str | None = None
        self._pending = deque(arguments)
        self._arities = arities

    @property
    def has_model(self) -> bool:
        """Whether a model's file is named, or a chain is imported."""
        names_file = self.files not in ([], ["rareparams"])
        return names_file or any(option.startswith("--import") for option in self.options)

    def read_all(self) -> None:
        """Read to the end, or up to a request for help."""
        while self._pending and self.help_topic is None:
            argument = self._pending.popleft()
            if argument == "--":
                self.files += self._pending
                self._pending.clear()
            elif _DASHES.match(argument):
                self._read_option(argument)
            else:
                self.files.append(argument)

    def _read_option(self, argument: str) -> None:
        written, equals, attached_value = _DASHES.sub("", argument).partition("=")
        name = _SYNONYMS.get(written, written)
        if equals:
            self._pending.appendleft(attached_value)
        if name == "help":
            topic = self._take_optional_value()
            is_file_name = "." in topic
            self.help_topic = "" if is_file_name else topic
        elif name == "examples":
            self.options += ["--examples", self._take_optional_value()]
        else:
            values = self._take_values(argument, name)
            if equals and not values:
                raise OptionError(f"-{written} takes no value")
            if name == "fixdl" and "--nofixdl" in self.options:  # the later of the two holds
                self.options = [option for option in self.options if option != "--nofixdl"]
            elif name in self._arities:
                self.options += [f"--{name}", *values]
            else:
                self.ignored.append(f"-{written}")

    def _take_optional_value(self) -> str:
        """The next argument, or an empty text if there is none that could be a value."""
        following = self._pending[0] if self._pending else ""
        if not following or _DASHES.match(following):
            return ""
        return self._pending.popleft()

    def _take_values(self, argument: str, name: str) -> list[str]:
        """As many arguments as the option needs. They may begin with a dash, unless they are options themselves."""
        if name in self._arities:
            arity = self._arities[name]
        elif _without_suboptions(name) in _ARITIES_OF_IDLE:
            arity = _ARITIES_OF_IDLE[_without_suboptions(name)]
        else:
            raise OptionError(self._why_unknown(argument, name))
        values = []
        for _ in range(arity):
            if not self._pending or self._is_known_option(self._pending[0]):
                needed = "a value" if arity == 1 else "two values"
                raise OptionError(f"{argument} needs {needed}{_EXAMPLES.get(name, '')}")
            values.append(self._pending.popleft())
        return values

    def _is_known_option(self, argument: str) -> bool:
        return bool(_DASHES.match(argument)) and _DASHES.sub("", argument) in self._arities

    def _why_unknown(self, argument: str, name: str) -> str:
        """The message for an option that bluemoon does not have."""
        if {name, _without_suboptions(name)}.intersection(_UNSUPPORTED.split()):
            return f"PRISM's switch {argument} is not supported"
        dashes = "--" if argument.startswith("--") else "-"
        known = [*self._arities, *_SYNONYMS, *_ARITIES_OF_IDLE, "help"]
        candidates = [dashes + option for option in known if len(option) > 1]
        return f"unknown option {argument}{suggestion(dashes + name, candidates)}"


def _without_suboptions(name: str) -> str:
    """Some of PRISM's switches take options after a colon, as in -intervaliter:upper=1."""
    return name.partition(":")[0]
