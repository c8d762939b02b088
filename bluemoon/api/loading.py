"""Making a model from a file or a text."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from bluemoon.api.model import Model
from bluemoon.chains.file_names import ChainFile, ChainFiles, chain_files, names_a_chain
from bluemoon.errors import OptionError, suggestion
from bluemoon.languages import syntax
from bluemoon.languages.reading import checked_model, read_model
from bluemoon.option_values import choice
from bluemoon.options import CHAIN_KINDS, ChainKind
from bluemoon.support.files import PathLike, read_text
from bluemoon.values import Scalar


def load(path: PathLike, *, constants: Mapping[str, Scalar] | None = None, noprobchecks: bool = False) -> Model:
    """Read and check a model file in PRISM's language, JANI, IOSA or Galileo, or the files of a chain.

    Parameters
    ----------
    path : str or os.PathLike
        The file, which may be compressed with gzip or xz. A name such as "m.drn", "m.pexp" or "m.all" is read as by
        `importmodel`.
    constants : mapping of str to bool, int or float, optional
        Values for the model's constants, which may override those that it defines. A name that the model lacks gives
        a Python warning.
    noprobchecks : bool, default False
        Drop an update that would leave a variable's range, and scale a DTMC's probabilities so that they sum to 1.
        Otherwise both are errors.

    Returns
    -------
    Model
        The checked model. Its chain is not built until that is needed.

    Raises
    ------
    FileError
        If the file cannot be read.
    ParseError
        If the text does not follow the grammar.
    ModelError
        If the model has no meaning. It is a `ConstantError` if a constant has no value, or one that does not fit.

    Examples
    --------
    >>> bluemoon.load(bluemoon.examples()["tandem_queue"], constants={"c": 10})
    <Model: CTMC over q1, q2>
    """
    if names_a_chain(os.fspath(path)):
        _warn_of_unknown_constants(constants or {}, [], stacklevel=3)
        return importmodel(path)
    text = read_text(path, "model file")
    document = read_model(text, os.fspath(path), noprobchecks=noprobchecks)
    return _model_of(document, constants or {})


def loads(text: str, *, constants: Mapping[str, Scalar] | None = None, noprobchecks: bool = False) -> Model:
    """Read and check a model from a string, as `load` does from a file.

    Parameters
    ----------
    text : str
        The model, in PRISM's language, JANI, IOSA or Galileo.
    constants : mapping of str to bool, int or float, optional
        Values for the model's constants, as in `load`.
    noprobchecks : bool, default False
        Tolerate updates out of range and probabilities that do not sum to 1, as in `load`.

    Returns
    -------
    Model
        The checked model.

    Raises
    ------
    ParseError
        If the text does not follow the grammar.
    ModelError
        If the model has no meaning. It is a `ConstantError` if a constant has no value, or one that does not fit.

    Examples
    --------
    >>> coin = bluemoon.loads("dtmc module coin heads : bool; [] true -> 0.5 : (heads'=!heads) + 0.5 : true; endmodule")
    >>> float(coin.solve("P=? [ F<=2 heads ]"))
    0.75
    """
    if not isinstance(text, str):
        raise OptionError(f"a model's text must be a str, not {type(text).__name__}")
    document = read_model(text, "<model>", noprobchecks=noprobchecks)
    return _model_of(document, constants or {})


def importmodel(files: ChainFiles, *, kind: ChainKind | None = None) -> Model:
    """Read a chain from the explicit files of PRISM or Storm.

    Parameters
    ----------
    files : str, os.PathLike or mapping of str to path
        "m.all" for those of m.tra, m.sta, m.lab, m.srew and m.trew that exist, a list such as "m.tra,sta,lab", or a
        path for each of those extensions. Only the transitions are required. "m.pexp" and "m.drn" each hold a whole
        chain.
    kind : {"dtmc", "ctmc"}, optional
        Overrides the type in the file's header, or the guess from its weights.

    Returns
    -------
    Model
        A model that consists of the chain.

    Raises
    ------
    OptionError
        If `files` names no transitions or an unknown extension, or `kind` is unknown.
    FileError
        If a file cannot be read.
    ParseError
        If a file is not in its format, or has choices, parameters or intervals.
    ModelError
        If a DTMC's probabilities do not sum to 1.

    Examples
    --------
    >>> bluemoon.load(bluemoon.examples()["five_states"]).exportmodel("five.all")
    >>> bluemoon.importmodel("five.all", kind="dtmc").chain()
    <Chain: DTMC of 5 states and 8 transitions>
    """
    return imported_model(chain_files(files), kind)


def imported_model(files: Sequence[ChainFile], kind: ChainKind | None) -> Model:
    """Read a chain from files whose names have already been taken apart."""
    from bluemoon.chains.importing import import_chain

    if kind:
        choice(kind, CHAIN_KINDS, "kind of chain")
    chain, remarks = import_chain(files, kind)
    return Model(replace(chain.model, warnings=tuple(remarks)), chain)


def declared_constants(documents: Iterable[syntax.Document]) -> list[syntax.Constant]:
    return [constant for document in documents for constant in document.all(syntax.Constant)]


def unknown_constant_warnings(given: Iterable[str], documents: Sequence[syntax.Document]) -> list[str]:
    """A warning for each of the given names that no document declares as a constant."""
    declared = [constant.name.name for constant in declared_constants(documents)]
    unknown = [str(name) for name in given if name not in declared]
    return [f"there is no constant '{name}', so its value is ignored{suggestion(name, declared)}" for name in unknown]


def _warn_of_unknown_constants(
    constants: Mapping[str, Scalar], documents: Sequence[syntax.Document], stacklevel: int
) -> list[str]:
    """Give the caller of `load` or `loads`, so many levels up, a Python warning of each. Return their texts."""
    if not isinstance(constants, Mapping):
        raise OptionError("constants must be a mapping such as {'c': 14}")
    about_constants = unknown_constant_warnings(constants, documents)
    for warning in about_constants:
        warnings.warn(warning, stacklevel=stacklevel)
    return about_constants


def _model_of(document: syntax.Document, constants: Mapping[str, Scalar]) -> Model:
    about_constants = _warn_of_unknown_constants(constants, [document], stacklevel=4)
    checked = checked_model(document, constants)
    return Model(replace(checked, warnings=(*about_constants, *checked.warnings)), document=document)
