"""An action that is valid, but probably misspelt: it then fires alone, where it was meant to synchronise."""

import re
from collections import defaultdict
from collections.abc import Container, Iterator, Mapping, Sequence

from bluemoon.languages.prism.composition import Modules

_SHORTEST = 3  # letters. Shorter names are all a letter off each other
_LONGEST = 60  # letters. Longer names are not typed by hand, and the work grows with the square of the length
_MOST_WARNINGS = 3  # more are a scheme of names, and no slips
_SERIES = re.compile(r"\d+|(?<=_)[A-Za-z](?![a-z])|(?<=[a-z])[A-Z](?![a-z])|^[A-Za-z](?=_)")  # fail1, fail_a, failA


def misspelt_actions(modules: Modules, renamed: Container[str]) -> list[str]:
    """Return a warning for each action that only one module has, and that is a slip away from one of another module.

    The `renamed` names, which a renaming mentions, differ on purpose.
    """
    owners = defaultdict(list)
    for module, by_action in modules.items():
        for action in by_action:
            if _SHORTEST <= len(action) <= _LONGEST and action not in renamed:
                owners[action].append(module)
    # Two names that are a slip apart have a variant in common, so there is no need to compare all pairs.
    by_variant = defaultdict(list)
    for action in owners:
        for variant in _variants(action):
            by_variant[variant].append(action)

    warnings = {}  # by the pair of names, so that each pair gets just one
    for action, its_owners in owners.items():
        if len(its_owners) > 1:
            continue
        (module,) = its_owners
        for other in _similar_actions(action, by_variant):
            if module not in owners[other] and _is_a_slip(action, other):
                first_command = modules[module][action][0]
                warnings[frozenset((action, other))] = (
                    f"only the module '{module}' has the action '{action}' (line {first_command.place.line}),"
                    f" so it synchronises with nothing; did you mean '{other}', as in '{owners[other][0]}'?"
                )
        if len(warnings) > _MOST_WARNINGS:
            return []
    return list(warnings.values())


def _variants(name: str) -> Iterator[str]:
    """Yield the name, and the name without each one of its letters."""
    yield name
    for position in range(len(name)):
        yield name[:position] + name[position + 1 :]


def _similar_actions(action: str, by_variant: Mapping[str, Sequence[str]]) -> Iterator[str]:
    """Yield the actions that have a variant in common with this one, but only the first of a long series."""
    for variant in _variants(action):
        yield from by_variant[variant][:_LONGEST]


def _is_a_slip(one: str, other: str) -> bool:
    """Tell whether two names with a variant in common differ as by a slip of the hand.

    That is so if one letter is added or changed, or two are swapped, and the two are not members of a series.
    """
    if _SERIES.sub("", one) == _SERIES.sub("", other):
        return False
    if len(one) != len(other):
        return True
    differing = [position for position in range(len(one)) if one[position] != other[position]]
    if len(differing) == 2:
        first, second = differing
        return second == first + 1 and sorted(one) == sorted(other)
    return len(differing) == 1
