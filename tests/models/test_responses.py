"""Every response beside a baseline of steps, against a brute-force integral and through each use of a model."""

import numpy as np
import pytest
import scipy
from helpers import quiet_fit

import hawkestorch as ht
from hawkestorch.reference import signed

RESPONSES = {"rectified": 0, "softplus": 1, "exponential": -1}
every_response = pytest.mark.parametrize("response", RESPONSES)
every_kernel = pytest.mark.parametrize("kernel", ["exponentials", "spline"])
FRAMES = np.arange(0, 60, 0.5)
STIMULUS = np.random.default_rng(0).normal(size=(len(FRAMES), 2))
COEFFICIENTS = np.array([[0.5, -0.3], [0.1, 0.4]])
PROFILE = np.array([[1, 3, 2, 0.5], [2, 0.5, 1, 2]])


def baseline_of(kind):
    """The part, and its formula."""

    def stimulus(at):
        return np.exp(STIMULUS[(2 * at).astype(int).clip(0, len(FRAMES) - 1)] @ COEFFICIENTS.T)

    def profile(at):
        return PROFILE.T[(2 * at).astype(int) % 4]

    driven = ht.baselines.LogLinear(FRAMES, STIMULUS, level=[1, 1], coefficients=COEFFICIENTS)
    periodic = ht.baselines.Periodic(2, 4, rates=PROFILE)
    return {
        "constant": (ht.baselines.Constant([1, 2]), lambda at: np.array([1.0, 2.0])),
        "piecewise": (ht.baselines.Piecewise([0.5, 1, 3], PROFILE), lambda at: PROFILE.T[np.digitize(at, [0.5, 1, 3])]),
        "stimulus": (driven, stimulus),
        "periodic": (periodic, profile),
        "product": (periodic * driven, lambda at: profile(at) * stimulus(at)),
    }[kind]


def cell(response, kind="stimulus", kernel="exponentials", **options):
    baseline = baseline_of(kind)[0]
    if kernel == "spline":
        links = np.array([[-0.1, 0.03], [0.06, -0.08]])[:, :, None] * [1, 2, 1, -0.5, 0.2]
        spline = ht.kernels.Spline(0.8, num_knots=3)
        return ht.Hawkes(baseline=baseline, excitation=links, kernel=spline, response=response, **options)
    links = [[[0.1, -0.2], [-0.2, -0.02]], [[0.1, 0.03], [0.05, -0.15]]]
    return ht.Hawkes(baseline=baseline, excitation=links, decay=[[2, 9], [3, 7]], response=response, **options)


def gradient(model, events):
    model.zero_grad()
    value = model(events)
    value.backward()
    return np.concatenate([[value.item()], *(each.grad.flatten() for each in model.parameters())])


@every_response
@pytest.mark.parametrize(
    ("kind", "kernel"),
    [
        *((kind, "exponentials") for kind in ["constant", "piecewise", "stimulus", "product"]),
        *((kind, "spline") for kind in ["constant", "periodic"]),
    ],
)
def test_the_likelihood_matches_brute_force(response, kind, kernel):
    model = cell(response, kind, kernel)
    drawn = model.simulate(4, seed=1)
    times, nodes = np.append(drawn.times, drawn.times[-1]), np.append(drawn.nodes, drawn.nodes[-1])  # with a tie
    events = ht.Events(times, nodes, start=0.7, end=4, num_nodes=2)
    formulas = {"baseline": baseline_of(kind)[1], "influence": model.influence if kernel == "spline" else None}
    jumps = np.append(FRAMES, times + 0.8)
    expected = signed.log_likelihood(
        times, nodes, (0.7, 4), model.estimates(), RESPONSES[response], 5000, jumps=jumps, **formulas
    )
    found = gradient(model, ht.Events.stack([events, events])) / 2
    assert len(events) > 3 and found[0] == pytest.approx(expected, rel=1e-7)
    at = np.array([3.7, 1, times[-1]])
    rates = signed.rates(at, times, nodes, model.estimates(), RESPONSES[response], **formulas)
    np.testing.assert_allclose(model.intensity(events, at), rates, atol=1e-12)
    random = np.random.default_rng(0)
    for name, parameter in model.named_parameters():
        direction, values = parameter.new_tensor(random.normal(size=parameter.shape)), []
        for step in 1e-6, -2e-6:
            parameter.data += step * direction
            values.append(model(events).item())
        parameter.data += 1e-6 * direction
        slope = (parameter.grad * direction).sum().item() / 2
        assert slope == pytest.approx((values[0] - values[1]) / 2e-6, rel=1e-5), name


@every_response
def test_torch_matches_over_many_events_and_unobserved_periods(response):
    drawn = cell(response, "product").simulate(500, seed=0)
    is_seen = (drawn.nodes == 0) | (drawn.times < 10.2) | (drawn.times > 14.3)
    events = ht.Events(drawn.times[is_seen], drawn.nodes[is_seen], start=1, end=500, unobserved={1: [(10.2, 14.3)]})
    found = [gradient(cell(response, "product", backend=each, batch_size=200), events) for each in ("numba", "torch")]
    assert len(events) > 512 and np.isfinite(found).all()
    np.testing.assert_allclose(*found, rtol=1e-8, atol=1e-8)


def test_an_event_on_an_edge_takes_the_level_that_the_baseline_gives_it():
    rates = np.arange(1.0, 11)[None]
    events = ht.Events(np.arange(1, 101) / 100, end=1)
    signed_model = ht.Hawkes(baseline=ht.baselines.Periodic(0.1, 10, rates), excitation=0, response="exponential")
    linear = ht.Poisson(baseline=ht.baselines.Periodic(0.1, 10, rates))
    assert signed_model(events).item() == pytest.approx(linear(events).item(), rel=1e-12)


@every_response
@every_kernel
def test_simulations_streams_and_files_follow_the_likelihood(response, kernel, tmp_path):
    model = cell(response, "periodic", kernel)
    assert ht.residuals(model, model.simulate(3000, seed=0)).ks_pvalue.min() > 0.001
    events = model.simulate(30, seed=0)
    stream = ht.Stream(model)
    stream.update(events.times[:20], events.nodes[:20])
    ht.save(stream, tmp_path / "stream")
    stream = ht.load(tmp_path / "stream")
    stream.update(events.times[20:], events.nodes[20:], end=30)
    assert stream.log_likelihood == pytest.approx(model(events).item(), rel=1e-9)
    ht.save(model, tmp_path / "model")
    assert ht.load(tmp_path / "model")(events).item() == pytest.approx(model(events).item(), rel=1e-12)


@every_response
@every_kernel
@pytest.mark.parametrize("kind", ["constant", "periodic"])
def test_the_next_event_and_forecasts_follow_the_rates(response, kernel, kind):
    model = cell(response, kind, kernel)
    events = model.simulate(5, seed=0)
    predicted = ht.next_event(model, events)
    now = events.times[-2]
    past = ht.Events(events.times[:-1], events.nodes[:-1], end=now, num_nodes=2)
    lags = (np.arange(40_000) + 0.5) / 4000
    formulas = {"baseline": baseline_of(kind)[1], "influence": model.influence if kernel == "spline" else None}
    rates = signed.rates(now + lags, past.times, past.nodes, model.estimates(), RESPONSES[response], **formulas) / 4000
    survival = np.exp(rates.sum(1) / 2 - rates.sum(1).cumsum())
    np.testing.assert_allclose(predicted.node_probabilities[-1], survival @ rates, atol=2e-3)
    assert predicted.mean_wait[-1] == pytest.approx(survival.sum() / 4000, rel=2e-3)
    assert predicted.wait[-1] == pytest.approx(np.interp(-0.5, -survival, lags), rel=2e-3)
    ahead = ht.forecast(model, past, 0.1, paths=10_000, seed=0)  # most of whose waits end after the horizon
    assert ahead.waits.mean() == pytest.approx(predicted.mean_wait[-1], rel=0.04)


@every_response
def test_a_fit_recovers_a_stimulus_filter_and_a_pause(response):
    frames = np.arange(0, 200, 0.05)
    stimulus = scipy.linalg.toeplitz(np.random.default_rng(0).normal(size=len(frames)), np.zeros(6))
    driven = ht.baselines.LogLinear(frames, stimulus, level=[20], coefficients=[[0.1, 0.5, 0.3, -0.2, -0.3, -0.1]])
    pause = -0.05 if response == "exponential" else -0.4
    truth = ht.Hawkes(baseline=driven, excitation=pause, decay=[100], response=response)
    events = truth.simulate(200, seed=0)
    model = ht.Hawkes(1, baseline=ht.baselines.LogLinear(frames, stimulus), response=response)
    result = quiet_fit(model, events)
    assert result.converged and 0 <= 2 * (result.log_likelihood - truth(events).item()) < scipy.stats.chi2.ppf(0.999, 9)
    errors = ht.standard_errors(model, events)
    for name, value in truth.estimates().items():
        assert (np.abs(model.estimates()[name] - value) < 4 * errors[name]).all(), name
    assert errors["baseline.coefficients"].max() < 0.03 and errors["excitation"].item() < -pause / 8


@pytest.mark.parametrize("shared", [False, True])
def test_per_link_does_not_take_a_common_stimulus_for_links(shared):
    frames = np.arange(0, 600, 0.5)
    stimulus = np.random.default_rng(0).normal(size=(len(frames), 1))
    links = np.array([[-0.2, 0, 0], [0.1, -0.2, 0], [0, 0, 0]])[:, :, None]
    driven = ht.baselines.LogLinear(frames, stimulus, level=[2, 2, 2], coefficients=0.6)
    events = ht.Hawkes(baseline=driven, excitation=links, decay=[10], response="exponential").simulate(600, seed=0)
    baseline = ht.baselines.LogLinear(frames, stimulus, shared=shared)
    model = ht.Hawkes(3, baseline=baseline, decay=[8], response="exponential", per_target=shared)
    assert quiet_fit(model, events, penalty=ht.penalties.PerLink(8)).converged
    np.testing.assert_array_equal(np.sign(model.estimates()["excitation"]), np.sign(links))
    np.testing.assert_allclose(model.estimates()["baseline.coefficients"], 0.6, atol=0.08)


@every_kernel
def test_a_profile_is_fitted_over_trials_as_by_the_general_optimiser(kernel):
    truth = cell("exponential", "piecewise", kernel)
    trials = ht.Events.stack([truth.simulate(4, seed=seed) for seed in range(150)])
    options = {"kernel": ht.kernels.Spline(0.8, num_knots=3)} if kernel == "spline" else {"decay": [2.5, 8]}
    fits = []
    for optimizer in "auto", "lbfgs":
        baseline = ht.baselines.Piecewise([0.5, 1, 3])
        fixed = options.keys() & {"decay"}
        model = ht.Hawkes(2, baseline=baseline, response="exponential", fixed=fixed, **options)
        fits.append(quiet_fit(model, trials, optimizer=optimizer).log_likelihood)
        np.testing.assert_allclose(model.estimates()["baseline.rates"], PROFILE, rtol=0.4)
    assert fits[0] == pytest.approx(fits[1], abs=0.01)


def test_an_exponential_fit_does_not_depend_on_the_unit_of_time():
    seconds = ht.Hawkes(baseline=[5], excitation=-0.1, decay=[40], response="exponential").simulate(300, seed=0)
    found = []
    for factor in 1e-3, 1, 1e3:
        events = ht.Events(seconds.times * factor, end=300 * factor)
        model = ht.Hawkes(1, response="exponential")
        assert quiet_fit(model, events).converged and not model.process.shortfalls
        found.append(ht.summary(model, events).loc[:, ["estimate", "standard_error"]].to_numpy()[1] / factor)
    np.testing.assert_allclose(found, [found[1]] * 3, rtol=0.01)


@every_kernel
def test_a_runaway_ends_in_an_error(kernel):
    options = {"kernel": ht.kernels.Spline(1, num_knots=3)} if kernel == "spline" else {"decay": [2]}
    model = ht.Hawkes(baseline=[3], excitation=0.5, response="exponential", **options)
    with pytest.raises(ValueError, match="ran away"):
        model.simulate(1000, seed=0)


def test_terms_that_cancel_do_not_stall_a_simulation():
    model = ht.Hawkes(baseline=[2], excitation=[[[20, -20.2]]], decay=[5, 5.05], response="exponential")
    assert ht.residuals(model, model.simulate(500, seed=0)).ks_pvalue.min() > 0.001


def test_a_smooth_baseline_is_refused():
    with pytest.raises(ValueError, match="steps"):
        ht.Hawkes(baseline=ht.baselines.Fourier(1, 1), response="exponential")
