"""Every backend against the literal formulas."""

import importlib.util

import numpy as np
import pytest
import torch
from helpers import (
    CASES,
    NAMES,
    assert_same,
    dense_parameters,
    literal,
    random_parameters,
    random_sequence,
    value_and_gradients,
)

import hawkestorch as ht
from hawkestorch import reference
from hawkestorch.data.shard import Shard
from hawkestorch.data.timeline import Timeline
from hawkestorch.data.views import record_of
from hawkestorch.ops import numba_backend
from hawkestorch.ops.blelloch import scan
from hawkestorch.ops.likelihood import excited_terms
from hawkestorch.ops.scan import ScanKernel

HAWKES = {name: case for name, case in CASES.items() if case.get("model") == "Hawkes"}
STYLES = ["plain", "ties", "long ties", "extreme gaps", "growing gaps", "sparse"]


@pytest.fixture(autouse=True)
def dirty_memory_and_eager_threads(monkeypatch):
    """Fresh tensors hold NaN, so an entry that no kernel writes shows; and even tiny inputs are cut into pieces."""
    for owner, name in (torch.Tensor, "new_empty"), (torch, "empty_like"):

        def dirty(*arguments, allocate=getattr(owner, name), **options):  # noqa: B008
            fresh = allocate(*arguments, **options)
            return fresh.fill_(torch.nan) if fresh.is_floating_point() else fresh

        monkeypatch.setattr(owner, name, dirty)
    monkeypatch.setattr(numba_backend, "_THREAD_WORK", 1)
    if importlib.util.find_spec("triton"):
        monkeypatch.setattr("kernels_cuda.scan._SHORTEST", 32)


def answers(case):
    return [case["log_likelihood"], *(case["gradients"][name] for name in NAMES)]


@pytest.mark.parametrize("name", HAWKES)
def test_reference_gives_the_exact_answers(name):
    case = HAWKES[name]
    assert_same(reference.double_sum(**case["data"], **case["parameters"]), answers(case), 1e-12)
    if np.ndim(case["parameters"]["decay"]) == 1:
        assert_same(reference.recurrence(**case["data"], **case["parameters"]), answers(case), 1e-12)


@pytest.mark.parametrize("style", STYLES)
def test_the_two_references_agree(style):
    random = np.random.default_rng(STYLES.index(style))
    data, parameters = random_sequence(random, 150, 3, style), random_parameters(random, 3, 2)
    assert_same(reference.recurrence(**data, **dict(zip(NAMES, parameters, strict=True))), literal([data], parameters))


@pytest.mark.parametrize("name", HAWKES)
def test_exact_answers(name, engine):
    case = HAWKES[name]
    events = ht.Events(**case["data"], num_nodes=len(case["parameters"]["baseline"]))
    assert_same(value_and_gradients(events, [case["parameters"][key] for key in NAMES], engine), answers(case))
    model = ht.Hawkes(**case["parameters"], backend=engine[0]).to(engine[1])
    assert model(events).item() == pytest.approx(case["log_likelihood"], abs=1e-9)


@pytest.mark.parametrize("per_pair", [False, True], ids=["shared", "per pair"])
@pytest.mark.parametrize("seed", range(18))
def test_random_inputs(seed, per_pair, engine, threads):
    random = np.random.default_rng(seed)
    nodes, decays = [(1, 1), (3, 2), (1, 3), (11, 1), (67, 2)][seed % 5]
    sizes = [random.integers(90, 220), *random.choice([0, 1, 2, 40], random.integers(0, 4))]
    sequences = [random_sequence(random, size, nodes, STYLES[seed % 6]) for size in random.permutation(sizes)]
    events = ht.Events.stack(ht.Events(**sequence, num_nodes=nodes) for sequence in sequences)
    parameters = random_parameters(random, nodes, decays, per_pair)
    expected = literal(sequences, parameters)
    threads(int(random.integers(1, 6)))
    for batch_size in None, int(random.integers(20, 100)):
        assert_same(value_and_gradients(events, parameters, engine, batch_size=batch_size), expected)


@pytest.mark.parametrize("batch_size", [1, 2, 3, None])
@pytest.mark.parametrize("times", [[], [0.5], [0.5, 0.5, 0.5, 0.5, 1, 1, 2]], ids=["none", "one", "tied"])
def test_tiny_inputs_and_batches(times, batch_size, engine):
    data = {"times": times, "nodes": np.arange(len(times)) % 3, "start": 0, "end": 2}
    parameters = random_parameters(np.random.default_rng(0), 3, 2)
    ours = value_and_gradients(ht.Events(**data, num_nodes=3), parameters, engine, batch_size=batch_size)
    assert_same(ours, literal([data], parameters))


@pytest.mark.parametrize("decays", [1, 3])
@pytest.mark.parametrize("count", [1, 2])
def test_one_node_mixes_vectorised_and_plain_blocks(decays, count, threads):
    random = np.random.default_rng(decays)
    gaps = random.exponential(0.02, 3000) * random.choice([0, 1, 3000], 3000, p=[0.002, 0.997, 0.001])
    data = {"times": gaps.cumsum(), "nodes": np.zeros(3000, int), "start": gaps[:200].sum(), "end": gaps.sum() + 1}
    parameters = random_parameters(random, 1, decays)
    threads(count)
    assert_same(value_and_gradients(ht.Events(**data), parameters, ("numba", "cpu")), literal([data], parameters))


def test_many_nodes_are_tiled(engine):
    random = np.random.default_rng(0)
    data, parameters = random_sequence(random, 400, 301, "ties"), random_parameters(random, 301, 2)
    assert_same(value_and_gradients(ht.Events(**data, num_nodes=301), parameters, engine), literal([data], parameters))


@pytest.mark.parametrize("style", STYLES)
def test_skipping_the_zeros_of_a_wide_state_changes_nothing(style, monkeypatch, threads):
    random = np.random.default_rng(STYLES.index(style))
    sequences = [random_sequence(random, size, 130, style) for size in (3, 400, 0, 1, 60)]
    events = ht.Events.stack(ht.Events(**sequence, num_nodes=130) for sequence in sequences)
    parameters = *random_parameters(random, 130, 2)[:2], [0.1, 10.0]
    expected = literal(sequences, parameters)
    monkeypatch.setattr(numba_backend, "_plan", lambda *_: (2, True))
    threads(3)
    for batch_size in None, 70:
        assert_same(value_and_gradients(events, parameters, ("numba", "cpu"), batch_size=batch_size), expected)


@pytest.mark.parametrize(("gap", "length", "listed"), [(0.03, 4000, False), (30, 4000, True), (0.03, 10, True)])
def test_zeros_are_skipped_in_sparse_streams_and_short_sequences(gap, length, listed):
    events = ht.Events.stack([ht.Events(gap * np.arange(length), end=gap * length)] * (4000 // length))
    assert numba_backend._plan(record_of(events).timeline, np.zeros((500, 3, 504)), (0.1, 1, 10))[1] == listed


@pytest.mark.parametrize("decay", [1e-9, 1e9])
def test_extreme_decays(decay, engine):
    random = np.random.default_rng(0)
    data, (baseline, excitation, _) = random_sequence(random, 100, 3, "ties"), random_parameters(random, 3, 2)
    parameters = baseline, excitation / min(decay, 1), [decay, 1.0]
    ours, theirs = value_and_gradients(ht.Events(**data, num_nodes=3), parameters, engine), literal([data], parameters)
    assert_same(ours, theirs)


@pytest.mark.parametrize("structure", ["dense", "per pair", "low rank"])
@pytest.mark.parametrize("style", ["ties", "long ties", "sparse"])
def test_weights_counts_and_extra_sources(style, structure, engine, threads):
    """What the scan offers beyond the plain model, for three targets and five sources."""
    random, (backend, device) = np.random.default_rng(1), engine
    data = random_sequence(random, 130, 5, style)
    times, weights, counts = np.sort(data["times"]), *random.choice([0, 0.5, 1, 3], (2, 130))
    window = np.array([[data["start"], data["end"]]])
    timeline = Timeline(times, data["nodes"], np.array([0, 130]), *window.T, weights=weights, counts=counts)
    baseline, decay = random.uniform(0.1, 1, 3), random.uniform(0.1, 3, (3, 5, 2) if structure == "per pair" else 2)
    left = random.uniform(0, 0.3, (3, 4 if structure == "low rank" else 5, 2))
    right = random.uniform(0, 1, (5, 4)) if structure == "low rank" else np.eye(5)
    exact = reference.double_sum(
        times, data["nodes"], baseline, np.einsum("prk,qr->pqk", left, right), decay,
        start=data["start"], end=data["end"], weights=weights, counts=counts,
    )  # fmt: skip
    expected = [exact.value, exact.baseline, np.einsum("pqk,qr->prk", exact.excitation, right), exact.decay]
    tensors = [torch.tensor(x, device=device, requires_grad=True) for x in (baseline, left, decay, right)]
    if structure == "low rank":
        expected.append(np.einsum("pqk,prk->qr", exact.excitation, left))
    threads(3)
    factor = tensors[3] if structure == "low rank" else None
    kernel = ScanKernel(tensors[1] * tensors[2], tensors[2], factor)
    value = excited_terms(Shard(timeline, timeline.watch), tensors[0], kernel, None, backend, 50)
    value = value - tensors[0].sum() * np.ptp(window)
    gradients = [gradient.cpu() for gradient in torch.autograd.grad(value, tensors[: len(expected) - 1])]
    assert_same([value.item(), *gradients], expected, names=["value", *NAMES, "right"][: len(expected)])


def test_float32_gradients(engine):
    random = np.random.default_rng(0)
    data, parameters = random_sequence(random, 300, 3, "ties"), random_parameters(random, 3, 2)
    data = data | {key: data[key] + 1.7e9 for key in ("times", "start", "end")}
    ours = value_and_gradients(ht.Events(**data, num_nodes=3), parameters, engine, torch.float32)
    assert_same(ours, literal([data], parameters), 1e-4)


@pytest.fixture(scope="module")
def million():
    random = np.random.default_rng(0)
    times, nodes = 1.7e9 + np.cumsum(random.exponential(0.1, 10**6)), random.integers(0, 3, 10**6)
    parameters = *random_parameters(random, 3, 1)[:2], [5.0]
    # The double sum, one diagonal at a time, until every lag is past 25 decay lengths.
    (baseline, excitation, (decay,)), rates = parameters, parameters[0][nodes]
    back = 1
    while (lag := times[back:] - times[:-back]).min() * decay < 25:
        rates[back:] += (lag > 0) * excitation[nodes[back:], nodes[:-back], 0] * decay * np.exp(-decay * lag)
        back += 1
    offspring = excitation.sum(0)[nodes, 0] * -np.expm1(-decay * (times[-1] - times))
    exact = np.log(rates).sum() - baseline.sum() * (times[-1] - 1.7e9) - offspring.sum()
    return ht.Events(times, nodes, start=1.7e9, end=times[-1]), parameters, exact


@pytest.mark.slow
def test_float32_on_a_million_events_at_unix_times(million, engine):
    events, parameters, exact = million
    tensors = [torch.tensor(values, dtype=torch.float32, device=engine[1]) for values in parameters]
    assert abs(ht.ops.log_likelihood(events, *tensors, backend=engine[0]).item() - exact) / len(events) < 1e-5


@pytest.mark.parametrize("length", [1, 2, 3, 7, 8, 9, 100])
def test_blelloch_scan_equals_a_loop(length):
    random = np.random.default_rng(length)
    gaps, values = random.exponential(1, length), random.random(length)
    lags = np.tril(np.subtract.outer(gaps.cumsum(), gaps.cumsum()))
    weights = np.tril(np.exp(-0.7 * lags))
    leaves = torch.tensor(np.stack([values, 0 * values], 1))[:, :, None, None]
    scanned = scan(torch.tensor(gaps), leaves, torch.tensor([[[0.7]]], dtype=torch.float64))[:, :, 0, 0]
    np.testing.assert_allclose(scanned.T, [weights @ values, (weights * lags) @ values], atol=1e-12)


def test_the_upstream_gradient_is_applied_and_the_graph_holds_nothing_per_event():
    events = ht.Events(np.arange(1000.0), end=1000)
    tensors = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in ([0.5], [[[0.5]]], [2.0])]
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(lambda x: saved.append(x.numel()) or x, lambda x: x):
        assert torch.autograd.gradcheck(lambda *x: -0.01 * ht.ops.log_likelihood(events, *x), tensors)
    assert max(saved) == 1


def test_an_impossible_event_has_zero_likelihood(engine):
    value = value_and_gradients(ht.Events([1.0, 2.0], end=3), [[0.0], [[[0.5]]], [1.0]], engine)[0]
    assert value == -np.inf


@pytest.mark.parametrize("nodes", [3, 40])
def test_an_impossible_event_among_sources_that_are_no_targets(nodes, engine):
    """A learned mark coefficient doubles the sources."""
    random = np.random.default_rng(0)
    events = ht.Events(np.arange(200.0), np.arange(200) % nodes, marks=random.random(200), end=200)
    is_live = np.arange(nodes) > 0
    excitation = np.full((nodes, nodes, 1), 0.01) * is_live[:, None, None]
    model = ht.Hawkes(baseline=1.0 * is_live, excitation=excitation, mark_effect="exponential", backend=engine[0])
    value = model.to(engine[1])(events)
    value.backward()
    assert value.item() == -np.inf


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"baseline": [-0.1]}, "baseline must not be negative"),
        ({"excitation": [[[np.nan]]]}, "excitation must be finite"),
        ({"excitation": torch.full((1, 1, 1), torch.inf, dtype=torch.float64)}, "excitation must be finite"),
        ({"decay": torch.zeros(1, dtype=torch.float64)}, "decay must be positive"),
        ({"decay": [[1.0], [1.0]]}, "decay must have shape"),
        ({"baseline": [1.0, 1.0]}, r"baseline must have shape \[1\]"),
        ({"decay": [1.0, 2.0]}, r"excitation must have shape \[1, 1, 2\]"),
        ({"baseline": torch.ones(1), "decay": torch.ones(1).double()}, "all float64 or all float32"),
        ({"backend": "cuda"}, "backend must be one of"),
        ({"batch_size": 0}, "batch_size"),
    ],
)
def test_bad_input(change, message):
    arguments = {"baseline": [0.5], "excitation": [[[0.5]]], "decay": [2.0]} | change
    with pytest.raises(ValueError, match=message):
        ht.ops.log_likelihood(ht.Events([1.0], end=2), **arguments)


def _scores(model, events):
    value = model(events)
    return [value.item(), *(each.cpu().numpy() for each in torch.autograd.grad(value, list(model.parameters())))]


@pytest.mark.parametrize("batch_size", [None, 45])
@pytest.mark.parametrize("layout", ["sparse", "per pair", "low rank"])
def test_each_layout_across_chunks_batches_ties_and_sequences(layout, batch_size, engine):
    random, size = np.random.default_rng(0), 50 if layout == "sparse" else 19
    parts = [random_sequence(random, 70, size, style) for style in ("ties", "long ties", "plain")]
    events = ht.Events.stack(ht.Events(**each, num_nodes=size) for each in parts)
    mask = np.argsort(random.random((size, size)), 1) < random.integers(0, 3, (size, 1))
    values = random.uniform(0.01, 0.3, (size, size, 2))
    arguments = {
        "sparse": lambda: {"excitation": ht.excitations.Masked(mask, values * mask[:, :, None]), "decay": [0.2, 3]},
        "per pair": lambda: {"excitation": values / size, "decay": 20 * values[::-1]},
        "low rank": lambda: {
            "excitation": ht.excitations.LowRank(17, values[:, :17] / size, values[:, 2:, 0]),
            "decay": [0.2, 3],
        },
    }[layout]
    ours = ht.Hawkes(baseline=np.full(size, 0.3), **arguments(), backend=engine[0], batch_size=batch_size).to(engine[1])
    theirs = ht.Hawkes(baseline=np.full(size, 0.3), **arguments(), backend="torch")
    assert layout != "sparse" or ours.excitation.is_sparse
    found = _scores(ours, events)
    assert found[0] == pytest.approx(literal(parts, dense_parameters(theirs))[0], rel=1e-10)
    assert_same(found, _scores(theirs, events), names=range(len(found)))
