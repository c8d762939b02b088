"""Compiling kernels before they are needed."""

import math
import time
from collections.abc import Callable

from bluemoon import option_values
from bluemoon.errors import FileError
from bluemoon.model.checked import CheckedModel
from bluemoon.support.cache_folders import cache_roots
from bluemoon.support.compiling_ahead import Helpers, listed_for
from bluemoon.support.monitor import SECONDS_BETWEEN_REPORTS, Progress

_MOST_PROCESSES = 8  # each of which takes up to a gigabyte
_MOST_VALUATIONS = 10**6  # of a model whose chain is sure to be built for an estimate


def precompile(*, jobs: int | None = None, progress: Callable[[Progress], object] | None = None) -> str:
    """Compile all that later runs may need, so that none of them has to wait for that.

    Parameters
    ----------
    jobs : int, optional
        The number of processes. The default is one for each core.
    progress : callable, optional
        Gets a `Progress` about ten times a second.

    Returns
    -------
    str
        The folder that holds the compiled code.

    Raises
    ------
    FileError
        If the code cannot be stored.

    Examples
    --------
    >>> reports = []
    >>> folder = bluemoon.precompile(progress=reports.append)  # doctest: +SKIP
    """
    processes = min(option_values.jobs_of(jobs), _MOST_PROCESSES)
    folder = cache_roots().writable
    if not folder:
        raise FileError("no folder for compiled code can be written to; name one in the variable NUMBA_CACHE_DIR")
    helpers = Helpers(listed_for(None), processes)
    total = len(helpers.expected)
    try:
        while helpers.are_busy:
            if progress:
                progress(Progress("compile", f"{len(helpers.stored)} of {total} parts", len(helpers.stored) / total))
            time.sleep(SECONDS_BETWEEN_REPORTS)
    finally:
        helpers.dismiss()
    if len(helpers.stored) < total:
        raise FileError(f"only {len(helpers.stored)} of {total} parts could be compiled and stored", file=str(folder))
    return str(folder)


def likely_job(model: CheckedModel, engine: str | None, *, is_explained: bool) -> str:
    """Guess the kind of job, as the list of kernels names it. `engine` is that of an estimate, or None when solving."""
    valuations = math.prod(variable.high - variable.low + 1 for variable in model.variables)
    is_small = valuations <= _MOST_VALUATIONS or not model.synchronisations
    if engine is None:
        job = "solve"
    elif model.automaton and (model.automaton.not_markovian or engine == "onthefly"):
        job = "automaton"
    elif engine == "explicit" or (engine == "auto" and is_small):
        job = "chain"
    else:
        job = "model"
    return f"{job} explained" if is_explained else job
