"""The names of the files that hold a model or its chain, with the options that may follow a colon."""

import os
import re
from collections.abc import Mapping
from typing import NamedTuple

from bluemoon.errors import OptionError
from bluemoon.options import choice, whole_number
from bluemoon.support.files import PathLike

STDOUT = "stdout"
REWARD_PARTS = ("srew", "trew")
PARTS = ("tra", "sta", "lab", *REWARD_PARTS)
ChainFiles = PathLike | Mapping[str, PathLike]
_OPTION = r"[a-z]+(?:=\w*)?"
_WITH_OPTIONS = re.compile(rf"(?P<path>..+):(?P<options>{_OPTION}(?:,{_OPTION})*)")  # a drive's letter is no path
_IDLE_OPTIONS = ("ordered", "unordered", "actions=false", "format=explicit")  # they allow what is done anyway


class Style(NamedTuple):
    """How an export is written."""

    precision: int | None = None  # significant digits. Without it, numbers have all their digits
    headers: bool = True  # whether a file begins with a comment that says what it holds
    states: bool = True  # whether a picture's nodes show the values of the variables


class ChainFile(NamedTuple):
    """One file to import or export. `part` is its extension: one of PARTS or, for an export, `dot` or `jani`."""

    part: str
    path: str
    style: Style = Style()

    def numbered(self, number: int) -> str:
        """The path for one of several such files, as in m1.srew."""
        if self.path == STDOUT:
            return self.path
        plain_path, compression = _split_compression(self.path)
        stem, extension = os.path.splitext(plain_path)
        return f"{stem}{number}{extension}{compression}"


def precision_of(digits: object) -> int:
    """The number of significant digits for an export, once it is known to be valid."""
    return whole_number(digits, "the precision of an export", 1, 17)


def one_file(part: str, name: PathLike, style: Style | None = None) -> ChainFile:
    """The file that a name such as `m.tra:precision=6` stands for.

    For an export, `style` is the default that the options change. For an import it is None.
    """
    whole_name = os.fspath(name)
    path, options = _split_options(whole_name)
    if style:
        file = ChainFile(part, path, style)
        for option in options:
            file = _with_export_option(file, option)
        return file
    if os.path.exists(whole_name):  # then any colon is part of the path
        return ChainFile(part, whole_name)
    for option in options:
        _require_idle(option, path)
    return ChainFile(part, path)


def _with_export_option(file: ChainFile, option: str) -> ChainFile:
    key, _, value = option.partition("=")
    style = file.style
    if key == "precision":
        style = style._replace(precision=precision_of(value))
    elif key == "headers":
        style = style._replace(headers=_truth_of(key, value))
    elif key == "states":
        style = style._replace(states=_truth_of(key, value))
    elif option == "format=dot" and file.part in ("tra", "dot"):
        return file._replace(part="dot")
    else:
        advice = "; an export takes precision=N, headers=false, format=dot and states=false"
        _require_idle(option, file.path, advice)
    return file._replace(style=style)


def _truth_of(key: str, value: str) -> bool:
    return choice(value, ("true", "false"), f"value of {key}") == "true"


def _require_idle(option: str, path: str, advice: str = "") -> None:
    """Refuse an option, unless it asks for nothing new."""
    if option not in _IDLE_OPTIONS:
        raise OptionError(f"the option '{option}' after '{path}' is not supported{advice}")


def chain_files(files: ChainFiles, style: Style | None = None, model_name: str = "model") -> list[ChainFile]:
    """A file for each part of `m.tra,sta` or `m.all`, or of a mapping from parts to names.

    `style` is None for an import, where `all` means the files that are there. A name without a stem, such as `.all`,
    takes that of the `model_name`.
    """
    known_parts = (*PARTS, "dot", "jani") if style else PARTS
    if isinstance(files, Mapping):
        return [one_file(choice(part, known_parts, "kind of file"), path, style) for part, path in files.items()]
    name, options = _split_options(os.fspath(files))
    stem, extensions, compression = _split_extensions(name, model_name)
    listed = [choice(extension.strip(), (*known_parts, "all"), "extension") for extension in extensions]

    paths = {}
    for part in _without_all(listed):
        paths[part] = STDOUT if stem == STDOUT else f"{stem}.{part}{compression}"
    if "all" in listed and not style:
        paths = _existing_paths(paths)
        # The transitions are needed, so it is left to the reader to say that they are missing.
        paths["tra"] = paths["tra"] or f"{stem}.tra{compression}"
    ending = f":{','.join(options)}" if options else ""
    return [one_file(part, path + ending, style) for part, path in paths.items() if path]


def _split_options(name: str) -> tuple[str, list[str]]:
    """The name up to its options, and each of those."""
    match = _WITH_OPTIONS.fullmatch(name)
    if not match:
        return name, []
    return match["path"], match["options"].split(",")


def _split_compression(path: str) -> tuple[str, str]:
    """The path without any `.gz`, and that ending or nothing."""
    if path.endswith(".gz"):
        return path.removesuffix(".gz"), ".gz"
    return path, ""


def _split_extensions(name: str, model_name: str) -> tuple[str, list[str], str]:
    """The stem, the extensions and any `.gz` of a name such as `m.tra,sta.gz`."""
    plain_name, compression = _split_compression(name)
    stem, dot, extensions = plain_name.rpartition(".")
    if not dot or os.sep in extensions:
        raise OptionError(f"expected a name such as model.all or model.tra,sta,lab, not '{name}'")
    if not os.path.basename(stem):
        model_file, _ = _split_compression(os.path.basename(model_name))
        model_stem, _ = os.path.splitext(model_file)
        stem += model_stem.strip("<>")
    return stem, extensions.split(","), compression


def _without_all(listed: list[str]) -> list[str]:
    """The parts, with `all` spelled out."""
    parts = list[str]()
    for part in listed:
        if part == "all":
            parts += PARTS
        else:
            parts.append(part)
    return parts


def _existing_paths(paths: Mapping[str, str]) -> dict[str, str]:
    """For each part, its path if that is there, or else its compressed form if that is, or else the empty string."""
    existing = {}
    for part, path in paths.items():
        if _exists(ChainFile(part, path)):
            existing[part] = path
        elif _exists(ChainFile(part, f"{path}.gz")):
            existing[part] = f"{path}.gz"
        else:
            existing[part] = ""
    return existing


def _exists(file: ChainFile) -> bool:
    """Whether the file is there or, for rewards, the first of several that are numbered in its place."""
    if os.path.exists(file.path):
        return True
    return file.part in REWARD_PARTS and os.path.exists(file.numbered(1))
