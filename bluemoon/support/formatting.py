"""How numbers are written."""

import math
from collections.abc import Mapping
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

from bluemoon.values import Interval, Scalar


def as_in_prism(value: Scalar | tuple[float, float], digits: int | None = None) -> str:
    """Java's format, which scripts written for PRISM expect: 1.0, 2.5E-9, Infinity, true."""
    if isinstance(value, tuple):
        return f"[{','.join(as_in_prism(end, digits) for end in value)}]"
    if not isinstance(value, float):
        return str(value).lower()
    if not math.isfinite(value):
        if math.isnan(value):
            return "NaN"
        if value > 0:
            return "Infinity"
        return "-Infinity"
    value = float(f"{value:.{digits}g}") if digits else float(value)
    if value == 0 or 1e-3 <= abs(value) < 1e7:
        return repr(value)
    mantissa, exponent = f"{Decimal(repr(value)).normalize():E}".split("E")
    return f"{mantissa if '.' in mantissa else mantissa + '.0'}E{int(exponent)}"


def within(value: float, interval: Interval | None) -> str:
    """The value with enough digits to tell the ends of the interval apart."""
    return f"{value:.{_digits(value, interval)}g}"


def _digits(value: float, interval: Interval | None) -> int:
    size = max(abs(value), interval.high) if interval else 0.0
    if interval and 0 < size < math.inf:
        share = (interval.high - interval.low) / size
    else:
        share = 0.0
    if share:
        return min(max(3 - math.floor(math.log10(share)), 4), 17)
    return 10


def span(interval: Interval) -> str:
    return f"[{within(interval.low, interval)}, {within(interval.high, interval)}]"


def bounds(interval: Interval) -> str:
    """Certain bounds, which are rounded outwards so as to stay so."""
    low, high = interval
    return f"[{at_least(low, _digits(low, interval))}, {at_most(high, _digits(high, interval))}]"


def at_least(bound: float, digits: int = 4) -> str:
    return _rounded(bound, digits, ROUND_FLOOR)


def at_most(bound: float, digits: int = 4) -> str:
    return _rounded(bound, digits, ROUND_CEILING)


def _rounded(number: float, digits: int, direction: str) -> str:
    return repr(float(Context(digits, direction).create_decimal(repr(float(number))))).removesuffix(".0")


def percent(share: float) -> str:
    return f"{100 * share:.6g}%"


def count(number: float) -> str:
    if number < 1e9:
        return f"{number:,.0f}"
    return f"{number:.2g}".replace("e+", "e").replace("e0", "e")


def duration(seconds: float) -> str:
    for unit, length in (("years", 3.156e7), ("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds > 2 * length:
            return f"{count(float(f'{seconds / length:.2g}'))} {unit}"
    if seconds < 10:
        return f"{seconds:.2g} s"
    return f"{seconds:.0f} s"


def assignments(constants: Mapping[str, Scalar]) -> str:
    return ",".join(f"{name}={as_in_prism(value, 15)}" for name, value in constants.items())
