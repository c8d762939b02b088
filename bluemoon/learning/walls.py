"""The *walls* of a model: limits on a sum of counts, such as the room that several kinds of jobs share.

Values bend sharply beside a wall. A network has an input for that at either end of each count's own range, and needs a
hint for any other wall that runs keep touching.
"""

import numpy as np

from bluemoon.compiler.layout import Layout
from bluemoon.compiler.probe import probe_for, run_probe
from bluemoon.importance.approaches import Approaches
from bluemoon.importance.formulas import compares_numbers, difference, negated
from bluemoon.learning.inputs import GROUP
from bluemoon.model.expressions import Expression, Operation, conjuncts, literal
from bluemoon.simulation.model_walker import ModelSimulator
from bluemoon.simulation.restart import NO_SPLITTING
from bluemoon.simulation.tracing import trace

_STEPS = 2**13  # of a plain run, which take under a millisecond
_TOUCHING = 0.02  # of those steps. A wall that is met less often has little bearing on the usual values
_MOST_WALLS = 2  # each is worked out for every move that a particle looks at


def wall_hints(approaches: Approaches, layout: Layout, plain: ModelSimulator) -> list[Expression]:
    """How far a state is from each of the walls that a plain run touches most."""
    distances = _distances_from_walls(approaches, layout)
    if not distances:
        return []
    states = trace(plain, NO_SPLITTING, 1, _STEPS, "walls").trials[:, : layout.words]
    rows = np.pad(states, ((0, 0), (0, 1 + len(distances))))
    true = literal(True, distances[0].place)
    run_probe(probe_for([true], true, layout, distances), rows)
    touching = (rows[:, layout.words + 1 :].view(np.float64) == 0).mean(axis=0)
    ranked = np.argsort(-touching, kind="stable").tolist()
    return [distances[number] for number in ranked if _TOUCHING < touching[number] < 1][:_MOST_WALLS]


def _distances_from_walls(approaches: Approaches, layout: Layout) -> list[Expression]:
    """One for each limit in a guard that reads several counts."""
    found = {}
    for command in (command for way in approaches.ways for command in way.commands):
        for test in conjuncts(command.guard):
            if not (isinstance(test, Operation) and compares_numbers(test) and test.operator not in ("=", "!=")):
                continue
            read = (layout.variables[variable] for variable in approaches.distances.variables(test))
            if sum(variable.high - variable.low > GROUP for variable in read) > 1:
                found[approaches.distances.shape(test)] = test
    return [difference(negated(test)) for test in found.values()]
