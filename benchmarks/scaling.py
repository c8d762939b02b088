"""Simulating on a Dask cluster."""

import time
from collections.abc import Iterator

from distributed import Client, LocalCluster

from benchmarks.common import header, row, tandem

_JOB_SECONDS = 30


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
