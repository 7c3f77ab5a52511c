"""Jobs that can be repeated and compared: seeds, held-out files, callbacks, loggers and TensorBoard's HParams."""

import argparse
import json
import sys

import pandas as pd
import pytest
import yaml
from helpers import ROOT, run
from sequence_jobs import sequences

import hawkestorch as ht

pytest.importorskip("hydra")

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

from hawkestorch.cli import configs, main, models

COLUMNS = {"sequence": "sequence", "node": "node"}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    for seed, name in enumerate(["train", "validation", "test"]):
        table = sequences(20, seed).to_frame()
        table.assign(node=table["node"].map({0: "a", 1: "b"})).to_csv(folder / f"{name}.csv", index=False)
    (folder / "odd.csv").write_text("sequence,time,node\n0,1,a\n0,2,c\n")
    return folder


def fit(files, out, *words):
    held_out = [f"data.{name}={files / name}.csv" for name in ("validation", "test")]
    reading = [str(files / "train.csv"), "--sequence", "sequence", "--node", "node"]
    main(["fit", *reading, "--out", str(out), *held_out, *words])
    return json.loads((out / "summary.json").read_text())


def final_record(folder):
    """A run's settings and final scores, as TensorBoard reads them."""
    events = EventAccumulator(str(folder / "tensorboard/final")).Reload()
    contents = events.PluginTagToContent("hparams")
    assert metadata.EXPERIMENT_TAG not in contents  # which would fix the columns of a whole sweep
    start = metadata.parse_session_start_info_plugin_data(contents[metadata.SESSION_START_INFO_TAG])
    settings = {name: getattr(value, value.WhichOneof("kind")) for name, value in start.hparams.items()}
    return settings, {tag: [each.value for each in events.Scalars(tag)] for tag in events.Tags()["scalars"]}


def test_a_job_scores_its_files_and_tells_its_loggers(files, tmp_path, capsys):
    words = ["optimizer=adamw", "optimizer.batch_size=5", "seed=3", "logger=[tensorboard,csv]"]
    words += ["callbacks=[early_stopping,best_checkpoint,lr_monitor]", "callbacks.early_stopping.patience=1"]
    summary = fit(files, tmp_path, *words)
    model = ht.load(tmp_path)
    parts = {name: ht.read_events(files / f"{name}.csv", **COLUMNS) for name in ("train", "validation", "test")}
    expected = {f"final/{name}": [pytest.approx(model(each).item() / len(each))] for name, each in parts.items()}
    assert summary["test_log_likelihood"] == pytest.approx(model(parts["test"]).item(), rel=1e-12)
    assert summary["validation_log_likelihood"] == pytest.approx(model(parts["validation"]).item(), rel=1e-12)
    assert f"{summary['test_log_likelihood']:,.3f}" in capsys.readouterr().out and not summary["converged"]

    settings, scores = final_record(tmp_path)
    assert scores == expected
    assert {"seed": 3, "model": "Hawkes", "optimizer": "AdamW", "optimizer.batch_size": 5}.items() <= settings.items()
    table = pd.read_csv(tmp_path / "csv/version_0/metrics.csv")
    assert table["final/test"].dropna().tolist() == expected["final/test"] and table["lr-ScaledAdamW"].max() == 0.05
    best = ht.load(tmp_path / "checkpoints/best.ckpt")
    assert best(parts["validation"]).item() == pytest.approx(summary["validation_log_likelihood"], rel=1e-12)

    again = fit(files, tmp_path, *words, "--overwrite")
    assert again["test_log_likelihood"] == summary["test_log_likelihood"] and final_record(tmp_path)[1] == expected


def test_any_target_serves_an_exact_fit_too(files, tmp_path):
    logger = "+trainer.logger={_target_:lightning.pytorch.loggers.CSVLogger,save_dir:" + str(tmp_path / "logs") + "}"
    summary = fit(files, tmp_path / "run", logger, "callbacks=best_checkpoint")
    table = pd.read_csv(next(tmp_path.glob("logs/**/metrics.csv")))
    assert table["final/test"].max() == pytest.approx(summary["test_log_likelihood"] / summary["num_test_events"])
    assert ht.load(tmp_path / "run/checkpoints/best.ckpt").labels == ["a", "b"]


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("+data.valid=x.csv", "did you mean 'data.validation'"),
        ("+validation=x.csv", "did you mean 'data.validation'"),
        ("+num_decays=2", "did you mean 'model.num_decays'"),
        ("+max_pases=2", "did you mean 'max_passes'"),
        ("+chains=2", "no setting 'chains'"),
        ("+select.value=[1]", "did you mean 'select.values'"),
        ("+logger.name=mine", "no setting 'logger.name'"),
        ("+callbacks.patience=3", "no setting 'callbacks.patience'"),
        ("+callbacks.odd._target_=torch.nn.Tanh", "must be a Lightning Callback"),
        ("+optimizer.lr=1", "no setting 'lr'"),
        ("callbacks=lr_monitor", "needs optimizer=adamw"),
        ("data.validation=null callbacks=early_stopping", "needs data.validation or data.holdout"),
        ("data.holdout=0.2", "choose one"),
        ("data.test={files}/odd.csv", "data.test: "),
        ("seed=1.5", "seed must be"),
    ],
)
def test_a_key_that_would_be_ignored_or_wrong_is_refused(word, message, files, tmp_path, capsys):
    with pytest.raises(SystemExit):
        fit(files, tmp_path, *(each.format(files=files) for each in word.split()))
    assert message in capsys.readouterr().err and not (tmp_path / "checkpoints").exists()


@pytest.mark.parametrize(
    "word", ["+note=first", "+model.num_nodes=3", "select.values=[1]", "+trainer.penalty=1", "hydra.run.dir=x"]
)
def test_a_key_that_changes_nothing_is_named(word):
    with pytest.warns(UserWarning, match=word.lstrip("+").partition("=")[0]):
        configs.compose("train", [word], has_path=False)


@pytest.mark.filterwarnings("error")
def test_a_key_that_another_refers_to_is_used():
    assert configs.compose("train", ["+size=2", "model.num_decays=${size}"], False)["model"]["num_decays"] == 2


def test_sampling_refuses_held_out_files():
    with pytest.raises(ValueError, match="no setting 'data.test'"):
        configs.compose("sample", ["+data.test=x.csv"], has_path=False)


@pytest.fixture
def own_run(files, tmp_path):
    """A run whose kernel is a class of the user's, and the folder of its config."""
    folder = tmp_path / "my, configs"
    (folder / "model/kernel").mkdir(parents=True)
    (folder / "model/kernel/weibull.yaml").write_text("_target_: helpers.Weibull\nscale: 0.5\n")
    words = [*configs.search_path(str(folder)), "model/kernel=weibull", "max_passes=3", "logger=none"]
    return argparse.Namespace(model=str(tmp_path / "run"), config_dir=str(folder)), fit(files, tmp_path / "run", *words)


def test_a_run_with_an_own_part_opens_only_with_the_configs_that_name_it(own_run, files, tmp_path):
    arguments, summary = own_run
    test = ht.read_events(files / "test.csv", **COLUMNS)
    assert models.load_run(arguments)(test).item() == pytest.approx(summary["test_log_likelihood"], rel=1e-12)
    with pytest.raises(ValueError, match="own class Weibull.*--config-dir"):
        models.load_run(argparse.Namespace(model=arguments.model, config_dir=None))

    path = tmp_path / "run/config.yaml"
    settings = yaml.safe_load(path.read_text())
    settings["model"]["kernel"]["scale"] = {"_target_": "os.mkdir", "_args_": [str(tmp_path / "made")]}
    path.write_text(yaml.safe_dump(settings))
    with pytest.raises(ValueError, match="os.mkdir, which no config file"):
        models.load_run(arguments)
    assert not (tmp_path / "made").exists()


def test_the_commands_take_the_folder_of_ones_own_configs(own_run, files, tmp_path):
    own = ["--config-dir", own_run[0].config_dir]
    flags = ["--validation", str(files / "test.csv"), "--test", str(files / "train.csv"), "--seed", "4"]
    summary = fit(files, tmp_path / "again", *own, *flags, "model/kernel=weibull", "max_passes=3")
    assert summary["test_log_likelihood"] == pytest.approx(summary["log_likelihood"])
    assert final_record(tmp_path / "again")[0]["seed"] == 4
    main(["evaluate", str(tmp_path / "again"), str(files / "test.csv"), *own, "--out", str(tmp_path / "scores.json")])
    scores = json.loads((tmp_path / "scores.json").read_text())
    assert scores["log_likelihood"] == pytest.approx(summary["validation_log_likelihood"])
    main(["simulate", str(tmp_path / "again"), *own, "--end", "50", "--seed", "0", "--out", str(tmp_path / "new.csv")])
    assert set(pd.read_csv(tmp_path / "new.csv")["node"]) == {"a", "b"}


@pytest.mark.slow
def test_a_sweep_over_seeds_and_models_is_compared_in_tensorboard(real_data, tmp_path):
    names = {"path": "train", "validation": "dev", "test": "test"}
    words = [f"data.{key}={real_data}/sequences/taxi_{name}.csv.gz" for key, name in names.items()]
    words += ["data.sequence=sequence", "data.node=type", "data.seeds=true", "optimizer=adamw", "max_passes=2"]
    run(
        sys.executable,
        ROOT / "scripts/train.py",
        "-m",
        *words,
        "model=hawkes,poisson",
        "seed=0,1,2",
        f"out={tmp_path}",
        cwd=tmp_path,
    )
    found = {}
    for job in range(6):
        settings, scores = final_record(tmp_path / str(job))
        summary = json.loads((tmp_path / f"{job}/summary.json").read_text())
        assert scores["final/test"] == [pytest.approx(summary["test_log_likelihood"] / 14_420)]
        found[settings["model"], settings["seed"]] = summary["test_log_likelihood"]
    assert list(found) == [(model, seed) for model in ("Hawkes", "Poisson") for seed in range(3)]
    assert len(set(found.values())) == 6 and all(found["Hawkes", seed] > found["Poisson", seed] for seed in range(3))


def test_a_job_whose_logger_is_deleted_writes_no_logs(files, tmp_path):
    summary = fit(files, tmp_path / "run", "~logger")
    assert summary["num_test_events"] == len(ht.read_events(files / "test.csv", **COLUMNS))
    assert not (tmp_path / "run/tensorboard").exists()
