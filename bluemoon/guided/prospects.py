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
from bluemoon.monitor import Monitor
from bluemoon.numerical.solution import SCALE
from bluemoon.scouting.features import Features, features_of
from bluemoon.scouting.sketching import Sketcher
from bluemoon.simulation.model_walker import rules_for
from bluemoon.simulation.survey import Survey

_ROUGHNESS = 0.01  # of the sketch's values, so that a smaller difference from 1 means nothing


class Prospects(NamedTuple):
    """`worths` holds each node's chance of the event, and `value` that of the start."""

    survey: Survey
    features: Features
    worths: np.ndarray
    value: float

    def survey_in(self, layout: Layout) -> Survey:
        """For telling the nodes of states that are packed otherwise."""
        nothing = literal(0, self.features.level.place)
        return self.survey._replace(probe=_probe(nothing, nothing, self.features, layout), words=layout.words)


def prospects_of(function: SuccessorFunction, path: Until, start: np.ndarray, monitor: Monitor) -> Prospects:
    model, layout, window = function.model, function.layout, path.window
    features = features_of(model, start.tolist(), path.goal, [path.safe], monitor)
    probe = _probe(negation(path.safe), operation("?", path.goal, 1, 0), features, layout)
    rules, state = rules_for(model, None if window.unbounded else window), layout.pack(start[None])[0]
    sketch = Sketcher(function, probe, len(features.others), rules, state, monitor).sketch(exact=False)
    table = sketch.table(0, monitor)
    values = table.entering / SCALE * table.unit
    # A region does not know when its states are left, so each node counts at the times when runs enter it.
    entries = table.entries(monitor) if window.end < math.inf else np.ones_like(values)
    entries = np.where(entries.any(axis=0), entries, 1.0)
    worths, value = (values * (entries / entries.sum(axis=0))).sum(axis=0), table.value
    if path.negated:
        worths, value = (1 - worths) * (worths < 1 - _ROUGHNESS), 1 - value
    survey = Survey(function.code, probe, 0, layout.words, rules, sketch.cells)
    return Prospects(survey, features, worths, value)


def _probe(stop: Expression, worth: Expression, features: Features, layout: Layout) -> Routine:
    nothing, always = literal(0, stop.place), literal(True, stop.place)
    return probe_for([nothing, stop, worth, nothing, nothing], always, layout, [features.level, *features.others])
