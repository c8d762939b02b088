"""Finding the long-lived modes of a model that has no chain.

Plain runs are followed from *suspects*: the start, the slowest states of the sketches, and outposts. Each mode that one
of them finds becomes a *stop*, at which runs end and from which others start, until no suspect leads to another.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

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
from bluemoon.scouting.outposts import Outposts, outposts
from bluemoon.simulation.model_walker import NO_LIMIT, rules_for
from bluemoon.simulation.walker import WalkFailed
from bluemoon.statistics.intervals import Form
from bluemoon.support.monitor import Monitor

GOES_ON, OWN_END, FIRST_MODE = range(3)  # the values of a run's `stop`: at none, at the problem's own, and at a mode
_ENDLESS = 1e9  # steps in the sketch. A state that is merely far from all ends takes fewer
_MOST_TRIED = 64  # states of an automaton from which a plain run is made, each in about a millisecond
_TRIES_FROM_SLOW_STATE = 12  # a mode that only just counts as one holds about every eighth run for long enough
_TIMING_STEPS = 256  # of a usual run, whose time is the measure for a long sojourn
_LONG_SOJOURN = 1e4  # times that. Particles are drawn to shorter sojourns by themselves
# An outpost can hold thousands of jobs or molecules, which pass many stages before any leaves. This takes 0.3 s.
_STEPS_TO_DRAIN = 2**21
_MOST_DEAD_BOXES = 16  # each makes every step of a run dearer


class Suspect(NamedTuple):
    """A state that may lie in a mode. By the sketch, runs from it take so many `steps`, or 0 if that is not known."""

    state: np.ndarray
    steps: float = 0.0


class Modes:
    """The search for the modes of a `problem`, which is made at once, and its outcome.

    It begins with some known regeneration states. A mode without one is no stop while it is the only mode, since runs
    may then simply *roam* in it.
    """

    def __init__(
        self, problem: ModelProblem, regeneration_states: list[np.ndarray], spend: Spend, monitor: Monitor
    ) -> None:
        self.problem = problem  # which gets a further stop wherever runs can gain nothing more
        self.found = [Mode(state) for state in regeneration_states]
        self.runs: list[ModelProblem] = []  # from the origin and from each other mode, up to the next stop
        self.is_resolved = True  # unless runs from the origin can get lost where there is no mode
        self.settle_anywhere = False  # in more places than can be stops, so that only the given states are kept
        self.are_remote = False  # whether some modes lie where no sketch had been
        self.doubt = ""  # a warning, if some mode may be left out
        self._spend = spend
        self._monitor = monitor
        self._dead_boxes = 0
        self._has_stuck_run = False
        self._arrange()
        self._search()

    @property
    def is_sketched(self) -> bool:
        """Whether the model is simple enough for sketches."""
        return self.problem.scouting is not Scouting.PUT_OFF

    @property
    def regeneration_states(self) -> list[np.ndarray]:
        return [mode.state for mode in self.found if not mode.core]

    @property
    def is_roaming(self) -> bool:
        """Whether there is just one mode, and that has no regeneration state."""
        return len(self.found) == 1 and not self.regeneration_states

    @property
    def is_one_cycle(self) -> bool:
        """Whether the origin is the only regeneration state."""
        return len(self.regeneration_states) == len(self.runs) == 1

    @property
    def can_get_stuck(self) -> bool:
        """Whether a run or a sketch has come to a state with no way out."""
        return self._has_stuck_run or any(map(self._sketch_is_stuck, self.runs))

    @property
    def is_whole(self) -> bool:
        """Whether the scout has seen every state."""
        return all(self.has_sketch(run) and run.sketch(self._monitor).is_whole for run in self.runs)

    def has_sketch(self, run: ModelProblem) -> bool:
        """Whether the search and the legs go by a sketch of these runs, which they never do from a core."""
        mode = self.mode_of(run)
        return self.is_sketched and not (mode and mode.core)

    def mode_of(self, run: ModelProblem) -> Mode | None:
        """The mode that these runs start from, if any."""
        for mode in self.found:
            if mode.state is run.origin or _regenerates_at(mode, run.origin):
                return mode
        return None

    def number_of(self, mode: Mode) -> int:
        """The value of `stop` in this mode."""
        return next(number for number, other in enumerate(self.found, FIRST_MODE) if other is mode)

    def is_in(self, mode: Mode) -> Expression:
        """The test that a run has got to this mode."""
        problem = self.problem
        place = problem.importance.place
        if mode.core:
            return mode.core.formula(problem.model, place)
        return is_state(problem.model, problem.layout.numbers(mode.state), place)

    def stop_at_every_mode(self) -> None:
        """Makes a stop even of a single mode in which runs could roam."""
        if self.is_roaming:
            self._arrange(may_roam=False)

    def ends_of(self, run: ModelProblem) -> set[Arrival]:
        """Some ends at which these runs can arrive, however seldom: on the way to their outposts, or from those."""
        found = self._outposts(run)
        on_the_way = {Arrival(stop) for stop in found.stops}
        from_there = {fate for fate in self._fates_from(found, run) if isinstance(fate, Arrival)}
        return on_the_way | from_there

    # Keeping the runs in step with the modes

    def _arrange(self, *, may_roam: bool = True) -> None:
        """Makes the `runs` anew, for the modes that have been found."""
        problem = self.problem
        if may_roam and self.is_roaming:
            self.runs = [replace(problem)]
            return
        stop_anywhere = self._stop_at(self.found)
        self.runs = [replace(problem, stop=stop_anywhere)]
        for mode in self.found:
            if _regenerates_at(mode, problem.origin):
                continue
            if mode.core:  # a run from a core roams in it, and ends only elsewhere
                stop = self._stop_at([other for other in self.found if other is not mode])
            else:
                stop = stop_anywhere
            self.runs.append(replace(problem, origin=mode.state, stop=stop))

    def _stop_at(self, modes: list[Mode]) -> Expression:
        """The `stop` of runs that end at these modes, and where the problem's own do."""
        stop = operation("?", self.problem.formulas.stop, OWN_END, GOES_ON)
        for mode in modes:
            stop = operation("?", self.is_in(mode), self.number_of(mode), stop)
        return stop

    def _add(self, find: Mode | Dead) -> None:
        if isinstance(find, Mode):
            self._add_mode(find)
        else:
            self._add_dead_box(find.box)
        self._arrange()

    def _add_mode(self, mode: Mode) -> None:
        name = self._name(mode.state)
        relation = "around" if mode.core else "with the regeneration state"
        self._monitor.note(f"a long-lived mode {relation} {name}")
        if any(_has_state_of(mode, other) or _has_state_of(other, mode) for other in self.found):
            self.doubt = f"the long-lived mode around {name} cannot be told from another"
        self.found = [*self.found, mode]

    def _add_dead_box(self, box: Box) -> None:
        stop = self.problem.formulas.stop
        is_dead = is_in_box(self.problem.model, box, stop.place)
        self.problem = replace(self.problem, stop=operation("|", stop, is_dead))
        self._dead_boxes += 1

    def _keep_only(self, modes: list[Mode]) -> None:
        self.found = modes
        self._arrange()

    def _put_off_sketches_if_rich(self) -> None:
        """Does without sketches from now on, if any of the runs has no quick one."""
        if not self.is_sketched:
            return
        to_sketch = [run for run in self.runs if self.has_sketch(run) or self.is_roaming]
        if not all(run.is_quick_to_approximate(self._monitor) for run in to_sketch):
            self.problem = replace(self.problem, scouting=Scouting.PUT_OFF)
            self._arrange()

    # The search

    def _search(self) -> None:
        """Follows the start, then the slow states of the sketches, and then the outposts."""
        given = list(self.found)
        self._put_off_sketches_if_rich()
        if not (self.found or self.is_whole or self._follow_origin()):
            self.is_resolved = False
            return
        if not self._search_sketches():
            self._keep_only(given)
            self.settle_anywhere = True
            return
        has_clocks = isinstance(self.problem.function, Clockwork)
        if self.is_whole or has_clocks or not self.is_resolved:
            return
        self._search_beyond_sketches()

    def _search_beyond_sketches(self) -> None:
        """Follows the outposts, and searches the sketches of the modes that they lead to."""
        known = list(self.found)
        are_few = self._search_outposts()
        if are_few and len(self.found) > len(known):
            self.are_remote = True
            self._put_off_sketches_if_rich()
            are_few = self._search_sketches()
        if not are_few:
            self.doubt = f"runs can settle in many long-lived modes, such as around {self._name(self.found[-1].state)}"
            self._keep_only(known)

    def _follow_origin(self) -> bool:
        """Follows a run from the origin. Returns whether it ends or comes to rest."""
        if isinstance(self.problem.function, Clockwork):
            return True
        follower = self._follower(self.runs[0])
        if not self.is_sketched and self.problem.form is not Form.PROBABILITY:
            # These runs have no ends, so there is nothing else for them to come to, and no need to wait for that.
            follower = replace(follower, lasting_steps=0)
        fate = follower.fate_of(self.problem.origin)
        if isinstance(fate, Mode | Dead):
            self._add(fate)
            self._put_off_sketches_if_rich()
        return not isinstance(fate, Adrift)

    def _search_sketches(self) -> bool:
        """Adds what the slow states of the sketches lead to. Returns whether the modes are few enough."""
        while self.is_sketched:
            find = self._first_find_in_sketches()
            if not find:
                break
            if len(self.found) == MOST_REGENERATION_STATES:
                return False
            self._add(find)
            self._put_off_sketches_if_rich()
        return True

    def _first_find_in_sketches(self) -> Mode | Dead | None:
        """What a run from a slow state comes to that is not known yet. The newest sketches are tried first."""
        if self.is_roaming:
            return None
        for run in filter(self.has_sketch, reversed(self.runs)):
            follower = self._follower(run)
            for suspect in self._suspects_in_sketch(run):
                tries = _TRIES_FROM_SLOW_STATE if suspect.steps else 1
                fate = follower.fate_of(suspect.state, tries=tries)
                is_endless = suspect.steps >= _ENDLESS
                if isinstance(fate, Dead):
                    return fate
                if isinstance(fate, Mode) and (is_endless or not fate.core):
                    return fate
                if is_endless and isinstance(fate, Adrift | None):
                    self.is_resolved = False
        return None

    def _suspects_in_sketch(self, run: ModelProblem) -> list[Suspect]:
        """The states of the runs' sketch that may lie in a mode: the slowest, or some where clocks start afresh."""
        slowest = slow_state(run, self._monitor)
        if slowest:
            return [slowest]
        if not (self.found and run.has_aged_clocks):
            return []
        # A sketch lets clocks win races that they seldom do, and so may take a lasting mode for a brief one.
        sketch = run.sketch(self._monitor)
        states = sketch.chain.packed[~sketch.terminal]
        states = states[run.compiled.starts_afresh(states)]
        return [Suspect(state) for state in states[:: len(states) // _MOST_TRIED + 1]]

    def _search_outposts(self) -> bool:
        """Adds what the outposts of all runs lead to. Returns whether the modes are few enough.

        More stops only end runs sooner, so each of the runs has to be cleared just once.
        """
        cleared = 0
        while cleared < len(self.runs):
            find = self._first_find_from_outposts(self.runs[cleared])
            if not find:
                cleared += 1
            elif len(self.found) == MOST_REGENERATION_STATES:
                return False
            else:
                self._add(find)
        return True

    def _first_find_from_outposts(self, run: ModelProblem) -> Mode | Dead | None:
        """What a run from an outpost comes to that is not known yet."""
        has_no_cores = len(self.found) == len(self.regeneration_states)
        do_sketches_suffice = has_no_cores and self.is_sketched and not self.are_remote
        for fate in self._fates_from(self._outposts(run), run):
            if isinstance(fate, Mode | Dead):
                self.are_remote = True
                return fate
            if isinstance(fate, Adrift):
                self.doubt = f"runs that get to {self._name(fate.state)} neither come back nor settle"
            if isinstance(fate, Stuck) and not (do_sketches_suffice and self._sketch_is_stuck(run)):
                stop = self._as_stop(fate)
                if stop:
                    return stop
        return None

    def _as_stop(self, stuck: Stuck) -> Mode | Dead | None:
        """The stop to make of a state with no way out, of which no sketch knows, if it needs one."""
        if self.problem.form is Form.PROBABILITY:
            box = self._dead_box(stuck.state) if self.found else None
            return Dead(box) if box else None
        if self.problem.terminal_reward:  # the goal is then never reached
            self._has_stuck_run = True
            return None
        if any(_regenerates_at(mode, stuck.state) for mode in self.found):
            return None
        self.are_remote = True
        return Mode(stuck.state)

    def _outposts(self, run: ModelProblem) -> Outposts:
        """The outposts of these runs."""
        assert isinstance(run.function, SuccessorFunction)
        last_stop = OWN_END + len(self.found)
        return outposts(run.function, self._follower(run).simulator, last_stop, lambda: self._spend(0))

    def _fates_from(self, found: Outposts, run: ModelProblem) -> Iterator[Fate]:
        """The fate of a plain run from each of these outposts."""
        follower = self._follower(run)
        try:
            hasty = replace(follower, longest_sojourn=self._longest_sojourn(run, follower))
        except WalkFailed:
            return
        follower = replace(hasty, adrift_steps=_STEPS_TO_DRAIN)
        for state in found.states:
            fate = follower.fate_of(state)
            if isinstance(fate, Adrift):  # which casts doubt on the result, whatever the others do
                follower = hasty
            yield fate

    def _longest_sojourn(self, run: ModelProblem, follower: Follower) -> float:
        """The time in one state up to which the samples will allow for it, so that it need not be a mode."""
        if not follower.simulator.rules.timed:
            return math.inf
        if self.has_sketch(run) and not self.are_remote:
            return run.sketch(self._monitor).longest_sojourn / _LONG_SOJOURN
        usual = run_from(follower.simulator, run.origin, _TIMING_STEPS, "pace", self._spend)
        usual_time = float(follower.simulator.times_of(usual.trials)[-1])
        return _LONG_SOJOURN * usual_time or math.inf

    def _follower(self, run: ModelProblem) -> Follower:
        """A follower of these runs, which no limit of steps cuts off."""
        has_clocks = isinstance(run.function, Clockwork)
        # Time counts only where something is gained in it.
        is_timed = not has_clocks and self.problem.form is not Form.PROBABILITY
        rules = rules_for(run.model, Window()) if is_timed else run.rules
        own_mode = self.found[0] if self.is_roaming else self.mode_of(run)
        return Follower(
            simulator=replace(run, rules=rules._replace(limit=NO_LIMIT, may_be_cut=True)).compiled,
            layout=None if has_clocks else run.layout,
            origin=self.problem.origin,
            spend=self._spend,
            home=own_mode.core if own_mode else None,
            dead_box=self._dead_box,
            is_brief=not self.is_sketched,
        )

    def _dead_box(self, state: np.ndarray) -> Box | None:
        """Ranges of the variables around this state that no run leaves and that hold no goal, if that can be proved."""
        problem = self.problem
        can_be_proved = problem.form is Form.PROBABILITY and isinstance(problem.function, SuccessorFunction)
        if not (can_be_proved and problem.goal) or self._dead_boxes == _MOST_DEAD_BOXES:
            return None
        return dead_box(problem.model, problem.layout.numbers(state), problem.goal, self._monitor.tick)

    def _sketch_is_stuck(self, run: ModelProblem) -> bool:
        """Whether the sketch of these runs has a state with no way out."""
        return self.has_sketch(run) and STUCK in run.sketch(self._monitor).chain.matrix.indices

    def _name(self, state: np.ndarray) -> str:
        return self.problem.layout.describe_briefly(state)


def _has_state_of(mode: Mode, other: Mode) -> bool:
    """Whether the other mode's state lies in this one's core."""
    return bool(mode.core and mode.core.holds(other.state[None])[0])


def _regenerates_at(mode: Mode, state: np.ndarray) -> bool:
    """Whether this is the mode's regeneration state."""
    return not mode.core and np.array_equal(mode.state, state)


def slow_state(problem: ModelProblem, monitor: Monitor) -> Suspect | None:
    """The state from which, by the sketch, runs take the most steps to end, unless those are few."""
    sketch = problem.sketch(monitor)
    chain = sketch.chain
    passage = sketch.passage
    # A node stands for many states, so a run takes steps within it too.
    rates_out_of_nodes = np.where(chain.leaving > 0, chain.leaving, sketch.exit_rates + 1e-300)
    steps_per_visit = passage.extended(sketch.exit_rates / rates_out_of_nodes)
    untimed = passage.until_first_goal() if sketch.window else passage
    table = GainTable(untimed, steps_per_visit * ~untimed.terminal, monitor)
    values = np.where(passage.reached, table.entering[0], 0.0)
    node = int(np.argmax(values))
    steps = float(values.max()) / SCALE * table.unit
    if not math.isfinite(steps):  # it overflows on the way to a mode too, but walks know no limit of depth
        in_modes = regeneration_states_of(untimed.jumps, untimed.terminal, passage.reached, monitor).states
        node = in_modes[0] if in_modes else node
        steps = math.inf
    if steps <= LONG_RUN:
        return None
    is_start = node >= chain.size
    return Suspect(problem.origin if is_start else chain.packed[node], steps)
