"""What the states beyond a region are worth, going by the scout's sketch of the model.

The levels know only the goal formula. The sketch also knows the routes that begin where the formula sees no progress.
"""

import math
from typing import NamedTuple

import numpy as np

from bluemoon.compiler.layout import Layout
from bluemoon.compiler.probe import probe_for
from bluemoon.compiler.routine import Routine
from bluemoon.compiler.successors import SuccessorFunction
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
    """`worths` holds each node's chance of the event, and `value` that of the start."""

    recipe: GeneratorRecipe
    features: Features
    worths: np.ndarray
    value: float

    def recipe_in(self, layout: Layout) -> GeneratorRecipe:
        """For telling the nodes of states that are packed otherwise."""
        nothing = literal(0, self.features.level.place)
        return self.recipe._replace(probe=_probe(nothing, nothing, self.features, layout), words=layout.words)


def prospects_of(function: SuccessorFunction, path: Until, start: np.ndarray, monitor: Monitor) -> Prospects:
    model = function.model
    layout = function.layout
    window = path.window
    features = features_of(model, start.tolist(), path.goal, [path.safe], monitor)
    probe = _probe(negation(path.safe), operation("?", path.goal, 1, 0), features, layout)
    rules = rules_for(model, None if window.unbounded else window)
    state = layout.pack(start[None])[0]
    sketch = Sketcher(
        function=function,
        probe=probe,
        features=len(features.others),
        rules=rules,
        start=state,
        monitor=monitor,
    ).sketch(exact=False)
    table = sketch.table(0, monitor)
    values = table.entering / SCALE * table.unit
    # A region does not know when its states are left, so each node counts at the times when runs enter it.
    if window.end < math.inf:
        entries = table.entries(monitor)
    else:
        entries = np.ones_like(values)
    entries = np.where(entries.any(axis=0), entries, 1.0)
    worths = (values * (entries / entries.sum(axis=0))).sum(axis=0)
    value = table.value
    if path.negated:
        worths = (1 - worths) * (worths < 1 - _ROUGHNESS)
        value = 1 - value
    recipe = GeneratorRecipe(
        successors=function.code,
        probe=probe,
        most_moves=0,
        words=layout.words,
        rules=rules,
        cells=sketch.cells,
    )
    return Prospects(recipe, features, worths, value)


def _probe(stop: Expression, worth: Expression, features: Features, layout: Layout) -> Routine:
    nothing = literal(0, stop.place)
    always = literal(True, stop.place)
    return probe_for([nothing, stop, worth, nothing, nothing], always, layout, [features.level, *features.others])
