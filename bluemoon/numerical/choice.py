"""Solving one system by elimination or by iteration, whichever turns out to be cheaper."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bluemoon.numerical.elimination import numbers_needed, solve_by_elimination
from bluemoon.numerical.iteration import Iteration
from bluemoon.numerical.ordering import Plan, Planner
from bluemoon.numerical.solution import Solution
from bluemoon.numerical.system import System
from bluemoon.support.monitor import Monitor, OutOfTime
from bluemoon.support.resources import available_memory

LARGEST_WITHOUT_TRIAL = 3000  # states. Up to here elimination is quick, however much it fills
_DENSE_PER_SPARSE_OPERATION = 8  # multiplications in a front that take as long as one in a sweep
_BYTES_PER_WIDE_NUMBER = 20  # 16, with a margin

# Given the values, the most by which the caller will magnify one of them against another.
Stiffness = Callable[[np.ndarray], float]


class Patience(NamedTuple):
    """The sweeps that iteration gets before elimination is considered, and in all."""

    trial: int = 64
    most: float = 2**18


USUAL_PATIENCE = Patience()


def solve_system(
    system: System,
    tolerance: float,
    monitor: Monitor,
    stiffness: Stiffness = lambda _: 1.0,
    patience: Patience | None = None,
) -> Solution:
    """Solve the system. The values may be wide numbers, and those of a transposed system may be off by one factor.

    If patience or time runs out, the error is above the tolerance.
    """
    if not system.right_side.any():
        return Solution(system.right_side)
    if system.size <= LARGEST_WITHOUT_TRIAL:
        plan = Planner(system.matrix).plan(math.inf, monitor)
        if plan:
            return _by_elimination(system, plan, stiffness, monitor)

    iteration = Iteration(system, monitor)
    try:
        plan = _take_turns(system, iteration, tolerance, patience or USUAL_PATIENCE, monitor)
        if plan:
            return _by_elimination(system, plan, stiffness, monitor)
    except OutOfTime:
        is_of_use = iteration.solution().error < 1
        if not is_of_use:
            raise
    solution = iteration.solution()
    monitor.note(f"iterated on {system.size:,} states to a relative error of {solution.error:.1e}")
    return solution


def _take_turns(
    system: System, iteration: Iteration, tolerance: float, patience: Patience, monitor: Monitor
) -> Plan | None:
    """Return a plan if elimination becomes affordable before the iteration is done or patience runs out.

    Neither method's cost is known beforehand, so they take turns, with eight times the work in each round.
    """
    most_numbers = available_memory() // 16  # doubles, in half the memory
    work_per_sweep = _DENSE_PER_SPARSE_OPERATION * (system.matrix.nnz + system.size)
    planner = None
    sweeps = patience.trial
    while sweeps <= patience.most:
        if _finishes(iteration, tolerance, sweeps, monitor, is_first_turn=planner is None):
            return None
        sweeps *= 8
        planner = planner or Planner(system.matrix)
        affordable_work = work_per_sweep * sweeps * 4
        work_that_fits = most_numbers**1.5  # of one front that takes all the room
        plan = planner.plan(min(affordable_work, work_that_fits), monitor)
        if plan and sum(numbers_needed(plan, transposed=system.transposed)) <= most_numbers:
            return plan
    return None


def _finishes(iteration: Iteration, tolerance: float, sweeps: int, monitor: Monitor, *, is_first_turn: bool) -> bool:
    """Iterate up to so many sweeps, and return whether that has solved the system."""
    if is_first_turn:
        # If it has not even found bounds after a quarter of its sweeps, it will not finish.
        is_done = iteration.advance(tolerance, sweeps // 4, monitor)
        if not is_done and not iteration.has_bounds:
            return False
    return iteration.advance(tolerance, sweeps, monitor) and iteration.solution().error < math.inf


def _by_elimination(system: System, plan: Plan, stiffness: Stiffness, monitor: Monitor) -> Solution:
    """Eliminate in doubles, and again in wide numbers if underflow or overflow may have spoilt the values."""
    monitor.note(f"eliminating {system.size:,} states")
    values, most_steps = solve_by_elimination(system, plan, monitor, wide=False)
    if _is_within_range(values, most_steps, stiffness):
        return Solution(values)
    numbers = sum(numbers_needed(plan, transposed=system.transposed))
    if _BYTES_PER_WIDE_NUMBER * numbers > available_memory():
        raise MemoryError
    return Solution(solve_by_elimination(system, plan, monitor, wide=True).values)


def _is_within_range(values: np.ndarray, steps: float, stiffness: Stiffness) -> bool:
    """Tell whether doubles were wide enough for these values, if a run takes so many `steps` to leave the system."""
    if not np.isfinite(values).all():
        return False
    # Each step of the chain can lose 1e-324 to underflow. That matters only where it takes astronomically many.
    if steps < 1e10 and steps * stiffness(values) < 1e14:
        return True
    # Nor does it matter if even the least value is far above what is lost.
    return bool(values.min() / values.max() > 1e-290 * steps)
