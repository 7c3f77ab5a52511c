"""`Counts`, `CoarseEvents` and their readers."""

import gzip

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import hawkestorch as ht
from hawkestorch.data.views import record_of

LABELS = ["007", "14", "NA"]


@pytest.fixture
def read(read):
    return lambda content, reader=ht.read_counts, **options: read(content, reader, **options)


def test_counts_are_sparse_and_cut_like_events():
    counts = ht.Counts(scipy.sparse.coo_array(([2, 1.5], ([3, 10**9 - 1], [1, 0]))), bin_width="5min", unit="hours")
    early, late = counts.split(0.5)
    assert (len(counts), counts.num_events, early.num_events, late.start, counts.bin_width) == (
        10**9,
        3.5,
        2,
        5 * 10**8,
        1 / 12,
    )
    assert counts.window(3, 5).counts.tolist() == [[0, 2], [0, 0]] and len(record_of(late).timeline) == 2


def test_binning():
    events = ht.Events([0.2, 1, 1.5, 1.9, 3], [0, 0, 1, 1, 0], marks=[0, 1, 1, 0, 0], start=1, end=3)
    counts = events.bin(1)
    assert (counts.start, counts.counts.tolist(), counts.marks[0].tolist()) == (1, [[1, 2], [0, 0], [1, 0]], [1, 0.5])
    assert ht.Events([0.5], end=4).bin(1).counts.ravel().tolist() == [1, 0, 0, 0]


@pytest.mark.parametrize("start", [0, 19_000.25])
def test_times_logged_on_an_edge_stay_in_their_bin(start):
    times = start + np.arange(5000) * 5 / 1440
    events = ht.Events(times, start=start, end=times[-1], unit="days")
    assert events.bin("5min").counts.ravel().tolist() == [1] * 5000
    np.testing.assert_allclose(events.coarsen("5min").intervals, times[:, None] + [0, 5 / 1440], atol=1e-9, rtol=0)


def test_smoothing_is_centred():
    np.testing.assert_allclose(ht.Counts([3, 0, 0, 6, 0]).smooth(3).counts.ravel(), [1.5, 1, 2, 2, 3])


def test_coarsening():
    events = ht.Events([0.7, 1.2, 2.4], ["a", "b", "a"], locations=[[0.3, -0.2], [1, 1], [2.2, 0]], end=2.5)
    coarse = events.coarsen({"b": 0, "a": 2}, [1, 0])
    assert coarse.intervals.tolist() == [[0, 2], [1.2, 1.2], [2, 2.5]] and coarse.nodes.tolist() == [0, 1, 0]
    assert coarse.cells.tolist() == [[0, 1, -1, 0], [1, 1, 1, 1], [2, 3, 0, 1]] and events.coarsen(1).cells is None
    assert events.coarsen(edges=[0, 1, 2.5]).intervals.tolist() == [[0, 1], [1, 2.5], [1, 2.5]]
    assert ht.CoarseEvents.from_counts(ht.Counts([0, 2], bin_width=3)).intervals.tolist() == [[3, 6]] * 2


@pytest.mark.parametrize("seed", range(36))
def test_any_layout_gives_the_same_counts(seed, tmp_path):
    random = np.random.default_rng(seed)
    values, cumulative = random.poisson(2, (20, 3)) + np.eye(20, 3), bool(random.integers(2))
    dates = pd.date_range("2024-01-01", periods=20).strftime(
        str(random.choice(["%Y-%m-%d", "%m/%d/%y", "%d.%m.%Y", "%d %b %Y"]))
    )
    frame = pd.DataFrame(
        values.cumsum(0) if cumulative else values, pd.Index(dates, name="Day"), pd.Index(LABELS, name="Ward")
    ).astype(int)
    frame, options = [
        (frame.stack().rename("n").reset_index().sample(frac=1, random_state=seed), {"node": "ward"}),
        (frame.reset_index(), {"time": "day"}),
        (frame.T.reset_index(), {"node": "WARD"} if seed % 2 else {}),
    ][seed % 3]
    source, form = tmp_path / "table", seed // 3 % 6
    if form < 2:
        text = frame.to_csv(index=False, sep=",;\t"[random.integers(3)], lineterminator=random.choice(["\n", "\r\n"]))
        content = (random.choice(["", "Weekly report\n\n"]) + text + "\n").encode(
            random.choice(["utf-8", "utf-8-sig", "utf-16"])
        )
        source.write_bytes(gzip.compress(content) if form else content)
    elif form == 2:
        frame.to_parquet(source)
    elif form == 3:
        frame.to_json(source, orient="records", lines=True)
    elif form == 4:
        frame.to_excel(source := source.with_suffix(".xlsx"), index=False)
    counts = ht.read_counts(frame if form == 5 else source, cumulative=cumulative, **options)
    assert (counts.labels, counts.bin_width, counts.unit, counts.origin) == (
        LABELS,
        1,
        "days",
        pd.Timestamp("2024-01-01"),
    )
    np.testing.assert_array_equal(counts.counts, values)


def test_a_frame_reads_back_whole():
    counts = ht.Counts(
        [[0, 0], [0, 0], [0, 0], [2, 0], [0, 0]], marks=np.full((5, 2), 0.5), bin_width=2, labels=["a", "b"]
    )
    again = ht.read_counts(counts.to_frame(), node="node", mark="mark")
    assert (again.counts.tolist(), again.marks[3, 0], again.bin_width) == (counts.counts.tolist(), 0.5, 2)


def test_corrections_to_running_totals(read):
    table = "state,country,1/13/20,1/14/20,1/15/20,1/16/20\n,A,1,5,4,6\nisle,A,0,1,1,1\n,B,2,2,2,2\n"
    options = {"node": ["state", "country"], "cumulative": True}
    with pytest.raises(ValueError, match="line 2, under '1/15/20': the change in the total -1 for 'A' is negative"):
        read(table, **options)
    assert read(table, **options, negative="zero", labels=["B", "A"]).counts.T.tolist() == [[2, 0, 0, 0], [1, 4, 0, 2]]
    assert read(table, **options, negative="earlier").counts.T.tolist() == [[1, 3, 0, 2], [2, 0, 0, 0], [0, 1, 0, 0]]
    assert read(table, node="country", cumulative=True, negative="zero").counts.T.tolist()[0] == [1, 5, 0, 2]
    assert read(table, **options, start="2020-01-14", end="2020-01-14").counts.tolist() == [[4, 0, 1]]


def test_steps_are_found_through_gaps_and_clock_changes(read):
    assert read("t,count\n10,1\n15,2\n30,1\n", count="count").counts.ravel().tolist() == [1, 2, 0, 0, 1]
    days = read("day,a\n2024-03-09,1\n2024-03-10,2\n2024-03-11,3\n2024-03-12,4\n", timezone="America/Chicago")
    assert days.bin_width == 1 and days.counts.ravel().tolist() == [1, 2, 3, 4]
    with pytest.warns(UserWarning, match="skips 1 bin"):
        read("t,a,b\n1,1,1\n2,1,1\n4,1,1\n")


def test_counts_by_bin_and_cell(read):
    table = "day,x,y,n,kind\n2024-01-02,10,20,2,b\n2024-01-01,0,0,1,a\n"
    coarse = read(table, ht.read_coarse, count="n", location=["x", "y"], cell_width=[10, 4], centred=True, node="kind")
    assert coarse.intervals.tolist() == [[0, 1], [1, 2], [1, 2]] and coarse.cells[2].tolist() == [5, 15, 18, 22]
    assert (coarse.labels, coarse.end) == (["a", "b"], 2)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("t,a\n1,2\n2,-3\n3,-1\n", {}, "line 3: the count -3 for 'a' is negative, as are 1 more"),
        ("t,a\n1,2\n2,many\n", {}, "line 3, column 'a'.*labels="),
        ("t,a,b\n1,2,\n2,1,1\n", {}, "incomplete row"),
        ("day,a\n2024-01-01,2\n2024-01-12,1\n2024-01-30,1\n", {}, "not evenly spaced"),
        ("t,ward,cases\n1,7,2\n1,8,0\n2,7,1\n", {}, "If it is a long table"),
        ("t,a\n1,2\n", {}, "give bin_width"),
        ("t,node,a,b\n1,x,2,3\n", {"node": "node"}, "it could be 'a', 'b'"),
        ("t,node,n\n1,x,2\n2,x,1\n", {"node": "node", "labels": ["y"]}, "unknown node label 'y'"),
        ("t,n,m\n1,2,0\n2,1,7\n", {"count": "n", "mark": "m"}, "line 3: the mark 7 is not from 0 to 1"),
        ("a,b,2024-01-01,2024-01-02,2024-01-03\nx,y,1,2,3\n", {}, "name its labels with node="),
        ("t,a\n0,1\n1e13,1\n", {"bin_width": 1}, "over the limit"),
        (
            "t,n,x,y\n1,2.5,0,0\n2,1,0,0\n",
            {"reader": ht.read_coarse, "count": "n", "location": ["x", "y"]},
            "line 2: the count 2.5",
        ),
    ],
)
def test_bad_tables(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ht.Counts([[1, 2], [0, -1]]), "not be negative; got -1 in row 1, node 1"),
        (lambda: ht.Counts([1, np.inf]), "finite"),
        (lambda: ht.Counts([1], marks=[2]), "shares from 0 to 1"),
        (lambda: ht.Counts([[1, 2]], labels=["a"]), "1 labels for 2 nodes"),
        (lambda: ht.Counts([1], bin_width="1h"), "needs data with a unit"),
        (lambda: ht.Events([1], end=2).bin(0), "width must be above 0"),
        (lambda: ht.Events([1], end=2).bin(1e-15), "over the limit"),
        (lambda: ht.Events([1], marks=[6.1], end=2).bin(1), "as 0 or 1; got 6.1 in row 0"),
        (lambda: ht.Events([1], end=2).coarsen(1, 1), "no locations"),
        (lambda: ht.CoarseEvents([[0, 1]], counts=[-1], end=1), "whole numbers"),
        (lambda: ht.CoarseEvents([[1, 0]], end=1), "minimum before"),
        (lambda: ht.CoarseEvents([[0, 2]], end=1), "must end by end"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("top", ["Date", "Week", "Report\n\nreported"])
def test_numbered_nodes_as_column_names(read, top):
    counts = read(f"{top},001,014\n2024-01-01,1,2\n2024-01-08,3,4\n")
    assert (counts.labels, counts.counts.tolist(), counts.bin_width) == (["001", "014"], [[1, 2], [3, 4]], 7)


def test_a_word_in_a_table_with_no_header_is_not_taken_for_one(read):
    assert len(read("0.5,day\n1.5,night\n", ht.read_events, time="1", node="2")) == 2
    assert read("001,014,date\n1,2,2024-01-01\n3,4,2024-01-02\n").counts.tolist() == [[1, 2], [3, 4]]


def test_dates_saved_as_numbers(read):
    assert read("date,a\n20240131,1\n20240201,2\n", end=20240202).counts.ravel().tolist() == [1, 2, 0]
    with pytest.warns(UserWarning, match="looks like dates like 20240131"):
        assert read("t\n20240131\n20240201\n", ht.read_events).duration == 70
    with pytest.warns(UserWarning, match="a spreadsheet's day numbers"):
        assert read("date\n45301.5\n45303\n", ht.read_events).duration == 1.5
    assert read("t,m\n1,\u22121.5\n", ht.read_events, mark="m").marks == [-1.5]


def test_a_bin_width_that_is_assigned_holds_everywhere():
    counts = ht.Counts([[1], [0], [2]], unit="days")
    counts.bin_width = 7.0
    assert counts.to_frame().equals(ht.Counts([[1], [0], [2]], unit="days", bin_width=7).to_frame())
