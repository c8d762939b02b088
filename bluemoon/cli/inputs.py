"""The files and texts of a request, parsed once for all values of the constants."""

import re
from collections.abc import Mapping

from bluemoon.api.loading import declared_constants, imported_model, unknown_constant_warnings
from bluemoon.api.model import Model
from bluemoon.chains.file_names import STDOUT
from bluemoon.cli.request import Request
from bluemoon.constants import Ranges
from bluemoon.errors import OptionError, PropertyError, suggestion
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
from bluemoon.model.expressions import Measure
from bluemoon.support.files import read_text
from bluemoon.values import Scalar

_EXTREME = re.compile(r"[PR]\s*(?:\{[^}]*\}\s*)?(?P<word>min|max)")  # which parsing drops, as it changes no value


class Inputs:
    """The parsed model and properties, which are then checked for each combination of constants.

    `declarations` are all properties, and `selected` the positions of those to answer. `model_constants` and
    `property_constants` hold the values of -const, by which of the two declares each name.
    """

    def __init__(self, request: Request) -> None:
        self._request = request
        self._model = _parsed_model(request)
        self._properties = _parsed_properties(request, self._model)
        self._documents = [document for document in (self._model, self._properties) if document]
        self.declarations = self._properties.all(syntax.Property) if self._properties else []
        if request.selection:
            self.selected = [self._position_of(item) for item in request.selection]
        else:
            self.selected = list(range(len(self.declarations)))
        self.warnings = request.warnings + unknown_constant_warnings(request.constants, self._documents)
        if self._properties and not self.declarations:
            self.warnings.append("no property was found in what was given")
        self.model_constants = _declared_in(self._model, request.constants)
        self.property_constants = _declared_in(self._properties, request.constants)
        self._refuse_many_to_one_file()

    @property
    def overridden(self) -> list[str]:
        """The constants that have a definition, but get their value from -const."""
        defined = [constant.name.name for constant in declared_constants(self._documents) if constant.value]
        return [name for name in defined if name in self._request.constants]

    @property
    def ranging(self) -> list[str]:
        """The constants that take several values."""
        return _ranging_among({**self.model_constants, **self.property_constants})

    @property
    def has_several_models(self) -> bool:
        return bool(_ranging_among(self.model_constants))

    @property
    def source(self) -> str | None:
        """The model's text, which an imported chain lacks."""
        if self._model:
            return self._model.source.original
        return None

    def value_title(self, position: int) -> str:
        """What PRISM's dataframe calls the values of the property at this position."""
        if not self.declarations:  # the labels name a probability
            return "Probability"
        return _value_title(self.declarations[position].value)

    def model(self, constants: Mapping[str, Scalar]) -> Model:
        if self._model:
            return Model(checked_model(self._model, constants), document=self._model)
        return imported_model(self._request.imported, self._request.kind)

    def properties(self, model: Model, constants: Mapping[str, Scalar]) -> list[Property]:
        """All the declared properties, checked against the model. `constants` are for their own."""
        if self._properties:
            return checked_properties(self._properties, model._checked, constants)
        return []

    def as_jani(self) -> Export:
        """The model and the selected properties as one JANI file, in which a constant that ranges stays open."""
        fixed = {name: values[0] for name, values in self._request.constants.items() if len(values) == 1}
        return jani_export(self._model, fixed, self._properties, self.selected)

    def _position_of(self, item: str) -> int:
        """Find the property that an item of -prop means: a number that counts from 1, or a name."""
        count = len(self.declarations)
        is_number = item.isdecimal() and len(item) < 10  # `int` refuses a vast number of digits
        if is_number and 1 <= int(item) <= count:
            return int(item) - 1
        named = {declared.name.name: position for position, declared in enumerate(self.declarations) if declared.name}
        if item not in named:
            verb = "is" if count == 1 else "are"
            hint = suggestion(item, named) or f"; {count} {verb} given, counting from 1"
            raise PropertyError(f"-prop: there is no property '{item}'{hint}")
        return named[item]

    def _refuse_many_to_one_file(self) -> None:
        """Refuse an export that each value of a constant would write anew."""
        if self.ranging and self._request.vector_file not in (None, STDOUT):
            raise OptionError("a range of a constant makes several vectors, which cannot be exported to one file")
        if self.has_several_models and any(name != STDOUT for name in self._request.files_of_each_chain):
            raise OptionError(
                "a range of a model's constant makes several chains, which cannot be exported to one file"
            )


def _parsed_model(request: Request) -> syntax.Document | None:
    """The model's file with any type that the command line forces, or None for an imported chain."""
    if request.model_file is None:
        return None
    text = read_text(request.model_file, "model file")
    return read_model(text, request.model_file, noprobchecks=request.noprobchecks, forced_kind=request.kind)


def _parsed_properties(request: Request, model: syntax.Document | None) -> syntax.Document | None:
    """The property file and the texts of -pf as one document. Without either, it has the model's own, if any."""
    of_automaton = model is not None and is_automaton(model)
    documents = [read_properties(text, "<property>", of_automaton) for text in request.property_texts]
    if request.property_file is not None:
        file_text = read_text(request.property_file, "property file")
        documents.insert(0, read_properties(file_text, request.property_file, of_automaton))
    if documents:
        items = tuple(item for document in documents for item in document.items)
        return syntax.Document(documents[0].source, items)
    if model and model.all(syntax.Property):
        return own_properties(model)
    return None


def _value_title(written: object) -> str:
    if not isinstance(written, Measure) or written.relation or written.operator not in ("P", "S", "R"):
        return "Result"
    title = "probability"
    if written.operator == "R":
        title = f"expected {written.rewards if isinstance(written.rewards, str) else 'reward'}"
    extreme = _EXTREME.match(*written.place)
    if extreme:
        title = f"{extreme['word']}imum {title}"
    return title[0].upper() + title[1:]


def _declared_in(document: syntax.Document | None, constants: Ranges) -> Ranges:
    """Those of the constants that the document declares."""
    if not document:
        return {}
    declared = {constant.name.name for constant in document.all(syntax.Constant)}
    return {name: values for name, values in constants.items() if name in declared}


def _ranging_among(constants: Ranges) -> list[str]:
    return [name for name, values in constants.items() if len(values) > 1]
