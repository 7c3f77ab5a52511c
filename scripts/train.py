"""A plain Hydra app over the same configs as `hawkestorch fit`.

python scripts/train.py data.path=quakes.csv data.node=net
python scripts/train.py -m model.num_decays=1,2,3
"""

import sys

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from hawkestorch.cli import plain_errors
from hawkestorch.cli.configs import resolved
from hawkestorch.cli.fit import train


@hydra.main(config_path="pkg://hawkestorch.configs", config_name="train", version_base="1.3")
def main(config: DictConfig) -> float:
    """Returns the loss that a sweeper should minimise: held-out if there is a holdout."""
    with plain_errors():
        settings, run = resolved(config), HydraConfig.get()
        if run.mode == RunMode.MULTIRUN and (config.trainer.devices, config.trainer.num_nodes) != (1, 1):
            sys.exit(
                "error: a sweep needs trainer.devices=1, because each further rank would run the whole sweep again"
            )
        result = train(settings | {"out": settings["out"] or run.runtime.output_dir})
    held_out = result.validation_log_likelihood
    return -(result.log_likelihood if held_out is None else held_out)


if __name__ == "__main__":
    main()
