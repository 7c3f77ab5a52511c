"""Drawing all the times of a bin at once, with their order and their parents held.

One at a time, the events of a crowded bin block each other, and a burst can only creep. But the log density is linear
in the times. So the gaps between neighbours are independent exponentials, given that they fill the bin, and a gap's
rate is the summed decay of the links that span it.
"""

import math

import numpy as np

from ...ops.cpu.jit import helper, jit
from .ancestry import SPENT, EventRows
from .latent import EventBoxes
from .updates import accepts


@jit
def late_pulls(
    rows: EventRows, boxes: EventBoxes, excitation: np.ndarray, decay: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Draw each event's children after the window's end, and return their summed decays.

    Given those children, the end no longer bends the log density of a time. History gets none.
    """
    M = int(math.sqrt(len(decay)) + 0.5)
    pulls = np.zeros(len(rows.times))
    reach = SPENT / decay.min()
    wait = random.standard_exponential()
    for sequence in range(len(rows.windows)):
        for row in range(rows.offsets[sequence], rows.offsets[sequence + 1]):
            left = rows.windows[sequence, 2] - rows.times[row]
            if left > reach or boxes.intervals[boxes.events[row], 0] < rows.windows[sequence, 1]:
                continue
            for pair in range(rows.nodes[row], M * M, M):
                if decay[pair] * left < SPENT:
                    wait -= excitation[pair] * math.exp(-decay[pair] * left)
                if wait < 0.0:
                    pulls[row] += decay[pair] * (1 + random.poisson(-wait))
                    wait = random.standard_exponential()
    return pulls


@helper
def _fit_rates(rates: np.ndarray, room: float) -> None:
    """Add the constant with which the mean gaps about fill `room`. Any would be right, since their sum is fixed."""
    least = rates.min()
    for gap in range(len(rates)):
        rates[gap] = rates[gap] - least + 1.0 / room
    for _ in range(3):  # Newton's steps on one over the sum, which never overshoot
        total = squares = 0.0
        for rate in rates:
            total += 1.0 / rate
            squares += (1.0 / rate) ** 2
        step = max(total * (total / room - 1.0) / squares, 0.0)
        for gap in range(len(rates)):
            rates[gap] += step


@helper
def _redraw(
    times: np.ndarray, rates: np.ndarray, low: float, high: float, gaps: np.ndarray, random: np.random.Generator
) -> None:
    """Propose free exponentials, scaled to fill the room. `gaps` is scratch."""
    room = high - low
    _fit_rates(rates, room)
    old = new = total = 0.0
    before = low
    for gap in range(len(rates)):
        time = times[gap] if gap < len(times) else high
        old += rates[gap] * (time - before)
        before = time
        drawn = random.standard_exponential()
        new += drawn
        total += drawn / rates[gap]
        gaps[gap] = total
    new *= room / total
    if not accepts(len(rates) * math.log(new / old) - (new - old), random):
        return
    before = low
    for gap in range(len(times)):
        gaps[gap] = low + gaps[gap] * (room / total)
        if not before < gaps[gap] < high:
            return  # by rounding
        before = gaps[gap]
    for gap in range(len(times)):
        times[gap] = gaps[gap]


@jit
def redraw_gaps(
    rows: EventRows, boxes: EventBoxes, decay: np.ndarray, pulls: np.ndarray, random: np.random.Generator
) -> None:
    """For each run of rows that share an interval. The rows must be sorted, and stay so. History stays where it is."""
    M = int(math.sqrt(len(decay)) + 0.5)
    times = rows.times
    intervals = boxes.intervals
    events = boxes.events
    slopes = pulls.copy()
    for row, parent in enumerate(rows.parents):
        if parent >= 0:
            pull = decay[rows.nodes[row] * M + rows.nodes[parent]]
            slopes[row] -= pull
            slopes[parent] += pull
    rates = np.empty(len(times) + 1)
    gaps = np.empty(len(times) + 1)
    for sequence in range(len(rows.windows)):
        begin = rows.offsets[sequence]
        end = rows.offsets[sequence + 1]
        stop = begin
        while stop < end:
            first = stop
            low = intervals[events[first], 0]
            high = intervals[events[first], 1]
            while stop < end and intervals[events[stop], 0] == low and intervals[events[stop], 1] == high:
                stop += 1
            size = stop - first
            if size < 2 or low < rows.windows[sequence, 1]:
                continue
            low = max(low, times[first - 1]) if first > begin else low
            high = min(high, times[stop]) if stop < end else high
            rates[0] = 0.0
            for gap in range(size):
                rates[gap + 1] = rates[gap] + slopes[first + gap]
            if high > low:
                _redraw(times[first:stop], rates[: size + 1], low, high, gaps, random)
