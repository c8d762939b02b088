"""The CTMC of an automaton whose clocks are all exponential or Erlang.

Each clock gets a variable that counts its phases, the last value meaning that it has run out. Committed edges and a
final tidying step are built as transitions like any other, and the states that they pass through are then removed.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from bluemoon.chains.builder import build_chain
from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.graph import reachable, sources_of, with_short_indices, with_weights
from bluemoon.chains.size_estimate import SizeEstimate
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.successors import SuccessorFunction
from bluemoon.errors import NotMarkovian
from bluemoon.model.breaches import Moment, leader
from bluemoon.model.checked import HIDDEN, Assignment, CheckedModel, Command, Synchronisation, Update, Variable
from bluemoon.model.derived import joined, operation
from bluemoon.model.expressions import Expression, Reading, Type, literal, negation
from bluemoon.support.monitor import Monitor
from bluemoon.values import Scalar

_MOST_SQUARINGS = 64
_PASSING = 4  # states that are built for each that remains, roughly


class _Encoding:
    """A clock is followed only while an edge waits for it, unless it is among those `always_running`."""

    def __init__(self, model: CheckedModel, always_running: set[int]) -> None:
        assert model.automaton
        self._model = model
        self._always_running = always_running
        self._automaton = model.automaton
        self._place = self._automaton.timers[0].place
        self._first = len(model.variables)
        self.phases = [timer.phases or (1, 0.0) for timer in self._automaton.timers]
        self._untidy = Reading(self._place, Type.BOOL, (), self._first + len(self.phases))
        self.guards = [leader(way).guard for way in model.synchronisations]
        self.committed = [number for number, clock in enumerate(self._automaton.clock_of) if clock is None]
        self._urgent = self._any([self.guards[number] for number in self.committed])
        self.stable = negation(operation("|", self._untidy, self._urgent))

    def phase(self, clock: int) -> Expression:
        return Reading(self._place, Type.INT, (), self._first + clock)

    def edges_on(self, clock: int) -> list[Expression]:
        return [guard for guard, own in zip(self.guards, self._automaton.clock_of, strict=True) if own == clock]

    def awaited(self, clock: int) -> Expression:
        return self._any(self.edges_on(clock))

    def model(self) -> CheckedModel:
        timers = self._automaton.timers
        ways = []
        earlier = self._any([])
        for way, clock in zip(self._model.synchronisations, self._automaton.clock_of, strict=True):
            edge = leader(way)
            if clock is None:
                edge, earlier = (
                    replace(edge, guard=operation("&", negation(earlier), edge.guard)),
                    self._any([earlier, edge.guard]),
                )
            else:
                count, rate = self.phases[clock]
                ending = (self._set(self._first + clock, count), self._set(self._untidy.variable, True))
                updates = tuple(Update(operation("*", u.weight, rate), (*u.assignments, *ending)) for u in edge.updates)
                edge = replace(
                    edge,
                    guard=self._all(self.stable, edge.guard, operation("=", self.phase(clock), count - 1)),
                    updates=updates,
                )
            ways.append(Synchronisation(way.action, ((edge,), *way.parts[1:])))
        own = (self._tidying(), *map(self._ticking, range(len(timers))))
        counters = [
            Variable(f"{timer.name}_phase", Type.INT, 0, count)
            for timer, (count, _) in zip(timers, self.phases, strict=True)
        ]
        variables = (
            *self._model.variables,
            *counters,
            Variable(
                name=HIDDEN,
                type=Type.BOOL,
                low=0,
                high=1,
                initial=1,
                module=HIDDEN,
            ),
        )
        hidden = [replace(v, name=HIDDEN + v.name) if p >= self._first else v for p, v in enumerate(variables)]
        return replace(
            self._model,
            kind="ctmc",
            variables=tuple(hidden),
            synchronisations=(*ways, Synchronisation("", (own,))),
            automaton=None,
        )

    def _ticking(self, clock: int) -> Command:
        count, rate = self.phases[clock]
        phase = self.phase(clock)
        awaited = self.awaited(clock)
        unheard = self._all(
            negation(awaited), literal(clock in self._always_running, self._place), operation("<", phase, count)
        )
        guard = self._all(self.stable, self._any([self._all(awaited, operation("<", phase, count - 1)), unheard]))
        return self._command(guard, rate, [self._set(self._first + clock, operation("+", phase, 1))])

    def _tidying(self) -> Command:
        assignments = [self._set(self._untidy.variable, False)]
        for clock, timer in enumerate(self._automaton.timers):
            phase = operation("?", Reading(self._place, Type.BOOL, (), timer.flag), 0, self.phase(clock))
            if clock in self._always_running:
                phase = phase
            else:
                phase = operation("?", self.awaited(clock), phase, self.phases[clock][0])
            assignments += [self._set(self._first + clock, phase), self._set(timer.flag, False)]
        return self._command(self._all(self._untidy, negation(self._urgent)), 1.0, assignments)

    def _command(self, guard: Expression, rate: float, assignments: Sequence[Assignment]) -> Command:
        return Command(self._place, HIDDEN, guard, (Update(literal(rate, self._place), tuple(assignments)),))

    def _set(self, variable: int, value: Expression | Scalar) -> Assignment:
        return Assignment(
            self._place, variable, value if isinstance(value, Expression) else literal(value, self._place)
        )

    def _any(self, tests: Sequence[Expression]) -> Expression:
        return joined("|", tests, False, self._place)

    def _all(self, *tests: Expression) -> Expression:
        return joined("&", tests, True, self._place)


def markovian_chain(model: CheckedModel, monitor: Monitor, gives_up: Callable[[SizeEstimate], bool]) -> ExplicitChain:
    assert model.automaton
    timer = model.automaton.not_markovian
    if timer:
        message = f"the clock '{timer.name}' is {timer.distribution}, so this model can only be estimated"
        raise NotMarkovian(message, timer.place)
    always_running: set[int] = set()
    while True:
        encoding = _Encoding(model, always_running)
        encoded = encoding.model()
        function = SuccessorFunction(encoded, Layout(encoded.variables))
        raw = build_chain(function, monitor, lambda found: gives_up(SizeEstimate._make(n // _PASSING for n in found)))
        stable = raw.values(encoding.stable) != 0
        # An edge that waits for a clock which was not followed shows that it should have been.
        lost = {
            clock
            for clock, (count, _) in enumerate(encoding.phases)
            if clock not in always_running
            and raw.values(operation("&", encoding.awaited(clock), operation("=", encoding.phase(clock), count)))[
                stable
            ].any()
        }
        if not lost:
            _check(model, encoding, raw, stable, monitor)
            return _without_passing_states(model, encoding, raw, stable, always_running)
        always_running |= lost


def _check(model: CheckedModel, encoding: _Encoding, raw: ExplicitChain, stable: np.ndarray, monitor: Monitor) -> None:
    assert model.automaton
    place = model.automaton.timers[0].place

    def several(guards: Sequence[Expression]) -> Expression:
        return operation(">", joined("+", (operation("?", guard, 1, 0) for guard in guards), 0, place), 1)

    def moments(suspect: Expression) -> list[Moment]:
        return [
            Moment(model, raw.layout.numbers(raw.packed[state])) for state in np.flatnonzero(raw.values(suspect))[:20]
        ]

    doubles = [
        operation("&", encoding.stable, several(encoding.edges_on(clock))) for clock in range(len(encoding.phases))
    ]
    for way, clock in zip(model.synchronisations, model.automaton.clock_of, strict=True):
        if clock is None:
            firing = leader(way).guard
        else:
            firing = operation("&", encoding.stable, leader(way).guard)
        doubles += [operation("&", firing, several([command.guard for command in part])) for part in way.parts[1:]]
    for moment in moments(joined("|", doubles, False, place)):
        moment.require_determinism()
    together = (operation("&", encoding.guards[a], encoding.guards[b]) for a, b in sorted(model.automaton.clashes))
    for moment in moments(joined("|", together, False, place))[:1]:
        monitor.warn(str(moment.order_warning()))
    for state in np.flatnonzero(~reachable(raw.by_column, stable))[-1:]:
        raise Moment(model, raw.layout.numbers(raw.packed[state])).endless()


def _without_passing_states(
    model: CheckedModel, encoding: _Encoding, raw: ExplicitChain, stable: np.ndarray, always_running: set[int]
) -> ExplicitChain:
    onward = with_weights(raw.jumps, raw.jumps.data * ~stable[sources_of(raw.jumps)]) + sparse.diags_array(stable * 1.0)
    for _ in range(_MOST_SQUARINGS):
        if not (onward @ ~stable).any():
            break
        onward = onward @ onward
    onward = sparse.csr_array(onward[:, stable])
    rates = sparse.csr_array(raw.matrix[stable] @ onward)
    rates.sum_duplicates()
    rates = with_short_indices(rates)
    shown = [p for p, variable in enumerate(model.variables) if variable.module != HIDDEN]
    counters = [
        len(model.variables) + c for c, (count, _) in enumerate(encoding.phases) if count > 1 or c in always_running
    ]
    columns = shown + counters or [len(model.variables)]
    layout = Layout(_plainly_named([raw.layout.variables[position] for position in columns]))
    packed = layout.pack(raw.layout.unpack(raw.packed[stable])[:, columns])
    chain_model = replace(model, kind="ctmc", variables=layout.variables, synchronisations=(), automaton=None)
    return ExplicitChain(
        model=chain_model,
        layout=layout,
        matrix=rates,
        packed=packed,
        initial=onward[[0]].indices.astype(np.int64),
        deadlocks=raw.deadlocks[stable],
    )


def _plainly_named(variables: Sequence[Variable]) -> list[Variable]:
    """Distinct identifiers, such as `a_0` for `a[0]`, so that an exported chain can be read again."""
    named: dict[str, Variable] = {}
    for variable in variables:
        name = variable.name.removeprefix(HIDDEN).replace("[", "_").replace("]", "")
        while name in named:
            name += "_"
        named[name] = replace(variable, name=name)
    return list(named.values())
