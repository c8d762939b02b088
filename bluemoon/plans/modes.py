"""Finding the long-lived modes of a model that has no chain.

Plain runs are followed from *suspects*: the start, the slowest states of the sketches, and outposts. Each mode that one
of them finds becomes a *stop*, at which runs end and from which others start, until no suspect leads to another.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bluemoon.chains.modes import LONG_RUN, MOST_REGENERATION_STATES, regeneration_states_of
from bluemoon.clocks.clockwork import Clockwork
from bluemoon.compiler.closure import Box, dead_box
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.estimation.model_problem import ModelProblem, Scouting
from bluemoon.importance.gain_table import GainTable
from bluemoon.model.derived import is_state, operation
from bluemoon.model.expressions import Expression
from bluemoon.model.quantities import Window
from bluemoon.numerical.solution import SCALE
from bluemoon.plans.cores import is_in_box
from bluemoon.plans.fates import Adrift, Arrival, Dead, Fate, Follower, Mode, Stuck
from bluemoon.plans.settling import Spend, run_from
from bluemoon.scouting.lumping import STUCK
from bluemoon.scouting.outposts import outposts
from bluemoon.simulation.model_walker import NO_LIMIT, rules_for
from bluemoon.simulation.walker import WalkFailed
from bluemoon.statistics.intervals import Form
from bluemoon.support.monitor import Monitor

OWN_END, FIRST_MODE = 1, 2  # the probe's numbers for the stops, after 0 for none
_ENDLESS = 1e9  # steps in the sketch. A state that is merely far from all ends takes fewer
_MOST_TRIED = 64  # states of an automaton from which a plain run is made, each in about a millisecond
_TRIES_FROM_SLOW_STATE = 12  # a mode that only just counts as one holds about every eighth run for long enough
_PACING_STEPS = 256  # of a usual run, whose time is the measure for a long sojourn
_LONG_SOJOURN = 1e4  # times that. Particles are drawn to shorter sojourns by themselves
_MOST_DEAD_BOXES = 16  # each makes every step of a run dearer


class Modes:
    """`found` lists the modes. `runs` has a problem for the origin and for each of them, whose runs end at a stop.

    A mode without a regeneration state is no stop while it is the only one, since runs may then simply roam in it. Runs may
    `settle_anywhere`, which is in more places than can be stops, and then only the given regeneration states are kept. If some mode
    may be left out, `doubt` says so.
    """

    def __init__(
        self, problem: ModelProblem, regeneration_states: list[np.ndarray], spend: Spend, monitor: Monitor
    ) -> None:
        self.problem = problem
        self.found = [Mode(regeneration_state) for regeneration_state in regeneration_states]
        self.runs: list[ModelProblem] = []
        self.is_resolved = True  # unless runs from the origin can get lost where there is no mode
        self.settle_anywhere = False
        self.are_remote = False  # whether some lie where no sketch had been
        self.doubt = ""
        self._spend = spend
        self._monitor = monitor
        self._dead_boxes = 0
        self._has_stuck_run = False
        self._arrange()
        self._search()

    @property
    def is_sketched(self) -> bool:
        return self.problem.scouting is not Scouting.PUT_OFF

    @property
    def regeneration_states(self) -> list[np.ndarray]:
        return [mode.state for mode in self.found if not mode.core]

    @property
    def is_roaming(self) -> bool:
        """Whether the only mode has no regeneration state."""
        return len(self.found) == 1 and not self.regeneration_states

    @property
    def is_one_cycle(self) -> bool:
        return len(self.regeneration_states) == len(self.runs) == 1

    @property
    def can_get_stuck(self) -> bool:
        return self._has_stuck_run or any(map(self._sketch_is_stuck, self.runs))

    @property
    def is_whole(self) -> bool:
        """Whether the scout has seen every state."""
        return all(self.has_sketch(run) and run.sketch(self._monitor).is_whole for run in self.runs)

    def has_sketch(self, run: ModelProblem) -> bool:
        mode = self.mode_of(run)
        return self.is_sketched and not (mode and mode.core)

    def mode_of(self, run: ModelProblem) -> Mode | None:
        return next(
            (mode for mode in self.found if mode.state is run.origin or _is_regeneration_state_at(mode, run.origin)),
            None,
        )

    def number_of(self, mode: Mode) -> int:
        return next(number for number, other in enumerate(self.found, FIRST_MODE) if other is mode)

    def is_in(self, mode: Mode) -> Expression:
        function = self.problem.function
        place = self.problem.importance.place
        if mode.core:
            return mode.core.formula(function.model, place)
        return is_state(function.model, function.layout.numbers(mode.state), place)

    def stop_at_every_mode(self) -> None:
        if self.is_roaming:
            self._arrange(may_roam=False)

    def ends_of(self, run: ModelProblem) -> set[Arrival]:
        """Some at which its runs can arrive, however seldom, since runs from its outposts do."""
        fates = (fate for fate in self._fates_from_outposts(run) if isinstance(fate, Arrival))
        return set(fates)

    def _arrange(self, may_roam: bool = True) -> None:
        problem = self.problem
        if may_roam and self.is_roaming:
            self.runs = [replace(problem)]
            return
        others = [mode for mode in self.found if not _is_regeneration_state_at(mode, problem.origin)]
        stop = self._stop_at(self.found)
        self.runs = [replace(problem, stop=stop)]
        for mode in others:
            # A run from a core roams in it, and ends only elsewhere.
            if mode.core:
                own = self._stop_at([other for other in self.found if other is not mode])
            else:
                own = stop
            self.runs.append(replace(problem, origin=mode.state, stop=own))

    def _stop_at(self, modes: list[Mode]) -> Expression:
        stop = operation("?", self.problem.expressions[1], OWN_END, 0)
        for mode in modes:
            stop = operation("?", self.is_in(mode), self.number_of(mode), stop)
        return stop

    def _search(self) -> None:
        given = list(self.found)
        self._put_off_sketches_if_rich()
        if not self.found and not self.is_whole and not self._follow_origin():
            self.is_resolved = False
            return
        if not self._search_sketches():
            self._keep_only(given)
            self.settle_anywhere = True
            return
        if self.is_whole or not self.is_resolved or isinstance(self.problem.function, Clockwork):
            return
        known = list(self.found)
        are_few = self._search_outposts()
        if are_few and len(self.found) > len(known):
            self.are_remote = True
            self._put_off_sketches_if_rich()
            are_few = self._search_sketches()
        if not are_few:
            self.doubt = f"runs can settle in many long-lived modes, such as around {self._name(self.found[-1].state)}"
            self._keep_only(known)

    def _keep_only(self, modes: list[Mode]) -> None:
        self.found = modes
        self._arrange()

    def _put_off_sketches_if_rich(self) -> None:
        sketched = (run for run in self.runs if self.has_sketch(run) or self.is_roaming)
        if self.is_sketched and not all(run.is_quick_to_approximate(self._monitor) for run in sketched):
            self.problem = replace(self.problem, scouting=Scouting.PUT_OFF)
            self._arrange()

    def _follow_origin(self) -> bool:
        """Returns whether the run from there ends or comes to rest."""
        if isinstance(self.problem.function, Clockwork):
            return True
        # Where runs have no ends, there is nothing else for them to come to.
        is_hasty = not self.is_sketched and self.problem.form is not Form.PROBABILITY
        follower = self._follower(self.runs[0])
        fate = (replace(follower, lasting_steps=0) if is_hasty else follower).fate_of(self.problem.origin)
        if isinstance(fate, Mode | Dead):
            self._add(fate)
            self._put_off_sketches_if_rich()
        return not isinstance(fate, Adrift)

    def _search_sketches(self) -> bool:
        """Returns whether the modes are few enough."""
        while self.is_sketched and (fate := next(self._finds_in_sketches(), None)):
            if len(self.found) == MOST_REGENERATION_STATES:
                return False
            self._add(fate)
            self._put_off_sketches_if_rich()
        return True

    def _finds_in_sketches(self) -> Iterator[Mode | Dead]:
        for run in reversed(self.runs):
            if not self.has_sketch(run) or self.is_roaming:
                continue
            follower = self._follower(run)
            for state, steps in self._slow_states(run):
                fate = follower.fate_of(state, _TRIES_FROM_SLOW_STATE if steps else 1)
                is_endless = steps >= _ENDLESS
                if isinstance(fate, Dead) or (isinstance(fate, Mode) and (is_endless or not fate.core)):
                    yield fate
                self.is_resolved &= not (is_endless and isinstance(fate, Adrift | None))

    def _slow_states(self, run: ModelProblem) -> Iterator[tuple[np.ndarray, float]]:
        slow = slow_state(run, self._monitor)
        if slow:
            yield slow
        elif self.found and isinstance(run.function, Clockwork) and run.function.aged:
            # A sketch lets clocks win races that they seldom do, and so may take a lasting mode for a brief one.
            sketch = run.sketch(self._monitor)
            states = sketch.chain.packed[~sketch.terminal]
            states = states[run.compiled.starts_afresh(states)]
            yield from ((state, 0.0) for state in states[:: len(states) // _MOST_TRIED + 1])

    def _search_outposts(self) -> bool:
        """Returns whether the modes are few enough. More stops only end runs sooner, so each run is cleared once."""
        cleared = 0
        while cleared < len(self.runs):
            fate = next(self._finds_from_outposts(self.runs[cleared]), None)
            if not fate:
                cleared += 1
            elif len(self.found) == MOST_REGENERATION_STATES:
                return False
            else:
                self._add(fate)
        return True

    def _finds_from_outposts(self, run: ModelProblem) -> Iterator[Mode | Dead]:
        is_stuck_in_sketch = (
            len(self.found) == len(self.regeneration_states) and self.is_sketched and not self.are_remote
        )
        for fate in self._fates_from_outposts(run):
            if isinstance(fate, Mode | Dead):
                self.are_remote = True
                yield fate
            elif isinstance(fate, Adrift):
                self.doubt = f"runs that get to {self._name(fate.state)} neither come back nor settle"
            elif isinstance(fate, Stuck) and not (is_stuck_in_sketch and self._sketch_is_stuck(run)):
                yield from self._as_stop(fate)

    def _as_stop(self, stuck: Stuck) -> Iterator[Mode | Dead]:
        """A state with no way out, of which no sketch knows."""
        if self.problem.form is Form.PROBABILITY:
            box = self._dead_box(stuck.state) if self.found else None
            yield from [Dead(box)] if box else []
        elif self.problem.terminal_reward:
            self._has_stuck_run = True
        elif not any(_is_regeneration_state_at(mode, stuck.state) for mode in self.found):
            self.are_remote = True
            yield Mode(stuck.state)

    def _fates_from_outposts(self, run: ModelProblem) -> Iterator[Fate]:
        assert isinstance(run.function, SuccessorFunction)
        follower = self._follower(run)
        try:
            follower = replace(follower, longest_sojourn=self._longest_sojourn(run, follower))
        except WalkFailed:
            return
        for state in outposts(run.function, follower.simulator, lambda: self._spend(0)):
            yield follower.fate_of(state)

    def _longest_sojourn(self, run: ModelProblem, follower: Follower) -> float:
        """In one state, up to which the samples will allow for it."""
        if not follower.simulator.rules.timed:
            return math.inf
        if self.has_sketch(run) and not self.are_remote:
            return run.sketch(self._monitor).longest_sojourn / _LONG_SOJOURN
        usual = run_from(follower.simulator, run.origin, _PACING_STEPS, "pace", self._spend)
        return _LONG_SOJOURN * float(follower.simulator.times_of(usual.trials)[-1]) or math.inf

    def _follower(self, run: ModelProblem) -> Follower:
        has_clocks = isinstance(run.function, Clockwork)
        # Time counts only where something is gained in it.
        is_timed = not has_clocks and self.problem.form is not Form.PROBABILITY
        rules = rules_for(run.model, Window()) if is_timed else run.rules
        own = self.found[0] if self.is_roaming else self.mode_of(run)
        return Follower(
            simulator=replace(run, rules=rules._replace(limit=NO_LIMIT, may_be_cut=True)).compiled,
            layout=None if has_clocks else run.layout,
            origin=self.problem.origin,
            spend=self._spend,
            home=own.core if own else None,
            dead_box=self._dead_box,
            is_brief=not self.is_sketched,
        )

    def _dead_box(self, state: np.ndarray) -> Box | None:
        problem = self.problem
        is_asked = problem.form is Form.PROBABILITY and isinstance(problem.function, SuccessorFunction)
        if not (is_asked and problem.goal) or self._dead_boxes == _MOST_DEAD_BOXES:
            return None
        return dead_box(problem.model, problem.layout.numbers(state), problem.goal, self._monitor.tick)

    def _add(self, fate: Mode | Dead) -> None:
        if isinstance(fate, Mode):
            self._monitor.note(
                f"a long-lived mode {'around' if fate.core else 'with the regeneration_state'} {self._name(fate.state)}"
            )
            if any(_overlap(fate, other) or _overlap(other, fate) for other in self.found):
                self.doubt = f"the long-lived mode around {self._name(fate.state)} cannot be told from another"
            self.found = [*self.found, fate]
        else:
            stop = self.problem.expressions[1]
            self.problem = replace(
                self.problem, stop=operation("|", stop, is_in_box(self.problem.model, fate.box, stop.place))
            )
            self._dead_boxes += 1
        self._arrange()

    def _sketch_is_stuck(self, run: ModelProblem) -> bool:
        return self.has_sketch(run) and STUCK in run.sketch(self._monitor).chain.matrix.indices

    def _name(self, state: np.ndarray) -> str:
        return self.problem.layout.describe_briefly(state)


def _overlap(mode: Mode, other: Mode) -> bool:
    return bool(mode.core and mode.core.holds(other.state[None])[0])


def _is_regeneration_state_at(mode: Mode, state: np.ndarray) -> bool:
    return not mode.core and np.array_equal(mode.state, state)


def slow_state(problem: ModelProblem, monitor: Monitor) -> tuple[np.ndarray, float] | None:
    """The state from which, by the sketch, runs take the most steps to end, and those; unless they are few."""
    sketch = problem.sketch(monitor)
    passage = sketch.passage
    chain = sketch.chain
    inner_steps = passage.extended(
        sketch.exit_rates / np.where(chain.leaving > 0, chain.leaving, sketch.exit_rates + 1e-300)
    )
    untimed = passage.until_first_goal() if sketch.window else passage
    table = GainTable(untimed, inner_steps * ~untimed.terminal, monitor)
    values = np.where(passage.reached, table.entering[0], 0.0)
    node = int(np.argmax(values))
    steps = float(values.max()) / SCALE * table.unit
    if not math.isfinite(steps):  # it overflows on the way to a mode too, but walks know no limit of depth
        regeneration_states = regeneration_states_of(untimed.jumps, untimed.terminal, passage.reached, monitor).states
        node = regeneration_states[0] if regeneration_states else node
        steps = math.inf
    if steps > LONG_RUN:
        return (chain.packed[node] if node < chain.size else problem.origin, steps)
    return None
