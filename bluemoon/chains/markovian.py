"""The CTMC of an automaton whose clocks are all exponential or Erlang.

Each clock gets a variable that counts its phases, the last value meaning that it has run out. Committed edges and a
final tidying step are built as transitions like any other. That gives a *raw* chain, in which they pass through
*vanishing* states, where no time passes. Those are then removed, which leaves the *tangible* ones.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from bluemoon.chains.builder import build_chain
from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.graph import reachable, with_rows_scaled, with_short_indices
from bluemoon.chains.size_estimate import SizeEstimate
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.errors import NotMarkovian
from bluemoon.model.activities import with_instants_committed
from bluemoon.model.breaches import Moment, leader
from bluemoon.model.checked import HIDDEN, Assignment, CheckedModel, Command, Synchronisation, Update, Variable
from bluemoon.model.derived import as_expression, joined, operation
from bluemoon.model.expressions import Expression, Reading, Type, literal, negation
from bluemoon.support.monitor import Monitor
from bluemoon.values import Scalar

_MOST_SQUARINGS = 64  # they cover 2^64 committed steps, after which a loop that can be left holds nothing that counts
_RAW_PER_TANGIBLE = 4  # states that are built for each that remains, roughly


def markovian_chain(model: CheckedModel, monitor: Monitor, gives_up: Callable[[SizeEstimate], bool]) -> ExplicitChain:
    """The CTMC of an automaton, which is checked for determinism on the way. `gives_up` is as for `build_chain`."""
    model = with_instants_committed(model)
    assert model.automaton
    timer = model.automaton.not_markovian
    if timer:
        message = f"the clock '{timer.name}' is {timer.distribution}, so this model can only be estimated"
        raise NotMarkovian(message, timer.place)
    always_running: set[int] = set()
    while True:
        encoding = _Encoding(model, always_running)
        raw = _RawChain(encoding, monitor, gives_up)
        lost = raw.lost_clocks()
        if not lost:
            raw.check(monitor)
            return raw.without_vanishing_states()
        always_running = always_running | lost


class _Encoding:
    """An automaton, written as the commands of a CTMC.

    Its variables are the automaton's, then the phase of each clock, and last a flag that says the state is yet to be
    tidied. A clock is followed only while an edge waits for it, unless it is among those `always_running`.
    """

    def __init__(self, original: CheckedModel, always_running: set[int]) -> None:
        assert original.automaton
        self.original = original
        self.automaton = original.automaton
        self.always_running = always_running
        self.clocks = range(len(self.automaton.timers))
        self.phases = [timer.phases for timer in self.automaton.timers if timer.phases]  # which all of them have
        self._place = self.automaton.timers[0].place
        self._guards = [leader(way).guard for way in original.synchronisations]
        self._is_untidy = Reading(self._place, Type.BOOL, (), len(original.variables) + len(self.clocks))
        self._is_committed = self._any(self._guards_on(None))
        self.is_tangible = negation(operation("|", self._is_untidy, self._is_committed))

    def phase_variable(self, clock: int) -> int:
        return len(self.original.variables) + clock

    # The model

    def model(self) -> CheckedModel:
        """The CTMC whose chain is the raw one."""
        own_commands = (self._tidying(), *map(self._ticking, self.clocks))
        return replace(
            self.original,
            kind="ctmc",
            variables=(*self.original.variables, *self._added_variables()),
            synchronisations=(*self._edges(), Synchronisation("", (own_commands,))),
            automaton=None,
        )

    def _added_variables(self) -> list[Variable]:
        variables = []
        for timer, phases in zip(self.automaton.timers, self.phases, strict=True):
            variables.append(Variable(f"{HIDDEN}{timer.name}_phase", Type.INT, low=0, high=phases.number))
        is_untidy = Variable(f"{HIDDEN}untidy", Type.BOOL, low=0, high=1, initial=1, module=HIDDEN)
        return [*variables, is_untidy]

    def _edges(self) -> list[Synchronisation]:
        """The automaton's synchronisations, with each output edge made into a command of the CTMC."""
        ways = []
        is_earlier_committed = self._any([])
        for way, clock in zip(self.original.synchronisations, self.automaton.clock_of, strict=True):
            edge = leader(way)
            if clock is None:
                # Of the committed edges that are enabled, the one written first is taken.
                command = replace(edge, guard=operation("&", negation(is_earlier_committed), edge.guard))
                is_earlier_committed = self._any([is_earlier_committed, edge.guard])
            else:
                command = self._expiring(edge, clock)
            inputs = way.parts[1:]
            ways.append(Synchronisation(way.action, ((command,), *inputs)))
        return ways

    def _expiring(self, edge: Command, clock: int) -> Command:
        """The command by which an edge fires, when its clock's last phase ends."""
        count, rate = self.phases[clock]
        run_out = self._assignment(self.phase_variable(clock), count)
        make_untidy = self._assignment(self._is_untidy.variable, True)
        updates = []
        for update in edge.updates:
            weight = operation("*", update.weight, rate)
            updates.append(Update(weight, (*update.assignments, run_out, make_untidy)))
        is_in_last_phase = operation("=", self._phase(clock), count - 1)
        return replace(edge, guard=self._all(self.is_tangible, edge.guard, is_in_last_phase), updates=tuple(updates))

    def _ticking(self, clock: int) -> Command:
        """The command by which a clock ends a phase without an edge firing."""
        count, rate = self.phases[clock]
        phase = self._phase(clock)
        is_awaited = self._is_awaited(clock)
        is_always_running = literal(clock in self.always_running, self._place)
        ticks_awaited = self._all(is_awaited, operation("<", phase, count - 1))  # the edge ends the last phase
        ticks_unawaited = self._all(negation(is_awaited), is_always_running, operation("<", phase, count))
        guard = self._all(self.is_tangible, self._any([ticks_awaited, ticks_unawaited]))
        return self._command(guard, rate, [self._assignment(self.phase_variable(clock), operation("+", phase, 1))])

    def _tidying(self) -> Command:
        """The command that ends a moment: clocks that were set start anew, and those not followed count as run out."""
        assignments = [self._assignment(self._is_untidy.variable, False)]
        for clock, timer in enumerate(self.automaton.timers):
            was_set = Reading(self._place, Type.BOOL, (), timer.flag)
            new_phase = operation("?", was_set, 0, self._phase(clock))
            if clock not in self.always_running:
                new_phase = operation("?", self._is_awaited(clock), new_phase, self.phases[clock].number)
            assignments.append(self._assignment(self.phase_variable(clock), new_phase))
            assignments.append(self._assignment(timer.flag, False))
        return self._command(self._all(self._is_untidy, negation(self._is_committed)), 1.0, assignments)

    # Formulas to look for in the raw chain

    def is_awaited_in_vain(self, clock: int) -> Expression:
        """The formula that an edge waits for the clock, although that counts as run out."""
        has_run_out = operation("=", self._phase(clock), self.phases[clock].number)
        return operation("&", self._is_awaited(clock), has_run_out)

    def may_be_nondeterministic(self) -> Expression:
        """The formula that two edges are enabled for the same clock, or for an input that may be sent."""
        cases = [operation("&", self.is_tangible, self._several(self._guards_on(clock))) for clock in self.clocks]
        for way, clock in zip(self.original.synchronisations, self.automaton.clock_of, strict=True):
            may_fire = leader(way).guard
            if clock is not None:
                may_fire = operation("&", self.is_tangible, may_fire)
            for inputs in way.parts[1:]:
                cases.append(operation("&", may_fire, self._several([command.guard for command in inputs])))
        return self._any(cases)

    def has_clash(self) -> Expression:
        """The formula that two committed edges are enabled whose order may matter."""
        clashes = sorted(self.automaton.clashes)
        return self._any([operation("&", self._guards[first], self._guards[second]) for first, second in clashes])

    # Building blocks

    def _phase(self, clock: int) -> Expression:
        return Reading(self._place, Type.INT, (), self.phase_variable(clock))

    def _guards_on(self, clock: int | None) -> list[Expression]:
        """The guards of the edges that wait for this clock or, for None, of the committed edges."""
        return [guard for guard, own in zip(self._guards, self.automaton.clock_of, strict=True) if own == clock]

    def _is_awaited(self, clock: int) -> Expression:
        return self._any(self._guards_on(clock))

    def _command(self, guard: Expression, rate: float, assignments: Sequence[Assignment]) -> Command:
        update = Update(literal(rate, self._place), tuple(assignments))
        return Command(place=self._place, module=HIDDEN, guard=guard, updates=(update,))

    def _assignment(self, variable: int, value: Expression | Scalar) -> Assignment:
        return Assignment(self._place, variable, as_expression(value, self._place))

    def _any(self, tests: Sequence[Expression]) -> Expression:
        return joined("|", tests, False, self._place)

    def _all(self, *tests: Expression) -> Expression:
        return joined("&", tests, True, self._place)

    def _several(self, tests: Sequence[Expression]) -> Expression:
        count = joined("+", [operation("?", test, 1, 0) for test in tests], 0, self._place)
        return operation(">", count, 1)


class _RawChain:
    """The chain of an encoding, with its vanishing states still in it."""

    def __init__(self, encoding: _Encoding, monitor: Monitor, gives_up: Callable[[SizeEstimate], bool]) -> None:
        self._encoding = encoding
        model = encoding.model()
        function = SuccessorFunction(model, Layout(model.variables))
        self._chain = build_chain(function, monitor, lambda estimate: gives_up(_of_tangible_states(estimate)))
        self._is_tangible = self._holds(encoding.is_tangible)

    def lost_clocks(self) -> set[int]:
        """The clocks that were not followed but should have been, since an edge comes to wait for them."""
        lost = set()
        for clock in self._encoding.clocks:
            if clock in self._encoding.always_running:
                continue
            is_awaited_in_vain = self._holds(self._encoding.is_awaited_in_vain(clock))
            if (is_awaited_in_vain & self._is_tangible).any():
                lost.add(clock)
        return lost

    def check(self, monitor: Monitor) -> None:
        """Raise an error if the automaton is not deterministic or never lets time pass, and warn of a clash."""
        suspects = np.flatnonzero(self._holds(self._encoding.may_be_nondeterministic()))
        for state in suspects[:20]:  # the interpreter is slow
            self._moment(state).require_determinism()
        clashing = np.flatnonzero(self._holds(self._encoding.has_clash()))
        if len(clashing):
            monitor.warn(str(self._moment(clashing[0]).order_warning()))
        timeless = np.flatnonzero(~reachable(self._chain.by_column, self._is_tangible))
        if len(timeless):
            raise self._moment(timeless[-1]).endless()

    def without_vanishing_states(self) -> ExplicitChain:
        """The chain of the tangible states, in which each transition leads straight to where it comes to rest."""
        raw = self._chain
        landings = self._landings()
        rates = sparse.csr_array(raw.matrix[self._is_tangible] @ landings)
        rates.sum_duplicates()
        positions = self._kept_variables()
        layout = Layout(_plainly_named([raw.layout.variables[position] for position in positions]))
        valuations = raw.layout.unpack(raw.packed[self._is_tangible])[:, positions]
        model = replace(
            self._encoding.original,
            kind="ctmc",
            variables=layout.variables,
            synchronisations=(),
            automaton=None,
        )
        from_initial_state = landings[[0]]
        return ExplicitChain(
            model=model,
            layout=layout,
            matrix=with_short_indices(rates),
            packed=layout.pack(valuations),
            initial=from_initial_state.indices.astype(np.int64),
            deadlocks=raw.deadlocks[self._is_tangible],
            chances=from_initial_state.data if from_initial_state.nnz > 1 else None,
        )

    def _landings(self) -> sparse.csr_array:
        """For each raw state, the chance of each tangible state to be the first that a run from there is in."""
        is_vanishing = ~self._is_tangible
        moving_on = with_rows_scaled(self._chain.jumps, is_vanishing)
        staying = sparse.diags_array(self._is_tangible.astype(np.float64))
        onward = moving_on + staying
        for _ in range(_MOST_SQUARINGS):
            still_vanishing = onward @ is_vanishing
            if not still_vanishing.any():
                break
            onward = onward @ onward
        return sparse.csr_array(onward[:, self._is_tangible])

    def _kept_variables(self) -> list[int]:
        """The positions of the declared variables, and of those phases that can tell tangible states apart."""
        encoding = self._encoding
        variables = encoding.original.variables
        positions = [position for position, variable in enumerate(variables) if variable.module != HIDDEN]
        for clock, phases in enumerate(encoding.phases):
            if phases.number > 1 or clock in encoding.always_running:
                positions.append(encoding.phase_variable(clock))
        return positions or [encoding.phase_variable(0)]  # a chain needs at least one variable

    def _holds(self, formula: Expression) -> np.ndarray:
        return np.asarray(self._chain.values(formula) != 0)

    def _moment(self, state: int) -> Moment:
        return Moment(self._encoding.original, self._chain.layout.numbers(self._chain.packed[state]))


def _of_tangible_states(raw: SizeEstimate) -> SizeEstimate:
    """What the estimate for a raw chain suggests for the chain that is left of it."""
    return SizeEstimate(
        states=raw.states // _RAW_PER_TANGIBLE,
        transitions=raw.transitions // _RAW_PER_TANGIBLE,
        foreseen=raw.foreseen // _RAW_PER_TANGIBLE,
        capacity=raw.capacity // _RAW_PER_TANGIBLE,
        is_infinite=False,
        branching=raw.branching // _RAW_PER_TANGIBLE,
    )


def _plainly_named(variables: Sequence[Variable]) -> list[Variable]:
    """The variables with distinct identifiers, such as `a_0` for `a[0]`, so that an export can be read again."""
    named: dict[str, Variable] = {}
    for variable in variables:
        name = variable.name.removeprefix(HIDDEN).replace("[", "_").replace("]", "")
        while name in named:
            name += "_"
        named[name] = replace(variable, name=name)
    return list(named.values())
