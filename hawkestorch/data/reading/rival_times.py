"""Checks of a guessed time column against the dates beside it."""

import warnings

import numpy as np
import pandas as pd

from . import column_names
from .table import Table


def refusal(table: Table, reason: str) -> ValueError:
    return ValueError(f"name the time column of {table.name} with time= (--time); {reason}")


def _numbers_in(table: Table, index: int) -> np.ndarray:
    return pd.to_numeric(_texts_in(table, index), errors="coerce").to_numpy(float)


def _texts_in(table: Table, index: int) -> pd.Series:
    return table.sample[index].to_pandas().astype(str)


def _dates_in(table: Table, columns: list[int], day_first: bool) -> np.ndarray:
    """Roughly, as Unix seconds, with NaN for what is no date."""
    texts = pd.concat([_texts_in(table, index) for index in columns], axis=1).fillna("").agg("-".join, axis=1)
    with warnings.catch_warnings(action="ignore"):
        dates = pd.to_datetime(texts, format="mixed", errors="coerce", utc=True, dayfirst=day_first)
    return (dates - pd.Timestamp(0, unit="s", tz="UTC")).dt.total_seconds().to_numpy()


def _restarts_each_day(table: Table, index: int, day_columns: list[int]) -> bool:
    """Whether numbers such as 1730 are times of day: in their order, the rows of different days are mixed."""
    values = _numbers_in(table, index)
    frame = pd.DataFrame({each: _texts_in(table, each) for each in day_columns})
    days = frame.groupby(day_columns, sort=False, dropna=False).ngroup().to_numpy()
    changes = np.count_nonzero(np.diff(days[np.lexsort((days, values))]))
    if (values < 240_000).all() and changes > 1.2 * days.max(initial=0):
        return True
    if not _packed_clock(table, index):
        return False
    readings = [_dates_in(table, day_columns, day_first) for day_first in (False, True)]
    return all((np.diff(dates[np.lexsort((dates, values))]) < 0).any() for dates in readings)


def _packed_clock(table: Table, index: int) -> str | None:
    """The format of a column whose numbers could all be times of day, such as 930 or 93000."""
    values = _numbers_in(table, index)
    values = values[~np.isnan(values)]
    is_valid = (values >= 0) & (values < 240_000) & (values % 100 < 60) & (values // 100 % 100 < 60)
    if not is_valid.all() or (values % 1).any() or values.max(initial=0) < 100:
        return None
    return "%H%M" if values.max() < 2400 else "%H%M%S"


def require_no_time_of_day(table: Table, index: int, day_columns: list[int]) -> None:
    """Numbers beside a date may be its clock, and then are no time without it."""
    name = table.columns[index]
    names = [table.columns[each] for each in [*day_columns, index]]
    clock = _packed_clock(table, index)
    example = f"{'%Y %m %d' if len(day_columns) > 1 else '%Y-%m-%d'} {clock or '%H%M%S'}"
    advice = f"name the date too, as time={names}, with a time_format= (--time-format) such as {example!r}"
    if _restarts_each_day(table, index, day_columns):
        raise refusal(table, f"{name!r} seems to start again each day; {advice}")
    if clock:
        warnings.warn(
            f"Column {name!r} of {table.name} was read as plain numbers. If they are times of day, {advice}",
            stacklevel=2,
        )


def require_agreement(table: Table, index: int, rival: int, is_dated: bool) -> None:
    """A column with a usual name, such as `timestamp`, may say when a row was stored and not when its event was."""
    name = table.columns[index]
    other = table.columns[rival]
    if rival == index or column_names.is_bookkeeping(other):
        return
    if is_dated:
        own = [_dates_in(table, [index], day_first) for day_first in (False, True)]
    else:
        own = [_numbers_in(table, index) / 1000**power for power in range(4)]
        own = [seconds for seconds in own if ((seconds > 3e8) & (seconds < 4.2e9)).any()]  # as Unix times
    others = [_dates_in(table, [rival], day_first) for day_first in (False, True)]
    if not own or any(np.mean(np.abs(times - dates) > 2 * 86400) < 0.1 for times in own for dates in others):
        return
    if column_names.is_date_of_the_event(other):
        raise refusal(table, f"it could be {name!r} or {other!r}, which disagree")
    warnings.warn(
        f"Column {name!r} of {table.name} was taken for the time, but {other!r} has other dates. If {name!r} says when "
        "the rows were stored, name the other with time= (--time)",
        stacklevel=2,
    )
