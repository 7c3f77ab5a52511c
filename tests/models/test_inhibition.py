"""Signed excitation, against a brute-force integral and through every question that it can answer."""

import numpy as np
import pytest
import scipy
from helpers import quiet_fit

import hawkestorch as ht
from hawkestorch.cli import main
from hawkestorch.reference import signed

SCALES = [0, 0.1, 1]
every_response = pytest.mark.parametrize("scale", SCALES)


def response(scale):
    return ht.responses.Softplus(scale) if scale else "rectified"


def pausing(scale, **options):
    """Each node pauses and then bursts; 0 excites 1, and 1 inhibits 0."""
    excitation = [[[0.5, -0.2], [-0.3, -0.05]], [[0.3, 0.1], [0.4, -0.25]]]
    return ht.Hawkes(
        baseline=[1, 0.6], excitation=excitation, decay=[[1.5, 12], [2, 15]], response=response(scale), **options
    )


@pytest.mark.parametrize(("scale", "expected"), [(0, -8.1629353940), (1, -11.2316006616), (0.1, -8.2059733955)])
def test_the_small_cases(scale, expected):
    excitation = np.array([[-0.9, -0.6], [0.5, -0.3]])[:, :, None]
    model = ht.Hawkes(baseline=[1, 0.8], excitation=excitation, decay=[[2], [1.5]], response=response(scale))
    assert model(ht.Events([0.5, 1, 1.2, 2.5, 3.1, 4.6], [0, 1, 1, 0, 1, 0], end=6)).item() == pytest.approx(
        expected, abs=1e-9
    )


@every_response
@pytest.mark.parametrize("seed", range(4))
def test_several_decays_match_brute_force(scale, seed):
    random = np.random.default_rng(seed)
    decay = np.sort(10 ** random.uniform(-0.3, 1.3, (2, 3)))
    excitation = random.uniform(0.1, 0.3, (2, 2, 3)) * random.choice([-1, 1], (2, 2, 1)) * [-1, 2, -1]
    model = ht.Hawkes(
        baseline=[1, 2], excitation=excitation, decay=decay if seed else decay[0], response=response(scale)
    )
    drawn = model.simulate(5, seed=seed)
    times, nodes = np.append(drawn.times, drawn.times[-1]), np.append(drawn.nodes, drawn.nodes[-1])  # with a tie
    events = ht.Events(times, nodes, start=1, end=5, num_nodes=2)
    value = model(ht.Events.stack([events, events]))
    assert value.item() / 2 == pytest.approx(
        signed.log_likelihood(times, nodes, (1, 5), model.estimates(), scale), rel=1e-7, abs=1e-7
    )
    at = np.array([4.5, 1, times[-1]])
    np.testing.assert_allclose(
        model.intensity(events, at), signed.rates(at, times, nodes, model.estimates(), scale), atol=1e-12
    )
    value.backward()
    for name, parameter in model.named_parameters():
        direction, values = parameter.new_tensor(random.normal(size=parameter.shape)), []
        for step in 1e-6, -2e-6:
            parameter.data += step * direction
            values.append(model(events).item())
        parameter.data += 1e-6 * direction
        assert (parameter.grad * direction).sum().item() / 2 == pytest.approx(
            (values[0] - values[1]) / 2e-6, rel=1e-5
        ), name


@every_response
def test_a_fit_recovers_what_was_simulated(scale, tmp_path):
    truth, model = pausing(scale), ht.Hawkes(2, 2, response=response(scale), per_target=True)
    events = truth.simulate(2500, seed=0)
    assert ht.residuals(truth, events).ks_pvalue.min() > 0.001
    result = quiet_fit(model, events)
    assert result.converged and 0 <= 2 * (result.log_likelihood - truth(events).item()) < scipy.stats.chi2.ppf(
        0.999, 14
    )
    assert ht.evaluate(model, events).by_node.sum() == pytest.approx(result.log_likelihood)
    errors, order = ht.standard_errors(model, events), model.estimates()["decay"].argsort(1)
    for name, places in ("decay", order), ("excitation", order[:, None]):
        found, spread = (np.take_along_axis(each[name], places, -1) for each in (model.estimates(), errors))
        assert (np.abs(found - truth.estimates()[name]) < 4.5 * spread).all(), name
    ht.save(model, tmp_path / "model")
    assert ht.load(tmp_path / "model")(events).item() == pytest.approx(result.log_likelihood, abs=1e-8)


def test_masks_fixed_values_and_shared_decays():
    excitation = np.array([[-0.4, 0], [0.5, -0.3]])[:, :, None]
    events = ht.Hawkes(baseline=[1, 1], excitation=excitation, decay=[3], response="rectified").simulate(3000, seed=0)
    fits = []
    for optimizer in "auto", "lbfgs":
        masked = ht.excitations.Masked([[1, 0], [1, 1]])
        model = ht.Hawkes(2, baseline=[1, 1], excitation=masked, response="rectified", fixed=["baseline"])
        fits.append(quiet_fit(model, events, optimizer=optimizer).log_likelihood)
        np.testing.assert_allclose(model.estimates()["excitation"], excitation, rtol=0.2)
        assert model.estimates()["baseline"].tolist() == [1, 1]
    assert fits[0] == pytest.approx(fits[1], abs=0.01)


def test_with_no_negative_link_it_is_the_linear_model():
    values = {"baseline": [0.5, 0.2], "excitation": 0.2, "decay": [1, 8]}
    linear, rectified = ht.Hawkes(**values), ht.Hawkes(**values, response="rectified")
    history = linear.simulate(50, seed=0)
    assert rectified(history).item() == pytest.approx(linear(history).item(), rel=1e-12)
    exact, ahead = (ht.forecast(each, history, 1, paths=20_000, seed=0) for each in (linear, rectified))
    assert ahead.mean == pytest.approx(exact.mean, rel=0.04) and ahead.waits.mean() == pytest.approx(
        exact.waits.mean(), rel=0.05
    )
    assert ahead.rate([50, 50.5]) == pytest.approx(exact.rate([50, 50.5]), rel=0.07)
    assert rectified.spectral_radius() == pytest.approx(linear.spectral_radius())


def test_backtests_cover_and_stability_is_of_the_positive_part():
    model = pausing(0)
    assert ht.backtest(model, model.simulate(500, seed=0), 1, paths=200).coverage() == pytest.approx(0.9, abs=0.04)
    lags = (np.arange(200_000) + 0.5) / 10_000
    assert model.spectral_radius() == pytest.approx(
        np.abs(np.linalg.eigvals(model.influence(lags).clip(0).sum(0) / 10_000)).max(), rel=1e-3
    )


def test_what_has_no_meaning_is_refused():
    model = pausing(0)
    events = model.simulate(20, seed=0)
    assert model(ht.Events([1, 1.001], [0, 0], end=2, num_nodes=2)).item() == -np.inf
    for call, message in [
        (lambda: ht.attribution(model, events), "no event has a parent"),
        (model.stationary_rate, "inhibition"),
        (lambda: ht.forecast(model, events, np.inf), "inhibition"),
        (lambda: quiet_fit(model, events, penalty=ht.penalties.L1()), "not negative"),
        (lambda: ht.Hawkes(2, response="rectified", per_pair=True), "per_pair"),
        (lambda: ht.Hawkes(2, response="relu"), "response must be"),
        (lambda: ht.Hawkes(2, per_target=True), "needs a response"),
        (lambda: ht.Hawkes(excitation=-0.1), "negative"),
        (lambda: model.simulate(1000, seed=0, max_events=10), "limit of 10 events"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_the_cockroachs_neurons(real_data, tmp_path):
    path = real_data / "cockroach_spikes.csv.gz"
    events = ht.read_events(path, time="time", node="neuron", start=0, end=60.5)
    result = quiet_fit(ht.Hawkes(4, response="rectified", per_target=True), events)
    assert result.converged and result.log_likelihood >= 9391.275
    train, test = events.split(0.7)
    models = [ht.Hawkes(4, count, response=ht.responses.Softplus(1), per_target=True) for count in (1, 2)]
    scores = [quiet_fit(model, train, validation=test).validation_log_likelihood for model in models]
    assert scores[1] > scores[0] and (models[1].influence([0.001])[0].diagonal() < 0).all()
    words = ["model.response=rectified", "model.per_target=true", "model.num_decays=2", "--out", str(tmp_path / "run")]
    main(["fit", str(path), "--time", "time", "--node", "neuron", *words])
    assert "inhibits" in (tmp_path / "run/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("per_target", [False, True])
def test_per_link_keeps_links_of_both_signs(per_target):
    excitation = np.array([[-0.4, 0, 0], [0.5, -0.3, 0], [0, -0.2, 0.3]])[:, :, None]
    events = ht.Hawkes(baseline=1, excitation=excitation, decay=[3], response="rectified").simulate(3000, seed=0)
    model = ht.Hawkes(3, response="rectified", per_target=per_target)
    assert quiet_fit(model, events, penalty=ht.penalties.PerLink(8)).converged
    np.testing.assert_array_equal(np.sign(model.estimates()["excitation"]), np.sign(excitation))
    assert ht.penalties.PerLink()(model).item() == pytest.approx(5 * scipy.stats.chi2.isf(0.05 / 3, 1) / 2)


@every_response
def test_a_stream_matches_the_whole(scale, tmp_path):
    model = pausing(scale)
    drawn = model.simulate(50, seed=0)
    times, nodes = np.insert(drawn.times, 20, drawn.times[20]), np.insert(drawn.nodes, 20, drawn.nodes[20])
    first, events = ht.Events(times[:21], nodes[:21], end=times[20]), ht.Events(times, nodes, end=50)
    stream = ht.Stream(model, first)
    stream.update(times[21:40], nodes[21:40])
    ht.save(stream, tmp_path / "stream")
    stream = ht.load(tmp_path / "stream")
    with pytest.raises(ValueError, match="before the stream's last time"):
        stream.update(1.0, 0)
    stream.update(times[40:], nodes[40:], end=50)
    assert model(first).item() + stream.log_likelihood == pytest.approx(model(events).item(), rel=1e-9)
    np.testing.assert_allclose(stream.intensity([50]), model.intensity(events, [50]), rtol=1e-9)
    assert stream.forecast(2, seed=0).mean == pytest.approx(ht.forecast(model, events, 2, seed=0).mean, rel=0.05)


def test_a_dead_time_is_noticed():
    cell = ht.Hawkes(baseline=[5], excitation=[[[0.5, -0.6]]], decay=[5, 50], response="rectified")
    events, model = cell.simulate(300, seed=0), ht.Hawkes(1)
    quiet_fit(model, events)
    assert "followed by a pause" in ht.diagnose(model, events).loc["time_scales", "message"]
    chosen = ht.auto(events, progress=False)
    assert chosen.best.startswith("inhibition with 2 decays") and chosen.model.influence([0.001]).item() < 0


def test_a_signed_spline_finds_a_pause_and_a_burst():
    truth = ht.Hawkes(baseline=[5], excitation=[[[0.5, -0.2]]], decay=[10, 100], response="rectified")
    events = truth.simulate(1000, seed=0)
    model = ht.Hawkes(1, kernel=ht.kernels.Spline(0.6, log_from=0.01), response="rectified")
    result = quiet_fit(model, events, penalty=ht.penalties.PerLink())
    assert result.converged and result.log_likelihood > truth(events).item() - 5
    lags = [0.008, 0.04, 0.1, 0.3]
    np.testing.assert_allclose(model.influence(lags), truth.influence(lags), atol=0.4)
    stream = ht.Stream(model)
    stream.update(events)
    assert stream.log_likelihood == pytest.approx(model(events).item(), rel=1e-9)


@every_response
@pytest.mark.parametrize("batch_size", [1, 7, None])
def test_the_torch_pass_matches_the_compiled_one(scale, batch_size):
    drawn = pausing(scale).simulate(15, seed=0)
    times, nodes = np.repeat(drawn.times, 1 + (drawn.times > 12)), np.repeat(drawn.nodes, 1 + (drawn.times > 12))
    parts = [ht.Events(times, nodes, start=start, end=16) for start in (0, 5, 15.5)]
    events = ht.Events.stack([*parts, ht.Events([], end=2, num_nodes=2)])
    found = []
    for model in pausing(scale), pausing(scale, backend="torch", batch_size=batch_size):
        model.baseline.cell_rates().assign([6, 6])  # so that the ties leave no event impossible
        value = model(events)
        value.backward()
        found.append(np.concatenate([[value.item()], *(each.grad.flatten() for each in model.parameters())]))
    assert np.isfinite(found).all()
    np.testing.assert_allclose(*found, rtol=1e-8)
