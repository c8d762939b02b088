"""What all figures share: colours, size, and the words that go with one."""

import io
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay apart under colour blindness.
BLUE, ORANGE, GREEN, RED, GREY, INK = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#8a93a0", "#1c2430"
WIDTH = 7.2
STYLE = {
    "font.size": 10.0,
    "text.parse_math": False,  # a user's $ is a dollar sign
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "legend.frameon": False,
    "legend.fontsize": 9.0,
}


class Drawing(NamedTuple):
    title: str
    figure: Figure
    reading: str  # how to read it


class NotebookFigure(Figure):
    """Displays in a notebook also when pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        stream = io.BytesIO()
        self.savefig(stream, format="png", dpi=110)
        return stream.getvalue()


def canvas(height: float = 3.6) -> tuple[Figure, Axes]:
    figure = NotebookFigure((WIDTH, height), layout="constrained")
    return figure, figure.add_subplot()


def legend(figure: Figure) -> None:
    figure.legend(loc="outside upper left", ncols=2, columnspacing=1.2, handletextpad=0.5)


def in_units(largest: float) -> tuple[float, str]:
    """A power of ten to divide by, and its words for an axis. Matplotlib's own scaling fails near 1e-300."""
    exponent = int(f"{largest:e}".partition("e")[2] or 0)
    return (1.0, "") if -2 <= exponent <= 3 else (10.0**exponent, f" (\u00d7 1e{exponent})")
