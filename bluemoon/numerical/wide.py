"""Arithmetic that works on doubles and on wide numbers alike, so that one kernel serves both.

A wide number never underflows. It is stored as a complex one: the value is `real * 2 ** (256 * imag)`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from bluemoon.support.jit import OPTIONS, subroutine

_UNIT_BITS = 256


def widen(numbers: np.ndarray) -> np.ndarray:
    units = np.frexp(numbers)[1].astype(np.int64)
    units = (units + _UNIT_BITS // 2) // _UNIT_BITS
    return np.ldexp(numbers, -_UNIT_BITS * units) + 1j * units


def split(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fractions and binary exponents, of either kind of number."""
    fractions, exponents = np.frexp(numbers.real)
    return fractions, exponents + _UNIT_BITS * numbers.imag.astype(np.int64)


@subroutine
def _normalised(mantissa: float, units: float) -> complex:
    if mantissa > 2.0 ** (_UNIT_BITS / 2):
        return complex(mantissa * 2.0**-256, units + 1)
    if 0 < mantissa < 2.0 ** (-_UNIT_BITS / 2):
        return complex(mantissa * 2.0**256, units - 1)
    return complex(mantissa, units)


def _wide_sum(a: complex, b: complex) -> complex:
    if a.real == 0 or (b.real != 0 and b.imag > a.imag):
        a, b = b, a
    if a.imag == b.imag:
        share = 1.0
    elif a.imag == b.imag + 1:
        share = 2.0**-256
    else:
        share = 0.0
    return _normalised(a.real + share * b.real, a.imag)


def _operation(plain: Callable[[Any, Any], Any], wide: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    def operation(a: Any, b: Any) -> Any:
        return plain(a, b)

    @overload(operation, jit_options={**OPTIONS, "forceinline": True, "fastmath": {"contract"}}, strict=False)
    def choose(a: Any, b: Any) -> Any:
        if isinstance(a, types.Complex):
            return wide
        return plain

    return operation


plus = _operation(lambda a, b: a + b, _wide_sum)
times = _operation(lambda a, b: a * b, lambda a, b: _normalised(a.real * b.real, a.imag + b.imag))
over = _operation(lambda a, b: a / b, lambda a, b: _normalised(a.real / b.real, a.imag - b.imag))
