"""Generated fault trees, beside Storm's checker with modularisation. Both are timed from the file to the value."""

import itertools
import json
import random
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import bluemoon
from benchmarks.common import header, rough, row

_SIZES = (100, 1000, 10_000)  # events
_STORM_SECONDS = 15
_STORM = """
import json, sys, time, stormpy, stormpy.dft
start = time.perf_counter()
tree = stormpy.dft.prepare_for_analysis(stormpy.dft.load_dft_galileo_file(sys.argv[1]))
settings = stormpy.dft.DftEnvironment()
settings.analysis_environment.use_modularisation = True
(value,) = stormpy.dft.analyze_dft(tree, stormpy.parse_properties('P=? [ F<=1 "failed" ]'), environment=settings)
print(json.dumps([value, time.perf_counter() - start]))
"""

# Each makes a subsystem with the top # from its lines, in which @ stands for a rate.
_SUBSYSTEMS = {
    "static": "# or #a #g; #g and #b #h; #h or #c #d; #a @; #b @; #c @; #d @;",
    "spares": "# and #g #h; #g wsp #a #c #d; #h wsp #b #c #d; #a @; #b @; #c @; #d @;",
    "orders": "# or #g #h; #g pand #a #b #c; #h wsp #d #e; #f fdep #a #e; #a @; #b @; #c @; #d @; #e @;",
}


def generated(subsystem: str, events: int, seed: int) -> str:
    """Subsystems with rates of their own, under layers of "or" and "two of three" by turns."""
    generator = random.Random(seed)

    def rate() -> str:
        return f"lambda={generator.uniform(0.002, 0.02):.5f} dorm=0.5"

    names = [f"s{number}" for number in range(events // subsystem.count("@"))]
    lines = [
        line.strip().replace("#", name).replace("@", rate()) for name in names for line in subsystem.split(";")[:-1]
    ]
    for layer, (kind, width) in enumerate(itertools.cycle([("or", 5), ("vot2", 3)])):
        if len(names) == 1:
            break
        inputs = [names[first : first + width] for first in range(0, len(names), width)]
        names = [f"g{layer}_{number}" for number in range(len(inputs))]
        lines += [
            f"{name} {kind if len(own) > 1 else 'or'} {' '.join(own)}" for name, own in zip(names, inputs, strict=True)
        ]
    return "".join(f"{line};\n" for line in [f"toplevel {names[0]}", *lines])


def _by_bluemoon(path: Path) -> tuple[float, float]:
    start = time.perf_counter()
    value = float(bluemoon.load(path).solve('P=? [ F<=1 "failed" ]'))
    return value, time.perf_counter() - start


def _by_storm(path: Path) -> tuple[float, float] | None:
    try:
        done = subprocess.run(
            [sys.executable, "-c", _STORM, path], capture_output=True, check=True, timeout=_STORM_SECONDS
        )
    except subprocess.TimeoutExpired:
        return None
    value, seconds = json.loads(done.stdout.splitlines()[-1])
    return value, seconds


def against_storm() -> Iterator[str]:
    yield header(
        "subsystems", "events", "value", "bluemoon, seconds", "growth", "Storm", "difference", "Storm / bluemoon"
    )
    ratios = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "tree.dft")
        for name, subsystem in _SUBSYSTEMS.items():
            path.write_text(generated(subsystem, 50, seed=0))
            _by_bluemoon(path)  # to load the kernels
            last = None
            for events in _SIZES:
                path.write_text(generated(subsystem, events, seed=events))
                value, seconds = min((_by_bluemoon(path) for _ in range(2)), key=lambda run: run[1])
                storm = _by_storm(path)
                ratios.append((storm[1] if storm else _STORM_SECONDS) / seconds)
                own = rough(value), f"{seconds:.3f}", f"{seconds / last:.1f}" if last else ""
                if storm:
                    other = f"{storm[1]:.3f}", rough(abs(storm[0] / value - 1)), f"{ratios[-1]:.2f}"
                else:
                    other = f"> {_STORM_SECONDS}", "", f"> {ratios[-1]:.2f}"
                yield row(name, f"{events:,}", *own, *other)
                last = seconds
    yield row("geometric mean", *[""] * 6, f"{statistics.geometric_mean(ratios):.2f}")
