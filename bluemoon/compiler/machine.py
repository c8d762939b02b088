"""From LLVM IR to a function in memory."""

import functools
from collections.abc import Iterable

import llvmlite.binding as llvm

from bluemoon.compiler.emitter import DECLARATIONS

_MOST_OPTIMISED_CHARACTERS = 600_000  # optimising takes ten times as long, which pays only while the code is small
_MOST_SHARED_CHARACTERS = 20_000  # only small code comes again, and the cache keeps all that it holds in memory


class MachineCode:
    """Some functions of LLVM IR, compiled for this processor. Their addresses are valid while this object lives."""

    def __init__(self, functions: Iterable[str], optimise: bool = True) -> None:
        self._source = "\n".join(functions)
        if len(self._source) > _MOST_OPTIMISED_CHARACTERS:
            optimise = False
        if len(self._source) <= _MOST_SHARED_CHARACTERS:
            self._engine = _shared_engine(self._source, optimise=optimise)
        else:
            self._engine = _new_engine(self._source, optimise=optimise)

    @functools.cached_property
    def address(self) -> int:
        """The address of the function `@entry`."""
        return self.address_of("entry")

    def address_of(self, function: str) -> int:
        return int(self._engine.get_function_address(function))

    def __reduce__(self) -> tuple[type, tuple[list[str]]]:
        """Pickle the code as its source, since another machine may have another processor."""
        return MachineCode, ([self._source],)


def _new_engine(source: str, *, optimise: bool) -> llvm.ExecutionEngine:
    """Compile the source. The machine code belongs to the engine that is returned."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_default_triple().create_target_machine(
        cpu=llvm.get_host_cpu_name(),
        features=llvm.get_host_cpu_features().flatten(),
        opt=2 if optimise else 0,
        jit=True,
    )
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(DECLARATIONS + source), machine)
    engine.finalize_object()
    return engine


# The like parts of a model give the same small functions over and over, and each takes 10 ms to compile.
_shared_engine = functools.lru_cache(maxsize=64)(_new_engine)
