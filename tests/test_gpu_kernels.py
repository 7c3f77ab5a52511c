"""What can be known of the Triton kernels without a GPU, and what a GPU adds."""

import itertools
import json
import os
import sys
import weakref

import numpy as np
import pytest
import torch
from helpers import ROOT, assert_same, literal, random_parameters, random_sequence, run, value_and_gradients
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import hawkestorch as ht
from hawkestorch.ops import backends, torch_backend
from hawkestorch.ops.scan import Kernel, State

triton = pytest.importorskip("triton", minversion="3.7")

from triton.runtime.jit import KernelInterface  # noqa: E402

from hawkestorch.data.views import record_of
from hawkestorch.ops import triton_backend  # noqa: E402

KERNELS = {"collect", "sweep", "matmul", "rates", "state_gradient", "pair_gradient", "pair_sums"}
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
SHARED_MEMORY = 48 * 1024  # which every target has
# Every variant for one target, and every kernel for most others. `make test-compile` takes every variant for all.
TARGETS = {"sm_86": "float64,float32", "sm_75": "float64", "sm_89": "float32", "sm_120": "float32", "gfx942": "float64"}
TARGETS |= dict.fromkeys(["sm_80", "sm_90"] * ("HAWKESTORCH_COMPILE_ALL" in os.environ))


@pytest.mark.slow
@pytest.mark.parametrize("target", TARGETS)
def test_every_launch_compiles_clear_of_the_interpreters_blind_spots(target):
    is_whole = target == "sm_86" or "HAWKESTORCH_COMPILE_ALL" in os.environ
    words = [TARGETS["sm_86"]] if is_whole else [TARGETS[target], 3]
    done = run(sys.executable, ROOT / "tests/compile_kernels.py", target, *words, env={"TRITON_INTERPRET": "0"})
    found = json.loads(done.stdout)
    assert {(each["kernel"], each["dtype"]) for each in found} == set(itertools.product(KERNELS, words[0].split(",")))
    for each in found:
        assert each["float arguments"] == 0, each  # they would be rounded to float32
        assert each["narrow products"] == 0, each  # they would wrap at 2^31
        assert each["loads with a mask and no default"] == 0, each
        assert not each["reduced precision"] and each["scans"] == 0, each
        assert len(each["grid"]) == 1 and each["grid"][0] < 2**31, each
        assert each["shared"] <= SHARED_MEMORY, each
        if target in ("sm_80", "sm_86") and each["dtype"] == "float32":
            assert each["stack"] == each["local"] == 0, each  # no spills


class Allocations(TorchDispatchMode):
    """The peak of the bytes that tensors made under it hold, and the most entries in any one."""

    def __init__(self):
        super().__init__()
        self.live, self.peak, self.largest = {}, 0, 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **(options or {}))
        for tensor in (leaf for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)):
            storage = tensor.untyped_storage()
            if id(storage) not in self.live:
                self.live[id(storage)] = storage.nbytes()
                weakref.finalize(storage, self.live.pop, id(storage))
            self.peak = max(self.peak, sum(self.live.values()))
            self.largest = max(self.largest, storage.nbytes() // tensor.element_size())
        return result


def allocations(backend, size, dtype):
    """On the meta device, where a read back to the host raises and nothing is really allocated."""
    random = np.random.default_rng(0)
    batch = record_of(ht.Events(np.sort(random.random(size)), random.integers(0, 500, size), end=1)).timeline
    base, amplitude, decay = (torch.empty(shape, dtype=dtype, device="meta") for shape in (500, (500, 500, 3), 3))
    with Allocations() as seen:
        state = State.empty(decay, 500).entering(batch, decay)
        backend.score(batch, state, base, Kernel(amplitude, decay), False, True)
        state.then(backend.summarise(batch, decay, 500), decay)
        backend.kernel_mass(batch, decay, 500)
    return seen


@pytest.mark.parametrize("deterministic", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_pass_needs_little_scratch_and_never_waits_for_the_device(dtype, deterministic, monkeypatch):
    monkeypatch.setattr(KernelInterface, "__getitem__", lambda *_: lambda *_, **__: None)
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: deterministic)
    size = 2**19 - 3
    ours, papers = allocations(triton_backend, size, dtype), allocations(torch_backend, size, dtype)
    assert ours.largest < size * 500 / 10
    assert ours.peak <= papers.peak / 20


def test_chunks_respect_ties():
    random = np.random.default_rng(0)
    for chance in 0.003, 0.03, 0.5, 1:
        times = np.cumsum(random.random(2000) < chance).astype(float)
        low, high, slot = triton_backend.cut_chunks(times, np.array([0, 2000]), 32)
        assert low[0] == 0 and high[-1] == 2000 and (low[1:] == high[:-1]).all() and (high - low).max() <= 32
        before = np.concatenate([[0, 0], high])[slot]  # the rows that the starting slot holds
        np.testing.assert_array_equal(before, np.searchsorted(times, times[low]))
        assert (times[low] == times[high - 1])[before < low].all()


def test_deterministic_mode_repeats_exactly(engine):
    random, size = np.random.default_rng(0), 200_000 if engine[1] == "cuda" else 300
    data, parameters = random_sequence(random, size, 3, "ties"), random_parameters(random, 3, 2)
    events, usual = ht.Events(**data), value_and_gradients(ht.Events(**data), parameters, engine)
    torch.use_deterministic_algorithms(True)
    try:
        first, second = (value_and_gradients(events, parameters, engine) for _ in range(2))
    finally:
        torch.use_deterministic_algorithms(False)
    assert_same(first, second, 0)
    assert_same(first, usual)


def test_deterministic_workers_that_take_several_chunks_are_right(monkeypatch):
    monkeypatch.setattr("kernels_cuda.launch._COPY_ENTRIES", 40)
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    random = np.random.default_rng(1)
    data, parameters = random_sequence(random, 300, 5, "ties"), random_parameters(random, 5, 1)
    assert_same(value_and_gradients(ht.Events(**data), parameters, ("triton", DEVICE)), literal([data], parameters))


def test_a_split_product_is_right():
    from kernels_cuda.launch import _matmul

    generator = torch.Generator().manual_seed(0)
    a, b = (
        torch.rand(shape, generator=generator, dtype=torch.float64).to(DEVICE) for shape in ((2, 35, 99), (2, 99, 3))
    )
    torch.testing.assert_close(_matmul(a, b, torch.float64, torch.float64, splits=3), a @ b, rtol=1e-13, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_first_use_check_passes(dtype):
    assert backends.triton_agrees.__wrapped__(torch.device(DEVICE), dtype)


@pytest.mark.parametrize("fault", ["failed to run", "disagree"])
def test_auto_falls_back_when_the_kernels_are_broken(fault, monkeypatch):
    def broken(*arguments):
        if fault == "failed to run":
            raise RuntimeError("no such instruction")
        score = torch_backend.score(*arguments)
        return score._replace(d_decay=score.d_decay * 1.000001)

    check = backends.triton_agrees.__wrapped__
    monkeypatch.setattr(triton_backend, "score", broken)
    monkeypatch.setattr(backends, "triton_agrees", lambda device, dtype: check(torch.device(DEVICE), dtype))
    with pytest.warns(UserWarning, match=fault):
        assert backends.resolve("auto", torch.device("cuda"), torch.float64) == "torch"


@pytest.mark.slow
def test_on_a_device_that_is_not_the_cpu():
    run(sys.executable, "-m", "pytest", "-q", "tests/on_stand_in.py", cwd=ROOT, env={"TRITON_INTERPRET": "1"})


@pytest.mark.parametrize("in_space", [False, True])
def test_etas_matches_the_cpu(in_space):
    random, found = np.random.default_rng(0), []
    times, places = np.sort(random.uniform(0, 30, 90)).round(1), random.uniform([140, 35], [142, 37], (90, 2))
    parts = [ht.Events(times, marks=random.uniform(3, 6, 90), locations=places, start=at, end=30) for at in (0, 4)]
    space = {"spread": True, "region": [140.2, 141.9, 35, 36.8], "lonlat": True} if in_space else {}
    for backend in "numba", "triton":
        model = ht.ETAS([0.5], 0.03, 0.05, 1.2, 1.1, mark_reference=3, taper=20, span=30, **space)
        model.backend = backend
        value = model.to(DEVICE if backend == "triton" else "cpu")(ht.Events.stack(parts))
        assert model.engine.backend_in_use() == backend
        found.append([value.item(), *(each.cpu() for each in torch.autograd.grad(value, list(model.parameters())))])
    assert_same(*found, 1e-8, range(len(found[0])))


@pytest.mark.parametrize(
    ("make", "size", "options", "expected"),
    [
        (lambda: ht.Hawkes(500), 1000, {}, "cpu"),
        (lambda: ht.Hawkes(500), 500_000, {}, "cuda"),
        (lambda: ht.Hawkes(500, response="rectified"), 500_000, {}, "cpu"),
        (lambda: ht.Hawkes(500, backend="numba"), 500_000, {}, "cpu"),
        (lambda: ht.Hawkes(500, backend="triton"), 1000, {}, "cuda"),
        (lambda: ht.Hawkes(500), 1000, {"devices": 2}, "cuda"),
        (lambda: ht.Hawkes(500), 1000, {"accelerator": "cuda"}, "cuda"),
    ],
)
def test_auto_takes_the_gpu_for_large_work_that_has_kernels(make, size, options, expected, monkeypatch):
    def stop(*arguments):
        raise InterruptedError(arguments[-1]["accelerator"])

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr("hawkestorch.training.trainer.train", stop)
    events = ht.Events(np.arange(size), np.arange(size) % 500, end=size)
    with pytest.raises(InterruptedError, match=expected):
        ht.fit(make(), lambda: events, **{"accelerator": "auto"} | options)


@pytest.mark.gpu
def test_a_gpu_fit_matches_the_cpu_and_does_not_synchronise():
    events = ht.Hawkes(3, 2, baseline=1.0, excitation=0.1, decay=[1, 20]).simulate(20_000, seed=0)
    results = [ht.fit(ht.Hawkes(3, 2), events, progress=False, accelerator=name) for name in ("cpu", "cuda")]
    assert [result.backend for result in results] == ["numba", "triton"]
    assert results[0].log_likelihood == pytest.approx(results[1].log_likelihood, abs=1e-2)
    model = ht.Hawkes(3, 2, batch_size=50_000).cuda()
    model(events).backward()
    torch.cuda.set_sync_debug_mode("error")
    try:
        model(events).backward()
    finally:
        torch.cuda.set_sync_debug_mode("default")
