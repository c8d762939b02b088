"""PRISM's -simpath: what it may ask for, and the table that it writes."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from bluemoon import options
from bluemoon.api.paths import SamplePath
from bluemoon.errors import OptionError, suggestion
from bluemoon.model.checked import Variable
from bluemoon.model.expressions import show
from bluemoon.support.formatting import as_in_prism

_SEPARATORS = {"space": " ", "tab": "\t", "comma": ","}
_MOST_STEPS = 10**7  # which take a few hundred megabytes
_KEYS = ("time", "repeat", "sep", "vars", "snapshot", "changes", "loopcheck", "probs", "rewards")


class PathRequest(NamedTuple):
    """`is_open` says that `steps` is only a limit. `tries` counts the paths in which to look for a deadlock."""

    file: str
    steps: int
    is_open: bool
    time: float
    tries: int
    separator: str
    variables: Sequence[str] | None
    snapshot: float | None
    changes: bool


def path_request(details: str, file: str, limit: str | None) -> PathRequest:
    items = [item.strip() for item in re.findall(r"(?:[^,(]|\([^)]*\)?)+", details)]
    length = [item for item in items if "=" not in item or item.startswith("time=")]
    if len(length) != 1 or not re.fullmatch(r"[0-9]+|deadlock|time=.*", length[0]):
        raise OptionError(f"-simpath needs one length: a number of steps, time=T or deadlock, not '{details}'")
    pairs = (item.partition("=") for item in items if "=" in item)
    given = {options.choice(key, _KEYS, "option of -simpath"): value for key, _, value in pairs}
    for key in ("probs", "rewards"):
        if given.get(key, "false") != "false":
            raise OptionError(f"the option '{key}' of -simpath is not supported")
    time, snapshot = (options.number(given[key]) if key in given else None for key in ("time", "snapshot"))
    if not (time is None or 0 <= time < math.inf) or not (snapshot is None or 0 < snapshot < math.inf):
        raise OptionError("the time and the snapshot of -simpath must be positive numbers")
    is_open = not length[0].isdecimal()
    return PathRequest(
        file=file,
        steps=options.whole_number((limit or 10_000) if is_open else length[0], "the steps of a path", 0, _MOST_STEPS),
        is_open=is_open,
        time=math.inf if time is None else time,
        tries=options.whole_number(given.get("repeat", 1), "repeat", 1, 10**6) if length == ["deadlock"] else 0,
        separator=_SEPARATORS[options.choice(given.get("sep", "space"), list(_SEPARATORS), "separator")],
        variables=re.findall(r"[^\s,()]+", given["vars"]) if "vars" in given else None,
        snapshot=snapshot,
        changes=options.choice(given.get("changes", "false"), ("true", "false"), "value of changes") == "true",
    )


def path_lines(path: SamplePath, variables: Sequence[Variable], is_timed: bool, asked: PathRequest) -> Iterator[str]:
    for name in (name for name in asked.variables or () if name not in path.variables):
        raise OptionError(f"-simpath: there is no variable '{name}'{suggestion(name, path.variables)}")
    shown = [position for position, name in enumerate(path.variables) if name in (asked.variables or path.variables)]
    states = path.states[:, shown].tolist()
    times = path.times.tolist()

    def line(cells: list[str], step: int | None) -> str:
        if step is None:
            return asked.separator.join([*cells, *(path.variables[position] for position in shown)]) + "\n"
        values = (show(variables[position].typed(n)) for position, n in zip(shown, states[step], strict=True))
        return asked.separator.join([*cells, *values]) + "\n"

    if asked.snapshot:
        count = min(times[-1] if path.actions else 0, asked.time) / asked.snapshot
        if count > _MOST_STEPS:
            raise OptionError(f"-simpath would write over {_MOST_STEPS:,} snapshots")
        yield line(["time"], None)
        for moment in (number * asked.snapshot for number in range(math.floor(count + 1e-9) + 1)):
            yield line([as_in_prism(moment)], int(path.times.searchsorted(moment, "right")) - 1)
        return
    yield line(["action", "step", *["time"] * is_timed], None)
    for step, action in enumerate(("-", *path.actions)):
        if not (asked.changes and step and states[step] == states[step - 1]):
            yield line([action, str(step), *[as_in_prism(times[step])] * is_timed], step)
