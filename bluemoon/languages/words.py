"""How names and numbers are spelt, and which words PRISM's language reserves."""

import decimal
import math
import re
from collections.abc import Container

from bluemoon.errors import ParseError, Place
from bluemoon.model.expressions import INT_MAX

IDENTIFIER = r"[A-Za-z_][A-Za-z0-9_]*"
WORD_END = r"(?![A-Za-z0-9_])"
FRACTION = r"[-+]?[0-9]+/[0-9]+"
INTERVALS_REFUSED = "a probability or rate that is an interval makes an interval chain, which is not supported"
_KEYWORDS = """
    A C E F G I P R S U W X bool clock const ctmc double dtmc endinit endinvariant endmodule endobservables endrewards
    endsystem false filter formula func global init int invariant label max mdp min module nondeterministic observable
    observables pomdp popta prob probabilistic pta rate rewards stochastic system true Pmin Pmax Rmin Rmax
"""
RESERVED = frozenset(_KEYWORDS.split())
INT_DIGITS = len(str(INT_MAX))  # a longer number fits no int, and Python may refuse to convert it


def double_of(text: str, place: Place) -> float:
    """Convert a decimal number, but refuse one that would overflow, or underflow to zero."""
    value = float(text)
    if value == 0:
        mantissa, _, _ = text.lower().partition("e")
        is_out_of_range = mantissa.strip("-0.") != ""
    else:
        is_out_of_range = math.isinf(value)
    if is_out_of_range:
        raise ParseError("this number is outside the range of a double", place)
    return value


def quotient_of(fraction: str) -> str:
    """Write a fraction, however long, as a decimal number. It is "Infinity" or "NaN" if the divisor is 0."""
    numerator, _, denominator = fraction.partition("/")
    # Twice the digits of a double, so that rounding again does no harm.
    context = decimal.Context(prec=34, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX, traps=[])
    return str(context.divide(decimal.Decimal(numerator), decimal.Decimal(denominator)))


def identifier(name: str, taken: Container[str] = ()) -> str:
    """Return the nearest name that a property or -const can mention, and that is not `taken`."""
    nearest = re.sub(r"\W|^(?=\d)|^$", "_", name, flags=re.ASCII)
    while nearest in taken:
        nearest += "_"
    return nearest
