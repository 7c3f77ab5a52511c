"""`PerLink` and the `Seasonal` baseline."""

import itertools

import numpy as np
import pytest
import torch
from helpers import quiet_fit

import hawkestorch as ht

Seasonal, PerLink = ht.baselines.Seasonal, ht.penalties.PerLink
CHAIN = np.array([[0.4, 0, 0], [0.5, 0, 0], [0, 0.3, 0.2]])
KINDS = {
    "one decay": (lambda: ht.Hawkes(baseline=0.3, excitation=CHAIN[:, :, None], decay=[2]), lambda: ht.Hawkes(3)),
    "two decays": (
        lambda: ht.Hawkes(baseline=0.3, excitation=CHAIN[:, :, None] * [0.5, 0.5], decay=[1, 30]),
        lambda: ht.Hawkes(3, 2),
    ),
    "power law": (
        lambda: ht.Hawkes(baseline=0.3, excitation=CHAIN[:, :, None], kernel=ht.kernels.PowerLaw(0.1, 2.2)),
        lambda: ht.Hawkes(3, kernel=ht.kernels.PowerLaw()),
    ),
    "geometric": (lambda: ht.DiscreteHawkes(baseline=0.3, excitation=CHAIN, decay=0.5), lambda: ht.DiscreteHawkes(3)),
    "histogram": (
        lambda: ht.DiscreteHawkes(baseline=0.3, excitation=CHAIN, decay=0.7),
        lambda: ht.HistogramHawkes(3, max_lag=4),
    ),
}


def links_of(model):
    return model.estimates()["excitation"].reshape(model.num_nodes, model.num_nodes, -1).sum(2)


@pytest.mark.parametrize("kind", KINDS)
def test_the_true_links_are_kept_unshrunk(kind):
    truth, model = (make() for make in KINDS[kind])
    data = truth.simulate(6000, seed=0)
    assert quiet_fit(model, data, penalty=PerLink(8)).converged
    np.testing.assert_array_equal(links_of(model) > 0, CHAIN > 0)
    np.testing.assert_allclose(links_of(model), CHAIN, atol=0.07)


def test_the_choice_is_the_best_of_all_masks():
    """Targets are independent once the decay is held, so each mask is tried on all of them at once."""
    weak = np.random.default_rng(0).uniform(0, 0.2, (3, 3, 1))
    events = ht.Hawkes(baseline=0.3, excitation=weak, decay=[2]).simulate(600, seed=0)
    scores = []
    for row in itertools.product([0, 1], repeat=3):
        masked = ht.Hawkes(3, excitation=ht.excitations.Masked([row] * 3), decay=[2], fixed=["decay"])
        model = masked if any(row) else ht.Poisson(3)
        quiet_fit(model, events)
        scores.append(ht.evaluate(model, events).by_node - 3 * sum(row))
    model = ht.Hawkes(3, decay=[2], fixed=["decay"])
    result = quiet_fit(model, events, penalty=PerLink(3))
    kept = np.count_nonzero(links_of(model))
    assert 0 < kept < 9 and PerLink(3)(model).item() == 3 * kept
    assert result.log_likelihood - 3 * kept == pytest.approx(np.max(scores, 0).sum(), abs=1e-3)


def test_independent_nodes_get_next_to_no_links():
    events, model = ht.Poisson(100, baseline=0.05).simulate(2000, seed=0), ht.Hawkes(100)
    quiet_fit(model, events, penalty=PerLink())
    assert np.count_nonzero(links_of(model)) <= 15  # the price allows five on average
    assert ht.attribution(model, events).background.mean() > 0.95


@pytest.mark.filterwarnings("ignore:The fit stopped")
def test_a_priced_fit_resumes(tmp_path):
    events, options = KINDS["two decays"][0]().simulate(1000, seed=0), {"penalty": PerLink(), "logger": False}
    whole, model = ht.Hawkes(3, 2), ht.Hawkes(3, 2)
    expected = quiet_fit(whole, events, penalty=PerLink())
    quiet_fit(ht.Hawkes(3, 2), events, max_passes=2, log_dir=tmp_path, **options)
    result = quiet_fit(model, events, resume=True, log_dir=tmp_path, **options)
    assert result.converged and result.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-3)
    np.testing.assert_array_equal(links_of(model) > 0, links_of(whole) > 0)


@pytest.mark.parametrize("options", [{"per_pair": True}, {"excitation": ht.excitations.LowRank(1)}])
def test_a_model_whose_links_cannot_be_priced_is_refused(options):
    with pytest.raises(ValueError, match="PerLink"):
        quiet_fit(ht.Hawkes(3, **options), KINDS["one decay"][0]().simulate(100, seed=0), penalty=PerLink())


def dated(times, nodes, end):
    return ht.Events(times, nodes, end=end, num_nodes=2, unit="days", origin="2024-01-01")


@pytest.mark.parametrize("by_node", [None, "day", "week"])
def test_a_seasonal_baseline_integrates_saves_and_simulates(by_node, tmp_path):
    random = np.random.default_rng(0)
    model = ht.Poisson(2, baseline=Seasonal(day=4, week=7, by_node=by_node))
    times = np.sort(28 * random.random(2000) ** 1.2)
    times = times[random.random(2000) < 0.3 + 0.7 * (times % 1 > 0.5)]
    events = dated(times, random.integers(2, size=len(times)), 28)
    assert quiet_fit(model, events).converged
    rates = model.intensity(events, np.arange(0.125, 28, 0.25))
    np.testing.assert_allclose(rates.sum(0) / 4, np.bincount(events.nodes), rtol=1e-3)
    np.testing.assert_allclose(rates.mean(0), model.stationary_rate(), rtol=1e-9)
    literal = np.log(rates[(times * 4).astype(int), events.nodes]).sum() - rates.sum() / 4
    assert model(events).item() == pytest.approx(literal, rel=1e-10)
    ht.save(model, tmp_path / "model")
    again = ht.load(tmp_path / "model")
    assert torch.equal(again(events), model(events))
    drawn = again.simulate(280, seed=0)
    assert np.mean(drawn.times % 1 > 0.5) == pytest.approx(np.mean(times % 1 > 0.5), abs=0.02)


def test_newton_fits_a_seasonal_baseline_as_well_as_lbfgs():
    drawn = ht.Hawkes(baseline=ht.baselines.Periodic(1, 2, [[1, 6], [2, 9]]), excitation=0.2, decay=[20]).simulate(
        150, seed=0
    )
    events = dated(drawn.times, drawn.nodes, 150)
    fits = [
        quiet_fit(ht.Hawkes(2, baseline=Seasonal(day=6, week=7, trend=2), decay=[10]), events, optimizer=name)
        for name in ("newton", "lbfgs")
    ]
    assert fits[0].converged and fits[0].log_likelihood == pytest.approx(fits[1].log_likelihood, abs=0.01)
