"""Which device a fit takes. The cards are fakes, and `on_stand_in.py` runs a fit on a device that is not the CPU."""

import contextlib
import importlib.util
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import ROOT, pair_model, run

import hawkestorch as ht
from benchmarks.families import FAMILIES
from hawkestorch.engines.scan import ScanEngine
from hawkestorch.training import accelerator, estimate, fitting
from hawkestorch.training.training_data import TrainingData


def card(name, major, minor, multiprocessors, architecture=""):
    return SimpleNamespace(
        name=name, major=major, minor=minor, multi_processor_count=multiprocessors, gcnArchName=architecture
    )


H100 = card("H100", 9, 0, 132)
T4 = card("T4", 7, 5, 40)
L40S = card("L40S", 8, 9, 142)


@pytest.fixture
def machine(monkeypatch):
    """It has two GPUs and eight threads. A fit on it stops once it has its device, and `asked` is what that cost."""
    machine = SimpleNamespace(card=H100, backend="triton", free_bytes=80 << 30, asked=[])

    def properties(device):
        machine.asked.append("CUDA")
        return machine.card

    def backend_in_use(engine):
        machine.asked.append("Triton")
        return machine.backend

    def here(job, events, progress, device):
        machine.device = device
        machine.has_lightning = False
        return ht.training.FitResult(0.0, True, 1)

    def by_lightning(*arguments):
        machine.device = torch.device(arguments[-1]["accelerator"])
        machine.has_lightning = True
        return ht.training.FitResult(0.0, True, 1)

    def fit(model, data, **options):
        if "log_dir" in options or not accelerator.is_plain({"devices": options.get("devices", 1)}):
            monkeypatch.setattr("hawkestorch.training.trainer.train", by_lightning)
        reason = ht.fit(model, data, **options).device_choice
        return machine.device.type, reason

    machine.fit = fit
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(accelerator, "moved_to", lambda *_: contextlib.nullcontext())
    monkeypatch.setattr(torch.cuda, "get_device_properties", properties)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (machine.free_bytes, 80 << 30))
    monkeypatch.setattr(torch.version, "hip", None)
    monkeypatch.setattr(ScanEngine, "backend_in_use", backend_in_use)
    monkeypatch.setattr(estimate, "num_threads", lambda: 8)
    monkeypatch.setattr(fitting, "fit_here", here)
    monkeypatch.setattr(fitting, "_warn_about", lambda *_: None)
    return machine


def stream(size, nodes):
    return ht.Events(np.arange(float(size)), np.arange(size, dtype=np.int32) % nodes, end=size)


@pytest.fixture(scope="module")
def large():
    return stream(10_000_000, 500)


def test_newtons_method_keeps_five_million_events_on_the_cpu_and_starts_nothing(machine):
    device, reason = machine.fit(ht.Hawkes(22), stream(5_000_000, 22))
    assert device == "cpu" and not machine.asked
    assert reason.startswith("The CPU was chosen, because the fit was estimated at") and "on any GPU" in reason


def test_a_large_fit_takes_the_gpu_without_lightning_once_the_kernels_are_checked(machine, large):
    device, reason = machine.fit(ht.Hawkes(500, 3), large)
    assert device == "cuda" and machine.asked == ["CUDA", "Triton"] and not machine.has_lightning
    assert reason.startswith("The GPU was chosen") and "s on the CPU and" in reason and "s on the H100" in reason


def test_a_card_with_weak_float64_is_passed_over_unless_the_model_is_float32(machine, large):
    machine.card = T4
    device, reason = machine.fit(ht.Hawkes(500, 3), large)
    assert device == "cpu" and "on the T4" in reason and machine.asked == ["CUDA"]
    machine.card = L40S
    assert machine.fit(ht.Hawkes(500, 3), large)[0] == "cpu"
    assert machine.fit(ht.Hawkes(500, 3, dtype=torch.float32), large)[0] == "cuda"


def test_more_threads_or_fewer_passes_keep_a_fit_on_the_cpu(machine, large, monkeypatch):
    assert machine.fit(ht.Hawkes(500, 3), large, max_passes=5)[0] == "cpu"
    monkeypatch.setattr(estimate, "num_threads", lambda: 128)
    assert machine.fit(ht.Hawkes(500, 3), large)[0] == "cpu"


def test_a_large_deterministic_fit_stays_on_the_cpu(machine, large, monkeypatch):
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    device, reason = machine.fit(ht.Hawkes(500, 3), large)
    assert device == "cpu" and "deterministic" in reason


def test_the_rates_of_cards(machine, monkeypatch):
    def rate(properties, dtype=torch.float64):
        machine.card = properties
        return estimate.Card.at(torch.device("cuda", 0)).instructions_a_second(dtype)

    assert rate(H100) == rate(H100, torch.float32) == pytest.approx(1e12 / 3, rel=0.01)
    assert rate(card("RTX 4090", 8, 9, 132)) == pytest.approx(rate(H100) / 16)
    assert rate(card("of the future", 15, 0, 132)) == pytest.approx(rate(H100) / 16)
    monkeypatch.setattr(torch.version, "hip", "6.4")
    assert rate(card("MI300X", 9, 4, 304, "gfx942:sramecc+:xnack-")) > rate(H100) / 4
    assert rate(card("Radeon VII", 9, 0, 60, "gfx906")) == rate(card("RX 7800", 11, 0, 60, "gfx1101"))


def test_a_gpu_that_cannot_do_the_work_is_passed_over(machine, large, monkeypatch):
    def busy(device):
        raise RuntimeError("CUDA-capable device(s) is/are busy\nand more")

    def reason():
        device, reason = machine.fit(ht.Hawkes(500, 3), large)
        assert device == "cpu"
        return reason

    machine.backend = "torch"
    assert "failed their check" in reason()
    machine.free_bytes = 1 << 29
    assert "0.5 GiB that are free" in reason()
    monkeypatch.setattr(torch.cuda, "mem_get_info", busy)
    assert "is/are busy)" in reason()
    machine.asked.clear()
    find_spec = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda name, *_: None if name == "triton" else find_spec(name))
    assert "Triton, which is not installed" in reason() and not machine.asked


@pytest.mark.parametrize(
    ("model_options", "options", "words"),
    [
        ({"response": "rectified"}, {}, "no GPU kernels"),
        ({"backend": "numba"}, {}, "backend='numba'"),
        ({}, {"optimizer": "newton"}, "optimizer='newton'"),
        ({}, {"penalty": ht.penalties.PerLink()}, "PerLink"),
    ],
)
def test_what_a_gpu_cannot_take_over_stays_on_the_cpu(model_options, options, words, machine):
    device, reason = machine.fit(ht.Hawkes(500, **model_options), stream(500_000, 500), **options)
    assert device == "cpu" and words in reason and not machine.asked


@pytest.mark.parametrize(
    ("backend", "options", "expected", "has_lightning"),
    [
        ("auto", {}, "cpu", False),
        ("auto", {"devices": 1, "num_nodes": 1}, "cpu", False),
        ("auto", {"accelerator": "cpu"}, "cpu", False),
        ("triton", {}, "cuda:0", False),
        ("torch", {}, "cuda:0", False),
        ("auto", {"accelerator": "cuda"}, "cuda:0", False),
        ("auto", {"accelerator": "gpu", "devices": 1}, "cuda:0", False),
        ("auto", {"devices": [1]}, "cuda:1", False),
        ("auto", {"devices": 2}, "cuda", True),
        ("auto", {"devices": [0, 1], "accelerator": "cuda"}, "cuda", True),
    ],
)
def test_what_was_asked_for_is_obeyed(backend, options, expected, has_lightning, machine):
    reason = machine.fit(ht.Hawkes(500, backend=backend), lambda: stream(1000, 500), **options)[1]
    assert (str(machine.device), machine.has_lightning) == (expected, has_lightning)
    assert bool(reason) == ("accelerator" not in options) and not machine.asked


def test_a_model_on_a_gpu_stays_on_that_one(machine, monkeypatch):
    model = ht.Hawkes(2)
    monkeypatch.setattr(type(model.process), "device", torch.device("cuda", 1))
    assert "the model is on it" in machine.fit(model, stream(10, 2))[1] and machine.device.index == 1


def test_a_fit_with_a_folder_makes_the_same_choice(machine, large, tmp_path):
    assert machine.fit(ht.Hawkes(500, 3), large, log_dir=tmp_path)[0] == "cuda" and machine.has_lightning


def test_a_gpu_that_is_not_there_is_refused(machine, monkeypatch):
    with pytest.raises(ValueError, match=r"devices=\[2\] names no GPU"):
        ht.fit(ht.Hawkes(2), stream(10, 2), devices=[2])
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(ValueError, match="accelerator='cuda' needs a CUDA or ROCm GPU"):
        ht.fit(ht.Hawkes(2), stream(10, 2), accelerator="cuda")


@pytest.mark.filterwarnings("ignore:The catalog begins")
def test_every_family_has_an_estimate_that_keeps_small_data_on_the_cpu(machine):
    for name, case in FAMILIES.items():
        device, reason = machine.fit(*case(300))
        assert device == "cpu" and not machine.asked, (name, reason)


@pytest.mark.parametrize("has_folder", [False, True])
def test_choosing_reads_the_data_once_and_changes_nothing_in_the_fit(has_folder, tmp_path, monkeypatch):
    events = pair_model().simulate(200, seed=0)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    alone = ht.fit(ht.Hawkes(2), events, progress=False)
    assert alone.device_choice == "" and "CPU" not in repr(alone)

    choose = accelerator.choose_device

    def with_a_gpu(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr(torch.cuda, "is_available", lambda: True)
            return choose(*arguments)

    monkeypatch.setattr(fitting, "choose_device", with_a_gpu)
    options = {"log_dir": tmp_path, "logger": False} if has_folder else {}
    result = ht.fit(ht.Hawkes(2), [events].pop, progress=False, **options)
    assert result == alone
    assert "The CPU was chosen" in repr(result) and "The CPU was chosen" in result._repr_html_()


def test_data_that_was_cut_ahead_is_cut_again_for_a_later_fit():
    sources = [stream(20, 2), stream(10, 2)]
    events = TrainingData(sources.pop)
    events.cut_ahead(ht.Hawkes(2))
    for expected in 10, 20:
        events.cut_for(ht.Hawkes(2), 0, 1)
        assert events.summary.num_events == expected


def test_the_command_says_what_was_chosen(tmp_path, monkeypatch, capsys):
    pytest.importorskip("hydra")
    from hawkestorch.cli import main

    choice = accelerator.Choice(accelerator.CPU, "The CPU was chosen, because of a test.")
    monkeypatch.setattr(fitting, "choose_device", lambda *_: choice)
    monkeypatch.setattr("hawkestorch.cli.fit.write_report", lambda *_: None)
    main(["fit", "--out", str(tmp_path)])
    assert choice.reason in capsys.readouterr().out


def test_a_folder_gets_its_checkpoints_without_tensorboard(tmp_path, monkeypatch):
    def absent(*_, **__):
        raise ModuleNotFoundError("Neither `tensorboard` nor `tensorboardX` is available.")

    monkeypatch.setattr("hawkestorch.training.trainer.TensorBoardLogger", absent)
    with pytest.warns(UserWarning, match="TensorBoard is not installed") as caught:
        ht.fit(ht.Hawkes(2), pair_model().simulate(200, seed=0), progress=False, accelerator="cpu", log_dir=tmp_path)
    assert caught[0].filename == __file__ and (tmp_path / "checkpoints/last.ckpt").exists()


_ABSENT = ["hydra", "omegaconf", "arviz", "arviz_stats", "openpyxl", "tensorboard", "threadpoolctl", "lightning"]


def test_a_small_fit_beside_a_gpu_needs_neither_triton_nor_what_a_gpu_image_lacks():
    code = f"""
import sys, torch
sys.modules.update(dict.fromkeys({_ABSENT}))
torch.cuda.is_available = lambda: True
before = set(sys.modules)
import hawkestorch as ht
events = ht.Hawkes(baseline=[1.0], excitation=0.5, decay=2).simulate(50, seed=0)
print(ht.fit(ht.Hawkes(), events, devices=1).device_choice)
assert "triton" not in set(sys.modules) - before and not torch.cuda.is_initialized()
"""
    assert "The CPU was chosen" in run(sys.executable, "-c", code, cwd=ROOT).stdout
