"""What the user says about a table."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ..argument_types import Length
from ..hours import TimesOfDay
from ..unobserved import Unobserved
from .weeks import CALENDARS

_LISTS = ("time", "node", "location", "jumps", "numbers")


@dataclass
class Options:
    """The keyword arguments of `read_events`, which documents them."""

    time: Any = None
    node: Any = None
    sequence: Any = None
    mark: Any = None
    location: Any = None
    jumps: Any = None
    unit: str | None = None
    input_unit: str | None = None
    start: Any = None
    end: Any = None
    drop_incomplete: bool = False
    day_first: bool | None = None
    timezone: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    time_format: str | None = None
    rows: str | None = None
    seeds: bool = False
    duration: Length | None = None
    unobserved: Unobserved | str | os.PathLike[str] | None = None
    hours: TimesOfDay | None = None
    align: bool = False
    numbers: Any = None  # more columns of numbers, for the readers of counts
    weeks: str | None = None  # for the readers of counts too
    takes_blank_numbers: bool = False  # as NaN, where the row would otherwise be incomplete
    declined: tuple[str, ...] = ()  # options that were False, so that a format's own column must not fill them

    def __post_init__(self) -> None:
        for name in "mark", "location":
            if getattr(self, name) is False:
                self.declined += (name,)
                setattr(self, name, None)
        for name in _LISTS:
            setattr(self, name, names(getattr(self, name)))
        if len(self.location) not in (0, 2):
            raise ValueError(f"location must name two columns, x and y; got {self.location}")
        if self.align and self.hours is not None:
            raise ValueError(
                "align gives each sequence a clock of its own, with no time of day, so it cannot go with hours"
            )
        if self.rows not in (None, "sequences", "nodes"):
            raise ValueError(f"rows must be 'sequences' or 'nodes'; got {self.rows!r}")
        self.weeks = None if self.weeks is None else str(self.weeks).lower()
        if self.weeks not in (None, *CALENDARS):
            raise ValueError(f"weeks must be 'iso', 'mmwr' or '52'; got {self.weeks!r}")
        if self.time_format is not None and "%" not in str(self.time_format):
            raise ValueError(f"time_format must be like '%Y-%m-%d %H:%M:%S'; got {self.time_format!r}")
        if self.time_format is not None and self.input_unit is not None:
            raise ValueError("time_format is for written dates and input_unit is for numbers; give only one")

    @property
    def columns(self) -> list[str]:
        named = [*self.time, *self.node, self.sequence, self.mark, *self.location, *self.jumps, *self.numbers]
        return [str(name) for name in named if name is not None]

    def given(self) -> list[str]:
        """The names of the options that differ from their defaults."""
        return [name for name, value in vars(self).items() if name != "declined" and not _is_unset(name, value)]

    def completed_by(self, implied: Mapping[str, Any]) -> "Options":
        """These options, with a format's own choices for those that were left out."""
        settled = {*self.given(), *self.declined}
        return replace(self, **{name: value for name, value in implied.items() if name not in settled})


def _is_unset(name: str, value: object) -> bool:
    return not value if name in (*_LISTS, "drop_incomplete", "seeds", "align", "takes_blank_numbers") else value is None


def names(value: object) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, Sequence) and not isinstance(value, str) else [value]
