"""PRISM's -nofixdl, under which a state without a transition is an error."""

import numpy as np

from bluemoon.engines import choice
from bluemoon.engines.backend import Backend
from bluemoon.errors import ModelError
from bluemoon.support.monitor import Monitor, OutOfTime


def refuse_deadlocks(backend: Backend, asked_engine: str, monitor: Monitor) -> bool:
    """Raise an error that names a deadlock, if the chain has one. Return whether the whole chain could be searched."""
    try:
        if choice.engine_to_solve(backend, asked_engine, monitor, may_try_briefly=False).name == "explicit":
            # Unlike `backend.chain`, this builds without the warning that deadlocks get a loop.
            backend.first_size_estimate(lambda _: False, monitor)
    except OutOfTime:
        return False
    chain = backend.built
    if not chain:
        return False
    deadlocks = np.flatnonzero(chain.deadlocks)
    if len(deadlocks):
        others = f", one of {len(deadlocks):,}" if len(deadlocks) > 1 else ""
        raise ModelError(f"the state {chain.describe(deadlocks[0])} is a deadlock{others}, and nofixdl forbids those")
    return True
