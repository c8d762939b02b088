"""Building and solving, beside Storm at its default settings."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.common import header, model_path, rough, row
from benchmarks.process import Measured, measure
from benchmarks.references import Tandem

_PATIENCE = 60
_PARTS = 17


def _stiff_system() -> tuple[str, float]:
    """Independent parts with rates eight orders apart; four make it fail. Also its value."""
    failures, repairs = np.geomspace(1e-6, 1e-4, _PARTS).tolist(), np.geomspace(1e-2, 1e2, _PARTS).tolist()
    modules, counts = [], np.ones(1)
    for n, (failure, repair) in enumerate(zip(failures, repairs, strict=True)):
        modules.append(
            f"module part{n} d{n} : [0..1]; [] d{n}=0 -> {failure} : (d{n}'=1); "
            f"[] d{n}=1 -> {repair} : (d{n}'=0); endmodule"
        )
        counts = np.convolve(counts, np.array([repair, failure]) / (failure + repair))
    down = " + ".join(f"d{n}" for n in range(_PARTS))
    return "\n".join(["ctmc", *modules, f'label "down" = {down} >= 4;']), float(counts[4:].sum())


def _cells(measured: Measured | None, exact: float) -> list[str]:
    if not measured:
        return [f"> {_PATIENCE} s", "", ""]
    error = abs(measured.value / exact - 1)
    return [
        f"{measured.seconds:.1f} s ({measured.whole_seconds:.1f})",
        f"{measured.megabytes:.0f}",
        rough(error) if error else "0",
    ]


def against_storm() -> Iterator[str]:
    yield header("task", "bluemoon", "MB", "error", "Storm", "MB", "error", "Storm / bluemoon")
    with tempfile.TemporaryDirectory() as folder:
        # Storm takes values only for constants that the model leaves open.
        tandem, stiff, reference = Path(folder) / "tandem.prism", Path(folder) / "stiff.prism", Tandem(500)
        tandem.write_text(model_path("tandem_queue").read_text().replace("c = 14;", "c = 500;"))
        text, unavailability = _stiff_system()
        stiff.write_text(text)
        tasks = [
            ("build database red=2", model_path("database"), {"red": 2}, None, 57_825_000),
            ("tandem c=500, until", tandem, {}, "P=? [ q2>0 U q2=c ]", reference.overflow()),
            ("tandem c=500, steady state", tandem, {}, "S=? [ q2=c ]", reference.share_full()),
            ("tandem c=500, F<=200", tandem, {}, "P=? [ F<=200 q2=c ]", reference.overflow_by(200)),
            (f"{_PARTS} stiff parts, steady state", stiff, {}, 'S=? [ "down" ]', unavailability),
            ("three gamblers n=170, duration", model_path("three_gamblers"), {"n": 170}, 'R=? [ F "ruin" ]', 170**2),
        ]
        for title, path, constants, query, exact in tasks:
            measure("bluemoon", path, constants, query, _PATIENCE)  # fills the cache of kernels
            ours, theirs = (measure(tool, path, constants, query, _PATIENCE) for tool in ("bluemoon", "storm"))
            ratio = (
                f"{'' if theirs else '> '}{(theirs.seconds if theirs else _PATIENCE) / ours.seconds:.1f}"
                if ours
                else ""
            )
            yield row(title, *_cells(ours, exact), *_cells(theirs, exact), ratio)
