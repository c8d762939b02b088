"""The declarations of PRISM model and property files, as parsed and not yet checked."""

from dataclasses import dataclass
from typing import TypeVar

from bluemoon.errors import Place, Source
from bluemoon.model.expressions import Expression, Name, Type

T = TypeVar("T")


@dataclass(frozen=True)
class ModelKind:
    place: Place
    keyword: str


class NoChecks:
    """Stands for PRISM's -noprobchecks among a model's declarations."""


@dataclass(frozen=True)
class Constant:
    name: Name
    type: Type
    value: Expression | None


@dataclass(frozen=True)
class Formula:
    name: Name
    value: Expression


@dataclass(frozen=True)
class LabelDefinition:
    name: Name
    value: Expression


@dataclass(frozen=True)
class Variable:
    name: Name
    type: Type
    bounds: tuple[Expression, Expression] | None
    initial: Expression | None


@dataclass(frozen=True, slots=True)
class Update:
    weight: Expression
    assignments: tuple[tuple[Name, Expression], ...]


@dataclass(frozen=True, slots=True)
class Command:
    place: Place
    action: str
    guard: Expression
    updates: tuple[Update, ...]


@dataclass(frozen=True)
class Module:
    name: Name
    variables: tuple[Variable, ...]
    commands: tuple[Command, ...]


@dataclass(frozen=True)
class RenamedModule:
    name: Name
    base: Name
    pairs: tuple[tuple[Name, Name], ...]


@dataclass(frozen=True)
class RewardItem:
    """`action` is None for a state reward, and empty for unlabelled commands."""

    place: Place
    action: str | None
    guard: Expression
    value: Expression


@dataclass(frozen=True)
class Rewards:
    name: Name | None
    items: tuple[RewardItem, ...]


@dataclass(frozen=True)
class InitialStates:
    place: Place
    condition: Expression


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Composition(Expression):
    """An operator of `system ... endsystem`: `||`, `|||`, `|[`, `/` or `<-`. Leaves are names or quoted names."""

    operator: str
    actions: tuple[Name, ...] = ()


@dataclass(frozen=True)
class System:
    place: Place
    name: Name | None
    body: Expression


@dataclass(frozen=True)
class Property:
    name: Name | None
    value: Expression
    start: int
    text: str


@dataclass(frozen=True)
class Document:
    """A parsed file: its top-level items in the order written."""

    source: Source
    items: tuple[object, ...]

    def all(self, kind: type[T]) -> list[T]:
        return [item for item in self.items if isinstance(item, kind)]
