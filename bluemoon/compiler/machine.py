"""From LLVM IR to a function in memory."""

from __future__ import annotations

from collections.abc import Iterable

import llvmlite.binding as llvm

from bluemoon.compiler.emitter import DECLARATIONS

# Optimising takes ten times as long, which pays only while the code is small.
_MAX_OPTIMISED_CHARACTERS = 600_000


class MachineCode:
    """`address` is that of the function `@entry`, and is valid for as long as this object lives."""

    def __init__(self, functions: Iterable[str], optimise: bool = True) -> None:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        text = "\n".join([DECLARATIONS, *functions])
        machine = llvm.Target.from_default_triple().create_target_machine(
            cpu=llvm.get_host_cpu_name(),
            features=llvm.get_host_cpu_features().flatten(),
            opt=2 if optimise and len(text) <= _MAX_OPTIMISED_CHARACTERS else 0,
            jit=True,
        )
        self._source = text.removeprefix(DECLARATIONS)
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text), machine)
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address("entry")

    def __reduce__(self) -> tuple[type, tuple[list[str]]]:
        """It travels as its source, since another machine may have another processor."""
        return MachineCode, ([self._source],)
