"""Forecasts in bounded memory, and guards that know the limit of the process."""

import pickle
import resource
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import COMMAND, FAULTS, MODELS, model_p, pair_model, quiet_fit, run
from matplotlib.figure import Figure

import hawkestorch as ht
from hawkestorch.cli import main
from hawkestorch.support import memory

GIB = 2**30


def peak_of(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_forecasts_memory_does_not_grow_with_its_paths():
    history = model_p().simulate(10, seed=0)
    ht.forecast(model_p(), history, 1)
    few, many = (peak_of(lambda n=n: ht.forecast(model_p(), history, 20_000, paths=n, seed=0)) for n in (250, 1000))
    assert many < 1.2 * few


@pytest.mark.parametrize("kind", ["dense", "fourier", "exponential marks", "gamma jumps", "geometric, all"])
def test_paths_that_were_not_kept_are_drawn_again_the_same(kind, monkeypatch):
    model = MODELS[kind]()
    history = model.simulate(20, seed=0)
    history = history if isinstance(history, ht.Counts) else ht.Events.stack([history, model.simulate(9, seed=1)])
    kept = ht.forecast(model, history, 8, paths=50, seed=0)
    monkeypatch.setattr("hawkestorch.analysis.prediction.paths.KEPT_ROWS", 10)
    redrawn = ht.forecast(model, history, 8, paths=50, seed=0)
    quiet_fit(model, history)  # which must not change the forecast
    redrawn = pickle.loads(pickle.dumps(redrawn))
    np.testing.assert_array_equal(redrawn.counts, kept.counts)
    for index in 0, 8, 49:
        pd.testing.assert_frame_equal(redrawn.path(index).to_frame(), kept.path(index).to_frame())
    curves = [ht.plots.forecast(each, ax=Figure().subplots()).lines[0].get_ydata() for each in (kept, redrawn)]
    assert curves[0].tolist() == curves[1].tolist() and curves[0][-1] == np.median(kept.counts.sum(1))


def test_the_default_limit_is_for_each_path_and_a_lower_one_for_all():
    model = ht.DiscreteHawkes(baseline=[1e5], excitation=0.5, decay=0.5)
    ahead = ht.forecast(model, ht.Counts([1]), 10, seed=0)
    assert ahead.counts.sum() > 10**9 and ahead.counts.mean() == pytest.approx(ahead.mean.item(), rel=1e-3)
    with pytest.raises(ValueError, match="limit of 10,000,000 events because the window is long or the paths are many"):
        ht.forecast(model, ht.Counts([1]), 10, max_events=10**7)


@pytest.mark.parametrize("baseline", [lambda: [1.0], lambda: ht.baselines.Periodic(1, 2, [[1.0, 2.0]])])
def test_an_explosive_forecast_is_refused_in_little_memory(baseline):
    model, history = ht.Hawkes(baseline=baseline(), excitation=[[[1.3]]], decay=[1]), ht.Events([1], end=2)
    assert ht.forecast(model, history, 5, seed=0).mean > 5

    def refused():
        with pytest.raises(ValueError, match="explosive.*explodes"):
            ht.forecast(model, history, 1000, seed=0)

    assert peak_of(refused) < 0.2 * GIB


def limited(*words, cwd):
    return run("sh", "-c", 'ulimit -d 4000000; exec "$@"', "sh", *COMMAND, *words, cwd=cwd, check=False)


@pytest.mark.slow
def test_the_command_says_that_a_fit_explodes(tmp_path):
    main(["fit", str(FAULTS / "explosive.csv"), "--out", str(tmp_path), "logger=none"])
    done = limited("forecast", tmp_path, "--horizon", 1000, cwd=tmp_path)
    assert done.returncode == 1 and "explodes" in done.stderr


@pytest.mark.slow
def test_half_a_day_of_binance_fits_in_four_gigabytes(real_data, tmp_path):
    file, words = real_data / "binance_btcusdt_trades.csv.gz", ["--node", "side", "--input-unit", "us"]
    main(["fit", str(file), *words, "--out", str(tmp_path), "logger=none"])
    done = limited("forecast", tmp_path, "--horizon", "12h", "--out", "ahead.csv", "--seed", 0, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    table, events = pd.read_csv(tmp_path / "ahead.csv"), ht.read_events(file, input_unit="us", node="side")
    assert table["expected"].sum() == pytest.approx(len(events) / events.duration / 2, rel=0.01)
    assert ((table["low"] < table["expected"]) & (table["expected"] < table["high"])).all()


def test_ids_are_not_nodes(real_data, tmp_path, capsys):
    with pytest.raises(SystemExit):
        main(["fit", str(real_data / "chicago_crimes_2014.csv.gz"), "--node", "ID", "--out", str(tmp_path)])
    assert "each label occurs once" in capsys.readouterr().err


def test_a_fit_refuses_ids_as_nodes():
    with pytest.raises(ValueError, match="each label occurs once"):
        quiet_fit(ht.Hawkes(150), ht.Events(range(150), [f"id {n}" for n in range(150)], end=150))


@pytest.mark.parametrize(("kind", "flag"), [(resource.RLIMIT_DATA, "-d"), (resource.RLIMIT_AS, "-v")])
def test_guards_respect_ulimit(kind, flag):
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (memory._in_use("VmData" if flag == "-d" else "VmSize") + GIB // 2, before[1]))
    try:
        with pytest.raises(ValueError, match=f"needs about 1.0 GiB.*ulimit {flag} has 0.5 GiB"):
            ht.Hawkes(4096)
    finally:
        resource.setrlimit(kind, before)


@pytest.mark.parametrize(
    ("membership", "file"),
    [("0::/slurm/job/step", "slurm/job/memory.max"), ("4:memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_guards_respect_a_containers_limit(membership, file, tmp_path, monkeypatch):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text(f"{GIB // 2}\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "own").write_text(f"3:cpu:/other\n{membership}\n")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_fixed_limit", memory._fixed_limit.__wrapped__)
    with pytest.raises(ValueError, match="this container or job has 0.5 GiB"):
        ht.Hawkes(4096)


def test_guards_respect_a_gpus_memory(monkeypatch):
    """Only the questions that the guard asks are stood in for. Nothing here touches a GPU."""
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (GIB // 10, 16 * GIB))
    for name in "memory_reserved", "memory_allocated":
        monkeypatch.setattr(torch.cuda, name, lambda device: 0)
    module, events = ht.training.HawkesModule(ht.Hawkes(1024)), pair_model().simulate(50, seed=0)
    strategy = ht.training.module.SingleDeviceStrategy("cuda:0")
    data = ht.training.EventsDataModule(events)
    module._trainer = SimpleNamespace(
        datamodule=data, strategy=strategy, precision="64-true", global_rank=0, world_size=1
    )
    with pytest.raises(ValueError, match="the GPU cuda:0 has 0.1 GiB"):
        module.setup("fit")
