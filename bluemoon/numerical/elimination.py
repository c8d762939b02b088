"""Sparse state elimination by the multifrontal method.

A front is a small dense matrix over some states to eliminate (its *pivots*) and their *border* of remaining neighbours,
with more columns for the probability of leaving the system and for right-hand sides. What the elimination adds among
the border waits on a stack until the parent front takes it in.

In the kernels, states are numbered by their position in the plan's order, and `number` is that of a front.
"""

from typing import NamedTuple

import numpy as np
from numba import int64
from scipy import sparse

from bluemoon.numerical.dense import eliminate
from bluemoon.numerical.ordering import Plan
from bluemoon.numerical.system import System
from bluemoon.numerical.wide import over, plus, times, widen
from bluemoon.support.jit import inlined, kernel, subroutine
from bluemoon.support.limits import OPERATIONS_PER_CALL
from bluemoon.support.monitor import Monitor

_PIVOTS_AT_ONCE = 32  # their rows stay in the cache while all others pass by
# The columns of a front after those of its states: the leaks, a 1 for each step, and the right-hand side.
_LEAKS, _STEPS, _RIGHT_SIDE = range(3)
_EXTRA_COLUMNS = _RIGHT_SIDE + 1  # the three above


class Eliminated(NamedTuple):
    """The solution of a system, and the mean number of steps that a run takes to leave it from any state, at most."""

    values: np.ndarray
    most_steps: float


class Sizes(NamedTuple):
    """The most numbers that each of an elimination's three large arrays has to hold."""

    factors: int
    front: int
    stack: int


class _Compressed(NamedTuple):
    """The arrays of a sparse matrix, by rows (CSR) or by columns (CSC)."""

    indptr: np.ndarray
    indices: np.ndarray
    chances: np.ndarray


class _Ordered(NamedTuple):
    """The system in the plan's order. `extras` has a row for each state, with its extra columns."""

    rows: _Compressed
    columns: _Compressed
    extras: np.ndarray


class _Factors(NamedTuple):
    """What is kept of the fronts for substituting. Each array of starts says where a front's part of another begins."""

    starts: np.ndarray  # as in the plan
    children: np.ndarray  # as in the plan
    member_starts: np.ndarray
    members: np.ndarray  # of each front: its pivots, then its border
    entry_starts: np.ndarray
    entries: np.ndarray  # of each front: the pivots' rows, then, if transposed, the border's up to their columns
    transposed: bool


class _Workspace(NamedTuple):
    """The front that is being eliminated, and the stack of what earlier ones have left for their parents."""

    front: np.ndarray
    local: np.ndarray  # where a state stands in the current front
    waiting: np.ndarray  # the fronts whose borders are on the stack
    stack_starts: np.ndarray
    stack: np.ndarray


def solve_by_elimination(system: System, plan: Plan, monitor: Monitor, *, wide: bool) -> Eliminated:
    """Solve the system by eliminating its states as planned, in wide numbers or else in doubles.

    The values are of that same kind of number. The steps are counted in doubles only, and are otherwise NaN.
    """
    ordered = _in_order(system, plan.order, wide=wide)
    factors = _factorised(ordered, plan, monitor, transposed=system.transposed)

    values = ordered.extras[:, _RIGHT_SIDE].copy()
    if system.transposed:
        _substitute_transposed(factors, values)
    else:
        _substitute(factors, values, _RIGHT_SIDE)
    solution = np.empty_like(values)
    solution[plan.order] = values
    if wide:
        return Eliminated(solution, np.nan)

    steps = np.empty_like(values)
    _substitute(factors, steps, _STEPS)
    return Eliminated(solution, float(steps.max()))


def numbers_needed(plan: Plan, *, transposed: bool) -> Sizes:
    """Work out how much room an elimination by this plan needs."""
    pivots = np.diff(plan.starts)
    borders = plan.largest_borders
    sizes = pivots + borders
    widths = sizes + _EXTRA_COLUMNS
    kept = pivots * widths
    if transposed:
        kept += borders * pivots
    return Sizes(
        factors=int(kept.sum()),
        front=int((sizes * widths).max()),
        stack=_stack_peak(plan.children, borders, np.zeros(len(sizes) + 1, np.int64)),
    )


@kernel
def _stack_peak(children: np.ndarray, borders: np.ndarray, tops: np.ndarray) -> int:
    """Return the most numbers that are ever on the stack. `tops` is room for its height at each depth."""
    depth = 0
    peak = 0
    for number in range(len(children)):
        depth += 1 - children[number]
        tops[depth] = tops[depth - 1] + borders[number] * (borders[number] + _EXTRA_COLUMNS)
        peak = max(peak, tops[depth])
    return peak


def _in_order(system: System, order: np.ndarray, *, wide: bool) -> _Ordered:
    convert = widen if wide else np.asarray

    def compressed(matrix: sparse.csr_array | sparse.csc_array) -> _Compressed:
        return _Compressed(
            indptr=matrix.indptr.astype(np.int32, copy=False),
            indices=matrix.indices.astype(np.int32, copy=False),
            chances=convert(matrix.data),
        )

    matrix = system.matrix[order][:, order]
    extras = np.column_stack([system.leaks, np.ones(system.size), system.right_side])
    return _Ordered(
        rows=compressed(matrix),
        columns=compressed(matrix.tocsc()),
        extras=convert(extras[order]),
    )


def _factorised(ordered: _Ordered, plan: Plan, monitor: Monitor, *, transposed: bool) -> _Factors:
    """Eliminate all the fronts, with a report of progress now and then."""
    states = len(plan.order)
    fronts = len(plan.children)
    needed = numbers_needed(plan, transposed=transposed)
    kind = ordered.extras.dtype
    factors = _Factors(
        starts=plan.starts,
        children=plan.children,
        member_starts=np.zeros(fronts + 1, np.int64),
        members=np.empty(states + plan.largest_borders.sum(), np.int32),
        entry_starts=np.zeros(fronts + 1, np.int64),
        entries=np.empty(needed.factors, kind),
        transposed=transposed,
    )
    space = _Workspace(
        front=np.empty(needed.front, kind),
        local=np.zeros(states, np.int32),
        waiting=np.zeros(fronts + 1, np.int64),
        stack_starts=np.zeros(fronts + 1, np.int64),
        stack=np.empty(needed.stack, kind),
    )
    borders = plan.largest_borders.astype(float)
    total_work = ((borders + np.diff(plan.starts)) ** 3 - borders**3).sum() / 3

    number = 0
    done = 0
    depth = 0
    work_so_far = 0
    while number < fronts:
        monitor.tick("eliminating states", work_so_far / total_work)
        number, done, depth, work = _factorise(factors, space, ordered, number, done, depth)
        work_so_far += work
    return factors


@kernel
def _factorise(
    factors: _Factors, space: _Workspace, ordered: _Ordered, number: int, done: int, depth: int
) -> tuple[int, int, int, int]:
    """Eliminate for a while, from pivot `done` of front `number` on, with `depth` fronts on the stack.

    Returns those three for the next call, and the multiplications that this one made.
    """
    work = 0
    while number < len(factors.children) and work < OPERATIONS_PER_CALL:
        if done == 0:
            _list_members(factors, space, ordered, number, depth)
            _assemble(factors, space, ordered, number, depth)
            depth -= factors.children[number]
        pivots = _pivot_count(factors, number)
        size = _member_count(factors, number)
        next_done = min(done + _PIVOTS_AT_ONCE, pivots)
        eliminate(space.front, size, size + _EXTRA_COLUMNS, size + _LEAKS + 1, done, next_done)
        work += (next_done - done) * (size - done) ** 2
        done = next_done
        if done == pivots:
            _put_away(factors, space, number, depth)
            number += 1
            done = 0
            depth += 1
    return number, done, depth, work


@inlined
def _pivot_count(factors: _Factors, number: int) -> int:
    return factors.starts[number + 1] - factors.starts[number]


@inlined
def _member_count(factors: _Factors, number: int) -> int:
    return factors.member_starts[number + 1] - factors.member_starts[number]


@subroutine
def _list_members(factors: _Factors, space: _Workspace, ordered: _Ordered, number: int, depth: int) -> None:
    """List the front's pivots, and then the later states that neighbour them or are in the border of a child."""
    first = factors.starts[number]
    last = factors.starts[number + 1]
    members = factors.members[factors.member_starts[number] :]
    for state in range(first, last):
        members[state - first] = state
        space.local[state] = state - first
    size = last - first

    predecessors = ordered.columns.indices[ordered.columns.indptr[first] : ordered.columns.indptr[last]]
    successors = ordered.rows.indices[ordered.rows.indptr[first] : ordered.rows.indptr[last]]
    size = _extend_border(members, space.local, size, predecessors, last)
    size = _extend_border(members, space.local, size, successors, last)
    for from_top in range(factors.children[number]):
        child = space.waiting[depth - 1 - from_top]
        members_of_child = factors.members[factors.member_starts[child] : factors.member_starts[child + 1]]
        size = _extend_border(members, space.local, size, members_of_child, last)
    factors.member_starts[number + 1] = factors.member_starts[number] + size


@inlined
def _extend_border(members: np.ndarray, local: np.ndarray, size: int, neighbours: np.ndarray, least: int) -> int:
    """Add to the `size` members those `neighbours` from `least` on that they lack, and return the new size."""
    for state in neighbours:
        if state < least:
            continue
        # `local` is never cleared, so what it says may be left over from another front.
        is_listed = local[state] < size and members[local[state]] == state
        if not is_listed:
            members[size] = state
            local[state] = size
            size += 1
    return size


@subroutine
def _assemble(factors: _Factors, space: _Workspace, ordered: _Ordered, number: int, depth: int) -> None:
    """Fill the front with the transitions from and to its pivots, and add what its children left on the stack."""
    rows, columns, extras = ordered
    first = factors.starts[number]
    last = factors.starts[number + 1]
    size = _member_count(factors, number)
    width = size + _EXTRA_COLUMNS
    front = space.front
    local = space.local
    for position in range(size * width):
        front[position] = 0
    for state in range(first, last):
        base = local[state] * width
        for extra in range(_EXTRA_COLUMNS):
            front[base + size + extra] = extras[state, extra]
        for entry in range(rows.indptr[state], rows.indptr[state + 1]):
            target = rows.indices[entry]
            if target >= first:
                front[base + local[target]] = rows.chances[entry]
        for entry in range(columns.indptr[state], columns.indptr[state + 1]):
            source = columns.indices[entry]
            if source >= last:
                front[local[source] * width + local[state]] = columns.chances[entry]
    for place in range(depth - factors.children[number], depth):
        _add_child(factors, space, place, size)


@inlined
def _add_child(factors: _Factors, space: _Workspace, place: int, size: int) -> None:
    """Add the block at this place on the stack to the front, which has `size` members."""
    child = space.waiting[place]
    block = space.stack[space.stack_starts[place] :]
    members = factors.members[factors.member_starts[child] : factors.member_starts[child + 1]]
    border = members[_pivot_count(factors, child) :]
    local = space.local
    for row in range(len(border)):
        target = space.front[local[border[row]] * (size + _EXTRA_COLUMNS) :]
        source = block[row * (len(border) + _EXTRA_COLUMNS) :]
        for position in range(len(border)):
            column = np.uint32(local[np.uint32(border[position])])
            target[column] = plus(target[column], source[position])
        for extra in range(_EXTRA_COLUMNS):
            target[size + extra] = plus(target[size + extra], source[len(border) + extra])


@inlined
def _put_away(factors: _Factors, space: _Workspace, number: int, depth: int) -> None:
    """Keep what substituting needs of an eliminated front, and push the block of its border on to the stack."""
    pivots = _pivot_count(factors, number)
    size = _member_count(factors, number)
    width = size + _EXTRA_COLUMNS
    end = _copy(space.front, int64(0), pivots * width, factors.entries, factors.entry_starts[number])
    top = space.stack_starts[depth]
    for row in range(pivots, size):
        if factors.transposed:
            end = _copy(space.front, row * width, pivots, factors.entries, end)
        top = _copy(space.front, row * width + pivots, width - pivots, space.stack, top)
    factors.entry_starts[number + 1] = end
    space.stack_starts[depth + 1] = top
    space.waiting[depth] = number


@subroutine
def _copy(source: np.ndarray, start: int, count: int, target: np.ndarray, end: int) -> int:
    """Append `count` numbers of `source`, from `start` on, at the `end` of `target`. Returns the new end."""
    origin = source[start:]
    destination = target[end:]
    for position in range(count):
        destination[position] = origin[position]
    return end + count


@kernel
def _substitute(factors: _Factors, x: np.ndarray, extra: int) -> None:
    """Put into `x` the solution for the right-hand side that rode along in this extra column, last pivot first."""
    for number in range(len(factors.children) - 1, -1, -1):
        members = factors.members[factors.member_starts[number] : factors.member_starts[number + 1]]
        width = len(members) + _EXTRA_COLUMNS
        for row in range(_pivot_count(factors, number) - 1, -1, -1):
            start = np.uint64(factors.entry_starts[number] + row * width)
            value = factors.entries[start + np.uint64(len(members) + extra)]
            for column in range(np.uint64(row + 1), np.uint64(len(members))):
                value = plus(value, times(factors.entries[start + column], x[np.uint32(members[column])]))
            x[members[row]] = value


@kernel
def _substitute_transposed(factors: _Factors, x: np.ndarray) -> None:
    """Turn the right-hand side `x` of a transposed system into its solution."""
    fronts = len(factors.children)
    # Up the fronts, each pivot passes its amount on to later states, by the entries right of the diagonal.
    for number in range(fronts):
        members = factors.members[factors.member_starts[number] : factors.member_starts[number + 1]]
        width = len(members) + _EXTRA_COLUMNS
        for row in range(_pivot_count(factors, number)):
            entries = factors.entries[factors.entry_starts[number] + row * width :]
            _pass_on(x, x[members[row]], members, entries, row + 1, len(members))

    # Down again, each state passes its final amount on to earlier pivots, by the entries left of the diagonal.
    for number in range(fronts - 1, -1, -1):
        members = factors.members[factors.member_starts[number] : factors.member_starts[number + 1]]
        width = len(members) + _EXTRA_COLUMNS
        pivots = _pivot_count(factors, number)
        start_of_border = factors.entry_starts[number] + pivots * width
        for row in range(len(members) - 1, pivots - 1, -1):
            entries = factors.entries[start_of_border + (row - pivots) * pivots :]
            _pass_on(x, x[members[row]], members, entries, int64(0), pivots)
        for row in range(pivots - 1, -1, -1):
            entries = factors.entries[factors.entry_starts[number] + row * width :]
            x[members[row]] = over(x[members[row]], entries[row])
            _pass_on(x, x[members[row]], members, entries, int64(0), row)


@inlined
def _pass_on(x: np.ndarray, amount: complex, members: np.ndarray, entries: np.ndarray, first: int, last: int) -> None:
    """Add `amount` times a row's `entries` to the members from `first` to before `last`."""
    for column in range(np.uint64(first), np.uint64(last)):
        other = np.uint32(members[column])
        x[other] = plus(x[other], times(entries[column], amount))
