"""The one message a pass needs between ranks: each part's summary."""

import torch
import torch.distributed as distributed
from torch import Tensor

from .scan import State


def state_before(mine: State, decay: Tensor) -> State:
    """Gather every rank's summary and combine those of the ranks before this one."""
    clock = torch.tensor([mine.time, mine.sequence], dtype=torch.float64).to(decay.device)
    message = torch.cat([clock, mine.total.flatten(), mine.lagged.flatten(), mine.pending])
    messages = [torch.empty_like(message) for _ in range(distributed.get_world_size())]
    distributed.all_gather(messages, message)
    gathered = torch.stack(messages)[: distributed.get_rank()]
    size = mine.total.numel()
    state = State.empty(decay, len(mine.pending))
    for (time, sequence), numbers in zip(gathered[:, :2].tolist(), gathered[:, 2:], strict=True):
        total, lagged, pending = numbers.split([size, size, len(mine.pending)])
        theirs = State(time, int(sequence), total.view_as(mine.total), lagged.view_as(mine.total), pending)
        state = state.then(theirs, decay)
    return state
