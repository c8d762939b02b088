"""The two compressed formats, gzip and xz. A file that is read shows its format, and one that is written names it."""

import gzip
import importlib
import io
import zlib
from types import ModuleType
from typing import BinaryIO, cast

ENDINGS = (".gz", ".xz")
_GZIP_MARK = b"\x1f\x8b"
_XZ_MARK = b"\xfd7zXZ\x00"
_BYTES_AT_ONCE = 2**20  # by which unpacking may overshoot its limit


def split_ending(path: str) -> tuple[str, str]:
    """The path without any `.gz` or `.xz`, and that ending or nothing."""
    for ending in ENDINGS:
        if path.endswith(ending):
            return path.removesuffix(ending), ending
    return path, ""


def unpacked(data: bytes, limit: int) -> bytes:
    """Unpack data that is compressed, but stop soon after `limit` bytes, since a small file may unpack to any size.

    Damaged data raises an OSError.
    """
    if data.startswith(_GZIP_MARK):
        return _read_up_to(limit, gzip.GzipFile(fileobj=io.BytesIO(data)), zlib.error)
    if data.startswith(_XZ_MARK):
        lzma = _lzma()
        return _read_up_to(limit, lzma.LZMAFile(io.BytesIO(data)), lzma.LZMAError)
    return data


def packing(raw: BinaryIO, path: str) -> BinaryIO:
    """A stream that writes to `raw`, and compresses if the path's ending asks for that."""
    _, ending = split_ending(path)
    if ending == ".gz":
        # With neither a name nor a time in it, the same text always gives the same file.
        return cast(BinaryIO, gzip.GzipFile(filename="", mode="wb", compresslevel=6, fileobj=raw, mtime=0))
    if ending == ".xz":
        return cast(BinaryIO, _lzma().LZMAFile(raw, "wb", preset=3))  # higher presets are several times slower
    return raw


def _read_up_to(limit: int, packed: io.BufferedIOBase, damage: type[Exception]) -> bytes:
    chunks = []
    try:
        with packed:
            while packed.tell() <= limit:
                chunk = packed.read(_BYTES_AT_ONCE)
                if not chunk:
                    break
                chunks.append(chunk)
    except (damage, EOFError) as error:
        raise OSError(str(error)) from None
    return b"".join(chunks)


def _lzma() -> ModuleType:
    """Python's module for xz. Some builds lack it, which must not keep them from reading other files."""
    try:
        return importlib.import_module("lzma")
    except ImportError:
        raise OSError("this Python was built without support for xz") from None
