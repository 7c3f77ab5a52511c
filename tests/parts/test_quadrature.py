"""A baseline that gives only its rate, against the same with its integral in closed form."""

import numpy as np
import pytest
import scipy
import torch
from helpers import HOLES, pair_model, quiet_fit, without

import hawkestorch as ht

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class Rate(ht.baselines.Baseline):
    """A level, a wave, a step and a kink."""

    def __init__(self, sizes):
        super().__init__()
        self.sizes = torch.nn.Parameter(torch.tensor(sizes, dtype=torch.float64))

    def rate(self, times, nodes):
        shapes = [times * 0 + 1, torch.sin(7 * times + nodes), (times > 12.3456) * 1.0, (times - 17.1).relu() / 500]
        return self.sizes @ torch.stack(shapes)


class Whole(Rate):
    def integral(self, starts, ends, nodes):
        def until(t):
            shapes = [t, -torch.cos(7 * t + nodes) / 7, (t - 12.3456).relu(), (t - 17.1).relu() ** 2 / 1000]
            return self.sizes @ torch.stack(shapes)

        return until(ends) - until(starts)


@pytest.mark.parametrize("sizes", [[0.5, 0.3, 0.2, 0.1], [0.5, 0.0, 0.0, 0.0]])
@pytest.mark.parametrize("reduction", ["sum", "sequence"])
def test_the_value_and_gradient_are_those_of_the_closed_form(sizes, reduction):
    whole = pair_model().simulate(400, seed=0)
    data = ht.Events.stack([without(whole, HOLES)[0], whole.window(5, 30), ht.Events([], end=0, num_nodes=2)])
    found = []
    for kind in Rate, Whole:
        model = pair_model(baseline=kind(sizes))
        values = model.log_likelihood(data, reduction)
        found.append([values, *torch.autograd.grad(values.sum(), list(model.parameters()))])
    torch.testing.assert_close(*found, rtol=1e-9, atol=1e-8)


def test_it_can_be_simulated_fitted_checked_and_multiplied():
    sizes = [0.5, 0.3, 0.2, 0.1]
    ours, exact = (pair_model(baseline=kind(sizes)) for kind in (Rate, Whole))
    data = exact.simulate(60, seed=0)
    np.testing.assert_allclose(ours.simulate(60, seed=0).times, data.times, rtol=1e-8)
    np.testing.assert_allclose(ht.residuals(ours, data).gaps, ht.residuals(exact, data).gaps, rtol=1e-8, atol=1e-9)
    doubled = pair_model(baseline=Rate(sizes) * ht.baselines.Periodic(5, 1, [[2.0], [2.0]]))
    assert doubled(data).item() == pytest.approx(pair_model(baseline=Whole(np.multiply(sizes, 2)))(data).item(), 1e-9)


class Network(ht.baselines.Baseline):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.layers = torch.nn.Sequential(torch.nn.Linear(1, 8), torch.nn.ReLU(), torch.nn.Linear(8, 1))

    def rate(self, times, nodes):
        return self.layers((times[:, None] / 20 - 2).to(self.layers[0].weight.dtype))[:, 0].exp()


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 1e-5)])
def test_a_network_is_integrated_as_well_as_its_precision_allows(dtype, tolerance):
    exact = Network().double()
    weight, bias = exact.layers[0].weight[:, 0], exact.layers[0].bias
    kinks = (20 * (2 - bias / weight)).clip(0, 80).tolist()
    expected, _ = scipy.integrate.quad(lambda t: exact.on_arrays(exact.rate, t, 0), 0, 80, points=kinks)
    value = ht.Poisson(1, baseline=Network(), dtype=dtype)(ht.Events([], end=80))
    assert -value.item() == pytest.approx(expected, rel=tolerance)


def test_a_fit_reaches_the_optimum_of_the_closed_form():
    class Slope(ht.baselines.Baseline):
        def __init__(self):
            super().__init__()
            self.line = torch.nn.Parameter(torch.tensor([0, 0.1], dtype=torch.float64))

        def rate(self, times, nodes):
            return torch.exp(self.line[0] + self.line[1] * times / 100)

    class WholeSlope(Slope):
        def integral(self, starts, ends, nodes):
            return (self.rate(ends, nodes) - self.rate(starts, nodes)) * 100 / self.line[1]

    events = ht.Events(100 * np.linspace(0, 1, 200) ** 0.7, end=100)
    results = [quiet_fit(ht.Poisson(1, baseline=each), events) for each in (Slope(), WholeSlope())]
    assert results[0].log_likelihood == pytest.approx(results[1].log_likelihood, abs=1e-5)


def test_a_subclass_of_the_constant_baseline_is_integrated_as_it_varies():
    class Rising(ht.baselines.Constant):
        def rate(self, times, nodes):
            return super().rate(times, nodes) * times

    assert ht.Poisson(baseline=Rising([3.0]))(ht.Events([], end=4)).item() == pytest.approx(-24, rel=1e-12)


def test_a_rate_that_cannot_be_resolved_warns(monkeypatch):
    monkeypatch.setattr("hawkestorch.parts.baselines.panels._MOST_PANELS", 200)
    with pytest.warns(UserWarning, match="Rate.rate varies too fast"):
        ht.Poisson(1, baseline=Rate([0.5, 0.3, 0, 0]))(ht.Events([], end=1e4))
