"""What figures and explanations need to know of the problem that some samples were drawn for."""

from typing import NamedTuple, Protocol

import numpy as np

from bluemoon.chains.chain import ExplicitChain
from bluemoon.clocks.clockwork import Clockwork
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.estimation.approximate_values import ApproximateValues
from bluemoon.model.checked import CheckedModel
from bluemoon.model.expressions import Expression
from bluemoon.model.quantities import Window
from bluemoon.simulation.tilted import TiltedSimulator
from bluemoon.simulation.walker import Simulator
from bluemoon.statistics.intervals import Form
from bluemoon.support.monitor import Monitor


class Earned(NamedTuple):
    """How a run comes by one of its two gains: `in_time` during its sojourns, or else on arrival in a state.

    The `formula` says how much, unless that is a plain number.
    """

    in_time: bool
    formula: Expression | None


class Posed(Protocol):
    """The mean gain of a run, or a ratio of two such means, on a chain or on the fly."""

    @property
    def form(self) -> Form:
        """How the value follows from the two gains of a run."""

    @property
    def model(self) -> CheckedModel: ...

    @property
    def layout(self) -> Layout: ...

    @property
    def chain(self) -> ExplicitChain | None:
        """The chain that its runs move on. There is none on the fly."""

    @property
    def function(self) -> SuccessorFunction | Clockwork | None:
        """The model's machine code. There is none for a chain that was not built from commands."""

    @property
    def window(self) -> Window | None:
        """The time in which its runs gain. There is none unless they are timed."""

    @property
    def plain(self) -> Simulator:
        """A simulator of its runs, for use without splitting."""

    @property
    def first_sojourn_gain(self) -> float:
        """The common gain of the sojourn in the first state, if its runs leave that out."""

    def approximated(self, monitor: Monitor) -> ApproximateValues:
        """Its approximate values, however long they take."""

    def earned(self, column: int) -> Earned:
        """How the rare gain (column 0) or the common gain (column 1) comes about."""

    def entries_of(self, trials: np.ndarray, simulator: TiltedSimulator | None) -> np.ndarray:
        """The trials of this tilted `simulator`, or else of RESTART, in the common form of `entries.py`."""
