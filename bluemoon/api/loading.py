"""Making a model from a file or a text."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from bluemoon.api.model import Model
from bluemoon.chains.file_names import ChainFile, ChainFiles, chain_files
from bluemoon.errors import OptionError, suggestion
from bluemoon.languages import syntax
from bluemoon.languages.reading import checked_model, read_model
from bluemoon.options import choice
from bluemoon.support.files import PathLike, read_text
from bluemoon.values import Scalar


def load(path: PathLike, *, constants: Mapping[str, Scalar] | None = None, noprobchecks: bool = False) -> Model:
    """Read and check a PRISM, JANI or IOSA model file. `constants` gives them values, and may override defined ones.

    With `noprobchecks`, an update that would leave a variable's range is dropped, where it would be an error.
    """
    return _model_of(read_model(read_text(path, "model file"), os.fspath(path), noprobchecks), constants or {})


def loads(text: str, *, constants: Mapping[str, Scalar] | None = None, noprobchecks: bool = False) -> Model:
    """As `load`, from a text.

    >>> coin = bluemoon.loads("dtmc module coin heads : bool; [] true -> 0.5 : (heads'=!heads) + 0.5 : true; endmodule")
    >>> float(coin.solve("P=? [ F<=2 heads ]"))
    0.75
    """
    if not isinstance(text, str):
        raise OptionError(f"a model's text must be a str, not {type(text).__name__}")
    return _model_of(read_model(text, "<model>", noprobchecks), constants or {})


def importmodel(files: ChainFiles, *, kind: str | None = None) -> Model:
    """Read a chain in PRISM's explicit formats: "m.all", "m.tra,sta,lab", or a path for each extension.

    `kind` ("dtmc" or "ctmc") overrides the file's header, or the guess from its weights.
    """
    return imported_model(chain_files(files), kind)


def imported_model(files: Sequence[ChainFile], kind: str | None) -> Model:
    from bluemoon.chains.importing import import_chain

    chain, remarks = import_chain(files, kind and choice(kind, ("dtmc", "ctmc"), "kind of chain"))
    return Model(replace(chain.model, warnings=tuple(remarks)), chain)


def unknown_constants(given: Iterable[str], documents: Sequence[syntax.Document]) -> list[str]:
    """A warning for each name that no document declares as a constant."""
    declared = [constant.name.name for document in documents for constant in document.all(syntax.Constant)]
    unknown = [str(name) for name in given if name not in declared]
    return [f"there is no constant '{name}', so its value is ignored{suggestion(name, declared)}" for name in unknown]


def _model_of(document: syntax.Document, constants: Mapping[str, Scalar]) -> Model:
    if not isinstance(constants, Mapping):
        raise OptionError("constants must be a mapping such as {'c': 14}")
    for warning in (unknown := unknown_constants(constants, [document])):
        warnings.warn(warning, stacklevel=3)
    checked = checked_model(document, constants)
    return Model(replace(checked, warnings=(*unknown, *checked.warnings)), document=document)
