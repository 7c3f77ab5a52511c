"""`ht.ops.gated_scan` against a literal loop."""

import pytest
import torch

import hawkestorch as ht

NAMES = "gaps", "jumps", "decay", "gates"


def literal(gaps, jumps, decay, gates=None):
    decay = decay.expand_as(jumps)
    state = torch.zeros_like(jumps[:, 0])
    before, after = [], []
    for row in range(jumps.shape[1]):
        state = state * torch.exp(-decay[:, row] * gaps[:, row, None])
        before.append(state)
        state = (state if gates is None else gates[:, row] * state) + jumps[:, row]
        after.append(state)
    return torch.stack(before, 1), torch.stack(after, 1)


def inputs(shape, own_decay=False, gated=True, device="cpu"):
    """Slow decays and gates near ±1, so that the first row still shows in the last."""
    torch.manual_seed(0)
    gaps = torch.rand(shape[:2]) * (torch.rand(shape[:2]) > 0.2)
    decay = torch.rand(shape if own_decay else shape[2:]) * 4 / shape[1]
    gates = (1 - torch.rand(shape) / shape[1]) * torch.randn(shape).sign()
    made = [gaps, torch.randn(shape), decay, gates][: 3 + gated]
    return [each.double().to(device).requires_grad_() for each in made]


def with_gradients(outputs, given):
    torch.manual_seed(1)
    loss = sum((each * torch.randn(each.shape).to(each)).sum() for each in outputs)
    return dict(zip(("before", "after", *NAMES), [*outputs, *torch.autograd.grad(loss, given)], strict=False))


@pytest.mark.parametrize(
    ("shape", "own_decay", "gated"),
    [((3, 1, 2), False, True), ((2, 2, 1), True, False), ((3, 37, 19), True, True), ((1, 64, 3), False, False)]
    + [((2, 601, 9), False, True)],
)
def test_values_and_gradients_are_the_loops(engine, shape, own_decay, gated):
    backend, device = engine
    given = inputs(shape, own_decay, gated, device)
    ours = with_gradients(ht.ops.gated_scan(*given, backend=backend), given)
    torch.testing.assert_close(ours, with_gradients(literal(*given), given), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_first_and_second_derivatives_match_differences(backend):
    gaps, *others = inputs((2, 5, 2), own_decay=True)
    given = [(gaps.detach() + 0.1).requires_grad_(), *others]

    def scan(*arguments):
        return ht.ops.gated_scan(*arguments, backend=backend)

    assert torch.autograd.gradcheck(scan, given) and torch.autograd.gradgradcheck(scan, given)


def test_threads_and_strided_inputs_change_nothing(threads, monkeypatch):
    monkeypatch.setattr("hawkestorch.ops.gated._THREAD_WORK", 1)
    threads(2)
    gaps, jumps, decay, gates = inputs((5, 9, 4))
    strided = jumps.transpose(0, 2).contiguous().transpose(0, 2)
    torch.testing.assert_close(ht.ops.gated_scan(gaps, strided, decay, gates), literal(gaps, jumps, decay, gates))


def test_float32_does_not_drift_along_equal_gaps():
    length = 200_000
    decay = torch.tensor([2.0**-17])
    _, after = ht.ops.gated_scan(torch.full((1, length), 0.75), torch.ones(1, length, 1), decay)
    step = -0.75 * decay.double()
    assert after.dtype == torch.float32
    assert after[0, -1].item() == pytest.approx((torch.expm1(length * step) / torch.expm1(step)).item(), rel=1e-6)


def test_it_works_under_the_compiler_and_torch_func():
    given = inputs((2, 6, 3))
    right = with_gradients(literal(*given), given)
    compiled = torch.compile(ht.ops.gated_scan, backend="aot_eager", fullgraph=True)
    torch.testing.assert_close(with_gradients(compiled(*given), given), right)

    def slopes(scan):
        return torch.func.jacrev(lambda decay: scan(*given[:2], decay, given[3])[0].sum((1, 2)))(given[2])

    torch.testing.assert_close(slopes(ht.ops.gated_scan), slopes(literal))


@pytest.mark.parametrize("shape", [(0, 3, 2), (2, 0, 2), (2, 3, 0)])
def test_empty_inputs_give_empty_outputs(shape):
    outputs = ht.ops.gated_scan(torch.ones(shape[:2]), torch.ones(shape), torch.ones(shape[2]))
    assert [each.shape for each in outputs] == [shape, shape]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gaps": torch.ones(2, 4)}, r"gaps must have shape \[2, 3\]"),
        ({"gaps": -torch.ones(2, 3)}, "gaps must not be negative"),
        ({"gaps": torch.full((2, 3), torch.nan)}, "gaps must be finite"),
        ({"gaps": torch.ones(2, 3).long()}, "gaps must be a tensor of floats"),
        ({"jumps": torch.ones(2, 3)}, r"jumps must have shape \[B, L, D\]"),
        ({"decay": torch.ones(2, 4)}, r"decay must have shape \[4\] or \[2, 3, 4\]"),
        ({"decay": -torch.ones(4)}, "decay must not be negative"),
        ({"decay": [1.0] * 4}, "decay must be a tensor"),
        ({"gates": torch.ones(2, 3, 1)}, r"gates must have shape \[2, 3, 4\]"),
        ({"gates": torch.ones(2, 3, 4, device="meta")}, "gates is on meta"),
        ({"backend": "cuda"}, "backend must be"),
    ],
)
def test_bad_input_is_named(change, message):
    given = {"gaps": torch.ones(2, 3), "jumps": torch.ones(2, 3, 4), "decay": torch.ones(4)}
    with pytest.raises((TypeError, ValueError), match=message):
        ht.ops.gated_scan(**given | change)
