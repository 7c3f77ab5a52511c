"""When the next event will come, and on which node.

With S(s) the chance of no event for a wait s, the node's probability is ∫ rate_p(s) · S(s) ds. That is summed by the
trapezoid rule in log s, which is exact to about ten digits for smooth rates, at every time scale alike. A
baseline with steps leaves about three.
"""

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
from ...models.model import Model, engine_of
from ...parts.inversion import solve_rising
from ...parts.kernels import Spline
from ...support.display import Display, Displayed, plural
from ...support.memory import require_memory
from ..tables import duration_text
from .waiting_law import Background, Quiet, quiet_spells

_STEP = 0.4  # in log s
_SHORTEST = 1e-5  # of the quickest time scale
_LONGEST = 40  # times the slowest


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
    if isinstance(engine.process.kernel, Spline) or engine.process.response is not None:
        return "next_event does not take a Spline or inhibition; ht.forecast gives draws of the next wait"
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
    if len(events):
        background = Background(engine.process.baseline, events)
        for quiet in quiet_spells(engine, events):
            yield _predicted(quiet, background)


def _predicted(quiet: Quiet, background: Background) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Medians, means and `[n, M]` probabilities."""
    quickest = min(quiet.quickest(), 1 / max(background.highest, 1e-300))
    slowest = max(min(1 / background.mean, 1e100) if background.mean else quiet.slowest(), quickest)
    step = _STEP if background.is_constant else _STEP / 2
    places = np.arange(math.floor(math.log(_SHORTEST * quickest) / step), math.log(_LONGEST * slowest) / step + 1)
    waits = np.exp(step * places)
    widths = step * waits
    widths[0] /= -math.expm1(-step)  # it stands for all shorter waits too

    passed = quiet.integrals(waits) + background.integrals(quiet.since[:, None], waits)
    survival = np.exp(-passed)
    never = survival[:, -1:]
    excited = quiet.weighted_rates(waits, survival * widths)
    rest = (1 - never - excited.sum(1, keepdims=True)).clip(0)
    chances = excited + rest * background.shares(quiet.since, waits, passed)
    with np.errstate(invalid="ignore", divide="ignore"):
        chances = np.nan_to_num(chances / chances.sum(1, keepdims=True), nan=1 / chances.shape[1])
        means = np.nan_to_num((survival - never) @ widths / (1 - never[:, 0]), nan=np.inf)
    return _medians(quiet, background, waits, passed), means, chances


def _medians(quiet: Quiet, background: Background, waits: np.ndarray, passed: np.ndarray) -> np.ndarray:
    medians = np.full(len(passed), np.inf)
    rows = np.flatnonzero(passed[:, -1] > math.log(2))
    above = (passed[rows] > math.log(2)).argmax(1)
    low = np.append(0, waits)[above]
    high = waits[above]

    def excess(lags: np.ndarray, own: np.ndarray) -> np.ndarray:
        integrals = quiet.integral_at(rows[own], lags) + background.integrals(quiet.since[rows[own]], lags)
        return integrals - math.log(2)

    def slope(lags: np.ndarray, own: np.ndarray) -> np.ndarray:
        return quiet.rate_at(rows[own], lags) + background.rate_at(quiet.since[rows[own]] + lags)

    medians[rows] = solve_rising(excess, slope, (low + high) / 2, low, high)
    return medians
