"""The reproduction number, the walk that it may follow, and backtests that fit again."""

import os

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
from helpers import MODELS, SIGNED, pair_model, quiet_fit
from matplotlib.figure import Figure

import hawkestorch as ht

INTERVAL = np.array([0.2, 0.4, 0.3, 0.1])
DAYS = np.arange(41)
NUMBERS = 1.1 * np.exp(0.4 * np.sin(DAYS / 6))


def renewal(**options):
    return ht.HistogramHawkes(**{"kernel": INTERVAL, "fixed": ["kernel"]} | options)


def outbreak(overdispersion=False, seed=0):
    curve = ht.baselines.Piecewise(DAYS[1:], [NUMBERS])
    truth = renewal(baseline=3, excitation=1, transmission=curve, overdispersion=overdispersion)
    return truth.simulate(len(DAYS), seed=seed).window(1)


def pressure_of(data):
    cases = np.append(3, data.counts[:, 0])
    return cases[1:], np.convolve(cases, np.append(0, INTERVAL))[1 : len(cases)]


def with_three_seeds(data):
    return ht.Counts(np.append(3, data.counts[:, 0])[:, None]).window(1)


def test_steps_have_the_closed_form():
    data = with_three_seeds(outbreak())
    model = renewal(baseline=0, transmission=ht.baselines.Piecewise([21]), fixed=["kernel", "baseline"])
    quiet_fit(model, data, optimizer=ht.training.LBFGS(tolerance=1e-9))
    cases, pressure = (each.reshape(2, 20).sum(1).repeat(20) for each in pressure_of(data))
    frame = ht.reproduction(model, data)
    assert frame["time"].tolist() == list(range(1, 41))
    np.testing.assert_allclose(frame["estimate"], cases / pressure, rtol=1e-5)
    np.testing.assert_allclose(np.log(frame["high"] / frame["low"]), 2 * 1.959964 / np.sqrt(cases), rtol=1e-4)
    assert frame["estimate"].mean() == pytest.approx(model.spectral_radius())


def literal_walk(data, step, overdispersion):
    """The log evidence, the mode and its deviations, for the logarithms of the daily numbers over a baseline of 3."""
    cases, pressure = pressure_of(data)
    differences = np.diff(np.eye(len(cases)), axis=0)
    prior = differences.T @ differences / step**2
    shape = 1 / overdispersion
    logs = np.zeros(len(cases))
    for _ in range(50):
        excited = np.exp(logs) * pressure
        means = 3 + excited
        slopes = cases / means - (cases + shape) / (means + shape)
        bends = cases / means**2 - (cases + shape) / (means + shape) ** 2
        precision = prior + np.diag(excited**2 * bends - excited * slopes)
        logs += np.linalg.solve(precision, excited * slopes - prior @ logs)
    fit = scipy.stats.nbinom.logpmf(cases, shape, shape / (shape + means)).sum() - logs @ prior @ logs / 2
    evidence = fit - len(differences) * np.log(step) - np.linalg.slogdet(precision)[1] / 2
    return evidence, logs, np.sqrt(np.linalg.inv(precision).diagonal())


@pytest.fixture(scope="module")
def walked():
    data = with_three_seeds(outbreak(0.05))
    model = renewal(baseline=3, transmission=ht.baselines.Walk(), overdispersion=True, fixed=["kernel", "baseline"])
    result = quiet_fit(model, data)
    assert result.converged and result.log_likelihood == pytest.approx(model(data).item(), abs=1e-8)
    return model, data


def test_the_step_and_the_overdispersion_have_the_most_evidence(walked):
    model, data = walked
    chosen = model.transmission.step, model.estimates()["overdispersion"][0]
    best = scipy.optimize.minimize(
        lambda logs: -literal_walk(data, *np.exp(logs))[0], np.log([0.1, 0.1]), method="Nelder-Mead"
    )
    evidence, logs, deviations = literal_walk(data, *chosen)
    assert evidence > -best.fun - 0.1
    frame = ht.reproduction(model, data)
    np.testing.assert_allclose(np.log(frame["estimate"]), logs, atol=2e-3)
    np.testing.assert_allclose(np.log(frame["high"] / frame["estimate"]), 1.959964 * deviations, rtol=1e-2)
    assert ((frame["low"] < NUMBERS[1:]) & (NUMBERS[1:] < frame["high"])).mean() >= 0.9


def test_a_forecast_walks_on(walked, tmp_path):
    model, data = walked
    ht.save(model, tmp_path / "model")
    ahead = ht.forecast(ht.load(tmp_path / "model"), data, 1, paths=50_000, seed=0)
    step, spread = model.transmission.step, model.estimates()["overdispersion"][0]
    variance = step**2 + literal_walk(data, step, spread)[2][-1] ** 2
    excited = model.intensity(data, [41])[0, 0] - 3
    mean = 3 + excited * np.exp(variance / 2)
    of_rate = excited**2 * np.exp(variance) * np.expm1(variance)
    assert not ahead.exact and ahead.mean == pytest.approx(mean, rel=0.01)
    assert ahead.counts.var() == pytest.approx(mean + spread * (mean**2 + of_rate) + of_rate, rel=0.06)


def test_paths_that_run_away_are_stopped():
    walk = ht.baselines.Walk(0.5, window=[0, 5], changes=[0.0])
    model = renewal(baseline=1, excitation=0.5, transmission=walk)
    history = ht.Counts(np.ones((5, 1)))
    with pytest.warns(UserWarning, match="ran away"):
        ahead = ht.forecast(model, history, 60, seed=0)
    assert np.median(ahead.counts) < 1e5 and 1e8 * 0.99 < ahead.counts.max() < 2.1e8
    with pytest.raises(ValueError, match="limit of 1,000,000 events"):
        ht.forecast(model, history, 60, seed=0, max_events=10**6)


def test_a_walk_can_be_the_baseline_of_events():
    rates = 30 * np.exp(np.sin(np.arange(20) / 3))
    truth = ht.Poisson(baseline=ht.baselines.Piecewise(np.arange(1, 20) * 10, [rates, rates / 2]))
    events = truth.simulate(200, seed=0)
    model = ht.Poisson(2, baseline=ht.baselines.Walk(pieces=20))
    assert quiet_fit(model, events).converged
    found = model.intensity(events, np.arange(20) * 10 + 5)
    np.testing.assert_allclose(found, np.outer(rates, [1, 0.5]), rtol=0.2)
    assert model.baseline.step == pytest.approx(np.sqrt(np.mean(np.diff(np.log(rates)) ** 2) / 10), rel=0.15)


def test_a_fit_of_a_walk_resumes(tmp_path):
    data = outbreak(0.05).window(1, 25)
    whole, first, second = (renewal(transmission=ht.baselines.Walk(), overdispersion=True) for _ in range(3))
    result = quiet_fit(whole, data)
    with pytest.warns(UserWarning, match="without converging"):
        quiet_fit(first, data, log_dir=tmp_path, max_passes=result.passes - 5)
    resumed = quiet_fit(second, data, log_dir=tmp_path, resume=True)
    assert resumed.converged and resumed.log_likelihood == pytest.approx(result.log_likelihood, abs=0.02)
    assert second.transmission.step == pytest.approx(whole.transmission.step, rel=0.02)


@pytest.mark.parametrize("name", ["dense", "low rank", "exponential marks", "geometric, all", "histogram"])
def test_derived_rows_spread_as_their_errors_say(name):
    """Each run's error is in units of its own standard error, so the squares add up to a χ²."""
    truth = MODELS[name]()
    share = 1 - ht.attribution(truth, truth.simulate(100_000, seed=99)).background.mean()
    scores = []
    for seed in range(8):
        data = truth.simulate(1500, seed=seed)
        model = MODELS[name]()
        quiet_fit(model, data)
        rows = ht.summary(model, data, derived=True).iloc[-2:]
        found = model.spectral_radius(), 1 - ht.attribution(model, data).background.mean()
        assert rows.index.tolist() == ["branching_ratio", "triggered_share"] and (rows["status"] == "ok").all()
        np.testing.assert_allclose(rows["estimate"], found)
        assert (rows["low"] < rows["estimate"]).all() and (rows["estimate"] < rows["high"]).all()
        scores.append((rows["estimate"] - [truth.spectral_radius(), share]) / rows["standard_error"])
    low, high = scipy.stats.chi2.ppf([0.001, 0.999], 8)
    assert (low < np.square(scores).sum(0)).all() and (np.square(scores).sum(0) < high).all()


def test_a_constant_model_has_a_constant_number_with_dates():
    times = pair_model().simulate(500, seed=0).times
    events = ht.Events(times, end=500, unit="days", origin="2020-01-01")
    model = ht.Hawkes(1)
    quiet_fit(model, events)
    frame = ht.reproduction(model, events)
    row = ht.summary(model, events).loc["excitation[0, 0, 0]"]
    assert frame["time"].iloc[-1] - frame["time"].iloc[0] == pd.Timedelta(days=500)
    np.testing.assert_allclose(
        frame["high"], row["estimate"] * np.exp(1.959964 * row["standard_error"] / row["estimate"])
    )
    line = ht.plots.reproduction(model, events, ax=Figure().subplots()).lines[0]
    np.testing.assert_allclose(line.get_ydata(), row["estimate"])
    with pytest.raises(ValueError, match="with a response .* no reproduction number"):
        ht.reproduction(SIGNED["softplus"](), SIGNED["softplus"]().simulate(10, seed=0))


@pytest.mark.parametrize("is_in_bins", [True, False])
def test_a_backtest_fits_again_to_the_past_alone(is_in_bins):
    make = (lambda: ht.HistogramHawkes(2, 2)) if is_in_bins else (lambda: ht.Hawkes(2))
    data = (MODELS["histogram"] if is_in_bins else pair_model)().simulate(310, seed=0)
    model = make()
    found = ht.backtest(model, data, 5, 300, refit=True, paths=20_000)
    assert model.process.fitted_to is None and found.origins.tolist() == [300, 305]
    for origin, expected in zip((300, 305), found.expected, strict=True):
        past = data.window(0, origin)
        fitted = make()
        quiet_fit(fitted, past)
        assert expected == pytest.approx(ht.forecast(fitted, past, 5).mean, rel=0.02)
    later = ht.backtest(model, data.window(300), 5, refit=True, paths=20_000)
    np.testing.assert_allclose(later.expected, found.expected, rtol=0.02)


@pytest.mark.skipif("HAWKESTORCH_DATA" not in os.environ, reason="needs the real data")
def test_epiestims_published_answer(capsys):
    from benchmarks.outbreaks import known_answer

    known_answer()
    assert "with that prior 1.7358 (0.4091)" in capsys.readouterr().out
