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


@inlined
def _price_classes(costs: np.ndarray, ends: np.ndarray, rows: np.ndarray) -> float:
    """Give the row of each class what it costs extra to hold and to fail. Returns the least cost of any choice."""
    total = 0.0
    begin = 0
    for end in ends:
        later = math.inf
        for number in range(end - 1, begin - 1, -1):
            least = min(costs[number], later)
            is_possible = least < math.inf
            rows[FIRST_CLASS + number, 0] = costs[number] - least if is_possible else math.inf
            rows[FIRST_CLASS + number, 1] = later - least if is_possible else 0.0
            later = least
        total += later
        begin = end
    return total


@inlined
def _branch_costs(rows: np.ndarray, decision: np.ndarray, side: int) -> tuple[float, float]:
    """What it costs for a decision to come out on this side if its test holds, and if that fails."""
    test = decision[0]
    return rows[test, 0] + rows[decision[1], side], rows[test, 1] + rows[decision[2], side]


@kernel
def find_cheapest(
    costs: np.ndarray, ends: np.ndarray, decisions: np.ndarray, wanted: int, rows: np.ndarray, sides: np.ndarray
) -> float:
    """Return the least sum of `costs`, of one class in each group, at which the `wanted` row holds.

    It is `evaluate_rows` with minima for sums and sums for products. `sides` comes in as -1 for each row. Afterwards,
    the cheapest choice is the first class of each group whose row has the side 0.
    """
    rows[FALSE, 0] = rows[TRUE, 1] = math.inf
    rows[FALSE, 1] = rows[TRUE, 0] = 0.0
    least = _price_classes(costs, ends, rows)
    first_decision = FIRST_CLASS + len(costs)
    for number in range(len(decisions)):
        for side in range(2):
            if_so, if_not = _branch_costs(rows, decisions[number], side)
            rows[first_decision + number, side] = min(if_so, if_not)

    sides[wanted] = 0
    for number in range(len(decisions) - 1, -1, -1):
        side = sides[first_decision + number]
        if side >= 0:
            if_so, if_not = _branch_costs(rows, decisions[number], side)
            outcome = 0 if if_so < if_not else 1
            sides[decisions[number, 0]] = outcome
            sides[decisions[number, 1 + outcome]] = side
    for row in range(FIRST_CLASS, first_decision):
        if sides[row] < 0:  # no decision on the way has tested it
            sides[row] = 0 if rows[row, 0] == 0 else 1
    return float(least + rows[wanted, 0])
