"""Runs the sm_90 code that Triton compiles on CPU tensors, checks it as it runs, and counts what it costs.

    emulator.install()
    with emulator.counting() as launches:
        kernel[grid](...)  # raises emulator.Fault
    launches[0].instructions

A fault is a race between programs, warps or lanes; a stray or misaligned address; a barrier or a warp-wide instruction
that some threads skip; an endless loop; an unknown instruction; or, when torch is set to be deterministic, atomic adds
of floats in no fixed order. Fresh registers and shared memory hold NaN.

It cannot see what ptxas does (such as fusing more products with sums), time, streams, a missing wait for an
asynchronous copy, the last bits of approximate instructions, or an address that leaves a view but stays in its storage.
`machine/races.h` names the two habits of Triton's own code that it lets pass. Programs run one after another and
nothing orders them, so a kernel whose programs hand data to each other is reported as a race. It knows no 16-bit
floats, TF32, compare-and-swap, local memory or function calls, and so not float64 `pow`, `sin` or `lgamma`.

`hook.py` takes a launch from Triton, `ptx.py` and `assembler.py` prepare its code, and `launching.py` gives it to the
C++ in `machine/`, which is built at the first launch and needs g++ 11 or later.
"""

from .counts import Launch, Resources, counting
from .hook import install
from .launching import Fault, seed

__all__ = ["Fault", "Launch", "Resources", "counting", "install", "seed"]
