"""Values and ranges for constants, as a user types them."""

import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from fractions import Fraction

from bluemoon.errors import OptionError
from bluemoon.values import Scalar

MAX_COMBINATIONS = 100_000  # each is a run of its own, so more are surely a slip in a range
_SLACK = Fraction(1, 10**9)  # of a step, so that 0:1/3:0.9999999999 reaches its end

# The digits are limited, because a number is read exactly, and a huge one would take long.
_NUMBER = r"[-+]?(?:[0-9]{1,400}\.?[0-9]{0,400}|\.[0-9]{1,400})(?:[eE][-+]?[0-9]{1,3})?"
_FRACTION = re.compile(rf"(?P<numerator>{_NUMBER})(?:\s*/\s*(?P<denominator>{_NUMBER}))?")
_SETTING = re.compile(r"(?:[^,\[]++|\[[^\]]*+\]?)+")  # all up to the next comma that is not within brackets
_WRONG_SEPARATOR = re.compile(r"\s*;\s*|\s+(?=\w+\s*=)")

Ranges = Mapping[str, Sequence[Scalar]]


def parse_constants(
    texts: Iterable[str], option: str = "-const", warn: Callable[[str], object] = lambda warning: None
) -> dict[str, list[Scalar]]:
    """Read settings such as `N=3,p=0.1:0.1:0.5,k=[1,2,4]`, and return all the values of each constant.

    `option` is what messages call the place where the `texts` were given.
    """
    text = ",".join(texts).replace("\N{MINUS SIGN}", "-")
    ranges: dict[str, list[Scalar]] = {}
    for setting in _SETTING.findall(text):
        if not setting.strip():
            continue
        name, value = _name_and_value(setting.strip(), option)
        if name in ranges:
            raise OptionError(f"{option} gives '{name}' twice")
        if value.startswith("[") and value.endswith("]"):
            entries = value[1:-1].split(",")
            ranges[name] = [scalar for entry in entries for scalar in _values(name, entry.strip())]
        else:
            ranges[name] = _values(name, value)
            if len(ranges[name]) == 1:
                _warn_if_meant_as_list(name, value, option, warn)
        combination_count = math.prod(len(values) for values in ranges.values())
        if combination_count > MAX_COMBINATIONS:
            raise OptionError(f"the ranges of {option} make more than the limit of {MAX_COMBINATIONS:,} combinations")
    return ranges


def combinations(ranges: Ranges) -> Iterator[dict[str, Scalar]]:
    """Yield each way to give every constant one of its values. The last constant varies fastest."""
    for values in itertools.product(*ranges.values()):
        yield dict(zip(ranges, values, strict=True))


def _name_and_value(setting: str, option: str) -> tuple[str, str]:
    """Split `NAME=VALUE` into the two texts."""
    name, equals, value = (part.strip() for part in setting.partition("="))
    if "=" in value:
        proper = _WRONG_SEPARATOR.sub(",", setting).rstrip(",")
        raise OptionError(
            f"{option} separates constants with commas, not semicolons or spaces: write {option} {proper}"
        )
    if not equals or not re.fullmatch(r"[A-Za-z_]\w*", name):
        raise OptionError(f"{option} expects NAME=VALUE or NAME=LOW:STEP:HIGH, not '{setting}'")
    return name, value


def _warn_if_meant_as_list(name: str, text: str, option: str, warn: Callable[[str], object]) -> None:
    """Warn of a range such as 0.1:0.5, whose first step already passes its end. The `text` gave just one value."""
    parts = [part.strip() for part in text.split(":")]
    low = parts[0]
    high = parts[-1]
    if len(parts) == 1 or _number(name, low) == _number(name, high):
        return
    step = "a step of 1" if len(parts) == 2 else "that step"
    warn(f'with {step}, the range {name}={text} has one value; for a list, write {option} "{name}=[{low},{high}]"')


def _values(name: str, text: str) -> list[Scalar]:
    """List the values of `true`, `false`, a number, `LOW:HIGH` or `LOW:STEP:HIGH`."""
    if text in ("true", "false"):
        return [text == "true"]
    parts = [part.strip() for part in text.split(":")]
    if len(parts) > 3:
        raise OptionError(f"the range of '{name}' must be LOW:HIGH or LOW:STEP:HIGH, not '{text}'")
    numbers = [_number(name, part) for part in parts]
    low = numbers[0]
    step = numbers[1] if len(parts) == 3 else 1
    high = numbers[-1]
    if step <= 0 or high < low:
        raise OptionError(f"the range {name}={text} is empty; it is written LOW:STEP:HIGH, with a positive step")
    count = math.floor((high - low) / step + _SLACK) + 1
    if count > MAX_COMBINATIONS:
        raise OptionError(f"the range {name}={text} has more than the limit of {MAX_COMBINATIONS:,} values")
    are_ints = all(re.fullmatch(r"[-+]?[0-9]+", part) for part in parts)
    kind = int if are_ints else float
    return [kind(low + position * step) for position in range(count)]


def _number(name: str, text: str) -> Fraction:
    """Read a decimal number or a quotient of two. It stays exact, so that the steps of a range gather no error."""
    match = _FRACTION.fullmatch(text)
    denominator = Fraction(match["denominator"] or 1) if match else 0
    if not match or denominator == 0:
        raise OptionError(f"the value of '{name}' must be a number, a fraction, true or false, not '{text}'")
    value = Fraction(match["numerator"]) / denominator
    fits_a_double = value == 0 or Fraction(1, 10**323) < abs(value) < 10**308
    if not fits_a_double:
        raise OptionError(f"the value of '{name}' is outside the range of a double")
    return value
