"""The formats of the fields that use Hawkes processes."""

import datetime
import gzip
import json

import numpy as np
import pandas as pd
import pytest
from helpers import FAULTS, model_p, quiet_fit

import hawkestorch as ht
from hawkestorch.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*was not used, so there is one", "ignore:.*sequences have only")
PARTS = ["year", "month", "day", "hour", "minute", "second"]


@pytest.mark.parametrize("time", [None, PARTS, PARTS[::-1]])
def test_a_date_in_parts(time):
    events = ht.read_events(FAULTS / "date_parts.csv", time=time)
    assert events.times.tolist() == [0, 1.5, 30] and events.origin == pd.Timestamp("2011-03-04 05:06:07.5")
    assert ht.read_events(pd.read_csv(FAULTS / "date_parts.csv").astype(float), time=time).times.tolist() == [
        0,
        1.5,
        30,
    ]


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("Year,Month,Day,Time\n2024,3,4,06:00:00\n2024,3,5,18:00:00\n2024,3,8,06:00:00\n", {}),
        ("a,b,c,d\n2024,Mar,4,6:00 AM\n2024,Mar,5,6:00 PM\n2024,March,8,6:00 AM\n", {"time": list("abcd")}),
        ("#YYY MM DD HH mm SS.ss M\n2024 03 04 06 00 0.00 3\n2024 03 05 18 00 0.00 2\n2024 03 08 06 00 0.00 4\n", {}),
        ("yr;mo;dy;hr;mi;sec\n2024;3;4;6;0;0,0\n2024;3;5;18;0;0,0\n2024;3;8;6;0;0,0\n", {}),
        ("2024 3 4 6\n2024 3 5 18\n2024 3 8 6\n", {"time": ["1", "2", "3", "4"]}),
        ("d,h,m\n2024-03-04,6,0\n2024-03-05,18,0\n2024-03-08,6,0\n", {"time": ["d", "h", "m"]}),
        ("date,time\n20240304,06:00\n20240305,18:00\n20240308,06:00\n", {}),
        ("t\n20240304T060000\n20240305T180000\n20240308T060000\n", {}),
        ("t\n20240304T0600Z\n20240305T1900+0100\n20240308T060000.000Z\n", {}),
        ("t\n20240304060000\n20240305180000\n20240308060000\n", {}),
        ("t\nMon Mar  4 06:00:00 +0000 2024\nTue Mar  5 19:00:00 +0100 2024\nFri Mar  8 06:00:00 UTC 2024\n", {}),
        ("t,n\n04/Mar/2024:06:00:00 +0000,a\n05/Mar/2024:18:00:00 +0000,a\n08/Mar/2024:06:00:00 +0000,a\n", {}),
        ("2024 day 064 at 06h\n2024 day 065 at 18h\n2024 day 068 at 06h\n", {"time_format": "%Y day %j at %Hh"}),
        ("d,t\n240304,0600\n240305,1800\n240308,0600\n", {"time": ["d", "t"], "time_format": "%y%m%d %H%M"}),
        ("t\n4.3.24 7h+0100\n5.3.24 18h+0000\n8.3.24 6h+0000\n", {"time_format": "%d.%m.%y %Hh%z"}),
    ],
)
def test_ways_to_write_the_same_three_times(read, content, options):
    events = read(content, **options)
    origin = events.origin if events.origin.tz is None else events.origin.tz_convert(None)
    assert events.times.tolist() == [0, 1.5, 4] and origin == pd.Timestamp("2024-03-04 06:00")


@pytest.mark.parametrize("file", ["footer.txt", "ctime.csv"])
def test_a_footer_and_the_dates_of_c(file):
    assert ht.read_events(FAULTS / file).times.tolist() == [0, 1.5, 4]


def test_times_of_day_alone(read):
    events = read("t\n09:30:00\n09:45:00\n4:00 PM\n", unit="hours", start="09:00", end=datetime.time(17))
    assert events.times.tolist() == [0.5, 0.75, 7] and events.end == 8


@pytest.mark.parametrize("delimiter", [",", "\t", " "])
def test_comments_are_skipped_anywhere_but_a_tag_is_data(read, delimiter):
    rows = ["# made in 2024", "tag|time", "a|0.5", '# a 5" nail|"or two', "#tag|1", "% two|more words", "b|2", "#end"]
    events = read("\n".join(rows).replace("|", delimiter), node="tag")
    assert events.times.tolist() == [0.5, 1, 2] and events.labels == ["#tag", "a", "b"]


def test_comments_of_any_length_and_width(read):
    text = "# a long preamble\n" * 500 + "time,node\n" + "1,a\n" * 1000 + "# checked,twice\n#2,b\n3,c\n"
    assert np.bincount(read(text, node="node").nodes).tolist() == [1000, 1]


def test_a_list_on_each_line():
    sequences = ht.read_events(FAULTS / "row_per_sequence.txt", rows="sequences")
    assert len(sequences) == 9 and sequences.windows.tolist() == [[0.5, 6.5], [0.2, 2.5], [1, 3.5]]
    trains = ht.read_events(FAULTS / "row_per_sequence.txt", rows="nodes")
    assert trains.nodes.tolist() == [1, 0, 2, 0, 1, 2, 2, 0, 0] and trains.num_sequences == 1


@pytest.mark.parametrize(
    "content",
    [
        "0.5,1.5,4\n2.5\n",
        "# spikes\n0.5, 1.5, 4\r\n2.5\r\n\r\n",
        "0,5 1,5 4\n2,5\n",
        "Session 3\n0,5;1,5;4\n2,5;;\n",
        "0.5\t1.5\t4\n2.5\tNaN\tNaN\n",
        "a: 0.5 1.5 4\nb: 2.5\n",
        "[0.5, 1.5, 4]\n[2.5]\n",
        "[[0.5, 1.5, 4], [2.5]]",
        '{"times": [0.5, 1.5, 4]}\n{"times": [2.5]}\n',
    ],
)
def test_ways_to_write_lists(read, content):
    events = read(content, rows="nodes")
    assert events.times.tolist() == [0.5, 1.5, 2.5, 4] and events.nodes.tolist() == [0, 0, 1, 0]


def test_an_empty_line_is_a_silent_node(read):
    with pytest.warns(UserWarning, match=r"each empty line \(2\)"):
        assert read("1 2\n\n3\n", rows="nodes").nodes.tolist() == [0, 0, 2]


def assert_easy_tpp(events):
    assert events.times.tolist() == [0, 1.5, 4, 0, 2.5] and events.nodes.tolist() == [0, 1, 0, 1, 1]
    assert events.sequences.tolist() == [0, 0, 0, 1, 1]


def test_easy_tpp(read, tmp_path):
    assert_easy_tpp(events := ht.read_events(FAULTS / "sequences.json"))
    assert (events.num_nodes, events.num_sequences) == (2, 2)
    frame = pd.read_json(FAULTS / "sequences.json")
    frame.to_parquet(tmp_path / "events.parquet")
    assert_easy_tpp(ht.read_events(frame))
    assert_easy_tpp(ht.read_events(tmp_path / "events.parquet"))
    assert_easy_tpp(wider := read(frame.assign(dim_process=5, seq_len=[3, 2]).to_json(orient="records", indent=2)))
    assert wider.num_nodes == 5
    older = [
        [{"time_since_start": time, "type_event": node} for time, node in zip(*row[1:], strict=True)]
        for row in frame.itertuples(index=False)
    ]
    assert_easy_tpp(read(json.dumps({"dim_process": 2, "train": older, "test": older[:1]}), sheet="train"))


@pytest.mark.parametrize("orient", ["records", "columns", "index", "split", "table"])
def test_the_json_of_pandas(read, orient):
    frame = pd.DataFrame({"time": pd.to_datetime(["2024-01-01", "2024-01-03"]), "node": ["a", "007"]})
    events = read(frame.to_json(orient=orient, date_format="iso"), node="node")
    assert events.times.tolist() == [0, 2] and events.labels == ["007", "a"]


def test_a_spike_train_in_each_record(read):
    events = read('[{"cell": "a", "times": [1, 3]}, {"cell": "b", "times": [2]}]', node="cell")
    assert events.nodes.tolist() == [0, 1, 0] and events.num_sequences == 1


def test_quakeml(read):
    assert ht.read_events(FAULTS / "quakeml.xml").times.tolist() == [0, 1.5]
    for content in (data := (FAULTS / "obspy.xml").read_bytes()), gzip.compress(data):
        events = read(content)  # ObsPy 1.5 wrote it. Each event prefers its second origin and magnitude.
        assert events.times.tolist() == [0, 1.5, 4] and events.origin == pd.Timestamp("2020-01-02 06:00Z")
        assert events.marks.tolist() == [4, 4.5, 5] and events.locations[2].tolist() == [142, 37.5]
    events = read(data, mark="depth", location=False)
    assert events.marks.tolist() == [10] * 3 and events.locations is None


def usgs(*magnitudes):
    features = [
        {
            "type": "Feature",
            "properties": {"mag": magnitude, "time": 1577944800000 + index * 129_600_000, "net": "us"},
            "geometry": {"type": "Point", "coordinates": [140 + index, 35.5, 10]},
        }
        for index, magnitude in enumerate(magnitudes)
    ]
    return json.dumps({"type": "FeatureCollection", "metadata": {"count": len(features)}, "features": features[::-1]})


def test_usgs_geojson(read):
    events = read(usgs(4, 4.5), node="net")
    assert events.times.tolist() == [0, 1.5] and events.origin == pd.Timestamp("2020-01-02 06:00Z")
    assert events.marks.tolist() == [4, 4.5] and events.locations.tolist() == [[140, 35.5], [141, 35.5]]
    with pytest.warns(UserWarning, match="1 of the events .* have no mag"):
        assert read(usgs(4, None)).marks is None
    with pytest.raises(ValueError, match="feature 1, which has no 'magnitude'"):
        read(usgs(4, None), mark="magnitude")


def test_xml_loads_no_entity(read, tmp_path):
    (secret := tmp_path / "secret").write_text("2020-01-02T06:00:00Z")
    body = "<quakeml><eventParameters><event><origin><time><value>&x;</value></time></origin></event>"
    for entity in f'SYSTEM "{secret.as_uri()}"', '"2020-01-02T06:00:00Z"':
        with pytest.raises(ValueError, match="declares a document type"):
            read(f"<!DOCTYPE quakeml [<!ENTITY x {entity}>]>{body}</eventParameters></quakeml>")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        pytest.param("[" * 100_000, {}, "deeper than the limit of 64", id="deep JSON"),
        pytest.param('{"t": 1}\n{"t": 2, "x": ' + "[" * 99 + "]" * 99 + "}", {}, "line 2.*limit of 64", id="deep line"),
        pytest.param("<quakeml>" + "<a>" * 100_000, {}, "deeper than the limit of 64", id="deep XML"),
        ('[{"t": 1}, {"t": 2}', {}, "not valid JSON.*column 20"),
        ('[{"t": 1, "t": 2}]', {}, "the key 't' twice"),
        ('[{"time_since_start": [1, 2], "type_event": [0]}]', {}, "record 1: 'type_event' has 1 values"),
        ('{"train": [{"t": 1}], "test": [{"t": 2}]}', {}, "'train', 'test'; choose one with sheet="),
        ('// exported\n[{"t": 1}, {"t": 2}]', {}, "JSON below the line '// exported'"),
        ("[[1, 2], [3, 4]]", {}, "--rows"),
        ("<?xml version='1.0'?><html/>", {}, "only QuakeML"),
        ("<quakeml><eventParameters><event>", {}, "not valid XML"),
        ("<quakeml><eventParameters><event/></eventParameters></quakeml>", {}, "event 1, which has no 'time'"),
        ("year,month,day\n2023,2,29\n", {}, "line 2.*not a real date"),
        ("year,month,day\n11,2,28\n", {}, "'11' is not a year.*time_format"),
        ("year,month,day\n2011,13,2\n", {}, "'13' is not a month"),
        ("t\n2024-01-01\n", {"time_format": "%d/%m/%Y"}, "line 2.*does not match the time_format"),
        ("t\n1\n", {"time_format": "yyyy-mm-dd"}, "time_format must be like"),
        ("1 2\n3 soon\n", {"rows": "nodes"}, "line 2.*'soon'"),
        ("s,t\na,1\nb,2\n", {"sequence": "s", "end": [3, 4, 5]}, "3 values, but there are 2"),
        ("s,t\na,1\nb,2\n", {"sequence": "s", "end": {"a": 3}}, "no value for the sequence 'b'"),
        ("s,t,e\na,1,5\na,2,6\n", {"sequence": "s", "end": "e"}, "line 3.*the same in every row"),
        ("s,t\na,1\na,9\n", {"sequence": "s", "duration": 5}, r"events after duration \(5\)"),
    ],
)
def test_bad_files(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_json_and_xml_have_a_limit_of_size(monkeypatch):
    monkeypatch.setattr("hawkestorch.data.reading.json_files.MAX_CHARACTERS", 100)
    monkeypatch.setattr("hawkestorch.data.reading.catalogs.MAX_XML_BYTES", 100)
    for file in "sequences.json", "quakeml.xml":
        with pytest.raises(ValueError, match="the limit of 100 "):
            ht.read_events(FAULTS / file)


def test_nodes_of_two_columns(read):
    events = ht.read_events(FAULTS / "order_messages.csv", time="1", node=["2", "6"])
    assert events.labels == ["1, -1", "1, 1", "4, -1", "4, 1"] and events.nodes.tolist() == [1, 3, 0, 2]
    assert read("t;a;b\n1;x, y;z\n2;x;y, z\n", node=["a", "b"]).num_nodes == 2
    assert read("t,a,b,n\n1,x,y,3\n2,x,z,4\n", ht.read_counts, node=["a", "b"]).counts.tolist() == [[3, 0], [0, 4]]


@pytest.mark.parametrize("end", [[5, 10], np.array([5, 10]), {"b": 10, "a": 5}, "until", "arrays"], ids=str)
def test_a_window_for_each_sequence(read, end):
    if str(end) == "arrays":
        events = ht.read_events([[np.array([1, 2])], [np.array([0.5, 7])]], start=0, end=[5, 10])
    else:
        events = read("run,t,until\na,1,5\na,2,5\nb,0.5,10\nb,7,10\n", sequence="run", start=0, end=end)
    quiet_fit(model := ht.Poisson(), events)
    assert events.windows.tolist() == [[0, 5], [0, 10]] and model.estimates()["baseline"] == pytest.approx(4 / 15)


def test_dated_windows_and_durations(read):
    content = "id,t,from\nb,2024-01-05,2024-01-04\na,2024-01-02,2024-01-01\n"
    options = {"time": "t", "sequence": "id", "start": "from"}
    assert read(content, **options, duration=pd.Timedelta(days=2)).windows.tolist() == [[0, 2], [3, 5]]
    assert read(content, **options, duration="1 week", end="2024-01-09").windows.tolist() == [[0, 7], [3, 8]]
    with pytest.warns(UserWarning, match="in sorted order"):
        assert read(content, **options, end=["2024-01-03", "2024-01-09"]).windows.tolist() == [[0, 2], [3, 8]]


def test_a_store_holds_seeds_and_windows(tmp_path):
    words = ["--sequence", "cascade", "--seeds", "--duration", "10", "--out", str(tmp_path / "store")]
    main(["convert", str(FAULTS / "cascades.csv"), *words])
    stored = ht.read_events(tmp_path / "store")
    assert stored.times.tolist() == [1, 3, 2] and stored.duration == 30


def test_dates_stand_for_times():
    events = ht.read_events(FAULTS / "historic.csv")
    assert events.window("1500-01-01", "1700-01-01").to_frame()["time"].tolist() == [pd.Timestamp("1640-01-02")]
    recent = ht.Events([1.0], end=3, unit="days", origin="2024-01-01")
    assert model_p().intensity(recent, "2024-01-03") == model_p().intensity(recent, 2)
    assert model_p().simulate(pd.Timestamp("2024-01-11"), recent, seed=0).end == 10
    for horizon in "1 week", pd.Timedelta(days=7), np.timedelta64(168, "h"):
        assert ht.forecast(model_p(), recent, horizon, paths=1).horizon == 7
    geometric = ht.DiscreteHawkes(baseline=[1], excitation=0.5, decay=0.5)
    assert ht.forecast(geometric, recent.bin("12h"), "1 week", paths=1).horizon == 14


def test_a_list_of_series():
    series = [pd.Series([1.0, 4.0], index=[7, 9]), pd.Series([], dtype=float), pd.Series([2.0])]
    events = ht.read_events(series)
    assert events.times.tolist() == [1, 2, 4] and events.nodes.tolist() == [0, 2, 0] and events.labels == [0, 1, 2]
    dated = ht.read_events([pd.Timestamp("2024-01-01") + pd.to_timedelta(each, "D") for each in series])
    assert dated.times.tolist() == [0, 1, 3] and dated.origin == pd.Timestamp("2024-01-02")
