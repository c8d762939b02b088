"""The keys of --rareparams."""

from collections.abc import Iterable, Iterator

from bluemoon.cli.help import columns
from bluemoon.errors import OptionError
from bluemoon.options import choice

KEYS = {
    "split": ("split=N", "One splitting factor at all thresholds. Default: a factor for each, from the pilot."),
    "thresholds": (
        "thresholds=ams|smc|es|3:5:9",
        "Adaptive multilevel splitting (default), sequential Monte Carlo, expected success, or these values,"
        " which may have factors, as in 3x4:5x2.",
    ),
    "method": (
        "method=auto|restart|effort|weighted",
        "RESTART, fixed effort for P properties, or weighted sampling for unlikely transitions. Default: auto, which is"
        " RESTART wherever that does well, and may also be particles under a learnt importance function.",
    ),
    "effort": ("effort=N", "The samples in a batch or, under fixed effort, the runs in a level."),
    "samples": ("samples=N", "Draw this many samples, however wide the interval then is."),
    "ifun": ("ifun=EXPR", "The importance function of 'adhoc' or of guided exploration, over the model's variables."),
    "compose": (
        "compose=+|*|max|EXPR",
        "How 'comp' joins the modules' functions; also (max,+) and (+,*). Default: as the goal does.",
    ),
    "post": ("post=shift:N|exp:B", "What 'comp' does to each local function first."),
    "steplimit": ("steplimit=N", "On the fly, where a run without a time bound is cut off. Default: 100000."),
    "ci": ("ci=student|wilson", "The interval. Wilson's is for 'nosplit' on P=?, where it is the default."),
    "timeout": ("timeout=90|5m|2h", "The same as --timeout."),
    "techlog": (
        "techlog[=FILE]",
        "Write a detailed log, by default to a file like rarevent_TRANSIENT_RESTART_AUTO.log.",
    ),
}


def parse_rareparams(texts: Iterable[str]) -> dict[str, str]:
    parameters: dict[str, str] = {}
    for item in (item for text in texts for item in _items(text) if item.strip()):
        key, _, value = (part.strip() for part in item.partition("="))
        choice(key, tuple(KEYS), "key of --rareparams")
        if key in parameters:
            raise OptionError(f"--rareparams gives '{key}' twice")
        if not value and key != "techlog":
            raise OptionError(f"'{key}' needs a value, as in {KEYS[key][0]}")
        parameters[key] = value
    return parameters


def help_text() -> str:
    return '--rareparams "key=value,..."\nCommas inside parentheses belong to the value.\n\n' + columns(KEYS.values())


def _items(text: str) -> Iterator[str]:
    depth = start = 0
    for position, character in enumerate(text):
        depth += (character == "(") - (character == ")")
        if character == "," and depth <= 0:
            yield text[start:position]
            start = position + 1
    yield text[start:]
