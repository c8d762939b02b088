"""The thresholds, with their factors and the probabilities of climbing from each to the next."""

from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from bluemoon.findings import Finding
from bluemoon.report.figures.canvas import BLUE, ORANGE, Drawing, canvas, legend


def table(result: Finding) -> list[tuple[float, int, float]]:
    """Each threshold, its factor, and the pilot's probability of reaching the next one or the goal."""
    if not (main := result.details.main) or not (pilot := main.setup.pilot):
        return []
    splitting = main.setup.splitting
    columns = splitting.thresholds, splitting.factors, pilot.chances_between(splitting)[1:]
    return list(zip(*(column.tolist() for column in columns), strict=True))


def draw(result: Finding) -> Drawing | None:
    if not (rows := table(result)):
        return None
    (values, factors, chances), (figure, axes) = zip(*rows, strict=True), canvas(3.2)
    size = 30 if len(rows) < 40 else 8
    if result.method == "restart":
        axes.vlines(values, 1, factors, BLUE, linewidths=1)
        axes.scatter(values, factors, size, BLUE, label="splitting factor")
    axes.vlines(values, chances, 1, ORANGE, linewidths=1)
    axes.scatter(values, chances, size, ORANGE, marker="s", label="level-up probability")
    axes.axhline(1, color="black", linewidth=0.6)
    axes.set(xlabel="importance at the threshold", yscale="log")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if min(chances) > 0.01 else (1,)))
    axes.yaxis.set(major_formatter=FuncFormatter(lambda value, _: f"{value:g}"), minor_formatter=NullFormatter())
    legend(figure)
    reading = "Below the line is the probability, as the pilot found it, of getting from a threshold to the next one."
    if result.method == "restart":
        reading += (
            " Above it is the factor that makes up for the loss: the nearer to mirror images, the steadier the trees."
        )
    return Drawing("Thresholds", figure, reading)
