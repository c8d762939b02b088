import numba
import numpy as np
from scipy import stats

from bluemoon.support.randomness import STRIDE, exponential, scramble, stream


@numba.njit
def exponentials(counter, count):
    return np.array([exponential(scramble(counter + np.uint64(n) * STRIDE)) for n in range(count)])


def test_exponential_numbers_have_their_distribution_far_into_both_tails():
    edges = np.concatenate([[0], np.geomspace(1e-5, 0.1, 40), np.linspace(0.11, 12, 300), [np.inf]])
    counts, _ = np.histogram(exponentials(stream(1), 10**7), edges)
    assert stats.chisquare(counts, -np.diff(np.exp(-edges)) * 10**7).pvalue > 0.01
