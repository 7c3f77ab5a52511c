"""Gauss-Legendre sums over panels, and finding the panels for a rate of which nothing is known."""

import warnings
from collections.abc import Callable

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor, nn

from ...ops.device import constant_on
from ..part import POINTS

Rate = Callable[[Tensor, Tensor], Tensor]

SMOOTH_POINTS = 10  # of a Gauss-Legendre rule on one panel
FIRST_PANELS = 64
_MOST_PANELS = 1 << 17
_MOST_HALVINGS = 50
_TOLERANCE = 1e-13  # of a node's whole integral, for each panel
_NUDGE = 0.1


def integrated(rate: Rate, starts: Tensor, ends: Tensor, nodes: Tensor, edges: np.ndarray, order: int) -> Tensor:
    """The panels begin at `edges`, of which the first is the earliest start, and have `order` points each."""
    places, weights = (constant_on(each, starts.device) for each in legendre.leggauss(order))

    def over(lows: Tensor, highs: Tensor, own: Tensor) -> Tensor:
        """Over intervals that each lie inside one panel."""
        return _rates_inside(rate, lows, highs, own, places) @ weights * (highs - lows) / 2

    cuts = constant_on(edges, starts.device)
    low_panels = torch.searchsorted(cuts, starts.contiguous(), right=True) - 1
    high_panels = torch.searchsorted(cuts, ends.contiguous(), right=True) - 1
    is_inside_one = low_panels == high_panels
    after_low = (low_panels + 1).clamp(max=len(cuts) - 1)
    head = over(starts, torch.where(is_inside_one, ends, cuts[after_low]), nodes)
    if is_inside_one.all():
        return head
    distinct, rows = nodes.unique(return_inverse=True)
    panels = torch.stack([over(cuts[:-1], cuts[1:], node.expand(len(cuts) - 1)) for node in distinct])
    running = nn.functional.pad(panels.cumsum(1), (1, 0))
    middle = running[rows, high_panels] - running[rows, after_low]
    tail = over(cuts[high_panels], ends, nodes)
    return head + torch.where(is_inside_one, 0, middle + tail)


def _rates_inside(rate: Rate, lows: Tensor, highs: Tensor, nodes: Tensor, places: Tensor) -> Tensor:
    """`[intervals, places]`, for places from −1 to 1."""
    halves = (highs - lows) / 2
    times = ((lows + halves)[:, None] + halves[:, None] * places).flatten()
    blocks = zip(times.split(POINTS), nodes.repeat_interleave(len(places)).split(POINTS), strict=True)
    return torch.cat([rate(*block).double() for block in blocks]).view(-1, len(places))


def _two_rules() -> tuple[np.ndarray, np.ndarray]:
    """Places, and the `[places, 2]` weights of Gauss's rule and of Lobatto's, which sees a jump beside an edge."""
    gauss, gauss_weights = legendre.leggauss(SMOOTH_POINTS)
    polynomial = legendre.Legendre.basis(SMOOTH_POINTS)
    lobatto = np.array([-1, *polynomial.deriv().roots(), 1])
    weights = np.zeros((len(gauss) + len(lobatto), 2))
    weights[: len(gauss), 0] = gauss_weights
    weights[len(gauss) :, 1] = 2 / (SMOOTH_POINTS * len(lobatto) * polynomial(lobatto) ** 2)
    return np.append(gauss, lobatto.clip(-1 + 1e-12, 1 - 1e-12)), weights


class _RateOf(nn.Module):
    def __init__(self, baseline: nn.Module, rate: Rate) -> None:
        super().__init__()
        self.baseline = baseline
        self.forward = rate


def _rates_to_resolve(baseline: nn.Module, rate: Rate) -> list[Rate]:
    """A wave whose coefficient is 0 does not show in the rate, but does in the gradient. So zeros are also nudged."""
    wrapped = _RateOf(baseline, rate)
    learned = {name: value for name, value in wrapped.named_parameters() if value.requires_grad}
    if not torch.is_grad_enabled() or all(value.all() for value in learned.values()):
        return [rate]
    nudged = {name: value.detach() + _NUDGE * (value == 0) for name, value in learned.items()}
    return [rate, lambda times, nodes: torch.func.functional_call(wrapped, nudged, (times, nodes))]


def refined(baseline: nn.Module, rate: Rate, edges: np.ndarray, nodes: Tensor) -> np.ndarray:
    """`edges` and more, from halving every panel on which two rules disagree for any of `nodes`."""
    rates = _rates_to_resolve(baseline, rate)
    places, weights = (constant_on(each, nodes.device) for each in _two_rules())

    @torch.no_grad()
    def by_both_rules(lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
        """`[2, panels, rates and nodes]`."""
        low, high = torch.tensor(np.stack([lows, highs]), device=nodes.device)
        sums = [
            _rates_inside(each, low, high, node.expand(len(low)), places) @ weights for each in rates for node in nodes
        ]
        return torch.stack(sums, 2).cpu().numpy().swapaxes(0, 1) * (highs - lows)[:, None] / 2

    found = [edges]
    lows = edges[:-1]
    highs = edges[1:]
    gauss, lobatto = by_both_rules(lows, highs)
    totals = np.abs(gauss).sum(0)
    rounding = 100 * _precision_of(baseline, rate(nodes.new_tensor(edges[1:2], dtype=torch.float64), nodes[:1]))
    for halvings in range(_MOST_HALVINGS + 1):
        errors = np.abs(gauss - lobatto)
        is_rough = (errors > np.maximum(_TOLERANCE * totals, rounding * np.abs(gauss))).any(1)
        if not is_rough.any() or halvings == _MOST_HALVINGS or sum(map(len, found)) + is_rough.sum() > _MOST_PANELS:
            break
        middles = (lows[is_rough] + highs[is_rough]) / 2
        found.append(middles)
        lows = np.append(lows[is_rough], middles)
        highs = np.append(middles, highs[is_rough])
        gauss, lobatto = by_both_rules(lows, highs)
    if (errors[is_rough].sum(0) > max(1e-6, rounding) * totals).any():
        warnings.warn(
            f"{type(baseline).__name__}.rate varies too fast for quadrature, so its integral is rough. Define "
            "integral(starts, ends, nodes), or panel_edges(start, end) to give the times of its jumps",
            stacklevel=2,
        )
    return np.unique(np.concatenate(found))


def _precision_of(baseline: nn.Module, rates: Tensor) -> float:
    """A network in float32 is no more exact for giving its rates in float64."""
    tensors = [each for each in [rates, *baseline.parameters()] if each.is_floating_point()]
    return max((torch.finfo(each.dtype).eps for each in tensors), default=0.0)
