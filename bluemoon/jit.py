"""How loops are compiled with numba, and where the machine code is kept between runs."""

import functools
import hashlib
import os
import re
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.compiler_lock import global_compiler_lock

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parent
_IMPORT = re.compile(r"^from bluemoon\.([\w.]+) import", re.MULTILINE)
# Kernels allocate nothing, so they can do without reference counting, which would otherwise run in their inner loops.
OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile `function` to be called from Python. It releases the GIL, and its code is cached on disk."""
    with _cache_for(function) as cache:
        return cast(Function, numba.njit(cache=cache, nogil=True, **OPTIONS)(function))


def callback(function: Callable[..., Any], signature: object) -> Callable[[], int]:
    """Compile `function` to be called by its address, when that is first asked for."""

    @functools.cache
    def compiled() -> Any:
        with _cache_for(function) as cache:
            return numba.cfunc(signature, cache=cache, _nrt=False, error_model="numpy")(function)

    def address() -> int:
        with global_compiler_lock:  # or two threads would each compile it, and one copy would be freed
            return int(compiled().address)

    return address


@contextmanager
def _cache_for(function: Callable[..., Any]) -> Iterator[bool]:
    """numba reads the setting once, in this block, so other users of numba in this process are not affected."""
    previous, root = numba.config.CACHE_DIR, _cache_root()
    numba.config.CACHE_DIR = str(root / _fingerprint(function.__module__.split(".")[1])) if root else previous
    try:
        yield root is not None
    finally:
        numba.config.CACHE_DIR = previous


def subroutine(function: Function) -> Function:
    """Compile `function` to be called from kernels only."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A subroutine that is always merged into its caller."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, forceinline=True, **OPTIONS)(function))


@functools.cache
def _fingerprint(package: str) -> str:
    """A hash of the compiled modules in a subpackage, and of those they import. numba overlooks edits there."""
    texts: dict[str, str] = {}
    pending = [f"{package}.{path.stem}" for path in sorted((_PACKAGE / package).glob("*.py"))]
    while pending:
        name = pending.pop()
        path = _PACKAGE / f"{name.replace('.', '/')}.py"
        if name not in texts and path.exists():
            text = path.read_text(encoding="utf-8")
            texts[name] = text if "numba" in text or "bluemoon.jit" in text else ""
            pending += _IMPORT.findall(texts[name])
    return hashlib.sha256("".join([numba.__version__, *texts.values()]).encode()).hexdigest()[:16]


@functools.cache
def _cache_root() -> Path | None:
    """The first folder that can be written to. Without one, kernels are compiled in every process."""
    for folder in _candidate_folders():
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


def _candidate_folders() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "bluemoon"
    yield _PACKAGE / "__pycache__" / "kernels"
    home_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if home_cache.is_absolute():
        yield home_cache / "bluemoon"
    if sys.platform != "win32":
        # Cached code gets executed, so a shared temporary folder is used only if it is this user's alone.
        try:
            private = Path(tempfile.gettempdir()) / f"bluemoon-{os.getuid()}"
            private.mkdir(mode=0o700, exist_ok=True)
            status = private.lstat()
        except OSError:
            return
        if stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid() and not status.st_mode & 0o077:
            yield private
