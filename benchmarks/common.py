"""The cases, and how tables are written."""

import ctypes
import functools
import os
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import bluemoon

ROOT = Path(__file__).parent.parent


def model_path(name: str) -> Path:
    bundled = ROOT / "prism_models" / f"{name}.prism"
    return bundled if bundled.exists() else ROOT / "benchmarks" / "models" / f"{name}.prism"


@functools.cache
def compiled_c(name: str) -> ctypes.CDLL:
    with tempfile.TemporaryDirectory() as folder:
        library, source = Path(folder) / "library.so", Path(__file__).with_name(name)
        flags = ["-O3", "-march=native", "-shared", "-fPIC"]
        subprocess.run([os.environ.get("CC", "cc"), *flags, source, "-o", library, "-lm"], check=True)
        return ctypes.CDLL(str(library))


class Case(NamedTuple):
    name: str
    constants: dict[str, float]
    query: str

    def load(self) -> bluemoon.Model:
        return bluemoon.load(model_path(self.name), constants=self.constants)

    def __str__(self) -> str:
        return " ".join([self.name, *(f"{name}={value}" for name, value in self.constants.items())])


def tandem(capacity: int, query: str = "P=? [ q2>0 U q2=c ]") -> Case:
    return Case("tandem_queue", {"c": capacity}, query)


PAPER = [
    tandem(14),
    Case("tandem_slotted", {"c": 15}, "S=? [ lost ]"),
    Case("open_closed", {"b": 40, "mu2": 0.5}, "P=? [ !emptied U open=b ]"),
    Case("breakdowns", {"k": 160}, "P=? [ buf>0 U buf=k ]"),
]
HARD = [
    *(Case("tandem_slotted", {"c": c}, "S=? [ lost ]") for c in (20, 25, 30)),
    *(Case("tandem_deep", {"L": n, "mu1": mu}, "P=? [ !emptied U q2=L ]") for n in (50, 100) for mu in (2, 4)),
    *(Case("tandem_three", {"L": n}, "P=? [ !emptied U q3=L ]") for n in (10, 20)),
]


def row(*cells: object) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def header(*titles: str) -> str:
    return f"{row(*titles)}\n{row(*['---'] * len(titles))}"


def rough(number: float) -> str:
    return f"{number:.1e}".replace("e+0", "e").replace("e+", "e").replace("e-0", "e-")
