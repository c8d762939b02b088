"""Reading the options that name files to import from or export to."""

import os
import re
from collections.abc import Sequence
from typing import NamedTuple

from bluemoon import option_values
from bluemoon.chains.file_names import WHOLE_CHAINS, ChainFile, Style, chain_files, has_no_stem, one_file, precision_of
from bluemoon.cli.tasks import Given
from bluemoon.errors import OptionError
from bluemoon.report.tables import FORMATS

# The extension that each of the switches -importtrans, -exportstates and so on stands for.
_EXTENSIONS = {"trans": "tra", "states": "sta", "labels": "lab", "staterewards": "srew", "transrewards": "trew"}
_FORMATS_AFTER_COLON = re.compile(r"(?P<file>.+):(?P<formats>[a-z,]+)")
# A comma may also be part of a file's name, so only known formats count after one.
_FORMATS_AFTER_COMMA = re.compile(rf"(?P<file>.+?),(?P<formats>(?:{'|'.join(FORMATS)}|,)+)")


class TableRequest(NamedTuple):
    """The `file` of -exportresults, if there is one, and the `formats` that follow its name."""

    file: str | None
    formats: list[str]


def imported_files(given: Given) -> list[ChainFile]:
    """The files of a chain to read. Repeated switches add up, and one for a single part overrides -importmodel."""
    of_whole_models = _files_of_whole_models(given["importmodel"], style=None, model_name="")
    of_single_parts = _files_of_single_parts(given, "import", style=None)
    overridden = {file.part for file in of_single_parts}
    kept = [file for file in of_whole_models if file.part not in overridden]
    return list(dict.fromkeys(kept + of_single_parts))


def main_path(imported: Sequence[ChainFile]) -> str:
    """The path of the file that has an imported chain's transitions, or nothing if there is none."""
    return next((file.path for file in imported if file.part in ("tra", *WHOLE_CHAINS)), "")


def is_among(path: str, others: Sequence[str]) -> bool:
    """Whether there is a file at this path, and one of the others leads to it too."""
    return os.path.isfile(path) and os.path.realpath(path) in map(os.path.realpath, others)


def exported_files(given: Given, model_name: str, inputs: Sequence[str]) -> list[ChainFile]:
    """The files to write the chain or the model to. Repeated switches add up. `inputs` are the files that are read."""
    digits = given["exportmodelprecision"]
    style = Style(
        precision=None if digits is None else precision_of(digits),
        headers=not given["noexportheaders"],
    )
    of_whole_models = _files_of_whole_models(given["exportmodel"], style, model_name)
    for name in given["exportmodel"] or ():
        of_whole_models += _copies_beside_model(name, style, model_name, inputs)
    of_single_parts = _files_of_single_parts(given, "export", style)
    files = list(dict.fromkeys(of_whole_models + of_single_parts))
    if given["exportrewards"]:
        of_states, of_transitions = given["exportrewards"]
        files.append(one_file("srew", of_states, style))
        files.append(one_file("trew", of_transitions, style))
    for name in given["exporttransdot"] or ():
        files.append(one_file("dot", name, style._replace(states=False)))
    for name in given["exporttransdotstates"] or ():
        files.append(one_file("dot", name, style))
    return files


def _copies_beside_model(name: str, style: Style, model_name: str, inputs: Sequence[str]) -> list[ChainFile]:
    """The files that PRISM writes for a name such as `.all`, if the model lies in another folder that can take them.

    Those in the current folder are written in any case.
    """
    folder = os.path.dirname(model_name)
    if not (folder and has_no_stem(name) and os.path.isfile(model_name)):
        return []
    if os.path.samefile(folder, os.curdir) or not os.access(folder, os.W_OK):
        return []
    copies = chain_files(os.path.join(folder, name), style, model_name, any_extension=True)
    if any(is_among(file.path, inputs) for file in copies):
        return []
    return copies


def _files_of_whole_models(names: list[str] | None, style: Style | None, model_name: str) -> list[ChainFile]:
    """The files that names such as m.all stand for. `style` is None for an import."""
    files = []
    for name in names or ():
        files += chain_files(name, style, model_name, any_extension=True)
    return files


def _files_of_single_parts(given: Given, verb: str, style: Style | None) -> list[ChainFile]:
    """The files of switches such as -importtrans. The `verb` is "import" or "export"."""
    files = []
    for noun, extension in _EXTENSIONS.items():
        for name in given[verb + noun] or ():
            files.append(one_file(extension, name, style))
    return files


def table_request(argument: str | None) -> TableRequest:
    """Take the argument of -exportresults apart, as in "r.csv:csv,matrix" or PRISM's older "r.csv,csv"."""
    if argument is None:
        return TableRequest(file=None, formats=[])
    match = _FORMATS_AFTER_COLON.fullmatch(argument) or _FORMATS_AFTER_COMMA.fullmatch(argument)
    if not match:
        return TableRequest(file=argument, formats=[])
    formats = [option_values.choice(word, FORMATS, "form of table") for word in match["formats"].split(",")]
    if "table" in formats and set(formats) - {"table", "csv"}:
        raise OptionError("the form 'table' is a CSV file of its own, and goes with no other form")
    return TableRequest(file=match["file"], formats=formats)
