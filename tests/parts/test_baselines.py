import numpy as np
import pandas as pd
import pytest
import torch
from helpers import BASELINES, pair_model, quiet_fit
from scipy.integrate import quad

import hawkestorch as ht

BASELINES = BASELINES | {
    "trend": lambda: ht.baselines.Trend(3, False, [0, 20], [0.6, 0.3], [[1, -0.5, 0.8], [0.2, 0, -1]]),
    "steps times a wave": lambda kinds=BASELINES: kinds["periodic"]() * kinds["fourier"](),
    "steps times steps": lambda kinds=BASELINES: kinds["periodic"]() * kinds["piecewise"](),
}


@pytest.mark.parametrize("kind", BASELINES)
def test_integrals_equal_quadrature(kind):
    baseline = ht.Poisson(baseline=BASELINES[kind]()).baseline
    corners = np.union1d(np.arange(-14, 30, 7 / 3), np.arange(-4, 30))
    for start, end, node in (-3.3, 2.0, 0), (1.0, 22.7, 1), (5.1, 5.2, 1), (4.0, 4.0, 0):
        inside = corners[(corners > start) & (corners < end)]
        exact = quad(
            lambda t, n: float(baseline.on_arrays(baseline.rate, t, n)), start, end, (node,), points=inside, limit=200
        )
        assert float(baseline.on_arrays(baseline.integral, start, end, node)) == pytest.approx(exact[0], abs=1e-9)


SILENT_AT_TIMES = {
    "gaps": lambda: ht.baselines.Periodic(7, 3, [[0, 2, 0], [1e-9, 0, 50]]),
    "touches zero": lambda: ht.baselines.Fourier(5, 1, level=[1, 1], coefficients=[[[1, 0]], [[3, -2]]]),
}


@pytest.mark.parametrize(("start", "end"), [(-3, 9), (0, 8000), (1.7e9, 1.7e9 + 40)])
@pytest.mark.parametrize("kind", BASELINES | SILENT_AT_TIMES)
def test_drawn_times_invert_the_integral(kind, start, end):
    baseline, nodes = ht.Poisson(baseline=(BASELINES | SILENT_AT_TIMES)[kind]()).baseline, np.arange(2000) % 2
    times = baseline.draw_times(start, end, nodes, np.random.default_rng(0))[0]
    wanted = np.random.default_rng(0).random(2000) * baseline.expected_counts(start, end)[nodes]
    rates = baseline.on_arrays(baseline.rate, times, nodes)
    rounding = 32 * np.spacing(float(end)) * rates.max()  # a time's own rounding, as a count of events
    found = baseline.on_arrays(baseline.integral, float(start), times, nodes)
    np.testing.assert_allclose(found, wanted, rtol=0, atol=rounding)
    assert rates.min() > 0


def test_the_fourier_and_log_linear_formulas():
    times, empty = np.array([0.3, 4.0, 9.9]), ht.Events([], end=10)
    angles = 2 * np.pi * times / 5
    wave = 0.6 * (1 + 0.5 * np.cos(angles) - 0.2 * np.sin(angles)) ** 2 / (1 + 0.29 / 2)
    assert ht.Poisson(baseline=BASELINES["fourier"]()).intensity(empty, times)[:, 0] == pytest.approx(wave)
    stepped = ht.baselines.LogLinear([1, 4, 5], [[1.0], [2.0], [-1.0]], True, [3.0], [0.5])
    assert ht.Poisson(baseline=stepped).intensity(empty, times)[:, 0] == pytest.approx(3 * np.exp([0.5, 1, -0.5]))


@pytest.mark.parametrize("zone", [None, "Asia/Kolkata"])
@pytest.mark.parametrize("unit", ["days", "seconds"])
def test_calendar_bins_follow_the_datas_own_clock(unit, zone):
    """Events on the hour, over whole weeks from an odd origin: the fit must be each bin's count over its time."""
    start = pd.Timestamp("2021-03-04 17:23", tz=zone)
    dates = start.ceil("h") + pd.to_timedelta(np.random.default_rng(0).integers(0, 700 * 24, 3000), "h")
    events = ht.read_events(pd.DataFrame({"t": dates}), unit=unit, start=start, end=start + pd.Timedelta(days=700))
    for baseline, bins in (
        (ht.baselines.Periodic("day", 24), dates.hour),
        (ht.baselines.Periodic("week", 7), dates.day_of_week),
    ):
        quiet_fit(model := ht.Poisson(baseline=baseline), events)
        expected = np.bincount(bins) / (events.duration / baseline.bins)
        np.testing.assert_allclose(model.estimates()["baseline.rates"][0], expected, rtol=1e-4)


def test_breaks_may_be_dates():
    events = ht.Events([0.5, 1.5, 2, 3, 3.5], end=4, unit="days", origin="2024-01-01")
    quiet_fit(model := ht.Poisson(baseline=ht.baselines.Piecewise(["2024-01-03"])), events)
    assert model.estimates()["baseline.rates"][0] == pytest.approx([1, 1.5], rel=1e-5)


class Trend(ht.baselines.Baseline):
    def __init__(self, origin=0.0):
        super().__init__()
        self.log_level, self.slope = torch.nn.Parameter(torch.zeros(2)), torch.nn.Parameter(torch.tensor(0.001))
        self.register_buffer("origin", torch.tensor(origin))

    def rate(self, times, nodes):
        return torch.exp(self.log_level[nodes] + self.slope * (times - self.origin))

    def integral(self, starts, ends, nodes):
        return (self.rate(ends, nodes) - self.rate(starts, nodes)) / self.slope


def test_a_users_own_baseline_fits_simulates_and_loads(tmp_path):
    events, model = pair_model(baseline=Trend(500.0)).simulate(1500, seed=0), ht.Hawkes(2, baseline=Trend(400.0))
    assert quiet_fit(model, events).converged
    error = ht.standard_errors(model, events)["baseline.slope"]
    assert abs(model.estimates()["baseline.slope"] - 0.001) < 4 * error < 0.0005
    ht.save(model, tmp_path / "model")
    with pytest.raises(ValueError, match=r"your own class Trend.*baseline="):
        ht.load(tmp_path / "model")
    assert ht.load(tmp_path / "model", baseline=Trend())(events).item() == model(events).item()
    with pytest.raises(ValueError, match="no long-run mean"):
        model.stationary_rate()


def test_a_varying_baseline_keeps_nothing_per_event():
    model, saved = pair_model(baseline=BASELINES["fourier"](), batch_size=100), []
    events = model.simulate(2000, seed=0)
    with torch.autograd.graph.saved_tensors_hooks(lambda x: saved.append(x.numel()) or x, lambda x: x):
        model(events).backward()
    assert len(events) > 2000 and max(saved) <= 200


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ht.baselines.Piecewise([2, 1]), "strictly increasing"),
        (lambda: ht.baselines.Periodic("month", 3), "period must be one of"),
        (lambda: ht.baselines.Fourier(-1), "period must be above 0"),
        (lambda: ht.baselines.LogLinear([0, 1], [[1.0]]), r"covariates must have shape \[2, C\]"),
        (lambda: ht.Poisson(baseline=ht.baselines.Periodic(1, 2, [[1, 2, 3]])), r"rates must have shape \[1, 2\]"),
        (lambda: ht.Poisson(baseline=ht.baselines.Periodic("day", 2))(ht.Events([1], end=2)), "needs data with a unit"),
        (lambda: ht.excitations.Masked([[1, 0]]), "mask must have shape"),
        (lambda: ht.excitations.Masked([[0]], [[[0.5]]]), "must be 0 where the mask is false"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()
