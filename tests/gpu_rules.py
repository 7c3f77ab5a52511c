"""On a machine with a GPU, a skipped test of the GPU is a failure. A run that skipped them all would be green."""

import re

import pytest
import torch

# These two fixtures have parameters with the mark.
_GPU_TEST = re.compile(r"mark\.gpu\b|def test_\w+\([^)]*\b(engine|kernel_device)\b")


def _fail(report):
    reason = report.longrepr[-1] if isinstance(report.longrepr, tuple) else report.longrepr
    report.outcome = "failed"
    report.longrepr = f"This machine has a GPU, so a test with the gpu mark may not be skipped. {reason}"


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    is_skipped = report.skipped and not hasattr(report, "wasxfail")
    if is_skipped and item.get_closest_marker("gpu") and torch.cuda.is_available():
        _fail(report)
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    """A file that is skipped whole has no tests whose marks could be read, so its text decides."""
    report = yield
    is_skipped = report.skipped and isinstance(collector, pytest.Module)
    if is_skipped and torch.cuda.is_available() and _GPU_TEST.search(collector.path.read_text(encoding="utf-8")):
        _fail(report)
    return report
