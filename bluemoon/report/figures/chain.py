"""The chain: a graph if it is small, and otherwise a map of an estimate's importance over its variables."""

import contextlib

import numpy as np

from bluemoon.chains.chain import ExplicitChain
from bluemoon.errors import Error
from bluemoon.findings import LARGEST_GRAPH, Finding
from bluemoon.model.checked import MONITOR
from bluemoon.model.expressions import Expression, Filter, Type
from bluemoon.model.quantities import Next, RewardUntil, Share, Until
from bluemoon.model.questions import Question, question_of
from bluemoon.numerical.checker import Checker
from bluemoon.options import DEFAULT_TOLERANCE
from bluemoon.report.figures.canvas import Caption, Sheet
from bluemoon.report.figures.chain_graph import Shading, draw_graph
from bluemoon.report.figures.chain_map import draw_map
from bluemoon.report.figures.marked_chain import MarkedChain
from bluemoon.support.monitor import Monitor, OutOfTime

_TITLE = "The chain"
_PATIENCE = 10.0  # seconds, for the values of all states. A figure without them is better than a long wait


def draw(result: Finding, sheet: Sheet) -> Caption | None:
    """Draw the chain with an estimate's importance or, if it is small, with the result's value in each state."""
    marked = marked_chain_of(result)
    if marked and marked.chain.size > LARGEST_GRAPH:
        return Caption(_TITLE, draw_map(marked, sheet))
    if marked:
        meaning = "The darker a state, the more promising it is for reaching the goal."
        return Caption(_TITLE, draw_graph(marked, sheet, Shading("importance", marked.importance, meaning)))
    solved = result.details.small_chain
    if not solved:
        return None
    chain, expression = solved
    if expression:
        return _with_values(chain, expression, sheet)
    if result.distribution is not None:
        meaning = "The number below that is its probability."
        shading = Shading("probability", _probabilities(chain, result), meaning, is_written=True)
        return Caption(_TITLE, draw_graph(MarkedChain.plain(chain), sheet, shading))
    return draw_plain(chain, sheet)


def draw_plain(chain: ExplicitChain, sheet: Sheet) -> Caption:
    """Draw a small chain without any values. The states of its label "goal" are marked, if it has one."""
    return Caption(_TITLE, draw_graph(MarkedChain.plain(chain, chain.labels.get("goal")), sheet, None))


def marked_chain_of(result: Finding) -> MarkedChain | None:
    """The chain as an estimate saw it, if that was made on one and had an importance function."""
    sampling = result.details.main
    if not sampling:
        return None
    simulator = sampling.setup.on_chain
    if not simulator or not len(simulator.candidates):
        return None
    passage = simulator.passage
    if any(variable.module == MONITOR for variable in passage.chain.model.variables):  # these are not the user's states
        return None
    size = passage.chain.size  # a passage has further states of its own, after the chain's
    is_goal = passage.goal[:size]
    return MarkedChain(
        chain=passage.chain,
        importance=simulator.importance.values[:size],
        is_goal=is_goal,
        is_stop=passage.terminal[:size] & ~is_goal,
        origin=passage.origin,
        thresholds=sampling.setup.splitting.thresholds,
    )


def _with_values(chain: ExplicitChain, expression: Expression, sheet: Sheet) -> Caption:
    """Draw the chain with the exact value that a property has if it starts from each state."""
    while isinstance(expression, Filter):
        expression = expression.operands[0]
    checker = Checker(chain, DEFAULT_TOLERANCE, Monitor(_PATIENCE))
    with contextlib.suppress(Error, OutOfTime):
        values = checker.evaluate(expression, np.ones(chain.size, np.bool_)).values
        meaning = "The number below that is the property's exact value for a run that starts there."
        if expression.type is Type.BOOL:
            meaning = "The number below that is 1 if the property holds there, and otherwise 0."
        marked = MarkedChain.plain(chain, _goal_of(expression, checker))
        return Caption(_TITLE, draw_graph(marked, sheet, Shading("value", values, meaning, is_written=True)))
    return draw_plain(chain, sheet)


def _goal_of(expression: Expression, checker: Checker) -> np.ndarray | None:
    """The states that the property asks about, if it has one operator."""
    question = question_of(expression, checker.chain.model)
    if not isinstance(question, Question):
        return None
    quantity = question.quantity
    if isinstance(quantity, Until | Next | RewardUntil):
        return checker.states(quantity.goal)
    if isinstance(quantity, Share):
        return checker.states(quantity.states)
    return None


def _probabilities(chain: ExplicitChain, result: Finding) -> np.ndarray:
    """The result's distribution, in the order of the chain's states."""
    listed = {tuple(map(int, valuation.values())): number for valuation, number in result.distribution or ()}
    return np.array([listed.get(tuple(row), 0.0) for row in chain.layout.unpack(chain.packed).tolist()])
