"""The contract, and the cost of a pass, on the stand-in device. `test_gpu_kernels.py` runs this in its own process."""

import lightning.pytorch as lightning
import pytest
import test_contract as contract
import torch
from helpers import MODELS, SIGNED, quiet_fit
from models import test_gradients_reach as reach
from models import test_neural as neural
from ops import test_layer as layer
from stand_in import COUNTS, DEVICE, SETTINGS

import hawkestorch as ht
from benchmarks.common import model_pass
from benchmarks.families import FAMILIES
from hawkestorch.data.views import record_of
from hawkestorch.training import fitting
from hawkestorch.training.accelerator import Choice

KINDS = ["dense", "marks, per pair", "low rank", "seasonal", "power law", "spline, all", "own kernel", "gamma jumps"]
KINDS += ["spline, exponential marks"]
KINDS += ["space, all", "geometric, all", "histogram, overdispersed", "rectified"]
every_kind = pytest.mark.parametrize("name", KINDS)
# A power law's grid of exponentials depends on its parameters, so the host reads those before a pass.
WAITS = {"power law, 22 nodes": 3, "ETAS in time": 6}


@pytest.fixture(autouse=True)
def settings():
    before = dict(SETTINGS)
    yield
    SETTINGS.update(before)


def on_device(name):
    return lambda **options: (MODELS | SIGNED)[name](**options).to(DEVICE)


@every_kind
def test_the_literal_value_and_gradient(name):
    contract.test_every_backend_gives_the_literal_value_and_its_gradient((MODELS | SIGNED)[name], ("triton", DEVICE))


@every_kind
def test_the_rest_of_the_contract(name, tmp_path):
    contract.test_the_parts_of_a_split_and_the_nodes_add_up(on_device(name))
    if name in MODELS:
        contract.test_shares_of_origin_sum_to_one(on_device(name))
    model, other = on_device(name)(), (MODELS | SIGNED)[name]()
    data = model.simulate(40, seed=0)
    assert ht.residuals(model, data).ks_pvalue == pytest.approx(ht.residuals(other, data).ks_pvalue, rel=1e-6)
    assert ht.forecast(model, data, 2, paths=50, seed=0).mean == pytest.approx(
        ht.forecast(other, data, 2, paths=50, seed=0).mean
    )
    assert model.influence([1, 2]) == pytest.approx(other.influence([1, 2]))
    ht.save(model, tmp_path / "model")


@pytest.mark.parametrize("backend", ["triton", "torch"])
@pytest.mark.parametrize("own", [layer.ALL, "pairs"])
def test_the_layer(own, backend, monkeypatch):
    monkeypatch.setattr("hawkestorch.ops.triton_walks._PIECE", 20)
    layer.compare(layer.sequences_of(3, True), 3, 2, own, (backend, DEVICE))
    reach.test_values_by_sequence_on_every_backend("marks, periodic", (backend, DEVICE))


@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "ETAS in space"])
def test_a_pass_uploads_nothing_waits_for_nothing_and_writes_little(name):
    SETTINGS["runs kernels"] = False
    counts = []
    for size in 4096, 8192:
        model, data = FAMILIES[name](size)
        model.backend = "triton"
        one_pass = model_pass(model.to(DEVICE), data)
        one_pass()
        COUNTS.clear()
        one_pass()
        counts.append(COUNTS.copy())
    assert counts[1]["uploads"] == 0 and counts[1]["waits"] == WAITS.get(name, 0) and counts[1]["launches"] > 0
    assert counts[1]["bytes"] - counts[0]["bytes"] <= 400 * 4096
    assert counts[1]["operations"] <= (60 * 22 if name.startswith("jumps") else 330)


class Accelerator(lightning.accelerators.CPUAccelerator):
    def setup_device(self, device):
        pass


def test_a_fit_reaches_the_cpus_optimum_and_leaves_nothing_on_the_device():
    events, model = MODELS["per pair"]().simulate(150, seed=0), ht.Hawkes(2)
    strategy = lightning.strategies.SingleDeviceStrategy(DEVICE)
    result = quiet_fit(model, events, accelerator=Accelerator(), strategy=strategy)
    assert result.backend == "torch" and model.process.device.type == "cpu"
    assert result.log_likelihood == pytest.approx(quiet_fit(ht.Hawkes(2), events).log_likelihood, abs=0.01)
    assert not any(DEVICE in batch.cache for batch in record_of(events).timeline.cache["batches"])
    errors = [ht.standard_errors(each, events)["decay"] for each in (model, ht.Hawkes(**model.estimates()).to(DEVICE))]
    assert errors[0] == pytest.approx(errors[1], rel=1e-6)


@pytest.fixture
def on_it(monkeypatch):
    """Every plain fit is sent to the stand-in."""
    monkeypatch.setattr(fitting, "choose_device", lambda *_: Choice(DEVICE))
    monkeypatch.setattr("hawkestorch.training.trainer.train", None)


def assert_nothing_is_left(model, *data):
    assert {each.device.type for each in (*model.parameters(), *model.buffers())} == {"cpu"}
    for events in data:
        assert not any(DEVICE in batch.cache for batch in record_of(events).timeline.cache["batches"])


def test_a_plain_fit_runs_there_without_lightning(request):
    train, test = MODELS["dense"]().simulate(200, seed=0).split(0.8)
    expected = quiet_fit(ht.Hawkes(2), train, validation=test)
    request.getfixturevalue("on_it")
    model = ht.Hawkes(2)
    result = quiet_fit(model, train, validation=test)
    assert result.converged and result.backend == "torch"
    assert result.log_likelihood == pytest.approx(expected.log_likelihood, abs=0.01)
    assert result.validation_log_likelihood == pytest.approx(expected.validation_log_likelihood, abs=0.05)
    assert_nothing_is_left(model, train, test)
    assert model(train).item() == pytest.approx(result.log_likelihood)


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
def test_a_plain_fit_that_is_stopped_keeps_its_best_point_and_leaves_nothing(error, on_it, monkeypatch):
    reached = []

    def show(bar, search):
        reached.append(search.log_likelihood)
        if len(reached) == 3:
            raise error

    monkeypatch.setattr(fitting.PassesBar, "show", show)
    events = MODELS["dense"]().simulate(100, seed=0)
    model = ht.Hawkes(2)
    with pytest.raises(error):
        quiet_fit(model, events)
    assert_nothing_is_left(model, events)
    assert model(events).item() == pytest.approx(reached[-1])


def test_a_fit_on_the_cpu_puts_the_model_back_on_its_device():
    model = ht.Hawkes(2).to(DEVICE)
    result = quiet_fit(model, MODELS["dense"]().simulate(100, seed=0), accelerator="cpu")
    assert result.backend == "numba" and model.process.device == DEVICE


def test_out_of_memory_shrinks_the_batch_or_says_what_to_do():
    model, events = on_device("dense")(), MODELS["dense"]().simulate(4000, seed=0)
    SETTINGS["most bytes"] = 200_000
    assert model(events).item() == pytest.approx(MODELS["dense"]()(events).item(), rel=1e-12)
    SETTINGS["most bytes"] = 5000
    with pytest.raises(MemoryError, match="Lower batch_size"):
        model(events)


def test_a_device_without_float64_is_refused():
    from hawkestorch.ops.device import require_float64

    require_float64.cache_clear()
    events, model = MODELS["dense"]().simulate(9, seed=0), MODELS["dense"](dtype=torch.float32).to(DEVICE)
    SETTINGS["has float64"] = False
    with pytest.raises(ValueError, match="has no float64"):
        model(events)


@pytest.mark.parametrize("backend", ["triton", "torch"])
def test_a_network(backend, tmp_path):
    model = neural.rough(neural.Window(), backend=backend).to(DEVICE)
    other = neural.rough(neural.Window())
    other.load_state_dict({name: value.cpu() for name, value in model.state_dict().items()})
    data = neural.sequences(2, end=5)
    found = [[each(data), *torch.autograd.grad(each(data), list(each.parameters()))] for each in (model, other)]
    torch.testing.assert_close([each.cpu() for each in found[0]], found[1])
    assert ht.residuals(model, data).gaps == pytest.approx(ht.residuals(other, data).gaps)
    assert ht.next_event(model, data).wait == pytest.approx(ht.next_event(other, data).wait)
    assert model.simulate(7, data, seed=0).times == pytest.approx(other.simulate(7, data, seed=0).times)
    model.network.start_from(record_of(data))
    ht.save(model, tmp_path / "model")
