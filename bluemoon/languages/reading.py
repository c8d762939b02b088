"""Telling PRISM's language, IOSA, JANI and Galileo apart, by what a text holds."""

import traceback
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import PurePath

from bluemoon.errors import LimitError, OptionError
from bluemoon.languages import syntax
from bluemoon.languages.galileo.checks import check_tree, open_tree
from bluemoon.languages.galileo.grammar import TreeFile, is_galileo, parse_tree
from bluemoon.languages.iosa import grammar as iosa_grammar
from bluemoon.languages.iosa.checks import check_automaton
from bluemoon.languages.jani.checks import JaniFile, check_jani, is_jani, parse_jani
from bluemoon.languages.jani.exporting import Export, as_jani
from bluemoon.languages.jani.properties import check_own_properties
from bluemoon.languages.prism.checks import check_model, open_model
from bluemoon.languages.prism.grammar import parse_model
from bluemoon.languages.prism.property_grammar import parse_properties
from bluemoon.languages.properties import Property, check_properties
from bluemoon.model.checked import CheckedModel
from bluemoon.model.lenient import without_checks
from bluemoon.model.overlaps import overlap_warnings


@contextmanager
def _within_memory(file: str) -> Iterator[None]:
    """Turn a MemoryError in the block into a LimitError about the file."""
    try:
        yield
    except MemoryError as error:
        traceback.clear_frames(error.__traceback__)  # they hold what was read so far
        raise LimitError("the text is too large for the memory available", file=file) from None


def read_model(text: str, file: str, noprobchecks: bool = False, forced_kind: str | None = None) -> syntax.Document:
    """Parse a model in any of the languages. The document remembers the option `noprobchecks`.

    A `forced_kind` takes the place of any type that a model in PRISM's language states.
    """
    with _within_memory(file):
        document = _parsed_model(text, file, forced_kind)
    if not noprobchecks:
        return document
    if is_automaton(document):
        raise OptionError("noprobchecks is for DTMCs and CTMCs, not for an automaton")
    return replace(document, items=(*document.items, syntax.NoChecks()))


def _parsed_model(text: str, file: str, forced_kind: str | None) -> syntax.Document:
    if is_jani(text, file):
        return parse_jani(text, file)
    if is_galileo(text, file):
        return parse_tree(text, file)
    automaton = iosa_grammar.automaton_source(text, file)
    if automaton is not None:
        return iosa_grammar.parse_automaton(automaton)
    return parse_model(text, file, forced_kind)


def is_automaton(document: syntax.Document) -> bool:
    """Tell whether the document is a stochastic automaton, in IOSA's language."""
    return bool(document.all(iosa_grammar.Component))


def checked_model(document: syntax.Document, constants: Mapping[str, object]) -> CheckedModel:
    """Check a parsed model of any language, with these values for its constants."""
    with _within_memory(document.source.name):
        if is_automaton(document):
            return check_automaton(document, constants)
        if document.all(TreeFile):
            return check_tree(document, constants)
        jani_files = document.all(JaniFile)
        if jani_files:
            model = check_jani(jani_files[0], constants)
        else:
            model = check_model(document, constants)
        model = replace(model, warnings=(*model.warnings, *overlap_warnings(model)))
        if document.all(syntax.NoChecks):
            return without_checks(model)
        return model


def read_properties(text: str, file: str, of_automaton: bool) -> syntax.Document:
    """Parse properties in PRISM's language or, for an automaton, in IOSA's too.

    On an automaton, PRISM's properties may also write equality as `==`, as the automaton does.
    """
    with _within_memory(file):
        if of_automaton:
            source = iosa_grammar.property_source(text, file)
            if source is not None:
                return iosa_grammar.parse_iosa_properties(source)
        return parse_properties(text, file, double_equals=of_automaton)


def own_properties(document: syntax.Document) -> syntax.Document:
    """Pick out the properties that a model's file holds itself, as a document for `checked_properties`."""
    items = (*document.all(JaniFile), *document.all(syntax.Property))
    return syntax.Document(document.source, items)


def checked_properties(document: syntax.Document, model: CheckedModel, given: Mapping[str, object]) -> list[Property]:
    """Check parsed properties of any language against a model. `given` has values for the document's constants."""
    with _within_memory(document.source.name):
        jani_files = document.all(JaniFile)
        if jani_files:
            return check_own_properties(jani_files[0], model)
        return check_properties(document, model, given)


def jani_export(
    document: syntax.Document | None,
    given: Mapping[str, object],
    properties: syntax.Document | None,
    selected: Sequence[int] | None = None,
) -> Export:
    """Translate a PRISM model to JANI, with all its properties or those at the `selected` positions.

    Constants that have no value, in the model or `given`, stay open.
    """
    if not document or not any(isinstance(item, syntax.Module | TreeFile) for item in document.items):
        raise OptionError("only a model in PRISM's language or a fault tree can be exported as JANI")
    if document.all(syntax.NoChecks):
        raise OptionError("JANI cannot express noprobchecks; add the missing guards to the model instead")
    with _within_memory(document.source.name):
        opened = open_tree(document, given) if document.all(TreeFile) else open_model(document, given)
        exported = []
        if properties:
            exported = check_properties(properties, opened.model, given)
        if selected is not None:
            exported = [exported[position] for position in selected]
        return as_jani(opened, exported, name=PurePath(document.source.name).stem)
