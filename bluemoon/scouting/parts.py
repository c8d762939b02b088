"""The variables as the scout sees them: which it may count together, and which are parts that seldom change."""

import contextlib
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property

from bluemoon.errors import Error
from bluemoon.importance.approaches import Approaches, changes_of
from bluemoon.model.checked import CheckedModel, Synchronisation
from bluemoon.model.expressions import Expression
from bluemoon.model.operators import evaluate
from bluemoon.scouting.likeness import Likeness, updates_of
from bluemoon.support.monitor import Monitor
from bluemoon.values import Scalar

_MOST_VALUES = 10  # of a part. A variable with more is a queue or a population, whose place matters
_LIKE_RATES = math.log(4)  # finer classes would make more cells, and coarser ones more uneven samples


class Parts:
    """The variables of a model whose runs begin at the `start`. `all` lists those that are parts, with few values."""

    def __init__(self, model: CheckedModel, start: Sequence[int], approaches: Approaches, monitor: Monitor) -> None:
        self._model = model
        self._start = start
        self._approaches = approaches
        self._monitor = monitor
        self._kinds: dict[int, object] = {}
        self._likeness = Likeness(model)
        self._shares_changed: dict[int, float] = {}
        self.all = [
            variable
            for variable in approaches.writers
            if model.variables[variable].high - model.variables[variable].low < _MOST_VALUES
        ]

    def read_by(self, way: Synchronisation) -> frozenset[int]:
        """The variables in its guards, its rates and the values that it assigns."""
        read = [command.guard for command in way.commands]
        read += [update.weight for update in updates_of([way])]
        read += [change.value for change in changes_of(way)]
        return frozenset[int]().union(*map(self._approaches.distances.variables, read))

    @cached_property
    def reach(self) -> Counter[int]:
        """For each variable, how many changes of a variable depend on it."""
        reach = Counter[int]()
        for way in self._approaches.ways:
            reach.update(dict.fromkeys(self.read_by(way), len(changes_of(way))))
        return reach

    def kind_of(self, variable: int) -> object:
        """A key that is the same for variables with one range and reach, whose rates lie within about a factor of 4."""
        if variable not in self._kinds:
            log_rates = self._likeness.log_rates_of(variable)
            magnitudes = frozenset(round(log_rate / _LIKE_RATES) for log_rate in log_rates)
            self._kinds[variable] = self._likeness.form_of(variable), self.reach[variable], magnitudes
        return self._kinds[variable]

    def bear_unevenly_on(self, size: Expression) -> bool:
        """Whether it matters to this size which one of its parts has changed."""
        values = set()
        for part in sorted(self._approaches.distances.variables(size)):
            self._monitor.tick("features")
            with contextlib.suppress(Error):
                values.add(evaluate(size, self._after_change_of(part)))
        return len(values) > 1

    def share_changed(self, part: int) -> float:
        """Roughly the share of the time for which a part is not at its first value, or 0 if that is unclear."""
        if part not in self._shares_changed:
            self._monitor.tick("features")
            self._shares_changed[part] = self._share_by_rates(part)
        return self._shares_changed[part]

    def _share_by_rates(self, part: int) -> float:
        start = self._approaches.distances.start
        try:
            away = sum(rate for value, rate in self._changes(part, start) if value != start[part])
            changed = self._after_change_of(part)
            back = sum(rate for value, rate in self._changes(part, changed) if value == start[part])
        except Error:
            return 0.0
        return away / (away + back) if back else 0.0

    def _after_change_of(self, variable: int) -> list[Scalar]:
        """The start, but for one step of this variable."""
        declared = self._model.variables[variable]
        number = self._start[variable]
        state = list(self._approaches.distances.start)
        state[variable] = declared.typed(number + 1 if number < declared.high else number - 1)
        return state

    def _changes(self, variable: int, state: Sequence[Scalar]) -> Iterator[tuple[Scalar, float]]:
        """The values that it can be given next, at rough rates, which take no account of synchronisation."""
        commands = dict.fromkeys(command for way in self._approaches.writers[variable] for command in way.commands)
        for command in commands:
            for update in command.updates:
                for change in update.assignments:
                    if change.variable == variable and evaluate(command.guard, state):
                        yield evaluate(change.value, state), evaluate(update.weight, state)
