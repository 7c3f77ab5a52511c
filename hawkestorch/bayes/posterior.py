"""What every sampler returns."""

from __future__ import annotations

import copy
import warnings
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ..data.checks import as_count, quantile_of
from ..data.described import Described
from ..data.display import Display, Displayed
from ..models.model import Model, require_model

DISAGREEMENT = 1.05  # an R-hat above this is warned about


class Posterior(Described, Displayed):
    """Draws of a model's parameters. `ht.forecast`, `ht.plots.kernels`, `ht.plots.trace` and `ht.save` all take it.

    Attributes:
        draws: arrays `[chain, draw, ...]`, by the parameter's name.
        sampler: "histogram", "marked" or "aggregated".
    """

    def __init__(self, sampler: str, draws: dict[str, np.ndarray], template: Model) -> None:
        self.sampler, self.draws, self._template = sampler, draws, template
        self.num_nodes, self._labels, self._clock = template.num_nodes, template._labels, template._clock
        self.num_chains, self.num_draws = draws["baseline"].shape[:2]

    def _display(self) -> Display:
        """Only the small parameters are summed up, since R-hat takes time."""
        about = f"{self.sampler}, chains={self.num_chains}, draws={self.num_draws:,}, of {', '.join(self.draws)}"
        small = [name for name, values in self.draws.items() if values[0, 0].size <= 25]
        table = self.summary(names=small).drop(columns="median").reset_index() if small else None
        return Display(f"Posterior({about})", table=table)

    def summary(self, level: float = 0.95, names: Any = None) -> pd.DataFrame:
        """A row for each entry of each parameter in `names`, by default all, such as `excitation[target, source]`.

        `low` and `high` bound the central interval. `r_hat` is rank-normalised and should be near 1, and `ess` is the
        bulk effective sample size.
        """
        names = list(self.draws) if names is None else [names] if isinstance(names, str) else list(names)
        values = np.concatenate([self._flat(name) for name in names], 2)
        low, median, high = np.quantile(values, [1 - quantile_of(level), 0.5, quantile_of(level)], (0, 1))
        table = {"mean": values.mean((0, 1)), "sd": values.std((0, 1)), "median": median, "low": low, "high": high}
        index = pd.Index([entry for name in names for entry in self._entries(name)], name="parameter")
        return pd.DataFrame(table | {"r_hat": _diagnostic("rhat", values), "ess": _diagnostic("ess", values)}, index)

    def model(self, chain: int | None = None, draw: int | None = None) -> Any:
        """The model at one draw; or, with no arguments, at the medians, but the means of what must sum to 1."""
        if chain is None and draw is None:
            shares = ("kernel", "background.weight")
            values = {name: (np.mean if name in shares else np.median)(x, (0, 1)) for name, x in self.draws.items()}
        else:
            where = as_count("chain", chain, 0, self.num_chains - 1), as_count("draw", draw, 0, self.num_draws - 1)
            values = {name: each[where] for name, each in self.draws.items()}
        model = copy.deepcopy(self._template)
        model._assign({name: np.reshape(values[name], like.shape) for name, like in model.estimates().items()})
        return model

    def to_arviz(self) -> Any:
        """The draws in ArviZ's own container, with the nodes' labels as coordinates."""
        try:
            import arviz
        except ModuleNotFoundError as error:
            raise ModuleNotFoundError("to_arviz needs ArviZ: install hawkestorch with its [arviz] extra") from error
        axes = {name: self._axes(name) for name in self.draws}
        described: dict[str, Any] = {"dims": {name: list(each) for name, each in axes.items()}}
        described["coords"] = {axis: values for each in axes.values() for axis, values in each.items()}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=self.draws, **described)
        return arviz.from_dict({"posterior": self.draws}, **described)

    def _flat(self, name: str) -> np.ndarray:
        if name not in self.draws:
            raise ValueError(f"there are no draws of {name!r}; there are of {', '.join(self.draws)}")
        return self.draws[name].reshape(self.num_chains, self.num_draws, -1).astype(float)

    def _axes(self, name: str) -> dict[str, list[Any]]:
        shape = self.draws[name].shape[2:]
        if name.startswith("background"):
            return {"component": list(range(shape[0]))} if shape else {}
        nodes = dict.fromkeys(["node"] if len(shape) == 1 else ["target", "source"], self.labels)
        return nodes | ({"lag": list(range(1, shape[2] + 1))} if len(shape) == 3 else {})

    def _entries(self, name: str) -> list[str]:
        places = product(*self._axes(name).values())
        return [f"{name}[{', '.join(map(str, place))}]" if place else name for place in places]

    def _checked(self) -> Posterior:
        """Warn if the chains disagree. Of very many entries, only those whose chain means differ most are ranked."""
        values = np.concatenate([self._flat(name) for name in self.draws], 2)
        halves = _halves(values)
        with np.errstate(all="ignore"):
            apart = np.nan_to_num(halves.mean(1).var(0) / halves.var(1).mean(0)) if halves.shape[1] else np.zeros(0)
        suspects = np.argsort(-apart)[:40]
        r_hat = np.nan_to_num(_diagnostic("rhat", values[:, :, suspects]))
        if r_hat.max(initial=0) > DISAGREEMENT:
            worst = [entry for name in self.draws for entry in self._entries(name)][suspects[r_hat.argmax()]]
            warnings.warn(
                f"The chains disagree: R-hat is {r_hat.max():.3f} for {worst}, over {DISAGREEMENT}. Do not trust the "
                "intervals yet; raise warmup and thin, or use tighter priors.",
                stacklevel=3,
            )
        return self


def _halves(values: np.ndarray) -> np.ndarray:
    half = values.shape[1] // 2
    return np.concatenate([values[:, :half], values[:, half : 2 * half]])


def _diagnostic(name: str, values: np.ndarray) -> np.ndarray:
    """NaN for an entry that never moves, and for under 8 draws. One chain's halves are compared."""
    from arviz_stats.base import array_stats

    found, moving = np.full(values.shape[2], np.nan), np.ptp(values, axis=(0, 1)) > 0
    if values.shape[1] >= 8 and moving.any():
        chains = (_halves(values) if len(values) == 1 else values)[:, :, moving]
        with np.errstate(all="ignore"):
            found[moving] = getattr(array_stats, name)(np.moveaxis(chains, 2, 0), chain_axis=-2, draw_axis=-1)
    return found


def template_for(model: Model, data: Any) -> Model:
    """`model`, with the data's labels and clock for good."""
    model.process.describe(data._labels, data._clock)
    model.process.is_described = True
    return model


def central_model(source: Model | Posterior) -> Model:
    """The model itself, or a posterior's at its medians."""
    return source.model() if isinstance(source, Posterior) else require_model(source)
