"""Which process of a job this is, and keeping a cluster's variables from confusing a job of one process."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from typing import Any

import lightning.pytorch as lightning
import torch
from lightning.fabric.utilities.rank_zero import rank_zero_only
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    LSFEnvironment,
    MPIEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from ..support.process_wide import SharedSwitch

TrainerOptions = Mapping[str, Any]


def is_alone(options: TrainerOptions) -> bool:
    """Whether the job is one process. It then owes nothing to the ranks that its environment may name."""
    devices = options.get("devices", 1)
    if isinstance(devices, str) and "," in devices:
        devices = list(filter(str.strip, devices.split(",")))
    if devices in ("auto", -1, "-1"):
        devices = 1 if options.get("accelerator") == "cpu" else max(torch.cuda.device_count(), 1)
    size = len(devices) if isinstance(devices, list | tuple) else devices
    return str(size) == str(options.get("num_nodes", 1)) == "1"


def is_first_rank(options: TrainerOptions) -> bool:
    """Known before any process group exists, from the launcher that Lightning will detect."""
    if is_alone(options):
        return True
    environment = _given_environment(options) or _detected_environment()
    if isinstance(environment, LightningEnvironment):
        return environment.local_rank() == environment.node_rank() == 0
    return environment.global_rank() == 0


def plugins_for(options: TrainerOptions) -> list[ClusterEnvironment]:
    return [LightningEnvironment()] if is_alone(options) and _given_environment(options) is None else []


def _given_environment(options: TrainerOptions) -> ClusterEnvironment | None:
    plugins = options.get("plugins")
    given = [*(plugins if isinstance(plugins, list | tuple) else [plugins])]
    given.append(getattr(options.get("strategy"), "cluster_environment", None))
    return next((each for each in given if isinstance(each, ClusterEnvironment)), None)


def _detected_environment() -> ClusterEnvironment:
    kinds = TorchElasticEnvironment, SLURMEnvironment, LSFEnvironment, MPIEnvironment
    return next((kind() for kind in kinds if kind.detect()), LightningEnvironment())


def ignore_requeue_checkpoints(trainer: lightning.Trainer) -> None:
    """Under Slurm, Lightning resumes from any `hpc_ckpt_N.ckpt` in its folder. No setting turns that off."""
    trainer._checkpoint_connector._parse_ckpt_path = _path_as_given  # type: ignore[method-assign,assignment]


def _path_as_given(stage: object, path: str | os.PathLike[str] | None, **_: bool) -> str | os.PathLike[str] | None:
    return path


def as_a_job_of_its_own(options: TrainerOptions) -> contextlib.AbstractContextManager[None]:
    """For a job of one process, undo the rank that Lightning read on import, without which it would log nothing."""
    return _without_a_rank() if is_alone(options) else contextlib.nullcontext()


@SharedSwitch
@contextlib.contextmanager
def _without_a_rank() -> Iterator[None]:
    logging_guard = vars(rank_zero_only)
    rank = logging_guard["rank"]
    hidden = {name: os.environ.pop(name) for name in ("LOCAL_RANK", "NODE_RANK", "GROUP_RANK") if name in os.environ}
    logging_guard["rank"] = 0
    try:
        yield
    finally:
        logging_guard["rank"] = rank
        os.environ.update(hidden)
