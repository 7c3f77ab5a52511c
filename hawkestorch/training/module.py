"""The Lightning module."""

import math
import time
from collections.abc import Callable
from typing import Any

import lightning.pytorch as lightning
import torch
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy
from torch import Tensor

from ..data.checks import as_count
from ..data.clock import Clock
from ..data.memory import LOW_RANK_HINT, Limit, require_memory
from ..models.files import structure_digest
from ..models.model import Model, require_model
from ..objective.objective import Objective
from ..objective.optimizers import LBFGS, Adam, as_optimizer
from ..objective.penalties import Penalty
from ..objective.search import Search
from .data_module import EventsDataModule
from .monitor import Monitor
from .ranks import Ranks, Status

CHECKPOINT_VERSION = 1
_BYTES_PER_PARAMETER = 256  # gradients, the optimiser's history and its working vectors


class HawkesModule(lightning.LightningModule):
    """Fits `model` in place: `Trainer(...).fit(HawkesModule(model), EventsDataModule(events))`.

    An epoch is one step of the optimiser, and training stops by itself at the optimum. `status` then holds
    `log_likelihood`, `converged` and `passes`. The arguments are those of `ht.fit`.
    """

    search: Search
    ranks: Ranks

    def __init__(
        self,
        model: Model,
        penalty: Penalty | None = None,
        optimizer: str | LBFGS | Adam = "lbfgs",
        max_passes: int | None = None,
        restarts: int = 0,
    ) -> None:
        super().__init__()
        require_model(model)
        if penalty is not None and (not callable(penalty) or isinstance(penalty, type)):
            raise TypeError(f"penalty must be a penalty, such as ht.penalties.L1(1.0); got {penalty!r}")
        self.model, self.penalty, self.method = model, penalty, as_optimizer(optimizer)
        self.max_passes = None if max_passes is None else as_count("max_passes", max_passes)
        self.restarts = as_count("restarts", restarts, 0)
        self.automatic_optimization = False
        self.status, self.backend = Status(), ""
        self.validation_log_likelihood: float | None = None
        # `ht.fit` changes these: it packs steps into each epoch, since an epoch costs more than a small pass.
        self._epoch_seconds, self._checkpoint_seconds = 0.0, math.inf
        self._after_step: Callable[[Search], None] = _nothing

    def forward(self, data: Any) -> Tensor:
        return self.model(data)

    def setup(self, stage: str) -> None:
        trainer, data = self.trainer, getattr(self.trainer, "datamodule", None)
        if not isinstance(data, EventsDataModule):
            raise TypeError("HawkesModule needs an EventsDataModule: a DataLoader would cut or repeat the sequence")
        if not isinstance(trainer.strategy, SingleDeviceStrategy | DDPStrategy) or hasattr(trainer.strategy, "config"):
            raise ValueError(f"HawkesModule runs on one device or under DDP, not {type(trainer.strategy).__name__}")
        if torch.is_inference_mode_enabled():
            raise ValueError("a Trainer cannot fit under torch.inference_mode(); leave it, or call ht.fit, which does")
        if trainer.precision not in ("32-true", "64-true"):
            raise ValueError(f"precision={trainer.precision!r} would not be exact; set the model's dtype instead")
        data.cut_for(self.model, trainer.global_rank, trainer.world_size)
        self.events, fingerprint = data, data.summary.fingerprint
        mine = (*fingerprint, data.num_held_out)
        if not trainer.strategy.reduce_boolean_decision(all(map(math.isclose, trainer.strategy.broadcast(mine), mine))):
            raise ValueError("the ranks were given different events; give each of them all, and it takes its own part")
        size = sum(parameter.numel() for parameter in self.model.parameters() if parameter.requires_grad)
        limit = _memory_of(trainer.strategy.root_device)
        require_memory(f"a fit of {size:,} parameters", _BYTES_PER_PARAMETER * size, LOW_RANK_HINT, limit)
        # A fit to the same data goes on from where the last one stopped; other data gets a fresh start.
        if self.model.process.fitted_to != fingerprint:
            self.model.process.start_from(data.summary, 0)
        self.model.process.fitted_to = fingerprint

    def configure_optimizers(self) -> Search:
        self.backend = self.model.engine.backend_in_use()
        objective = Objective(self.model, self.events.shard, self.events.summary, self.penalty)
        self.ranks = Ranks(objective)
        self._monitor = Monitor(self)
        starts = objective.starts(self.restarts)
        self.search = Search(
            objective.coordinates, self.ranks.evaluate, starts, self.method, self.max_passes, objective.noise
        )
        self._saved_at = time.monotonic()
        return self.search

    def training_step(self, batch: Any) -> None:
        def step() -> None:
            self.status = self.ranks.step(self._work)

        self.optimizers().step(closure=step)  # type: ignore[union-attr]
        status = self.status
        if self.events.held_out is not None:
            with torch.no_grad():
                self.validation_log_likelihood = self.ranks.total(
                    self.model.engine.log_likelihood(self.events.held_out)
                )
        self._monitor.record()
        self.trainer.should_stop |= status.finished or bool(status.signal)

    def _work(self) -> tuple[Tensor, Status]:
        search, began, passes = self.search, time.monotonic(), self.search.passes
        while not search.finished:
            search.advance()
            self._after_step(search)
            early_point = self.logger is not None and search.passes >= 1.3 * passes  # so that short fits draw a curve
            if early_point or self.ranks.signal or time.monotonic() - began >= self._epoch_seconds:
                break
        iterate, now = search.leader, time.monotonic()
        if save := now - self._saved_at >= self._checkpoint_seconds:
            self._saved_at = now
        norm = float(iterate.gradient.norm())
        status = iterate.log_likelihood, norm, search.passes, search.finished, search.converged, save, self.ranks.signal
        return iterate.point, Status(*status)

    def _task(self) -> dict[str, Any]:
        """What a checkpoint must share with the fit that resumes from it."""
        penalty = repr(self.penalty) if hasattr(self.penalty, "strength") or self.penalty is None else "a function"
        return {
            "data": list(self.events.summary.fingerprint),
            "parameters": {name: list(value.shape) for name, value in self.model.named_parameters()},
            "structure or fixed values": structure_digest(self.model),
            "penalty": penalty,
            "optimizer": type(self.method).__name__,
        }

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["hawkestorch"] = {"version": CHECKPOINT_VERSION, "task": self._task()}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = checkpoint.get("hawkestorch", {})
        if saved.get("version") != CHECKPOINT_VERSION:
            raise ValueError(f"the checkpoint has format version {saved.get('version')}, not {CHECKPOINT_VERSION}")
        for name, value in self._task().items() if hasattr(self, "events") else ():
            theirs = saved["task"][name]
            same = all(map(math.isclose, value, theirs)) if name == "data" else value == theirs
            if not same:
                raise ValueError(f"cannot resume: the checkpoint is of a fit that differs in its {name}")

    def get_extra_state(self) -> dict[str, Any]:
        """Travels with the weights, which is how results get back from spawned processes."""
        results = {"status": list(self.status), "validation": self.validation_log_likelihood, "backend": self.backend}
        results["bin_width"] = self.model.process.bin_width
        return {"labels": self.model._labels, **self.model._clock.to_json(), **results}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.status, self.validation_log_likelihood = Status(*state["status"]), state["validation"]
        self.backend = state["backend"]
        self.model.process.bin_width = state["bin_width"]
        self.model.process.describe(state["labels"], Clock.of(state["unit"], state["origin"]))


def _memory_of(device: torch.device) -> Limit | None:
    """A GPU's free memory, with what torch holds there for reuse; None for the CPU."""
    if device.type != "cuda":
        return None
    reusable = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return Limit(torch.cuda.mem_get_info(device)[0] + reusable, f"the GPU {device}")


def _nothing(search: Search) -> None:
    pass
