"""Arrays, other programs' files, and columns that are not what they seem."""

import gzip
import io
import tarfile
import time

import numpy as np
import pandas as pd
import pytest
import scipy.io
from helpers import FAULTS

import hawkestorch as ht

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class Train(np.ndarray):
    """An array with a unit, which is named as neo names it."""

    @classmethod
    def of(cls, values, unit):
        train = np.array(values, float).view(cls)
        train.units = f"1.0 {unit}"
        return train

    def __array_finalize__(self, other):
        self.units = getattr(other, "units", None)


def test_a_packed_clock_beside_the_parts_of_a_date():
    with pytest.raises(ValueError, match=r"time=\['year', 'month', 'day', 'time'\].*'%Y %m %d %H%M%S'"):
        ht.read_events(FAULTS / "parts_and_packed_clock.csv")
    options = {"time": ["year", "month", "day", "time"], "time_format": "%Y %m %d %H%M%S"}
    assert ht.read_events(FAULTS / "parts_and_packed_clock.csv", **options).times.tolist() == [0, 0.5, 2.75]


def test_a_packed_clock_gets_back_its_zeros(read):
    text = "day,time\n2024-01-01,130\n2024-01-02,1330\n"
    assert read(text, time=["day", "time"], time_format="%Y-%m-%d %H%M").times.tolist() == [0, 1.5]
    with pytest.warns(UserWarning, match="If they are times of day.*'%Y-%m-%d %H%M'"):
        read(text)


@pytest.mark.parametrize("options", [{}, {"timezone": "Asia/Tokyo"}])
@pytest.mark.parametrize("rest", ["at\n2024-01-01,09:30\n2024-01-03,17:00", "hour\n2024-01-01,9\n2024-01-03,17"])
def test_times_of_day_beside_a_named_date(read, rest, options):
    with pytest.warns(UserWarning, match="Column '(at|hour)' .* was not used. If it is part of the time"):
        read(f"date,{rest}\n", time="date", **options)


def test_the_time_of_an_upload_is_not_the_events(read):
    with pytest.raises(ValueError, match="'timestamp' or 'event_date'"):
        ht.read_events(FAULTS / "upload_stamp.csv")
    rows = "2024-03-01 10:00,{}\n2024-03-02 10:00,{}\n"
    with pytest.raises(ValueError, match="'Timestamp' or 'Date occurred'"):
        read("Timestamp,Date occurred\n" + rows.format("13/01/2024", "20/01/2024"))
    with pytest.warns(UserWarning, match="'visit' has other dates"):
        read("Timestamp,visit\n" + rows.format("2024-01-13", "2024-01-20"))
    assert read("timestamp,event_date\n" + rows.format("2024-03-01", "2024-03-02")).times.tolist() == [0, 1]
    assert read("timestamp,updated\n" + rows.format("2024-06-01", "2024-06-09")).times.tolist() == [0, 1]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", ["time", "timestamp"])
def test_a_time_beside_other_dates(read, name):
    rows = "\n2024-03-01 10:00,2024-01-13\n2024-03-02 10:00,2024-01-20\n"
    for other in "previous_event", "next_event_date":
        assert read(f"{name},{other}{rows}").times.tolist() == [0, 1]
    for other in "first_occurrence", "crash_date":
        with pytest.warns(UserWarning, match=f"'{other}' has other dates.*time="):
            assert read(f"{name},{other}{rows}").times.tolist() == [0, 1]


def test_both_calendars_are_named():
    with pytest.raises(ValueError, match=r"name 'B\.S\.' or 'A\.D\.' too"):
        ht.read_events(FAULTS / "two_calendars.csv")


def test_stray_quotes(read):
    with pytest.warns(UserWarning, match="a quoted cell spans lines 3 to 5"):
        ht.read_events(FAULTS / "stray_quotes.csv", node="node")
    assert len(read('time,note\n1,"two\nlines"\n2,5" nail\n3,"a, b"\n')) == 3


@pytest.mark.parametrize("save", [str.encode, lambda text: gzip.compress(text.replace("\n", "\r\n").encode())])
@pytest.mark.parametrize("row", ["{time},{note},x", "{note},{time},x", "x;{time};{note}"])
def test_stray_quotes_far_down_in_any_column(read, row, save):
    notes = {3000: '"5 inch', 3001: 'by 7"'}
    lines = [row.format(time=number, note=notes.get(number, "none of note")) for number in range(4000)]
    with pytest.warns(UserWarning, match="spans lines 3002 to 3003"):
        read(save("\n".join([row.format(time="time", note="note"), *lines])))


@pytest.mark.parametrize(
    "pairs",
    [
        [(0.5, 0), (1, 1), (4, 0), (5, 1)],
        [(0.5, "a"), (1.5, "b")],
        [(0, 3), (1, 5), (0, 9)],
        [(4.5, 0, 3.1), (5.5, 1, 4.2)],
        [(pd.Timestamp("2024-01-01"), 0), (pd.Timestamp("2024-01-02"), 1)],
        [np.array([[1.5, 0], [2.5, 1], [3.5, 0]]), np.array([[2.5, 1]] * 2)],
    ],
)
def test_pairs_of_a_time_and_a_node(pairs):
    with pytest.raises(ValueError, match="seems to be one event.*DataFrame"):
        ht.read_events(pairs)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("copies", [1, 3])
def test_lists_of_times_that_begin_with_an_integer(copies):
    events = ht.read_events([[0, 1.5, 2.5], [0, 2.2, 3.1], [0, 1.1, 4.0], [0, 0.4, 0.9]] * copies)
    assert events.num_nodes == 4 * copies and events.times[events.nodes == 1].tolist() == [0, 2.2, 3.1]


@pytest.mark.parametrize(
    "lists",
    [
        [[1, 2.5], [3, 4.5], [5, 6.5]],
        [[0, 0.5], [1, 1.5], [2, 4.5]],
        [[0.0, 1.5], [1.0, 2.5], [0.0, 3.5], [1.0, 4.5], [0.0, 6.0]],
    ],
)
def test_rising_lists_that_may_be_pairs(lists):
    with pytest.warns(UserWarning, match="If each is one event.*DataFrame.*rows='nodes'"):
        events = ht.read_events(lists)
    assert [events.times[events.nodes == node].tolist() for node in range(events.num_nodes)] == lists


def test_short_lists_of_times_are_still_nodes():
    assert ht.read_events([[1, 2], [3, 4], [5, 6]]).nodes.tolist() == [0, 0, 1, 1, 2, 2]
    assert ht.read_events([[0.5, 1.0], [1.5, 2.0], [2.5, 3.0]]).num_nodes == 3
    assert ht.read_events([(0.5, 0), (1, 1), (4, 0), (5, 1)], rows="nodes").num_nodes == 4


@pytest.mark.parametrize("shape", ["row", "column"])
def test_spike_trains_from_loadmat(shape):
    cells = np.empty(3, object)
    cells[:] = [np.array([1.0, 3.0]), np.zeros(0), np.array([2.0, 4.0, 5.0])]
    file = io.BytesIO()
    scipy.io.savemat(file, {"trains": cells}, oned_as=shape)
    loaded = scipy.io.loadmat(file)["trains"]
    for source in loaded, list(loaded.ravel()):
        events = ht.read_events(source)
        assert (events.times.tolist(), events.nodes.tolist()) == ([1, 2, 3, 4, 5], [0, 2, 0, 2, 2])


def test_masked_values_are_no_events():
    padded = np.ma.masked_equal([[1.0, 3.0, -1], [2.0, -1, -1]], -1)
    for source in padded, list(padded):
        events = ht.read_events(source)
        assert (events.times.tolist(), events.nodes.tolist()) == ([1, 2, 3], [0, 1, 0])
    assert ht.read_events(padded[0]).times.tolist() == [1, 3]
    events = ht.Events(padded[0], ["a", "b", "a"], marks=padded[0], end=5)
    assert (events.times.tolist(), events.nodes.tolist(), events.marks.tolist()) == ([1, 3], [0, 1], [1, 3])
    with pytest.raises(ValueError, match="marks has 1 masked value"):
        ht.Events([1, 2, 3], marks=padded[0], end=5)


def test_spike_trains_in_different_units():
    trains = [Train.of([1, 2], "s"), Train.of([500, 2500, 3000], "ms")]
    events = ht.read_events(trains, end=Train.of(4000, "ms"))
    assert (events.times.tolist(), events.unit, events.end) == ([0.5, 1, 2, 2.5, 3], "seconds", 4)
    assert ht.read_events(trains[0], unit="ms").times.tolist() == [1000, 2000]
    with pytest.raises(ValueError, match="each must have one"):
        ht.read_events([trains[0], np.ones(3)])
    with pytest.raises(ValueError, match="the unit of node 1 must be one of"):
        ht.read_events([trains[0], Train.of([1], "mV")])


def test_integer_nodes_beside_integer_labels():
    history = ht.Events([1, 2, 3], ["1", "2", "3"], end=4)
    model = ht.Hawkes(baseline=[1, 2, 3], excitation=np.zeros((3, 3, 1)), decay=[1])
    model.engine.adopt(history)
    advice = "node 0 is the label '1'.*as text"
    for nodes in pd.Series([1]), [1.0]:
        stream = ht.Stream(model, history)
        with pytest.warns(UserWarning, match=advice):
            stream.update([5.0], nodes)
    with pytest.warns(UserWarning, match=advice):
        by_position = model(ht.Events([1, 2, 3], [1, 1, 2], end=4)).item()
    assert by_position == pytest.approx(np.log(2 * 2 * 3) - 24)
    assert model(ht.Events([1, 2, 3], ["1", "1", "2"], end=4)).item() == pytest.approx(np.log(2) - 24)


def test_events_with_no_end_name_their_own_class():
    with pytest.raises(TypeError, match=r"^Events\.__init__.*'end'"):
        ht.Events([1.0], [0])


def test_feather():
    assert ht.read_events(FAULTS / "events.feather").times.tolist() == [0.5, 1, 4]


@pytest.mark.parametrize("options", [{}, {"node": "spike_clusters.npy"}, {"node": FAULTS / "spike_clusters.npy"}])
def test_a_spike_sorters_files(options):
    events = ht.read_events(FAULTS / "spike_times.npy", **options)
    assert (events.times.tolist(), events.labels, events.nodes.tolist()) == ([300, 910, 4500], ["0", "7"], [0, 1, 0])


def test_a_spike_sorters_sample_rate(tmp_path):
    np.save(tmp_path / "spike_times.npy", np.array([[300], [4500]], np.uint64))
    np.save(tmp_path / "amplitudes.npy", [2.5, 3.5])
    np.save(tmp_path / "short.npy", [1])
    (tmp_path / "params.py").write_text("dtype = 'int16'\r\nsample_rate = 30000.\r\n")
    events = ht.read_events(tmp_path / "spike_times.npy", mark="amplitudes.npy")
    assert (events.times.tolist(), events.unit, events.marks.tolist()) == ([0.01, 0.15], "seconds", [2.5, 3.5])
    with pytest.raises(ValueError, match=r"2 times, but .*short.npy has shape \[1\]"):
        ht.read_events(tmp_path / "spike_times.npy", node="short.npy")


def test_numpys_other_files(tmp_path):
    np.savez(tmp_path / "named.npz", times=[0.5, 2], unit=[3, 4], rate=30000)
    np.save(tmp_path / "table.npy", [[0.5, 3], [2, 4]])
    for name, options in ("named.npz", {"node": "unit"}), ("table.npy", {"time": 1, "node": 2}):
        events = ht.read_events(tmp_path / name, **options)
        assert (events.times.tolist(), events.labels) == ([0.5, 2], ["3", "4"])
    np.save(tmp_path / "objects.npy", np.array([{}], object))
    with pytest.raises(ValueError, match="cannot read .*objects.npy"):
        ht.read_events(tmp_path / "objects.npy")


def test_gits_default_dates(read):
    events = ht.read_events(FAULTS / "git_log.txt")
    assert len(events) == 3 and events.duration == pytest.approx(2.3697, abs=1e-4)
    assert read("Mon Apr 6 10:00:00 2026 -0400\nMon Apr 6 22:00:00 2026 +0200\n").times.tolist() == [0, 0.25]


def _mat():
    file = io.BytesIO()
    scipy.io.savemat(file, {"times": [1.0, 2.0]})
    return file.getvalue()


def _tar():
    file = io.BytesIO()
    with tarfile.open(fileobj=file, mode="w:gz") as archive:
        archive.add(FAULTS / "iso_weeks.csv", "weeks.csv")
    return file.getvalue()


R_VERSION = b"X\n\0\0\0\3\0\4\3\1\0\3\5\0"
NDK = (
    "PDE  2020/01/01 01:00:00.0  10.00  20.00  30.0 5.0 0.0 NOWHERE\n"
    "C202001010100A   B:  4    4  40 S: 27   33  50 M:  0    0   0 CMT: 1 TRIHD:  0.6\n"
    "CENTROID:     -0.3 0.9  10.00 0.06  20.00 0.09  30.0 12.5 FREE S-20200101000000\n"
)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (_mat, "MATLAB .mat file.*loadmat"),
        (lambda: b"MATLAB 7.3 MAT-file" + bytes(200), "version 7.3.*h5py"),
        (lambda: gzip.compress(R_VERSION), r"R \.rds file.*readRDS"),
        (lambda: gzip.compress(b"RDX3\n" + R_VERSION), r"R \.rda.*write\.csv"),
        (_tar, r"tar archive.*tar -xf"),
        (lambda: NDK, "NDK.*QuakeML"),
        (lambda: NDK.replace("\n", "\r\n"), "NDK.*QuakeML"),
    ],
)
def test_a_format_that_is_not_read_is_named(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content())


@pytest.mark.parametrize("layout", ["nodes", "dates"])
def test_a_table_of_20000_columns(tmp_path, layout):
    """A second is usual, and the limit leaves room for a slow machine."""
    values = np.random.default_rng(0).poisson(3, (5, 20_000))
    if layout == "nodes":
        frame = pd.DataFrame(values, pd.date_range("2024-01-01", periods=5, name="date")).add_prefix("ward ")
    else:
        frame = pd.DataFrame(values, pd.Index(list("abcde"), name="ward"), pd.date_range("1960", periods=20_000).date)
    frame.to_csv(tmp_path / "wide.csv")
    began = time.process_time()
    counts = ht.read_counts(tmp_path / "wide.csv")
    assert time.process_time() - began < 5
    np.testing.assert_array_equal(counts.counts, values if layout == "nodes" else values.T)
