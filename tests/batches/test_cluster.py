import os
import signal
import socket
from types import SimpleNamespace

import pytest
from distributed import Client, LocalCluster

import bluemoon

QUERY = "P=? [ q2>0 U q2=c ]"


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "processes": True,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as connection:
        yield connection


@pytest.mark.long
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"engine": "onthefly"},
        {"method": "effort"},
        {"method": "weighted"},
        {"method": "weighted", "engine": "onthefly"},
        {"strategy": "learnt"},
        {"strategy": "learnt", "engine": "onthefly"},
    ],
)
def test_a_seed_gives_the_same_result_on_a_cluster(client, tandem, options):
    model = bluemoon.load(tandem)
    before = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert model.estimate(QUERY, seed=1, scheduler=client, **options) == model.estimate(QUERY, seed=1, **options)
    assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > sum(before.values())


@pytest.mark.long
def test_the_command_line_takes_an_address(cli, client, tandem):
    arguments = tandem, "--rarevent", "ss", "auto", "--seed", "1", "--json"
    there, here = cli(*arguments, "--scheduler", client.scheduler.address), cli(*arguments)
    assert there.results[0]["value"] == here.results[0]["value"]


@pytest.mark.long
def test_an_unreachable_scheduler_is_a_clear_error(cli, tandem):
    with socket.socket() as own:  # bound but not listening, so nobody else can be there
        own.bind(("127.0.0.1", 0))
        outcome = cli(tandem, "--rarevent", "tr", "auto", "--scheduler", f"tcp://127.0.0.1:{own.getsockname()[1]}")
    assert outcome.code == 1
    assert "cannot reach a Dask scheduler" in outcome.err


def test_a_worker_with_another_version_is_refused(client, tandem):
    def set_version(version):
        __import__("bluemoon").__version__ = version

    client.run(set_version, "0.0.0", workers=list(client.nthreads())[:1])
    try:
        with pytest.raises(bluemoon.ClusterError, match=r"has bluemoon 0\.0\.0, but this is"):
            bluemoon.load(tandem).estimate(QUERY, scheduler=client)
    finally:
        client.run(set_version, bluemoon.__version__)


def test_a_worker_with_another_python_is_refused(client, tandem, monkeypatch):
    monkeypatch.setattr("bluemoon.batches.cluster.sys", SimpleNamespace(version_info=(3, 99)))
    with pytest.raises(bluemoon.ClusterError, match=r"runs Python 3\.\d+, but this is 3\.99"):
        bluemoon.load(tandem).estimate(QUERY, scheduler=client)


@pytest.mark.parametrize("by_address", [False, True])
def test_workers_that_are_slow_to_answer_are_given_up(client, tandem, monkeypatch, by_address):
    monkeypatch.setattr("bluemoon.batches.cluster._VERSIONS", "__import__('time').sleep(1)")
    monkeypatch.setattr("bluemoon.batches.cluster._SECONDS_FOR_WORKERS_TO_ANSWER", 0.1)
    scheduler = client.scheduler.address if by_address else client
    with pytest.raises(bluemoon.ClusterError, match="no worker that answers"):
        bluemoon.load(tandem).estimate(QUERY, scheduler=scheduler)
    assert len(client.run(os.getpid)) == 2  # the cluster is still of use


@pytest.mark.long
def test_killing_a_worker_midway_changes_nothing(client, tandem):
    model, victims = bluemoon.load(tandem), list(client.run(os.getpid).values())[:1]

    def kill(progress):
        if victims and progress.stage == "simulation" and progress.fraction:
            os.kill(victims.pop(), signal.SIGKILL)

    result = model.estimate(QUERY, precision="1.5%", seed=2, scheduler=client, progress=kill)
    assert not victims
    assert result == model.estimate(QUERY, precision="1.5%", seed=2)
