"""The files that list a path, a value for each state, or a distribution."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

from bluemoon.api.model import Model, PathWithActions
from bluemoon.cli.console import Console
from bluemoon.cli.outputs import write_lines
from bluemoon.cli.path_table import PathRequest, path_lines
from bluemoon.cli.tasks import Task
from bluemoon.languages.properties import Property
from bluemoon.model.expressions import Filter, Type, literal
from bluemoon.report import text
from bluemoon.results import Result
from bluemoon.support.formatting import as_in_prism

_PYTHON_TYPES: dict[Type | None, type] = {Type.BOOL: bool, Type.INT: int}


def write_path(model: Model, asked: PathRequest, seed: int, console: Console) -> bool:
    """Simulate and write the path of -simpath. Return whether it goes as far as was asked."""
    found = _find_path(model, asked, seed)
    if found is None:
        _warn_of_short_path("a deadlock", asked, console)
        return False
    loop = None
    if asked.stops_at_loop and model.kind == "dtmc":
        loop = found.steps.first_certain_loop()
    if loop:
        console.complain("Warning", f"the path ends after {loop:,} steps, in a loop that it can never leave")
        found = _up_to(loop, found)
    is_short = asked.is_open and not (found.is_stuck or loop) and found.path.times[-1] < asked.time
    if is_short:
        _warn_of_short_path(f"the time {asked.time:g}", asked, console)
    lines = path_lines(found, model._checked.variables, asked, is_timed=model.kind == "ctmc")
    write_lines(asked.file, lines, console)
    ending = " to a deadlock" if found.is_stuck else ""
    console.say([text.line("Path", f"{len(found.path.actions):,} steps{ending}, seed {seed}")])
    return not is_short


def _up_to(step: int, found: PathWithActions) -> PathWithActions:
    whole = found.path
    path = replace(whole, times=whole.times[: step + 1], states=whole.states[: step + 1], actions=whole.actions[:step])
    return found._replace(path=path)


def _find_path(model: Model, asked: PathRequest, seed: int) -> PathWithActions | None:
    """The first path or, if a deadlock is sought, the first that ends in one. None if none of the tries does."""
    paths = model._paths_with_actions(asked.steps, asked.time, seed)
    if not asked.tries_for_deadlock:
        return next(paths)
    for found in itertools.islice(paths, asked.tries_for_deadlock):
        if found.is_stuck:
            return found
    return None


def _warn_of_short_path(aim: str, asked: PathRequest, console: Console) -> None:
    console.complain("Warning", f"no path reached {aim} in {asked.steps:,} steps; raise -simpathlen")


def write_vector(model: Model, query: Property, files: Sequence[str], task: Task, console: Console) -> None:
    """Write the property's value in every state to each of the files.

    That takes a solution of its own, since the first may stop as soon as the value at the start is right.
    """
    expression = query._expression
    everywhere = literal(True, expression.place)
    print_all = Filter(expression.place, expression.type, (expression, everywhere), "printall")
    keywords = {**task.keywords, "engine": "explicit"}
    result = model.solve(replace(query, _expression=print_all), progress=console.progress, **keywords)
    if result.distribution is None or not result.converged:
        console.complain("Warning", f"not all values are known, so {files[0]} is not written")
        return
    python_type = _PYTHON_TYPES.get(expression.type, float)
    for file in files:
        write_lines(file, (as_in_prism(python_type(number)) for _, number in result.distribution), console)


def write_distribution(result: Result, file: str, console: Console, *, is_steady: bool, with_zeros: bool) -> None:
    """Write the file of -exportss, if the distribution `is_steady`, or else that of -exporttr."""
    if result.method == "guided":  # with no chain to look them up in, the states' numbers alone would say nothing
        write_lines(file, text.distribution_lines(result), console)
    else:
        write_lines(file, _lines_as_in_prism(result, is_steady=is_steady, with_zeros=with_zeros), console)


def _lines_as_in_prism(result: Result, *, is_steady: bool, with_zeros: bool) -> Iterator[str]:
    """In the steady state, a probability for each state in turn. Otherwise, lines like "3=0.25"."""
    probabilities = (probability for _, probability in result.distribution or ())
    by_state = dict(zip(result.details.state_numbers, probabilities, strict=True))
    states = range(result.states or 0) if is_steady or with_zeros else by_state
    template = "{1}" if is_steady else "{0}={1}"
    return (template.format(state, as_in_prism(by_state.get(state, 0.0))) for state in states)
