"""Telling PRISM's language from IOSA, by what a text holds."""

from collections.abc import Mapping

from bluemoon.languages import syntax
from bluemoon.languages.iosa import grammar as iosa_grammar
from bluemoon.languages.iosa.checks import check_automaton
from bluemoon.languages.prism.checks import check_model
from bluemoon.languages.prism.grammar import parse_model
from bluemoon.languages.prism.property_grammar import parse_properties
from bluemoon.model.checked import CheckedModel


def read_model(text: str, file: str) -> syntax.Document:
    source = iosa_grammar.automaton_source(text, file)
    return parse_model(text, file) if source is None else iosa_grammar.parse_automaton(source)


def is_automaton(document: syntax.Document) -> bool:
    return bool(document.all(iosa_grammar.Component))


def checked_model(document: syntax.Document, constants: Mapping[str, object]) -> CheckedModel:
    return check_automaton(document, constants) if is_automaton(document) else check_model(document, constants)


def read_properties(text: str, file: str, of_automaton: bool) -> syntax.Document:
    """On an automaton, PRISM's properties may also write equality as it does."""
    source = iosa_grammar.property_source(text, file) if of_automaton else None
    if source is not None:
        return iosa_grammar.parse_iosa_properties(source)
    return parse_properties(text, file, double_equals=of_automaton)


def own_properties(document: syntax.Document) -> syntax.Document:
    return syntax.Document(document.source, tuple(document.all(syntax.Property)))
