"""No gradient is lost in silence, and a model gives a value for each sequence."""

import copy

import numpy as np
import pytest
import torch
from helpers import COMMON, HOLES, MODELS, SIGNED, Weibull, low_rank, pair_model, quiet_fit, without

import hawkestorch as ht

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ETAS = {"baseline": 1.0, "productivity": 0.02, "offset": 0.02, "exponent": 1.25, "mark_coefficient": 1.2}
ETAS |= {"mark_reference": 3, "max_mark": 7}
EVERY_KIND = MODELS | SIGNED | {"ETAS": lambda: ht.ETAS(**ETAS)}
EVERY_KIND["ETAS in space"] = lambda: ht.ETAS(**ETAS, spread=ht.spreads.PowerLaw(0.3, 1.6, 0.9), region=[0, 9, 0, 9])
EVENTS = ht.Events([0.5, 1, 1.2, 3, 3.1], [0, 1, 0, 1, 1], end=4)


def assert_same_with_gradients(model, found, expected):
    upstream = torch.linspace(-1, 2, len(found), dtype=found.dtype, device=found.device)
    parameters = list(model.parameters())
    ours, theirs = (
        [each, *torch.autograd.grad(each @ upstream, parameters, materialize_grads=True)] for each in (found, expected)
    )
    torch.testing.assert_close(ours, theirs, rtol=1e-9, atol=1e-8)


@pytest.mark.filterwarnings("ignore:The spectral radius")
@pytest.mark.parametrize("make", EVERY_KIND.values(), ids=EVERY_KIND)
def test_each_sequence_has_the_value_that_it_has_alone(make):
    model = make()
    first = model.simulate(20, seed=0)
    if isinstance(first, ht.Counts):
        assert_same_with_gradients(model, model.log_likelihood(first, "sequence"), model(first)[None])
        return
    plain = [first.split(0.3)[1], first.window(0, first.times[0] / 2), model.simulate(9, seed=1)]
    for parts in plain, [without(first, HOLES)[0], *plain, without(first, COMMON)[0]]:
        found = model.log_likelihood(ht.Events.stack(parts), reduction="sequence")
        assert_same_with_gradients(model, found, torch.stack([model(part) for part in parts]))


@pytest.mark.parametrize("name", ["marks, periodic", "power law"])
def test_values_by_sequence_on_every_backend(name, engine):
    model = MODELS[name]()
    parts = [model.simulate(9, seed=seed) for seed in range(3)]
    model.to(engine[1]).backend = engine[0]
    found = model.log_likelihood(ht.Events.stack(parts), reduction="sequence")
    model.backend = "torch"
    assert_same_with_gradients(model, found, torch.stack([model(part) for part in parts]))


@pytest.mark.parametrize("name", ["low rank", "shared fourier", "power law", "histogram"])
def test_autocast_does_not_change_a_model(name):
    model = MODELS[name]().float()
    data = model.simulate(30, seed=0)
    with torch.autocast("cpu", torch.bfloat16):
        value = model(data)
    assert value.item() == model(data).item()


@pytest.mark.parametrize(
    "use",
    [
        lambda x: ht.Events(x, end=4),
        lambda x: ht.Events([1, 2], marks=x, end=4),
        lambda x: ht.Events([1, 2], end=4 + x[0]),
        lambda x: ht.Events([1], locations=x[None], end=4),
        lambda x: ht.Events.from_padded(x[None], None, [2]),
        lambda x: ht.Events.from_padded([[1, 2]], None, [2], marks=x[None].bfloat16()),
        lambda x: ht.Counts(x),
        lambda x: ht.Hawkes(baseline=x),
        lambda x: ht.Hawkes(decay=x),
        lambda x: ht.Hawkes(excitation=x.view(1, 1, 2)),
        lambda x: ht.MarkedHawkes(baseline=x),
        lambda x: ht.HistogramHawkes(kernel=x / x.sum()),
        lambda x: ht.Hawkes(kernel=ht.kernels.PowerLaw(x[0])),
        lambda x: ht.Hawkes(baseline=ht.baselines.LogLinear([0, 1], x[:, None])),
    ],
)
def test_a_tensor_that_is_taken_for_its_values_warns(use):
    source = torch.tensor([1.0, 2.0], requires_grad=True)
    with pytest.warns(UserWarning, match="requires a gradient, but only its values") as caught:
        use(source * 1)
    assert {each.filename for each in caught} == {__file__}
    use(source.detach())
    with torch.no_grad():
        use(source)


@pytest.mark.parametrize("reduction", ["sum", "sequence"])
def test_marks_that_the_layer_does_not_use_warn(reduction):
    events = ht.Events([1, 2], marks=[3, 4], end=4)
    with pytest.warns(UserWarning, match="marks, which ht.ops.log_likelihood does not use"):
        ht.ops.log_likelihood(events, [0.5], [[[0.2]]], [2.0], reduction=reduction)
    weighted = ht.ops.log_likelihood(events, [0.5], [[[0.2]]], [2.0], events.to_padded().marks, reduction)
    model = ht.Hawkes(baseline=[0.5], excitation=[[[0.2]]], decay=[2.0], mark_effect="proportional")
    assert weighted.item() == pytest.approx(model(events).item(), rel=1e-12)


def power_law(**options):
    return pair_model(**{"decay": None, "kernel": ht.kernels.PowerLaw(0.2, 1.6, span=50)} | options)


@pytest.mark.parametrize(
    ("make", "name", "part"),
    [
        (pair_model, "excitation", lambda: ht.excitations.Dense(np.full((2, 2, 1), 0.1))),
        (pair_model, "excitation", low_rank),
        (pair_model, "baseline", lambda: ht.baselines.Periodic(2, 2, [[1, 2], [3, 4]])),
        (power_law, "kernel", lambda: ht.kernels.PowerLaw(0.5, 1.2, span=50)),
        (SIGNED["rectified"], "excitation", lambda: ht.excitations.Dense(np.full((2, 2, 2), -0.01))),
        (MODELS["space"], "baseline", lambda: ht.baselines.Periodic(2, 2, [[1, 2], [3, 4]])),
    ],
)
def test_a_part_that_is_assigned_is_the_one_in_use(make, name, part, tmp_path):
    model, expected = make(), make(**{name: part()})
    data = expected.simulate(20, seed=0)
    setattr(model, name, part())
    for each in model, expected:
        each(data).backward()
    torch.testing.assert_close(*([each.grad for each in one.parameters()] for one in (model, expected)))
    ht.save(model, tmp_path / "model")
    assert ht.load(tmp_path / "model")(data).item() == copy.deepcopy(model)(data).item() == expected(data).item()


def test_two_models_can_share_a_parameter():
    first, second = pair_model(), pair_model(decay=[4.0])
    first.decay = second.decay
    first(EVENTS).backward()
    assert first(EVENTS).item() == second(EVENTS).item() and second.decay.raw.grad.item() != 0


@pytest.mark.parametrize(
    ("make", "name", "part", "reason"),
    [
        (pair_model, "excitation", lambda: ht.Hawkes(3).excitation, "is for 3 node"),
        (pair_model, "decay", lambda: ht.Hawkes(2, 3).decay, r"of shape \[1\]"),
        (pair_model, "decay", lambda: torch.nn.Parameter(torch.ones(1)), "Parameter cannot stand"),
        (pair_model, "baseline", lambda: torch.nn.Linear(1, 1), "Linear cannot stand"),
        (pair_model, "kernel", Weibull, "Weibull cannot stand"),
        (MODELS["poisson"], "excitation", lambda: ht.excitations.Dense(), "only a baseline"),
        (SIGNED["rectified"], "baseline", lambda: ht.baselines.Fourier(2, 1), "only a baseline of steps"),
    ],
)
def test_a_part_that_cannot_be_used_warns(make, name, part, reason):
    model = make()
    with pytest.warns(UserWarning, match=f"does not use what was assigned to model.{name}.*{reason}"):
        setattr(model, name, part())
    assert model(EVENTS).item() == make()(EVENTS).item()


def test_batches_are_matched_to_the_first_by_label():
    def batch(nodes, labels=None, unit="days"):
        return ht.Events([1, 1.5], nodes, end=2, labels=labels, unit=unit)

    model = pair_model()
    first = model(batch(["a", "b"])).item()
    assert model(batch(["a", "b"], ["b", "a"])).item() == first != model(batch(["b", "a"])).item()
    assert model(batch(["b", "b"])).item() == pair_model()(batch([1, 1])).item()
    with pytest.warns(UserWarning, match="takes these labels by position: 'b', 'c'"):
        assert model(batch(["b", "c"])).item() == first
    with pytest.warns(UserWarning, match="takes these labels by position: 'b', 'a'"):
        ht.residuals(model, batch(["a", "b"], ["b", "a"]))
    with pytest.warns(UserWarning, match="in hours, but the first data that it scored was in days"):
        model(batch(["a", "b"], unit="hours"))


def test_links_that_a_fit_left_at_zero_warn_once_and_can_be_lifted():
    model = ht.Hawkes(2, decay=[1.5], fixed=["decay"])
    quiet_fit(model, ht.Events(np.arange(100.0), np.arange(100) // 50, end=100))
    is_zero = model.estimates()["excitation"] == 0
    later = pair_model(excitation=np.full((2, 2, 1), 0.3)).simulate(300, seed=0)
    value = model(later)
    with pytest.warns(UserWarning, match=rf"exactly 0 \({is_zero.sum()} of excitation\).*lift_zeros"):
        value.backward()
    model(later).backward()
    optimizer = torch.optim.Adam(model.lift_zeros().parameters(), 0.05)
    for _ in range(30):
        optimizer.zero_grad()
        (-model(later)).backward()
        optimizer.step()
    assert is_zero.any() and (model.estimates()["excitation"][is_zero] > 0.05).all()


def test_masked_links_stay_at_zero_with_no_warning():
    model = MODELS["masked"]().lift_zeros()
    model(EVENTS).backward()
    assert model.estimates()["excitation"][0, 1] == 0


@pytest.mark.parametrize("fixed", [[], ["excitation", "decay"]])
def test_a_part_that_uses_a_tensor_from_outside_warns(fixed):
    level = torch.ones((), requires_grad=True)

    class Borrowed(ht.baselines.Baseline):
        def rate(self, times, nodes):
            return level * torch.ones_like(times)

    with pytest.warns(UserWarning, match="not among the part's parameters"):
        pair_model(baseline=Borrowed(), fixed=fixed)(EVENTS)


def test_a_list_of_tensors_keeps_its_gradients():
    rates = [torch.tensor(0.5, dtype=torch.float64, requires_grad=True) for _ in range(2)]
    ht.ops.log_likelihood(EVENTS, rates, np.zeros((2, 2, 1)), [1.0]).backward()
    assert [each.grad.item() for each in rates] == pytest.approx([2 / 0.5 - 4, 3 / 0.5 - 4], abs=1e-12)


def test_torch_func_differentiates_a_model():
    model = pair_model()
    parameters = dict(model.named_parameters())
    found = torch.func.grad(lambda values: torch.func.functional_call(model, values, EVENTS))(parameters)
    expected = torch.autograd.grad(model(EVENTS), list(parameters.values()))
    torch.testing.assert_close(list(found.values()), list(expected), rtol=1e-9, atol=1e-9)


def test_a_list_of_tensors_gives_its_values_with_a_warning():
    with pytest.warns(UserWarning, match="baseline.*gradient"):
        model = ht.Hawkes(baseline=[torch.tensor(0.5, requires_grad=True), torch.tensor(0.25)])
    np.testing.assert_allclose(model.estimates()["baseline"], [0.5, 0.25])
