"""A sampler that is stopped anywhere, and resumed, gives the draws of one that was not."""

import json
import shutil
import signal
import subprocess
import sys
import time
from functools import partial

import numpy as np
import pytest
from helpers import MODELS

import hawkestorch as ht
from hawkestorch.bayes import chains
from hawkestorch.bayes.aggregated import AggregatedChain
from hawkestorch.bayes.histogram import HistogramChain
from hawkestorch.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CHAINS = "checkpoints/chains.npz"
SHORT = {"chains": 2, "warmup": 30, "draws": 12, "seed": 0, "progress": False}
EVENTS = MODELS["per pair"]().simulate(30, seed=0)
COUNTS = EVENTS.bin(0.5)
PATIENCE = 600  # seconds, after which a test is taken to hang


def simulated(name):
    return MODELS[name]().simulate(20, seed=0)


def in_space(**options):
    model = MODELS["space, mixture"]()
    return ht.bayes.sample_aggregated(simulated("space, mixture").coarsen(1, 0.2), None, model.background, **options)


def quakes(**options):
    model = ht.ETAS(1.0, 0.02, 0.02, 1.25, 1.2, mark_reference=3, max_mark=6)
    return ht.bayes.sample(ht.ETAS(), model.simulate(60, seed=0), **options)


SAMPLERS = {
    "histogram": partial(ht.bayes.sample_histogram, COUNTS, 4),
    "geometric": partial(ht.bayes.sample_histogram, COUNTS, 4, kernel="geometric", overdispersion=True),
    "latent jumps": partial(ht.bayes.sample_marked, EVENTS),
    "observed jumps": lambda **options: ht.bayes.sample_marked(simulated("gamma jumps"), **options),
    "aggregated": partial(ht.bayes.sample_aggregated, COUNTS),
    "aggregated in space": in_space,
    "nuts": partial(ht.bayes.sample, ht.Hawkes(EVENTS.num_nodes, 2), EVENTS),
    "nuts by target": partial(ht.bayes.sample, ht.Hawkes(EVENTS.num_nodes, per_pair=True), EVENTS),
    "nuts of etas": quakes,
}


def assert_same(posterior, expected):
    np.testing.assert_equal(posterior.draws, expected.draws)
    np.testing.assert_equal(posterior.stats, expected.stats)


def every_checkpoint(sampler, options, folder, monkeypatch):
    """Copies of the folder as a kill after each checkpoint would leave it."""
    from hawkestorch.bayes.checkpoints import Checkpoints

    copies, write = [], Checkpoints.write

    def copying(checkpoints, checkpoint):
        write(checkpoints, checkpoint)
        copies.append(shutil.copytree(folder / "run", folder / str(len(copies))))

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoints, "write", copying)
        return sampler(log_dir=folder / "run", checkpoint_seconds=0, **options), copies


def header_of(folder):
    with np.load(folder / CHAINS, allow_pickle=False) as archive:
        return json.loads(archive["header"].tobytes())


def entry_of(folder, name):
    with np.load(folder / CHAINS, allow_pickle=False) as archive:
        entry = json.loads(archive["header"].tobytes())["state"]["run"]["fields"][name]
        return archive[entry["array"]] if isinstance(entry, dict) else entry


def signalling(monkeypatch, number, after):
    """A histogram chain sends the signal once that many draws are made. Returns the sizes of all blocks."""
    sizes, advance = [], HistogramChain.advance

    def sending(chain, out, thin, tuning):
        advance(chain, out, thin, tuning)
        sizes.append(len(out))
        if sum(sizes) == after:
            signal.raise_signal(number)

    monkeypatch.setattr(chains, "_BLOCK_SECONDS", 0)  # so that every block is one draw
    monkeypatch.setattr(chains, "num_threads", lambda: 1)
    monkeypatch.setattr(HistogramChain, "advance", sending)
    return sizes


@pytest.fixture
def ctrl_c():
    """Tests that run in the background inherit an ignored SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@pytest.mark.parametrize("name", SAMPLERS)
def test_a_run_resumes_exactly_from_warm_up_and_from_later(name, tmp_path, monkeypatch, threads):
    options = SHORT | {"chains": 1 if name.startswith("nuts ") else 2}  # those are slow
    whole = SAMPLERS[name](**options)
    with monkeypatch.context() as patch:
        patch.setattr(chains, "_BLOCK_SECONDS", 0)
        saved, copies = every_checkpoint(SAMPLERS[name], options, tmp_path, monkeypatch)
    assert_same(saved, whole)
    threads(2)
    for reached in -15, 5, 12:
        folder = next(each for each in copies if entry_of(each, "reached").min() == reached)
        assert_same(SAMPLERS[name](log_dir=folder, resume=True, **options), whole)


def test_a_run_that_is_lengthened_and_tempered_resumes_exactly(tmp_path, monkeypatch):
    monkeypatch.setattr(chains, "_LONG_RUN", 0)  # so few draws are never enough
    monkeypatch.setattr(chains, "_MOST_DOUBLINGS", 2)
    monkeypatch.setattr("hawkestorch.bayes.tempering._SHALLOWEST", 0)
    monkeypatch.setattr("hawkestorch.bayes.tempering._DEEPEST_IN_ALL", 4)
    lifts, temper = [], AggregatedChain.temper
    monkeypatch.setattr(
        AggregatedChain, "temper", lambda chain, draws: temper(chain, draws) or lifts.append(chain.state.priors[:, 6:])
    )
    whole = SAMPLERS["aggregated"](**SHORT)
    assert len(lifts) == 4 and lifts[0].any()
    copies = every_checkpoint(SAMPLERS["aggregated"], SHORT, tmp_path, monkeypatch)[1]
    assert {entry_of(each, "doublings") for each in copies} == {0, 1, 2}
    for folder in copies[::3]:
        assert_same(SAMPLERS["aggregated"](log_dir=folder, resume=True, **SHORT), whole)


@pytest.mark.parametrize("name", ["histogram", "latent jumps", "aggregated", "nuts"])
def test_a_run_without_a_seed_goes_on_with_its_own_streams(name, tmp_path, monkeypatch):
    options = SHORT | {"seed": None}
    whole, copies = every_checkpoint(SAMPLERS[name], options, tmp_path, monkeypatch)
    assert_same(SAMPLERS[name](log_dir=copies[2], resume=True, **options), whole)


@pytest.mark.parametrize(("number", "stop"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit)])
def test_a_signal_saves_every_draw_and_none_is_made_twice(number, stop, tmp_path, monkeypatch, ctrl_c):
    sampler = partial(SAMPLERS["histogram"], **SHORT)
    whole = sampler()
    sizes = signalling(monkeypatch, number, after=2 * (30 + 5))
    with pytest.raises(stop) as stopped:
        sampler(log_dir=tmp_path)
    np.testing.assert_equal(stopped.value.posterior.draws, {name: each[:, :5] for name, each in whole.draws.items()})
    assert_same(sampler(log_dir=tmp_path, resume=True), whole)
    assert_same(sampler(log_dir=tmp_path, resume=True), whole)
    assert sum(sizes) == 2 * (30 + 12)


@pytest.mark.parametrize(("after", "draws"), [(10, None), (66, 3)])
def test_ctrl_c_keeps_the_draws_without_a_folder(after, draws, monkeypatch, ctrl_c):
    signalling(monkeypatch, signal.SIGINT, after)
    with pytest.raises(KeyboardInterrupt) as stopped:
        SAMPLERS["histogram"](**SHORT)
    assert getattr(stopped.value.posterior, "num_draws", None) == draws


@pytest.mark.parametrize("after", [20, 100])
def test_phases_resume_and_never_from_an_overwritten_run(after, tmp_path, monkeypatch, ctrl_c):
    sampler = partial(ht.bayes.sample_phases, COUNTS, [30], 4, **SHORT)
    whole = sampler()
    sampler(log_dir=tmp_path, seed=1)
    sizes = signalling(monkeypatch, signal.SIGINT, after)
    with pytest.raises(KeyboardInterrupt):
        sampler(log_dir=tmp_path, overwrite=True)
    for posterior, expected in zip(sampler(log_dir=tmp_path, resume=True), whole, strict=True):
        assert_same(posterior, expected)
    assert sum(sizes) == 2 * 2 * (30 + 12)


def one_moved():
    times = EVENTS.times.copy()
    times[7] = (times[6] + times[7]) / 2
    return ht.Events(times, EVENTS.nodes, end=EVENTS.end)


@pytest.mark.parametrize(
    ("name", "other", "message"),
    [
        ("latent jumps", partial(ht.bayes.sample_marked, one_moved()), "data"),
        ("latent jumps", partial(ht.bayes.sample_aggregated, EVENTS), r"sampler \(marked, and now aggregated\)"),
        ("histogram", partial(ht.bayes.sample_histogram, COUNTS, 5), r"max_lag \(4, and now 5\)"),
        ("histogram", {"prior_only": True}, "prior_only"),
        ("histogram", {"priors": {"baseline": {"gamma": [1, 1]}}}, "priors"),
        ("nuts", partial(ht.bayes.sample, ht.Hawkes(EVENTS.num_nodes), EVENTS), "model"),
        *(("aggregated", {name: 3}, name) for name in ("chains", "draws", "warmup", "thin", "seed")),
    ],
)
def test_a_checkpoint_of_another_run_is_refused_by_name_and_left_alone(name, other, message, tmp_path):
    SAMPLERS[name](log_dir=tmp_path, **SHORT)
    before = (tmp_path / CHAINS).read_bytes()
    sampler, options = (SAMPLERS[name], SHORT | other) if isinstance(other, dict) else (other, SHORT)
    with pytest.raises(ValueError, match=f"differs in its {message}"):
        sampler(log_dir=tmp_path, resume=True, **options)
    assert (tmp_path / CHAINS).read_bytes() == before


def test_a_folder_and_a_file_that_cannot_be_used_are_refused(tmp_path, monkeypatch):
    folder = every_checkpoint(SAMPLERS["histogram"], SHORT, tmp_path, monkeypatch)[1][1]
    sampler = partial(SAMPLERS["histogram"], log_dir=folder, **SHORT)
    with pytest.raises(FileExistsError, match="already holds a run"):
        sampler()
    with pytest.raises(ValueError, match="contradict"):
        sampler(resume=True, overwrite=True)
    with pytest.raises(ValueError, match="log_dir"):
        sampler(resume=True, log_dir=None)
    path, header = folder / CHAINS, json.dumps(header_of(folder))
    whole, arrays = path.read_bytes(), dict(np.load(path))
    flipped = whole.replace(arrays["0"].tobytes(), b"\1" + arrays["0"].tobytes()[1:])
    for content in b"", whole[: len(whole) // 2], whole.replace(b"sampling run", b"sampling fun"), flipped:
        path.write_bytes(content)
        with pytest.raises(ValueError, match="is damaged"):
            sampler(resume=True)
    for old, new, message in ('"version": 1', '"version": 2', "version 2"), ('"random"', '"other"', "HistogramChain"):
        np.savez(path, **arrays | {"header": np.frombuffer(header.replace(old, new).encode(), np.uint8)})
        with pytest.raises(ValueError, match=message):
            sampler(resume=True)
    np.savez(path, **arrays | {"0": np.array([print], object)})
    with pytest.raises(ValueError, match="pickle"):
        sampler(resume=True)
    assert sampler(overwrite=True).num_draws == 12


def test_the_command_keeps_its_draws_on_ctrl_c(tmp_path, monkeypatch, capsys, ctrl_c):
    EVENTS.to_frame().to_csv(tmp_path / "events.csv", index=False)
    command = ["sample", str(tmp_path / "events.csv"), "--bin", "0.5", "sampler=histogram", "sampler.max_lag=4"]
    command += ["--out", str(tmp_path / "run"), "chains=2", "warmup=30", "draws=12"]
    sizes = signalling(monkeypatch, signal.SIGINT, after=70)
    with pytest.raises(SystemExit, match="130"):
        main(command)
    assert f"--out {tmp_path / 'run'} --resume" in capsys.readouterr().err
    so_far = ht.load(tmp_path / "run/unfinished.safetensors")
    main([*command, "--resume"])
    np.testing.assert_equal({name: each[:, :5] for name, each in ht.load(tmp_path / "run").draws.items()}, so_far.draws)
    assert sum(sizes) == 2 * (30 + 12) and not (tmp_path / "run/unfinished.safetensors").exists()


@pytest.mark.slow
def test_a_process_that_is_killed_in_warm_up_and_again_later_ends_with_the_same_draws(tmp_path):
    EVENTS.to_frame().to_csv(tmp_path / "events.csv", index=False)
    words = ["sample", str(tmp_path / "events.csv"), "--node", "node", "--bin", "1", "--seed", "5"]
    words += ["chains=2", "warmup=1000", "draws=1000", "thin=10"]
    main([*words, "--out", str(tmp_path / "whole")])
    folder = tmp_path / "killed"
    command = [sys.executable, "-m", "hawkestorch", *words, "--out", folder, "--resume", "checkpoint_seconds=0"]
    for low, high in (-990, 0), (10, 1000):
        with subprocess.Popen(command) as process:
            deadline = time.monotonic() + PATIENCE
            while process.poll() is None and time.monotonic() < deadline:
                if (folder / CHAINS).exists() and entry_of(folder, "reached").min() > low:
                    break
                time.sleep(0.01)
            process.kill()
        assert process.returncode == -signal.SIGKILL and low < entry_of(folder, "reached").min() < high
    subprocess.run(command, check=True, timeout=PATIENCE)
    assert_same(ht.load(folder), ht.load(tmp_path / "whole"))
