"""When the next event will come, and on which node."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...data.events import Events, require_events
from ...data.labels import Label
from ...data.sequences import EventRecord
from ...engines.events import EventEngine
from ...engines.network import NetworkEngine
from ...models.model import Model, engine_of
from ...simulation.spells import BLOCK_ENTRIES, QuietSpells
from ...support.display import Display, Displayed, plural
from ...support.memory import require_memory
from ..tables import duration_text
from .waiting_law import BaselineTable, predicted


class Scores(NamedTuple):
    accuracy: float
    time_rmse: float
    time_mae: float


@dataclass(frozen=True, repr=False)
class NextEvent(Displayed):
    """For each event, what the model expected just after the one before it, or at the window's start."""

    wait: np.ndarray  # [N] the median, which is infinite if no event was likely to come at all
    mean_wait: np.ndarray  # [N] given that one comes
    node_probabilities: np.ndarray  # [N, M] likewise. They do not use the time at which it came.
    observed_wait: np.ndarray  # [N]
    nodes: np.ndarray  # [N] that were observed
    labels: list[Label]
    unit: str | None

    @property
    def accuracy(self) -> float:
        """How often the likeliest node was right."""
        return _scores(self.node_probabilities.argmax(1), self.wait, self.mean_wait, self).accuracy

    def to_frame(self) -> pd.DataFrame:
        labels = np.array(self.labels, object)
        likeliest = {"likeliest_node": labels[self.node_probabilities.argmax(1)]}
        likeliest["probability"] = self.node_probabilities.max(1)
        observed = {"node": labels[self.nodes], "observed_wait": self.observed_wait}
        return pd.DataFrame(observed | {"median_wait": self.wait, "mean_wait": self.mean_wait} | likeliest)

    def _display(self) -> Display:
        scores = _scores(self.node_probabilities.argmax(1), self.wait, self.mean_wait, self)
        return Display(
            f"Predictions of {plural(len(self.wait), 'event')}", score_lines(scores, len(self.labels), self.unit)
        )


def score_lines(scores: Scores, num_nodes: int, unit: str | None) -> dict[str, str]:
    lines = {"Next node": f"right {scores.accuracy:.1%} of the time"} if num_nodes > 1 and scores.accuracy >= 0 else {}
    mean, root = (duration_text(error, unit) for error in (scores.time_mae, scores.time_rmse))
    return lines | {"Next wait": f"off by {mean} on average (root mean square {root})"}


def _scores(likeliest: np.ndarray, medians: np.ndarray, means: np.ndarray, truth: NextEvent) -> Scores:
    """The mean is the best guess for a squared error, and the median for an absolute one."""
    if not len(means):
        return Scores(math.nan, math.nan, math.nan)
    guesses = np.where(np.isfinite(medians), medians, means)
    squares = np.square(means - truth.observed_wait)
    right = likeliest == truth.nodes
    return Scores(float(right.mean()), math.sqrt(squares.mean()), float(np.abs(guesses - truth.observed_wait).mean()))


def next_event(model: Model, data: Events) -> NextEvent:
    """Predict each event from those before it, in one sweep. Of tied events, each is predicted from the rows before."""
    engine = engine_of(model)
    events = engine.prepare(require_events("data", data))
    if reason := obstacle(engine, events):
        raise ValueError(reason)
    require_memory("a probability for each event and node", 16 * len(events) * events.num_nodes, "use a shorter window")
    blocks = [(np.zeros(0), np.zeros(0), np.zeros((0, events.num_nodes))), *_predictions(engine, events)]
    return _result(events, *map(np.concatenate, zip(*blocks, strict=True)))


def obstacle(engine: EventEngine, events: EventRecord) -> str | None:
    """Why these events cannot be predicted."""
    if events.timeline.hidden:
        return "next_event does not take unobserved periods, across which a wait is not known; use a window with none"
    if len(engine.targets(events)) < len(events):
        return "the model gives no rate outside its region, so it cannot predict the events that lie there"
    return None


def prediction_scores(engine: EventEngine, events: EventRecord) -> Scores:
    """Without holding all the probabilities."""
    blocks = [(np.zeros(0),) * 3]
    blocks += [(medians, means, chances.argmax(1)) for medians, means, chances in _predictions(engine, events)]
    medians, means, likeliest = map(np.concatenate, zip(*blocks, strict=True))
    return _scores(likeliest, medians, means, _result(events, medians, means, np.zeros((0, 0))))


def _result(events: EventRecord, medians: np.ndarray, means: np.ndarray, chances: np.ndarray) -> NextEvent:
    is_first = np.diff(events.sequences, prepend=-1) > 0
    since = np.where(is_first, events.windows[events.sequences, 0], np.roll(events.times, 1))
    return NextEvent(medians, means, chances, events.times - since, events.nodes, events.labels, events.unit)


def _predictions(engine: EventEngine, events: EventRecord) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    background = None
    for spells in _quiet_spells(engine, events) if len(events) else ():
        if background is None:
            background = BaselineTable(None if spells.includes_baseline else engine.process.baseline, events)
        yield predicted(spells, background)


def _quiet_spells(engine: EventEngine | NetworkEngine, events: EventRecord) -> Iterator[QuietSpells]:
    """The one before each scored event, in order. Those of short sequences are gathered into one block."""
    if isinstance(engine, NetworkEngine):
        yield from engine.spells(events)
        return
    walks = engine.walks(events, 100 * float(np.diff(events.windows).max()))
    waiting: list[QuietSpells] = []
    entries = 0
    for walk, start in zip(walks, events.windows[:, 0], strict=True):
        walk.go_to(start)
        for spells in walk.spells():
            waiting.append(spells)
            entries += spells.entries
            if 2 * entries >= BLOCK_ENTRIES:
                yield waiting[0].followed_by(waiting[1:])
                waiting = []
                entries = 0
    if waiting:
        yield waiting[0].followed_by(waiting[1:])
