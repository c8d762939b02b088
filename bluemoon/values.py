"""The values that models hold and that answers consist of."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

Scalar = bool | int | float


class Interval(NamedTuple):
    """A closed interval, which can be unpacked like a pair.

    Attributes
    ----------
    low : float
        The lower end.
    high : float
        The upper end, which may be infinite.

    Examples
    --------
    >>> low, high = bluemoon.Interval(0.9e-9, 1.1e-9)
    >>> high
    1.1e-09
    """

    low: float
    high: float

    def holds(self, value: float) -> bool:
        """Tell whether a number lies in the interval.

        Parameters
        ----------
        value : float
            The number to look for.

        Returns
        -------
        bool
            True if it lies between the ends, or is one of them.

        Examples
        --------
        >>> bluemoon.Interval(0.9e-9, 1.1e-9).holds(1e-9)
        True
        """
        return self.low <= value <= self.high


class _Entry(Mapping[str, Any]):
    """A record whose fields can also be read as in the JSON, by their names."""

    def __getitem__(self, key: str) -> Any:
        return vars(self)[key]

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self))

    def __len__(self) -> int:
        return len(vars(self))


@dataclass(frozen=True, eq=False)
class Route(_Entry):
    """One way in which the event comes about, as listed in `Result.routes`.

    It can also be read like its JSON, as in ``route["share"]``.

    Attributes
    ----------
    share : float
        The part of the value that is due to this route, from 0 to 1.
    summary : str
        What happens along it, in words.
    path : list of dict
        A typical path from the start to the goal. Each state maps the names of the variables to their values.
    single_point : bool
        Whether it is a single point of failure: one change of one part leads from the start to the goal.

    Examples
    --------
    >>> model = bluemoon.load(bluemoon.examples()["five_states"], constants={"p": 0.5})
    >>> route = model.solve("P=? [ F x=4 ]", explain=True).routes[0]
    >>> round(route.share, 2), route.path[-1]
    (1.0, {'x': 4})
    """

    share: float
    summary: str
    path: list[dict[str, Scalar]]
    single_point: bool = False


@dataclass(frozen=True, eq=False)
class Sensitivity(_Entry):
    """The effect of one constant on the value, as listed in `Result.sensitivity`.

    It can also be read like its JSON, as in ``entry["elasticity"]``.

    Attributes
    ----------
    name : str
        The name of the constant, or a text such as "1-cover" for the complement of a probability near 1.
    elasticity : float or None
        1% more of the constant gives so many per cent more of the value. None means that this is not known.
    interval : Interval or None
        An interval for the elasticity. It is None if that is exact to four digits, or not known.

    Examples
    --------
    >>> model = bluemoon.load(bluemoon.examples()["five_states"], constants={"p": 0.5})
    >>> (entry,) = model.solve("P=? [ F x=4 ]", explain=True).sensitivity
    >>> entry.name, round(entry.elasticity, 4), entry.interval
    ('p', 3.0, None)
    """

    name: str
    elasticity: float | None
    interval: Interval | None = None


@dataclass(frozen=True, eq=False)
class EventImportance(_Entry):
    """What one basic event of a fault tree means for the top, as listed in `Result.events`.

    All figures are for one moment: the end of the mission, or the long run. An event counts as failed only if it has
    failed by itself, and not through a dependency. It can also be read like its JSON, as in ``event["birnbaum"]``.

    Attributes
    ----------
    name : str
        The name of the event.
    probability : float or None
        The probability that it has failed. It is None for an event that cannot change the top, or that is sure to
        have failed from the start.
    fussell_vesely : float or None
        The share by which the top's probability is lower while this event works.
    birnbaum : float or None
        The top's probability given that the event has failed, less that given that it works. Both measures are None
        if one of these two cases cannot occur, or if the two probabilities agree in their first twelve digits.
    single_point : bool
        Whether its failure alone can fail the top.

    Examples
    --------
    >>> tree = bluemoon.loads("toplevel T; T and A B; A prob=0.1; B prob=0.2;")
    >>> event = tree.solve('P=? [ F "failed" ]', explain=True).events[0]
    >>> event.name, round(event.birnbaum, 9), round(event.fussell_vesely, 9)
    ('A', 0.2, 1.0)
    """

    name: str
    probability: float | None
    fussell_vesely: float | None
    birnbaum: float | None
    single_point: bool


@dataclass(frozen=True)
class CommunicatingClass:
    """States that can all be reached from each other, as listed in `Chain.classes`.

    Attributes
    ----------
    states : list of int
        Their numbers, which are the rows of `Chain.states` and `Chain.matrix`.
    closed : bool
        Whether the class is never left. Its states are then recurrent, and otherwise transient.
    period : int or None
        The greatest common divisor of the numbers of steps in which a state can return to itself. It is 1 in
        continuous time, and None for a state that is left for good at its first step.

    Examples
    --------
    >>> bluemoon.from_matrix([[0, 1], [1, 0]], kind="dtmc").chain().classes
    [CommunicatingClass(states=[0, 1], closed=True, period=2)]
    """

    states: list[int]
    closed: bool
    period: int | None


def complement_of(name: str) -> str:
    """Return the name of the `Sensitivity` to one minus a constant."""
    return f"1-{name}"
