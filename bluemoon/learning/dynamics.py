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
_GRAINS_AHEAD = 10  # by which the usual time lies before the end at least, which leaves a state some time to matter

_TIMELESS = Horizon(opens=0.0, closes=0.0, scale=0.0, grain=0.0)


class Successors(Protocol):
    """A function that works like those of `compiler/successors.py`. It can be pickled."""

    @property
    def address(self) -> int:
        """Where kernels find its machine code."""

    def rows(self) -> np.ndarray:
        """Return room for the transitions of any state."""


class PlainRuns(Protocol):
    """Runs of the same problem that are not tilted. They can be pickled."""

    @property
    def start(self) -> np.ndarray:
        """The trial that each run begins as."""

    @property
    def gains_on_arrival(self) -> bool:
        """Whether a step gains for the state that it enters, or else for the one that it leaves."""

    def walker(self) -> Walker:
        """Return a walker for one thread."""

    def states_and_times(self, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the states of the walker's trials in the form that particles have them, and their times."""


@dataclass(frozen=True, eq=False)
class Dynamics:
    """All that particles need to know of one problem, whether on a chain or on the compiled model."""

    successors: Successors
    probe: Routine  # which gives a walker's five values of a state, and then the hints
    plain: PlainRuns
    encoding: Encoding
    rules: Rules
    start: np.ndarray
    most_changed: int  # the most variables that one move changes
    # Whether the window stands for the long run. Plain runs then launch particles only within it, and those have no
    # deadline.
    is_steady: bool = False
    # Whether the common gain of the plain runs is part of each sample.
    keeps_common: bool = False
    # Unless this is 0, a run that misses the goal at the deadline still gains exp(-distance / leniency).
    leniency: float = 0.0
    # The targets of moves are probed only within this distance from the goal. Further away, their distances follow
    # from the `slopes`, which are the derivatives of the distance by the inputs.
    sight: float = math.inf
    slopes: np.ndarray = field(default_factory=lambda: np.zeros(0))
    # All states, if there is a chain.
    states: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), np.int64))

    @property
    def words(self) -> int:
        """The length of a particle's state."""
        return len(self.start)

    @property
    def horizon(self) -> Horizon:
        """The window as the value function sees it. In one that never closes, time matters only until it opens."""
        bounds = self.rules.bounds
        end = bounds.closes if bounds.closes < math.inf else bounds.opens
        if self.is_steady or not self.rules.timed or not end:
            return _TIMELESS
        grain = end / _GRAINS
        if bounds.discrete:
            grain = max(grain, 1.0)
        return Horizon(opens=bounds.opens, closes=end, scale=end, grain=grain)

    @property
    def usual_time(self) -> float:
        """A time when the value tells states well apart: halfway through the window, or shortly before a brief one."""
        horizon = self.horizon
        middle = (horizon.opens + horizon.closes) / 2
        latest = horizon.closes - _GRAINS_AHEAD * horizon.grain
        return max(min(middle, latest), 0.0)

    def maker(self) -> StencilMaker:
        """Return a new maker of stencils, for one thread."""
        rules = self.rules
        if self.is_steady:
            always_open = rules.bounds._replace(opens=0.0, closes=math.inf)
            rules = rules._replace(bounds=always_open)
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
            slopes=self.slopes,
            transitions=self.successors.rows(),
            probed=np.zeros(self.words + DISTANCE + self.encoding.hints, np.int64),
            flips=np.zeros(self.words, np.int64),
            hints=np.zeros(self.encoding.hints),
        )

    def most_changes(self, maker: StencilMaker) -> int:
        """Return the most entries that the changes of one stencil can have."""
        most_rows = len(maker.transitions) + 1
        most_per_move = self.most_changed + self.encoding.hints
        return most_rows * most_per_move + self.encoding.size  # the first row may change any input

    def room_for_stencil(self, maker: StencilMaker) -> Stencils:
        """Return room for the stencil of any one state."""
        return Stencils.with_room(stencils=1, rows=len(maker.transitions) + 1, changes=self.most_changes(maker))
