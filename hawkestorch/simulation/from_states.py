"""The futures of states that were carried along, by a stream or a backtest."""

from collections.abc import Sequence

import numpy as np

from ..data.periods import NO_PERIODS, Periods
from .branching import Simulator
from .decaying import DecayingState, PendingOffspring
from .futures import BranchingFutures, Futures
from .recent_events import RecentEvents
from .renewal import RenewalFutures, RenewalSimulator
from .states import EventState
from .thinning import ThinningFutures, ThinningSimulator

EventSimulator = Simulator | ThinningSimulator | RenewalSimulator


def futures_from(
    simulator: EventSimulator, states: Sequence[EventState], horizon: float, unobserved: Periods = NO_PERIODS
) -> Futures:
    """From a state for each sequence, all at the same time. They may go on afterwards."""
    futures = _futures_of(simulator, states, horizon, may_add_up=not unobserved)
    if unobserved:
        futures.leave_out(unobserved)
    return futures


def _futures_of(simulator: EventSimulator, states: Sequence[EventState], horizon: float, may_add_up: bool) -> Futures:
    if isinstance(simulator, ThinningSimulator):
        return ThinningFutures(simulator, [state.copy() for state in states], horizon)
    if isinstance(simulator, RenewalSimulator):
        return RenewalFutures([state.copy() for state in states], horizon)
    now = states[0].now
    decaying = [state for state in states if isinstance(state, DecayingState)]
    if not decaying:
        recent = [state.copy() for state in states if isinstance(state, RecentEvents)]
        return BranchingFutures(simulator, recent, np.full(len(recent), now), horizon)
    # Sequences add up, so their states are summed and the paths are drawn once.
    decay = decaying[0].decay
    groups = [decaying] if may_add_up else [[state] for state in decaying]
    pending = [PendingOffspring(sum(state.heights for state in group) / decay, decay) for group in groups]
    simulator.backgrounds = len(groups[0])
    return BranchingFutures(simulator, pending, np.full(len(groups), now), horizon)
