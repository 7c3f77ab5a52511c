"""The promises that no signature shows: instances' attributes, tables' columns and what a run's folder holds."""

import contextlib
import io
import json
import tempfile
from pathlib import Path

import pandas as pd

import hawkestorch as ht
from hawkestorch.cli import main


def _present(name, value, attributes):
    return (f"attribute {name}.{attribute}" for attribute in attributes.split() if hasattr(value, attribute))


def _columns(name, table):
    return (f"column {name}: {column}" for column in table.columns)


def _folder(command, folder):
    for path in folder.iterdir():
        yield (name := f"folder {command} {path.name}")
        if path.suffix == ".json":
            yield from (f"{name}: {key}" for key in json.loads(path.read_text(encoding="utf-8")))
        elif path.suffix == ".csv":
            yield from (f"{name}: {column}" for column in pd.read_csv(path).columns)


def _command(*words):
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        main([*map(str, words)])


def lines():
    events = ht.Hawkes(2, baseline=0.5, excitation=0.3, decay=2).simulate(100, seed=0)
    counts = events.bin(1)
    with tempfile.TemporaryDirectory() as name:
        table, fitted, sampled = (Path(name, part) for part in ("events.csv", "fit", "sample"))
        events.to_frame().to_csv(table, index=False)
        _command("fit", table, "--node", "node", "--out", fitted, "trainer=cpu")
        _command("evaluate", fitted, "--out", fitted / "evaluate.json")
        _command("forecast", fitted, "--horizon", 1, "--out", fitted / "forecast.csv")
        _command("sample", table, "--node", "node", "--bin", 1, "--out", sampled, "draws=10", "warmup=1", "thin=1")
        yield from (*_folder("fit", fitted), *_folder("sample", sampled))
        model, posterior = ht.load(fitted), ht.load(sampled)

    origins, module = ht.attribution(model, events), ht.training.HawkesModule(model)
    yield from _present("Events", events, "num_nodes")
    yield from _present("Counts", counts, "num_nodes bin_width")
    yield from _present("CoarseEvents", events.coarsen(1), "num_nodes centre")
    yield from _present("Hawkes", model, "num_nodes num_decays backend batch_size baseline excitation")
    yield from _present("DiscreteHawkes", ht.DiscreteHawkes(2), "num_nodes bin_width")
    yield from _present("HistogramHawkes", ht.HistogramHawkes(2, max_lag=2), "num_nodes bin_width max_lag")
    yield from _present("MarkedHawkes", ht.MarkedHawkes(2), "num_nodes")
    yield from _present("SpatioTemporalHawkes", ht.SpatioTemporalHawkes(2), "num_nodes background")
    yield from _present("HawkesModule", module, "model status validation_log_likelihood")
    yield from _present("HawkesModule.status", module.status, "log_likelihood converged passes")
    yield from _present("Posterior", posterior, "draws stats sampler num_nodes num_chains num_draws")
    yield from _present("StandardErrors", ht.standard_errors(model, events), "status")
    yield from _present("EventAttribution", origins, "background nodes labels")
    yield from _present(
        "CountAttribution", ht.attribution(ht.DiscreteHawkes(2), counts), "background nodes labels bins weights"
    )
    yield from _present("Forecast", ht.forecast(model, events, 1), "mean exact counts waits start horizon labels")
    yield from _columns("Events.to_frame", events.to_frame())
    yield from _columns("Counts.to_frame", counts.to_frame())
    yield from _columns("EventAttribution.links", origins.links())
    yield from _columns("Posterior.summary", posterior.summary())
