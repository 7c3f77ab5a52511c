"""Programs written against a release keep working, and what it stored keeps opening. See `promises/record.py`."""

import json
import re
import shutil

import numpy as np
import pytest
from helpers import MODELS, ROOT, SIGNED
from promises import record, streams

import hawkestorch as ht

RECORDED = set((record.HERE / "interface.txt").read_text(encoding="utf-8").splitlines())
every_version = pytest.mark.parametrize("folder", sorted(record.HERE.glob("v*")), ids=lambda folder: folder.name)


def test_nothing_promised_has_changed():
    """A required argument may gain a default, which breaks no program."""
    present = record.interface()
    as_required = {re.sub(r"^([\w. ]+\((?:\d+: )?\w+)=.*\)$", r"\1)", line) for line in present}
    assert sorted(RECORDED - present - as_required) == []


def test_whatever_is_public_is_recorded_and_in_the_manual():
    assert sorted(record.interface() - RECORDED) == []
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    names = [*ht.__all__, *(name for each in ht.__all__ for name in getattr(getattr(ht, each), "__all__", ()))]
    named = {word for code in re.findall(r"`([^`]+)`", page) for word in re.findall(r"\w+", code)}
    assert [name for name in names if name not in named] == []


@pytest.mark.parametrize(
    "folder", sorted([*record.HERE.glob("v*"), *record.HERE.glob("models-v*")]), ids=lambda each: each.name
)
def test_stored_models_and_posteriors_open_whole(folder):
    expected = json.loads((folder / "expected.json").read_text())
    assert expected.keys() == {path.stem for path in folder.glob("*.safetensors")}
    for name, then in expected.items():
        now = record.described(ht.load(folder / f"{name}.safetensors"))
        assert now["about"] == then["about"] and list(now["numbers"]) == list(then["numbers"])
        np.testing.assert_allclose(
            list(now["numbers"].values()), list(then["numbers"].values()), rtol=1e-10, err_msg=name
        )


@every_version
def test_a_stored_event_store_opens_whole(folder):
    stored, table = ht.read_events(folder / "store"), ht.read_events(folder / "events.csv", node="node", mark="mark")
    assert stored.to_frame().equals(table.to_frame()) and stored.rows.tolist() == table.rows.tolist()
    assert (stored.labels, stored.unit, stored.windows.tolist()) == (["007", "é"], "days", table.windows.tolist())


@every_version
def test_a_stored_checkpoint_resumes(folder, tmp_path):
    shutil.copytree(folder / "checkpoints", tmp_path / "run/checkpoints")
    resumed, fresh = (
        record.resumable_fit(folder / "store", tmp_path / "run", resume=True),
        record.resumable_fit(folder / "store", None),
    )
    assert resumed.converged and resumed.log_likelihood == pytest.approx(fresh.log_likelihood, abs=1e-3)
    with pytest.raises(ValueError, match="differs in its penalty"):  # so the checkpoint was read
        shutil.copytree(folder / "checkpoints", tmp_path / "other/checkpoints")
        record.resumable_fit(folder / "store", tmp_path / "other", resume=True, penalty=ht.penalties.L1())


@pytest.mark.parametrize("name", ["power law", "geometric, overdispersed"])
def test_a_stored_stream_goes_on(name):
    """Each had one event on node 0 at time 1, and one on node 1 at time 2."""
    stream = ht.load(record.HERE / "streams-v1" / f"{name.split(',')[0].replace(' ', '-')}.safetensors")
    stream.update([2, 4], [0, 1])
    table = [[0, 0], [1, 0], [1, 1], [0, 0], [0, 1]]
    whole = ht.Events([1, 2, 2, 4], [0, 1, 0, 1], end=4) if name == "power law" else ht.Counts(table)
    assert stream.log_likelihood == pytest.approx(MODELS[name]()(whole).item(), rel=1e-9)


@pytest.mark.parametrize("name", ["rectified", "softplus"])
@pytest.mark.filterwarnings("ignore:The data ends at")
def test_a_stored_stream_with_inhibition_goes_on(name):
    """Each had one event on node 0 at time 1, and one on node 1 at time 2."""
    stream = ht.load(streams.FOLDER / f"{name}.safetensors")
    model = SIGNED[name]()
    stream.update([2, 4], [0, 1])
    whole = ht.Events([1, 2, 2, 4], [0, 1, 0, 1], end=4)
    assert np.isfinite(stream.log_likelihood)
    assert stream.log_likelihood == pytest.approx(model(whole).item(), rel=1e-9)
    np.testing.assert_allclose(stream.intensity([4.1, 5]), model.intensity(whole, [4.1, 5]), rtol=1e-9)
