"""An automaton, compiled: the circuit and the tables that `firing.py` works with."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bluemoon.clocks import firing
from bluemoon.clocks.delays import CODES
from bluemoon.clocks.encoding import Encoding
from bluemoon.compiler.circuit import Circuit
from bluemoon.compiler.layout import Field, Layout
from bluemoon.compiler.outcomes import Firing, Outcome, as_number
from bluemoon.compiler.stepping import change_table, ladder_over, varying_changes
from bluemoon.compiler.tasks import Tasks
from bluemoon.model.breaches import leader
from bluemoon.model.checked import CheckedModel, Command
from bluemoon.model.derived import joined, operation, reading
from bluemoon.model.expressions import Expression
from bluemoon.support.monitor import Monitor
from bluemoon.support.resources import collection_paused

_MOST_BRANCHES = 2**16  # of one expiry that are listed, as for a synchronisation
_SPARE_ROWS = 1024  # for the branches of committed edges, which cannot be counted beforehand
_OVERHEAD = 600  # operations' worth of a step, for racing the clocks and drawing their delays


@dataclass(frozen=True, eq=False)
class ClockCode:
    """A routine that lists an automaton's moves as a successor function does. It also serves walkers."""

    circuit: Circuit
    tables: np.ndarray
    operations: float
    clocks: tuple[int, ...]  # where their records are
    watches_order: bool = False
    remembers = True

    @property
    def address(self) -> int:
        return firing.successors()

    def memory(self) -> np.ndarray:
        memory = np.concatenate([self.tables, self.circuit.memory(), [0]])
        memory[firing.WATCHES], memory[-1] = self.watches_order, len(memory)
        return memory

    def rows(self, count: int, words: int) -> np.ndarray:
        """Room for the moves of one state. The routine finds its memory just before it."""
        room = np.concatenate([memory := self.memory(), np.empty(count * (words + 2), np.int64)])
        return room[len(memory) :].reshape(count, words + 2)


class Clockwork:
    """It stands in for an automaton's successor function. `model` is encoded, and runs start in `start`."""

    def __init__(self, original: CheckedModel, numbers: Sequence[int], monitor: Monitor) -> None:
        self.original = original
        self.encoding = Encoding(original, numbers, monitor)
        self.model, self.layout = self.encoding.model, Layout(self.encoding.model.variables)
        self.start = self.layout.pack(np.array([[variable.initial for variable in self.model.variables]]))[0]
        self.aged = [number for number, timer in enumerate(self.encoding.timers) if not timer.is_memoryless]
        with collection_paused():
            self.code = _Tables(self.encoding, self.layout, self.aged).code()
        sizes = ([max(len(c.updates) for c in part) for part in way.parts] for way in self.model.synchronisations)
        self.most_rows = _SPARE_ROWS + min(2 * sum(map(math.prod, sizes)), _MOST_BRANCHES) + len(self.aged)

    def watching_order(self) -> ClockCode:
        """Its code, for which committed edges that clash are a fault."""
        return replace(self.code, watches_order=True)

    def fields(self, clock: int) -> tuple[Field, Field]:
        """Those of its band and its flag."""
        return self.layout.fields[self.encoding.running[clock]], self.layout.fields[self.encoding.timers[clock].flag]


class _Tables:
    def __init__(self, encoding: Encoding, layout: Layout, aged: list[int]) -> None:
        assert encoding.model.automaton
        self._encoding = encoding
        self._layout = layout
        self._aged = aged
        self._automaton = encoding.model.automaton
        self._ways = encoding.model.synchronisations
        self._words = [0] * firing.HEAD
        self._outcomes = list[Outcome]()
        self._spans = dict[tuple[Command, ...], tuple[int, int]]()
        for part in (part for way in self._ways for part in way.parts if part not in self._spans):
            first = len(self._outcomes)
            self._outcomes += [outcome for c in part for outcome in Firing(encoding.model, [c]).outcomes(True)]
            self._spans[part] = first, len(self._outcomes)

    def code(self) -> ClockCode:
        timers = self._encoding.timers
        clock_of = self._automaton.clock_of
        memoryless = [clock for clock, timer in enumerate(timers) if timer.is_memoryless]
        committed = [edge for edge, clock in enumerate(clock_of) if clock is None]
        edges: dict[int | None, list[int]] = {clock: [] for clock in [None, *range(len(timers))]}
        for edge, clock in enumerate(clock_of):
            edges[clock].append(edge)
        kept = [ladder_over([self._rate(clock) for clock in memoryless] or [self._which([])]), self._which(committed)]
        on_demand = [
            *(self._which(edges[clock]) for clock in range(len(timers))),
            *(self._which([edge]) for edge in committed),
            *(outcome.rate for outcome in self._outcomes),
            *varying_changes(self._outcomes),
        ]
        tasks = Tasks(kept, [], on_demand, self._layout)
        circuit = Circuit(tasks)
        records = iter(circuit.records[len(kept) :])
        clocks = [self._clock(clock, next(records)) for clock in range(len(timers))]
        self._edges({edge: next(records) for edge in committed})
        self._table(firing.RATES, [next(records) for _ in self._outcomes])
        self._table(firing.CHANGES, change_table(self._outcomes, list(records), self._layout).tolist())
        self._table(firing.RUNGS, [clocks[clock] for clock in memoryless])
        self._table(firing.FAULTY, [0] * self._layout.words)
        self._masks(clocks)
        head = self._words
        changed = [variable for outcome in self._outcomes for variable, _ in outcome.changes]
        head[firing.WORDS] = self._layout.words
        head[firing.EDGES] = len(clock_of)
        head[firing.COMMITS] = bool(committed)
        head[firing.CIRCUIT] = len(head)
        head[firing.LADDER], head[firing.URGENT], *_ = circuit.slots
        operations = _OVERHEAD + len(changed) / len(edges) * tasks.operations(changed)
        return ClockCode(circuit, np.array(head, np.int64), operations, tuple(clocks))

    def _rate(self, clock: int) -> Expression:
        timer = self._encoding.timers[clock]
        return as_number(
            operation("?", reading(self._encoding.model, timer.flag, timer.place), timer.parameters[0], 0.0)
        )

    def _which(self, edges: list[int]) -> Expression:
        """The number of all edges plus that of the one that is enabled: 0 for none, and twice the first for several."""
        terms = (operation("?", leader(self._ways[edge]).guard, float(len(self._ways) + edge), 0.0) for edge in edges)
        return as_number(joined("+", terms, 0.0, self._encoding.timers[0].place))

    def _append(self, words: Sequence[int]) -> int:
        self._words += words
        return len(self._words) - len(words)

    def _table(self, name: int, words: Sequence[int]) -> None:
        self._words[name] = self._append(words)

    def _clock(self, clock: int, task: int) -> int:
        timer = self._encoding.timers[clock]
        lifetime = self._encoding.lifetimes[clock]
        field, flag = (self._layout.fields[variable] for variable in (self._encoding.running[clock], timer.flag))
        number = -1 if timer.is_memoryless else self._aged.index(clock)
        doubles = np.append((*timer.parameters, 0.0, 0.0)[:3], np.column_stack(lifetime[:4]))
        words = [*field, flag.word, 1 << flag.shift, task, number, CODES[timer.distribution]]
        return self._append(words + doubles.view(np.int64).tolist())

    def _edges(self, tests: dict[int, int]) -> None:
        """An edge's record is the task that tells if it is enabled, if it is committed, and each part's outcomes."""
        records = [
            self._append(
                [tests.get(edge, 0), len(way.parts), *(end for part in way.parts for end in self._spans[part])]
            )
            for edge, way in enumerate(self._ways)
        ]
        self._table(firing.WAYS, records)
        clashes = [0] * (len(records) ** 2 // 32 + 1)
        for bit in (min(pair) * len(records) + max(pair) for pair in self._automaton.clashes):
            clashes[bit // 32] |= 1 << bit % 32
        self._table(firing.CLASHES, clashes)

    def _masks(self, clocks: list[int]) -> None:
        words = self._layout.words
        fields = self._layout.fields
        masks = {name: [0] * words for name in (firing.RUNNING, firing.AGED, firing.FRESH)}
        owners = [0] * (64 * words)
        for timer, variable, record in zip(self._encoding.timers, self._encoding.running, clocks, strict=True):
            if timer.is_memoryless:
                aged = []
            else:
                aged = [(firing.AGED, fields[variable]), (firing.FRESH, fields[timer.flag])]
            for name, (word, shift, mask) in [(firing.RUNNING, fields[variable]), *aged]:
                masks[name][word] |= mask << shift
                owners[64 * word + shift : 64 * word + shift + mask.bit_length()] = [record] * mask.bit_length()
        for name, table in [*masks.items(), (firing.OWNERS, owners)]:
            self._table(name, table)
