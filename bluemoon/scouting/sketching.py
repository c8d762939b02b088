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

_MOST_CELLS = 16_000  # nodes, which are still solved for in a moment
# Cells that may tell the sizes apart everywhere, however dear steps are. Otherwise a state's node may know nothing of a
# high rate. So many hold two or three sizes with each value of a few small counts.
_ROOM_FOR_SIZES = 1500
_MOST_EXACT_MOVES = 100_000  # among single states, which is 10 ms
_RESOLUTIONS = 7, 3, 1  # binary digits: whole numbers up to 256, 16 or 4 stay apart
_LEAST_VISITS = 4  # to a cell, which is enough for a first look
_MOST_VISITS = 64  # more would not change a cell's mean moves
_WORK = 3e7  # moves times their cost, which is about 0.1 s
_MOST_WORK = 50 * _WORK  # to give each cell its least visits
# Where a value function can be learnt instead, all attempts together may take about a second. Models whose sketches are
# of use have needed two thirds of that at most.
_BRIEF_WORK = 10 * _WORK
_BRIEF_ATTEMPT = 4 * _WORK  # for one of those attempts
_UNEVEN_PATIENCE = 3  # times that, if parts bear unevenly on a rate. One large part makes about that many more cells
_MOVE_COST = 16  # and one more for each variable and feature
_LOOK_COST = 3  # for a move, beside the model's code
_HARMLESS = 1e-4  # of the answer, for the frontier
_LEAST_SHARE = 1e-25  # of the flow into the goal, for a cell to be visited. It may be stayed in for LONGEST_SOJOURN


def move_cost(function: SuccessorFunction | Clockwork, probe: Routine, features: int) -> float:
    """The cost of looking at one move, in steps on a chain."""
    firing = function.code.operations if isinstance(function, Clockwork) else 0
    return _LOOK_COST + (firing + probe.operations + 2 * features) / OPERATIONS_PER_CHAIN_STEP


class TooManyCells(Exception):
    """Fewer features would serve better than coarser numbers."""


class TooRich(Exception):
    """A brief effort gives no sketch."""


class _Fineness(NamedTuple):
    """How finely states are sorted into cells, as in `Cells`, and the most cells that this may make."""

    resolution: int
    joint: int
    room: int


class _Scouted(NamedTuple):
    """The scout's report, and the recipe whose cells it has filled."""

    recipe: GeneratorRecipe
    report: Report


class _Attempt(NamedTuple):
    """Scouting with one fineness of cells. It has no sketch if they were too many."""

    steps: int
    moves: int
    sketch: Sketch | None = None
    excess: float = 0.0  # the share of the frontier, if more scouting can make it shrink
    notes: Sequence[str] = ()  # for the log, if this is the attempt that counts


@dataclass
class Sketcher:
    """Makes the sketch of some runs. The `probe` gives a run's five formulas, its progress, and so many `features`.

    It raises TooManyCells if there are `fewer` features to try, and TooRich if it `is_brief` and that does not suffice.
    `Features` explains the last four fields.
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
    sizes: int = 0
    is_uneven: bool = False
    is_crowded: bool = False

    def __post_init__(self) -> None:
        self._move_cost = _MOVE_COST + self.features + len(self.function.layout.variables)
        self._patience = _UNEVEN_PATIENCE if self.is_uneven else 1
        self._steps = 0
        self._moves = 0
        # The first scouting, among single states, tells these two.
        self._usual = np.zeros(self.features)
        self._step_cost = 1.0

    def sketch(self, exact: bool = True) -> Sketch:
        """A sketch whose frontier is harmless. Without `exact`, its nodes are cells even if the states are few."""
        recipe, report = self._sent(_Fineness(EXACT, joint=0, room=_MOST_CELLS), 0.0, 0.0, self._tick)
        self._usual = _usual_features(recipe, report)
        self._step_cost = self._move_cost * report.moves / report.steps
        self._steps += report.steps
        sketch = self._of_single_states(recipe, report) if exact else None
        sketch = sketch or self._of_cells()
        sketch.steps = self._steps
        return sketch

    def _of_single_states(self, recipe: GeneratorRecipe, report: Report) -> Sketch | None:
        """The sketch with a node for each state, if the scout has seen all that matter."""
        if not report.unvisited <= _HARMLESS * _LEAST_SHARE:  # which spares drawing a hopeless one
            return None
        sketch = self._drawn(recipe, report, self.monitor)
        if sketch.frontier_share(self.monitor) <= _HARMLESS:
            return sketch
        return None

    def _of_cells(self) -> Sketch:
        """Scouts cells with ever less flow, until the frontier is harmless."""
        least_share = _LEAST_SHARE
        while True:
            sketch, excess = self._finest(least_share)
            if excess <= _HARMLESS:
                return sketch
            # The scout knows no deadline and cuts long sojourns short, so it can misjudge what is negligible.
            least_share *= min(max(_HARMLESS**2 / excess, least_share**2), least_share**0.5)

    def _finest(self, least_share: float) -> tuple[Sketch, float]:
        """The sketch with the finest cells that are few enough, and the share of its frontier if that can shrink."""
        finenesses = list(self._finenesses())
        sufficient = list[int]()  # the numbers of those whose cells have proved few enough

        def attempt(number: int, tick: Tick) -> _Attempt:
            def tick_while_needed() -> None:
                if any(other < number for other in sufficient):
                    raise CancelledError
                tick()

            fineness = finenesses[number]
            scouted = self._sent(fineness, _LEAST_VISITS, least_share, tick_while_needed)
            if not scouted.report.finished:
                if self.fewer and not fineness.joint:
                    raise TooManyCells
                is_last_resort = number + 1 == len(finenesses) and not self.is_brief
                if not is_last_resort:
                    return _Attempt(scouted.report.steps, scouted.report.moves)
            sufficient.append(number)
            return self._completed(scouted, fineness, least_share, tick_while_needed)

        # The next coarser attempt begins at once on a second thread. It counts only if it is needed, so the threads
        # change no result.
        attempts = (partial(attempt, number) for number in range(len(finenesses)))
        with closing(in_order(attempts, self._tick, min(self.monitor.jobs, 2), ahead=2)) as outcomes:
            for outcome in outcomes:
                self._steps += outcome.steps
                self._moves += outcome.moves
                is_spent = self.is_brief and self._moves * self._move_cost > _BRIEF_WORK * self._patience
                if outcome.sketch or is_spent:
                    break
        if not outcome.sketch:
            self.monitor.note(f"no sketch: too many cells, after {self._steps:,} steps")
            raise TooRich
        for note in outcome.notes:
            self.monitor.note(note)
        return outcome.sketch, outcome.excess

    def _completed(self, scouted: _Scouted, fineness: _Fineness, least_share: float, tick: Tick) -> _Attempt:
        """Scouts the same cells again if more visits are cheap, and draws the sketch."""
        recipe, report = scouted
        steps = report.steps
        visits = min(_LEAST_VISITS * _WORK / self._move_cost / report.moves, _MOST_VISITS)
        if report.finished and visits > 2 * _LEAST_VISITS:
            again = self._sent(fineness._replace(room=2 * fineness.room), visits, least_share, tick)
            steps += again.report.steps
            if again.report.finished:
                recipe, report = again
        aside = Aside(tick, self.monitor.jobs)
        sketch = self._drawn(recipe, report, aside)
        can_shrink = report.finished and least_share > 0
        excess = sketch.frontier_share(aside) if can_shrink else 0.0
        return _Attempt(steps, report.moves, sketch, excess, aside.notes)

    def _finenesses(self) -> Iterator[_Fineness]:
        """From fine to coarse: first with ever fewer features joint, and then with ever rougher numbers."""
        affordable = _WORK / self._step_cost / 2
        # Two numbers of joint features are worth more cells, and are never skipped.
        rooms = {self.sizes: max(affordable, _ROOM_FOR_SIZES)}
        if self.leading > 1:
            rooms[self.leading] = _MOST_CELLS
        joint = len(self._usual)
        while joint:
            room = min(math.ceil(rooms.get(joint, affordable)), _MOST_CELLS)
            yield _Fineness(_RESOLUTIONS[0], joint, room)
            if self.is_brief and self.is_crowded:
                return
            joint = max([joint // 2, *(number for number in rooms if number < joint)])
        for resolution in _RESOLUTIONS:
            yield _Fineness(resolution, joint=0, room=_MOST_CELLS)

    def _sent(self, fineness: _Fineness, visits: float, least_share: float, tick: Tick) -> _Scouted:
        """Sends the scout out once. `Parameters` explains the `visits` and the `least_share`."""
        recipe = GeneratorRecipe(
            successors=self.function.code,
            probe=self.probe,
            most_moves=self.function.most_rows,
            words=len(self.start),
            rules=self.rules,
            cells=empty_cells(fineness.resolution, fineness.joint, self._usual, fineness.room),
        )
        most_work = _BRIEF_ATTEMPT * self._patience if self.is_brief else _MOST_WORK
        parameters = Parameters(
            visits=float(visits),  # since an int would have the kernel compiled once more
            least_share=float(least_share),
            discount=1 / self.rules.bounds.closes,
            most_cells=fineness.room,
            most_moves=_MOST_EXACT_MOVES if fineness.resolution == EXACT else int(most_work / self._move_cost),
        )
        return _Scouted(recipe, scout(recipe.generator(), self.start, parameters, tick))

    def _drawn(self, recipe: GeneratorRecipe, report: Report, monitor: Monitor) -> Sketch:
        """Draws the sketch, and writes its size to the log."""
        sketch = sketch_from(self.function, recipe, report, monitor)
        cells = recipe.cells
        nodes = f"cells ({cells.joint} of {len(cells.usual)} features joint)" if sketch.is_merged else "states"
        monitor.note(f"sketch: {sketch.chain.size:,} {nodes}, from {report.steps:,} steps")
        return sketch

    def _tick(self) -> None:
        self.monitor.tick("scouting")


def _usual_features(recipe: GeneratorRecipe, report: Report) -> np.ndarray:
    """The features of the state in which runs spend the most time, among the few that they visit most."""
    most_visited = np.argsort(-report.weights, kind="stable")[:64]
    inspections = [inspected(recipe, report.states[state]) for state in most_visited]
    exit_rates = np.array([exit_rate for _, exit_rate in inspections])
    times = report.weights[most_visited] / np.where(exit_rates > 0, exit_rates, np.inf)
    notes, _ = inspections[int(np.argmax(times))]
    return np.asarray(notes[LEVEL + 1 :])
