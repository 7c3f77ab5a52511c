"""What the user says about a table."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any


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
    numbers: Any = None  # more columns of numbers, for the readers of counts

    def __post_init__(self) -> None:
        self.time, self.location = names(self.time), names(self.location)
        self.jumps, self.numbers = names(self.jumps), names(self.numbers)
        if isinstance(self.node, list | tuple):
            raise ValueError(f"node must name one column, except in a table of counts by date; got {self.node}")
        if len(self.time) > 2:
            raise ValueError(f"time must name one column, or a date column and a time column; got {self.time}")
        if len(self.location) not in (0, 2):
            raise ValueError(f"location must name two columns, x and y; got {self.location}")

    @property
    def columns(self) -> list[str]:
        named = [*self.time, self.node, self.sequence, self.mark, *self.location, *self.jumps, *self.numbers]
        return [str(name) for name in named if name is not None]


def names(value: Any) -> list[Any]:
    return (
        [] if value is None else list(value) if isinstance(value, Sequence) and not isinstance(value, str) else [value]
    )
