"""Every kind of model leaves out what was not observed, on every backend, in every fit and in every answer."""

import copy

import numpy as np
import pytest
import scipy.stats
import torch
from helpers import COMMON, EVERY_MODEL, HOLES, MODELS, SIGNED, quiet_fit, without
from literal import integral, observed_log_likelihood

import hawkestorch as ht
from hawkestorch.design.columns import scored_rows
from hawkestorch.optimization.newton.problem import ScanProblem
from hawkestorch.optimization.newton.samples import sample_of
from hawkestorch.optimization.penalties import Separable
from hawkestorch.parts.quantity import named_values

ALL = {name: make for name, make in EVERY_MODEL.items() if name != "transmission, power law"}  # which refuses them
every_model = pytest.mark.parametrize("make", ALL.values(), ids=ALL)


def possible(model, holes):
    """With inhibition, leaving out an event that excited may make a later one impossible."""
    drawn = (without(model.simulate(20, seed=seed), holes) for seed in range(100))
    return next(each for each in drawn if np.isfinite(model(each[0]).item()))


@every_model
def test_every_backend_gives_the_literal_value_and_its_gradient(make, engine):
    model, moved = make().to(engine[1]), make()
    data, plain = possible(moved, HOLES)
    model.backend = engine[0]
    value = model(data)
    value.backward()
    assert value.item() == pytest.approx(observed_log_likelihood(moved, plain, HOLES), rel=1e-9)
    for (name, ours), theirs in zip(model.named_parameters(), moved.parameters(), strict=True):
        direction, values = torch.tensor(np.random.default_rng(0).normal(size=ours.shape)), []
        start = theirs.data.clone()
        for step in 2e-4, 1e-4, -1e-4, -2e-4, 0:
            theirs.data = start + step * direction
            values.append(moved(data).item())
        slope = np.dot(values, [-1, 8, -8, 1, 0]) / 12e-4
        assert (ours.grad.cpu() * direction).sum().item() == pytest.approx(slope, rel=1e-6, abs=1e-7), name


@every_model
@pytest.mark.parametrize("holes", [HOLES, COMMON], ids=["own", "common"])
def test_splits_nodes_and_sequences_add_up(make, holes):
    model = make()
    data, plain = possible(model, holes)
    holes = {node: periods for node, periods in holes.items() if node < model.num_nodes}
    whole = model(data).item()
    assert whole == pytest.approx(observed_log_likelihood(model, plain, holes), rel=1e-9)
    assert sum(model(part).item() for part in data.split(0.5)) == pytest.approx(whole, rel=1e-10)
    record = model.engine.prepare(data)
    jumps = model.engine.common_terms(record) if isinstance(model, ht.MarkedHawkes) else 0
    assert ht.evaluate(model, data).by_node.sum() + jumps == pytest.approx(whole, rel=1e-9)
    if isinstance(data, ht.Events):
        other = model.simulate(9, seed=1)
        stacked = ht.Events.stack([data, other, data])
        assert model(stacked).item() == pytest.approx(2 * whole + model(other).item(), rel=1e-9)


@every_model
def test_residuals_stop_each_nodes_clock(make):
    model = make()
    data, plain = possible(model, HOLES)
    found = ht.residuals(model, data)
    if isinstance(data, ht.Counts):
        rates = model.intensity(data, np.arange(20))
        np.testing.assert_allclose(found.expected, np.where(np.isnan(data.counts), 0, rates).sum(0), rtol=1e-10)
        assert np.isfinite(found.dispersion).all()
        return

    def clock(node, time):
        lost = [integral(model, plain, *period)[node] for period in HOLES.get(node, []) if period[1] <= time]
        return integral(model, plain, 0, time)[node] - sum(lost)

    for node in range(model.num_nodes):
        expected = [clock(node, time) for time in [*data.times[data.nodes == node][:6], 20]]
        np.testing.assert_allclose(found.gaps[found.nodes == node].cumsum()[:6], expected[:-1], rtol=1e-7)
        assert found.expected[node] == pytest.approx(expected[-1], rel=1e-7)


@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
def test_the_design_gives_the_same_likelihood(make):
    model = make()
    data = possible(model, HOLES)[0].split(0.05)[1]
    design = model.engine.design(model.engine.shard(model.engine.prepare(data)))
    if design is None or not design.has_columns or "overdispersion" in model.estimates():
        pytest.skip("it has no design of a Poisson likelihood")
    rows, _, counts = scored_rows(design.timeline, model.num_nodes)
    background = design.background()
    links = design.read()
    logs = counts @ np.log(background.rates[rows] + design.columns.excited(links)[rows])
    value = logs - background.totals.sum() - design.columns.offspring(links).sum() + design.constant
    assert value == pytest.approx(model(data).item(), rel=1e-8)
    if design.cells is not None:
        totals = (design.read_cells() * design.cell_costs(design.watch)).sum(1)
        np.testing.assert_allclose(totals, background.totals, rtol=1e-9)


LONG = {0: [(0, 300), (900, 1100), (1500, 1510)], 1: [(500, 520), (1000, 1400), (1800, 2000)]}
FITTED = ["dense", "periodic", "seasonal", "low rank", "power law", "spline", "own kernel", "exponential marks"]
FITTED += ["geometric, all", "histogram", "geometric, overdispersed", "softplus", "space", "constant jumps"]
FITTED += ["transmission, marks", "histogram, regions", "exponential, steps", "exponential counts", "renewal"]


@pytest.mark.parametrize("name", FITTED)
def test_the_default_fit_reaches_the_optimum_of_the_observed_likelihood(name):
    truth, model = ALL[name](), ALL[name]()
    data = without(truth.simulate(2000, seed=0), LONG)[0]
    for value in named_values(model).values():
        value.given = getattr(value, "fixed", False)
    result = quiet_fit(model, data)
    assert result.converged and result.log_likelihood == pytest.approx(model(data).item(), abs=1e-7)
    assert result.log_likelihood >= truth(data).item()
    polished = quiet_fit(copy.deepcopy(model), data, optimizer="lbfgs")
    assert polished.log_likelihood == pytest.approx(result.log_likelihood, abs=0.1)


@pytest.mark.parametrize("name", ["dense", "geometric, all"])
def test_newtons_costs_have_the_derivatives_that_it_uses(name):
    model = MODELS[name]()
    design = model.engine.design(model.engine.shard(model.engine.prepare(possible(model, HOLES)[0])))
    problem = ScanProblem(design, design.timeline, Separable())
    below, costs, above = (problem.costs(np.array([-0.5 + step])) for step in (-1e-5, 0, 1e-5))
    np.testing.assert_allclose(costs[:, 1:], (above - below)[:, :2] / 2e-5, rtol=1e-6, atol=1e-8)


def test_a_sample_of_large_data_keeps_its_periods():
    """Of some stretches and some targets, which are numbered anew."""
    rates = np.linspace(1, 3, 12)
    holes = {node: [(100 * node, 100 * node + 1500)] for node in range(12)}
    data = without(ht.Poisson(baseline=rates).simulate(3000, seed=0), holes)[0]
    model = ht.Hawkes(12)
    design = model.engine.design(model.engine.shard(model.engine.prepare(data)))
    problem = sample_of(design, Separable(), 900, is_whole=True)
    assert len(problem.timeline) < len(data) / 3 and not problem.has_every_target
    durations = problem.timeline.watch.durations(12)[: len(problem.events)]
    np.testing.assert_allclose(problem.terms.cell_costs[:, 0], durations)
    timeline = problem.timeline
    assert timeline.hidden and not timeline.hidden.covers(timeline.sequences(), timeline.nodes, timeline.times).any()
    found = np.sort(problem.events / durations)
    assert found[0] > 0.6 and found[-1] < 3.7 and found.mean() == pytest.approx(2, abs=0.35)


def test_a_poisson_fit_and_its_errors_use_each_nodes_own_time():
    data = without(ht.Poisson(baseline=[2.0, 1.0]).simulate(2000, seed=0), LONG)[0]
    model = ht.Poisson(2)
    quiet_fit(model, data)
    events, durations = np.bincount(data.nodes), np.array([1490, 1380])
    np.testing.assert_allclose(model.estimates()["baseline"], events / durations, rtol=1e-5)
    np.testing.assert_allclose(ht.standard_errors(model, data)["baseline"], events**0.5 / durations, rtol=1e-3)
    scores = ht.evaluate(model, data)
    assert scores.poisson_log_likelihood == pytest.approx(scores.log_likelihood, abs=1e-6)


def test_nuts_draws_the_exact_posterior():
    data = without(ht.Poisson(baseline=[0.05]).simulate(2000, seed=0), LONG)[0]
    posterior = ht.bayes.sample(ht.Poisson(1), data, priors={"baseline": {"gamma": [2, 10]}}, seed=0, progress=False)
    exact = scipy.stats.gamma(2 + len(data), scale=1 / (10 + 1490))
    draws = posterior.draws["baseline"].reshape(-1, 1)
    assert (np.abs(draws.mean(0) - exact.mean()) < 0.15 * exact.std()).all()
    np.testing.assert_allclose(draws.std(0), exact.std(), rtol=0.1)


@pytest.mark.parametrize("kernel", [None, ht.kernels.Spline(3.0)], ids=["exponential", "spline"])
def test_nodes_that_take_turns_get_no_link(kernel):
    holes = {0: [(1000, 3000)], 1: [(0, 1000), (2000, 3000)], 2: [(0, 2000)], 3: [(0, 3000)]}
    data = without(ht.Poisson(baseline=[1.0, 2, 3, 1]).simulate(3000, seed=0), holes)[0]
    model = ht.Hawkes(4, kernel=copy.deepcopy(kernel))
    with pytest.warns(UserWarning, match="never observed"):
        assert quiet_fit(model, data, penalty=ht.penalties.PerLink()).converged
    assert not model.estimates()["excitation"].any()
    np.testing.assert_allclose(model.estimates()["baseline"], np.bincount(data.nodes, minlength=4) / 1000, atol=1e-4)


def test_a_seasonal_shape_is_not_bent_by_the_hours_that_one_node_missed():
    drawn = ht.Poisson(baseline=[40.0, 40]).simulate(60, seed=0)
    is_kept = (drawn.nodes == 0) | (drawn.times % 1 >= 0.5)
    mornings = {1: [(day, day + 0.5) for day in range(60)]}
    data = ht.Events(drawn.times[is_kept], drawn.nodes[is_kept], end=60, unit="days", unobserved=mornings)
    model = ht.Hawkes(2, baseline=ht.baselines.Seasonal(day=4))
    quiet_fit(model, data, penalty=ht.penalties.PerLink())
    assert np.abs(model.estimates()["baseline.coefficients"]).max() < 0.15
    assert ht.diagnose(model, data)["passed"].all()


@pytest.mark.parametrize("options", [{}, {"spread": "power"}], ids=["time", "space"])
def test_etas_across_a_hole_is_the_sum_of_its_two_sides(options):
    if options:
        spread = ht.spreads.PowerLaw(scale=0.1, mark_coefficient=0.5, exponent=1.8)
        options = {"spread": spread, "region": [0, 10, 0, 10]}
    model = ht.ETAS(1, 0.02, 0.02, 1.25, 1.2, mark_reference=3, max_mark=7, **options)
    data, plain = without(model.simulate(20, seed=0), COMMON)
    gradients = []
    for value in model(data), model(plain.window(None, 9)) + model(plain.window(11, None)):
        gradients.append(
            [value, *torch.autograd.grad(value, [each for each in model.parameters() if each.requires_grad])]
        )
    torch.testing.assert_close(*gradients, rtol=1e-7, atol=1e-7)


def test_the_function_takes_them_too():
    model = MODELS["dense"]()
    data = possible(model, HOLES)[0]
    assert ht.ops.log_likelihood(data, **model.estimates()).item() == pytest.approx(model(data).item(), rel=1e-12)


@pytest.mark.parametrize("name", ["dense", "power law", "spline", "geometric", "histogram, overdispersed"])
def test_a_backtest_counts_only_what_was_observed(name):
    model = MODELS[name]()
    holes = {0: [(100, 120), (133, 135)], 1: [(100, 120), (140, 160)]}
    data = without(model.simulate(200, seed=0), holes)[0]
    found = ht.backtest(model, data, 10, 90, paths=300, progress=False)
    assert found.origins.tolist() == [90, *range(120, 200, 10)]
    assert (
        np.argwhere(np.isnan(found.expected)).tolist()
        == np.argwhere(np.isnan(found.observed)).tolist()
        == [[3, 1], [4, 1]]
    )
    scored = found.to_frame().dropna()
    assert [found.crps, found.coverage()] == pytest.approx(scored[["crps", "held"]].mean().tolist())
    np.testing.assert_allclose(found._records["model"].means[3:5, -1], found.expected[3:5, 0])
    assert np.isfinite(found.scores()["crps"]).all()


def test_a_backtest_lets_nothing_in_a_hole_trigger():
    model = ht.Hawkes(baseline=[2.0], excitation=[[[0.8]]], decay=[0.5])
    data = ht.Events([], start=0, end=30, unobserved=[(10, 18)])
    found = ht.backtest(model, ht.Events.stack([data, data]), 10, 10, paths=20000, progress=False)
    from_rest = ht.forecast(model, ht.Events([], end=1), 2, paths=1).mean
    assert found.expected[0] == pytest.approx(2 * from_rest, rel=0.02)


def test_whatever_cannot_take_them_refuses_by_name():
    model, signed, counted = MODELS["dense"](), SIGNED["softplus"](), MODELS["histogram"]()
    events, counts = possible(model, HOLES)[0], possible(counted, HOLES)[0]
    refused = [
        lambda: ht.next_event(model, events),
        lambda: ht.Stream(model).update(events),
        lambda: ht.Stream(counted).update(counts),
        lambda: ht.Stream(counted).update(counts.counts),
        lambda: ht.backtest(signed, events, 3),
        lambda: events.coarsen(1),
        lambda: EVERY_MODEL["transmission, power law"]()(events),
        lambda: ht.residuals(counted, counts).waiting_times(),
        lambda: ht.bayes.sample_aggregated(events),
        lambda: ht.bayes.sample_aggregated(counts),
        lambda: ht.bayes.sample_marked(events),
        lambda: ht.bayes.sample_histogram(counts, 3),
        lambda: ht.bayes.sample_phases(counts, [10], 3),
    ]
    for call in refused:
        with pytest.raises(ValueError, match="unobserved"):
            call()


@pytest.mark.parametrize("name", ["dense", "geometric, all"])
def test_a_simulation_and_a_stream_go_on_from_such_a_history(name):
    model = MODELS[name]()
    history = possible(model, HOLES)[0]
    later = model.simulate(40, history, seed=1)
    stream = ht.Stream(model, history)
    stream.update(later)
    assert later.unobserved.empty and stream.log_likelihood == pytest.approx(model(later).item(), rel=1e-9)
