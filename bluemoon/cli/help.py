"""The grouped --help. Typer's own needs Rich, whose import would double the time that it takes."""

import shutil
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

_HEAD = """\
Usage: bluemoon MODEL [PROPERTIES] [options]

Find the probability of very rare events in a PRISM or JANI Markov chain, an
IOSA automaton or a Galileo fault tree, by importance splitting or exactly.
"""
_TAIL = """
Examples:
  bluemoon --examples .
  bluemoon tandem_queue.prism --rarevent tr auto --rareconf .95 20% --validate
  bluemoon tandem_queue.prism -pf 'S=? [ q2=c ]' -const c=10:5:30
  bluemoon five_states.prism --rarevent tr auto --validate --report five.html
  bluemoon cooling_plant.dft --mission 8760 --explain

Every option takes one dash or two.
Exit codes: 0 done, 1 an error in a file, a model or a property,
2 a wrong command line, 3 stopped short, 4 validation failed.
"""
_INDENT = 30  # of the meanings, which leaves room for the longest option with its values
_LEAST_WIDTH = 60  # which leaves the meanings half of the line
_MOST_WIDTH = 110  # since longer lines are hard to follow


class HelpEntry(NamedTuple):
    """One row of the help: what to type, and what that does."""

    usage: str
    meaning: str


def main_help(options: Sequence[Any]) -> str:
    """The text of --help, with those of typer's options that have a heading."""
    by_heading: dict[str, list[HelpEntry]] = {}
    for option in options:
        heading = option.rich_help_panel
        if isinstance(heading, str):
            entry = HelpEntry(usage=f"--{option.name} {option.metavar or ''}", meaning=option.help)
            by_heading.setdefault(heading, []).append(entry)
    groups = [f"\n{heading}:\n{columns(entries)}" for heading, entries in by_heading.items()]
    return _HEAD + "".join(groups) + _TAIL


def columns(entries: Iterable[HelpEntry]) -> str:
    """Lay the entries out in two columns, of which the second is wrapped to the terminal."""
    terminal_width = shutil.get_terminal_size().columns
    width = min(max(terminal_width, _LEAST_WIDTH), _MOST_WIDTH) - 1
    paragraphs = []
    for usage, meaning in entries:
        first_column = f"  {usage} ".ljust(_INDENT)
        paragraphs.append(textwrap.fill(meaning, width, initial_indent=first_column, subsequent_indent=" " * _INDENT))
    return "".join(f"{paragraph}\n" for paragraph in paragraphs)
