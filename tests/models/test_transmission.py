"""Counts whose triggering rises and falls."""

import numpy as np
import pytest
import scipy.stats
import torch
from helpers import HOLES, MODELS, low_rank, quiet_fit, without

import hawkestorch as ht
from hawkestorch.data.views import record_of

CURVES = {
    "steps": lambda: ht.baselines.Piecewise([6, 12.5], [[1.4, 0.5, 1.0]]),
    "covariates": lambda: ht.baselines.LogLinear([0, 5, 9], [[1.0], [-1.0], [0.3]], coefficients=[[0.4]]),
    "product": lambda: ht.baselines.Periodic(4, 2, [[0.6, 1.2]]) * ht.baselines.Trend(1, True, [0, 20], [1], [0.3]),
    "walk": lambda: ht.baselines.Walk(window=[2, 16], changes=[0.3, -0.8, 0.2, 0.4]),
}
KINDS = "geometric", "geometric, all, overdispersed", "geometric, parts", "histogram", "histogram, overdispersed"


def means_in_bins(curve, size):
    """By the midpoint rule, on a grid that has every jump."""
    times = (np.arange(size * 2000) + 0.5) / 2000
    return curve.on_arrays(curve.rate, times, 0).reshape(size, -1).mean(1)


def literal_rates(kind, factors, data):
    """The same model with no transmission gives the sum over the past, and with no past the background."""
    plain = MODELS[kind]()
    bins = np.arange(len(data))
    nothing = ht.Counts(np.zeros((len(data), 2)))
    background = plain.intensity(nothing, bins)
    return background + factors[:, None] * (plain.intensity(data, bins) - background)


@pytest.mark.parametrize("curve", CURVES)
@pytest.mark.parametrize("kind", KINDS)
def test_the_factor_multiplies_the_excitation_in_the_offsprings_bin(kind, curve, tmp_path):
    model = MODELS[kind](transmission=CURVES[curve]())
    data, _ = without(model.simulate(20, seed=0), HOLES)
    model.transmission_window.assign([0, 20])
    factors = means_in_bins(model.transmission, 20)
    rates = literal_rates(kind, factors / factors.mean(), data)
    np.testing.assert_allclose(model.intensity(data, np.arange(20)), rates, rtol=1e-8)
    law = scipy.stats.poisson(rates)
    if model.overdispersion is not None:
        shapes = 1 / model.estimates()["overdispersion"]
        law = scipy.stats.nbinom(shapes, shapes / (shapes + rates))
    terms = np.nan_to_num(law.logpmf(data.counts))
    assert model(data).item() == pytest.approx(terms.sum(), rel=1e-8)
    np.testing.assert_allclose(ht.evaluate(model, data).by_node, terms.sum(0), rtol=1e-8)
    origins = ht.attribution(model, data)
    background = literal_rates(kind, np.zeros(20), data)
    np.testing.assert_allclose(origins.background, (background / rates)[origins.bins, origins.nodes], rtol=1e-8)
    ht.save(model, tmp_path / "model")
    assert ht.load(tmp_path / "model")(data).item() == model(data).item()
    assert model.float()(data).item() == pytest.approx(terms.sum(), rel=1e-5)


@pytest.mark.parametrize("curve", CURVES)
def test_gradients_in_blocks_and_ranks(curve, monkeypatch):
    monkeypatch.setattr("hawkestorch.ops.every_bin._BLOCK_ENTRIES", 20)
    model = MODELS["geometric"](transmission=CURVES[curve]())
    model.transmission_window.assign([3, 30])
    data = model.simulate(30, seed=0).window(3)
    engine = model.engine
    sum(engine.log_likelihood(engine.shard(record_of(data), rank, 3)) for rank in range(3)).backward()
    for parameter in model.parameters():
        direction = torch.tensor(np.random.default_rng(0).normal(size=parameter.shape))
        parameter.data += 1e-6 * direction
        above = model(data).item()
        parameter.data -= 2e-6 * direction
        slope = (above - model(data).item()) / 2e-6
        parameter.data += 1e-6 * direction
        assert (parameter.grad * direction).sum().item() == pytest.approx(slope, rel=1e-5, abs=1e-7)


def test_a_fit_finds_the_steps_and_holds_their_mean_at_one():
    truth = MODELS["histogram"](transmission=ht.baselines.Piecewise([1000], [[1.6, 0.7]]))
    data = truth.simulate(3000, seed=0)
    model = ht.HistogramHawkes(2, 3, transmission=ht.baselines.Piecewise([1000, 5000]))
    result = quiet_fit(model, data)
    assert result.converged and result.log_likelihood == pytest.approx(model(data).item())
    assert result.log_likelihood > truth(data).item()
    rates = model.estimates()["transmission.rates"][0]
    assert rates @ [1 / 3, 2 / 3, 0] == pytest.approx(1)
    errors = ht.standard_errors(model, data)
    assert errors.status["transmission.rates"].tolist() == [["fixed", "ok", "unidentified"]]
    assert abs(rates[1] - rates[0] * 0.7 / 1.6) < 3 * errors["transmission.rates"][0, 1] < 0.2
    assert (np.abs(model.estimates()["excitation"] - truth.estimates()["excitation"]) < 4 * errors["excitation"]).all()
    assert ht.residuals(model, data).ks_pvalue.min() > 0.001


def test_forecasts_and_streams_follow_the_curve():
    model = MODELS["histogram"](transmission=CURVES["steps"](), excitation=low_rank())
    data = model.simulate(20, seed=0)
    history = data.window(0, 10)
    ahead = ht.forecast(model, history, 5, paths=20_000, seed=0)
    counts = history.counts
    for time in range(10, 15):
        counts = np.vstack([counts, model.intensity(ht.Counts(counts), [time])])
    assert ahead.exact and ahead.mean == pytest.approx(counts[10:].sum(0), rel=1e-10)
    assert (np.abs(ahead.counts.mean(0) - ahead.mean) < 4 * ahead.counts.std(0) / 20_000**0.5).all()
    stream = ht.Stream(model, history)
    stream.update(data.counts[10:])
    assert stream.log_likelihood == pytest.approx(model(data.window(10)).item(), rel=1e-10)


def test_a_graph_at_one_lag_has_only_its_strengths_to_learn(tmp_path):
    data = MODELS["histogram"]().simulate(300, seed=0)
    graph = ht.excitations.Graph([[0, 1], [1, 0]])
    model = ht.HistogramHawkes(2, 1, excitation=graph, transmission=ht.baselines.Trend(1))
    quiet_fit(model, data)
    assert sum(each.numel() for each in model.parameters()) == 2 + 2 + 2
    assert (
        ht.summary(model, data, derived=True).filter(regex="excitation|_ratio", axis=0)["status"] == "ok"
    ).sum() == 3
    ht.save(model, tmp_path / "model")
    assert ht.load(tmp_path / "model")(data).item() == model(data).item()


def test_what_a_transmission_cannot_take_is_named():
    with pytest.raises(TypeError, match="transmission must be a baseline"):
        ht.DiscreteHawkes(2, transmission=[1.0, 2.0])
    with pytest.raises(ValueError, match="one curve for all nodes"):
        ht.DiscreteHawkes(2, transmission=ht.baselines.Piecewise([5], np.ones((2, 2))))
    model = MODELS["geometric"](transmission=CURVES["steps"]())
    data = model.simulate(30, seed=0)
    with pytest.raises(ValueError, match="transmission.*final size"):
        ht.forecast(model, data, np.inf)
    with pytest.raises(ValueError, match="PerLink cannot be combined with a transmission"):
        quiet_fit(model, data, penalty=ht.penalties.PerLink())
