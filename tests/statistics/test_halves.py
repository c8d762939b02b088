"""The halves of batches are sampled until they are seen to agree or to differ."""

import numpy as np
import pytest

from bluemoon.statistics.halves import Halves, compare_halves
from bluemoon.statistics.tally import Tally


@pytest.mark.parametrize(
    ("samples", "drift", "verdict"), [(50, 1.0, Halves.OPEN), (5000, 1.0, Halves.AGREE), (5000, 1.5, Halves.DIFFER)]
)
def test_the_verdict_needs_enough_samples(samples, drift, verdict):
    gains = np.random.default_rng(1).exponential(1, (samples, 2)) ** 2 * [1, drift]
    assert compare_halves(Tally.of(gains, samples), 0.2) is verdict


@pytest.mark.parametrize(("width", "relaxation_time"), [(0.2, 1.8), (0.2, 1000), (0.4, 4), (0.4, 1000)])
def test_a_mean_that_is_far_short_of_its_limit_hardly_ever_passes(width, relaxation_time):
    """The warm-up and each half last one unit of time. The error is the one that the width allows."""
    shortfalls = np.exp(-np.linspace([1, 2], [2, 3], 100) / relaxation_time).mean(axis=0)
    assert shortfalls.mean() > 1.5 * width
    generator = np.random.default_rng(1)
    samples = round(2 / (width / 2) ** 2)
    tallies = [Tally.of(generator.exponential(1 - shortfalls, (samples, 2)), samples) for _ in range(400)]
    assert sum(compare_halves(tally, width) is Halves.AGREE for tally in tallies) < 12
