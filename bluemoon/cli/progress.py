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
}


class ProgressBar:
    def __init__(self) -> None:
        columns = (
            SpinnerColumn(),
            TextColumn("[bold]{task.description}"),
            BarColumn(20),
            TextColumn("{task.fields[text]}", markup=False),
        )
        self._display = Display(
            *columns, console=Console(stderr=True), transient=True, redirect_stdout=False, redirect_stderr=False
        )
        self._task = self._display.add_task("", total=None, text="")
        self._measured = False

    def show(self, progress: Progress) -> None:
        if self._measured != (progress.fraction is not None):  # a bar with a total cannot go back to pulsing
            self._display.remove_task(self._task)
            self._measured = not self._measured
            self._task = self._display.add_task("", total=1.001 if self._measured else None, text="")
        left = progress.seconds_left
        if left is None:
            remaining = ""
        elif left < 1e7:
            remaining = f"{datetime.timedelta(seconds=round(left))} left"
        else:
            remaining = "months left"
        text = ", ".join(filter(None, (progress.detail, remaining)))
        self._display.update(
            self._task, description=_TITLES.get(progress.stage, "Working"), completed=progress.fraction, text=text
        )
        self._display.start()

    def hide(self) -> None:
        if self._display.live.is_started:
            self._display.stop()
