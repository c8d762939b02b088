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
BLUE, ORANGE, GREEN, RED, GREY, INK = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#8a93a0", "#1c2430"
WIDTH = 7.2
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
    title: str
    reading: str  # how to read the figure


class NotebookFigure(Figure):
    """Displays in a notebook also when pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        stream = io.BytesIO()
        self.savefig(stream, format="png", dpi=110)
        return stream.getvalue()


class Sheet:
    """Where a figure goes: into the user's axes, or else into a figure of its own."""

    def __init__(self, axes: Axes | None = None) -> None:
        self._is_own = axes is None
        self._axes = axes

    def open(self, height: float = 3.6) -> Axes:
        self._axes = self._axes or NotebookFigure((WIDTH, height), layout="constrained").add_subplot()
        return self._axes

    @property
    def figure(self) -> Figure:
        return cast(Figure, self.open().figure.figure)  # the first may be a subfigure

    def legend(self, **style: Any) -> None:
        if self._is_own:
            self.figure.legend(
                loc="outside upper left", **{"ncols": 2, "columnspacing": 1.2, "handletextpad": 0.5} | style
            )
        else:
            self.open().legend(**style)

    def warn(self, text: str) -> None:
        """A figure is often passed on without its caption, so it carries its own warning."""
        self.open().set_title(text, loc="right", color=RED, fontweight="bold", fontsize=10)


def logarithms(values: object) -> np.ndarray:
    """Matplotlib's own logarithmic axis overflows on hundreds of decades, so figures plot these."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log10(np.array(values, float))


class _RoundTicks(Locator):
    """Powers of ten; or with less room, also two and five times those; or with less still, any round numbers."""

    def __call__(self) -> list[float]:
        low, high = sorted(self.axis.get_view_interval()) if self.axis else (0.0, 1.0)
        if high - low > 2.2:
            return list(np.asarray(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]).tick_values(low, high)))
        base = math.floor(low)
        if high - low > 0.9:
            return [power + math.log10(digit) for power in range(base, base + 4) for digit in (1, 2, 5)]
        numbers = np.asarray(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(10 ** (low - base), 10 ** (high - base)))
        return list(base + np.log10(numbers[numbers > 0]))


def _power(logarithm: float, _: object) -> str:
    exponent = math.floor(logarithm + 1e-12)
    if -3 <= exponent <= 3:
        return f"{10**logarithm:.10g}"
    return f"{10 ** (logarithm - exponent):.10g}e{exponent}"


def label_logarithms(axis: Axis) -> None:
    axis.set(major_locator=_RoundTicks(), major_formatter=FuncFormatter(_power))


def in_units(largest: float) -> tuple[float, str]:
    """A power of ten to divide by, and its words for an axis. Matplotlib's own scaling fails near 1e-300."""
    exponent = int(f"{largest:e}".partition("e")[2] or 0)
    if -2 <= exponent <= 3:
        return (1.0, "")
    return (10.0**exponent, f" (\u00d7 1e{exponent})")
