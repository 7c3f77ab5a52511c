"""What the models in continuous time share: exponential kernels on a baseline."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from ..data.events import Events, require_events
from ..data.grid import as_times
from ..data.memory import require_memory
from ..data.timeline import Timeline
from ..ops.probes import excited_at, excited_at_rows, state_after
from ..ops.scan import Kernel
from .baselines import Baseline
from .cascade import Branching
from .model import Model
from .simulation import MAX_EVENTS, Simulator, simulate

Points = tuple[np.ndarray, np.ndarray, np.ndarray]  # sequences, times and nodes
View = Callable[[Kernel], Kernel]


class ContinuousModel(Model):
    baseline: Baseline
    per_pair = True
    num_decays = 1

    def intensity(self, data: Events, at: Any, *, sequence: int | None = None) -> np.ndarray:
        """`[len(at), M]`: every node's rate at the times `at`, given the events strictly before each.

        `at` holds dates or times on the data's clock, in any order; rates are per unit of the model's. With several
        sequences, say which.
        """
        events, times = self._asked(data, at, sequence)
        require_memory("the intensity at that many times", 100 * len(times) * self.num_nodes, "ask for fewer")
        times, nodes = (grid.ravel() for grid in np.meshgrid(times, range(self.num_nodes), indexing="ij"))
        excited = self._excited(events, points=(np.zeros(len(times), int), times, nodes))
        return (self.baseline._evaluate(self.baseline.rate, times, nodes) + excited).reshape(-1, self.num_nodes)

    def simulate(
        self, end: float, history: Events | None = None, seed: Any = None, *, max_events: int = MAX_EVENTS
    ) -> Events:
        """Exact events from time 0, or onward from the end of `history`, up to `end`.

        The result is on the model's clock and keeps `history` as its history. More than `max_events` is an error.
        """
        return simulate(self._simulator(seed, max_events), end, history)

    def _asked(self, data: Events, at: Any, sequence: int | None) -> tuple[Events, np.ndarray]:
        """One sequence and some times, on the model's clock."""
        self._warn_of_placeholders()
        events = self._restated(data)
        times = as_times("at", at, data._clock)
        if sequence is None and events.num_sequences > 1:
            raise ValueError(f"the data has {events.num_sequences} sequences; choose one with sequence=")
        events = events.sequence(sequence or 0)
        if (times > (end := data._timeline.ends[sequence or 0])).any():
            warnings.warn(
                f"The data ends at {end:.10g}, so the rate at {times.max():.10g} supposes that no event comes in "
                "between, and is too low. ht.forecast gives the expected counts",
                stacklevel=3,
            )
        scale, shift = data._clock.conversion_to(self._clock)
        return events, times * scale + shift

    def _accepted(self, name: str, data: Any) -> Events:
        return require_events(name, data)

    def _simulator(self, seed: Any, max_events: int) -> Simulator:
        """For times and nodes at least."""
        return Simulator(self, seed, max_events)

    def _arrays(self) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
        """An average event's excitation, as in `Excitation.factors`, and the decay, in float64."""
        raise NotImplementedError

    def _kernel(self) -> Kernel:
        """What each row of `_sources` adds at a weight of 1, in float64."""
        left, right, decay = (None if x is None else torch.tensor(x, device=self._like.device) for x in self._arrays())
        assert left is not None and decay is not None
        return Kernel(left * decay, decay, right)

    def _weights(self, events: Events) -> np.ndarray | None:
        """`[rows, 1 or M]`: how strongly each row excites each target, if rows differ."""
        return None

    def _unseen(self, events: Events) -> Any:
        """The part of `_excited` at each row that no event is behind."""
        return 0.0

    def _sources(self, events: Events) -> Timeline:
        return events._timeline

    def _excited(self, events: Events, view: View = lambda kernel: kernel, points: Points | None = None) -> np.ndarray:
        """What earlier events add to the rate, under a `view` of the kernel: at `points`, or else at every row."""
        scan = self._sources(events), view(self._kernel()), self.backend
        return excited_at_rows(*scan) if points is None else excited_at(*scan, *points)

    def _state(self, history: Events) -> np.ndarray:
        """What a history passes on. With a decay per pair it is the offspring still owed, `[M, M, K]`. Otherwise it is
        `[1, M, K]`, and the number of average events that would owe as many had they just happened.
        """
        state = state_after(self._sources(history), self._kernel(), self.backend, history.end)
        return state * self._arrays()[0]

    def _branching(self) -> Branching:
        left, right, _ = self._arrays()
        return Branching(left.sum(2), right)

    def _mean_baseline(self) -> np.ndarray:
        return self.baseline.mean_rate().detach().double().cpu().numpy()

    def _by_decay(self, targets: np.ndarray, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`[links, K]` excitations and decays."""
        left, right, decay = self._arrays()
        masses = left[targets, sources] if right is None else np.einsum("nrk,nr->nk", left[targets], right[sources])
        return masses, decay[targets, sources] if self.per_pair else np.broadcast_to(decay, masses.shape)

    def _mean_delays(self, targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
        masses, decays = self._by_decay(targets, sources)
        return (masses / decays).sum(1) / masses.sum(1)

    def _time_scales(self) -> np.ndarray:
        return np.median(1 / self._arrays()[2].reshape(-1, self.num_decays), 0)
