"""The likelihood as a layer, against a literal sum over pairs that torch differentiates."""

import itertools
import pickle
import warnings

import numpy as np
import pytest
import torch
from helpers import random_sequence
from torch.utils._python_dispatch import TorchDispatchMode

import hawkestorch as ht

NAMES = ("values", "baseline", "excitation", "decay", "weights")
STYLES = [(30, "plain"), (0, "plain"), (1, "plain"), (45, "ties"), (70, "long ties"), (25, "extreme gaps"), (0, "ties")]


def literal(sequence, baseline, excitation, decay, weights):
    """One sequence's value. Each node's rate is integrated over the spans in which it was observed."""
    times, nodes = torch.tensor(sequence["times"]), torch.tensor(sequence["nodes"])
    decay, weights = decay.expand(excitation.shape), weights[: len(times), None]
    value = baseline.sum() * 0
    for target in range(len(baseline)):
        sizes, speeds = weights * excitation[target, nodes], decay[target, nodes]
        for time in times[(nodes == target) & (times >= sequence["start"])]:
            added = sizes * speeds * torch.exp(-speeds * (time - times).clamp(min=0)[:, None])
            value = value + torch.log(baseline[target] + added[times < time].sum())
        holes = np.clip(sequence["unobserved"].get(target, []), sequence["start"], sequence["end"])
        for low, high in np.reshape([sequence["start"], *np.ravel(holes), sequence["end"]], (-1, 2)):
            first, last = ((edge - times).clamp(min=0)[:, None] for edge in (low, high))
            mass = torch.exp(-speeds * first) * -torch.expm1(-speeds * (last - first))
            value = value - baseline[target] * (high - low) - (sizes * mass).sum()
    return value


def sequences_of(nodes, has_holes=False, styles=STYLES):
    random = np.random.default_rng(nodes)
    sequences = []
    for size, style in styles:
        each = random_sequence(random, size, nodes, style)
        times, own, holes = np.sort(each["times"]), each["nodes"], {}
        if has_holes and size != 1 and style != "extreme gaps":
            each["end"] += 3
            holes = {node: [(1.0, 2.0)] for node in range(nodes)} | {0: [(1.0, 2.5), (each["end"] - 0.4, each["end"])]}
        is_kept = np.ones(size, bool)
        for node, periods in holes.items():
            for low, high in periods:
                is_kept &= (own != node) | (times < low) | (times >= high)
        sequences.append(each | {"times": times[is_kept], "nodes": own[is_kept], "unobserved": holes})
    return sequences


def events_of(sequences, nodes):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of periods before a window
        return ht.Events.stack(
            ht.Events(**each | {"unobserved": each["unobserved"] or None}, num_nodes=nodes) for each in sequences
        )


def parameters_for(events, decays, own):
    """`own` names those that each sequence has for itself, and "pairs" a decay for each pair."""
    random = np.random.default_rng(0)
    size, nodes = events.num_sequences, events.num_nodes
    first = {name: [size] * (name in own) for name in NAMES}
    arrays = [
        random.uniform(0.1, 1, [*first["baseline"], nodes]),
        random.uniform(0, 1 / nodes, [*first["excitation"], nodes, nodes, decays]),
        10 ** random.uniform(-1, 1, [*first["decay"], *[nodes] * 2 * ("pairs" in own), decays]),
        random.uniform(-0.3, 2, events.to_padded().times.shape).clip(0),
    ]
    return [torch.tensor(each, requires_grad=True) for each in arrays]


def compare(sequences, nodes, decays, own, engine):
    events = events_of(sequences, nodes)
    tensors = parameters_for(events, decays, own)
    upstream = torch.linspace(-1, 2, len(sequences), dtype=torch.float64)
    found = ht.ops.log_likelihood(events, *(each.to(engine[1]) for each in tensors), "sequence", backend=engine[0])
    is_own = [name in own for name in NAMES[1:4]] + [True]
    expected = torch.stack(
        [
            literal(sequence, *(each[index] if its else each for each, its in zip(tensors, is_own, strict=True)))
            for index, sequence in enumerate(sequences)
        ]
    )
    ours, theirs = (
        [values, *torch.autograd.grad(values @ upstream, tensors, materialize_grads=True)]
        for values in (found.cpu(), expected)
    )
    for name, one, other in zip(NAMES, ours, theirs, strict=True):
        np.testing.assert_allclose(one.detach(), other.detach(), rtol=1e-9, atol=1e-9, equal_nan=False, err_msg=name)


ALL = "baseline excitation decay"


@pytest.mark.parametrize("has_holes", [False, True])
@pytest.mark.parametrize("own", ["", "baseline", "excitation", "decay", ALL, "pairs", "pairs excitation baseline"])
def test_values_and_gradients_are_the_literal_ones(own, has_holes, engine):
    compare(sequences_of(3, has_holes), 3, 2, own, engine)


@pytest.mark.parametrize(
    ("nodes", "decays", "own"), [(1, 1, ALL), (1, 3, "pairs"), (23, 3, ALL), (5, 4, ALL), (9, 6, ALL), (4, 11, "pairs")]
)
def test_sizes_past_a_vector_or_a_warp(nodes, decays, own, engine):
    compare(sequences_of(nodes, True, STYLES[:4]), nodes, decays, own, engine)


@pytest.mark.parametrize("own", ["", "decay", ALL, "pairs"])
def test_work_that_is_cut_into_pieces(own, engine, threads, monkeypatch):
    threads(3)
    monkeypatch.setattr("hawkestorch.ops.numba_walks._THREAD_WORK", 1)
    monkeypatch.setattr("hawkestorch.ops.torch_walks._MOST_ENTRIES", 1)
    if engine[0] == "triton":
        monkeypatch.setattr("hawkestorch.ops.triton_walks._PIECE", 7)
        monkeypatch.setattr("kernels_cuda.pieces._MOST_WORKERS", 3)
    compare(sequences_of(3, True), 3, 2, own, engine)


@pytest.mark.parametrize("sizes", [[0], [0, 0], [1], [0, 1]])
def test_batches_with_next_to_nothing(sizes, engine):
    sequences = [each | {"end": 4.0} for each in sequences_of(2, True, [(size, "plain") for size in sizes])]
    compare(sequences, 2, 2, ALL, engine)


def padded_batch(width=6, lengths=(5, 0, 1, 3), **options):
    random = np.random.default_rng(width)
    times = random.exponential(size=(len(lengths), width)).cumsum(1)
    return ht.Events.from_padded(times, random.integers(0, 2, times.shape), lengths, num_nodes=2, **options)


def test_seeds_excite_by_their_weights_and_the_padding_is_ignored(engine):
    batch = padded_batch(seeds=True, end=20)
    times, nodes, lengths = batch.to_padded()
    sequences = [
        {"times": times[row, :size].numpy(), "nodes": nodes[row, :size].numpy(), "start": start, "end": end}
        | {"unobserved": {}}
        for row, (size, (start, end)) in enumerate(zip(lengths, batch.windows, strict=True))
    ]
    *shared, weights = parameters_for(batch, 2, "")
    expected = sum(literal(each, *shared, own) for each, own in zip(sequences, weights, strict=True))
    given = [*shared, torch.where(torch.arange(6) < lengths[:, None], weights, torch.nan)]
    found = ht.ops.log_likelihood(batch, *(each.to(engine[1]) for each in given), backend=engine[0]).cpu()
    torch.testing.assert_close(found, expected, rtol=1e-9, atol=1e-9)
    torch.testing.assert_close(*(torch.autograd.grad(each, weights) for each in (found, expected)), rtol=1e-9, atol=0)


def test_the_sequences_add_up_to_the_shared_pass():
    events = events_of(sequences_of(3, True), 3)
    tensors = parameters_for(events, 2, "")[:3]
    each = ht.ops.log_likelihood(events, *tensors, reduction="sequence")
    torch.testing.assert_close(each.sum(), ht.ops.log_likelihood(events, *tensors), rtol=1e-12, atol=0)


def with_gradients(function, events, tensors):
    value = function(events, *tensors)
    return [value, *torch.autograd.grad(value.sum(), tensors)]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("own", "count", "reduction"), [(ALL, 4, "sequence"), ("", 3, "sum")])
def test_it_compiles_into_one_graph_that_serves_other_batches(own, count, reduction):
    def layer(events, baseline, *others):
        return ht.ops.log_likelihood(events, baseline.exp(), *others, reduction=reduction)

    torch.compiler.reset()
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    batches = [padded_batch(), padded_batch(9, (9, 2, 4, 4, 7)), padded_batch(8, (3, 8, 2)), padded_batch(7, (3, 7, 7))]
    for index, events in enumerate([*batches, events_of(sequences_of(2, True), 2)]):
        tensors = parameters_for(events, 2, own)[:count]
        with torch.compiler.set_stance("fail_on_recompile" if index in (2, 3) else "default"):
            found = with_gradients(compiled, events, tensors)
        torch.testing.assert_close(found, with_gradients(layer, events, tensors), rtol=1e-12, atol=1e-12)
    with pytest.raises(ValueError, match="decay must be positive"):
        compiled(events, *tensors[:2], -tensors[2], *tensors[3:])


@pytest.mark.parametrize(("own", "count"), [(ALL, 4), ("", 3)])
def test_torch_func_gives_the_same_gradients(own, count, engine):
    events = events_of(sequences_of(2, True), 2)
    tensors = [each.to(engine[1]) for each in parameters_for(events, 2, own)[:count]]

    def layer(events, *tensors):
        return ht.ops.log_likelihood(events, *tensors, backend=engine[0])

    found = torch.func.grad(layer, tuple(range(1, count + 1)))(events, *tensors)
    torch.testing.assert_close(list(found), with_gradients(layer, events, tensors)[1:], rtol=1e-9, atol=1e-9)


class Calls(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        if function.namespace == "hawkestorch":
            self.seen.append((function, arguments))
        return function(*arguments, **options or {})


@pytest.mark.parametrize(("own", "count", "lengths"), [(ALL, 4, (5, 0, 1)), ("pairs", 3, (2, 3)), (ALL, 4, (0, 0))])
def test_opcheck(own, count, lengths):
    batch = padded_batch(lengths=lengths, end=20)
    with Calls() as calls:
        ht.ops.log_likelihood(batch, *parameters_for(batch, 2, own)[:count], reduction="sequence").sum().backward()
    assert len(calls.seen) == 2
    for (operator, arguments), is_forward in zip(calls.seen, [True, False], strict=True):
        copies = [each.detach().clone() if isinstance(each, torch.Tensor) else each for each in arguments]
        for each in filter(torch.is_tensor, copies[:5]):
            each.requires_grad_(is_forward)
        assert set(torch.library.opcheck(operator, tuple(copies)).values()) == {"SUCCESS"}


def test_a_compiled_function_may_pad_its_batch_and_run_in_inference_mode():
    def layer(events, *shared):
        return ht.ops.log_likelihood(events, *shared, weights=events.to_padded().times.exp())

    torch.compiler.reset()
    events = pickle.loads(pickle.dumps(padded_batch().sequence([3, 1, 0])))
    shared = parameters_for(events, 2, "")[:3]
    with torch.inference_mode():
        assert torch.compile(layer, fullgraph=True, backend="aot_eager")(events, *shared) == layer(events, *shared)
    assert not events.times.flags.writeable


def test_a_second_derivative_is_refused():
    batch = padded_batch()
    tensors = parameters_for(batch, 2, ALL)
    gradient, *_ = torch.autograd.grad(ht.ops.log_likelihood(batch, *tensors), tensors, create_graph=True)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        gradient.sum().backward()


@pytest.mark.parametrize(("half", "own"), list(itertools.product([torch.bfloat16, torch.float16], [ALL, ""])))
def test_autocast_loses_only_the_rounding_of_its_inputs(half, own, engine):
    events = events_of(sequences_of(2, True, STYLES[:5]), 2)
    dtypes = [half, torch.float32, half, half][: 4 if own else 3]
    tensors = [each.to(engine[1], dtype) for each, dtype in zip(parameters_for(events, 2, own), dtypes, strict=False)]
    with torch.autocast(engine[1], half):
        value = ht.ops.log_likelihood(events, *tensors, backend=engine[0])
    exact = ht.ops.log_likelihood(events, *(each.double() for each in tensors), backend=engine[0])
    assert value.dtype == torch.float32 and value.item() == pytest.approx(exact.item(), rel=1e-6)
    torch.testing.assert_close(torch.autograd.grad(value, tensors), torch.autograd.grad(exact, tensors))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"baseline": np.ones((3, 2))}, r"baseline must have shape \[2\] .* or \[4, 2\] for each sequence"),
        ({"excitation": np.ones((1, 2, 2, 1))}, r"or \[4, 2, 2, 1\] for each sequence; got \[1, 2, 2, 1\]"),
        ({"decay": np.ones((2, 1))}, r"decay must have shape \[K\], \[4, K\]"),
        ({"decay": [[1], [1], [0], [1]]}, r"decay must be positive; got 0.0 at \[2, 0\]"),
        ({"weights": np.ones((4, 5))}, r"weights must have shape \[4, 6\], like to_padded\(\); got \[4, 5\]"),
        ({"weights": np.ones(9)}, r"weights must have shape \[4, 6\]"),
        ({"weights": 1 - 2 * np.eye(4, 6, -3)}, r"weights must not be negative; got -1.0 at \[3, 0\]"),
        ({"weights": np.full((4, 6), np.nan)}, "weights must be finite"),
        ({"weights": [[1], [1, 2]]}, "weights must be a rectangular array"),
        ({"weights": "sequence"}, "weights must be real numbers"),
        ({"weights": torch.ones(4, 6, dtype=torch.complex64)}, "weights must be real numbers"),
        ({"baseline": [torch.ones((), requires_grad=True), 1.0]}, "must hold only tensors, all of one shape"),
        ({"baseline": torch.ones(4, 2).half()}, "unless under torch.autocast"),
        ({"reduction": "mean"}, 'reduction must be "sum" or "sequence"'),
        ({"backend": "cuda"}, "backend must be one of"),
    ],
)
def test_bad_input(change, message):
    arguments = {"baseline": np.ones((4, 2)), "excitation": np.ones((2, 2, 1)), "decay": [2.0]} | change
    with pytest.raises(ValueError, match=message):
        ht.ops.log_likelihood(padded_batch(), **arguments)
