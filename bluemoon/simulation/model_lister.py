"""The moves of the compiled model for importance sampling."""

from typing import NamedTuple

import numpy as np

from bluemoon.compiler.calls import as_double
from bluemoon.model.faults import Fault
from bluemoon.simulation import columns
from bluemoon.simulation.model_walker import COMMON_RATE, RARE_RATE, TERMINAL_REWARD, Rules
from bluemoon.simulation.move_listers import memoryless_race
from bluemoon.simulation.successor_generator import (
    GeneratorRecipe,
    SuccessorGenerator,
    inspect,
    is_end,
    moves,
    node_of,
    noted,
)
from bluemoon.support.jit import inlined


@inlined
def describe(generator: SuccessorGenerator, state: np.ndarray, view: np.ndarray, count: int, leaving: float) -> int:
    """Fill the view of a state whose `count` moves are in the generator's rows, with rates that add up to `leaving`.

    Returns what `MoveLister.look` does.
    """
    inspect(generator, state)
    view[0, columns.LEAVING] = leaving
    view[0, columns.OWN_TERMINAL_REWARD] = noted(generator, TERMINAL_REWARD)
    view[0, columns.OWN_RARE] = noted(generator, RARE_RATE)
    view[0, columns.OWN_COMMON] = noted(generator, COMMON_RATE)
    for number in range(count):
        target = generator.rows[number]
        if not inspect(generator, target):
            for word in range(generator.words):
                state[word] = target[word]
            return -Fault.FORMULA.value
        rate = as_double(target[generator.words])
        row = view[number + 1]
        row[columns.CHANCE] = rate / leaving
        row[columns.RARE] = noted(generator, TERMINAL_REWARD)
        row[columns.SECOND] = 0.0
        row[columns.ENDS] = is_end(generator)
        node, _ = node_of(generator)
        row[columns.NODE] = node
        row[columns.WHEN] = np.nan
    return count


class ModelMoveLister(NamedTuple):
    """The move lister for a compiled Markov model, whose nodes are those of a sketch."""

    generator: SuccessorGenerator

    def width(lister) -> int:
        return lister.generator.words

    def look(lister, state: np.ndarray, view: np.ndarray) -> int:
        count, leaving = moves(lister.generator, state)
        return describe(lister.generator, state, view, count, leaving)

    def race(
        lister, rules: Rules, state: np.ndarray, now: float, end: float, view: np.ndarray, count: int, bits: np.uint64
    ) -> tuple[float, float, float]:
        return memoryless_race(rules, view, end - now)

    def move(lister, state: np.ndarray, number: int, target: np.ndarray, time: float) -> None:
        for word in range(lister.generator.words):
            target[word] = lister.generator.rows[number, word]


def model_lister(recipe: GeneratorRecipe) -> ModelMoveLister:
    """Make a move lister for one thread."""
    return ModelMoveLister(recipe.generator())
