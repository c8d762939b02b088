"""A progress bar on standard error."""

import datetime

from rich.console import Console
from rich.progress import BarColumn, SpinnerColumn, TextColumn
from rich.progress import Progress as Display

from bluemoon.support.monitor import Progress

_TITLES = {
    "compile": "Compiling",
    "build": "Building",
    "importance": "Deriving importance",
    "thresholds": "Pilots",
    "simulation": "Simulating",
    "solve": "Solving",
    "explanation": "Explaining",
    "drawing": "Drawing",
}
_FULL_BAR = 1.001  # a little over the greatest fraction, since Rich stops the spinner of a task that is complete
_MOST_SECONDS_SHOWN = 1e7  # nearly four months, from where the exact time is of no interest


class ProgressBar:
    """A line with a spinner, the stage, a bar and some words. The bar pulses while the fraction done is unknown."""

    def __init__(self) -> None:
        self._display = Display(
            SpinnerColumn(),
            TextColumn("[bold]{task.description}"),
            BarColumn(bar_width=20),
            TextColumn("{task.fields[text]}", markup=False),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._task = self._display.add_task("", total=None, text="")
        self._has_total = False

    def show(self, progress: Progress) -> None:
        needs_total = progress.fraction is not None
        if needs_total != self._has_total:  # a bar with a total cannot go back to pulsing, so it is replaced
            self._display.remove_task(self._task)
            self._task = self._display.add_task("", total=_FULL_BAR if needs_total else None, text="")
            self._has_total = needs_total
        remarks = [progress.detail, _time_left(progress.seconds_left)]
        self._display.update(
            self._task,
            description=_TITLES.get(progress.stage, "Working"),
            completed=progress.fraction,
            text=", ".join(remark for remark in remarks if remark),
        )
        self._display.start()

    def hide(self) -> None:
        if self._display.live.is_started:
            self._display.stop()


def _time_left(seconds: float | None) -> str:
    if seconds is None:
        return ""
    if seconds < _MOST_SECONDS_SHOWN:
        return f"{datetime.timedelta(seconds=round(seconds))} left"
    return "months left"
