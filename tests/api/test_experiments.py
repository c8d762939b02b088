"""The options for teaching and research."""

import numpy as np
import pytest

import bluemoon

QUERY = "P=? [ q2>0 U q2=c ]"


@pytest.fixture
def model(tandem):
    return bluemoon.load(tandem, constants={"c": 8})


def test_repetitions_are_the_estimates_of_the_seeds_that_follow(model):
    results = model.estimate(QUERY, repeat=3, seed=5)
    assert results == [model.estimate(QUERY, seed=seed) for seed in (5, 6, 7)]
    assert "3, with the seeds 5 to 7" in results._repr_html_()


def test_an_interrupt_ends_the_repetitions(model):
    def progress(report):
        raise KeyboardInterrupt

    results = model.estimate(QUERY, precision="0.01%", repeat=100, seed=1, progress=progress)
    assert [result.status for result in results] == ["stopped"]


@pytest.mark.parametrize("options", [{}, {"method": "weighted"}, {"engine": "onthefly"}])
def test_a_fixed_number_of_samples_is_drawn(model, options):
    result = model.estimate(QUERY, samples=40_003, confidence=0.999, validate=True, seed=1, **options)
    assert (result.samples, result.status) == (40_003, "ok")
    assert result.interval.holds(result.exact)


def test_too_few_samples_are_not_trusted(model):
    result = model.estimate(QUERY, samples=300, seed=1)
    assert (result.samples, result.status, result.converged) == (300, "stopped", False)
    assert any("too few" in warning for warning in result.warnings)


def test_a_quotient_ends_after_its_samples(model):
    assert (
        model.estimate(
            "S=? [ q2=c ] / S=? [ q2>0 ]", samples=20_000, precision="0.1%", engine="onthefly", seed=1
        ).samples
        == 40_000
    )


def test_importance_may_be_an_array(model):
    q1, q2 = model.chain().states.T
    by_array, by_text = (model.estimate(QUERY, ifun=ifun, seed=1) for ifun in (q1 + 2 * q2, "q1 + 2*q2"))
    assert (by_array.value, by_array.importance) == (by_text.value, "adhoc")
    assert by_array.importance_vector().tolist() == (q1 + 2 * q2).tolist()
    assert model.estimate(QUERY, ifun=q2.tolist(), seed=1).value != by_array.value


def test_thresholds_are_reused_without_a_pilot(model):
    first = model.estimate(QUERY, strategy="sweeps", seed=1)
    again = model.estimate(QUERY, thresholds=first, confidence=0.999, validate=True, seed=2)
    assert (again.thresholds, again.importance, again.details.main.setup.pilot) == (first.thresholds, "sweeps", None)
    assert again.interval.holds(again.exact)
    assert model.estimate(QUERY, strategy="bfs", thresholds="3x4:6x5", seed=1).thresholds == [(3, 4), (6, 5)]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"ifun": [1, 2]}, "2 values, but the chain has 81"),
        ({"ifun": np.zeros((81, 2))}, "one number for each state"),
        ({"ifun": np.full(81, np.nan)}, "is nan"),
        ({"ifun": np.zeros(81), "engine": "onthefly"}, "needs the chain"),
        ({"thresholds": bluemoon.Result()}, "no thresholds"),
        ({"thresholds": [(1, 2), 3]}, "rising numbers"),
        ({"thresholds": [(1, 2)], "split": 3}, "factors of their own"),
        ({"samples": 1}, "whole number"),
        ({"repeat": 0}, "whole number"),
    ],
)
def test_bad_options_are_refused(model, options, words):
    with pytest.raises(bluemoon.OptionError, match=words):
        model.estimate(QUERY, **options)
