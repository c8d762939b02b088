"""Keeping moments in time apart, and together, although they are doubles."""

import math

from bluemoon.compiler.calls import Pointer, as_double, as_word
from bluemoon.support.jit import inlined, subroutine

FAR = 1e7  # times the shortest mean delay. Later moments would begin to blur it, so the origin of time is moved
TOO_FAR = 1e14  # the same, where a deadline fixes the origin; a delay is then right to about 1%
LATEST = 1e300  # the deadline of a path that has none. An absorbed run stays for ever, which must be later
_ROUNDING = 2e-15  # relative: what a few sums may be off by
_DIGITS = 12  # of a moment that constant delays add up to


@subroutine
def sum_of(moment: float, delay: float) -> float:
    """Add a delay to a moment. A sum within rounding of a short decimal becomes that, so that 0.1 + 0.2 is 0.3."""
    total = moment + delay
    if not 1e-9 < total < 1e12:  # outside this range, the scale below would not be exact
        return total
    if total == math.floor(total):
        return total
    scale = 10.0 ** (_DIGITS - math.ceil(math.log10(total)))
    decimal = round(total * scale) / scale
    is_within_rounding = abs(decimal - total) <= _ROUNDING / 4 * total
    if is_within_rounding and decimal > moment:
        return decimal
    return total


@inlined
def coincide(one: float, other: float) -> bool:
    """Whether two moments are the same but for rounding."""
    return abs(one - other) <= _ROUNDING * min(abs(one), abs(other))


@subroutine
def shift(times: Pointer, count: int, origin: float) -> None:
    """Make so many times, which are held as the bits of doubles, count from a new origin."""
    for number in range(count):
        times[number] = as_word(as_double(times[number]) - origin)
