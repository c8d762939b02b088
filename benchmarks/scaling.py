"""Simulating without a chain, and on a Dask cluster."""

import statistics
import time
from collections.abc import Iterator

from distributed import Client, LocalCluster

import bluemoon
from benchmarks.common import header, row, tandem

_JOB_SECONDS = 30


def _parts(count: int) -> tuple[bluemoon.Model, str]:
    """Two commands a part. The goal is that ten parts are down at once, of which one is on average."""
    part = "module part{0} d{0} : [0..1]; [] d{0}=0 -> {1} : (d{0}'=1); [] d{0}=1 -> 1 : (d{0}'=0); endmodule"
    model = bluemoon.loads("\n".join(["ctmc", *(part.format(n, 1 / count) for n in range(count))]))
    return model, f"S=? [ {'+'.join(f'd{n}' for n in range(count))} >= 10 ]"


def on_the_fly() -> Iterator[str]:
    yield header("model", "commands", "million steps/s on one thread")
    queue = tandem(14)
    for title, commands, (model, query) in (
        ("tandem_queue", 4, (queue.load(), queue.query)),
        ("20 parts", 40, _parts(20)),
        ("200 parts", 400, _parts(200)),
    ):
        model.estimate(query, engine="onthefly", method="restart", seed=0)
        options = {"engine": "onthefly", "method": "restart", "precision": "0.01%", "jobs": 1, "timeout": 3}
        results = [model.estimate(query, seed=seed, **options) for seed in (1, 2, 3)]
        yield row(title, commands, f"{statistics.median(r.steps / r.seconds['total'] for r in results) / 1e6:.1f}")


def dask() -> Iterator[str]:
    case = tandem(50)
    model = case.load()
    probe = model.estimate(case.query, precision="5%", seed=1, jobs=1)
    precision = f"{5 * (probe.seconds['simulation'] / _JOB_SECONDS) ** 0.5}%"
    yield header("workers", "seconds", "of which pilots", "million steps/s", "speed-up", "ms a task, empty")
    first = None
    for workers in (1, 2):
        with (
            LocalCluster(n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
            Client(cluster) as client,
        ):
            model.estimate(case.query, precision="3%", seed=0, scheduler=client)  # the workers load their kernels
            result = model.estimate(case.query, precision=precision, seed=1, scheduler=client)
            start = time.perf_counter()
            client.gather([client.submit(abs, number, pure=False) for number in range(500)])
            overhead = (time.perf_counter() - start) / 500
        seconds = result.seconds["total"]
        first = first or seconds
        pilots = f"{seconds - result.seconds['simulation']:.2f}"
        yield row(
            workers,
            f"{seconds:.1f}",
            pilots,
            f"{result.steps / seconds / 1e6:.0f}",
            f"{first / seconds:.2f}",
            f"{1000 * overhead:.1f}",
        )
