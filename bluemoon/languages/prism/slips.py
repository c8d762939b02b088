"""An action that is valid, but probably misspelt: it then fires alone, where it was meant to synchronise."""

import re
from collections import defaultdict
from collections.abc import Container, Iterator, Mapping, Sequence

from bluemoon.model.checked import Command

_SHORTEST, _LONGEST = 3, 60  # letters. Shorter names are all a letter off each other
_MOST_WARNINGS = 3  # more are a scheme of names, and no slips
_SERIES = re.compile(r"\d+|(?<=_)[A-Za-z](?![a-z])|(?<=[a-z])[A-Z](?![a-z])|^[A-Za-z](?=_)")  # fail1, fail_a, failA


def misspelt_actions(modules: Mapping[str, Mapping[str, Sequence[Command]]], renamed: Container[str]) -> list[str]:
    """Names that a renaming mentions differ on purpose."""
    owners = defaultdict(list)
    alike = defaultdict(list)
    for module, by_action in modules.items():
        for action in (a for a in by_action if _SHORTEST <= len(a) <= _LONGEST and a not in renamed):
            owners[action].append(module)
    for action in owners:
        for key in _with_a_letter_less(action):
            alike[key].append(action)
    warnings = {}
    for action, (module, *others) in owners.items():
        near = (other for key in _with_a_letter_less(action) for other in alike[key][:_LONGEST])
        for other in () if others else (other for other in near if module not in owners[other]):
            if _is_a_slip(action, other):
                line = modules[module][action][0].place.line
                warnings[frozenset((action, other))] = (
                    f"only the module '{module}' has the action '{action}' (line {line}),"
                    f" so it synchronises with nothing; did you mean '{other}', as in '{owners[other][0]}'?"
                )
        if len(warnings) > _MOST_WARNINGS:
            return []
    return list(warnings.values())


def _with_a_letter_less(name: str) -> Iterator[str]:
    yield name
    yield from (name[:position] + name[position + 1 :] for position in range(len(name)))


def _is_a_slip(one: str, other: str) -> bool:
    """One letter is added or changed, or two are swapped, and that is not how the members of a series differ."""
    if _SERIES.sub("", one) == _SERIES.sub("", other):
        return False
    differing = [position for position, (a, b) in enumerate(zip(one, other, strict=False)) if a != b]
    is_swapped = len(differing) == 2 and differing[1] == differing[0] + 1 and sorted(one) == sorted(other)
    return len(one) != len(other) or len(differing) == 1 or is_swapped
