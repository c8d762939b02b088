"""The files and texts of a request, parsed once for all values of the constants."""

from collections.abc import Mapping
from dataclasses import replace

from bluemoon.api.loading import imported_model, unknown_constants
from bluemoon.api.model import Model
from bluemoon.cli.request import Request
from bluemoon.errors import OptionError, Place, PropertyError, suggestion
from bluemoon.languages import syntax
from bluemoon.languages.jani.exporting import Export
from bluemoon.languages.properties import Property
from bluemoon.languages.reading import (
    checked_model,
    checked_properties,
    is_automaton,
    jani_export,
    own_properties,
    read_model,
    read_properties,
)
from bluemoon.support.files import read_text
from bluemoon.values import Scalar


class Inputs:
    def __init__(self, request: Request) -> None:
        self._request = request
        self._model = None
        if request.model_file is not None:
            self._model = read_model(
                read_text(request.model_file, "model file"), request.model_file, request.noprobchecks
            )
            if request.kind:
                others = [item for item in self._model.items if not isinstance(item, syntax.ModelKind)]
                self._model = replace(
                    self._model, items=(syntax.ModelKind(Place(self._model.source, 0), request.kind), *others)
                )
        automaton = bool(self._model and is_automaton(self._model))
        documents = [read_properties(text, "<property>", automaton) for text in request.property_texts]
        if request.property_file is not None:
            documents.insert(
                0, read_properties(read_text(request.property_file, "property file"), request.property_file, automaton)
            )
        if self._model and not documents and own_properties(self._model).all(syntax.Property):
            documents = [own_properties(self._model)]
        items = tuple(item for document in documents for item in document.items)
        self._properties = syntax.Document(documents[0].source, items) if documents else None
        self.declarations = self._properties.all(syntax.Property) if self._properties else []
        self.selected = [self._position(item) for item in request.selection] or list(range(len(self.declarations)))
        parsed = [document for document in (self._model, self._properties) if document]
        self.warnings = [*request.warnings, *unknown_constants(request.constants, parsed)]
        declared = (constant for document in parsed for constant in document.all(syntax.Constant))
        self.overridden = [c.name.name for c in declared if c.value and c.name.name in request.constants]
        if documents and not self.declarations:
            self.warnings.append("no property was found in what was given")
        self.model_constants, self.property_constants = (
            {name: values for name, values in request.constants.items() if name in _constants_of(document)}
            for document in (self._model, self._properties)
        )
        if request.vector_file not in (None, "stdout") and self.ranging:
            raise OptionError("a range of a constant makes several vectors, which cannot be exported to one file")
        if set(request.files_of_each_chain) - {"stdout"} and any(
            len(values) > 1 for values in self.model_constants.values()
        ):
            raise OptionError(
                "a range of a model's constant makes several chains, which cannot be exported to one file"
            )

    @property
    def ranging(self) -> list[str]:
        return [name for name, values in (self.model_constants | self.property_constants).items() if len(values) > 1]

    @property
    def source(self) -> str | None:
        if self._model:
            return self._model.source.original
        return None

    def model(self, constants: Mapping[str, Scalar]) -> Model:
        if self._model:
            return Model(checked_model(self._model, constants), document=self._model)
        return imported_model(self._request.imported, self._request.kind)

    def properties(self, model: Model, constants: Mapping[str, Scalar]) -> list[Property]:
        if self._properties:
            return checked_properties(self._properties, model._checked, constants)
        return []

    def as_jani(self) -> Export:
        """A constant that ranges stays open."""
        given = {name: values[0] for name, values in self._request.constants.items() if len(values) == 1}
        return jani_export(self._model, given, self._properties, self.selected)

    def _position(self, item: str) -> int:
        count = len(self.declarations)
        if item.isdecimal() and len(item) < 10 and 1 <= int(item) <= count:
            return int(item) - 1
        named = {declared.name.name: position for position, declared in enumerate(self.declarations) if declared.name}
        if item not in named:
            hint = suggestion(item, named) or f"; {count} {'is' if count == 1 else 'are'} given, counting from 1"
            raise PropertyError(f"-prop: there is no property '{item}'{hint}")
        return named[item]


def _constants_of(document: syntax.Document | None) -> set[str]:
    if document:
        return {constant.name.name for constant in document.all(syntax.Constant)}
    return set()
