"""A key that was added with `+`, or by a config file of the user's, gets past Hydra although nothing may read it."""

import difflib
import inspect
import re
import warnings
from collections.abc import Iterator
from importlib.resources import files

import yaml

from ..support.arguments import listed
from ..training.fitting import fit

_PLAIN_GROUPS = "data", "select"  # that no constructor checks
_OF_FIT = set(inspect.signature(fit).parameters) - {"trainer_options"}


def no_such_key(key: str, known: list[str]) -> str:
    nearest = _nearest(key, known, cutoff=0.6)
    siblings = [each for each in known if each.rpartition(".")[0] == key.rpartition(".")[0]]
    advice = f"did you mean {nearest!r}?" if nearest else f"the keys there are {listed(siblings, 30) or 'none'}"
    if key.startswith("trainer."):
        advice += f" For another argument of Lightning's Trainer, write +{key}=…"
    return f"there is no setting {key!r}; {advice}"


def _nearest(key: str, known: list[str], cutoff: float) -> str | None:
    same_ending = [each for each in known if re.split("[./]", each)[-1] == re.split("[./]", key)[-1]]
    return next(iter(same_ending or difflib.get_close_matches(key, known, 1, cutoff)), None)


def _packaged(name: str) -> dict:
    return yaml.safe_load(files("hawkestorch.configs").joinpath(f"{name}.yaml").read_text(encoding="utf-8"))


def _own_keys(command: str) -> dict:
    """The command's own keys and those of its data, with an empty entry for each other group."""
    primary = _packaged(command)
    groups: dict = {name: {} for entry in primary.pop("defaults") if isinstance(entry, dict) for name in entry}
    return groups | primary | {"data": _packaged("data/file") | primary.get("data", {})}


def _dotted(settings: dict, prefix: str = "") -> Iterator[str]:
    for name, value in settings.items():
        yield f"{prefix}{name}"
        if isinstance(value, dict):
            yield from _dotted(value, f"{prefix}{name}.")


def require_all_used(command: str, settings: dict, unresolved: str) -> None:
    """`unresolved` is the config's text, in which `${name}` counts as a use of that key.

    A new key at the top is taken for a label of the run, with a warning, unless it looks like one of the settings.
    """
    own = _own_keys(command)
    referred = {
        name for path in re.findall(r"\$\{\s*(?:oc\.select:)?([\w.-]+)", unresolved) for name in path.split(".")
    }
    for group in _PLAIN_GROUPS:
        if group in own and (strays := settings[group].keys() - own[group].keys() - referred):
            raise ValueError(no_such_key(f"{group}.{min(map(str, strays))}", list(_dotted(own))))
    labels = [name for name in settings if name not in own and name not in referred]
    known = list(_dotted({name: settings.get(name) or value for name, value in own.items()}))
    for name in labels:
        if _nearest(str(name), known, cutoff=0.8) or name in {*_own_keys("train"), *_own_keys("sample")}:
            raise ValueError(no_such_key(str(name), known))
        warnings.warn(
            f"{name!r} is not a setting, so it changes nothing. It is only recorded with the run", stacklevel=2
        )

    if "num_nodes" in settings.get("model", {}):
        warnings.warn("model.num_nodes changes nothing, since the data decides it", stacklevel=2)
    for name in settings.get("trainer", {}).keys() & _OF_FIT:
        warnings.warn(f"trainer.{name} is not an argument of Lightning's Trainer; set {name} without it", stacklevel=2)
    if "select" in own and settings["select"]["over"] is None and settings["select"] != own["select"]:
        warnings.warn("select.values and select.criterion change nothing without select.over (--select)", stacklevel=2)
