"""An automaton, compiled: the circuit and the tables that `firing.py` and `listing.py` work with."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bluemoon.clocks import firing, listing
from bluemoon.clocks.delays import CODES, padded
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
    tables: np.ndarray  # all of the memory that comes before the circuit's
    operations: float  # about how many a step takes
    clocks: tuple[int, ...]  # where their records are
    watches_order: bool = False  # whether committed edges that clash are a fault
    remembers = True

    @property
    def address(self) -> int:
        return listing.successors()

    def memory(self) -> np.ndarray:
        """Make a memory for one thread, as `firing.py` describes it. Its last word is its length."""
        memory = np.concatenate([self.tables, self.circuit.memory(), [0]])
        memory[firing.WATCHES] = self.watches_order
        memory[-1] = len(memory)
        return memory

    def rows(self, count: int, words: int) -> np.ndarray:
        """Make room for `count` moves of one state. The routine finds its memory just before it."""
        memory = self.memory()
        memory_and_rows = np.concatenate([memory, np.empty(count * (words + 2), np.int64)])
        return memory_and_rows[len(memory) :].reshape(count, words + 2)


class Clockwork:
    """A compiled automaton, which stands in for a successor function.

    `model` is the encoded form of the `original`. Runs start with the values `numbers`, which `start` holds packed.
    `aged` lists the clocks that are not exponential.
    """

    def __init__(self, original: CheckedModel, numbers: Sequence[int], monitor: Monitor) -> None:
        self.original = original
        self.encoding = Encoding(original, numbers, monitor)
        self.model = self.encoding.model
        self.layout = Layout(self.model.variables)
        initial_values = [variable.initial for variable in self.model.variables]
        self.start = self.layout.pack(np.array([initial_values]))[0]
        self.aged = [clock for clock, timer in enumerate(self.encoding.timers) if not timer.is_memoryless]
        with collection_paused():
            self.code = _Tables(self.encoding, self.layout, self.aged).code()
        self.most_rows = _SPARE_ROWS + min(2 * _count_branches(self.model), _MOST_BRANCHES) + len(self.aged)

    def watching_order(self) -> ClockCode:
        """A variant of its code, for which committed edges that clash are a fault."""
        return replace(self.code, watches_order=True)

    def fields(self, clock: int) -> tuple[Field, Field]:
        """The fields of a state that hold the clock's band and its flag."""
        return _fields_of(self.encoding, self.layout, clock)


def _fields_of(encoding: Encoding, layout: Layout, clock: int) -> tuple[Field, Field]:
    """The field that is 0 while the clock is stopped, and that of its flag. An exponential clock has one for both."""
    return layout.fields[encoding.running[clock]], layout.fields[encoding.timers[clock].flag]


def _count_branches(model: CheckedModel) -> int:
    """The most branches that each edge can have, added up over the edges."""
    total = 0
    for way in model.synchronisations:
        most_updates = [max(len(command.updates) for command in part) for part in way.parts]
        total += math.prod(most_updates)
    return total


class _Tables:
    """Lays out the memory that `firing.py` describes. An edge is a synchronisation, or way, of the encoded model."""

    def __init__(self, encoding: Encoding, layout: Layout, aged: list[int]) -> None:
        assert encoding.model.automaton
        self._encoding = encoding
        self._layout = layout
        self._aged = aged
        self._automaton = encoding.model.automaton
        self._ways = encoding.model.synchronisations
        self._words = [0] * firing.HEAD
        self._outcomes = list[Outcome]()
        self._spans = dict[tuple[Command, ...], tuple[int, int]]()  # where the outcomes of each part begin and end
        for way in self._ways:
            for part in way.parts:
                if part not in self._spans:
                    self._add_outcomes(part)

    def _add_outcomes(self, part: tuple[Command, ...]) -> None:
        first = len(self._outcomes)
        for command in part:
            self._outcomes += Firing(self._encoding.model, [command]).outcomes(with_loops=True)
        self._spans[part] = first, len(self._outcomes)

    def code(self) -> ClockCode:
        """Compile the circuit, and write the tables."""
        timers = self._encoding.timers
        clocks = range(len(timers))
        memoryless = [clock for clock in clocks if timers[clock].is_memoryless]
        committed, edges_on = self._sorted_edges()

        rates = [self._rate(clock) for clock in memoryless]
        if not rates:
            rates = [self._which([])]  # which is always 0
        kept = [ladder_over(rates), self._which(committed)]
        on_demand = [
            *(self._which(edges) for edges in edges_on),
            *(self._which([edge]) for edge in committed),
            *(outcome.rate for outcome in self._outcomes),
            *varying_changes(self._outcomes),
        ]
        tasks = Tasks(kept, [], on_demand, self._layout)
        circuit = Circuit(tasks)

        # These come in the order of `on_demand`.
        task_records = iter(circuit.records[len(kept) :])
        edge_tasks = [next(task_records) for _ in clocks]
        guard_tasks = {edge: next(task_records) for edge in committed}
        rate_tasks = [next(task_records) for _ in self._outcomes]
        change_tasks = list(task_records)

        clock_records = [self._write_clock(clock, edge_tasks[clock]) for clock in clocks]
        self._write_edges(guard_tasks)
        self._write_clashes()
        self._write_table(firing.RATES, rate_tasks)
        self._write_table(firing.CHANGES, change_table(self._outcomes, change_tasks, self._layout).tolist())
        self._write_table(firing.RUNGS, [clock_records[clock] for clock in memoryless])
        self._write_table(firing.FAULTY, [0] * self._layout.words)
        self._write_masks(clock_records)
        self._write_head(circuit, has_committed=bool(committed))
        return ClockCode(
            circuit=circuit,
            tables=np.array(self._words, np.int64),
            operations=self._operations_per_step(tasks),
            clocks=tuple(clock_records),
        )

    def _sorted_edges(self) -> tuple[list[int], list[list[int]]]:
        """List the committed edges, and for each clock the edges that wait for it."""
        committed = []
        edges_on: list[list[int]] = [[] for _ in self._encoding.timers]
        for edge, clock in enumerate(self._automaton.clock_of):
            if clock is None:
                committed.append(edge)
            else:
                edges_on[clock].append(edge)
        return committed, edges_on

    def _operations_per_step(self, tasks: Tasks) -> float:
        """Guess at the cost of a step, which is mostly for the circuit to follow the variables that change."""
        changed = [variable for outcome in self._outcomes for variable, _ in outcome.changes]
        causes = len(self._encoding.timers) + 1  # each clock, and the committed edges together
        return _OVERHEAD + len(changed) / causes * tasks.operations(changed)

    def _rate(self, clock: int) -> Expression:
        """An expression for the rate of an exponential clock, which is 0 while that is stopped."""
        timer = self._encoding.timers[clock]
        is_running = reading(self._encoding.model, timer.flag, timer.place)
        rate = timer.parameters[0]
        return as_number(operation("?", is_running, rate, 0.0))

    def _which(self, edges: list[int]) -> Expression:
        """An expression that tells which of these edges is enabled.

        Each enabled one adds its own number and the number of all edges. So it is 0 for none, and at least twice the
        number of all edges for several.
        """
        all_edges = len(self._ways)
        terms = (operation("?", leader(self._ways[edge]).guard, float(all_edges + edge), 0.0) for edge in edges)
        place = self._encoding.timers[0].place
        return as_number(joined("+", terms, 0.0, place))

    def _append(self, words: Sequence[int]) -> int:
        """Add words to the memory, and return where they begin."""
        start = len(self._words)
        self._words += words
        return start

    def _write_table(self, head_entry: int, words: Sequence[int]) -> None:
        """Add a table to the memory, and note in the head where it begins."""
        self._words[head_entry] = self._append(words)

    def _write_head(self, circuit: Circuit, *, has_committed: bool) -> None:
        """Fill in the rest of the head. No table may be added after this, since the circuit's memory comes next."""
        ladder_slot, urgent_slot, *_ = circuit.slots
        self._words[firing.WORDS] = self._layout.words
        self._words[firing.EDGES] = len(self._automaton.clock_of)
        self._words[firing.COMMITS] = has_committed
        self._words[firing.CIRCUIT] = len(self._words)
        self._words[firing.LADDER] = ladder_slot
        self._words[firing.URGENT] = urgent_slot

    def _write_clock(self, clock: int, edge_task: int) -> int:
        """Add a clock's record, and return where it begins."""
        timer = self._encoding.timers[clock]
        lifetime = self._encoding.lifetimes[clock]
        running, flag = _fields_of(self._encoding, self._layout, clock)
        record = [0] * firing.PARAMETERS
        record[firing.WORD] = running.word
        record[firing.SHIFT] = running.shift
        record[firing.MASK] = running.mask
        record[firing.FLAG_WORD] = flag.word
        record[firing.FLAG_BIT] = 1 << flag.shift
        record[firing.EDGE_TASK] = edge_task
        record[firing.NUMBER] = -1 if timer.is_memoryless else self._aged.index(clock)
        record[firing.CODE] = CODES[timer.distribution]
        bands = np.column_stack([lifetime.ends, lifetime.atoms, lifetime.expiring, lifetime.ageing])
        doubles = np.append(padded(timer.parameters), bands)
        return self._append(record + doubles.view(np.int64).tolist())

    def _write_edges(self, guard_tasks: dict[int, int]) -> None:
        """Add each edge's record, and the table of those. Only committed edges have `guard_tasks`."""
        edge_records = []
        for edge, way in enumerate(self._ways):
            record = [guard_tasks.get(edge, 0), len(way.parts)]
            for part in way.parts:
                record += self._spans[part]
            edge_records.append(self._append(record))
        self._write_table(firing.WAYS, edge_records)

    def _write_clashes(self) -> None:
        """Add the table with a bit for each pair of edges, 32 to a word."""
        edges = len(self._ways)
        clashes = [0] * (edges**2 // 32 + 1)
        for pair in self._automaton.clashes:
            word, bit = divmod(min(pair) * edges + max(pair), 32)
            clashes[word] |= 1 << bit
        self._write_table(firing.CLASHES, clashes)

    def _write_masks(self, clock_records: list[int]) -> None:
        """Add the tables that say which bits of a state belong to clocks, and to which."""
        words = self._layout.words
        masks = {head_entry: [0] * words for head_entry in (firing.RUNNING, firing.AGED, firing.FRESH)}
        owners = [0] * (64 * words)

        def mark(head_entry: int, field: Field, record: int) -> None:
            masks[head_entry][field.word] |= field.mask << field.shift
            lowest_bit = 64 * field.word + field.shift
            for bit in range(field.mask.bit_length()):
                owners[lowest_bit + bit] = record

        for clock, record in enumerate(clock_records):
            running, flag = _fields_of(self._encoding, self._layout, clock)
            mark(firing.RUNNING, running, record)
            if not self._encoding.timers[clock].is_memoryless:
                mark(firing.AGED, running, record)
                mark(firing.FRESH, flag, record)
        for head_entry, mask in masks.items():
            self._write_table(head_entry, mask)
        self._write_table(firing.OWNERS, owners)
