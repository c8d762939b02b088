"""The legs between the hubs of a chain, each as an excursion."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.excursion import Excursion
from bluemoon.estimation.chain_problem import ChainProblem, Earning, Stay
from bluemoon.importance.gain_table import GainTable
from bluemoon.importance.shared_tables import shared_tables
from bluemoon.model.expressions import Expression
from bluemoon.monitor import Monitor
from bluemoon.plans.planner import Plan
from bluemoon.plans.renewal import Mean, Way
from bluemoon.statistics.intervals import Form


class Gain(NamedTuple):
    """What each state adds to a leg. The `earning` says what it stands for, if it is gained in time."""

    values: np.ndarray
    earning: Earning | None = None


@dataclass
class ChainLegs:
    """Runs start from the `origin` and from the `hubs`, and go on up to a hub or one of the `ends`."""

    chain: ExplicitChain
    origin: int
    hubs: list[int]
    ends: np.ndarray
    gains: Mapping[Way, Gain]
    importance: Expression | np.ndarray | None
    single: Callable[[ChainProblem], Plan]
    monitor: Monitor
    are_exact = True

    def __post_init__(self) -> None:
        self._starts = [self.origin, *(hub for hub in self.hubs if hub != self.origin)]
        self._is_hub = self.chain.mask_of(np.array(self.hubs, np.int64))

    @property
    def rows(self) -> int:
        return len(self._starts)

    def is_mode(self, row: int) -> bool:
        return bool(self._is_hub[self._starts[row]])

    def means(self, ways: Sequence[tuple[int, Way | int]]) -> Iterator[list[Mean]]:
        """The graph says which legs there are. The stay in a run's first state is known, and needs no samples."""
        runs = [Excursion.of(self.chain, start, self.ends | self._is_hub, self.ends) for start in self._starts]
        excursions = {}
        for row, way in ways:
            later = self._later_gains(way)
            if later[runs[row].reached[: self.chain.size]].any():
                excursions[row, way] = runs[row].gaining(later)
        tables = dict(zip(excursions, shared_tables(list(excursions.values()), self.monitor), strict=True))
        for row, way in ways:
            later_means = [self._later(tables[row, way], way)] if (row, way) in tables else []
            yield self._first_stay(self._starts[row], way) + later_means

    def _later_gains(self, way: Way | int) -> np.ndarray:
        if isinstance(way, Way):
            return np.asarray(self.gains[way].values * ~self._is_hub)
        return self.chain.mask_of(self._starts[way])

    def _first_stay(self, state: int, way: Way | int) -> list[Mean]:
        if not isinstance(way, Way) or not self.gains[way].values[state]:
            return []
        values, earning = self.gains[way]
        return [Mean(float(values[state]), part=Stay(state, earning) if earning else None)]

    def _later(self, table: GainTable, way: Way | int) -> Mean:
        earning = self.gains[way].earning if isinstance(way, Way) else None
        is_chance = not earning and bool(np.isin(table.gains, (0, 1)).all())
        problem = ChainProblem(
            excursion=table.excursion,
            form=Form.PROBABILITY if is_chance else Form.SUM,
            ifun=self.importance,
            earnings=[earning or Earning()],
            known=[table],
        )
        return Mean(table.value, self.single(problem), is_solved=table.is_sharp)
