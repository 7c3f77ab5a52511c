"""One contract for every kind of model."""

import copy
import pickle

import numpy as np
import pytest
import scipy.stats
import torch
from helpers import EVERY_MODEL, LINEAR, OVER_8000, RENEWALS, SIGNED_COUNTS, WITHOUT_ORIGINS, load, quiet_fit
from literal import expected_counts, influence, integral, log_likelihood, rates_in_bins

import hawkestorch as ht
from hawkestorch.data.views import record_of
from hawkestorch.parts.quantity import named_values


def each_of(models):
    return pytest.mark.parametrize("make", models.values(), ids=models)


every_model = each_of(EVERY_MODEL)
every_linear_model = each_of(LINEAR)
# One sequence says next to nothing of its first moments; factors and weights can be scaled against each other.
UNIDENTIFIED = "initial", "excitation.left", "excitation.right", "background.weight"


def with_history(model):
    """Events in two sequences, or counts, whose window begins after some of them."""
    later = model.simulate(30, seed=0).split(0.3)[1]
    return later if isinstance(later, ht.Counts) else ht.Events.stack([later, model.simulate(9, seed=1)])


def same_data(first, second):
    return first.to_frame().equals(second.to_frame())


@every_model
def test_gradients_match_finite_differences(make):
    model = make()
    data, model.batch_size = with_history(model), 17
    model(data).backward()
    for name, parameter in model.named_parameters():
        direction, values = torch.tensor(np.random.default_rng(0).normal(size=parameter.shape)), []
        for step in 1e-6, -2e-6:
            parameter.data += step * direction
            values.append(model(data).item())
        parameter.data += 1e-6 * direction
        assert (parameter.grad * direction).sum().item() == pytest.approx((values[0] - values[1]) / 2e-6, rel=1e-5), (
            name
        )


@every_model
def test_every_backend_gives_the_literal_value_and_its_gradient(make, engine):
    data, model, moved = make().simulate(20, seed=0), make().to(engine[1]), make()
    model.backend = engine[0]
    value = model(data)
    value.backward()
    if engine[0] == "triton" and model.engine.work_on_gpu(1):
        assert model.engine.backend_in_use() == "triton"
    assert value.item() == pytest.approx(log_likelihood(moved, data), rel=1e-9)
    for (name, ours), theirs in zip(model.named_parameters(), moved.parameters(), strict=True):
        direction, values = torch.tensor(np.random.default_rng(0).normal(size=ours.shape)), []
        start = theirs.data.clone()
        for step in 2e-4, 1e-4, -1e-4, -2e-4, 0:
            theirs.data = start + step * direction
            values.append(log_likelihood(moved, data))
        slope = np.dot(values, [-1, 8, -8, 1, 0]) / 12e-4
        assert (ours.grad.cpu() * direction).sum().item() == pytest.approx(slope, rel=1e-7, abs=1e-8), name
    other = make()
    other.backend = "torch" if engine[0] == "numba" else "numba"
    other(data).backward()
    for ours, theirs in zip(model.parameters(), other.parameters(), strict=True):
        torch.testing.assert_close(ours.grad.cpu(), theirs.grad, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(model.intensity(data, [3, 20]), other.intensity(data, [3, 20]), rtol=1e-9)
    single = model.float()(data)
    assert single.dtype == torch.float32 and single.item() == pytest.approx(value.item(), rel=1e-5)


@every_model
def test_the_parts_of_a_split_and_the_nodes_add_up(make):
    model = make()
    data = model.simulate(50, seed=0)
    assert sum(model(part).item() for part in data.split(0.04)) == pytest.approx(model(data).item(), rel=1e-12)
    scores = ht.evaluate(model, data)
    jumps = model.engine.common_terms(record_of(data)) if isinstance(model, ht.MarkedHawkes) else 0
    assert scores.by_node.sum() + jumps == pytest.approx(scores.log_likelihood, rel=1e-10)


@every_model
def test_files_and_copies_are_exact(make, tmp_path):
    model = make(fixed=["baseline"])
    ht.save(model, tmp_path / "model")
    for again in load(tmp_path / "model", model), pickle.loads(pickle.dumps(model)), copy.deepcopy(model):
        np.testing.assert_equal(again.estimates(), model.estimates())
        assert same_data(again.simulate(30, seed=0), model.simulate(30, seed=0))
        assert type(again) is type(model) and again.state_dict().keys() == model.state_dict().keys()


@each_of(OVER_8000)
def test_a_fit_recovers_what_was_simulated(make, tmp_path):
    truth, model = make(), make()
    data = truth.simulate(8000, seed=0)
    for value in named_values(model).values():
        value.given = getattr(value, "fixed", False)
    result = quiet_fit(model, data)
    # Twice the gain over the truth is about chi-squared, with at most a degree of freedom for each parameter.
    size, gain = sum(value.size for value in model.estimates().values()), result.log_likelihood - truth(data).item()
    assert result.converged and 0 <= 2 * gain < scipy.stats.chi2.ppf(0.999, size)
    assert result.log_likelihood == pytest.approx(model(data).item(), abs=1e-8)
    ht.save(model, tmp_path / "model")
    np.testing.assert_equal(load(tmp_path / "model", model).estimates(), model.estimates())

    errors = ht.standard_errors(model, data)
    assert {name: value.shape for name, value in errors.items()} == {k: v.shape for k, v in model.estimates().items()}
    squares = []
    for name, value in model.estimates().items():
        known, true = errors.status[name] == "ok", truth.estimates()[name]
        if name not in UNIDENTIFIED and not name.startswith("baseline.parts"):
            assert (known | (errors.status[name] == "fixed")).mean() >= 0.75, name  # a weak link may end at zero
        if name != "initial":
            assert (np.abs(value - true)[known] < 5 * errors[name][known]).all(), name
            squares += list(((value - true)[known] / errors[name][known]) ** 2)
    assert sum(squares) > scipy.stats.chi2.ppf(
        0.001, len(squares)
    )  # errors that are too wide would pass the test above


@every_model
def test_simulations_pass_the_time_rescaling_test(make):
    model = make()
    assert ht.residuals(model, model.simulate(20_000, seed=0)).ks_pvalue.min() > 0.001


@every_linear_model
def test_shares_of_origin_sum_to_one(make):
    model = make()
    origins = ht.attribution(model, with_history(model))
    np.testing.assert_allclose(origins.background + origins.by_source().sum(1), 1)
    for node, shares in enumerate(origins.shares):
        np.testing.assert_allclose(shares, origins.by_source()[origins.nodes == node].mean(0))


@each_of(WITHOUT_ORIGINS)
def test_models_with_a_response_or_renewal_have_no_origins(make):
    with pytest.raises(
        ValueError, match="with renewal has no" if make in RENEWALS.values() else "no event has a parent"
    ):
        ht.attribution(make(), with_history(make()))


@each_of({name: make for name, make in WITHOUT_ORIGINS.items() if name not in SIGNED_COUNTS})
def test_other_forecasts_agree_with_the_literal_rate_along_simulations(make):
    """There is no renewal equation, but a count's mean is still that of its rate's integral."""
    model = make()
    history = model.simulate(4, seed=3)
    ahead = ht.forecast(model, history, 1, paths=20_000, seed=0)
    assert (ahead.waits <= 1).tolist() == ahead.counts.any(1).tolist()
    past, integrals = history.to_padded(), []  # with a renewal's seed
    for future in (model.simulate(5, history, seed) for seed in range(40)):
        whole = ht.Events(np.append(past.times, future.times), np.append(past.nodes, future.nodes), end=5, num_nodes=2)
        integrals.append(integral(model, whole, 4, 5))
    error = np.sqrt(np.var(integrals, 0) / 40 + ahead.counts.var(0) / 20_000)
    assert (np.abs(ahead.mean - np.mean(integrals, 0)) < 4 * error).all()
    assert ahead.rate(np.linspace(4.01, 4.99, 50)).mean(0) == pytest.approx(ahead.mean, rel=0.04)


@each_of(SIGNED_COUNTS)
def test_forecasts_of_signed_counts_agree_with_the_literal_rate_along_simulations(make):
    model = make()
    history = model.simulate(12, seed=3)
    ahead = ht.forecast(model, history, 3, paths=20_000, seed=0)
    assert (ahead.waits <= 3).tolist() == ahead.counts.any(1).tolist()
    futures = (model.simulate(15, history, seed) for seed in range(100))
    totals = [rates_in_bins(model, np.vstack([history.counts, each.counts]))[12:].sum(0) for each in futures]
    error = np.sqrt(np.var(totals, 0) / 100 + ahead.counts.var(0) / 20_000)
    assert (np.abs(ahead.mean - np.mean(totals, 0)) < 4 * error).all()


@every_linear_model
def test_forecasts_agree_with_the_renewal_equation_and_with_simulations(make):
    model = make()
    history = model.simulate(12, seed=3)
    ahead = ht.forecast(model, history, 3, paths=20_000, seed=0)
    expected = expected_counts(model, history, 3)
    assert (np.abs(ahead.counts.mean(0) - expected) <= 4 * ahead.counts.std(0) / 20_000**0.5).all()
    assert ahead.mean == pytest.approx(expected if ahead.exact else ahead.counts.mean(0), rel=1e-4)
    assert (ahead.waits <= 3).tolist() == ahead.counts.any(1).tolist()
    futures = [model.simulate(15, history, seed) for seed in range(150)]
    totals = [each.num_events if isinstance(each, ht.Counts) else len(each) for each in futures]
    assert abs(np.mean(totals) - expected.sum()) < 4 * ahead.counts.sum(1).std() / 150**0.5
    assert np.isfinite(model(futures[0]).item())


@every_model
def test_influence_is_what_an_average_event_adds(make):
    model, lags = make(), np.array([-1, 1, 2, 3, 7])
    np.testing.assert_allclose(model.influence(lags), influence(model, lags), rtol=1e-9, atol=1e-15)


@every_model
def test_bad_input_is_named(make):
    model = make()
    wrong = ht.Events([1.0], end=2) if isinstance(model.simulate(1, seed=0), ht.Counts) else ht.Counts([[1, 0]])
    for call in model, lambda data: quiet_fit(model, data), lambda data: ht.forecast(model, data, 1):
        with pytest.raises(TypeError, match="must be (Events|Counts)"):
            call(wrong)
    with pytest.raises(ValueError, match="fixed names 'beta'"):
        make(fixed=["beta"])
    with pytest.raises(ValueError, match="dtype"):
        make(dtype=torch.int64)
    with pytest.raises(ValueError, match="limit of 10 events"):
        model.simulate(1000, seed=0, max_events=10)
    with pytest.raises(ValueError, match="end"):
        model.simulate(-1)
