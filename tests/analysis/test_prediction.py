"""Backtests, calibration, the next event, streams and the rate ahead."""

import copy
import json
import math
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy
import torch
from helpers import MODELS, pair_model, quiet_fit
from literal import expected_counts, log_likelihood

import hawkestorch as ht
from hawkestorch.cli import main
from hawkestorch.data.views import record_of
from hawkestorch.parts.quantity import named_values

IN_BINS = [name for name in MODELS if name.startswith(("geometric", "histogram"))]
IN_TIME = [name for name in MODELS if name not in IN_BINS]
NO_STREAM = [name for name in MODELS if name.startswith(("space", "own kernel", "spline"))]
every_model = pytest.mark.parametrize("name", MODELS)


def rebuilt(events, kept=slice(None), times=None, **window):
    """Some of the events, with all that they carry."""
    extras = {name: getattr(events, name) for name in ("marks", "jumps", "locations")}
    extras = {name: values[kept] for name, values in extras.items() if values is not None}
    times = events.times if times is None else times
    return ht.Events(times[kept], events.nodes[kept], num_nodes=events.num_nodes, **extras, **window)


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


@every_model
def test_the_rate_ahead_integrates_to_the_expected_count(name):
    model = MODELS[name]()
    history = model.simulate(12, seed=3)
    ahead = ht.forecast(model, history, 3, paths=4000, seed=0)
    if name in IN_BINS:
        np.testing.assert_allclose(ahead.rate([14, 12, 13]).sum(0), expected_counts(model, history, 3), rtol=1e-9)
        return
    integral = ahead.rate(12 + (np.arange(300) + 0.5) / 100).sum(0) / 100
    assert integral == pytest.approx(expected_counts(model, history, 3), rel=1e-3 if ahead.exact else 0.04)
    with pytest.raises(ValueError, match="before the forecast's start"):
        ahead.rate(11)


@every_model
def test_a_cascade_runs_to_its_end(name):
    model = MODELS[name]()
    history = model.simulate(12, seed=3)
    ahead = ht.forecast(model, history, math.inf, paths=20_000, seed=0)
    variances = np.maximum(ahead.counts.var(0), ahead.mean)  # a cascade that is all but over draws only zeros
    assert ahead.exact and (np.abs(ahead.counts.mean(0) - ahead.mean) <= 4 * np.sqrt(variances / 20_000)).all()
    assert (
        np.isfinite(ahead.waits).tolist() == ahead.counts.any(1).tolist() and len(ahead.to_frame()) == model.num_nodes
    )
    longest = ahead.path(int(ahead.counts.sum(1).argmax()))
    assert (longest.num_events if name in IN_BINS else len(longest)) == ahead.counts.sum(1).max()


def test_a_cascades_final_size():
    seed = ht.Events([0.0], end=0)
    assert ht.forecast(ht.Hawkes(baseline=[1], excitation=0.75, decay=2), seed, np.inf).final_size == pytest.approx([4])
    with pytest.raises(ValueError, match="explosive.*final size"):
        ht.forecast(ht.Hawkes(baseline=[1], excitation=1.2, decay=2), seed, np.inf)


@pytest.mark.filterwarnings("ignore:.*supposes")
@pytest.mark.parametrize("name", [name for name in IN_TIME if not name.startswith("spline")])
def test_the_next_event_is_as_a_plain_integral_says(name):
    model = MODELS[name]()
    whole = model.simulate(12, seed=3)
    found = ht.next_event(model, whole.window(2))
    skipped = len(whole) - len(found.wait)
    tolerance = 1e-6 if model.process.baseline.is_constant and "own" not in name else 0.005
    waits = np.append(0, np.geomspace(1e-9, 80, 20_001))
    for index in 0, 1, len(found.wait) - 1:
        since = whole.times[skipped + index - 1] if index else 2
        past = rebuilt(whole, slice(skipped + index), end=since + 81)
        rates = model.engine.rates(model.engine.prepare(past), since + waits + 1e-13)
        passed = scipy.integrate.cumulative_trapezoid(rates.sum(1), waits, initial=0)
        assert found.wait[index] == pytest.approx(np.interp(math.log(2), passed, waits), rel=max(tolerance / 5, 1e-6))
        chances = scipy.integrate.trapezoid(rates * np.exp(-passed)[:, None], waits, axis=0)
        assert found.node_probabilities[index] == pytest.approx(chances, abs=tolerance)
        assert found.mean_wait[index] == pytest.approx(
            scipy.integrate.trapezoid(np.exp(-passed), waits), rel=3 * tolerance
        )
        assert found.observed_wait[index] == whole.times[skipped + index] - since


def test_evaluate_scores_the_next_event_over_sequences():
    model = MODELS["dense"]()
    events = ht.Events.stack([model.simulate(10, seed=seed) for seed in range(400)])
    found, scores = ht.next_event(model, events), ht.evaluate(model, events)
    np.testing.assert_allclose(found.wait[events.sequences == 7], ht.next_event(model, events.sequence(7)).wait)
    assert scores.accuracy == found.accuracy == np.mean(found.node_probabilities.argmax(1) == events.nodes)
    assert scores.time_rmse == pytest.approx(np.sqrt(np.mean((found.mean_wait - found.observed_wait) ** 2)))
    assert scores.time_mae == pytest.approx(np.abs(found.wait - found.observed_wait).mean())
    assert scores.accuracy == pytest.approx(found.node_probabilities.max(1).mean(), abs=0.02)
    assert math.isnan(ht.evaluate(MODELS["geometric"](), ht.Counts([[1, 0], [2, 1]])).accuracy)


def test_a_cascade_may_have_no_next_event():
    found = ht.next_event(
        ht.Hawkes(baseline=[0.0], excitation=0.5, decay=2), ht.Events([0.0, 0.1, 0.2], start=1e-300, end=1)
    )
    assert found.wait[0] == np.inf and np.isfinite(found.wait[1]) and np.isfinite(found.mean_wait).all()


def in_pieces(stream, events, random):
    for rows in np.split(np.arange(len(events)), np.sort(random.integers(len(events), size=len(events) // 3))):
        extras = {name: getattr(events, name) for name in ("marks", "jumps")}
        stream.update(
            events.times[rows], events.nodes[rows], **{k: v[rows] for k, v in extras.items() if v is not None}
        )


@pytest.mark.filterwarnings("ignore:.*supposes")
@pytest.mark.parametrize("name", [name for name in IN_TIME if name not in NO_STREAM])
def test_a_stream_in_random_pieces_matches_the_whole(name, tmp_path):
    model, random = MODELS[name](), np.random.default_rng(0)
    drawn = model.simulate(60, seed=0)
    events = rebuilt(drawn, times=np.ceil(drawn.times * 2) / 2, end=60)  # with many ties
    middle = int(np.flatnonzero(np.diff(events.times) == 0)[2]) + 1
    first = rebuilt(events, slice(middle), end=events.times[middle])
    fresh, later = ht.Stream(model), ht.Stream(model, first)
    in_pieces(fresh, first, random)
    ht.save(fresh, tmp_path / "stream")
    for stream, missed in (ht.load(tmp_path / "stream"), 0), (pickle.loads(pickle.dumps(later)), model(first).item()):
        in_pieces(stream, rebuilt(events, slice(middle, None), end=60), random)
        at = events.times[-1] + np.array([0, 0.1, 5])
        np.testing.assert_allclose(stream.intensity(at), model.intensity(events, at), rtol=1e-9)
        stream.update([], [], end=60)
        assert stream.log_likelihood + missed == pytest.approx(model(events).item(), rel=1e-9)
    ahead = stream.forecast(3, paths=20_000, seed=0)
    expected = expected_counts(model, events, 3)
    assert (np.abs(ahead.counts.mean(0) - expected) <= 4 * ahead.counts.std(0) / 20_000**0.5).all()
    assert ahead.start == 60 and ahead.mean == pytest.approx(
        expected if ahead.exact else ahead.counts.mean(0), rel=1e-3
    )


@pytest.mark.parametrize("name", IN_BINS)
def test_a_stream_of_counts_matches_the_whole(name, tmp_path):
    model = MODELS[name]()
    counts = model.simulate(60, seed=0)
    marks = np.zeros((60, 2)) if counts.marks is None else counts.marks
    stream = ht.Stream(model)
    stream.update(counts.window(0, 10))
    stream.update(counts.counts[10:25], marks=marks[10:25])
    for time, node in zip(*np.nonzero(counts.counts[25:]), strict=True):  # one event at a time
        for _ in range(int(counts.counts[25 + time, node])):
            stream.update(25 + time, node, marks=marks[25 + time, node])
        if time == 20:
            ht.save(stream, tmp_path / "stream")
            stream = ht.load(tmp_path / "stream")
    stream.update([], [], end=60)
    with pytest.raises(ValueError, match="before the stream's last time"):
        stream.update([58], [0])
    assert stream.log_likelihood == pytest.approx(model(counts).item(), rel=1e-9)
    np.testing.assert_allclose(stream.intensity([60]), model.intensity(counts, [60]), rtol=1e-9)
    np.testing.assert_allclose(stream.forecast(3).mean, expected_counts(model, counts, 3), rtol=1e-9)


@pytest.mark.parametrize("name", ["dense", "periodic"])
@pytest.mark.parametrize(
    ("update", "message"),
    [
        (([3.0, 1.9], [0, 1]), "before the stream's last time"),
        (([3.0, np.nan], [0, 1]), "times"),
        (([3.0, np.inf], [0, 1]), "times"),
        (([3.0, 4.0], [0, 2]), "from 0 to 1"),
        (([3.0, 4.0], [0, -1]), "from 0 to 1"),
        (([3.0, 4.0], [0, 0.5]), "whole numbers"),
        (([3.0, 4.0], ["0", "b"]), "unknown node label"),
        (([3.0, 4.0], [0, 1, 1]), "shape"),
        (([3.0],), "nodes must be given"),
    ],
)
def test_a_bad_update_is_refused_and_changes_nothing(name, update, message):
    stream = ht.Stream(MODELS[name]())
    stream.update([2.0, 1.0], [0, 1])
    before = stream.log_likelihood, stream.end, stream.intensity().tolist(), repr(stream)
    with pytest.raises(ValueError, match=message):
        stream.update(*update)
    assert before == (stream.log_likelihood, stream.end, stream.intensity().tolist(), repr(stream))


def test_a_stream_takes_dates_and_labels_and_keeps_its_own_model(tmp_path):
    model = pair_model()
    dated = {"labels": ["a", "b"], "unit": "days", "origin": "2024-01-01"}
    ht.save(ht.Stream(model, ht.Events([0.5], ["b"], end=1, **dated)), tmp_path / "stream")
    stream, expected = ht.load(tmp_path / "stream"), model(ht.Events([0.5, 1.5, 2], [1, 0, 1], start=1, end=2)).item()
    quiet_fit(model, model.simulate(50, seed=0))
    stream.update("2024-01-02 12:00", "a")
    stream.update(ht.Events([24], ["b"], start=24, end=24, unit="hours", origin="2024-01-02"))
    assert stream.log_likelihood == pytest.approx(expected, rel=1e-12)
    assert stream.forecast("1 day").to_frame()["end"][0] == pd.Timestamp("2024-01-04")


@pytest.mark.parametrize("name", NO_STREAM)
def test_a_model_with_no_state_cannot_stream(name):
    with pytest.raises(ValueError, match="sum of exponentials"):
        ht.Stream(MODELS[name]())


@pytest.mark.parametrize("name", ["dense", "power law", "geometric, overdispersed", "seasonal"])
def test_a_refit_on_grown_data_starts_from_the_last_optimum(name):
    def unset():
        model = MODELS[name]()
        for value in named_values(model).values():
            value.given = value.fixed
        return model

    data, model = MODELS[name]().simulate(3000, seed=0), unset()
    quiet_fit(model, data.split(0.95)[0])
    before, stopped = model(data).item(), copy.deepcopy(model)
    with warnings.catch_warnings(action="ignore"):
        assert quiet_fit(stopped, data, max_passes=1).log_likelihood >= before - 1e-6
    warm, fresh = quiet_fit(model, data), quiet_fit(unset(), data)
    assert warm.converged and warm.log_likelihood == pytest.approx(fresh.log_likelihood, abs=0.01)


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


def test_overdispersion_keeps_its_digits_near_poisson():
    counts = ht.Counts(np.random.default_rng(0).poisson(50, (200, 1)))
    values = {"baseline": [30], "excitation": 0.4, "decay": 0.5}
    assert ht.DiscreteHawkes(**values, overdispersion=1e-14)(counts).item() == pytest.approx(
        ht.DiscreteHawkes(**values)(counts).item(), rel=1e-11
    )
    for overdispersion in 0.0099, 0.0101, 1e-4:  # on either side of the change of formula
        model = ht.DiscreteHawkes(**values, overdispersion=overdispersion)
        assert model(counts).item() == pytest.approx(log_likelihood(model, counts), rel=1e-10)


@pytest.mark.parametrize("name", ["geometric, all, overdispersed", "histogram, overdispersed"])
def test_overdispersed_counts_in_blocks_and_ranks(name, monkeypatch):
    model = MODELS[name]()
    counts = model.simulate(100, seed=0).window(20)
    expected = model(counts)
    slopes = torch.autograd.grad(expected, list(model.parameters()))
    monkeypatch.setattr("hawkestorch.ops.every_bin._BLOCK_ENTRIES", 50)
    value = sum(model.engine.log_likelihood(model.engine.shard(record_of(counts), rank, 3)) for rank in range(3))
    torch.testing.assert_close((value, torch.autograd.grad(value, list(model.parameters()))), (expected, slopes))
    assert ht.residuals(model, model.simulate(20_000, seed=0)).dispersion == pytest.approx([1, 1], abs=0.06)


def test_covid_intervals_hold_once_calibrated(real_data):
    options = {"node": ["Province/State", "Country/Region"], "cumulative": True, "negative": "earlier"}
    with warnings.catch_warnings(action="ignore"):
        counts = ht.read_counts(
            real_data / "time_series_covid19_deaths_global.csv.gz", labels=["France", "Italy"], **options
        )
        (train, test), model = counts.split(0.6), ht.HistogramHawkes(2, 14, overdispersion=True, profile="day_of_week")
        assert quiet_fit(model, train).converged
    assert 0.83 < ht.backtest(model, test, 1, calibrate=True, paths=300).coverage(0.9) < 0.97


def test_a_list_of_numbers_is_not_guessed_to_be_counts_or_bins():
    with pytest.raises(ValueError, match="table of shape"):
        ht.Stream(ht.DiscreteHawkes(baseline=[1], excitation=0.5, decay=0.5)).update([3, 5])
