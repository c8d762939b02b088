"""The names of the files that hold a model or its chain, with the options that may follow a colon."""

import os
import re
from collections.abc import Mapping
from typing import NamedTuple

from bluemoon.errors import OptionError
from bluemoon.options import choice, whole_number
from bluemoon.support.files import PathLike

STDOUT = "stdout"
PARTS = ("tra", "sta", "lab", "srew", "trew")
ChainFiles = PathLike | Mapping[str, PathLike]
_WITH_OPTIONS = re.compile(r"(..+):([a-z]+(?:=\w*)?(?:,[a-z]+(?:=\w*)?)*)")  # a drive's letter is no name
_IDLE_OPTIONS = ("ordered", "unordered", "actions=false", "format=explicit")  # they allow what is done anyway


class Style(NamedTuple):
    """How to write. Without a `precision`, numbers have all their digits. `states` labels a picture's nodes."""

    precision: int | None = None
    headers: bool = True
    states: bool = True


class ChainFile(NamedTuple):
    """`part` is an extension: one of PARTS or, for an export, `dot` or `jani`."""

    part: str
    path: str
    style: Style = Style()

    def numbered(self, number: int) -> str:
        """The name for one of several, as in m1.srew."""
        stem, extension = os.path.splitext(self.path.removesuffix(".gz"))
        if self.path == STDOUT:
            return self.path
        return f"{stem}{number}{extension}" + ".gz" * self.path.endswith(".gz")


def precision_of(digits: object) -> int:
    return whole_number(digits, "the precision of an export", 1, 17)


def one_file(part: str, name: PathLike, style: Style | None = None) -> ChainFile:
    """`style` is the default for an export, and None for an import."""
    match = _WITH_OPTIONS.fullmatch(path := os.fspath(name))
    is_export = style is not None
    style = style or Style()
    if not match or (not is_export and os.path.exists(path)):
        return ChainFile(part, path, style)
    for option in match[2].split(","):
        key, _, value = option.partition("=")
        if is_export and key == "precision":
            style = style._replace(precision=precision_of(value))
        elif is_export and key in ("headers", "states"):
            is_wanted = choice(value, ("true", "false"), f"value of {key}") == "true"
            if key == "headers":
                style = style._replace(headers=is_wanted)
            else:
                style = style._replace(states=is_wanted)
        elif is_export and option == "format=dot" and part in ("tra", "dot"):
            part = "dot"
        elif option not in _IDLE_OPTIONS:
            known = "; an export takes precision=N, headers=false, format=dot and states=false" * is_export
            raise OptionError(f"the option '{option}' after '{match[1]}' is not supported{known}")
    return ChainFile(part, match[1], style)


def chain_files(files: ChainFiles, style: Style | None = None, model_name: str = "model") -> list[ChainFile]:
    """A file for each part of `m.tra,sta` or `m.all`. For an import, `all` means the files that are there."""
    known = (*PARTS, "dot", "jani") if style else PARTS
    if isinstance(files, Mapping):
        return [one_file(choice(part, known, "kind of file"), path, style) for part, path in files.items()]
    match = _WITH_OPTIONS.fullmatch(os.fspath(files))
    name, options = (match[1], f":{match[2]}") if match else (os.fspath(files), "")
    stem, dot, extensions = name.removesuffix(".gz").rpartition(".")
    packed = ".gz" * name.endswith(".gz")
    if not dot or os.sep in extensions:
        raise OptionError(f"expected a name such as model.all or model.tra,sta,lab, not '{name}'")
    if not os.path.basename(stem):
        stem += os.path.splitext(os.path.basename(model_name).removesuffix(".gz"))[0].strip("<>")
    parts = [choice(part.strip(), (*known, "all"), "extension") for part in extensions.split(",")]
    paths = {part: STDOUT if stem == STDOUT else f"{stem}.{part}{packed}" for part in known}
    if "all" in parts and not style:
        for part in PARTS:
            paths[part] = _existing(ChainFile(part, paths[part])) or _existing(ChainFile(part, paths[part] + ".gz"))
        paths["tra"] = paths["tra"] or f"{stem}.tra{packed}"
    wanted = dict.fromkeys(each for part in parts for each in (PARTS if part == "all" else [part]))
    return [one_file(part, paths[part] + options, style) for part in wanted if paths[part]]


def _existing(file: ChainFile) -> str:
    return file.path * (os.path.exists(file.path) or ("rew" in file.part and os.path.exists(file.numbered(1))))
