"""What one computation leaves behind is freed before later ones."""

import gc
import time
import weakref

import pytest

import bluemoon
from bluemoon.api import model as model_module
from bluemoon.support.garbage import Sweeper
from bluemoon.support.resources import collection_paused


@pytest.fixture
def collections(monkeypatch):
    """The times of the collections, under a clock that only they and `pass_time` move."""
    now = [0.0]
    times = []

    def pass_time(seconds):
        now[0] += seconds

    def collect():
        times.append(now[0])
        pass_time(1.0)

    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    monkeypatch.setattr(gc, "collect", collect)
    return times, pass_time


def test_a_series_of_estimates_does_not_keep_every_chain(tandem, monkeypatch):
    monkeypatch.setattr(model_module, "SWEEPER", Sweeper(seconds_to_collect=0.0))
    with collection_paused():
        model = bluemoon.load(tandem, constants={"c": 8})
        model.estimate(seed=1)
        chain = weakref.ref(model._answerer.backend.built)
        model = bluemoon.load(tandem, constants={"c": 9})
        model.estimate(seed=1)
        assert chain() is None


def test_slow_collections_are_made_so_seldom_that_they_cost_little(collections):
    times, pass_time = collections
    sweeper = Sweeper()
    for _ in range(110):
        with sweeper.computation():
            pass_time(1.0)
    assert times == [3.0, 55.0, 107.0]
