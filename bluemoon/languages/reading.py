"""Telling PRISM's language, IOSA and JANI apart, by what a text holds."""

import traceback
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import PurePath

from bluemoon.errors import LimitError, OptionError
from bluemoon.languages import syntax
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
    try:
        yield
    except MemoryError as error:
        traceback.clear_frames(error.__traceback__)  # they hold what was read so far
        raise LimitError("the text is too large for the memory available", file=file) from None


def read_model(text: str, file: str, noprobchecks: bool = False) -> syntax.Document:
    with _within_memory(file):
        if is_jani(text, file):
            document = parse_jani(text, file)
        elif (source := iosa_grammar.automaton_source(text, file)) is not None:
            document = iosa_grammar.parse_automaton(source)
        else:
            document = parse_model(text, file)
    if noprobchecks and is_automaton(document):
        raise OptionError("noprobchecks is for DTMCs and CTMCs, not for an automaton")
    return replace(document, items=(*document.items, *[syntax.NoChecks()] * noprobchecks))


def is_automaton(document: syntax.Document) -> bool:
    return bool(document.all(iosa_grammar.Component))


def checked_model(document: syntax.Document, constants: Mapping[str, object]) -> CheckedModel:
    with _within_memory(document.source.name):
        if is_automaton(document):
            return check_automaton(document, constants)
        files = document.all(JaniFile)
        if files:
            model = check_jani(files[0], constants)
        else:
            model = check_model(document, constants)
        model = replace(model, warnings=(*model.warnings, *overlap_warnings(model)))
        if document.all(syntax.NoChecks):
            return without_checks(model)
        return model


def read_properties(text: str, file: str, of_automaton: bool) -> syntax.Document:
    """On an automaton, PRISM's properties may also write equality as it does."""
    with _within_memory(file):
        source = iosa_grammar.property_source(text, file) if of_automaton else None
        if source is not None:
            return iosa_grammar.parse_iosa_properties(source)
        return parse_properties(text, file, double_equals=of_automaton)


def own_properties(document: syntax.Document) -> syntax.Document:
    return syntax.Document(document.source, (*document.all(JaniFile), *document.all(syntax.Property)))


def checked_properties(document: syntax.Document, model: CheckedModel, given: Mapping[str, object]) -> list[Property]:
    with _within_memory(document.source.name):
        files = document.all(JaniFile)
        if files:
            return check_own_properties(files[0], model)
        return check_properties(document, model, given)


def jani_export(
    document: syntax.Document | None,
    given: Mapping[str, object],
    properties: syntax.Document | None,
    selected: Sequence[int] | None = None,
) -> Export:
    """Constants that have no value, in the model or `given`, stay open."""
    if not document or not document.all(syntax.Module):
        raise OptionError("only a model in PRISM's language can be exported as JANI")
    if document.all(syntax.NoChecks):
        raise OptionError("JANI cannot express noprobchecks; add the missing guards to the model instead")
    with _within_memory(document.source.name):
        opened = open_model(document, given)
        listed = check_properties(properties, opened.model, given) if properties else []
        if selected is None:
            chosen = listed
        else:
            chosen = [listed[position] for position in selected]
        return as_jani(opened, chosen, PurePath(document.source.name).stem)
