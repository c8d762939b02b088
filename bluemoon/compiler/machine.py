"""From LLVM IR to a function in memory."""

import functools
from collections.abc import Iterable

import llvmlite.binding as llvm

from bluemoon.compiler.emitter import DECLARATIONS

# Optimising takes ten times as long, which pays only while the code is small.
_MAX_OPTIMISED_CHARACTERS = 600_000
_MAX_SHARED_CHARACTERS = 20_000


class MachineCode:
    """`address` is that of the function `@entry`, and is valid for as long as this object lives."""

    def __init__(self, functions: Iterable[str], optimise: bool = True) -> None:
        self._source = "\n".join(functions)
        optimise = optimise and len(self._source) <= _MAX_OPTIMISED_CHARACTERS
        self._engine = (_shared_engine if len(self._source) <= _MAX_SHARED_CHARACTERS else _engine)(
            self._source, optimise
        )

    @functools.cached_property
    def address(self) -> int:
        return self.address_of("entry")

    def address_of(self, function: str) -> int:
        return int(self._engine.get_function_address(function))

    def __reduce__(self) -> tuple[type, tuple[list[str]]]:
        """It travels as its source, since another machine may have another processor."""
        return MachineCode, ([self._source],)


def _engine(source: str, optimise: bool) -> llvm.ExecutionEngine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_default_triple().create_target_machine(
        cpu=llvm.get_host_cpu_name(), features=llvm.get_host_cpu_features().flatten(), opt=2 * optimise, jit=True
    )
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(DECLARATIONS + source), machine)
    engine.finalize_object()
    return engine


# The like parts of a model give the same small functions over and over, and each takes 10 ms to compile.
_shared_engine = functools.lru_cache(maxsize=64)(_engine)
