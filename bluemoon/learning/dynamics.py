"""A problem as the particles see it: the moves out of a state, what a state gains, and how far it is from the goal."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from bluemoon.compiler.routine import Routine
from bluemoon.learning.inputs import Encoding
from bluemoon.learning.stencils import DISTANCE, Horizon, StencilMaker, Stencils
from bluemoon.simulation.model_walker import Rules
from bluemoon.simulation.walker import Walker

_GRAINS = 200  # in the time of a run. What is left when there is less than one of them seldom matters
_GRAINS_AHEAD = 10  # of the end, which leaves a state some time to matter


class Successors(Protocol):
    """A function that works like those of `compiler/successors.py`. It can be pickled."""

    @property
    def address(self) -> int: ...

    def rows(self) -> np.ndarray:
        """Room for the transitions of any state."""


class PlainRuns(Protocol):
    """Runs of the same problem that are not tilted. They can be pickled."""

    @property
    def start(self) -> np.ndarray: ...

    @property
    def gains_on_arrival(self) -> bool:
        """Whether a step gains for the state that it enters, or else for the one that it leaves."""

    def walker(self) -> Walker: ...

    def states_and_times(self, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The `probe` gives a walker's five values and then the hints. A move changes at most `most_changed` variables.

    If the problem `is_steady`, its window stands for the long run. Plain runs then launch particles only within it, and
    those have no deadline. If it `keeps_common`, that gain of the plain runs is part of each sample.

    `slopes` are those of the distance by the inputs. They spare the probe in states that are out of `sight`.
    """

    successors: Successors
    probe: Routine
    plain: PlainRuns
    encoding: Encoding
    rules: Rules
    start: np.ndarray
    most_changed: int
    is_steady: bool = False
    keeps_common: bool = False
    leniency: float = 0.0
    sight: float = math.inf
    slopes: np.ndarray | None = None
    states: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), np.int64))  # all, if there is a chain

    @property
    def words(self) -> int:
        return len(self.start)

    @property
    def horizon(self) -> Horizon:
        bounds = self.rules.bounds
        end = bounds.closes if bounds.closes < math.inf else bounds.opens
        if self.is_steady or not (self.rules.timed and end):
            return Horizon(0.0, 0.0, 0.0, 0.0)
        return Horizon(bounds.opens, end, end, max(end / _GRAINS, float(bounds.discrete)))

    @property
    def usual_time(self) -> float:
        """One at which the value tells states well apart: halfway through the window, or shortly before a brief one."""
        horizon = self.horizon
        middle = (horizon.opens + horizon.closes) / 2
        return max(min(middle, horizon.closes - _GRAINS_AHEAD * horizon.grain), 0.0)

    def maker(self) -> StencilMaker:
        rules = self.rules
        if self.is_steady:
            rules = rules._replace(bounds=rules.bounds._replace(opens=0.0, closes=math.inf))
        return StencilMaker(
            successors=self.successors.address,
            probe=self.probe.address,
            memory=self.probe.memory(),
            words=self.words,
            encoding=self.encoding,
            rules=rules,
            horizon=self.horizon,
            leniency=self.leniency,
            origin=self.start,
            sight=self.sight,
            slopes=np.zeros(0) if self.slopes is None else self.slopes,
            rows=self.successors.rows(),
            probed=np.zeros(self.words + DISTANCE + self.encoding.hints, np.int64),
            flips=np.zeros(self.words, np.int64),
            hints=np.zeros(self.encoding.hints),
        )

    def most_changes(self, maker: StencilMaker) -> int:
        """Those of one stencil."""
        return (len(maker.rows) + 1) * (self.most_changed + self.encoding.hints) + self.encoding.size

    def stencil(self, maker: StencilMaker) -> Stencils:
        """Room for one."""
        return Stencils.with_room(1, len(maker.rows) + 1, self.most_changes(maker))
