"""Guided exploration of infinite chains, with derived levels and with none."""

from collections.abc import Iterator

from benchmarks.common import Case, header, model_path, rough, row
from benchmarks.process import measure
from bluemoon.results import Result

_PATIENCE = 120
_BUSY_PERIOD = "P=? [ q1+q2>0 U q2>=100 ]"
_CASES = [
    Case("unbounded_tandem", {"lambda": 0.04, "mu1": 0.48, "mu2": 0.48}, "P=? [ q1+q2>0 U q1+q2>=50 ]"),
    Case("unbounded_tandem", {}, _BUSY_PERIOD),
    Case("unbounded_tandem", {"slow": 0.15}, _BUSY_PERIOD),
    Case("gene_expression", {}, "P=? [ F<=20 protein>=150 ]"),
    Case("jackson_eight", {}, "P=? [ F<=50 total>=29 ]"),
    Case("jackson_eight", {}, "P=? [ F<=100 total>=29 ]"),
]


def _states(result: Result) -> str:
    return f"{result.details.region_sizes[-1]:,}"


def infinite_chains() -> Iterator[str]:
    yield header("case", "lower bound", "upper bound", "states", "seconds", "MB", "with ifun=0, in that time")
    for case in _CASES:
        model = case.load()
        result = model.solve(case.query, engine="guided", timeout=_PATIENCE)  # also fills the cache of kernels
        whole = measure("bluemoon", model_path(case.name), case.constants, case.query, _PATIENCE)
        if not whole or not result.interval:
            yield row(case, "", "", "", f"> {_PATIENCE}", "", "")
            continue
        flat = model.solve(case.query, ifun="0", timeout=whole.seconds)
        low, high = result.interval
        yield row(
            f"{case} `{case.query[6:-2]}`",
            f"{low:.7g}",
            f"{rough(high / low - 1)} more" if result.converged else rough(high),
            _states(result),
            f"{whole.seconds:.1f} ({whole.whole_seconds:.1f})",
            f"{whole.megabytes:.0f}",
            f"{(flat.value or 0) / low:.0%} from {_states(flat)} states",
        )
