"""Records what a release promises.

python -m tests.promises.record interface     adds the present names, arguments, flags and keys to interface.txt
python -m tests.promises.record models FOLDER writes a sample of each model and posterior in `LATER` to a new folder
python -m tests.promises.record files FOLDER  writes a sample of each file format to a new folder, for a new version

Neither removes or replaces anything: what is recorded must keep working.
"""

import argparse
import functools
import inspect
import json
import sys
import types
import warnings
from pathlib import Path

import yaml

import hawkestorch as ht
from hawkestorch.analysis import attribution, evaluation, rescaling, selection, uncertainty
from hawkestorch.analysis.prediction import backtest, forecasting, next_event
from hawkestorch.cli import main
from hawkestorch.cli.arguments import parser
from hawkestorch.parts.part import Part

from . import results

HERE = Path(__file__).parent
RESULTS = (
    *(attribution.EventAttribution, attribution.CountAttribution, evaluation.Evaluation, forecasting.Forecast),
    *(rescaling.Residuals, rescaling.CountResiduals, selection.Selection, uncertainty.StandardErrors),
    *(backtest.Backtest, next_event.NextEvent),
)
# A part's other methods are how the engines use it, and are not promised.
OF_PARTS = {
    *("build", "clock", "num_nodes", "rate", "integral", "mean_rate", "factors", "mask", "num_decays"),
    *("density", "cdf", "exponentials"),
}
SAMPLED = (
    "dense",
    "sum",
    "low rank",
    "exponential marks",
    "geometric, all",
    "histogram",
    "gamma jumps",
    "space, mixture",
)
LATER = ("seasonal", "trend", "product", "power law", "power law, tapered, marks", "spline, all", "space, all")
LATER += (
    "jumps, periodic",
    "geometric, parts",
    "geometric, overdispersed",
    "histogram, profile",
    "histogram, overdispersed",
)


def _arguments(name, function):
    yield name
    for place, each in enumerate(
        each for each in inspect.signature(function).parameters.values() if each.name != "self"
    ):
        where = f"{place}: " if each.kind is each.POSITIONAL_OR_KEYWORD else "**" * (each.kind is each.VAR_KEYWORD)
        yield f"{name}({where}{each.name}{'' if each.default is each.empty else f'={each.default!r}'})"


def _members(name, kind):
    for owner in (each for each in kind.__mro__ if each.__module__.startswith("hawkestorch")):
        for member in {*vars(owner), *getattr(owner, "__dataclass_fields__", ())}:
            is_inner = member not in OF_PARTS if issubclass(kind, Part) else member == "engine"
            if not member.startswith("_") and not is_inner:
                value = getattr(kind, member, None)
                yield from (
                    _arguments(f"{name}.{member}", value)
                    if inspect.isfunction(value) or inspect.ismethod(value)
                    else [f"{name}.{member}"]
                )


def _names(name, value):
    if isinstance(value, types.ModuleType):
        for member in value.__all__:
            yield from _names(f"{name}.{member}", getattr(value, member))
    else:
        yield from _arguments(name, value)
        hooks = name.endswith("Module")  # Lightning's to call
        yield from _members(name, value) if isinstance(value, type) and not hooks else ()


def _keys(prefix, values):
    for key, value in values.items():
        if key != "defaults":
            yield from _keys(f"{prefix}{key}.", value) if isinstance(value, dict) else [f"{prefix}{key}"]


@functools.cache
def interface():
    lines = {*_names("ht", ht), *(line for kind in RESULTS for line in _members(f"result {kind.__name__}", kind))}
    commands = next(action for action in parser()._actions if isinstance(action, argparse._SubParsersAction))
    for name, command in commands.choices.items():
        lines |= {
            f"command {name} {flag}" for action in command._actions for flag in action.option_strings or [action.dest]
        }
    for path in (configs := HERE.parent.parent / "configs").rglob("*.yaml"):
        name = f"config {path.relative_to(configs).with_suffix('').as_posix()}"
        lines |= {name, *_keys(f"{name} ", yaml.safe_load(path.read_text(encoding="utf-8")))}
    return lines | set(results.lines())


def resumable_fit(store, folder, **options):
    model = ht.Hawkes(2)
    return ht.fit(
        model, ht.read_events(store), log_dir=folder, logger=False, progress=False, accelerator="cpu", **options
    )


def write_samples(folder):
    sys.path.insert(0, str(HERE.parent))
    from helpers import MODELS, SPACE, mixture

    folder.mkdir()
    short, found = {"chains": 2, "draws": 4, "warmup": 4, "thin": 1, "seed": 0, "progress": False}, {}
    samples = {name.replace(", ", "-").replace(" ", "-"): MODELS[name]() for name in SAMPLED}
    drawn = {name: model.simulate(20, seed=0) for name, model in samples.items()}
    samples["posterior-histogram"] = ht.bayes.sample_histogram(drawn["histogram"], 3, **short)
    samples["posterior-marked"] = ht.bayes.sample_marked(drawn["gamma-jumps"], **short)
    samples["posterior-aggregated"] = ht.bayes.sample_aggregated(
        drawn["space-mixture"], SPACE["region"], mixture(), **short
    )
    events = ht.Events(
        drawn["dense"].times, drawn["dense"].nodes, end=20, labels=["007", "é"], unit="days", origin="2024-01-01"
    )
    ht.fit(samples["dense"], events, progress=False)
    for name, sample in samples.items():
        ht.save(sample, folder / f"{name}.safetensors")
        found[name] = described(sample)
    events.to_frame().assign(mark=events.times.round(1)).to_csv(table := folder / "events.csv", index=False)
    main(["convert", str(table), "--node", "node", "--mark", "mark", "--out", str(folder / "store")])
    resumable_fit(folder / "store", folder, max_passes=5)
    (folder / "expected.json").write_text(json.dumps(found, indent=0) + "\n")


def write_later_samples(folder):
    sys.path.insert(0, str(HERE.parent))
    from helpers import MODELS, SIGNED

    folder.mkdir()
    samples = {name.replace(", ", "-").replace(" ", "-"): (MODELS | SIGNED)[name]() for name in (*LATER, *SIGNED)}
    ogata = {"mark_reference": 3, "span": 100, "b_value": 1, "min_mark": 3, "max_mark": 7}
    space = {
        "spread": ht.spreads.PowerLaw(0.3, 1.6, 0.9),
        "region": [0, 9, 0, 9],
        "background": ht.backgrounds.Smoothed(),
    }
    samples["etas"] = ht.ETAS(1.0, 0.02, 0.02, 1.25, 1.2, taper=50, **ogata)
    samples["etas-in-space"] = ht.ETAS(1.0, 0.02, 0.02, 1.25, 1.2, **ogata, **space)
    catalog = ht.Events(
        [1, 2, 3, 4, 5, 6, 7.0], marks=[3, 4, 3, 5, 3, 3, 4], locations=[[n, 8 - n] for n in range(1, 8)], end=9
    )
    samples["etas-in-space"](catalog)  # from which its background is smoothed
    short = {"chains": 2, "draws": 4, "warmup": 4, "thin": 1, "seed": 0, "progress": False}
    events = samples["power-law"].simulate(40, seed=0)
    samples["posterior-nuts"] = ht.bayes.sample(ht.Hawkes(2, kernel=ht.kernels.PowerLaw()), events, **short)
    samples["posterior-overdispersed"] = ht.bayes.sample_histogram(events.bin(1), 3, overdispersion=True, **short)
    for name, sample in samples.items():
        ht.save(sample, folder / f"{name}.safetensors")
    found = {name: described(sample) for name, sample in samples.items()}
    (folder / "expected.json").write_text(json.dumps(found, indent=0) + "\n")


def described(sample):
    """What a stored model or posterior must still say."""
    model = sample.model() if isinstance(sample, ht.bayes.Posterior) else sample
    values = sample.estimates() if model is sample else sample.draws
    numbers = {name: [float(value.sum()), float(value.flat[-1])] for name, value in values.items()}
    if isinstance(model, ht.DiscreteHawkes | ht.HistogramHawkes):
        data = ht.Counts([[1, 0], [2, 1], [0, 3]], marks=[[1, 0], [0.5, 0], [0, 0]])
    else:
        extras = {"marks": [5, 4], "jumps": [[1] * model.num_nodes] * 2, "locations": [[4, 3], [5, 3]]}
        data = ht.Events([1, 1.5], [0, min(1, model.num_nodes - 1)], end=9, num_nodes=model.num_nodes, **extras)
    has_radius = not isinstance(model, ht.NeuralHawkes) and model.process.renewal is None
    numbers["answers"] = [model(data).item(), model.spectral_radius() if has_radius else 0.0]
    return {"about": [type(model).__name__, sample.labels, sample.unit, str(sample.origin)], "numbers": numbers}


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    if sys.argv[1] == "files":
        write_samples(Path(sys.argv[2]))
    elif sys.argv[1] == "models":
        write_later_samples(Path(sys.argv[2]))
    else:
        recorded = HERE / "interface.txt"
        earlier = recorded.read_text(encoding="utf-8").splitlines() if recorded.exists() else []
        recorded.write_text("\n".join(sorted(interface() | set(earlier))) + "\n", encoding="utf-8")
