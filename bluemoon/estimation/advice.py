"""Telling the user why an estimate goes badly, and what to try."""

import math

from bluemoon.estimation.context import Context
from bluemoon.estimation.setup import Setup
from bluemoon.options import Settings, Target
from bluemoon.simulation.pilot import Pilot
from bluemoon.statistics.blind_spots import BlindSpot, Cause, RareTransition
from bluemoon.statistics.giving_up import Trouble, lacks_misses
from bluemoon.statistics.intervals import USUAL_ERROR, Estimate
from bluemoon.statistics.stopping import HEAVY_TAILS, caution
from bluemoon.statistics.tally import Tally
from bluemoon.support.monitor import Remark

_RARE = 1e-3  # the share of runs that hit; above it, plain runs are quick enough
_NO_MISSES = (
    "nearly every run ends the other way within the time bound, and splitting cannot aim at the few that do not;"
    " ask for an absolute precision, or solve numerically"
)


class Adviser:
    """Warns of what the sampling loop tells it. With `even_gains`, trees differ only through splitting."""

    def __init__(self, setup: Setup, target: Target, even_gains: bool, context: Context) -> None:
        self._setup = setup
        self._target = target
        self._even_gains = even_gains
        self._settings = context.settings
        self._warn = context.monitor.warn
        self._remedy = _usual_remedy(context.settings)

    def on_setup(self) -> None:
        """Warns of thresholds and factors that will not work, before any sample is drawn."""
        setup = self._setup
        if setup.weighted:
            return
        is_flat = setup.strategy in ("adhoc", "comp") and not len(setup.simulator.candidates)
        is_rare = setup.rehearsal.hits <= _RARE * setup.rehearsal.samples
        if is_flat and is_rare:
            self._warn(f"the importance function never rises above its first value, so nothing splits; {self._remedy}")
        if not is_flat and setup.pilot and setup.splits:
            self._on_factors(setup.pilot)
        self._on_idle_thresholds()

    def on_trouble(self, trouble: Trouble | None, estimate: Estimate, blind: BlindSpot, last_step: int | None) -> None:
        """Warns of slow progress. The `last_step` is given if the sampling ends here."""
        if trouble is Trouble.NO_MISSES:
            self._warn(_NO_MISSES)
        if trouble is not Trouble.SLOW:
            return
        cause: Cause = "too few samples reach the goal"
        if blind.cause and blind.matters(estimate.rough_error):
            cause = blind.cause
        self._warn(f"this will take long: {cause}; {self._remedy_for(cause)}")
        if last_step:
            self._warn(f"gave up after {last_step:.0e} steps; set a timeout to go on for longer")

    def on_failure(self, tally: Tally, estimate: Estimate, blind: BlindSpot) -> None:
        """Says all that is wrong with an estimate that has not converged."""
        if self._even_gains:
            self._on_heavy_trees(tally)
        if lacks_misses(estimate, self._target):
            self._warn(_NO_MISSES)
        if not estimate.seen:
            unseen = f"the event was not seen in {tally.samples:,} samples"
            self._warn(f"{unseen}, which does not make it impossible; {self._remedy}")
        if blind.matters(estimate.rough_error):
            self._warn(f"{blind.cause}; the estimate may be far off; {self._remedy_for(blind.cause)}")

    def on_poor_fit(self) -> None:
        self._warn(
            "the learnt importance function fits poorly: a few samples carry the estimate, so it may be far too low;"
            " try another seed, or an importance function of your own"
        )

    def on_lost_route(self) -> None:
        self._warn(
            "the particles have missed a route that importance sampling took, so the estimate is too low;"
            " try the strategy 'auto'"
        )

    def on_change_of_method(self) -> None:
        self._warn(Remark("the particles have missed a route that another method took, so that one is used after all"))

    def on_fallback(self) -> None:
        self._warn(Remark("the trees of RESTART exploded on a rare route, so importance sampling is used instead"))

    def on_uneven_weights(self) -> None:
        self._warn("a few samples carry the estimate so far, so the true value may lie far above its interval")

    def on_too_few(self, samples: int) -> None:
        self._warn(f"{samples:,} samples are too few for an interval that can be trusted")

    def on_endless_batch(self, steps: float) -> None:
        cause = "the trees explode or never end" if self._setup.splits else "runs are too long"
        self._warn(f"gave up, as a batch did not end within {steps:.0e} steps: {cause}; {self._remedy_for_growth()}")

    def _on_factors(self, pilot: Pilot) -> None:
        """Warns if trees die out because the user's factor is too small, or if they explode."""
        split = self._settings.split
        splitting = self._setup.splitting
        chances = pilot.chances[1:]
        die_out = float(chances.prod()) < 0.01 * splitting.weights[-1]
        if split and die_out:
            fitting = math.exp(-sum(map(math.log, chances)) / len(splitting.factors))
            self._warn(f"split={split} is too small, so most trees die out; try split={fitting:.0f}, or no split")
        elif self._setup.exploded:
            self._warn(f"the trees grow far larger than foreseen; {self._remedy_for_growth()}")

    def _on_heavy_trees(self, tally: Tally) -> None:
        """Warns if the hits are so uneven that they count as too few."""
        effective = tally.effective_rows(0)
        is_uneven = tally.unevenness > 2.5 * HEAVY_TAILS
        are_too_few = effective < caution(tally) / USUAL_ERROR**2
        if not (is_uneven and are_too_few):
            return
        remedy = "try a greater effort" if self._setup.sampler.effort else self._remedy
        self._warn(
            f"a few trees carry most of the estimate ({tally.hits:,} hit, but they count as only {effective:.0f}),"
            f" so the interval may be too narrow; {remedy}"
        )

    def _on_idle_thresholds(self) -> None:
        """Warns of thresholds that the user has listed, but that lie outside the range of the importance."""
        listed = self._settings.thresholds
        if isinstance(listed, str):
            return
        simulator = self._setup.simulator
        low = simulator.start_importance
        high = float(simulator.candidates[-1]) if len(simulator.candidates) else low
        idle = ", ".join(f"{threshold:g}" for threshold in listed if not low < threshold <= high)
        if idle:
            self._warn(
                f"no run can rise through the thresholds {idle}: importance starts at {low:g} and ends at {high:g}"
            )

    def _remedy_for(self, cause: Cause) -> str:
        if isinstance(cause, RareTransition):
            return "try the method 'weighted'"
        return self._remedy

    def _remedy_for_growth(self) -> str:
        if self._settings.split:
            return "try a smaller split"
        return self._remedy


def _usual_remedy(settings: Settings) -> str:
    """What to try where nothing more is known: first, to leave a choice to bluemoon."""
    if settings.strategy != "auto":
        return "try the strategy 'auto'"
    if settings.method in ("restart", "effort"):
        return "try the method 'auto'"
    return "try an importance function of your own, or solve numerically"
