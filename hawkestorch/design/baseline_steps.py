"""A baseline of steps as the passes for a response take it: a level for each node between some edges."""

import copy
import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..data.shard import DataScales
from ..data.timeline import Timeline, just_after
from ..ops.inhibition import NO_EDGES
from ..parts.baselines import Baseline
from ..parts.quantity import Quantity, is_learned, named_values
from ..support.memory import require_memory

_ROUNDING = 1e-12  # of a time. An event this near to an edge may count as on either side of it.


class Levels(NamedTuple):
    edges: np.ndarray  # as in `Steps`
    rates: np.ndarray  # [M, B]


class Steps(NamedTuple):
    edges: np.ndarray  # [B] where each step ends; the last is infinite
    points: np.ndarray  # [B] a time in each

    @staticmethod
    def between(baseline: Baseline, start: float, end: float, times: np.ndarray = NO_EDGES[:0]) -> "Steps":
        """Each of `times` that is near an edge gets a step of its own, so that the baseline itself says its level."""
        if baseline.is_constant:
            return Steps(NO_EDGES, np.zeros(1))
        inner = baseline.panel_edges(start, end)
        cuts = np.concatenate([[start], inner, [end]])
        slack = _ROUNDING * max(abs(start), abs(end))
        near = times[cuts.searchsorted(times - slack) < cuts.searchsorted(times + slack, "right")]
        near = near[near >= start]
        lows = np.unique(np.concatenate([cuts[:-1], near, just_after(near)]))
        highs = np.append(lows[1:], max(end, lows[-1]))
        middles = (lows + highs) / 2
        require_memory(
            "a level for each node and step of the baseline", 32 * len(lows) * (baseline.num_nodes or 1), "use fewer"
        )
        return Steps(np.append(lows[1:], np.inf), np.where(middles < highs, middles, lows))

    @staticmethod
    def of(baseline: Baseline, timeline: Timeline) -> "Steps":
        return Steps.between(baseline, float(timeline.starts.min()), float(timeline.ends.max()), timeline.times)

    def of_node(self, baseline: Baseline, node: int) -> Tensor:
        """`[B]` levels, differentiable and in float64."""
        points = baseline.tensor_of(self.points)
        return baseline.checked_rate(points, torch.full_like(points, node, dtype=torch.int64)).double()

    def levels(self, baseline: Baseline) -> Tensor:
        """`[M, B]`, likewise."""
        if baseline.is_constant:
            return baseline.mean_rate()[:, None].double()
        return torch.stack([self.of_node(baseline, node) for node in range(baseline.num_nodes or 1)])


class _NodeLevels(nn.Module):
    def __init__(self, baseline: Baseline) -> None:
        super().__init__()
        self.baseline = copy.deepcopy(baseline).to("cpu", torch.float64)

    def forward(self, steps: Steps, node: int) -> Tensor:
        return steps.of_node(self.baseline, node)


class _Learned(NamedTuple):
    value: Quantity | nn.Parameter
    raw: nn.Parameter
    name: str  # of `raw`, in `_NodeLevels`
    is_by_node: bool
    columns: slice


class BaselineColumns:
    """What a fit learns of a baseline that varies, as a row of raw values for each node. Shared ones repeat."""

    def __init__(self, baseline: Baseline) -> None:
        self.baseline = baseline
        self.size = baseline.num_nodes or 1
        self.width = 0
        self.learned: list[_Learned] = []
        names = {parameter: f"baseline.{name}" for name, parameter in baseline.named_parameters()}
        for value in filter(is_learned, named_values(baseline).values()):
            raw = value.raw if isinstance(value, Quantity) else value
            is_by_node = isinstance(value, Quantity) and value.is_by_target
            columns = slice(self.width, self.width + raw.numel() // (self.size if is_by_node else 1))
            self.learned.append(_Learned(value, raw, names[raw], is_by_node, columns))
            self.width = columns.stop
        self.is_shared = np.zeros(self.width, bool)
        self.is_root = np.zeros(self.width, bool)  # of the value, and so with no slope at 0
        for each in self.learned:
            self.is_shared[each.columns] = not each.is_by_node
            self.is_root[each.columns] = isinstance(each.value, Quantity) and each.value.kind == "nonnegative"
        self._copy = _NodeLevels(baseline)
        self._lock = threading.Lock()

    def _rows(self, array_of: Callable[[_Learned], np.ndarray | float]) -> np.ndarray:
        rows = np.empty((self.size, self.width))
        for each in self.learned:
            array = np.broadcast_to(array_of(each), each.raw.shape)
            rows[:, each.columns] = array.reshape(self.size if each.is_by_node else 1, -1)
        return rows

    def read(self) -> np.ndarray:
        return self._rows(lambda each: each.raw.detach().cpu().numpy())

    @torch.no_grad()
    def write(self, rows: np.ndarray) -> None:
        for each in self.learned:
            own = rows[:, each.columns] if each.is_by_node else rows[0, each.columns]
            each.raw.copy_(torch.tensor(own).reshape(each.raw.shape))

    def scales(self, summary: DataScales) -> np.ndarray:
        """About one over each value's standard error."""
        sizes = self.baseline.step_sizes(summary)

        def of(each: _Learned) -> np.ndarray | float:
            even_share = float(summary.exposure.sum()) / each.raw.numel()
            return sizes.get(each.value, even_share) if isinstance(each.value, Quantity) else even_share

        return np.sqrt(np.where(self.is_root, 4, 2) * self._rows(of))

    @torch.enable_grad()
    def levels(self, steps: Steps, node: int, row: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """One node's, and the function that turns slopes in them into slopes in its row. Threads may share this."""
        own = torch.tensor(row, requires_grad=True)
        raws = {}
        for each in self.learned:
            shape = each.raw.shape
            raws[each.name] = own[each.columns].reshape(shape[each.is_by_node :]).expand(shape)
        with self._lock:
            levels = torch.func.functional_call(self._copy, raws, (steps, node))

        def pull_back(slopes: np.ndarray) -> np.ndarray:
            return torch.autograd.grad(levels, own, torch.from_numpy(slopes))[0].numpy() if self.width else row

        return levels.detach().numpy(), pull_back
