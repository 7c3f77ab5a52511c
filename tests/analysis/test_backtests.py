"""Backtests and calibration."""

import json
import math
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy
from helpers import MODELS, pair_model, quiet_fit
from literal import expected_counts
from prediction_cases import IN_BINS, every_model, rebuilt

import hawkestorch as ht
from hawkestorch.cli import main


@every_model
def test_a_backtest_forecasts_as_forecast_does(name):
    model = MODELS[name]()
    data = model.simulate(21, seed=3)
    found = ht.backtest(model, data, 3, 12, paths=20_000)
    assert found.origins.tolist() == [12, 15, 18]
    for origin, expected, observed in zip(found.origins, found.expected, found.observed, strict=True):
        assert expected == pytest.approx(expected_counts(model, data.window(None, origin), 3, 300), rel=0.05, abs=0.02)
        period = data.window(origin, origin + 3)
        counts = period.counts.sum(0) if name in IN_BINS else np.bincount(period.nodes, minlength=data.num_nodes)
        np.testing.assert_array_equal(observed, counts)


@every_model
@pytest.mark.parametrize("calibrate", [False, True])
def test_changing_what_follows_an_origin_changes_nothing_forecast_at_it(name, calibrate):
    model = MODELS[name]()
    data = model.simulate(40, seed=0)
    if name in IN_BINS:
        other = ht.Counts(data.counts + 5 * (np.arange(40) >= 30)[:, None], marks=data.marks)
    else:
        other = rebuilt(data, times=np.where(data.times < 30, data.times, 30 + (data.times - 30) / 10), end=40)
    first, second = (ht.backtest(model, each, 2, 24, calibrate, paths=50).to_frame() for each in (data, other))
    own = first["origin"] <= 30
    assert first[own][["expected", "low", "high"]].equals(second[own][["expected", "low", "high"]])
    assert not first["observed"].equals(second["observed"])


@pytest.mark.parametrize("name", ["dense", "power law", "periodic", "geometric, overdispersed", "histogram"])
@pytest.mark.parametrize("calibrate", [False, True])
def test_a_right_model_covers_as_stated_and_beats_its_rivals(name, calibrate):
    model = MODELS[name]()
    found = ht.backtest(model, model.simulate(600, seed=0), 1, 100, calibrate, paths=300)
    for level in 0.5, 0.9:
        assert found.coverage(level) == pytest.approx(level, abs=3 * math.sqrt(level * (1 - level) / 500))
    scores = found.scores()
    assert scores["crps"].idxmin() == "model" and scores.loc["model", "crps"] == found.crps and abs(found.bias) < 0.25
    table = found.to_frame()
    assert (
        table["observed"].between(table["low"], table["high"]).mean()
        >= found.coverage(0.9)
        == pytest.approx(table["held"].mean())
    )


def test_the_scores_are_the_literal_ones():
    counts = np.random.default_rng(0).poisson(4, (60, 1))
    found = ht.backtest(ht.DiscreteHawkes(baseline=[4], excitation=0.0, decay=0.5), ht.Counts(counts), 1, paths=40_000)
    values = np.arange(60)
    steps = values >= counts[1:]
    assert found.crps == pytest.approx(np.square(scipy.stats.poisson.cdf(values, 4) - steps).sum(1).mean(), rel=0.005)
    rates = np.cumsum(counts)[:-1, None] / np.arange(1, 60)[:, None]
    steady = np.square(scipy.stats.poisson.cdf(values, rates) - steps).sum(1).mean()
    assert found.scores()["crps"].tolist()[1:] == pytest.approx(
        [steady, np.abs(np.diff(counts[:, 0])).mean()], rel=0.005
    )


def test_calibration_reaches_past_every_path():
    """The model expects 100 a day, give or take 10, and there are 1,000 give or take 300."""
    law = scipy.stats.nbinom(11, 11 / 1011)
    counts = ht.Counts(law.rvs((600, 1), random_state=0))
    model = ht.DiscreteHawkes(baseline=[100], excitation=0.0, decay=0.5)
    assert ht.backtest(model, counts, 1, 150).coverage() == 0
    assert ht.backtest(model, counts, 1, 150, calibrate=True).coverage() == pytest.approx(0.9, abs=0.04)
    ahead = ht.forecast(model, counts, 1, seed=0, calibrate=True)
    assert ahead.quantile([0.05, 0.5, 0.95])[:, 0] == pytest.approx(law.ppf([0.05, 0.5, 0.95]), rel=0.2)
    assert ahead.to_frame()["low"][0] > ahead.counts.max() and ahead.is_calibrated
    with pytest.raises(ValueError, match="errors of 10 earlier forecasts"):
        ht.forecast(model, counts, 100, calibrate=True)


def test_a_backtest_sums_the_sequences_that_were_watched_and_takes_dates():
    model = pair_model()
    parts = [model.simulate(end, seed=end) for end in (12, 20)]
    dated = [ht.Events(each.times, each.nodes, end=each.end, unit="days", origin="2024-01-01") for each in parts]
    found = ht.backtest(model, ht.Events.stack(dated), "4 days", "2024-01-09", paths=20_000)
    assert found.to_frame()["origin"].dt.day.unique().tolist() == [9, 13, 17]
    for origin, expected in zip(found.origins, found.expected, strict=True):
        exact = sum(ht.forecast(model, each.window(None, origin), 4).mean for each in parts if each.end > origin)
        assert expected == pytest.approx(exact, rel=0.04)
    for arguments, message in [((100,), "no whole horizon"), ((1, -5), "before the data's"), ((math.inf,), "finite")]:
        with pytest.raises(ValueError, match=message):
            ht.backtest(model, parts[0], *arguments)


@pytest.mark.filterwarnings("ignore:The chains disagree", "ignore:The bins are so wide")
@pytest.mark.parametrize("sampler", ["histogram", "marked", "latent jumps", "aggregated", "exact"])
def test_a_posterior_is_backtested(sampler):
    short = {"chains": 1, "draws": 30, "warmup": 100, "thin": 1, "seed": 0, "progress": False}
    data = MODELS["histogram" if sampler == "histogram" else "gamma jumps"]().simulate(150, seed=0)
    if sampler == "histogram":
        posterior = ht.bayes.sample_histogram(data, 3, **short)
    elif sampler in ("marked", "latent jumps"):
        data = data if sampler == "marked" else ht.Events(data.times, data.nodes, end=150)
        posterior = ht.bayes.sample_marked(data, **short)
    else:
        data = data.coarsen(1) if sampler == "aggregated" else data
        posterior = ht.bayes.sample_aggregated(data, **short)
    found = ht.backtest(posterior, data, 5, 140, paths=2000)
    assert found.observed.shape == (2, 2) and found.observed.sum() > 0
    past = (
        data.window(None, 145)
        if sampler != "aggregated"
        else MODELS["gamma jumps"]().simulate(150, seed=0).window(None, 145).coarsen(1)
    )
    assert found.expected[1] == pytest.approx(ht.forecast(posterior, past, 5, seed=0).mean, rel=0.25)


def test_the_commands_backtest_and_calibrate(tmp_path, capsys):
    drawn = ht.DiscreteHawkes(baseline=[20], excitation=0.5, decay=0.5, overdispersion=0.3).simulate(600, seed=0)
    ht.Counts(drawn.counts, unit="days", origin="2024-01-01").to_frame().to_csv(tmp_path / "counts.csv", index=False)
    run, out = str(tmp_path / "run"), tmp_path / "out"
    main(["fit", str(tmp_path / "counts.csv"), "--count", "count", "--holdout", "0.5", "--out", run])
    assert "overdispersion=True" in capsys.readouterr().out
    page = (tmp_path / "run/report.html").read_text(encoding="utf-8")
    assert "too seldom" in page and "Backtest on the held-out part" in page and "same as last time" in page
    coverages = []
    for more in [], ["--calibrate"]:
        main(["backtest", run, "--horizon", "1day", "--out", str(out), "--overwrite", *more])
        coverages.append(pd.read_csv(out / "scores.csv")["coverage"][0])
    assert coverages[0] < 0.6 and 0.83 < coverages[1] < 0.97 and len(pd.read_csv(out / "backtest.csv")) == 300
    main(["backtest", run, "--horizon", "7", "--from", "2025-06-01"])
    main(["forecast", run, "--horizon", "1", "--calibrate"])
    main(["forecast", run, "--horizon", "inf"])
    said = capsys.readouterr().out
    assert "11 forecasts from 2025-06-01" in said and "calibrated 90%" in said and "no new background" in said
    main(["fit", str(tmp_path / "counts.csv"), "--count", "count", "--auto", "--out", run, "--overwrite"])
    assert json.loads((tmp_path / "run/summary.json").read_text())["failed_checks"] == []
    assert pd.read_csv(tmp_path / "run/overdispersion.csv")["estimate"][0] == pytest.approx(0.3, abs=0.06)


def test_covid_intervals_hold_once_calibrated(real_data):
    options = {"node": ["Province/State", "Country/Region"], "cumulative": True, "negative": "earlier"}
    with warnings.catch_warnings(action="ignore"):
        counts = ht.read_counts(
            real_data / "time_series_covid19_deaths_global.csv.gz", labels=["France", "Italy"], **options
        )
        (train, test), model = counts.split(0.6), ht.HistogramHawkes(2, 14, overdispersion=True, profile="day_of_week")
        assert quiet_fit(model, train).converged
    assert 0.83 < ht.backtest(model, test, 1, calibrate=True, paths=300).coverage(0.9) < 0.97
