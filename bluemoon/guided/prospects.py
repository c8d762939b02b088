"""The approximate values of the states beyond a region, going by the scout's sketch of the model.

The levels know only the goal formula. The sketch also knows the routes that begin where the formula sees no progress.
"""

import math
from typing import NamedTuple

import numpy as np

from bluemoon.compiler.layout import Layout
from bluemoon.compiler.probe import probe_for
from bluemoon.compiler.routine import Routine
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.importance.gain_table import GainTable
from bluemoon.model.derived import operation
from bluemoon.model.expressions import Expression, literal, negation
from bluemoon.model.quantities import Until
from bluemoon.numerical.solution import SCALE
from bluemoon.scouting.features import Features, features_of
from bluemoon.scouting.sketching import Sketcher
from bluemoon.simulation.model_walker import rules_for
from bluemoon.simulation.successor_generator import GeneratorRecipe
from bluemoon.support.monitor import Monitor

_ROUGHNESS = 0.01  # of the sketch's values, so that a smaller difference from 1 means nothing


class Prospects(NamedTuple):
    """An approximate value function: `values` holds the chance of the event from each node of a sketch.

    A generator that is made by the `recipe` tells a state's node, from the state's `features`.
    """

    recipe: GeneratorRecipe
    features: Features
    values: np.ndarray

    def recipe_in(self, layout: Layout) -> GeneratorRecipe:
        """Return a recipe for telling the nodes of states that are packed in another layout."""
        nothing = literal(0, self.features.level.place)
        probe = _probe(stop=nothing, terminal_reward=nothing, features=self.features, layout=layout)
        return self.recipe._replace(probe=probe, words=layout.words)


def prospects_of(function: SuccessorFunction, path: Until, start: np.ndarray, monitor: Monitor) -> Prospects:
    """Sketch the model from the valuation `start`, and find the value of each node."""
    model = function.model
    layout = function.layout
    features = features_of(model, start.tolist(), path.goal, [path.safe], monitor)
    probe = _probe(
        stop=negation(path.safe),
        terminal_reward=operation("?", path.goal, 1, 0),
        features=features,
        layout=layout,
    )
    rules = rules_for(model, None if path.window.unbounded else path.window)
    (packed_start,) = layout.pack(start[None])
    sketcher = Sketcher(
        function=function,
        probe=probe,
        features=len(features.others),
        rules=rules,
        start=packed_start,
        monitor=monitor,
    )
    sketch = sketcher.sketch(exact=False)
    values = _values_of_nodes(sketch.table(0, monitor), path, monitor)
    recipe = GeneratorRecipe(
        successors=function.code,
        probe=probe,
        most_moves=0,
        words=layout.words,
        rules=rules,
        cells=sketch.cells,
    )
    return Prospects(recipe, features, values)


def _values_of_nodes(table: GainTable, path: Until, monitor: Monitor) -> np.ndarray:
    """Return one value for each node, from a table that has the chance of the goal for each slice of time."""
    by_slice = table.entering / SCALE * table.unit
    # A region does not know when its states are left, so each node counts at the times when runs enter it.
    if path.window.end < math.inf:
        entries = table.entries(monitor)
    else:
        entries = np.ones_like(by_slice)
    is_entered = entries.any(axis=0)
    weights = np.where(is_entered, entries, 1.0)
    chances_of_goal = (by_slice * (weights / weights.sum(axis=0))).sum(axis=0)
    if path.negated:
        return (1 - chances_of_goal) * (chances_of_goal < 1 - _ROUGHNESS)
    return chances_of_goal


def _probe(stop: Expression, terminal_reward: Expression, features: Features, layout: Layout) -> Routine:
    """Compile the probe that a generator asks about a state. The importance and the two rates of gain are all 0."""
    nothing = literal(0, stop.place)
    always = literal(True, stop.place)
    expressions = [nothing, stop, terminal_reward, nothing, nothing]
    return probe_for(expressions, always, layout, [features.level, *features.others])
