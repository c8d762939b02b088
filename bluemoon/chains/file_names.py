"""The names of the files that hold an explicit chain."""

import os
from collections.abc import Mapping

from bluemoon.errors import OptionError
from bluemoon.files import PathLike
from bluemoon.options import choice

PARTS = ("tra", "sta", "lab", "srew", "trew")
ChainFiles = PathLike | Mapping[str, PathLike]


def chain_files(files: ChainFiles, existing: bool = False) -> dict[str, str]:
    """A path for each part of `m.tra,sta` or `m.all`. With `existing`, `all` means the files that are there."""
    if isinstance(files, Mapping):
        return {choice(part, PARTS, "kind of file"): os.fspath(path) for part, path in files.items()}
    stem, dot, extensions = os.fspath(files).rpartition(".")
    if not dot or os.sep in extensions:
        raise OptionError(f"expected a name such as model.all or model.tra,sta,lab, not '{os.fspath(files)}'")
    parts = [choice(part.strip(), (*PARTS, "all"), "extension") for part in extensions.split(",")]
    if "all" in parts:
        found = [
            part
            for part in PARTS
            if any(os.path.exists(f"{stem}{number}.{part}") for number in ("", "1")[: 1 + ("rew" in part)])
        ]
        parts = ["tra", *found] if existing else list(PARTS)
    return {part: "stdout" if stem == "stdout" else f"{stem}.{part}" for part in parts}
