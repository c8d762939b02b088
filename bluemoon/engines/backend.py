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
    """One model with what has been made of it so far. A model that is given as a `chain` has no commands."""

    def __init__(self, model: CheckedModel, chain: ExplicitChain | None = None) -> None:
        self.model = model
        self.built = chain
        self.has_commands = chain is None
        self._memo: dict[str, tuple[object, object]] = {}  # for each kind of work, the last key and what it gave
        self._compiled: dict[tuple[Variable, ...], Future[SuccessorFunction]] = {}
        self._size_estimates: list[SizeEstimate] = []  # from all attempts to build the chain
        self._build_warnings: list[str] = []
        self._build_failure: Error | None = None
        if chain:
            self._size_estimates.append(SizeEstimate(chain.size, chain.matrix.nnz, chain.size, math.inf))

    def successors(self, monitor: Monitor, layout: Layout | None = None) -> SuccessorFunction:
        """The model's machine code. It is made on another thread, in calls that are long and cannot be broken off."""
        layout = layout or Layout(self.model.variables)
        if layout.variables not in self._compiled:
            self._compiled[layout.variables] = in_background(partial(SuccessorFunction, self.model, layout))
        return awaited(self._compiled[layout.variables], partial(monitor.tick, "translating the model"))

    def remembered(self, kind: str, key: object, make: Callable[[], T]) -> T:
        """What `make` gives, unless the last work of this `kind` had the same `key`.

        In this way the repetitions of one question share what does not depend on the seed.
        """
        if kind in self._memo:
            last_key, made = self._memo[kind]
            if last_key == key:
                return cast(T, made)
        made = make()
        self._memo[kind] = key, made
        return made

    def forget(self, kind: str) -> None:
        """Lets the next work of this kind be done anew."""
        del self._memo[kind]

    def first_size_estimate(self, test: Callable[[SizeEstimate], bool], monitor: Monitor) -> SizeEstimate | None:
        """Builds the chain until an estimate of its size passes the test, and returns that, if one ever does.

        What was built before changes no answer.
        """
        if not self.built and not any(map(test, self._size_estimates)):
            with contextlib.suppress(GivenUp):
                self._build(monitor, gives_up_at=test)
        return next(filter(test, self._size_estimates), None)

    def chain(self, monitor: Monitor) -> ExplicitChain:
        """The whole chain, which is built on first use. Each call repeats the warnings about it."""
        chain = self.built or self._build(monitor)
        for warning in self._build_warnings:
            monitor.warn(warning)
        is_sliced = any(variable.is_frozen for variable in self.model.variables)  # and its deadlocks only seem so
        deadlocks = int(chain.deadlocks.sum())
        if deadlocks and not is_sliced and not self.model.tree:  # in a tree, they are where all has failed
            monitor.warn(deadlock_warning(chain.describe(int(np.argmax(chain.deadlocks))), deadlocks))
        return chain

    def _build(self, monitor: Monitor, gives_up_at: Callable[[SizeEstimate], bool] | None = None) -> ExplicitChain:
        """Builds the chain. It raises GivenUp once `gives_up_at` holds, and its error again if it failed before."""
        if self._build_failure:
            raise self._build_failure

        def gives_up(size: SizeEstimate) -> bool:
            self._size_estimates.append(size)
            return gives_up_at is not None and gives_up_at(size)

        try:
            with monitor.stage("build"):
                if self.model.automaton:
                    earlier_warnings = len(monitor.warnings)
                    self.built = markovian_chain(self.model, monitor, gives_up)
                    self._build_warnings = monitor.warnings[earlier_warnings:]
                else:
                    self.built = build_chain(self.successors(monitor), monitor, gives_up)
        except Error as error:
            traceback.clear_frames(error.__traceback__)  # which would keep the unfinished chain in memory
            self._build_failure = error
            raise
        monitor.note(f"built {self.built.size:,} states and {self.built.matrix.nnz:,} transitions")
        return self.built
