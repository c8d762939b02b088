"""Checking the value of a single option, which may come as a number or as the text that a user typed."""

import math
import numbers
import os
import re
from collections.abc import Sequence
from typing import Any, TypeVar

from bluemoon.errors import OptionError, suggestion
from bluemoon.support.resources import available_cores

_SECONDS_IN_UNIT = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 604800}

Word = TypeVar("Word", bound=str)


def choice(value: object, allowed: Sequence[Word], what: str) -> Word:
    """Check that the value is one of the allowed words. `what` names the option in the error."""
    if not isinstance(value, str) or value not in allowed:
        hint = suggestion(str(value), allowed) or f"; choose from {', '.join(allowed)}"
        raise OptionError(f"unknown {what} {shown(value)}{hint}")
    return allowed[allowed.index(value)]


def optional_choice(value: object, allowed: Sequence[Word], what: str) -> Word | None:
    if value is None:
        return None
    return choice(value, allowed, what)


def number(value: Any) -> float:
    """Convert the value to a float. What is no number becomes NaN, which fails every check of a range."""
    if isinstance(value, bool):
        return math.nan
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def whole_number(value: object, what: str, least: int, most: int) -> int:
    """Check that the value is a whole number in this range. It may be written as a float, such as 1e6."""
    is_integer = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    is_digits = isinstance(value, str) and re.fullmatch(r"[0-9]{1,30}", value)
    found: int | float
    if is_integer or is_digits:
        found = int(str(value))  # a float would lose the last digits of a long seed
    else:
        found = number(value)
    if not least <= found <= most or found != int(found):
        raise OptionError(f"{what} must be a whole number from {least} to {most:,}, not {shown(value)}")
    return int(found)


def optional_whole_number(value: object, what: str, least: int, most: int) -> int | None:
    if value is None:
        return None
    return whole_number(value, what, least, most)


def jobs_of(jobs: object) -> int:
    """The number of threads, which is by default that of the available cores."""
    if jobs is None:
        return available_cores()
    return whole_number(jobs, "jobs", 1, 1024)


def seed_of(seed: object) -> int:
    """The given seed, or else a fresh one that is short enough to type again."""
    if seed is None:
        return int.from_bytes(os.urandom(8)) % 10**9
    return whole_number(seed, "a seed", 0, 2**64)


def plot_format(path: str) -> str:
    """The format of a figure's file, which its extension names."""
    extension = path.rpartition(".")[2].lower()
    if extension not in ("png", "svg", "pdf"):
        raise OptionError(f"a figure's file must end in .png, .svg or .pdf, unlike '{path}'")
    return extension


def tolerance_of(tolerance: object) -> float | None:
    """The relative accuracy of exact values, or None for the engine's default."""
    if tolerance is None:
        return None
    if not 1e-15 <= number(tolerance) < 1:
        raise OptionError(f"a tolerance must be at least 1e-15 and less than 1, not {shown(tolerance)}")
    return number(tolerance)


def timeout_of(timeout: object) -> float | None:
    """The seconds of a time limit such as 90, "5m" or "2h", or None if there is no limit."""
    if timeout is None:
        return None
    seconds = seconds_of(timeout)
    if not seconds > 0:
        raise OptionError(f"a timeout must be a positive time such as 90, 5m or 2h, not {shown(timeout)}")
    return seconds


def seconds_of(time: object) -> float:
    """The seconds of a time such as 90, "5m" or "2h". What is no time becomes NaN."""
    text = str(time).strip()
    amount = text.rstrip("smindhw")  # the letters of all units
    unit = text.removeprefix(amount)
    return number(amount) * _SECONDS_IN_UNIT.get(unit, math.nan)


def shown(value: object) -> str:
    """The value as an error message quotes it, cut short if it is long."""
    return repr(value)[:60]
