"""What makes one visit to a GPU enough: no test of it can skip unseen, and its benchmark always ends with a table."""

import os
import sys
import time
from functools import partial

import pytest
import torch
from helpers import ROOT, run

from benchmarks.worker import Failure, Worker

_TESTS = """
import pytest

@pytest.fixture
def absent():
    pytest.importorskip("no_such_package")

@pytest.mark.gpu
def test_skipped_in_a_fixture(absent): pass

@pytest.mark.gpu
def test_skipped_inside(): pytest.skip("too old")

@pytest.mark.gpu
@pytest.mark.skip
def test_skipped_by_a_mark(): pass

@pytest.mark.gpu
def test_passes(): pass

@pytest.mark.gpu
def test_expected_to_fail(): pytest.xfail()

def test_of_something_else(absent): pass
"""
_SKIP_ALL = "import pytest\npytest.importorskip('no_such_package')\n"


@pytest.mark.parametrize(
    ("has_gpu", "expected"),
    [(True, "1 failed, 1 passed, 2 skipped, 1 xfailed, 4 errors"), (False, "1 passed, 7 skipped, 1 xfailed in")],
)
def test_a_skipped_test_of_the_gpu_fails_if_there_is_one(has_gpu, expected, tmp_path):
    files = {
        "pytest.ini": "[pytest]\nmarkers = gpu",
        "torch.py": f"class cuda:\n    is_available = lambda: {has_gpu}",
        "gpu_rules.py": (ROOT / "tests/gpu_rules.py").read_text(),
        "test_each.py": _TESTS,
        "test_whole_file.py": f"{_SKIP_ALL}@pytest.mark.gpu\ndef test_it(): pass",
        "test_backends.py": f"{_SKIP_ALL}def test_it(size, engine): pass",
        "test_other_file.py": f"{_SKIP_ALL}def test_it(): pass",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    words = ["-m", "pytest", "-p", "gpu_rules", "--continue-on-collection-errors"]
    done = run(sys.executable, *words, cwd=tmp_path, check=False)
    assert expected in done.stdout and done.returncode == has_gpu, done.stdout
    assert ("may not be skipped. Skipped: too old" in done.stdout) == has_gpu


def test_that_rule_is_loaded(request):
    hooks = request.config.hook.pytest_runtest_makereport.get_hookimpls()
    assert any(hook.function.__module__.endswith("gpu_rules") for hook in hooks)


def test_a_job_that_fails_crashes_or_hangs_costs_only_its_own_result():
    later = time.monotonic() + 300
    with Worker(os.getpid) as worker:
        first = worker.run(os.getpid, 100, later)
        assert worker.run(partial(int, "x"), 100, later).reason.startswith("ValueError: invalid literal")
        assert worker.run(os.getpid, 100, later) == first
        assert worker.run(partial(time.sleep, 100), 100, time.monotonic() + 0.2).reason.startswith("stopped after")
        assert worker.run(os.getpid, 100, time.monotonic()) == Failure("no time was left")
        assert worker.run(partial(os._exit, 1), 100, later).reason == "its process crashed"


def test_the_benchmark_has_all_its_rows_even_with_no_time():
    done = run(sys.executable, "-m", "benchmarks.gpu", "--seconds", 0, cwd=ROOT, check=False)
    assert done.returncode == 1 and "| ETAS in space |" in done.stdout and "GPU: no time was left" in done.stdout


@pytest.mark.slow
@pytest.mark.skipif(torch.cuda.is_available(), reason="with a GPU it is no rehearsal")
def test_the_benchmark_rehearses():
    done = run(sys.executable, "-m", "benchmarks.gpu", "--only", "power law", cwd=ROOT)
    fit, one_pass = (line.split(" | ") for line in done.stdout.splitlines() if line.startswith("| power law"))
    assert abs(float(fit[8])) < 1e-6 and abs(float(one_pass[7])) < 1e-9  # the kernels' gaps in log-likelihood
