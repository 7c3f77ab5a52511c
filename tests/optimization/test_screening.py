"""Networks with too many sources to try them all: the screen, the listed features, and fits on a few candidates."""

import functools

import numpy as np
import pytest
from helpers import quiet_fit, sparse_network, without

import hawkestorch as ht
from hawkestorch.cli import main
from hawkestorch.design.columns import scored_rows
from hawkestorch.design.screen import Screen
from hawkestorch.ops import numba_backend

SIZE = 140  # more than one tile of the screen
DECAYS = [0.3, 20]
PerLink = ht.penalties.PerLink


def links(is_hub=False):
    random = np.random.default_rng(0)
    values = np.zeros((SIZE, SIZE))
    for own in values:
        own[random.choice(SIZE, 2, replace=False)] = random.uniform(0.1, 0.4, 2)
    if is_hub:
        values[0, :40] = 0.2
        values[1:, 1] = 0.1
        values *= 0.7 / np.abs(np.linalg.eigvals(values)).max()
    return values


def network(values=None, baseline=0.1, **options):
    values = links() if values is None else values
    return ht.Hawkes(baseline=baseline, excitation=values[:, :, None] * [0.5, 0.5], decay=DECAYS, **options)


def rounded(events, step):
    return ht.Events(np.floor(events.times / step) * step, events.nodes, end=events.end, num_nodes=SIZE)


def cycle():
    return ht.baselines.Periodic(10, 2, rates=np.tile([0.02, 0.18], (SIZE, 1)))


MARKS = {"mark_effect": "proportional", "marks": [0.2, 1, 1.8]}
FLAGS = {"mark_excitation": links().T / 2, "mark_probability": 0.3}
HOLES = {0: [(50, 300)], 5: [(0, 100), (400, 420)]}
CASES = {
    "plain": (network, lambda model: model.simulate(600, seed=0)),
    "hub": (lambda: network(links(is_hub=True)), lambda model: model.simulate(600, seed=0)),
    "bursts": (lambda: network(0.9 * np.eye(SIZE) + links() / 10, 0.01), lambda model: model.simulate(900, seed=0)),
    "ties": (network, lambda model: rounded(model.simulate(600, seed=0), 0.02)),
    "history": (network, lambda model: model.simulate(900, seed=0).split(0.3)[1]),
    "sequences": (
        network,
        lambda model: ht.Events.stack(model.simulate(seed % 16 + 0.01, seed=seed) for seed in range(90)),
    ),
    "marks": (lambda: network(**MARKS), lambda model: model.simulate(600, seed=0)),
    "cycle": (lambda: network(baseline=cycle()), lambda model: model.simulate(600, seed=0)),
    "held baseline": (lambda: network(fixed=["baseline"]), lambda model: model.simulate(600, seed=0)),
    "holes": (network, lambda model: without(model.simulate(600, seed=0), HOLES)[0]),
    "counts": (
        lambda: ht.DiscreteHawkes(baseline=0.1, excitation=links(), decay=0.6),
        lambda model: model.simulate(700, seed=0),
    ),
    "marked counts": (
        lambda: ht.DiscreteHawkes(baseline=0.1, excitation=links(), decay=0.6, **FLAGS),
        lambda model: model.simulate(700, seed=0),
    ),
}


@functools.cache
def data_of(name):
    make, draw = CASES[name]
    return draw(make())


def fresh(name, knows_decays=False):
    if "counts" in name:
        return ht.DiscreteHawkes(SIZE, marked=name == "marked counts", decay=0.6 if knows_decays else None)
    options = {
        "marks": {"mark_effect": "proportional"},
        "cycle": {"baseline": ht.baselines.Periodic(10, 2)},
        "held baseline": {"baseline": 0.1, "fixed": ["baseline"]},
    }
    return ht.Hawkes(SIZE, 2, decay=DECAYS if knows_decays else None, **options.get(name, {}))


def kept_in(model):
    return model.estimates()["excitation"].reshape(SIZE, SIZE, -1).any(2)


@pytest.fixture(autouse=True)
def small_data_is_screened(monkeypatch):
    monkeypatch.setattr("hawkestorch.design.screen.LEAST_FEATURES", 0)


def never_screen(monkeypatch):
    monkeypatch.setattr(Screen, "suits", staticmethod(lambda *_: False))


@pytest.mark.parametrize("name", CASES)
def test_the_screen_agrees_with_every_sources_features(name):
    model = CASES[name][0]()
    design = model.engine.design(model.engine.shard(model.engine.prepare(data_of(name))))
    screen = Screen(design.columns, SIZE, SIZE)
    rows, edges, counts = scored_rows(design.timeline, SIZE)
    features = np.zeros((screen.costs.shape[1], len(rows)))
    design.columns.write(rows, features)
    spans = list(map(slice, edges, edges[1:]))
    rates = design.background().rates[rows] + (design.read().repeat(np.diff(edges), 0) * features.T).sum(1)

    lists = {target: np.array([0, 5, 64 + target // 2]) for target in range(0, SIZE, 5)}
    for target, listed in screen.listed(lists, most_bytes=20_000):
        own = features[listed.columns, spans[target]].T * design.watch.duration / screen.costs[target, listed.columns]
        np.testing.assert_array_equal(listed.rows, rows[spans[target]])
        np.testing.assert_allclose(listed.features, own, rtol=1e-6, atol=1e-20)

    targets = np.arange(SIZE)
    inverse_rates = screen.inverse_rates(design.background(), design.read(), np.float64)
    sums = np.array([features[:, own] @ (counts / rates)[own] for own in spans])
    np.testing.assert_allclose(screen.exact_sums(targets, inverse_rates), sums, rtol=1e-9, atol=1e-20)

    # With no link in the rates, the true ones stand out. With all of them, next to nothing does.
    whole = screen.inverse_rates(design.background(), design.read(), np.float32, is_scaled=True)
    assert (screen.gains(targets, whole) > 8).mean() < 0.002
    bare = screen.inverse_rates(design.background(), 0 * design.read(), np.float32, is_scaled=True)
    strongest = model.estimates()["excitation"].reshape(SIZE, SIZE, -1).sum(2).argmax(1)
    gains = screen.gains(targets, bare)
    assert np.mean((gains > gains[targets, strongest, None]).sum(1) < 8) > 0.9


@pytest.mark.parametrize("name", CASES)
def test_screening_costs_no_truth(name, monkeypatch):
    data = data_of(name)
    screened, exhaustive = fresh(name), fresh(name, knows_decays=True)
    result = quiet_fit(screened, data, penalty=PerLink())
    never_screen(monkeypatch)
    expected = quiet_fit(exhaustive, data, penalty=PerLink()).log_likelihood - PerLink()(exhaustive).item()
    assert result.converged and result.log_likelihood == pytest.approx(screened(data).item(), rel=1e-10)
    assert result.log_likelihood - PerLink()(screened).item() > expected - 0.05 * kept_in(exhaustive).sum()


@pytest.mark.parametrize("diagonal", [True, False])
@pytest.mark.parametrize("name", ["plain", "holes", "marked counts"])
def test_l1_on_candidates_reaches_the_optimum_of_all_links(name, diagonal, monkeypatch):
    data, penalty = data_of(name), ht.penalties.L1(60.0, diagonal=diagonal)
    models = fresh(name), fresh(name)
    rounds = []
    monkeypatch.setattr(Screen, "exact_sums", lambda *given, inner=Screen.exact_sums: rounds.append(1) or inner(*given))
    found = quiet_fit(models[0], data, penalty=penalty)
    never_screen(monkeypatch)
    expected = quiet_fit(models[1], data, penalty=penalty, optimizer="newton")
    assert rounds and found.converged and kept_in(models[0]).sum() > SIZE
    losses = [
        penalty(model).item() - result.log_likelihood for model, result in zip(models, (found, expected), strict=True)
    ]
    assert losses[0] == pytest.approx(losses[1], abs=0.01)


def test_a_mask_bounds_the_candidates():
    mask = np.random.default_rng(0).random((SIZE, SIZE)) < np.linspace(0, 1, SIZE)[:, None]
    model = ht.Hawkes(SIZE, 2, excitation=ht.excitations.Masked(mask))
    assert quiet_fit(model, data_of("plain"), penalty=PerLink()).converged
    assert not kept_in(model)[~mask].any() and kept_in(model)[mask & (links() > 0.25)].mean() > 0.9


@pytest.mark.filterwarnings("ignore:The fit stopped")
@pytest.mark.parametrize("penalty", [PerLink(), ht.penalties.L1(60.0)], ids=["PerLink", "L1"])
def test_a_fit_on_candidates_resumes_and_reads_a_store(penalty, tmp_path):
    data_of("plain").to_frame().to_csv(tmp_path / "events.csv", index=False)
    main(
        ["convert", str(tmp_path / "events.csv"), "--time", "time", "--node", "node", "--out", str(tmp_path / "store")]
    )
    stored, table = (
        ht.read_events(tmp_path / "store"),
        ht.read_events(tmp_path / "events.csv", time="time", node="node"),
    )
    options = {"penalty": penalty, "optimizer": "newton"}
    whole, model = fresh("plain"), fresh("plain")
    expected = quiet_fit(whole, table, **options)
    quiet_fit(fresh("plain"), stored, max_passes=1, log_dir=tmp_path / "run", logger=False, **options)
    result = quiet_fit(model, stored, resume=True, log_dir=tmp_path / "run", logger=False, **options)
    assert result.converged and result.log_likelihood == pytest.approx(expected.log_likelihood, abs=0.05)
    assert np.mean(kept_in(model) != kept_in(whole)) < (1e-9 if isinstance(penalty, PerLink) else 1e-3)


@pytest.mark.parametrize("num_sequences", [1, 3])
def test_passes_without_gradients_skip_the_links_at_zero(num_sequences, monkeypatch):
    model = sparse_network(256)
    events = ht.Events.stack(model.simulate(100, seed=seed).split(0.1)[1] for seed in range(num_sequences))
    listed = []
    monkeypatch.setattr(numba_backend, "_sparse", lambda *given, f=numba_backend._sparse: listed.append(1) or f(*given))
    value, gaps = ht.evaluate(model, events).log_likelihood, ht.residuals(model, events).gaps
    assert listed and value == pytest.approx(model(events).item(), rel=1e-12)
    monkeypatch.setattr(numba_backend, "_LISTED_SOURCES", 1000)
    np.testing.assert_allclose(gaps, ht.residuals(model, events).gaps, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("first", [PerLink(1000), ht.penalties.L1(2000.0)], ids=["PerLink", "L1"])
@pytest.mark.parametrize("size", [10, 70])
@pytest.mark.filterwarnings("ignore:.*limit")
def test_a_refit_after_a_harsh_penalty_searches_again(size, first):
    events = sparse_network(size).simulate(300, seed=0)
    model = ht.Hawkes(size)
    quiet_fit(model, events, penalty=first)
    expected = quiet_fit(ht.Hawkes(size), events, penalty=PerLink()).log_likelihood
    assert quiet_fit(model, events, penalty=PerLink()).log_likelihood == pytest.approx(expected, abs=0.01)


def test_l1_fits_targets_whose_baseline_is_held_at_zero():
    baseline = np.where(np.arange(SIZE) < 5, 0, 0.1)
    events = network(baseline=baseline).simulate(200, seed=0)
    model = ht.Hawkes(baseline=baseline, decay=2.0, fixed=["baseline", "decay"])
    result = quiet_fit(model, events, penalty=ht.penalties.L1(60.0))
    assert result.converged and result.log_likelihood == pytest.approx(model(events).item(), rel=1e-10)
