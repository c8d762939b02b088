"""The keys of --rareparams."""

from collections.abc import Iterable, Iterator

from bluemoon.cli.help import HelpEntry, columns
from bluemoon.errors import OptionError
from bluemoon.option_values import choice

KEYS = {
    "split": HelpEntry(
        "split=N", "One splitting factor at all thresholds. Default: a factor for each, from the pilot."
    ),
    "thresholds": HelpEntry(
        "thresholds=ams|smc|es|3:5:9",
        "Adaptive multilevel splitting (default), sequential Monte Carlo, expected success, or these values,"
        " which may have factors, as in 3x4:5x2.",
    ),
    "method": HelpEntry(
        "method=auto|restart|effort|weighted",
        "RESTART, fixed effort for P properties, or importance sampling for unlikely transitions. Default: auto,"
        " which is RESTART wherever that does well, and may also be particles under a learnt importance function.",
    ),
    "effort": HelpEntry("effort=N", "The samples in a batch or, under fixed effort, the runs in a level."),
    "samples": HelpEntry("samples=N", "Draw this many samples, however wide the interval then is."),
    "ifun": HelpEntry(
        "ifun=EXPR", "The importance function of 'adhoc' or of guided exploration, over the model's variables."
    ),
    "compose": HelpEntry(
        "compose=+|*|max|EXPR",
        "How 'comp' joins the modules' functions; also (max,+) and (+,*). Default: as the goal does.",
    ),
    "post": HelpEntry("post=shift:N|exp:B", "What 'comp' does to each local function first."),
    "steplimit": HelpEntry("steplimit=N", "On the fly, where a run without a time bound is cut off. Default: 100000."),
    "ci": HelpEntry("ci=student|wilson", "The interval. Wilson's is for 'nosplit' on P=?, where it is the default."),
    "timeout": HelpEntry("timeout=90|5m|2h", "The same as --timeout."),
    "techlog": HelpEntry(
        "techlog[=FILE]",
        "Write a detailed log, by default to a file like rarevent_TRANSIENT_RESTART_AUTO.log.",
    ),
}


def parse_rareparams(texts: Iterable[str]) -> dict[str, str]:
    """Read lists such as "split=3,techlog" into the text of each key's value, which only `techlog` may lack."""
    parameters: dict[str, str] = {}
    for text in texts:
        for item in _split_outside_parentheses(text):
            if not item.strip():
                continue
            written_key, _, written_value = item.partition("=")
            key = choice(written_key.strip(), tuple(KEYS), "key of --rareparams")
            value = written_value.strip()
            if key in parameters:
                raise OptionError(f"--rareparams gives '{key}' twice")
            if not value and key != "techlog":
                raise OptionError(f"'{key}' needs a value, as in {KEYS[key].usage}")
            parameters[key] = value
    return parameters


def rareparams_help() -> str:
    return '--rareparams "key=value,..."\nCommas inside parentheses belong to the value.\n\n' + columns(KEYS.values())


def _split_outside_parentheses(text: str) -> Iterator[str]:
    """The pieces between those commas that no parentheses enclose."""
    depth = 0
    start = 0
    for position, character in enumerate(text):
        if character == "(":
            depth += 1
        elif character == ")":
            depth -= 1
        elif character == "," and depth <= 0:
            yield text[start:position]
            start = position + 1
    yield text[start:]
