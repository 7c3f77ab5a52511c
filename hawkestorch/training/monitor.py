"""What a fit reports as it runs: metrics for loggers, and the progress bar."""

import time
from typing import Any

import lightning.pytorch as lightning
import numpy as np
from lightning.pytorch.loggers import TensorBoardLogger

from .progress import PassesBar

_IMAGE_SECONDS = 30


class Monitor:
    """Logs against the number of passes. The slow metrics may take at most a tenth of the time."""

    def __init__(self, module: Any) -> None:
        self.module = module
        self.passes = 0
        self.clock = time.monotonic()
        self.next_slow = self.next_image = 0.0

    def record(self) -> None:
        module = self.module
        status = module.status
        now = time.monotonic()
        events = module.events.summary.num_events
        metrics = {
            "log_likelihood/train": status.log_likelihood / events,
            "gradient_norm": status.gradient_norm,
            "events_per_second": events * (status.passes - self.passes) / max(now - self.clock, 1e-9),
        }
        if module.validation_log_likelihood is not None:
            metrics["log_likelihood/held_out"] = module.validation_log_likelihood / max(module.events.num_held_out, 1)
            metrics["log_likelihood/validation"] = metrics["log_likelihood/held_out"]  # as SequenceModule names it
        module.log_dict(metrics, logger=False, prog_bar=True, batch_size=1)  # for callbacks
        if module.loggers and module.trainer.is_global_zero:
            if now >= self.next_slow or status.finished:
                metrics |= self._slow_metrics(now >= self.next_image or status.finished)
                self.next_slow = now + 10 * (time.monotonic() - now)
            for logger in module.loggers:
                logger.log_metrics(metrics, step=status.passes)
        self.passes = status.passes
        self.clock = time.monotonic()

    def _slow_metrics(self, with_image: bool) -> dict[str, float]:
        process = self.module.model.process
        if not process.is_excited:
            return {}
        branching = process.branching()
        for logger in self.module.loggers if with_image else ():
            if isinstance(logger, TensorBoardLogger):
                busiest = np.sort(np.argsort(-self.module.events.summary.counts)[:256])
                image = _picture(branching.block(busiest, busiest))
                logger.experiment.add_image("excitation", image, self.module.status.passes, dataformats="HWC")
                self.next_image = time.monotonic() + _IMAGE_SECONDS
        decays = {f"decay/{k}": value for k, value in enumerate((1 / process.kernel.typical_delays()[1]).tolist())}
        radius = process.spectral_radius()
        return decays if np.isnan(radius) else {"spectral_radius": radius, **decays}


def _picture(matrix: np.ndarray) -> np.ndarray:
    """White for zero, dark blue for the largest entry and red below zero, with targets down and sources across."""
    strength = np.sqrt(np.abs(matrix) / (np.abs(matrix).max() or 1))[:, :, None]
    colours = np.where(matrix[:, :, None] < 0, [0.4, 0.97, 0.9], [0.97, 0.8, 0.55])
    zoom = 256 // len(matrix)
    return (1 - strength * colours).repeat(zoom, 0).repeat(zoom, 1)


class Progress(lightning.Callback):
    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        self.bar = PassesBar(module.job.max_passes, module.driver.passes, trainer.is_global_zero)
        module._after_step = self.bar.show

    def on_train_end(self, *_: object) -> None:
        if hasattr(self, "bar"):
            self.bar.__exit__()

    def on_exception(self, *_: object) -> None:
        self.on_train_end()
