"""The speed of a step without a chain: against one on the chain, as models grow, and against C."""

import ctypes
import statistics
import time
from collections.abc import Callable, Iterator

import bluemoon
from benchmarks.common import Case, compiled_c, header, row, tandem

_ROUNDS, _SECONDS = 7, 0.3

Speed = Callable[[], float]  # measures the steps a second


def parts(count: int) -> tuple[bluemoon.Model, str]:
    """Each part has rates of its own. The goal is that twelve are down at once, of which about one is on average."""
    part = "module part{0} d{0} : [0..1]; [] d{0}=0 -> {1} : (d{0}'=1); [] d{0}=1 -> {2} : (d{0}'=0); endmodule"
    modules = (part.format(n, (0.5 + n / count) / count, 1.5 - n / count) for n in range(count))
    return bluemoon.loads("\n".join(["ctmc", *modules])), f"S=? [ {'+'.join(f'd{n}' for n in range(count))} >= 12 ]"


def _restart(model: bluemoon.Model, query: str, engine: str = "onthefly") -> Speed:
    """Batches of the trees that an estimate would grow, on one thread."""
    setup = model.estimate(query, engine=engine, method="restart", seed=1).details.main.setup
    size = setup.sampler.rounded(4e6 / setup.sampler.step_cost / setup.steps_per_sample)

    def speed() -> float:
        steps, start = 0, time.perf_counter()
        while time.perf_counter() < start + _SECONDS:
            steps += setup.sampler.batch(steps, size, float("inf"), lambda taken: None).steps
        return steps / (time.perf_counter() - start)

    return speed


def _gillespie() -> float:
    loop = compiled_c("yeast.c").gillespie
    loop.restype, loop.argtypes, start = ctypes.c_double, [ctypes.c_int64] * 3, time.perf_counter()
    loop(10**7, 50, 1)
    return 10**7 / (time.perf_counter() - start)


def on_the_fly() -> Iterator[str]:
    queue, yeast = tandem(14), Case("yeast", {}, "P=? [ F<=20 betagamma>=50 ]")
    few, many, most = (_restart(*parts(count)) for count in (20, 200, 2000))
    yield header("model", "million steps/s", "beside", "million steps/s", "ratio")
    for title, ours, other, theirs in (
        (
            "tandem queue",
            _restart(queue.load(), queue.query),
            "its chain",
            _restart(queue.load(), queue.query, "explicit"),
        ),
        ("yeast", _restart(yeast.load(), yeast.query), "a loop in C", _gillespie),
        ("200 parts", many, "20 parts", few),
        ("2,000 parts", most, "200 parts", many),
    ):
        pairs = [(ours(), theirs()) for _ in range(_ROUNDS)]
        first, second = (f"{statistics.median(column) / 1e6:.1f}" for column in zip(*pairs, strict=True))
        yield row(title, first, other, second, f"{statistics.median(a / b for a, b in pairs):.2f}")
    yield f"\n{header('parts', 'seconds from text to estimate', 'ms a part')}"
    for count in (20, 200, 2000):
        start = time.perf_counter()
        model, query = parts(count)
        assert model.estimate(query, seed=1, jobs=1).converged
        seconds = time.perf_counter() - start
        yield row(f"{count:,}", f"{seconds:.1f}", f"{1000 * seconds / count:.1f}")
