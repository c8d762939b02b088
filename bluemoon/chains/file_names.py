"""The names of the files that hold a model or its chain, with the options that may follow a colon."""

import itertools
import os
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from bluemoon.errors import OptionError
from bluemoon.option_values import choice, whole_number
from bluemoon.support import compression
from bluemoon.support.files import PathLike

STDOUT = "stdout"
REWARD_PARTS = ("srew", "trew")
PARTS = ("tra", "sta", "lab", *REWARD_PARTS)
WHOLE_CHAINS = ("pexp", "drn")  # PRISM's and Storm's files that hold all parts
ChainFiles = PathLike | Mapping[str, PathLike]
_ONLY_EXPORTED = ("dot", "jani")
_SHORTHANDS = {"all": PARTS, "rew": REWARD_PARTS, "obs": ()}  # a Markov chain has no observations
_STORM_EXTENSIONS = {"srew": "state.rew", "trew": "trans.rew"}
_PARTS_BY_FORMAT = {"explicit": "pexp", "drn": "drn", "dot": "dot"}
_REFUSED_FORMATS = {"umb": "UMB", "umbt": "UMB", "m": "Matlab", "matlab": "Matlab"}
_ENDINGS_BY_ZIP = {"true": ".gz", "gzip": ".gz", "gz": ".gz", "xz": ".xz", "false": ""}
_OPTION = r"[a-z]+(?:=\w*)?"
_WITH_OPTIONS = re.compile(rf"(?P<path>..+):(?P<options>{_OPTION}(?:,{_OPTION})*)")  # a drive's letter is no path
_IDLE_OPTIONS = ("ordered", "unordered", "obs=true", "obs=false")  # they allow what is done anyway
_IDLE_ON_IMPORT = (*_IDLE_OPTIONS, "actions=true", "actions=false", "format=storm")
_SWITCHES = ("headers", "states", "labels", "rewards", "actions")


class Style(NamedTuple):
    """How an export is written."""

    precision: int | None = None  # significant digits. Without it, numbers have all their digits
    headers: bool = True  # whether a file begins with a comment that says what it holds
    states: bool = True  # whether a picture, or the file of a whole chain, has the values of the variables
    labels: bool = True  # whether the file of a whole chain has the labels
    rewards: bool = True  # and the rewards
    actions: bool = True  # whether there is a row for each action, rather than for each pair of states
    for_storm: bool = False  # whether the parts are in Storm's explicit format, rather than PRISM's


class ChainFile(NamedTuple):
    """One file to import or export. `part` is one of PARTS or WHOLE_CHAINS or, for an export, `dot` or `jani`."""

    part: str
    path: str
    style: Style = Style()

    def numbered(self, number: int | str) -> str:
        """The path for one of several such files, as in m1.srew."""
        if self.path == STDOUT:
            return self.path
        plain_path, ending = compression.split_ending(self.path)
        stem, extension = os.path.splitext(plain_path)
        return f"{stem}{number}{extension}{ending}"

    def paths_to_read(self) -> list[str]:
        """The path or, for rewards that are missing there, those of any files that are numbered in its place."""
        if self.part not in REWARD_PARTS or os.path.exists(self.path):
            return [self.path]
        numbered = map(self.numbered, itertools.count(1))
        return list(itertools.takewhile(os.path.exists, numbered)) or [self.path]


class _Name(NamedTuple):
    """A name such as `m.tra,sta.gz:precision=6`, taken apart."""

    stem: str
    extensions: list[str]
    ending: str  # that of a compressed file, or nothing
    options: list[str]


def precision_of(digits: object) -> int:
    """The number of significant digits for an export, once it is known to be valid."""
    return whole_number(digits, "the precision of an export", 1, 17)


def names_a_chain(path: str) -> bool:
    """Whether a name that is given as a model is rather that of a chain's files, such as m.drn or m.all."""
    extensions = _taken_apart(path).extensions
    if extensions == ["all"] or len(extensions) > 1:
        has_transitions = "all" in extensions or "tra" in extensions
        return has_transitions and not os.path.exists(path)
    return any(extension in ("tra", "umb", *WHOLE_CHAINS) for extension in extensions)


def has_no_stem(name: str) -> bool:
    """Whether a name such as `.all` has neither a folder nor a stem, and so is to be completed after the model."""
    return not _taken_apart(name).stem


def one_file(part: str, name: PathLike, style: Style | None = None) -> ChainFile:
    """The file that a name such as `m.tra:precision=6` stands for.

    For an export, `style` is the default that the options change. For an import it is None.
    """
    whole_name = os.fspath(name)
    if not style and os.path.exists(whole_name):  # then any colon is part of the path
        return ChainFile(part, whole_name)
    path, options = _split_options(whole_name)
    return _with_options(part, path, options, style)


def chain_files(
    files: ChainFiles, style: Style | None = None, model_name: str = "model", *, any_extension: bool = False
) -> list[ChainFile]:
    """A file for each part of `m.tra,sta` or `m.all`, or of a mapping from parts to names.

    `style` is None for an import, where `all` means the files that are there. A name without a stem, such as `.all`,
    takes that of the `model_name`. With `any_extension`, as with the option `format`, a file of an unknown extension
    holds a whole chain.
    """
    known_parts: Sequence[str] = (*PARTS, *WHOLE_CHAINS)
    if style:
        known_parts = (*known_parts, *_ONLY_EXPORTED)
    if isinstance(files, Mapping):
        return [one_file(choice(part, known_parts, "kind of file"), path, style) for part, path in files.items()]
    name = _taken_apart(os.fspath(files))
    known_extensions = (*known_parts, *_SHORTHANDS)
    has_format = any(option.startswith("format=") for option in name.options)
    if not has_format:
        for extension in name.extensions:
            _refuse_format(extension)
    is_single_unknown = len(name.extensions) <= 1 and not set(name.extensions) & set(known_extensions)
    if is_single_unknown and (any_extension or has_format):
        path, _ = _split_options(os.fspath(files))
        return [_with_options("pexp", path, name.options, style)]
    if not name.extensions:
        raise OptionError(f"expected a name such as model.all or model.tra,sta,lab, not '{os.fspath(files)}'")

    stem = _completed_stem(name.stem, model_name)
    paths = _paths_by_part(name._replace(stem=stem), known_extensions, is_import=not style)
    return [_with_options(part, path, name.options, style) for part, path in paths.items() if path]


def _paths_by_part(name: _Name, known_extensions: Sequence[str], *, is_import: bool) -> dict[str, str]:
    """The path of each part that a name lists. It is empty for one that a shorthand would import, but is missing."""
    paths = {}
    for extension in name.extensions:
        listed = choice(extension, known_extensions, "extension")
        for part in _SHORTHANDS.get(listed, (listed,)):
            if is_import and listed in _SHORTHANDS:
                paths[part] = _existing_path(part, name.stem, name.ending)
            elif name.stem == STDOUT:
                paths[part] = STDOUT
            else:
                paths[part] = f"{name.stem}.{part}{name.ending}"
    return paths


# Options


def _with_options(part: str, path: str, options: Sequence[str], style: Style | None) -> ChainFile:
    """The file with all its options applied. `style` is None for an import."""
    file = ChainFile(part, path, style or Style())
    for option in options:
        key, _, value = option.partition("=")
        if key == "format":
            _refuse_format(value)
        if style:
            file = _with_export_option(file, option)
        elif option in ("format=explicit", "format=drn"):
            file = _in_format(file, value)
        elif option not in _IDLE_ON_IMPORT:
            raise OptionError(f"the option '{option}' after '{path}' is not supported")
    if file.part == "pexp" and not file.style.headers:
        raise OptionError(f"'{path}' holds all parts of the chain, so it needs the headers that set them apart")
    return file


def _with_export_option(file: ChainFile, option: str) -> ChainFile:
    """The file with one option, such as `precision=6`, applied."""
    key, _, value = option.partition("=")
    if key == "precision":
        return file._replace(style=file.style._replace(precision=precision_of(value)))
    if key in _SWITCHES:
        is_on = choice(value, ("true", "false"), f"value of {key}") == "true"
        return file._replace(style=file.style._replace(**{key: is_on}))
    if key == "format":
        return _in_format(file, choice(value, (*_PARTS_BY_FORMAT, "storm"), "format"))
    if key == "zip":
        method = choice(value, list(_ENDINGS_BY_ZIP), "value of zip")
        return _zipped(file, _ENDINGS_BY_ZIP[method])
    if option in _IDLE_OPTIONS:
        return file
    raise OptionError(
        f"the option '{option}' after '{file.path}' is not supported;"
        f" an export takes format, precision, zip, {', '.join(_SWITCHES)}"
    )


def _in_format(file: ChainFile, wanted: str) -> ChainFile:
    """The file as the option `format` makes it, whatever its extension says."""
    if file.part in PARTS and wanted in ("explicit", "storm"):
        return file._replace(style=file.style._replace(for_storm=wanted == "storm"))
    has_transitions = file.part == "tra" or file.part not in PARTS
    if wanted == "storm" or not has_transitions:
        raise OptionError(f"the option 'format={wanted}' after '{file.path}' is not supported for this kind of file")
    return file._replace(part=_PARTS_BY_FORMAT[wanted])


def _zipped(file: ChainFile, ending: str) -> ChainFile:
    """The file with this ending in place of any that marks it as compressed."""
    if file.path == STDOUT:
        return file
    plain_path, _ = compression.split_ending(file.path)
    return file._replace(path=plain_path + ending)


def _refuse_format(word: str) -> None:
    """Refuse an extension, or a value of the option `format`, that only PRISM knows."""
    if word in _REFUSED_FORMATS:
        raise OptionError(f"the {_REFUSED_FORMATS[word]} format is not supported; use .pexp, .drn or .all")


# Names


def _split_options(name: str) -> tuple[str, list[str]]:
    """The name up to its options, and each of those."""
    match = _WITH_OPTIONS.fullmatch(name)
    if not match:
        return name, []
    return match["path"], match["options"].split(",")


def _taken_apart(name: str) -> _Name:
    path, options = _split_options(name)
    plain_path, ending = compression.split_ending(path)
    stem, dot, extensions = plain_path.rpartition(".")
    if not dot or os.sep in extensions:
        return _Name(plain_path, [], ending, options)
    listed = [extension.strip() for extension in extensions.split(",")]
    return _Name(stem, listed, ending, options)


def _completed_stem(stem: str, model_name: str) -> str:
    """The stem or, if it names only a folder, the model's own stem in that folder."""
    if os.path.basename(stem):
        return stem
    model_file, _ = compression.split_ending(os.path.basename(model_name))
    model_stem, _ = os.path.splitext(model_file)
    return stem + model_stem.strip("<>")


def _existing_path(part: str, stem: str, ending: str) -> str:
    """The path under which this part is there, be it compressed or named as in Storm, or else the empty string.

    The transitions are needed, so it is left to the reader to say that they are missing.
    """
    for extension in dict.fromkeys((part, _STORM_EXTENSIONS.get(part, part))):
        for added_ending in ("", *compression.ENDINGS):
            path = f"{stem}.{extension}{ending}{added_ending}"
            first_to_read = ChainFile(part, path).paths_to_read()[0]
            if os.path.exists(first_to_read):
                return path
    if part == "tra":
        return f"{stem}.tra{ending}"
    return ""
