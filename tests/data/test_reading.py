import bz2
import codecs
import gzip
import lzma

import numpy as np
import pandas as pd
import pytest

import hawkestorch as ht
from hawkestorch.data.views import record_of

LABELS = ["007", "14", "NA", "None", "Zürich"]
FORMATS = [
    *("%Y-%m-%dT%H:%M:%S", "%Y-%m-%d %H:%M:%SZ", "%Y/%m/%d %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d/%m/%Y %H:%M:%S"),
    *(
        "%d.%m.%y %H:%M:%S",
        "%d %B %Y %H:%M:%S",
        "%b %d, %Y %I:%M:%S%p",
        "%a, %d %b %Y %H:%M:%S +0000",
        "%d-%b-%y %H:%M:%S",
    ),
]


def table(random, size=40):
    seconds = random.integers(0, 400 * 86400, size)
    dates = pd.Timestamp("2023-11-05") + pd.to_timedelta(seconds, "s")
    return pd.DataFrame({"when": dates, "where": random.permutation(np.resize(LABELS, size)), "note": "a, b; c"})


def assert_matches(events, frame):
    assert events.labels == LABELS and events.unit == "days"
    np.testing.assert_array_equal(np.sort(events.rows), np.arange(len(frame)))
    rows = frame.iloc[events.rows]
    assert events.origin.tz_localize(None) == frame["when"].min()
    np.testing.assert_array_equal(events.times, (rows["when"] - frame["when"].min()).dt.total_seconds() / 86400)
    assert [LABELS[node] for node in events.nodes] == rows["where"].tolist()


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("seed", range(80))
def test_any_way_of_saving_gives_the_same_events(seed, read):
    random = np.random.default_rng(seed)

    def any_of(*choices):
        return choices[random.integers(len(choices))]

    frame, delimiter = table(random), any_of(",", ";", "\t", "|", " ")
    written = frame.assign(when=frame["when"].dt.strftime(FORMATS[seed % 10]))[random.permutation(frame.columns)]
    lines = written.rename(columns=any_of(str, str.upper)).to_csv(sep=delimiter, index=False).splitlines()
    lines[random.integers(1, 40) : 0] = any_of([], [""], [delimiter * 2], ["  "])
    lines[:0] = any_of([], ["Incidents in 2024", ""], ["Export" + delimiter * 2])
    content = any_of("\n", "\r\n", "\r").join(lines) + any_of("", "\n")
    content = content.encode(any_of("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"))
    events = read(any_of(bytes, bytes, gzip.compress, bz2.compress, lzma.compress)(content), time="when", node="where")
    assert len(events) == 40
    record_of(events).columns["rows"] = events.rows.argsort().argsort()  # a row of spacing takes a number too
    assert_matches(events, frame)


@pytest.mark.parametrize("kind", ["frame", "indexed frame", "categories", "parquet", "jsonl", "xlsx", "two columns"])
def test_other_formats(kind, tmp_path):
    frame, path, time = table(np.random.default_rng(0)), tmp_path / "events", None
    if kind == "parquet":
        frame.to_parquet(path)
    elif kind == "jsonl":
        frame.to_json(path, orient="records", lines=True, date_format="iso")
    elif kind == "xlsx":
        frame.to_excel(path := tmp_path / "events.xlsx", index=False, startrow=2)
    elif kind == "two columns":
        frame.assign(when=frame["when"].dt.date, hour=frame["when"].dt.time).to_csv(path, index=False)
    else:
        path = {"frame": frame, "indexed frame": frame.set_index("when"), "categories": frame.astype("category")}[kind]
    assert_matches(ht.read_events(path, time=time, node="where"), frame)


@pytest.mark.parametrize(
    ("content", "options", "times"),
    [
        ("3\n1.5\n2\n", {}, [1.5, 2, 3]),
        ("time\n1,5\n2,25\n", {}, [1.5, 2.25]),
        ("t;node\n1,5;a\n1.002,25;b\n", {}, [1.5, 1002.25]),
        ('t,node\n"1,002.5",a\n3,b\n', {}, [3, 1002.5]),
        ('t,node\n"1,002",a\n3,b\n', {"decimal": "."}, [3, 1002]),
        ("a  b   t\n1   2  7\n  3 4   5\n", {}, [5, 7]),
        ("1,20\n2,10\n", {"time": "2"}, [10, 20]),
        ("t , node\n 2 , a\n1, b,\n", {"time": "t"}, [1, 2]),
        ("sep=;\nt;x\n1;2\n", {"time": "t"}, [1]),
        ("2024-01-01 10:00\n2024-01-02 22:00\n", {}, [0, 1.5]),
        ("t\n01/02/2024\n02/02/2024\n", {"day_first": True}, [0, 1]),
        ("t\n01/02/2024\n02/02/2024\n", {"day_first": False}, [0, 31]),
        ("t\n1/20/24 12:00 AM\n1/20/24 12:00 PM\n", {}, [0, 0.5]),
        ("t\n1066-10-14\n1066-10-16\n", {}, [0, 2]),
        ("t\n2024-03-10T01:00-06:00\n2024-03-10T03:00-05:00\n", {"unit": "h"}, [0, 1]),
        ("t\n2024-03-10 01:00\n2024-03-10 03:00\n", {"unit": "h", "timezone": "America/Chicago"}, [0, 1]),
        ("t\n1700000000000000001\n1700000000000000004\n", {"input_unit": "ns", "unit": "ns"}, [0, 3]),
        ("t\n1700000000.000000001\n1700000000.000000004\n", {"input_unit": "s", "unit": "ns"}, [0, 3]),
        ("t\n-1.5\n0.25\n", {"input_unit": "s", "unit": "ms"}, [0, 1750]),
        ("t\n1700000000000\n1700043200000\n", {"input_unit": "ms"}, [0, 0.5]),
        ("t\n1700000001\n1700000000\n", {}, [1700000000, 1700000001]),
    ],
)
def test_times(read, content, options, times):
    assert read(content, **options).times.tolist() == times


def test_a_window_makes_history_and_sets_the_origin(read):
    events = read("t\n2024-01-01\n2024-01-03\n2024-01-04\n", start="2024-01-02", end=pd.Timestamp("2024-01-12"))
    assert (events.times.tolist(), events.start, events.end) == ([1, 2], 0, 10)
    assert events.origin == pd.Timestamp("2024-01-02") and record_of(events).timeline.times[0] == -1


def test_sequences_marks_and_locations(read):
    content = "t,s,m,x,y\n5,b,true,0,1\n1,a,false,2,3\n7,b,TRUE,4,5\n2,a,false,6,7\n"
    events = read(content, time="t", sequence="s", mark="m", location=["x", "y"])
    assert events.windows.tolist() == [[1, 2], [5, 7]] and events.marks.tolist() == [0, 0, 1, 1]
    assert events.locations.tolist() == [[2, 3], [6, 7], [0, 1], [4, 5]]
    assert read(content, time="t", sequence="s", start=0, end=9).windows.tolist() == [[0, 9], [0, 9]]


def test_a_frames_whole_floats_are_whole_labels():
    frame = pd.DataFrame({"t": [1, 2, 3], "node": [14, np.nan, 2]})
    with pytest.warns(UserWarning, match="1 incomplete row .*row 1"):
        assert ht.read_events(frame, node="node", drop_incomplete=True).labels == ["2", "14"]


def test_lists_of_arrays_by_node():
    arrays = [np.array([1.0, 4.0]), np.array([]), np.array([2.0])]
    assert ht.read_events(arrays).nodes.tolist() == [0, 2, 0]
    assert ht.read_events([arrays, arrays], start=0, end=5).windows.tolist() == [[0, 5], [0, 5]]


def test_a_file_that_turns_irregular_late_loses_no_row(read):
    events = read("t,node,note\n" + "1,a,x\n" * 900_000 + "2,b\n3,c,x,,\n", time="t", node="node")
    assert np.bincount(events.nodes).tolist() == [900_000, 1, 1]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("t,n\n", {"time": "t"}, "holds no events"),
        ("t,n\n1,a\n", {"time": "when"}, "no time column 'when'; its columns are 't', 'n'"),
        ("a,b\n1,2\n", {}, "--time.*'a', 'b'"),
        ("t,t\n1,2\n", {"time": "t"}, "2 columns called 't'"),
        ('t,n,x\n1,a,"two\nlines"\n\n,b,x\n3,,x\n', {"node": "n"}, "2 incomplete rows; the first is line 5.*no 't'"),
        ("t\n1\nNaN\n", {}, "1 incomplete row; the first is line 3"),
        ("t\n1\ninf\n", {}, "line 3.*'inf' is not a finite number"),
        ("t\n1\n2\nsoon\n", {}, "line 4.*'soon'"),
        ("t,n\n1,a\n2,b,c\n", {"time": "t"}, "line 3: 3 fields"),
        ('t,n\n1,a\n2,"b\n3,c\n', {"time": "t"}, "quote opened on line 3"),
        ("t\n01/02/2024\n03/04/2024\n", {}, "day first or month first.*day_first"),
        ("t\n13/02/2024\n02/14/2024\n", {}, "line 3.*not a real date and time with the day first"),
        ("t\n2023-02-29\n", {}, "not a real date"),
        ("t\n2024-01-01 10:00\n2024-01-01 11:00Z\n", {}, "with and without a UTC offset"),
        ("t\n2024-11-03 01:30\n", {"timezone": "America/Chicago"}, "repeated by the clock change"),
        ('t,n\n"1,002",a\n', {"time": "t"}, "--decimal"),
        ("t\n1700000000000000001\n", {}, "input_unit"),
        ("t\n1700000000000\n", {"input_unit": "s"}, "year 9999"),
        ("t\n1\n9\n", {"end": 5}, "after end"),
        ("t\n2024-01-01\n", {"start": "whenever"}, "start: 'whenever'"),
        (gzip.compress(b"t\n" + b"1\n" * 999, mtime=0)[:-12], {}, "cannot read"),
        (b"PAR1 not really", {}, "cannot read"),
        (bytes(range(256)) * 4, {}, "not a table"),
        (codecs.BOM_UTF16_LE + b"t\x00\n\x00\x00\xd8", {}, "cannot read"),
        pytest.param("t\n" + "1" * (1 << 23), {}, "longer than the limit", id="long line"),
    ],
)
def test_bad_files(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_a_missing_file(tmp_path):
    with pytest.raises(FileNotFoundError, match="no such file.*absent.csv"):
        ht.read_events(tmp_path / "absent.csv")
