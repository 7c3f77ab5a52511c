import gc
import importlib.util
import os
import sys
from pathlib import Path

import emulator
import pytest
import torch
from gpu_rules import pytest_make_collect_report, pytest_runtest_makereport  # noqa: F401

import hawkestorch as ht

os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # without which older torch refuses to be deterministic
GPU = torch.cuda.is_available()
if not GPU and importlib.util.find_spec("triton"):
    emulator.install()
sys.modules["tests.emulator"] = emulator  # as the benchmarks import it. A second copy would take the launches.


def pytest_collection_modifyitems(items):
    for item in items:
        if "gpu" in item.keywords and not GPU:
            item.add_marker(pytest.mark.skip(reason="no GPU"))


def pytest_runtest_setup():
    emulator.seed(0)  # so that a test's order of programs does not depend on the tests before it


def pytest_collection_finish():
    gc.freeze()  # what the imports made lasts, and searching it for garbage slows every compilation


@pytest.fixture(
    params=[
        pytest.param(("numba", "cpu"), id="numba"),
        pytest.param(("torch", "cpu"), id="torch"),
        pytest.param(("triton", "cpu"), id="triton-emulated"),
        pytest.param(("torch", "cuda"), id="torch-gpu", marks=pytest.mark.gpu),
        pytest.param(("triton", "cuda"), id="triton-gpu", marks=pytest.mark.gpu),
    ]
)
def engine(request):
    """A backend and the device to run it on."""
    if request.param[0] == "triton":
        pytest.importorskip("triton", minversion="3.5")
        if request.param[1] == "cpu" and os.environ.get("TRITON_INTERPRET") != "1":
            pytest.skip("the kernels run on the GPU here")
    return request.param


@pytest.fixture(params=[pytest.param("cpu", id="emulated"), pytest.param("cuda", id="gpu", marks=pytest.mark.gpu)])
def kernel_device(request):
    """Where the Triton kernels run."""
    if request.param == "cpu" and GPU:
        pytest.skip("the kernels run on the GPU here")
    return request.param


@pytest.fixture
def read(tmp_path):
    """Write a file, and read it."""

    def write_and_read(content, reader=ht.read_events, **options):
        (tmp_path / "table").write_bytes(content if isinstance(content, bytes) else content.encode())
        return reader(tmp_path / "table", **options)

    return write_and_read


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("HAWKESTORCH_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("HAWKESTORCH_DATA does not name the folder of real data")
    return Path(folder).resolve()
