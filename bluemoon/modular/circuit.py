"""Working out the probabilities of decision diagrams, by adding and multiplying alone.

Each *row* has the probability that it holds and, apart from that, the probability that it fails. The first two rows
are the constants. One for each class follows. Each further row is a decision: a test, and the rows to go on to.
"""

import math

import numpy as np

from bluemoon.support.jit import inlined, kernel

FALSE, TRUE, FIRST_CLASS = range(3)
_LEAST = math.ulp(0.0)  # stands for a positive probability that is too small for a double


@inlined
def _product(first: float, second: float) -> float:
    product = first * second
    return _LEAST if product == 0 and first > 0 and second > 0 else product


@kernel
def evaluate_rows(
    masses: np.ndarray, ends: np.ndarray, decisions: np.ndarray, wanted: np.ndarray, rows: np.ndarray, found: np.ndarray
) -> None:
    """For each line of `masses`, put the probabilities of the `wanted` rows into that line of `found`.

    A line has the mass of each class, and the classes of each group end at its entry in `ends`. The masses of a group
    need not sum to 1. `rows` is room to work in.
    """
    rows[FALSE, 0] = rows[TRUE, 1] = 0.0
    rows[FALSE, 1] = rows[TRUE, 0] = 1.0
    first_decision = FIRST_CLASS + masses.shape[1]
    for line in range(len(masses)):
        begin = 0
        for end in ends:
            later = 0.0
            for number in range(end - 1, begin - 1, -1):
                mass = masses[line, number]
                total = mass + later
                rows[FIRST_CLASS + number, 0] = mass / total if total > 0 else 0.0
                rows[FIRST_CLASS + number, 1] = later / total if total > 0 else 1.0
                later = total
            begin = end
        for number in range(len(decisions)):
            test = decisions[number, 0]
            for side in range(2):
                if_so = _product(rows[test, 0], rows[decisions[number, 1], side])
                if_not = _product(rows[test, 1], rows[decisions[number, 2], side])
                rows[first_decision + number, side] = if_so + if_not
        for position in range(len(wanted)):
            found[line, position] = rows[wanted[position], 0]
