"""An estimate, taken apart into the mean gains that it was worked out from, each with paths that are typical of it."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bluemoon.estimation.chain_problem import Sojourn
from bluemoon.estimation.context import Context
from bluemoon.estimation.posed import Posed
from bluemoon.estimation.setup import Sampling
from bluemoon.explanation.drawing import Gain, draw_paths, work_of
from bluemoon.explanation.paths import Paths, Unexplainable
from bluemoon.explanation.reservoir import Allowance
from bluemoon.model.expressions import Expression
from bluemoon.statistics.intervals import Estimate, Form

_LEAST_WORK = 1e7  # of scoring paths, in steps on a chain
_WORK_PER_ENTRY = 40  # the same for one entry, as measured on small models
_WORK_PER_UPDATE = 2  # and more for each update that the model has


class _Factor(NamedTuple):
    """A mean that is a factor of a problem's value: how much each column of gains counts in it, and its exponent."""

    columns: tuple[float, float]
    exponent: int


_FACTORS = {
    Form.PROBABILITY: [_Factor((1.0, 0.0), 1)],
    Form.SUM: [_Factor((1.0, 1.0), 1)],
    Form.RATIO: [_Factor((1.0, 0.0), 1), _Factor((0.0, 1.0), -1)],
    Form.INVERSE: [_Factor((1.0, 0.0), -1), _Factor((0.0, 1.0), 1)],
}


class Term(NamedTuple):
    """One mean gain. 1% more of it gives `elasticity` per cent more of the estimate, before that is flipped."""

    problem: Posed
    elasticity: float
    paths: Paths
    in_time: bool  # whether it is gained during sojourns, and not on arrival
    formula: Expression | None  # what a path gains in its last state, unless that is a plain number
    is_exact: bool = False  # whether the one path is all there is


def terms_of(estimate: Estimate, main: Sampling, paths: int, context: Context) -> list[Term]:
    """The terms of an estimate, with up to so many `paths` each. If its parts are not known, `main` stands for it."""
    elasticities = defaultdict[object, float](float)
    for part, effect in estimate.parts or [(main, estimate.value)]:
        elasticities[part] += effect / estimate.value
    terms = list[Term]()
    for number, (part, elasticity) in enumerate(elasticities.items()):
        if isinstance(part, Sojourn):
            terms.append(_term_of_sojourn(part, elasticity, main.problem))
        elif isinstance(part, Sampling):
            terms += _terms_of_sampling(part, elasticity, paths, (context.seed, "explanation", number), context)
    return terms


def _term_of_sojourn(sojourn: Sojourn, elasticity: float, problem: Posed) -> Term:
    """The exact term for a sojourn in one state of the problem's chain. Its one path just stays there."""
    chain = problem.chain
    assert chain
    states = chain.packed[[sojourn.state, sojourn.state]]
    entries = np.pad(states, ((0, 0), (0, 2)))  # with times of 0
    paths = Paths(entries, chain.layout.words, starts=np.array([0, 2]), weights=np.ones(1))
    return Term(problem, elasticity, paths, in_time=True, formula=sojourn.earning.formula(chain), is_exact=True)


def _terms_of_sampling(
    sampling: Sampling, elasticity: float, paths: int, key: object, context: Context
) -> Iterator[Term]:
    """One term for each factor of the sampled value, with paths that are drawn anew."""
    problem = sampling.problem
    factors = _FACTORS[sampling.form]
    earned = [problem.earned(column) for column in range(len(factors))]
    gains = [Gain(factor.columns, how.in_time) for factor, how in zip(factors, earned, strict=True)]
    work = max(work_of(sampling, context) / 2 / len(gains), _LEAST_WORK / len(context.samplings))
    allowance = Allowance(paths, entries=work / _cost_of_scoring(problem))
    drawn = draw_paths(sampling, gains, allowance, key, context)
    for factor, how, own_paths in zip(factors, earned, drawn, strict=True):
        if len(own_paths) < 2:
            raise Unexplainable("too few of the further samples reached the goal")
        yield Term(problem, factor.exponent * elasticity, own_paths.scaled(1.0), how.in_time, how.formula)


def _cost_of_scoring(problem: Posed) -> int:
    """That of one entry of a path, in steps on a chain."""
    updates = 0
    if problem.function:
        ways = problem.function.model.synchronisations
        updates = sum(len(command.updates) for way in ways for command in way.commands)
    return _WORK_PER_ENTRY + problem.layout.words + _WORK_PER_UPDATE * updates
