"""`jitter_test`: the links that are faster than a common drive."""

import copy
import datetime
from dataclasses import replace

import numpy as np
import pandas as pd
import scipy

from ..data.argument_types import Seed
from ..data.clock_step import clock_step
from ..data.events import Events, require_events
from ..data.grid import as_length
from ..data.sequences import EventRecord
from ..data.shard import DataScales
from ..data.timeline import Timeline
from ..design.design import mask_of
from ..models.hawkes import Hawkes
from ..models.model import Model, require_model
from ..parts.excitations import Masked
from ..simulation.branching import generator
from ..support.arguments import as_count, as_number
from ..training.fitting import trial_fit

_DECAY = 2.5  # over the width
_FEWEST_DRAWS = 5
_MOST_TRIES = 100  # to land where a node was observed, after which an event stays where it is


def jitter_test(
    model: Model,
    events: Events,
    width: float | str | datetime.timedelta = "10ms",
    draws: int = 20,
    false_discovery: float = 0.05,
    seed: Seed = None,
) -> pd.DataFrame:
    """Which links depend on timing finer than `width`, as synapses do and a common drive does not.

    Time is cut into bins of that width, and each draw moves every event at random within its bin. The events and each
    draw are fitted with one decay, held at 2.5 / `width`, and with the model's mask and baseline. If it has any
    response, they are fitted with the rectified one, so that links may be negative. The model need not be fitted, and
    is left alone.

    The frame has a row for each allowed pair, the smallest `p_value` first. `strength` is the link that is fitted to
    the events, and `excess` is that less its mean over the draws. P-values are from Student's t on the draws, whose
    spread is taken to be at least a Poisson process's. They are two-sided with a response, and otherwise only an excess
    counts. `passed` is by Benjamini and Hochberg's rule at the rate `false_discovery`, among the nodes' links to
    themselves and among the others.
    """
    engine = require_model(model).engine
    if model.process.kernel.is_in_bins:
        raise ValueError("jitter_test moves events within their bins, so it needs a model of events, and not of counts")
    record = engine.prepare(require_events("events", events))
    length = as_length("width", width, record.clock)
    draws = as_count("draws", draws, _FEWEST_DRAWS)
    if not as_number("false_discovery", false_discovery, 0, strict=True) < 1:
        raise ValueError(f"false_discovery must be below 1; got {false_discovery!r}")
    if not len(record):
        raise ValueError(f"jitter_test needs events; got {record!r}")
    jitter = _Jitter(record.timeline, length)
    random = generator(seed)
    mask = mask_of(model.process)
    is_allowed = np.ones((model.num_nodes,) * 2, bool) if mask is None else mask

    def links_of(times: np.ndarray) -> np.ndarray:
        return _fitted_links(model, _moved(record, times), is_allowed, _DECAY / length)

    strength = links_of(record.timeline.times)
    drawn = np.array([links_of(jitter.draw(random)) for _ in range(draws)])
    excess = strength - drawn.mean(0)
    # A weak link is at its bound in most draws, whose spread then says too little.
    spread = np.maximum(drawn.std(0, ddof=1), _poisson_errors(record, _DECAY / length))
    scores = excess / (spread * np.sqrt(1 + 1 / draws))
    law = scipy.stats.t(draws - 1)
    p_values = law.sf(scores) if model.process.response is None else 2 * law.sf(_signed(scores, strength / spread))

    targets, sources = np.nonzero(is_allowed)
    p_values = p_values[is_allowed]
    passed = np.zeros(len(p_values), bool)
    for family in sources == targets, sources != targets:  # sure pauses must not ease the way for other links
        if family.any():
            passed[family] = scipy.stats.false_discovery_control(p_values[family]) <= false_discovery
    labels = np.array(record.labels, object)
    table = {"source": labels[sources], "target": labels[targets], "strength": strength[is_allowed]}
    table |= {"excess": excess[is_allowed], "p_value": p_values, "passed": passed}
    return pd.DataFrame(table).sort_values("p_value", kind="stable", ignore_index=True)


def _signed(excess: np.ndarray, strength: np.ndarray) -> np.ndarray:
    """The evidence for links of either sign, from `[M, M]` values in units of their errors.

    Jitter smears a link into its reverse, which then has an excess of the other sign. So a link's own strength must
    bear its excess out. A common drive gives the reverse of an inhibition such a strength, so a positive link is
    dropped where its reverse is a surer inhibition.
    """
    evidence = np.where(excess * strength > 0, np.minimum(np.abs(excess), np.abs(strength)), 0)
    is_echo = (excess > 0) & (excess.T < 0) & (evidence < evidence.T)
    return np.where(is_echo, 0, evidence)


class _Jitter:
    """Times that lie on a clock's grid stay on it, so that draws have ties and shortest gaps as the events do."""

    def __init__(self, timeline: Timeline, width: float) -> None:
        self.timeline = timeline
        self.sequences = timeline.sequences()
        self.step = clock_step(timeline)
        self.width = width
        if self.step:
            if width < 1.5 * self.step:
                raise ValueError(
                    f"width ({width:g}) must be at least two steps of the events' clock, which has a step of "
                    f"{self.step:g}; no event could move"
                )
            self.width = round(width / self.step)
            self.places = np.round((timeline.times - timeline.times[0]) / self.step)
        else:
            self.places = timeline.times

    def draw(self, random: np.random.Generator) -> np.ndarray:
        """Each row's time. Scored rows stay where their node was observed, and history stays as it is."""
        timeline = self.timeline
        times = timeline.times.copy()
        rows = np.flatnonzero(timeline.in_window())
        for _ in range(_MOST_TRIES):
            places = (self.places[rows] // self.width + random.random(len(rows))) * self.width
            drawn = timeline.times[0] + np.floor(places) * self.step if self.step else places
            sequences = self.sequences[rows]
            is_seen = (drawn >= timeline.starts[sequences]) & (drawn <= timeline.ends[sequences])
            is_seen &= ~timeline.hidden.covers(sequences, timeline.nodes[rows], drawn)
            times[rows[is_seen]] = drawn[is_seen]
            rows = rows[~is_seen]
            if not len(rows):
                break
        return times


def _moved(events: EventRecord, times: np.ndarray) -> EventRecord:
    old = events.timeline
    order = np.lexsort((times, old.sequences()))
    return events.with_rows(replace(old, times=times[order], nodes=old.nodes[order], stored=None), {}, events.opened)


def _fitted_links(model: Model, events: EventRecord, is_allowed: np.ndarray, decay: float) -> np.ndarray:
    """`[M, M]`."""
    baseline = model.process.baseline
    fast = Hawkes(
        model.num_nodes,
        baseline=None if baseline.is_constant else copy.deepcopy(baseline).cpu(),
        excitation=None if is_allowed.all() else Masked(is_allowed),
        decay=[decay],
        response=None if model.process.response is None else "rectified",
        per_target=model.process.response is not None,  # so that each is fitted alone
        fixed=["decay"],
    )
    trial_fit(fast, events, None)
    return fast.estimates()["excitation"][:, :, 0]


def _poisson_errors(events: EventRecord, decay: float) -> np.ndarray:
    """`[M, M]`: the standard errors of links among independent Poisson processes."""
    summary = DataScales.of(events)
    counts = summary.counts.clip(1)
    return np.sqrt(2 * counts[:, None] / (summary.duration * counts * decay))
