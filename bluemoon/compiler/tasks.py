"""Cutting expressions into tasks, each of which keeps one value up to date, and finding those that a change calls for.

A *task* is a node with the operations below it, down to variables, literals and other tasks. A *source* is a variable,
or a task with so many others behind it that they should run only if its value really changed. Its *schedule* lists the
tasks that then run. Together they are the dependency graph of Gibson and Bruck (2000).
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
    """The sum of its operands. Its task also keeps their running sums, by which one of them can be drawn.

    Ladders of ladders make a sum tree.
    """


class Tasks:
    """The tasks that work out some outputs, and the schedule of each source.

    The `kept` and `rough` outputs are always up to date, and those `on_demand` are worked out when asked for. In a
    rough one, rounding may flip a comparison. `outputs` holds the task of each, in that order.
    """

    def __init__(
        self, kept: Sequence[Expression], rough: Sequence[Expression], on_demand: Sequence[Expression], layout: Layout
    ) -> None:
        self.layout = layout
        balancer = Balancer(exact=[*kept, *on_demand], rough=rough, layout=layout)
        up_to_date = [balancer.balanced(output) for output in (*kept, *rough)]
        when_asked = [balancer.balanced(output) for output in on_demand]
        self.outputs = up_to_date + when_asked
        self.inputs: dict[Expression, list[Expression]] = {}  # of each task: variables, and earlier tasks
        self._sizes: dict[Expression, int] = {}  # the operations of each node, without those of the tasks below it
        self._cut(balancer.branches)
        read_by_tasks = {source for inputs in self.inputs.values() for source in inputs}
        idle = set(when_asked) - set(up_to_date) - read_by_tasks
        self.active = [task for task in self.inputs if task not in idle]  # those that are kept up to date
        self.schedules = self._schedules()

    def operations(self, variables: Sequence[int]) -> float:
        """The mean work of following a change of one of these variables, if other sources change half the time."""
        work: dict[Expression, float] = {}
        for source, schedule in self.schedules.items():
            work[source] = sum(self._cost(task) + work.get(task, 0.0) / 2 for task in schedule)
        work_for_everything = sum(self._cost(task) for task in self.active)
        work_by_variable = {
            source.variable: min(amount, work_for_everything)
            for source, amount in work.items()
            if isinstance(source, Reading)
        }
        total = sum(work_by_variable.get(variable, 0.0) for variable in variables)
        return total / max(len(variables), 1)

    def _cost(self, task: Expression) -> int:
        return self._sizes[task] + _TASK_OVERHEAD

    def _cut(self, branches: set[Expression]) -> None:
        """Choose the nodes that become tasks, from the leaves upwards, and note the inputs of each."""
        nodes = nodes_below(self.outputs)
        users = Counter(operand for node in nodes for operand in set(node.operands))
        need_slots = set(self.outputs) | branches
        for node in nodes:
            if isinstance(node, Ladder):
                need_slots.update(node.operands)
        inputs_through: dict[Expression, list[Expression]] = {}  # what a task reads by having the node as an operand
        for node in nodes:
            if isinstance(node, Reading | Literal):
                inputs_through[node] = [node] if isinstance(node, Reading) else []
                self._sizes[node] = 0
                continue
            inlined = [operand for operand in node.operands if operand not in self.inputs]
            self._sizes[node] = 1 + sum(self._sizes[operand] for operand in inlined)
            inputs = [source for operand in node.operands for source in inputs_through[operand]]
            largest = _LARGEST_REPEATED if users[node] > 1 else _LARGEST_TASK
            if node in need_slots or self._sizes[node] > largest:
                self.inputs[node] = list(dict.fromkeys(inputs))
                inputs_through[node] = [node]
            else:
                inputs_through[node] = inputs

    def _schedules(self) -> dict[Expression, list[Expression]]:
        """The tasks to run in turn when a source changes. Each source is listed after those in its own schedule."""
        readers = defaultdict(list)
        for task in self.active:
            for source in self.inputs[task]:
                readers[source].append(task)
        variables = [source for source in readers if isinstance(source, Reading)]
        position_of = {task: position for position, task in enumerate(self.inputs)}
        schedules: dict[Expression, list[Expression]] = {}
        always_behind: dict[Expression, set[Expression]] = {}  # for a task that is no source, all that run after it
        for node in [*reversed(self.inputs), *variables]:
            behind = set[Expression]()
            for reader in readers.get(node, ()):
                behind.add(reader)
                behind.update(always_behind.get(reader, ()))
            if isinstance(node, Reading) or len(behind) > _LONGEST_UNCONDITIONAL:
                schedules[node] = sorted(behind, key=position_of.__getitem__)
            else:
                always_behind[node] = behind
        return schedules
