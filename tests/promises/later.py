"""Samples of the models and formats that came after commit 428fc11. `test_promised_formats.py` opens them.

Each function writes a folder that must be new. With RELEASE a copy of the released commit, run this in `tests`:

    PYTHONPATH=RELEASE python -m promises.later RELEASE models-v2 streams-v2 formats-v1
"""

import json
import shutil
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import pandas as pd
import torch
from helpers import EVERY_MODEL, MODELS, SIGNED, quiet_fit

import hawkestorch as ht
from hawkestorch.bayes import chains
from hawkestorch.bayes.checkpoints import Checkpoints
from hawkestorch.cli import main

from . import record
from .families import HERE, Sample, require_release

STREAMED = "renewal", "transmission, marks", "geometric, transmission", "exponential, steps", "exponential counts"
SHORT = {"chains": 1, "warmup": 10, "draws": 6, "thin": 1, "seed": 0, "progress": False}
STORED_DRAWS = 3
HOURS = "09:00", "18:00"
OUTAGE = "2024-01-01 11:00", "2024-01-01 12:00"
SAMPLERS = {
    "histogram": lambda **options: ht.bayes.sample_histogram(few_events().bin(0.5), 3, **SHORT | options),
    "marked": lambda **options: ht.bayes.sample_marked(few_events(), **SHORT | options),
    "aggregated": lambda **options: ht.bayes.sample_aggregated(few_events().bin(0.5), **SHORT | options),
    "nuts": lambda **options: ht.bayes.sample(ht.Hawkes(2), few_events(), **SHORT | options),
}


def events():
    """Stored ones, since seeded draws may change."""
    return Sample(HERE / "families-v1", "dense").data()


def few_events():
    return events().window(20, 40)


def file_of(name):
    return name.replace(", ", "-").replace(" ", "-") + ".safetensors"


def search(folder, **options):
    return ht.select(
        ht.Hawkes(2), events(), "strength", [0.1, 3, 100], log_dir=folder, logger=False, progress=False, **options
    )


def train_network(folder, passes, **options):
    model = ht.NeuralHawkes(2, hidden=4, num_decays=2, dtype=torch.float64)
    whole = events()
    pieces = ht.Events.stack([whole.window(start, start + 15) for start in range(20, 200, 15)])
    return model, quiet_fit(model, pieces, max_passes=passes, log_dir=folder, logger=False, **options)


def fitted_models():
    """A fit adds windows, a walk's step, a renewal's bumps and the labels."""
    counts = ht.Counts(events().bin(8).counts, labels=["north", "south"])
    regions = ht.DiscreteHawkes(
        baseline=ht.baselines.LogLinear(offset=pd.Series({"south": 10, "north": 30})),
        excitation=ht.excitations.Graph([[0, 0.5], [2, 0]], labels=["south", "north"]),
        transmission=ht.baselines.Walk(),
        overdispersion="shared",
    )
    renewal = ht.Hawkes(2, renewal=True)
    quiet_fit(regions, counts)
    quiet_fit(renewal, events())
    return {"fitted regions": regions, "fitted renewal": renewal, "neural": train_network(None, 2)[0]}


def write_models(folder):
    samples = {name: make() for name, make in EVERY_MODEL.items() if name not in MODELS | SIGNED} | fitted_models()
    for name, model in samples.items():
        ht.save(model, folder / file_of(name))
    found = {Path(file_of(name)).stem: record.described(model) for name, model in samples.items()}
    (folder / "expected.json").write_text(json.dumps(found, indent=0) + "\n")


def write_streams(folder):
    for name in STREAMED:
        stream = ht.Stream(EVERY_MODEL[name]())
        stream.update([1, 2], [0, 1], **{"marks": [4, 6]} if "marks" in name else {})
        ht.save(stream, folder / file_of(name))


def write_formats(folder):
    table = pd.DataFrame({"time": pd.date_range("2024-01-01 10:30", periods=40, freq="5h"), "node": ["a", "b"] * 20})
    table.to_csv(folder / "events.csv", index=False)
    periods = ["--hours", *HOURS, "--unobserved", *OUTAGE]
    main(["convert", str(folder / "events.csv"), "--node", "node", *periods, "--out", str(folder / "store")])
    expected = {name: _stopped_sampler(sampler, folder / name) for name, sampler in SAMPLERS.items()}
    with tempfile.TemporaryDirectory() as searched, tempfile.TemporaryDirectory() as trained:
        selection = search(searched)
        shutil.copytree(Path(searched, "checkpoints/search"), folder / "search/checkpoints/search")
        expected["search"] = {"best": selection.best, "table": selection.table.to_numpy(float).tolist()}
        halfway, _ = train_network(trained, 2)
        (folder / "neural/checkpoints").mkdir(parents=True)
        shutil.copy(Path(trained, "checkpoints/last.ckpt"), folder / "neural/checkpoints")
        expected["neural"] = ht.load(folder / "neural/checkpoints/last.ckpt")(events()).item()
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


def _stopped_sampler(sampler, folder):
    """Keeps the checkpoint that has `STORED_DRAWS`, and gives those draws."""
    write = Checkpoints.write

    def write_and_keep(checkpoints, checkpoint):
        write(checkpoints, checkpoint)
        reached = checkpoint.state["run"]["fields"]["reached"]
        if checkpoint.arrays[reached["array"]].min() == STORED_DRAWS:
            shutil.copytree(Path(run, "checkpoints"), folder / "checkpoints")

    with (
        tempfile.TemporaryDirectory() as run,
        mock.patch.object(Checkpoints, "write", write_and_keep),
        mock.patch.object(chains, "_BLOCK_SECONDS", 0),
    ):
        posterior = sampler(log_dir=run, checkpoint_seconds=0)
    return {name: values[:, :STORED_DRAWS].tolist() for name, values in posterior.draws.items()}


if __name__ == "__main__":
    require_release(sys.argv[1])
    warnings.simplefilter("ignore", UserWarning)
    for name in sys.argv[2:]:
        (HERE / name).mkdir()
        {"models": write_models, "streams": write_streams, "formats": write_formats}[name.split("-")[0]](HERE / name)
