"""Holding a model's compiled code and chain, which are made once and on demand."""

import traceback
from collections.abc import Callable
from functools import cached_property
from typing import TypeVar, cast

import numpy as np

from bluemoon.chains.builder import ChainTooLarge, build_chain, may_be_infinite
from bluemoon.chains.chain import ExplicitChain, deadlock_warning
from bluemoon.chains.markovian import markovian_chain
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.errors import Error
from bluemoon.model.checked import CheckedModel, Variable
from bluemoon.monitor import Monitor

T = TypeVar("T")
MOST_STATES, MOST_TRANSITIONS = 10**6, 10**7  # a larger chain takes longer to build than to simulate without
TOO_LARGE = "the chain has over a million states or ten million transitions"


class Backend:
    def __init__(self, model: CheckedModel, chain: ExplicitChain | None = None) -> None:
        self.model, self.built = model, chain
        self.memo: dict[str, tuple[object, object]] = {}  # for each kind of work, the last key and what it gave
        self.has_commands = chain is None
        self._compiled: dict[tuple[Variable, ...], SuccessorFunction] = {}
        self._too_large = False
        self._warnings: list[str] = []
        self._failure: Error | None = None

    @cached_property
    def successors(self) -> SuccessorFunction:
        return self.successors_in(Layout(self.model.variables))

    def successors_in(self, layout: Layout) -> SuccessorFunction:
        if layout.variables not in self._compiled:
            self._compiled[layout.variables] = SuccessorFunction(self.model, layout)
        return self._compiled[layout.variables]

    def remembered(self, kind: str, key: object, make: Callable[[], T]) -> T:
        """Repetitions of one question share what does not depend on the seed."""
        if kind not in self.memo or self.memo[kind][0] != key:
            self.memo[kind] = key, make()
        return cast(T, self.memo[kind][1])

    def fits(self, monitor: Monitor) -> bool:
        """Whether the chain is small enough to simulate on. Counts decide, so every machine agrees."""
        if not self.built and not self._too_large:
            try:
                self._build(monitor, MOST_STATES, MOST_TRANSITIONS)
            except ChainTooLarge:
                self._too_large = True
        return bool(self.built and self.built.size <= MOST_STATES and self.built.matrix.nnz <= MOST_TRANSITIONS)

    def why_too_large(self, monitor: Monitor) -> str | None:
        """None if the chain can be solved whole. One that may be infinite is not built up to the memory's limit."""
        if self.built or self.model.automaton:
            return None
        if doubt := may_be_infinite(self.model):
            return None if self.fits(monitor) else f"{TOO_LARGE}{doubt}"
        try:
            self._build(monitor)
        except ChainTooLarge as error:
            return error.message
        return None

    def _build(self, monitor: Monitor, *limits: int) -> ExplicitChain:
        if self._failure:
            raise self._failure
        try:
            with monitor.stage("build"):
                if self.model.automaton:
                    known = len(monitor.warnings)
                    self.built = markovian_chain(self.model, monitor, *limits)
                    self._warnings = monitor.warnings[known:]
                else:
                    self.built = build_chain(self.successors, monitor, *limits)
        except Error as error:
            # Its traceback would keep the unfinished chain in memory.
            traceback.clear_frames(error.__traceback__)
            self._failure = None if limits and isinstance(error, ChainTooLarge) else error
            raise
        monitor.note(f"built {self.built.size:,} states and {self.built.matrix.nnz:,} transitions")
        return self.built

    def chain(self, monitor: Monitor) -> ExplicitChain:
        self.built = self.built or self._build(monitor)
        for warning in self._warnings:
            monitor.warn(warning)
        if count := int(self.built.deadlocks.sum()):
            monitor.warn(deadlock_warning(self.built.describe(int(np.argmax(self.built.deadlocks))), count))
        return self.built
