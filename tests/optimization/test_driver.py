"""What every fit has in common, whichever method takes its steps."""

import pytest
import torch
from helpers import MODELS, SIGNED, neuron, quiet_fit, spikes
from promises.families import FAMILIES, unfitted

import hawkestorch as ht

pytestmark = pytest.mark.filterwarnings("ignore:The spectral radius")

WITH_LINKS = [name for name in FAMILIES if name != "poisson"]
PER_LINK = ht.penalties.PerLink()
EACH_METHOD = [("masked", None), ("power law", None), ("spline", None), ("spline, all", PER_LINK)]
EACH_METHOD += [("rectified", None), ("rectified", PER_LINK), ("rectified spline", None), ("own kernel", PER_LINK)]


@pytest.mark.parametrize("is_at_the_truth", [False, True])
@pytest.mark.parametrize("name", WITH_LINKS)
def test_one_pass_never_converges(name, is_at_the_truth):
    data = FAMILIES[name]().simulate(60, seed=0)
    model = FAMILIES[name]() if is_at_the_truth else unfitted(name)
    with pytest.warns(UserWarning, match="after 1 pass without converging"):
        result = quiet_fit(model, data, max_passes=1)
    assert not result.converged
    assert result.log_likelihood == pytest.approx(model(data).item(), rel=1e-8)


@pytest.mark.parametrize("limit", [2, 5, 10])
@pytest.mark.parametrize("name", SIGNED)
def test_inhibition_keeps_to_its_passes(name, limit):
    data = SIGNED[name]().simulate(300, seed=0)
    model = unfitted(name)
    with pytest.warns(UserWarning, match="without converging"):
        result = quiet_fit(model, data, max_passes=limit)
    assert result.passes == limit
    assert result.log_likelihood == pytest.approx(model(data).item(), rel=1e-12)


@pytest.mark.filterwarnings("ignore:The fit stopped")
@pytest.mark.parametrize("passes", [1, 3])
@pytest.mark.parametrize(("name", "penalty"), EACH_METHOD)
def test_every_method_resumes_to_the_optimum(name, penalty, passes, tmp_path):
    data = (MODELS | SIGNED)[name]().simulate(400, seed=0)
    whole = quiet_fit(unfitted(name), data, penalty=penalty)
    options = {"penalty": penalty, "log_dir": tmp_path, "logger": False}
    halfway = quiet_fit(unfitted(name), data, max_passes=passes, **options)
    assert quiet_fit(unfitted(name), data, max_passes=halfway.passes, resume=True, **options) == halfway
    resumed = quiet_fit(unfitted(name), data, resume=True, **options)
    assert resumed.converged and resumed.passes >= halfway.passes
    assert resumed.log_likelihood == pytest.approx(whole.log_likelihood, abs=1e-3)


@pytest.mark.parametrize(
    "options",
    [{}, {"backend": "torch"}, {"backend": "torch", "dtype": torch.float32}],
    ids=["default", "torch", "single"],
)
def test_the_manuals_neuron_has_one_optimum(options):
    result = quiet_fit(neuron(**options), spikes())
    assert result.converged and result.backend == options.get("backend", "numba")
    assert result.log_likelihood == pytest.approx(2517.96, abs=0.01)


def test_restarts_of_inhibition_keep_the_best():
    once = quiet_fit(neuron(), spikes())
    thrice = quiet_fit(neuron(), spikes(), restarts=2)
    assert thrice.passes > once.passes and thrice.converged
    assert thrice.log_likelihood == pytest.approx(once.log_likelihood, abs=1e-3)
