"""How loops are compiled with numba.

Two things here are not part of numba's documented interface: the option `_nrt`, and a dispatcher's `_cache`. So
`pyproject.toml` bounds numba's version, and a test checks that a second process compiles nothing.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

from bluemoon.support.kernel_cache import KernelCache, caching_of
from bluemoon.support.monitor import COMPILING

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so they can do without reference counting, which would otherwise run in their inner loops.
OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile `function` to be called from Python. It releases the GIL, and its code is cached on disk."""
    dispatcher = numba.njit(nogil=True, **OPTIONS)(function)
    dispatcher._cache = KernelCache(function)
    return cast(Function, dispatcher)


def subroutine(function: Function) -> Function:
    """Compile `function` to be called from kernels only."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A subroutine that is always merged into its caller."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, forceinline=True, **OPTIONS)(function))


def callback(function: Callable[..., Any], signature: Any) -> Callable[[], int]:
    """Compile `function` to be called by its address, when that is first asked for."""

    @functools.cache
    def compiled() -> Any:
        with _FirstPass() as listener, event.install_listener("numba:run_pass", listener):
            return _cached_callback(function, signature)

    def address() -> int:
        with global_compiler_lock:  # or two threads would each compile it, and one copy would be freed
            return int(compiled().address)

    return address


def _cached_callback(function: Callable[..., Any], signature: Any) -> Any:
    options = OPTIONS | {"no_cfunc_wrapper": False}
    with caching_of(function) as folder:
        if folder:
            try:
                return numba.cfunc(signature, cache=True, **options)(function)
            except Exception:  # whatever a damaged or a full cache raises. A fault in the code is raised again below
                for path in folder.rglob(f"*.{function.__name__}-*.nb?"):
                    with contextlib.suppress(OSError):
                        path.unlink()
    return numba.cfunc(signature, **options)(function)


class _FirstPass(event.Listener):
    """Stops the clock from the compiler's first pass to the end of a `with` block. numba announces only kernels."""

    def __init__(self) -> None:
        self._has_begun = False

    def __enter__(self) -> "_FirstPass":
        return self

    def __exit__(self, *failure: object) -> None:
        if self._has_begun:
            COMPILING.stop()

    def on_start(self, started: Any) -> None:
        if not self._has_begun:
            self._has_begun = True
            COMPILING.start()

    def on_end(self, ended: Any) -> None:
        pass


class _Listener(event.Listener):
    """Stops the clock while a kernel is compiled, and spares its parts the optimising that it repeats anyway."""

    def __init__(self) -> None:
        self._outer_levels: list[Any] = []

    def on_start(self, started: Any) -> None:
        dispatcher = started.data["dispatcher"]
        if self._outer_levels or str(dispatcher.py_func.__module__).startswith("bluemoon."):
            self._outer_levels.append(numba.config.OPT)
            if len(self._outer_levels) > 1:
                numba.config.OPT = type(numba.config.OPT)(1)
            COMPILING.start()

    def on_end(self, ended: Any) -> None:
        if self._outer_levels:
            numba.config.OPT = self._outer_levels.pop()
            COMPILING.stop()


event.register("numba:compile", _Listener())
