"""Silences that stand out from the data's own quiet spells. No model is used, since a model bends to explain them.

However bursty a process is, its longest gaps follow on from the next longest: they are the waits for its background.
A hole does not. It must be past an exponential tail of the other gaps, and unless that tail is plainly exponential,
the holes together must be more than even a power-law tail would give.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy

from ...data.clock import Clock
from ...data.clock_step import clock_step, usual_hours
from ...data.count_record import CountRecord
from ...data.periods import ALL_NODES, NO_PERIODS, Periods
from ...data.sequences import EventRecord
from ...data.shard import DataRecord

LEVEL = 0.005  # of the gaps of all nodes together, and of those of single nodes
_FEWEST_EVENTS = 20
_FEW_HOLES = 45
_LENIENCE = 4  # on that level for a power law, which no right model has
_TAIL = 48  # gaps that the holes are compared with
_HEAVIER = 1.5  # the scale of the longest gaps over that of the next, from which a tail may be heavy
_CLEARLY = 1.5  # times the longest gap that an exponential tail allows
_FEW_NODES = 10  # among more, some node's heavy tail looks exponential by chance
_HOURS = 24
_NEAR = 10  # events


def price_of_silence(data: DataRecord) -> float:
    """In log-likelihood: BIC's for its two ends, and enough more that one fit in a hundred gains it by chance."""
    return math.log(100 * max(data.timeline.totals(data.num_nodes).sum(), 1))


def likely_holes(data: DataRecord) -> list[Periods]:
    """No, one or two sets. The second adds those that are so many, like nights, that a cycle may explain them."""
    step = 1.0 if isinstance(data, CountRecord) else clock_step(data.timeline)
    rows = data.cells if isinstance(data, CountRecord) else data
    few, all_of_them = (_holes_in(rows, step, price_of_silence(data), most) for most in (_FEW_HOLES, len(rows)))
    return [few] * bool(few) + [all_of_them] * (len(all_of_them) > len(few))


def _holes_in(rows: EventRecord, step: float, price: float, most: int) -> Periods:
    """First of all nodes, and then of each in the time that is left."""
    sizes = rows.columns["counts"][rows.scored] if "counts" in rows.columns else np.ones(len(rows))
    sequences = rows.sequences
    times = rows.times

    def holes_of(node: int, own: np.ndarray, known: Periods, level: float) -> Periods:
        gaps = _gaps_between(sequences[own], times[own], rows.windows, step, node)
        owners, pieces = known.outside(gaps)
        lengths = np.bincount(owners, elapsed(pieces.ends) - elapsed(pieces.starts), len(gaps)) + step
        is_hole = np.zeros(len(gaps), bool)
        while True:  # a vast hole lengthens the mean wait, and so hides the others
            wait = lengths[~is_hole].sum() / sizes[own].sum()
            found = _standing_out(lengths, price * wait + step, level, most)
            if is_hole[found].all():
                break
            is_hole[found] = True
        if "counts" in rows.columns:
            holes = gaps[is_hole]
            return holes[_rates_beside(holes, times[own], sizes[own]) * known.time_outside(holes) > price]
        return _clear_of_events(gaps[is_hole], rows, wait) if not step and is_hole.any() else gaps[is_hole]

    if len(rows) < _FEWEST_EVENTS:
        return NO_PERIODS
    elapsed = _even_clock(rows, step)
    hidden = rows.timeline.hidden
    holes = [holes_of(ALL_NODES, np.arange(len(rows)), hidden, LEVEL)]
    known = Periods.joined([hidden, *holes]).merged()
    order = np.argsort(rows.nodes, kind="stable")
    by_node = np.split(order, np.cumsum(np.bincount(rows.nodes))[:-1]) if rows.num_nodes > 1 else []
    busy = {node: own for node, own in enumerate(by_node) if len(own) >= max(_FEWEST_EVENTS, rows.num_sequences)}
    holes += [holes_of(node, own, known, LEVEL / len(busy)) for node, own in busy.items()]
    return Periods.joined(holes).merged()


def _even_clock(rows: EventRecord, step: float) -> Callable[[np.ndarray], np.ndarray]:
    """On which every hour of the day has as many events, so that a quiet night is short. A closed one stays long."""
    day = math.inf if rows.unit is None else rows.clock.length_of("days")
    has_days = rows.end - rows.start >= 3 * day and len(rows) >= 10 * _HOURS and step <= day / _HOURS
    if not has_days or (rows.hours is None and usual_hours(rows) is not None):
        return lambda times: times
    counts, edges = np.histogram(rows.times % day, _HOURS, (0, day))
    passed = day * np.append(0, np.cumsum(counts + 1) / (len(rows) + _HOURS))
    return lambda times: times - times % day + np.interp(times % day, edges, passed)


def _gaps_between(sequences: np.ndarray, times: np.ndarray, windows: np.ndarray, step: float, node: int) -> Periods:
    """And before each sequence's first time and after its last. A time on a grid stands for a whole step."""
    lows, highs = (np.searchsorted(sequences, np.arange(len(windows)), side) for side in ("left", "right"))
    starts = np.insert(times + step, lows, windows[:, 0])
    ends = np.insert(times, highs, windows[:, 1])
    gaps = Periods.of(np.insert(sequences, lows, np.arange(len(windows))), node, starts, ends)
    return gaps[gaps.lengths > -step / 2]


def _standing_out(lengths: np.ndarray, shortest: float, level: float, most: int) -> np.ndarray:
    """The places of as many of the longest as do, up to `most`."""
    if not (lengths > shortest).any() or np.count_nonzero(lengths > 0) < _FEWEST_EVENTS // 2:
        return np.zeros(0, np.int64)
    order = np.argsort(-lengths)[: np.count_nonzero(lengths > 0)]
    ranked = lengths[order]
    size = min(_TAIL, len(ranked) // 2)
    skipped = size // 4  # which may be holes that are too short to tell
    for count in range(min(most, int(np.count_nonzero(ranked > shortest)), len(ranked) - size - 1), 0, -1):
        rest = ranked[count:]
        scale = _tail_scale(rest, skipped, size - skipped)
        longest = rest[skipped] + scale * math.log(skipped / level)
        if ranked[count - 1] <= longest:
            continue
        is_clear = _tail_scale(rest, 0, skipped) < _HEAVIER * scale and ranked[count - 1] > _CLEARLY * longest
        chance = min(_chance_under_a_power_law(ranked, count + more) for more in (0, skipped // 2))
        if (is_clear and level >= LEVEL / _FEW_NODES) or chance < _LENIENCE * level:
            return order[:count]
    return order[:0]


def _tail_scale(ranked: np.ndarray, first: int, count: int) -> float:
    """In an exponential tail, the spacings times their ranks are independent, and this is their mean."""
    spacings = -np.diff(ranked[first : first + count + 1])
    return float(np.mean(spacings * np.arange(first + 1, first + 1 + len(spacings))))


def _chance_under_a_power_law(ranked: np.ndarray, count: int) -> float:
    """That the `count` longest are so far past the rest. A power law's logarithm has an exponential tail."""
    size = min(max(_TAIL // 2, 3 * count), len(ranked) - count - 1)
    logs = np.log(ranked[: count + size + 1])
    ratio = _tail_scale(logs, 0, count) / max(_tail_scale(logs, count, size), 1e-300)
    return float(scipy.stats.f.sf(ratio, 2 * count, 2 * size))


def _rates_beside(gaps: Periods, bins: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Of the nearest few counted events, on the quieter side. An outbreak fades into its empty bins."""
    running = np.append(0, np.cumsum(sizes))
    before = running[np.searchsorted(bins, gaps.starts)]
    first, last = (bins[np.searchsorted(running, before + away).clip(1, len(bins)) - 1] for away in (-_NEAR, _NEAR))
    earlier = (before - running[np.searchsorted(bins, first)]) / (gaps.starts - first).clip(1)
    later = (running[np.searchsorted(bins, last, "right")] - before) / (last + 1 - gaps.ends).clip(1)
    return np.minimum(np.where(before > 0, earlier, np.inf), np.where(before < running[-1], later, np.inf))


def _clear_of_events(gaps: Periods, rows: EventRecord, wait: float) -> Periods:
    """With round edges just inside the events, which a user can type. Edges of the windows stay."""
    second = _second_of(rows.clock)
    digits = -math.floor(math.log10(wait / second / 100))
    digits = digits if rows.origin is None else min(max(digits, 0), 6)
    starts = np.round(gaps.starts / second + 10.0**-digits, digits) * second
    ends = np.round(gaps.ends / second - 10.0**-digits, digits) * second
    windows = rows.windows[gaps.sequences]
    is_first = (gaps.starts == windows[:, 0]) & ~_has_event_at(rows, gaps.sequences, gaps.starts)
    starts = np.where(is_first, gaps.starts, starts)
    return Periods(gaps.sequences, gaps.nodes, starts, np.where(gaps.ends == windows[:, 1], gaps.ends, ends))


def _second_of(clock: Clock) -> float:
    """Or 1, where times are plain numbers."""
    return 1.0 if clock.origin is None else clock.length_of("seconds")


def _has_event_at(rows: EventRecord, sequences: np.ndarray, times: np.ndarray) -> np.ndarray:
    timeline = rows.timeline
    return timeline.search(sequences, np.nextafter(times, np.inf)) > timeline.search(sequences, times)
