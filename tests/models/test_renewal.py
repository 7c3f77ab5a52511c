"""The renewal term against its formula, and as a true likelihood."""

import copy
import warnings

import numpy as np
import pytest
import scipy
import torch
from helpers import quiet_fit

import hawkestorch as ht

CENTRES = np.array([0.3, 1.5])
WIDTHS = np.array([0.2, 0.6])
VALUES = np.array([[[0.2, 0.5], [1.5, 0.4]], [[0.9, 0.6], [0.1, 0.3]]])
LINKS = np.array([[0.2, 0.05], [0.1, 0.15]])
BASELINE = np.array([0.15, 0.1])
BUMPS = scipy.stats.lognorm(WIDTHS, scale=CENTRES)


def truth(**options):
    renewal = ht.Renewal(value=VALUES, centres=CENTRES, widths=WIDTHS, first=[0.2, 0.8])
    return ht.Hawkes(
        **{"baseline": BASELINE, "excitation": LINKS[:, :, None], "decay": [0.7]} | options, renewal=renewal
    )


def unfitted(**options):
    return ht.Hawkes(2, renewal=ht.Renewal(centres=CENTRES, widths=WIDTHS), **options)


def literal_rates(times, nodes, at):
    earlier = times < at
    rates = BASELINE + LINKS[:, nodes[earlier]] @ (0.7 * np.exp(-0.7 * (at - times[earlier])))
    return rates + VALUES[:, nodes[earlier][-1]] @ BUMPS.pdf(at - times[earlier][-1]) if earlier.any() else rates


def literal_integral(times, nodes, start, end):
    edges = np.unique(np.append(times, [start, end]).clip(start, end))
    pieces = zip(edges, edges[1:], strict=False)
    return sum(scipy.integrate.quad_vec(lambda at: literal_rates(times, nodes, at), *each)[0] for each in pieces)


def ending_at_the_last(gaps):
    return ht.Events(gaps.cumsum(), end=gaps.cumsum()[-1])


TIMES = np.array([0.5, 0.9, 1.2, 1.2, 1.2, 1.5, 3.0, 3.4, 6.0])
NODES = np.array([0, 1, 1, 0, 1, 0, 0, 1, 0])


@pytest.mark.parametrize("start", [0, 1.0])
def test_the_value_follows_the_rule_for_ties_the_start_and_unobserved_periods(start):
    holes = {0: [(1.6, 2.2)], 1: [(1.4, 3.2), (5, 7)]}
    events = ht.Events(TIMES, NODES, start=start, end=7, unobserved=holes)
    logs = [np.log(literal_rates(TIMES, NODES, at)[node]) for at, node in zip(TIMES, NODES, strict=True) if at >= start]
    lost = [literal_integral(TIMES, NODES, *period)[node] for node, periods in holes.items() for period in periods]
    expected = sum(logs) - literal_integral(TIMES, NODES, start, 7).sum() + sum(lost)
    model = truth()
    assert model(events).item() == pytest.approx(expected, rel=1e-8)
    assert ht.evaluate(model, events).by_node.sum() == pytest.approx(expected, rel=1e-8)
    design = model.engine.design(model.engine.shard(model.engine.prepare(events)))
    rates = design.background().rates + design.columns.excited(design.read())
    totals = design.background().totals + design.columns.offspring(design.read())
    assert np.log(rates[start <= TIMES]).sum() - totals.sum() == pytest.approx(expected, rel=1e-8)


def test_no_later_event_changes_an_earlier_rate():
    at = np.linspace(0, 3, 31)
    whole, first = ht.Events(TIMES, NODES, end=7), ht.Events(TIMES[:6], NODES[:6], end=3)
    np.testing.assert_allclose(truth().intensity(whole, at), truth().intensity(first, at), rtol=1e-12)
    np.testing.assert_allclose(truth().intensity(whole, at), [literal_rates(TIMES, NODES, each) for each in at])


def test_the_density_of_the_next_event_integrates_to_one_and_is_what_next_event_summarises():
    model = truth()
    logs, step = np.linspace(np.log(1e-7), np.log(200), 150, retstep=True)
    waits = np.exp(logs)
    futures = [
        ht.Events([*TIMES[:6], 1.5 + wait], [*NODES[:6], node], start=1.5 + 1e-12, end=1.5 + wait, num_nodes=2)
        for wait in waits
        for node in (0, 1)
    ]
    with torch.no_grad():
        masses = model(ht.Events.stack(futures), "sequence").exp().numpy().reshape(-1, 2) * (waits * step)[:, None]
    assert masses.sum() == pytest.approx(1, abs=1e-6)
    predicted = ht.next_event(model, ht.Events(TIMES, NODES, end=7))
    np.testing.assert_allclose(predicted.node_probabilities[6], masses.sum(0), atol=1e-6)
    assert predicted.mean_wait[6] == pytest.approx(waits @ masses.sum(1), rel=1e-5)
    assert literal_integral(TIMES[:6], NODES[:6], 1.5, 1.5 + predicted.wait[6]).sum() == pytest.approx(np.log(2))


def test_a_window_that_opens_after_the_previous_event_predicts_from_its_age():
    predicted = ht.next_event(truth(), ht.Events(TIMES, NODES, start=1.75, end=7))
    assert literal_integral(TIMES[:6], NODES[:6], 1.75, 1.75 + predicted.wait[0]).sum() == pytest.approx(np.log(2))


@pytest.mark.parametrize("baseline", [lambda: BASELINE, lambda: ht.baselines.Periodic(9, 2, [[0.3, 0.0], [0.1, 0.2]])])
def test_simulations_pass_their_own_residual_test(baseline):
    model = truth(baseline=baseline())
    assert ht.residuals(model, model.simulate(20_000, seed=0)).ks_pvalue.min() > 0.001


def test_with_no_history_a_simulation_starts_from_a_first_event():
    model = truth()
    firsts = [model.simulate(0.01, seed=seed).to_padded().nodes[0, 0].item() for seed in range(100)]
    assert scipy.stats.binomtest(sum(firsts), 100, 0.8).pvalue > 0.001


def test_forecasts_follow_the_law_of_the_next_event_and_their_own_rate():
    model, history = truth(), ht.Events(TIMES[:6], NODES[:6], end=1.7)
    ahead = ht.forecast(model, history, 1, paths=20_000, seed=0)
    for wait in 0.1, 1, 4:
        chance = -np.expm1(-literal_integral(TIMES[:6], NODES[:6], 1.7, 1.7 + wait).sum())
        assert scipy.stats.binomtest(int((ahead.waits <= wait).sum()), 20_000, chance).pvalue > 0.001
    assert ahead.rate(np.linspace(1.71, 2.69, 50)).mean(0) == pytest.approx(ahead.mean, rel=0.04)


def test_a_stream_scores_as_the_model_does_across_ties_and_a_file(tmp_path):
    model = truth()
    stream = ht.Stream(model, ht.Events(TIMES[:1], NODES[:1], end=0.6))
    stream.update(TIMES[1:4], NODES[1:4])
    ht.save(stream, tmp_path / "stream")
    stream = ht.load(tmp_path / "stream")
    stream.update(TIMES[4:], NODES[4:], end=7)
    assert stream.log_likelihood == pytest.approx(model(ht.Events(TIMES, NODES, start=0.6, end=7)).item(), rel=1e-10)
    np.testing.assert_allclose(stream.intensity([7.5])[0], literal_rates(TIMES, NODES, 7.5))


@pytest.fixture(scope="module")
def events():
    return truth().simulate(3000, seed=1)


@pytest.mark.parametrize("baseline", [lambda: None, lambda: ht.baselines.Periodic(9, 2)])
def test_newtons_method_and_lbfgs_reach_one_optimum_and_report_it_without_the_prior(events, baseline):
    models = unfitted(baseline=baseline()), unfitted(baseline=baseline())
    newton, lbfgs = (
        quiet_fit(model, events, optimizer=name) for model, name in zip(models, ("newton", "lbfgs"), strict=True)
    )
    assert newton.converged and newton.log_likelihood == pytest.approx(lbfgs.log_likelihood, abs=0.01)
    assert newton.log_likelihood == pytest.approx(models[0](events).item(), abs=1e-6)
    assert newton.log_likelihood > truth()(events).item()


def test_a_node_with_no_events_gets_half_of_one():
    events = truth().simulate(300, seed=0)
    model = ht.Hawkes(3, renewal=True)
    quiet_fit(model, ht.Events(events.times, events.nodes, end=300, num_nodes=3))
    assert model.estimates()["baseline"][2] == pytest.approx(0.5 / 300, rel=1e-3)


def test_per_link_drops_a_pair_from_both_terms(events):
    noise = np.random.default_rng(0).uniform(0, 3000, 300)
    model = ht.Hawkes(3, renewal=4)
    mixed = ht.Events(np.append(events.times, noise), np.append(events.nodes, [2] * 300), end=3000)
    quiet_fit(model, mixed, penalty=ht.penalties.PerLink())
    values = model.estimates()
    is_kept = values["renewal"].any(2) | values["excitation"].any(2)
    assert is_kept[:2, :2].all() and not is_kept[2].any()


def test_a_fit_chooses_more_bumps_for_sharper_gaps_and_its_state_loads(tmp_path):
    random = np.random.default_rng(0)
    counts = []
    for gaps in random.exponential(1, 3000), random.choice([0.1, 1, 5], 3000) * random.uniform(1, 1.2, 3000):
        model, fresh, data = ht.Hawkes(renewal=True), ht.Hawkes(renewal=True), ending_at_the_last(gaps)
        quiet_fit(model, data)
        fresh.load_state_dict(copy.deepcopy(model.state_dict()))
        ht.save(model, tmp_path / "model")
        assert fresh(data).item() == ht.load(tmp_path / "model")(data).item() == model(data).item()
        counts.append(model.estimates()["renewal"].shape[2])
    assert counts[0] == 6 < counts[1]


def test_no_bump_fits_the_rounding_of_a_coarse_clock():
    """Unit spikes at whole lags would gain several nats for each event."""
    data = ending_at_the_last(np.random.default_rng(0).geometric(0.3, 3000))
    model = ht.Hawkes(renewal=18)
    assert quiet_fit(model, data).log_likelihood / 3000 < -scipy.stats.geom(0.3).entropy() + 0.35


def test_a_fit_resumes(events, tmp_path):
    whole = quiet_fit(unfitted(), events)
    with pytest.warns(UserWarning, match="without converging"):
        quiet_fit(unfitted(), events, log_dir=tmp_path, logger=False, max_passes=2)
    resumed = quiet_fit(unfitted(), events, log_dir=tmp_path, logger=False, resume=True)
    assert (resumed.log_likelihood, resumed.passes) == (pytest.approx(whole.log_likelihood), whole.passes)


def test_ranks_share_out_the_sequences():
    model = truth()
    data = ht.Events.stack([model.simulate(20, seed=seed) for seed in range(2)])
    record = model.engine.prepare(data)
    parts = [model.engine.log_likelihood(model.engine.shard(record, rank, 3)).item() for rank in range(3)]
    assert sum(parts) == pytest.approx(model(data).item(), rel=1e-12)


@pytest.mark.filterwarnings("ignore:.*(chains|draws|R-hat)")
def test_nuts_matches_a_posterior_on_a_grid():
    data = ending_at_the_last(np.random.default_rng(0).gamma(3, 0.3, 25))

    def model_at(baseline, value):
        renewal = ht.Renewal(value=value, centres=[0.9], widths=[0.5])
        return ht.Hawkes(baseline=baseline, excitation=0, decay=1, renewal=renewal, fixed=["excitation", "decay"])

    gaps = np.diff(data.times)
    baselines, values = np.meshgrid(np.linspace(1e-4, 3, 300), np.linspace(1e-4, 6, 300))
    bump = scipy.stats.lognorm(0.5, scale=0.9)
    logs = np.log(baselines[..., None] + values[..., None] * bump.pdf(gaps)).sum(2) + np.log(baselines)
    weights = scipy.special.softmax(logs - baselines * (data.duration + 1) - values * (bump.cdf(gaps).sum() + 1))
    priors = {"baseline": {"gamma": [1, 1]}, "renewal": {"gamma": [1, 1]}}
    posterior = ht.bayes.sample(model_at(0.5, 1), data, priors, chains=1, draws=500, warmup=100, seed=0, progress=False)
    for name, grid in ("baseline", baselines), ("renewal", values):
        mean = (weights * grid).sum()
        assert abs(posterior.draws[name].mean() - mean) < 0.25 * np.sqrt((weights * (grid - mean) ** 2).sum())
    assert posterior.model().renewal.log_prior() != 0  # which a later fit needs


def test_bumps_that_were_never_placed_warn_and_given_ones_do_not():
    data = truth().simulate(30, seed=0)
    model = ht.Hawkes(2, renewal=3)
    with pytest.warns(UserWarning, match="never placed"):
        model(data)
    quiet_fit(model, data)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model(data)
        truth()(truth().simulate(5, seed=0))


@pytest.mark.parametrize(
    ("question", "name"),
    [
        (lambda model, data: model.spectral_radius(), "spectral radius"),
        (lambda model, data: model.stationary_rate(), "stationary rate"),
        (ht.attribution, "triggered share"),
        (ht.reproduction, "reproduction number"),
    ],
)
def test_questions_about_parents_are_refused(question, name):
    with pytest.raises(ValueError, match=f"renewal has no {name}"):
        question(truth(), ht.Events(TIMES, NODES, end=7))


def test_bad_input_is_named():
    with pytest.raises(TypeError, match="renewal must be True"):
        ht.Hawkes(renewal="yes")
    with pytest.raises(ValueError, match="num_bumps"):
        ht.Hawkes(renewal=0)
    with pytest.raises(ValueError, match="belongs to another model"):
        ht.Hawkes(renewal=truth().renewal)
    with pytest.raises(ValueError, match="both centres and widths"):
        ht.Renewal(centres=[1])
    with pytest.raises(ValueError, match="needs 10 that are not zero"):
        quiet_fit(ht.Hawkes(2, renewal=True), ht.Events(TIMES, NODES, end=7))
