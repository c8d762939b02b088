"""What goes back to the user. Pickled results name this module, so it keeps its place."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING

from bluemoon import option_values, options
from bluemoon.errors import PropertyError
from bluemoon.findings import Details, Finding
from bluemoon.model.checked import MONITOR
from bluemoon.options import FigureName
from bluemoon.support.formatting import as_in_prism
from bluemoon.values import Interval as Interval

if TYPE_CHECKING:
    import numpy as np
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# These do not fit in one cell of a table.
_NESTED: tuple[str, ...] = ("constants", "distribution", "interval", "thresholds", "seconds", "warnings")
_NESTED += ("routes", "sensitivity", "events")


class Background:
    """Where the first release pickled a result's details."""


@dataclass(frozen=True)
class Result(Finding):
    """The answer to one query.

    The fields are the keys of the command line's JSON, and are None where they do not apply. ``float(result)`` is the
    value, or NaN if there is none. ``bool(result)`` is the verdict on a requirement such as ``P<1e-9 [...]``.

    Attributes
    ----------
    property : str or None
        The text of the property, or the title of a distribution.
    name : str or None
        The property's name, if it has one.
    constants : mapping of str to bool, int or float
        The constants of the model and of the property that were given values from outside.
    value : float, int, bool, tuple of float, or None
        The number, or the verdict on a requirement. Over several initial states it is the pair of the least and the
        greatest number.
    status : {"ok", "stopped", "not_seen", "undecided", "lower_bound", "underflow", "error"}
        How the computation ended.

        - "ok": the result is complete.
        - "stopped": it fell short of the precision, and `value` is the one so far, if there is any.
        - "not_seen": no run reached the goal, or none did within the states that were explored.
        - "undecided": the threshold of a requirement lies inside the interval.
        - "lower_bound": a guided exploration left its bounds apart, and `value` is the lower one.
        - "underflow": the value is positive, but too small for a double.
        - "error": see `error`. Only the command line gives this, since the library raises an exception.
    distribution : list of (dict, float), or None
        For `Model.distribution` and `print` filters, the states with their numbers. Each state maps the names of the
        variables to their values.
    truncated : float or None
        The weight of the runs that were cut off at the step limit, or of the states that a guided distribution leaves
        out.
    interval : Interval or None
        The confidence interval or, if `confidence` is None, bounds that are certain. Under a requirement, it is that
        of the number behind the verdict.
    confidence : float or None
        The confidence of `interval`, such as 0.95.
    converged : bool
        Whether the value can be trusted to the precision that was asked for.
    exact : float or None
        With ``validate=True``, the exact value, or a lower bound on it that has settled.
    method : str or None
        What found the value: "numerical", "modular", "guided", "restart", "effort", "weighted", "particles" or
        "montecarlo".
    importance : str or None
        The strategy that gave the importance function. For ``strategy="auto"``, it is the one that was chosen.
    thresholds : list of (float, int), or None
        The importance value and the splitting factor of each threshold.
    states : int or None
        The number of reachable states, if the whole chain was built, or follows from independent parts.
    transitions : int or None
        The number of transitions of that chain.
    samples : int or None
        The number of independent samples.
    steps : int or None
        The number of simulated transitions, those of the pilots included.
    seed : int or None
        The seed, with which the same call gives the same result again.
    seconds : mapping of str to float
        The time in "total", and in the stages "build", "importance", "thresholds", "simulation", "solve",
        "explanation" and "compile". Two results that differ only here are equal.
    warnings : list of str
        What may be wrong, and notes on the choice of method.
    error : str or None
        The text of the error, if the status is "error".
    routes : list of Route, or None
        With ``explain=True``, the ways in which the event comes about, the largest share first. For a fault tree
        they are its minimal cut sets, whose shares may overlap.
    sensitivity : list of Sensitivity, or None
        With ``explain=True``, the effect of each constant on the value.
    events : list of EventImportance, or None
        With ``explain=True``, the importance of each basic event of a fault tree, the greatest first.

    Examples
    --------
    >>> model = bluemoon.load(bluemoon.examples()["five_states"], constants={"p": 0.5})
    >>> result = model.solve("P=? [ F x=4 ]")
    >>> result.value, result.status, result.method, result.states
    (0.25, 'ok', 'numerical', 5)
    >>> bool(model.solve("P<0.1 [ F x=4 ]"))
    False
    """

    def __bool__(self) -> bool:
        """A verdict is as true as its value, so that `assert model.solve("P>0.5 [...]")` means what it says."""
        asks_for_verdict = self.details.is_verdict or self.status == "undecided"
        if asks_for_verdict and self.value is None:
            raise PropertyError(f"this result has no verdict, since its status is '{self.status}'")
        return self.value is not False

    def importance_vector(self) -> np.ndarray:
        """Give the importance function that this estimate used.

        Returns
        -------
        numpy.ndarray
            A number for each state of `Model.chain`. The values in `thresholds` refer to these.

        Raises
        ------
        PropertyError
            If the result is no estimate on the whole explicit chain, or is a pickled copy of one.

        Examples
        --------
        >>> bluemoon.load(bluemoon.examples()["five_states"]).estimate(strategy="bfs", seed=1).importance_vector()
        array([0., 1., 0., 2., 3.])
        """
        sampling = self.details.main
        simulator = sampling.setup.on_chain if sampling else None
        if not simulator:
            raise PropertyError("only an estimate made on an explicit chain, in this process, has an importance vector")
        chain = simulator.passage.chain
        if any(variable.module == MONITOR for variable in chain.model.variables):
            raise PropertyError("under an LTL formula, a state's importance also depends on the path so far")
        if any(variable.is_frozen for variable in chain.model.variables):
            raise PropertyError("this estimate left variables out; for the whole chain, name the engine 'explicit'")
        return simulator.importance.values[: chain.size].copy()

    def figure(self, name: FigureName | None = None, *, ax: Axes | None = None) -> Figure:
        """Draw a figure of this result.

        Parameters
        ----------
        name : str, optional
            One of the names that `bluemoon.figure` lists. The default is the first that applies.
        ax : matplotlib.axes.Axes, optional
            Axes to draw into. By default, a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The new figure, or that of `ax`.

        Raises
        ------
        OptionError
            If there is no figure of that name, or `ax` is not one Axes.
        PropertyError
            If the figure does not apply to this result.

        Examples
        --------
        >>> result = bluemoon.load(bluemoon.examples()["five_states"]).estimate(seed=1)
        >>> result.figure("tree").axes[0].get_ylabel()
        'importance'
        """
        return _figure([self], name, ax)

    def _repr_html_(self) -> str:
        return _html_table([self])

    def to_row(self) -> dict[str, object]:
        """Flatten the result into a row for a table.

        Returns
        -------
        dict
            A key for each constant, and for each field that holds one value. The interval becomes "low" and "high",
            and "seconds" is the total. A constant that is named like one of these gets the prefix "const_".

        Examples
        --------
        >>> model = bluemoon.load(bluemoon.examples()["five_states"], constants={"p": 0.5})
        >>> row = model.solve("P=? [ F x=4 ]").to_row()
        >>> row["p"], row["value"], row["status"]
        (0.5, 0.25, 'ok')
        """
        cells = {field.name: getattr(self, field.name) for field in fields(self) if field.name not in _NESTED}
        cells["low"], cells["high"] = self.interval or (None, None)
        cells["seconds"] = self.seconds["total"]
        constants: dict[str, object] = {}
        for name, value in self.constants.items():
            column = f"const_{name}" if name in cells else name
            constants[column] = value
        return constants | cells

    def to_dict(self) -> dict[str, object]:
        """Convert the result to data that can be written as strict JSON.

        Returns
        -------
        dict
            A key for each field, as ``--json`` prints it. Tuples become lists, and numbers that are not finite become
            "Infinity", "-Infinity" and "NaN".

        Examples
        --------
        >>> bluemoon.load(bluemoon.examples()["five_states"]).solve("1/0").to_dict()["value"]
        'Infinity'
        """
        return {field.name: _json_data(getattr(self, field.name)) for field in fields(self)}

    def __setstate__(self, state: dict[str, object]) -> None:
        """Restore a pickled result. One of the first release has a `Background` in place of its details."""
        background = state.pop("_background", Background())
        old_details = {name: value for name, value in vars(background).items() if name != "story"}
        vars(self).update({"details": Details(**old_details)} | state)


class Repetitions(list[Result]):
    """Independent estimates of one value, as `Model.estimate` returns them with `repeat`.

    It is a list of `Result`, which a notebook shows as one summary of them all.

    Examples
    --------
    >>> results = bluemoon.load(bluemoon.examples()["five_states"]).estimate(repeat=3, seed=1)
    >>> [result.seed for result in results]
    [1, 2, 3]
    """

    def figure(self, name: FigureName | None = None, *, ax: Axes | None = None) -> Figure:
        """Draw a figure of these results.

        Parameters
        ----------
        name : str, optional
            One of the names that `bluemoon.figure` lists. By default, the intervals are shown side by side.
        ax : matplotlib.axes.Axes, optional
            Axes to draw into. By default, a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The new figure, or that of `ax`.

        Raises
        ------
        OptionError
            If there is no figure of that name, or `ax` is not one Axes.
        PropertyError
            If the figure does not apply to these results.

        Examples
        --------
        >>> results = bluemoon.load(bluemoon.examples()["five_states"]).estimate(repeat=3, seed=1)
        >>> results.figure().axes[0].get_ylabel()
        'repetition'
        """
        return _figure(self, name, ax)

    def _repr_html_(self) -> str | None:
        if not self:
            return None
        return _html_table(self)


def repeated(estimate: Callable[[int], Finding], seed: object, repeat: object) -> Result | Repetitions:
    """Call `estimate` with the seed or, if `repeat` is given, with so many seeds counting up from it.

    Ctrl-C ends the repetitions too, and leaves those so far.
    """
    first_seed = option_values.seed_of(seed)
    if repeat is None:
        return result_of(estimate(first_seed))
    count = option_values.whole_number(repeat, "repeat", 1, options.MOST_REPETITIONS)
    results = Repetitions()
    for next_seed in range(first_seed, first_seed + count):
        result = result_of(estimate(next_seed))
        results.append(result)
        if result.details.interrupted:
            break
    return results


def result_of(finding: Finding) -> Result:
    return Result(**vars(finding))


def _figure(results: Sequence[Result], name: FigureName | None, axes: Axes | None) -> Figure:
    from bluemoon.report.drawings import figure_of

    return figure_of(results, name, axes)


def _html_table(results: Sequence[Result]) -> str:
    from bluemoon.report.summary import notebook_table

    return notebook_table(results)


def _json_data(value: object) -> object:
    """Rebuild the value from dicts, lists, and scalars that strict JSON allows."""
    if isinstance(value, float) and not math.isfinite(value):
        return as_in_prism(value)
    if isinstance(value, Mapping):
        return {key: _json_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_json_data(item) for item in value]
    return value
