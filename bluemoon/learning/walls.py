"""The *walls* of a model: limits on a sum of counts, such as the room that several kinds of jobs share.

Values bend sharply beside a wall. A network has an input for that at either end of each count's own range, and needs a
hint for any other wall that runs keep touching.
"""

import numpy as np

from bluemoon.compiler.layout import Layout
from bluemoon.compiler.probe import probe_for, run_probe
from bluemoon.importance.approaches import Approaches
from bluemoon.importance.formulas import compares_numbers, difference, negated
from bluemoon.learning.inputs import is_count
from bluemoon.model.expressions import Expression, Operation, conjuncts, literal
from bluemoon.simulation.model_walker import ModelSimulator
from bluemoon.simulation.single_run import PlainRunner

_STEPS = 2**13  # of a plain run, which take under a millisecond
_TOUCHING = 0.02  # of those steps. A wall that is met less often has little bearing on the usual values
_MOST_WALLS = 2  # each is worked out for every move that a particle looks at


def wall_hints(approaches: Approaches, layout: Layout, plain: ModelSimulator) -> list[Expression]:
    """Return expressions for how far a state is from each of the walls that a plain run touches most."""
    distances = _distances_from_walls(approaches, layout)
    if not distances:
        return []
    shares = _shares_of_touching(distances, layout, plain)
    most_touched_first = np.argsort(-shares, kind="stable").tolist()
    telling = [distances[number] for number in most_touched_first if _TOUCHING < shares[number] < 1]
    return telling[:_MOST_WALLS]


def _shares_of_touching(distances: list[Expression], layout: Layout, plain: ModelSimulator) -> np.ndarray:
    """Return for each of the distances the share of a plain run's steps at which it is 0."""
    one_run = PlainRunner(plain).run(_STEPS, "walls")
    states = one_run.trials[:, : layout.words]
    # A probe needs one expression, whose value it writes between a state and its hints.
    true = literal(True, distances[0].place)
    probe = probe_for(expressions=[true], valid=true, layout=layout, hints=distances)
    rows = np.pad(states, ((0, 0), (0, 1 + len(distances))))
    run_probe(probe, rows)
    probed_distances = rows[:, layout.words + 1 :].view(np.float64)
    return np.asarray((probed_distances == 0).mean(axis=0))


def _distances_from_walls(approaches: Approaches, layout: Layout) -> list[Expression]:
    """Return the distance from each inequality in a guard that reads several counts. Like ones count once."""
    commands = [command for way in approaches.ways for command in way.commands]
    walls = {}
    for command in commands:
        for test in conjuncts(command.guard):
            if not isinstance(test, Operation) or not _is_inequality(test):
                continue
            read = approaches.distances.variables(test)
            counts = [variable for variable in read if is_count(layout.variables[variable])]
            if len(counts) > 1:
                walls[approaches.distances.shape(test)] = test
    return [difference(negated(test)) for test in walls.values()]


def _is_inequality(test: Operation) -> bool:
    return compares_numbers(test) and test.operator not in ("=", "!=")
