"""A model once it is checked: typed, with constants folded and renamings expanded, and free of any one syntax."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from bluemoon.errors import Place
from bluemoon.model.automaton import Automaton
from bluemoon.model.expressions import INT_MAX, INT_MIN, Expression, Rewards, Type, show
from bluemoon.values import Scalar

BUILT_IN_LABELS = ("init", "deadlock")
HIDDEN = "#"  # begins the names of variables that the user did not declare
FROZEN = f"{HIDDEN}frozen "  # and of those that slicing has left out


@dataclass(frozen=True)
class Variable:
    """A bool has the range 0..1, and an unbounded int that of 32 bits. A global has no module."""

    name: str
    type: Type
    low: int
    high: int
    initial: int = 0
    module: str | None = None

    @property
    def bounded(self) -> bool:
        return self.low != INT_MIN and self.high != INT_MAX

    @property
    def is_frozen(self) -> bool:
        """Whether slicing has left it out."""
        return self.name.startswith(FROZEN)

    def typed(self, number: int) -> Scalar:
        if self.type is Type.BOOL:
            return bool(number)
        return int(number)


@dataclass(frozen=True, slots=True)
class Assignment:
    place: Place
    variable: int
    value: Expression


@dataclass(frozen=True, slots=True)
class Update:
    weight: Expression
    assignments: tuple[Assignment, ...]


class Objection(NamedTuple):
    """A fault that only a state can reveal. Where the condition holds, the command's weights are NaN."""

    condition: Expression
    reason: str
    is_unbalanced: bool = False  # whether the fault is that probabilities do not sum to 1


@dataclass(frozen=True, slots=True, eq=False)
class Command:
    place: Place
    module: str
    guard: Expression
    updates: tuple[Update, ...]
    objections: tuple[Objection, ...] = ()


@dataclass(frozen=True)
class Synchronisation:
    """Fires one enabled command of each part at once. The parts write different variables."""

    action: str
    parts: tuple[tuple[Command, ...], ...]

    @property
    def commands(self) -> list[Command]:
        return [command for part in self.parts for command in part]

    def mapped(self, change: Callable[[Command], Command]) -> "Synchronisation":
        return Synchronisation(self.action, tuple(tuple(map(change, part)) for part in self.parts))


@dataclass(frozen=True)
class RewardItem:
    """`action` is None for a state reward, and empty for unlabelled commands."""

    place: Place
    action: str | None
    guard: Expression
    value: Expression


@dataclass(frozen=True, eq=False)
class RewardStructure(Rewards):
    name: str | None
    items: tuple[RewardItem, ...] = ()


@dataclass(frozen=True, eq=False)
class CheckedModel:
    """`names` holds what each constant, formula and variable stands for. No `initial` means one initial state."""

    kind: str
    variables: tuple[Variable, ...]
    names: Mapping[str, Expression]
    labels: Mapping[str, Expression]
    synchronisations: tuple[Synchronisation, ...] = ()
    initial: Expression | None = None
    rewards: tuple[RewardStructure, ...] = ()
    constants: Mapping[str, Scalar] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    automaton: Automaton | None = None

    @property
    def actions(self) -> list[str]:
        return sorted({synchronisation.action for synchronisation in self.synchronisations})


def valuation_of(variables: Sequence[Variable], numbers: Sequence[int]) -> list[Scalar]:
    return [variable.typed(number) for variable, number in zip(variables, numbers, strict=True)]


def describe_state(variables: Sequence[Variable], numbers: Sequence[int]) -> str:
    pairs = [f"{variable.name}={show(variable.typed(n))}" for variable, n in zip(variables, numbers, strict=True)]
    return f"({', '.join(pair for pair in pairs if not pair.startswith(HIDDEN))})"
