"""The legs between the regeneration states of a chain, each as a passage."""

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
    """Runs start from the `origin` and from the `regeneration_states`, and go on up to a regeneration state or one of the `ends`."""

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
        self._starts = [
            self.origin,
            *(
                regeneration_state
                for regeneration_state in self.regeneration_states
                if regeneration_state != self.origin
            ),
        ]
        self._is_regeneration_state = self.chain.mask_of(np.array(self.regeneration_states, np.int64))

    @property
    def rows(self) -> int:
        return len(self._starts)

    def is_mode(self, row: int) -> bool:
        return bool(self._is_regeneration_state[self._starts[row]])

    def means(self, ways: Sequence[tuple[int, Way | int]]) -> Iterator[list[Mean]]:
        """The graph says which legs there are. The sojourn in a run's first state is known, and needs no samples."""
        runs = [
            FirstPassage.of(self.chain, start, self.ends | self._is_regeneration_state, self.ends)
            for start in self._starts
        ]
        passages = {}
        for row, way in ways:
            later = self._later_gains(way)
            if later[runs[row].reached[: self.chain.size]].any():
                passages[row, way] = runs[row].gaining(later)
        tables = dict(zip(passages, shared_tables(list(passages.values()), self.monitor), strict=True))
        for row, way in ways:
            later_means = [self._later(tables[row, way], way)] if (row, way) in tables else []
            yield self._first_stay(self._starts[row], way) + later_means

    def _later_gains(self, way: Way | int) -> np.ndarray:
        if isinstance(way, Way):
            return np.asarray(self.gains[way].values * ~self._is_regeneration_state)
        return self.chain.mask_of(self._starts[way])

    def _first_stay(self, state: int, way: Way | int) -> list[Mean]:
        if not isinstance(way, Way) or not self.gains[way].values[state]:
            return []
        values, earning = self.gains[way]
        return [Mean(float(values[state]), part=Sojourn(state, earning) if earning else None)]

    def _later(self, table: GainTable, way: Way | int) -> Mean:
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
