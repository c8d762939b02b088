"""The grouped --help. Typer's own needs Rich, whose import would double the time that it takes."""

import shutil
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

_HEAD = """\
Usage: bluemoon MODEL [PROPERTIES] [options]

Find the probability of very rare events in a PRISM or JANI Markov chain or an
IOSA automaton, by importance splitting or exactly.
"""
_TAIL = """
Examples:
  bluemoon --examples .
  bluemoon tandem_queue.prism --rarevent tr auto --rareconf .95 20% --validate
  bluemoon tandem_queue.prism -pf 'S=? [ q2=c ]' -const c=10:5:30
  bluemoon five_states.prism --rarevent tr auto --validate --report five.html

Every option takes one dash or two.
Exit codes: 0 done, 1 an error in a file, a model or a property,
2 a wrong command line, 3 stopped short, 4 validation failed.
"""
_COLUMN = 30


def main_help(parameters: Sequence[Any]) -> str:
    groups: dict[str, list[tuple[str, str]]] = {}
    for option in parameters:
        if isinstance(option.rich_help_panel, str):
            groups.setdefault(option.rich_help_panel, []).append(
                (f"--{option.name} {option.metavar or ''}", option.help)
            )
    return _HEAD + "".join(f"\n{title}:\n{columns(entries)}" for title, entries in groups.items()) + _TAIL


def columns(entries: Iterable[tuple[str, str]]) -> str:
    width = min(max(shutil.get_terminal_size().columns, 60), 110) - 1
    lines = (
        textwrap.fill(meaning, width, initial_indent=f"  {usage} ".ljust(_COLUMN), subsequent_indent=" " * _COLUMN)
        for usage, meaning in entries
    )
    return "".join(f"{line}\n" for line in lines)
