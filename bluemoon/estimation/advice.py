"""Telling the user why an estimate goes badly, and what to try."""

from __future__ import annotations

import math

from bluemoon.estimation.foresight import BlindSpot
from bluemoon.estimation.problem import Run
from bluemoon.estimation.tally import Tally
from bluemoon.estimation.tuning import HEAVY_TAILS, Tuned, effective_hits_needed

_RARE = 1e-3  # the share of runs that hit


class Adviser:
    def __init__(self, tuned: Tuned, run: Run) -> None:
        self._tuned, self._settings, self._warn = tuned, run.settings, run.monitor.warn
        self._remedy = "try an importance function of your own, or solve numerically"
        if run.settings.strategy != "auto":
            self._remedy = "try the strategy 'auto'"
        elif run.settings.method in ("restart", "effort"):
            self._remedy = "try the method 'auto'"

    def on_setup(self) -> None:
        tuned, split = self._tuned, self._settings.split
        ladder, splitting = tuned.ladder, tuned.sampler.splitting
        if tuned.sampler.weighted:
            return
        if tuned.strategy in ("adhoc", "comp") and not len(tuned.course.candidates):
            if tuned.rehearsal.hits <= _RARE * tuned.rehearsal.runs:
                self._warn(
                    f"the importance function never rises above its first value, so nothing splits; {self._remedy}"
                )
        elif ladder and len(splitting.factors):
            climbing = float(ladder.chances[1:].prod())
            if split and climbing < 0.01 * splitting.weights[-1]:
                fitting = math.exp(-sum(map(math.log, ladder.chances[1:])) / len(splitting.factors))
                self._warn(f"split={split} is too small, so most trees die out; try split={fitting:.0f}, or no split")
            elif tuned.exploded:
                self._warn(f"the trees grow far larger than foreseen; {self._remedy_for_growth()}")
        self._on_idle_thresholds()

    def on_heavy_tails(self, tally: Tally) -> None:
        if tally.unevenness > 2.5 * HEAVY_TAILS and tally.effective_rows(0) < effective_hits_needed(tally):
            remedy = "try a greater effort" if self._tuned.sampler.effort else self._remedy
            self._warn(
                f"a few trees carry most of the estimate ({tally.hits:,} hit, but they count as only"
                f" {tally.effective_rows(0):.0f}), so the interval may be too narrow; {remedy}"
            )

    def on_endless_batch(self, steps: float) -> None:
        cause = "the trees explode or never end" if self._tuned.sampler.splitting.factors.size else "runs are too long"
        self._warn(f"gave up, as a batch did not end within {steps:.0e} steps: {cause}; {self._remedy_for_growth()}")

    def on_no_hit(self, runs: int) -> None:
        self._warn(f"the event was not seen in {runs:,} samples, which does not make it impossible; {self._remedy}")

    def on_no_miss(self) -> None:
        self._warn(
            "nearly every run ends the other way within the time bound, and splitting cannot aim at the few that"
            " do not; ask for an absolute precision, or solve numerically"
        )

    def on_blind_spot(self, blind: BlindSpot) -> None:
        self._warn(f"{blind.cause}; the estimate may be far off; {self._remedy_for(blind)}")

    def on_slowness(self, blind: BlindSpot) -> None:
        cause = blind.cause or "too few samples reach the goal"
        self._warn(f"this will take long: {cause}; {self._remedy_for(blind)}")

    def _remedy_for(self, blind: BlindSpot) -> str:
        return "try the method 'weighted'" if "single unlikely" in blind.cause else self._remedy

    def _remedy_for_growth(self) -> str:
        return "try a smaller split" if self._settings.split else self._remedy

    def _on_idle_thresholds(self) -> None:
        if isinstance(self._settings.thresholds, str):
            return
        course = self._tuned.course
        low = course.start_importance
        high = float(course.candidates[-1]) if len(course.candidates) else low
        if idle := [f"{value:g}" for value in self._settings.thresholds if not low < value <= high]:
            self._warn(
                f"no run can rise through the thresholds {', '.join(idle)}:"
                f" importance starts at {low:g} and ends at {high:g}"
            )
