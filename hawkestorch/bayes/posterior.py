"""What every sampler returns."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ..data.described import Described, Description
from ..data.labels import Label
from ..models.model import Model, require_model
from ..parts.quantity import Quantity, named_values
from ..support.arguments import as_count, quantile_of
from ..support.display import Display, Displayed
from .convergence import diagnostic, doubts, two_modes

_NODE_AXES = "node", "target", "source"


class Posterior(Described, Displayed):
    """Draws of a model's parameters. `ht.forecast`, `ht.plots.kernels`, `ht.plots.trace` and `ht.save` all take it.

    Attributes:
        draws: arrays `[chain, draw, ...]`, by the parameter's name.
        sampler: "nuts", "histogram", "marked" or "aggregated".
        stats: from NUTS, `[chain, draw]` arrays of whether the path was `diverging`, and of its `n_steps`.
    """

    def __init__(
        self, sampler: str, draws: dict[str, np.ndarray], template: Model, stats: dict[str, np.ndarray] | None = None
    ) -> None:
        self.sampler = sampler
        self.draws = draws
        self.stats = stats or {}
        self._template = template
        self.num_nodes = template.num_nodes
        self._labels = template.process.given_labels
        self._clock = template.process.clock
        self.num_chains, self.num_draws = next(iter(draws.values())).shape[:2]

    def _display(self) -> Display:
        """Only the small parameters are summed up, since R-hat takes time."""
        about = f"{self.sampler}, chains={self.num_chains}, draws={self.num_draws:,}, of {', '.join(self.draws)}"
        small = [name for name, values in self.draws.items() if values[0, 0].size <= 25]
        table = self.summary(names=small).drop(columns="median").reset_index() if small else None
        return Display(f"Posterior({about})", table=table)

    def summary(self, level: float = 0.95, names: str | Iterable[str] | None = None) -> pd.DataFrame:
        """A row for each entry of each parameter in `names`, by default all, such as `excitation[target, source]`.

        `low` and `high` bound the central interval. `r_hat` is rank-normalised and should be near 1. `ess` is the bulk
        effective sample size, and `ess_tail` that of the 5% and 95% quantiles.
        """
        if names is None:
            names = self.draws
        names = [names] if isinstance(names, str) else list(names)
        values = np.concatenate([flat_draws(self, name) for name in names], 2)
        low, median, high = np.quantile(values, [1 - quantile_of(level), 0.5, quantile_of(level)], (0, 1))
        table = {"mean": values.mean((0, 1)), "sd": values.std((0, 1)), "median": median, "low": low, "high": high}
        index = pd.Index([entry for name in names for entry in entry_names(self, name)], name="parameter")
        table |= {"r_hat": diagnostic("rhat", values), "ess": diagnostic("ess", values)}
        return pd.DataFrame(table | {"ess_tail": diagnostic("ess", values, method="tail", prob=(0.05, 0.95))}, index)

    def modes(self) -> pd.DataFrame:
        """The two modes of the entry whose draws most clearly have two; an empty frame if none has.

        There is a column for each. The rows are the median of every entry that differs between them, and then the share
        of each chain's draws. The shares mean something only if the chains agree on them.
        """
        values, entries = _every_entry(self)
        return two_modes(values, entries)

    def model(self, chain: int | None = None, draw: int | None = None) -> Any:
        """The model at one draw; or, with no arguments, at the medians, but the means of what must sum to 1."""
        if chain is None and draw is None:
            shares = ("kernel", "background.weight")
            values = {name: (np.mean if name in shares else np.median)(x, (0, 1)) for name, x in self.draws.items()}
        else:
            where = as_count("chain", chain, 0, self.num_chains - 1), as_count("draw", draw, 0, self.num_draws - 1)
            values = {name: each[where] for name, each in self.draws.items()}
        model = copy.deepcopy(self._template)
        model._assign({name: np.reshape(values.get(name, own), own.shape) for name, own in model.estimates().items()})
        return model

    def to_arviz(self) -> Any:
        """The draws in ArviZ's own container, with the nodes' labels as coordinates."""
        try:
            import arviz
        except ModuleNotFoundError as error:
            raise ModuleNotFoundError("to_arviz needs ArviZ: install hawkestorch with its [arviz] extra") from error
        axes = {name: _axes(self, name) for name in self.draws}
        dims = {name: list(each) for name, each in axes.items()}
        coords = {axis: values for each in axes.values() for axis, values in each.items()}
        described: dict[str, Any] = {"dims": dims, "coords": coords}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=self.draws, sample_stats=self.stats or None, **described)
        groups = {"posterior": self.draws} | ({"sample_stats": self.stats} if self.stats else {})
        return arviz.from_dict(groups, **described)


def template_of(posterior: Posterior) -> Model:
    """The model whose parameters the draws replace. It is shared, so it must not be changed."""
    return posterior._template


def models_of(posterior: Posterior, count: int) -> Iterator[Model]:
    """At about that many draws, evenly spread."""
    total = posterior.num_chains * posterior.num_draws
    for index in range(0, total, 1 + total // count):
        chain, draw = divmod(index, posterior.num_draws)
        yield posterior.model(chain, draw)


def flat_draws(posterior: Posterior, name: str) -> np.ndarray:
    """`[chain, draw, entry]`."""
    if name not in posterior.draws:
        raise ValueError(f"there are no draws of {name!r}; there are of {', '.join(posterior.draws)}")
    return posterior.draws[name].reshape(posterior.num_chains, posterior.num_draws, -1).astype(float)


def entry_names(posterior: Posterior, name: str) -> list[str]:
    """In the order of `flat_draws`."""
    places = product(*_axes(posterior, name).values())
    return [f"{name}[{', '.join(map(str, place))}]" if place else name for place in places]


def _every_entry(posterior: Posterior) -> tuple[np.ndarray, list[str]]:
    values = np.concatenate([flat_draws(posterior, name) for name in posterior.draws], 2)
    return values, [entry for name in posterior.draws for entry in entry_names(posterior, name)]


def _axes(posterior: Posterior, name: str) -> dict[str, Sequence[Label]]:
    shape = posterior.draws[name].shape[2:]
    value = named_values(posterior._template).get(name) if posterior.sampler == "nuts" else None
    axes: dict[str, Sequence[Label]] = {}
    if value is not None:
        named = [*(value.axes if isinstance(value, Quantity) else ()), *map(str, range(len(shape)))]
        for axis, size in zip(named, shape, strict=False):
            if axis in _NODE_AXES:
                axes[axis] = posterior.labels
            else:
                axes[f"{name}_{axis}"] = list(range(size))
    elif name.startswith("background"):
        if shape:
            axes["component"] = list(range(shape[0]))
    else:
        axes = dict.fromkeys(["node"] if len(shape) == 1 else ["target", "source"], posterior.labels)
        if len(shape) == 3:
            axes["lag"] = list(range(1, shape[2] + 1))
    return axes


def warn_of_doubts(posterior: Posterior) -> None:
    """The warnings point at the line that called the sampler."""
    values, entries = _every_entry(posterior)
    for doubt in doubts(values, entries, posterior.stats.get("diverging")):
        warnings.warn(doubt, stacklevel=3)


def template_for(model: Model, data: Description) -> Model:
    """`model`, with the data's labels and clock for good."""
    model.process.describe(data.given_labels, data.clock)
    model.process.is_described = True
    return model


def central_model(source: Model | Posterior) -> Model:
    """The model itself, or a posterior's at its medians."""
    return source.model() if isinstance(source, Posterior) else require_model(source)
