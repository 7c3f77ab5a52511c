"""A model's posterior density, on the shared objective, in coordinates that have no bounds."""

import numpy as np
from scipy.special import expit, log_expit, logit

from ..data.shard import DataRecord
from ..optimization.objective import Objective
from ..parts.quantity import Quantity
from .priors import log_densities, support_of
from .sweeps.updates import LOG_UNIFORM

_FURTHEST = 150.0  # logarithm


class Bounds:
    """The map from a point to natural units, entry by entry.

    Between two bounds it is logistic. Above one it is exponential or, for an entry with a knee, a softplus of that
    scale. Amounts trade against each other along straight lines, which a softplus keeps straight.
    """

    def __init__(self, lows: np.ndarray, highs: np.ndarray, is_logged: np.ndarray) -> None:
        self.is_logged = is_logged  # logistic in the logarithm
        self.lows = np.log(lows, lows.copy(), where=is_logged)
        self.highs = np.log(highs, highs.copy(), where=is_logged)
        self.knees = np.zeros(len(lows))

    def _kinds(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The entries that are logistic, a softplus and exponential."""
        between = self.highs < np.inf
        above = ~between & (self.lows > -np.inf)
        return between, above & (self.knees > 0), above & (self.knees == 0)

    def natural(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """With the logarithms of their slopes, and the slopes of those."""
        between, soft, steep = self._kinds()
        values = point.copy()
        logs = np.zeros(len(point))
        bends = np.zeros(len(point))
        logs[steep] = point[steep]
        bends[steep] = 1
        values[steep] = self.lows[steep] + np.exp(point[steep])
        logs[soft] = np.log(self.knees[soft]) + log_expit(point[soft])
        bends[soft] = expit(-point[soft])
        values[soft] = self.lows[soft] + self.knees[soft] * np.logaddexp(0, point[soft])
        if between.any():
            own = point[between]
            widths = (self.highs - self.lows)[between]
            logs[between] = np.log(widths) + log_expit(own) + log_expit(-own)
            bends[between] = -np.tanh(own / 2)
            values[between] = self.lows[between] + widths * expit(own)
            bends[self.is_logged] += np.exp(logs[self.is_logged])
            logs[self.is_logged] += values[self.is_logged]
            values[self.is_logged] = np.exp(values[self.is_logged])
        return values, logs, bends

    def point_at(self, values: np.ndarray) -> np.ndarray:
        """Values that are on or past a bound are moved inside it."""
        between, soft, steep = self._kinds()
        point = np.log(values, values.copy(), where=self.is_logged)
        heights = point - self.lows
        point[between] = logit((heights[between] / (self.highs - self.lows)[between]).clip(1e-3, 1 - 1e-3))
        heights = np.where(heights > 0, heights, 1e-3 * np.maximum(np.abs(self.lows), 1e-3))
        point[steep] = np.log(heights[steep])
        scaled = heights[soft] / self.knees[soft]
        point[soft] = scaled + np.log(-np.expm1(-scaled))
        return point


class Density:
    """A point holds the free entries of the objective's coordinates. Evaluating it leaves the model there.

    Attributes:
        targets: the node whose rate alone each entry affects, or −1.
        groups: the entries of each independent part of the posterior.
    """

    rebuilt = "objective", "data"  # and so left out of a chain's checkpoint

    def __init__(self, objective: Objective, data: DataRecord, priors: np.ndarray) -> None:
        """`priors` has a row for each of the coordinates' entries."""
        self.objective = objective
        self.data = data
        coordinates = objective.coordinates
        self.entries = coordinates.natural()
        is_free, targets = coordinates.roles()
        self.free = np.flatnonzero(is_free)
        self.targets = targets[self.free]
        self.priors = priors[self.free]
        self.is_amount = coordinates.is_amount.cpu().numpy()[self.free]
        lows, highs = support_of(priors)
        events, scales = np.empty((2, len(priors)))
        for block in coordinates.blocks:
            events[block.span] = np.broadcast_to(block.events, block.parameter.shape).ravel()
            scales[block.span] = block.scale.expand(block.parameter.shape).cpu().numpy().ravel()
            if isinstance(block.value, Quantity) and block.kind != "real":
                lows[block.span] = lows[block.span].clip(0 if block.value.floor is None else float(block.value.floor))
                highs[block.span] = highs[block.span].clip(max=1 if block.kind == "probability" else np.inf)
            if (lows[block.span] >= highs[block.span]).any():
                raise ValueError(f"the prior for {block.name} allows none of the values that it can take")
        self.events = events[self.free].clip(1e-300)  # that rest on a unit of an amount
        self.scales = scales[self.free]  # about one over the standard error of any other entry's coordinate
        self.bounds = Bounds(lows[self.free], highs[self.free], self.priors[:, 0] == LOG_UNIFORM)
        self.groups = [np.arange(len(self.free))]

    def split_by_target(self, point: np.ndarray) -> None:
        """If no entry is shared, and the nodes' terms are the whole likelihood."""
        nodes = np.unique(self.targets)
        if nodes[0] >= 0 and len(nodes) > 1:
            value, _ = self.objective.natural_pass(self._all_entries(self.bounds.natural(point)[0]))
            if np.isclose(self.objective.engine.log_likelihood_by_node(self.data).sum(), value, 1e-9, 1e-6):
                self.groups = [np.flatnonzero(self.targets == node) for node in nodes]

    def point_here(self) -> np.ndarray:
        """Where the model is, with each amount explaining at least a third of an event."""
        values = self.objective.coordinates.natural()[self.free]
        return self.bounds.point_at(np.where(self.is_amount, np.maximum(values, 0.3 / self.events), values))

    def _all_entries(self, values: np.ndarray) -> np.ndarray:
        self.entries[self.free] = values
        return self.entries

    def write(self, point: np.ndarray) -> None:
        self.objective.coordinates.write_natural(self._all_entries(self.bounds.natural(point)[0]))

    def __call__(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each group's log density, and the gradient."""
        with np.errstate(all="ignore"):
            values, logs, bends = self.bounds.natural(point)
            terms, slopes = log_densities(self.priors, values)
            # An entry that has run off spoils only its own group, so the pass goes on with a harmless value there.
            is_lost = ~((np.abs(logs) < _FURTHEST) & np.isfinite(terms + slopes))
            terms = np.where(is_lost, -np.inf, terms + logs)
            if is_lost.any() and len(self.groups) == 1:
                return np.array([-np.inf]), np.zeros(len(point))
            values = np.where(is_lost, self.entries[self.free], values)
            value, gradient = self.objective.natural_pass(self._all_entries(values))
            gradient = (gradient[self.free] + slopes) * np.exp(logs) + bends
            if len(self.groups) == 1:
                totals = np.array([value + terms.sum()])
            else:
                by_node = self.objective.engine.log_likelihood_by_node(self.data)
                totals = np.array([by_node[self.targets[own[0]]] + terms[own].sum() for own in self.groups])
        return np.where(np.isfinite(totals), totals, -np.inf), np.nan_to_num(gradient, posinf=0, neginf=0)
