"""Bringing a PRISM user's arguments into the form that typer reads: two dashes, and only known names."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from bluemoon.errors import OptionError, suggestion

_SYNONYMS = {
    "pctl": "pf", "csl": "pf", "property": "prop", "steadystate": "ss", "transient": "tr", "?": "help",
    "exportsteadystate": "exportss", "exporttransient": "exporttr", "testall": "test",
}  # fmt: skip
# These only choose among PRISM's engines and solvers, tune them, or ask for what is done anyway.
_IDLE = """
    mtbdd m sparse s hybrid h explicit ex exact power pow pwr jacobi jac gaussseidel gs bgaussseidel bgs pgaussseidel
    pgs bpgaussseidel bpgs jor sor bsor psor bpsor valiter politer modpoliter linprog lp intervaliter ii topological
    pmaxquotient relative rel absolute abs nopre noprob0 noprob1 noprerel nocompact nossdetect nobscc noreach fixdl
    nofixdl fair nofair verbose v extraddinfo extrareachinfo o1 o2 c1 c2 c3 bfs frontier simmanual fau explicitbuild
    explicitbuildtest zerorewardcheck pathviaautomata nodasimplify ddsanity dddebug ng probchecks exportplain
    exportordered ordered exportunordered unordered exportheaders
"""
_IDLE_WITH_VALUE = """
    epsilon e maxiters omega cuddmaxmem cuddepsilon javamaxmem javastack javaparams sbl sbmax gsl gsmax sorl sormax
    sumroundoff transientmethod sccmethod ptamethod heuristic simvar simmaxrwd fauepsilon faudelta fauarraythreshold
    fauintervals fauinitival ddtrace ddextrastatevars ddextraactionvars ltl2datool ltl2dasyntax gridresolution
    multimaxpoints paretoepsilon techlog
"""
_UNSUPPORTED = """
    mdp param paramprecision paramsplit parambisim paramfunction paramelimorder paramrandompoints paramsubsumeregions
    paramdagmaxerror symm bisim exportprism exportprismconst exportdot exportspy exportadv exportadvmdp exportstrat
    exporttarget exportbsccs exportsccs exportmecs exportrows exportmatlab exportmrmc exportdigital exportobs
    exportproplabels exportpropaut exportprodtrans exportprodstates exportprodvector exportpareto exportiterations
    importpepa importprismpp importobs importresults settings mainlog keywords
"""
IDLE_SWITCHES = dict.fromkeys(_IDLE.split(), 0) | dict.fromkeys(_IDLE_WITH_VALUE.split(), 1)
_DASHES = re.compile("^[-\u2010-\u2015\u2212]{1,2}(?=.)")


class Normalised(NamedTuple):
    arguments: list[str]
    notes: list[str]
    help_topic: str | None


def normalise(arguments: Sequence[str], arities: Mapping[str, int]) -> Normalised:
    """`arities` holds the number of values that each known option takes."""
    options = list[str]()
    files = list[str]()
    idle = list[str]()
    pending = list(reversed(arguments))
    while pending:
        argument = pending.pop()
        if argument == "--":
            files += reversed(pending)
            break
        if not _DASHES.match(argument):
            files.append(argument)
            continue
        written, equals, attached = _DASHES.sub("", argument).partition("=")
        name = _SYNONYMS.get(written, written)
        pending += [attached] * bool(equals)
        following = pending[-1] if pending and not _DASHES.match(pending[-1]) else None
        if name == "help":
            return Normalised([], [], following if following and "." not in following else "")
        if name == "examples":
            options += ["--examples", pending.pop() if following else ""]
            continue
        arity = arities.get(name, IDLE_SWITCHES.get(name.partition(":")[0]))
        if arity is None:
            raise OptionError(_unknown(argument, name, arities))
        values = [pending.pop() for _ in range(min(arity, len(pending)))]
        if len(values) < arity or any(_DASHES.sub("", value) in arities and _DASHES.match(value) for value in values):
            raise OptionError(f"{argument} needs {'a value' if arity == 1 else 'two values'}{_EXAMPLES.get(name, '')}")
        if equals and not arity:
            raise OptionError(f"-{written} takes no value")
        if name in arities:
            options += [f"--{name}", *values]
        else:
            idle.append(f"-{written}")
    has_model = files not in ([], ["rareparams"]) or any(option.startswith("--import") for option in options)
    if "-h" in idle and not has_model:  # beside a model, it is PRISM's hybrid engine
        return Normalised([], [], "".join(files))
    if len(files) > 2:
        raise OptionError(f"unexpected argument '{files[2]}': at most a model and a property file can be given")
    notes = [f"ignoring {', '.join(idle)}: bluemoon chooses its own solver, whose accuracy --tolerance sets"] * bool(
        idle
    )
    return Normalised([*options, "--", *files], notes, None)


_EXAMPLES = {
    "rarevent": ", as in --rarevent tr auto",
    "rareconf": ", as in --rareconf .95 20%",
    "simpath": ", as in -simpath 10 stdout",
}


def _unknown(argument: str, name: str, arities: Mapping[str, int]) -> str:
    if name.partition(":")[0] in _UNSUPPORTED.split():
        return f"PRISM's switch {argument} is not supported"
    dashes = "--" if argument.startswith("--") else "-"
    known = [dashes + option for option in (*arities, *_SYNONYMS, *IDLE_SWITCHES, "help") if len(option) > 1]
    return f"unknown option {argument}{suggestion(dashes + name, known)}"
