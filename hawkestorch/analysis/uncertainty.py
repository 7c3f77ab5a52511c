"""Standard errors."""

from collections.abc import Iterator

import numpy as np
from scipy.special import expit, logit, ndtri

from ..data.checks import quantile_of
from ..data.shard import Data
from ..models.histogram import HistogramHawkes
from ..models.model import Model, require_model
from .information import Information, Probe

_FLAT = 1e-6  # an eigenvalue of the unit-diagonal information below this is a direction the data says nothing about
_INVOLVED = 1e-4  # the squared weight in such a direction that leaves a parameter unidentified


class StandardErrors(dict[str, np.ndarray]):
    """Keyed and shaped like `estimates()`, with NaN wherever a number would mean nothing.

    `status[name]` says why, entry by entry: "ok", "boundary" (the estimate is zero, where the usual theory fails),
    "unidentified" (the data cannot tell it from others, or the fit is not at a maximum) or "fixed".
    """

    status: dict[str, np.ndarray]
    _estimates: dict[str, np.ndarray]
    _kinds: dict[str, str]
    _links: np.ndarray | None  # [M, M] errors of a pair's whole excitation

    def interval(self, name: str, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Wald intervals: on the log scale for decays (log odds in bins), and cut off at zero for what may be zero."""
        estimate, half = self._estimates[name], ndtri(quantile_of(level)) * self[name]
        if self._kinds[name] == "rate":
            with np.errstate(over="ignore"):
                return estimate * np.exp(-half / estimate), estimate * np.exp(half / estimate)
        if self._kinds[name] == "chance":
            half = half / (estimate * (1 - estimate))
            return expit(logit(estimate) - half), expit(logit(estimate) + half)
        return np.maximum(estimate - half, 0 if self._kinds[name] == "mass" else -np.inf), estimate + half


def standard_errors(model: Model, data: Data) -> StandardErrors:
    """From the observed information at the model's parameters, which should be its fit to `data`.

    Estimates on the boundary are held there. A penalty is not accounted for.
    """
    require_model(model)
    model._warn_of_placeholders()
    return errors_from(Probe(model, model._restated(data)))


def errors_from(probe: Probe) -> StandardErrors:
    estimates, variance = probe.keyed(probe.point), np.full(len(probe.point), np.nan)
    # For a whole link, by the delta method: each entry's covariance with the strength of its own pair.
    (slope, summed), pair, size = np.zeros((2, len(variance))), np.full(len(variance), -1), probe.model.num_nodes
    for name, slopes in probe.model._link_slopes().items():
        probe.keyed(pair)[name].T[...] = np.arange(size**2).reshape(size, size).T
        probe.keyed(slope)[name][...] = slopes
    for own, covariance, identified in _covariances(probe.information()):
        variance[own] = np.where(identified, covariance.diagonal(), np.nan)
        summed[own] = np.where(identified, (covariance * (pair[own, None] == pair[own])) @ slope[own], np.nan)
    links = (
        np.bincount(pair[pair >= 0], (summed * slope)[pair >= 0], size**2).reshape(size, size)
        if pair.max() >= 0
        else None
    )

    errors = StandardErrors(probe.keyed(np.sqrt(variance)))
    causes = ~probe.free, probe.boundary, np.isnan(variance)
    words = np.array(["fixed", "boundary", "unidentified", "ok"], dtype=object)
    errors.status, errors._estimates = probe.keyed(words[np.select(causes, [0, 1, 2], 3)].copy()), estimates
    errors._kinds = {name: getattr(value, "kind", "real") for name, value in probe.values.items()}
    errors._links = None if links is None else np.sqrt(np.where(links > 0, links, np.nan))
    if isinstance(probe.model, HistogramHawkes):
        _factor(errors, probe.model, probe.keyed(summed)["offspring"])
    return errors


def _factor(errors: StandardErrors, model: HistogramHawkes, summed: np.ndarray) -> None:
    """From errors of the product that a histogram model learns to those of its two factors."""
    each, status, offspring = errors.pop("offspring"), errors.status.pop("offspring"), errors._estimates["offspring"]
    total, whole = offspring.sum(2, keepdims=True), summed.sum(2, keepdims=True)
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = offspring / total
        kernel = np.sqrt(np.maximum(each**2 - 2 * shares * summed + shares**2 * whole, 0)) / total
    found = {
        "excitation": np.full(total.shape[:2], np.nan) if errors._links is None else errors._links,
        "kernel": kernel,
    }
    at_zero = {"excitation": (status == "boundary").all(2), "kernel": status == "boundary"}
    errors._estimates = model.estimates()
    for name, values in found.items():
        held, shape = name in model._held, errors._estimates[name].shape
        errors[name], errors._kinds[name] = np.full(shape, np.nan) if held else values, "mass"
        causes = [np.full(shape, held), np.broadcast_to(at_zero[name], shape), np.isnan(errors[name])]
        errors.status[name] = np.select(causes, ["fixed", "boundary", "unidentified"], "ok").astype(object)


def _invert(matrix: np.ndarray, diagonal: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A pseudo-inverse, the flat directions as columns, and the scale that gives the matrix a unit diagonal."""
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    values, vectors = np.linalg.eigh((matrix + matrix.T) / (2 * np.outer(scale, scale)))
    firm, vectors = values > _FLAT, vectors / scale[:, None]
    return (vectors[:, firm] / values[firm]) @ vectors[:, firm].T, vectors[:, ~firm], scale


def _covariances(information: Information) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Indices, covariance and which are identified: for each target, then for the shared parameters."""
    members, blocks, shared, columns = information
    inverses = [_invert(block, block.diagonal()) for block in blocks]
    leans = [inverse @ columns[own] for own, (inverse, _, _) in zip(members, inverses, strict=True)]
    schur = columns[shared] - sum(columns[own].T @ lean for own, lean in zip(members, leans, strict=True))
    common, common_flat, common_scale = _invert(schur, columns[shared].diagonal())

    def identified(flat: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return np.square(flat * scale[:, None]).sum(1) < _INVOLVED

    for own, (inverse, flat, scale), lean in zip(members, inverses, leans, strict=True):
        yield own, inverse + lean @ common @ lean.T, identified(np.hstack([flat, lean @ common_flat]), scale)
    yield shared, common, identified(common_flat, common_scale)
