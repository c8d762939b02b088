"""A seed fixes the result, and stopping leaves both a result and a usable model."""

import pytest
from small_chains import RUIN, ruin, tandem, walk

from bluemoon.support import monitor

QUERY = "P=? [ q2>0 U q2=c ]"


@pytest.mark.parametrize(
    ("query", "options"),
    [
        (QUERY, {}),
        (QUERY, {"strategy": "reverse"}),
        (QUERY, {"method": "effort"}),
        (QUERY, {"method": "weighted"}),
        ("P=? [ F<=5 q2=c ]", {"method": "weighted", "engine": "onthefly"}),
        ("S=? [ q2=c ]", {}),
        ("P=? [ F<=5 q2=c ]", {}),
    ],
)
def test_neither_threads_nor_earlier_use_change_the_result(query, options):
    used = tandem(8)
    other = used.estimate(query, seed=2, jobs=1, **options)
    fresh = tandem(8).estimate(query, seed=1, jobs=1, **options)
    assert used.estimate(query, seed=1, jobs=3, **options) == fresh
    assert other.value != fresh.value


@pytest.fixture
def clock(monkeypatch):
    """Each reading of this clock takes a millisecond."""

    class Clock:
        now = 0.0

        def monotonic(self):
            self.now += 1e-3
            return self.now

    monkeypatch.setattr(monitor, "time", fake := Clock())
    return fake


def test_the_time_limit_of_one_estimate_does_not_bind_the_next(clock):
    model, query = tandem(20), "S=? [ q2=c ]"
    first = model.estimate(query, seed=1, jobs=1, timeout=1000)
    clock.now += 2000
    assert model.estimate(query, seed=1, jobs=1, timeout=1000) == first


@pytest.mark.parametrize("jobs", [1, 2])
def test_an_interrupt_gives_the_estimate_so_far(clock, jobs):
    def interrupt(progress):
        if "precision" in progress.detail:
            raise KeyboardInterrupt

    result = walk(12).estimate(RUIN, precision="0.001%", seed=1, jobs=jobs, progress=interrupt)
    assert (result.status, result.converged) == ("stopped", False)
    assert result.value == pytest.approx(ruin(12), rel=0.3, abs=0)


@pytest.mark.long
@pytest.mark.parametrize("query", [RUIN, "S=? [ x=n ]", "R=? [ F x=n ]"])
def test_a_timeout_at_any_moment_leaves_the_model_as_it_was(clock, query):
    model = walk(12, start=9)
    for milliseconds in range(1, 200, 9):
        result = model.estimate(query, precision="0.001%", seed=1, jobs=1, timeout=milliseconds / 1000)
        assert not result.converged
    assert model.estimate(query, seed=1, jobs=1) == walk(12, start=9).estimate(query, seed=1, jobs=1)


def test_plain_sampling_that_is_stopped_before_a_sample_has_no_value(clock):
    model = walk(5)
    for milliseconds in range(1, 30):
        result = model.simulate(RUIN, simsamples=10**9, seed=1, timeout=milliseconds / 1000)
        assert result.status == "stopped"
        assert result.samples or result.value is None


@pytest.mark.long
def test_a_rare_survival_is_not_passed_off_as_known(clock):
    model, query = walk(30), "P=? [ G[1,50] x>0 ]"
    result = model.estimate(query, method="restart", seed=1, jobs=1, timeout=1)
    assert not result.converged
    assert result.interval.holds(model.solve(query).value)
    assert "splitting cannot aim" in " ".join(result.warnings)
