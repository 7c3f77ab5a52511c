"""Unobserved periods as users give them, and as they get them back."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ..support.arguments import listed
from .argument_types import Moment
from .clock import Clock
from .labels import Label, positions
from .periods import NO_PERIODS, Periods

Pairs = Sequence[Sequence[Moment]] | np.ndarray
Unobserved: TypeAlias = Pairs | Mapping[Label, Pairs] | pd.DataFrame
COLUMNS = "sequence", "node", "start", "end"
POSITION = "sequence_position"  # a file's column for sequences that go by their positions, and not by their labels
_BY_POSITION = "sequences go by position"  # the same, among a frame's attributes
_RULE = "unobserved must be a list of (start, end) pairs, a dictionary of such lists by node, or a table"


class GivenPeriod(NamedTuple):
    """None stands for every sequence, or for every node."""

    sequence: object
    node: object
    start: object
    end: object


def periods_of(
    given: Unobserved | None,
    time_of: Callable[[str, object], float],
    node_labels: Sequence[Label],
    sequence_labels: Sequence[Label] = (0,),
) -> Periods:
    rows = [] if given is None else _rows_of(given)
    if not rows:
        return NO_PERIODS
    starts = np.array([_edge(row.start, "start", time_of) for row in rows])
    ends = np.array([_edge(row.end, "end", time_of) for row in rows])
    for backwards in np.flatnonzero(ends < starts)[:1]:
        row = rows[backwards]
        raise ValueError(f"an unobserved period must not end before its start; got {row.start} to {row.end}")
    for empty in np.flatnonzero(ends == starts)[:1]:
        warnings.warn(
            f"The unobserved period from {rows[empty].start} to {rows[empty].end} has no length. A period stops just "
            "before its end, so a whole day ends on the next",
            stacklevel=4,
        )
    nodes = _positions([row.node for row in rows], node_labels, "node")
    if isinstance(given, pd.DataFrame) and (given.attrs.get(_BY_POSITION) or POSITION in given.columns):
        sequence_labels = range(len(sequence_labels))
    sequences = _positions([row.sequence for row in rows], sequence_labels, "sequence")
    periods = Periods.of(sequences, nodes, starts, ends)
    shared = periods[sequences < 0]
    copies = Periods.of(np.arange(len(sequence_labels))[:, None], shared.nodes, shared.starts, shared.ends)
    return Periods.joined([periods[sequences >= 0], copies]).merged()


def _edge(value: object, name: str, time_of: Callable[[str, object], float]) -> float:
    if pd.isna(value):
        raise ValueError(f"an unobserved period has no {name}")
    is_open_ended = isinstance(value, float) and np.isinf(value)
    return float(str(value)) if is_open_ended else time_of(f"the {name} of an unobserved period", value)


def _rows_of(given: Unobserved) -> list[GivenPeriod]:
    if isinstance(given, pd.DataFrame):
        return _rows_of_table(given)
    by_node = given.items() if isinstance(given, Mapping) else [(None, given)]
    return [GivenPeriod(None, node, start, end) for node, pairs in by_node for start, end in _pairs_of(pairs)]


def _pairs_of(given: Pairs) -> np.ndarray:
    """One pair may stand alone."""
    is_dated = isinstance(given, np.ndarray) and given.dtype.kind == "M"  # which would become plain numbers
    pairs = np.array(np.asarray(given).astype(str) if is_dated else given, object)
    if pairs.size and (pairs.shape[-1:] != (2,) or pairs.ndim > 2 or any(map(np.ndim, pairs.ravel()))):
        raise ValueError(f"{_RULE}; got {str(given)[:80]}")
    return pairs.reshape(-1, 2)


def _rows_of_table(table: pd.DataFrame) -> list[GivenPeriod]:
    """Other columns, such as a reason, are passed over, unless one of them may be meant as the nodes."""
    table = table.rename(columns=lambda name: str(name).strip().lower()).rename(columns={POSITION: "sequence"})
    if not {"start", "end"} <= set(table.columns) or table.columns.has_duplicates:
        raise ValueError(
            "a table of unobserved periods needs one column each of start and end, and may have node and sequence; "
            f"its columns are {listed(table.columns)}"
        )
    others = [name for name in table.columns if name not in COLUMNS]
    if others and "node" not in table.columns:
        raise ValueError(
            f"the table of unobserved periods has {listed(others)} but no column node. Call the column of nodes "
            "node, or add an empty one if the periods hold for all nodes"
        )
    cells = table.reindex(columns=list(COLUMNS)).astype(object)
    return [GivenPeriod(*row) for row in cells.where(cells.notna(), None).itertuples(index=False)]


def _positions(given: list[object], labels: Sequence[Label], kind: str) -> np.ndarray:
    """−1 for None. A column of whole numbers with blanks comes as floats."""
    texts = [str(int(each) if isinstance(each, float) and each.is_integer() else each) for each in given]
    is_named = np.array([each is not None for each in given])
    found = np.full(len(given), -1)
    try:
        found[is_named] = positions(np.array(texts)[is_named], labels, f"the data's {kind}s are")
    except ValueError as error:
        raise ValueError(f"unobserved has an {error}".replace("node label", kind, 1)) from None
    return found


def frame_of(periods: Periods, labels: Sequence[Label], clock: Clock) -> pd.DataFrame:
    """In the order of time within each sequence. The node is None where it is all of them."""
    periods = periods[np.lexsort((periods.nodes, periods.starts, periods.sequences))]
    nodes = pd.Series(np.array([*labels, None], object)[periods.nodes], dtype=object)
    starts, ends = (edge if clock.origin is None else clock.dates(edge) for edge in (periods.starts, periods.ends))
    frame = pd.DataFrame({"sequence": periods.sequences, "node": nodes, "start": starts, "end": ends})
    frame.attrs[_BY_POSITION] = True
    return frame


def warn_if_unused(periods: Periods, starts: np.ndarray, ends: np.ndarray) -> None:
    if periods and not periods.within(np.arange(len(starts)), starts, ends):
        warnings.warn(
            "None of the unobserved periods lies within the data's window, so they change nothing", stacklevel=4
        )


def require_none_inside(
    periods: Periods, points: Periods, rows: np.ndarray, labels: Sequence[Label], clock: Clock
) -> None:
    """`points` start at the events, which came from these `rows` of the input."""
    inside = np.flatnonzero(periods.covers(points.sequences, points.nodes, points.starts))
    if len(inside):
        first = inside[rows[inside].argmin()]
        time = points.starts[first]
        moment = f"{time:.12g}" if clock.origin is None else clock.dates(time)[0]
        node = f" of the node {labels[points.nodes[first]]!r}" * (len(labels) > 1)
        more = f", and so do {len(inside) - 1:,} more" * (len(inside) > 1)
        raise ValueError(
            f"the event{node} at {moment}, in row {rows[first]}, lies in a period that is given as unobserved{more}. "
            "A period holds its start and not its end. Shorten it, or leave those events out"
        )
