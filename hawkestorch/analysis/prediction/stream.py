"""Events as they arrive."""

import copy
import math

import numpy as np
from numpy.typing import ArrayLike

from ...data.argument_types import Length, Moment, Moments, Seed
from ...data.described import Described
from ...data.shard import Data
from ...data.views import view_of
from ...models.model import Model, engine_of
from ...parts.marks import MarkLaw
from ...simulation.branching import MAX_EVENTS, generator
from ...simulation.states import Arrays
from ...support.display import Display, Displayed, plural
from .count_feed import CountFeed
from .event_feed import EventFeed
from .forecasting import Forecast, mean_unless_it_explodes, new_paths
from .rolling import in_model_time


class Stream(Described, Displayed):
    """A model that follows one sequence as it unfolds. It keeps only what still matters, so its cost never grows.

    That is a few sums for exponentials and counts, and the events within reach for a spline or a kernel of your own. It
    holds its own copy of the model, and counts time as the model does. `ht.save` and `ht.load` take it.

    Args:
        history: what came before. It excites but is not scored, and the stream begins at its end, or else at 0.
    """

    def __init__(self, model: Model, history: Data | None = None) -> None:
        engine_of(model)
        self.model = copy.deepcopy(model).cpu().double()
        engine = self.model.engine
        past = engine.prepare(engine.no_history() if history is None else history, "history")
        engine.process.describe(past.given_labels, past.clock)
        self._feed = (CountFeed if engine.process.kernel.is_in_bins else EventFeed)(engine, past)
        self.num_nodes = model.num_nodes
        self._labels = past.given_labels
        self._clock = past.clock

    @property
    def end(self) -> float:
        """The time that it has reached; for counts, one past the last bin."""
        return self._feed.end

    @property
    def log_likelihood(self) -> float:
        """Of all that the updates have brought, up to `end`."""
        return self._feed.log_likelihood

    def update(
        self,
        times: Moments | Data,
        nodes: ArrayLike | None = None,
        *,
        marks: ArrayLike | None = None,
        jumps: ArrayLike | None = None,
        end: Moment | None = None,
    ) -> None:
        """Take one event or many. They may begin at the last one's time; earlier ones are refused, and change nothing.

        Args:
            times: numbers or dates, in any order; or `Events` or `Counts`. For counts they are each event's bin, or
                with no `nodes` a table `[bins, M]` of the next bins' counts.
            nodes: positions, or labels as text. They may be left out if there is one node.
            marks, jumps: as in `Events`, if the model uses them. For counts, a mark is 1 for a flagged event.
            end: a later time until which nothing more happened.
        """
        self._feed.update(times, nodes, marks, jumps, end)

    def intensity(self, at: Moments | None = None) -> np.ndarray:
        """`[len(at), M]`: the rates at times from `end` on, if nothing happens until then. By default, just after."""
        return self._feed.rates(at)

    def forecast(
        self,
        horizon: Length,
        *,
        paths: int = 1000,
        seed: Seed = None,
        max_events: int = MAX_EVENTS,
        marks: MarkLaw | None = None,
    ) -> Forecast:
        """From `end`, as `ht.forecast` gives it. A model with a mark effect that was never fitted needs `marks`."""
        present = self._feed.present()
        horizon = in_model_time(horizon, self.model.process, view_of(present))
        if math.isinf(horizon):
            self.model.process.whole_branching("final size").require_stable("final size")
        drawn = new_paths(paths, self.num_nodes, max_events, generator(seed))
        futures = self._feed.futures(horizon, marks)
        mean = mean_unless_it_explodes(futures, paths, max_events)
        drawn.add(futures, paths)
        drawn.draw_later_waits()
        return Forecast(drawn, mean, present, horizon, self._feed.seen.copy())

    def _display(self) -> Display:
        facts = {"Reached": f"{self.end:.10g}", "Log-likelihood": f"{self.log_likelihood:,.3f}"}
        facts["Rate of all nodes"] = f"{self.intensity().sum():.4g}"
        return Display(f"Stream of {type(self.model).__name__}, after {plural(self._feed.seen.sum(), 'event')}", facts)


def arrays_of(stream: Stream) -> Arrays:
    """Its state, for a file."""
    return stream._feed.arrays()


def restored(model: Model, arrays: Arrays) -> Stream:
    stream = Stream(model)
    stream._feed.restore(arrays)
    return stream
