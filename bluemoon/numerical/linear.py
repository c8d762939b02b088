"""Linear systems on a jump chain: component by component, each by elimination or by iteration."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numba import int64
from scipy import sparse

from bluemoon.chains.graph import components, reachable, with_weights
from bluemoon.numerical.dense import eliminate
from bluemoon.numerical.elimination import numbers_needed, solve_by_elimination
from bluemoon.numerical.iteration import RESOLVED_BITS, Iteration
from bluemoon.numerical.ordering import Plan, Planner
from bluemoon.numerical.solution import SMALLEST_NORMAL, Solution, kept_positive
from bluemoon.numerical.wide import split
from bluemoon.support.jit import kernel
from bluemoon.support.monitor import Monitor, OutOfTime
from bluemoon.support.resources import available_memory

_LARGEST_DENSE = 300
_LARGEST_WITHOUT_TRIAL = 3000
_WORK_PER_CALL = 20_000_000
_DENSE_PER_SPARSE_OPERATION = 8  # multiplications in a front that take as long as one in a sweep
_SAFE_PIVOT = 1e-8
_BYTES_PER_WIDE_NUMBER = 20  # with a margin
_HEADROOM, _MOST_VISITS = 500, 960  # binary exponents


# Given the values, the most by which the caller will magnify one of them against another.
Stiffness = Callable[[np.ndarray], float]


class Patience(NamedTuple):
    """The sweeps that iteration gets before elimination is considered, and in all."""

    trial: int = 64
    most: float = 2**18


USUAL_PATIENCE = Patience()


@kernel
def _solve_small(
    indptr: np.ndarray,
    indices: np.ndarray,
    chances: np.ndarray,
    order: np.ndarray,
    starts: np.ndarray,
    positions: np.ndarray,
    values: np.ndarray,
    front: np.ndarray,
    number: int,
) -> tuple[int, bool]:
    """Solve the components from `number` on, in which `values` holds the gains.

    Returns where it stopped, and whether that component is too large for this, or so stiff that it may underflow.
    """
    work = 0
    while number < len(starts) - 1 and work < _WORK_PER_CALL:
        first = starts[number]
        size = int64(starts[number + 1] - starts[number])
        if size > _LARGEST_DENSE:
            return number, True
        width = size + 2  # the last two columns hold what leaves the component, and the right-hand side
        for position in range(size * width):
            front[position] = 0.0
        for row in range(size):
            state = order[first + row]
            base = row * width
            front[base + size + 1] = values[state]
            for entry in range(indptr[state], indptr[state + 1]):
                column = positions[indices[entry]] - first
                front[base + (column if column >= 0 else size)] += chances[entry]
                if column < 0:
                    front[base + size + 1] += chances[entry] * values[indices[entry]]
        eliminate(front, size, width, size + 1, int64(0), size)
        for row in range(size):
            if not front[row * width + row] > _SAFE_PIVOT:
                return number, True
        for row in range(size - 1, -1, -1):
            value = front[row * width + size + 1]
            for column in range(row + 1, size):
                value += front[row * width + column] * values[order[first + column]]
            values[order[first + row]] = value
        number = number + 1
        work = work + size**3 + 50
    return number, False


def solve(
    jumps: sparse.csr_array, unknown: np.ndarray, given: np.ndarray, tolerance: float, monitor: Monitor
) -> Solution:
    """Solve `x = given + jumps @ x` in the unknown states, with `x = given` in all others.

    `given` is not negative, and the chain must be able to leave the unknown states from each of them.
    """
    parts = components(jumps, unknown)
    positions = np.full(len(unknown), -1, np.int32)
    positions[parts.order] = np.arange(len(parts.order))
    values = given.astype(np.float64)
    front = np.empty(_LARGEST_DENSE * (_LARGEST_DENSE + 2))
    # Relative errors add up from one component to the next.
    tolerance /= max(int((np.diff(parts.starts) > _LARGEST_WITHOUT_TRIAL).sum()), 1)
    number = 0
    error = 0.0
    while number < len(parts.starts) - 1:
        monitor.tick()
        number, refused = _solve_small(
            jumps.indptr, jumps.indices, jumps.data, *parts, positions, values, front, number
        )
        if refused:
            members = parts.members(number)
            rows = jumps[members]
            gains = values[members]
            outside = np.ones(len(values))
            values[members] = outside[members] = 0.0
            block = _solve_block(rows[:, members], rows @ outside, gains + rows @ values, False, tolerance, monitor)
            with np.errstate(over="ignore"):
                values[members] = np.ldexp(*split(block.values))
            number = number + 1
            error = error + block.error
    return Solution(values, error)


def relative_visits(
    matrix: sparse.csr_array,
    leaks: np.ndarray,
    sources: np.ndarray,
    groups: np.ndarray,
    tolerance: float,
    monitor: Monitor,
    leaving: np.ndarray | float = 1.0,
) -> Solution:
    """The expected visits to each state, starting from `sources`, scaled so that each group's largest is about 1.

    With the rates of `leaving`, the time spent there instead.
    """
    stiffness = float(np.max(leaving)) / float(np.min(leaving))
    visits, error = _solve_block(
        matrix=matrix,
        leaks=leaks,
        right_side=sources,
        transposed=True,
        tolerance=tolerance,
        monitor=monitor,
        stiffness=lambda _: stiffness,
    )
    fractions, exponents = split(visits)
    rate_fractions, rate_exponents = np.frexp(leaving)
    fractions = fractions / rate_fractions
    exponents = exponents - rate_exponents
    largest = np.full(groups.max() + 1, -(2**62))
    np.maximum.at(largest, groups[fractions > 0], exponents[fractions > 0])
    return Solution(np.ldexp(fractions, np.clip(exponents - largest[groups], -2000, 0)), error)


class Passage(NamedTuple):
    """The expected `visits` to each state that is passed, and the mass that `arrives` in each of the others.

    `error` is relative, and `doubt` is what underflow may add to that in all.
    """

    visits: np.ndarray
    arrives: np.ndarray
    error: float = 0.0
    doubt: float = 0.0


def passage(
    jumps: sparse.csr_array,
    passed: np.ndarray,
    start: np.ndarray,
    tolerance: float,
    monitor: Monitor,
    patience: Patience | None = None,
) -> Passage:
    """Follow the mass in `start` until it has left the `passed` states, which it must be able to from each of them."""
    visits = np.zeros(len(start))
    mass = start[passed].sum()
    if not mass:
        return Passage(visits, start * ~passed)
    passing = components(jumps, passed & reachable(jumps, start > 0, passed)).order[::-1]
    rows = jumps[passing]
    inside = np.zeros(len(start), np.bool_)
    inside[passing] = True
    if np.count_nonzero(start[passing]) == 1:
        # A return to the only origin starts afresh. Leaving it out changes no proportion, and spares an iteration
        # the billion returns that a reliable system makes.
        inside &= start == 0
    inner = with_weights(rows, rows.data * inside[rows.indices])[:, passing]
    sources = start[passing] / start[passing].max()
    exits = with_weights(rows, rows.data * ~passed[rows.indices]).tocoo()
    leaks = rows @ ~inside
    del rows

    def stiffness(counts: np.ndarray) -> float:
        return 1 / max(float(counts[exits.row] @ exits.data), SMALLEST_NORMAL)

    counts, error = _solve_block(
        matrix=inner,
        leaks=leaks,
        right_side=sources,
        transposed=True,
        tolerance=tolerance,
        monitor=monitor,
        stiffness=stiffness,
        patience=patience,
    )
    fractions, exponents = split(counts)
    flows, powers = np.frexp(exits.data)
    flows = flows * fractions[exits.row]
    powers = powers + exponents[exits.row]
    if not flows.any() or not np.isfinite(flows).all():
        return Passage(visits, start * ~passed, math.inf)
    top = int(powers[flows > 0].max()) - _HEADROOM
    flows = np.ldexp(flows, np.maximum(powers - top, -2000))
    unit, scale = math.frexp(mass / flows.sum())
    visits[passing] = np.ldexp(fractions * unit, np.clip(exponents - top + scale, -2000, _MOST_VISITS))
    arrives = np.bincount(exits.col, kept_positive(np.ldexp(flows * unit, scale), flows >= 0), len(start))
    if error:
        doubt = min(math.ldexp(len(passing), min(RESOLVED_BITS - top + scale, _MOST_VISITS)), mass)
    else:
        doubt = 0.0
    return Passage(visits, arrives + start * ~passed, 2 * error, doubt)


def _solve_block(
    matrix: sparse.csr_array,
    leaks: np.ndarray,
    right_side: np.ndarray,
    transposed: bool,
    tolerance: float,
    monitor: Monitor,
    stiffness: Stiffness = lambda _: 1.0,
    patience: Patience | None = None,
) -> Solution:
    """Neither method's cost is known beforehand, so they take turns, with eight times the work in each round."""

    def eliminated(plan: Plan) -> Solution:
        monitor.note(f"eliminating {len(leaks):,} states")
        return Solution(
            _eliminate(
                matrix=matrix,
                leaks=leaks,
                right_side=right_side,
                transposed=transposed,
                plan=plan,
                monitor=monitor,
                stiffness=stiffness,
            )
        )

    if not right_side.any():
        return Solution(right_side)
    if len(leaks) <= _LARGEST_WITHOUT_TRIAL and (plan := Planner(matrix).plan(math.inf, monitor)):
        return eliminated(plan)
    patience = patience or USUAL_PATIENCE
    iteration = Iteration(matrix, leaks, right_side, transposed, monitor)
    planner = None
    sweeps = patience.trial
    most_numbers = available_memory() // 16
    try:
        while sweeps <= patience.most:
            # A first turn that has not even found bounds after a quarter of its sweeps will not finish.
            promising = planner or iteration.advance(tolerance, sweeps // 4, monitor) or iteration.has_bounds
            if promising and iteration.advance(tolerance, sweeps, monitor) and iteration.solution().error < math.inf:
                break
            sweeps *= 8
            planner = planner or Planner(matrix)
            affordable = _DENSE_PER_SPARSE_OPERATION * (matrix.nnz + len(leaks)) * sweeps * 4
            plan = planner.plan(min(affordable, most_numbers**1.5), monitor)
            if plan and sum(numbers_needed(plan, transposed)) <= most_numbers:
                return eliminated(plan)
    except OutOfTime:
        if not iteration.solution().error < 1:
            raise
    solution = iteration.solution()
    monitor.note(f"iterated on {len(leaks):,} states to a relative error of {solution.error:.1e}")
    return solution


def _eliminate(
    matrix: sparse.csr_array,
    leaks: np.ndarray,
    right_side: np.ndarray,
    transposed: bool,
    plan: Plan,
    monitor: Monitor,
    stiffness: Stiffness,
) -> np.ndarray:
    values, all_steps = solve_by_elimination(
        matrix=matrix,
        leaks=leaks,
        right_side=right_side,
        transposed=transposed,
        plan=plan,
        wide=False,
        monitor=monitor,
    )
    # Each step of the chain can lose 1e-324 to underflow. That matters only where it takes astronomically many.
    steps = float(all_steps.max())
    if np.isfinite(values).all():
        harmless = steps < 1e10 and steps * stiffness(values) < 1e14
        if harmless or values.min() / values.max() > 1e-290 * steps:
            return values
    if _BYTES_PER_WIDE_NUMBER * sum(numbers_needed(plan, transposed)) > available_memory():
        raise MemoryError
    return solve_by_elimination(
        matrix=matrix,
        leaks=leaks,
        right_side=right_side,
        transposed=transposed,
        plan=plan,
        wide=True,
        monitor=monitor,
    )[0]
