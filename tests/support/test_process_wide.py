"""Calls in several threads, or on both sides of a fork, leave the process's switches as they were."""

import contextlib
import logging
import os
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl
import torch

import hawkestorch as ht
from hawkestorch.cli import plain_errors
from hawkestorch.optimization.driver import Driver

EVENTS = ht.Hawkes(baseline=[0.5], excitation=0.5, decay=2).simulate(end=150, seed=0)
PATIENCE = 600  # seconds, after which a test is taken to hang

FORKING = """
import faulthandler, multiprocessing, torch, hawkestorch as ht

def chosen(seed):
    faulthandler.dump_traceback_later(300, exit=True)
    events = ht.Hawkes(3, baseline=0.5, excitation=0.15, decay=2).simulate(end=2000, seed=seed)
    return ht.auto(events, progress=False).best, float(torch.ones(1 << 20).exp().log().sum()), torch.get_num_threads()

torch.set_num_threads(2)
here = chosen(0)
faulthandler.cancel_dump_traceback_later()
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.apply_async(chosen, [0]).get(120) == here
assert chosen(0) == here and here[2] == 2
"""


def in_a_new_thread(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


def switches():
    return {
        "filters": list(warnings.filters),
        "shown by": warnings.showwarning,
        "torch": torch.get_num_threads(),
        "torch in a new thread": in_a_new_thread(torch.get_num_threads),
        "blas": [each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"],
        "logger": logging.getLogger("lightning.pytorch").level,
        "rank": os.environ.get("LOCAL_RANK"),
    }


@contextlib.contextmanager
def overlapping(call, count):
    """Threads that run `call(wait)`. All have reached `wait` inside the block, and the first to come ends first."""
    with ThreadPoolExecutor(count) as pool:
        started = []
        for _ in range(count):
            has_come, may_go = threading.Event(), threading.Event()
            future = pool.submit(call, lambda come=has_come, go=may_go: come.set() or go.wait(PATIENCE))
            future.add_done_callback(lambda _, come=has_come: come.set())
            has_come.wait(PATIENCE)
            started.append((future, may_go))
        try:
            yield
        finally:
            for future, may_go in started:
                may_go.set()
                future.exception()
    for future, _ in started:
        future.result()


@pytest.mark.parametrize(
    "work",
    [
        pytest.param(lambda: ht.auto(EVENTS, progress=False), id="auto"),
        pytest.param(lambda: ht.select(ht.Hawkes(), EVENTS, "num_decays", [1], progress=False), id="select"),
        pytest.param(lambda: ht.fit(ht.Hawkes(), EVENTS, progress=False, logger=False), id="lightning"),
        pytest.param(lambda: ht.bayes.sample(ht.Hawkes(), EVENTS, draws=1, warmup=1, progress=False), id="nuts"),
    ],
)
def test_four_threads_leave_the_switches_as_they_were(work, threads, monkeypatch):
    own, advance = threading.local(), Driver.advance

    def call(wait):
        own.wait = wait
        work()

    work()  # since imports add filters of their own
    monkeypatch.setattr(Driver, "advance", lambda driver: own.wait() and advance(driver))
    monkeypatch.setenv("LOCAL_RANK", "1")
    threads(2)
    with threadpoolctl.threadpool_limits(2, "blas"), warnings.catch_warnings(record=True) as caught:
        before = switches()
        with overlapping(call, 4):
            warnings.warn("the user's own", stacklevel=1)
        assert switches() == before
    assert "the user's own" in [str(each.message) for each in caught]


def test_a_command_shows_only_its_own_threads_warnings(capsys):
    def call(wait):
        with plain_errors():
            wait()
            warnings.warn("the command's", stacklevel=1)

    with warnings.catch_warnings(record=True) as caught:
        before = switches()
        with overlapping(call, 2):
            warnings.warn("the user's own", stacklevel=1)
        assert switches() == before
    assert [str(each.message) for each in caught] == ["the user's own"]
    assert set(capsys.readouterr().err.splitlines()) == {"warning: the command's"}


def test_marks_from_a_torch_distribution_follow_the_seed_in_any_thread():
    class Slow(torch.distributions.Exponential):
        def sample(self, shape):
            threading.Event().wait(0.01)  # in which another thread can set its own seed
            return super().sample(shape)

    def marks(seed):
        model = ht.Hawkes(baseline=[1], excitation=0.2, decay=1, mark_effect="proportional")
        return model.simulate(20, seed=seed, marks=Slow(1.0)).marks

    alone, state = np.concatenate([marks(seed) for seed in range(4)]), torch.get_rng_state()
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(np.concatenate(list(pool.map(marks, range(4)))), alone)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork")
def test_auto_finishes_in_a_forked_pool_after_torch_used_two_threads():
    assert subprocess.run([sys.executable, "-c", FORKING], timeout=PATIENCE).returncode == 0
