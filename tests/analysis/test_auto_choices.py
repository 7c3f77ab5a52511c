"""`auto` on tied links, on triggering that varies, and with the goal of predicting."""

import warnings

import numpy as np
import pytest

import hawkestorch as ht
from benchmarks.regions import drift, outbreak


def quiet_auto(data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return ht.auto(data, progress=False, **options)


def test_many_nodes_with_few_events_get_tied_links_and_one_overdispersion():
    shares = np.random.default_rng(0).dirichlet(np.full(30, 5))
    graph = ht.excitations.Graph(np.outer(shares, np.ones(30)), own=0.3, neighbours=0.6)
    truth = ht.DiscreteHawkes(baseline=shares, excitation=graph, decay=0.7, overdispersion=np.full(30, 1.5))
    estimates = quiet_auto(truth.simulate(200, seed=0)).model.estimates()
    assert estimates["excitation.own"] == pytest.approx(0.3, abs=0.1)
    assert estimates["excitation.neighbours"] == pytest.approx(0.6, abs=0.15)
    assert estimates["overdispersion"] == pytest.approx(1.5, rel=0.3)


def test_a_sparse_network_keeps_its_own_links():
    links = 0.6 * np.roll(np.eye(12), 1, 0)
    chosen = quiet_auto(ht.Hawkes(baseline=0.1, excitation=links[:, :, None], decay=[10.0]).simulate(300, seed=0))
    assert chosen.table["candidate"].str.contains("tied links").any()
    assert (chosen.model.estimates()["excitation"].sum(2) > 0.2).tolist() == (links > 0).tolist()


def test_tied_links_do_not_win_by_having_more_decays():
    links = 0.25 * (np.eye(16) + np.roll(np.eye(16), 1, 0))[:, :, None] * [0.8, 0.8]
    chosen = quiet_auto(ht.Hawkes(baseline=0.01, excitation=links, decay=[1.0, 300.0]).simulate(2000, seed=0))
    assert chosen.table["candidate"].str.startswith("2 decays, tied links").any()
    assert "tied" not in chosen.best


@pytest.mark.parametrize("is_binned", [True, False])
def test_an_outbreak_gets_a_transmission(is_binned):
    chosen = quiet_auto(outbreak(0, is_binned))
    assert chosen.model.process.transmission is not None
    assert chosen.table["triggered_share"][0] > 0.7


@pytest.mark.parametrize("is_binned", [True, False])
@pytest.mark.parametrize("shape", ["rise", "wave", "daily"])
def test_a_drift_or_a_cycle_is_not_taken_for_triggering(shape, is_binned):
    assert quiet_auto(drift(shape, 0, is_binned)).table["triggered_share"][0] < 0.1


def test_the_1918_flu_was_contagious_and_the_other_reading_is_given(real_data):
    chosen = quiet_auto(ht.read_counts(real_data / "outbreaks/Flu1918.csv.gz", time="day"))
    assert chosen.table["triggered_share"][0] > 0.9
    assert "ordinary in an outbreak" in chosen.notes[0] and " 0% were triggered" in chosen.notes[0]


def test_to_predict_counts_it_scores_their_end_and_leaves_nothing_impossible():
    table = np.random.default_rng(0).poisson([3, 0], (100, 2))
    chosen = quiet_auto(ht.Counts(table), goal="predict")
    assert chosen.table["held_out"].is_monotonic_decreasing
    rate = table[:80, 0].mean()
    constant = ht.DiscreteHawkes(baseline=[rate, 0.5 / 80], excitation=0.0, decay=0.5)
    row = chosen.table.set_index("candidate").loc["no triggering; constant"]
    assert row["held_out"] == pytest.approx(constant(ht.Counts(table[80:])).item(), abs=0.01)
    assert chosen.result.log_likelihood == pytest.approx(chosen.model(ht.Counts(table)).item())
    assert np.isfinite(chosen.model(ht.Counts([[0, 1], [2, 1]])).item())


def test_to_predict_it_fills_the_empty_hours_of_a_cycle():
    times = np.sort(np.random.default_rng(0).uniform(0, 20, 1000))
    events = ht.Events(times[times % 1 < 0.5], end=20, unit="days")
    model = quiet_auto(events, goal="predict").model
    assert model(ht.Events([0.75], end=0.76, start=0.74, unit="days")).item() > -20


def test_to_predict_regular_gaps_it_takes_a_model_that_can_follow_them():
    random = np.random.default_rng(0)
    times = np.cumsum(random.lognormal(0, 0.15, (40, 25)), 1)
    events = ht.Events.stack(
        [ht.Events(each, random.integers(2, size=25), num_nodes=2, end=each[-1]) for each in times]
    )
    chosen = quiet_auto(events, goal="predict")
    assert "renewal" in chosen.best or "neural" in chosen.best
    names = " ".join(chosen.table["candidate"])
    assert "renewal" in names and "neural" in names


def test_to_predict_it_passes_over_renewal_where_the_gaps_are_too_few():
    chosen = quiet_auto(ht.Events([1.0, 2.0, 3.0, 3.9], [0, 1, 0, 1], end=4), goal="predict")
    assert np.isfinite(chosen.table["held_out"].iloc[0])
    assert "renewal" not in " ".join(chosen.table["candidate"])


def test_a_goal_must_be_known_and_needs_events_to_hold_out():
    with pytest.raises(ValueError, match="goal must be"):
        ht.auto(ht.Events([1.0, 2.0], end=100), goal="forecast")
    with pytest.raises(ValueError, match="has no events"):
        ht.auto(ht.Events([1.0, 2.0], end=100), goal="predict")
