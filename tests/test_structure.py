"""The rules of `docs/architecture.md`."""

import ast
import graphlib
import re

import numpy as np
import pytest
import torch
from helpers import MODELS, ROOT

import hawkestorch as ht
from hawkestorch.data.shard import DataScales
from hawkestorch.data.views import record_of
from hawkestorch.models.model import Model
from hawkestorch.optimization.coordinates import Coordinates

PACKAGE = ROOT / "hawkestorch"
LAYERS = ["reference", "support", "data", "ops", "parts", "design", "simulation", "engines", "models", "optimization"]
LAYERS += ["bayes", "training", "analysis", "reports", "cli"]


def imports_of(path):
    """The files of the package that a file imports, anywhere in it."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for name in node.names:
                options = (base / name.name).with_suffix(".py"), base / name.name / "__init__.py"
                yield next(each for each in (*options, base.with_suffix(".py"), base / "__init__.py") if each.exists())


IMPORTS = {path: set(imports_of(path)) - {PACKAGE / "__init__.py"} for path in PACKAGE.glob("*/**/*.py")}


def test_imports_point_down():
    def layer(path):
        return LAYERS.index(path.relative_to(PACKAGE).parts[0])

    for path, imported in IMPORTS.items():
        for other in imported:
            assert layer(other) == layer(path) or 0 < layer(other) < layer(path), (path, other)


def test_there_are_no_import_cycles():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(IMPORTS)


def test_the_upper_layers_never_ask_for_a_models_class():
    names = [name for name in ht.__all__ if isinstance(kind := getattr(ht, name), type) and issubclass(kind, Model)]
    asking = re.compile(rf"isinstance\([^)]*\b({'|'.join(names)}|CountModel|ContinuousModel)\b")
    for path in IMPORTS:
        if path.relative_to(PACKAGE).parts[0] in ("optimization", "training", "analysis", "reports", "cli"):
            assert not asking.search(path.read_text(encoding="utf-8")), path


@pytest.mark.parametrize("name", ["geometric", "fourier", "power law"])
def test_the_jacobian_is_that_of_the_map_to_natural_units(name):
    model = MODELS[name]()
    coordinates = Coordinates(model, DataScales.of(record_of(model.simulate(50, seed=0))))
    point = coordinates.read()
    ends = []
    for step in 1e-6, -1e-6:
        coordinates.write(point + step)
        ends.append(coordinates.natural())
    slopes = np.abs(ends[0] - ends[1]) / 2e-6
    torch.testing.assert_close(coordinates.log_jacobian(point).exp(), torch.tensor(slopes), rtol=1e-6, atol=0)
