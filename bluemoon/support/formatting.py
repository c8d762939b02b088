"""How numbers are written."""

import math
from collections.abc import Mapping
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

from bluemoon.values import Interval, Scalar

_SECONDS_IN = {"years": 3.156e7, "days": 86400, "hours": 3600, "minutes": 60}


def as_in_prism(value: Scalar | tuple[float, float], digits: int | None = None) -> str:
    """Write a value in Java's format, which scripts written for PRISM expect: 1.0, 2.5E-9, Infinity, true.

    With `digits`, a double is first rounded to so many significant ones.
    """
    if isinstance(value, tuple):
        ends = ",".join(as_in_prism(end, digits) for end in value)
        return f"[{ends}]"
    if not isinstance(value, float):
        return str(value).lower()
    if math.isnan(value):
        return "NaN"
    if math.isinf(value):
        return "Infinity" if value > 0 else "-Infinity"
    if digits:
        number = float(f"{value:.{digits}g}")
    else:
        number = float(value)  # NumPy's doubles have another repr
    if number == 0 or 1e-3 <= abs(number) < 1e7:
        return repr(number)
    shortest = Decimal(repr(number)).normalize()
    mantissa, exponent = f"{shortest:E}".split("E")
    if "." not in mantissa:
        mantissa += ".0"
    return f"{mantissa}E{int(exponent)}"


def within(value: float, interval: Interval | None) -> str:
    """Write the value with enough digits to tell the ends of the interval apart."""
    return f"{value:.{_digits(value, interval)}g}"


def _digits(value: float, interval: Interval | None) -> int:
    """Choose the significant digits for a value: those that show three of the interval's width, or ten without one."""
    relative_width = 0.0
    if interval:
        size = max(abs(value), interval.high)
        if 0 < size < math.inf:
            relative_width = (interval.high - interval.low) / size
    if relative_width == 0:
        return 10
    needed = 3 - math.floor(math.log10(relative_width))
    return min(max(needed, 4), 17)  # a double has no more


def span(interval: Interval) -> str:
    """Write an interval, with its ends rounded to the nearest."""
    return f"[{within(interval.low, interval)}, {within(interval.high, interval)}]"


def bounds(interval: Interval) -> str:
    """Write certain bounds, which are rounded outwards so as to stay certain."""
    low = at_least(interval.low, _digits(interval.low, interval))
    high = at_most(interval.high, _digits(interval.high, interval))
    return f"[{low}, {high}]"


def at_least(bound: float, digits: int = 4) -> str:
    """Write a lower bound, rounded down."""
    return _rounded(bound, digits, ROUND_FLOOR)


def at_most(bound: float, digits: int = 4) -> str:
    """Write an upper bound, rounded up."""
    return _rounded(bound, digits, ROUND_CEILING)


def _rounded(number: float, digits: int, direction: str) -> str:
    """Write a number with at most so many significant digits. The `direction` is one of the decimal module's."""
    shortest = repr(float(number))
    rounded = Context(prec=digits, rounding=direction).create_decimal(shortest)
    return repr(float(rounded)).removesuffix(".0")


def percent(share: float) -> str:
    return f"{100 * share:.6g}%"


def count(number: float) -> str:
    """Write a count as in 12,345 or, from a billion on, as in 1.2e9."""
    if number < 1e9:
        return f"{number:,.0f}"
    return f"{number:.2g}".replace("e+", "e").replace("e0", "e")


def duration(seconds: float) -> str:
    """Write a time to about two digits, in the largest unit of which it has more than two."""
    for unit, length in _SECONDS_IN.items():
        if seconds > 2 * length:
            rounded = float(f"{seconds / length:.2g}")
            return f"{count(rounded)} {unit}"
    if seconds < 10:
        return f"{seconds:.2g} s"
    return f"{seconds:.0f} s"


def assignments(constants: Mapping[str, Scalar]) -> str:
    """Write the values of constants as -const takes them: N=3,p=0.1."""
    return ",".join(f"{name}={as_in_prism(value, digits=15)}" for name, value in constants.items())
