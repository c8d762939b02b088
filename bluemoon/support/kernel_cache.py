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

_PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(r"^from (bluemoon[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


class KernelCache(NullCache):
    """numba's cache of one function, which is opened only if the function is called."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def load_overload(self, signature: object, context: Any) -> Any:
        if not self._files:
            return None
        # The public method first loads all that numba needs to compile, which takes a tenth of a second.
        load = getattr(self._files, "_load_overload", self._files.load_overload)
        try:
            return load(signature, context)
        except Exception:  # whatever a damaged file makes pickle raise
            with contextlib.suppress(OSError):
                self._files.flush()
            return None

    def save_overload(self, signature: object, compiled: object) -> None:
        if self._files:
            with contextlib.suppress(Exception):
                self._files.save_overload(signature, compiled)

    @functools.cached_property
    def _files(self) -> Any:
        with caching_of(self._function) as folder:
            if not folder:
                return None
            try:
                return FunctionCache(self._function)
            except (OSError, RuntimeError):
                return None


@contextlib.contextmanager
def caching_of(function: Callable[..., Any]) -> Iterator[Path | None]:
    """Points numba at the folder for this function's code, and yields that. It is None if none can be written to.

    numba reads the setting when it opens a cache, so its other users in this process are not affected.
    """
    root = _cache_root()
    if not root:
        yield None
        return
    folder = root / fingerprint(_PACKAGE, function.__module__.split(".")[1])
    previous = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    try:
        yield folder
    finally:
        numba.config.CACHE_DIR = previous


@functools.cache
def fingerprint(package: Path, subpackage: str) -> str:
    """A hash of all sources that the kernels in a subpackage are made from, since numba overlooks edits to a callee.

    Those are its modules with compiled code, at any depth, and the modules that they take code or constants from.
    """
    sources: dict[Path, str] = {}
    pending = [(path, False) for path in sorted((package / subpackage).rglob("*.py"))]
    while pending:
        path, lends_constants = pending.pop()
        if path in sources:
            continue
        text = _text_of(path)
        if "numba" in text or "support.jit" in text:
            sources[path] = text
            pending += _imports_in(text, package)
        elif lends_constants:
            sources[path] = text
    return hashlib.sha256("".join([numba.__version__, *sources.values()]).encode()).hexdigest()[:16]


@functools.cache
def _text_of(path: Path) -> str:
    return path.read_text(encoding="utf-8")


def _imports_in(text: str, package: Path) -> Iterator[tuple[Path, bool]]:
    """The files that a source imports from, each with whether the source may take a constant from it."""
    for module, listed in _IMPORT.findall(text):
        home = package.joinpath(*module.split(".")[1:])
        names = re.findall(r"\w+", listed)
        if home.is_dir():
            modules = (home / f"{name}.py" for name in names)
            yield from ((path, True) for path in modules if path.exists())
        else:
            path = home.with_suffix(".py")
            yield path, any(name.isupper() for name in names) or "IntEnum" in _text_of(path)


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
    if sys.platform == "win32":
        return Path(with_long_prefix(os.path.abspath(folder)))
    return folder


def with_long_prefix(path: str) -> str:
    if path.startswith("\\\\?\\"):
        return path
    return "\\\\?\\" + (f"UNC{path[1:]}" if path.startswith("\\\\") else path)


def _candidate_folders() -> Iterator[Path]:
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    if chosen:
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
