"""Finding the time column when the user names none. Where two could be it, the user must."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from ...support.arguments import listed
from . import column_names
from .cells import Kind, all_match, column_kind, first_texts, holds_bare_dates, holds_whole_numbers, kind_of
from .date_forms import COMPACT_DAY
from .table import SAMPLE_ROWS, Table

_DATE_LIKE = r".*(\d[-/.:] ?\d+[-/.:]|\d:\d\d|\b(19|20)\d\d\b).*"


def kind_with_name(table: Table, index: int) -> Kind | None:
    """A column's kind, where 20240131 is a date if the name says so."""
    name = table.columns[index].casefold()
    is_compact = ("date" in name or "day" in name) and all_match(table.sample[index], COMPACT_DAY)
    return Kind.DATE if is_compact else column_kind(table.sample[index])


def guess_time(table: Table, taken: Collection[int], of_counts: bool, has_sequences: bool) -> list[int]:
    free = {index: name for index, name in enumerate(table.columns) if index not in taken}
    kinds = {index: kind_with_name(table, index) for index in free}
    dates, clocks, numbers = ([i for i in free if kinds[i] is kind] for kind in (Kind.DATE, Kind.CLOCK, Kind.NUMBER))
    named = [index for index, name in free.items() if column_names.is_time(name)]
    parts = column_names.date_parts({index: free[index] for index in free if index not in dates + clocks})
    parts = parts if len(parts) > 1 and not dates else []

    days = [index for index in dates if index in named] or dates
    hours = [index for index in clocks if index in named] or clocks
    if len(days) == len(hours) == 1 and holds_bare_dates(table.sample[days[0]]):
        return days + hours
    if len(parts) == 3 and len(hours) == 1:
        return parts + hours
    if parts and not named and (len(parts) > 3 or not clocks):
        return parts

    worded = [index for index in numbers if column_names.may_be_time(free[index])]
    candidates = named or dates or worded or clocks + numbers or list(free)
    if len(candidates) != 1:
        raise _unsettled(table, candidates, are_all_numbers=len(numbers) == len(free))
    (only,) = candidates
    day_columns = parts[:3] if len(parts) > 2 else [i for i in days[:1] if holds_bare_dates(table.sample[i])]
    if only in numbers and day_columns and not has_sequences and _restarts_each_day(table, only, day_columns):
        raise _refusal(table, f"{free[only]!r} seems to start again each day; name the date too, with a time_format=")
    if kinds[only] is not Kind.DATE and only not in named + worded:
        _require_plausible(table, only, [index for index in free if index != only], of_counts)
    return candidates


def _refusal(table: Table, reason: str) -> ValueError:
    return ValueError(f"name the time column of {table.name} with time= (--time); {reason}")


def _unsettled(table: Table, candidates: list[int], are_all_numbers: bool) -> ValueError:
    reason = f"it could be {listed([table.columns[index] for index in candidates], 40) or 'none that is left'}"
    if are_all_numbers and not table.headed:
        reason += ". If each line is a list of times, set rows='sequences' or 'nodes' (--rows)"
    if sum(map(_is_date, table.columns)) > 1:
        reason += ". A table with a column for each date holds counts; read it with read_counts (--counts)"
    return _refusal(table, reason)


def _is_date(name: str) -> bool:
    return kind_of(name) is Kind.DATE


def _require_plausible(table: Table, index: int, others: list[int], of_counts: bool) -> None:
    """The only column of numbers is the time only if nothing speaks against it."""
    name = table.columns[index]
    cells = table.sample[index]
    is_whole = holds_whole_numbers(cells)
    texts = first_texts(cells, SAMPLE_ROWS)
    repeats = len(set(texts)) < len(texts) and not of_counts
    other_parts = [each for each in others if column_names.is_date_part(table.columns[each])]
    rivals = [each for each in others if all_match(table.sample[each], _DATE_LIKE)]
    if column_names.is_index(name) or (column_names.is_unnamed(name) and is_whole):
        raise _refusal(table, f"{name!r} looks like an index or an id")
    if column_names.is_count(name) and is_whole:
        raise _refusal(table, f"{name!r} looks like counts, which read_counts (--counts) reads")
    if column_names.is_date_part(name) and is_whole and (other_parts or repeats):
        raise _refusal(table, f"{name!r} looks like one part of a date")
    if table.has_lists:
        raise _refusal(table, f"it could be {name!r}, or a column that holds lists")
    if rivals:
        raise _refusal(table, f"it could be {name!r}, or {table.columns[rivals[0]]!r} with a time_format=")


def _restarts_each_day(table: Table, index: int, day_columns: list[int]) -> bool:
    """Whether numbers such as 1730 are times of day: in their order, the rows of different days are mixed."""
    frame = pd.DataFrame({each: table.sample[each].to_pandas().astype(str) for each in [index, *day_columns]})
    values = pd.to_numeric(frame[index], errors="coerce").to_numpy()
    days = frame.groupby(day_columns, sort=False, dropna=False).ngroup().to_numpy()
    changes = np.count_nonzero(np.diff(days[np.lexsort((days, values))]))
    return bool((values < 240_000).all()) and changes > 1.2 * days.max(initial=0)
