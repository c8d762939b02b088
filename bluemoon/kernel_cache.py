"""Where the machine code of kernels is kept between runs. A cache that fails costs time, and nothing else."""

import contextlib
import functools
import hashlib
import os
import re
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, NullCache

_PACKAGE = Path(__file__).parent
_IMPORT = re.compile(r"^from bluemoon\.([\w.]+) import", re.MULTILINE)


class KernelCache(NullCache):
    """numba's cache of one function, which is opened only if the function is called."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def load_overload(self, signature: object, context: Any) -> Any:
        if not self._files:
            return None
        try:
            # numba's own method would first load all that it needs to compile, which takes a tenth of a second.
            return self._files._load_overload(signature, context)
        except Exception:  # whatever a damaged file makes pickle raise
            with contextlib.suppress(OSError):
                self._files.flush()
            return None

    def save_overload(self, signature: object, compiled: object) -> None:
        with contextlib.suppress(Exception):
            if self._files:
                self._files.save_overload(signature, compiled)

    @functools.cached_property
    def _files(self) -> Any:
        if not (root := _cache_root()):
            return None
        # numba reads the setting once, here, so other users of numba in this process are not affected.
        folder = root / _fingerprint(self._function.__module__.split(".")[1])
        previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            return FunctionCache(self._function)
        except (OSError, RuntimeError):
            return None
        finally:
            numba.config.CACHE_DIR = previous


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
    for folder in map(_of_any_length, _candidate_folders()):
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


def _of_any_length(folder: Path) -> Path:
    """Windows allows a path only 260 characters, unless it has a special prefix."""
    return Path(with_long_prefix(os.path.abspath(folder))) if sys.platform == "win32" else folder


def with_long_prefix(path: str) -> str:
    if path.startswith("\\\\?\\"):
        return path
    return "\\\\?\\" + (f"UNC{path[1:]}" if path.startswith("\\\\") else path)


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
