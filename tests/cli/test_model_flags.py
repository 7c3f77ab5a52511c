"""The flags that describe a model give the fit that the same model gets in Python."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy
from helpers import quiet_fit

import hawkestorch as ht

pytest.importorskip("hydra")

from hawkestorch.cli import main
from hawkestorch.cli.known import serial_interval_of
from hawkestorch.data.reading.options import Options
from hawkestorch.data.reading.side_tables import read_covariates

DAYS = np.arange(120)
WAVE = np.sin(DAYS / 8)[:, None]
PATH = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
PEOPLE = np.array([100.0, 300.0, 200.0])


@pytest.fixture
def counts(tmp_path, monkeypatch):
    """And its files, in the working folder. The days count from 10, and the labels are in other orders."""
    monkeypatch.chdir(tmp_path)
    baseline = ht.baselines.LogLinear(DAYS, WAVE, level=0.01, coefficients=[0.5], offset=PEOPLE)
    graph = ht.excitations.Graph(PATH, own=0.3, neighbours=0.15)
    drawn = ht.DiscreteHawkes(baseline=baseline, excitation=graph, decay=0.6).simulate(120, seed=0)
    pd.DataFrame(drawn.counts, pd.Index(DAYS + 10, name="time"), list("abc")).to_csv("cases.csv")
    pd.DataFrame(WAVE, pd.Index(DAYS + 10, name="time"), ["wave"]).to_csv("wave.csv")
    (tmp_path / "edges.csv").write_text("from,to\nc,b\nb,a\n")
    (tmp_path / "people.csv").write_text("district,population\nc,200\na,100\nb,300\n")
    (tmp_path / "interval.csv").write_text("lag,p\n0,0\n1,0.6\n2,0.4\n")
    return ht.Counts(drawn.counts)


def fitted(words):
    main(["fit", *words.split(), "--out", "run", "logger=none"])
    with open("run/summary.json") as file:
        return json.load(file)


def test_a_graph_populations_and_covariates(counts):
    flags = "--graph edges.csv --population people.csv --covariates wave.csv --overdispersion shared"
    model = ht.DiscreteHawkes(
        baseline=ht.baselines.LogLinear(DAYS, WAVE, offset=PEOPLE),
        excitation=ht.excitations.Graph(PATH),
        overdispersion="shared",
    )
    found = fitted(f"cases.csv --counts {flags}")
    assert found["log_likelihood"] == pytest.approx(quiet_fit(model, counts).log_likelihood, abs=1e-3)
    main(["forecast", "run", "--horizon", "3"])


def test_a_serial_interval_and_a_step_in_the_transmission(counts):
    model = ht.HistogramHawkes(3, kernel=[0.6, 0.4], fixed=["kernel"], transmission=ht.baselines.Piecewise([50]))
    found = fitted("cases.csv --counts --serial-interval interval.csv --transmission 60")
    assert found["log_likelihood"] == pytest.approx(quiet_fit(model, counts).log_likelihood, abs=1e-3)


def test_a_stimulus_at_several_lags(counts):
    lagged = np.hstack([WAVE, np.vstack([[0], WAVE[:-1]])])
    model = ht.HistogramHawkes(3, 2, baseline=ht.baselines.LogLinear(DAYS, lagged), response="exponential")
    found = fitted("cases.csv --counts --response exponential --covariates wave.csv --covariate-lags 2 model.max_lag=2")
    assert found["log_likelihood"] == pytest.approx(quiet_fit(model, counts).log_likelihood, abs=1e-3)


@pytest.mark.parametrize("header", ["week,t,sin", "day,t,sin", "date,t,sin", "t,week,sin"])
def test_a_covariate_may_be_called_t(header, tmp_path):
    (tmp_path / "seasons.csv").write_text(f"{header}\n1,-0.5,0\n2,0.5,1\n")
    record, names = read_covariates(tmp_path / "seasons.csv", Options())
    assert record.times.tolist() == [1, 2] and names == header.split(",")[1:]


def test_a_covariate_with_a_gap_is_named(tmp_path):
    (tmp_path / "weather.csv").write_text("time,rain,wind\n1,0,3\n2,1,NA\n")
    with pytest.raises(ValueError, match="missing values of 'wind'; fill them in"):
        read_covariates(tmp_path / "weather.csv", Options())


def test_the_forecast_of_a_walk_gives_its_median(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    cases = ht.Counts(np.geomspace(50, 2000, 12).round()[:, None])
    model = ht.HistogramHawkes(kernel=[0.6, 0.4], fixed=["kernel"], transmission=ht.baselines.Walk(0.2))
    quiet_fit(model, cases)
    ht.save(model, "walk.safetensors")
    pd.DataFrame(cases.counts.astype(int), pd.RangeIndex(12, name="time"), ["0"]).to_csv("cases.csv")
    main(["forecast", "walk.safetensors", "cases.csv", "--counts", "--horizon", "5", "--seed", "0", "--out", "out.csv"])
    text = capsys.readouterr().out
    row = next(pd.read_csv("out.csv").itertuples())
    assert row.median == ht.forecast(model, cases, 5, seed=0).quantile(0.5)[0]
    assert f"The median is {row.median:,}." in text
    assert f"({row.low:,} to {row.high:,})" in text  # one node is the total


def test_a_serial_interval_from_its_mean_and_deviation():
    shares = serial_interval_of([4.0, 2.0])
    delays = scipy.stats.gamma(2.25, loc=1, scale=4 / 3)
    literal = [delays.expect(lambda x, lag=lag: 1 - abs(x - lag), lb=max(lag - 1, 1), ub=lag + 1) for lag in (1, 2, 5)]
    np.testing.assert_allclose(shares[[0, 1, 4]], literal, rtol=1e-3)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("cases.csv --counts --renewal", "--renewal does not go with DiscreteHawkes"),
        ("--overdispersion shared", "--overdispersion does not go with Hawkes"),
        ("--transmission walk model=etas", "--transmission does not go with ETAS"),
        ("--graph edges.csv model=poisson", "--graph does not go with Poisson"),
        ("--graph edges.csv", "the graph lacks the data's node(s) 'database'"),
        ("--graph edges.csv model/excitation=low_rank", "leave out model/excitation"),
        ("--serial-interval 2.6,1.5", "is for counts"),
        ("cases.csv --counts --serial-interval 1,2", "a mean over 1 bin"),
        ("cases.csv --counts --hops 2", "--hops needs --graph"),
        ("cases.csv --counts --jitter 1", "needs events"),
        ("cases.csv --counts --transmission wlak", "walk, trend, a file"),
        ("cases.csv --counts --transmission 500", "not inside the fitted window"),
        ("cases.csv --counts --population people.csv model/baseline=day_of_week", "would undo --population"),
        ("--covariates wave.csv", "plain numbers, but the data's are dates"),
        ("--goal predict --graph edges.csv", "does not go with --graph"),
        ("goal=predict", "goal is for auto"),
    ],
)
def test_a_flag_that_does_not_fit_is_an_error(words, message, counts, capsys):
    with pytest.raises(SystemExit):
        fitted(words)
    assert message in capsys.readouterr().err
