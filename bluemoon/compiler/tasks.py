"""Cutting expressions into tasks, each of which keeps one value up to date, and finding those that a change calls for.

A *source* is a variable, or a task with so many others behind it that they should run only if its value really changed.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from bluemoon.compiler.balancing import Balancer, nodes_below
from bluemoon.compiler.layout import Layout
from bluemoon.model.expressions import Expression, Literal, Reading

_LARGEST_TASK = 24  # operations. A larger one mostly works out again what has not changed
_LARGEST_REPEATED = 4  # operations of a shared node that each user does itself, since a task costs more
_LONGEST_UNCONDITIONAL = 12  # tasks behind one that are run without asking, as a wrong guess of a branch costs several
_TASK_OVERHEAD = 45  # operations' worth, for the call and for fetching the parameters


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Ladder(Expression):
    """The sum of its operands. Its task also keeps their running sums, by which one of them can be drawn."""


class Tasks:
    """The `kept` and `rough` outputs are always up to date, and those `on_demand` are worked out when asked for.

    `outputs` holds the task of each, in that order. In a rough one, rounding may flip a comparison.
    """

    def __init__(
        self, kept: Sequence[Expression], rough: Sequence[Expression], on_demand: Sequence[Expression], layout: Layout
    ) -> None:
        self.layout = layout
        balancer = Balancer([*kept, *on_demand], rough, layout)
        self.outputs = [balancer.balanced(output) for output in (*kept, *rough, *on_demand)]
        self.inputs: dict[Expression, list[Expression]] = {}  # of each task: variables, and earlier tasks
        self._sizes: dict[Expression, int] = {}
        self._cut(balancer.branches)
        self.idle = set(self.outputs[len(kept) + len(rough) :]) - set(self.outputs[: len(kept) + len(rough)])
        self.idle -= {source for inputs in self.inputs.values() for source in inputs}
        self.schedules = self._schedules()  # for each source, the tasks to run in turn

    def operations(self, variables: Sequence[int]) -> float:
        """The mean work of following a change of one of these variables, if other sources change half the time."""
        work: dict[Expression, float] = {}
        for source, tasks in self.schedules.items():
            work[source] = sum(self._sizes[task] + _TASK_OVERHEAD + work.get(task, 0.0) / 2 for task in tasks)
        most = sum(self._sizes[task] + _TASK_OVERHEAD for task in self.inputs if task not in self.idle)
        by_variable = {source.variable: min(size, most) for source, size in work.items() if isinstance(source, Reading)}
        return sum(by_variable.get(variable, 0.0) for variable in variables) / max(len(variables), 1)

    def _cut(self, branches: set[Expression]) -> None:
        nodes = nodes_below(self.outputs)
        outputs = set(self.outputs)
        uses = Counter(operand for node in nodes for operand in set(node.operands))
        outputs |= {operand for node in nodes if isinstance(node, Ladder) for operand in node.operands}
        read: dict[Expression, list[Expression]] = {}
        for node in nodes:
            if isinstance(node, Reading | Literal):
                read[node] = [node] if isinstance(node, Reading) else []
                self._sizes[node] = 0
                continue
            size = 1 + sum(self._sizes[operand] for operand in node.operands if operand not in self.inputs)
            read[node] = [source for operand in node.operands for source in read[operand]]
            self._sizes[node] = size
            limit = _LARGEST_REPEATED if uses[node] > 1 else _LARGEST_TASK
            if node in outputs or node in branches or size > limit:
                self.inputs[node] = list(dict.fromkeys(read[node]))
                read[node] = [node]

    def _schedules(self) -> dict[Expression, list[Expression]]:
        """Later sources come first."""
        order = {task: number for number, task in enumerate(self.inputs)}
        readers = defaultdict(list)
        for task, inputs in self.inputs.items():
            for source in inputs if task not in self.idle else ():
                readers[source].append(task)
        behind: dict[Expression, list[Expression]] = {}
        schedules: dict[Expression, list[Expression]] = {}
        for node in [*reversed(self.inputs), *(source for source in readers if isinstance(source, Reading))]:
            tasks = {task for reader in readers.get(node, ()) for task in (reader, *behind.get(reader, ()))}
            is_source = isinstance(node, Reading) or len(tasks) > _LONGEST_UNCONDITIONAL
            (schedules if is_source else behind)[node] = sorted(tasks, key=order.__getitem__)
        return schedules
