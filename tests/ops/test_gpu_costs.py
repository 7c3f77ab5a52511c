"""What a pass in the Triton kernels costs, by counts and not by the clock."""

import weakref

import emulator
import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import hawkestorch as ht
from benchmarks.common import model_pass
from benchmarks.families import FAMILIES, hawkes
from hawkestorch.ops import torch_backend
from hawkestorch.ops.scan import ScanKernel, State

pytest.importorskip("triton")

from triton.runtime.jit import KernelInterface

from hawkestorch.data.views import record_of
from hawkestorch.ops import triton_backend

emulated = pytest.mark.skipif(torch.cuda.is_available(), reason="the emulator counts, and here the GPU runs them")


def launches_of(case, size, run=True):
    model, data = case(size)
    model.backend = "triton"
    with emulator.counting(run) as launches:
        model_pass(model, data)()
    return launches


@emulated
@pytest.mark.parametrize(
    ("case", "size", "instructions", "atomic_adds", "traffic"),
    [
        pytest.param(hawkes(1), 4096, 500, 0, 1000, id="1 node"),
        pytest.param(hawkes(22), 4096, 500, 0, 3000, id="22 nodes"),
        pytest.param(hawkes(500), 2048, 3000, 190, 23_000, id="500 nodes"),
        pytest.param(FAMILIES["power law, 22 nodes"], 512, 7000, 0, 42_000, id="power law"),
    ],
)
def test_the_work_for_an_event_is_bounded(case, size, instructions, atomic_adds, traffic):
    launches = launches_of(case, size)
    assert 0 < sum(each.instructions for each in launches) <= instructions * size
    assert sum(each.atomic_adds for each in launches) <= atomic_adds * size
    assert sum(each.bytes_read + each.bytes_written for each in launches) <= traffic * size


@emulated
@pytest.mark.parametrize(("nodes", "count"), [(22, 6), (500, 9)])
def test_a_pass_over_a_million_events_makes_few_launches(nodes, count):
    assert len(launches_of(hawkes(nodes), 1 << 20, run=False)) == count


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
        backend.score(batch, state, base, ScanKernel(amplitude, decay), False, True)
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
