"""Holding a model's compiled code and chain, which are made once and on demand."""

import contextlib
import math
import traceback
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import TypeVar, cast

import numpy as np

from bluemoon.chains.builder import GivenUp, build_chain
from bluemoon.chains.chain import ExplicitChain, deadlock_warning
from bluemoon.chains.markovian import markovian_chain
from bluemoon.chains.size_estimate import SizeEstimate
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.errors import Error
from bluemoon.model.checked import CheckedModel, Variable
from bluemoon.support.background import awaited, in_background
from bluemoon.support.monitor import Monitor

T = TypeVar("T")


class Backend:
    def __init__(self, model: CheckedModel, chain: ExplicitChain | None = None) -> None:
        self.model = model
        self.built = chain
        self.memo: dict[str, tuple[object, object]] = {}  # for each kind of work, the last key and what it gave
        self.has_commands = chain is None
        self._compiled: dict[tuple[Variable, ...], Future[SuccessorFunction]] = {}
        if chain:
            self._size_estimates = [SizeEstimate(chain.size, chain.matrix.nnz, chain.size, math.inf)]
        else:
            self._size_estimates = []
        self._warnings: list[str] = []
        self._failure: Error | None = None

    def successors(self, monitor: Monitor, layout: Layout | None = None) -> SuccessorFunction:
        """A large model takes long, mostly in calls that cannot be broken off."""
        layout = layout or Layout(self.model.variables)
        if layout.variables not in self._compiled:
            self._compiled[layout.variables] = in_background(partial(SuccessorFunction, self.model, layout))
        return awaited(self._compiled[layout.variables], partial(monitor.tick, "translating the model"))

    def remembered(self, kind: str, key: object, make: Callable[[], T]) -> T:
        """Repetitions of one question share what does not depend on the seed."""
        if kind not in self.memo or self.memo[kind][0] != key:
            self.memo[kind] = key, make()
        return cast(T, self.memo[kind][1])

    def first_size_estimate(self, test: Callable[[SizeEstimate], bool], monitor: Monitor) -> SizeEstimate | None:
        """Build the chain until the test holds, if it ever does. What was built before changes no answer."""
        if not self.built and not any(map(test, self._size_estimates)):
            with contextlib.suppress(GivenUp):
                self._build(monitor, test)
        return next(filter(test, self._size_estimates), None)

    def _build(
        self, monitor: Monitor, test: Callable[[SizeEstimate], bool] = lambda size_estimate: False
    ) -> ExplicitChain:
        if self._failure:
            raise self._failure

        def gives_up(size_estimate: SizeEstimate) -> bool:
            self._size_estimates.append(size_estimate)
            return test(size_estimate)

        try:
            with monitor.stage("build"):
                if self.model.automaton:
                    known = len(monitor.warnings)
                    self.built = markovian_chain(self.model, monitor, gives_up)
                    self._warnings = monitor.warnings[known:]
                else:
                    self.built = build_chain(self.successors(monitor), monitor, gives_up)
        except Error as error:
            # Its traceback would keep the unfinished chain in memory.
            traceback.clear_frames(error.__traceback__)
            self._failure = error
            raise
        monitor.note(f"built {self.built.size:,} states and {self.built.matrix.nnz:,} transitions")
        return self.built

    def chain(self, monitor: Monitor) -> ExplicitChain:
        self.built = self.built or self._build(monitor)
        for warning in self._warnings:
            monitor.warn(warning)
        is_sliced = any(variable.is_frozen for variable in self.model.variables)  # and its deadlocks only seem so
        if not is_sliced and (count := int(self.built.deadlocks.sum())):
            monitor.warn(deadlock_warning(self.built.describe(int(np.argmax(self.built.deadlocks))), count))
        return self.built
