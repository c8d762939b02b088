"""Sending the scout out with ever coarser cells until they are few enough, and then as far as anything could matter."""

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from bluemoon.clocks.clockwork import Clockwork
from bluemoon.compiler.routine import OPERATIONS_PER_CHAIN_STEP, Routine
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.scouting.scout import Parameters, Report, scout
from bluemoon.scouting.sketch import Sketch, sketch_from
from bluemoon.simulation.model_walker import Rules
from bluemoon.simulation.successor_generator import EXACT, LEVEL, GeneratorRecipe, empty_cells, inspected
from bluemoon.support.background import Tick, in_order
from bluemoon.support.monitor import Aside, Monitor

# Nodes. A few thousand are solved for in milliseconds. Joint features make more, as far as that is cheap.
_LEAST_ROOM, _MOST_CELLS = 3000, 16_000
_MOST_EXACT_MOVES = 100_000  # among single states, which is 10 ms
_RESOLUTIONS = 7, 3, 1  # binary digits: whole numbers up to 256, 16 or 4 stay apart
_LEAST_VISITS, _MOST_VISITS = 4, 64  # to a cell: enough for a first look, and more than would change its mean moves
_EFFORT = 3e7  # moves times their cost, which is about 0.1 s
_MOST_EFFORT = 50 * _EFFORT  # to give each cell its least visits
# That of one attempt and of all, about a second, where a value function can be learnt instead. Models whose sketches
# are of use have needed two thirds of it at most.
_BRIEF_ATTEMPT, _BRIEF_EFFORT = 4 * _EFFORT, 10 * _EFFORT
_UNEVEN_PATIENCE = 3  # times that, if parts bear unevenly on a rate. One large part makes about that many more cells
_MOVE_COST = 16  # and one more for each variable and feature
_FOLLOWING_COST = 128  # in place of that for many variables, since only those that differ are followed
_LOOK_COST = 3  # for a move, beside the model's code
_HARMLESS = 1e-4  # of the answer, for the frontier
# Of the flow into the goal. Without a deadline, what is left out may be stayed in for LONGEST_STAY.
_LEAST_SHARE, _LEAST_TIMED_SHARE = 1e-25, 1e-10


def move_cost(function: SuccessorFunction | Clockwork, probe: Routine, features: int) -> float:
    """That of looking at one move, in steps on a chain."""
    firing = function.code.operations if isinstance(function, Clockwork) else 0
    return _LOOK_COST + (firing + probe.operations + 2 * features) / OPERATIONS_PER_CHAIN_STEP


class TooManyCells(Exception):
    """Fewer features would serve better than coarser numbers."""


class TooRich(Exception):
    """A brief effort gives no sketch."""


class _Attempt(NamedTuple):
    """Scouting with one fineness of cells. It has no sketch if they were too many."""

    steps: int
    moves: int
    sketch: Sketch | None = None
    excess: float = 0.0
    notes: Sequence[str] = ()


@dataclass
class Sketcher:
    """`probe` gives a walker's five values, the level and so many `features`.

    It may give up if there are `fewer`, or if it `is_brief`. The `leading` features are kept joint while that can be.
    """

    function: SuccessorFunction | Clockwork
    probe: Routine
    features: int
    rules: Rules
    start: np.ndarray
    monitor: Monitor
    fewer: bool = False
    is_brief: bool = False
    leading: int = 0
    is_uneven: bool = False
    is_crowded: bool = False

    def __post_init__(self) -> None:
        self._usual = np.zeros(self.features)
        self._steps = 0
        self._step_cost = 1.0
        self._moves = 0
        self._patience = _UNEVEN_PATIENCE if self.is_uneven else 1
        layout = self.function.layout
        self._move_cost = _MOVE_COST + self.features + min(len(layout.variables), _FOLLOWING_COST + 4 * layout.words)

    def sketch(self, exact: bool = True) -> Sketch:
        """Without `exact`, the nodes are cells even if the states are few."""
        sketch = self._wide_enough(exact)
        sketch.steps = self._steps
        return sketch

    def _wide_enough(self, exact: bool) -> Sketch:
        recipe, report = self._sent(EXACT, 0, _MOST_CELLS, 0.0, 0.0, self._tick)
        self._usual, self._step_cost = _usual_features(recipe, report), self._move_cost * report.moves / report.steps
        self._steps += report.steps
        may_do = exact and report.unvisited <= _HARMLESS * _LEAST_TIMED_SHARE  # spares drawing a hopeless one
        if may_do and (sketch := self._drawn(recipe, report, self.monitor)).frontier_share(self.monitor) <= _HARMLESS:
            return sketch
        if self.rules.bounds.closes < math.inf:
            share = _LEAST_TIMED_SHARE
        else:
            share = _LEAST_SHARE
        while True:
            sketch, excess = self._finest(share)
            if excess <= _HARMLESS:
                return sketch
            # The scout knows no deadline and cuts long sojourns short, so it can misjudge what is negligible.
            share *= min(max(_HARMLESS**2 / excess, share**2), share**0.5)

    def _finest(self, share: float) -> tuple[Sketch, float]:
        """The sketch with the finest cells that are few enough, and the share of its frontier if that can shrink."""
        finenesses = list(self._finenesses())
        sufficient = list[int]()

        def attempt(number: int, tick: Tick) -> _Attempt:
            def tick_while_needed() -> None:
                if any(other < number for other in sufficient):
                    raise CancelledError
                tick()

            resolution, joint, room = finenesses[number]
            recipe, report = self._sent(resolution, joint, room, _LEAST_VISITS, share, tick_while_needed)
            if not report.finished and self.fewer and not joint:
                raise TooManyCells
            if not report.finished and (self.is_brief or number + 1 < len(finenesses)):
                return _Attempt(report.steps, report.moves)
            sufficient.append(number)
            return self._completed(recipe, report, room, share, tick_while_needed)

        # The next coarser attempt begins at once on a second thread. It counts only if it is needed, so the threads
        # change no result.
        attempts = (partial(attempt, number) for number in range(len(finenesses)))
        with closing(in_order(attempts, self._tick, min(self.monitor.jobs, 2), ahead=2)) as outcomes:
            for outcome in outcomes:
                self._steps += outcome.steps
                self._moves += outcome.moves
                if outcome.sketch or (self.is_brief and self._moves * self._move_cost > _BRIEF_EFFORT * self._patience):
                    break
        if not outcome.sketch:
            self.monitor.note(f"no sketch: too many cells, after {self._steps:,} steps")
            raise TooRich
        for note in outcome.notes:
            self.monitor.note(note)
        return outcome.sketch, outcome.excess

    def _completed(self, recipe: GeneratorRecipe, report: Report, room: int, share: float, tick: Tick) -> _Attempt:
        """Scout the same cells again if more visits are cheap, and draw the sketch."""
        steps = report.steps
        aside = Aside(tick, self.monitor.jobs)
        visits = min(_LEAST_VISITS * _EFFORT / self._move_cost / report.moves, _MOST_VISITS)
        if report.finished and visits > 2 * _LEAST_VISITS:
            better = self._sent(recipe.cells.resolution, recipe.cells.joint, 2 * room, visits, share, tick)
            steps += better[1].steps
            recipe, report = better if better[1].finished else (recipe, report)
        sketch = self._drawn(recipe, report, aside)
        excess = sketch.frontier_share(aside) if report.finished and share else 0.0
        return _Attempt(steps, report.moves, sketch, excess, aside.notes)

    def _finenesses(self) -> Iterator[tuple[int, int, int]]:
        joint = len(self._usual)
        affordable = _EFFORT / self._step_cost / 2
        room = int(min(max(affordable, _LEAST_ROOM), _MOST_CELLS))
        while joint:
            yield _RESOLUTIONS[0], joint, _MOST_CELLS if joint == self.leading > 1 else room
            joint = max(joint // 2, self.leading) if joint > self.leading else joint // 2
            if self.is_brief and self.is_crowded:
                return
        yield from ((resolution, 0, _MOST_CELLS) for resolution in _RESOLUTIONS)

    def _sent(
        self, resolution: int, joint: int, room: int, visits: float, share: float, tick: Tick
    ) -> tuple[GeneratorRecipe, Report]:
        function = self.function
        cells = empty_cells(resolution, joint, self._usual, room)
        recipe = GeneratorRecipe(
            successors=function.code,
            probe=self.probe,
            most_moves=function.most_rows,
            words=len(self.start),
            rules=self.rules,
            cells=cells,
        )
        most_effort = _BRIEF_ATTEMPT * self._patience if self.is_brief else _MOST_EFFORT
        if resolution == EXACT:
            most_moves = _MOST_EXACT_MOVES
        else:
            most_moves = int(most_effort / self._move_cost)
        parameters = Parameters(visits, share, 1 / self.rules.bounds.closes, room, most_moves)
        return recipe, scout(recipe.generator(), self.start, parameters, tick)

    def _tick(self) -> None:
        self.monitor.tick("scouting")

    def _drawn(self, recipe: GeneratorRecipe, report: Report, monitor: Monitor) -> Sketch:
        sketch = sketch_from(self.function, recipe, report, monitor)
        cells = recipe.cells
        if cells.resolution == EXACT:
            kind = "states"
        else:
            kind = f"cells ({cells.joint} of {len(cells.usual)} features joint)"
        monitor.note(f"sketch: {sketch.chain.size:,} {kind}, from {report.steps:,} steps")
        return sketch


def _usual_features(recipe: GeneratorRecipe, report: Report) -> np.ndarray:
    """Those of the state in which runs spend the most time, among the likeliest few."""
    likeliest = np.argsort(-report.weights, kind="stable")[:64]
    notes, rates = zip(*(inspected(recipe, report.states[state]) for state in likeliest), strict=True)
    times = report.weights[likeliest] / np.where(np.array(rates) > 0, rates, np.inf)
    return np.asarray(notes[int(np.argmax(times))][LEVEL + 1 :])
