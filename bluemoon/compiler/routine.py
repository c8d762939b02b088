"""What kernels call to look at a state or to take a step, however it was compiled."""

from typing import Protocol

import numpy as np

# The operations of straight code that take about as long as a step on a chain. A processor does several at once.
OPERATIONS_PER_CHAIN_STEP = 50


class Routine(Protocol):
    """A function `(state, argument, memory)` of three words, which returns one. It can be pickled."""

    @property
    def address(self) -> int: ...

    @property
    def operations(self) -> float:
        """Roughly how many a call takes."""

    @property
    def remembers(self) -> bool:
        """Whether a call is the quicker, the less its state differs from that of the last call."""

    def memory(self) -> np.ndarray:
        """One for each thread. What it holds never changes a result."""
