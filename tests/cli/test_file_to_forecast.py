"""Each family of models goes from a file to a report through the command line, and on to a forecast."""

import json

import pandas as pd
import pytest
from helpers import MODELS

import hawkestorch as ht
from hawkestorch.cli import main

SHORT = ["chains=2", "draws=50", "warmup=50", "thin=1", "--seed", "0"]
JUMPS, PLACES = ["--jump", "jump 0", "--jump", "jump 1"], ["--location", "x", "y"]


def command(*words):
    main([*map(str, words)])


@pytest.mark.parametrize(
    ("kind", "words", "parameter"),
    [
        ("exponential marks", ["--mark", "mark"], "mark_coefficient"),
        ("geometric, all", ["--count", "count", "--mark", "mark", "model.profile=3"], "mark_excitation"),
        ("per pair", ["--bin", "0.5", "model=histogram", "model.max_lag=4"], "kernel"),
        ("gamma jumps", JUMPS, "jump_rate"),
        (
            "space",
            [*PLACES, "background=mixture", "background.centres=[[10,5]]", "background.resolution=16"],
            "variance",
        ),
    ],
)
def test_fit_then_forecast_simulate_and_evaluate(kind, words, parameter, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    MODELS[kind]().simulate(600, seed=0).to_frame().to_csv("data.csv", index=False)
    command("fit", "data.csv", "--node", "node", "--out", "run", "logger=none", *words)
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert summary["converged"] and summary["log_likelihood"] > summary["poisson_log_likelihood"] + 20
    assert pd.read_csv(f"run/{parameter}.csv")["estimate"].tolist() == pytest.approx(
        ht.load("run").estimates()[parameter].ravel()
    )
    assert all(
        part in (tmp_path / "run/report.html").read_text(encoding="utf-8")
        for part in ("Who excites", "the model expects")
    )
    command("forecast", "run", "--horizon", 5, "--out", "ahead.csv", "--seed", 0)
    assert (pd.read_csv("ahead.csv")["expected"] > 0).all()
    command("evaluate", "run", "--out", "scores.json")
    assert json.loads((tmp_path / "scores.json").read_text())["log_likelihood"] == pytest.approx(
        summary["log_likelihood"]
    )
    command("simulate", "run", "--end", 100, "--seed", 0, "--out", "drawn.csv")
    command("evaluate", "run", "drawn.csv", *["--count", "count"] * ("--bin" in words))
    assert "error" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("kind", "words", "parameter"),
    [
        ("histogram", ["--counts", "sampler=histogram", "sampler.max_lag=3"], "num_steps"),
        ("gamma jumps", JUMPS, "jump_shape"),
        ("per pair", ["--sampler", "marked"], "initial"),
        ("geometric", ["--counts"], "decay"),
        ("space", [*PLACES, "--bin", "1", "--cell", "0.5"], "variance"),
    ],
)
def test_sample_then_forecast(kind, words, parameter, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    MODELS[kind]().simulate(150, seed=0).to_frame().to_csv("data.csv", index=False)
    (tmp_path / "priors.yaml").write_text("baseline: {uniform: [0.25, 0.26]}\n")
    command("sample", "data.csv", "--node", "node", "--priors", "priors.yaml", *SHORT, *words)
    draws, table = ht.load("runs/1").draws, pd.read_csv("runs/1/posterior.csv", index_col=0)
    assert table["mean"][f"{parameter}[1, 0]"] == pytest.approx(draws[parameter][:, :, 1, 0].mean())
    assert 0.25 <= draws["baseline"].min() <= draws["baseline"].max() <= 0.26
    assert "the model expects" in (tmp_path / "runs/1/report.html").read_text(encoding="utf-8")
    command("forecast", "runs/1", "--horizon", 5, "--paths", 20)
    assert "In all:" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["sample", "priors.decay={normal:[0,1]}"], "cannot use a normal prior for decay"),
        (["sample", "sampler=histogram"], "must be Counts"),
        (["sample", "--cell", "3"], "no locations"),
        (["sample", "--out", "."], "already holds a run"),
        (["fit", "--cell", "3"], "use hawkestorch sample"),
        (["fit", "--bin", "soon"], "must be one of"),
        (["fit", "--bin", "1h", "model=hawkes"], "which suit DiscreteHawkes"),
        (["fit", "model=marked"], "gamma jumps must be observed"),
    ],
)
def test_bad_commands(words, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "posterior.safetensors").touch()
    with pytest.raises(SystemExit):
        command(*words)
    assert message in capsys.readouterr().err


COVID = ["--node", "Province/State", "--node", "Country/Region", "--cumulative", "--negative", "earlier"]
REAL = {
    "usgs_all_month_2021-05.csv.gz": (["--node", "net", "--mark", "mag", "--drop-incomplete"], 15),
    "usgs_global_2011.csv.gz": ([], 1),
    "chicago_crimes_2014.csv.gz": (
        ["--node", "District", "--mark", "Arrest", "--drop-incomplete", "--bin", "5min"],
        22,
    ),
    "chicago_homicides.csv.gz": (["--node", "District"], 22),
    "binance_btcusdt_trades.csv.gz": (["--node", "side", "--input-unit", "us"], 2),
    "CollegeMsg.txt.gz": (["--node", "src", "--input-unit", "s", "model/excitation=low_rank", "max_passes=20"], 1350),
    "stackoverflow_badges.csv.gz": (
        ["--node", "badge", "--sequence", "user", "--input-unit", "s", "max_passes=20"],
        22,
    ),
    "retweets_niwa.csv": ([], 1),
    "miyagi_2003.csv.gz": ([], 1),
    "japan_jma.csv.gz": ([], 1),
    "japan_2015_2019.csv.gz": ([], 1),
    "sanjac_qtm.csv.gz": ([], 1),
    "tohoku_1885_1980.csv.gz": ([], 1),
    "cockroach_spikes.csv.gz": (["--node", "neuron", "--unit", "seconds"], 4),
    "simulated_bumps.csv.gz": (["--node", "node"], 3),
    "time_series_covid19_deaths_global.csv.gz": (
        [*COVID, "--label", "France", "--label", "Italy", "model=histogram"],
        2,
    ),
}


@pytest.mark.parametrize("file", REAL)
def test_every_real_file_goes_through_unprepared(file, real_data, tmp_path, monkeypatch):
    monkeypatch.setattr("hawkestorch.reports.fit_run.Run.write_analysis", lambda *_: None)
    monkeypatch.setattr("hawkestorch.cli.fit.write_report", lambda *_: None)  # the tests above draw reports
    monkeypatch.setattr("hawkestorch.cli.fit.text_of", lambda *_: "")
    command("fit", real_data / file, "--out", tmp_path, "logger=none", *REAL[file][0])
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["num_nodes"] == REAL[file][1] and summary["log_likelihood"] > summary["poisson_log_likelihood"]
