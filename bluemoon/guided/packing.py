"""Packing states tightly while their variables, which may be unbounded, stay small."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bluemoon.compiler.layout import Layout
from bluemoon.model.checked import Variable

FULL_WIDTH = 32  # the bits of PRISM's int
_WIDTHS = (7, 9, 12, 15, 21, 31, FULL_WIDTH)  # each fills a word with a whole number of variables


def narrow_layout(variables: Sequence[Variable], starts: np.ndarray, above: int = 0) -> tuple[Layout, int]:
    """A layout in few words whose ranges lie around the valuations `starts`, and the most bits that a variable has.

    Those are more than `above`. Code compiled for it reports a fault when a variable leaves its narrowed range.
    """
    least = starts.min(axis=0).tolist()
    most = starts.max(axis=0).tolist()
    spread = max(high - low for low, high in zip(least, most, strict=True))
    fitting = [bits for bits in _WIDTHS if (bits > above and 2 * spread < 2**bits) or bits == FULL_WIDTH]
    layouts = [
        (Layout([_narrowed(variable, low, bits) for variable, low in zip(variables, least, strict=True)]), bits)
        for bits in reversed(fitting)
    ]
    return min(layouts, key=lambda entry: entry[0].words)


def _narrowed(variable: Variable, start: int, bits: int) -> Variable:
    reach = 2**bits - 1
    # Populations mostly grow from where they start, or else run down to 0.
    low = start - reach // 4 if not 0 <= start <= reach // 2 else -(reach // 16)
    low = max(min(low, variable.high - reach), variable.low)
    return replace(variable, low=low, high=min(low + reach, variable.high))
