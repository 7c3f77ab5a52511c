"""What the kernels' binaries show, for real targets and without a GPU."""

import json
import os
import sys

import pytest
from helpers import ROOT, run

pytest.importorskip("triton")

KERNELS = {
    "collect",
    "sweep",
    "matmul",
    "walk",
    "add_up_rates",
    "lazy_walk",
    "pair_sums",
    "walk_pieces",
    "linear_sweep",
}
SHARED_MEMORY = 48 * 1024  # which every target has
BOTH = "float64,float32"
# Every variant for two targets, and every kernel for most others. `make test-compile` takes every variant for all.
WHOLE = {"sm_90": "float64", "sm_86": "float32"}
SAMPLED = {"sm_75": "float64", "sm_89": "float64", "sm_120": "float32", "gfx942": "float64"}
if "HAWKESTORCH_COMPILE_ALL" in os.environ:
    WHOLE = dict.fromkeys([*WHOLE, *SAMPLED, "sm_80"], BOTH)
    SAMPLED = {}


@pytest.mark.slow
@pytest.mark.parametrize("target", WHOLE | SAMPLED)
def test_every_launch_compiles_with_no_known_trap(target):
    dtypes = (WHOLE | SAMPLED)[target]
    cases = [] if target in WHOLE else [5]
    script = ROOT / "tests/compile_kernels.py"
    done = run(
        sys.executable, "-W", "error::UserWarning", script, target, dtypes, *cases, env={"TRITON_INTERPRET": "0"}
    )
    found = json.loads(done.stdout)
    assert {each["kernel"] for each in found if each["dtype"] == dtypes.split(",")[0]} == KERNELS
    for each in found:
        assert each["float arguments"] == 0, each  # they would be rounded to float32
        assert each["narrow products"] == 0, each  # they would wrap at 2^31
        assert each["loads with a mask and no default"] == 0, each
        assert not each["reduced precision"] and each["scans"] == 0, each
        assert len(each["grid"]) == 1 and each["grid"][0] < 2**31, each
        assert each["shared"] <= SHARED_MEMORY, each
        is_single = target in ("sm_80", "sm_86") and each["dtype"] == "float32"
        if is_single or (target == "sm_90" and each["kernel"] != "pair_sums"):
            assert each["stack"] == each["local"] == 0, each  # no spills
