"""An estimate, taken apart into the mean gains that it was worked out from, each with paths that are typical of it."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bluemoon.estimation.chain_problem import ChainProblem, Earning, Sojourn
from bluemoon.estimation.context import Context
from bluemoon.estimation.model_problem import ModelProblem
from bluemoon.estimation.setup import Sampling
from bluemoon.explanation.drawing import Effort, Gain, draw_paths, work_of
from bluemoon.explanation.paths import AnyProblem, Paths, Unexplainable
from bluemoon.model.derived import reward_rate, state_reward
from bluemoon.model.expressions import Expression
from bluemoon.model.quantities import RewardAt
from bluemoon.statistics.intervals import Estimate, Form

# Which columns of gains make up a problem's value, and with which exponent.
_FACTORS = {
    Form.PROBABILITY: [((1.0, 0.0), 1)],
    Form.SUM: [((1.0, 1.0), 1)],
    Form.RATIO: [((1.0, 0.0), 1), ((0.0, 1.0), -1)],
    Form.INVERSE: [((1.0, 0.0), -1), ((0.0, 1.0), 1)],
}
_LEAST_WORK = 1e7  # of scoring paths, in steps on a chain
_WORK_PER_ENTRY, _WORK_PER_UPDATE = 40, 2  # the same for one entry, and more for each update that the model has


class Term(NamedTuple):
    """One mean gain. 1% more of it gives `elasticity` per cent more of the estimate, before that is flipped.

    `formula` is what a path gains in its last state, unless that is a plain number. `is_exact` means that the one path
    is all there is.
    """

    problem: AnyProblem
    elasticity: float
    paths: Paths
    in_time: bool
    formula: Expression | None
    is_exact: bool = False


def terms_of(estimate: Estimate, main: Sampling, paths: int, context: Context) -> list[Term]:
    """If the estimate's parts are not known, the `main` sampling stands for it."""
    elasticities = defaultdict[object, float](float)
    for part, effect in estimate.parts or [(main, estimate.value)]:
        elasticities[part] += effect / estimate.value
    terms = list[Term]()
    for number, (part, elasticity) in enumerate(elasticities.items()):
        if isinstance(part, Sojourn) and isinstance(main.problem, ChainProblem):
            terms.append(_stay(part, elasticity, main.problem))
        elif isinstance(part, Sampling):
            terms += _sampled(part, elasticity, paths, (context.seed, "explanation", number), context)
    return terms


def _stay(sojourn: Sojourn, elasticity: float, problem: ChainProblem) -> Term:
    chain = problem.passage.chain
    entries = np.pad(chain.packed[[sojourn.state] * 2], ((0, 0), (0, 2)))
    paths = Paths(entries, chain.layout.words, np.array([0, 2]), np.ones(1))
    return Term(problem, elasticity, paths, True, _formula(sojourn.earning, problem), is_exact=True)


def _sampled(sampling: Sampling, elasticity: float, paths: int, key: object, context: Context) -> Iterator[Term]:
    problem = sampling.problem
    factors = _FACTORS[sampling.form]
    assert isinstance(problem, ChainProblem | ModelProblem)
    gained = [_gained(problem, position) for position in range(len(factors))]
    gains = [Gain(columns, in_time) for (columns, _), (in_time, _) in zip(factors, gained, strict=True)]
    function = problem.function
    work = work_of(sampling, context) / 2
    if function:
        updates = sum(len(c.updates) for way in function.model.synchronisations for c in way.commands)
    else:
        updates = 0
    cost = _WORK_PER_ENTRY + problem.layout.words + _WORK_PER_UPDATE * updates
    entries = max(work / len(gains), _LEAST_WORK / len(context.samplings)) / cost
    effort = Effort(paths, entries)
    for (_, exponent), (in_time, formula), drawn in zip(
        factors, gained, draw_paths(sampling, problem, gains, effort, key, context), strict=True
    ):
        if len(drawn) < 2:
            raise Unexplainable("too few of the further samples reached the goal")
        yield Term(problem, exponent * elasticity, drawn.scaled(1.0), in_time, formula)


def _gained(problem: AnyProblem, column: int) -> tuple[bool, Expression | None]:
    """Whether the column is gained in time, and by which formula."""
    if isinstance(problem, ChainProblem):
        return problem.earnings[column].in_time, _formula(problem.earnings[column], problem)
    terminal_reward, rare, common = problem.expressions[2:]
    if column:
        return (True, common)
    if problem.rare_rate:
        return (True, rare)
    return (False, terminal_reward)


def _formula(earning: Earning, problem: ChainProblem) -> Expression | None:
    reward = earning.reward
    if not reward or not reward.rewards.items or not problem.function:
        return None
    place = reward.rewards.items[0].place
    if isinstance(reward, RewardAt):
        return state_reward(reward.rewards, place)
    return reward_rate(reward.rewards, problem.model, place)
