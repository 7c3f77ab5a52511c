import json

import numpy as np
import pandas as pd
import pytest
from helpers import pair_model, quiet_fit

import hawkestorch as ht
from hawkestorch.cli import main
from hawkestorch.data.reading.convert import convert
from hawkestorch.data.reading.options import Options
from hawkestorch.data.views import record_of


def frame(size=3000, order="shuffled"):
    random = np.random.default_rng(0)
    seconds = {"shuffled": random.integers(0, 2000, size), "sorted": np.arange(size) // 3, "tied": np.zeros(size, int)}
    times = pd.Timestamp("2024-05-01") + pd.to_timedelta(seconds[order], "min")
    columns = {
        "node": random.choice(["10", "9"], size),
        "user": random.choice(list("cab"), size),
        "size": random.random(size),
    }
    return pd.DataFrame({"time": times, **columns})


@pytest.fixture
def store(tmp_path):
    frame().to_parquet(tmp_path / "events.parquet")
    convert([tmp_path / "events.parquet"], tmp_path / "store", Options(node="node"))
    return tmp_path / "store"


@pytest.mark.parametrize("sequence", [None, "user"])
@pytest.mark.parametrize("order", ["shuffled", "sorted", "tied"])
def test_a_store_holds_what_read_events_reads(order, sequence, tmp_path, monkeypatch):
    monkeypatch.setattr("hawkestorch.data.reading.convert.RUN", 300)
    table, options = frame(order=order), {"node": "node", "sequence": sequence, "mark": "size", "unit": "hours"}
    table[:1700].to_csv(tmp_path / "a.csv.gz", index=False)
    table[1700:].to_parquet(tmp_path / "b.parquet")
    convert([tmp_path / "a.csv.gz", tmp_path / "b.parquet"], tmp_path / "store", Options(**options))
    stored, read = ht.read_events(tmp_path / "store"), ht.read_events(table, **options)
    for name in "times", "nodes", "rows", "marks", "sequences", "windows", "labels", "unit", "origin":
        np.testing.assert_array_equal(getattr(stored, name), getattr(read, name), err_msg=name)
    np.testing.assert_array_equal(np.load(tmp_path / "store/times.npy"), read.times)
    assert record_of(stored).timeline.ties() == record_of(read).timeline.ties() and len(stored) == 3000


def test_a_pass_over_a_store_equals_one_in_memory(store, engine):
    model = pair_model(backend=engine[0], batch_size=1100, decay=[500.0]).to(engine[1])
    stored, read = ht.read_events(store), ht.read_events(frame(), node="node")
    assert model(stored).item() == pytest.approx(model(read).item(), rel=1e-13)
    assert not any(
        isinstance(key, type(model.process.device)) for b in record_of(stored).timeline.batches(1100) for key in b.cache
    )


@pytest.mark.filterwarnings("ignore:.*share their time")
def test_fit_and_evaluate_accept_a_store(store, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("hawkestorch.reports.fit_run.CHECKED_EVENTS", 1000)
    main(["convert", str(tmp_path / "events.parquet"), "--node", "node", "--out", str(store), "--overwrite"])
    main(["fit", str(store), "--out", str(tmp_path / "run"), "--holdout", "0.25"])
    main(["evaluate", str(tmp_path / "run"), str(store)])
    train, test = ht.read_events(frame(), node="node").split(0.75)
    result, summary = (
        quiet_fit(ht.Hawkes(2), train, validation=test),
        json.loads((tmp_path / "run/summary.json").read_text()),
    )
    assert summary["log_likelihood"] == pytest.approx(result.log_likelihood)
    assert summary["validation_log_likelihood"] == pytest.approx(result.validation_log_likelihood)
    assert capsys.readouterr().out.count("on the first 1,00") == 2


@pytest.mark.parametrize(
    ("file", "change", "message"),
    [
        ("times.npy", lambda b: b[:-8], "cut short"),
        ("nodes.npy", lambda b: b[:-4] + b"\xff\xff\xff\x7f", "damaged"),
        ("times.npy", lambda b: b[:-16] + np.array([0.0]).tobytes() + b[-8:], "damaged"),
        ("offsets.npy", lambda b: b[:20], "damaged"),
        ("store.json", lambda b: b[:20], "damaged"),
        ("store.json", lambda b: b.replace(b'"version": 1', b'"version": 7'), "version 7.*upgrade"),
    ],
)
def test_damage_is_an_error_and_never_a_crash(store, file, change, message):
    (store / file).write_bytes(change((store / file).read_bytes()))
    with pytest.raises(ValueError, match=message):
        pair_model()(ht.read_events(store))


def test_a_failed_conversion_leaves_the_earlier_store(store, tmp_path):
    (tmp_path / "bad.csv").write_text("time\n1\nsoon\n")
    with pytest.raises(FileExistsError, match="--overwrite"):
        convert([tmp_path / "bad.csv"], store, Options())
    with pytest.raises(FileExistsError, match="only an event store"):
        convert([tmp_path / "bad.csv"], tmp_path, Options(), overwrite=True)
    with pytest.raises(ValueError, match="line 3"):
        convert([tmp_path / "bad.csv"], store, Options(), overwrite=True)
    with pytest.raises(ValueError, match="settled by convert"):
        ht.read_events(store, unit="hours")
    assert len(ht.read_events(store)) == 3000 and not list(tmp_path.glob(".*"))
