"""What Numba keeps on disk."""

import subprocess
import sys

import numba
from helpers import run

from hawkestorch.ops.cpu.jit import helper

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


_SLOW_KERNEL = """
import sys, time
from numba.core import event
from hawkestorch.ops.cpu.jit import helper, jit

class Slow(event.Listener):
    def on_start(self, started):
        time.sleep(0.5)

    def on_end(self, ended):
        pass

@helper
def doubled(value):
    return 2 * value

@jit
def twice(value):
    return doubled(value)

def main():
    event.register("numba:compile", Slow())
    print("ready", flush=True)
    sys.stdin.readline()
    print(twice(21), len(twice.stats.cache_misses))
"""


def test_of_two_processes_that_need_a_kernel_one_compiles_it(tmp_path):
    (tmp_path / "kernel.py").write_text(_SLOW_KERNEL)
    command = [sys.executable, "-c", "import kernel; kernel.main()"]
    options = {"cwd": tmp_path, "stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **options) as first, subprocess.Popen(command, **options) as second:
        assert first.stdout.readline() == second.stdout.readline() == "ready\n"
        first.stdin.close()
        second.stdin.close()
        assert sorted([first.stdout.read(), second.stdout.read()]) == ["42 0\n", "42 1\n"]


def test_a_helper_has_no_machine_code_of_its_own():
    """If this fails after an upgrade, Numba's names have changed, and compiling takes half as long again."""
    doubled = helper(lambda value: 2 * value)
    assert numba.njit(lambda value: doubled(value))(21) == 42
    assert not list(doubled.overloads[doubled.signatures[0]].library.get_defined_functions())
