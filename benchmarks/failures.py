"""The work of RESTART and of importance sampling as failures get rarer."""

import statistics
from collections.abc import Iterator
from fractions import Fraction

import bluemoon
from benchmarks.common import header, rough, row

_ARRAYS, _DISKS, _FATAL, _REBUILD = 24, 8, 4, Fraction(1, 20)
_QUERY = 'S=? [ "down" ]'
_SEEDS = range(1, 4)
_PATIENCE = 10  # seconds for one estimate


def _disk_farm(failure: float) -> bluemoon.Model:
    copies = "".join(f"module array{n} = array0 [out0=out{n}] endmodule\n" for n in range(1, _ARRAYS))
    return bluemoon.loads(f"""ctmc
        module array0
          out0 : [0..{_DISKS}];
          [] out0<{_DISKS} -> ({_DISKS}-out0)*{failure} : (out0'=out0+1);
          [] out0>0 -> {float(_REBUILD)} : (out0'=out0-1);
        endmodule
        {copies}
        label "down" = {" | ".join(f"out{n}>={_FATAL}" for n in range(_ARRAYS))};""")


def _unavailability(failure: float) -> float:
    """The arrays are independent birth-death chains."""
    odds = [Fraction(1)]
    for out in range(_DISKS):
        odds.append(odds[-1] * (_DISKS - out) * Fraction(failure) / _REBUILD)
    return float(1 - (sum(odds[:_FATAL]) / sum(odds)) ** _ARRAYS)


def work_against_failure_rate() -> Iterator[str]:
    yield header("failure rate", "value", "RESTART, steps", "seconds", "weighted, steps", "seconds", "its worst error")
    _disk_farm(1e-4).estimate(_QUERY, engine="onthefly", method="weighted", seed=0)  # loads the kernels
    for failure in (1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-10, 1e-12):
        exact, cells = _unavailability(failure), []
        for method in ("restart", "weighted"):
            options = {"engine": "onthefly", "method": method, "timeout": _PATIENCE}
            results = [_disk_farm(failure).estimate(_QUERY, seed=seed, **options) for seed in _SEEDS]
            if all(result.converged for result in results):
                seconds = statistics.median(result.seconds["total"] for result in results)
                cells += [rough(statistics.geometric_mean(result.steps for result in results)), f"{seconds:.1f}"]
            else:
                cells += ["", f"> {_PATIENCE}"]
        yield row(rough(failure), rough(exact), *cells, f"{max(abs(float(r) / exact - 1) for r in results):.0%}")
