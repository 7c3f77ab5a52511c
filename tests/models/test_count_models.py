import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import torch
from helpers import CASES, KERNELS, MODELS, PAIRS, quiet_fit
from matplotlib.figure import Figure

import hawkestorch as ht
from hawkestorch.ops import lagged
from hawkestorch.reference import discrete

COUNTED = {name: case for name, case in CASES.items() if case.get("model") in ("DiscreteHawkes", "HistogramHawkes")}


def literal_parameters(model):
    return {name: value for name, value in model.estimates().items() if name != "mark_probability"}


@pytest.mark.parametrize("case", COUNTED.values(), ids=COUNTED)
def test_known_answers(case, engine):
    model = getattr(ht, case["model"])(**case["parameters"]).to(engine[1])
    model.backend = engine[0]
    literal = discrete.geometric_log_likelihood if "decay" in case["parameters"] else discrete.histogram_log_likelihood
    for value in model(ht.Counts(**case["data"])).item(), literal(**case["data"], **case["parameters"]):
        assert value == pytest.approx(case["log_likelihood"], rel=1e-12)


@pytest.mark.parametrize("seed", range(8))
def test_random_counts_match_the_literal_formulas(seed, monkeypatch):
    random = np.random.default_rng(seed)
    nodes, bins, lags = random.integers(1, 5), random.integers(3, 60), random.integers(1, 9)
    values = random.exponential(2, (bins, nodes)) * (random.random((bins, nodes)) < random.choice([0.1, 0.9]))
    marks, start, pairs = random.choice([0, 0.3, 1], values.shape), random.integers(bins), (nodes, nodes)
    counts, shared = (
        ht.Counts(values, marks=marks).window(start),
        {"baseline": random.random(nodes), "excitation": random.random(pairs)},
    )
    decay = random.choice([1e-6, 0.1, 0.6, 1 - 1e-9], pairs if seed % 2 else ())
    geometric = shared | {"decay": decay, "mark_excitation": random.random(pairs), "profile": random.random(5)}
    model = ht.DiscreteHawkes(**geometric, batch_size=7)
    assert model(counts).item() == pytest.approx(
        discrete.geometric_log_likelihood(values, start, marks=marks, **geometric), rel=1e-9
    )
    rates = [discrete.geometric_rate(t, values, marks=marks, **geometric) for t in range(bins)]
    np.testing.assert_allclose(model.intensity(counts, np.arange(bins)[::-1]), rates[::-1], rtol=1e-9)

    monkeypatch.setattr(lagged, "_BATCH_ENTRIES", 50)
    histogram = shared | {"kernel": random.dirichlet(np.ones(lags), pairs)}
    model = ht.HistogramHawkes(**histogram)
    assert model(counts).item() == pytest.approx(
        discrete.histogram_log_likelihood(values, start, **histogram), rel=1e-11
    )
    np.testing.assert_allclose(
        model.intensity(counts, range(start, bins)), discrete.histogram_rates(values, **histogram)[start:]
    )


def test_a_billion_empty_bins_cost_nothing():
    events, model = (
        ht.Events([0.5, 1.5, 1e9 + 0.5], end=2e9),
        ht.DiscreteHawkes(baseline=[1e-9], excitation=[[0.5]], decay=0.2),
    )
    assert model(events.bin(1)).item() == pytest.approx(2 * np.log(1e-9) + np.log(1e-9 + 0.1) - 2 - 1.5)


def test_simulation_has_the_law_of_the_naive_one():
    model, random = MODELS["geometric, all"](), np.random.default_rng(0)
    ours = [(each.counts, each.marks) for each in (model.simulate(10, seed=seed) for seed in range(1500))]
    theirs = [discrete.simulate_naively(10, random, **model.estimates()) for _ in range(1500)]
    for statistic in (
        lambda y, m: y[:, 0].sum(),
        lambda y, m: (y * m).sum(),
        lambda y, m: (y * m)[:-1, 1] @ y[1:, 0],
        lambda y, m: y[8].sum(),
    ):
        samples = ([statistic(*each) for each in drawn] for drawn in (ours, theirs))
        assert scipy.stats.mannwhitneyu(*samples).pvalue > 0.001


@pytest.mark.parametrize("kind", ["geometric, all", "histogram"])
def test_long_runs_have_the_stationary_rate(kind):
    model = MODELS[kind]()
    np.testing.assert_allclose(model.simulate(300_000, seed=0).counts.mean(0), model.stationary_rate(), rtol=0.02)


def test_shares_by_kind():
    case = CASES["geometric, marks and season"]
    shares = ht.attribution(ht.DiscreteHawkes(**case["parameters"]), ht.Counts(**case["data"]))
    # In bin 1, node 1's two events follow one marked event of node 0; in bin 3 node 0's follow both.
    assert shares.bins.tolist() == [0, 1, 1, 3, 3, 3, 3, 5]
    np.testing.assert_allclose(shares.by_kind.iloc[1], np.array([0.1, 0, 0.16, 0, 0]) / 0.26)
    parts = np.array([0.15, 0.2 * 0.144, 2 * 0.05 * 0.24, 0.1 * 0.144, 0])
    np.testing.assert_allclose(shares.by_kind.iloc[3], parts / parts.sum())


def test_a_histograms_shares_have_errors_beside_a_held_excitation():
    model = ht.HistogramHawkes(baseline=[1], excitation=[[0.6]], kernel=[0.3, 0.7], fixed=["baseline", "excitation"])
    counts = model.simulate(5000, seed=0)
    quiet_fit(model, counts)
    share, step = model.estimates()["kernel"][0, 0, 0], 1e-3
    values = [
        ht.HistogramHawkes(baseline=[1], excitation=[[0.6]], kernel=[each, 1 - each])(counts).item()
        for each in (share - step, share, share + step)
    ]
    error = step / np.sqrt(-np.diff(values, 2)[0])
    assert ht.standard_errors(model, counts)["kernel"].ravel() == pytest.approx([error, error], rel=1e-3)


def test_residual_checks_tell_a_wrong_model_from_the_right_one():
    truth = ht.DiscreteHawkes(baseline=[0.02], excitation=[[0.6]], decay=0.5)
    counts = truth.simulate(60_000, seed=0)
    right = ht.residuals(truth, counts)
    wrong = ht.residuals(ht.DiscreteHawkes(baseline=truth.stationary_rate(), excitation=0), counts)
    assert right.dispersion_pvalue > 0.001 > max(wrong.dispersion_pvalue, wrong.ks_pvalue)
    assert wrong.dispersion == pytest.approx(np.square(counts.counts - 0.05).mean() / 0.05)
    for checks, fits in (right, True), (wrong, False):
        table = checks.waiting_times(seed=0)
        assert table[["observed", "simulated"]].sum().tolist() == pytest.approx([1, 1])
        bars = ht.plots.waiting_times(table, ax=Figure().subplots()).patches
        assert [bar.get_height() for bar in bars] == table["simulated"].tolist()
        assert (np.abs(table["observed"] - table["simulated"]).max() < 0.03) == fits


def test_the_profile_is_estimated_by_the_wall_clock(tmp_path):
    hours = np.random.default_rng(0).poisson(np.where((np.arange(24 * 200) + 6) % 24 < 12, 0.2, 1.8))
    counts, model = (
        ht.Counts(hours, unit="hours", origin="2024-01-01 06:00"),
        ht.DiscreteHawkes(1, profile="hour_of_day"),
    )
    quiet_fit(model, counts)
    totals = np.roll(hours.reshape(200, 24).sum(0), 6) + 0.5
    np.testing.assert_allclose(model.estimates()["profile"], totals / totals.mean())
    ht.save(model, tmp_path / "model")
    same = ht.Counts(np.append([0, 0, 0], hours), bin_width=60, unit="minutes", origin="2024-01-01 03:00").window(3)
    assert ht.load(tmp_path / "model")(same).item() == pytest.approx(model(counts).item(), rel=1e-12)
    with pytest.raises(ValueError, match="bins of 1 hours, but the data's are 2 wide"):
        model(ht.Counts(hours, bin_width=2, unit="hours"))


def test_marks_in_the_data_are_learned_unless_declined():
    counts = MODELS["geometric, all"]().simulate(3000, seed=0)
    plain, marked, fresh = ht.DiscreteHawkes(2, marked=False), ht.DiscreteHawkes(2), ht.DiscreteHawkes(2)
    assert quiet_fit(marked, counts).log_likelihood > quiet_fit(plain, counts).log_likelihood + 5
    assert marked.estimates()["mark_probability"] == pytest.approx(
        (counts.counts * counts.marks).sum() / counts.num_events
    )
    fresh.load_state_dict(marked.state_dict())
    assert fresh(counts).item() == marked(counts).item() and "mark_excitation" not in plain.estimates()


def test_the_papers_ridge_and_its_selection():
    model = MODELS["geometric, all"]()
    squares = {name: np.square(value) for name, value in model.estimates().items()}
    size = squares["excitation"].sum() - squares["excitation"].trace() + squares["mark_excitation"].sum()
    assert ht.penalties.Ridge(2, diagonal=False)(model).item() == pytest.approx(2 * size)
    chosen = ht.select(
        ht.DiscreteHawkes(2),
        model.simulate(2000, seed=0),
        values=[1, 1e6],
        penalty=ht.penalties.Ridge(),
        progress=False,
    )
    assert chosen.best == 1


def test_independent_nodes():
    model = ht.DiscreteHawkes(mask=np.eye(2))
    quiet_fit(model, MODELS["geometric, all"]().simulate(1000, seed=0))
    assert not any((model.estimates()[name] * (1 - np.eye(2))).any() for name in ("excitation", "mark_excitation"))


def test_a_histogram_fit_reaches_the_concave_optimum_with_the_right_errors():
    counts, model = (
        ht.HistogramHawkes(baseline=[1], excitation=[[0.6]], kernel=[0.3, 0.5, 0.2]).simulate(800, seed=0),
        ht.HistogramHawkes(1, 3),
    )
    result, y = quiet_fit(model, counts), counts.counts[:, 0]
    design = np.column_stack([np.ones(800), *(np.pad(y, (lag, 0))[:800] for lag in (1, 2, 3))])
    best = scipy.optimize.minimize(
        lambda x: -discrete.poisson_terms(y, design @ x).sum(), np.full(4, 0.3), bounds=[(1e-9, 9)] * 4
    )
    assert result.log_likelihood == pytest.approx(-best.fun, abs=1e-3)
    covariance, total = (
        np.linalg.inv(design.T @ (design * (y / (design @ best.x) ** 2)[:, None]))[1:, 1:],
        best.x[1:].sum(),
    )
    slopes, errors = (np.eye(3) - best.x[1:, None] / total) / total, ht.standard_errors(model, counts)
    np.testing.assert_allclose(errors["excitation"], covariance.sum() ** 0.5, rtol=0.01)
    np.testing.assert_allclose(errors["kernel"][0, 0], np.diag(slopes @ covariance @ slopes.T) ** 0.5, rtol=0.01)


@pytest.mark.parametrize("fixed", [["kernel"], ["excitation"], ["kernel", "excitation"]])
def test_either_factor_of_a_histogram_can_be_held(fixed, tmp_path):
    model = MODELS["histogram"](fixed=fixed)
    before, counts = model.estimates(), model.simulate(500, seed=0)
    assert quiet_fit(model, counts).converged
    ht.save(model, tmp_path / "model")
    for name, value in ht.load(tmp_path / "model").estimates().items():
        assert np.array_equal(value, before[name]) == (name in fixed)
        assert (ht.standard_errors(model, counts).status[name] == "fixed").all() == (name in fixed)


def test_a_decay_stays_valid_under_a_plain_optimiser():
    model, counts = ht.DiscreteHawkes(**PAIRS, decay=0.9), ht.DiscreteHawkes(**PAIRS, decay=0.999).simulate(200, seed=0)
    optimiser = torch.optim.Adam(model.parameters(), 0.2)
    for _ in range(20):
        optimiser.zero_grad()
        (-model(counts)).backward()
        optimiser.step()
        assert 0 < model.estimates()["decay"] < 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ht.DiscreteHawkes(decay=1), "decay must be below 1"),
        (lambda: ht.DiscreteHawkes(decay=0), "decay must be positive"),
        (lambda: ht.DiscreteHawkes(2, decay=[0.1, 0.2]), r"decay must have shape \[2, 2\]"),
        (lambda: ht.DiscreteHawkes(mark_probability=2), "mark_probability"),
        (lambda: ht.DiscreteHawkes(profile="monthly"), "profile must be"),
        (lambda: ht.DiscreteHawkes(profile=[1, -1]), "profile must not be negative"),
        (lambda: ht.DiscreteHawkes(profile=7).simulate(5), "fit the model first"),
        (
            lambda: quiet_fit(ht.DiscreteHawkes(profile="hour_of_day"), ht.Counts([1, 2], unit="days")),
            "two or more whole bins",
        ),
        (lambda: ht.DiscreteHawkes().simulate(2.5), "whole number of bins"),
        (lambda: ht.DiscreteHawkes().simulate(10**12), "over the limit"),
        (lambda: ht.HistogramHawkes(2), "give max_lag"),
        (lambda: ht.HistogramHawkes(kernel=[0.5, 0.4]), "sum to 1"),
        (lambda: ht.HistogramHawkes(2, 4, kernel=KERNELS), "max_lag is 4"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()
