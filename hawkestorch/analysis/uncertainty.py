"""Standard errors."""

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri

from ..data.labels import Label
from ..data.shard import Data
from ..models.model import Model, engine_of
from ..optimization.information import Information
from ..parts.kernels import Spline
from ..parts.quantity import Quantity
from ..support.arguments import quantile_of
from ..support.display import Display, Displayed
from .covariance import Covariance
from .reproduction import derived_rows
from .tables import MOST_ENTRIES, axes_of, entry_names


class StandardErrors(Displayed, dict[str, np.ndarray]):
    """Keyed and shaped like `estimates()`, with NaN wherever a number would mean nothing.

    `status[name]` says why, entry by entry: "ok", "boundary" (the estimate is zero or at a limit, where the usual
    theory fails), "unidentified" (the data cannot tell it from others, or the fit is not at a maximum) or "fixed".
    """

    status: dict[str, np.ndarray]
    _estimates: dict[str, np.ndarray]
    _kinds: dict[str, str]
    _links: np.ndarray | None  # [M, M] errors of a pair's whole excitation
    _curves: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]]  # a spline's free bumps and their covariance, by pair
    _axes: dict[str, list[str]]
    _labels: list[Label]

    def _display(self) -> Display:
        return Display("Estimates with standard errors and 95% intervals", table=self._table(0.95).reset_index())

    def _table(self, level: float) -> pd.DataFrame:
        frames = []
        for name, values in self._estimates.items():
            shown = np.flatnonzero(values) if values.size > MOST_ENTRIES else np.arange(values.size)
            low, high = self.interval(name, level)
            columns = {"estimate": values, "standard_error": self[name], "low": low, "high": high}
            columns["status"] = self.status[name]
            names = entry_names(name, values.shape, shown, self._axes[name], self._labels)
            frames.append(pd.DataFrame({key: np.ravel(each)[shown] for key, each in columns.items()}, names))
        return pd.concat(frames).rename_axis("parameter")

    def interval(self, name: str, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Wald intervals: on the log scale for decays (log odds in bins), and cut off at zero for what may be zero."""
        estimate = self._estimates[name]
        half = ndtri(quantile_of(level)) * self[name]
        if self._kinds[name] == "positive":
            with np.errstate(over="ignore"):
                return estimate * np.exp(-half / estimate), estimate * np.exp(half / estimate)
        if self._kinds[name] == "probability":
            half = half / (estimate * (1 - estimate))
            return expit(logit(estimate) - half), expit(logit(estimate) + half)
        return np.maximum(estimate - half, 0 if self._kinds[name] == "nonnegative" else -np.inf), estimate + half


def standard_errors(model: Model, data: Data) -> StandardErrors:
    """From the observed information at the model's parameters, which should be its fit to `data`.

    Estimates on the boundary are held there. A penalty is not accounted for.
    """
    return errors_from(Information(model, engine_of(model).prepare(data)))


def summary(model: Model, data: Data, level: float = 0.95, *, derived: bool = False) -> pd.DataFrame:
    """A row for each entry of each parameter, such as `excitation[target, source, k]`, from `standard_errors`.

    The columns are `estimate`, `standard_error`, the interval from `low` to `high`, and `status`. A parameter with over
    100,000 entries lists only those that are not zero.

    `derived` adds two rows. The `branching_ratio` is the spectral radius, which with a transmission is the mean
    reproduction number. The `triggered_share` is the share of the events that had a parent, as in `ht.attribution`.
    """
    quantile_of(level)
    record = engine_of(model).prepare(data)
    information = Information(model, record)
    covariance = Covariance(information.blocks())
    table = errors_from(information, covariance)._table(level)
    return pd.concat([table, derived_rows(information, covariance, record, level)]) if derived else table


def errors_from(information: Information, known: Covariance | None = None) -> StandardErrors:
    coordinates = information.coordinates
    size = information.model.num_nodes
    variance = np.full(len(information.point), np.nan)
    # For a whole link, by the delta method: each entry's covariance with the strength of its own pair.
    # A histogram's shares need the same with the sum of the pair's heights.
    slopes, sums = np.zeros((2, len(variance), 2))
    slope, is_height = slopes.T
    summed, summed_heights = sums.T
    pair = np.full(len(variance), -1)
    linked = [block for block in coordinates.blocks if block.value in information.link_slopes]
    for block in coordinates.blocks:
        if block.value in information.link_slopes or block.name == "offspring":
            shape = block.parameter.shape
            pair[block.span] = np.arange(size**2).repeat(shape.numel() // size**2)
            own_slope = information.link_slopes.get(block.value, 0) if isinstance(block.value, Quantity) else 0
            slope[block.span] = np.broadcast_to(own_slope, shape).ravel()
            is_height[block.span] = block.name == "offspring"
    curves = {}
    for own, covariance, identified in (known or Covariance(information.blocks())).blocks():
        for link in np.unique(pair[own]) if isinstance(information.model.process.kernel, Spline) and linked else ():
            if link >= 0:
                kept = np.flatnonzero(pair[own] == link)
                bumps = (own[kept] - linked[0].span.start) % information.model.process.kernel.num_components
                curves[divmod(int(link), size)] = bumps, covariance[np.ix_(kept, kept)]
        variance[own] = np.where(identified, covariance.diagonal(), np.nan)
        sums[own] = np.where(identified[:, None], (covariance * (pair[own, None] == pair[own])) @ slopes[own], np.nan)

    variance[information.is_on_boundary] = np.nan
    errors = StandardErrors(coordinates.keyed(np.sqrt(variance), np.nan))
    errors.status = coordinates.keyed(_status(~information.is_free, information.is_on_boundary, variance), "fixed")
    errors._estimates = information.estimates
    errors._kinds = {name: getattr(value, "kind", "real") for name, value in coordinates.values.items()}
    errors._axes = {name: axes_of(information.model, name, each) for name, each in information.estimates.items()}
    errors._labels = information.model.labels
    errors._links = None
    errors._curves = curves
    if linked:
        links = np.bincount(pair[pair >= 0], (summed * slope)[pair >= 0], size**2).reshape(size, size)
        errors._links = np.sqrt(np.where(links > 0, links, np.nan))
    if "offspring" in errors:
        _factor(errors, information, coordinates.keyed(summed_heights, np.nan)["offspring"])
    return errors


def _status(is_fixed: np.ndarray, is_on_boundary: np.ndarray, errors: np.ndarray) -> np.ndarray:
    words = np.array(["fixed", "boundary", "unidentified", "ok"], dtype=object)
    return words[np.select([is_fixed, is_on_boundary, np.isnan(errors)], [0, 1, 2], 3)]


def _factor(errors: StandardErrors, information: Information, summed: np.ndarray) -> None:
    """From errors of the product that a histogram learns to those of its two factors."""
    status = errors.status.pop("offspring")
    each = np.where(status == "fixed", 0, errors.pop("offspring"))
    offspring = information.coordinates.keyed(information.point, np.nan)["offspring"]
    total = offspring.sum(2, keepdims=True)
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = offspring / total
        kernel = (
            np.sqrt(np.maximum(each**2 - 2 * shares * summed + shares**2 * summed.sum(2, keepdims=True), 0)) / total
        )
    found = {
        "excitation": np.full(total.shape[:2], np.nan) if errors._links is None else errors._links,
        "kernel": kernel,
    }
    at_zero = {"excitation": (status == "boundary").all(2), "kernel": status == "boundary"}
    for name in errors._estimates:
        if name in errors:
            continue
        is_held = np.full(errors._estimates[name].shape, name in information.model.engine.kernel.held)
        errors[name] = np.where(is_held, np.nan, found[name])
        errors.status[name] = _status(is_held, np.broadcast_to(at_zero[name], is_held.shape), errors[name])
        errors._kinds[name] = "nonnegative"
