"""The Lightning module."""

import math
import time
from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy
from torch import Tensor

from ..models.model import Model
from ..optimization.driver import Driver
from ..optimization.job import Job
from ..optimization.old_checkpoints import method_in, upgraded
from ..optimization.optimizers import LBFGS, NAMED, Auto, Newton, Optimizer
from ..optimization.penalties import Penalty
from ..support.team import ALONE, Team
from .data_module import EventsDataModule
from .model_module import ModelModule
from .monitor import Monitor
from .ranks import Peers, Ranks, Status
from .stored import require_same_task, task_of


class _Steps(torch.optim.Optimizer):
    """What Lightning takes for the optimiser. It counts the steps, and saves and restores the module's driver."""

    def __init__(self, module: "HawkesModule") -> None:
        super().__init__([parameter for parameter in module.parameters() if parameter.requires_grad], {})
        self.module = module

    def step(self, closure: Callable[[], Any] | None = None) -> None:  # type: ignore[override]
        if closure is not None:
            closure()

    def state_dict(self) -> dict[str, Any]:
        return self.module.driver.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.module.restore_driver(state)


class HawkesModule(ModelModule):
    """Fits `model` in place: `Trainer(...).fit(HawkesModule(model), EventsDataModule(events))`.

    An epoch is one step of the optimiser, and training stops by itself at the optimum. `status` then holds
    `log_likelihood`, `converged` and `passes`. The arguments are those of `ht.fit`.
    """

    model: Model
    driver: Driver
    ranks: Ranks | Peers

    def __init__(
        self,
        model: Model,
        penalty: Penalty | None = None,
        optimizer: str | Optimizer = "auto",
        max_passes: int | None = None,
        restarts: int = 0,
    ) -> None:
        job = Job(model, penalty, optimizer, max_passes, restarts)
        settings = {"penalty": penalty, "optimizer": optimizer, "max_passes": job.max_passes, "restarts": job.restarts}
        super().__init__(model, settings)
        self.job = job
        self.automatic_optimization = False
        self._takes_over = False  # from a checkpoint's parameters, without its optimiser's state
        self.status = Status()
        self.backend = ""
        self.validation_log_likelihood: float | None = None
        # `ht.fit` changes these: it packs steps into each epoch, since an epoch costs more than a small pass.
        self._epoch_seconds = 0.0
        self._checkpoint_seconds = math.inf
        self._after_step: Callable[[Driver], None] = _nothing

    def forward(self, data: Any) -> Tensor:
        return self.model(data)

    def setup(self, stage: str) -> None:
        trainer = self.trainer
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, EventsDataModule):
            raise TypeError(
                "HawkesModule needs an EventsDataModule: a DataLoader would cut or repeat the sequence. "
                "For mini-batches of sequences, use SequenceModule"
            )
        if not isinstance(trainer.strategy, SingleDeviceStrategy | DDPStrategy) or hasattr(trainer.strategy, "config"):
            raise ValueError(f"HawkesModule runs on one device or under DDP, not {type(trainer.strategy).__name__}")
        if torch.is_inference_mode_enabled():
            raise ValueError("a Trainer cannot fit under torch.inference_mode(); leave it, or call ht.fit, which does")
        if trainer.precision not in ("32-true", "64-true"):
            raise ValueError(f"precision={trainer.precision!r} would not be exact; set the model's dtype instead")
        team = ALONE
        if self.job.shares_targets and trainer.world_size > 1:
            data.cut_for(self.model, 0, 1)
            team = Team.of(trainer.global_rank, trainer.world_size)
        else:
            data.cut_for(self.model, trainer.global_rank, trainer.world_size)
        self.events = data
        fingerprint = data.summary.fingerprint
        mine = (*fingerprint, data.num_held_out)
        if not trainer.strategy.reduce_boolean_decision(all(map(math.isclose, trainer.strategy.broadcast(mine), mine))):
            raise ValueError("the ranks were given different events; give each of them all, and it takes its own part")
        self.job.begin(data.shard, data.summary, trainer.strategy.root_device, team)
        self.job.record_end(converged=False, passes=0)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        self.backend = self.model.engine.backend_in_use()
        self._monitor = Monitor(self)
        self._make_driver()
        self._saved_at = time.monotonic()
        return _Steps(self)

    def _make_driver(self) -> None:
        job = self.job
        if job.shard.num_ranks == 1:
            self.ranks = Peers(job.team)
            self.driver = job.driver()
        else:
            objective = job.objective()
            self.ranks = Ranks(objective)
            self.driver = job.driver((objective, self.ranks.evaluate))

    def resume_from(self, checkpoint: dict[str, Any]) -> None:
        """On each rank that holds the search, once training has been set up."""
        self.on_load_checkpoint(checkpoint)
        if self._takes_over:
            weights = {name: value for name, value in checkpoint["state_dict"].items() if name != "_extra_state"}
            self.load_state_dict(weights, strict=False)
        self._make_driver()
        self.restore_driver(checkpoint["optimizer_states"][0])

    def restore_driver(self, state: dict[str, Any]) -> None:
        if self._takes_over:
            limit = self.job.max_passes
            self.driver.passes = state["passes"] if limit is None else min(state["passes"], limit - 1)
        else:
            self.driver.load_state_dict(state if "num_rounds" in state else upgraded(state))

    def training_step(self, batch: Any) -> None:
        def step() -> None:
            with self.job.threads():
                self.status = self.ranks.step(self._work)

        self.optimizers().step(closure=step)  # type: ignore[union-attr]
        status = self.status
        self.job.record_end(status.converged, status.passes)
        if self.events.held_out is not None:
            with torch.no_grad():
                self.validation_log_likelihood = self.ranks.total(
                    self.model.engine.log_likelihood(self.events.held_out)
                )
        self._monitor.record()
        self.trainer.should_stop |= status.finished or bool(status.signal)

    def _work(self) -> Status:
        """Some steps of the driver, after which the model is at its best point."""
        driver = self.driver
        began = time.monotonic()
        passes = driver.passes
        while not driver.finished:
            driver.advance()
            self._after_step(driver)
            early_point = self.logger is not None and driver.passes >= 1.3 * passes  # so that short fits draw a curve
            if self.ranks.should_pause(early_point or time.monotonic() - began >= self._epoch_seconds):
                break
        driver.write()
        now = time.monotonic()
        is_due = now - self._saved_at >= self._checkpoint_seconds
        if is_due:
            self._saved_at = now
        return Status(
            log_likelihood=driver.log_likelihood,
            gradient_norm=driver.leader.gradient_norm,
            passes=driver.passes,
            finished=driver.finished,
            converged=driver.converged,
            save=is_due,
            signal=self.ranks.signal,
        )

    def note_signal(self, number: int) -> None:
        self.ranks.signal = number

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        task = task_of(self.job, type(self.job.optimizer).__name__)
        checkpoint["hawkestorch"] = self.stored_as("HawkesModule") | {"task": task, "method": self.job.method_name()}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = self.entry_in(checkpoint, "HawkesModule")
        if not hasattr(self, "events"):
            return
        is_auto = isinstance(self.job.asked, Auto)
        optimizer = saved["task"]["optimizer"] if is_auto else type(self.job.optimizer).__name__
        require_same_task(task_of(self.job, optimizer, checkpoint.get("state_dict")), saved["task"])
        method = saved.get("method") or method_in(checkpoint.get("optimizer_states", [{}])[0])
        if isinstance(self.job.asked, Auto) and method != "none":
            self._follow(self.job.asked, NAMED[saved["task"]["optimizer"].lower()])
        self._takes_over = method != self.job.method_name()
        self.job.goes_on |= is_auto or self._takes_over

    def _follow(self, asked: Auto, kind: type[Optimizer]) -> None:
        """Go on with the optimiser that wrote a checkpoint. Where Newton's cannot run, L-BFGS takes over its point."""
        if kind is LBFGS or (kind is Newton and self.job.newton_obstacle() is not None):
            self.job.choose(LBFGS(asked.history, asked.tolerance))
        else:
            self.job.choose(Newton(asked.tolerance) if kind is Newton else kind())

    def get_extra_state(self) -> dict[str, Any]:
        results = {"status": list(self.status), "validation": self.validation_log_likelihood, "backend": self.backend}
        return super().get_extra_state() | results

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.status = Status(*state["status"])
        self.validation_log_likelihood = state["validation"]
        self.backend = state["backend"]
        super().set_extra_state(state)


def _nothing(driver: Driver) -> None:
    pass
