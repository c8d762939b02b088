"""The declarations of PRISM model and property files, as parsed and not yet checked."""

from dataclasses import dataclass
from typing import TypeVar

from bluemoon.errors import Place, Source
from bluemoon.model.expressions import Expression, Name, Type

T = TypeVar("T")


@dataclass(frozen=True)
class ModelKind:
    """The keyword that gives the type of a model, as `dtmc` or `ctmc` whatever its spelling."""

    place: Place
    keyword: str


class NoChecks:
    """Stands for PRISM's -noprobchecks among a model's declarations."""


@dataclass(frozen=True)
class Constant:
    """`const type name = value;`. Without a value, it must be given one from outside."""

    name: Name
    type: Type
    value: Expression | None


@dataclass(frozen=True)
class Formula:
    """`formula name = value;`, a name for an expression."""

    name: Name
    value: Expression


@dataclass(frozen=True)
class LabelDefinition:
    """`label "name" = value;`, a name for a set of states."""

    name: Name
    value: Expression


@dataclass(frozen=True)
class Variable:
    """`name : [low..high] init initial;`. A bool and an unbounded int have no bounds."""

    name: Name
    type: Type
    bounds: tuple[Expression, Expression] | None
    initial: Expression | None


@dataclass(frozen=True, slots=True)
class Update:
    """`weight : (x'=1) & (y'=2)`. The weight is a probability or a rate, and each assignment a name and its value."""

    weight: Expression
    assignments: tuple[tuple[Name, Expression], ...]


@dataclass(frozen=True, slots=True)
class Command:
    """`[action] guard -> updates;`. The action may be empty."""

    place: Place
    action: str
    guard: Expression
    updates: tuple[Update, ...]


@dataclass(frozen=True)
class Module:
    """`module name ... endmodule`, with variables and commands of its own."""

    name: Name
    variables: tuple[Variable, ...]
    commands: tuple[Command, ...]


@dataclass(frozen=True)
class RenamedModule:
    """`module name = base [old=new, ...] endmodule`, a copy of another module under these pairs of names."""

    name: Name
    base: Name
    pairs: tuple[tuple[Name, Name], ...]


@dataclass(frozen=True)
class RewardItem:
    """`[action] guard : value;`, one line of a reward structure.

    `action` is None for a state reward, and empty for unlabelled commands.
    """

    place: Place
    action: str | None
    guard: Expression
    value: Expression


@dataclass(frozen=True)
class Rewards:
    """`rewards "name" ... endrewards`, a reward structure, which needs no name."""

    name: Name | None
    items: tuple[RewardItem, ...]


@dataclass(frozen=True)
class InitialStates:
    """`init condition endinit`, which makes every state initial that meets the condition."""

    place: Place
    condition: Expression


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Composition(Expression):
    """An operator of `system ... endsystem`: `||`, `|||`, `|[`, `/` or `<-`.

    Leaves are the names of modules, or the quoted names of systems. The `actions` are those that `|[` synchronises or
    that `/` hides. For `<-` they are old and new names by turns.
    """

    operator: str
    actions: tuple[Name, ...] = ()


@dataclass(frozen=True)
class System:
    """`system "name" body endsystem`, which says how the modules are composed."""

    place: Place
    name: Name | None
    body: Expression


@dataclass(frozen=True)
class Property:
    """`"name": value`. It begins at the offset `start`, and `text` is its expression as written, on one line."""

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
        """List the items of this class."""
        return [item for item in self.items if isinstance(item, kind)]
