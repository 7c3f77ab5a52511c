"""Tables whose weeks or months would be added up over the years, or taken for nodes."""

import re
import warnings
from collections.abc import Collection

import numpy as np
import pandas as pd

from ...support.arguments import listed
from ..sequences import EventRecord
from . import column_names
from .cells import Kind, all_match, column_kind, decoded, first_texts
from .date_forms import month_number
from .options import names
from .table import Table, trimmed
from .time_column import TimeColumn

_MOST_COLUMNS = 250  # among which a year is looked for
_YEAR_OR_SEASON = r"(?i:fy ?\d{2,4})|(19|20)\d\d([-/]\d{2,4})?|\d\d/\d\d"
_LAST_WEEK = 53
_LAST_DAY = 366
_YEARS = 1900, 2099
_IN_A_YEAR = {"weeks": (51, 52), "months": (11,), "quarters": (3,)}  # steps from the year's last back to its first


def require_the_year(time: TimeColumn, used: Collection[int]) -> None:
    """A week, a month or a day that starts again is no time without the unused column that says in which year."""
    table = time.table
    own = time.columns[0]
    name = table.columns[own]
    is_part = column_names.period_within(name) is not None or column_names.is_day(name)
    if len(time.columns) > 1 or not is_part or column_kind(table.sample[own]) is Kind.DATE or time.periods:
        return
    unused = [index for index in range(len(table.columns))[:_MOST_COLUMNS] if index not in used and index != own]
    wider = [index for index in unused if _holds_years(table, index)][:1]
    if column_names.is_day(name):
        wider += [index for index in unused if column_names.period_within(table.columns[index]) == "months"][:1]
    groups = [table.find(each, "node") for each in [*time.options.node, *names(time.options.sequence)]]
    if wider and _starts_again(table, own, wider, groups):
        parts = [table.columns[index] for index in [*wider, own]]
        raise ValueError(
            f"in {table.name}, {name!r} starts again with each {parts[-2]!r}, so different times would be added up; "
            f"name them together, as time={parts} (--time once for each)"
        )


def _holds_years(table: Table, index: int) -> bool:
    texts = first_texts(table.sample[index])
    look_like_years = all_match(table.sample[index], _YEAR_OR_SEASON) and 2 * len(set(texts)) <= len(texts)
    return look_like_years or column_names.is_year(table.columns[index])


def _starts_again(table: Table, own: int, wider: list[int], groups: list[int]) -> bool:
    """Whether a node or a sequence has rows in several years, whose numbers do not rise from one to the next."""
    columns = list(dict.fromkeys([own, *wider, *groups]))
    chunks = []
    for cells in table.chunks(columns):
        texts = {index: trimmed(decoded(each)).to_pandas() for index, each in zip(columns, cells, strict=True)}
        chunks.append(pd.DataFrame(texts).dropna().drop_duplicates())
    if not chunks:
        return False
    frame = pd.concat(chunks, ignore_index=True)
    years = frame[[*groups, *wider]].drop_duplicates()
    if len(years) < 2 or (groups and not years.duplicated(groups).any()):
        return False
    numbers = frame.apply(pd.to_numeric, errors="coerce")
    if numbers[own].isna().all():  # the names of months
        has_own_year = frame[own].str.contains(r"\d{4}|[a-z]{3}\W\d").any()
        return not (has_own_year or column_names.is_day(table.columns[own]))
    has_order = numbers[wider].notna().all(axis=None)
    ranges = numbers[own].groupby([(numbers if has_order else frame)[index] for index in wider]).agg(["min", "max"])
    lows, highs = (ranges if has_order else ranges.sort_values("min")).to_numpy().T
    return bool((lows[1:] < highs[:-1]).any())


def node_columns(time: TimeColumn, others: list[str]) -> list[str]:
    """Of the columns beside the time, those that are nodes. More of the calendar is not."""
    name = time.table.name
    time_name = time.table.columns[time.columns[0]]
    nodes = [other for other in others if not (column_names.is_year(other) or column_names.is_period(other))]
    is_by_year = column_names.is_year(time_name) and all(map(_names_part_of_a_year, nodes))
    is_by_part = column_names.is_period(time_name) and all(re.fullmatch(r"(19|20)\d\d", node) for node in nodes)
    if len(nodes) > 1 and (is_by_year or is_by_part) and len(time.columns) == 1 and not time.periods:
        raise ValueError(
            f"{name} seems to be one series, laid out by {time_name!r} and by {listed(nodes, 3)}. Give it a row "
            "for each bin, as pandas.melt does; or if those columns are nodes, name them as labels= (--label)"
        )
    if nodes and len(nodes) < len(others):
        warnings.warn(
            f"The columns {listed(other for other in others if other not in nodes)} of {name} were left out, as part "
            "of the calendar. To choose the nodes, name them as labels= (--label)",
            stacklevel=4,
        )
    return nodes or others


def _names_part_of_a_year(name: str) -> bool:
    is_numbered = re.fullmatch(r"(?i)(w|wk|week|kw|m|month|q)[ _]?\d\d?|total|sum|annual", name)
    return bool(is_numbered) or (len(name) > 2 and month_number(name) > 0)


def warn_of_calendars(time: TimeColumn, events: EventRecord) -> None:
    """`events` are the rows of a table of counts."""
    if not time.dated:
        _warn_of_packed_periods(time, np.unique(events.timeline.times))
    if not time.dated and (column := _column_of_rounds(time, events)) is not None:
        name = time.table.columns[time.columns[0]]
        warnings.warn(
            f"In {time.table.name}, {name!r} starts again as {column!r} changes, and the rows of all its values were "
            f"laid over each other. If it holds the years, give time={[column, name]} (--time once for each), with "
            "years of four digits. Otherwise name it in node= (--node), or drop it if its rows are meant to be added",
            stacklevel=4,
        )
    else:
        _warn_of_new_years(time, events)


def _column_of_rounds(time: TimeColumn, events: EventRecord) -> str | None:
    """The unused column, if any, with whose changes a small whole-number time starts again."""
    table = time.table
    rows = events.column("rows")
    order = np.lexsort((rows, events.timeline.nodes))
    times = events.timeline.times[order]
    nodes = events.timeline.nodes[order]
    if ((times % 1 > 0) | (times < 0) | (times > _LAST_DAY)).any():
        return None
    is_same_node = np.diff(nodes) == 0
    steps = np.sign(np.diff(times))[is_same_node]
    goes_back = steps == (-1 if steps.sum() >= 0 else 1)
    cells = pd.DataFrame({"node": nodes, "time": times})
    num_cells = len(cells.drop_duplicates())
    if not goes_back.any() and num_cells == len(cells):
        return None
    taken = {*time.columns, *(table.find(name, "named") for name in time.options.columns)}
    unused = [index for index in range(len(table.columns))[:_MOST_COLUMNS] if index not in taken]
    for index in sorted(unused, key=lambda index: not _holds_years(table, index)):
        texts = pd.concat([decoded(chunk).to_pandas().astype(str) for (chunk,) in table.chunks([index])])
        values = pd.factorize(texts)[0][rows[order]]
        changes = (np.diff(values) != 0)[is_same_node]
        comes_in_runs = goes_back.any() and 2 * changes.sum() <= len(changes)
        splits_cells = len(cells.assign(value=values).drop_duplicates()) > num_cells
        if comes_in_runs and (splits_cells or changes[goes_back].all()):
            return table.columns[index]
        if splits_cells and _holds_years(table, index):
            return table.columns[index]
    return None


def _warn_of_packed_periods(time: TimeColumn, times: np.ndarray) -> None:
    """Distinct plain numbers such as 122019, 1912 or 20.53, which jump at the turn of a year."""
    if len(times) < 2:
        return
    name = time.table.columns[time.columns[0]]
    digits = np.round(times * 100, 6) if (times % 1).any() else times
    is_mostly_empty = np.ptp(times) > 2 * len(times) * np.diff(times).min()
    is_named = column_names.period_within(name) is not None and digits.max() > _LAST_DAY
    if _begin_with_years(digits) or _end_with_years(times) or (is_named and is_mostly_empty):
        warnings.warn(
            f"Column {name!r} of {time.table.name} was read as plain numbers, but may hold a year and a week or a "
            "month, which would leave the bins in the wrong order or empty. If so, give time_format= (--time-format), "
            "such as '%m%Y', '%y%m' or '%V%G'",
            stacklevel=5,
        )


def _begin_with_years(digits: np.ndarray) -> bool:
    """Whether rising numbers mostly count by one, and jump where their last two digits start again."""
    years, numbers = np.divmod(digits, 100)
    is_turn = (np.diff(years) == 1) & (np.diff(numbers) < 0)
    steps = np.diff(digits)[~is_turn]
    return bool(_are_weeks(numbers) and is_turn.any() and 2 * np.sum(steps == 1) >= len(steps))


def _end_with_years(digits: np.ndarray) -> bool:
    numbers, years = np.divmod(digits, 10_000)
    return bool(_are_weeks(numbers) and np.ptp(numbers) > 0 and _YEARS[0] <= years.min() < years.max() <= _YEARS[1])


def _are_weeks(numbers: np.ndarray) -> bool:
    """Months pass too."""
    return bool(np.isin(numbers, np.arange(1, _LAST_WEEK + 1)).all())


def _warn_of_new_years(time: TimeColumn, events: EventRecord) -> None:
    """Rows that run to a year's last week or month, and then to the first with no change of year."""
    own = [time.table.columns[index] for index in time.columns]
    unit = time.periods.unit if time.periods else None if time.dated else column_names.period_within(own[0])
    if unit is None:
        return
    length = 1.0
    if events.origin is not None:
        length = events.clock.length_of("weeks" if unit == "weeks" else "months") * (3 if unit == "quarters" else 1)
    rows = events.column("rows")
    order = np.lexsort((rows, events.timeline.nodes))
    times = events.timeline.times[order]
    nodes = events.timeline.nodes[order]
    steps = np.round(np.diff(times) / length) * (np.diff(nodes) == 0)
    if np.count_nonzero(steps == 1) < 0.25 * np.count_nonzero(steps):  # the rows are in no order
        return
    has_unused_columns = len(time.table.columns) > len({*time.options.columns, *own})
    for fall in np.flatnonzero(np.isin(-steps, _IN_A_YEAR[unit]))[:100] + 1:
        is_repeat = ((times[:fall] == times[fall]) & (nodes[:fall] == nodes[fall])).any()
        if not (is_repeat and has_unused_columns):  # such as age groups, which are meant to be added
            warnings.warn(
                f"In {time.table.name}, {time.table.locate(int(rows[order[fall]]))} goes back to the first "
                f"{unit[:-1]} of the same year. If a new year begins there, the bins are wrong; give each "
                f"{unit[:-1]} its own year, in a column that is named in time= (--time)",
                stacklevel=5,
            )
            return
