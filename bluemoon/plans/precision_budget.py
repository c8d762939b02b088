"""Sharing out the width that an answer may have among the estimates that it is made from, for the least work."""

import math
import statistics
from collections.abc import Iterator, Mapping

from bluemoon.estimation.setup import Sampling
from bluemoon.statistics.intervals import Estimate

WIDEST = 0.4  # the relative width of a part's interval, up to which errors pass on about linearly
_LEAST_LEFT = 0.25  # of a part's first share of the squared width, if those before it have taken more than theirs


def widths_to_ask(
    effects: Mapping[int, float], found: Mapping[int, Estimate], allowed: float, confidence: float
) -> Iterator[tuple[int, float]]:
    """Yields the number of each part, and the relative width to ask of it. The answer may have the `allowed` one.

    An effect is the relative change of the answer for a relative change of the part. The caller brings `found` up to
    date before it takes the next part. The cheap parts come first, and what they leave over goes to the dear ones.
    """
    costs = _costs_of(found, list(effects))
    # Work is a cost over a squared width, and squared errors add up. This split of the latter makes the work least.
    claims = {number: effect * math.sqrt(costs[number]) for number, effect in effects.items()}
    all_claims = sum(claims.values())
    waiting = sorted(claims, key=claims.__getitem__)
    left = allowed**2
    while waiting:
        remaining_claims = sum(claims[number] for number in waiting)
        number = waiting.pop(0)
        if not claims[number]:
            yield number, WIDEST
            continue
        share = claims[number] * max(left / remaining_claims, _LEAST_LEFT * allowed**2 / all_claims)
        yield number, min(math.sqrt(share) / effects[number], WIDEST)
        reached = found[number].width(confidence) / found[number].value
        left -= (effects[number] * reached) ** 2


def _costs_of(found: Mapping[int, Estimate], numbers: list[int]) -> dict[int, float]:
    """For each part, its work so far times its relative variance. One without samples is taken to be as the others."""
    known = {}
    for number, estimate in found.items():
        work = sum(sampling.work for sampling in _samplings_of(estimate))
        cost = work * estimate.rough_error**2
        if 0 < cost < math.inf:
            known[number] = cost
    usual = statistics.geometric_mean(known.values()) if known else 1.0
    return {number: known.get(number, usual) for number in numbers}


def _samplings_of(estimate: Estimate) -> list[Sampling]:
    """The samplings that the estimate was worked out from, as far as they are known."""
    if not estimate.parts:
        return []
    return [part for part, _ in estimate.parts if isinstance(part, Sampling)]
