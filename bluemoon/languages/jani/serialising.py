"""Writing JSON as json.dumps would, but without recursion, and with a line for each edge or declaration."""

import json
from collections.abc import Iterator
from typing import Any

from bluemoon.errors import LimitError

_MOST_CHARACTERS = 2**30  # formulas within renamed modules are written out, and so can multiply
_INDENTED_DEPTH = 4  # down to an edge, which then takes one line

Json = object
# What is still to be written: either plain text, or a value and the depth at which it stands.
_Entry = str | tuple[Json, int]


def serialised(root: Json) -> Iterator[str]:
    """Yield the text of a JANI file in pieces, and raise a LimitError once it grows too large."""
    length = 0
    for piece in _pieces(root):
        length += len(piece)
        if length > _MOST_CHARACTERS:
            raise LimitError("the JANI file would be larger than 1 GiB")
        yield piece


def _pieces(root: Json) -> Iterator[str]:
    stack: list[_Entry] = ["\n", (root, 0)]
    while stack:
        entry = stack.pop()
        if isinstance(entry, str):
            yield entry
            continue
        value, depth = entry
        if isinstance(value, dict | list) and value:
            stack += reversed(_entries_of(value, depth))
        else:
            yield json.dumps(value, ensure_ascii=False)


def _entries_of(container: dict[str, Any] | list[Any], depth: int) -> list[_Entry]:
    """Take an object or an array that is not empty apart, into its values and the text around them."""
    if isinstance(container, dict):
        opening, closing = "{}"
        labelled = [(f'"{key}": ', value) for key, value in container.items()]
    else:
        opening, closing = "[]"
        labelled = [("", value) for value in container]
    separator = ", "
    if _takes_several_lines(container, depth):
        own_line = "\n" + "  " * depth
        inner_line = own_line + "  "
        opening += inner_line
        separator = "," + inner_line
        closing = own_line + closing

    entries: list[_Entry] = []
    lead = opening
    for label, value in labelled:
        entries += [lead + label, (value, depth + 1)]
        lead = separator
    entries.append(closing)
    return entries


def _takes_several_lines(container: dict[str, Any] | list[Any], depth: int) -> bool:
    """Tell whether each value gets a line. That is so in the whole file, in an automaton and in an array of objects."""
    if depth >= _INDENTED_DEPTH:
        return False
    if isinstance(container, list):
        return isinstance(container[0], dict)
    return depth == 0 or "edges" in container
