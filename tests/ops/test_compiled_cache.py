"""What Numba keeps on disk."""

import sys

from helpers import run

_KERNEL = """
from typing import NamedTuple
from hawkestorch.ops.cpu.jit import jit

class {name}(NamedTuple):
    value: float

@jit
def twice(given):
    return 2 * given.value

def main():
    print(twice({name}(21.0)))
"""


def test_an_upgrade_survives_a_cache_that_names_a_class_which_is_gone(tmp_path):
    for name in "Earlier", "Later":
        (tmp_path / "kernel.py").write_text(_KERNEL.format(name=name))
        assert run(sys.executable, "-c", "import kernel; kernel.main()", cwd=tmp_path).stdout == "42.0\n"
        assert list(tmp_path.rglob("*.nbi"))
