"""Arithmetic that works on doubles and on wide numbers alike, so that one kernel serves both.

A wide number has an extended exponent, and so never underflows. It is stored as a complex one: the value is
`real * 2 ** (256 * imag)`. No number here is negative.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from bluemoon.support.jit import INLINING, subroutine

_UNIT_BITS = 256  # far more than a double's digits, and few enough that a product of two mantissas is a normal double
_UNIT = 2.0**_UNIT_BITS  # what 1 in the imaginary part stands for

Arithmetic = Callable[[Any, Any], Any]


def widen(numbers: np.ndarray) -> np.ndarray:
    """Turn doubles into wide numbers."""
    _, exponents = np.frexp(numbers)
    units = (exponents.astype(np.int64) + _UNIT_BITS // 2) // _UNIT_BITS
    return np.ldexp(numbers, -_UNIT_BITS * units) + 1j * units


def split(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split either kind of number into fractions and binary exponents, as `np.frexp` does."""
    fractions, exponents = np.frexp(numbers.real)
    return fractions, exponents + _UNIT_BITS * numbers.imag.astype(np.int64)


@subroutine
def _normalised(mantissa: float, units: float) -> complex:
    """Make a wide number whose mantissa is within half a unit of 1."""
    if mantissa > 2.0 ** (_UNIT_BITS / 2):
        return complex(mantissa * (1 / _UNIT), units + 1)
    if 0 < mantissa < 2.0 ** (-_UNIT_BITS / 2):
        return complex(mantissa * _UNIT, units - 1)
    return complex(mantissa, units)


def _wide_sum(a: complex, b: complex) -> complex:
    # Let `a` be the one with the higher exponent. That of a zero means nothing.
    if a.real == 0 or (b.real != 0 and b.imag > a.imag):
        a, b = b, a
    if a.imag == b.imag:
        share = 1.0
    elif a.imag == b.imag + 1:
        share = 1 / _UNIT
    else:
        share = 0.0
    return _normalised(a.real + share * b.real, a.imag)


def _wide_product(a: complex, b: complex) -> complex:
    return _normalised(a.real * b.real, a.imag + b.imag)


def _wide_quotient(a: complex, b: complex) -> complex:
    return _normalised(a.real / b.real, a.imag - b.imag)


def _by_type(plain: Arithmetic, wide: Arithmetic) -> Arithmetic:
    """Make an operation that numba compiles as `wide` for wide numbers, and as `plain` for doubles."""

    def operation(a: Any, b: Any) -> Any:
        return plain(a, b)

    @overload(operation, jit_options=INLINING | {"fastmath": {"contract"}}, strict=False)
    def choose(a: Any, b: Any) -> Any:
        if isinstance(a, types.Complex):
            return wide
        return plain

    return operation


plus = _by_type(lambda a, b: a + b, _wide_sum)
times = _by_type(lambda a, b: a * b, _wide_product)
over = _by_type(lambda a, b: a / b, _wide_quotient)
