"""Sparse state elimination by the multifrontal method.

A front is a small dense matrix over some states to eliminate and their *border* of remaining neighbours, with more
columns for the probability of leaving the system and for right-hand sides. What the elimination adds among the border
waits on a stack until the parent front takes it in.
"""

from typing import NamedTuple

import numpy as np
from numba import int64
from scipy import sparse

from bluemoon.numerical.dense import eliminate
from bluemoon.numerical.ordering import Plan
from bluemoon.numerical.wide import over, plus, times, widen
from bluemoon.support.jit import kernel, subroutine
from bluemoon.support.monitor import Monitor

_PIVOTS_AT_ONCE = 32  # their rows stay in the cache while all others pass by
_EXTRA_COLUMNS = 3
_STEPS, _RIGHT_SIDE = 1, 2  # after that of the leaks
_WORK_PER_CALL = 50_000_000


class _Factors(NamedTuple):
    """States are numbered by their position in the plan's order."""

    starts: np.ndarray
    children: np.ndarray
    member_starts: np.ndarray
    members: np.ndarray  # of each front: its pivots, then its border
    entry_starts: np.ndarray
    entries: np.ndarray  # of each front: the pivots' rows, then, if transposed, the border's up to their columns
    transposed: bool


class _Workspace(NamedTuple):
    front: np.ndarray
    local: np.ndarray  # where a state stands in the current front
    waiting: np.ndarray  # the fronts whose borders are on the stack
    stack_starts: np.ndarray
    stack: np.ndarray


Compressed = tuple[np.ndarray, np.ndarray, np.ndarray]


@subroutine
def _list_members(
    factors: _Factors, space: _Workspace, rows: Compressed, columns: Compressed, number: int, depth: int
) -> None:
    first = factors.starts[number]
    last = factors.starts[number + 1]
    members = factors.members[factors.member_starts[number] :]
    size = last - first
    for state in range(first, last):
        members[state - first] = state
        space.local[state] = state - first
    for source in range(factors.children[number] + 2):
        if source < 2:
            indptr, indices, _ = rows if source else columns
            neighbours = indices[indptr[first] : indptr[last]]
        else:
            child = space.waiting[depth + 1 - source]
            neighbours = factors.members[factors.member_starts[child] : factors.member_starts[child + 1]]
        for state in neighbours:
            if state >= last and not (space.local[state] < size and members[space.local[state]] == state):
                members[size] = state
                space.local[state] = size
                size += 1
    factors.member_starts[number + 1] = factors.member_starts[number] + size


@subroutine
def _assemble(
    factors: _Factors,
    space: _Workspace,
    rows: Compressed,
    columns: Compressed,
    extras: np.ndarray,
    number: int,
    depth: int,
) -> None:
    first = factors.starts[number]
    last = factors.starts[number + 1]
    size = factors.member_starts[number + 1] - factors.member_starts[number]
    front = space.front
    local = space.local
    width = size + _EXTRA_COLUMNS
    for position in range(size * width):
        front[position] = 0
    for state in range(first, last):
        for extra in range(_EXTRA_COLUMNS):
            front[local[state] * width + size + extra] = extras[state, extra]
        for entry in range(rows[0][state], rows[0][state + 1]):
            if rows[1][entry] >= first:
                front[local[state] * width + local[rows[1][entry]]] = rows[2][entry]
        for entry in range(columns[0][state], columns[0][state + 1]):
            if columns[1][entry] >= last:
                front[local[columns[1][entry]] * width + local[state]] = columns[2][entry]
    for level in range(depth - factors.children[number], depth):
        child = space.waiting[level]
        block = space.stack[space.stack_starts[level] :]
        pivots = factors.starts[child + 1] - factors.starts[child]
        border = factors.members[factors.member_starts[child] + pivots : factors.member_starts[child + 1]]
        for i in range(len(border)):
            target = front[local[border[i]] * width :]
            source = block[i * (len(border) + _EXTRA_COLUMNS) :]
            for j in range(len(border)):
                column = np.uint32(local[np.uint32(border[j])])
                target[column] = plus(target[column], source[j])
            for extra in range(_EXTRA_COLUMNS):
                target[size + extra] = plus(target[size + extra], source[len(border) + extra])


@subroutine
def _copy(source: np.ndarray, start: int, count: int, target: np.ndarray, end: int) -> int:
    origin = source[start:]
    destination = target[end:]
    for position in range(count):
        destination[position] = origin[position]
    return end + count


@kernel
def _factorise(
    factors: _Factors,
    space: _Workspace,
    rows: Compressed,
    columns: Compressed,
    extras: np.ndarray,
    number: int,
    done: int,
    depth: int,
) -> tuple[int, int, int, int]:
    """Go on at pivot `done` of front `number`. Returns where to go on next, and the work done."""
    work = 0
    while number < len(factors.children) and work < _WORK_PER_CALL:
        if not done:
            _list_members(factors, space, rows, columns, number, depth)
            _assemble(factors, space, rows, columns, extras, number, depth)
            depth -= factors.children[number]
        pivots = factors.starts[number + 1] - factors.starts[number]
        size = factors.member_starts[number + 1] - factors.member_starts[number]
        width = size + _EXTRA_COLUMNS
        next_done = min(done + _PIVOTS_AT_ONCE, pivots)
        eliminate(space.front, size, width, size + 1, done, next_done)
        work += (next_done - done) * (size - done) ** 2
        done = next_done
        if done == pivots:
            end = _copy(space.front, int64(0), pivots * width, factors.entries, factors.entry_starts[number])
            top = space.stack_starts[depth]
            for row in range(pivots, size):
                end = _copy(space.front, row * width, pivots * factors.transposed, factors.entries, end)
                top = _copy(space.front, row * width + pivots, width - pivots, space.stack, top)
            factors.entry_starts[number + 1] = end
            space.stack_starts[depth + 1] = top
            space.waiting[depth] = number
            number = number + 1
            done = 0
            depth = depth + 1
    return number, done, depth, work


@kernel
def _substitute(factors: _Factors, x: np.ndarray, side: int) -> None:
    """The solution for the right-hand side that rode along in this extra column, from the last pivot to the first."""
    for number in range(len(factors.children) - 1, -1, -1):
        members = factors.members[factors.member_starts[number] : factors.member_starts[number + 1]]
        for row in range(factors.starts[number + 1] - factors.starts[number] - 1, -1, -1):
            start = np.uint64(factors.entry_starts[number] + row * (len(members) + _EXTRA_COLUMNS))
            value = factors.entries[start + np.uint64(len(members) + side)]
            for column in range(np.uint64(row + 1), np.uint64(len(members))):
                value = plus(value, times(factors.entries[start + column], x[np.uint32(members[column])]))
            x[members[row]] = value


@kernel
def _substitute_transposed(factors: _Factors, x: np.ndarray) -> None:
    """Turn the right-hand side `x` into the solution: up the fronts right of the diagonal, then down left of it."""
    fronts = len(factors.children)
    for turn in range(2 * fronts):
        upwards = turn < fronts
        number = turn if upwards else 2 * fronts - 1 - turn
        members = factors.members[factors.member_starts[number] : factors.member_starts[number + 1]]
        pivots = factors.starts[number + 1] - factors.starts[number]
        width = len(members) + _EXTRA_COLUMNS
        for step in range(pivots if upwards else len(members)):
            row = step if upwards else len(members) - 1 - step
            start = factors.entry_starts[number] + min(row, pivots) * width + max(row - pivots, 0) * pivots
            first, last = (row + 1, len(members)) if upwards else (0, min(row, pivots))
            if not upwards and row < pivots:
                x[members[row]] = over(x[members[row]], factors.entries[start + row])
            value = x[members[row]]
            for column in range(np.uint64(first), np.uint64(last)):
                other = np.uint32(members[column])
                x[other] = plus(x[other], times(factors.entries[np.uint64(start) + column], value))


@kernel
def _stack_peak(children: np.ndarray, borders: np.ndarray, tops: np.ndarray) -> int:
    depth = peak = 0
    for number in range(len(children)):
        depth += 1 - children[number]
        tops[depth] = tops[depth - 1] + borders[number] * (borders[number] + _EXTRA_COLUMNS)
        peak = max(peak, tops[depth])
    return peak


def numbers_needed(plan: Plan, transposed: bool) -> tuple[int, int, int]:
    """The most numbers that the factors, the front and the stack can hold."""
    pivots = np.diff(plan.starts)
    borders = plan.largest_borders
    sizes = pivots + borders
    peak = _stack_peak(plan.children, borders, np.zeros(len(sizes) + 1, np.int64))
    return (
        int((pivots * (sizes + _EXTRA_COLUMNS + borders * transposed)).sum()),
        int((sizes * (sizes + _EXTRA_COLUMNS)).max()),
        peak,
    )


def solve_by_elimination(
    matrix: sparse.csr_array,
    leaks: np.ndarray,
    right_side: np.ndarray,
    transposed: bool,
    plan: Plan,
    wide: bool,
    monitor: Monitor,
) -> tuple[np.ndarray, np.ndarray]:
    """Solve x = Px + b, or x = xP + b; `leaks` is what each row of P lacks. Also returns the mean steps to leaving."""
    convert = widen if wide else np.asarray
    ordered = matrix[plan.order][:, plan.order]
    rows, columns = (
        (form.indptr.astype(np.int32, copy=False), form.indices.astype(np.int32, copy=False), convert(form.data))
        for form in (ordered, ordered.tocsc())
    )
    extras = convert(np.column_stack([leaks, np.ones(len(leaks)), right_side])[plan.order])
    entries, front, stack = (np.empty(count, extras.dtype) for count in numbers_needed(plan, transposed))
    member_starts, entry_starts, waiting, stack_starts = np.zeros((4, len(plan.starts)), np.int64)
    members = np.empty(len(leaks) + plan.largest_borders.sum(), np.int32)
    factors = _Factors(
        starts=plan.starts,
        children=plan.children,
        member_starts=member_starts,
        members=members,
        entry_starts=entry_starts,
        entries=entries,
        transposed=transposed,
    )
    space = _Workspace(front, np.zeros(len(leaks), np.int32), waiting, stack_starts, stack)
    borders = plan.largest_borders.astype(float)
    total = ((borders + np.diff(plan.starts)) ** 3 - borders**3).sum() / 3
    number = done = depth = spent = 0
    while number < len(plan.children):
        monitor.tick("eliminating states", spent / total)
        number, done, depth, work = _factorise(factors, space, rows, columns, extras, number, done, depth)
        spent += work
    values = extras[:, _RIGHT_SIDE].copy()
    steps = extras[:, _STEPS].copy()
    _substitute(factors, steps, _STEPS)
    _substitute_transposed(factors, values) if transposed else _substitute(factors, values, _RIGHT_SIDE)
    solution = np.empty_like(values)
    solution[plan.order] = values
    return solution, steps
