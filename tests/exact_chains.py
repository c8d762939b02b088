"""Random small chains, and their properties by textbook formulas in exact or very precise arithmetic."""

import decimal
import math
from fractions import Fraction

import numpy as np

import bluemoon


def solve_exactly(matrix, right_side):
    rows = [[*row, value] for row, value in zip(matrix, right_side, strict=True)]
    for column in range(len(rows)):
        pivot = next(r for r in range(column, len(rows)) if rows[r][column])
        rows[column], rows[pivot] = rows[pivot], rows[column]
        rows[column] = [Fraction(entry) / rows[column][column] for entry in rows[column]]
        for r, row in enumerate(rows):
            if r != column and row[column]:
                rows[r] = [entry - row[column] * above for entry, above in zip(row, rows[column], strict=True)]
    return [row[-1] for row in rows]


class ExactChain:
    """Weights span `decades` orders of magnitude. Sparse rows make many of these chains periodic or reducible."""

    def __init__(self, random, kind, decades):
        self.kind, self.states = kind, range(random.randint(2, 7))
        self.weights = [[Fraction(0) for _ in self.states] for _ in self.states]
        for row in self.weights:
            for target in random.choices(self.states, k=random.randint(1, 4)):
                row[target] += Fraction(random.randint(1, 9), 10 ** random.randint(0, decades))
        self.jumps = [[weight / sum(row) for weight in row] for row in self.weights]
        self.weights = self.jumps if kind == "dtmc" else self.weights
        self.everywhere = set(self.states)
        self.safe = {state for state in self.states if random.random() < 0.8}
        self.goal = set(random.choices(self.states, k=random.randint(1, 2)))
        self.rewards = [random.choice([0, 0, 1, 7]) for _ in self.states]

    def model(self, initial=0):
        return bluemoon.from_matrix(
            np.array(self.weights, float),
            kind=self.kind,
            labels={"safe": self.safe, "goal": self.goal},
            rewards={"cost": self.rewards},
            initial=initial,
        )

    def indicator(self, states):
        return [Fraction(state in states) for state in self.states]

    def reaching(self, targets, through):
        found = set(targets)
        for _ in self.states:
            found |= {s for s in through if any(self.jumps[s][t] for t in found)}
        return found

    def _expected(self, unknown, gains):
        """The solution of x = gains + jumps @ x in the unknown states, and x = gains in the others."""
        matrix = [[(s == t) - self.jumps[s][t] * (s in unknown) for t in self.states] for s in self.states]
        return solve_exactly(matrix, gains)

    def next(self, goal):
        return [sum(row[target] for target in goal) for row in self.jumps]

    def until(self, safe, goal):
        return self._expected(self.reaching(goal, safe) - goal, self.indicator(goal))

    def _reward_within(self, region, infinite):
        values = self._expected(region, [self.rewards[s] / sum(self.weights[s]) * (s in region) for s in self.states])
        return [math.inf if state in infinite else values[state] for state in self.states]

    def reward_until(self, goal):
        certain = {state for state, chance in enumerate(self.until(self.everywhere, goal)) if chance == 1}
        return self._reward_within(certain - goal, self.everywhere - certain)

    def _bottoms(self):
        ahead = [frozenset(t for t in self.states if s in self.reaching({t}, self.states)) for s in self.states]
        return {states for states in ahead if all(ahead[state] == states for state in states)}

    def total_reward(self):
        recurrent = set().union(*self._bottoms())
        infinite = self.reaching({state for state in recurrent if self.rewards[state]}, self.states)
        return self._reward_within(self.everywhere - recurrent - infinite, infinite)

    def long_run(self, values):
        averages, recurrent = [0] * len(values), set()
        for bottom in map(sorted, self._bottoms()):
            balance = [[self.weights[s][t] - (s == t) * sum(self.weights[s]) for s in bottom] for t in bottom[1:]]
            shares = solve_exactly([[1] * len(bottom), *balance], [1] + [0] * len(balance))
            for state in bottom:
                averages[state] = sum(share * values[s] for share, s in zip(shares, bottom, strict=True))
            recurrent.update(bottom)
        return self._expected(self.everywhere - recurrent, averages)

    def at(self, time, values, frozen=(), cumulative=False):
        """The mean of `values` at a time, or their integral up to it, by a matrix power or exponential."""
        size = len(values)
        matrix = np.zeros((size + 1, size + 1), object)  # the last column accumulates
        for state in self.states:
            if state not in frozen:
                matrix[state, :size] = self.weights[state]
                matrix[state, state] -= sum(self.weights[state])
            matrix[state, size] = values[state]
        with decimal.localcontext(prec=420):
            precise = np.vectorize(lambda x: decimal.Decimal(Fraction(x).numerator) / Fraction(x).denominator, "O")
            step = term = precise(np.eye(size + 1))
            if self.kind == "dtmc":
                power = np.linalg.matrix_power(step + precise(matrix), time)
            else:
                halvings = 60 + int(time).bit_length()
                scaled = precise(matrix * Fraction(time) / 2**halvings)
                for order in range(1, 16):
                    term = term @ scaled / order
                    step = step + term
                power = np.linalg.matrix_power(step, 2**halvings)
            result = power[:size, size] if cumulative else power[:size, :size] @ precise(np.array(values, object))
        return list(map(Fraction, result))

    def until_within(self, safe, goal, start, end):
        unsafe = self.everywhere - safe
        later = self.until(safe, goal) if end is None else self.at(end - start, self.indicator(goal), goal | unsafe)
        if start == 0:
            return later
        if self.kind == "dtmc":
            later, start = (
                [sum(p * value for p, value in zip(row, later, strict=True)) for row in self.jumps],
                start - 1,
            )
        return self.at(start, [value * (state in safe) for state, value in enumerate(later)], unsafe)
