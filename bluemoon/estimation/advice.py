"""Telling the user why an estimate goes badly, and what to try."""

import math

from bluemoon.estimation.context import Context
from bluemoon.estimation.setup import Setup
from bluemoon.options import Target
from bluemoon.statistics.blind_spots import BlindSpot
from bluemoon.statistics.giving_up import Trouble, lacks_misses
from bluemoon.statistics.intervals import USUAL_ERROR, Estimate
from bluemoon.statistics.stopping import HEAVY_TAILS, caution
from bluemoon.statistics.tally import Tally

_RARE = 1e-3  # the share of runs that hit; above it, plain runs are quick enough
_NO_MISSES = (
    "nearly every run ends the other way within the time bound, and splitting cannot aim at the few that do not;"
    " ask for an absolute precision, or solve numerically"
)


class Adviser:
    def __init__(self, setup: Setup, target: Target, even_gains: bool, context: Context) -> None:
        self._target = target
        self._even_gains = even_gains
        self._setup = setup
        self._settings = context.settings
        self._warn = context.monitor.warn
        self._remedy = "try an importance function of your own, or solve numerically"
        if context.settings.strategy != "auto":
            self._remedy = "try the strategy 'auto'"
        elif context.settings.method in ("restart", "effort"):
            self._remedy = "try the method 'auto'"

    def on_setup(self) -> None:
        setup = self._setup
        split = self._settings.split
        pilot = setup.pilot
        splitting = setup.splitting
        if setup.weighted:
            return
        if setup.strategy in ("adhoc", "comp") and not len(setup.simulator.candidates):
            if setup.rehearsal.hits <= _RARE * setup.rehearsal.samples:
                self._warn(
                    f"the importance function never rises above its first value, so nothing splits; {self._remedy}"
                )
        elif pilot and len(splitting.factors):
            climbing = float(pilot.chances[1:].prod())
            if split and climbing < 0.01 * splitting.weights[-1]:
                fitting = math.exp(-sum(map(math.log, pilot.chances[1:])) / len(splitting.factors))
                self._warn(f"split={split} is too small, so most trees die out; try split={fitting:.0f}, or no split")
            elif setup.exploded:
                self._warn(f"the trees grow far larger than foreseen; {self._remedy_for_growth()}")
        self._on_idle_thresholds()

    def on_trouble(self, trouble: Trouble | None, estimate: Estimate, blind: BlindSpot, last_step: int | None) -> None:
        """`last_step` is given if the sampling ends here."""
        if trouble is Trouble.NO_MISSES:
            self._warn(_NO_MISSES)
        if trouble is Trouble.SLOW:
            cause = blind.cause if blind.matters(estimate.rough_error) else ""
            self._warn(f"this will take long: {cause or 'too few samples reach the goal'}; {self._remedy_for(cause)}")
            if last_step:
                self._warn(f"gave up after {last_step:.0e} steps; set a timeout to go on for longer")

    def on_failure(self, tally: Tally, estimate: Estimate, blind: BlindSpot) -> None:
        effective = tally.effective_rows(0)
        samples = tally.samples
        if self._even_gains and tally.unevenness > 2.5 * HEAVY_TAILS and effective < caution(tally) / USUAL_ERROR**2:
            remedy = "try a greater effort" if self._setup.sampler.effort else self._remedy
            self._warn(
                f"a few trees carry most of the estimate ({tally.hits:,} hit, but they count as only {effective:.0f}),"
                f" so the interval may be too narrow; {remedy}"
            )
        if lacks_misses(estimate, self._target):
            self._warn(_NO_MISSES)
        if not estimate.seen:
            self._warn(
                f"the event was not seen in {samples:,} samples, which does not make it impossible; {self._remedy}"
            )
        if blind.matters(estimate.rough_error):
            self._warn(f"{blind.cause}; the estimate may be far off; {self._remedy_for(blind.cause)}")

    def on_poor_fit(self) -> None:
        self._warn(
            "the learnt importance function fits poorly: a few samples carry the estimate, so it may be far too low;"
            " try another seed, or an importance function of your own"
        )

    def on_too_few(self, samples: int) -> None:
        self._warn(f"{samples:,} samples are too few for an interval that can be trusted")

    def on_endless_batch(self, steps: float) -> None:
        if self._setup.splitting.factors.size:
            cause = "the trees explode or never end"
        else:
            cause = "runs are too long"
        self._warn(f"gave up, as a batch did not end within {steps:.0e} steps: {cause}; {self._remedy_for_growth()}")

    def _remedy_for(self, cause: str) -> str:
        if "single unlikely" in cause:
            return "try the method 'weighted'"
        return self._remedy

    def _remedy_for_growth(self) -> str:
        if self._settings.split:
            return "try a smaller split"
        return self._remedy

    def _on_idle_thresholds(self) -> None:
        if isinstance(self._settings.thresholds, str):
            return
        simulator = self._setup.simulator
        low = simulator.start_importance
        high = float(simulator.candidates[-1]) if len(simulator.candidates) else low
        idle = [f"{value:g}" for value in self._settings.thresholds if not low < value <= high]
        if idle:
            self._warn(
                f"no run can rise through the thresholds {', '.join(idle)}:"
                f" importance starts at {low:g} and ends at {high:g}"
            )
