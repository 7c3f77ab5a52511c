"""A fit that stopped short or ran away never passes, and no score is missing without a word."""

import json
import math
import warnings

import numpy as np
import pytest
from helpers import MODELS, model_p, quiet_fit

import hawkestorch as ht
from hawkestorch.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:The fit stopped", "ignore:The spectral radius")


def passes(model, data):
    return "All checks passed" in str(ht.diagnose(model, data))


@pytest.mark.parametrize("through_lightning", [False, True])
def test_a_fit_that_did_not_converge_fails_until_it_does(tmp_path, through_lightning):
    events = model_p().simulate(1000, seed=0)
    model = model_p()
    options = {"log_dir": tmp_path / "logs", "logger": False} if through_lightning else {}
    assert not quiet_fit(model, events, max_passes=1, **options).converged
    ht.save(model, tmp_path / "model")
    assert not passes(model, events) and not passes(ht.load(tmp_path / "model"), events)
    assert "without converging" in ht.diagnose(model, events).loc["estimates", "message"]
    assert quiet_fit(model, events).converged and passes(model, events)


def test_the_command_does_not_pass_a_fit_that_did_not_converge(tmp_path, capsys):
    model_p().simulate(1000, seed=0).to_frame()[["time"]].to_csv(tmp_path / "events.csv", index=False)
    settings = ["trainer=cpu", "max_passes=1", "model.decay=[2.0]", "model.baseline=0.5", "model.excitation=0.5"]
    main(["fit", str(tmp_path / "events.csv"), "--out", str(tmp_path / "run"), *settings])
    assert "Take care: the checks found a fit that stopped short" in capsys.readouterr().out
    assert json.loads((tmp_path / "run/summary.json").read_text())["failed_checks"] == ["estimates"]


def test_an_explosive_fit_passes_only_if_the_events_grow():
    growing = ht.Hawkes(baseline=[1], excitation=[[[1.2]]], decay=[1]).simulate(25, seed=0)
    model = ht.Hawkes(1)
    quiet_fit(model, growing)
    assert model.spectral_radius() > 1 and ht.diagnose(model, growing).loc["estimates", "passed"]

    steady = model_p().simulate(1000, seed=0)
    model = ht.Hawkes(excitation=[[[1.01]]], fixed="excitation")
    quiet_fit(model, steady)
    assert "the rate of events does not grow" in ht.diagnose(model, steady).loc["estimates", "message"]


def test_a_stored_model_with_a_decay_beyond_the_window_fails(tmp_path):
    events = ht.Poisson(baseline=[2]).simulate(300, seed=0)
    ht.save(ht.Hawkes(baseline=[2], excitation=[[[0.5]]], decay=[1e-6]), tmp_path / "model")
    assert not passes(ht.load(tmp_path / "model"), events)


def test_evaluate_says_why_there_is_no_accuracy():
    model = MODELS["geometric"]()
    scores = ht.evaluate(model, model.simulate(50, seed=0))
    with pytest.warns(UserWarning, match="no accuracy.*counts"):
        assert math.isnan(scores.accuracy)


def test_a_long_watch_in_small_units_overflows_nothing():
    """The alarms of 55 devices over eight months, in seconds, come to 10⁹."""
    events = model_p().simulate(500, seed=0)
    stretched = ht.Events(events.times * 1e7, end=500e7)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        chosen, plain = (ht.auto(each, progress=False) for each in (stretched, events))
        assert passes(chosen.model, stretched)
    np.testing.assert_allclose(chosen.model.estimates()["excitation"], plain.model.estimates()["excitation"], 1e-3)


def test_the_report_names_the_period_of_counts_with_no_unit(tmp_path):
    counts = MODELS["geometric"]().simulate(80, seed=0).counts.sum(1)
    rows = "".join(f"{time},{count:.0f}\n" for time, count in enumerate(counts))
    (tmp_path / "counts.csv").write_text(f"time,cases\n{rows}")
    main(["fit", str(tmp_path / "counts.csv"), "--count", "cases", "--out", str(tmp_path / "run"), "trainer=cpu"])
    assert "Over the next 1 bin, the model expects" in (tmp_path / "run/report.html").read_text(encoding="utf-8")
