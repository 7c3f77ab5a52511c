"""The samplers against exact answers, plain samplers and their own priors."""

import math

import numpy as np
import pytest
import scipy.optimize
import scipy.special
import scipy.stats
import torch
from helpers import CASES, GAMMAS, JUMPS, MODELS, PAIRS, RASTER, SPACE, mixture, quiet_fit
from numba import njit

import hawkestorch as ht
from benchmarks import ranks
from hawkestorch.bayes import aggregated, histogram
from hawkestorch.bayes.sweeps import ancestry, nearby, rejection
from hawkestorch.data.views import record_of
from hawkestorch.ops.cpu import simd
from hawkestorch.reference import samplers

array_stats = pytest.importorskip("arviz_stats.base").array_stats
pytestmark = pytest.mark.filterwarnings("ignore:The bins are so wide", "ignore:The chains disagree")
QUIET = {"seed": 0, "progress": False}


def error_of(draws):
    """The Monte Carlo error of each entry's mean."""
    chains = np.moveaxis(np.asarray(draws, float), (0, 1), (-2, -1))
    return array_stats.mcse(
        np.concatenate(np.split(chains[..., : chains.shape[-1] // 2 * 2], 2, -1), -2), method="mean"
    )


def assert_means(draws, expected, their_error, name):
    distance = np.abs(draws.mean((0, 1)) - expected) / np.hypot(error_of(draws), their_error)
    assert distance.max() < 4, name


def assert_alike(posterior, plain):
    for name, draws in posterior.draws.items():
        assert_means(draws, plain[name].mean(0), error_of(plain[name][None]), name)


def gamma_priors(means, random, shape=4):
    """For a fast sampler, and for a plain one."""
    fast = {name: {"gamma": [shape, shape / np.array(mean)]} for name, mean in means.items()}
    return fast, {name: lambda mean=mean: random.gamma(shape, np.array(mean) / shape) for name, mean in means.items()}


@pytest.mark.parametrize("name", ["histogram posterior", "marked posterior", "aggregated posterior"])
def test_known_posterior_means(name):
    case = CASES[name]
    data = (ht.Counts if "counts" in case["data"] else ht.Events)(**case["data"])
    priors = {key: torch.distributions.Gamma(*pair) for key, pair in case.get("gamma_priors_shape_rate", {}).items()}
    options = {"max_lag": case["max_lag"]} if "max_lag" in case else {"priors": priors}
    draws = getattr(ht.bayes, case["sampler"])(data, **options, draws=5000, **QUIET).draws
    if "num_steps" in draws:
        draws["num_steps_probability"] = draws["num_steps"][..., None] == [1, 2, 3, 4]
    for key, mean in case["posterior_means"].items():
        assert_means(draws[key], mean, case["standard_errors_of_these_means"][key] + 5e-5, key)


def test_with_no_likelihood_the_histogram_sampler_returns_its_prior():
    priors = {
        "baseline": torch.distributions.HalfNormal(2.0),
        "excitation": {"uniform": [0.2, 0.6]},
        "height": {"gamma": [3, 1]},
    }
    draws = ht.bayes.sample_histogram(
        ht.Counts([[5], [9]]), 6, prior_only=True, priors=priors, draws=4000, **QUIET
    ).draws
    assert_means(draws["num_steps"][..., None] == np.arange(1, 7), 1 / 6, 0, "steps")
    kernel = draws["kernel"][:, :, 0, 0]
    assert_means(~np.isclose(kernel[..., 1:], kernel[..., :-1]), 0.5, 0, "knots")
    assert_means(kernel[..., -1] / kernel[..., 0], 1 / 6 + 3 * 5 / 6, 0, "height")
    assert_means(draws["baseline"], 2 * math.sqrt(2 / math.pi), 0, "baseline")
    assert_means(draws["excitation"], 0.4, 0, "excitation")


def test_histogram_against_a_plain_sampler_on_two_nodes():
    counts, random = MODELS["histogram"]().simulate(25, seed=1).counts * 1.5, np.random.default_rng(0)
    fast, plain = gamma_priors(PAIRS | {"height": np.ones((2, 2))}, random, 2)
    plain["height"] = lambda: random.gamma(2, 0.5, (2, 2, 3))
    posterior = ht.bayes.sample_histogram(ht.Counts(counts), 3, priors=fast, **QUIET)
    assert_alike(posterior, samplers.histogram(counts, 3, plain, 1500, random))


def test_overdispersed_steps_against_weighted_prior_draws():
    y, random, size = np.array([2, 0, 7, 1, 0, 12, 3, 0, 9, 1, 0, 4]), np.random.default_rng(0), 400_000
    (baseline, excitation), spread = random.lognormal(size=(2, size, 1)), random.exponential(size=(size, 1))
    steps = random.integers(1, 4, (size, 1))
    is_knot = np.pad(random.random((size, 2)).argsort(1) < steps - 1, [(0, 0), (1, 0)])
    kernel = np.take_along_axis(np.exp(np.pad(random.normal(size=(size, 2)), [(0, 0), (1, 0)])), is_knot.cumsum(1), 1)
    kernel /= kernel.sum(1, keepdims=True)
    rates = baseline + excitation * kernel @ np.array([np.pad(y, (lag, 0))[: len(y)] for lag in (1, 2, 3)])
    weights = scipy.special.softmax(scipy.stats.nbinom.logpmf(y, 1 / spread, 1 / (1 + spread * rates)).sum(1))
    posterior = ht.bayes.sample_histogram(ht.Counts(y), 3, overdispersion=True, draws=3000, **QUIET)
    drawn = {"baseline": baseline, "excitation": excitation, "overdispersion": spread, "kernel": kernel}
    for name, values in (drawn | {"num_steps": steps}).items():
        mean = weights @ values
        assert_means(posterior.draws[name], mean, np.sqrt(weights**2 @ (values - mean) ** 2), name)
    assert posterior.model().estimates()["overdispersion"] == np.median(posterior.draws["overdispersion"])


def test_bins_far_wider_than_the_delays_against_a_plain_sampler():
    """Here a decay moves with its offspring's times, and families move as wholes."""
    random = np.random.default_rng(0)
    coarse = ht.Events([0.5, 0.6, 0.7, 1.2, 3.3, 3.4, 4.5, 4.6], [0, 0, 1, 0, 1, 1, 0, 1], end=20).coarsen(1)
    fast, plain = gamma_priors(PAIRS | {"decay": [[8, 6], [12, 7]]}, random)
    posterior = ht.bayes.sample_aggregated(coarse, priors=fast, warmup=100, **QUIET)
    setting = {"region": [0, 1, 0, 1], "start": 0, "end": 20}
    assert_alike(posterior, samplers.aggregated(coarse.intervals, coarse.nodes, None, plain, 3000, random, **setting))


def test_a_decay_crosses_between_modes_as_often_as_their_masses_say():
    events = ht.Hawkes(baseline=[0.5], excitation=[[[0.07, 0.6]]], decay=[600, 0.3]).simulate(300, seed=0)
    decays, grid = np.geomspace(0.01, 20_000, 110), np.geomspace(0.01, 3, 120)
    lags = events.times[:, None] - events.times
    logs = []
    for decay in decays:
        column = (decay * np.exp(-decay * lags.clip(0)) * (lags > 0)).sum(1)
        mass = -np.expm1(-decay * (300 - events.times)).sum()
        value = np.log(grid[:, None, None] + grid[:, None] * column).sum(2) - 300 * grid[:, None] - mass * grid
        logs.append(scipy.special.logsumexp(value + np.log(np.outer(grid, grid)) - np.add.outer(grid, grid)))
    is_slow = decays < 4

    def posterior(centre):
        return scipy.special.softmax(logs + scipy.stats.norm(centre, 4).logpdf(np.log(decays)))

    law = scipy.stats.norm(scipy.optimize.brentq(lambda centre: posterior(centre)[is_slow].sum() - 0.4, -99, 99), 4)
    expected = posterior(law.mean())[is_slow].sum()
    assert posterior(law.mean())[is_slow][-1] < 1e-3  # the valley between them
    priors = {"baseline": {"gamma": [1, 1]}, "excitation": {"gamma": [1, 1]}, "decay": {"log_normal": [law.mean(), 4]}}
    draws = ht.bayes.sample_aggregated(events, priors=priors, thin=2, **QUIET).draws["decay"]
    assert np.ptp((draws < 4).mean(1)) < 0.2
    assert_means(draws < 4, expected, 0.005, "the slow mode")


def test_the_geometric_kernel_against_weighted_prior_draws():
    y, random = np.array(CASES["histogram posterior"]["data"]["counts"])[:, 0], np.random.default_rng(0)
    (baseline, excitation), decay = random.lognormal(size=(2, 200_000, 1)), random.random((200_000, 1))
    kernel, lagged = (1 - decay) ** np.arange(4), np.array([np.pad(y, (lag, 0))[: len(y)] for lag in range(1, 5)])
    rates = (baseline + excitation * kernel / kernel.sum(1, keepdims=True) @ lagged)[:, 5:]
    weights = scipy.special.softmax((y[5:] * np.log(rates) - rates).sum(1))
    draws = ht.bayes.sample_histogram(ht.Counts(y).window(5), 4, kernel="geometric", **QUIET).draws
    for name, values in {"baseline": baseline, "excitation": excitation, "decay": decay}.items():
        mean = weights @ values
        assert_means(draws[name], mean, np.sqrt(weights**2 @ (values - mean) ** 2), name)


def test_a_histogram_chains_running_rates_stay_true():
    counts = MODELS["histogram"]().simulate(300, seed=0).split(0.1)[1]
    chain = histogram.HistogramChain(
        histogram.laid_out(record_of(counts), 3), np.tile([2.0, 0, 1, 0], (10, 1)), False, np.random.default_rng(0)
    )
    chain.advance(out := np.empty((1, 22)), 31, True)
    model = ht.HistogramHawkes(
        baseline=out[0, :2], excitation=out[0, 2:6].reshape(2, 2), kernel=out[0, 6:18].reshape(2, 2, 3)
    )
    expected = (counts.counts * np.log(model.intensity(counts, range(30, 300)))).sum(0)
    np.testing.assert_allclose(chain.state.scores, expected, rtol=1e-11)


@pytest.mark.parametrize("observed", [True, False])
def test_marked_against_a_plain_sampler_with_history_and_awkward_priors(observed):
    drawn, random = MODELS["gamma jumps"]().simulate(5, seed=2), np.random.default_rng(0)
    data = {
        "times": drawn.times.round(1),
        "nodes": drawn.nodes,
        "jumps": drawn.jumps if observed else None,
        "start": 0.5,
        "end": 5,
    }
    fast, plain = gamma_priors(JUMPS | GAMMAS, random)
    # Neither is log-concave.
    fast |= {"decay": {"gamma": [0.8, 0.3]}, "jump_shape": {"log_normal": [0.5, 0.6]}}
    plain |= {
        "decay": lambda: random.gamma(0.8, 1 / 0.3, (2, 2)),
        "jump_shape": lambda: random.lognormal(0.5, 0.6, (2, 2)),
    }
    posterior = ht.bayes.sample_marked(ht.Events(**data), priors=fast, draws=500, warmup=100, **QUIET)
    assert_alike(posterior, samplers.with_jumps(**data, priors=plain, sweeps=1500, random=random))


@pytest.mark.parametrize("in_space", [False, True])
def test_aggregated_against_a_plain_sampler_with_history(in_space):
    setting, random = {"region": [0, 3, 0, 2], "start": 2, "end": 8}, np.random.default_rng(0)
    times, nodes = [0.4, 1.7, 1.9, 2.2, 2.6, 2.7, 4.5, 6.3, 7.1, 7.8], [0, 1, 0, 0, 1, 1, 0, 1, 0, 0]
    drawn = ht.Events(times, nodes, locations=random.uniform(0, [3.5, 2], (10, 2)), end=8)
    whole = drawn.coarsen([1, 2], [0.9, 0] if in_space else None)
    coarse = drawn.window(2).coarsen([1, 2], [0.9, 0] if in_space else None)
    fast, plain = gamma_priors(
        {name: SPACE[name] for name in ("baseline", "excitation", "decay", *["variance"] * in_space)}, random
    )
    posterior = ht.bayes.sample_aggregated(
        coarse, setting["region"] if in_space else None, priors=fast, draws=500, warmup=100, **QUIET
    )
    assert len(coarse) < len(whole)
    assert_alike(
        posterior, samplers.aggregated(whole.intervals, whole.nodes, whole.cells, plain, 1500, random, **setting)
    )


@pytest.mark.parametrize("study", ranks.STUDIES)
def test_ranks_are_uniform(study):
    seeds = range(25 if study == "NUTS" else 100)
    pvalues = ranks.uniformity(np.array([ranks.ranks_of(study, seed) for seed in seeds]), 5)
    assert pvalues.min() * len(pvalues) > 0.001


def test_latent_events_keep_to_their_bins_and_follow_their_parents():
    drawn, random = MODELS["space"](baseline=[30, 10]).simulate(12, seed=0), np.random.default_rng(0)
    coarse, guess = (
        drawn.coarsen([0.25, 3], [0, 2]),
        np.concatenate([np.ravel(SPACE[name]) for name in list(SPACE)[:4]]),
    )
    chain = aggregated.AggregatedChain(
        coarse, ht.backgrounds.Uniform(SPACE["region"]), 0.0, np.tile([0.0, 1, 1, 0], (14, 1)), guess, random
    )
    first = chain.rows.times.copy()
    for _ in range(30):
        chain.advance(np.empty((1, 14)), 1, True)
        times, born = np.empty(len(coarse)), chain.rows.parents >= 0
        times[chain.boxes.events] = chain.rows.times
        assert (np.diff(chain.rows.times) >= 0).all() and born.any()
        assert (chain.rows.times[born] > chain.rows.times[chain.rows.parents[born]]).all()
        assert ((coarse.intervals[:, 0] <= times) & (times < coarse.intervals[:, 1])).all()
        assert (
            (coarse.cells[:, ::2] <= chain.boxes.locations) & (chain.boxes.locations <= coarse.cells[:, 1::2])
        ).all()
    assert not np.array_equal(first, chain.rows.times)


def test_an_event_outside_the_region_starts_after_its_only_possible_parent():
    coarse = ht.Events([0.2, 0.7], locations=[[99.9, 50], [100.4, 50]], end=2).coarsen(1, 0)
    posterior = ht.bayes.sample_aggregated(coarse, [0, 100, 0, 100], chains=16, draws=20, warmup=1, thin=1, **QUIET)
    assert np.median(posterior.draws["variance"]) < 10


@pytest.mark.parametrize("in_space", [False, True])
def test_parents_are_drawn_with_their_exact_chances_however_far_back(in_space):
    random = np.random.default_rng(0)
    times, nodes, places = (
        np.sort(random.uniform(0, 10, 200)).round(1),
        random.integers(0, 2, 200),
        random.uniform(0, 4, (200, 2)),
    )
    (rows, lists), tallies = ancestry.laid_out(record_of(ht.Events(times, nodes, end=10))), np.empty((4, 4))
    amplitude, decay, variance, weights = (
        np.array([1, 0.5, 2, 1.0]),
        np.array([0.1, 0.5, 0.3, 0.2]),
        np.full(4, 0.2),
        random.random((200, 2)),
    )
    pairs, lags, seen = 2 * nodes[-1] + nodes, times[-1] - times, np.zeros(201)
    terms = amplitude[pairs] * np.exp(-decay[pairs] * lags) * (lags > 0)
    terms *= np.exp(-np.square(places - places[-1]).sum(1) / 0.4) if in_space else weights[:, nodes[-1]]
    for _ in range(20_000):
        if in_space:
            drawn = rows.parents[:, None]
            nearby.draw_parents_in_space(rows, lists, places, np.ones(200), amplitude, decay, variance, drawn, random)
        else:
            ancestry.draw_parents(rows, lists, np.ones(2), amplitude, decay, np.zeros(0), weights, tallies, random)
        seen[rows.parents[-1]] += 1
    expected = 20_000 * np.append(terms, 1) / (terms.sum() + 1)
    common = expected > 5
    assert not seen[expected == 0].any()
    assert scipy.stats.chisquare(*(np.append(x[common], x[~common].sum() + 1) for x in (seen, expected))).pvalue > 0.001


@pytest.mark.parametrize("kind", ["per pair", "space"])
def test_exact_data_give_the_maximum_likelihood_fit_and_its_errors(kind):
    model = MODELS[kind]() if kind == "space" else ht.Hawkes(baseline=[0.5], excitation=[[[0.5]]], decay=[[[2.0]]])
    events = model.simulate(5000, seed=0)
    quiet_fit(model, events)
    errors, options = ht.standard_errors(model, events), {"region": SPACE["region"]} if kind == "space" else {}
    for name, draws in ht.bayes.sample_aggregated(
        events, **options, chains=2, warmup=100, draws=700, thin=1, **QUIET
    ).draws.items():
        estimate, error = (each[name].reshape(draws.shape[2:]) for each in (model.estimates(), errors))
        np.testing.assert_array_less(np.abs(draws.mean((0, 1)) - estimate), 0.4 * error, name)
        np.testing.assert_allclose(draws.std((0, 1)), error, rtol=0.2, err_msg=name)


@pytest.mark.parametrize("kind", ["space, mixture", "space, raster"])
def test_parameters_are_recovered_under_an_uneven_background(kind):
    truth = MODELS[kind]()
    coarse, background = truth.simulate(1500, seed=0).coarsen(1, 0.5), mixture() if "mixture" in kind else RASTER
    thin = 5 if "mixture" in kind else 1  # the weak link's variance has a long tail, which a short chain misses
    options = {"chains": 2, "warmup": 500 // thin, "thin": thin}
    draws = ht.bayes.sample_aggregated(coarse, SPACE["region"], background, **options, **QUIET).draws
    assert draws.keys() == truth.estimates().keys()
    for name, value in truth.estimates().items():
        np.testing.assert_array_less(np.abs(draws[name].mean((0, 1)) - value), 4 * draws[name].std((0, 1)), name)
        assert np.min(draws[name].std((0, 1)) / value) < 0.2


def test_many_short_sequences_give_the_maximum_likelihood_fit():
    truth = ht.MarkedHawkes(baseline=[1], decay=1, jump_shape=3, jump_rate=5, initial=2)
    events = ht.Events.stack(truth.simulate(2, seed=seed) for seed in range(600))
    for model, sampler in (ht.MarkedHawkes(), ht.bayes.sample_marked), (ht.Hawkes(), ht.bayes.sample_aggregated):
        quiet_fit(model, events)
        errors = ht.standard_errors(model, events)
        for name, draws in sampler(events, chains=2, warmup=300, thin=3, **QUIET).draws.items():
            assert abs(draws.mean() - model.estimates()[name].item()) < 0.5 * errors[name].item(), name


@njit
def _density(data, x):
    """x^(shape − 1) · exp(−rate · x − precision · (x − mean)² / 2)."""
    shape, rate, precision, mean = data
    return (shape - 1) * math.log(x) - rate * x - precision * (x - mean) ** 2 / 2, (
        shape - 1
    ) / x - rate - precision * (x - mean)


_draw = rejection.rejection_sampler(_density)


@njit
def _draw_many(data, near, random):
    return np.array([_draw(data, near, 0.3, random) for _ in range(20_000)])


@pytest.mark.parametrize("near", [1e-6, 1.0, 1e5])
@pytest.mark.parametrize(
    ("data", "law"),
    [
        ((1.0, 3.0, 0.0, 0.0), scipy.stats.expon(scale=1 / 3)),
        ((2.5, 0.1, 0.0, 0.0), scipy.stats.gamma(2.5, scale=10)),
        ((1e6, 1e4, 0.0, 0.0), scipy.stats.gamma(1e6, scale=1e-4)),
        ((1.0, 0.0, 1.0, 0.5), scipy.stats.truncnorm(-0.5, np.inf, 0.5)),
    ],
)
def test_adaptive_rejection_on_known_densities(data, law, near):
    assert scipy.stats.kstest(_draw_many(data, near, np.random.default_rng(0)), law.cdf).pvalue > 0.001


def test_special_functions():
    @njit
    def both(values):
        logs = np.empty(len(values))
        for at in range(0, len(values), simd.LANES):
            simd.store(simd.pointer(logs), at, simd.logarithms(simd.load(simd.pointer(values), at)))
        return logs, np.array([rejection.digamma(value) for value in values])

    values = np.concatenate([np.geomspace(1e-300, 1e300, 400), np.linspace(0.5, 2, 400)])
    logs, digammas = both(values)
    np.testing.assert_allclose(logs, np.log(values), rtol=1e-15)
    np.testing.assert_allclose(digammas, scipy.special.digamma(values), rtol=1e-13, atol=1e-13)
