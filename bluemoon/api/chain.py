"""The public view of an explicit chain."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

from bluemoon.values import CommunicatingClass

if TYPE_CHECKING:
    import numpy as np
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from scipy import sparse

    from bluemoon.chains.chain import ExplicitChain


class Chain:
    """The reachable states of a model and its transitions, as `Model.chain` returns them.

    The states are numbered in the order of discovery. The arrays are the model's own, so copy one before changing it.

    Attributes
    ----------
    kind : {"dtmc", "ctmc"}
        Whether time is discrete or continuous.
    matrix : scipy.sparse.csr_array
        The probability or rate from each state (row) to each other (column). The diagonal holds self-loops, not the
        negative sums of a generator.
    variables : tuple of str
        The names of the columns of `states`.
    states : numpy.ndarray
        A row of integers for each state. A bool is 0 or 1.
    initial : numpy.ndarray
        The numbers of the initial states.
    labels : dict of str to numpy.ndarray
        A boolean mask over the states for each label, "init" and "deadlock" included.
    classes : list of CommunicatingClass
        The communicating classes, each with its `states`, whether it is `closed`, and its `period`.
    absorbing : numpy.ndarray
        The numbers of the states that are never left.

    Examples
    --------
    >>> chain = bluemoon.load(bluemoon.examples()["five_states"]).chain()
    >>> chain.matrix.shape
    (5, 5)
    >>> chain.variables, chain.states[chain.labels["goal"]].tolist()
    (('x',), [[4]])
    """

    def __init__(self, chain: ExplicitChain) -> None:
        self._chain = chain

    @property
    def kind(self) -> str:
        """Whether time is discrete, "dtmc", or continuous, "ctmc"."""
        return self._chain.model.kind

    @property
    def matrix(self) -> sparse.csr_array:
        """The probabilities or rates. The diagonal holds self-loops, not a generator's negative sums."""
        return self._chain.matrix

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the columns of `states`."""
        return tuple(variable.name for variable in self._chain.layout.variables)

    @cached_property
    def states(self) -> np.ndarray:
        """A row of integers for each state. A bool is 0 or 1."""
        return self._chain.layout.unpack(self._chain.packed)

    @property
    def initial(self) -> np.ndarray:
        """The numbers of the initial states."""
        return self._chain.initial

    @cached_property
    def labels(self) -> dict[str, np.ndarray]:
        """A boolean mask for each label, `init` and `deadlock` included."""
        return self._chain.all_labels

    @cached_property
    def classes(self) -> list[CommunicatingClass]:
        """The communicating classes, in the order of their first states."""
        from bluemoon.chains.classes import classes_of

        return classes_of(self._chain)

    @property
    def absorbing(self) -> np.ndarray:
        """The numbers of the states that are never left."""
        return (self._chain.leaving == 0).nonzero()[0]

    def figure(self, *, ax: Axes | None = None) -> Figure:
        """Draw the chain as a graph, with a disc for each state and an arrow for each transition.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Axes to draw into. By default, a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The new figure, or that of `ax`.

        Raises
        ------
        OptionError
            If `ax` is not one Axes.
        PropertyError
            If the chain has more than 40 states.

        Examples
        --------
        >>> figure = bluemoon.load(bluemoon.examples()["five_states"]).chain().figure()
        >>> figure.savefig("five_states.png")
        """
        from bluemoon.report.drawings import figure_of_chain

        return figure_of_chain(self._chain, ax)

    def _repr_html_(self) -> str:
        from bluemoon.report.portraits import chain_html

        return chain_html(self._chain, self.classes)

    def __repr__(self) -> str:
        return f"<Chain: {self.kind.upper()} of {self._chain.size:,} states and {self.matrix.nnz:,} transitions>"
