"""Real Gloo processes on this machine's loopback."""

import contextlib
import json
import os
import resource
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import COMMAND, MODELS, ROOT, neuron, pair_model, quiet_fit, run, spikes
from rank_jobs import fits_by_target

import hawkestorch as ht
from hawkestorch.data.shard import Shard
from hawkestorch.data.views import record_of
from hawkestorch.training.checkpoints import AtomicCheckpointIO

CHICAGO = ["--time", "Date", "--node", "District", "--out", "run", "model.num_decays=3", "trainer=cpu"]


def torchrun(nodes, each, node=0, port=None):
    layout = f"--nnodes={nodes}", f"--nproc-per-node={each}", f"--node-rank={node}"
    return [
        sys.executable,
        "-m",
        "torch.distributed.run",
        *layout,
        "--master-addr=127.0.0.1",
        f"--master-port={port or free_port()}",
    ]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextlib.contextmanager
def started(*words, cwd):
    options = {
        "cwd": cwd,
        "stdout": subprocess.PIPE,
        "stderr": subprocess.PIPE,
        "text": True,
        "start_new_session": True,
    }
    with subprocess.Popen(list(map(str, words)), **options) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def test_each_rank_holds_only_its_own_rows():
    events = ht.Events.stack(pair_model().simulate(end, seed=0) for end in (500, 5, 50, 1))
    shards = [Shard.of(record_of(events), rank, 3) for rank in range(3)]
    assert np.ptp([len(shard.timeline) for shard in shards]) <= 1
    np.testing.assert_array_equal(np.concatenate([shard.timeline.times for shard in shards]), events.times)
    assert not any(np.shares_memory(shard.timeline.times, events.times) for shard in shards)


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 3])
def test_ranks_match_one_process(size, tmp_path):
    found = json.loads(run(*torchrun(1, size), ROOT / "tests/rank_jobs.py", cwd=tmp_path).stdout.splitlines()[-1])
    assert len(found["errors"]) == 66 and all(error < 1e-9 for error in found["errors"].values()), found["errors"]
    fits, (train, test) = found["fits"][0], MODELS["fourier"]().simulate(400, seed=0).split(0.8)
    assert all(other == fits for other in found["fits"])
    for optimizer in "lbfgs", "adam":
        model = ht.Hawkes(2, baseline=ht.baselines.Fourier(5, 1))
        alone = quiet_fit(model, train, validation=test, penalty=ht.penalties.L1(2.0), optimizer=optimizer)
        expected = [alone.log_likelihood, alone.validation_log_likelihood, alone.log_likelihood, True]
        assert fits[optimizer] == pytest.approx(expected, abs=1e-6)
    assert fits["own trainer"] == pytest.approx(quiet_fit(ht.Hawkes(2), train).log_likelihood, abs=1e-6)
    assert fits["neuron"] == pytest.approx(quiet_fit(neuron(), spikes()).log_likelihood, abs=1e-2)
    assert "different events" in fits["different data"]
    for name, (value, converged, links) in fits_by_target(tmp_path / "alone").items():
        assert converged and fits["by target"][name] == [pytest.approx(value, abs=1e-3), True, links], name


@pytest.mark.slow
def test_the_command_on_two_ranks_reaches_the_known_answer(real_data, tmp_path):
    done = run(*COMMAND, "fit", real_data / "chicago_homicides.csv.gz", *CHICAGO, "trainer.devices=2", cwd=tmp_path)
    assert summary(tmp_path / "run")["log_likelihood"] == pytest.approx(-30839.12, abs=0.1)
    assert done.stdout.count("Strongest links") == 1 and [path.name for path in tmp_path.iterdir()] == ["run"]
    assert len(list((tmp_path / "run/tensorboard").glob("events.*"))) == 1


@pytest.mark.slow
def test_two_torchrun_nodes_reach_the_known_answer(real_data, tmp_path):
    words, port = ["-m", "--", "hawkestorch", "fit", real_data / "chicago_homicides.csv.gz", *CHICAGO], free_port()
    (other := tmp_path / "other machine").mkdir()
    with started(*torchrun(2, 1, 1, port), *words, "trainer.num_nodes=2", cwd=other) as second:
        run(*torchrun(2, 1, 0, port), *words, "trainer.num_nodes=2", cwd=tmp_path)
        assert second.wait(60) == 0, second.stderr.read()
    assert summary(tmp_path / "run")["log_likelihood"] == pytest.approx(-30839.12, abs=0.1)
    assert not list(other.iterdir())


@pytest.fixture(scope="module")
def long_fit(tmp_path_factory):
    """A command that takes hundreds of passes and saves after each, and where it ends if left alone."""
    file = tmp_path_factory.mktemp("long") / "events.parquet"
    pair_model().simulate(20_000, seed=0).to_frame().to_parquet(file)
    result = quiet_fit(ht.Hawkes(2), ht.read_events(file, node="node"), optimizer="adam")
    return [*COMMAND, "fit", file, "--node", "node", "--out", "run", "optimizer=adam", "trainer=cpu"], result


def checkpoint_passes(folder):
    return AtomicCheckpointIO().load_checkpoint(folder / "run/checkpoints/last.ckpt")["optimizer_states"][0]["passes"]


def wait_for_progress(process, folder):
    deadline = time.monotonic() + 180
    while not (folder / "run/checkpoints/last.ckpt").exists():
        assert process.poll() is None and time.monotonic() < deadline, process.stderr.read()
        time.sleep(0.005)


def children(process):
    listed = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
    return [int(pid) for pid in listed]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "whom", "ranks", "resumed_ranks", "status"),
    [
        (signal.SIGKILL, "all", 1, 2, -signal.SIGKILL),
        (signal.SIGTERM, "the second rank", 2, 1, 143),
        (signal.SIGINT, "all", 2, 1, 130),
    ],
    ids=["SIGKILL", "SIGTERM", "Ctrl-C"],
)
def test_a_killed_fit_resumes_to_the_same_optimum(long_fit, tmp_path, number, whom, ranks, resumed_ranks, status):
    command, expected = long_fit
    with started(*command, "checkpoint_seconds=0", f"trainer.devices={ranks}", cwd=tmp_path) as process:
        wait_for_progress(process, tmp_path)
        os.kill(-process.pid if whom == "all" else children(process)[0], number)
        error = process.communicate(timeout=60)[1]
    assert process.returncode == status and "Traceback" not in error, error
    assert not (tmp_path / "run/summary.json").exists() and 0 < checkpoint_passes(tmp_path) < expected.passes
    before = checkpoint_passes(tmp_path)
    run(*command, "--resume", f"trainer.devices={resumed_ranks}", cwd=tmp_path)
    found = summary(tmp_path / "run")
    assert found["converged"] and found["log_likelihood"] == pytest.approx(expected.log_likelihood, abs=1e-6)
    assert found["passes"] == expected.passes > before


@pytest.mark.slow
@pytest.mark.parametrize("fate", ["first dies", "second hangs"])
def test_losing_a_rank_ends_the_others(long_fit, tmp_path, fate):
    options = (
        "checkpoint_seconds=0",
        "trainer.devices=2",
        "timeout_seconds=" + ("300" if fate == "first dies" else "25"),
    )
    with started(*long_fit[0], *options, cwd=tmp_path) as process:
        wait_for_progress(process, tmp_path)
        if fate == "first dies":
            process.kill()
            error = process.communicate(timeout=60)[1]  # returns once every rank has closed the pipe
        else:
            os.kill(children(process)[0], signal.SIGSTOP)
            process.wait(90)
            os.killpg(process.pid, signal.SIGKILL)
            error = process.stderr.read()
    assert process.returncode != 0 and "error: lost contact with another rank" in error, error
    assert checkpoint_passes(tmp_path) > 0


@pytest.mark.filterwarnings("ignore:The fit stopped")
def test_resuming_repeats_no_pass_and_a_full_disk_spares_the_checkpoint(tmp_path):
    events, options = pair_model().simulate(2000, seed=0), {"log_dir": tmp_path / "run", "logger": False}
    whole = quiet_fit(ht.Hawkes(2), events, restarts=1)
    quiet_fit(ht.Hawkes(2), events, restarts=1, max_epochs=5, **options)
    before, limits = checkpoint_passes(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(OSError, match="cannot write.*last.ckpt"):
            quiet_fit(ht.Hawkes(2), events, restarts=1, resume=True, **options)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert checkpoint_passes(tmp_path) == before and len(list((tmp_path / "run/checkpoints").iterdir())) == 1
    assert quiet_fit(ht.Hawkes(2), events, restarts=1, resume=True, **options) == whole


def test_unwritable_folders_and_damaged_or_foreign_checkpoints_are_errors(tmp_path):
    events, file = pair_model().simulate(200, seed=0), tmp_path / "checkpoints/last.ckpt"
    quiet_fit(ht.Hawkes(2), events, log_dir=tmp_path)
    with pytest.raises(OSError, match="cannot write to"):
        quiet_fit(ht.Hawkes(2), events, log_dir=file / "inside")
    with pytest.raises(FileExistsError, match="already holds a run"):
        quiet_fit(ht.Hawkes(2), events, log_dir=tmp_path)
    with pytest.raises(ValueError, match="differs in its parameters"):
        quiet_fit(ht.Hawkes(2, 2), events, log_dir=tmp_path, resume=True)
    with pytest.raises(ValueError, match="differs in its structure"):
        quiet_fit(ht.Hawkes(excitation=ht.excitations.Masked(np.eye(2))), events, log_dir=tmp_path, resume=True)
    file.write_bytes(file.read_bytes()[:-100])
    with pytest.raises(ValueError, match="damaged"):
        quiet_fit(ht.Hawkes(2), events, log_dir=tmp_path, resume=True)
