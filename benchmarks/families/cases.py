"""What all generators share."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

import bluemoon


class Known(NamedTuple):
    """The text of a model, a query, its value, and the engine to estimate it with."""

    model: str
    query: str
    exact: float
    engine: str = "auto"


def rounded(number: float) -> float:
    """To the three digits that a model is written with."""
    return float(f"{number:.3g}")


def spread(generator: np.random.Generator, low: float, high: float, size: int) -> np.ndarray:
    """Rounded numbers whose logarithms are uniform."""
    return np.array([rounded(number) for number in np.exp(generator.uniform(np.log(low), np.log(high), size))])


def tails(chances: np.ndarray) -> np.ndarray:
    """The chance of each value or a greater one."""
    return np.cumsum(chances[::-1])[::-1]


def rare_level(generator: np.random.Generator, chances: np.ndarray) -> int:
    """The level whose chance is nearest to a random one between 1e-7 and 1e-18."""
    with np.errstate(divide="ignore"):
        return int(np.argmin(np.abs(np.log10(chances) + generator.uniform(7, 18))))


def total(terms: Iterable[str]) -> str:
    return "+".join(terms)


def one_module(kind: str, declarations: Iterable[str], commands: Iterable[str], *others: str) -> str:
    return "\n".join([kind, *others, "module whole", *declarations, *commands, "endmodule"])


def solved(model: str, query: str) -> float:
    """On a twin, which counts what the model itself tells apart."""
    result = bluemoon.loads(model).solve(query, engine="explicit", tolerance=1e-6)
    return 0.0 if result.status == "underflow" else float(result)
