"""What the first release answered and stored for every family and part. `test_promises.py` holds later ones to it.

`families-v1` was written by commit 6611566, with `python -m promises.families FOLDER` in `tests`. It has, for each
model, its data, the answers at the true values, a checkpoint and a model file from the middle of a fit, and the end of
that fit.
"""

import json
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from helpers import MODELS, quiet_fit

import hawkestorch as ht

FOLDER = Path(__file__).parent / "families-v1"
PASSES = 5  # before the checkpoint
PENALTY = ht.penalties.L1(0.5)


def stem(name):
    return name.replace(", ", "-").replace(" ", "-")


def arrays_of(data):
    if isinstance(data, ht.Counts):
        arrays = {"counts": data.counts, "marks": data.marks}
    else:
        arrays = {name: getattr(data, name) for name in ("times", "nodes", "marks", "jumps", "locations", "end")}
    return {name: values for name, values in arrays.items() if values is not None}


def data_of(folder, name):
    """The later part of the stored data, so that it has a history."""
    arrays = dict(np.load(folder / f"{stem(name)}.npz"))
    return (ht.Counts if "counts" in arrays else ht.Events)(**arrays).split(0.1)[1]


def unfitted(name):
    """The model with the same structure, but whose free values start from the data."""
    model = MODELS[name]()
    for module in model.modules():
        if hasattr(module, "given"):
            module.given = module.fixed
    return model


def answers(model, data):
    model(data).backward()
    origins, found, ahead = ht.attribution(model, data), ht.residuals(model, data), ht.forecast(model, data, 3, paths=2)
    links = origins.links(level=None).sort_values(["source", "target"])
    numbers = {
        "log_likelihood": model(data).item(),
        **{f"gradient of {name}": value.grad.numpy() for name, value in model.named_parameters()},
        "intensity": model.intensity(data, [50, 90]),
        "spectral_radius": model.spectral_radius(),
        "by_node": ht.evaluate(model, data).by_node,
        "poisson_log_likelihood": ht.evaluate(model, data).poisson_log_likelihood,
        "gaps": found.gaps[:20],
        "expected": found.expected,
        "background": origins.background[:20],
        "shares": origins.shares,
        "parent": getattr(origins, "parent", [])[:20],
        "links": links[["strength", "mean_delay"]].to_numpy(float),
        "forecast": ahead.mean if ahead.exact else [],
    }
    return {name: np.ravel(value).tolist() for name, value in numbers.items()}


def flat(arrays):
    return {name: np.ravel(value).tolist() for name, value in arrays.items()}


def fit(name, data, folder, **options):
    model = unfitted(name)
    return model, quiet_fit(model, data, penalty=PENALTY, log_dir=folder, logger=False, **options)


def record(folder, name):
    np.savez_compressed(folder / f"{stem(name)}.npz", **arrays_of(MODELS[name]().simulate(200, seed=0)))
    data = data_of(folder, name)
    with tempfile.TemporaryDirectory() as run:
        halfway, _ = fit(name, data, run, max_passes=PASSES)
        ht.save(halfway, folder / f"{stem(name)}.safetensors")
        (folder / f"{stem(name)}.ckpt").write_bytes(Path(run, "checkpoints/last.ckpt").read_bytes())
        _, result = fit(name, data, run, resume=True)
    return {
        "answers": answers(MODELS[name](), data),
        "errors": flat(ht.standard_errors(MODELS[name](), data)),
        "halfway": flat(halfway.estimates()),
        "optimum": result.log_likelihood,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    (target := Path(sys.argv[1])).mkdir()
    entries = (f"{json.dumps(name)}: {json.dumps(record(target, name))}" for name in MODELS)
    (target / "expected.json").write_text("{\n" + ",\n".join(entries) + "\n}\n")
