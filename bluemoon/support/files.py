"""Reading text however it was saved, and writing files whole or not at all."""

import codecs
import io
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, TextIO

from bluemoon.errors import FileError, LimitError, suggestion
from bluemoon.support import compression

PathLike = str | os.PathLike[str]
MAX_TEXT_BYTES = 64 * 2**20  # far above any model, so that a wrong file is refused before it fills the memory

# The marks of UTF-32 begin like those of UTF-16, so they come first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_text(path: PathLike, what: str, limit: int = MAX_TEXT_BYTES) -> str:
    """Read a text file, which may be compressed, and give it newlines for all line ends.

    `what` names the kind of file in messages. The `limit` is in bytes, and holds after unpacking too.
    """
    name = os.fspath(path)
    try:
        data = _read_bytes(name, limit)
        if data is None:
            raise LimitError(f"the {what} is larger than the limit of {limit // 2**20} MiB", file=name)
        text = unify_line_ends(_decode(data))
    except MemoryError:
        raise LimitError(f"the {what} is too large for the memory available", file=name) from None
    except FileNotFoundError:
        raise FileError(f"no such {what}{_similar_file(Path(name))}", file=name) from None
    except (OSError, ValueError) as error:
        raise FileError(f"cannot read the {what}: {_reason(error)}", file=name) from None
    if "\0" in text:
        raise FileError(f"the {what} is not a text file", file=name)
    return text


def unify_line_ends(text: str) -> str:
    """Turn every kind of line end into a newline.

    Unicode's own separators count too: editors show them as line ends, so they must end a comment.
    """
    for line_end in ("\r\n", "\r", "\u2028", "\u2029"):
        text = text.replace(line_end, "\n")
    return text


def _read_bytes(name: str, limit: int) -> bytes | None:
    """Return the file's bytes, unpacked if they are compressed, or None if there are more than `limit`."""
    with open(name, "rb") as stream:
        size = os.fstat(stream.fileno()).st_size
        if size > limit:
            return None
        expected = size or limit  # a pipe does not tell its size
        data = stream.read(expected + 1)
    data = compression.unpacked(data, limit)
    if len(data) > limit:
        return None
    return data


def _decode(data: bytes) -> str:
    """Decode by the byte order mark or, if there is none, by a guess."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    # In UTF-16, one of the two bytes of an ASCII character is zero.
    head = data[:200]
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return data.decode(encoding, errors="replace")
    try:
        return data.decode()
    except UnicodeDecodeError:
        # The language is ASCII, so a wrong guess can only garble a comment.
        return data.decode("cp1252", errors="replace")


def _similar_file(path: Path) -> str:
    """Return a clause for a message that offers a file of a like name in the same folder, or nothing."""
    try:
        return suggestion(path.name, os.listdir(path.parent))
    except (OSError, ValueError):
        return ""


def _reason(error: Exception) -> str:
    """Return the system's words for a failure, without its number and the path."""
    reason = getattr(error, "strerror", None) or str(error)
    return reason.lower()


def require_writable(path: PathLike) -> None:
    """Raise a FileError if the file cannot be written: now, rather than after a long computation."""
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
    to_change = target if target.exists() else target.parent
    if not os.access(to_change, os.W_OK):
        raise FileError("cannot write the file: permission denied", file=str(target))


@contextmanager
def writing(path: PathLike) -> Iterator[TextIO]:
    """Open a stream whose content replaces the file only once the block has ended without an error.

    A name that ends in .gz or .xz gets it compressed.
    """
    require_writable(path)
    try:
        is_pipe_or_device = os.path.exists(path) and not os.path.isfile(path)
        if is_pipe_or_device:  # which must not be replaced
            with open(path, "wb") as raw, _as_text(raw, path) as stream:
                yield stream
        else:
            with _draft_of(path) as draft, draft.open("xb") as raw, _as_text(raw, path) as stream:
                yield stream
    except OSError as error:
        raise FileError(f"cannot write the file: {_reason(error)}", file=os.fspath(path)) from None


@contextmanager
def _draft_of(path: PathLike) -> Iterator[Path]:
    """Name a new file beside `path`, which takes its place if the block ends well, and is removed otherwise."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".bluemoon-{os.urandom(6).hex()}.part")
    try:
        yield draft
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _as_text(raw: BinaryIO, path: PathLike) -> TextIO:
    """Wrap a stream of bytes into one of text, which is compressed if the `path` ends in .gz or .xz."""
    binary = compression.packing(raw, os.fspath(path))
    return io.TextIOWrapper(binary, encoding="utf-8", errors="replace", newline="")
