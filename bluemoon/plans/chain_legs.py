"""The legs between the regeneration states of a chain, each as a first-passage problem."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.first_passage import FirstPassage
from bluemoon.estimation.chain_problem import ChainProblem, Earning, Sojourn
from bluemoon.importance.gain_table import GainTable
from bluemoon.importance.shared_tables import shared_tables
from bluemoon.model.expressions import Expression
from bluemoon.plans.planner import Plan
from bluemoon.plans.renewal import Mean, Way
from bluemoon.statistics.intervals import Form
from bluemoon.support.monitor import Monitor


class Gain(NamedTuple):
    """What each state adds to a leg. The `earning` says what it stands for, if it is gained in time."""

    values: np.ndarray
    earning: Earning | None = None


@dataclass
class ChainLegs:
    """The `Legs` of a chain. That protocol explains its methods.

    Runs start from the `origin` and from each regeneration state, and go on up to the next one or to one of the `ends`.
    `importance` is the user's function, if any, and `single` plans one problem.
    """

    chain: ExplicitChain
    origin: int
    regeneration_states: list[int]
    ends: np.ndarray
    gains: Mapping[Way, Gain]
    importance: Expression | np.ndarray | None
    single: Callable[[ChainProblem], Plan]
    monitor: Monitor
    are_exact = True

    def __post_init__(self) -> None:
        others = [state for state in self.regeneration_states if state != self.origin]
        self._starts = [self.origin, *others]  # one for each row
        self._is_regeneration_state = self.chain.mask_of(np.array(self.regeneration_states, np.int64))

    @property
    def rows(self) -> int:
        return len(self._starts)

    def is_mode(self, row: int) -> bool:
        return bool(self._is_regeneration_state[self._starts[row]])

    def means(self, ways: Sequence[tuple[int, Way | int]]) -> Iterator[list[Mean]]:
        """The graph says which legs there are. The sojourn in a run's first state is known, and needs no samples."""
        terminal = self.ends | self._is_regeneration_state
        runs = [FirstPassage.of(self.chain, start, terminal, self.ends) for start in self._starts]
        passages = {}
        for row, way in ways:
            gains = self._later_gains(way)
            is_reached = runs[row].reached[: self.chain.size]
            if gains[is_reached].any():
                passages[row, way] = runs[row].gaining(gains)
        tables = dict(zip(passages, shared_tables(list(passages.values()), self.monitor), strict=True))
        for row, way in ways:
            means = self._first_sojourn(self._starts[row], way)
            if (row, way) in tables:
                means.append(self._later(tables[row, way], way))
            yield means

    def _later_gains(self, way: Way | int) -> np.ndarray:
        """What a run gains for this way on entering each state. A regeneration state's gains go to the next run."""
        if isinstance(way, Way):
            return np.asarray(self.gains[way].values * ~self._is_regeneration_state)
        return self.chain.mask_of(self._starts[way])

    def _first_sojourn(self, state: int, way: Way | int) -> list[Mean]:
        """The exact mean that a run gains for this way in its first `state`, if it gains anything."""
        if not isinstance(way, Way):
            return []
        values, earning = self.gains[way]
        if not values[state]:
            return []
        return [Mean(float(values[state]), part=Sojourn(state, earning) if earning else None)]

    def _later(self, table: GainTable, way: Way | int) -> Mean:
        """The mean that a run gains after its first state, for which the `table` gives a guess."""
        earning = self.gains[way].earning if isinstance(way, Way) else None
        is_chance = not earning and bool(np.isin(table.gains, (0, 1)).all())
        problem = ChainProblem(
            passage=table.passage,
            form=Form.PROBABILITY if is_chance else Form.SUM,
            ifun=self.importance,
            earnings=[earning or Earning()],
            known=[table],
        )
        return Mean(table.value, self.single(problem), is_solved=table.is_sharp)
