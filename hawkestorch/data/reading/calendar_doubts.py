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
_YEAR_OR_SEASON = r"(19|20)\d\d([-/]\d{2,4})?"
_IN_A_YEAR = {"weeks": (51, 52), "months": (11,), "quarters": (3,)}  # steps from the year's last back to its first


def require_the_year(time: TimeColumn, used: Collection[int]) -> None:
    """A week, a month or a day that starts again is no time without the unused column that says in which year."""
    table = time.table
    own = time.columns[0]
    name = table.columns[own]
    is_part = column_names.is_period(name) or column_names.is_day(name)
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
        return column_names.is_period(table.columns[own]) and not frame[own].str.contains(r"\d{4}|[a-z]{3}\W\d").any()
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


def warn_of_new_years(time: TimeColumn, events: EventRecord) -> None:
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
                stacklevel=4,
            )
            return
