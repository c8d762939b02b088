"""Building and solving in a process of its own, so that its time and peak memory can be told.

As a script: TOOL MODEL CONSTANTS [QUERY]. It prints the value and the seconds spent after start-up.
"""

import json
import re
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple


class Measured(NamedTuple):
    value: float
    seconds: float
    megabytes: float
    whole_seconds: float


def measure(tool: str, model: Path, constants: dict[str, float], query: str | None, patience: float) -> Measured | None:
    """None if the time is up first."""
    command, start = (
        [sys.executable, "-P", __file__, tool, model, json.dumps(constants), query or ""],
        time.perf_counter(),
    )
    try:
        done = subprocess.run(command, stdout=subprocess.PIPE, text=True, timeout=patience, check=True)
    except subprocess.TimeoutExpired:
        return None
    return Measured(*json.loads(done.stdout.splitlines()[-1]), time.perf_counter() - start)


def _bluemoon(path: str, constants: dict[str, float], query: str) -> tuple[float, float]:
    import bluemoon

    bluemoon.loads("dtmc module m x : bool; [] true -> (x'=!x); endmodule").solve("S=? [ x ]")  # starts numba
    start = time.perf_counter()
    model = bluemoon.load(path, constants=constants)
    return float(model.solve(query) if query else model.chain().matrix.nnz), start


def _storm(path: str, constants: dict[str, float], query: str) -> tuple[float, float]:
    import stormpy

    start = time.perf_counter()
    program = stormpy.parse_prism_program(path, prism_compatibility=True)
    properties = stormpy.parse_properties(query, program) if query else []
    program, properties = stormpy.instantiate_constants(program, constants, properties)
    model = stormpy.build_model(program, properties or None)
    if not query:
        return model.nr_transitions, start
    return stormpy.model_checking(model, properties[0], only_initial_states=True).get_value(
        model.initial_states[0]
    ), start


if __name__ == "__main__":
    found, began = {"bluemoon": _bluemoon, "storm": _storm}[sys.argv[1]](
        sys.argv[2], json.loads(sys.argv[3]), sys.argv[4]
    )
    # getrusage would count the peak of the parent process too.
    peak = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    print(json.dumps([float(found), time.perf_counter() - began, int(peak) / 1024]))
