"""The moves of the compiled model for weighted sampling."""

from typing import NamedTuple

import numpy as np

from bluemoon.compiler.calls import as_double
from bluemoon.jit import inlined
from bluemoon.model.faults import Fault
from bluemoon.simulation import move_listers as columns
from bluemoon.simulation.model_walker import COMMON_RATE, RARE_RATE, WORTH, Rules
from bluemoon.simulation.move_listers import memoryless_race
from bluemoon.simulation.survey import Survey, Surveyor, inspect, is_end, moves, node_of, noted


@inlined
def describe(surveyor: Surveyor, state: np.ndarray, view: np.ndarray, count: int, leaving: float) -> int:
    """Finish a look at a state whose moves are in the surveyor's rows."""
    inspect(surveyor, state)
    view[0, columns.LEAVING], view[0, columns.OWN_WORTH] = leaving, noted(surveyor, WORTH)
    view[0, columns.OWN_RARE], view[0, columns.OWN_COMMON] = noted(surveyor, RARE_RATE), noted(surveyor, COMMON_RATE)
    for number in range(count):
        if not inspect(surveyor, surveyor.rows[number]):
            for word in range(surveyor.words):
                state[word] = surveyor.rows[number, word]
            return -Fault.FORMULA.value
        row = view[number + 1]
        row[columns.CHANCE] = as_double(surveyor.rows[number, surveyor.words]) / leaving
        row[columns.RARE], row[columns.COMMON], row[columns.ENDS] = noted(surveyor, WORTH), 0.0, is_end(surveyor)
        row[columns.NODE], row[columns.WHEN] = node_of(surveyor)[0], np.nan
    return count


class ModelMoveLister(NamedTuple):
    surveyor: Surveyor

    def width(lister) -> int:
        return lister.surveyor.words

    def look(lister, state: np.ndarray, view: np.ndarray) -> int:
        count, leaving = moves(lister.surveyor, state)
        return describe(lister.surveyor, state, view, count, leaving)

    def race(
        lister, rules: Rules, state: np.ndarray, now: float, end: float, view: np.ndarray, count: int, bits: np.uint64
    ) -> tuple[float, float, float]:
        return memoryless_race(rules, view, end - now)

    def move(lister, state: np.ndarray, number: int, target: np.ndarray, time: float) -> None:
        for word in range(lister.surveyor.words):
            target[word] = lister.surveyor.rows[number, word]


def model_lister(survey: Survey) -> ModelMoveLister:
    return ModelMoveLister(survey.surveyor())
