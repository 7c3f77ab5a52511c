"""A plain Hydra app over the same configs as `hawkestorch fit`.

python scripts/train.py data.path=quakes.csv data.node=net
python scripts/train.py -m model.num_decays=1,2,3
python scripts/train.py -m data.path=train.csv data.test=test.csv data.sequence=user optimizer=adamw seed=0,1,2
"""

import argparse
import math
import sys
from pathlib import Path
from unittest import mock

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from hawkestorch.cli import plain_errors
from hawkestorch.cli.configs import resolved
from hawkestorch.cli.fit import train
from hawkestorch.training.launch import is_alone

failed_jobs: list[str] = []


@hydra.main(config_path="pkg://hawkestorch.configs", config_name="train", version_base="1.3")
def main(config: DictConfig) -> float:
    """Returns the loss that a sweeper should minimise: of any validation data, and infinite for a bad job."""
    run = HydraConfig.get()
    if run.mode != RunMode.MULTIRUN:
        return loss_of(config, config.out or run.runtime.output_dir)
    if not is_alone(config.trainer):
        sys.exit("error: a sweep needs trainer.devices=1, because each further rank would run the whole sweep again")
    is_swept = any(each.startswith("out=") and "," in each for each in sys.argv) or OmegaConf.is_interpolation(
        config, "out"
    )
    folder = (
        run.runtime.output_dir if config.out is None else Path(str(config.out), "" if is_swept else str(run.job.num))
    )
    try:
        return loss_of(config, folder)
    except SystemExit as stop:
        if stop.code != 1:  # a signal, which ends the whole sweep
            raise
        failed_jobs.append(f"#{run.job.num} ({' '.join(run.overrides.task)})")
        return math.inf


def loss_of(config: DictConfig, folder: str | Path) -> float:
    with plain_errors():
        result = train(resolved(config) | {"out": str(folder)})
    held_out = result.validation_log_likelihood
    return -(result.log_likelihood if held_out is None else held_out)


if __name__ == "__main__":
    # From Python 3.14, argparse refuses help that is not a string, and Hydra 1.3 gives it an object for one option.
    with mock.patch.object(argparse.ArgumentParser, "_check_help", create=True):
        main()
    if failed_jobs:
        sys.exit(f"error: {len(failed_jobs)} job(s) of the sweep failed: {', '.join(failed_jobs)}")
