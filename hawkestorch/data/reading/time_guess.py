"""Finding the time column when the user names none. Where two could be it, the user must."""

from collections.abc import Collection

from ...support.arguments import listed
from . import column_names
from .cells import Kind, all_match, column_kind, first_texts, holds_bare_dates, holds_whole_numbers, kind_of
from .date_forms import COMPACT_DAY
from .periods import holds_periods
from .rival_times import refusal, require_agreement, require_no_time_of_day
from .table import SAMPLE_ROWS, Table

_OUTER_COLUMNS = 250
_DATE_LIKE = r".*(\d[-/.:] ?\d+[-/.:]|\d:\d\d|\b(19|20)\d\d\b).*"


def kind_with_name(table: Table, index: int) -> Kind | None:
    """A column's kind, where 20240131 is a date if the name says so."""
    name = table.columns[index].casefold()
    is_compact = ("date" in name or "day" in name) and all_match(table.sample[index], COMPACT_DAY)
    return Kind.DATE if is_compact else column_kind(table.sample[index])


def guess_time(table: Table, taken: Collection[int], of_counts: bool, has_sequences: bool) -> list[int]:
    free = {index: name for index, name in enumerate(table.columns) if index not in taken}
    kinds = _kinds_of(table, free)
    dates, clocks, numbers = ([i for i in free if kinds[i] is kind] for kind in (Kind.DATE, Kind.CLOCK, Kind.NUMBER))
    named = [index for index, name in free.items() if column_names.is_time(name)]
    parts = column_names.date_parts(
        {index: free[index] for index in free if kinds[index] not in (Kind.DATE, Kind.CLOCK)}
    )
    parts = parts if len(parts) > 1 and not dates else []

    if of_counts and not (named or dates) and len(parts) < 3 and (periods := _period_columns(table, free)):
        return periods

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
    if only in numbers and day_columns and not has_sequences:
        require_no_time_of_day(table, only, day_columns)
    for rival in dates if only in named + worded else []:
        require_agreement(table, only, rival, is_dated=only in dates)
    if kinds[only] is not Kind.DATE and only not in named + worded:
        _require_plausible(table, only, [index for index in free if index != only], of_counts)
    return candidates


def _kinds_of(table: Table, free: dict[int, str]) -> dict[int, Kind | None]:
    """The middle of a very wide table is taken to hold numbers, except where a name speaks of time."""
    outer = {*list(free)[:_OUTER_COLUMNS], *list(free)[-_OUTER_COLUMNS:]}
    seen = {index for index, name in free.items() if index in outer or column_names.speaks_of_time(name)}
    return {index: kind_with_name(table, index) if index in seen else Kind.NUMBER for index in free}


def _period_columns(table: Table, free: dict[int, str]) -> list[int]:
    """The column of weeks, or else of months or quarters, after that of years if it needs one."""
    if any(column_names.is_day(name) or column_names.may_be_time(name) for name in free.values()):
        return []
    written = [index for index in list(free)[:_OUTER_COLUMNS] if holds_periods(table.sample[index])]
    named = {column_names.period_within(name): index for index, name in free.items() if column_names.is_period(name)}
    finest = [named[unit] for unit in ("weeks", "months", "quarters") if unit in named][:1]
    if written and finest and written != finest:
        written = sorted({*written, *finest})
    if len(written) > 1:
        raise _unsettled(table, written, are_all_numbers=False)
    if written or not finest:
        return written
    if "weeks" in named and "months" in named and all_match(table.sample[named["weeks"]], "0?[1-6]"):
        raise refusal(table, f"{free[named['weeks']]!r} could count the weeks of each month")
    years = [index for index, name in free.items() if column_names.is_year(name)]
    if all_match(table.sample[finest[0]], r"[\d., ]{5,}"):  # it holds its own year
        return finest
    if len(years) > 1:
        raise _unsettled(table, years + finest, are_all_numbers=False)
    return years + finest


def _unsettled(table: Table, candidates: list[int], are_all_numbers: bool) -> ValueError:
    reason = f"it could be {listed([table.columns[index] for index in candidates], 40) or 'none that is left'}"
    if are_all_numbers and not table.headed:
        reason += ". If each line is a list of times, set rows='sequences' or 'nodes' (--rows)"
    if sum(map(_is_date, table.columns)) > 1:
        reason += ". A table with a column for each date holds counts; read it with read_counts (--counts)"
    return refusal(table, reason)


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
        raise refusal(table, f"{name!r} looks like an index or an id")
    if column_names.is_count(name) and is_whole:
        raise refusal(table, f"{name!r} looks like counts, which read_counts (--counts) reads")
    if column_names.is_date_part(name) and is_whole and (other_parts or repeats):
        raise refusal(table, f"{name!r} looks like one part of a date")
    if table.has_lists:
        raise refusal(table, f"it could be {name!r}, or a column that holds lists")
    if rivals:
        raise refusal(table, f"it could be {name!r}, or {table.columns[rivals[0]]!r} with a time_format=")
