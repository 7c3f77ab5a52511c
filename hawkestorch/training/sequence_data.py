"""The Lightning data module for mini-batches of sequences."""

from collections.abc import Iterable
from functools import partial

import lightning.pytorch as lightning
import numpy as np
import torch

from ..data.events import Events, require_events
from ..data.views import record_of, view_of
from ..support.arguments import as_count, as_flag
from .batches import Batch, Batches, grouped, num_batches


class SequenceDataModule(lightning.LightningDataModule):
    """Independent sequences in mini-batches, each of which is an `Events`. `predict` goes through `test`, in order.

    Give every rank all the events. The ranks share each batch, so no sequence is repeated or dropped, and their
    number does not change the steps.

    Args:
        validation, test: converted to the labels and the clock of `train`.
        batch_size: the most sequences in one step, over all ranks.
        shuffle: draw new training batches in each epoch.
        group_by_length: put sequences of like length together, so that a network sees little padding.
        seed: of the shuffling. By default it is drawn from torch's generator, and so follows `seed_everything`.
    """

    def __init__(
        self,
        train: Events,
        validation: Events | None = None,
        test: Events | None = None,
        batch_size: int = 64,
        *,
        shuffle: bool = True,
        group_by_length: bool = True,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        self.train = require_events("train", train)
        self.validation = self._like_train("validation", validation)
        self.test = self._like_train("test", test)
        self.batch_size = as_count("batch_size", batch_size)
        self.shuffle = as_flag("shuffle", shuffle)
        self.group_by_length = as_flag("group_by_length", group_by_length)
        self.seed = int(torch.randint(1 << 31, ())) if seed is None else as_count("seed", seed, 0)

    def _like_train(self, name: str, events: Events | None) -> Events | None:
        if events is None:
            return None
        record = record_of(require_events(name, events))
        train = record_of(self.train)
        return view_of(record.restated(train.num_nodes, train.given_labels, train.clock, "the training data has"))

    def setup(self, stage: str) -> None:
        if self.trainer is None:
            return
        strategy = self.trainer.strategy
        self.seed = strategy.broadcast(self.seed)
        parts = [each for each in (self.train, self.validation, self.test) if each is not None]
        sizes = [(len(each), each.num_sequences, each.duration) for each in parts]
        if not strategy.reduce_boolean_decision(strategy.broadcast(sizes) == sizes):
            raise ValueError("the ranks were given different events; give each of them all, and it takes its own part")

    def train_dataloader(self) -> Batches:
        return Batches(self.train, self._training_plan)

    def val_dataloader(self) -> Iterable[Batch]:
        if self.validation is None and self.trainer is not None and self.trainer.state.fn == "fit":
            # Lightning warns of a loader whose length is 0, and refuses to take a fraction of one with no length.
            return [] if 0 < self.trainer.limit_val_batches < 1 else iter(())
        return self.for_scoring(_required("validation", self.validation))

    def test_dataloader(self) -> Batches:
        return self.for_scoring(_required("test", self.test))

    def predict_dataloader(self) -> Batches:
        """Each rank takes consecutive sequences, so the ranks' results joined end to end are in the data's order."""
        test = _required("test", self.test)
        rank, num_ranks = self._place()
        own = np.array_split(np.arange(test.num_sequences), num_ranks)[rank]
        return Batches(test, partial(np.array_split, own, num_batches(test, self.batch_size)))

    def for_scoring(self, events: Events) -> Batches:
        """This rank's share of `events`, unshuffled."""
        return Batches(events, partial(self._plan, events, None))

    def _training_plan(self) -> list[np.ndarray]:
        epoch = 0 if self.trainer is None else self.trainer.current_epoch
        return self._plan(self.train, np.random.default_rng([self.seed, epoch]) if self.shuffle else None)

    def _plan(self, events: Events, random: np.random.Generator | None) -> list[np.ndarray]:
        rank, num_ranks = self._place()
        return [batch[rank::num_ranks] for batch in grouped(events, self.batch_size, self.group_by_length, random)]

    def _place(self) -> tuple[int, int]:
        return (0, 1) if self.trainer is None else (self.trainer.global_rank, self.trainer.world_size)

    def state_dict(self) -> dict[str, int]:
        return {"seed": self.seed}

    def load_state_dict(self, state_dict: dict[str, int]) -> None:
        self.seed = state_dict["seed"]


def _required(name: str, events: Events | None) -> Events:
    if events is None:
        raise ValueError(f"there are no {name} sequences; give the SequenceDataModule some, as {name}=")
    return events
