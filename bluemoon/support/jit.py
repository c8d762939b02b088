"""How loops are compiled with numba.

The option `_nrt`, a dispatcher's `_cache`, and what `kernel_cache.py` and `linking.py` call with underscores are not in
numba's documented interface. So `pyproject.toml` bounds its version, and a test checks that a second process compiles
nothing.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from numba.core.types import CompileResultWAP

from bluemoon.support.kernel_cache import KernelCache, name_of
from bluemoon.support.linking import KernelCompiler, SubroutineCompiler
from bluemoon.support.monitor import COMPILING

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so they can do without reference counting, which would otherwise run in their inner loops.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True, "pipeline_class": KernelCompiler}
_OF_SUBROUTINES = _OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": SubroutineCompiler}
KERNELS: dict[str, Any] = {}  # by their full names
INLINING = _OF_SUBROUTINES | {"forceinline": True}


def kernel(function: Function) -> Function:
    """Compile `function` to be called from Python. It releases the GIL, and its code is cached on disk."""
    return cast(Function, _cached(function, _OPTIONS | {"nogil": True}))


def _cached(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    dispatcher = numba.njit(**options)(function)
    dispatcher._cache = KernelCache(function)
    KERNELS[name_of(function)] = dispatcher
    return dispatcher


def subroutine(function: Function) -> Function:
    """Compile `function` to be called from kernels only."""
    return cast(Function, numba.njit(**_OF_SUBROUTINES)(function))


def inlined(function: Function) -> Function:
    """A subroutine that is always merged into its caller."""
    return cast(Function, numba.njit(**INLINING)(function))


def callback(function: Callable[..., int], *arguments: Any) -> Callable[[], int]:
    """Compile `function` for these types, to be called by its address. That happens when the address is asked for."""
    dispatcher = _cached(function, _OPTIONS | {"no_cfunc_wrapper": False, "no_cpython_wrapper": True})

    def address() -> int:
        if arguments not in dispatcher.overloads:
            dispatcher.compile(arguments)
        with global_compiler_lock:  # which guards numba's engine
            compiled = dispatcher.overloads[arguments]
            assert numba.types.unliteral(compiled.signature.return_type) == numba.int64
            return int(CompileResultWAP(compiled).address)

    return functools.cache(address)


class _Listener(event.Listener):
    """Stops the clock while one of our kernels is compiled."""

    def on_start(self, started: Any) -> None:
        if _is_ours(started):
            COMPILING.start()

    def on_end(self, ended: Any) -> None:
        if _is_ours(ended):
            COMPILING.stop()


def _is_ours(compiling: Any) -> bool:
    return str(compiling.data["dispatcher"].py_func.__module__).startswith("bluemoon.")


event.register("numba:compile", _Listener())
