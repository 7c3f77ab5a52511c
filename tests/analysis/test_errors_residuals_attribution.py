"""Standard errors, residuals, forecasts and attribution, against literal versions."""

import io

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch
from helpers import MODELS, NAMES, dense_parameters, model_p, pair_model, quiet_fit, random_parameters
from matplotlib.figure import Figure

import hawkestorch as ht
from hawkestorch import reference

structures = pytest.mark.parametrize("kind", ["dense", "per pair", "low rank", "masked"])


def awkward(model):
    """Two sequences, with ties and history."""
    drawn = [model.simulate(end, seed=seed) for seed, end in enumerate((40, 25))]
    return [
        {"times": each.times.round(1), "nodes": each.nodes, "start": start, "end": each.end}
        for each, start in zip(drawn, (10.0, 0.0), strict=True)
    ]


def stacked(sequences, model):
    return ht.Events.stack(ht.Events(**each, num_nodes=model.num_nodes) for each in sequences)


@pytest.mark.parametrize("kind", ["dense", "per pair"])
def test_standard_errors_invert_the_whole_hessian(kind):
    model = MODELS[kind]()
    events = model.simulate(700, seed=1)
    quiet_fit(model, events)
    found, errors = model.estimates(), ht.standard_errors(model, events)
    times, nodes, shapes = torch.tensor(events.times), events.nodes.astype(int), [found[name].shape for name in NAMES]
    point = torch.tensor(np.concatenate([found[name].ravel() for name in NAMES]))
    later, earlier = np.tril_indices(len(times), -1)
    near = (times[later] - times[earlier] < 30 / found["decay"].min()).numpy()
    later, earlier = torch.tensor(later[near]), earlier[near]

    def literal(x):
        mu, alpha, beta = (
            part.view(s) for part, s in zip(x.split([int(np.prod(s)) for s in shapes]), shapes, strict=True)
        )
        beta, pair = beta.expand_as(alpha), (nodes[later], nodes[earlier])
        terms = alpha[pair] * beta[pair] * torch.exp(-beta[pair] * (times[later] - times[earlier])[:, None])
        mass = alpha[:, nodes] * -torch.expm1(-beta[:, nodes] * (700 - times)[:, None])
        return mu[nodes].index_add(0, later, terms.sum(1)).log().sum() - 700 * mu.sum() - mass.sum()

    ok = np.concatenate([errors.status[name].ravel() == "ok" for name in NAMES])
    covariance = np.zeros((len(ok), len(ok)))
    covariance[np.ix_(ok, ok)] = np.linalg.inv(
        -torch.autograd.functional.hessian(literal, point).numpy()[np.ix_(ok, ok)]
    )
    ours = np.concatenate([errors[name].ravel() for name in NAMES])
    assert ok.sum() >= 9 and np.isnan(ours[~ok]).all()
    np.testing.assert_allclose(ours[ok], np.sqrt(covariance.diagonal()[ok]), rtol=1e-5)
    link = ht.attribution(model, events).links().query("source == 0 and target == 1").iloc[0]
    own = 2 + 2 * model.num_decays + np.arange(model.num_decays)
    assert link.high - link.strength == pytest.approx(1.959964 * np.sqrt(covariance[np.ix_(own, own)].sum()), rel=1e-5)


def test_a_poisson_rates_standard_error():
    model, events = ht.Poisson(), ht.Events(np.arange(25.0), end=50)
    quiet_fit(model, events)
    errors = ht.standard_errors(model, events)
    assert errors["baseline"] == pytest.approx([0.1], rel=1e-6)
    assert np.ravel(errors.interval("baseline", 0.9)) == pytest.approx([0.5 - 0.164485, 0.5 + 0.164485], abs=1e-5)


def test_meaningless_errors_are_named_instead():
    regular, model = ht.Events(np.arange(200.0), end=200), ht.Hawkes(decay=[5])
    quiet_fit(model, regular)
    status = ht.standard_errors(model, regular).status
    assert [status[name].item() for name in NAMES] == ["ok", "boundary", "unidentified"]

    events, twins = model_p().simulate(2000, seed=0), ht.Hawkes(decay=[2, 2], fixed=["decay"])
    quiet_fit(twins, events)
    errors = ht.standard_errors(twins, events)
    assert [set(errors.status[name].ravel()) for name in NAMES] == [{"ok"}, {"unidentified"}, {"fixed"}]
    assert np.isnan(errors["excitation"]).all()
    quiet_fit(single := ht.Hawkes(decay=[2], fixed=["decay"]), events)
    assert errors["baseline"] == pytest.approx(ht.standard_errors(single, events)["baseline"], rel=1e-4)


@structures
def test_residuals_are_the_literal_integrals(kind, monkeypatch):
    model = MODELS[kind]()
    sequences, parameters, expected = awkward(model), dense_parameters(model), []
    elapsed, last = np.zeros((2, model.num_nodes))
    for each in sequences:
        for time, node in zip(each["times"], each["nodes"], strict=True):
            if time >= each["start"]:
                now = elapsed + reference.compensator(each["times"], each["nodes"], *parameters, each["start"], time)
                expected.append(now[node] - last[node])
                last[node] = now[node]
        elapsed = elapsed + reference.compensator(each["times"], each["nodes"], *parameters, each["start"], each["end"])
    for edges in 1, 1000:
        monkeypatch.setattr("hawkestorch.engines.events._EDGES", edges)
        found = ht.residuals(model, stacked(sequences, model))
        np.testing.assert_allclose(found.gaps, expected, atol=1e-10)
        np.testing.assert_allclose(found.expected, elapsed)
    assert found.ks_pvalue[1] == pytest.approx(scipy.stats.kstest(found.gaps[found.nodes == 1], "expon").pvalue)


@pytest.mark.parametrize("gap", [0.03, 100], ids=["busy", "sparse"])
def test_residuals_and_rates_of_a_wide_model(gap):
    random = np.random.default_rng(0)
    times, nodes = random.exponential(gap, 300).cumsum(), random.integers(0, 130, 300)
    parameters = random_parameters(random, 130, 2)
    events = ht.Events(times, nodes, end=times[-1], num_nodes=130)
    model = ht.Hawkes(**dict(zip(NAMES, parameters, strict=True)))
    clocks = np.array([reference.compensator(times, nodes, *parameters, 0, time) for time in times])
    found = ht.residuals(model, events)
    for node in set(nodes):
        np.testing.assert_allclose(found.gaps[nodes == node].cumsum(), clocks[nodes == node, node], rtol=1e-9)
    rates = model.intensity(events, times)[np.arange(300), nodes]
    np.testing.assert_allclose(ht.attribution(model, events).background, parameters[0][nodes] / rates, rtol=1e-9)


def test_residuals_accept_many_short_sequences_and_reject_a_wrong_model():
    events = ht.Events.stack(model_p().simulate(2, seed=seed) for seed in range(2000))
    assert ht.residuals(model_p(), events).ks_pvalue[0] > 0.001
    assert ht.residuals(ht.Poisson(baseline=[len(events) / 4000]), events).ks_pvalue[0] < 1e-6


@structures
def test_attribution_is_the_literal_shares(kind):
    model = MODELS[kind]()
    sequences, (baseline, excitation, decay) = awkward(model), dense_parameters(model)
    decay, events = np.broadcast_to(decay, excitation.shape), stacked(sequences, model)
    found, position, shares = ht.attribution(model, events), 0, []
    for each in sequences:
        times, nodes, first = each["times"], each["nodes"], position
        history = int((times < each["start"]).sum())
        for time, node in zip(times[history:], nodes[history:], strict=True):
            lags, speeds = (time - times[times < time])[:, None], decay[node, nodes[times < time]]
            parts = (excitation[node, nodes[times < time]] * speeds * np.exp(-speeds * lags)).sum(1)
            rate = baseline[node] + parts.sum()
            shares.append(np.bincount(nodes[times < time], parts, model.num_nodes) / rate)
            assert found.background[position] == pytest.approx(baseline[node] / rate)
            assert found.parent_probability[position] == pytest.approx(parts.max(initial=baseline[node]) / rate)
            if (parent := found.parent[position]) >= 0:
                assert parts[parent - first + history] == pytest.approx(parts.max())
            else:
                assert parent == (-1 if baseline[node] >= parts.max(initial=0) else -2)
            position += 1
    np.testing.assert_allclose(found.by_source(), shares, atol=1e-12)
    np.testing.assert_allclose(found.by_source([7, 2, 7]), np.array(shares)[[7, 2, 7]], atol=1e-12)
    by_target = [np.mean(np.array(shares)[events.nodes == node], 0) for node in range(model.num_nodes)]
    np.testing.assert_allclose(found.shares, by_target, atol=1e-12)
    series = sum(np.linalg.matrix_power(excitation.sum(2), power) for power in range(1, 200))
    np.testing.assert_allclose(found.total_effects(), series, atol=1e-12)


def test_the_table_of_links():
    model = MODELS["dense"]()
    links = ht.attribution(model, model.simulate(5, seed=0)).links(level=None, top=2)
    assert links[["source", "target"]].to_numpy().tolist()[0] == [0, 1] and len(links) == 2
    assert links.iloc[0][["strength", "mean_delay"]].tolist() == pytest.approx([0.4, (0.1 / 0.7 + 0.3 / 9) / 0.4])


@structures
def test_the_closed_form_mean_agrees_with_the_paths(kind):
    model = MODELS[kind]()
    history = ht.Events([8, 9.5, 9.9, 10, 10], [0, 1, 0, 0, 1], end=10)
    for events in history, ht.Events.stack([history, ht.Events([3.9], [1], end=4)]):
        ahead = ht.forecast(model, events, 1.5, paths=40_000, seed=0)
        assert ahead.exact and (np.abs(ahead.counts.mean(0) - ahead.mean) < 4 * ahead.counts.std(0) / 200).all()
    assert ht.forecast(model, history, 1e4, paths=1).mean / 1e4 == pytest.approx(model.stationary_rate(), rel=2e-3)


@pytest.mark.parametrize("kind", ["per pair", "fourier"])
def test_waits_follow_the_exact_law_past_the_horizon(kind):
    model, history = MODELS[kind](), ht.Events([9.5, 9.9], [1, 0], end=10)
    waits = ht.forecast(model, history, 0.2, paths=3000, seed=0).waits
    grid = np.linspace(0, 40, 40_001)
    rates = model.intensity(history, 10 + (grid[1:] + grid[:-1]) / 2).sum(1)
    law = -np.expm1(-np.concatenate([[0], rates.cumsum() * 1e-3]))
    assert (waits > 0.2).mean() > 0.5 and scipy.stats.kstest(waits, lambda t: np.interp(t, grid, law)).pvalue > 0.001


def test_a_forecast_has_dates_labels_quantiles_and_paths():
    history = ht.Events([1, 2], ["a", "b"], end=2, unit="days", origin="2024-01-01")
    ahead = ht.forecast(pair_model(), history, 30, paths=200, seed=0)
    table = ahead.to_frame(0.8)
    assert table["node"].tolist() == ["a", "b"] and table["end"][0] == pd.Timestamp("2024-02-02")
    assert ((ahead.counts <= ahead.quantile(0.9)).mean(0) >= 0.9).all() and (table["high"] == ahead.quantile(0.9)).all()
    np.testing.assert_array_equal(np.bincount(ahead.path(7).nodes), ahead.counts[7])
    assert ahead.path(7).times[0] - 2 == pytest.approx(ahead.waits[7])


def test_questions_with_no_answer_are_refused():
    explosive, history = ht.Hawkes(baseline=[1], excitation=[[[2.0]]]), ht.Events([1], end=2)
    with pytest.raises(ValueError, match="explosive.*total effects"):
        ht.attribution(explosive, history).total_effects()
    with pytest.raises(ValueError, match="limit of 10,000 events.*explosive"):
        ht.forecast(explosive, history, 100, max_events=10_000)
    with pytest.raises(ValueError, match="horizon must be above 0"):
        ht.forecast(model_p(), history, -1)


def test_scores():
    train, test = ht.Events([1, 2, 4, 8], end=10).split(0.5)
    scores = ht.evaluate(model_p(), train)
    assert (scores.log_likelihood, scores.num_parameters) == (pytest.approx(-5.730074803866889), 3)
    assert [scores.aic, scores.bic] == pytest.approx([11.460149607733778 + 6, 11.460149607733778 + 3 * np.log(3)])
    assert ht.evaluate(model_p(), test, train=train).poisson_log_likelihood == pytest.approx(np.log(0.6) - 3)


@pytest.mark.parametrize("nodes", [1, 3, 1000])
def test_plots_draw_with_few_legible_labels(nodes):
    labels = [rf"$\bad{{{node}$" for node in range(nodes)]
    model = ht.Hawkes(nodes, baseline=1 / nodes, excitation=0.5 / nodes, decay=2)
    drawn = model.simulate(200, seed=0)
    events = ht.Events(drawn.times, drawn.nodes, end=200, labels=labels, unit="hours", origin="2024-01-01")
    model.engine.adopt(events)
    calls = {
        "events": [events],
        "intensity": [model, events],
        "excitation": [model],
        "kernels": [model],
        "baseline": [model, 0, 200],
        "qq": [ht.residuals(model, events)],
        "forecast": [ht.forecast(model, events, 10, seed=0)],
        "backtest": [ht.backtest(model, events, 20, paths=20)],
        "cumulative": [model, events],
        "correlogram": [events, model],
        "network": [model, events],
    }
    others = {"trace", "waiting_times", "intensity_map", "magnitudes", "magnitude_counts", "omori", "epicentres"}
    assert calls.keys() == set(ht.plots.__all__) - others - {"reproduction"}  # which have tests of their own
    for name, arguments in calls.items():
        ax = (figure := Figure()).subplots()
        assert getattr(ht.plots, name)(*arguments, ax=ax) is ax and ax.has_data()
        figure.savefig(io.BytesIO(), format="png")  # math text would raise here
        assert len(ax.get_yticklabels()) <= 30 and (ax.get_legend() is None or len(ax.get_legend().texts) <= 7)
