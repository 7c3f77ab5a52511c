"""What the models in continuous time offer."""

import warnings

import numpy as np

from ..data.argument_types import Moment, Moments, Seed
from ..data.events import Events
from ..data.grid import as_times
from ..data.sequences import EventRecord
from ..data.views import record_of, view_of
from ..parts.baselines import Baseline
from ..parts.marks import MarkLaw
from ..simulation.branching import MAX_EVENTS
from ..support.memory import require_memory
from .model import Model, engine_of


class ContinuousModel(Model):
    baseline: Baseline
    per_pair = True
    num_decays = 1

    def intensity(self, data: Events, at: Moments, *, sequence: int | None = None) -> np.ndarray:
        """`[len(at), M]`: every node's rate at the times `at`, given the events strictly before each.

        `at` holds dates or times on the data's clock, in any order; rates are per unit of the model's. With several
        sequences, say which.
        """
        events, times = self._asked(data, at, sequence)
        require_memory("the intensity at that many times", 100 * len(times) * self.num_nodes, "ask for fewer")
        return self.engine.rates(events, times)

    def simulate(
        self,
        end: Moment,
        history: Events | None = None,
        seed: Seed = None,
        *,
        max_events: int = MAX_EVENTS,
        marks: MarkLaw | None = None,
    ) -> Events:
        """Exact events from time 0, or onward from the end of `history`, up to `end`.

        The result is on the model's clock and keeps `history` as its history. More than `max_events` is an error.
        With a `mark_effect`, marks come from `marks`, a list of values or a torch or SciPy distribution. By default
        they come from those that the model was fitted to, or else from the history's.
        """
        return view_of(engine_of(self).simulate(end, history, seed, max_events, marks))

    def _asked(self, data: Events, at: Moments, sequence: int | None) -> tuple[EventRecord, np.ndarray]:
        """One sequence and some times, on the model's clock."""
        events = engine_of(self).prepare(data)
        clock = record_of(data).clock
        times = as_times("at", at, clock)
        if sequence is None and events.num_sequences > 1:
            raise ValueError(f"the data has {events.num_sequences} sequences; choose one with sequence=")
        events = events.sequence(sequence or 0)
        end = data.windows[sequence or 0, 1]
        if (times > end).any():
            warnings.warn(
                f"The data ends at {end:.10g}, so the rate at {times.max():.10g} supposes that no event comes in "
                "between, and is too low. ht.forecast gives the expected counts",
                stacklevel=3,
            )
        scale, shift = clock.conversion_to(self._clock)
        return events, times * scale + shift
