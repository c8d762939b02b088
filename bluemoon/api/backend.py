"""Holding a model's compiled code and chain, which are made once and on demand."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from bluemoon.chains.builder import build_chain
from bluemoon.chains.chain import ExplicitChain
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.errors import Error
from bluemoon.language.checked import CheckedModel
from bluemoon.monitor import Monitor


class Backend:
    def __init__(self, model: CheckedModel, chain: ExplicitChain | None = None) -> None:
        self.model, self.built = model, chain
        self.memo: dict[str, tuple[object, object]] = {}  # for each kind of work, the last key and what it gave
        self._failure: Error | None = None

    @cached_property
    def successors(self) -> SuccessorFunction:
        return SuccessorFunction(self.model, Layout(self.model.variables))

    def chain(self, monitor: Monitor) -> ExplicitChain:
        if self._failure:
            raise self._failure
        if not self.built:
            try:
                with monitor.stage("build"):
                    self.built = build_chain(self.successors, monitor)
            except Error as error:
                self._failure = error
                raise
            monitor.note(f"built {self.built.size:,} states and {self.built.matrix.nnz:,} transitions")
        if count := int(self.built.deadlocks.sum()):
            example = self.built.describe(int(np.argmax(self.built.deadlocks)))
            subject = (
                f"the state {example} is a deadlock"
                if count == 1
                else f"{count:,} states, such as {example}, are deadlocks"
            )
            monitor.warn(f"{subject}: with no transition to take, the chain stays there")
        return self.built
