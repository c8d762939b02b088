"""PRISM's -simpath: what it may ask for, and the table that it writes."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from bluemoon import option_values, options
from bluemoon.api.model import PathWithActions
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
    with_weights: bool  # show the probability or rate of each step
    with_rewards: bool
    stops_at_loop: bool  # end a DTMC's path once its only transition leads back to the same state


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
    steps = option_values.whole_number(written_steps, "the steps of a path", 0, options.MOST_PATH_STEPS)
    tries = 0
    if length == "deadlock":
        tries = option_values.whole_number(given.get("repeat", 1), "repeat", 1, options.MOST_REPETITIONS)
    separator_name = option_values.choice(given.get("sep", "space"), list(_SEPARATORS), "separator")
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
        only_changes=_is_on(given, "changes", default=variables is not None),
        with_weights=_is_on(given, "probs", default=False),
        with_rewards=_is_on(given, "rewards", default=False),
        stops_at_loop=_is_on(given, "loopcheck", default=False),
    )


def _is_on(given: Mapping[str, str], key: str, *, default: bool) -> bool:
    if key not in given:
        return default
    return option_values.choice(given[key].lower(), ("true", "false"), f"value of {key}") == "true"


def _values_by_key(items: Sequence[str]) -> dict[str, str]:
    """The items of the form key=value, provided that they are supported."""
    given = {}
    for item in items:
        key, equals, value = item.partition("=")
        if equals:
            option_values.choice(key, _KEYS, "option of -simpath")
            given[key] = value
    return given


def _time_and_snapshot(given: Mapping[str, str]) -> tuple[float, float | None]:
    """The time at which the path ends, which is by default infinite, and that between snapshots, if there are any."""
    refusal = OptionError("the time and the snapshot of -simpath must be positive numbers")
    time = math.inf
    if "time" in given:
        time = option_values.number(given["time"])
        if not 0 <= time < math.inf:
            raise refusal
    snapshot = None
    if "snapshot" in given:
        snapshot = option_values.number(given["snapshot"])
        if not 0 < snapshot < math.inf:
            raise refusal
    return time, snapshot


def path_lines(
    found: PathWithActions, variables: Sequence[Variable], asked: PathRequest, *, is_timed: bool
) -> Iterator[str]:
    """The lines of the table, beginning with its header. The steps of a path that `is_timed` also get their times."""
    table = _Table(found, variables, asked, is_timed=is_timed)
    rows = table.snapshot_rows(asked.snapshot) if asked.snapshot else table.step_rows()
    for row in rows:
        yield asked.separator.join(row)


class _Table:
    """A path with only those of the model's variables that are shown, in the order in which they were asked for."""

    def __init__(
        self, found: PathWithActions, variables: Sequence[Variable], asked: PathRequest, *, is_timed: bool
    ) -> None:
        path = found.path
        self._names = list(path.variables if asked.variables is None else asked.variables)
        for name in self._names:
            if name not in path.variables:
                raise OptionError(f"-simpath: there is no variable '{name}'{suggestion(name, path.variables)}")
        columns = [path.variables.index(name) for name in self._names]
        self._found = found
        self._asked = asked
        self._is_timed = is_timed
        self._variables = [variables[column] for column in columns]
        self._states = path.states[:, columns].tolist()
        self._times = path.times.tolist()
        self._rewards = found.steps.rewards() if asked.with_rewards else []

    def step_rows(self) -> Iterator[list[str]]:
        """A header, and a row for the start and for each step. A row's transition reward is that of the next step."""
        weights = self._found.steps.weights() if self._asked.with_weights else None
        header = ["action"]
        if weights is not None:
            header.append("probability")
        yield header + self._state_header(("state_reward", "transition_reward"))
        actions = self._found.path.actions
        for step, action in enumerate(("-", *actions)):
            if self._asked.only_changes and step > 0 and not self._changes_anything(step):
                continue
            row = [action]
            if weights is not None:
                row.append(as_in_prism(weights[step - 1]) if step else "-")
            row += self._state_cells(step, self._times[step])
            for in_states, on_steps in self._rewards:
                row.append(as_in_prism(in_states[step]))
                row.append(as_in_prism(on_steps[step]) if step < len(actions) else "?")
            yield row

    def snapshot_rows(self, period: float) -> Iterator[list[str]]:
        """A header, and a row for each multiple of the `period` that the path reaches."""
        periods = min(self._times[-1], self._asked.time) / period
        if periods > options.MOST_PATH_STEPS:
            raise OptionError(f"-simpath would write over {options.MOST_PATH_STEPS:,} snapshots")
        yield self._state_header(("state_reward",))
        for number in range(math.floor(periods + _SLACK) + 1):
            moment = number * period
            latest_step = int(self._found.path.times.searchsorted(moment, "right")) - 1
            rewards = [as_in_prism(in_states[latest_step]) for in_states, _ in self._rewards]
            yield self._state_cells(latest_step, moment) + rewards

    def _state_header(self, reward_titles: Sequence[str]) -> list[str]:
        """The titles from `step` on. Those of the rewards are numbered if there are several structures."""
        header = ["step", "time"] if self._is_timed else ["step"]
        header += self._names
        for number in range(1, len(self._rewards) + 1):
            suffix = str(number) if len(self._rewards) > 1 else ""
            header += [title + suffix for title in reward_titles]
        return header

    def _state_cells(self, step: int, time: float) -> list[str]:
        cells = [str(step)]
        if self._is_timed:
            cells.append(as_in_prism(time))
        pairs = zip(self._variables, self._states[step], strict=True)
        return cells + [show(variable.typed(number)) for variable, number in pairs]

    def _changes_anything(self, step: int) -> bool:
        """Whether the step changes a variable or a state reward that is shown."""
        if self._states[step] != self._states[step - 1]:
            return True
        return any(in_states[step] != in_states[step - 1] for in_states, _ in self._rewards)
