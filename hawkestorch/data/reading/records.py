"""Records with named fields. Each is an event or, if its times are a list, a whole sequence as in EasyTPP's layout."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, TypeGuard

import numpy as np

from ...support.arguments import MAX_NODES
from . import column_names
from .column_names import column_key
from .layout import Row
from .options import Options
from .row_tables import RowTable, as_text

Record = tuple[int, Mapping[str, Any]]  # its number, and its fields
_HEAD_RECORDS = 10_000
_RECORD = "record"  # the column that numbers the records


class RecordsTable(RowTable):
    def __init__(self, name: str, records: Callable[[], Iterable[Record]], options: Options, place: str) -> None:
        self.name = name
        self.records = records
        self.place = place
        self.decimal = "."
        fields: dict[str, None] = {}
        lists: dict[str, None] = {}
        for _, record in islice(records(), _HEAD_RECORDS):
            fields.update(dict.fromkeys(record))
            lists.update((key, None) for key, value in record.items() if is_list(value))
        self.fields = list(fields)
        self.columns = list(fields)
        self.has_lists = bool(lists)
        self.times = listed_times(self.fields, list(lists), options)
        if self.times is not None:
            self._imply_sequences(self.times, list(lists), options)
        elif options.rows is not None:
            raise ValueError("rows is for lists of times; name the field that holds them with time= (--time)")

    def _imply_sequences(self, times: str, lists: list[str], options: Options) -> None:
        numbering = _RECORD + "_" * sum(field.casefold().startswith(_RECORD) for field in self.fields)
        self.columns.append(numbering)
        self.implied = {"time": times}
        self.declared = {numbering: []}
        self.numbers = self.declared[numbering]
        nodes = [self.columns[self.find(name, "node")] for name in options.node]
        if options.rows == "nodes":
            self.implied["node"] = numbering
        elif options.rows == "sequences" or not nodes or not self._has_a_node_for_each_record(nodes, lists):
            self.implied["sequence"] = numbering
        types = [field for field in lists if column_key(field) == "type_event"]
        if types and options.rows != "nodes":
            self.implied["node"] = types[0]
            size = as_text(next(iter(self.records()))[1].get("dim_process"))
            if size.isdigit() and int(size) <= MAX_NODES and self._has_types_below(types[0], int(size)):
                self.declared[types[0]] = list(map(str, range(int(size))))
        self.read_lists = [times, *types, *(self.columns[self.find(name, "such")] for name in options.columns)]

    def _has_a_node_for_each_record(self, nodes: list[str], lists: list[str]) -> bool:
        """Then the records are spike trains of one recording, and not sequences."""
        if set(nodes) & set(lists):
            return False
        labels = [tuple(as_text(record.get(name)) for name in nodes) for _, record in self.records()]
        return len(set(labels)) == len(labels)

    def _has_types_below(self, field: str, size: int) -> bool:
        lists = (record.get(field) for _, record in islice(self.records(), _HEAD_RECORDS))
        types = {as_text(value) for values in lists if is_list(values) for value in values}
        return all(each.isdigit() and int(each) < size for each in types)

    def rows(self) -> Iterator[Row]:
        for index, (number, record) in enumerate(self.records()):
            if self.times is None:
                yield number, [as_text(record.get(field)) for field in self.fields]
            else:
                self.numbers[index : index + 1] = [str(index)]
                yield from ((number, [*cells, str(index)]) for cells in self._events_in(record, number, self.times))

    def _events_in(self, record: Mapping[str, Any], number: int, times: str) -> Iterable[tuple[str, ...]]:
        where = f"{self.name}, {self.place} {number}"
        if not is_list(record.get(times)):
            raise ValueError(f"{where}: {times!r} must be a list of times, as it is in the other records")
        size = len(record[times])
        columns = []
        for field in self.fields:
            value = record.get(field)
            if not is_list(value):
                columns.append([as_text(value)] * size)
            elif len(record[field]) == size:
                columns.append(list(map(as_text, record[field])))
            elif field in self.read_lists:
                raise ValueError(f"{where}: {field!r} has {len(record[field])} values, but {times!r} has {size}")
            else:
                columns.append([""] * size)
        return zip(*columns, strict=True)


def is_list(value: object) -> TypeGuard[Sequence[object]]:
    return isinstance(value, list | tuple | np.ndarray)


def listed_times(fields: list[str], lists: list[str], options: Options) -> str | None:
    """The field that holds a list of times, if the times are not one for each record."""
    if options.time:
        return next((field for field in lists if column_key(field) == column_key(options.time[0])), None)
    easy_tpp = [field for field in lists if column_key(field) == "time_since_start"]
    named = easy_tpp or list(filter(column_names.is_time, fields)) or list(filter(column_names.may_be_time, fields))
    return named[0] if len(named) == 1 and named[0] in lists else None
