"""Whole processes: a small estimate with its validation, beside importing the libraries alone."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

from benchmarks.common import header, model_path, row

_JOB = ["-m", "bluemoon", str(model_path("tandem_queue")), "--rarevent", "tr", "auto", "--validate"]
_IMPORTS = ["-c", "import numba, scipy.sparse, scipy.special, pyparsing, typer"]
_ROUNDS = 15


def _seconds(arguments: list[str], **environment: str) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], capture_output=True, check=True, env=os.environ | environment)
    return time.perf_counter() - start


def first_command() -> Iterator[str]:
    pairs = [(_seconds(_JOB), _seconds(_IMPORTS)) for _ in range(_ROUNDS)]
    with tempfile.TemporaryDirectory() as empty:
        cold = _seconds(_JOB, NUMBA_CACHE_DIR=empty)
    yield header("the command, seconds", "the imports alone", "ratio", "the command's first run")
    medians = (f"{statistics.median(column):.2f}" for column in zip(*pairs, strict=True))
    yield row(*medians, f"{statistics.median(a / b for a, b in pairs):.2f}", f"{cold:.1f}")
