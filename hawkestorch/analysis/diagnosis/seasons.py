"""Which cycles, trend and step a baseline should have, judged while the excitation is only scaled."""

import math
from typing import NamedTuple

import numpy as np

from ...data.clock import Clock
from ...optimization.seasonal_shape import Shape, ShapeFitter
from ...parts.baselines import Baseline, Periodic, Seasonal
from ...parts.baselines.calendar import as_times
from ...support.display import joined_text, plural
from ..tables import rough_moment_text
from .fitted_model import FittedModel

CYCLES = {"day": "daily", "week": "weekly", "year": "yearly"}
_STEPS = {"day": (4, 8, 12, 24, 48, 96), "week": (7, 168, 336), "year": (4, 12, 26, 52)}
_USUAL = {"day": 24, "week": 7, "year": 12, "trend": 2}
_FEWEST_STEPS = 4
TRENDS = (1, 2, 4, 8)  # more terms swallow real clusters
_MOST_PANELS = 1_000_000
_SHORTEST_PIECE = 0.05  # of the events, on either side of a break
_EVENTS_IN_OWN_STEP = 10  # on average, before nodes get cycles of their own
_MOST_OWN_STEPS = 168


class Terms(NamedTuple):
    """The arguments of a `Seasonal` baseline. Breaks are in the model's time."""

    day: int = 0
    week: int = 0
    year: int = 0
    trend: int = 0
    breaks: tuple[float, ...] = ()
    by_node: str | None = None

    @staticmethod
    def of(baseline: Baseline) -> "Terms | None":
        """None if no `Seasonal` is the same."""
        if baseline.is_constant:
            return Terms()
        if type(baseline) is Seasonal:
            breaks = tuple(as_times(baseline.breaks, baseline.clock).tolist())
            return Terms(**baseline.steps, trend=baseline.trend, breaks=breaks, by_node=baseline.by_node)
        cycle = str(baseline.period)[:-1] if type(baseline) is Periodic else None
        return Terms(by_node=cycle).but(cycle, baseline.bins) if cycle in CYCLES else None

    def but(self, name: str, value: object) -> "Terms":
        """A week in hours holds the day as well."""
        terms = self._replace(**{name: value})  # type: ignore[arg-type]
        if terms.week > 7 and terms.day:
            terms = terms._replace(day=0) if name == "week" else terms._replace(week=7)
        return terms if terms.by_node is None or getattr(terms, terms.by_node) else terms._replace(by_node=None)

    @property
    def steady(self) -> "Terms":
        """The cycles alone."""
        return self._replace(trend=0, breaks=())

    @property
    def drifts(self) -> bool:
        return self != self.steady

    def joined(self, other: "Terms") -> "Terms":
        terms = self
        for name, value in other._asdict().items():
            terms = terms.but(name, value) if value else terms
        return terms

    def count(self, num_nodes: int) -> int:
        """Of parameters, beyond one level for each node."""
        steps = {name: max(getattr(self, name) - 1, 0) for name in CYCLES}
        own = steps.get(self.by_node or "", 0) * (num_nodes - 1)
        return sum(steps.values()) + own + self.trend + 2 * len(self.breaks)

    def price(self, num_nodes: int, num_events: float) -> float:
        """In log-likelihood. It is BIC's, but a cycle's steps beyond the first few pay only Hannan and Quinn's.

        The first decide whether there is a cycle at all. The rest refine it, and what they miss passes for triggering.
        """
        day, week, year = (min(getattr(self, name), _FEWEST_STEPS) for name in CYCLES)
        coarse = self._replace(day=day, week=week, year=year)
        log_events = math.log(max(num_events, 20))
        further = self.count(num_nodes) - coarse.count(num_nodes)
        return coarse.count(num_nodes) * log_events / 2 + further * math.log(log_events)

    def baseline(self, coefficients: np.ndarray | None = None) -> Seasonal | None:
        """None stands for a constant."""
        return Seasonal(*self, coefficients=coefficients) if any(self) else None

    def text(self, clock: Clock) -> str:
        parts = [
            f"a {word} cycle in {getattr(self, name)} steps{' for each node' * (name == self.by_node)}"
            for name, word in CYCLES.items()
            if getattr(self, name)
        ]
        parts += [f"a trend of {plural(self.trend, 'term')}"] * bool(self.trend)
        parts += [f"a step at {rough_moment_text(time, clock)}" for time in self.breaks]
        return f"a baseline with {joined_text(parts)}" if parts else "a constant baseline"

    def brief(self) -> str:
        parts = [f"{name} {getattr(self, name)}{' by node' * (name == self.by_node)}" for name in (*CYCLES, "trend")]
        parts = [part for part, value in zip(parts, self, strict=False) if value]
        return ", ".join(parts + ["step"] * len(self.breaks)) or "constant"

    def option(self) -> str:
        """In Python, and on the command line."""
        values = self._asdict() | {"breaks": [float(f"{time:.10g}") for time in self.breaks]}
        values = {name: value for name, value in values.items() if value}
        call = ", ".join(f"{name}={value!r}" for name, value in values.items())
        keys = " ".join(f"model.baseline.{name}={str(value).replace(' ', '')}" for name, value in values.items())
        return f"baseline=ht.baselines.Seasonal({call}) (model/baseline=seasonal {keys})"


class Seasons:
    """It looks at no more than `most_rows` rows, drawn at random.

    Those of the same data may share their `baselines`, each of which remembers its integral over the windows.
    """

    def __init__(self, fitted: FittedModel, most_rows: int, baselines: dict[Terms, Seasonal] | None = None) -> None:
        self.fitted = fitted
        self.baselines = {} if baselines is None else baselines
        self.fitter = ShapeFitter(fitted.split.thinned(most_rows))
        self.num_events = float(self.fitter.events.sum())
        self.span = float(np.ptp(fitted.watch.windows))
        self.resolution = 1.0 if fitted.is_in_bins else float(fitted.timeline.gaps().min(initial=math.inf))
        self._fits: dict[tuple[Terms, bool], Shape] = {}

    def choices(self, name: str) -> list[int]:
        """A cycle must repeat twice, and its steps must be no finer than the times are."""
        clock = self.fitted.clock
        if name == "trend":
            sizes = [terms for terms in TRENDS if self.span > 8 * terms * self.fitted.is_in_bins]
            return [] if self.fitted.opens_on_events else sizes
        if clock.unit is None:
            return []
        period = clock.length_of(f"{name}s")
        shortest = max(self.resolution * (1 - 1e-6), self.span / _MOST_PANELS)
        is_short = name == "week" and self.span < 4 * period  # which leaves too few of each hour
        return [
            steps
            for steps in _STEPS[name][: 1 if is_short else None]
            if self.span >= 2 * period and period / steps >= shortest
        ]

    def usual(self, name: str) -> int:
        """The choice nearest to hours, days or months; 0 if there is none."""
        return min(self.choices(name), key=lambda steps: abs(math.log(steps / _USUAL[name])), default=0)

    def may_be_own(self, steps: int) -> bool:
        is_enough = self.num_events >= _EVENTS_IN_OWN_STEP * steps * self.fitted.num_active
        return self.fitted.num_active > 1 and steps <= _MOST_OWN_STEPS and is_enough

    def likeliest_break(self) -> tuple[float, ...]:
        """Where one step in the rate of all events fits best, if there is any room for one."""
        if self.fitted.opens_on_events:
            return ()
        split = self.fitter.split
        order = np.argsort(split.times, kind="stable")
        times = np.ceil(split.times[order]) if split.is_in_bins else split.times[order]
        events = np.cumsum(split.counts[order]) / self.num_events
        edges = np.unique(split.watch.windows)
        starts, ends = (np.searchsorted(np.sort(side), edges[:-1], "right") for side in split.watch.windows.T)
        elapsed = np.interp(times, edges, np.append(0, np.cumsum((starts - ends) * np.diff(edges))))
        elapsed /= self.fitter.duration
        is_open = (np.diff(times, append=times[-1]) > 0) & (np.abs(elapsed - 0.5) < 0.5 - _SHORTEST_PIECE)
        places = np.flatnonzero(is_open)
        if not len(places):
            return ()
        events = events[places].clip(1e-12, 1 - 1e-12)
        elapsed = elapsed[places]
        place = places[
            np.argmax(events * np.log(events / elapsed) + (1 - events) * np.log((1 - events) / (1 - elapsed)))
        ]
        return (float(times[place] if split.is_in_bins else times[place : place + 2].mean()),)

    def fit(self, terms: Terms, is_added: bool = False) -> Shape:
        """As `ShapeFitter.fit`."""
        if (terms, is_added) not in self._fits:
            if terms not in self.baselines:
                self.baselines[terms] = Seasonal(*terms, window=self.fitted.watch.span)
                self.baselines[terms].attach_to(self.fitted.data.num_nodes)
            baseline = self.baselines[terms]
            for part in baseline, *baseline.calendars:
                part.clock = self.fitted.clock
            if terms.by_node is not None:
                self.fitter.fit_own_cycles(baseline)
            self._fits[terms, is_added] = self.fitter.fit(baseline, 0.1, is_added)
        return self._fits[terms, is_added]

    def price(self, terms: Terms) -> float:
        return terms.price(self.fitted.num_active, self.num_events)

    def _score(self, terms: Terms) -> float:
        return self.fit(terms).log_likelihood / self.fitted.inflation - self.price(terms)

    def best_terms(self, start: Terms) -> Terms:
        """Net of their price, changing one factor at a time."""
        best = start
        for name in CYCLES:
            shared = best._replace(by_node=None) if best.by_node == name else best
            options = [best, best.but(name, 0), self._walked(shared, name)]
            if self.choices(name) and self.may_be_own(self.choices(name)[0]):
                options.append(self._walked(best._replace(by_node=name), name))
            best = max(options, key=self._score)
        plain = best.steady
        stepped = plain._replace(breaks=self.likeliest_break())
        options = [best, plain, stepped, self._walked(plain, "trend")]
        if self._score(stepped) > self._score(plain):
            options.append(self._walked(stepped, "trend"))
        return max(options, key=self._score)

    def _walked(self, terms: Terms, name: str) -> Terms:
        """With the best size of one factor, going each way from its present or usual size while that helps."""
        sizes = [size for size in self.choices(name) if terms.by_node != name or self.may_be_own(size)]
        if not sizes:
            return terms.but(name, 0)
        first = 0 if terms.by_node == name else sizes.index(self.usual(name))
        first = sizes.index(getattr(terms, name)) if getattr(terms, name) in sizes else first
        best = terms.but(name, sizes[first])
        for way in sizes[first + 1 :], sizes[:first][::-1]:
            for size in way:
                if self._score(terms.but(name, size)) > self._score(best):
                    best = terms.but(name, size)
                elif name != "trend":  # whose terms can help only in pairs
                    break
        return best
