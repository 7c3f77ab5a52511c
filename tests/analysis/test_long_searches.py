"""`auto` and `select` refuse bad options at once, keep their finished fits, and say what they cost."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import hawkestorch as ht
from hawkestorch.cli import main
from hawkestorch.ops.inhibition import DecayPass
from hawkestorch.optimization.job import Job

EVENTS = ht.Hawkes(2, baseline=0.5, excitation=0.25, decay=2).simulate(end=400, seed=0)


def with_marks_and_a_cycle():
    baseline = ht.baselines.Periodic(1, 2, rates=[[1, 6]])
    model = ht.Hawkes(baseline=baseline, excitation=0.4, decay=30, mark_effect="proportional")
    events = model.simulate(120, seed=0, marks=[0.5, 1, 1.5])
    return ht.Events(events.times, marks=events.marks, end=120, unit="days", origin="2024-01-01")


def with_a_delayed_peak():
    random = np.random.default_rng(0)
    parents = random.uniform(0, 3000, 600)
    return ht.Events(np.append(parents, parents[:400] + random.normal(1, 0.1, 400)), end=3002)


def with_pauses():
    times = np.cumsum(0.3 + np.random.default_rng(0).exponential(0.7, 600))
    return ht.Events(times, end=times[-1])


SEARCHES = {
    "events": lambda **options: ht.auto(EVENTS, **options),
    "counts": lambda **options: ht.auto(EVENTS.bin(1), **options),
    "marks": lambda **options: ht.auto(with_marks_and_a_cycle(), **options),
    "spline": lambda **options: ht.auto(with_a_delayed_peak(), **options),
    "inhibition": lambda **options: ht.auto(with_pauses(), **options),
    "select": lambda **options: ht.select(ht.Hawkes(2), EVENTS, "strength", [0, 1, 100], **options),
}


class Fits:
    """Counts the fits that take steps, and stops the one after the first `limit`."""

    def __init__(self, monkeypatch):
        self.drivers, self.limit, make = [], None, Job.driver

        def driver(job, *arguments):
            if len(self.drivers) == self.limit:
                raise KeyboardInterrupt
            self.drivers.append(make(job, *arguments))
            return self.drivers[-1]

        monkeypatch.setattr(Job, "driver", driver)

    def count(self, limit=None):
        """Since the last call."""
        count, self.drivers, self.limit = len(self.drivers), [], limit
        return count


@pytest.fixture
def fits(monkeypatch):
    return Fits(monkeypatch)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", SEARCHES)
def test_a_resumed_search_repeats_no_finished_fit_and_ends_the_same(name, fits, tmp_path):
    options = {"progress": False, "logger": False}
    whole = SEARCHES[name](**options)
    fits.count()
    SEARCHES[name](log_dir=tmp_path, **options)
    fits.count(limit=len(fits.drivers) - 2)  # all but the last candidate and the last fit
    with pytest.raises(KeyboardInterrupt):
        SEARCHES[name](log_dir=tmp_path, overwrite=True, **options)
    fits.count()
    resumed = SEARCHES[name](log_dir=tmp_path, resume=True, **options)
    assert fits.count() == 2 and (resumed.best, resumed.result) == (whole.best, whole.result)
    pd.testing.assert_frame_equal(resumed.table, whole.table, check_exact=True)
    np.testing.assert_equal(resumed.model.estimates(), whole.model.estimates())


def test_a_search_resumes_only_its_own_work(fits, tmp_path):
    options = {"progress": False, "logger": False, "log_dir": tmp_path}
    other = EVENTS.window(0, 300)
    ht.auto(other, **options)
    fits.count(limit=1)
    with pytest.raises(KeyboardInterrupt):
        ht.auto(EVENTS, overwrite=True, **options)
    with pytest.raises(FileExistsError, match="already holds a run"):
        ht.auto(EVENTS, **options)
    with pytest.raises(ValueError, match="differs in its data"):
        ht.auto(other, resume=True, **options)
    with pytest.raises(ValueError, match="differs in its penalty"):
        ht.auto(EVENTS, resume=True, penalty=ht.penalties.PerLink(9), **options)
    fits.count()
    assert ht.auto(EVENTS, resume=True, **options).best == ht.auto(EVENTS, progress=False).best


@pytest.mark.parametrize("search", ["events", "select"])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"misspelt": 1}, "misspelt"),
        ({"optimizer": "newtn"}, "optimizer"),
        ({"max_passes": 0}, "max_passes"),
        ({"checkpoint_seconds": -1}, "checkpoint_seconds"),
        ({"accelerator": "gup"}, "gup"),
        ({"validation": [1.0, 2.0]}, "validation"),
        ({"resume": True}, "log_dir"),
        ({"log_dir": __file__}, "not a folder"),
    ],
)
def test_a_bad_option_is_refused_before_any_fit(search, options, message, fits):
    with pytest.raises((TypeError, ValueError), match=message):
        SEARCHES[search](progress=False, **options)
    assert fits.count() == 0


def test_the_command_resumes_its_search_and_counts_all_its_passes(fits, tmp_path, capsys):
    EVENTS.to_frame().to_csv(tmp_path / "events.csv", index=False)
    command = ["fit", str(tmp_path / "events.csv"), "--node", "node", "--auto", "--out", str(tmp_path / "run")]
    fits.count(limit=2)
    with pytest.raises(SystemExit, match="130"):
        main([*command, "--resume"])
    said = capsys.readouterr()
    assert "starts from the beginning" in said.out and "--resume" in said.err
    kept = sum(driver.passes for driver in fits.drivers)
    fits.count()
    main([*command, "--resume"])
    passes = int(re.search(r"last fit took ([\d,]+) passes", capsys.readouterr().out)[1].replace(",", ""))
    assert passes == kept + sum(driver.passes for driver in fits.drivers)
    assert passes > json.loads((tmp_path / "run/summary.json").read_text())["passes"]


@pytest.mark.filterwarnings("ignore")
def test_the_checks_do_not_advise_auto_about_its_own_choice(tmp_path):
    def advice(model):
        return " ".join(ht.diagnose(model, with_pauses())["message"])

    chosen, own = ht.auto(EVENTS.window(0, 300), progress=False).model, ht.Hawkes(2)
    ht.fit(own, EVENTS, progress=False)
    ht.save(chosen, tmp_path / "model.safetensors")
    assert "ht.auto" in advice(own)
    for model in chosen, ht.load(tmp_path / "model.safetensors"):
        assert "pause" in advice(model) and "auto" not in advice(model)


@pytest.mark.slow
def test_inhibition_is_compared_on_a_sample_and_its_links_are_chosen_on_all(monkeypatch):
    links = np.array([[-1, 0, 0], [0.4, -1, 0], [0, 0.05, -1]])
    model = ht.Hawkes(baseline=[2.5] * 3, excitation=links[:, :, None], decay=[5], response="rectified")
    events, passes, of_target = model.simulate(9000, seed=0), [], DecayPass.of_target

    def counted(sweep, *arguments):
        passes.extend([1] * (len(sweep.timeline) == len(events)))
        assert len(passes) < 3 * 100, "each target has a hundred passes over all the events"
        return of_target(sweep, *arguments)

    monkeypatch.setattr(DecayPass, "of_target", counted)
    chosen = ht.auto(events, progress=False)
    assert len(events) > 40_000 and chosen.best.startswith("inhibition") and chosen.result.converged
    found = chosen.model.estimates()["excitation"].sum(2)
    np.testing.assert_array_equal(np.sign(found)[links != 0], np.sign(links)[links != 0])
    assert np.abs(found[links == 0]).max() < 0.05
