"""Turning a question about an LTL formula into one about reaching a goal, which every engine can take.

The model gets a monitor among its variables. Where that cannot be done by commands, its chain gets one.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.product import product_of
from bluemoon.chains.rewards import reward_rates
from bluemoon.compiler.initial import initial_states
from bluemoon.compiler.layout import Layout
from bluemoon.engines.backend import Backend
from bluemoon.engines.solving import require_whole_steps
from bluemoon.errors import LimitError, PropertyError
from bluemoon.importance.stages import staged_goal
from bluemoon.model.checked import MONITOR, CheckedModel, RewardStructure, Variable
from bluemoon.model.derived import operation, over_variables, substituted
from bluemoon.model.dfa import ACCEPTED, REJECTED, Dfa, dfa_of
from bluemoon.model.expressions import Expression, Filter, Measure, Operation, Reading, Temporal, Type
from bluemoon.model.ltl import is_co_safe, negated, nodes_with, normal_form
from bluemoon.model.monitors import MonitorVariable
from bluemoon.model.quantities import CoSafeReward, Next, OverLtl, PathFormula, counts_steps, quantity_of
from bluemoon.model.questions import Question, question_of
from bluemoon.numerical.checker import Checker
from bluemoon.options import DEFAULT_TOLERANCE
from bluemoon.support.monitor import Monitor

_MOST_DECISIONS = 300  # of a DFA in commands, each of which has to work them out. Five events in any order have fewer


class Monitored(NamedTuple):
    """A model with monitors, and the question to ask of that."""

    backend: Backend
    question: Question


class _Followed(NamedTuple):
    """An operator whose value is that of a DFA's acceptance or, if `is_negated`, of its never accepting."""

    measure: Measure
    dfa: Dfa
    is_negated: bool
    counts_steps: bool

    def asking(self, safe: Expression, goal: Expression) -> Measure:
        """The same operator over an until, or over an `F` for a reward."""
        place = self.measure.place
        path: Expression = Temporal(place, Type.PATH, (safe, goal), "U")
        if self.measure.operator == "R":
            path = Temporal(place, Type.PATH, (goal,), "F")
        elif self.is_negated:
            path = Operation(place, Type.PATH, (path,), "!")
        return replace(self.measure, operands=(path,))


def monitored(backend: Backend, question: Question, monitor: Monitor, *, may_use_chain: bool) -> Monitored:
    """The question without LTL formulas. It raises a PropertyError if one of those cannot be followed by a monitor."""

    def made() -> Monitored:
        followed = []
        for side in (question, question.divisor):
            if side and isinstance(side.quantity, OverLtl | Next):
                followed.append(_followed(side.measure, backend.model, monitor))
        is_large = any(len(one.dfa.decisions) > _MOST_DECISIONS for one in followed)
        is_better_on_chain = question.is_nested or is_large or question.origin or backend.model.automaton
        if may_use_chain and (is_better_on_chain or not backend.has_commands):
            return _on_chain(backend.chain(monitor), question, followed, monitor)
        if is_large:
            message = f"without the whole chain, the monitor of a formula can make at most {_MOST_DECISIONS} decisions"
            raise LimitError(message, question.place)
        return _by_commands(backend.model, question, followed, monitor)

    return backend.remembered("monitored", (question.expression, may_use_chain), made)


def _followed(measure: Measure, model: CheckedModel, monitor: Monitor) -> _Followed:
    """Make the DFA of the operator's formula, or of the negation if only that is co-safe."""
    quantity = quantity_of(measure, model)
    if isinstance(quantity, Next):
        quantity = PathFormula(normal_form(measure.operands[0]))
    assert isinstance(quantity, OverLtl)
    formula = quantity.formula
    is_negated = isinstance(quantity, PathFormula) and quantity.negated
    if not is_co_safe(formula):
        _require_co_safe_negation(formula)
        formula = negated(formula)
        is_negated = not is_negated
    return _Followed(
        measure=measure,
        dfa=dfa_of(formula, monitor.tick),
        is_negated=is_negated,
        counts_steps=counts_steps(quantity),
    )


def _require_co_safe_negation(formula: Expression) -> None:
    """Refuse a formula that is not co-safe, if its negation is not so either."""
    release = next(nodes_with("R", formula))
    until = next(nodes_with("U", formula), None)
    if until is None:
        return
    if release.place.line == until.place.line:
        position = f"in column {release.place.column}"
    else:
        position = f"on line {release.place.line}"
    raise PropertyError(
        f"no finite run settles this formula: it has to wait for this {until.written}, and to watch the"
        f" {release.written} {position} for ever; only the whole chain can give its value",
        until.place,
    )


def _asked_anew(
    question: Question, measures: dict[Expression, Measure], origin: Expression | None, model: CheckedModel
) -> Question:
    """The question with other operators in place of some, and from another `origin`."""
    expression = question.expression
    if isinstance(expression, Filter):
        expression, _ = expression.operands
    expression = substituted(expression, lambda node: measures.get(node, node))
    if origin:
        assert isinstance(question.expression, Filter)
        expression = replace(question.expression, operands=(expression, origin))
    asked = question_of(expression, model)
    assert isinstance(asked, Question)
    return asked


def _by_commands(model: CheckedModel, question: Question, followed: list[_Followed], monitor: Monitor) -> Monitored:
    """Add each monitor to the model's commands."""
    layout = Layout(model.variables)
    starts = initial_states(model, layout, monitor, question.origin)
    start = layout.numbers(starts[0])
    origin = None
    if question.origin:
        origin = over_variables(question.origin, model)
    plain = model  # without any monitor
    measures: dict[Expression, Measure] = {}
    for one in followed:
        if model.automaton and one.counts_steps:
            raise PropertyError("on an automaton's clocks, an X can be estimated only by itself", one.measure.place)
        atoms = [over_variables(atom, plain) for atom in one.dfa.atoms]
        variable = MonitorVariable(one.dfa._replace(atoms=atoms), model, one.measure.place)
        goal = staged_goal(variable, plain, start, monitor)
        measures[one.measure] = one.asking(variable.is_alive, goal)
        model = variable.added(counts_steps=one.counts_steps)
        if origin:
            origin = operation("&", origin, variable.is_at_start)
    return Monitored(Backend(model), _asked_anew(question, measures, origin, model))


def _on_chain(chain: ExplicitChain, question: Question, followed: list[_Followed], monitor: Monitor) -> Monitored:
    """Make the product of the chain with the DFA. It has no commands, and holds the rewards as numbers."""
    if question.divisor:
        raise PropertyError("with this model or formula, estimate the quotient's two sides apart", question.place)
    require_whole_steps(chain.model, question.expression)
    (one,) = followed
    place = question.place
    checker = Checker(chain, DEFAULT_TOLERANCE, monitor)
    if question.origin:
        starts = np.flatnonzero(checker.states(question.origin))
    else:
        starts = chain.initial
    truths = [checker.states(atom) for atom in one.dfa.atoms]
    product = product_of(chain, one.dfa, truths, starts, place, monitor)

    stage = Variable(MONITOR, Type.INT, low=0, high=len(one.dfa.roots) - 1, module=MONITOR)
    variables = (*chain.layout.variables, stage)
    layout = Layout(variables)
    numbers = chain.layout.unpack(product.chain.packed)
    packed = layout.pack(np.column_stack([numbers, product.stages]))
    stored = {}
    measure = one.measure
    if isinstance(question.quantity, CoSafeReward):
        rates = reward_rates(chain, question.quantity.rewards, monitor)
        rewards = RewardStructure(question.quantity.rewards.name)
        on_transitions = 0 * product.chain.matrix  # since the rates include those
        stored[rewards] = rates[product.originals], on_transitions
        measure = replace(measure, rewards=rewards)
    model = CheckedModel(kind=chain.model.kind, variables=variables, names={}, labels={})
    monitored_chain = replace(product.chain, model=model, layout=layout, packed=packed, stored_rewards=stored)

    reading = Reading(place, Type.INT, (), len(variables) - 1)
    is_alive = operation("!=", reading, REJECTED)
    is_accepted = operation("=", reading, ACCEPTED)
    asked = one._replace(measure=measure).asking(safe=is_alive, goal=is_accepted)
    new_question = _asked_anew(question, {one.measure: asked}, origin=None, model=model)
    return Monitored(Backend(model, monitored_chain), new_question)
