"""Whole processes, with and without compiled kernels, beside importing the libraries alone."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

import bluemoon
from benchmarks.common import header, row

# Each bundled model, with its arguments and the ratio that its first run should stay within.
_JOBS = {
    "tandem_queue": ("--rarevent tr auto --validate", 5),
    "five_states": ("--rarevent tr auto --validate --explain", 7),
    "server_room": ("--rarevent ss auto --explain", 14),
    "proof_test": ("--rarevent ss auto --explain", 20),
}
_IMPORTS = ["-c", "import numba, scipy.sparse, scipy.special, pyparsing, typer"]
_ROUNDS = 3


def _seconds(arguments: list[str], cache: str) -> float:
    start = time.perf_counter()
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    subprocess.run([sys.executable, *arguments], capture_output=True, check=True, env=environment)
    return time.perf_counter() - start


def _one_round(command: list[str]) -> tuple[float, float, float]:
    """The seconds of the imports, of the command with an empty cache, and of the same command again."""
    with tempfile.TemporaryDirectory() as cache:
        before = _seconds(_IMPORTS, cache)
        first = _seconds(command, cache)
        again = _seconds(command, cache)
        return (before + _seconds(_IMPORTS, cache)) / 2, first, again


def first_command() -> Iterator[str]:
    yield header("command", "imports, seconds", "first run", "ratio", "aim", "later runs", "ratio")
    for name, (arguments, aim) in _JOBS.items():
        command = ["-m", "bluemoon", str(bluemoon.examples()[name]), *arguments.split(), "--seed", "1"]
        rounds = [_one_round(command) for _ in range(_ROUNDS)]
        imports, first, again = map(statistics.median, zip(*rounds, strict=True))
        of_first_run = f"{first:.1f}", f"{first / imports:.1f}", aim
        yield row(f"{name} `{arguments}`", f"{imports:.2f}", *of_first_run, f"{again:.2f}", f"{again / imports:.2f}")
