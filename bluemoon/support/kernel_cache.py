"""Storing and loading the machine code of kernels. A cache that fails costs time, and nothing else.

numba's own cache overlooks edits to a callee, cannot be read from a folder that is read-only, and has one index for
all versions of a function, which two processes may overwrite. Here each version has a file, named by all that it is
made from.
"""

import contextlib
import hashlib
import os
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from bluemoon.support.cache_folders import PACKAGE, cache_roots, fingerprint
from bluemoon.support.compiling_ahead import AHEAD, Specialisation
from bluemoon.support.signatures import text_of


def name_of(function: Callable[..., Any]) -> str:
    return f"{function.__module__}.{function.__name__}"


class KernelCache(NullCache):
    """The cache of one function. numba asks it before compiling, and hands it the result."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = name_of(function)

    def load_overload(self, signature: Any, context: Any) -> Any:
        wanted = Specialisation(self._name, text_of(signature))
        compiled = _loaded(wanted, context)
        if not compiled and AHEAD.was_left_to_a_helper(wanted):
            compiled = _loaded(wanted, context)
        if compiled:
            AHEAD.note_ready(wanted)
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        made = Specialisation(self._name, text_of(signature))
        root = cache_roots().writable
        holds_addresses = compiled.library.has_dynamic_globals  # which are valid in this process only
        if root and not holds_addresses:
            _write_whole(root / _file_of(made, compiled.target_context), dumps(compiled._reduce()))
        AHEAD.note_ready(made)


def is_stored(specialisation: Specialisation, context: Any) -> bool:
    return any((root / _file_of(specialisation, context)).exists() for root in cache_roots().readable)


def _file_of(specialisation: Specialisation, context: Any) -> Path:
    """The path of the code within a cache. The `context` is numba's, and knows the kind of processor."""
    _, subpackage, *_, function = specialisation.kernel.split(".")
    tools = numba.__version__, llvmlite.__version__, sys.implementation.cache_tag, context.codegen().magic_tuple()
    digest = hashlib.sha256(repr((specialisation, tools)).encode()).hexdigest()[:16]
    return Path(fingerprint(PACKAGE, subpackage), f"{function}-{digest}.nbc")


def _loaded(specialisation: Specialisation, context: Any) -> Any:
    """The code from the first folder that has it intact, or None."""
    for root in cache_roots().readable:
        with contextlib.suppress(Exception):  # whatever a missing file raises, or a damaged one makes pickle raise
            parts = pickle.loads((root / _file_of(specialisation, context)).read_bytes())
            return CompileResult._rebuild(context, *parts)
    return None


def _write_whole(path: Path, content: bytes) -> None:
    """Write a file so that no other process sees a part of it, or do without it."""
    unfinished = path.with_suffix(f".{os.getpid()}")
    try:
        path.parent.mkdir(exist_ok=True)
        unfinished.write_bytes(content)
        unfinished.replace(path)
    except OSError:
        with contextlib.suppress(OSError):
            unfinished.unlink()
