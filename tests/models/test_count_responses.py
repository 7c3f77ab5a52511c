"""Counts with a response, which have a signed weight at each lag."""

import numpy as np
import pytest
import scipy.stats
import torch
from helpers import quiet_fit

import hawkestorch as ht

WEIGHTS = np.array([[[-0.8, 0.05, -0.05], [0.1, -0.2, 0.0]], [[-0.15, 0.05, -0.1], [-0.5, -0.2, 0.05]]])
STIMULUS = np.random.default_rng(0).uniform(-1.5, 1.5, (4000, 2))
FORMULAS = {
    "exponential": lambda baseline, excited: baseline * np.exp(excited),
    "softplus": lambda baseline, excited: np.log1p(np.exp(baseline + excited)),
    "rectified": lambda baseline, excited: np.maximum(baseline + excited, 0),
}
every_response = pytest.mark.parametrize("response", FORMULAS)


def driven(**values):
    return ht.baselines.LogLinear(np.arange(len(STIMULUS)), STIMULUS, **values)


def truth(response, **options):
    baseline = driven(level=[1.2, 0.8], coefficients=[[0.5, 0.0], [-0.3, 0.4]])
    return ht.HistogramHawkes(baseline=baseline, excitation=WEIGHTS, response=response, **options)


def lagged(counts):
    """`[bins, source, lag − 1]`."""
    return np.stack([np.vstack([0 * counts[:lag], counts[:-lag]]) for lag in (1, 2, 3)], 2)


def literal_rates(response, counts):
    baseline = [1.2, 0.8] * np.exp(STIMULUS[: len(counts)] @ np.array([[0.5, 0.0], [-0.3, 0.4]]).T)
    return FORMULAS[response](baseline, np.einsum("pql,tql->tp", WEIGHTS, lagged(counts)))


@every_response
def test_rates_and_likelihoods_follow_the_formula(response, tmp_path):
    model = truth(response)
    data = model.simulate(60, seed=0)
    rates = literal_rates(response, data.counts)
    np.testing.assert_allclose(model.intensity(data, np.arange(60)), rates, rtol=1e-9, atol=1e-12)
    terms = scipy.stats.poisson.logpmf(data.counts, rates)
    assert model(data.window(7)).item() == pytest.approx(terms[7:].sum(), rel=1e-10)
    np.testing.assert_allclose(ht.evaluate(model, data).by_node, terms.sum(0), rtol=1e-10)
    spread = scipy.stats.nbinom.logpmf(data.counts, 2, 2 / (2 + rates)).sum()
    assert truth(response, overdispersion=0.5)(data).item() == pytest.approx(spread, rel=1e-10)
    stream = ht.Stream(model, data.window(0, 7))
    stream.update(data.counts[7:])
    assert stream.log_likelihood == pytest.approx(terms[7:].sum(), rel=1e-10)
    ht.save(model, tmp_path / "model")
    assert ht.load(tmp_path / "model")(data).item() == model(data).item()
    np.testing.assert_array_equal(
        model.influence([0, 2, 4]), [0 * WEIGHTS[..., 0], WEIGHTS[..., 1], 0 * WEIGHTS[..., 0]]
    )


def test_the_exponential_response_is_a_poisson_regression():
    data = truth("exponential").simulate(4000, seed=0)
    model = ht.HistogramHawkes(2, 3, response="exponential", baseline=driven())
    result = quiet_fit(model, data)
    estimates = model.estimates()
    errors = ht.standard_errors(model, data)
    columns = np.column_stack([np.ones(4000), STIMULUS, lagged(data.counts).reshape(4000, -1)])
    best = 0.0
    for node, counts in enumerate(data.counts.T):
        values = np.zeros(columns.shape[1])
        for _ in range(20):  # iteratively reweighted least squares
            rates = np.exp(columns @ values)
            information = columns.T * rates @ columns
            values += np.linalg.solve(information, columns.T @ (counts - rates))
        best += scipy.stats.poisson.logpmf(counts, rates).sum()
        deviations = np.sqrt(np.linalg.inv(information).diagonal())
        np.testing.assert_allclose(estimates["excitation"][node].ravel(), values[3:], atol=1e-6)
        np.testing.assert_allclose(estimates["baseline.coefficients"][node], values[1:3], atol=1e-6)
        np.testing.assert_allclose(errors["excitation"][node].ravel(), deviations[3:], rtol=1e-3)
    assert result.converged and result.log_likelihood == pytest.approx(best, rel=1e-11)


@pytest.mark.parametrize(
    "options",
    [
        lambda: {"baseline": driven(shared=True), "overdispersion": True},
        lambda: {"baseline": ht.baselines.Periodic(5, 5), "excitation": ht.excitations.Masked([[1, 0], [1, 1]])},
        lambda: {"profile": [0.9, 1.1], "dtype": torch.float32},
    ],
)
def test_large_counts_take_few_passes(options, monkeypatch):
    baseline = driven(level=[60, 40], coefficients=[[0.2, 0.0], [0.1, 0.1]])
    large = ht.HistogramHawkes(baseline=baseline, excitation=WEIGHTS / 50, response="exponential", overdispersion=0.01)
    counts = large.simulate(500, seed=0).counts
    counts[100:120, 0] = np.nan
    data = ht.Counts(counts)
    result = quiet_fit(ht.HistogramHawkes(2, 3, response="exponential", **options()), data)
    monkeypatch.setattr("hawkestorch.engines.regression._MOST_VALUES", 0)
    model = ht.HistogramHawkes(2, 3, response="exponential", **options() | {"dtype": torch.float64})
    plain = quiet_fit(model, data, optimizer=ht.training.LBFGS(tolerance=1e-7))
    assert result.converged and result.passes < min(40, plain.passes)
    assert result.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-3)


@every_response
def test_a_fit_recovers_the_weights(response):
    data = truth(response).simulate(4000, seed=1)
    model = ht.HistogramHawkes(2, 3, response=response, baseline=driven())
    result = quiet_fit(model, data)
    assert result.converged and 0 < 2 * (result.log_likelihood - truth(response)(data).item()) < 42  # χ² of 18
    np.testing.assert_allclose(model.estimates()["excitation"], WEIGHTS, atol=0.1)
    assert ht.residuals(model, data).ks_pvalue.min() > 0.001


@every_response
def test_forecasts_agree_with_the_formula(response):
    model = truth(response)
    history = model.simulate(20, seed=0)
    ahead = ht.forecast(model, history, 3, paths=20_000, seed=0)
    futures = (np.vstack([history.counts, model.simulate(23, history, seed).counts]) for seed in range(200))
    rates = np.array([literal_rates(response, counts)[20:] for counts in futures])
    error = np.sqrt(rates.var(0) / 200 + rates.mean(0) / 20_000)
    assert not ahead.exact
    assert (np.abs(ahead.rate([20, 21, 22]) - rates.mean(0)) <= 4 * error).all()
    np.testing.assert_allclose(ahead.rate([20, 21, 22]).sum(0), ahead.mean)


def test_what_a_response_cannot_take_is_named():
    model = truth("exponential")
    data = model.simulate(50, seed=0)
    with pytest.raises(ValueError, match="no event has a parent"):
        ht.attribution(model, data)
    with pytest.raises(ValueError, match="and no kernel"):
        ht.HistogramHawkes(kernel=[0.5, 0.5], response="exponential")
    with pytest.raises(ValueError, match=r"excitation must have shape \[M, M, L\]"):
        ht.HistogramHawkes(2, 3, excitation=np.eye(2), response="softplus")
    with pytest.raises(ValueError, match="low-rank"):
        ht.HistogramHawkes(2, 3, excitation=ht.excitations.LowRank(1), response="softplus")
    with pytest.raises(ValueError, match="PerLink cannot be combined with a response on counts"):
        quiet_fit(model, data, penalty=ht.penalties.PerLink())
