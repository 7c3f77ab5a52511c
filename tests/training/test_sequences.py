"""Mini-batches: `SequenceModule`, `SequenceDataModule`, their checkpoints, and `ht.fit` by AdamW."""

import json
import os
import signal
import sys
import warnings
from functools import partial

import lightning.pytorch as lightning
import numpy as np
import pytest
import torch
from helpers import MODELS, ROOT, Weibull, pair_model, quiet_fit, run
from lightning.pytorch.callbacks import EarlyStopping, LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from sequence_jobs import BARE, findings, sequences
from torch.optim import lr_scheduler
from torch.utils.data import DataLoader

import hawkestorch as ht
from hawkestorch.training import AdamW, HawkesModule, SequenceDataModule, SequenceModule

pytestmark = pytest.mark.filterwarnings("ignore:The fit stopped after", "ignore:.*LeafSpec")
SGD = partial(torch.optim.SGD, lr=0.05)


@pytest.fixture(scope="module")
def train():
    return sequences(60, 0)


@pytest.fixture(scope="module")
def dev():
    return sequences(15, 1)


def per_event(model, events):
    return model(events).item() / len(events)


def assert_same_estimates(model, other, tolerance=0):
    for name, value in model.estimates().items():
        np.testing.assert_allclose(value, other.estimates()[name], rtol=tolerance, atol=tolerance, err_msg=name)


class Ends(lightning.Callback):
    """The windows' ends in each training batch, which tell the sequences apart."""

    def __init__(self):
        self.epochs = []

    def on_train_epoch_start(self, *_):
        self.epochs.append([])

    def on_train_batch_start(self, trainer, module, batch, _):
        self.epochs[-1].append(batch.windows[:, 1].tolist())


def test_each_epoch_has_every_sequence_once_in_new_batches(train):
    def epochs(**options):
        ends = Ends()
        data = SequenceDataModule(train, batch_size=7, **options)
        lightning.Trainer(max_epochs=2, callbacks=[ends], **BARE).fit(SequenceModule(ht.Hawkes(2)), data)
        return ends.epochs

    first, second = epochs(seed=0)
    assert sorted(sum(first, [])) == sorted(sum(second, [])) == sorted(train.windows[:, 1])
    assert max(map(len, first)) == 7 and sorted(map(sorted, first)) != sorted(map(sorted, second))
    assert epochs(seed=0) == [first, second] != epochs(seed=1)
    assert sum(epochs(shuffle=False, group_by_length=False)[1], []) == train.windows[:, 1].tolist()


def test_grouping_by_length_saves_padding():
    events = sequences(256, 3)

    def cells(**options):
        batches = SequenceDataModule(events, batch_size=8, seed=0, **options).train_dataloader()
        return sum(batch.to_padded().times.numel() for batch in batches)

    assert cells() < 1.3 * len(events) < 1.7 * len(events) < cells(group_by_length=False)


def test_every_event_has_the_same_weight_whatever_its_batch(train):
    """So the gradients of an epoch add up to that of the whole log-likelihood."""
    model, literal = pair_model(), pair_model()
    penalty = ht.penalties.Ridge(30)
    trainer = lightning.Trainer(max_epochs=1, accumulate_grad_batches=6, **BARE)
    trainer.fit(SequenceModule(model, SGD, penalty=penalty), SequenceDataModule(train, batch_size=10))
    ((penalty(literal) - literal(train)) / len(train)).backward()
    SGD(literal.parameters()).step()
    assert_same_estimates(model, literal, 1e-12)


def test_gradients_are_clipped(train):
    model = pair_model()
    before = torch.nn.utils.parameters_to_vector(model.parameters()).detach()
    trainer = lightning.Trainer(max_steps=1, gradient_clip_val=1e-3, **BARE)
    trainer.fit(SequenceModule(model, SGD), SequenceDataModule(train, batch_size=4, seed=0))
    moved = torch.nn.utils.parameters_to_vector(model.parameters()).detach() - before
    assert moved.norm().item() == pytest.approx(0.05 * 1e-3, rel=1e-3)


def test_validate_test_and_predict_are_exact_and_training_can_follow(train, dev):
    module = SequenceModule(pair_model())
    data = SequenceDataModule(train, dev, train, batch_size=7)
    trainer = lightning.Trainer(max_epochs=1, **BARE)
    expected = {"log_likelihood/validation": per_event(module.model, dev)}
    assert trainer.validate(module, data, verbose=False) == [pytest.approx(expected, rel=1e-12)]
    expected = {"log_likelihood/test": per_event(module.model, train)}
    assert trainer.test(module, data, verbose=False) == [pytest.approx(expected, rel=1e-12)]
    one_by_one = [module.model(train.sequence(index)).item() for index in range(train.num_sequences)]
    assert torch.cat(trainer.predict(module, data)).tolist() == pytest.approx(one_by_one, rel=1e-9)
    trainer.fit(module, data)
    assert trainer.callback_metrics["log_likelihood/validation"].item() == pytest.approx(per_event(module.model, dev))


def test_lightnings_callbacks_and_a_checkpoint_that_stands_alone(train, dev, tmp_path):
    labelled = [
        ht.Events.stack(
            ht.Events(each.times, each.nodes, end=each.end, labels=["a", "b"], unit="days")
            for each in map(part.sequence, range(part.num_sequences))
        )
        for part in (train, dev)
    ]
    watched = {"monitor": "log_likelihood/validation", "mode": "max"}
    best = ModelCheckpoint(tmp_path, **watched)
    callbacks = [best, EarlyStopping(patience=2, min_delta=0.01, **watched), LearningRateMonitor()]
    optimizer = partial(torch.optim.RMSprop, lr=0.02)
    module = SequenceModule(ht.Hawkes(2, dtype=torch.float32), optimizer, partial(lr_scheduler.StepLR, step_size=2))
    options = BARE | {"enable_checkpointing": True, "logger": CSVLogger(tmp_path), "log_every_n_steps": 1}
    trainer = lightning.Trainer(max_epochs=100, callbacks=callbacks, **options)
    trainer.fit(module, SequenceDataModule(*labelled, batch_size=10, seed=0))
    assert 2 < trainer.current_epoch < 100 and callbacks[2].lrs["lr-RMSprop"][:3] == pytest.approx([0.02, 0.02, 0.002])

    loaded = SequenceModule.load_from_checkpoint(best.best_model_path)
    assert (loaded.make_optimizer.func, loaded.make_optimizer.keywords) == (torch.optim.RMSprop, {"lr": 0.02})
    assert loaded.make_scheduler.func is lr_scheduler.StepLR
    for model in loaded.model, ht.load(best.best_model_path):
        assert (model.labels, model.unit, model.process.dtype) == (["a", "b"], "days", torch.float32)
        assert per_event(model, labelled[1]) == pytest.approx(best.best_model_score.item(), rel=1e-5)


@pytest.mark.parametrize(
    ("scheduler", "last_rate"),
    [
        (partial(lr_scheduler.OneCycleLR, max_lr=0.01, total_steps=19, final_div_factor=4), 0.01 / 25 / 4),
        (partial(lr_scheduler.ReduceLROnPlateau, patience=0, threshold=9, threshold_mode="abs"), 0.05 * 0.1**2),
        (partial(lr_scheduler.ReduceLROnPlateau, patience=0, threshold=0), 0.05),
        (partial(lr_scheduler.ReduceLROnPlateau, mode="max", patience=0, threshold=0), 0.05),
        (lambda each: {"scheduler": lr_scheduler.ExponentialLR(each, 0.5), "interval": "step"}, 0.05 * 0.5**18),
    ],
)
def test_schedulers_step_when_they_should(scheduler, last_rate, train):
    trainer = lightning.Trainer(max_epochs=3, **BARE)
    module = SequenceModule(ht.Hawkes(2, baseline=3.0), SGD, scheduler)
    trainer.fit(module, SequenceDataModule(train, train, batch_size=10, seed=0))
    assert trainer.optimizers[0].param_groups[0]["lr"] == pytest.approx(last_rate)


@pytest.mark.filterwarnings("ignore:.*many workers")
@pytest.mark.parametrize("collate", [ht.Events.stack, list])
def test_a_plain_loader_and_a_module_of_ones_own(collate, train):
    class Rates(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.logs = torch.nn.Parameter(torch.zeros(2, dtype=torch.float64))

        def forward(self, events):
            return ht.ops.log_likelihood(events, self.logs.exp(), torch.zeros(2, 2, 1).double(), torch.ones(1).double())

    loader = DataLoader(list(map(train.sequence, range(60))), batch_size=30, collate_fn=collate)
    model = Rates()
    lightning.Trainer(max_epochs=30, **BARE).fit(SequenceModule(model, partial(torch.optim.SGD, lr=0.3)), loader)
    assert model.logs.exp().tolist() == pytest.approx(np.bincount(train.nodes) / train.duration, rel=0.02)
    scores = lightning.Trainer(**BARE).test(SequenceModule(pair_model()), loader, verbose=False)
    assert scores[0]["log_likelihood/test"] == pytest.approx(per_event(pair_model(), train), rel=1e-12)


def test_a_fitted_model_goes_on_from_where_it_is(train, dev):
    model = ht.Hawkes(2)
    quiet_fit(model, train)
    before = model(dev).item()
    module = SequenceModule(model, partial(torch.optim.SGD, lr=1e-9))
    lightning.Trainer(max_epochs=1, **BARE).fit(module, SequenceDataModule(dev))
    assert model(dev).item() == pytest.approx(before, abs=1e-5)


def test_any_optimiser_keeps_a_decay_within_its_limits(train):
    model = pair_model(decay=[1e30])
    lightning.Trainer(max_steps=1, **BARE).fit(SequenceModule(model), SequenceDataModule(train))
    assert model.estimates()["decay"][0] < 1e3 / np.diff(train.times)[np.diff(train.sequences) == 0].min()


def test_a_hawkes_module_loads_with_its_settings(train, tmp_path):
    settings = {"penalty": ht.penalties.L1(2.0), "optimizer": ht.training.LBFGS(history=7), "max_passes": 9}
    model = MODELS["fourier"]()
    quiet_fit(model, train, log_dir=tmp_path, logger=False, **settings)
    path = tmp_path / "checkpoints/last.ckpt"
    loaded = HawkesModule.load_from_checkpoint(path)
    assert [loaded.job.penalty, loaded.job.asked, loaded.job.max_passes] == list(settings.values())
    assert_same_estimates(loaded.model, model)
    assert_same_estimates(ht.load(path), model)
    with pytest.raises(ValueError, match="of a HawkesModule, and this is a SequenceModule"):
        SequenceModule.load_from_checkpoint(path, model=model)


class BuildsItsOwn(HawkesModule):
    def __init__(self, size):
        super().__init__(ht.Hawkes(size))


def test_a_subclass_that_builds_its_model_loads_as_lightning_does():
    loaded = BuildsItsOwn.load_from_checkpoint(ROOT / "tests/promises/v1/checkpoints/last.ckpt", size=2)
    assert loaded.model.labels == ["007", "é"] and loaded.status.passes > 0


def test_checkpoints_that_cannot_stand_alone_say_what_they_need(train, tmp_path):
    model = ht.Hawkes(2, kernel=Weibull())
    quiet_fit(model, train, optimizer="adamw", max_passes=1, log_dir=tmp_path, logger=False)
    path = tmp_path / "checkpoints/last.ckpt"
    with pytest.raises(ValueError, match="your own class Weibull; build the model again, and pass it as model="):
        SequenceModule.load_from_checkpoint(path)
    with pytest.raises(ValueError, match=r"load\(path, kernel=...\)"):
        ht.load(path)
    assert_same_estimates(ht.load(path, kernel=Weibull(1, 1)), model)
    assert_same_estimates(SequenceModule.load_from_checkpoint(path, model=ht.Hawkes(2, kernel=Weibull())).model, model)
    with pytest.raises(ValueError, match=r"HawkesModule.load_from_checkpoint\(path, model=model\)"):
        ht.load(ROOT / "tests/promises/v1/checkpoints/last.ckpt")


def test_loading_a_checkpoint_runs_no_code(tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    torch.save({"hawkestorch": MakesAFolder()}, tmp_path / "odd.ckpt")
    for load in ht.load, SequenceModule.load_from_checkpoint, HawkesModule.load_from_checkpoint:
        with pytest.raises(ValueError, match="only its code could make"):
            load(tmp_path / "odd.ckpt")
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize("penalty", [None, ht.penalties.Ridge(50)])
def test_adamw_reaches_the_optimum(penalty, train):
    model, exact = ht.Hawkes(2), ht.Hawkes(2)
    result = quiet_fit(model, train, optimizer=AdamW(batch_size=10), penalty=penalty, seed=0)
    quiet_fit(exact, train, penalty=penalty)
    losses = [(penalty(each).item() if penalty else 0) - each(train).item() for each in (model, exact)]
    assert result.converged and losses[0] == pytest.approx(losses[1], abs=AdamW().tolerance)
    assert result.log_likelihood == pytest.approx(model(train).item(), rel=1e-12)
    assert ht.summary(model, train)["standard_error"].notna().all()


@pytest.mark.filterwarnings("error:Some values are exactly 0")
@pytest.mark.parametrize("way", ["fit", "data module", "plain loader", "inside a module"])
def test_a_link_at_zero_grows(way, train):
    model = pair_model(excitation=[[[0.3], [0.05]], [[0.0], [0.2]]])
    if way == "fit":
        quiet_fit(model, train, optimizer=AdamW(batch_size=10), seed=0, max_passes=10)
    else:
        data = SequenceDataModule(train, batch_size=10, seed=0)
        module = SequenceModule(torch.nn.Sequential(model) if way == "inside a module" else model)
        lightning.Trainer(max_epochs=15, **BARE).fit(module, data.train_dataloader() if way == "plain loader" else data)
    assert model.estimates()["excitation"][1, 0, 0] > 0.2


def test_fractions_of_the_batches_need_no_validation_data(train):
    trainer = lightning.Trainer(max_epochs=1, limit_train_batches=0.5, limit_val_batches=0.5, **BARE)
    trainer.fit(SequenceModule(pair_model()), SequenceDataModule(train, batch_size=10))
    assert trainer.global_step == 3


def test_a_checkpoint_gives_its_settings_to_a_model_that_is_passed_and_names_those_it_lacks(train, tmp_path):
    path = tmp_path / "last.ckpt"
    scheduler = partial(lr_scheduler.LambdaLR, lr_lambda=lambda epoch: 0.5**epoch)
    trainer = lightning.Trainer(max_epochs=1, **BARE)
    trainer.fit(SequenceModule(pair_model(), partial(torch.optim.SGD, lr=0.003), scheduler), SequenceDataModule(train))
    trainer.save_checkpoint(path)
    with pytest.warns(UserWarning, match="cannot hold that scheduler.*scheduler="):
        SequenceModule.load_from_checkpoint(path)
    with warnings.catch_warnings(action="error"):
        module = SequenceModule.load_from_checkpoint(path, model=pair_model(), scheduler=scheduler)
    assert module.make_optimizer.func is torch.optim.SGD
    assert module.make_optimizer.keywords == {"lr": 0.003}


@pytest.mark.parametrize("optimizer", ["adamw", AdamW()])
def test_auto_refuses_adamw_before_its_search(optimizer, train, tmp_path):
    with pytest.raises(ValueError, match="auto chooses links by their price, which optimizer='adamw' cannot"):
        ht.auto(train, optimizer=optimizer, log_dir=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_checkpoint_keeps_the_labels_of_a_plain_loader(tmp_path):
    batches = [ht.Events([1, 2, 3], [0, 1, 1], end=4, labels=labels) for labels in (["b", "a"], ["a", "b"])]
    module = SequenceModule(pair_model())
    trainer = lightning.Trainer(max_epochs=1, **BARE)
    trainer.fit(module, DataLoader(batches, batch_size=None))
    trainer.save_checkpoint(tmp_path / "one.ckpt")
    loaded = ht.load(tmp_path / "one.ckpt")
    assert loaded.labels == ["b", "a"] and loaded(batches[1]).item() == module.model(batches[1]).item()


def test_adamw_does_not_depend_on_the_unit_of_time(train):
    padded = train.to_padded()
    models = ht.Hawkes(2), ht.Hawkes(2)
    for model, scale in zip(models, (1, 1e6), strict=True):
        events = ht.Events.from_padded(scale * padded.times, padded.nodes, padded.lengths, scale * train.windows[:, 1])
        quiet_fit(model, events, optimizer=AdamW(batch_size=10), seed=0, max_passes=4)
    np.testing.assert_allclose(*(each.estimates()["excitation"] for each in models), rtol=1e-6)
    assert models[0].estimates()["decay"] == pytest.approx(1e6 * models[1].estimates()["decay"], rel=1e-6)


def test_adamw_ends_at_its_best_epoch_on_the_validation_data(dev):
    class Scores(lightning.Callback):
        seen = []

        def on_validation_end(self, trainer, module):
            self.seen.append(module.model(dev).item())

    model = ht.Hawkes(2, 3)
    options = {"optimizer": AdamW(batch_size=1), "validation": dev, "seed": 0, "callbacks": [Scores()]}
    result = quiet_fit(model, sequences(6, 4), **options)
    assert result.converged and result.passes == len(Scores.seen) and Scores.seen[-1] < max(Scores.seen)
    assert result.validation_log_likelihood == pytest.approx(max(Scores.seen), rel=1e-12) == model(dev).item()


def test_a_seed_repeats_a_fit_and_a_stopped_one_resumes_exactly(train, dev, tmp_path):
    class Terminates(lightning.Callback):
        def on_train_batch_end(self, trainer, *_):
            if trainer.global_step == 14:
                signal.raise_signal(signal.SIGTERM)

    def fitted(**more):
        model = ht.Hawkes(2)
        options = {"validation": dev, "optimizer": AdamW(batch_size=10), "seed": 0, "max_passes": 7, "logger": False}
        return model, quiet_fit(model, train, **options | more)

    generator = torch.get_rng_state()
    model, result = fitted()
    assert torch.equal(generator, torch.get_rng_state())
    assert fitted()[1] == result != fitted(seed=1)[1]
    with pytest.raises(SystemExit, match="143"):
        fitted(log_dir=tmp_path, callbacks=[Terminates()])
    for limit in 7, 7, 3:  # the fit is finished after the first
        resumed, its_result = fitted(log_dir=tmp_path, resume=True, max_passes=limit)
        assert its_result == result
        assert_same_estimates(resumed, model)
    for name, change in {"seed": 1, "optimizer": AdamW(0.1), "penalty": ht.penalties.L1()}.items():
        with pytest.raises(ValueError, match=f"differs in its {name}"):
            fitted(log_dir=tmp_path, resume=True, **{name: change})
    with pytest.raises(ValueError, match="cannot resume from each other"):
        fitted(log_dir=tmp_path, resume=True, optimizer="auto")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": ht.penalties.PerLink()}, "PerLink has no gradient"),
        ({"restarts": 2}, "no restarts"),
        ({"seed": -1}, "seed must be"),
        ({"validation": ht.Events([], end=1)}, "validation data has no events"),
        ({"precision": "16-true"}, "too coarse"),
    ],
)
def test_adamw_refuses_by_name(options, message, train):
    with pytest.raises(ValueError, match=message):
        quiet_fit(ht.Hawkes(2), train, optimizer="adamw", **options)


def test_bad_input_names_its_cause(train):
    def fit(model, data):
        lightning.Trainer(max_epochs=1, **BARE).fit(SequenceModule(model), data)

    with pytest.raises(ValueError, match="counts are one sequence"):
        quiet_fit(ht.DiscreteHawkes(2), train.sequence(0).bin(1), optimizer="adamw")
    with pytest.raises(ValueError, match="rectified response"):
        quiet_fit(ht.Hawkes(2, response="rectified"), train, optimizer="adamw")
    with pytest.raises(ValueError, match="use ht.fit or SequenceModule"):
        HawkesModule(ht.Hawkes(2), optimizer="adamw")
    with pytest.raises(TypeError, match="functools.partial"):
        SequenceModule(model := ht.Hawkes(2), torch.optim.Adam(model.parameters()))
    with pytest.raises(ValueError, match="no test sequences"):
        lightning.Trainer(**BARE).test(SequenceModule(ht.Hawkes(2)), SequenceDataModule(train))
    with pytest.raises(TypeError, match="a batch must be Events"):
        fit(ht.Hawkes(2), [torch.zeros(3)])
    with pytest.raises(ValueError, match="no positive rate"):
        fit(ht.Hawkes(baseline=[0, 0], fixed=["baseline"]), SequenceDataModule(train))


@pytest.mark.slow
def test_two_ranks_train_and_score_as_one(tmp_path):
    folder = os.environ.get("HAWKESTORCH_DATA", "")
    has_taxi = os.path.exists(os.path.join(folder, "sequences/taxi_test.csv.gz"))
    launcher = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
    run(*launcher, "--nproc-per-node=2", ROOT / "tests/sequence_jobs.py", *[folder] * has_taxi, cwd=tmp_path)
    ranks = [json.loads((tmp_path / f"{rank}.json").read_text()) for rank in range(2)]
    alone = findings(sequences(7, 2), 1)
    assert ranks[0].pop("predictions") + ranks[1].pop("predictions") == pytest.approx(
        alone.pop("predictions"), rel=1e-9
    )
    for found in ranks:
        if scores := found.pop("taxi"):
            assert scores[0] == pytest.approx(scores[1], rel=1e-12)
        assert found == pytest.approx(alone, rel=1e-9) and len(found) == 4


@pytest.mark.slow
def test_spawned_ranks_hand_their_fit_back(tmp_path):
    run(sys.executable, ROOT / "tests/sequence_jobs.py", "spawn", cwd=tmp_path)
    found = json.loads((tmp_path / "spawn.json").read_text())
    train = sequences(9, 0)
    exact = quiet_fit(ht.Hawkes(2), train).log_likelihood
    assert found["lbfgs"][:2] == pytest.approx([exact, exact], abs=1e-3)
    alone = quiet_fit(ht.Hawkes(2), train, validation=sequences(5, 1), optimizer="adamw", max_passes=3, seed=0)
    assert found["adamw"] == pytest.approx([alone.log_likelihood, alone.log_likelihood, 3], rel=1e-9)
