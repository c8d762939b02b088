"""The folders in which the machine code of kernels is kept between runs."""

import functools
import hashlib
import os
import re
import stat
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(r"^from (bluemoon[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


class CacheRoots(NamedTuple):
    """The folders to look in, and the one to write to. Without that, kernels are compiled in every process."""

    readable: list[Path]
    writable: Path | None

    @property
    def are_empty(self) -> bool:
        return not any(any(root.glob("*")) for root in self.readable)


@functools.cache
def cache_roots() -> CacheRoots:
    """The first folder that can be written to, and those before it, which an administrator may have filled."""
    readable = []
    for folder in map(_of_any_length, _candidate_folders()):
        if os.access(folder, os.R_OK | os.X_OK):
            readable.append(folder)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return CacheRoots(list(dict.fromkeys([*readable, folder])), writable=folder)
    return CacheRoots(readable, writable=None)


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
    return hashlib.sha256("".join(sources.values()).encode()).hexdigest()[:16]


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
    yield PACKAGE / "__pycache__" / "kernels"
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
