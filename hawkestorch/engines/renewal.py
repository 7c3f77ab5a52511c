"""The engine for exponential kernels with a renewal term, which adds to each row's rate and to the integral."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..data.argument_types import Moment, Seed
from ..data.sequences import EventRecord
from ..data.shard import Shard
from ..data.timeline import Timeline
from ..design.design import Design
from ..design.renewal import Renewals, SpellMasses, WithRenewal
from ..ops.device import upload
from ..ops.reach import Points
from ..parts.marks import MarkLaw
from ..parts.quantity import natural
from ..parts.renewal import Renewal
from ..simulation.branching import generator
from ..simulation.from_states import EventSimulator
from ..simulation.renewal import RenewalSimulator
from ..simulation.renewal_state import RenewalState
from ..simulation.states import EventState
from ..support.arguments import warn_caller
from .layered import LayeredEngine
from .scan import ScanEngine


class RenewalEngine(LayeredEngine):
    @property
    def renewal(self) -> Renewal:
        assert self.process.renewal is not None
        return self.process.renewal

    @property
    def _scan(self) -> ScanEngine:
        """For the exponentials alone."""
        return ScanEngine(self.process, self.backend, self.batch_size)

    def _values(self) -> np.ndarray:
        return natural(self.renewal.value).astype(float)

    def log_likelihood_by_sequence(self, data: EventRecord) -> Tensor:
        if not (self.renewal.has_observed or self.renewal.centres.given):
            warn_caller(
                "The renewal's bumps were never placed on any data, so they may miss its gaps. Call ht.fit first, use "
                "a SequenceDataModule, or give ht.Renewal(centres=..., widths=...)"
            )
        timeline = data.timeline
        renewals = Renewals.of(timeline, self.renewal.bumps())
        values = self.renewal.value().double()
        to_device = partial(upload, device=values.device)
        by_pair = torch.cat([values.sum(0, keepdim=True), values]).flatten(0, 1)  # the first target is all of them

        def weighed(targets: np.ndarray, sources: np.ndarray, bumps: np.ndarray) -> Tensor:
            pairs = to_device((targets.astype(np.int64) + 1) * len(values) + sources)
            return (by_pair.index_select(0, pairs) * to_device(bumps)).sum(1)

        def integrals(pieces: SpellMasses) -> Tensor:
            terms = weighed(pieces.targets, timeline.nodes[pieces.rows], pieces.masses)
            return terms.new_zeros(data.num_sequences).index_add(0, to_device(timeline.sequences()[pieces.rows]), terms)

        rates = weighed(timeline.nodes, renewals.last.sources, renewals.densities)
        return self.by_the_layer(data, rates) - integrals(renewals.in_windows) + integrals(renewals.hidden)

    def design(self, shard: Shard) -> Design | None:
        plain = super().design(shard)
        if plain is None:
            return None
        renewals = Renewals.of(shard.timeline, self.renewal.bumps())
        return replace(
            plain,
            links=[*plain.links, self.renewal.value],
            make_columns=lambda: WithRenewal(plain.make_columns(), renewals, self.process.num_nodes),
        )

    def excited(self, events: EventRecord, points: Points | None = None) -> np.ndarray:  # type: ignore[override]
        renewals = Renewals.of(events.timeline, self.renewal.bumps())
        return self._scan.excited(events, points) + renewals.rates_at(self._values(), points)

    def offspring_until(self, events: EventRecord, points: Points | None = None) -> np.ndarray:
        renewals = Renewals.of(events.timeline, self.renewal.bumps())
        return self._scan.offspring_until(events, points) + renewals.integrals_until(self._values(), points)

    def empty_state(self, longest_lag: float) -> RenewalState:
        return RenewalState(super().empty_state(longest_lag), self._values(), self.renewal.bumps())

    def _states_at_ends(self, history: EventRecord) -> list[EventState]:
        walks = zip(self.walks(history), history.timeline.ends, strict=True)
        return [walk.go_to(end, is_closed=True) for walk, end in walks]

    def simulator(self, marks: MarkLaw | None, is_for_counts: bool) -> EventSimulator:
        return RenewalSimulator(self._states_at_ends)

    def simulate(
        self, end: Moment, history: object, seed: Seed, max_events: int, marks: MarkLaw | None = None
    ) -> EventRecord:
        """With no history it starts from an event at time 0, since the baseline alone might never bring one."""
        random = generator(seed)
        if history is None:
            chances = natural(self.renewal.first).astype(float)
            node = random.choice(len(chances), 1, p=chances / chances.sum() if chances.any() else None)
            zero = np.zeros(1)
            history = self.no_history().with_rows(Timeline(zero, node, np.arange(2), zero, zero), {}, None)
        return super().simulate(end, history, random, max_events, marks)
