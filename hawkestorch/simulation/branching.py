"""Exact simulation: draw the events that have no simulated parent, then all their descendants."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch

from ..data.argument_types import Seed
from ..data.periods import NO_PERIODS
from ..data.sequences import EventRecord
from ..data.timeline import Timeline, just_after
from ..ops.cpu.simulation import branching
from ..parts.cascade import Branching
from ..parts.kernels.exponential import Exponential
from ..parts.process import Process
from ..support.arguments import as_count
from ..support.memory import require_memory
from ..support.threads import side_by_side
from .decaying import PendingOffspring
from .recent_events import RecentEvents

MAX_EVENTS = 100_000_000
BACKGROUND = -1  # in `Events.causes`
INITIAL = -2
_GROUP = 1 << 15  # background events whose families are grown and sorted together
_DRAWS = 1 << 14  # random numbers are drawn this many at a time
_CROWDED = 8  # background events in a stretch that is searched for the first

Past = PendingOffspring | RecentEvents
StateOf = Callable[[EventRecord], Past]  # as `EventEngine.state`
Columns = dict[str, np.ndarray]
Drawn = tuple[np.ndarray, np.ndarray, np.ndarray]  # times, nodes and path numbers (or causes, or none), in no order


class TooManyEvents(ValueError):
    pass


def generator(seed: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ValueError(f"seed must be a whole number from 0, a NumPy generator or None; got {seed!r}") from None


class Simulator:
    """A process laid out for drawing, with exponential kernels. `weight` is that of an average event."""

    backgrounds = 1  # in each path: more for the sum of several sequences, and none for a cascade alone
    unobserved = NO_PERIODS  # in which `Generations` lets nothing happen
    has_whole_cascades = True  # its paths hold every descendant
    needs_parents = False  # where a child falls depends on what its parent carries, so offspring cannot be summed

    def __init__(self, process: Process, state_of: StateOf, weight: float = 1.0) -> None:
        self.process = process
        self.state_of = state_of
        self.weight = weight
        self.single = process.num_nodes == 1
        self.per_pair = process.kernel.per_pair
        self.has_exact_mean = isinstance(process.kernel, Exponential) and process.baseline.is_constant
        left, right = process.mean_factors(weight)
        if self.per_pair and right is not None:
            left = np.einsum("prk,qr->pqk", left, right)
            right = None
        self.left = left
        self.right = right
        by_source = left.transpose(1, 0, 2) if right is None else right[:, :, None] * left.sum(0)
        self.channels = branching.choices(by_source.reshape(len(by_source), -1))
        self.targets = branching.choices(np.zeros((1, 1)) if right is None else left.reshape(len(left), -1).T)
        if isinstance(process.kernel, Exponential):
            self.decay = process.kernel.decays().detach().double().cpu().numpy().copy()
            self.delays = 1 / np.ascontiguousarray(
                self.decay.transpose(1, 0, 2) if self.per_pair else self.decay[None, None]
            )

    def restart(self, seed: Seed, max_events: int) -> None:
        self.random = generator(seed)
        self.limit = as_count("max_events", max_events, 1, 2**32 - 2)

    @cached_property
    def spectral_radius(self) -> float:
        return Branching(self.left.sum(2), self.right).spectral_radius()

    def offspring_of(self, past: Past) -> np.ndarray:
        """`[M]`: all the direct offspring that it has still to produce."""
        assert isinstance(past, PendingOffspring)
        return past.offspring.sum(1)

    def paths(self, start: float, end: float, state: Past | None, count: int) -> Drawn:
        times, nodes, _ = self._roots(start, end, state, count)
        paths = self.random.integers(count, size=len(times), dtype=np.int32)
        return self._descend((times, nodes, paths), end, self.random, {}, inherit=True)

    def one_path(self, history: EventRecord, end: float) -> Columns:
        """Sorted times, nodes and causes. Families are independent, so groups of them grow side by side, each with its
        own random stream. The groups do not depend on the number of threads, so neither does the result.
        """
        state = self.state_of(history) if len(history.timeline) else None
        times, nodes, cells = self._roots(history.end, end, state, 1)
        background = times[: len(times) - len(cells)]
        causes = np.zeros(0, np.int32) if self.single else self._causes_of_roots(len(times), cells, state)
        sizes: dict[int, int] = {}
        bits = 16 if self.process.num_nodes < 1 << 15 else 32
        threads = torch.get_num_threads()
        count = min(1 + len(times) // _GROUP, 64)
        count += count % 2 * (count > 1)
        roots = zip(
            np.array_split(times, count), np.array_split(nodes, count), np.array_split(causes, count), strict=True
        )
        groups = list(zip(roots, self.random.spawn(count), strict=True))

        def grow(group: tuple[Drawn, np.random.Generator]) -> tuple[np.ndarray, ...]:
            own, random = group
            times, nodes, causes = self._descend(own, end, random, sizes, inherit=False)
            return _sorted(times, nodes if self.single else _paired(nodes, causes, bits), self.single)

        grown = [each for low in range(0, count, threads) for each in side_by_side(grow, groups[low : low + threads])]
        times = np.concatenate([each[0] for each in grown])
        if self.single:  # the times are sorted alone, which is far quicker, and the background is found among them
            times.sort(kind="stable")  # a merge of the sorted runs
            causes = np.zeros(len(times), np.int8)
            branching.mark_among(times, np.sort(background, kind="stable"), BACKGROUND, causes)
            return {"times": times, "nodes": np.zeros(len(times), np.int32), "causes": causes}
        order = np.argsort(times, kind="stable")
        pairs = np.concatenate([each[1] for each in grown])[order]
        return {
            "times": times[order],
            "nodes": pairs & (1 << bits) - 1,
            "causes": np.right_shift(pairs, bits, out=pairs),
        }

    def _causes_of_roots(self, size: int, cells: np.ndarray, state: Past | None) -> np.ndarray:
        """The background, then the sources in the history of the children that came from these cells of the state."""
        causes = np.full(size, BACKGROUND, np.int32)
        if state is None:
            return causes
        assert isinstance(state, PendingOffspring)
        children = causes[size - len(cells) :]
        num_nodes, width = state.offspring.shape
        if state.by_source is None:  # with a decay for each pair
            children[:] = cells % width // (width // num_nodes)
            return causes
        for cell in np.unique(cells):
            target, k = divmod(cell, width)
            links = self.left[target, :, k] if self.right is None else self.right @ self.left[target, :, k]
            pending = links * state.by_source[:, k]
            low, high = np.searchsorted(cells, [cell, cell + 1])
            children[low:high] = self.random.choice(len(pending), high - low, p=pending / pending.sum())
        return causes

    def _roots(self, start: float, end: float, state: Past | None, count: int) -> Drawn:
        """Background events, then the history's children, for `count` paths; and the children's places in the state."""
        times, nodes = self._background(start, end, count)
        cells = np.zeros(0, np.int32)
        if state is not None:
            lags, targets, cells = self._children_of(state, 0, end - start, count)
            times = np.concatenate([times, start + lags])
            nodes = np.concatenate([nodes, targets])
        return times.clip(np.nextafter(start, end), end, out=times), nodes, cells

    def _background(self, start: float, end: float, count: int) -> tuple[np.ndarray, np.ndarray]:
        baseline = self.process.baseline
        if not self.backgrounds:
            return np.zeros(0), np.zeros(0, np.int32)
        nodes = self.repeats(count * self.backgrounds * baseline.expected_counts(start, end))
        return baseline.draw_times(start, end, nodes, self.random)

    def _children_of(self, past: Past, after: float, until: float, count: int) -> Drawn:
        """The lags since the history's end, the nodes and the places in the state of its children between two lags.

        Delays are exponential, so the children arrive as if their parents had just happened.
        """
        assert isinstance(past, PendingOffspring)
        pending = past.offspring
        decay = np.broadcast_to(past.decay, pending.shape).ravel()
        within = -np.expm1(-decay * (until - after))
        cells = self.repeats(count * pending.ravel() * np.exp(-decay * after) * within)
        lags = after - np.log1p(-self.random.random(len(cells)) * within[cells]) / decay[cells]
        return lags, cells // np.int32(pending.shape[1]), cells

    def first_lags(self, state: Past, ends: np.ndarray, spans: np.ndarray, count: int) -> np.ndarray:
        """For paths with no event so far, the lag of their first in some `spans` of lags since the sequences' `ends`.

        It has no simulated parent, so such events are drawn over ever longer stretches until every path has one.
        """
        baseline = self.process.baseline
        distinct, copies = np.unique(ends, return_counts=True)
        firsts = np.full(count, np.inf)
        remaining = iter(spans.tolist())
        after, longest = next(remaining, (0.0, 0.0))
        while len(waiting := np.flatnonzero(np.isinf(firsts))) and after < longest:
            until = min(4 * after, longest)
            while copies @ [baseline.expected_counts(end + after, end + until).sum() for end in distinct] > _CROWDED:
                until = (after + until) / 2
            drawn = [self._children_of(state, after, until, len(waiting))[0]]
            for end, copy in zip(distinct, copies, strict=True):
                drawn.append(self._background(end + after, end + until, copy * len(waiting))[0] - end)
            lags = np.concatenate(drawn).clip(np.nextafter(after, until))
            np.minimum.at(firsts, waiting[self.random.integers(len(waiting), size=len(lags))], lags)
            after, longest = (until, longest) if until < longest else next(remaining, (0.0, 0.0))
        return firsts

    def repeats(self, means: np.ndarray, spare: int = 1) -> np.ndarray:
        """Each index, a Poisson number of times. `spare` loosens the limit, for draws of which many will be dropped."""
        counts = self.random.poisson(means.clip(max=2.0**40))
        if counts.sum() > min(spare * self.limit, max(self.limit, MAX_EVENTS)):
            raise self._too_many()
        return np.arange(len(means), dtype=np.int32).repeat(counts)

    def _descend(
        self, events: Drawn, end: float, random: np.random.Generator, sizes: dict[int, int], inherit: bool
    ) -> Drawn:
        """`sizes` is shared by the groups of one simulation, so that the limit holds for their sum.

        With `inherit` a child takes its parent's path number, and otherwise its parent's node as its cause.
        """
        done = 0
        size = len(events[0])
        used = 0.0
        choices = 2 if self.right is not None else int(self.left.size > 1)
        while done < size:
            draws = min(2 * (size - done) + 16, _DRAWS)
            if size + draws > len(events[0]):
                room = min(4 * size, self.limit) + draws  # pages are only touched as they fill
                self._require_memory(16 * room)
                events = _grown(events[0][:size], room), _grown(events[1][:size], room), _grown(events[2][:size], room)
            exponentials = random.standard_exponential((2, draws))
            uniforms = random.random((choices, draws))
            done, size, used = branching.descend(
                events, done, size, used, self.channels, self.targets, self.delays, end, exponentials, uniforms, inherit
            )
            sizes[id(random)] = size
            if sum(list(sizes.values())) > self.limit:
                raise self._too_many()
        return events[0][:size], events[1][:size], events[2][:size]

    def _require_memory(self, size: float) -> None:
        try:
            require_memory("that many simulated events", size, "lower max_events, or simulate a shorter time")
        except ValueError as error:
            radius = self.spectral_radius
            raise ValueError(f"{_explosive(radius)}: {error}" if radius >= 1 else str(error)) from None

    def _too_many(self) -> TooManyEvents:
        return too_many(self.limit, self.spectral_radius)


def _explosive(radius: float) -> str:
    return f"the model is explosive (spectral radius {radius:.3g})"


def too_many(limit: int, radius: float) -> TooManyEvents:
    cause = "the window is long or the paths are many"
    if radius >= 1:
        cause = f"{_explosive(radius)}, so the number of events explodes"
    return TooManyEvents(
        f"the simulation passed its limit of {limit:,} events because {cause}; shorten it or raise max_events"
    )


def _paired(nodes: np.ndarray, causes: np.ndarray, bits: int) -> np.ndarray:
    """Each node and its cause as one integer, so that a sort moves them together. It may overwrite `causes`."""
    pairs = causes.astype(f"int{2 * bits}", copy=False)
    pairs <<= bits
    pairs |= nodes
    return pairs


def _grown(values: np.ndarray, room: int) -> np.ndarray:
    grown = np.empty(room if len(values) else 0, values.dtype)
    grown[: len(values)] = values
    return grown


def _sorted(times: np.ndarray, nodes: np.ndarray, single: bool) -> tuple[np.ndarray, ...]:
    if single or not len(times) or (start := times.min()) == (end := times.max()):
        times.sort()
        return times, nodes
    out = np.empty_like(times), np.empty_like(nodes)
    if branching.sort_by_buckets(times, nodes, start, end, out):
        return out
    order = np.argsort(times)
    return times[order], nodes[order]


def continued(history: EventRecord, columns: Columns, end: float) -> EventRecord:
    """One sequence, with a simulated future up to `end`."""
    past = history.timeline
    start = history.end
    if len(past):
        known = {"times": past.times, "nodes": past.nodes} | history.columns
        for name, values in columns.items():  # a history need not say where its events came from, nor constant jumps
            before = known[name] if name in known else np.full((len(past), *values.shape[1:]), -1, values.dtype)
            columns[name] = np.concatenate([before, values])
    if len(past) and past.times[-1] == start:  # an event on the very end of the history must stay history
        start = just_after(start)
    times = columns.pop("times")
    nodes = columns.pop("nodes")
    window = np.array([[start], [max(start, end)]])
    timeline = Timeline(times, nodes, np.array([0, len(times)]), window[0], window[1], unobserved=past.unobserved)
    return replace(history, timeline=timeline, columns=columns, opened=history.openings, hours=None)
