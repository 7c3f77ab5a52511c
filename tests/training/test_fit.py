import lightning.pytorch as lightning
import numpy as np
import pytest
import scipy.optimize
import torch
from helpers import NAMES, model_p, pair_model, quiet_fit

import hawkestorch as ht
from hawkestorch import reference

BARE = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}


@pytest.fixture(scope="module")
def events():
    return pair_model().simulate(1500, seed=0)


@pytest.fixture(scope="module")
def best(events):
    return quiet_fit(ht.Hawkes(2), events).log_likelihood


@pytest.fixture(scope="module")
def sparse():
    truth = np.zeros((5, 5, 1))
    truth[[0, 1, 3, 4], [0, 0, 2, 3]] = 0.5
    return truth, ht.Hawkes(baseline=0.3, excitation=truth, decay=[3]).simulate(2000, seed=0)


def natural_gradient(model, events):
    return reference.recurrence(events.times, events.nodes, **model.estimates(), end=events.end).excitation


def test_the_optimum_is_that_of_an_independent_optimiser_on_the_reference():
    events = pair_model().simulate(150, seed=0)

    def loss(x):
        found = reference.recurrence(events.times, events.nodes, x[:2], x[2:6].reshape(2, 2, 1), x[6:], end=150)
        return -found.value, -np.concatenate([gradient.ravel() for gradient in found[1:]])

    theirs = scipy.optimize.minimize(loss, np.full(7, 0.4), jac=True, bounds=[(1e-12, None)] * 7, tol=1e-14)
    model = ht.Hawkes(2)
    assert quiet_fit(model, events).log_likelihood == pytest.approx(-theirs.fun, abs=1e-5)
    assert np.concatenate([model.estimates()[name].ravel() for name in NAMES]) == pytest.approx(theirs.x, abs=2e-3)


@pytest.mark.parametrize("start", [0.0, 1e-30])
def test_a_start_at_zero_is_not_a_trap(events, best, start):
    result = quiet_fit(ht.Hawkes(2, excitation=start, decay=[1.0]), events)
    assert result.converged and result.log_likelihood == pytest.approx(best, abs=1e-3)


def test_adam_float32_and_the_torch_backend_reach_the_same_optimum(events, best):
    results = [
        quiet_fit(ht.Hawkes(2), events, optimizer="adam"),
        quiet_fit(ht.Hawkes(2, dtype=torch.float32), events),
        quiet_fit(ht.Hawkes(2, backend="torch"), events),
    ]
    assert all(result.converged for result in results)
    assert [result.log_likelihood for result in results] == pytest.approx([best] * 3, abs=0.01)


def test_restarts_escape_a_local_optimum():
    events = ht.Hawkes(baseline=[0.2], excitation=[[[0.1, 0.7]]], decay=[300, 0.05]).simulate(5000, seed=0)
    optima = [quiet_fit(ht.Hawkes(decay=[decay]), events).log_likelihood for decay in (0.05, 300)]
    assert abs(optima[0] - optima[1]) > 10
    stuck = (0.05, 300)[np.argmin(optima)]
    assert quiet_fit(ht.Hawkes(decay=[stuck]), events, restarts=12).log_likelihood == pytest.approx(
        max(optima), abs=1e-3
    )


@pytest.mark.filterwarnings("ignore:The fit stopped")
def test_the_budget_is_exact_and_a_second_fit_goes_on(events):
    model = ht.Hawkes(2)
    first, second = (quiet_fit(model, events, max_passes=3) for _ in range(2))
    assert first.passes == second.passes == 3 and second.log_likelihood > first.log_likelihood
    assert model(events).item() == pytest.approx(second.log_likelihood, abs=1e-9)


def test_a_silent_node_gets_no_links_and_no_rate(events):
    model = ht.Hawkes(3)
    assert quiet_fit(model, ht.Events(events.times, events.nodes, end=1500, num_nodes=3)).converged
    found = model.estimates()
    assert not found["excitation"][2].any() and not found["excitation"][:, 2].any() and found["baseline"][2] < 1e-7


def test_nothing_to_learn(events):
    result = quiet_fit(pair_model(fixed=NAMES), events, validation=events)
    assert result.log_likelihood == result.validation_log_likelihood == pair_model()(events).item()


def test_no_file_is_written_without_a_log_dir(events, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ht.fit(ht.Hawkes(2), events)
    assert not list(tmp_path.iterdir()) and "Fitting" in capsys.readouterr().err


def test_tensorboard_gets_every_metric(events, tmp_path):
    reader = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    (train, test), model = events.split(0.8), ht.Hawkes(2, 2)
    result = quiet_fit(model, train, validation=test, log_dir=tmp_path)
    log = reader.EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    last = {tag: log.Scalars(tag)[-1].value for tag in log.Tags()["scalars"]}
    assert last["log_likelihood/train"] == pytest.approx(result.log_likelihood / len(train))
    assert last["log_likelihood/held_out"] == pytest.approx(model(test).item() / len(test))
    assert [last["decay/0"], last["decay/1"]] == pytest.approx(model.estimates()["decay"])
    assert last["spectral_radius"] == pytest.approx(model.spectral_radius())
    assert last["gradient_norm"] < 0.1 < last["events_per_second"]
    assert log.Tags()["images"] == ["excitation"] and len(log.Scalars("log_likelihood/train")) > 5


def test_a_trainer_of_ones_own_stops_by_itself_and_resumes(events, best, tmp_path):
    trainer = lightning.Trainer(max_epochs=4, **BARE)
    trainer.fit(ht.training.HawkesModule(ht.Hawkes(2)), ht.training.EventsDataModule(events))
    trainer.save_checkpoint(tmp_path / "four.ckpt")
    module, trainer = ht.training.HawkesModule(ht.Hawkes(2)), lightning.Trainer(max_epochs=500, **BARE)
    trainer.fit(module, ht.training.EventsDataModule(events), ckpt_path=tmp_path / "four.ckpt")
    assert module.status.converged and trainer.current_epoch < 100
    assert module.model(events).item() == pytest.approx(best, abs=1e-9)
    loaded = ht.training.HawkesModule.load_from_checkpoint(tmp_path / "four.ckpt", model=ht.Hawkes(2))
    assert loaded(events).item() == pytest.approx(loaded.status.log_likelihood, abs=1e-9)


def test_a_trainer_that_would_be_wrong_is_refused(events):
    module = ht.training.HawkesModule(ht.Hawkes(2))
    with pytest.raises(TypeError, match="EventsDataModule"):
        lightning.Trainer(max_epochs=1, **BARE).fit(module, [events])
    with pytest.raises(ValueError, match="precision"):
        quiet_fit(ht.Hawkes(2), events, precision="bf16-mixed")


def test_l1_gives_exact_zeros_and_meets_the_optimality_conditions(sparse):
    (truth, events), model = sparse, ht.Hawkes(5)
    assert quiet_fit(model, events, penalty=ht.penalties.L1(150)).converged
    found, slope = model.estimates()["excitation"], natural_gradient(model, events)
    np.testing.assert_array_equal(found > 0, truth > 0)
    assert slope[found > 0] == pytest.approx(150, abs=0.5) and (slope[found == 0] < 150).all()


def test_a_capped_l1_leaves_strong_links_unshrunk(sparse):
    (truth, events), model = sparse, ht.Hawkes(5, excitation=0.2)
    quiet_fit(model, events, penalty=ht.penalties.L1(150, cap=0.05, diagonal=False))
    assert np.abs(natural_gradient(model, events)[truth > 0]).max() < 0.5
    assert not model.estimates()["excitation"][(truth == 0) & ~np.eye(5, dtype=bool)[:, :, None]].any()


def test_ridge_meets_the_optimality_conditions(sparse):
    model = ht.Hawkes(5)
    assert quiet_fit(model, sparse[1], penalty=ht.penalties.Ridge(300)).converged
    found = model.estimates()["excitation"]
    assert natural_gradient(model, sparse[1])[found > 0] == pytest.approx(600 * found[found > 0], abs=0.5)


def test_the_nuclear_norm_lowers_the_rank():
    truth = np.outer([1, 2, 3, 2, 1], [3, 1, 2, 1, 1])[:, :, None] / 25
    events, model = ht.Hawkes(baseline=0.3, excitation=truth, decay=[3]).simulate(2000, seed=0), ht.Hawkes(5)
    assert quiet_fit(model, events, penalty=ht.penalties.Nuclear(300)).converged
    values = np.linalg.svd(model.estimates()["excitation"][:, :, 0], compute_uv=False)
    assert values[0] > 0.4 and values[1] < 1e-3


@pytest.mark.parametrize("diagonal", [True, False])
def test_penalties_have_their_stated_values_for_dense_and_low_rank(diagonal):
    random = np.random.default_rng(0)
    left, right = random.random((4, 2, 3)), random.random((4, 2))
    whole = np.einsum("prk,qr->pqk", left, right)
    counted = whole if diagonal else whole * (1 - np.eye(4))[:, :, None]
    expected = {
        ht.penalties.L1(2, diagonal=diagonal): 2 * counted.sum(),
        ht.penalties.Ridge(2, diagonal): 2 * (counted**2).sum(),
        ht.penalties.ElasticNet(2, 0.25, diagonal): 0.5 * counted.sum() + 1.5 * (counted**2).sum(),
        ht.penalties.Nuclear(2, 1e-12): 2 * sum(np.linalg.norm(whole[:, :, k], "nuc") for k in range(3)),
    }
    for model in ht.Hawkes(excitation=whole), ht.Hawkes(excitation=ht.excitations.LowRank(2, left, right)):
        assert [penalty(model).item() for penalty in expected] == pytest.approx(list(expected.values()))


@pytest.mark.parametrize("criterion", ["held_out", "bic"])
def test_selection_finds_two_decays_and_a_moderate_strength(sparse, criterion):
    events = ht.Hawkes(baseline=[0.2], excitation=[[[0.3, 0.4]]], decay=[200, 0.1]).simulate(10_000, seed=0)
    options = {"criterion": criterion, "progress": False}
    chosen = ht.select(ht.Hawkes(1), events, "num_decays", [1, 2], **options)
    assert chosen.best == chosen.model.num_decays == 2 and chosen.table["num_decays"].tolist() == [1, 2]
    assert chosen.result.log_likelihood == pytest.approx(chosen.model(events).item())
    table = (chosen := ht.select(ht.Hawkes(5), sparse[1], values=[5000, 50, 20_000], **options)).table
    assert chosen.best == 50 and table["parameters"][1] > table["parameters"][2]


@pytest.mark.parametrize(
    ("model", "data", "options", "message"),
    [
        (model_p(), ht.Events([], end=1), {}, "needs events"),
        (model_p(), ht.Events([1], start=1, end=1), {}, "window of some length"),
        (model_p(), ht.Events([1], [1], end=2), {}, "2 node"),
        (model_p(), [1.0, 2.0], {}, "data must be Events"),
        (ht.Hawkes(baseline=[0], fixed=["baseline"]), ht.Events([1], end=2), {}, "no positive rate"),
        (model_p(), ht.Events([1], end=2), {"optimizer": "sgd"}, "optimizer must be"),
        (model_p(), ht.Events([1], end=2), {"max_passes": 0}, "max_passes"),
        (model_p(), ht.Events([1], end=2), {"penalty": 0.1}, "penalty must be"),
        (model_p(), ht.Events([1], end=2), {"epochs": 3}, "epochs"),
    ],
)
def test_bad_input(model, data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        quiet_fit(model, data, **options)
