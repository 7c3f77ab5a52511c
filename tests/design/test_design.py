"""A design gives the model's likelihood, and the solvers take one of any kind."""

import numpy as np
import pytest
from helpers import BASELINES, MODELS, Weibull, masked, no_decay, quiet_fit
from literal import log_likelihood

import hawkestorch as ht
from hawkestorch.cli import main
from hawkestorch.design.columns import scored_rows

KINDS = ["dense", "masked", "periodic", "exponential marks", "power law", "power law, tapered, marks", "spline, all"]
KINDS += ["spline, exponential marks"]
KINDS += ["own kernel", "own kernel, all", "geometric", "histogram", "histogram, profile"]


def held(kernel):
    return kernel.requires_grad_(False)


def spline(**options):
    return ht.Hawkes(2, kernel=ht.kernels.Spline(4, 4), **options)


HELD = {
    "spline": ("spline", spline),
    "spline, masked, periodic": ("spline, all", lambda: spline(baseline=BASELINES["periodic"](), excitation=masked())),
    "spline, fixed baseline": ("spline", lambda: spline(baseline=[0.5, 0.3], fixed=["baseline"])),
    "histogram": ("histogram", lambda: ht.HistogramHawkes(2, 3)),
    "histogram, profile": ("histogram, profile", lambda: ht.HistogramHawkes(2, 3, profile=[0.5, 1, 1.5])),
    "own kernel": ("own kernel", lambda: no_decay(kernel=held(Weibull()))),
    "power law": (
        "power law",
        lambda: no_decay(kernel=ht.kernels.PowerLaw(0.2, 1.6, span=8000), fixed=["kernel"]),
    ),
}


@pytest.mark.parametrize("share", [None, 0.3], ids=["whole", "after history"])
@pytest.mark.parametrize("name", KINDS)
def test_features_and_costs_give_the_literal_likelihood(name, share):
    model = MODELS[name]()
    data = model.simulate(40, seed=0)
    expected = log_likelihood(model, data)
    if share is not None:
        history, data = data.split(share)
        expected -= log_likelihood(model, history)
    design = model.engine.design(model.engine.shard(model.engine.prepare(data)))
    rows, edges, counts = scored_rows(design.timeline, model.num_nodes)
    features = np.zeros((len(design.columns.whole_costs), len(rows)))
    design.columns.write(rows, features)
    links = design.read()
    excited = (links.repeat(np.diff(edges), 0) * features.T).sum(1)
    np.testing.assert_allclose(design.columns.excited(links)[rows], excited, rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(design.columns.features(rows, np.ones(len(features))), features.T, rtol=1e-6, atol=1e-9)

    background = design.background()
    spent = background.totals.sum() + design.columns.offspring(links).sum()
    value = counts @ np.log(background.rates[rows] + excited) - spent + design.constant
    assert value == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("penalty", [None, ht.penalties.L1(20.0), ht.penalties.L1(20.0, diagonal=False)])
@pytest.mark.parametrize("name", HELD)
def test_newton_reaches_the_optimum_of_any_held_kernel(name, penalty):
    truth, make = HELD[name]
    data = MODELS[truth]().simulate(1500, seed=0).split(0.1)[1]
    losses = {}
    for optimizer in "lbfgs", "newton":
        model = make()
        result = quiet_fit(model, data, optimizer=optimizer, penalty=penalty)
        assert result.converged and result.log_likelihood == pytest.approx(model(data).item(), rel=1e-9)
        losses[optimizer] = (0 if penalty is None else penalty(model).item()) - result.log_likelihood
    assert result.passes <= 3
    assert losses["lbfgs"] - 0.01 < losses["newton"] < losses["lbfgs"] + 1e-5


@pytest.mark.parametrize(
    ("make", "options", "reason"),
    [
        (MODELS["own kernel"], {}, "learns its shape"),
        (MODELS["histogram, overdispersed"], {}, "overdispersion"),
        (MODELS["spline"], {"penalty": ht.penalties.Ridge()}, "Ridge"),
    ],
)
def test_newton_names_what_it_cannot_fit(make, options, reason):
    with pytest.raises(ValueError, match=reason):
        quiet_fit(make(), make().simulate(50, seed=0), optimizer="newton", **options)


def test_per_link_finds_the_links_of_a_users_kernel():
    excitation = np.array([[0.4, 0, 0], [0.3, 0, 0], [0, 0.5, 0.2]])[:, :, None]
    events = ht.Hawkes(baseline=[0.3, 0.3, 0.3], excitation=excitation, kernel=Weibull()).simulate(3000, seed=0)
    model = ht.Hawkes(3, kernel=Weibull(1, 1))
    result = quiet_fit(model, events, penalty=ht.penalties.PerLink())
    assert result.converged
    np.testing.assert_array_equal(model.estimates()["excitation"] > 0, excitation > 0)
    on_true_links = ht.Hawkes(excitation=ht.excitations.Masked(excitation[:, :, 0] > 0), kernel=Weibull(1, 1))
    assert result.log_likelihood == pytest.approx(quiet_fit(on_true_links, events).log_likelihood, abs=1e-2)


@pytest.mark.parametrize("penalty", [None, ht.penalties.L1(1.0), ht.penalties.PerLink()])
def test_a_learned_baseline_may_start_at_zero(penalty):
    events = MODELS["spline"]().simulate(500, seed=0)
    from_zero = quiet_fit(spline(baseline=0.0), events, penalty=penalty)
    assert from_zero.converged
    assert from_zero.log_likelihood == pytest.approx(
        quiet_fit(spline(), events, penalty=penalty).log_likelihood, abs=1e-3
    )


def test_an_event_in_a_step_that_lasts_no_time_is_scored_as_the_model_scores_it():
    drawn = MODELS["spline"]().simulate(500, seed=0)
    events = ht.Events(drawn.times, drawn.nodes, end=drawn.times[-1])
    model = spline(baseline=ht.baselines.Piecewise([250, drawn.times[-1]]))
    assert quiet_fit(model, events).log_likelihood == pytest.approx(model(events).item(), rel=1e-10)


@pytest.mark.parametrize(
    ("steps", "is_stored", "is_newton"), [(24, False, True), (24, True, True), (168, False, False)]
)
def test_a_spline_takes_newtons_method_where_that_is_cheap(steps, is_stored, is_newton, tmp_path):
    events = MODELS["spline"]().simulate(3000, seed=0)
    if is_stored:
        events.to_frame().to_csv(tmp_path / "events.csv", index=False)
        main(["convert", str(tmp_path / "events.csv"), "--node", "node", "--out", str(tmp_path / "store")])
        events = ht.read_events(tmp_path / "store")
    result = quiet_fit(spline(baseline=ht.baselines.Periodic(steps, steps)), events)
    assert result.converged and (result.passes <= 3) == is_newton
