"""The futures of states that were carried along, by a stream or a backtest."""

from collections.abc import Sequence

import numpy as np

from .branching import Simulator
from .decaying import DecayingState, PendingOffspring
from .futures import BranchingFutures, Futures
from .recent_events import RecentEvents
from .states import EventState
from .thinning import ThinningFutures, ThinningSimulator

EventSimulator = Simulator | ThinningSimulator


def futures_from(simulator: EventSimulator, states: Sequence[EventState], horizon: float) -> Futures:
    """From a state for each sequence, all at the same time. They may go on afterwards."""
    if isinstance(simulator, ThinningSimulator):
        return ThinningFutures(simulator, [state.copy() for state in states], horizon)
    now = states[0].now
    decaying = [state for state in states if isinstance(state, DecayingState)]
    if not decaying:
        recent = [state.copy() for state in states if isinstance(state, RecentEvents)]
        return BranchingFutures(simulator, recent, np.full(len(recent), now), horizon)
    # Sequences add up, so their states are summed and the paths are drawn once.
    decay = decaying[0].decay
    pending = PendingOffspring(sum(state.heights for state in decaying) / decay, decay)
    simulator.backgrounds = len(decaying)
    return BranchingFutures(simulator, [pending], np.array([now]), horizon)
