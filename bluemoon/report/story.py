"""How an estimate came about."""

from __future__ import annotations

import numpy as np

from bluemoon.errors import PropertyError
from bluemoon.estimation.problem import Part, main_of
from bluemoon.results import Result, background_of
from bluemoon.simulation.chain_walkers import ChainCourse


def main_part(result: Result) -> Part | None:
    parts = background_of(result).story
    return main_of(parts) if parts else None


def importance_vector(result: Result) -> np.ndarray:
    part = main_part(result)
    if not part or not isinstance(part.course, ChainCourse):
        raise PropertyError("only an estimate made on an explicit chain, in this process, has an importance vector")
    return part.course.importance.values[: part.course.excursion.chain.size].copy()
