"""What all figures share: colours, size, and the words that go with one."""

import io
import math
from typing import Any, NamedTuple, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, Locator, MaxNLocator

# Okabe and Ito's colours, which stay apart under colour blindness.
BLUE = "#0072b2"
ORANGE = "#e69f00"
GREEN = "#009e73"
RED = "#d55e00"
# Two neutral ones, for what is in the background and for what is as plain as text.
GREY = "#8a93a0"
INK = "#1c2430"
_WIDTH = 7.2  # in inches, about that of the text on a report
_ROUND_STEPS = [1, 2, 5, 10]  # between ticks, times a power of ten
NOT_CONVERGED = "not converged"
STYLE = {
    "font.size": 10.0,
    "text.parse_math": False,  # a user's $ is a dollar sign
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "legend.frameon": False,
    "legend.fontsize": 9.0,
}


class Caption(NamedTuple):
    """The words that a report sets above a figure."""

    title: str
    reading: str  # how to read the figure


class NotebookFigure(Figure):
    """A figure that displays in a notebook also when pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        stream = io.BytesIO()
        self.savefig(stream, format="png", dpi=110)
        return stream.getvalue()


class Sheet:
    """Where a figure goes: into the user's axes, or else into a figure of its own."""

    def __init__(self, axes: Axes | None = None) -> None:
        self._has_own_figure = axes is None
        self._axes = axes

    def open(self, height: float = 3.6) -> Axes:
        """The axes to draw into. If there are none yet, they are made in a figure of this height in inches."""
        if self._axes is None:
            figure = NotebookFigure((_WIDTH, height), layout="constrained")
            self._axes = figure.add_subplot()
        return self._axes

    @property
    def figure(self) -> Figure:
        return cast(Figure, self.open().figure.figure)  # the first may be a subfigure

    def legend(self, **style: Any) -> None:
        """Add a legend: above a figure of our own, or else within the user's axes."""
        if self._has_own_figure:
            compact = {"ncols": 2, "columnspacing": 1.2, "handletextpad": 0.5}
            self.figure.legend(loc="outside upper left", **(compact | style))
        else:
            self.open().legend(**style)

    def warn(self, text: str) -> None:
        """Write a warning into the figure itself, since that is often passed on without its caption."""
        self.open().set_title(text, loc="right", color=RED, fontweight="bold", fontsize=10)


def logarithms(values: object) -> np.ndarray:
    """The logarithms to base 10, which figures plot since Matplotlib's log axis overflows on hundreds of decades."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log10(np.array(values, float))


def label_logarithms(axis: Axis) -> None:
    """Make an axis on which `logarithms` are plotted show the numbers themselves."""
    axis.set(major_locator=_RoundTicks(), major_formatter=FuncFormatter(_tick_label))


class _RoundTicks(Locator):
    """Puts ticks at the logarithms of round numbers.

    Those are powers of ten; or with less room, also two and five times those; or with less still, any round numbers.
    """

    def __call__(self) -> list[float]:
        view = self.axis.get_view_interval() if self.axis else (0.0, 1.0)
        low, high = sorted(view)
        decades = high - low
        if decades > 2.2:  # so that at least two powers of ten are in view
            exponents = MaxNLocator(6, integer=True, steps=_ROUND_STEPS).tick_values(low, high)
            return list(np.asarray(exponents))
        base = math.floor(low)
        if decades > 0.9:  # and here at least two of those multiples
            return [exponent + math.log10(digit) for exponent in range(base, base + 4) for digit in (1, 2, 5)]
        locator = MaxNLocator(5, steps=_ROUND_STEPS)
        mantissas = np.asarray(locator.tick_values(10 ** (low - base), 10 ** (high - base)))
        return list(base + np.log10(mantissas[mantissas > 0]))


def _tick_label(logarithm: float, _position: object) -> str:
    """The number that has this logarithm, as in 0.002 or 5e-12."""
    exponent = math.floor(logarithm + 1e-12)  # rounding may have left a whole number just short
    if -3 <= exponent <= 3:
        return f"{10**logarithm:.10g}"
    return f"{10 ** (logarithm - exponent):.10g}e{exponent}"


class Unit(NamedTuple):
    """A power of ten to divide an axis's numbers by, and the `suffix` that says so in its label."""

    size: float
    suffix: str


def unit_for(typical: float) -> Unit:
    """The unit in which numbers like this one are short. Matplotlib's own scaling fails near 1e-300."""
    _, _, written_exponent = f"{typical:e}".partition("e")
    exponent = int(written_exponent or 0)  # infinity has none
    if -2 <= exponent <= 3:
        return Unit(size=1.0, suffix="")
    return Unit(size=10.0**exponent, suffix=f" (\u00d7 1e{exponent})")
