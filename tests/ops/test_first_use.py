"""`backend="auto"` checks every kernel before it trusts it, and falls back if one is broken."""

import pytest
import torch

from hawkestorch.ops import backends, first_use

pytest.importorskip("triton")

from triton.runtime.jit import KernelInterface

import kernels_cuda

KINDS = "SPLINE", "NORMAL", "QUAKE"
# What each kernel writes, in the launches that have it.
OUTPUTS = [("collect", "out"), ("sweep", "slots"), ("matmul", "out"), ("walk", "excited"), ("walk", "gradients")]
OUTPUTS += [("add_up_rates", "d_decay"), ("lazy_walk", "values"), ("lazy_walk", "gradients")]


@pytest.fixture
def check_here(kernel_device, monkeypatch):
    """The checks of a GPU run where the kernels do, and none is remembered."""
    scan_agrees = first_use.scan_agrees.__wrapped__
    pairs_agree = first_use.pairs_agree.__wrapped__
    walks_agree = first_use.walks_agree.__wrapped__
    gates_agree = first_use.gates_agree.__wrapped__
    here = torch.device(kernel_device)
    monkeypatch.setattr(backends, "scan_agrees", lambda _, dtype: scan_agrees(here, dtype))
    monkeypatch.setattr(backends, "pairs_agree", lambda kind, _, dtype: pairs_agree(kind, here, dtype))
    monkeypatch.setattr(backends, "walks_agree", lambda _: walks_agree(here))
    monkeypatch.setattr(backends, "gates_agree", lambda _: gates_agree(here))


def spoil(monkeypatch, kernel_name, output):
    """After each launch of that kernel, that argument is slightly off."""

    def launcher(kernel, grid):
        def launch(*arguments, **options):
            kernel.run(*arguments, grid=grid, warmup=False, **options)
            written = dict(zip(kernel.arg_names, arguments, strict=True)).get(output)
            if kernel.__name__ == kernel_name and written is not None:
                written *= 1.000001

        return launch

    monkeypatch.setattr(KernelInterface, "__getitem__", launcher)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_sound_kernels_pass(dtype, check_here):
    with torch.inference_mode():
        assert backends.resolve("auto", torch.device("cuda"), dtype) == "triton"
        for kind in KINDS:
            assert backends.resolve_for_pairs("auto", kind, torch.device("cuda"), dtype) == "triton"


@pytest.mark.parametrize(("kernel_name", "output"), OUTPUTS)
def test_a_wrong_kernel_of_the_scan_gives_way_to_torch(kernel_name, output, check_here, monkeypatch):
    spoil(monkeypatch, kernel_name, output)
    with pytest.warns(first_use.BackendWarning, match="disagree"):
        assert backends.resolve("auto", torch.device("cuda"), torch.float64) == "torch"


@pytest.mark.parametrize("output", ["sums", "d_table", "d_features"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_wrong_kernel_for_pairs_gives_way_to_the_cpu(kind, output, check_here, monkeypatch):
    spoil(monkeypatch, "pair_sums", output)
    with pytest.warns(first_use.BackendWarning, match="disagree"):
        assert backends.resolve_for_pairs("auto", kind, torch.device("cuda"), torch.float64) == "numba"


@pytest.mark.parametrize("output", [None, "leaving", "excited", "d_excitation", "d_decay"])
def test_the_layers_kernel_gives_way_to_torch_only_if_it_is_wrong(output, check_here, monkeypatch, recwarn):
    spoil(monkeypatch, "walk_pieces", output)
    chosen = backends.walks_for("auto", torch.device("cuda"))
    assert chosen.__name__.endswith("torch_walks" if output else "triton_walks")
    assert any(each.category is first_use.BackendWarning for each in recwarn) == bool(output)


@pytest.mark.parametrize("output", [None, "values"])
def test_the_gated_scans_kernel_gives_way_to_torch_only_if_it_is_wrong(output, check_here, monkeypatch, recwarn):
    spoil(monkeypatch, "linear_sweep", output)
    assert backends.resolve_for_gates("auto", torch.device("cuda")) == ("torch" if output else "triton")
    assert any(each.category is first_use.BackendWarning for each in recwarn) == bool(output)


def test_kernels_that_fail_to_run_give_way(check_here, monkeypatch):
    def broken(*_):
        raise RuntimeError("no such instruction")

    monkeypatch.setattr(kernels_cuda, "log_rates", broken)
    with pytest.warns(first_use.BackendWarning, match="failed to run.*no such instruction"):
        assert backends.resolve("auto", torch.device("cuda"), torch.float64) == "torch"
