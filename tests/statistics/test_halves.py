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
