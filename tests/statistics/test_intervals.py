import numpy as np
import pytest
from scipy import stats

from bluemoon.options import Target
from bluemoon.statistics.intervals import Estimate, Form, allowing_for_unseen_trees, estimate_of, rare_gain
from bluemoon.statistics.tally import Tally

GAINS = np.random.default_rng(1).exponential(size=(50, 2))


@pytest.mark.parametrize("scale", [1, 1e-300, 1e300])
def test_merged_tallies_give_students_interval_at_any_scale(scale):
    gains = GAINS * [scale, 0]
    tally = Tally() + Tally.of(gains[:7], 7) + Tally.of(gains[7:], 43)
    expected = np.array(stats.ttest_1samp(GAINS[:, 0], 0).confidence_interval(0.9)) * scale
    assert estimate_of(tally, Form.PROBABILITY, np.inf).interval(0.9) == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize(("form", "columns"), [(Form.RATIO, [0, 1]), (Form.INVERSE, [1, 0])])
def test_a_ratio_has_the_error_of_its_residuals(form, columns):
    top, bottom = GAINS.T[columns]
    ratio, estimate = top.sum() / bottom.sum(), estimate_of(Tally.of(GAINS, 50), form, np.inf)
    expected = ratio, stats.sem(top - ratio * bottom) / bottom.mean()
    assert (estimate.value, estimate.error) == pytest.approx(expected, rel=1e-9, abs=0)


def test_wilsons_interval():
    tally = Tally.of(np.outer(np.arange(200) < 3, [1.0, 0.0]), 200)
    expected = tuple(stats.binomtest(3, 200).proportion_ci(0.95, "wilson"))
    assert estimate_of(tally, Form.PROBABILITY, 1, True).interval(0.95) == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize("form", [Form.RATIO, Form.INVERSE])
def test_the_common_gain_of_a_ratio_is_no_part_of_its_rare_gain(form):
    expected = np.array(stats.ttest_1samp(GAINS[:, 0], 0).confidence_interval(0.9)) * 1e-9
    tally = Tally.of(GAINS * [1e-9, 1], 50)
    assert rare_gain(tally, form).interval(0.9) == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("error", "share_drawn", "asked", "width"),
    [
        (0.001, 1, 0.2, 0.2),
        (0.001, 10, 0.2, 0.02),  # many samples would have met the heavy trees
        (0.001, 1, 0.1, 0.1),  # never wider than was asked for
        (0.04, 10, 0.2, 0.04 * 2 * 1.959964),  # and never narrower than the samples say
    ],
)
def test_an_interval_leaves_room_for_unseen_trees(error, share_drawn, asked, width):
    estimate = allowing_for_unseen_trees(Estimate(1.0, error), share_drawn, Target(width=asked))
    assert estimate.width(0.95) == pytest.approx(width, rel=1e-6, abs=0)
