"""PRISM's -simpath: what it may ask for, and the table that it writes."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from bluemoon import options
from bluemoon.api.paths import SamplePath
from bluemoon.errors import OptionError, suggestion
from bluemoon.model.checked import Variable
from bluemoon.model.expressions import show
from bluemoon.support.formatting import as_in_prism

_SEPARATORS = {"space": " ", "tab": "\t", "comma": ","}
_KEYS = ("time", "repeat", "sep", "vars", "snapshot", "changes", "loopcheck", "probs", "rewards")
_ITEM = re.compile(r"(?:[^,(]|\([^)]*\)?)+")  # up to a comma that no parentheses enclose
_SLACK = 1e-9  # of the time between snapshots, so that rounding does not lose the last one


class PathRequest(NamedTuple):
    """The path that -simpath asks for, and how to write it."""

    file: str
    steps: int
    is_open: bool  # the path goes on to a time or a deadlock, and `steps` is only a limit
    time: float  # at which it ends, which may be infinite
    tries_for_deadlock: int  # the paths in which to look for one, or 0 if none is sought
    separator: str
    variables: Sequence[str] | None  # to show, where None means all
    snapshot: float | None  # the time between rows, in place of a row for each step
    only_changes: bool  # leave out the steps that change none of those variables


def path_request(details: str, file: str, step_limit: str | None) -> PathRequest:
    """Read the details of -simpath, such as "time=7.5,sep=comma". `step_limit` is the value of -simpathlen."""
    items = [item.strip() for item in _ITEM.findall(details)]
    lengths = [item for item in items if "=" not in item or item.startswith("time=")]
    if len(lengths) != 1 or not re.fullmatch(r"[0-9]+|deadlock|time=.*", lengths[0]):
        raise OptionError(f"-simpath needs one length: a number of steps, time=T or deadlock, not '{details}'")
    (length,) = lengths
    given = _values_by_key(items)
    time, snapshot = _time_and_snapshot(given)
    is_open = not length.isdecimal()
    written_steps: str | int = length
    if is_open:
        written_steps = step_limit or options.DEFAULT_PATH_LENGTH
    steps = options.whole_number(written_steps, "the steps of a path", 0, options.MOST_PATH_STEPS)
    tries = 0
    if length == "deadlock":
        tries = options.whole_number(given.get("repeat", 1), "repeat", 1, options.MOST_REPETITIONS)
    separator_name = options.choice(given.get("sep", "space"), list(_SEPARATORS), "separator")
    changes = options.choice(given.get("changes", "false"), ("true", "false"), "value of changes")
    variables = None
    if "vars" in given:
        variables = re.findall(r"[^\s,()]+", given["vars"])
    return PathRequest(
        file=file,
        steps=steps,
        is_open=is_open,
        time=time,
        tries_for_deadlock=tries,
        separator=_SEPARATORS[separator_name],
        variables=variables,
        snapshot=snapshot,
        only_changes=changes == "true",
    )


def _values_by_key(items: Sequence[str]) -> dict[str, str]:
    """The items of the form key=value, provided that they are supported."""
    given = {}
    for item in items:
        key, equals, value = item.partition("=")
        if equals:
            options.choice(key, _KEYS, "option of -simpath")
            given[key] = value
    for key in ("probs", "rewards"):
        if given.get(key, "false") != "false":
            raise OptionError(f"the option '{key}' of -simpath is not supported")
    return given


def _time_and_snapshot(given: Mapping[str, str]) -> tuple[float, float | None]:
    """The time at which the path ends, which is by default infinite, and that between snapshots, if there are any."""
    refusal = OptionError("the time and the snapshot of -simpath must be positive numbers")
    time = math.inf
    if "time" in given:
        time = options.number(given["time"])
        if not 0 <= time < math.inf:
            raise refusal
    snapshot = None
    if "snapshot" in given:
        snapshot = options.number(given["snapshot"])
        if not 0 < snapshot < math.inf:
            raise refusal
    return time, snapshot


def path_lines(path: SamplePath, variables: Sequence[Variable], asked: PathRequest, *, is_timed: bool) -> Iterator[str]:
    """The lines of the table, beginning with its header. The steps of a path that `is_timed` also get their times."""
    for name in asked.variables or ():
        if name not in path.variables:
            raise OptionError(f"-simpath: there is no variable '{name}'{suggestion(name, path.variables)}")
    table = _Table(path, variables, asked.variables or path.variables)
    if asked.snapshot:
        rows = table.snapshot_rows(asked.snapshot, asked.time)
    else:
        rows = table.step_rows(is_timed=is_timed, only_changes=asked.only_changes)
    for row in rows:
        yield asked.separator.join(row)


class _Table:
    """A path with only those of the model's variables that are shown."""

    def __init__(self, path: SamplePath, variables: Sequence[Variable], shown_names: Sequence[str]) -> None:
        columns = [column for column, name in enumerate(path.variables) if name in shown_names]
        self._path = path
        self._names = [path.variables[column] for column in columns]
        self._variables = [variables[column] for column in columns]
        self._states = path.states[:, columns].tolist()
        self._times = path.times.tolist()

    def step_rows(self, *, is_timed: bool, only_changes: bool) -> Iterator[list[str]]:
        """A header, and a row for the start and for each step."""
        header = ["action", "step"]
        if is_timed:
            header.append("time")
        yield header + self._names
        for step, action in enumerate(("-", *self._path.actions)):
            if only_changes and step > 0 and self._states[step] == self._states[step - 1]:
                continue
            row = [action, str(step)]
            if is_timed:
                row.append(as_in_prism(self._times[step]))
            yield row + self._values_after(step)

    def snapshot_rows(self, period: float, time_limit: float) -> Iterator[list[str]]:
        """A header, and a row for each multiple of the `period` that the path reaches."""
        last_time = self._times[-1] if self._path.actions else 0
        periods = min(last_time, time_limit) / period
        if periods > options.MOST_PATH_STEPS:
            raise OptionError(f"-simpath would write over {options.MOST_PATH_STEPS:,} snapshots")
        yield ["time", *self._names]
        for number in range(math.floor(periods + _SLACK) + 1):
            moment = number * period
            latest_step = int(self._path.times.searchsorted(moment, "right")) - 1
            yield [as_in_prism(moment), *self._values_after(latest_step)]

    def _values_after(self, step: int) -> list[str]:
        pairs = zip(self._variables, self._states[step], strict=True)
        return [show(variable.typed(number)) for variable, number in pairs]
