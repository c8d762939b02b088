"""Making a model from a file or a text."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from bluemoon.api.model import Model
from bluemoon.chains.file_names import ChainFiles, chain_files
from bluemoon.errors import OptionError, suggestion
from bluemoon.files import PathLike, read_text
from bluemoon.languages import syntax
from bluemoon.languages.reading import checked_model, read_model
from bluemoon.options import choice
from bluemoon.values import Scalar


def load(path: PathLike, *, constants: Mapping[str, Scalar] | None = None) -> Model:
    """Read and check a PRISM or IOSA model file. `constants` gives them values, and may override defined ones."""
    return _model_of(read_model(read_text(path, "model file"), os.fspath(path)), constants or {})


def loads(text: str, *, constants: Mapping[str, Scalar] | None = None) -> Model:
    """As `load`, from a text.

    >>> coin = bluemoon.loads("dtmc module coin heads : bool; [] true -> 0.5 : (heads'=!heads) + 0.5 : true; endmodule")
    >>> float(coin.solve("P=? [ F<=2 heads ]"))
    0.75
    """
    if not isinstance(text, str):
        raise OptionError(f"a model's text must be a str, not {type(text).__name__}")
    return _model_of(read_model(text, "<model>"), constants or {})


def importmodel(files: ChainFiles, *, kind: str | None = None) -> Model:
    """Read a chain in PRISM's explicit formats: "m.all", "m.tra,sta,lab", or a path for each extension.

    `kind` ("dtmc" or "ctmc") overrides the file's header, or the guess from its weights.
    """
    parts = chain_files(files, existing=True)
    if "tra" not in parts:
        raise OptionError("an import needs the transitions, in a .tra file")
    from bluemoon.chains.importing import import_chain

    chain, warnings = import_chain(parts, kind and choice(kind, ("dtmc", "ctmc"), "kind of chain"))
    return Model(replace(chain.model, warnings=tuple(warnings)), chain)


def unknown_constants(given: Iterable[str], documents: Sequence[syntax.Document]) -> list[str]:
    """A warning for each name that no document declares as a constant."""
    declared = [constant.name.name for document in documents for constant in document.all(syntax.Constant)]
    unknown = [str(name) for name in given if name not in declared]
    return [f"there is no constant '{name}', so its value is ignored{suggestion(name, declared)}" for name in unknown]


def _model_of(document: syntax.Document, constants: Mapping[str, Scalar]) -> Model:
    if not isinstance(constants, Mapping):
        raise OptionError("constants must be a mapping such as {'c': 14}")
    checked = checked_model(document, constants)
    return Model(
        replace(checked, warnings=(*unknown_constants(constants, [document]), *checked.warnings)), document=document
    )
