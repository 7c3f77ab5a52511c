"""The Triton kernels against the literal formulas, in the shapes and modes that only they tell apart."""

import sys

import numpy as np
import pytest
import torch
from helpers import NAMES, ROOT, assert_same, literal, random_parameters, random_sequence, run, value_and_gradients

import hawkestorch as ht
from hawkestorch.data.shard import Shard
from hawkestorch.data.views import record_of
from hawkestorch.ops.likelihood import excited_terms
from hawkestorch.ops.scan import ScanKernel, Sparsity

pytest.importorskip("triton")

from hawkestorch.ops import triton_backend
from kernels_cuda.matmul import multiply

# The layout, the nodes, the length of the amplitude's middle axis, and the decays. Each is past the end of a block.
SHAPES = [("dense", 3, 3, 1), ("dense", 37, 37, 5), ("dense", 9, 9, 35), ("dense", 67, 67, 13), ("dense", 260, 260, 1)]
SHAPES += [("factored", 11, 35, 2), ("factored", 9, 3, 14), ("sparse", 40, 9, 6), ("sparse", 300, 260, 1)]
SHAPES += [("per pair", 5, 5, 5), ("per pair", 37, 37, 2), ("per pair", 260, 260, 1)]


@pytest.fixture
def deterministic():
    yield torch.use_deterministic_algorithms
    torch.use_deterministic_algorithms(False)


def in_layout(layout, nodes, width, decays, sequences, device, random):
    """The value and the gradients in baseline, excitation, decay and any factor: ours, and the literal ones."""
    baseline = random.uniform(0.1, 1, nodes)
    left = random.uniform(0, 1 / width, (nodes, width, decays))
    decay = 10 ** random.uniform(-1, 1, left.shape if layout == "per pair" else decays)
    sources = random.random((nodes, nodes)).argsort(1)[:, :width] if layout == "sparse" else None
    right = random.random((nodes, width)) if layout == "factored" else np.eye(nodes, width)
    reads = np.broadcast_to(right, (nodes, nodes, width)) if sources is None else np.eye(nodes)[sources].mT
    value, d_baseline, d_matrix, d_decay = literal(sequences, [baseline, reads @ left, decay])
    expected = [value, d_baseline, reads.mT @ d_matrix, d_decay]
    learned = [baseline, left, decay]
    if layout == "factored":
        expected.append((d_matrix @ left.mT).sum(0))
        learned.append(right)

    tensors = [torch.tensor(each, device=device, requires_grad=True) for each in learned]
    sparsity = None if sources is None else Sparsity(torch.tensor(sources, dtype=torch.int32, device=device), nodes)
    kernel = ScanKernel(tensors[1] * tensors[2], *tensors[2:])._replace(sparsity=sparsity)
    events = ht.Events.stack(ht.Events(**each, num_nodes=nodes) for each in sequences)
    ours = excited_terms(Shard.of(record_of(events)), tensors[0], kernel, None, "triton", 450)
    ours = ours - tensors[0].sum() * events.duration
    return [ours.item(), *(each.cpu() for each in torch.autograd.grad(ours, tensors))], expected


@pytest.mark.parametrize("sums", ["private", "atomic", "deterministic"])
@pytest.mark.parametrize(("layout", "nodes", "width", "decays"), SHAPES)
def test_every_shape_with_every_kind_of_sum(
    layout, nodes, width, decays, sums, kernel_device, deterministic, monkeypatch
):
    random = np.random.default_rng(nodes)
    styles = [(150, "long ties"), (2, "plain"), (300, "ties"), (60, "extreme gaps")]
    sequences = [random_sequence(random, size, nodes, style) for size, style in styles]
    monkeypatch.setattr("kernels_cuda.copies._MOST_PRIVATE", 1 << 30 if sums == "private" else 0)
    monkeypatch.setattr("kernels_cuda.scan._LONGEST", 64)
    deterministic(sums == "deterministic")
    ours, expected = in_layout(layout, nodes, width, decays, sequences, kernel_device, random)
    assert_same(ours, expected, names=["value", *NAMES, "factor"][: len(expected)])


@pytest.mark.parametrize("chunks", [1, 2, 6, 7, 8, 30, 31, 200, 510, 511, 700])
def test_the_scan_over_any_number_of_chunks(chunks, kernel_device, monkeypatch):
    monkeypatch.setattr("kernels_cuda.chunk_size", lambda *_: 1)
    random = np.random.default_rng(chunks)
    data = random_sequence(random, chunks, 3, "plain")
    parameters = *random_parameters(random, 3, 2)[:2], [0.003, 1.0]  # the slow one reaches across the whole tree
    ours = value_and_gradients(ht.Events(**data, num_nodes=3), parameters, ("triton", kernel_device))
    assert_same(ours, literal([data], parameters))


@pytest.mark.parametrize("per_pair", [False, True])
def test_float32_does_not_drift_along_equal_gaps(per_pair, kernel_device, monkeypatch):
    """A plain product of 1,024 equal factors, each rounded to float32, would be off by up to 3 · 10⁻⁵."""
    monkeypatch.setattr("kernels_cuda.scan._SHORTEST", 1024)
    events = ht.Events(np.arange(2048.0), end=2048)
    for decay in np.float32([1.3e-4, 4.7e-4, 1.1e-3]).tolist():
        parameters = [2**-10], [[[1.0]]], [[[decay]]] if per_pair else [decay]
        exact = value_and_gradients(events, parameters, ("numba", "cpu"))[0]
        single = value_and_gradients(events, parameters, ("triton", kernel_device), torch.float32)[0]
        assert abs(single - exact) / len(events) < 1e-6


def test_chunks_respect_ties():
    random = np.random.default_rng(0)
    for chance in 0.003, 0.03, 0.5, 1:
        times = np.cumsum(random.random(2000) < chance).astype(float)
        low, high, slot = triton_backend.cut_chunks(times, np.array([0, 2000]), 32).T
        assert low[0] == 0 and high[-1] == 2000 and (low[1:] == high[:-1]).all() and (high - low).max() <= 32
        before = np.concatenate([[0, 0], high])[slot]  # the rows that the starting slot holds
        np.testing.assert_array_equal(before, np.searchsorted(times, times[low]))
        is_shared = np.bincount(slot)[slot] > 1
        assert (times[low] == times[high - 1])[is_shared | (before < low)].all()


@pytest.mark.parametrize("nodes", [3, 140])
def test_deterministic_mode_repeats_exactly(nodes, engine, deterministic):
    random = np.random.default_rng(0)
    events = ht.Events(**random_sequence(random, 200_000 if engine[1] == "cuda" else 3000, nodes, "ties"))
    parameters = random_parameters(random, nodes, 2)
    usual = value_and_gradients(events, parameters, engine)
    deterministic(True)
    first, second = (value_and_gradients(events, parameters, engine) for _ in range(2))
    assert_same(first, second, 0)
    assert_same(first, usual)


def test_a_split_product_is_right(kernel_device):
    random = np.random.default_rng(0)
    left = torch.tensor(random.random((2, 67, 99)), device=kernel_device)
    right = torch.tensor(random.random((2, 99, 3)), device=kernel_device)
    found = multiply(left, right, torch.float64, torch.float64, splits=3)
    torch.testing.assert_close(found, left @ right, rtol=1e-13, atol=0)


@pytest.mark.slow
def test_a_fit_in_the_kernels_reaches_the_best_optimum_of_real_trades(real_data):
    """Without the `gpu` mark, since a bare checkout has no real data."""
    path = real_data / "binance_btcusdt_trades.csv.gz"
    events = ht.read_events(path, time="timestamp", node="side", input_unit="us", unit="seconds")
    with pytest.warns(UserWarning, match="share their time"):
        result = ht.fit(ht.Hawkes(2, backend="triton"), events, progress=False)
    assert result.backend == "triton" and result.converged
    assert result.log_likelihood == pytest.approx(-9424.32, abs=0.1)


def test_tritons_interpreter_still_runs_the_kernels():
    """`TRITON_INTERPRET=1` is how a user without a GPU tries them."""
    pytest.importorskip("triton", minversion="3.7")  # older interpreters fail with NumPy 2.4
    script = """
import hawkestorch as ht, torch
for nodes, options in (3, {}), (3, {"per_pair": True}), (70, {}):
    events = ht.Events([1, 2, 2, 3, 5], [0, 1, 2, 1, 0], end=6, num_nodes=nodes)
    models = [ht.Hawkes(nodes, 2, backend=name, **options) for name in ("triton", "torch")]
    found = [torch.autograd.grad(model(events), list(model.parameters())) for model in models]
    torch.testing.assert_close(*found)
"""
    run(sys.executable, "-c", script, cwd=ROOT, env={"TRITON_INTERPRET": "1"})


@pytest.mark.slow
def test_on_a_device_that_is_not_the_cpu():
    run(sys.executable, "-m", "pytest", "-q", "tests/on_stand_in.py", cwd=ROOT, env={"TRITON_INTERPRET": "1"})


@pytest.mark.parametrize("in_space", [False, True])
def test_etas_matches_the_cpu(in_space, kernel_device):
    random, found = np.random.default_rng(0), []
    times, places = np.sort(random.uniform(0, 30, 90)).round(1), random.uniform([140, 35], [142, 37], (90, 2))
    parts = [ht.Events(times, marks=random.uniform(3, 6, 90), locations=places, start=at, end=30) for at in (0, 4)]
    space = {"spread": True, "region": [140.2, 141.9, 35, 36.8], "lonlat": True} if in_space else {}
    for backend in "numba", "triton":
        model = ht.ETAS([0.5], 0.03, 0.05, 1.2, 1.1, mark_reference=3, taper=20, span=30, **space)
        model.backend = backend
        value = model.to(kernel_device if backend == "triton" else "cpu")(ht.Events.stack(parts))
        assert model.engine.backend_in_use() == backend
        found.append([value.item(), *(each.cpu() for each in torch.autograd.grad(value, list(model.parameters())))])
    assert_same(*found, 1e-8, range(len(found[0])))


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
