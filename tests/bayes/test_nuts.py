"""NUTS against exact answers, on every kind of model, and what a posterior says of its chains."""

import json

import numpy as np
import pytest
import scipy
from helpers import CASES, MODELS, SIGNED, model_p, quiet_fit
from test_samplers import assert_alike, assert_means, gamma_priors

import hawkestorch as ht
from hawkestorch.bayes.density import Bounds
from hawkestorch.bayes.posterior import warn_of_doubts
from hawkestorch.bayes.priors import flattened, log_densities, prior_table, support_of
from hawkestorch.bayes.walker import Mode, Walker
from hawkestorch.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:The chains disagree", "ignore:.*paths diverged")
QUIET = {"seed": 0, "progress": False}
BRIEF = QUIET | {"chains": 1, "warmup": 25, "draws": 40}


def walked(density, modes, size=6000):
    walker, points = Walker(modes, 0, 500, np.random.default_rng(0)), []
    for turn in range(size):
        steps, answer = walker.transition(turn < 500), None
        with pytest.raises(StopIteration):
            while True:
                answer = density(steps.send(answer))
        points.append(walker.place.point)
    return np.array(points[500:])[None]


def mode_at(centre, scale):
    return Mode(np.array(centre, float), scale * np.eye(2), np.eye(2) / scale, 2 * np.log(scale), -np.inf)


def test_a_skewed_correlated_density_from_a_poor_metric():
    def density(point):  # the logarithm of a Gamma(2, 1), and a normal about it
        x, gap = point[0], (point[1] - point[0]) / 0.3
        return 2 * x - np.exp(x) - gap**2 / 2, np.array([2 - np.exp(x) + gap / 0.3, -gap / 0.3])

    draws = walked(density, [mode_at([0, 0], 1)])
    mean, variance = scipy.special.digamma(2), scipy.special.polygamma(1, 2)
    assert_means(draws, mean, 0, "means")
    assert_means((draws - mean) ** 2, [variance, variance + 0.09], 0, "variances")


def test_modes_are_visited_by_their_masses():
    centres, scales, shares = np.array([[0, 0], [30, 5]]), np.array([1, 0.2]), np.array([0.3, 0.7])

    def density(point):
        logs = np.log(shares / scales**2) - np.square(point - centres).sum(1) / scales**2 / 2
        return scipy.special.logsumexp(logs), scipy.special.softmax(logs) / scales**2 @ (centres - point)

    draws = walked(density, [mode_at([0.3, 0], 1.2), mode_at([30, 5], 0.15)], 3000)
    assert_means(draws[:, :, :1] > 15, 0.7, 0, "share")


@pytest.mark.parametrize("knee", [0, 0.7])
@pytest.mark.parametrize(
    ("prior", "law"),
    [
        ({"gamma": [2, 3]}, scipy.stats.gamma(2, scale=1 / 3)),
        ({"inverse_gamma": [3, 2]}, scipy.stats.invgamma(3, scale=2)),
        ({"log_normal": [0.2, 0.5]}, scipy.stats.lognorm(0.5, scale=np.exp(0.2))),
        ({"log_uniform": [0.1, 7]}, scipy.stats.loguniform(0.1, 7)),
        ({"uniform": [-1, 3]}, scipy.stats.uniform(-1, 4)),
        ({"half_normal": [2]}, scipy.stats.halfnorm(scale=2)),
        ({"beta": [2, 5]}, scipy.stats.beta(2, 5)),
        ({"normal": [-1, 2]}, scipy.stats.norm(-1, 2)),
    ],
)
def test_priors_carry_over_to_the_unbounded_coordinates(prior, law, knee):
    points = np.linspace(-14, 14, 28_001)
    rows = flattened(prior_table({"x": prior}, {"x": None}, {"x": points.shape}, "", {"x": [*prior, "normal"]}))
    bounds = Bounds(*support_of(rows), np.full(len(rows), "log_uniform" in prior))
    bounds.knees[:] = knee
    values, logs, bends = bounds.natural(points)
    terms, slopes = log_densities(rows, values)
    weights, middle = scipy.special.softmax(terms + logs), slice(12_000, 16_000)
    assert weights @ (values < law.ppf(0.3)) == pytest.approx(0.3, abs=3e-3)
    np.testing.assert_allclose(
        (slopes * np.exp(logs) + bends)[middle], np.gradient(terms + logs, 1e-3)[middle], 0, 1e-4
    )
    np.testing.assert_allclose(bounds.point_at(values)[middle], points[middle], atol=1e-9)


@pytest.mark.slow
def test_a_small_posterior_against_weighted_prior_draws():
    times, random = np.array(CASES["marked posterior"]["data"]["times"]), np.random.default_rng(0)
    end, lags = CASES["marked posterior"]["data"]["end"], (times[:, None] - times).clip(0)
    priors, plain = gamma_priors({"baseline": 0.5, "excitation": 0.5, "decay": 2.0}, random, 2)
    drawn = {name: np.array([draw() for _ in range(50_000)]) for name, draw in plain.items()}
    baseline, excitation, decay = (each[:, None] for each in drawn.values())
    rates = baseline + excitation * decay * (np.exp(-decay[:, None] * lags) * (lags > 0)).sum(2)
    weights = scipy.special.softmax(
        (np.log(rates) + excitation * np.expm1(-decay * (end - times))).sum(1) - end * baseline[:, 0]
    )
    draws = ht.bayes.sample(ht.Hawkes(), ht.Events(times, end=end), priors, chains=1, warmup=150, **QUIET).draws
    for name, values in drawn.items():
        mean = weights @ values
        assert_means(draws[name], mean, np.sqrt(weights**2 @ (values - mean) ** 2), name)


@pytest.mark.slow
def test_targets_sampled_apart_against_the_compiled_sampler(monkeypatch):
    events, groups, start = MODELS["per pair"]().simulate(40, seed=0), [], Walker.__init__
    monkeypatch.setattr(Walker, "__init__", lambda *given: groups.append(len(given[1][0].centre)) or start(*given))
    priors = gamma_priors({"baseline": 0.4, "excitation": 0.2, "decay": 2}, None)[0]
    ours = ht.bayes.sample(ht.Hawkes(2, per_pair=True), events, priors, chains=1, warmup=100, draws=500, **QUIET)
    assert groups == [5, 5]
    theirs = ht.bayes.sample_aggregated(events, priors=priors, **QUIET)
    assert_alike(
        theirs, {name: draws[0].reshape(500, *theirs.draws[name].shape[2:]) for name, draws in ours.draws.items()}
    )


def etas():
    return ht.ETAS([0.5], 0.03, 0.05, 1.4, 1.2, mark_reference=3, span=1000, b_value=1, min_mark=3, max_mark=6)


KINDS = "masked", "seasonal", "power law", "spline", "own kernel", "histogram, overdispersed", "geometric", "space"
EVERY = {name: MODELS[name] for name in KINDS} | {"softplus": SIGNED["softplus"], "ETAS": etas}


@pytest.mark.slow
@pytest.mark.parametrize("make", EVERY.values(), ids=EVERY)
def test_any_model_is_sampled_around_its_fit_and_then_serves_as_any_posterior(make, tmp_path):
    data, model = make().simulate(600, seed=0), make()
    posterior = ht.bayes.sample(model, data, **BRIEF)
    np.testing.assert_equal(model.estimates(), make().estimates())
    best, size = quiet_fit(model, data).log_likelihood, sum(each[0, 0].size for each in posterior.draws.values())
    shortfall = best - np.mean([posterior.model(0, draw)(data).item() for draw in range(40)])
    assert size / 8 < shortfall < size  # about half a unit for each parameter
    ht.save(posterior, tmp_path / "posterior")
    if not isinstance(getattr(model, "kernel", None), ht.kernels.Kernel) or hasattr(
        ht.kernels, type(model.kernel).__name__
    ):
        loaded = ht.load(tmp_path / "posterior")
        np.testing.assert_equal((loaded.draws, loaded.stats), (posterior.draws, posterior.stats))
    assert ht.forecast(posterior, data, 2, paths=5, seed=0).counts.shape == (5, model.num_nodes)
    exported = posterior.to_arviz()
    assert exported.sample_stats["diverging"].shape == (1, 40) and set(exported.posterior) == set(posterior.draws)


def test_decays_are_in_order_and_what_is_fixed_is_not_drawn():
    events = MODELS["dense"]().simulate(300, seed=0)
    posterior = ht.bayes.sample(ht.Hawkes(2, 2, baseline=[0.6, 0.2], fixed=["baseline"]), events, **BRIEF)
    assert list(posterior.draws) == ["excitation", "decay"] and (np.diff(posterior.draws["decay"]) > 0).all()
    assert posterior.model().estimates()["baseline"].tolist() == [0.6, 0.2]


@pytest.mark.parametrize(
    ("model", "priors", "message"),
    [
        (lambda: model_p(fixed=["baseline", "excitation", "decay"]), None, "nothing to sample"),
        (model_p, {"offset": {"gamma": [1, 1]}}, "no prior for 'offset'"),
        (model_p, {"decay": {"uniform": [-2, -1]}}, "prior for decay allows none"),
    ],
)
def test_bad_input_is_named(model, priors, message):
    with pytest.raises(ValueError, match=message):
        ht.bayes.sample(model(), model_p().simulate(30, seed=0), priors, **BRIEF)


@pytest.mark.parametrize("has_modes", [False, True])
def test_chains_in_different_modes_are_told_from_slow_ones(has_modes):
    noise = np.random.default_rng(0).normal(size=(3, 4, 200, 1))
    apart = np.array([0, 0, 0, 12] if has_modes else [0, 0.5, 1, 1.5])[:, None, None]
    draws = {"baseline": 1 + noise[0] / 9, "decay": np.exp((noise[1] + apart) / 3)[..., None]}
    posterior = ht.bayes.Posterior("aggregated", draws, ht.Hawkes(1, per_pair=True))
    with pytest.warns(
        UserWarning, match=r"several modes.*decay\[0, 0\] is near" if has_modes else "raise warmup"
    ) as seen:
        warn_of_doubts(posterior)
    assert "thin" not in str(seen[0].message) and posterior.modes().empty != has_modes
    if has_modes:
        np.testing.assert_allclose(posterior.modes()["mode 2"], [np.exp(4), 0, 0, 0, 1], rtol=0.1)


def test_modes_that_overlap_on_a_log_scale_are_found():
    centres = np.array([6.0, 6.0, 2.0, 2.0])[:, None, None]
    decay = np.exp(centres + np.random.default_rng(0).normal(size=(4, 1000, 1)))
    posterior = ht.bayes.Posterior("aggregated", {"decay": decay[..., None]}, ht.Hawkes(1, per_pair=True))
    np.testing.assert_allclose(np.log(posterior.modes().iloc[0]), [2, 6], atol=0.1)


def test_the_command(tmp_path, capsys):
    model_p().simulate(200, seed=0).to_frame().to_csv(tmp_path / "events.csv", index=False)
    words = ["sample", str(tmp_path / "events.csv"), "--out", str(tmp_path / "run"), "model/kernel=power_law"]
    with pytest.raises(SystemExit):
        main(words)
    assert "--sampler nuts" in capsys.readouterr().err
    main([*words, "--sampler", "nuts", "--seed", "0", "chains=1", "warmup=20", "draws=20"])
    assert json.loads((tmp_path / "run/summary.json").read_text())["divergences"] >= 0
    assert "kernel.exponent" in (tmp_path / "run/report.html").read_text(encoding="utf-8")
    assert "kernel.offset" in ht.load(tmp_path / "run").draws
