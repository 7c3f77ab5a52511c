"""What the times themselves show of the clock: its step, and the hours of the day in which it is never read."""

import numpy as np

from .hours import DAY, Hours, wall_seconds
from .sequences import EventRecord
from .timeline import Timeline

_FEWEST_GAPS = 30
_OFF_GRID = 0.02  # of a step, by which times that were written with few digits may miss it
_LATEST_ROWS = 100_000
_SHORTEST_CLOSURE = 2 * 3600  # seconds
_ROUND = 300  # seconds


def clock_step(timeline: Timeline) -> float:
    """The step of the grid on which the times lie; 0 if no gap is short enough to show one."""
    gaps = np.sort(timeline.gaps())
    if len(gaps) < _FEWEST_GAPS:
        return 0.0
    step = float(np.median(gaps[gaps < 1.5 * gaps[0]]))
    multiples = gaps[: max(_FEWEST_GAPS, len(gaps) // 2)] / step
    multiples = multiples[multiples < 1e6]
    is_on_grid = len(multiples) >= _FEWEST_GAPS and np.abs(multiples - multiples.round()).max() < _OFF_GRID
    return step if is_on_grid else 0.0


def usual_hours(events: EventRecord) -> Hours | None:
    """Of dated events that keep clear of the same hours every day, by more than chance would."""
    if events.origin is None:
        return None
    seconds = wall_seconds(events.clock, events.timeline.times[-_LATEST_ROWS:])
    times_of_day = np.unique(seconds % DAY)
    if len(times_of_day) < _FEWEST_GAPS or len(np.unique(seconds // DAY)) < 3:
        return None
    closures = np.diff(times_of_day, append=times_of_day[0] + DAY)
    longest = int(closures.argmax())
    trials = len(np.unique(seconds // 3600))  # the events of one hour may be a single burst
    if closures[longest] < _SHORTEST_CLOSURE or trials * (1 - closures[longest] / DAY) ** (trials - 1) > 1e-3:
        return None
    opens = int(np.roll(times_of_day, -1)[longest] // _ROUND * _ROUND)
    closes = int(times_of_day[longest] // _ROUND + 1) * _ROUND
    return Hours(((opens, closes + DAY * (closes < opens)),), events.clock)
