"""The Lightning data module."""

from typing import Any

import lightning.pytorch as lightning

from .training_data import Source, TrainingData


class EventsDataModule(TrainingData, lightning.LightningDataModule):
    """Training events or counts, and held-out ones if any. An epoch is one batch: this rank's whole part.

    Every rank must be given the same events, and cuts out its own part. Pass a function that returns them, and the
    rest is freed.
    """

    def __init__(self, data: Source, validation: Source | None = None) -> None:
        lightning.LightningDataModule.__init__(self)
        TrainingData.__init__(self, data, validation)

    def train_dataloader(self) -> Any:
        return _OneBatch()


class _OneBatch:
    """Not a DataLoader, so Lightning adds no sampler; and it yields no data, so Lightning moves none."""

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Any:
        return iter([0])
