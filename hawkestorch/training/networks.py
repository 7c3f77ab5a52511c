"""What `ht.fit` does for a network: its optimiser, and the sequences that it trains and stops on."""

from dataclasses import replace

import numpy as np

from ..data.events import Events
from ..data.periods import ranges
from ..data.sequences import EventRecord
from ..data.timeline import Timeline
from ..data.views import record_of, view_of
from ..optimization.optimizers import AdamW, Auto, as_adamw, as_optimizer
from ..optimization.penalties import Penalty

SETTINGS = AdamW(lr=0.01, batch_size=32, weight_decay=0.3, tolerance=1.0)
_HELD_OUT = 10  # one sequence in so many
_PIECE = 64  # scored rows
_CONTEXT = 32  # rows of history before them
_LONGEST = 256  # rows, in a sequence that is left whole


def optimizer_for_a_network(optimizer: object, penalty: Penalty | None) -> AdamW:
    if penalty is not None:
        raise ValueError("NeuralHawkes takes no penalty, since it has no links; it has weight decay, and stops early")
    if (adamw := as_adamw(optimizer)) is not None:
        return adamw
    if not isinstance(as_optimizer(optimizer), Auto):
        raise ValueError("NeuralHawkes trains on mini-batches and stops early, so its optimizer is 'auto' or 'adamw'")
    return SETTINGS


def sequences_for_a_network(train: Events, validation: Events | None) -> tuple[Events, Events]:
    """To train on, and to stop on. Without `validation`, every tenth sequence or piece with events is held out."""
    train = view_of(in_pieces(record_of(train)))
    if validation is not None:
        return train, validation
    busy = np.unique(train.sequences)
    if len(busy) < 2:
        raise ValueError(
            f"NeuralHawkes stops early on held-out sequences, so it needs events in two or more, or over {_LONGEST} "
            f"in one, or else validation=; got {train!r}. So few events call for ht.Hawkes"
        )
    held_out = busy[::-_HELD_OUT][::-1]
    return train.sequence(np.setdiff1d(np.arange(train.num_sequences), held_out)), train.sequence(held_out)


def in_pieces(events: EventRecord) -> EventRecord:
    """Long sequences are cut just before an event, and each piece keeps a little history. No time or event is lost."""
    old = events.timeline
    if old.longest() <= _LONGEST:
        return events
    old.verify()
    every = np.arange(events.num_sequences)
    firsts = old.search(every, old.starts)
    sizes = old.offsets[1:] - firsts
    owners, steps = ranges(0 * every, np.where(sizes > _LONGEST, -(-sizes // _PIECE), 1))
    is_cut = steps > 0
    rows = firsts[owners] + _PIECE * steps
    rows[is_cut] = old.search(owners[is_cut], old.times[rows[is_cut]])  # the start of a run of ties
    is_new = ~is_cut | (np.diff(rows, prepend=-1) > 0)
    owners, rows, is_cut = (each[is_new] for each in (owners, rows, is_cut))

    starts = np.where(is_cut, old.times[rows.clip(max=len(old) - 1)], old.starts[owners])
    goes_on = np.append(is_cut[1:], False)
    ends = np.where(goes_on, np.roll(starts, -1), old.ends[owners])
    highs = np.where(goes_on, np.roll(rows, -1), old.offsets[owners + 1])
    lows = np.maximum(rows - _CONTEXT, old.offsets[owners])
    _, taken = ranges(lows, highs)
    offsets = np.append(0, np.cumsum(highs - lows))
    unobserved = old.unobserved.within(owners, -np.inf, ends)
    timeline = Timeline(old.times[taken], old.nodes[taken], offsets, starts, ends, unobserved=unobserved)
    opened = np.where(lows == old.offsets[owners], events.openings[owners], starts)
    return replace(events.with_rows(timeline, {}, opened), hours=None)
