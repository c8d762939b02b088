"""Packing states tightly while their variables, which may be unbounded, stay small."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bluemoon.compiler.layout import Layout
from bluemoon.model.checked import Variable

# The bits that a variable may have. Each fills a word with a whole number of variables, and the last is PRISM's int.
_WIDTHS = (7, 9, 12, 15, 21, 31, 32)


class Packing(NamedTuple):
    """A layout, and the most bits that it gives a variable."""

    layout: Layout
    bits: int


def narrow_packing(variables: Sequence[Variable], starts: np.ndarray, least_bits: int) -> Packing:
    """Choose a layout in few words whose ranges lie around the valuations `starts`, and have `least_bits` if needed.

    Code compiled for it reports a fault when a variable leaves its narrowed range.
    """
    lowest = starts.min(axis=0).tolist()
    highest = starts.max(axis=0).tolist()
    spread = max(high - low for low, high in zip(lowest, highest, strict=True))
    *narrow_widths, full_width = _WIDTHS
    fitting = [bits for bits in narrow_widths if bits >= least_bits and 2 * spread < 2**bits]

    # Of the layouts with the fewest words, the widest wins by coming first.
    packings = []
    for bits in [full_width, *reversed(fitting)]:
        narrowed = [_narrowed(variable, start, bits) for variable, start in zip(variables, lowest, strict=True)]
        packings.append(Packing(Layout(narrowed), bits))
    return min(packings, key=lambda packing: packing.layout.words)


def _narrowed(variable: Variable, start: int, bits: int) -> Variable:
    """Cut the variable's range down to what so many bits hold, around `start`."""
    reach = 2**bits - 1
    # Populations mostly grow from where they start, or else run down to 0.
    if 0 <= start <= reach // 2:
        low = -(reach // 16)
    else:
        low = start - reach // 4
    low = min(low, variable.high - reach)
    low = max(low, variable.low)
    return replace(variable, low=low, high=min(low + reach, variable.high))
