"""What a spline has beyond the contract."""

import warnings

import numpy as np
import pytest
import scipy
from helpers import BUMPS, MODELS, quiet_fit
from matplotlib.figure import Figure

import hawkestorch as ht
from hawkestorch.cli import main
from hawkestorch.data.views import record_of

Spline = ht.kernels.Spline
LAGS = (np.arange(500) + 0.5) / 100


def peaked(end, seed=0):
    """Node 0 excites node 1 after about 2, and itself after about 1."""
    excitation = np.zeros((2, 2, 13))
    excitation[1, 0, 5], excitation[0, 0, 3] = 0.6, 0.4
    truth = ht.Hawkes(baseline=[0.3, 0.1], excitation=excitation, kernel=Spline(5))
    return truth, truth.simulate(end, seed=seed)


def test_the_data_choose_the_knots_and_every_optimiser_agrees(tmp_path):
    truth, events = peaked(20_000)
    model = ht.Hawkes(2, kernel=Spline(5))
    result = quiet_fit(model, events)
    assert result.converged and np.abs(model.influence(LAGS) - truth.influence(LAGS)).sum() / 100 < 0.12
    held = ht.Hawkes(2, kernel=Spline(5, model.kernel.num_knots))
    assert quiet_fit(held, events, optimizer="lbfgs").log_likelihood == pytest.approx(result.log_likelihood, abs=0.01)
    assert quiet_fit(ht.Hawkes(2, kernel=Spline(5)), events, log_dir=tmp_path).log_likelihood == result.log_likelihood
    smooth = ht.Hawkes(2, kernel=Spline(4))
    quiet_fit(smooth, MODELS["spline"]().simulate(3000, seed=0))
    assert smooth.kernel.num_knots <= 5 < model.kernel.num_knots
    other = ht.Hawkes(2, kernel=Spline(4))
    other.load_state_dict(smooth.state_dict())
    np.testing.assert_array_equal(other.influence(LAGS), smooth.influence(LAGS))


def test_per_link_keeps_the_true_curves():
    model = ht.Hawkes(2, kernel=Spline(5))
    assert quiet_fit(model, peaked(5000)[1], penalty=ht.penalties.PerLink()).converged
    assert model.estimates()["excitation"].any(2).tolist() == [[True, False], [True, False]]


def test_every_optimiser_agrees_on_a_spline_with_marks():
    truth = MODELS["spline, proportional marks"]()
    events = ht.Events.stack([truth.simulate(300, seed=seed).split(0.1)[1] for seed in range(5)])
    found = {}
    for optimizer in "newton", "lbfgs":
        model = ht.Hawkes(2, kernel=Spline(4, 3), mark_effect="proportional")
        found[optimizer] = quiet_fit(model, events, optimizer=optimizer).log_likelihood
    assert found["newton"] == pytest.approx(found["lbfgs"], abs=0.01)


def test_knots_links_and_a_mark_coefficient_are_learned_together():
    excitation = BUMPS * np.array([[1, 0], [1, 0]])[:, :, None]
    events = MODELS["spline, exponential marks"](excitation=excitation).simulate(8000, seed=0)
    model = ht.Hawkes(2, kernel=Spline(4), mark_effect="exponential")
    assert quiet_fit(model, events, penalty=ht.penalties.PerLink()).converged
    values = model.estimates()
    assert values["excitation"].any(2).tolist() == [[True, False], [True, False]]
    assert abs(values["mark_coefficient"] - 0.7) < 4 * ht.standard_errors(model, events)["mark_coefficient"]


def test_a_large_mark_makes_the_likeliest_parent():
    model = MODELS["spline, proportional marks"]()
    for marks, parent in ([50, 1, 1], 0), ([1, 50, 1], 1):
        events = record_of(ht.Events([1, 1.1, 3], [0, 0, 1], marks=marks, end=4))
        assert model.engine.likeliest_parents(events)[0][2] == parent


def test_bands_hold_the_true_curve():
    truth, held = MODELS["spline"](), []
    for seed in range(25):
        model, events = ht.Hawkes(2, kernel=Spline(4, 2)), truth.simulate(3000, seed=seed)
        quiet_fit(model, events)
        options = {"links": [(0, 1)], "level": 0.9, "errors": ht.standard_errors(model, events)}
        band = ht.plots.kernels(model, **options, ax=Figure().subplots()).collections[0].get_paths()[0]
        lags = np.linspace(0.2, 3.8, 10)
        held += list(band.contains_points(np.stack([lags, truth.influence(lags)[:, 1, 0]], 1)))
    assert 0.8 < np.mean(held) < 0.97


def test_a_delayed_peak_is_noticed_and_auto_tries_a_spline():
    events, plain = peaked(8000)[1], ht.Hawkes(2)
    quiet_fit(plain, events)
    assert "peaks after a delay" in ht.diagnose(plain, events).loc["time_scales", "message"]
    with warnings.catch_warnings(action="ignore"):
        chosen = ht.auto(events, progress=False)
    assert isinstance(chosen.model.kernel, Spline) and ht.diagnose(chosen.model, events)["passed"].all()


def test_what_cannot_work_is_refused():
    dense = ht.Events(np.linspace(0, 1, 100_000), end=1)
    for call, message in [
        (lambda: quiet_fit(ht.Hawkes(kernel=Spline(1, 5)), dense), "max_lag=1 makes 5e.09 pairs"),
        (lambda: Spline(0), "max_lag"),
        (lambda: Spline(5, log_from=5), "log_from"),
        (lambda: ht.Hawkes(kernel=Spline(5, 4), excitation=np.ones((1, 1, 3))), "disagree"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_from_the_file_of_bumps_to_a_report(real_data, tmp_path):
    words = [
        "--time",
        "time",
        "--node",
        "node",
        "model/kernel=spline",
        "model.kernel.max_lag=5",
        "--out",
        str(tmp_path / "run"),
    ]
    main(["fit", str(real_data / "simulated_bumps.csv.gz"), *words])
    means, deviations = [[1, 1, 2.5], [2, 1.5, 1], [1, 3, 1]], [[0.2, 1, 0.4], [0.3, 0.25, 1], [1, 0.4, 0.2]]
    truth = scipy.stats.norm.pdf(LAGS[:, None, None], means, deviations) * [[0.3, 0, 0.2], [0.4, 0.2, 0], [0, 0.4, 0.2]]
    assert np.abs(ht.load(tmp_path / "run").influence(LAGS) - truth).sum() / 100 < 0.149
    assert "All checks passed" in (tmp_path / "run/report.html").read_text(encoding="utf-8")
