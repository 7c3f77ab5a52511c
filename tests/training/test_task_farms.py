"""A fit on one device is an ordinary fit, whatever rank a cluster's variables give it."""

import json

import pytest
from helpers import COMMAND, pair_model, quiet_fit, run

import hawkestorch as ht
from hawkestorch.cli import main

SLURM = {"SLURM_NTASKS": "4", "SLURM_JOB_NAME": "farm", "SLURM_LOCALID": "2", "SLURM_NODEID": "0", "SLURM_PROCID": "2"}
FARMS = {
    "a Slurm rank": {"SLURM_PROCID": "2"},
    "a rank": {"RANK": "1"},
    "Slurm's tasks": {"SLURM_NTASKS": "4"},
    "srun": SLURM,
    "one task": {"SLURM_NTASKS": "1", "SLURM_PROCID": "0"},
    "torchrun": {"TORCHELASTIC_RUN_ID": "x", "RANK": "3", "LOCAL_RANK": "1", "GROUP_RANK": "1", "WORLD_SIZE": "4"},
}


@pytest.mark.parametrize("variables", FARMS.values(), ids=FARMS)
def test_a_task_fits_saves_and_spares_other_runs(variables, tmp_path, monkeypatch):
    events = pair_model().simulate(200, seed=0)
    expected = quiet_fit(ht.Hawkes(2), events, log_dir=tmp_path / "other")
    checkpoint = (tmp_path / "other/checkpoints/last.ckpt").read_bytes()
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("another program's")
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert quiet_fit(ht.Hawkes(2), events) == expected == quiet_fit(ht.Hawkes(2), events, log_dir=tmp_path / "own")
    assert (tmp_path / "own/checkpoints/last.ckpt").exists()
    with pytest.raises(SystemExit):
        main(["fit", "--out", "other"])
    assert (tmp_path / "other/checkpoints/last.ckpt").read_bytes() == checkpoint


@pytest.mark.slow
def test_the_command_under_srun_writes_its_whole_folder(tmp_path):
    """In a new process, since Lightning reads the rank as it is imported."""
    run(*COMMAND, "fit", "--out", "run", cwd=tmp_path, env=SLURM | {"RANK": "1"})
    assert json.loads((tmp_path / "run/summary.json").read_text())["converged"]
    assert ht.load(tmp_path / "run").num_nodes == 5 and list((tmp_path / "run/tensorboard").glob("events.*"))
