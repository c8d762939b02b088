"""What kernels call to look at a state or to take a step, however it was compiled."""

from typing import Protocol

import numpy as np

from bluemoon.compiler.machine import MachineCode

# The operations of straight code that take about as long as a step on a chain. A processor does several at once.
OPERATIONS_PER_CHAIN_STEP = 50


class Routine(Protocol):
    """A compiled function `(state, argument, memory)` of three words, which returns one. It can be pickled."""

    @property
    def address(self) -> int:
        """Where kernels call it. The address is valid in this process, for as long as the routine lives."""

    @property
    def operations(self) -> float:
        """Roughly how many arithmetic operations a call takes."""

    @property
    def remembers(self) -> bool:
        """Whether a call is the quicker, the less its state differs from that of the last call."""

    def memory(self) -> np.ndarray:
        """A new workspace to pass to the function. Each thread needs its own. What it holds never changes a result."""


class StraightRoutine:
    """A routine that works everything out anew in each call, and so needs no memory."""

    remembers = False

    def __init__(self, code: MachineCode, operations: float) -> None:
        self._code = code
        self.operations = operations

    @property
    def address(self) -> int:
        return self._code.address

    def memory(self) -> np.ndarray:
        return np.zeros(1, np.int64)
