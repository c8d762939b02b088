"""Steps a second: against a plain walk in C, and on two threads against one."""

import ctypes
import statistics
import time
from collections.abc import Callable, Iterator

from benchmarks.common import HARD, PAPER, Case, compiled_c, header, row, tandem
from bluemoon.results import Result
from bluemoon.simulation.walker import END

_ROUNDS = 3
_STEPS = 200_000_000
_CASES = [*PAPER, HARD[5]]


def _plain_walk() -> Callable[..., float]:
    walk = compiled_c("plain_walk.c").plain_walk
    walk.restype, walk.argtypes = ctypes.c_double, [ctypes.c_void_p] * 5 + [ctypes.c_uint32] * 2 + [ctypes.c_uint64] * 2
    return walk


def _long_estimate(case: Case, engine: str = "auto") -> Callable[[int], Result]:
    """An estimate of about _STEPS steps, on a given number of threads."""
    model = case.load()
    steps = _STEPS if engine == "auto" else _STEPS / 3
    width = 20 * (model.estimate(case.query, engine=engine, seed=1).steps / steps) ** 0.5
    return lambda jobs: model.estimate(case.query, engine=engine, precision=f"{width}%", seed=1, jobs=jobs)


def _speed(result: Result) -> float:
    """Over the whole estimate, so pilots and bookkeeping count against it."""
    return result.steps / result.seconds["total"]


def against_c() -> Iterator[str]:
    walk = _plain_walk()
    yield header("case", "RESTART, million steps/s", "plain walk in C", "ratio")
    for case in _CASES:
        estimate, ours, theirs = _long_estimate(case), [], []
        for _ in range(_ROUNDS):
            result = estimate(1)
            setup = result.details.main.setup
            walker = setup.simulator.walker(setup.splitting.thresholds)
            arrays = [array.ctypes.data for array in (*walker.table, walker.levels, walker.gains)]
            start = time.perf_counter()
            walk(*arrays, END % 2**32, int(setup.simulator.start[0]), _STEPS, 1)
            theirs.append(_STEPS / (time.perf_counter() - start))
            ours.append(_speed(result))
        ratio = statistics.median(a / b for a, b in zip(ours, theirs, strict=True))
        yield row(case, *(f"{statistics.median(speeds) / 1e6:.0f}" for speeds in (ours, theirs)), f"{ratio:.2f}")


def threads() -> Iterator[str]:
    yield header("case", "one thread, million steps/s", "two threads", "ratio")
    for case, engine in [*((case, "auto") for case in _CASES), (_CASES[0], "onthefly")]:
        estimate = _long_estimate(case, engine)
        pairs = [(_speed(estimate(1)), _speed(estimate(2))) for _ in range(_ROUNDS)]
        speeds = (f"{statistics.median(column) / 1e6:.0f}" for column in zip(*pairs, strict=True))
        title = f"{case}{' on the fly' * (engine != 'auto')}"
        yield row(title, *speeds, f"{statistics.median(two / one for one, two in pairs):.2f}")
    case, pairs = tandem(150), []
    for _ in range(_ROUNDS):
        results = (case.load().estimate(case.query, strategy="sweeps", precision="90%", seed=1, jobs=n) for n in (1, 2))
        pairs.append([(r.steps - r.details.main.steps) / r.seconds["thresholds"] for r in results])
    speeds = (f"{statistics.median(column) / 1e6:.0f}" for column in zip(*pairs, strict=True))
    yield row(f"{case}, pilots only", *speeds, f"{statistics.median(two / one for one, two in pairs):.2f}")
