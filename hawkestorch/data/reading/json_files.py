"""JSON and JSON Lines, in the layouts of pandas, EasyTPP, tick and GeoJSON. Numbers stay as written."""

import json
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from ...support.arguments import listed
from ...support.memory import require_memory
from .catalogs import geojson_table
from .layout import Row
from .options import Options
from .records import Record, RecordsTable, is_list
from .row_tables import as_text
from .table import MAX_DEPTH, Table
from .text_files import MAX_LINE, TextFile
from .time_arrays import ArraysTable
from .time_lists import ListsTable

MAX_CHARACTERS = 1 << 28
_BYTES_PER_CHARACTER = 16  # once it is Python's objects
_OPENING = re.compile(r"""\s*(\{|\[\s*([\[{"\]]|-?\d[\d.eE+-]*\s*,))""")
_STRING = re.compile(r'"[^"\\]*+(?:\\.[^"\\]*+)*+"?')


def looks_like_json(opening: str) -> bool:
    return bool(_OPENING.match(opening))


def json_table(file: TextFile, options: Options) -> Table:
    name = str(file.path)
    if _has_a_value_on_each_line(file):
        if isinstance(next(_values_by_line(file))[1], list):
            return _lists_table(name, [value for _, value in _values_by_line(file)], options)
        return RecordsTable(name, lambda: _objects(_values_by_line(file), f"{name}, line"), options, "line")
    document = _parsed(file.whole(MAX_CHARACTERS, "JSON; write an object on each line, which has no such limit"))
    if isinstance(document, dict) and document.get("type") in ("FeatureCollection", "Feature"):
        return geojson_table(name, document, options)
    items = _unwrapped(document, options)
    if items and all(map(is_list, items)) and any(isinstance(each, dict) for item in items for each in item[:1]):
        items = [_fields_as_lists(item) for item in items]  # EasyTPP's older layout, with an object for each event
    if not items:
        raise ValueError("it holds no events")
    if is_list(items[0]):
        return _lists_table(name, items, options)
    if not any(isinstance(item, dict) for item in items):
        items = [{"time": item} for item in items]
    return RecordsTable(name, lambda: _objects(enumerate(items, 1), f"{name}, record"), options, "record")


def _parsed(text: str) -> Any:
    require_memory("that much JSON", _BYTES_PER_CHARACTER * len(text), "write an object on each line")
    if text.count("[") + text.count("{") > MAX_DEPTH:
        codes = np.frombuffer(re.sub(r"[^\[\]{}]+", "", _STRING.sub("", text)).encode(), np.uint8)
        steps = np.where(np.isin(codes, list(b"[{")), np.int8(1), np.int8(-1))
        if steps.cumsum(dtype=np.int32).max(initial=0) > MAX_DEPTH:
            raise ValueError(f"its JSON is nested deeper than the limit of {MAX_DEPTH} levels")
    try:
        return json.loads(text.rstrip("\x1a"), parse_float=str, parse_int=str, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise _NotJson(f"it is not valid JSON: {error}") from None


class _NotJson(ValueError):
    pass


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        keys = [key for key, _ in pairs]
        repeated = next(key for index, key in enumerate(keys) if key in keys[:index])
        raise ValueError(f"an object has the key {repeated!r} twice; keep one")
    return fields


def _has_a_value_on_each_line(file: TextFile) -> bool:
    with file.text() as text:
        lines = (line for line in iter(lambda: text.readline(MAX_LINE), "") if line.strip(" \t\r\n\x1a"))
        first = list(islice(lines, 2))
    try:
        return len(first) == 2 and _parsed(first[0]) is not None
    except _NotJson:
        return False


def _values_by_line(file: TextFile) -> Iterator[tuple[int, object]]:
    with file.text() as opened:
        for line, text in enumerate(file.lines(opened), 1):
            try:
                if text.strip(" \t\r\n\x1a"):
                    yield line, _parsed(text)
            except ValueError as error:
                problem = "JSON Lines needs one whole object on each line" if isinstance(error, _NotJson) else error
                raise ValueError(f"{file.path}, line {line}: {problem}") from None


def _objects(values: Iterator[tuple[int, object]], where: str) -> Iterator[Record]:
    for number, value in values:
        if not isinstance(value, dict):
            raise ValueError(f"{where} {number}: it must be an object with named fields")
        yield number, value


def _unwrapped(document: Any, options: Options) -> list[Any]:
    """The list of records that a document stands for."""
    if isinstance(document, list):
        return document
    if is_list(document.get("columns")) and is_list(document.get("data")):  # pandas' "split"
        return [_named(document["columns"], row) for row in document["data"]]
    if document and all(isinstance(value, dict) for value in document.values()):  # pandas' "columns" and "index"
        rows = list(dict.fromkeys(row for column in document.values() for row in column))
        if not all(row.isdigit() for row in rows):
            return list(document.values())
        return [{name: column.get(row) for name, column in document.items()} for row in rows]
    parts = [key for key, value in document.items() if is_list(value) and any(map(_is_nested, value[:1]))]
    if options.sheet in parts:
        return document[options.sheet]
    if len(parts) > 1 or options.sheet is not None:
        raise ValueError(f"its lists of events are {listed(parts) or 'none'}; choose one with sheet= (--sheet)")
    return document[parts[0]] if parts else [document]


def _is_nested(value: object) -> bool:
    return isinstance(value, dict | list)


def _named(names: list[object], row: object) -> dict[str, object]:
    if not is_list(row) or len(row) != len(names):
        raise ValueError(f"each row of its data must have a value for each of its {len(names)} columns")
    return dict(zip(map(as_text, names), row, strict=True))


def _fields_as_lists(events: list[object]) -> dict[str, list[object]]:
    records = [record for _, record in _objects(enumerate(events, 1), "event")]
    fields = dict.fromkeys(key for record in records for key in record) or ["time_since_start"]
    return {field: [record.get(field) for record in records] for field in fields}


def _lists_table(name: str, lists: list[Any], options: Options) -> Table:
    if not all(map(is_list, lists)):
        raise ValueError("it mixes lists with other values")
    if any(is_list(each[0]) for each in lists if each):
        table = ArraysTable(lists, options)
        table.name = name
        return table
    if options.rows is None:
        raise ValueError("it holds lists with no names; say what each is with rows='sequences' or 'nodes' (--rows)")
    rows: list[Row] = [(number, list(map(as_text, each))) for number, each in enumerate(lists, 1)]
    return ListsTable(name, lambda: rows, options, keep_empty=True)
