"""Eliminating states from a dense matrix without subtracting (Grassmann, Taksar and Heyman, 1985).

A pivot is the sum of what leaves its state rather than one minus what stays, so tiny values keep their relative
accuracy. The diagonal's old content is ignored.

The matrix is called `front`. It is stored flat, with `width` entries in each row.
"""

import numpy as np

from bluemoon.numerical.wide import over, plus, times
from bluemoon.support.jit import inlined, subroutine


@subroutine
def eliminate(front: np.ndarray, rows: int, width: int, summed: int, first: int, last: int) -> None:
    """Eliminate the states from `first` to before `last` from a matrix whose first `summed` columns are transitions.

    Afterwards a pivot's row holds the pivot on the diagonal and, to its right, the entries divided by it.
    """
    for row in range(first, rows):
        end_of_pivots = min(row, last)
        pivot = first
        while pivot + 4 <= end_of_pivots:
            _bypass_four(front, width, row, pivot)
            pivot += 4
        while pivot < end_of_pivots:
            _bypass_one(front, width, row, pivot)
            pivot += 1
        if row < last:
            _make_pivot(front, width, summed, row)


@inlined
def _bypass_one(front: np.ndarray, width: int, row: int, pivot: int) -> None:
    """Send the row's transition to `pivot` on to where that state leads."""
    base = row * width
    chance = front[base + pivot]
    if chance != 0:
        target = front[base + pivot + 1 : base + width]
        onward = front[pivot * width + pivot + 1 :]
        for column in range(len(target)):
            target[column] = plus(target[column], times(chance, onward[column]))


@inlined
def _bypass_four(front: np.ndarray, width: int, row: int, pivot: int) -> None:
    """Bypass four pivots at once, which saves three quarters of the loads and stores of the row."""
    base = row * width
    # The transitions to the later of the four first gain what comes by way of the earlier.
    for earlier in range(pivot, pivot + 3):
        for later in range(earlier + 1, pivot + 4):
            indirect = times(front[base + earlier], front[earlier * width + later])
            front[base + later] = plus(front[base + later], indirect)

    chance0 = front[base + pivot]
    chance1 = front[base + pivot + 1]
    chance2 = front[base + pivot + 2]
    chance3 = front[base + pivot + 3]
    if chance0 != 0 or chance1 != 0 or chance2 != 0 or chance3 != 0:
        target = front[base + pivot + 4 : base + width]
        source = pivot * width + pivot + 4
        onward0 = front[source:]
        onward1 = front[source + width :]
        onward2 = front[source + 2 * width :]
        onward3 = front[source + 3 * width :]
        for column in range(len(target)):
            first_pair = plus(times(chance0, onward0[column]), times(chance1, onward1[column]))
            second_pair = plus(times(chance2, onward2[column]), times(chance3, onward3[column]))
            added = plus(first_pair, second_pair)
            target[column] = plus(target[column], added)


@inlined
def _make_pivot(front: np.ndarray, width: int, summed: int, row: int) -> None:
    """Put the chance of leaving the row's state on the diagonal, and divide the rest of the row by it."""
    base = row * width
    leaving = front[base + row + 1]
    for column in range(row + 2, summed):
        leaving = plus(leaving, front[base + column])
    front[base + row] = leaving
    for column in range(row + 1, width):
        front[base + column] = over(front[base + column], leaving)
