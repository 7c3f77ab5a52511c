"""Unobserved periods, hours and unreported counts: how they are given, read, cut and stored."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

import hawkestorch as ht
from hawkestorch.cli import main
from hawkestorch.data.periods import ALL_NODES, Periods
from hawkestorch.data.views import record_of

TRADES = """time,day
2024-03-07 09:59:59,a
2024-03-07 10:00:00,a
2024-03-07 15:59:59,a
2024-03-07 16:00:00,a
2024-03-08 11:00:00,b
2024-03-11 12:00:00,c
"""
HOURS = "10:00", "16:00"


def rows_of(data):
    return [tuple(row) for row in data.unobserved.astype({"start": str, "end": str}).to_numpy()]


def hours_observed(events):
    return record_of(events).timeline.watch.duration * 24


@pytest.mark.parametrize("seed", range(20))
def test_periods_agree_with_a_table_of_every_moment(seed):
    random = np.random.default_rng(seed)

    def drawn(size):
        starts = random.integers(0, 30, size)
        return Periods.of(
            random.integers(0, 2, size), random.integers(-1, 3, size), starts, starts + random.integers(0, 9, size)
        )

    def table(periods):
        covered = np.zeros((2, 3, 40), int)
        for sequence, node, (start, end) in zip(
            periods.sequences, periods.nodes, periods.edges.astype(int), strict=True
        ):
            covered[sequence, slice(None) if node == ALL_NODES else node, start:end] += 1
        return covered

    given = drawn(12)
    periods, is_covered = given.merged(), table(given) > 0
    np.testing.assert_array_equal(periods.covers(*np.indices(is_covered.shape)), is_covered)
    np.testing.assert_array_equal(table(periods.disjoint), is_covered)
    np.testing.assert_array_equal(table(periods.for_each_node(3)), is_covered)
    spans = drawn(9).own
    expected = [(table(spans[[index]]) * ~is_covered).sum() for index in range(len(spans))]
    np.testing.assert_array_equal(periods.time_outside(spans), expected)


def test_periods_are_merged_cut_and_given_back():
    events = ht.Events([1, 4, 9], ["b", "a", "b"], end=10, unobserved={"a": [(0, 2), (1, 4), (8, np.inf)], "b": (5, 6)})
    assert rows_of(events) == [(0, "a", "0.0", "4.0"), (0, "b", "5.0", "6.0"), (0, "a", "8.0", "10.0")]
    earlier, later = events.split(0.3)
    assert rows_of(earlier) == [(0, "a", "0.0", "3.0")] and rows_of(later)[0] == (0, "a", "3.0", "4.0")
    again = ht.Events([1, 4, 9], ["b", "a", "b"], end=10, unobserved=events.unobserved)
    assert rows_of(again) == rows_of(pickle.loads(pickle.dumps(events))) == rows_of(events)
    stacked = ht.Events.stack([ht.Events([1], ["A"], end=3, unobserved=[(2, 3)]), events])
    assert rows_of(stacked)[:2] == [(0, None, "2.0", "3.0"), (1, "a", "0.0", "4.0")]
    assert rows_of(stacked.sequence(1)) == rows_of(events)
    assert ht.Events([1], end=2).unobserved.columns.tolist() == ["sequence", "node", "start", "end"]


def test_periods_follow_a_models_labels_and_clock():
    model = ht.Poisson(2)
    ht.fit(
        model,
        ht.Events([1, 2, 3], [0, 1, 1], end=4, labels=["b", "a"], unit="days", origin="2024-01-01"),
        progress=False,
    )
    periods = {"a": [("2024-01-03", "2024-01-04")]}
    events = ht.Events([], end=96, labels=["a", "b"], unit="hours", origin="2024-01-02", unobserved=periods)
    assert model(events).item() == pytest.approx(-(4 * 0.25 + 3 * 0.5), abs=1e-4)


@pytest.mark.parametrize(
    ("unobserved", "message"),
    [
        ([(1, 2)], "event of the node 'b' at 1, in row 0, lies in a period"),
        ({"a": [(3, 5)]}, "node 'a' at 4, in row 1"),
        ([(3, 2)], "must not end before its start"),
        ([1, 2, 3], "list of .start, end. pairs"),
        ([(1, 2), (3,)], "list of .start, end. pairs"),
        ([(2, None)], "has no end"),
        ({"c": [(2, 3)]}, "unknown node 'c'"),
        ({0: [(2, 3)]}, "unknown node '0'"),
        ([("2024-01-01", "2024-01-02")], "no origin"),
        (pd.DataFrame({"from": [2], "to": [3]}), "needs one column each of start and end"),
        (pd.DataFrame({"sensor": ["a"], "start": [2], "end": [3]}), "no column node"),
        (pd.DataFrame({"sequence": [1], "start": [2], "end": [3]}), "unknown sequence '1'"),
    ],
)
def test_bad_periods_are_refused(unobserved, message):
    with pytest.raises(ValueError, match=message):
        ht.Events([1, 4], ["b", "a"], end=10, unobserved=unobserved)


def test_periods_that_change_nothing_and_nodes_that_were_never_seen_are_warned_of():
    with pytest.warns(UserWarning, match="has no length"):
        ht.Events([1], end=10, unobserved=[(5, 5)])
    with pytest.warns(UserWarning, match="None of the unobserved periods"):
        ht.Events([1], end=10, unobserved=[(2020, 2021)])
    with pytest.warns(UserWarning, match="never observed"):
        ht.fit(ht.Poisson(2), ht.Events([1], end=10, num_nodes=2, unobserved={1: [(0, 10)]}), progress=False)


def test_a_lone_nodes_period_stays_its_own_in_a_larger_model():
    assert ht.Poisson(baseline=[1.0, 1.0])(ht.Events([], end=10, unobserved={0: [(2, 8)]})).item() == -14


def test_hours_warn_of_sparse_days_and_of_a_fixed_offset():
    with pytest.warns(UserWarning, match="some open days had none"):
        sparse = ht.read_events(pd.date_range("2024-01-01 12:00", periods=20, freq="2D"), hours=HOURS)
    with pytest.raises(ValueError, match="observed throughout"):
        sparse.bin("1 day")
    offsets = pd.DataFrame({"time": ["2024-03-08 10:15:00-05:00", "2024-03-11 10:15:00-04:00"]})
    with pytest.warns(UserWarning, match="taken at UTC-05:00 throughout.*--timezone"):
        ht.read_events(offsets, hours=HOURS)
    assert len(ht.read_events(offsets, hours=HOURS, timezone="America/New_York")) == 2


def test_a_reader_takes_dates_a_frame_or_a_file(read, tmp_path):
    text = "time,node,run\n2024-01-01,a,x\n2024-01-09,b,x\n2024-01-02,a,y\n2024-01-08,a,y\n"
    (tmp_path / "down.csv").write_text(
        "Sequence;Node;Start;End\n;;2024-01-03;2024-01-04\ny;b;2024-01-05;2024-02-01\n\n"
    )
    events = read(text, node="node", sequence="run", unobserved=tmp_path / "down.csv")
    both = [(sequence, None, "2024-01-03", "2024-01-04") for sequence in (0, 1)]
    assert rows_of(events) == [*both, (1, "b", "2024-01-05", "2024-01-08")]
    assert rows_of(read(text, node="node", sequence="run", unobserved=[("2024-01-03", "2024-01-04")])) == both
    again = ht.read_events(events.to_frame(), node="node", sequence="sequence", unobserved=events.unobserved)
    assert rows_of(again) == rows_of(events)
    with pytest.raises(ValueError, match="at 2024-01-02 00:00:00, in row 2"):
        read(text, node="node", unobserved=[("2024-01-02", "2024-01-03")])


@pytest.mark.parametrize("options", [{}, {"sequence": "day"}, {"timezone": "America/New_York"}, {"unit": "days"}])
def test_hours_hold_on_the_days_that_have_an_event(read, options):
    """New York's clocks change on the Sunday in between."""
    with pytest.warns(UserWarning, match="Left out 2 rows outside the hours 10:00 to 16:00"):
        events = read(TRADES, hours=HOURS, **options)
    assert len(events) == 4 and events.rows.tolist() == [1, 2, 4, 5]
    assert hours_observed(events) == pytest.approx(18)
    assert events.unobserved["end"].dt.strftime("%d %H:%M").tolist() == (
        [] if "sequence" in options else ["08 10:00", "11 10:00"]
    )


@pytest.mark.filterwarnings("ignore:Left out")
def test_hours_may_pause_cross_midnight_or_follow_plain_numbers(read):
    assert hours_observed(read(TRADES, hours=[("11:45", "16:00"), ("10:00", "11:30")])) == pytest.approx(17.25)
    night = read("time\n2024-03-07 23:00\n2024-03-08 01:00\n2024-03-08 12:00\n", hours=("22:00", "06:00"))
    assert len(night) == 2 and hours_observed(night) == pytest.approx(8)
    seconds = read("time\n34200.5\n40000\n", unit="seconds", hours=("09:30", "16:00"))
    assert (seconds.start, seconds.end) == (34200, 57600)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hours": ("10:00",)}, "opening and a closing time"),
        ({"hours": (10, 16)}, "opening and a closing time"),
        ({"hours": ("10:00", "25:00")}, "from 00:00 to 24:00"),
        ({"hours": ("10:00", "10:00")}, "of some length"),
        ({"hours": [("10:00", "14:00"), ("12:00", "16:00")]}, "no overlap"),
        ({"hours": ("01:00", "02:00")}, "no event lies within the hours"),
        ({"hours": HOURS, "align": True}, "cannot go with hours"),
    ],
)
def test_bad_hours_are_refused(read, options, message):
    with pytest.raises(ValueError, match=message):
        read(TRADES, **options)


@pytest.mark.parametrize("seeds", [False, True])
def test_align_starts_each_clock_at_zero(read, seeds):
    text = "time,paper,out\n2001.5,a,2001\n2003,a,2001\n2011,b,2010\n"
    window = {"seeds": True} if seeds else {"start": "out"}
    events = read(text, time="time", sequence="paper", duration=5, align=True, unobserved=[(2012, 2013)], **window)
    assert events.times.tolist() == ([1.5] if seeds else [0.5, 2, 1])
    np.testing.assert_allclose(events.windows, [[0, 5], [0, 5]], atol=1e-200)
    assert rows_of(events) == [(1, None, "1.0", "2.0") if seeds else (1, None, "2.0", "3.0")]


@pytest.mark.filterwarnings("ignore:Left out")
def test_a_store_keeps_periods_and_hours(tmp_path):
    (tmp_path / "trades.csv").write_text(TRADES)
    lunch = "2024-03-08 12:00", "2024-03-08 13:00"
    main(
        [
            "convert",
            str(tmp_path / "trades.csv"),
            "--hours",
            *HOURS,
            "--unobserved",
            *lunch,
            "--out",
            str(tmp_path / "a"),
        ]
    )
    stored, read = (
        ht.read_events(tmp_path / "a"),
        ht.read_events(tmp_path / "trades.csv", hours=HOURS, unobserved=lunch),
    )
    assert rows_of(stored) == rows_of(read) and record_of(stored).hours == record_of(read).hours
    model = ht.Hawkes(baseline=[5.0], excitation=[[[0.5]]], decay=[2])
    assert model(stored).item() == model(read).item()
    main(["convert", str(tmp_path / "trades.csv"), "--sequence", "day", "--align", "--out", str(tmp_path / "b")])
    assert ht.read_events(tmp_path / "b").windows[:, 0].tolist() == [0, 0, 0]
    assert [json.loads((tmp_path / name / "store.json").read_text())["version"] for name in "ab"] == [2, 1]


def test_nan_is_a_count_that_was_not_reported():
    table = np.array([[1, np.nan], [np.nan, np.nan], [0, 2], [3, 0]])
    counts = ht.Counts(table, marks=table / 4)
    np.testing.assert_array_equal(counts.counts, table)
    np.testing.assert_array_equal(ht.Counts(np.ma.masked_equal(np.nan_to_num(table, nan=-1), -1)).counts, table)
    np.testing.assert_array_equal(counts.window(1).counts, table[1:])
    np.testing.assert_array_equal(counts.smooth(3).counts, [[1, np.nan], [np.nan] * 2, [1.5, 1], [1.5, 1]])
    assert rows_of(counts) == [(0, 1, "0.0", "1.0"), (0, None, "1.0", "2.0")]
    again = ht.read_counts(
        counts.to_frame(), time="time", node="node", count="count", mark="mark", missing="unobserved"
    )
    np.testing.assert_array_equal([again.counts, again.marks], [table, table / 4])


def test_a_bin_that_was_observed_only_in_part_is_unobserved():
    events = ht.Events([0.5, 1.2, 3.5], end=4, unobserved=[(1.5, 3)])
    with pytest.warns(UserWarning, match="leaves out 1 event"):
        np.testing.assert_array_equal(events.bin(1).counts[:, 0], [1, np.nan, np.nan, 1])
    np.testing.assert_array_equal(events.bin(0.5).counts[:, 0], [0, 1, 1, np.nan, np.nan, np.nan, 0, 1])
    with pytest.raises(ValueError, match="observed throughout"):
        events.bin(4)


WIDE = "week,a,b,c\n2024-01-01,1,2,3\n2024-01-08,,5,6\n2024-01-22,7,8,\n2024-01-29,,,\n"


def test_blank_cells_of_a_wide_table_leave_the_other_nodes_alone(read):
    with pytest.raises(ValueError, match="--missing unobserved"):
        read(WIDE, ht.read_counts)
    expected = np.array([[1, 2, 3], [np.nan, 5, 6], [np.nan] * 3, [7, 8, np.nan]])
    np.testing.assert_array_equal(read(WIDE, ht.read_counts, missing="unobserved").counts, expected)
    expected[2] = 0
    with pytest.warns(UserWarning, match="skips 1 bin"), pytest.warns(UserWarning, match="5 blank counts"):
        np.testing.assert_array_equal(read(WIDE, ht.read_counts, drop_incomplete=True).counts, expected)


def test_long_melted_and_cumulative_tables_take_missing_counts(read):
    long = "day,place,cases\n1,a,1\n1,b,2\n2,b,NA\n3,a,4\n3,b,5\n4,a,6\n4,b,9\n"
    options = {"time": "day", "node": "place", "missing": "unobserved"}
    np.testing.assert_array_equal(read(long, ht.read_counts, **options).counts, [[1, 2], [np.nan] * 2, [4, 5], [6, 9]])
    totals = read(long, ht.read_counts, cumulative=True, **options).counts
    np.testing.assert_array_equal(totals, [[1, 2], [np.nan] * 2, [np.nan] * 2, [2, 4]])
    melted = read("place,2024-01-01,2024-01-02\na,1,\nb,2,3\n", ht.read_counts, missing="unobserved")
    np.testing.assert_array_equal(melted.counts, [[1, 2], [np.nan, 3]])
    with pytest.raises(ValueError, match="a row for each bin"):
        read(long, ht.read_counts, bin_width=2, **options)
