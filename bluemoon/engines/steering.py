"""What the user gives to steer an engine, checked against the model."""

from collections.abc import Mapping
from dataclasses import dataclass

from bluemoon.errors import ConstantError, PropertyError, suggestion
from bluemoon.languages.prism.property_grammar import parse_expression
from bluemoon.languages.reading import checked_model
from bluemoon.languages.scope import Scope, require_type
from bluemoon.languages.syntax import Constant, Document
from bluemoon.model.checked import CheckedModel
from bluemoon.model.expressions import Expression, Type
from bluemoon.options import GUIDED_TOLERANCE, Solving
from bluemoon.values import Scalar


@dataclass(frozen=True)
class Steering:
    """How to solve. The last three fields steer a guided exploration, and `guide` is the model with other constants."""

    tolerance: float | None = None
    engine: str = "auto"
    ifun: Expression | None = None
    guide: CheckedModel | None = None
    delta: float | None = None

    @property
    def guided_tolerance(self) -> float:
        return self.tolerance or GUIDED_TOLERANCE


def steering_of(how: Solving, model: CheckedModel, document: Document | None) -> Steering:
    """Checks the user's options against the model, which was read from the `document`."""
    return Steering(
        tolerance=how.tolerance,
        engine=how.engine,
        ifun=None if how.ifun is None else importance_function(how.ifun, model),
        guide=_under(how.guide, model, document) if how.guide else None,
        delta=how.delta,
    )


def importance_function(text: str | None, model: CheckedModel) -> Expression:
    """The user's importance function: this text, or else the model's formula named `importance`."""
    if text is not None:
        return Scope(dict(model.names)).check(parse_expression(text, "<ifun>"), Type.DOUBLE, "ifun")
    if "importance" not in model.names:
        raise PropertyError("the strategy 'adhoc' needs ifun, or a formula named importance in the model")
    require_type(model.names["importance"], Type.DOUBLE, "the formula 'importance'")
    return model.names["importance"]


def _under(guide: Mapping[str, Scalar], model: CheckedModel, document: Document | None) -> CheckedModel:
    """The model with these values for its constants."""
    declarations = document.all(Constant) if document else []
    declared = [constant.name.name for constant in declarations]
    for name in guide:
        if name not in declared:
            raise ConstantError(f"the guide names no constant of the model: '{name}'{suggestion(str(name), declared)}")
    assert document
    changed = checked_model(document, {**model.constants, **guide})
    if changed.variables != model.variables:
        raise ConstantError("a guide may change rates and probabilities, but no variable's range or initial value")
    return changed
