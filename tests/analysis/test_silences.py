"""Holes, opening hours, coarse clocks and age must not pass for triggering."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import FAULTS, quiet_fit
from matplotlib.figure import Figure

import hawkestorch as ht
from hawkestorch.analysis.diagnosis.long_gaps import likely_holes
from hawkestorch.cli import main
from hawkestorch.data.clock_step import clock_step
from hawkestorch.data.views import record_of

HOURS = "10:00", "18:25"


def quiet_auto(data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return ht.auto(data, progress=False)


def failures(model, data):
    found = ht.diagnose(model, data)
    return found[~found["passed"]]["message"].to_dict()


def fitted(data):
    model = (ht.DiscreteHawkes if isinstance(data, ht.Counts) else ht.Hawkes)(data.num_nodes)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        quiet_fit(model, data)
    return model


@pytest.mark.parametrize(
    ("name", "options", "count", "named"),
    [
        ("missing_month", {}, 1, "from 2022-10-27 11:27:4"),
        ("one_outage", {}, 1, "to 2023-08-03 01:54:0"),
        ("outages", {}, 4, "from 2023-10-27 17:48:2"),
        ("drifting_units", {"node": "neuron", "unit": "seconds"}, 8, "on u7"),
    ],
)
def test_noise_with_holes_is_not_triggering(name, options, count, named):
    events = ht.read_events(FAULTS / f"{name}.csv", **options)
    with pytest.warns(UserWarning, match="left out as unobserved"):
        chosen = ht.auto(events, progress=False)
    assert chosen.table.loc[0, ["triggered_share", "links"]].tolist() == [0, 0]
    assert len(chosen.data.unobserved) == count and named in chosen.notes[0]
    assert not failures(chosen.model, chosen.data)
    message = failures(fitted(events), events)["silences"]
    assert named in message and "unobserved=" in message
    again = ht.read_events(FAULTS / f"{name}.csv", unobserved=chosen.data.unobserved, **options)
    assert chosen.model(again).item() == pytest.approx(chosen.result.log_likelihood)


@pytest.mark.parametrize(("first", "last", "unit"), [(2000, 2020, None), (1.7e9, 1.703e9, "seconds")])
def test_an_empty_start_is_named(first, last, unit):
    events = ht.Events(np.random.default_rng(0).uniform(first, last, 800), end=last, unit=unit)
    message = failures(fitted(events), events)["silences"]
    start = float(message.split("--start ")[1].split(")")[0])
    assert "empty start" in message and 0 < events.times[0] - start < 0.02 * (last - first) / 800
    assert quiet_auto(events).table.loc[0, "triggered_share"] < 0.05


def test_true_clusters_keep_their_share_beside_holes():
    drawn = ht.Hawkes(baseline=[3.0], excitation=[[[0.5]]], decay=[24]).simulate(600, seed=0)
    is_kept = drawn.times % 100 < 85
    chosen = quiet_auto(ht.Events(drawn.times[is_kept], end=600))
    assert len(chosen.data.unobserved) == 6
    assert chosen.table.loc[0, "triggered_share"] == pytest.approx(np.mean(drawn.causes[is_kept] >= 0), abs=0.05)


def test_zeros_in_place_of_a_districts_reports_are_silences():
    table = np.random.default_rng(0).poisson(20, (200, 3))
    table[60:75, 1] = table[140, 2] = 0
    counts = ht.Counts(table)
    assert "from 60 to 75 on 1 and from 140 to 141 on 2" in failures(fitted(counts), counts)["silences"]
    chosen = quiet_auto(counts)
    assert np.isnan(chosen.data.counts).sum() == 16 and chosen.table.loc[0, "links"] == 0


@pytest.mark.parametrize("kernel", [{"decay": [24]}, {"kernel": ht.kernels.PowerLaw(0.01, 1.3, span=700)}])
def test_the_quiet_spells_of_a_bursty_process_are_not_holes(kernel):
    model = ht.Hawkes(baseline=[0.8], excitation=[[[0.9]]], **kernel)
    assert sum(bool(likely_holes(record_of(model.simulate(700, seed=seed)))) for seed in range(40)) <= 1


@pytest.mark.parametrize("days", [200, 500, 2000])
def test_a_hole_of_fifty_mean_gaps_shows_in_a_short_record(days):
    sets = [np.random.default_rng(seed).uniform(0, days, days) for seed in range(50)]
    holed = [ht.Events(times[(times < 70) | (times > 120)], end=days) for times in sets]
    assert sum(bool(likely_holes(record_of(events))) for events in holed) >= 48


def test_a_slow_decay_does_not_hide_a_hole_from_auto():
    times = np.random.default_rng(4).uniform(0, 500, 500)
    chosen = quiet_auto(ht.Events(times[(times < 500 / 3) | (times > 500 / 3 + 30)], end=500))
    assert chosen.table.loc[0, "triggered_share"] == 0 and len(chosen.data.unobserved) == 1


def test_a_rate_that_follows_age_is_named():
    options = {"sequence": "paper", "start": "published", "duration": 20}
    events = ht.read_events(FAULTS / "ageing_citations.csv", **options)
    assert "align=True" in failures(quiet_auto(events).model, events)["trend"]
    aligned = quiet_auto(ht.read_events(FAULTS / "ageing_citations.csv", align=True, **options))
    assert aligned.table.loc[0, "triggered_share"] == pytest.approx(0.3, abs=0.05)


def test_a_steady_rate_in_staggered_windows_does_not_age():
    model = ht.Hawkes(baseline=[1.0], excitation=[[[0.4]]], decay=[5])
    parts = [model.simulate(30, seed=seed) for seed in range(60)]
    events = ht.Events.stack(ht.Events(each.times + age, start=age, end=age + 30) for age, each in enumerate(parts))
    assert not failures(fitted(events), events)


def on_a_grid(model, step, end=6000):
    return ht.Events(np.unique(np.floor(model.simulate(end, seed=0).times / step)) * step, end=end, unit="seconds")


def test_a_clocks_step_is_no_pause_and_no_delay():
    events = on_a_grid(ht.Hawkes(baseline=[0.2], excitation=[[[0.5]]], decay=[0.2]), 1)
    chosen = quiet_auto(events)
    assert not chosen.table["candidate"].str.contains("inhibition|spline").any()
    found = ht.diagnose(chosen.model, events).loc["time_scales"]
    assert found["passed"] and "a step of 1 second" in found["message"]
    spline = ht.Hawkes(1, kernel=ht.kernels.Spline(12))
    quiet_fit(spline, events)
    assert np.diff(spline.kernel.knots).min() >= 1


def test_a_pause_of_several_steps_is_still_found():
    cell = ht.Hawkes(baseline=[5.0], excitation=[[[-0.6]]], decay=[20], response="rectified")
    events = on_a_grid(cell, 0.005, 400)
    assert "followed by a pause" in failures(fitted(events), events)["time_scales"]


@pytest.mark.parametrize("step", [0, 1, 1 / 86400, 1 / 30000])
def test_the_step_is_found(step):
    times = 1e3 + np.cumsum(np.random.default_rng(0).exponential(8 * (step or 1), 2000))
    times = np.round(times / step) * step if step else times
    assert clock_step(record_of(ht.Events(times, end=times[-1])).timeline) == pytest.approx(step, rel=1e-6)


@pytest.fixture(scope="module")
def sessions():
    """Ten weekdays of trades from 10:00 to 18:25, up to a Friday."""
    market = ht.Hawkes(baseline=[500.0], excitation=[[[0.5]]], decay=[2000])
    days = pd.bdate_range("2024-05-06 10:00", periods=10, normalize=False)
    lags = [pd.to_timedelta(market.simulate(505 / 1440, seed=seed).times, "D") for seed in range(10)]
    times = pd.concat([pd.Series(day + own) for day, own in zip(days, lags, strict=True)], ignore_index=True)
    return pd.DataFrame({"time": times, "day": times.dt.day})


@pytest.mark.parametrize("by_day", [False, True])
def test_a_forecast_keeps_to_the_hours_and_weekdays(sessions, by_day):
    events = ht.read_events(sessions, time="time", hours=HOURS, sequence="day" if by_day else None)
    model = fitted(events)
    assert not ht.forecast(model, events, "12h", seed=0).counts.any()
    friday = events.sequence(9) if by_day else events
    weekend = ht.forecast(model, friday, "2 days", seed=0)
    assert not weekend.counts.any() and not weekend.rate(friday.end + 1.8).any()
    to_monday = 3 - 505 / 1440
    assert to_monday < weekend.waits.min() and np.mean(weekend.waits - to_monday) == pytest.approx(1 / 500, rel=0.2)
    monday = ht.forecast(model, friday, "3 days", paths=2000, seed=0)
    from_rest = ht.forecast(model, ht.Events([], end=1), 505 / 1440, paths=1).mean
    assert monday.mean == pytest.approx(from_rest, rel=0.01)
    assert monday.path(0).to_frame()["time"].dt.hour.between(10, 18).all()


def test_without_hours_a_forecast_warns_and_the_check_names_them(sessions):
    by_day = ht.read_events(sessions, time="time", sequence="day")
    model = fitted(by_day)
    with pytest.warns(UserWarning, match="hours that were never seen.*--hours 10:00 18:25"):
        ht.forecast(model, by_day.sequence(9), "12h", paths=10)
    with pytest.warns(UserWarning, match="hours that were never seen.*--hours 10:00 18:25"):
        ht.forecast(model, by_day, "12h", paths=10)
    events = ht.read_events(sessions, time="time")
    assert "--hours 10:00 18:25" in failures(fitted(events), events)["silences"]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ht.forecast(model, events.window(None, "2024-05-17 12:00"), "1h", paths=10)


def test_plots_shade_what_was_not_observed():
    events = ht.Events([1, 2, 8], [0, 1, 1], end=10, unobserved={0: [(4, 9)], 1: [(4, 6)]})
    model = ht.Poisson(baseline=[1.0, 2])
    curves = ht.plots.intensity(model, events, ax=Figure().subplots()).get_lines()
    for line, (start, end) in zip(curves, [(4, 9), (4, 6)], strict=True):
        x, y = line.get_data()
        np.testing.assert_array_equal(np.isnan(y), (x >= start) & (x < end))
    ax = ht.plots.events(events, ax=Figure().subplots())
    assert [each.get_paths()[0].get_extents().intervalx.tolist() for each in ax.collections[-2:]] == [[4, 9], [4, 6]]


def test_a_run_remembers_what_auto_left_out(tmp_path, capsys):
    main(["fit", str(FAULTS / "missing_month.csv"), "--auto", "--out", str(tmp_path)])
    printed = capsys.readouterr()
    assert "triggered 0%" in printed.out and "from 2022-10-27" in printed.err
    main(["evaluate", str(tmp_path), "--out", str(tmp_path / "again.json")])
    fit, again = (json.loads((tmp_path / name).read_text()) for name in ("summary.json", "again.json"))
    assert again["log_likelihood"] == pytest.approx(fit["log_likelihood"])
    main(
        [
            "fit",
            "--unobserved",
            str(tmp_path / "unobserved.csv"),
            str(FAULTS / "missing_month.csv"),
            "model=poisson",
            "--out",
            str(tmp_path / "told"),
        ]
    )
    assert json.loads((tmp_path / "told/summary.json").read_text())["log_likelihood"] == pytest.approx(
        fit["log_likelihood"]
    )


@pytest.fixture(scope="module")
def trades(real_data):
    table = pd.read_csv(real_data / "markets/acdm_trades.csv.gz").drop_duplicates("time")
    return table.assign(day=table["time"].str[:10])


@pytest.mark.slow
def test_real_trades_by_day_have_no_inhibition_and_no_night(trades):
    events = ht.read_events(trades, time="time", sequence="day")
    chosen = quiet_auto(events)
    assert not chosen.table["candidate"].str.contains("inhibition|spline").any()
    with pytest.warns(UserWarning, match="never seen"):
        ht.forecast(chosen.model, events.sequence(9), "12h", paths=10)


@pytest.mark.slow
def test_real_trades_in_their_hours_give_a_stable_model(trades, tmp_path, capsys):
    trades[["time"]].to_csv(tmp_path / "trades.csv", index=False)
    main(["fit", str(tmp_path / "trades.csv"), "--hours", *HOURS, "--auto", "--out", str(tmp_path / "run")])
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert summary["spectral_radius"] < 0.9 and summary["failed_checks"] == []
    assert "inhibition" not in capsys.readouterr().out
    main(["forecast", str(tmp_path / "run"), "--horizon", "12h"])
    assert "0.0 expected (0 to 0)" in capsys.readouterr().out


def test_the_expected_count_in_a_plot_stops_with_the_recording():
    model = ht.Hawkes(baseline=[1.0, 2], excitation=np.full((2, 2, 1), 0.2), decay=[1])
    events = ht.Events([1, 2, 8], [0, 1, 1], end=10, unobserved={0: [(4, 9)], 1: [(4, 6)]})
    expected = ht.plots.cumulative(model, events, ax=Figure().subplots()).get_lines()[1].get_ydata()
    assert expected[-1] == pytest.approx(ht.residuals(model, events).expected.sum())


def test_a_run_places_a_trials_hole_and_names_one_in_the_held_out_part(tmp_path, capsys):
    random = np.random.default_rng(0)
    table = pd.DataFrame({"time": random.uniform(0, 100, 3000), "trial": random.integers(1, 4, 3000)})
    table = table[
        ~((table["trial"] == 2) & table["time"].between(20, 40))
        & ~((table["trial"] == 3) & table["time"].between(85, 95))
    ]
    table.to_csv(tmp_path / "trials.csv", index=False)
    reading = [str(tmp_path / "trials.csv"), "--sequence", "trial", "--start", "0", "--end", "100"]
    main(["fit", *reading, "--auto", "--holdout", "0.2", "--out", str(tmp_path / "run")])
    assert "The held-out part has no event from 8" in capsys.readouterr().err
    told = ht.read_events(table, sequence="trial", unobserved=tmp_path / "run/unobserved.csv")
    assert told.unobserved["sequence"].tolist() == [1]
    assert ht.read_events(table, sequence="trial", unobserved=told.unobserved).unobserved["sequence"].tolist() == [1]
    main(["evaluate", str(tmp_path / "run"), *reading])
    assert "with 1 unobserved period" in capsys.readouterr().out
