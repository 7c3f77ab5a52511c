"""Between Hydra and plain dictionaries."""

import contextlib
import difflib
import inspect
import re
import warnings
from collections.abc import Iterator, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import ConfigCompositionException, HydraException, InstantiationException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ..support.arguments import listed
from ..support.atomic_write import write_text
from .unused_keys import no_such_key, require_all_used

Settings = dict[str, Any]


@contextlib.contextmanager
def as_value_errors() -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        cause = error.__cause__ if isinstance(error, InstantiationException) and error.__cause__ else error
        raise ValueError(str(cause).split("\nConfig search path")[0].split("\n    full_key")[0].strip()) from None


def given(**values: object) -> Settings:
    return {name: value for name, value in values.items() if value is not None}


def compose(name: str, overrides: Sequence[str], has_path: bool, **implied: str | None) -> Settings:
    """`implied` chooses from a config group, unless an override or an experiment does."""
    chosen = {override.partition("=")[0] for override in overrides}
    choices = [f"{group}={choice}" for group, choice in given(**implied).items() if not chosen & {group, "experiment"}]
    for key in chosen:
        if re.match(r"[+~]*hydra[./]", key) and "searchpath" not in key:
            warnings.warn(f"{key} changes nothing here, since Hydra only composes the settings", stacklevel=2)
    with as_value_errors(), hydra.initialize_config_module("hawkestorch.configs", version_base="1.3"):
        try:
            config = hydra.compose(name, [*choices, *overrides])
        except ConfigCompositionException as error:
            if (found := re.match(r"Could not override '(.*?)'", str(error))) is None:
                raise
            groups = [each for each in overrides if _choices_in(each.partition("=")[0])]
            raise ValueError(no_such_key(found[1], list(_keys(hydra.compose(name, [*choices, *groups]))))) from None
        if has_path:
            config.data.path = None
        return resolved(config, name)


def leaves(settings: Settings, prefix: str) -> Iterator[tuple[str, object]]:
    """Each value that is no group, with its dotted key."""
    for name, value in settings.items():
        yield from leaves(value, f"{prefix}.{name}") if isinstance(value, dict) else [(f"{prefix}.{name}", value)]


def _choices_in(group: str) -> list[str]:
    """The names in a config group, such as `model/baseline`; none if there is no such group."""
    folder = files("hawkestorch.configs").joinpath(group)
    names = [each.name for each in folder.iterdir()] if group and folder.is_dir() else []
    return sorted(name.removesuffix(".yaml") for name in names if name.endswith(".yaml"))


def _keys(config: DictConfig, prefix: str = "") -> Iterator[str]:
    for name, value in config.items_ex(resolve=False):
        key = f"{prefix}{name!s}"
        if not key.endswith("_target_"):
            yield key.replace(".", "/") if _choices_in(key.replace(".", "/")) else key
        if isinstance(value, DictConfig):
            yield from _keys(value, f"{key}.")


def _require_groups_unspoiled(config: DictConfig) -> None:
    """`model.baseline=hour_of_day` sets a value, where `model/baseline=hour_of_day` chooses from a group."""
    for key in "model.baseline", "model.excitation", "model.kernel":
        group = key.replace(".", "/")
        value = OmegaConf.select(config, key, throw_on_missing=False)
        if isinstance(value, str):
            nearest = difflib.get_close_matches(value, _choices_in(group), 1, cutoff=0)[0]
            raise ValueError(
                f"{key} does not take a name. To choose its kind, write a slash: {group}={nearest}. "
                f"The kinds are {listed(_choices_in(group))}"
            )


def resolved(config: DictConfig, name: str = "train") -> Settings:
    with as_value_errors():
        _require_groups_unspoiled(config)
        settings: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    require_all_used(name, settings, str(config))
    return settings


def _require_known_arguments(settings: Settings) -> None:
    """A key that was added with `+` gets past Hydra, however it is spelled."""
    if "_target_" in (settings or ()):
        with as_value_errors():
            known = inspect.signature(hydra.utils.get_object(settings["_target_"])).parameters
        takes_any = any(each.kind is each.VAR_KEYWORD for each in known.values())
        for key in settings:
            if not (takes_any or key in known or key.startswith("_")):
                raise ValueError(no_such_key(key, list(known)))


def build(settings: Settings, **more: object) -> Any:
    """The object that a config's `_target_` names; None for an empty config."""
    _require_known_arguments(settings)
    with as_value_errors():
        return hydra.utils.instantiate(settings, **more, _convert_="all") if settings else None


def with_objects(value: object) -> object:
    """A setting, with an object in place of each `_target_`."""
    if isinstance(value, list):
        return [with_objects(each) for each in value]
    return build(value) if isinstance(value, dict) and "_target_" in value else value


def search_path(folder: str | None) -> list[str]:
    """The override that adds a folder of the user's own configs."""
    if folder is None:
        return []
    address = f"file://{own_folder(folder).absolute()}"
    return [f"hydra.searchpath=[{QuotedString(address, Quote.single).with_quotes()}]"]


def own_folder(folder: str) -> Path:
    path = Path(folder).expanduser()
    if not path.is_dir():
        raise ValueError(f"--config-dir must be a folder of config files; there is no folder {folder}")
    return path


def write(settings: Settings, path: Path) -> None:
    write_text(path, yaml.safe_dump(settings, sort_keys=False, allow_unicode=True))


def folder_of(model_path: str) -> Path:
    return Path(model_path) if Path(model_path).is_dir() else Path(model_path).parent


def data_settings_of(model_path: str) -> Settings:
    """How a run read its file."""
    return settings_of(model_path, "data")


def settings_of(model_path: str, group: str) -> Settings:
    """A group of a run's settings, if the model is in a run's folder. Read as plain YAML: nothing is instantiated."""
    path = folder_of(model_path)
    try:
        return dict(yaml.safe_load((path / "config.yaml").read_text(encoding="utf-8"))[group])
    except (OSError, yaml.YAMLError, KeyError, TypeError, ValueError):
        return {}
