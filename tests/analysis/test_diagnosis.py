"""`diagnose`, `auto`, and how results show themselves."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import MODELS, pair_model, quiet_fit

import hawkestorch as ht
from hawkestorch.cli import main

CHECKS = ["cycles", "trend", "overfit", "time_scales", "dispersion", "windows", "silences", "estimates"]
RATES = {
    "steady": lambda times: 30 + 0 * times,
    "daily": lambda times: 30 + 25 * np.sin(2 * np.pi * times),
    "office": lambda times: np.where((times % 7 < 5) & (times % 1 >= 9 / 24) & (times % 1 < 17 / 24), 100, 2),
    "drift": lambda times: 10 + times / 3,
    "growth": lambda times: 10 * np.exp(times / 60),
    "step": lambda times: np.where(times < 70, 40, 15),
}
disagreeing = pytest.mark.filterwarnings("ignore:Models that fit nearly as well")


def clusters(rate, offspring=0.0):
    """120 days from a Monday, and the share that was really triggered."""
    random = np.random.default_rng(0)
    times = random.uniform(0, 120, random.poisson(12_000))
    generations = [times[random.uniform(0, 100, len(times)) < RATES[rate](times)]]
    while len(generations[-1]):
        parents = generations[-1].repeat(random.poisson(offspring, len(generations[-1])))
        children = parents + random.exponential(1 / 48, len(parents))
        generations.append(children[children < 120])
    times = np.sort(np.concatenate(generations))
    return ht.Events(times, end=120, unit="days", origin="2024-01-01"), 1 - len(generations[0]) / len(times)


def share_of(model, data):
    origins = ht.attribution(model, data)
    return 1 - np.average(origins.background, weights=origins.weights)


def diagnosed(model, data):
    quiet_fit(model, data)
    found = ht.diagnose(model, data)
    assert list(found.index) == CHECKS and found["passed"].dtype == bool
    return found[~found["passed"]]


@pytest.mark.filterwarnings("ignore:The spectral radius")
@pytest.mark.parametrize(
    ("rate", "check"),
    [("daily", "cycles"), ("office", "cycles"), ("drift", "trend"), ("growth", "trend"), ("step", "trend")],
)
def test_a_rate_that_passes_for_triggering_is_found_and_corrected(rate, check):
    events, model = clusters(rate)[0], ht.Hawkes(1)
    failed = diagnosed(model, events)
    assert share_of(model, events) > 0.5 and failed.loc[check, "triggered_share"] < 0.15
    assert (
        "auto" in failed.loc[check, "message"] and f"not {share_of(model, events):.0%}" in failed.loc[check, "message"]
    )


def test_too_many_links_are_found():
    failed = diagnosed(ht.Hawkes(60), ht.Poisson(60, baseline=0.05).simulate(2000, seed=0))
    assert failed.loc["overfit", "triggered_share"] < 0.1 and "PerLink" in failed.loc["overfit", "message"]


def test_a_missed_time_scale_is_found():
    truth = ht.Hawkes(baseline=[1], excitation=0.35, decay=[0.5, 200])
    failed = diagnosed(ht.Hawkes(1), truth.simulate(3000, seed=0))
    assert failed.loc["time_scales", "triggered_share"] == pytest.approx(0.7, abs=0.06)
    assert "num_decays=2" in failed.loc["time_scales", "message"]


def test_overdispersed_counts_are_found():
    counts = ht.Counts(np.random.default_rng(0).negative_binomial(4, 0.1, (600, 2)))
    assert list(diagnosed(ht.DiscreteHawkes(2), counts).index) == ["dispersion"]


def test_windows_from_the_first_event_to_the_last_are_found():
    drawn = [pair_model().simulate(6, seed=seed) for seed in range(200)]
    cut = [
        ht.Events(each.times, each.nodes, start=each.times[0], end=each.times[-1], num_nodes=2)
        for each in drawn
        if len(each) > 1
    ]
    assert "windows" in diagnosed(ht.Hawkes(2), ht.Events.stack(cut)).index
    assert "windows" not in diagnosed(ht.Hawkes(2), ht.Events.stack(drawn)).index


@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
def test_every_model_is_checked_and_left_alone(make):
    model = make()
    data, before = model.simulate(300, seed=0), model.estimates()
    found = ht.diagnose(model, data)
    assert found["passed"].sum() >= 5  # one false alarm is possible among so many models
    np.testing.assert_equal(model.estimates(), before)


def test_right_models_seldom_fail():
    truth = ht.Hawkes(baseline=[4], excitation=0.5, decay=[10])
    drawn = [
        ht.Events(truth.simulate(60, seed=seed).times, end=60, unit="days", origin="2024-01-01") for seed in range(60)
    ]
    assert sum(len(diagnosed(ht.Hawkes(1), events)) > 0 for events in drawn) <= 3


@disagreeing
@pytest.mark.parametrize("offspring", [0, 0.5])
@pytest.mark.parametrize("rate", RATES)
def test_auto_finds_the_true_share(rate, offspring):
    events, truth = clusters(rate, offspring)
    chosen = ht.auto(events, progress=False)
    assert share_of(chosen.model, events) == pytest.approx(truth, abs=0.05 if offspring else 0.1)
    assert chosen.table["criterion"].is_monotonic_increasing and chosen.result.converged
    assert chosen.table["triggered_share"][0] == pytest.approx(share_of(chosen.model, events), abs=0.01)


def test_auto_says_when_the_data_cannot_tell():
    with pytest.warns(UserWarning, match="disagree.*act as a trend"):
        chosen = ht.auto(clusters("growth")[0], progress=False)
    assert "cannot tell them apart" in " ".join(repr(chosen).split())


def test_auto_on_independent_nodes_and_on_counts():
    events = ht.Poisson(100, baseline=0.05).simulate(2000, seed=0)
    assert share_of(ht.auto(events, progress=False).model, events) < 0.05
    counts = clusters("daily")[0].bin("1h")
    assert share_of(ht.auto(counts, progress=False).model, counts) < 0.1


@pytest.mark.filterwarnings("ignore:.*share their time")
@pytest.mark.parametrize("times", [[1.0], [1.0, 1.0, 1.0], [0.5, 1.0, 1.5]])
def test_next_to_no_data(times):
    events = ht.Events(times, end=2)
    chosen = ht.auto(events, progress=False)
    assert chosen.best.startswith("no triggering") and ht.diagnose(chosen.model, events)["passed"].all()


@disagreeing
@pytest.mark.filterwarnings("ignore:The spectral radius", "ignore:.*share their time", "ignore:.*[Ll]eft out")
@pytest.mark.parametrize(("name", "node"), [("chicago_crimes_2014", "District"), ("usgs_all_month_2021-05", "net")])
def test_auto_predicts_real_files_no_worse_than_the_default(real_data, name, node):
    events = ht.read_events(real_data / f"{name}.csv.gz", node=node, mark=False, location=False, drop_incomplete=True)
    (train, test), plain = events.split(0.8), ht.Hawkes(events.num_nodes)
    quiet_fit(plain, train)
    assert ht.auto(train, progress=False).model(test).item() > plain(test).item()


def test_a_run_leads_with_its_failures_and_auto_mends_them(tmp_path, capsys):
    clusters("daily")[0].to_frame().to_csv(tmp_path / "events.csv", index=False)
    main(["fit", str(tmp_path / "events.csv"), "--out", str(tmp_path / "plain")])
    said = " ".join(capsys.readouterr().out.split())
    assert said.index("Do not act on this") < said.index("corrected figure is") < said.index("Log-likelihood")
    summary = json.loads((tmp_path / "plain/summary.json").read_text())
    assert summary["failed_checks"] == ["cycles"] and summary["triggered_share"] > 0.5
    page = (tmp_path / "plain/report.html").read_text(encoding="utf-8")
    assert page.index("corrected figure") < page.index("<h2>")
    assert ht.load(tmp_path / "plain").estimates()["baseline"].shape == (1,)

    main(["fit", str(tmp_path / "events.csv"), "--auto", "--holdout", "0.2", "--out", str(tmp_path / "auto")])
    summary = json.loads((tmp_path / "auto/summary.json").read_text())
    assert summary["failed_checks"] == [] and summary["triggered_share"] < 0.1
    assert "daily cycle" in capsys.readouterr().out and len(pd.read_csv(tmp_path / "auto/selection.csv")) > 2


@pytest.mark.parametrize(
    "words", [["model.num_decays=2"], ["--select", "strength"], ["penalty=l1"], ["trainer.devices=2"]]
)
def test_auto_refuses_what_it_would_pass_over(words, tmp_path, capsys):
    with pytest.raises(SystemExit):
        main(["fit", "--auto", "--out", str(tmp_path / "run"), *words])
    assert "auto chooses" in capsys.readouterr().err


def test_select_warns_at_the_edge_of_its_grid():
    events = pair_model().simulate(500, seed=0)
    with pytest.warns(UserWarning, match="edge of the grid.*smaller"):
        ht.select(ht.Hawkes(2), events, "strength", [100, 1000], progress=False)


def test_every_result_shows_itself_and_escapes_labels():
    drawn, model = pair_model().simulate(300, seed=0), ht.Hawkes(2)
    events = ht.Events(drawn.times, drawn.nodes, end=300, labels=["<b>x", "y"])
    results = [quiet_fit(model, events), model, ht.forecast(model, events, 5, seed=0), ht.auto(events, progress=False)]
    results += [
        ask(model, events) for ask in (ht.evaluate, ht.residuals, ht.attribution, ht.standard_errors, ht.diagnose)
    ]
    for result in results:
        assert len(repr(result).splitlines()) < 40 and "array(" not in repr(result)
        assert "<table>" in result._repr_html_() and "<b>x" not in result._repr_html_()
    assert f"{model.estimates()['decay'][0]:.3g}" in repr(model)
    table = ht.summary(model, events)
    np.testing.assert_array_equal(
        table["estimate"], np.concatenate([each.ravel() for each in model.estimates().values()])
    )
    known = table.dropna()
    assert len(known) >= 6 and ((known["low"] < known["estimate"]) & (known["estimate"] < known["high"])).all()
