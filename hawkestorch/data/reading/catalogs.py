"""Earthquake catalogs: QuakeML and GeoJSON. Each gives a time, a magnitude and a place for every event."""

import warnings
from typing import Any
from xml.etree import ElementTree

from .options import Options
from .records import RecordsTable
from .row_tables import as_text
from .table import MAX_DEPTH
from .text_files import TextFile

MAX_XML_BYTES = 1 << 30
_LONGEST_TEXT = 1000  # characters of one element that are kept
_PLACE = ["longitude", "latitude"]
_FIELDS = {
    "origin": {
        "time/value": "time",
        "longitude/value": "longitude",
        "latitude/value": "latitude",
        "depth/value": "depth",
    },
    "magnitude": {"mag/value": "mag", "type": "magType"},
    "event": {
        "preferredOriginID": "origin",
        "preferredMagnitudeID": "magnitude",
        "type": "type",
        "description/text": "place",
        "creationInfo/agencyID": "agency",
    },
}

Fields = dict[str, Any]


def _catalog(name: str, events: list[Fields], options: Options, place: str) -> RecordsTable:
    """Magnitudes become marks and places become locations, if every event has one."""
    if not events:
        raise ValueError("it holds no events")
    for event in events:
        if "mag" in event:
            event.setdefault("magnitude", event["mag"])
    table = RecordsTable(name, lambda: enumerate(events, 1), options, place)
    for option, columns in ("mark", ["mag"]), ("location", _PLACE):
        lacking = sum(any(not as_text(event.get(column)) for column in columns) for event in events)
        if not lacking:
            table.implied = {**table.implied, option: columns if option == "location" else columns[0]}
        elif lacking < len(events) and option not in (*options.given(), *options.declined):
            warnings.warn(
                f"{lacking:,} of the events in {name} have no {' or '.join(columns)}, so no {option}s were read. To "
                f"leave those events out, give {option}= and drop_incomplete=True",
                stacklevel=2,
            )
    return table


def geojson_table(name: str, document: Fields, options: Options) -> RecordsTable:
    features = [document] if document["type"] == "Feature" else document.get("features")
    if not isinstance(features, list):
        raise ValueError("its GeoJSON has no list of features")
    events = [_feature(feature, number) for number, feature in enumerate(features, 1)]
    table = _catalog(name, events, options, "feature")
    is_usgs = all("mag" in event and as_text(event.get("time")).lstrip("-").isdigit() for event in events[:100])
    if is_usgs and options.time in ([], ["time"], ["updated"]) and options.time_format is None:
        table.implied = {**table.implied, "time": "time", "input_unit": "ms"}
    return table


def _feature(feature: Any, number: int) -> Fields:
    try:
        geometry = feature.get("geometry") or {}
        point = geometry["coordinates"] if geometry.get("type") == "Point" else []
        place = dict(zip([*_PLACE, "depth"], point, strict=False))
        return {"id": feature.get("id"), **place, **(feature.get("properties") or {})}
    except (AttributeError, KeyError, TypeError):
        raise ValueError(f"its feature {number} is not a GeoJSON feature") from None


def quakeml_table(file: TextFile, options: Options) -> RecordsTable:
    target = _QuakeML()
    parser = ElementTree.XMLParser(target=target)
    size = 0
    try:
        with file.binary() as binary:
            while block := binary.read(1 << 20):
                parser.feed(block if size else block.lstrip())
                size += len(block)
                if size > MAX_XML_BYTES:
                    raise ValueError(f"it is larger than the limit of {MAX_XML_BYTES:,} bytes of XML; split it")
        parser.close()
    except (ElementTree.ParseError, LookupError) as error:
        raise ValueError(f"it is not valid XML: {error}") from None
    if target.unsettled:
        warnings.warn(
            f"{target.unsettled:,} event(s) in {file.path} have several origins or magnitudes and prefer none of them; "
            "the first was used",
            stacklevel=2,
        )
    table = _catalog(str(file.path), target.events, options, "event")
    table.implied = {**table.implied, "time": "time", "timezone": "UTC"}
    return table


class _QuakeML:
    """Takes the parser's calls and keeps only the fields of each event, so that no tree is built."""

    def __init__(self) -> None:
        self.events: list[Fields] = []
        self.unsettled = 0
        self.path: list[str] = []
        self.text = ""
        self.parts: dict[str, list[Fields]] = {}

    def doctype(self, *_: object) -> None:
        """Entities can only be declared in a document type, so refusing it keeps them all out."""
        raise ValueError("it declares a document type, which QuakeML does not use; remove its <!DOCTYPE>")

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        self.path.append(tag.rpartition("}")[2])
        self.text = ""
        if self.path[0].casefold() != "quakeml":
            raise ValueError(f"it is XML with the root <{self.path[0]}>, and only QuakeML can be read")
        if len(self.path) > MAX_DEPTH:
            raise ValueError(f"its XML is nested deeper than the limit of {MAX_DEPTH} levels")
        if self.path[2:] == ["event"]:
            self.parts = {name: [] for name in _FIELDS}
        if self.path[2:] in (["event"], ["event", "origin"], ["event", "magnitude"]):
            self.parts[self.path[-1]].append({"id": attributes.get("publicID", "")})

    def data(self, text: str) -> None:
        if len(self.text) < _LONGEST_TEXT:
            self.text = (self.text + text).lstrip()

    def end(self, _: str) -> None:
        inside = self.path[3:]
        if self.path[2:3] == ["event"] and inside:
            owner, steps = (inside[0], inside[1:]) if inside[0] in ("origin", "magnitude") else ("event", inside)
            if field := _FIELDS[owner].get("/".join(steps)):
                self.parts[owner][-1].setdefault(field, self.text.strip())
        elif self.path[2:] == ["event"]:
            self.events.append(self._event())
        self.path.pop()

    def _event(self) -> Fields:
        event = self.parts["event"][0]
        chosen: Fields = {"time": None}
        is_unsettled = False
        for name in "origin", "magnitude":
            wanted = event.pop(name, None)
            preferred = [part for part in self.parts[name] if part["id"] == wanted]
            is_unsettled |= not preferred and len(self.parts[name]) > 1
            chosen |= next(iter(preferred or self.parts[name]), {})
        self.unsettled += is_unsettled
        if chosen.get("depth"):
            chosen["depth"] = float(chosen["depth"]) / 1000  # in kilometres, as other catalogs have it
        return chosen | event
