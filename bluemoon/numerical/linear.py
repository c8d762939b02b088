"""Linear systems on a jump chain: what runs gain, how often they visit each state, and where they end."""

import math
from typing import NamedTuple

import numpy as np
from numba import int64
from scipy import sparse

from bluemoon.chains.graph import components, reachable, with_weights
from bluemoon.numerical.choice import LARGEST_WITHOUT_TRIAL, Patience, solve_system
from bluemoon.numerical.dense import eliminate
from bluemoon.numerical.iteration import RESOLVED_BITS
from bluemoon.numerical.solution import SCALE_BITS, SMALLEST_NORMAL, Solution, kept_positive
from bluemoon.numerical.system import System
from bluemoon.numerical.wide import split
from bluemoon.support.jit import inlined, kernel
from bluemoon.support.limits import OPERATIONS_PER_CALL
from bluemoon.support.monitor import Monitor

_LARGEST_DENSE = 300  # states of a component. Up to here, one dense matrix is as quick as planning a sparse elimination
_SAFE_PIVOT = 1e-8  # with a smaller one, runs stay in a component for so long that underflow may matter
_MOST_VISITS_BITS = 960  # visits are cut off at 2 to this power, so that sums of them stay finite


class _Components(NamedTuple):
    """A jump chain in CSR form, and its components as `components` lists them."""

    indptr: np.ndarray
    indices: np.ndarray
    chances: np.ndarray
    order: np.ndarray
    starts: np.ndarray
    positions: np.ndarray  # of each state in `order`, or -1 if its value is given


def solve(
    jumps: sparse.csr_array, unknown: np.ndarray, given: np.ndarray, tolerance: float, monitor: Monitor
) -> Solution:
    """Solve `x = given + jumps @ x` in the unknown states, with `x = given` in all others, component by component.

    `given` is not negative, and the chain must be able to leave the unknown states from each of them.
    """
    parts = components(jumps, unknown)
    positions = np.full(len(unknown), -1, np.int32)
    positions[parts.order] = np.arange(len(parts.order))
    chain = _Components(
        indptr=jumps.indptr,
        indices=jumps.indices,
        chances=jumps.data,
        order=parts.order,
        starts=parts.starts,
        positions=positions,
    )
    # Relative errors add up from one component to the next, and only large ones have any.
    large_components = int((np.diff(parts.starts) > LARGEST_WITHOUT_TRIAL).sum())
    tolerance_of_each = tolerance / max(large_components, 1)

    values = given.astype(np.float64)
    front = np.empty(_LARGEST_DENSE * (_LARGEST_DENSE + 2))
    number = 0
    error = 0.0
    while number < len(parts.starts) - 1:
        monitor.tick()
        number, is_refused = _solve_small(chain, values, front, number)
        if is_refused:
            error += _solve_component(jumps, parts.members(number), values, tolerance_of_each, monitor)
            number += 1
    return Solution(values, error)


def _solve_component(
    jumps: sparse.csr_array, members: np.ndarray, values: np.ndarray, tolerance: float, monitor: Monitor
) -> float:
    """Replace the gains of a component's `members` in `values` by their solution, and return its relative error."""
    rows = jumps[members]
    gains = values[members]
    values[members] = 0.0
    outside = np.ones(len(values))
    outside[members] = 0.0
    system = System(
        matrix=rows[:, members],
        leaks=rows @ outside,
        right_side=gains + rows @ values,
        transposed=False,
    )
    solution = solve_system(system, tolerance, monitor)
    with np.errstate(over="ignore"):
        values[members] = np.ldexp(*split(solution.values))
    return solution.error


@kernel
def _solve_small(chain: _Components, values: np.ndarray, front: np.ndarray, number: int) -> tuple[int, bool]:
    """Solve the components from `number` on, in which `values` holds the gains, each as one dense `front`.

    Returns where it stopped, and whether that component is too large for this, or so stiff that it may underflow.
    """
    work = 0
    while number < len(chain.starts) - 1 and work < OPERATIONS_PER_CALL:
        first = int64(chain.starts[number])
        size = int64(chain.starts[number + 1] - first)
        if size > _LARGEST_DENSE:
            return number, True
        width = size + 2
        _fill_front(chain, values, front, first, size)
        eliminate(front, size, width, size + 1, int64(0), size)
        for row in range(size):
            if not front[row * width + row] > _SAFE_PIVOT:
                return number, True
        for row in range(size - 1, -1, -1):
            value = front[row * width + size + 1]
            for column in range(row + 1, size):
                value += front[row * width + column] * values[chain.order[first + column]]
            values[chain.order[first + row]] = value
        number += 1
        work += size**3 + 50  # even a single state takes some time
    return number, False


@inlined
def _fill_front(chain: _Components, values: np.ndarray, front: np.ndarray, first: int, size: int) -> None:
    """Write a component's transitions into `front`, with two more columns: what leaves it, and the right-hand side."""
    width = size + 2
    leaks = size
    right_side = size + 1
    for position in range(size * width):
        front[position] = 0.0
    for row in range(size):
        state = chain.order[first + row]
        base = row * width
        front[base + right_side] = values[state]
        for entry in range(chain.indptr[state], chain.indptr[state + 1]):
            target = chain.indices[entry]
            chance = chain.chances[entry]
            column = chain.positions[target] - first
            if column >= 0:
                front[base + column] += chance
            else:  # the target comes earlier, so its value is known
                front[base + leaks] += chance
                front[base + right_side] += chance * values[target]


def relative_visits(
    matrix: sparse.csr_array,
    leaks: np.ndarray,
    sources: np.ndarray,
    groups: np.ndarray,
    tolerance: float,
    monitor: Monitor,
    exit_rates: np.ndarray | float = 1.0,
) -> Solution:
    """Return the expected visits to each state, starting from `sources`, scaled so that a group's largest is about 1.

    `groups` numbers the group of each state. Given the `exit_rates`, it returns the time spent there instead.
    """
    stiffness = float(np.max(exit_rates)) / float(np.min(exit_rates))
    system = System(matrix, leaks, sources, transposed=True)
    visits, error = solve_system(system, tolerance, monitor, lambda _: stiffness)

    # The times may be beyond the range of a double until they are scaled, so their exponents are kept apart.
    visit_fractions, visit_exponents = split(visits)
    rate_fractions, rate_exponents = np.frexp(exit_rates)
    fractions = visit_fractions / rate_fractions
    exponents = visit_exponents - rate_exponents
    is_visited = fractions > 0
    largest_exponents = np.full(groups.max() + 1, -(2**62))
    np.maximum.at(largest_exponents, groups[is_visited], exponents[is_visited])
    return Solution(_joined(fractions, np.minimum(exponents - largest_exponents[groups], 0)), error)


class Absorption(NamedTuple):
    """The expected `visits` to each state that is passed, and the mass that `arrives` in each of the others.

    `error` is relative, and `doubt` is what underflow may add to that in all.
    """

    visits: np.ndarray
    arrives: np.ndarray
    error: float = 0.0
    doubt: float = 0.0


def absorption(
    jumps: sparse.csr_array,
    passed: np.ndarray,
    start: np.ndarray,
    tolerance: float,
    monitor: Monitor,
    patience: Patience | None = None,
) -> Absorption:
    """Follow the mass in `start` until it has left the `passed` states, which it must be able to from each of them."""
    visits = np.zeros(len(start))
    moving_mass = start[passed].sum()
    if not moving_mass:
        return Absorption(visits, start * ~passed)
    # The states that the mass gets to, in the order in which it does.
    passing = components(jumps, passed & reachable(jumps, start > 0, passed)).order[::-1]
    system, exits = _system_of_visits(jumps, passed, passing, start)

    def stiffness(counts: np.ndarray) -> float:
        outflow = float(counts[exits.row] @ exits.data)
        return 1 / max(outflow, SMALLEST_NORMAL)

    counts, error = solve_system(system, tolerance, monitor, stiffness, patience)

    # The flow through an exit is its chance times the visits to its source, which may be beyond the range of a double.
    count_fractions, count_exponents = split(counts)
    chance_fractions, chance_exponents = np.frexp(exits.data)
    flow_fractions = chance_fractions * count_fractions[exits.row]
    flow_exponents = chance_exponents + count_exponents[exits.row]
    if not flow_fractions.any() or not np.isfinite(flow_fractions).all():
        return Absorption(visits, start * ~passed, error=math.inf)
    excess_bits = int(flow_exponents[flow_fractions > 0].max()) - SCALE_BITS
    flows = _joined(flow_fractions, flow_exponents - excess_bits)

    # The counts are right only up to a factor, which follows from the fact that all the mass flows out.
    factor, factor_bits = math.frexp(moving_mass / flows.sum())
    shift = factor_bits - excess_bits
    visits[passing] = _joined(count_fractions * factor, np.minimum(count_exponents + shift, _MOST_VISITS_BITS))
    masses = kept_positive(np.ldexp(flows * factor, factor_bits), flows >= 0)
    arrives = np.bincount(exits.col, masses, len(start))
    doubt = 0.0
    if error:  # an iteration does not resolve the least counts
        unresolved = math.ldexp(len(passing), min(RESOLVED_BITS + shift, _MOST_VISITS_BITS))
        doubt = min(unresolved, moving_mass)
    return Absorption(
        visits=visits,
        arrives=arrives + start * ~passed,
        error=2 * error,
        doubt=doubt,
    )


def _system_of_visits(
    jumps: sparse.csr_array, passed: np.ndarray, passing: np.ndarray, start: np.ndarray
) -> tuple[System, sparse.coo_array]:
    """Set up the system for the visits to the `passing` states, and list their transitions out of the `passed` ones."""
    rows = jumps[passing]
    inside = np.zeros(len(start), np.bool_)
    inside[passing] = True
    if np.count_nonzero(start[passing]) == 1:
        # A return to the only origin starts afresh. Leaving it out changes no proportion, and spares an iteration
        # the billion returns that a reliable system makes.
        inside &= start == 0
    system = System(
        matrix=with_weights(rows, rows.data * inside[rows.indices])[:, passing],
        leaks=rows @ ~inside,
        right_side=start[passing] / start[passing].max(),
        transposed=True,
    )
    exits = with_weights(rows, rows.data * ~passed[rows.indices]).tocoo()
    return system, exits


def _joined(fractions: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    """Make doubles of fractions and binary exponents, even of exponents that are too low for `np.ldexp` to take."""
    return np.ldexp(fractions, np.maximum(exponents, -2000))
