"""What all samplers share."""

import matplotlib.figure
import numpy as np
import pytest
import torch
from helpers import MODELS, SPACE, mixture, model_p

import hawkestorch as ht
from hawkestorch.bayes.aggregated import AggregatedChain

pytestmark = pytest.mark.filterwarnings("ignore:The chains disagree", "ignore:The bins are so wide")
SHORT = {"seed": 0, "progress": False, "chains": 2, "draws": 100, "warmup": 100, "thin": 1}


def without_jumps(events):
    return ht.Events(events.times, events.nodes, end=events.end, labels=["a", "b"], unit="days", origin="2024-01-01")


JOBS = {
    "histogram": (
        lambda: MODELS["histogram"]().simulate(150, seed=0),
        lambda data, **k: ht.bayes.sample_histogram(data, 3, **k),
    ),
    "marked": (lambda: MODELS["gamma jumps"]().simulate(150, seed=0), ht.bayes.sample_marked),
    "latent jumps": (lambda: without_jumps(MODELS["gamma jumps"]().simulate(150, seed=0)), ht.bayes.sample_marked),
    "counts": (lambda: without_jumps(MODELS["per pair"]().simulate(150, seed=0)).bin(0.5), ht.bayes.sample_aggregated),
    "cells": (
        lambda: MODELS["space, mixture"]().simulate(150, seed=0).coarsen(1, 1),
        lambda data, **k: ht.bayes.sample_aggregated(data, SPACE["region"], mixture(), **k),
    ),
}


@pytest.fixture(scope="module", params=JOBS)
def job(request):
    data, sampler = JOBS[request.param]
    return (data := data()), sampler, sampler(data, **SHORT)


def test_a_seed_gives_the_same_draws_on_any_threads_and_chains_differ(job, threads):
    data, sampler, posterior = job
    threads(1)
    np.testing.assert_equal(sampler(data, **SHORT).draws, posterior.draws)
    assert not np.array_equal(*posterior.draws["baseline"])


def test_summary_and_arviz_agree(job):
    import arviz

    posterior = job[2]
    ours, theirs = posterior.summary(), arviz.summary(posterior.to_arviz(), round_to="none")
    assert list(ours.index) == list(theirs.index)
    np.testing.assert_allclose(ours[["mean", "r_hat", "ess"]], theirs[["mean", "r_hat", "ess_bulk"]], rtol=1e-6)
    assert (ours["low"] <= ours["median"]).all() and (ours["median"] <= ours["high"]).all()


def test_files_round_trip(job, tmp_path):
    data, _, posterior = job
    ht.save(posterior, tmp_path / "posterior")
    loaded = ht.load(tmp_path / "posterior")
    np.testing.assert_equal(loaded.draws, posterior.draws)
    assert (loaded.labels, loaded.origin, list(loaded.draws)) == (
        posterior.labels,
        posterior.origin,
        list(posterior.draws),
    )
    np.testing.assert_array_equal(*(ht.forecast(each, data, 3, paths=5, seed=0).counts for each in (loaded, posterior)))
    np.testing.assert_allclose(loaded.model(1, 7).estimates()["baseline"], posterior.draws["baseline"][1, 7])


def test_forecasts_and_plots(job):
    data, _, posterior = job
    ahead = ht.forecast(posterior, data, 30, paths=60, seed=0)
    assert ahead.counts.shape == (60, 2) and ahead.mean.sum() == pytest.approx(
        30 * posterior.model().stationary_rate().sum(), rel=0.4
    )
    axes = matplotlib.figure.Figure().subplots(3)
    assert len(ht.plots.kernels(posterior, ax=axes[0]).collections) == 4
    assert len(ht.plots.trace(posterior, posterior.summary().index[1], ax=axes[1]).lines) == 2
    assert len(ht.plots.forecast(ahead, ax=axes[2]).lines) == 2


def test_the_predictive_carries_the_parameters_uncertainty():
    # With no excitation and a gamma prior, the next count is negative binomial.
    priors = {"baseline": {"gamma": [2, 1]}, "excitation": {"uniform": [0, 1e-9]}}
    counts = ht.Counts([1, 0, 2], bin_width=0.5)
    ahead = ht.forecast(
        ht.bayes.sample_aggregated(counts, priors=priors, seed=0, progress=False), counts, 10, paths=5000, seed=0
    )
    assert (
        ahead.start == 1.5
        and ahead.mean == pytest.approx(20, rel=0.1)
        and ahead.counts.var() == pytest.approx(20 + 80, rel=0.3)
    )


@pytest.mark.parametrize(("draws", "expected"), [(20, 25), (300, 60), (2000, 250)])
def test_a_forecast_sweeps_in_proportion_to_the_run_and_shares_out_every_path(draws, expected, monkeypatch):
    counts, sweeps = ht.Counts([1, 0, 2]), []
    posterior = ht.bayes.sample_aggregated(counts, **SHORT | {"chains": 2, "draws": draws})
    advance = AggregatedChain.advance

    def counted(chain, out, thin, tuning):
        sweeps.append(len(out) * thin)
        advance(chain, out, thin, tuning)

    monkeypatch.setattr(AggregatedChain, "advance", counted)
    assert ht.forecast(posterior, counts, 1, paths=401, seed=0).counts.shape == (401, 1)
    assert sweeps == [200] + [10] * (expected - 1)


def test_a_burst_in_the_last_bin_raises_the_forecast():
    quiet = model_p().simulate(300, seed=0).bin(1).counts
    posterior = ht.bayes.sample_aggregated(ht.Counts(quiet), **SHORT)
    calm, burst = (
        ht.forecast(posterior, ht.Counts(np.append(quiet, last)), 1, paths=100, seed=0).mean for last in (0, 60)
    )
    assert burst > 5 * calm


def test_default_priors_follow_the_unit():
    drawn = MODELS["per pair"]().simulate(100, seed=0)
    for sampler in ht.bayes.sample_aggregated, ht.bayes.sample_marked:
        days, seconds = (
            sampler(ht.Events(drawn.times * k, drawn.nodes, end=100 * k), **SHORT | {"warmup": 0, "draws": 3})
            for k in (1, 86400)
        )
        for name in "baseline", "decay":
            np.testing.assert_allclose(days.draws[name], seconds.draws[name] * 86400, rtol=1e-4)


def test_warnings():
    counts = MODELS["geometric"](baseline=[50, 20]).simulate(300, seed=0)
    with pytest.warns(UserWarning, match="chains disagree: R-hat is"):
        ht.bayes.sample_histogram(counts, **SHORT | {"warmup": 0, "draws": 20})
    with pytest.warns(UserWarning, match=r"so wide that decay\[0, 0\] is little more than its prior"):
        ht.bayes.sample_aggregated(
            ht.Hawkes(baseline=[0.3], excitation=[[[0.6]]], decay=[500]).simulate(300, seed=0).coarsen(1),
            **SHORT | {"thin": 10},
        )


@pytest.mark.filterwarnings("error:The bins are so wide")
def test_a_node_with_no_events_says_nothing_about_the_bins():
    counts = ht.Counts(np.c_[np.random.default_rng(0).poisson(1, 200), np.zeros(200)])
    assert ht.bayes.sample_aggregated(counts, **SHORT).draws["baseline"][..., 1].mean() < 0.02


def test_phases_and_the_papers_priors():
    counts = ht.Counts(np.repeat([2, 40], 30), unit="days", origin="2024-01-01")
    priors = ht.bayes.histogram_priors("informative", baseline=5, excitation=0.01, height=1)
    early, late = ht.bayes.sample_phases(counts, ["2024-01-31"], 2, priors=priors, **SHORT)
    assert early.draws["baseline"].mean() == pytest.approx(2, rel=0.2) and late.draws[
        "baseline"
    ].mean() == pytest.approx(40, rel=0.1)
    wide = ht.bayes.sample_histogram(
        counts, 2, priors=ht.bayes.histogram_priors("uninformative"), prior_only=True, seed=0, progress=False
    )
    np.testing.assert_allclose(np.quantile(np.log(wide.draws["baseline"]), [0, 0.25, 1]), [-5, -2.5, 5], atol=0.3)


COUNTS, EVENTS = ht.Counts([1, 2]), ht.Events([1, 2], locations=[[9, 9], [0.5, 0.5]], end=3)


@pytest.mark.parametrize(
    ("sampler", "data", "options", "message"),
    [
        (
            "histogram",
            COUNTS,
            {"priors": {"baseline": torch.distributions.Normal(0, 1)}},
            "cannot use a normal prior for baseline",
        ),
        ("histogram", COUNTS, {"priors": {"decay": {"gamma": [1, 1]}}}, "no prior for 'decay'"),
        (
            "histogram",
            COUNTS,
            {"kernel": "geometric", "priors": {"decay": {"gamma": [1, 1]}}},
            "cannot use a gamma prior for decay",
        ),
        ("histogram", EVENTS, {}, "must be Counts"),
        ("histogram", COUNTS, {"max_lag": 0}, "max_lag"),
        ("marked", EVENTS, {"priors": {"decay": {"gamma": [1]}}}, "prior for decay needs 2"),
        ("marked", EVENTS, {"priors": {"decay": {"gamma": [1, -1]}}}, "prior for decay must have positive"),
        ("marked", EVENTS, {"priors": {"baseline": {"gamma": [[1, 1, 1], 1]}}}, r"must fit the shape \[1\]"),
        ("marked", EVENTS, {"priors": {"initial": torch.distributions.Uniform(-1, 1)}}, "initial must lie on positive"),
        ("marked", EVENTS, {"chains": 0}, "chains"),
        ("marked", ht.Events([], end=1), {}, "needs events"),
        ("aggregated", ht.Counts([1, 2.5]), {}, "whole numbers.*2.5 in bin 1"),
        ("aggregated", ht.Counts([1e9]), {}, "over the limit of 50,000,000"),
        ("aggregated", COUNTS, {"region": [0, 1, 0, 1]}, "need data with locations"),
        ("aggregated", EVENTS, {"region": [0, 1, 0, 1]}, "row 0 has no background density"),
    ],
)
def test_bad_input(sampler, data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        getattr(ht.bayes, f"sample_{sampler}")(data, **SHORT | options)
