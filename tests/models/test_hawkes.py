"""`Hawkes` and model files, with simulation held to exact answers."""

import json

import numpy as np
import pytest
import safetensors.numpy
import scipy.stats
import torch
from helpers import MODELS, dense_parameters, model_p, pair_model, quiet_fit

import hawkestorch as ht
from hawkestorch import reference
from hawkestorch.models import files
from hawkestorch.ops.cpu.simulation import branching

constant_baselines = pytest.mark.parametrize("kind", ["dense", "per pair", "low rank", "masked"])


@constant_baselines
def test_intensity_and_stationary_rate_match_the_formulas(kind):
    model = MODELS[kind]()
    events, (baseline, excitation, decay) = model.simulate(30, seed=0), dense_parameters(model)
    at = [31, -1, events.times[5], 12.5, 12.5]
    literal = [reference.intensity(events.times, events.nodes, baseline, excitation, decay, time) for time in at]
    np.testing.assert_allclose(model.intensity(events.split(0.5)[1], at), literal, rtol=1e-12)
    rates = model.stationary_rate()
    np.testing.assert_allclose(baseline + excitation.sum(2) @ rates, rates)
    assert model.spectral_radius() == pytest.approx(np.abs(np.linalg.eigvals(excitation.sum(2))).max())


def test_simulation_has_the_same_law_as_thinning():
    model, random = MODELS["per pair"](), np.random.default_rng(0)
    ours = [model.simulate(6, seed=seed) for seed in range(1000)]
    theirs = [reference.simulate_by_thinning(*dense_parameters(model), 6, random) for _ in range(1000)]
    for statistic in lambda t, m: np.sum(m == 0), lambda t, m: t[m == 1].sum(), lambda t, m: np.diff(t).min(initial=9):
        samples = [statistic(each.times, each.nodes) for each in ours], [statistic(*each) for each in theirs]
        assert scipy.stats.ks_2samp(*samples).pvalue > 0.001


def test_simulation_goes_on_from_a_history():
    history, model = ht.Events([9, 9.5, 9.9], end=10), model_p()
    futures = [model.simulate(12, history, seed) for seed in range(2000)]
    counts = np.array(list(map(len, futures)))
    assert abs(counts.mean() - 2.71071) < 4 * counts.std() / np.sqrt(len(counts))
    assert all(each.start == 10 and (each.times > 10).all() for each in futures)
    assert model.intensity(futures[0], [10]) == model.intensity(history, [10])
    assert len(model.simulate(10, ht.Events([10], end=10))) == 0


def test_alias_tables_hold_the_right_chances():
    weights = np.random.default_rng(0).exponential(size=(50, 9)) ** 3 * (np.random.default_rng(1).random((50, 9)) < 0.6)
    totals, offsets, keep, columns = branching.choices(weights)
    for row in np.flatnonzero(totals):
        own = slice(offsets[row], offsets[row + 1])
        kept = keep[own].clip(max=1)
        chances = np.bincount(columns[own, 0], kept, 9) + np.bincount(columns[own, 1], 1 - kept, 9)
        np.testing.assert_allclose(chances / len(kept), weights[row] / totals[row], atol=1e-12)


def test_a_seed_gives_the_same_events_on_any_number_of_threads(threads):
    drawn = []
    for count in 1, 3:
        threads(count)
        drawn.append(pair_model().simulate(200_000, seed=0))
    np.testing.assert_array_equal([drawn[0].times, drawn[0].nodes], [drawn[1].times, drawn[1].nodes])
    assert (np.diff(drawn[0].times) > 0).all() and ht.residuals(pair_model(), drawn[0]).ks_pvalue.min() > 0.001


def test_very_bursty_simulations_come_out_sorted():
    events = ht.Hawkes(baseline=[1e-6], excitation=[[[0.995]]], decay=[1e3]).simulate(1e9, seed=0)
    assert len(events) > 10_000 and (np.diff(events.times) >= 0).all()


def test_the_spectral_radius_of_large_awkward_matrices():
    chain, random = np.eye(300, k=1), np.random.default_rng(0).random((300, 300)) / 300
    cycle = 0.8 * np.roll(np.eye(300), 1, 0)
    for matrix, radius in (chain, 0), (cycle, 0.8), (random, np.abs(np.linalg.eigvals(random)).max()):
        assert ht.Hawkes(excitation=matrix[:, :, None]).spectral_radius() == pytest.approx(radius, abs=1e-9)


def test_data_is_matched_by_label_unit_and_origin(tmp_path):
    drawn, model = pair_model().simulate(100, seed=0), ht.Hawkes(2)
    events = ht.Events(drawn.times, drawn.nodes, end=100, labels=["a", "b"], unit="days", origin="2024-01-02")
    quiet_fit(model, events)
    ht.save(model, tmp_path / "model")
    restated = {"start": 24, "end": 2424, "unit": "hours", "origin": "2024-01-01"}
    same = ht.Events(drawn.times * 24 + 24, 1 - drawn.nodes, labels=["b", "a"], **restated)
    assert ht.load(tmp_path / "model")(same).item() == pytest.approx(model(events).item(), rel=1e-12)
    with pytest.raises(ValueError, match="unknown node label 'c': the model has 'a', 'b'"):
        model(ht.Events([1], ["c"], end=2))
    with pytest.raises(ValueError, match="the data has 1 node"):
        model(ht.Events([1], end=2))


def test_an_unlabelled_model_reads_its_own_node_numbers():
    model, by_number = ht.Hawkes(baseline=[1, 2, 3]), ht.Events([1, 2], [2, 0], end=3)
    assert model(ht.Events([1, 2], ["2", "0"], end=3)).item() == model(by_number).item()
    with pytest.raises(ValueError, match="the data has 2 node"):
        model(ht.Events([1, 2], ["a", "b"], end=3))


def test_fixed_values_are_exact_and_plain_torch_optimisers_stay_valid():
    model, events = ht.Hawkes(1, decay=[0.3], fixed=["decay"]), model_p().simulate(200, seed=0)
    optimiser = torch.optim.Adam(model.parameters(), 0.3)
    for _ in range(30):
        optimiser.zero_grad()
        (-model(events)).backward()
        optimiser.step()
    assert model.estimates()["decay"] == [0.3] and torch.isfinite(model(events))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"baseline": [-1]}, "baseline must not be negative"),
        ({"excitation": [[[0.1]], [[0.1]]]}, r"excitation must have shape \[2, 2, 1\]"),
        ({"excitation": [[0.5]]}, "last axis for decays"),
        ({"num_nodes": 3, "baseline": [1, 1]}, "num_nodes is 3 by num_nodes and 2 by baseline"),
        ({"num_decays": 2, "decay": [1]}, "num_decays is 2"),
        ({"num_nodes": 0}, "num_nodes must be a whole number"),
        ({"fixed": ["alpha"]}, "fixed names 'alpha'"),
        ({"dtype": torch.float16}, "dtype"),
        ({"backend": "fast"}, "backend"),
        ({"excitation": ht.excitations.LowRank(1), "per_pair": True}, "shared decays"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        ht.Hawkes(**arguments)


def test_an_explosive_model_has_no_stationary_rate():
    with pytest.raises(ValueError, match="explosive"):
        ht.Hawkes(baseline=[1], excitation=[[[1.0]]]).stationary_rate()


def test_any_damage_to_a_model_file_is_noticed(tmp_path):
    ht.save(pair_model(), path := tmp_path / "model")
    whole = path.read_bytes()
    damaged = [whole[:cut] for cut in (0, 5, 100, len(whole) - 1)]
    damaged += [whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :] for at in range(0, len(whole), 7)]
    for content in damaged:
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged|not a hawkestorch model|format version"):
            ht.load(path)


def test_a_model_file_cannot_name_code(tmp_path):
    header = json.dumps({"model": {"class": "os.system", "arguments": {}}, "dtype": "float64", "fixed": []})
    metadata = {"format": files.FORMAT, "version": "1", "header": header, "sha256": files._checksum(header, {})}
    safetensors.numpy.save_file({}, tmp_path / "model", metadata)
    with pytest.raises(ValueError, match="'os.system', which this version"):
        ht.load(tmp_path / "model")


def test_a_failed_save_leaves_the_earlier_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    ht.save(model_p(), tmp_path / "model")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="cannot write.*No space"):
        ht.save(pair_model(), tmp_path / "model")
    assert ht.load(tmp_path / "model").num_nodes == 1 and len(list(tmp_path.iterdir())) == 1
