"""The power law and a user's own kernel, beyond the contract that every model keeps."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import MODELS, Weibull, low_rank, no_decay, quiet_fit

import hawkestorch as ht
from hawkestorch.cli import main
from hawkestorch.data.views import record_of
from hawkestorch.parts.kernels.exponential_sum import power_as_exponentials

PowerLaw = ht.kernels.PowerLaw


def by_pairs(model, events):
    """The log-likelihood from the power law's formula and every pair of events, differentiable in the model."""
    kernel, excitation = model.kernel, model.process.excitation.matrix()[:, :, 0]
    offset, exponent = kernel.offset(), kernel.exponent()
    taper = torch.inf if kernel.taper is None else kernel.taper()
    points, weights = map(torch.tensor, np.polynomial.legendre.leggauss(300))

    def unscaled(lags):
        return (lags + offset) ** -exponent * torch.exp(-lags / taper)

    def integral(lags):
        """By quadrature in log(lag + offset)."""
        halves = torch.log1p(lags.clamp(min=0) / offset)[:, None] / 2
        shifted = offset * torch.exp(halves * (points + 1))
        return (unscaled(shifted - offset) * shifted * halves) @ weights

    scale, total = integral(kernel.span()[None]), 0
    for index in range(events.num_sequences):
        rows = record_of(events.sequence(index)).timeline
        times, nodes = torch.tensor(rows.times), torch.tensor(rows.nodes).long()
        lags = times[:, None] - times
        terms = excitation[nodes[:, None], nodes] * unscaled(lags.clamp(min=0)) * (lags > 0) / scale
        rates = model.baseline.mean_rate()[nodes] + terms.sum(1)
        start, end = events.windows[index]
        masses = (integral(end - times) - integral(start - times)) / scale
        total += rates[rows.in_window()].log().sum() - masses @ excitation.sum(0)[nodes]
        total -= model.baseline.mean_rate().sum() * (end - start)
    return total


def awkward_events():
    """Gaps over nine decades, ties, a history and two sequences."""
    random = np.random.default_rng(0)
    times = np.cumsum(10 ** random.uniform(-6, 3, 90) * (random.random(90) < 0.9))
    first = ht.Events(times, random.integers(0, 2, 90), start=times[20] + 1e-7, end=times[-1] + 5)
    return ht.Events.stack([first, ht.Events([1.0, 1.5, 40], [1, 0, 0], end=50)])


def assert_is_literal(model, events, device="cpu"):
    literal = by_pairs(model, events)
    wanted = torch.autograd.grad(literal, list(model.parameters()))
    ours = model.to(device)(events)
    found = torch.autograd.grad(ours, list(model.parameters()))
    assert ours.item() == pytest.approx(literal.item(), rel=1e-9)
    torch.testing.assert_close(found, wanted, rtol=1e-6, atol=0, check_device=False)


@pytest.mark.parametrize("exponent", [0.3, 0.976, 1.0, 1.002, 1.5, 4.0])
@pytest.mark.parametrize("offset", [1e-5, 0.04, 30])
@pytest.mark.parametrize("taper", [None, 200.0])
def test_the_power_law_is_the_literal_sum(offset, exponent, taper):
    assert_is_literal(no_decay(kernel=PowerLaw(offset, exponent, taper, span=1000)), awkward_events())


def test_the_power_law_is_the_literal_sum_on_every_backend_and_in_low_rank(engine):
    backend, device = engine
    for options in {}, {"excitation": low_rank()}:
        model = no_decay(kernel=PowerLaw(0.04, 0.9, span=1000), backend=backend, batch_size=41, **options)
        assert_is_literal(model, awkward_events(), device)


@pytest.mark.parametrize("exponent", [0.05, 0.5, 1.0, 2.3, 12.0])
def test_the_mixture_has_the_same_small_error_at_every_lag(exponent):
    offset, lags = 1e-3, np.r_[0, np.geomspace(1e-9, 1e4, 3000)]
    weights, rates = power_as_exponentials(*torch.tensor([offset, exponent], dtype=torch.float64), lags[-1])
    exact = (1 + lags / offset) ** -exponent
    matters = exact > 1e-25
    np.testing.assert_allclose((np.exp(-np.outer(lags, rates)) @ weights.numpy())[matters], exact[matters], rtol=1e-9)


def test_a_fit_sets_the_span_and_finds_an_exponent_below_one():
    events = no_decay(kernel=PowerLaw(0.01, 0.8, span=3000)).simulate(3000, seed=0)
    model = ht.Hawkes(2, kernel=PowerLaw())
    assert quiet_fit(model, events).converged
    found, errors = model.estimates(), ht.standard_errors(model, events)
    assert found["kernel.span"] == pytest.approx(3000)
    assert abs(found["kernel.exponent"] - 0.8) < 4 * errors["kernel.exponent"] < 0.2
    with pytest.raises(ValueError, match="infinitely many offspring"):
        model.stationary_rate()


def test_japan_reaches_the_known_maximum(real_data):
    path = real_data / "japan_2015_2019.csv.gz"
    events = ht.read_events(path, start="2015-01-01", end="2020-01-01")
    model = ht.Hawkes(kernel=PowerLaw())
    assert quiet_fit(model, events).log_likelihood == pytest.approx(1736.3265431, abs=1e-4)
    found = model.estimates()
    assert [found["kernel.offset"], found["kernel.exponent"]] == pytest.approx([0.03785794, 1.134987], rel=1e-3)


def test_the_command_line_fits_a_power_law(tmp_path):
    MODELS["power law"]().simulate(500, seed=0).to_frame().to_csv(tmp_path / "events.csv", index=False)
    main(
        [
            "fit",
            str(tmp_path / "events.csv"),
            "--node",
            "node",
            "model/kernel=power_law",
            "--out",
            str(tmp_path / "run"),
        ]
    )
    assert "Kernel exponent" in (tmp_path / "run/report.html").read_text(encoding="utf-8")
    assert isinstance(ht.load(tmp_path / "run").kernel, PowerLaw)


@pytest.mark.parametrize("name", ["power law", "own kernel"])
def test_plots_need_no_code_of_the_kernels(name):
    model = MODELS[name]()
    events = model.simulate(50, seed=0)
    line = ht.plots.kernels(model).lines[0]
    drawn = model.influence(line.get_xdata()).reshape(-1, 4).T
    assert any(np.allclose(line.get_ydata(), each) for each in drawn)
    assert ht.plots.intensity(model, events).lines


@pytest.mark.parametrize("name", ["power law", "own kernel"])
def test_the_likeliest_parent_adds_most_to_the_rate(name):
    model = MODELS[name]()
    events = model.simulate(40, seed=0)
    origins = ht.attribution(model, events)
    for index, (time, node) in enumerate(zip(events.times, events.nodes, strict=True)):
        added = model.influence(time - events.times[:index])[np.arange(index), node, events.nodes[:index]]
        assert origins.parent[index] == np.argmax([model.estimates()["baseline"][node], *added]) - 1


def test_a_file_asks_for_a_users_own_kernel(tmp_path):
    ht.save(MODELS["own kernel"](), tmp_path / "model")
    with pytest.raises(ValueError, match=r"your own class Weibull; pass a new one, as load\(path, kernel="):
        ht.load(tmp_path / "model")


class Unscaled(Weibull):
    def cdf(self, lags):
        return 2 * super().cdf(lags)


class Mismatched(Weibull):
    def density(self, lags):
        return super().density(3 * lags)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ht.Hawkes(2, 3, kernel=PowerLaw()), "num_decays cannot be combined with a PowerLaw"),
        (lambda: ht.Hawkes(decay=1, kernel=PowerLaw()), "decay cannot be combined with a PowerLaw"),
        (lambda: ht.Hawkes(per_pair=True, kernel=Weibull()), "per_pair. cannot be combined with a kernel of your own"),
        (lambda: ht.Hawkes(kernel=Weibull(), backend="numba"), "gives no exponentials cannot be combined with backend"),
        (lambda: ht.Hawkes(kernel=Unscaled()), "Unscaled.cdf must rise to 1"),
        (lambda: ht.Hawkes(kernel=Mismatched()), "Mismatched.cdf must be the integral of its density"),
        (lambda: ht.Hawkes(kernel=PowerLaw(1, 0.9))(ht.Events([1.0], end=2)), "give it a span"),
        (lambda: PowerLaw(offset=0), "offset must be positive"),
        (lambda: ht.DiscreteHawkes(baseline=ht.baselines.Trend(), profile=3), "profile.*Trend"),
        (lambda: ht.DiscreteHawkes(excitation=low_rank(), mask=np.eye(2)), "mask cannot be combined"),
        (lambda: ht.SpatioTemporalHawkes(excitation=ht.excitations.Dense(np.ones((1, 1, 2)))), "num_decays"),
    ],
)
def test_what_cannot_work_is_refused_by_name(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_influence_takes_lengths_of_time():
    events = ht.Events([1.0, 1.2, 5], end=9, unit="days")
    model = ht.Hawkes(baseline=[1], excitation=[[[0.5]]], decay=[2.0], fixed=["baseline", "excitation", "decay"])
    quiet_fit(model, events)
    assert model.influence(["1 week", "12 hours"]).ravel() == pytest.approx(np.exp([-14, -1]))
    assert model.influence([pd.Timedelta(hours=6)]).ravel() == pytest.approx(np.exp([-0.5]))
