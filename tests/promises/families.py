"""What each release answered and stored for the families that it added. `test_promised_fits.py` holds later ones to it.

A folder has, for each model, its data, the answers at the true values, a checkpoint and a model file from the middle of
a fit, and the end of that fit. `families-v1` was written by commit 6611566, and `families-v2` by commit 428fc11. The
second also has the fitted model and its standard errors, since many are undefined at the true values.

To record the families that no folder has yet, with RELEASE a copy of the released commit, run this in `tests`:

    PYTHONPATH=RELEASE python -m promises.families RELEASE FOLDER
"""

import json
import sys
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
from helpers import MODELS, SIGNED, Weibull, maker, quiet_fit, with_parts

import hawkestorch as ht

HERE = Path(__file__).parent
PENALTY = ht.penalties.L1(0.5)
FITTED = ".fitted.safetensors"

OGATA = {"baseline": 1.0, "productivity": 0.02, "offset": 0.02, "exponent": 1.25, "mark_coefficient": 1.2}
MAGNITUDES = {"mark_reference": 3, "b_value": 1, "min_mark": 3, "max_mark": 7}
NORMALS = [[2, 3, 1, 1], [6, 6, 1.5, 0.5]]  # coordinates, width and weight
etas = maker(ht.ETAS, **OGATA, **MAGNITUDES, span=100)
etas_in_space = with_parts(maker(etas, region=[0, 9, 0, 9]), spread=lambda: ht.spreads.PowerLaw(0.3, 1.6, 0.9))
QUAKES = {
    "etas": etas,
    "etas in space": etas_in_space,
    "etas in space, smoothed": with_parts(
        etas_in_space, background=lambda: ht.backgrounds.Smoothed(learned=NORMALS, duration=100)
    ),
}
FAMILIES = MODELS | SIGNED | QUAKES


@dataclass(frozen=True)
class Fit:
    """A fit that is stopped after `passes`. `truth` makes the model that is simulated, and `start` the one to fit."""

    truth: Callable[[], torch.nn.Module]
    start: Callable[[], torch.nn.Module]
    penalty: Callable | None = None
    optimizer: str = "auto"
    passes: int = 5

    def run(self, data, folder, **options):
        model = self.start()
        options = {"penalty": self.penalty, "optimizer": self.optimizer} | options
        return model, quiet_fit(model, data, log_dir=folder, logger=False, **options)


@dataclass(frozen=True)
class Sample:
    """What a folder has of one fit."""

    folder: Path
    name: str

    def path(self, suffix):
        return self.folder / (self.name.replace(", ", "-").replace(" ", "-") + suffix)

    def data(self):
        """The later part of the stored data, so that it has a history."""
        arrays = dict(np.load(self.path(".npz")))
        return (ht.Counts if "counts" in arrays else ht.Events)(**arrays).split(0.1)[1]

    def model(self, suffix=".safetensors"):
        has_own_kernel = self.name.startswith("own kernel")
        parts = {"kernel": Weibull(1, 1)} if has_own_kernel else {}
        return ht.load(self.path(suffix), **parts)

    def checkpoint(self):
        return torch.load(self.path(".ckpt"))


def pinned_in(pattern):
    """Each sample of the folders that match, with its entry in `expected.json`."""
    pinned = {}
    for path in sorted(HERE.glob(f"{pattern}/expected.json")):
        for name, entry in json.loads(path.read_text()).items():
            pinned[Sample(path.parent, name)] = entry
    return pinned


def arrays_of(data):
    if isinstance(data, ht.Counts):
        arrays = {"counts": data.counts, "marks": data.marks}
    else:
        arrays = {name: getattr(data, name) for name in ("times", "nodes", "marks", "jumps", "locations", "end")}
    return {name: values for name, values in arrays.items() if values is not None}


def unfitted(name):
    """The model with the same structure, but whose free values start from the data."""
    model = FAMILIES[name]()
    for module in model.modules():
        if hasattr(module, "given"):
            module.given = module.fixed
    return model


def fit_of(name):
    truth = FAMILIES[name]
    if name in SIGNED:
        # These take no L1 penalty, and only L-BFGS stops halfway. It makes no search over decays, so from the data it
        # would end at whichever local optimum its path led to.
        return Fit(truth, truth, optimizer="lbfgs")
    if name == "geometric, all, overdispersed":  # from the data, two local optima are within reach
        return Fit(truth, truth, PENALTY)
    if name == "seasonal":  # Newton's method has all but ended after five passes
        return Fit(truth, partial(unfitted, name), PENALTY, passes=2)
    return Fit(truth, partial(unfitted, name), PENALTY)


def answers(model, data):
    model(data).backward()
    scores = ht.evaluate(model, data)
    residuals = ht.residuals(model, data)
    forecast = ht.forecast(model, data, 3, paths=2)
    numbers = {
        "log_likelihood": model(data).item(),
        **{f"gradient of {name}": value.grad.numpy() for name, value in model.named_parameters()},
        "intensity": model.intensity(data, [50, 90]),
        "spectral_radius": model.spectral_radius(),
        "by_node": scores.by_node,
        "poisson_log_likelihood": scores.poisson_log_likelihood,
        "gaps": residuals.gaps[:20],
        "expected": residuals.expected,
    }
    if model.process.response is None:  # with inhibition, no event has a parent
        numbers |= attributed(model, data)
    numbers["forecast"] = forecast.mean if forecast.exact else []
    return flat(numbers)


def attributed(model, data):
    origins = ht.attribution(model, data)
    links = origins.links(level=None).sort_values(["source", "target"])
    return {
        "background": origins.background[:20],
        "shares": origins.shares,
        "parent": getattr(origins, "parent", [])[:20],
        "links": links[["strength", "mean_delay"]].to_numpy(float),
    }


def flat(arrays):
    return {name: np.ravel(value).tolist() for name, value in arrays.items()}


def record_fit(sample, fit):
    """Gives the fitted model, and the sample's entry."""
    np.savez_compressed(sample.path(".npz"), **arrays_of(fit.truth().simulate(200, seed=0)))
    data = sample.data()
    with tempfile.TemporaryDirectory() as run:
        halfway, _ = fit.run(data, run, max_passes=fit.passes)
        ht.save(halfway, sample.path(".safetensors"))
        sample.path(".ckpt").write_bytes(Path(run, "checkpoints/last.ckpt").read_bytes())
        fitted, result = fit.run(data, run, resume=True)
    assert result.converged, sample.name
    return fitted, {"halfway": flat(halfway.estimates()), "optimum": result.log_likelihood}


def record_family(sample):
    fit = fit_of(sample.name)
    fitted, entry = record_fit(sample, fit)
    ht.save(fitted, sample.path(FITTED))
    data = sample.data()
    entry["answers"] = answers(fit.truth(), data)
    entry["errors"] = flat(ht.standard_errors(fit.truth(), data))
    entry["fitted errors"] = flat(ht.standard_errors(sample.model(FITTED), data))
    return entry


def require_release(release):
    if not Path(ht.__file__).resolve().is_relative_to(Path(release).resolve()):
        raise SystemExit(f"hawkestorch comes from {ht.__file__}, and not from the release; set PYTHONPATH={release}")


def record_folder(folder, names, record):
    """The folder must be new, so that no sample is replaced."""
    warnings.simplefilter("ignore", UserWarning)
    folder.mkdir()
    entries = [f"{json.dumps(name)}: {json.dumps(record(Sample(folder, name)))}" for name in names]
    (folder / "expected.json").write_text("{\n" + ",\n".join(entries) + "\n}\n")


if __name__ == "__main__":
    release, target = sys.argv[1:]
    require_release(release)
    recorded = {sample.name for sample in pinned_in("families-v*")}
    record_folder(Path(target), [name for name in FAMILIES if name not in recorded], record_family)
