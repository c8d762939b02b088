"""The rehearsal: a few samples that tell what sampling will cost, and take no part in the estimate."""

import math
from dataclasses import dataclass, replace

import numpy as np

from bluemoon.estimation.context import Context
from bluemoon.estimation.problem import Problem
from bluemoon.estimation.setup import Setup
from bluemoon.estimation.spending import spent_batches
from bluemoon.simulation.pilot import LONG_WORK, SHARES
from bluemoon.simulation.restart import MOST_SLOTS
from bluemoon.simulation.walker import Pause
from bluemoon.statistics.intervals import estimate_of
from bluemoon.statistics.tally import Tally

_HITS = 100  # a quarter of what the usual precision takes
_HITS_OF_FIXED_EFFORT = 12  # the same, since each of its samples is far more even than a tree
_TELLING_HITS = 8  # fewer say next to nothing of a mean, let alone of a variance
EXPLOSION = 100  # times the steps that were foreseen, which no sound tree takes by chance
LONGEST_BATCH = 2**28  # in steps on a chain, which is three seconds. It holds where no pilot says what to expect
LONGEST_BRIEF_BATCH = LONGEST_BATCH / 8  # where particles are at hand, so that trees which explode are soon given up


@dataclass(frozen=True)
class Rehearsal:
    """Rehearses setups of one problem. `spend` is told of the steps."""

    problem: Problem
    context: Context
    spend: Pause

    def of(
        self, setup: Setup, key: object, *, budget: float, hits: int | None = None, longest: float = LONGEST_BATCH
    ) -> Setup:
        """The setup with its rehearsal, which ends at so many `hits` or once it has taken the `budget` of steps.

        A batch that does more than the `longest` work has exploded, and ends it too.
        """
        sampler = setup.sampler
        wanted = hits or (_HITS_OF_FIXED_EFFORT if sampler.effort else _HITS)
        tally = Tally()
        rows = [np.empty((0, 2))]
        steps = 0
        size = 1 if sampler.effort else 16
        exploded = False
        while steps < budget and tally.hits < wanted and not exploded:
            most_steps = max(min(_explosive_steps(setup, size), longest / sampler.step_cost), 2 * budget)
            foreseen_work = size * steps / max(tally.samples, 1) * sampler.step_cost
            shares = SHARES if size >= SHARES and foreseen_work > LONG_WORK else 1
            batches = spent_batches(
                sampler,
                (key, "rehearsal", tally.samples),
                size=size // shares,
                count=shares,
                most_steps=most_steps,
                spend=self.spend,
                jobs=self.context.settings.jobs,
            )
            for batch in batches:
                steps += batch.steps
                if batch.tally is None or batch.rows is None:
                    exploded = True
                    break
                tally = tally + batch.tally
                rows.append(batch.rows)
            if tally.hits >= _TELLING_HITS:
                self.context.rough_value = estimate_of(tally, self.problem.form, self.problem.ceiling).value
            size = _next_size(tally, steps, wanted, budget)
        return replace(
            setup,
            rehearsal=tally,
            rehearsed_rows=np.concatenate(rows),
            steps_per_sample=steps / (tally.samples or size),
            variance=math.inf if exploded else self._variance(setup, tally),
            exploded=exploded,
        )

    def _variance(self, setup: Setup, tally: Tally) -> float:
        """The relative variance of one sample, or infinity if the tally is too small to tell it."""
        estimate = estimate_of(tally, self.problem.form, math.inf)
        splits = setup.pilot and len(setup.pilot.thresholds)
        if not estimate.seen or (splits and tally.hits < _TELLING_HITS):
            return math.inf
        return (estimate.error / estimate.value) ** 2 * tally.samples


def _explosive_steps(setup: Setup, size: int) -> float:
    """The steps from which a batch of this size has exploded, going by the pilot."""
    if not setup.pilot:
        return math.inf
    steps_per_sample = (setup.pilot.steps_per_run + 10) * (setup.sampler.effort or 1)
    return EXPLOSION * steps_per_sample * size


def _next_size(tally: Tally, steps: int, wanted: int, budget: float) -> int:
    """A batch that should bring the `wanted` hits, but is no more than three times all those before it."""
    missing = tally.samples * (wanted + 5 - tally.hits) / (tally.hits + 1)
    affordable = tally.samples * budget / max(steps, 1)
    return int(max(min(missing, 3 * tally.samples, affordable, MOST_SLOTS), 1))
