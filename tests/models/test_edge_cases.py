"""Situations that other Hawkes libraries got wrong, numbered as in the list they came from."""

import pickle
import sys

import numpy as np
import pytest
import torch
from helpers import model_p, pair_model, quiet_fit, run

import hawkestorch as ht
from hawkestorch.support.memory import Limit


def poisson_rates(events):
    model = ht.Hawkes(events.num_nodes, excitation=0, fixed=["excitation"])
    assert quiet_fit(model, events).converged
    return model.estimates()["baseline"]


def test_1_quiet_time_counts():
    assert poisson_rates(ht.Events([1, 2], end=10)) == pytest.approx([0.2], rel=1e-6)


def test_2_each_sequence_has_its_own_window():
    events = ht.Events.stack([ht.Events([1, 2], end=10), ht.Events([103], start=100, end=105)])
    assert poisson_rates(events) == pytest.approx([0.2], rel=1e-6)


def test_3_empty_nodes_and_sequences():
    parts = [ht.Events([1, 2], [0, 0], end=10), ht.Events([3], [1], end=10), ht.Events([], end=10)]
    assert poisson_rates(ht.Events.stack(parts)) == pytest.approx([2 / 30, 1 / 30], rel=1e-6)


@pytest.mark.parametrize("decay", [-1, 0, np.nan])
def test_4_a_bad_decay_is_named(decay):
    with pytest.raises(ValueError, match="decay"):
        ht.Hawkes(baseline=[0.5], excitation=[[[0.5]]], decay=[decay])


@pytest.mark.parametrize("seed", range(5))
def test_5_slow_rates_need_no_tuning(seed):
    truth = ht.Hawkes(baseline=[0.02], excitation=[[[0.75]]], decay=[0.04])
    events = truth.simulate(5000, seed=seed)
    assert quiet_fit(ht.Hawkes(1), events).log_likelihood >= truth(events).item()


def test_6_both_time_scales_are_found():
    truth, model = ht.Hawkes(baseline=[0.2], excitation=[[[0.3, 0.4]]], decay=[200, 0.1]), ht.Hawkes(1, 2)
    events = truth.simulate(100_000, seed=0)
    assert quiet_fit(model, events).log_likelihood >= truth(events).item()
    assert sorted(model.estimates()["decay"]) == pytest.approx([0.1, 200], rel=0.15)


def test_7_the_unit_of_time_does_not_matter():
    hours, by_hour, by_second = pair_model().simulate(2000, seed=0), ht.Hawkes(2), ht.Hawkes(2)
    quiet_fit(by_hour, hours)
    quiet_fit(by_second, ht.Events(hours.times * 3600, hours.nodes, end=2000 * 3600))
    for name, factor in ("excitation", 1), ("baseline", 3600), ("decay", 3600):
        np.testing.assert_allclose(by_second.estimates()[name] * factor, by_hour.estimates()[name], rtol=1e-6)


@pytest.mark.parametrize("limit", ["max_passes", "max_steps", "max_epochs"])
def test_8_an_early_stop_is_not_convergence(limit):
    with pytest.warns(UserWarning, match="without converging"):
        result = quiet_fit(ht.Hawkes(1), model_p().simulate(500, seed=0), **{limit: 1})
    assert not result.converged and result.passes == 1


def test_8_an_explosive_fit_is_flagged():
    events = ht.Hawkes(baseline=[0.5], excitation=[[[1.3]]], decay=[1.0]).simulate(25, seed=0)
    with pytest.warns(UserWarning, match="spectral radius"):
        quiet_fit(ht.Hawkes(1), events)


@pytest.mark.filterwarnings("ignore:The fit stopped", "ignore:The spectral radius")
@pytest.mark.parametrize("make", [lambda: ht.Hawkes(1), model_p])
@pytest.mark.parametrize("seed", range(3))
def test_9_an_earlier_fit_leaves_no_trace(seed, make):
    events, used, fresh = model_p().simulate(200, seed=seed), make(), make()
    quiet_fit(used, events.window(0, 10))
    assert quiet_fit(used, events).log_likelihood == pytest.approx(quiet_fit(fresh, events).log_likelihood, abs=1e-6)


def test_10_a_model_survives_saving_and_pickling(tmp_path):
    drawn, model = pair_model().simulate(500, seed=0), ht.Hawkes(2)
    quiet_fit(model, ht.Events(drawn.times, drawn.nodes, end=500, labels=["007", "b"], unit="h", origin="2024-03-01"))
    ht.save(model, tmp_path / "model.safetensors")
    describe = "[{k: v.tolist() for k, v in m.estimates().items()}, m.labels, m.unit, m.origin]"
    describe += ", m.simulate(50, seed=3).times.tolist()"
    script = f"import hawkestorch as ht; m = ht.load('model.safetensors'); print(({describe}))"
    expected = str(eval(describe, {"m": model}))
    assert run(sys.executable, "-c", script, cwd=tmp_path).stdout.strip() == expected
    assert str(eval(describe, {"m": pickle.loads(pickle.dumps(model))})) == expected


def test_11_simulation_has_no_hidden_cap():
    events = ht.Hawkes(baseline=[1], excitation=[[[0.5]]], decay=[1]).simulate(1_000_000, seed=0)
    assert abs(len(events) - 2e6) < 4 * np.sqrt(1e6 / 0.5**3)


def test_11_an_explosion_stops_at_the_stated_limit():
    with pytest.raises(ValueError, match="limit of 100,000,000 events.*explosive"):
        ht.Hawkes(baseline=[1], excitation=[[[30.0]]], decay=[1]).simulate(100, seed=0)


def test_12_history_drives_intensity_and_forecast():
    history = ht.Events([9, 9.5, 9.9], end=10)
    assert model_p().intensity(history, [10])[0, 0] == pytest.approx(1.82195, abs=1e-5)
    assert ht.forecast(model_p(), history, 2, seed=0).mean[0] == pytest.approx(2.71071, abs=1e-5)


def test_13_rescaled_gaps():
    assert ht.residuals(model_p(), ht.Events([1, 2, 4], end=5)).gaps == pytest.approx([0.5, 0.93233, 1.55727], abs=1e-5)


def test_14_the_chance_of_being_background():
    assert ht.attribution(model_p(), ht.Events([1, 2], end=3)).background == pytest.approx([1, 0.78699], abs=1e-5)


def test_15_a_cycle_is_not_mistaken_for_excitation():
    class Wave(ht.baselines.Baseline):
        def rate(self, times, nodes):
            return 3 + 2 * torch.cos(times)

        def integral(self, starts, ends, nodes):
            return 3 * (ends - starts) + 2 * (torch.sin(ends) - torch.sin(starts))

    random = np.random.default_rng(0)
    times = random.uniform(0, 5000, random.poisson(25_000))
    events = ht.Events(times[random.uniform(0, 5, len(times)) < 3 + 2 * np.cos(times)], end=5000)
    informed, naive = ht.Hawkes(1, baseline=Wave()), ht.Hawkes(1)
    quiet_fit(informed, events)
    quiet_fit(naive, events)
    assert informed.spectral_radius() < 0.03 and naive.spectral_radius() > 0.2


def test_16_masked_links_are_exactly_zero():
    mask = np.zeros((3, 3), bool)
    mask[1, 0] = mask[2, 1] = True
    model = ht.Hawkes(excitation=ht.excitations.Masked(mask))
    quiet_fit(model, ht.Hawkes(3, baseline=0.5, excitation=0.2, decay=2).simulate(2000, seed=0))
    np.testing.assert_array_equal(model.estimates()["excitation"][:, :, 0] > 0, mask)


def test_17_a_long_wait_is_not_cut_off():
    model = ht.Hawkes(baseline=[1e-4], excitation=0, decay=1)
    waits = ht.forecast(model, ht.Events([], end=0), 1.0, paths=10_000, seed=0).waits
    assert abs(waits.mean() - 10_000) < 400


def test_18_the_order_of_questions_does_not_matter():
    events, model = ht.Events([1, 2], end=3), model_p()
    expected = [0.5 + np.exp(-3) + np.exp(-1), 0.5 + np.exp(-1)]
    assert model.intensity(events, [2.5, 1.5])[:, 0] == pytest.approx(expected)
    assert [model.intensity(events, [time])[0, 0] for time in (2.5, 1.5)] == pytest.approx(expected)


def test_19_a_dense_fit_of_40000_nodes_is_refused_with_the_memory_it_needs(monkeypatch):
    monkeypatch.setattr("hawkestorch.support.memory._fixed_limit", lambda: Limit(2**36, "this machine"))
    with pytest.raises(ValueError, match=r"needs about [\d,]+ GiB.*LowRank"):
        ht.Hawkes(num_nodes=40_000)


@pytest.mark.filterwarnings("ignore:The fit stopped")
def test_19_a_low_rank_fit_of_40000_nodes():
    groups = np.eye(2)[np.arange(40_000) % 2]
    excitation = ht.excitations.LowRank(2, left=groups[:, :, None] * 0.6 / 20_000, right=groups)
    truth = ht.Hawkes(baseline=2e-6, excitation=excitation, decay=[5.0])
    events, model = truth.simulate(1e6, seed=0), ht.Hawkes(40_000, excitation=ht.excitations.LowRank(2))
    assert len(events) == pytest.approx(200_000, rel=0.03)
    assert quiet_fit(model, events, max_passes=60).log_likelihood > truth(events).item()
    assert model.estimates()["decay"] == pytest.approx([5], rel=0.1)
    assert model.spectral_radius() == pytest.approx(0.6, abs=0.1)


def test_20_heavy_ties_get_a_warning():
    events = ht.Events(model_p().simulate(2000, seed=0).times.round(), end=2000)
    with pytest.warns(UserWarning, match="share their time.*discrete.*aggregated"):
        quiet_fit(ht.Hawkes(1), events)
