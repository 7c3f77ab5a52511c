"""Between Hydra and plain dictionaries."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.errors import HydraException, InstantiationException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ..data.files import write_text

Settings = dict[str, Any]


@contextlib.contextmanager
def _as_value_errors() -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        cause = error.__cause__ if isinstance(error, InstantiationException) and error.__cause__ else error
        raise ValueError(str(cause).split("\nConfig search path")[0].split("\n    full_key")[0].strip()) from None


def given(**values: Any) -> Settings:
    return {name: value for name, value in values.items() if value is not None}


def compose(name: str, overrides: Sequence[str], has_path: bool, **implied: str | None) -> Settings:
    """`implied` chooses from a config group, unless an override or an experiment does."""
    chosen = {override.partition("=")[0] for override in overrides}
    choices = [f"{group}={choice}" for group, choice in given(**implied).items() if not chosen & {group, "experiment"}]
    with _as_value_errors(), hydra.initialize_config_module("hawkestorch.configs", version_base="1.3"):
        config = hydra.compose(name, [*choices, *overrides])
        if has_path:
            config.data.path = None
        return resolved(config)


def resolved(config: DictConfig) -> Settings:
    with _as_value_errors():
        settings: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    return settings


def build(settings: Settings, **more: Any) -> Any:
    """The object that a config's `_target_` names; None for an empty config."""
    with _as_value_errors():
        return hydra.utils.instantiate(settings, **more, _convert_="all") if settings else None


def write(settings: Settings, path: Path) -> None:
    write_text(path, yaml.safe_dump(settings, sort_keys=False, allow_unicode=True))


def data_settings_of(model_path: str) -> Settings:
    """How a run read its file, if the model is in a run's folder. Read as plain YAML: nothing is instantiated."""
    path = Path(model_path) if Path(model_path).is_dir() else Path(model_path).parent
    try:
        return dict(yaml.safe_load((path / "config.yaml").read_text(encoding="utf-8"))["data"])
    except (OSError, yaml.YAMLError, KeyError, TypeError, ValueError):
        return {}
