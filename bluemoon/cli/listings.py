"""The files that list a path, a value for each state, or a distribution."""

import itertools
from dataclasses import replace

from bluemoon.api.model import Model
from bluemoon.cli.console import Console
from bluemoon.cli.outputs import write
from bluemoon.cli.path_table import PathRequest, path_lines
from bluemoon.cli.request import Request
from bluemoon.languages.properties import Property
from bluemoon.model.expressions import Filter, Type, literal
from bluemoon.report import text
from bluemoon.results import Result
from bluemoon.support.formatting import as_in_prism


def write_path(model: Model, asked: PathRequest, seed: int, console: Console) -> bool:
    """Returns whether the path is all that was asked for."""
    tried = itertools.islice(model._paths_with_actions(asked.steps, asked.time, seed), max(asked.tries, 1))
    path, is_stuck = next((entry for entry in tried if entry[1] or not asked.tries), (None, False))
    is_short = not path or (asked.is_open and not is_stuck and path.times[-1] < asked.time)
    if is_short:
        aim = "a deadlock" if asked.tries else f"the time {asked.time:g}"
        console.complain("Warning", f"no path reached {aim} in {asked.steps:,} steps; raise -simpathlen")
    if path:
        write(asked.file, path_lines(path, model._checked.variables, model.kind == "ctmc", asked), console)
        console.say([text.line("Path", f"{len(path.actions):,} steps{' to a deadlock' * is_stuck}, seed {seed}")])
    return not is_short


def write_vector(model: Model, query: Property, file: str, request: Request, console: Console) -> None:
    """The value in every state, which takes a solution of its own, since the first may stop once the start is right."""
    value = query._expression
    place = query._expression.place
    listing = replace(query, _expression=Filter(place, value.type, (value, literal(True, place)), "printall"))
    result = model.solve(listing, progress=console.progress, **{**request.options, "engine": "explicit"})
    if result.distribution is None or not result.converged:
        console.complain("Warning", f"not all values are known, so {file} is not written")
        return
    typed = {Type.BOOL: bool, Type.INT: int}.get(value.type or Type.DOUBLE, float)
    write(file, (f"{as_in_prism(typed(number))}\n" for _, number in result.distribution), console)


def write_distribution(result: Result, is_steady: bool, file: str, console: Console) -> None:
    values = dict(zip(result.details.state_numbers, (value for _, value in result.distribution or ()), strict=True))
    if result.method == "guided":  # with no chain to look them up in, the states' numbers alone would say nothing
        lines = text.distribution_lines(result)
    elif is_steady:
        lines = (as_in_prism(values.get(number, 0.0)) for number in range(result.states or 0))
    else:
        lines = (f"{number}={as_in_prism(value)}" for number, value in values.items())
    write(file, (f"{line}\n" for line in lines), console)
