"""The baseline interface, the constant baseline and sums."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...data.shard import Summary
from ..part import Part
from ..quantity import Quantity
from ..starts import nodes_in

POINTS = 1 << 17
"""How many points a baseline is asked about at once."""


class Baseline(Part):
    """The rate of background events. A subclass needs only `rate` and `integral`.

    Both work point by point, on float64 times and int64 nodes of the same shape `[n]`, so nothing is ever N × M.
    """

    def rate(self, times: Tensor, nodes: Tensor) -> Tensor:
        """Each node's rate at its time; never negative."""
        raise NotImplementedError(f"{type(self).__name__} must define rate(times, nodes)")

    def integral(self, starts: Tensor, ends: Tensor, nodes: Tensor) -> Tensor:
        """Each node's rate, integrated from its start to its end."""
        raise NotImplementedError(f"{type(self).__name__} must define integral(starts, ends, nodes)")

    def mean_rate(self) -> Tensor:
        """`[M]`: the long-run average, where there is one."""
        raise ValueError(f"a {type(self).__name__} baseline has no long-run mean, so there is no stationary rate")

    def __add__(self, other: Baseline) -> Sum:
        return Sum([*(part for side in (self, other) for part in (side.parts if isinstance(side, Sum) else [side]))])

    def _tensor(self, values: Any) -> Tensor:
        held = next(chain(self.parameters(), self.buffers()), None)
        tensor = torch.tensor(np.asarray(values), device=None if held is None else held.device)
        return tensor.double() if tensor.is_floating_point() else tensor.long()

    @torch.no_grad()
    def _evaluate(self, method: Callable[..., Tensor], *arrays: Any) -> np.ndarray:
        """`rate` or `integral` on NumPy arrays of any length."""
        arrays = np.broadcast_arrays(*arrays)
        out = np.empty(arrays[0].shape)
        for low in range(0, out.size, POINTS):
            block = (self._tensor(array.flat[low : low + POINTS]) for array in arrays)
            out.flat[low : low + POINTS] = method(*block).cpu().numpy()
        if not (valid := np.isfinite(out) & (out >= -1e-9)).all():
            raise ValueError(f"{type(self).__name__}.{method.__name__} gave {out[~valid][0]}; rates cannot be negative")
        return np.maximum(out, 0)

    def _cost(self) -> int:
        """Entries that `integral` holds for each distinct node, besides its points."""
        return 1

    def _total_terms(self, windows: np.ndarray) -> Iterator[Callable[[], Tensor]]:
        """The integral over all nodes and windows, as terms of bounded size."""
        assert self.num_nodes is not None

        def term(some: np.ndarray, nodes: np.ndarray) -> Tensor:
            starts, ends = self._tensor(np.tile(some, (len(nodes), 1))).T
            return self.integral(starts, ends, self._tensor(nodes.repeat(len(some)))).sum(dtype=torch.float64)

        step = max(1, POINTS // max(len(windows), self._cost()))
        for low in range(0, len(windows), POINTS):
            for first in range(0, self.num_nodes, step):
                yield partial(term, windows[low : low + POINTS], np.arange(first, min(first + step, self.num_nodes)))

    def _expected(self, start: float, end: float) -> np.ndarray:
        assert self.num_nodes is not None
        return self._evaluate(self.integral, float(start), float(end), np.arange(self.num_nodes))

    def _draw(self, start: float, end: float, nodes: np.ndarray, random: np.random.Generator) -> tuple[Any, Any]:
        """A time for each of `nodes`, in proportion to the rate: the integral, inverted to rounding error.

        A Newton step gives way to a bisection if it would leave the bracket, or is over half the step before.
        """
        shares = random.random(len(nodes))
        times, wanted = start + shares * (end - start), shares * self._expected(start, end)[nodes]
        left, (low, high, last) = np.arange(len(nodes)), np.full((len(nodes), 3), [start, end, np.inf]).T
        resolution = 16 * np.spacing(float(max(abs(start), abs(end))))
        while len(left):
            now, own = times[left], nodes[left]
            excess = self._evaluate(self.integral, float(start), now, own) - wanted[left]
            low, high = np.where(excess < 0, now, low), np.where(excess < 0, high, now)
            with np.errstate(all="ignore"):  # where the rate is zero
                step = excess / self._evaluate(self.rate, now, own)
            close = np.abs(step) <= resolution
            trusted = close | (low < now - step) & (now - step < high) & (np.abs(step) < last / 2)
            times[left] = then = np.where(trusted, now - step, (low + high) / 2)
            going = ~close & (high - low > resolution)
            left, low, high, last = left[going], low[going], high[going], np.abs(then - now)[going]
        return times, nodes


class Constant(Baseline):
    """One rate for each node. A plain array given as a model's `baseline` means this."""

    def __init__(self, rate: Any = None) -> None:
        super().__init__()
        self.num_nodes, self._given = nodes_in("baseline", rate), rate

    def build(self, num_nodes: int) -> None:
        self.value = Quantity("baseline", "mass", (num_nodes,), self._given, 1.0)

    def rate(self, times: Tensor, nodes: Tensor) -> Tensor:
        return self.value()[nodes]

    def integral(self, starts: Tensor, ends: Tensor, nodes: Tensor) -> Tensor:
        return self.value()[nodes] * (ends - starts)

    def mean_rate(self) -> Tensor:
        return self.value()

    def _start(self, summary: Summary, share: float) -> None:
        self.value.start(share * summary.counts / summary.duration)

    def _sizes(self, summary: Summary) -> dict[nn.Module, Any]:
        return {self.value: summary.duration}

    def _by_target(self) -> list[nn.Module]:
        return [self.value]

    def _draw(self, start: float, end: float, nodes: np.ndarray, random: np.random.Generator) -> tuple[Any, Any]:
        """Times do not depend on nodes here, so they can come sorted, which keeps the later sort in the cache."""
        times = random.uniform(start, end, len(nodes))
        times.sort()
        return times, nodes if self.num_nodes == 1 else random.permutation(nodes)


class Sum(Baseline):
    """Several baselines added. Their parameters are named `baseline.parts.0.…`, `baseline.parts.1.…` and so on."""

    def __init__(self, parts: Any) -> None:
        super().__init__()
        if not len(parts) or not all(isinstance(part, Baseline) for part in parts):
            raise ValueError("parts must be a list of one or more baselines")
        self.parts: Any = nn.ModuleList(parts)
        self.num_nodes = next((part.num_nodes for part in parts if part.num_nodes), None)

    def build(self, num_nodes: int) -> None:
        for part in self.parts:
            part._attach(num_nodes)

    def rate(self, times: Tensor, nodes: Tensor) -> Tensor:
        return torch.stack([part.rate(times, nodes).double() for part in self.parts]).sum(0)

    def integral(self, starts: Tensor, ends: Tensor, nodes: Tensor) -> Tensor:
        return torch.stack([part.integral(starts, ends, nodes).double() for part in self.parts]).sum(0)

    def mean_rate(self) -> Tensor:
        return torch.stack([part.mean_rate() for part in self.parts]).sum(0)

    def _start(self, summary: Summary, share: float) -> None:
        for part in self.parts:
            part._start(summary, share / len(self.parts))

    def _sizes(self, summary: Summary) -> dict[nn.Module, Any]:
        return {quantity: size for part in self.parts for quantity, size in part._sizes(summary).items()}

    def _by_target(self) -> list[nn.Module]:
        return [quantity for part in self.parts for quantity in part._by_target()]

    def _arguments(self) -> dict[str, Any]:
        return {"parts": list(self.parts)}

    def _cost(self) -> int:
        return max(part._cost() for part in self.parts)
