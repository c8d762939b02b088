"""Importance sampling, with the weight windows of particle transport.

Read `textbook.weighted_sampling` first. The trees have the same distribution as there. What differs:

- Importance belongs to *nodes*, each of which may stand for many states, so that no chain is needed.
- Under a deadline, time is cut into slices, each with its own importance, and to outlast the slice is one more move.
- States gain at a rate, and gain two numbers, so that time in a goal, rewards and ratios share the same code.
- The new trials of one step are limited in number, and those of one move wait as one entry with a count.
- A state's moves are listed anew only if the last trial was elsewhere, since that is most of a step's cost.

A *position* is a row of the view that `columns.py` describes: 0 for staying in the state, and k for move k - 1.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numba import int64

from bluemoon.compiler.calls import as_double, as_word, beyond
from bluemoon.model.faults import Fault
from bluemoon.simulation import columns
from bluemoon.simulation.model_walker import Rules, exit_rate_of
from bluemoon.simulation.move_listers import UNKNOWN, ChainMoveLister, MoveLister, look, move, race
from bluemoon.simulation.records import NO_RECORDS, ROOT, TRIAL, Full, Records, append
from bluemoon.simulation.restart import MOST_SLOTS
from bluemoon.simulation.tilted import TIME, WEIGHT, TiltedSimulator
from bluemoon.simulation.walker import END, Pause, WalkFailed, width
from bluemoon.support.jit import inlined, kernel, subroutine
from bluemoon.support.limits import MOVES_PER_CALL
from bluemoon.support.randomness import STRIDE, scramble, stream, uniform

# See the textbook. A wider window lets weights drift apart, and a narrower one lets trees die by chance. It is just
# over two because each mean of a ratio has half of the importance, so a half is common and must not lie on the edge.
_WINDOW = 2.1
_MOST_NEW_TRIALS = 1000.0  # of one step, so that an importance that is far too high costs little
# In a log, the ends that have no node, as those of a borrowed sketch do not: those that gain, and those that do not.
WON = UNKNOWN - 1  # below all other markers
LOST = UNKNOWN - 2  # likewise
# What follows a trial's weight and time. If there are records, the number of its last comes after these.
(
    _SLICE,  # the number of its slice of time
    _NODE,
    _STEPS,  # the moves that it has made since the start
    _WAITING,  # on the stack, how many equal trials the entry stands for
    EXTRA_WORDS,
) = range(TIME + 1, TIME + 6)
_RARE_GAIN, _SECOND_GAIN = range(2)  # the columns of a tree's gains
_SOURCE, _TARGET = range(2)  # the columns of a log's nodes


class ImportanceTable(NamedTuple):
    """The importance of each node in each slice of time. Slice k lasts from `times[k]` to `times[k + 1]`.

    `entering[k, node]` holds for a trial that moves there during the slice, and `lasting[k, node]` for one that is
    still there at its end.
    """

    times: np.ndarray
    entering: np.ndarray
    lasting: np.ndarray


class Log(NamedTuple):
    """The weight that was offered to moves between nodes, as far as there is room.

    `nodes` has the source and the target of each entry, and `size[0]` is the number of entries used.
    """

    nodes: np.ndarray
    weights: np.ndarray
    size: np.ndarray

    @classmethod
    def with_room(cls, entries: int) -> Log:
        return cls(
            nodes=np.empty((entries, 2), np.int64),
            weights=np.empty(entries),
            size=np.zeros(1, np.int64),
        )


class _Workspace(NamedTuple):
    """All that the kernel writes to, and the trial that it begins with."""

    main_trial: np.ndarray  # as each tree starts
    stack: np.ndarray  # a waiting trial in each row
    trial: np.ndarray  # the one that is taking its step
    viewed_state: np.ndarray
    last_view: np.ndarray  # of that state and its moves. numba allows no field to be called `view`
    deserved: np.ndarray  # for each position, the trials that it should get on average
    totals: np.ndarray  # the two gains of each tree
    log: Log


class _Visit(NamedTuple):
    """Where and when a trial takes its step. The slice of time lasts from `start` to `end`."""

    weight: float
    node: int
    moves: int  # how many lead out of its state
    now: float
    slice_number: int
    start: float
    end: float


@inlined
def _visit_of(lister: MoveLister, importance_table: ImportanceTable, trial: np.ndarray, moves: int) -> _Visit:
    """Read the words that follow the trial's state. Each part of a step does so anew, which frees registers."""
    notes = beyond(trial, width(lister))
    slice_number = notes[_SLICE]
    return _Visit(
        weight=as_double(notes[WEIGHT]),
        node=notes[_NODE],
        moves=moves,
        now=as_double(notes[TIME]),
        slice_number=slice_number,
        start=importance_table.times[slice_number],
        end=importance_table.times[slice_number + 1],
    )


@inlined
def _is_open(rules: Rules, time: float) -> bool:
    """Whether the window in which gains count has opened by this time."""
    return time >= rules.bounds.opens


@inlined
def _shortest_sojourn(rules: Rules) -> float:
    """The least time that a move takes, which is one unit in a timed DTMC."""
    return 1.0 if rules.timed and rules.bounds.discrete else 0.0


@inlined
def _target_node(view: np.ndarray, position: int, own_node: int) -> int:
    """The node that a move leads to. A target that has none stays with the trial's own."""
    node = int64(view[position, columns.NODE])
    return own_node if node == UNKNOWN else node


@subroutine
def _log_moves(log: Log, view: np.ndarray, moves: int, node: int, weight: float) -> None:
    """Log how the weight that leaves a node is shared among the moves. An entry without a target marks each look."""
    first = log.size[0]
    log.size[0] = first + moves + 1
    log.nodes[first, _SOURCE] = node
    log.nodes[first, _TARGET] = UNKNOWN
    log.weights[first] = -1.0
    for position in range(1, moves + 1):
        target = int64(view[position, columns.NODE])
        if target == UNKNOWN and view[position, columns.ENDS]:
            target = WON if view[position, columns.RARE] else LOST
        log.nodes[first + position, _SOURCE] = node
        log.nodes[first + position, _TARGET] = target
        log.weights[first + position] = weight * view[position, columns.CHANCE]


@inlined
def _time_of_move(rules: Rules, view: np.ndarray, position: int, visit: _Visit, bits: np.uint64) -> float:
    """Draw the time of a move, given that it is made within the slice, unless the lister has fixed that time."""
    if not np.isnan(view[position, columns.WHEN]):
        return float(view[position, columns.WHEN])
    if not visit.end < np.inf:  # time no longer matters
        return visit.now
    exit_rate = exit_rate_of(rules, view[0, columns.LEAVING])
    chance_of_leaving = -math.expm1(-exit_rate * (visit.end - visit.now))
    sojourn = -math.log1p(uniform(bits) * -chance_of_leaving) / exit_rate
    if rules.bounds.discrete:
        sojourn = np.floor(sojourn) + 1
    return min(visit.now + sojourn, visit.end)


@subroutine
def _moment_of_sojourn(rules: Rules, view: np.ndarray, visit: _Visit, bits: np.uint64) -> float:
    """Draw a moment from all the time that a trial spends in its state before the slice ends."""
    if not visit.moves:
        return visit.now
    if np.isnan(view[1, columns.WHEN]):  # without memory, such a moment is distributed as the time of leaving
        return _time_of_move(rules, view, 1, visit, bits) - _shortest_sojourn(rules)

    # Choose how the sojourn ends, by chance times length, in one pass. The last way is to outlast the slice.
    since = view[0, columns.WHEN]
    chance_left = 1.0
    mean_length = 0.0
    chosen_end = visit.end
    for position in range(1, visit.moves + 2):
        if position <= visit.moves:
            chance = view[position, columns.CHANCE]
            until = view[position, columns.WHEN]
        else:
            chance = chance_left if visit.end < np.inf else 0.0
            until = visit.end
        if chance > 0 and until > since:
            chance_left -= chance
            share = chance * (until - since)
            mean_length += share
            bits = scramble(bits + STRIDE)
            if uniform(bits) * mean_length <= share:
                chosen_end = until
    if not mean_length:
        return since
    return since + (chosen_end - since) * uniform(scramble(~bits))


@subroutine
def _record_gain(
    lister: MoveLister, records: Records, trial: np.ndarray, position: int, time: float, rare: float, second: float
) -> None:
    """Record a gain of the trial, with the state where it is made: the target of a move, or at position 0 its own."""
    parent = trial[-1]
    number = append(records, parent, END, rare, second, beyond(trial, 0))
    recorded = records.rows[number, TRIAL:]
    if position:
        move(lister, trial, position - 1, recorded, time)
    recorded[width(lister) + TIME] = as_word(time)


@inlined
def _sojourn_gains(rules: Rules, view: np.ndarray, visit: _Visit, weighted_time: float) -> tuple[float, float]:
    """The two gains of spending so much time in the state."""
    earned = weighted_time * view[0, columns.OWN_RARE]
    if not rules.timed:
        common = weighted_time * view[0, columns.OWN_COMMON]
        return earned, common
    is_late_half = visit.start + visit.end > 2 * rules.middle
    if is_late_half:
        return 0.0, earned
    return earned, 0.0


@inlined
def _weigh_staying(
    lister: MoveLister,
    rules: Rules,
    importance_table: ImportanceTable,
    workspace: _Workspace,
    records: Records,
    visit: _Visit,
    staying: float,
    gains: np.ndarray,
) -> float:
    """Work out how many trials the weight `staying` deserves, which is still in the state when the slice ends.

    If the state is a goal by then, that weight gains instead.
    """
    terminal_reward = workspace.last_view[0, columns.OWN_TERMINAL_REWARD]
    if terminal_reward and _is_open(rules, visit.end):
        rare = staying * terminal_reward
        staying = 0.0
        gains[_RARE_GAIN] += rare
        if len(records.rows):
            time = visit.end if visit.end < np.inf else visit.now
            _record_gain(lister, records, workspace.trial, 0, time, rare, 0.0)
    if visit.end < rules.bounds.closes:
        return staying * importance_table.lasting[visit.slice_number, visit.node]
    return 0.0


@inlined
def _weigh(
    lister: MoveLister,
    rules: Rules,
    importance_table: ImportanceTable,
    workspace: _Workspace,
    records: Records,
    moves: int,
    gains: np.ndarray,
    bits: np.uint64,
) -> float:
    """Add to `gains` what the trial gains in its state and by the moves that end it.

    Also fill in how many new trials each position deserves, and return the sum of those.
    """
    view = workspace.last_view
    trial = workspace.trial
    visit = _visit_of(lister, importance_table, trial, moves)
    chance_of_moving, chance_of_staying, mean_sojourn = race(
        lister, rules, trial, visit.now, visit.end, view, visit.moves, bits
    )
    moving = chance_of_moving * visit.weight
    staying = chance_of_staying * visit.weight

    has_gain_rate = view[0, columns.OWN_RARE] != 0 or view[0, columns.OWN_COMMON] != 0
    if has_gain_rate and (not rules.timed or _is_open(rules, visit.start)):
        rare, second = _sojourn_gains(rules, view, visit, mean_sojourn * visit.weight)
        gains[_RARE_GAIN] += rare
        gains[_SECOND_GAIN] += second
        if len(records.rows):
            moment = _moment_of_sojourn(rules, view, visit, scramble(bits - STRIDE))
            _record_gain(lister, records, trial, 0, moment, rare, second)

    total = _weigh_staying(lister, rules, importance_table, workspace, records, visit, staying, gains)
    workspace.deserved[0] = total

    do_arrivals_count = _is_open(rules, visit.start + _shortest_sojourn(rules))
    for position in range(1, visit.moves + 1):
        row = view[position]
        share = moving * row[columns.CHANCE]
        deserved = 0.0
        if do_arrivals_count and (row[columns.RARE] or row[columns.ENDS]):
            rare = share * row[columns.RARE]
            second = share * row[columns.SECOND]
            gains[_RARE_GAIN] += rare
            gains[_SECOND_GAIN] += second
            if len(records.rows) and rare + second:
                time = _time_of_move(rules, view, position, visit, scramble(bits - STRIDE))
                _record_gain(lister, records, trial, position, time, rare, second)
        elif not row[columns.ENDS]:
            target = _target_node(view, position, visit.node)
            deserved = share * importance_table.entering[visit.slice_number, target]
        workspace.deserved[position] = deserved
        total += deserved

    if workspace.log.size[0] + visit.moves < len(workspace.log.weights):
        _log_moves(workspace.log, view, visit.moves, visit.node, moving)
    return float(total)


@inlined
def _window_scale(total: float) -> float:
    """The factor by which the numbers of new trials are scaled, if `total` are deserved.

    Within the weight window, about one trial becomes exactly one.
    """
    if 1 / _WINDOW < total < _WINDOW:
        return 1 / total
    return min(_MOST_NEW_TRIALS / total, 1.0)


@inlined
def _branch(
    lister: MoveLister,
    rules: Rules,
    importance_table: ImportanceTable,
    workspace: _Workspace,
    moves: int,
    total: float,
    top: int,
    bits: np.uint64,
) -> int:
    """Push the new trials, drawn by one systematic sample from the `total` deserved. Returns the stack's new top.

    One that stays comes last, so that it is next.
    """
    words = width(lister)
    trial = workspace.trial
    visit = _visit_of(lister, importance_table, trial, moves)
    scale = _window_scale(total)
    mark = uniform(bits)
    for position in range(visit.moves, -1, -1):
        mark -= workspace.deserved[position] * scale
        if mark >= 0:
            continue
        drawn = math.ceil(-mark)
        mark += drawn
        new = workspace.stack[top]
        for word in range(len(trial)):
            new[word] = trial[word]
        if position:
            bits = scramble(bits + STRIDE)
            time = _time_of_move(rules, workspace.last_view, position, visit, bits)
            move(lister, trial, position - 1, new, time)
            target = _target_node(workspace.last_view, position, visit.node)
            new[words + _NODE] = target
            new[words + _STEPS] = trial[words + _STEPS] + 1
            importance = importance_table.entering[visit.slice_number, target]
            # In continuous time, more may happen at the very moment at which a slice ends.
            is_slice_over = rules.bounds.discrete and time >= visit.end
        else:
            time = visit.end
            importance = importance_table.lasting[visit.slice_number, visit.node]
            is_slice_over = True
        new[words + WEIGHT] = as_word(1 / (scale * importance))
        new[words + TIME] = as_word(time)
        new[words + _SLICE] = visit.slice_number + is_slice_over
        new[words + _WAITING] = drawn
        is_past_deadline = is_slice_over and time >= rules.bounds.closes
        if not is_past_deadline:
            top += 1
    return top


@inlined
def _take_up(lister: MoveLister, workspace: _Workspace, source: np.ndarray) -> bool:
    """Make a copy of `source` the trial that steps next. Returns whether its state differs from the last one's."""
    trial = workspace.trial
    for word in range(len(trial)):
        trial[word] = source[word]
    differs = False
    for word in range(width(lister)):
        differs |= trial[word] != workspace.viewed_state[word]
        workspace.viewed_state[word] = trial[word]
    return differs


@kernel
def _grow(
    lister: MoveLister,
    rules: Rules,
    importance_table: ImportanceTable,
    workspace: _Workspace,
    records: Records,
    records_per_step: int,
    trees: int,
    top: int,
    counter: np.uint64,
) -> tuple[int, int, np.uint64, int, int]:
    """Simulate for a few milliseconds, or until all trials have ended, or the stack or the records may overflow.

    Returns the trees yet to start, the stack's top, the random counter, the steps taken, and a fault or 0.
    """
    words = width(lister)
    trial = workspace.trial
    stack = workspace.stack
    moves = int64(-1)  # nothing is in view yet
    steps = 0
    positions_weighed = 0
    while (top or trees) and positions_weighed < MOVES_PER_CALL and top + len(workspace.deserved) < len(stack):
        if len(records.rows) and records.used[0] + records_per_step > len(records.rows):
            break
        if top:
            source = stack[top - 1]
        else:
            source = workspace.main_trial
            trees -= 1
        is_elsewhere = _take_up(lister, workspace, source)
        if top:
            source[words + _WAITING] -= 1
            is_used_up = source[words + _WAITING] == 0
            top -= is_used_up
        if is_elsewhere or moves < 0:
            moves = look(lister, trial, workspace.last_view)
        if moves < 0:
            return trees, top, counter, steps, -moves

        steps += 1
        positions_weighed += moves + 1
        gains = workspace.totals[trees & (MOST_SLOTS - 1)]
        if len(records.rows):
            trial[-1] = append(records, trial[-1], 0, 0.0, 0.0, beyond(trial, 0))
        notes = beyond(trial, words)
        is_absorbed = not moves and importance_table.times[notes[_SLICE] + 1] == np.inf
        if is_absorbed:
            if not rules.may_be_cut:
                return trees, top, counter, steps, Fault.ABSORBED.value
            rare = as_double(notes[WEIGHT]) * workspace.last_view[0, columns.OWN_TERMINAL_REWARD]
            gains[_RARE_GAIN] += rare
            if len(records.rows):
                _record_gain(lister, records, trial, 0, as_double(notes[TIME]), rare, 0.0)
        elif notes[_STEPS] >= rules.limit:
            if not rules.may_be_cut:
                return trees, top, counter, steps, Fault.OVERLONG.value
            cut_off_weight = as_double(notes[WEIGHT])
            gains[_SECOND_GAIN] += cut_off_weight
        else:
            counter += STRIDE
            total = _weigh(lister, rules, importance_table, workspace, records, moves, gains, scramble(counter))
            counter += STRIDE
            if total:
                top = _branch(lister, rules, importance_table, workspace, moves, total, top, scramble(counter))
    return trees, top, counter, steps, 0


@dataclass(frozen=True, eq=False)
class WeightedSimulator(TiltedSimulator):
    """A problem that is ready for importance sampling. Runs begin in the state `start`, whose node is `node`."""

    method = "weighted"

    moves: ChainMoveLister | Callable[[], MoveLister]  # a lister that threads can share, or what makes one for each
    rules: Rules
    importance_table: ImportanceTable
    start: np.ndarray
    node: int
    most_moves: int  # out of any state
    step_cost: float
    rough: bool  # whether a node may hold states of very different value

    @property
    def trial_words(self) -> int:
        return self.state_words + EXTRA_WORDS

    @property
    def state_words(self) -> int:
        return self._lister().width()

    def _lister(self) -> MoveLister:
        if callable(self.moves):
            return self.moves()
        return self.moves

    def draw(self, samples: int, key: object, pause: Pause, records: Records | None = None) -> np.ndarray:
        return self.grow_trees(samples, stream(key), pause, records=records)

    def grow_trees(
        self, trees: int, counter: np.uint64, pause: Pause, log: Log | None = None, records: Records | None = None
    ) -> np.ndarray:
        """Grow so many trees, and return a row with the two gains of each.

        Past MOST_SLOTS trees, several add up in each row. `counter` begins a random stream.
        """
        lister = self._lister()
        words = lister.width()
        main_trial = self._main_trial(words, is_recorded=records is not None)
        positions = self.most_moves + 1
        # A step records its trial, the gain of its sojourn, and perhaps one for each position. One more is to spare.
        records_per_step = positions + 3
        workspace = _Workspace(
            main_trial=main_trial,
            stack=np.empty((4 * positions + 1024, len(main_trial)), np.int64),
            trial=main_trial.copy(),
            viewed_state=main_trial[:words].copy(),
            last_view=np.empty((positions, columns.COLUMNS)),
            deserved=np.empty(positions),
            totals=np.zeros((min(trees, MOST_SLOTS), 2)),
            log=log or Log.with_room(0),
        )
        top = 0
        while trees or top:
            trees, top, counter, steps, fault = _grow(
                lister,
                self.rules,
                self.importance_table,
                workspace,
                records or NO_RECORDS,
                records_per_step,
                trees,
                top,
                np.uint64(counter),
            )
            if fault:
                raise WalkFailed(Fault(fault), workspace.trial[:words].copy())
            pause(steps)
            if records and records.used[0] + records_per_step > len(records.rows):
                raise Full
            if top + positions >= len(workspace.stack):
                doubled = np.resize(workspace.stack, (2 * len(workspace.stack), len(main_trial)))
                workspace = workspace._replace(stack=doubled)
        return workspace.totals

    def _main_trial(self, words: int, *, is_recorded: bool) -> np.ndarray:
        """The trial that each tree begins with, for a lister whose states have so many words."""
        trial = np.pad(self.start, (0, words - len(self.start) + EXTRA_WORDS))
        trial[words + WEIGHT] = np.float64(1).view(np.int64)
        trial[words + _NODE] = self.node
        if is_recorded:
            return np.append(trial, ROOT)
        return trial
