"""A model once it is checked: typed, with constants folded and renamings expanded, and free of any one syntax."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from bluemoon.errors import Place
from bluemoon.model.automaton import Automaton
from bluemoon.model.expressions import INT_MAX, INT_MIN, Expression, Rewards, Type, show
from bluemoon.model.fault_tree import FaultTree
from bluemoon.values import Scalar

BUILT_IN_LABELS = ("init", "deadlock")
HIDDEN = "#"  # begins the names of variables that the user did not declare
MONITOR = f"{HIDDEN}monitor"  # the module and the name of a variable that follows an LTL formula
FROZEN = f"{HIDDEN}frozen "  # begins the names of variables that slicing has left out


@dataclass(frozen=True)
class Variable:
    """A state variable, which takes the whole numbers from `low` to `high`.

    A bool has the range 0..1, and an unbounded int that of 32 bits. A global has no module.
    """

    name: str
    type: Type
    low: int
    high: int
    initial: int = 0
    module: str | None = None

    @property
    def bounds(self) -> tuple[int, int]:
        """The least and the greatest value."""
        return self.low, self.high

    @property
    def bounded(self) -> bool:
        """Whether the model limits it on both sides."""
        return self.low != INT_MIN and self.high != INT_MAX

    @property
    def stem(self) -> str:
        """Its name without a number at the end, which like parts mostly share."""
        return self.name.rstrip("0123456789_[]")

    @property
    def is_frozen(self) -> bool:
        """Whether slicing has left it out."""
        return self.name.startswith(FROZEN)

    @property
    def is_declared(self) -> bool:
        """Whether the user knows it, which is not so for a clock's flag or for a monitor."""
        return self.module not in (HIDDEN, MONITOR)

    def typed(self, number: int) -> Scalar:
        """The value, a bool or an int, that a state's number for this variable stands for."""
        if self.type is Type.BOOL:
            return bool(number)
        return int(number)

    def describe(self, number: int) -> str:
        """The variable with a value, as in `busy=true`."""
        return f"{self.name}={show(self.typed(number))}"


@dataclass(frozen=True, slots=True)
class Assignment:
    """The `(x'=value)` of an update. `variable` is a position among the model's variables."""

    place: Place
    variable: int
    value: Expression


@dataclass(frozen=True, slots=True)
class Update:
    """One branch of a command: its probability or rate, and the assignments that it makes all at once."""

    weight: Expression
    assignments: tuple[Assignment, ...]


class Objection(NamedTuple):
    """A fault that only a state can reveal. Where the condition holds, the command's weights are NaN."""

    condition: Expression
    reason: str
    is_unbalanced: bool = False  # whether the fault is that probabilities do not sum to 1


@dataclass(frozen=True, slots=True, eq=False)
class Command:
    """A guarded command: in a state where the guard holds, one of the updates can happen."""

    place: Place
    module: str
    guard: Expression
    updates: tuple[Update, ...]
    objections: tuple[Objection, ...] = ()

    @property
    def weights(self) -> list[Expression]:
        """The probability or rate of each update."""
        return [update.weight for update in self.updates]

    @property
    def assignments(self) -> list[Assignment]:
        """The assignments of all its updates."""
        return [assignment for update in self.updates for assignment in update.assignments]

    @property
    def written(self) -> set[int]:
        """The variables that it may change."""
        return {assignment.variable for assignment in self.assignments}


@dataclass(frozen=True)
class Synchronisation:
    """A *way* in which the model can move: one enabled command of each part fires, all at once.

    The parts write different variables. Commands that synchronise with nothing make a way with a single part.
    """

    action: str
    parts: tuple[tuple[Command, ...], ...]

    @property
    def commands(self) -> list[Command]:
        return [command for part in self.parts for command in part]

    @property
    def update_counts(self) -> list[int]:
        """The number of updates in each part. Their product is the number of the way's outcomes."""
        return [sum(len(command.updates) for command in part) for part in self.parts]

    def mapped(self, change: Callable[[Command], Command]) -> "Synchronisation":
        """The same way, with each command replaced by what `change` makes of it."""
        parts = [tuple(map(change, part)) for part in self.parts]
        return Synchronisation(self.action, tuple(parts))


@dataclass(frozen=True)
class RewardItem:
    """One line of a reward structure: the `value` is earned where the `guard` holds.

    `action` is None for a state reward. For a transition reward it is the action, which is empty for unlabelled
    commands.
    """

    place: Place
    action: str | None
    guard: Expression
    value: Expression


@dataclass(frozen=True, eq=False)
class RewardStructure(Rewards):
    """A `rewards ... endrewards` block, whose items add up."""

    name: str | None
    items: tuple[RewardItem, ...] = ()

    @property
    def state_items(self) -> list[RewardItem]:
        return [item for item in self.items if item.action is None]

    @property
    def transition_items(self) -> list[RewardItem]:
        return [item for item in self.items if item.action is not None]


@dataclass(frozen=True, eq=False, kw_only=True)
class RewardSide(RewardStructure):
    """The sizes of those rewards of a `whole` structure that have this `sign`: its gains, or its losses."""

    whole: RewardStructure
    sign: int


@dataclass(frozen=True, eq=False)
class CheckedModel:
    """A model whose names are resolved and whose expressions have types.

    `names` holds what each constant, formula and variable stands for. `initial` is the condition of `init ... endinit`.
    Without one there is a single initial state, in which each variable has its own initial value.
    """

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
    free_ints: frozenset[str] = frozenset()  # the int constants on which no range or initial value depends
    tree: FaultTree | None = None

    @property
    def actions(self) -> list[str]:
        """The names of the actions. Compiled code knows an action by its position here."""
        return sorted({synchronisation.action for synchronisation in self.synchronisations})


def valuation_of(variables: Sequence[Variable], numbers: Sequence[int]) -> list[Scalar]:
    """A state's numbers as the bools and ints that the interpreter takes."""
    return [variable.typed(number) for variable, number in zip(variables, numbers, strict=True)]


def describe_state(variables: Sequence[Variable], numbers: Sequence[int]) -> str:
    """A state as messages show it, such as `(x=3, busy=true)`. Hidden variables are left out."""
    shown = [
        variable.describe(number)
        for variable, number in zip(variables, numbers, strict=True)
        if not variable.name.startswith(HIDDEN)
    ]
    return f"({', '.join(shown)})"
