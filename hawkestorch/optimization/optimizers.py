"""The optimisers' options, and the steps of L-BFGS and Adam. What those remember lives in a plain dictionary."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from ..support.arguments import as_count, as_number, is_one_of
from .coordinates import Coordinates
from .curvature import Curvature, solver_for
from .limits import Box
from .objective import Iterate

_HISTORY_BYTES = 1 << 30


class StepContext(NamedTuple):
    evaluate: Callable[[Tensor], Iterate]
    coordinates: Coordinates
    box: Box
    noise: float  # rounding error in the loss
    metric: Callable[[], Tensor | None] = lambda: None  # as `Objective.metric`


class Step(NamedTuple):
    iterate: Iterate
    settled: bool  # no further gain is in sight
    stuck: bool = False  # a gain is in sight, but no step finds it


@dataclass(frozen=True)
class LBFGS:
    """Preconditioned L-BFGS with a Wolfe line search. It needs no tuning.

    Args:
        history: steps remembered, if they fit in 1 GiB.
        tolerance: stop once five steps together, and the next as predicted, gain less log-likelihood than this.
    """

    history: int = 20
    tolerance: float = 1e-4

    def __post_init__(self) -> None:
        as_count("history", self.history)
        as_number("tolerance", self.tolerance, 0, strict=True)

    def _step(self, context: StepContext, here: Iterate, memory: dict[str, Any]) -> Step:
        tolerance = max(self.tolerance, context.noise)
        metric = _metric_near(context, here, memory)
        held = context.box.blocked(here.point, -here.gradient)
        solver = solver_for(context.coordinates, here.point, here.gradient, metric, held)
        direction = self._direction(solver, here.gradient, memory)
        direction[held] = 0
        direction[context.box.blocked(here.point, direction)] = 0
        slope = float(direction @ here.gradient)
        losses = memory.setdefault("losses", [])
        flat = len(losses) == 5 and losses[0] - here.loss < tolerance
        enough = tolerance / 5 if flat else self.tolerance * 1e-8
        if metric is not None:  # few parameters, whose last digits cost only a pass or two
            enough = max(self.tolerance * 1e-6, context.noise * flat)
        if 0 <= -slope < enough:
            return Step(here, settled=True)
        there = _line_search(context, here, direction, slope) if slope < 0 else None
        if there is None:
            had_history = bool(memory.get("order"))
            memory.clear()
            settled = abs(slope) < tolerance * (1 if had_history else 10)
            return Step(here, settled, stuck=not (settled or had_history))
        memory["losses"] = [*losses[-4:], here.loss]
        if torch.equal(held, context.box.blocked(there.point, -there.gradient)):  # else the gradient jumped
            self._remember(there.point - here.point, there.gradient - here.gradient, memory)
        return Step(there, settled=False)

    def _remember(self, move: Tensor, change: Tensor, memory: dict[str, Any]) -> None:
        if not float(move @ change) > 1e-12 * float(move.norm() * change.norm()):
            return
        if "order" not in memory:
            size = min(self.history, max(3, _HISTORY_BYTES // (16 * len(move))))
            memory |= {"moves": move.new_zeros(size, len(move)), "changes": move.new_zeros(size, len(move))}
            memory |= {"products": torch.zeros(size, size, dtype=torch.float64), "order": []}
        order = memory["order"]  # rows in use, oldest first
        order.append(order.pop(0) if len(order) == len(memory["moves"]) else len(order))
        memory["moves"][order[-1]] = move
        memory["changes"][order[-1]] = change
        memory["products"][: len(order), order[-1]] = memory["moves"][: len(order)] @ change

    @staticmethod
    def _direction(curvature: Callable[[Tensor], Tensor], gradient: Tensor, memory: dict[str, Any]) -> Tensor:
        """The two-loop recursion, with each loop written as one triangular solve."""
        if not (order := memory.get("order")):
            return -curvature(gradient)
        moves = memory["moves"][: len(order)]
        changes = memory["changes"][: len(order)]
        products = np.triu(memory["products"].cpu().numpy()[np.ix_(order, order)])
        undo = np.argsort(order)
        first = scipy.linalg.solve_triangular(products, (moves @ gradient).cpu().numpy()[order], check_finite=False)
        scale = products[-1, -1] / float(changes[order[-1]] @ curvature(changes[order[-1]]))
        result = curvature(gradient.addmv(changes.T, gradient.new_tensor(first[undo]), alpha=-1)).mul_(scale)
        residual = products.diagonal() * first - (changes @ result).cpu().numpy()[order]
        second = scipy.linalg.solve_triangular(products, residual, trans="T", check_finite=False)
        return result.addmv_(moves.T, gradient.new_tensor(second[undo])).neg_()


def _metric_near(context: StepContext, here: Iterate, memory: dict[str, Any]) -> Tensor | None:
    """It hardly changes while the loss falls by a few units."""
    if memory.get("metric at", math.inf) - here.loss > 3 and (metric := context.metric()) is not None:
        memory |= {"metric": metric, "metric at": here.loss}
    return memory.get("metric")


def _line_search(context: StepContext, here: Iterate, direction: Tensor, slope: float) -> Iterate | None:
    """A step that lowers the loss enough and, where it can, flattens the slope."""
    longest = context.coordinates.longest_step(direction)
    length = min(1.0, longest)
    best = None
    shrinking = False
    for _ in range(20):
        there = context.evaluate(here.point.add(direction, alpha=length))
        new_slope = float(there.gradient @ direction)
        rise = there.loss - here.loss
        # Near the optimum a gain is lost in the loss's rounding, and only the slope still shows it.
        lower = rise <= 1e-4 * length * slope or (rise <= context.noise and abs(new_slope) < -0.9 * slope)
        if lower and math.isfinite(new_slope + rise) and (best is None or there.loss < best.loss):
            if new_slope >= 0.9 * slope or length >= longest or shrinking:
                return there
            best = there
            length = min(4 * length, longest)
        elif best is not None or -length * slope < context.noise:
            return best
        else:
            parabola = -slope * length / (2 * (rise - slope * length)) if rise > slope * length else 0.1
            length *= min(max(parabola, 0.1), 0.5)
            shrinking = True
    return best


@dataclass(frozen=True)
class Adam:
    """Adam on whole passes, with steps in proportion to each parameter's natural size. It takes more passes.

    Args:
        lr: the first step size. It halves whenever 50 passes bring no new best.
        tolerance: stop once 50 passes, and a Newton-like step from here, gain less log-likelihood than this.
    """

    lr: float = 0.05
    tolerance: float = 1e-3

    def __post_init__(self) -> None:
        as_number("lr", self.lr, 0, strict=True)
        as_number("tolerance", self.tolerance, 0, strict=True)

    def _step(self, context: StepContext, here: Iterate, memory: dict[str, Any]) -> Step:
        tolerance = max(self.tolerance, context.noise)
        gradient = here.gradient
        if not memory:
            memory |= {"mean": torch.zeros_like(gradient), "square": torch.zeros_like(gradient), "steps": 0}
            memory |= {"lr": self.lr, "best": here.loss, "since best": 0}
        if here.loss < memory["best"] - tolerance:
            memory["best"] = here.loss
            memory["since best"] = 0
        elif memory["since best"] >= 50:
            if float(gradient @ Curvature(context.coordinates, here.point, gradient)(gradient)) < 2 * tolerance:
                return Step(here, settled=True)
            memory["lr"] /= 2
            memory["since best"] = 0
        memory["steps"] += 1
        memory["since best"] += 1
        mean = memory["mean"].lerp_(gradient, 0.1) / (1 - 0.9 ** memory["steps"])
        square = memory["square"].lerp_(gradient.square(), 0.01) / (1 - 0.99 ** memory["steps"])
        there = context.evaluate(
            here.point - memory["lr"] * context.coordinates.typical * mean / (square.sqrt() + 1e-8)
        )
        if not math.isfinite(there.loss + float(there.gradient.sum())):
            there = here
            memory["lr"] /= 2
        return Step(there, settled=False, stuck=memory["lr"] < self.lr * 1e-8)


@dataclass(frozen=True)
class AdamW:
    """AdamW on mini-batches of sequences, with steps in proportion to each parameter's natural size.

    It scores the mean of each epoch's points, on the validation data or else on the training data. On a plateau it
    multiplies the learning rate by 0.3, and at the sixth plateau it stops. The model ends at the best of those means.

    Args:
        lr: the first step size.
        batch_size: the most sequences in one step, over all ranks.
        weight_decay: of the matrices in your own parts. Baselines, links and decays have none.
        patience: the epochs without a gain that make a plateau, or more if those are fewer than 30 steps.
        tolerance: the least gain in log-likelihood that counts.
    """

    lr: float = 0.05
    batch_size: int = 64
    weight_decay: float = 0.01
    patience: int = 3
    tolerance: float = 0.1

    def __post_init__(self) -> None:
        as_number("lr", self.lr, 0, strict=True)
        as_count("batch_size", self.batch_size)
        as_number("weight_decay", self.weight_decay, 0)
        as_count("patience", self.patience)
        as_number("tolerance", self.tolerance, 0, strict=True)


@dataclass(frozen=True)
class Newton:
    """Newton's method, for shared exponential decays, which it searches for, and for kernels with no shape to learn.

    Args:
        tolerance: stop once the next step is predicted to gain less log-likelihood than this.
    """

    tolerance: float = 1e-4

    def __post_init__(self) -> None:
        as_number("tolerance", self.tolerance, 0, strict=True)


@dataclass(frozen=True)
class Auto:
    """`Newton` where it applies, and else `LBFGS`, from the decays that Newton's search finds. It has their options."""

    history: int = 20
    tolerance: float = 1e-4

    def __post_init__(self) -> None:
        LBFGS(self.history, self.tolerance)


Optimizer = Auto | Newton | LBFGS | Adam
NAMED: dict[str, type[Optimizer]] = {"auto": Auto, "newton": Newton, "lbfgs": LBFGS, "adam": Adam}


def as_adamw(optimizer: object) -> AdamW | None:
    """None for an optimiser that takes whole passes."""
    if isinstance(optimizer, AdamW):
        return optimizer
    return AdamW() if is_one_of(optimizer, "adamw") else None


def as_optimizer(optimizer: object) -> Optimizer:
    if isinstance(optimizer, Optimizer):
        return optimizer
    if as_adamw(optimizer) is not None:
        raise ValueError("AdamW takes mini-batches, and HawkesModule whole passes; use ht.fit or SequenceModule")
    if not isinstance(optimizer, str) or optimizer not in NAMED:
        raise ValueError(
            "optimizer must be 'auto', 'newton', 'lbfgs', 'adam' or 'adamw', or one such as ht.training.LBFGS(...); "
            f"got {optimizer!r}. SequenceModule takes any of torch's"
        )
    return NAMED[optimizer]()
