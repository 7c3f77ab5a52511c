"""The streams, stores and checkpoints that `promises/later.py` wrote keep opening."""

import json
import shutil

import numpy as np
import pytest
from helpers import EVERY_MODEL
from promises import later

import hawkestorch as ht

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

FORMATS = later.HERE / "formats-v1"
EXPECTED = json.loads((FORMATS / "expected.json").read_text())


@pytest.mark.parametrize("name", later.STREAMED)
def test_a_stored_stream_goes_on(name):
    """Each had one event on node 0 at time 1, and one on node 1 at time 2."""
    stream = ht.load(later.HERE / "streams-v2" / later.file_of(name))
    model = EVERY_MODEL[name]()
    stream.update([2, 4], [0, 1], **{"marks": [5, 4]} if "marks" in name else {})
    whole = ht.Events([1, 2, 2, 4], [0, 1, 0, 1], end=4, marks=[4, 6, 5, 4])
    if hasattr(model, "bin_width"):
        whole = ht.Counts([[0, 0], [1, 0], [1, 1], [0, 0], [0, 1]])
    assert np.isfinite(stream.log_likelihood)
    assert stream.log_likelihood == pytest.approx(model(whole).item(), rel=1e-9)
    np.testing.assert_allclose(stream.intensity([5]), model.intensity(whole, [5]), rtol=1e-9)


def test_a_store_keeps_its_hours_and_unobserved_periods():
    assert json.loads((FORMATS / "store/store.json").read_text())["version"] == 2
    stored = ht.read_events(FORMATS / "store")
    table = ht.read_events(FORMATS / "events.csv", node="node", hours=later.HOURS, unobserved=[later.OUTAGE])
    assert stored.to_frame().equals(table.to_frame())
    assert len(stored.unobserved) > 1 and stored.unobserved.equals(table.unobserved)
    model = ht.Poisson(baseline=[1.0, 2.0])
    np.testing.assert_array_equal(*(ht.forecast(model, each, 3, seed=0).mean for each in (stored, table)))


@pytest.mark.parametrize("name", later.SAMPLERS)
def test_a_samplers_checkpoint_resumes(name, tmp_path):
    run = shutil.copytree(FORMATS / name, tmp_path / "run")
    with pytest.raises(ValueError, match="seed"):  # so the checkpoint is read
        later.SAMPLERS[name](log_dir=run, resume=True, seed=1)
    posterior = later.SAMPLERS[name](log_dir=run, resume=True)
    assert posterior.num_draws == later.SHORT["draws"] and list(posterior.draws) == list(EXPECTED[name])
    for key, values in posterior.draws.items():
        np.testing.assert_array_equal(values[:, : later.STORED_DRAWS], EXPECTED[name][key], err_msg=key)
        assert np.isfinite(values).all()


def test_a_journal_gives_a_search_every_candidate(tmp_path):
    run = shutil.copytree(FORMATS / "search", tmp_path / "run")
    kept = sorted((run / "checkpoints/search").iterdir())
    selection = later.search(run, resume=True)
    assert sorted((run / "checkpoints/search").iterdir()) == kept  # a candidate that is fitted again adds a file
    assert selection.best == EXPECTED["search"]["best"]
    np.testing.assert_allclose(selection.table.to_numpy(float), EXPECTED["search"]["table"], rtol=1e-10)


def test_a_networks_checkpoint_opens_and_resumes(tmp_path):
    run = shutil.copytree(FORMATS / "neural", tmp_path / "run")
    halfway = ht.load(run / "checkpoints/last.ckpt")(later.events()).item()
    assert halfway == pytest.approx(EXPECTED["neural"], rel=1e-10)
    with pytest.raises(ValueError, match="differs"):  # so the checkpoint is read
        later.train_network(run, 4, resume=True, optimizer=ht.training.AdamW(0.5))
    model, result = later.train_network(run, 4, resume=True)
    assert result.passes == 4 and model(later.events()).item() > halfway
