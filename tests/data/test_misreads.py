"""Files that could be read wrongly without a word: each gives the right events, a warning or a refusal."""

import unicodedata
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import FAULTS, quiet_fit

import hawkestorch as ht
from hawkestorch.data.views import record_of

pytestmark = pytest.mark.filterwarnings("ignore:.*was not used, so there is one")
COMPOSED, DECOMPOSED = (unicodedata.normalize(form, "Zürich") for form in ("NFC", "NFD"))


def test_a_date_and_an_integer_are_two_columns():
    events = ht.read_events(FAULTS / "date_and_integer.csv", unit="hours")
    assert events.times.tolist() == [0, 0, 1.5, 22] and events.origin == pd.Timestamp("2024-01-01 10:00")
    events = ht.read_events(FAULTS / "date_and_integer.csv", node="node")
    assert events.labels == ["1", "2", "22"] and events.nodes.tolist() == [0, 1, 0, 2]


@pytest.mark.parametrize("header", ["time{}node", "when{}who", "Export of May\n\nwhen{}who", "# time{}node"])
@pytest.mark.parametrize("delimiter", [",", ", ", " "])
@pytest.mark.parametrize("day", ["2024-01-0{}", "2024-01-0{} 10:00:00"])
def test_a_header_decides_the_delimiter(read, header, delimiter, day):
    text = header.format(delimiter) + "".join(f"\n{day.format(n)}{delimiter}{n + 10}" for n in (1, 2, 4))
    if delimiter == " " and " " in day:
        with pytest.raises(ValueError, match="fields under a header of 2|no time column"):
            read(text, time="when" if "when" in header else "time")
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # these rows do look like counts
        assert read(text).times.tolist() == [0, 1, 3]
    counts = read(text, ht.read_counts)
    assert counts.counts.ravel().tolist() == [11, 12, 0, 14]


def test_a_comma_in_one_column_is_a_decimal_mark(read):
    rows = "2024-01-01 10:00:00,250\n2024-01-01 10:00:01,500\n"
    assert read("time\n" + rows, unit="s").times.tolist() == [0, 1.25]
    assert read(rows, unit="s", decimal=",").times.tolist() == [0, 1.25]
    assert read(rows, unit="s", time="1", node="2").times.tolist() == [0, 1]


def test_years_of_two_digits_first():
    options = {"time": ["Date", "Time"], "time_format": "%y/%m/%d %H:%M:%S"}
    events = ht.read_events(FAULTS / "yymmdd.csv", **options)
    assert events.times == pytest.approx([0, 0.013889, 1.020833], abs=1e-6) and events.origin.year == 2021
    with pytest.raises(ValueError, match="could begin with the year.*time_format"):
        ht.read_events(FAULTS / "yymmdd.csv")
    with pytest.warns(UserWarning, match="far more sense with the year first"):
        ht.read_events(FAULTS / "yymmdd.csv", day_first=True)


def test_years_of_two_digits_last_need_no_option(read):
    assert read("t\n30/03/21\n31/03/21\n01/04/21\n").origin == pd.Timestamp("2021-03-30")
    assert read("t\n05-Mar-24\n").origin == pd.Timestamp("2024-03-05")


def test_a_label_is_not_a_column():
    with pytest.raises(ValueError, match="no node column 'buy'; its columns are 'time', 'side'"):
        ht.read_events(FAULTS / "label_as_column.csv", node="buy")


def test_lines_of_numbers_are_not_a_title():
    events = ht.read_events(FAULTS / "ragged_drop.txt", rows="sequences", start=0, end=5)
    assert events.times.tolist() == [0.5, 1.5, 4, 0.2, 2.5, 1, 3] and events.sequences.tolist() == [0, 0, 0, 1, 1, 2, 3]
    with pytest.raises(ValueError, match="rows='sequences'"):
        ht.read_events(FAULTS / "ragged_drop.txt")


def test_a_sequences_index_is_not_its_time():
    events = ht.read_events(FAULTS / "sequences.jsonl", start=0, end=5)
    assert events.times.tolist() == [0, 1.5, 4, 0, 2.5, 0] and events.num_sequences == 3


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("2024-01-01 10:00:00,1\n2024-01-01 11:00:00,22\n", {}, "2 columns separated by commas or one column"),
        ("Incidents\n2024-01-01 10:00:00,101\n2024-01-01 11:00:00,205\n", {}, "--delimiter"),
        ("Incidents in 2024\n\na x 1.5\nb y 2.5\n", {"time": "3"}, "line 1 could be a title or a row"),
        ("t\n24/05/10\n24/02/22\n24/10/31\n", {}, "time_format"),
        ("2024-01-01 10\n2024-01-02 11\n", {}, "--delimiter"),
        ('"time,node"\n"2024-01-01 10:00:00,1"\n"2024-01-01 11:00:00,2"\n', {}, "two columns"),
        ("time,node\n2024-01-01 10:00:00,125,a\n", {}, "3 fields under a header of 2"),
        ("t\n17/06/09 20:10:40\n17/06/09 20:10:41\n", {}, "time_format"),
        ("t\n21-Mar-29\n21-Mar-30\n21-Apr-01\n", {}, "time_format"),
        ("t\n" + "".join(f"01/{day:02}/2024\n" for day in range(2, 12)) + "13/01/2024\n", {}, "not 13/1/2024"),
        ("t\n12/30/68\n01/20/69\n", {}, "years in full"),
        ("1.5,sell\n4.5,buy\n5.5,sell\n", {"node": "buy"}, "no node column 'buy'"),
        ("4.5,buy\n5.5,sell\n", {"node": "buy"}, "no node column 'buy'"),
        ("0.5,1.5,4.0\n0.2,2.5\n1.0\n3.0\n5.0\n6.0\n", {}, "--rows"),
        ("soon,1\n2.5,1\n3.5,2\n", {"time": "1"}, "line 1.*'soon'"),
        ("time node mag\n1.5   3.2\n2.5 a 1.1\n3.5 b 1.2\n", {"node": "node"}, "line 2: 2 fields"),
        ("time node mag\n1.5  3.2\n2.5 a 1.1\n3.5 b 1.2\n", {"node": "node"}, "line 2, which has no 'node'"),
        ("id,who\n1,a\n2,b\n", {}, "'id' looks like an index"),
        ("EventID,who\n7,a\n9,b\n", {"node": "who"}, "'EventID' looks like an index"),
        (",who\n0,a\n1,b\n", {"node": "who"}, "'' looks like an index"),
        ("year,who\n2011,a\n2011,b\n2012,b\n", {"node": "who"}, "one part of a date"),
        ("month,day,who\nMay,3,a\nMay,4,b\n", {"node": "who"}, "--time"),
        ("period,cases\n2024-W01,4\n2024-W02,7\n", {}, "looks like counts"),
        ("when,size\n3 mai 2024,4.5\n4 mai 2024,1.5\n", {}, "'when' with a time_format"),
        ("day,time\n2024-01-01,1730\n2024-01-02,900\n2024-01-02,1800\n", {}, "start again each day"),
        ("Date,Time\n2024-01-01,10:00\n2024-01-02,11:00\n", {"time": "Time"}, "name 'Date' too"),
        ("t\n23:40\n23:50\n00:10\n", {}, "line 4.*another day"),
        ("tag,time\n#a,1\n#b,\n", {"node": "tag"}, "line 3, which has no 'time'"),
        ("time,node\n1,a\n#N/A,b\n", {}, "incomplete row; the first is line 3"),
        ('{"x": 1.5, "at": [1, 2]}\n{"x": 2.5, "at": [3]}\n', {}, "or a column that holds lists"),
    ],
)
def test_a_doubtful_file_is_refused(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_a_table_of_counts_read_as_events_points_to_counts():
    with pytest.warns(UserWarning, match="'Cases' looks like counts.*read_counts"):
        ht.read_events(FAULTS / "daily_counts.csv")
    assert ht.read_counts(FAULTS / "daily_counts.csv").counts.ravel().tolist() == [4, 0, 11, 5]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("Datum;Fälle\n13.03.2024;4\n14.03.2024;0\n17.03.2024;2\n", {}, "'Fälle' looks like counts"),
        ("t,w,admitted\n1,a,4\n1,b,0\n2,a,1\n2,b,3\n3,a,1\n", {"node": "w"}, "'admitted' looks like counts"),
        ("time,node\n1.5,a\n2,b\n", {}, "'node' .* was not used, so there is one node"),
        ("time,Event Type\n1.5,a\n2,b\n", {}, "node='Event Type'"),
        ("time,seq_id\n1.5,a\n2,b\n", {}, "sequence='seq_id'"),
        ("date,hour\n2024-01-01,5\n2024-01-01,9\n", {}, "'hour' .* was not used"),
        ("t,n\n1,14\n2,14.0\n", {"node": "n"}, "'14' and '14.0' differ only"),
        ("t,n\n1,Buy\n2,buy\n", {"node": "n"}, "'Buy' and 'buy' differ only in letter case"),
        ("t,n\n1,A1\n2,\uff21\uff11\n", {"node": "n"}, "differ only in letter case, width"),
        ("t\n1582329602111000\n1582329602116000\n", {}, "Unix microseconds.*--input-unit us"),
        ("t\n1582329602111000\n1582329602116000\n", {"unit": "seconds"}, "Unix microseconds"),
        ("t\n1582329602.5\n1582329603\n", {}, "Unix seconds.*input_unit='s'"),
        ("when\n45301.5\n45303\n", {}, "a spreadsheet's day numbers.*input_unit='spreadsheet'"),
        ("1.5,a\ntime,node\n2.5,a\n3.5,b\n", {"node": "node"}, "line 1 above the header could be data"),
        ("t\n0\n" + "".join(f"{1000 + n}\n" for n in range(20)), {}, r"line 2 \(0\) lies far"),
    ],
)
def test_a_doubtful_file_is_read_with_a_warning(read, content, options, message):
    with pytest.warns(UserWarning, match=message):
        read(content, **options)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("t\n1582329602\n1582329603\n", {"unit": "seconds"}),
        ("t,id\n1.5,1\n2.25,2\n7,3\n", {}),
        ("t,type\n1.5,quake\n2.25,quake\n", {}),
        ("t\n" + "".join(f"{1.3**n}\n" for n in range(30)), {}),
        ("Report for 2024\n\ntime,node\n1,a\n", {"node": "node"}),
    ],
)
def test_a_sound_file_gets_no_warning(read, content, options):
    assert len(read(content, **options))


def test_a_spreadsheets_day_numbers(read):
    events = read("when\n45301.5\n45303.0000115741\n", input_unit="spreadsheet", unit="s")
    assert events.origin == pd.Timestamp("2024-01-10 12:00") and events.times.tolist() == [0, 129_601]


def test_binance_is_in_microseconds(real_data):
    file = real_data / "binance_btcusdt_trades.csv.gz"
    with pytest.warns(UserWarning, match="Unix microseconds"):
        ht.read_events(file, node="side")
    model = ht.Hawkes(2)
    with pytest.warns(UserWarning, match="share their time"):
        quiet_fit(model, ht.read_events(file, node="side", input_unit="us", unit="ms"))
    assert 1 / model.estimates()["decay"].item() == pytest.approx(79, abs=0.5)


def test_cascades_grow_from_their_seeds():
    events = ht.read_events(FAULTS / "cascades.csv", sequence="cascade", seeds=True, duration=10)
    assert events.times.tolist() == [1, 3, 2] and events.duration == 30
    quiet_fit(model := ht.Hawkes(), events)
    assert [value.item() for value in model.estimates().values()] == pytest.approx([0, 0.505, 0.534], abs=6e-4)


@pytest.mark.parametrize("duration", [100, 1e6])
def test_simulated_cascades_are_recovered_however_long_they_were_watched(duration):
    truth, seed = ht.Hawkes(baseline=[0], excitation=[[[0.7]]], decay=[2]), ht.Events([0], end=0)
    times = [[0, *truth.simulate(100, seed, number).times] for number in range(400)]
    quiet_fit(model := ht.Hawkes(), ht.read_events(times, rows="sequences", seeds=True, duration=duration))
    assert [value.item() for value in model.estimates().values()] == pytest.approx([0, 0.7, 2], rel=0.1, abs=1e-6)


@pytest.mark.parametrize("options", [{}, {"seeds": True}, {"duration": 10}])
def test_short_sequences_with_default_windows_get_a_warning(options):
    with pytest.warns(UserWarning, match="3 sequences have only 2 events") as warned:
        ht.read_events(FAULTS / "cascades.csv", sequence="cascade", **options)
    assert any("seeds=True" in str(each.message) for each in warned) == ("seeds" not in options)


def test_seeds_stay_history_on_another_clock(read):
    events = read("c,t\na,2024-03-01\na,2024-03-02\nb,2024-03-05\n", sequence="c", seeds=True, duration="1 week")
    model = ht.Hawkes(baseline=[0.1], excitation=[[[0.5]]], decay=[1])
    expected = model(events).item()
    model.process.describe(None, record_of(ht.Events([], end=1, unit="days", origin="2001-01-01")).clock)
    assert (
        model(events).item()
        == pytest.approx(expected)
        == np.log(0.1 + 0.5 / np.e) - 1.4 - 1.5 + np.exp([-7, -7, -6]).sum() / 2
    )


@pytest.mark.parametrize("forms", [(COMPOSED, DECOMPOSED), ("East Side", "East\u00a0Side")])
def test_labels_that_look_the_same_are_one_node(read, forms, tmp_path):
    both = read("t,n\n1,{}\n2,{}\n3,b\n".format(*forms), node="n")
    assert both.labels == [forms[0], "b"] == ht.Events([1, 2, 3], [*forms, "b"], end=3).labels
    alone = [read(f"t,n\n1,{form}\n2,{form}\n3,b\n", node="n") for form in forms]
    assert ht.Events.stack(alone).num_nodes == 2
    for events in alone:
        quiet_fit(model := ht.Hawkes(2), events)
        ht.save(model, tmp_path / "model")
        assert [ht.load(tmp_path / "model")(each).item() for each in (both, *alone)] == [model(events).item()] * 3


def test_a_row_far_from_the_rest_is_named():
    line = 1 + (FAULTS / "stray_year.csv").read_text().splitlines().index("9999-12-31 00:00:00,North,2.0")
    with pytest.warns(UserWarning, match=rf"line {line} \(9999-12-31 00:00:00\) lies far from the other rows"):
        ht.read_events(FAULTS / "stray_year.csv", node="place")
