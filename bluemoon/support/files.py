"""Reading text however it was saved, and writing files whole or not at all."""

import codecs
import gzip
import io
import os
import shutil
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, TextIO

from bluemoon.errors import FileError, LimitError, suggestion

PathLike = str | os.PathLike[str]
MAX_TEXT_BYTES = 64 * 2**20
_GZIP_MARK = b"\x1f\x8b"

# The marks of UTF-32 begin like those of UTF-16, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_text(path: PathLike, what: str, limit: int = MAX_TEXT_BYTES) -> str:
    """The file's text, with newlines for all line ends. `what` names the kind of file in messages."""
    name = os.fspath(path)
    try:
        with open(name, "rb") as stream:
            size = os.fstat(stream.fileno()).st_size
            data = b"" if size > limit else stream.read(size + 1 if size else limit + 1)
        if data.startswith(_GZIP_MARK):
            with gzip.open(io.BytesIO(data)) as packed:
                data = b"".join(iter(lambda: packed.read(2**20) if packed.tell() <= limit else b"", b""))
        if max(size, len(data)) > limit:
            raise LimitError(f"the {what} is larger than the limit of {limit // 2**20} MiB", file=name)
        text = unify_line_ends(_decode(data))
    except MemoryError:
        raise LimitError(f"the {what} is too large for the memory available", file=name) from None
    except FileNotFoundError:
        raise FileError(f"no such {what}{_similar_file(Path(name))}", file=name) from None
    except (OSError, ValueError, EOFError, zlib.error) as error:
        raise FileError(f"cannot read the {what}: {_reason(error)}", file=name) from None
    if "\0" in text:
        raise FileError(f"the {what} is not a text file", file=name)
    return text


def unify_line_ends(text: str) -> str:
    """Unicode's own separators count too: editors show them as line ends, so they must end a comment."""
    for line_end in ("\r\n", "\r", "\u2028", "\u2029"):
        text = text.replace(line_end, "\n")
    return text


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    head = data[:200]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2:
            return data.decode(encoding, errors="replace")
    try:
        return data.decode()
    except UnicodeDecodeError:
        # The language is ASCII, so a wrong guess can only garble a comment.
        return data.decode("cp1252", errors="replace")


def _similar_file(path: Path) -> str:
    try:
        return suggestion(path.name, os.listdir(path.parent))
    except (OSError, ValueError):
        return ""


def _reason(error: Exception) -> str:
    return (getattr(error, "strerror", None) or str(error)).lower()


def require_writable(path: PathLike) -> None:
    """Fail now, rather than after a long computation."""
    target = Path(path)
    try:
        target.stat()
    except (FileNotFoundError, NotADirectoryError):
        pass
    except (OSError, ValueError) as error:
        raise FileError(f"cannot write the file: {_reason(error)}", file=str(target)) from None
    if target.is_dir():
        raise FileError("cannot write the file: it is a folder", file=str(target))
    if not target.parent.is_dir():
        raise FileError("cannot write the file: its folder does not exist", file=str(target))
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise FileError("cannot write the file: permission denied", file=str(target))


def _as_text(raw: BinaryIO, path: PathLike) -> TextIO:
    if os.fspath(path).endswith(".gz"):
        packed = gzip.GzipFile("", "wb", 6, raw, mtime=0)
    else:
        packed = raw
    return io.TextIOWrapper(packed, encoding="utf-8", errors="replace", newline="")


@contextmanager
def writing(path: PathLike) -> Iterator[TextIO]:
    """A stream whose content replaces the file only once the block has ended without an error.

    A name that ends in .gz gets it compressed.
    """
    require_writable(path)
    try:
        if os.path.exists(path) and not os.path.isfile(path):  # a pipe or a device must not be replaced
            with open(path, "wb") as raw, _as_text(raw, path) as stream:
                yield stream
            return
        target = Path(os.path.realpath(path))
        draft = target.with_name(f".bluemoon-{os.urandom(6).hex()}.part")
        try:
            with draft.open("xb") as raw, _as_text(raw, path) as stream:
                yield stream
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise FileError(f"cannot write the file: {_reason(error)}", file=os.fspath(path)) from None
