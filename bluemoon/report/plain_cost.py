"""What plain Monte Carlo would have needed for the same interval."""

import math
from typing import NamedTuple, cast

from bluemoon.batches.sampler import Sampler
from bluemoon.estimation.chain_problem import ChainProblem
from bluemoon.estimation.model_problem import ModelProblem
from bluemoon.estimation.setup import Sampling
from bluemoon.findings import Finding
from bluemoon.importance.gain_table import GainTable
from bluemoon.simulation.restart import NO_SPLITTING
from bluemoon.simulation.walker import WalkFailed
from bluemoon.statistics.intervals import Form, quantile
from bluemoon.support.formatting import count, duration
from bluemoon.support.monitor import Monitor

_RUNS, _MOST_STEPS = 1000, 20_000_000  # two digits are shown, and a report should not wait for more


class PlainCost(NamedTuple):
    runs: float
    steps: float
    seconds: float  # at the speed of the estimate


def plain_cost(result: Finding) -> PlainCost | None:
    """It is kept with the result, whose samplings may be dropped."""
    if result.details.samplings and "plain cost" not in result.details.memo:
        result.details.memo["plain cost"] = _projected(result) if result.converged else None
    return cast(PlainCost | None, result.details.memo.get("plain cost"))


def _projected(result: Finding) -> PlainCost | None:
    """The runs follow from the binomial variance, and the steps in one from a short sample of plain runs."""
    estimate = result.details.estimate
    interval = result.interval
    main = result.details.main
    if not (estimate and interval and result.confidence and main and main.steps):
        return None
    if not (main.setup.weighted or len(main.setup.splitting.factors)) or not 0 < (chance := _chance_of_run(main)) <= 1:
        return None
    half_width = (interval.high - interval.low) / 2 / estimate.value
    runs = (quantile(result.confidence) / half_width) ** 2 * (1 - chance) / chance
    plain = Sampler(main.setup.simulator, NO_SPLITTING)
    try:
        steps = runs * plain.batch("plain cost", _RUNS, _MOST_STEPS / plain.step_cost, lambda _: None).steps / _RUNS
    except WalkFailed:
        return None
    work = sum(sampling.steps * sampling.setup.sampler.step_cost for sampling in result.details.samplings)
    if 0 < steps < math.inf:
        return PlainCost(runs, steps, steps * plain.step_cost / work * result.seconds["simulation"])
    return None


def _chance_of_run(sampling: Sampling) -> float:
    """That it reaches the goal at all."""
    problem = sampling.problem
    setup = sampling.setup
    if sampling.form in (Form.PROBABILITY, Form.INVERSE):
        return float(sampling.tally.means[0])
    if setup.is_learnt:
        return 0.0  # particles do not tell it, and an approximation may take long
    if setup.pilot or not isinstance(problem, ChainProblem | ModelProblem) or not setup.weighted:
        return float(setup.pilot.chances.prod() if setup.pilot else setup.splitting.weights[-1])
    reaching = problem.approximated(monitor := Monitor()).passage
    if reaching.timing:
        return 0.0
    reaching = reaching.until_first_goal()
    return GainTable(reaching, reaching.gains[:, 0], monitor).value


def comparison(result: Finding, cost: PlainCost) -> str:
    ratio = cost.steps / (result.steps or 1)
    if ratio >= 2:
        verdict = f"That is {count(float(f'{ratio:.2g}'))} times the steps taken here."
    else:
        verdict = "This event is not rare enough for anything else to pay."
    runs, steps = (count(float(f"{number:.2g}")) for number in cost[:2])
    return (
        f"Plain Monte Carlo would have needed about {runs} runs and {steps} steps for this interval:"
        f" {duration(cost.seconds)} at the same speed. {verdict}"
    )
