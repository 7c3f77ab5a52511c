"""What the models of counts offer. They count time in bins."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..data.argument_types import Moment, Moments, Seed
from ..data.count_record import CountRecord
from ..data.counts import Counts
from ..data.views import record_of, view_of
from ..engines.bins import BinEngine
from ..parts.baselines import Baseline, Constant
from ..parts.baselines.walk import walks_in
from ..parts.overdispersion import as_overdispersion
from ..parts.process import Process
from ..parts.profile import checked_season, estimated
from ..parts.quantity import Quantity
from ..parts.transmission import Transmission
from ..simulation.branching import MAX_EVENTS
from ..support.arguments import as_floats, as_number, require
from .combinations import require_combinable
from .features import Feature, present
from .model import Model, engine_of


class CountModel(Model):
    marked = False

    def __init__(
        self,
        process: Process,
        engine: type[BinEngine],
        bin_width: float | None,
        backend: str = "auto",
        batch_size: int | None = None,
    ) -> None:
        super().__init__(process, engine, backend, batch_size)
        self.bin_width = bin_width
        baseline = process.baseline
        self.baseline = baseline.value if isinstance(baseline, Constant) and baseline.is_constant else baseline

    def _finish_counts(
        self,
        profile: str | ArrayLike | None,
        overdispersion: ArrayLike | None,
        transmission: Baseline | None,
        fixed: Iterable[str],
        dtype: torch.dtype,
    ) -> None:
        process = self.process
        require_combinable(
            present({Feature.PROFILE: profile is not None, Feature.VARYING_BASELINE: not process.baseline.is_constant})
        )
        process.overdispersion = as_overdispersion(overdispersion, self.num_nodes)
        self.overdispersion = None if process.overdispersion is None else process.overdispersion.value
        if transmission is not None:
            process.transmission = Transmission(transmission)
            self.transmission = transmission
            self.transmission_window = process.transmission.window
        process.season = checked_season(profile)
        if profile is not None and process.season is None:
            self._set_profile(profile)
        self._finish([name for name in ([fixed] if isinstance(fixed, str) else fixed) if name != "profile"], dtype)

    def _set_profile(self, values: ArrayLike) -> None:
        profile = as_floats("profile", values)
        if profile.ndim != 1 or not profile.any():
            raise ValueError(f"profile must be a list of numbers, not all zero; got shape {list(profile.shape)}")
        quantity = Quantity("profile", "nonnegative", profile.shape, profile, None, ("bin",))
        self.process.profile = quantity.to(self.process.device, self.process.dtype)
        self.profile = quantity
        quantity.fix()

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *arguments: Any) -> None:
        """A fit may have added the profile."""
        if f"{prefix}profile.held" in state and self.process.season is not None:
            self._set_profile(state[f"{prefix}profile.held"])
        super()._load_from_state_dict(state, prefix, *arguments)

    def _observe(self, data: CountRecord) -> None:
        for walk in walks_in(self.process):
            walk.cover_bins(*map(int, data.timeline.watch.span))
        if self.process.season is not None:
            self._set_profile(estimated(self.process.season, data))

    def _optional_arguments(self) -> dict[str, object]:
        arguments = super()._optional_arguments()
        if self.process.overdispersion is not None:
            arguments["overdispersion"] = "shared" if self.process.overdispersion.shared else True
        if self.process.transmission is not None:
            arguments["transmission"] = self.process.transmission.curve
        return arguments

    @property
    def bin_width(self) -> float | None:
        return self.process.bin_width

    @bin_width.setter
    def bin_width(self, width: float | None) -> None:
        self.process.bin_width = None if width is None else as_number("bin_width", width, 0, strict=True)

    def intensity(self, data: Counts, at: Moments) -> np.ndarray:
        """`[len(at), M]`: the expected counts in the bins `at` (numbers or dates), given the earlier counts."""
        engine = engine_of(self)
        counts = engine.prepare(data)
        bins = record_of(data).bins_of("at", at)
        if (bins > data.end).any():
            warnings.warn(
                f"The counts end before bin {data.end}, so the rate in bin {bins.max():.0f} supposes that the bins in "
                "between are empty, and is too low. ht.forecast gives the expected counts",
                stacklevel=2,
            )
        return engine.rates(counts, bins + counts.start - data.start)

    def simulate(
        self, end: Moment, history: Counts | None = None, seed: Seed = None, *, max_events: int = MAX_EVENTS
    ) -> Counts:
        """Counts from bin 0, or onward from the end of `history`, up to just before bin `end`.

        The result keeps `history` as its history. More than `max_events` is an error.
        """
        return view_of(engine_of(self).simulate(end, history, seed, max_events))

    def _checked_lags(self, lags: np.ndarray) -> np.ndarray:
        require(np.isclose(lags, lags.round()), "lags must be whole numbers of bins", lags)
        return lags.round()
