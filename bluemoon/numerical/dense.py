"""Eliminating states from a dense matrix without subtracting (Grassmann, Taksar and Heyman, 1985).

A pivot is the sum of what leaves its state rather than one minus what stays, so tiny values keep their relative
accuracy. The diagonal's old content is ignored.
"""

import numpy as np

from bluemoon.numerical.wide import over, plus, times
from bluemoon.support.jit import subroutine


@subroutine
def eliminate(front: np.ndarray, rows: int, width: int, summed: int, first: int, last: int) -> None:
    """Eliminate the states first..last from `front`, a flat matrix whose first `summed` columns are transitions.

    Afterwards a pivot's row holds the pivot on the diagonal and, to its right, the entries divided by it.
    """
    for row in range(first, rows):
        base = row * width
        done = min(row, last)
        pivot = first
        while pivot + 4 <= done:
            # Four rows at once save three quarters of the loads and stores of the target row.
            for inner in range(pivot, pivot + 3):
                for column in range(inner + 1, pivot + 4):
                    front[base + column] = plus(
                        front[base + column], times(front[base + inner], front[inner * width + column])
                    )
            a = front[base + pivot]
            b = front[base + pivot + 1]
            c = front[base + pivot + 2]
            d = front[base + pivot + 3]
            if a != 0 or b != 0 or c != 0 or d != 0:
                target = front[base + pivot + 4 : base + width]
                source = pivot * width + pivot + 4
                u = front[source:]
                v = front[source + width :]
                w = front[source + 2 * width :]
                x = front[source + 3 * width :]
                for j in range(len(target)):
                    added = plus(plus(times(a, u[j]), times(b, v[j])), plus(times(c, w[j]), times(d, x[j])))
                    target[j] = plus(target[j], added)
            pivot += 4
        while pivot < done:
            a = front[base + pivot]
            target = front[base + pivot + 1 : base + width]
            u = front[pivot * width + pivot + 1 :]
            for j in range(len(target) if a != 0 else 0):
                target[j] = plus(target[j], times(a, u[j]))
            pivot += 1
        if row < last:
            leaving = front[base + row + 1]
            for column in range(row + 2, summed):
                leaving = plus(leaving, front[base + column])
            front[base + row] = leaving
            for column in range(row + 1, width):
                front[base + column] = over(front[base + column], leaving)
