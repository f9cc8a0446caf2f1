import socket
from functools import partial

import joblib
import numpy as np
import pytest
from tqdm import tqdm

import coxnb
from coxnb.common.replication import replicate

LOOPBACK = "127.0.0.1"


def test_processes_give_the_results_of_one_worker():
    task = lambda rng: rng.random(3).tolist()  # noqa: E731
    assert replicate(task, 103, seed=5, n_jobs=2) == replicate(task, 103, seed=5, n_jobs=1)


def test_every_replicate_and_every_seed_has_its_own_stream():
    draws = [replicate(np.random.Generator.random, 200, seed=seed) for seed in (0, 1, None, None)]
    assert len(np.unique(draws)) == 800


def test_a_generator_serves_as_a_seed():
    task = np.random.Generator.random
    assert replicate(task, 5, seed=np.random.default_rng(3)) == replicate(task, 5, seed=3)


def test_the_bar_counts_replicates_and_can_be_turned_off(monkeypatch, capsys):
    monkeypatch.setattr("coxnb.common.progress.QUIET_SECONDS", 0)
    monkeypatch.setattr("coxnb.common.progress._watched", lambda: True)
    monkeypatch.setattr("tqdm.tqdm", partial(tqdm, disable=False))  # whatever TQDM_DISABLE says
    replicate(np.random.Generator.random, 60, label="Drawing")
    printed = capsys.readouterr().err
    assert "Drawing" in printed and "/60" in printed
    replicate(np.random.Generator.random, 60, progress=False)
    assert capsys.readouterr().err == ""


def test_an_error_in_a_task_is_not_swallowed():
    with pytest.raises(ZeroDivisionError):
        replicate(lambda rng: 1 // 0, 3)


@pytest.mark.parametrize(
    "options",
    [
        {"replicates": 0},
        {"replicates": 2.5},
        {"replicates": True},
        {"seed": -1},
        {"seed": "one"},
        {"n_jobs": 0},
        {"n_jobs": "all"},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(coxnb.InputError, match=next(iter(options))):
        replicate(np.random.Generator.random, **{"replicates": 3} | options)


@pytest.fixture
def loopback_only(monkeypatch):
    """Stop any bind, connection or name look-up beyond loopback, and fail if one was tried.

    Without an explicit host, Dask looks for its own address by way of a public one.
    """
    strays = []

    def guard(name):
        original = getattr(socket.socket, name)

        def guarded(self, address):
            if self.family in (socket.AF_INET, socket.AF_INET6) and address[0] != LOOPBACK:
                strays.append((name, address))
                raise AssertionError(f"{name} to {address}")
            return original(self, address)

        monkeypatch.setattr(socket.socket, name, guarded)

    for name in ("bind", "connect", "connect_ex"):
        guard(name)
    look_up = socket.getaddrinfo

    def guarded_look_up(host, *args, **kwargs):
        if host != LOOPBACK:
            strays.append(("getaddrinfo", host))
            raise AssertionError(f"look-up of {host}")
        return look_up(host, *args, **kwargs)

    monkeypatch.setattr(socket, "getaddrinfo", guarded_look_up)
    yield
    assert not strays


def test_a_dask_cluster_gives_the_same_results(loopback_only):
    from distributed import Client, LocalCluster, get_worker

    # The workers are threads, so that the guard covers them. They still talk over TCP.
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host=LOOPBACK,
        dashboard_address=None,
        # Even without a dashboard the scheduler serves its health over HTTP, by default on 8787.
        scheduler_kwargs={"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"},
    )
    with cluster, Client(cluster), joblib.parallel_config(backend="dask"):
        results = replicate(lambda rng: (rng.random(), get_worker().address), 40, seed=2)
        study = coxnb.studies.stable_table1(6, designs=[(0.5, 2, 15, -1, 100)], seed=2)
    assert study.equals(coxnb.studies.stable_table1(6, designs=[(0.5, 2, 15, -1, 100)], seed=2))
    draws, addresses = zip(*results, strict=True)
    assert list(draws) == replicate(np.random.Generator.random, 40, seed=2)
    assert all(address.startswith(f"tcp://{LOOPBACK}:") for address in addresses)
