"""No fit runs away in silence."""

import json
import warnings

import numpy as np
import pytest
import torch
from helpers import FAULTS, quiet_fit
from noise import KINDS, model_and_noise

import hawkestorch as ht
from hawkestorch.cli import main

AT_LIMIT = "at the limit of what the data can show"
SHAPES = "decay|exponent|offset|taper|mark_coefficient|variance|scale"
pytestmark = pytest.mark.filterwarnings(f"ignore:.*{AT_LIMIT}", "ignore:The spectral radius", "ignore:.*share their")


def fit_and_warnings(model, data, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = quiet_fit(model, data, **options)
    assert not [each for each in caught if each.category is RuntimeWarning]
    return result, " ".join(str(each.message) for each in caught)


def poisson_events(seed):
    random = np.random.default_rng(seed)
    return ht.Events(np.sort(random.uniform(0, 300, 500)), random.integers(0, 2, 500), end=300)


def rising_events():
    """The rate rises in a straight line, which the slowest decay imitates best."""
    shares = (np.arange(400) + 0.5) / 400
    return ht.Events(300 * (np.sqrt(1 + 3 * shares) - 1), end=300)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("kind", KINDS)
def test_on_noise_every_estimate_is_ordinary_or_reported(kind, seed):
    model, data = model_and_noise(kind, seed)
    result, said = fit_and_warnings(model, data)
    table = ht.summary(model, data)
    at_boundary = table["status"] == "boundary"
    assert result.converged
    assert result.log_likelihood == pytest.approx(model(data).item(), abs=1e-6)
    assert (at_boundary | (table["estimate"].abs() < 1e5)).all()
    assert model.spectral_radius() < 1 or "explosive" in said
    if (at_boundary & table.index.str.contains(SHAPES)).any():
        assert AT_LIMIT in said
        assert not ht.diagnose(model, data).loc["estimates", "passed"]


def test_no_decay_is_slower_than_the_window():
    for seed in range(40):
        model = ht.Hawkes(2)
        quiet_fit(model, poisson_events(seed))
        assert model.estimates()["decay"][0] * 300 > 1 - 1e-9
        assert model.spectral_radius() < 1


@pytest.mark.parametrize(
    ("optimizer", "options"),
    [
        ("newton", {}),
        ("newton", {"decay": [1e-9]}),
        ("lbfgs", {}),
        ("adam", {}),
        ("auto", {"backend": "torch"}),
        ("auto", {"dtype": torch.float32, "per_pair": True}),
        ("auto", {"response": "rectified", "decay": [0.01]}),
        ("lbfgs", {"response": "rectified", "decay": [0.01]}),
    ],
    ids=str,
)
def test_every_optimiser_stops_at_the_same_limit(optimizer, options):
    events = rising_events()
    model = ht.Hawkes(1, **options)
    result, said = fit_and_warnings(model, events, optimizer=optimizer)
    held = quiet_fit(ht.Hawkes(decay=[1 / 300], fixed="decay"), events)
    assert result.converged and AT_LIMIT in said
    assert model.estimates()["decay"].item() == pytest.approx(1 / 300, rel=1e-6)
    assert result.log_likelihood == pytest.approx(held.log_likelihood, abs=2e-3)
    assert ht.standard_errors(model, events).status["decay"].item() == "boundary"


@pytest.mark.parametrize("optimizer", ["newton", "lbfgs"])
def test_the_history_of_counts_lengthens_their_limit(optimizer):
    bins = np.arange(60)
    zigzag = 100 + bins + 30 * (-1) ** bins  # a rise that no quick decay can follow
    counts = ht.Counts(zigzag[:, None]).window(10, 60)
    model = ht.DiscreteHawkes(1, decay=0.02)
    assert AT_LIMIT in fit_and_warnings(model, counts, optimizer=optimizer)[1]
    assert model.estimates()["decay"] == pytest.approx(1 - np.exp(-1 / 60))


def test_equal_marks_have_no_coefficient():
    times = ht.Hawkes(baseline=[1], excitation=0.5, decay=2).simulate(100, seed=0).times
    model = ht.Hawkes(mark_effect="exponential")
    with pytest.warns(UserWarning, match="All the marks are equal"):
        quiet_fit(model, ht.Events(times, end=100, marks=np.full(len(times), 4.2)))
    assert model.estimates()["mark_coefficient"] == 0


def test_a_held_decay_has_no_limit():
    model = ht.Hawkes(decay=[1e-4], fixed="decay")
    assert AT_LIMIT not in fit_and_warnings(model, rising_events())[1]
    assert model.estimates()["decay"][0] == 1e-4


def test_a_decay_without_links_is_not_reported():
    events = ht.Events(np.arange(1.0, 301), end=300.5).window(100.5, 300.5)
    model = ht.Hawkes(1)
    said = fit_and_warnings(model, events, penalty=ht.penalties.PerLink())[1]
    assert model.spectral_radius() == 0 and not said
    assert ht.diagnose(model, events).loc["estimates", "passed"]


def test_many_short_sequences_show_a_decay_that_is_slower_than_each():
    truth = ht.Hawkes(baseline=[1], excitation=[[[8.0]]], decay=[0.5])
    events = ht.Events.stack([truth.simulate(1, seed=seed) for seed in range(3000)])
    model = ht.Hawkes(1)
    assert AT_LIMIT not in fit_and_warnings(model, events)[1]
    error = ht.standard_errors(model, events)["decay"][0]
    assert error < 0.15 and model.estimates()["decay"][0] == pytest.approx(0.5, abs=3 * error)


def test_rounded_times_with_marks_give_a_finite_fit_that_does_not_pass(tmp_path, capsys):
    options = ["--node", "node", "--mark", "mark", "--start", "0", "--end", "300"]
    main(["fit", str(FAULTS / "marks_rounded.csv"), *options, "--out", str(tmp_path / "run"), "trainer=cpu"])
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    report = (tmp_path / "run/report.html").read_text(encoding="utf-8")
    assert summary["converged"]
    assert 0 < summary["log_likelihood"] - summary["poisson_log_likelihood"] < 20
    assert "estimates" in summary["failed_checks"]
    assert AT_LIMIT in report and "All checks passed" not in report + capsys.readouterr().out
    assert "boundary" in (tmp_path / "run/mark_coefficient.csv").read_text()


@pytest.mark.parametrize("source", ["file", "simulated"])
def test_the_exponent_of_a_catalog_with_no_tail_ends_at_its_limit(source):
    if source == "file":
        catalog = ht.read_events(FAULTS / "float32_magnitudes.parquet", mark="mag")
    else:
        catalog = ht.ETAS(1, 0.02, 0.02, 1.25, 1.2, mark_reference=3, max_mark=7).simulate(100, seed=2)
    model = ht.ETAS()
    with pytest.warns(UserWarning, match=f"exponent is {AT_LIMIT}"):
        assert quiet_fit(model, catalog).converged
    table = ht.summary(model, catalog)
    assert table.loc["exponent", "estimate"] == pytest.approx(5)
    assert table.loc["productivity", "estimate"] < 1e5
    assert list(table.index[table["status"] == "boundary"]) == ["productivity", "exponent"]


def test_summary_takes_a_model_that_ran_away():
    catalog = ht.read_events(FAULTS / "float32_magnitudes.parquet", mark="mag")
    model = ht.ETAS(2, 1e200, 110, 99.9999, 1, mark_reference=3)
    table = ht.summary(model, catalog)
    assert table.loc["exponent", "status"] == "boundary"
    assert table["standard_error"].drop("baseline[0]").isna().all()


def test_a_reference_far_from_the_marks_is_warned_of():
    random = np.random.default_rng(0)
    events = ht.Events(random.uniform(0, 100, 200), end=100, marks=100 + random.uniform(0, 2, 200))
    with pytest.warns(UserWarning, match="mark_reference .0. is far from the marks"):
        ht.fit(ht.Hawkes(mark_effect="exponential", mark_reference=0), events, progress=False)
