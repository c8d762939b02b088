"""Values and ranges for constants, as a user types them."""

import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from fractions import Fraction

from bluemoon.errors import OptionError
from bluemoon.values import Scalar

MAX_COMBINATIONS = 100_000
_NUMBER = r"[-+]?(?:[0-9]{1,400}\.?[0-9]{0,400}|\.[0-9]{1,400})(?:[eE][-+]?[0-9]{1,3})?"
_SLACK = Fraction(1, 10**9)  # of a step, so that 0:1/3:0.9999999999 reaches its end

Ranges = Mapping[str, Sequence[Scalar]]


def parse_constants(
    texts: Iterable[str], option: str = "-const", warn: Callable[[str], object] = lambda warning: None
) -> dict[str, list[Scalar]]:
    ranges: dict[str, list[Scalar]] = {}
    for item in filter(str.strip, re.findall(r"(?:[^,\[]++|\[[^\]]*+\]?)+", ",".join(texts).replace("\u2212", "-"))):
        name, equals, value = (part.strip() for part in item.partition("="))
        if "=" in value:
            proper = re.sub(r"\s*;\s*|\s+(?=\w+\s*=)", ",", item.strip()).rstrip(",")
            raise OptionError(
                f"{option} separates constants with commas, not semicolons or spaces: write {option} {proper}"
            )
        if not equals or not re.fullmatch(r"[A-Za-z_]\w*", name):
            raise OptionError(f"{option} expects NAME=VALUE or NAME=LOW:STEP:HIGH, not '{item.strip()}'")
        if name in ranges:
            raise OptionError(f"{option} gives '{name}' twice")
        if value.startswith("[") and value.endswith("]"):
            listed = value[1:-1].split(",")
        else:
            listed = [value]
        ranges[name] = [each for entry in listed for each in _values(name, entry.strip())]
        low = value.partition(":")[0].strip()
        high = value.rpartition(":")[2].strip()
        if len(ranges[name]) == 1 and "[" not in value and low != high and _number(name, low) < _number(name, high):
            step = "a step of 1" if value.count(":") == 1 else "that step"
            warn(
                f"with {step}, the range {name}={value} has one value;"
                f' for a list, write {option} "{name}=[{low},{high}]"'
            )
        if math.prod(map(len, ranges.values())) > MAX_COMBINATIONS:
            raise OptionError(f"the ranges of {option} make more than the limit of {MAX_COMBINATIONS:,} combinations")
    return ranges


def combinations(ranges: Ranges) -> Iterator[dict[str, Scalar]]:
    return (dict(zip(ranges, values, strict=True)) for values in itertools.product(*ranges.values()))


def _values(name: str, text: str) -> list[Scalar]:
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
    if all(re.fullmatch(r"[-+]?[0-9]+", part) for part in parts):
        kind = int
    else:
        kind = float
    return [kind(low + position * step) for position in range(count)]


def _number(name: str, text: str) -> Fraction:
    match = re.fullmatch(rf"({_NUMBER})(?:\s*/\s*({_NUMBER}))?", text)
    if not match or not Fraction(match[2] or 1):
        raise OptionError(f"the value of '{name}' must be a number, a fraction, true or false, not '{text}'")
    value = Fraction(match[1]) / Fraction(match[2] or 1)
    if value and not Fraction(1, 10**323) < abs(value) < 10**308:
        raise OptionError(f"the value of '{name}' is outside the range of a double")
    return value
