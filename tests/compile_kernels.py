"""Compiles every launch that the launcher makes, for real targets, and prints what the binaries show as JSON.

It is a script because it takes over Triton's launches. The tensors are on the meta device, so any step that read a
value back to the host would fail.
"""

import functools
import itertools
import json
import re
import subprocess
import sys
import tempfile

import numpy as np
import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import JITFunction, create_function_from_signature

import hawkestorch as ht
import kernels_cuda
from hawkestorch.data.views import record_of
from hawkestorch.ops import triton_backend, triton_walks
from hawkestorch.ops.scan import ScanKernel, Sparsity, State
from hawkestorch.ops.walks import Links
from kernels_cuda.linear import linear_scan

TARGETS = {f"sm_{number}": GPUTarget("cuda", number, 32) for number in (75, 80, 86, 89, 90, 120)}
TARGETS["gfx942"] = GPUTarget("hip", "gfx942", 64)
SIZE = 1 << 20


def empty(*shape, dtype=torch.float64):
    return torch.empty(shape, dtype=dtype, device="meta")


@functools.cache
def rows_of(nodes, size):
    return record_of(ht.Events(np.arange(size), np.arange(size) % nodes, end=size)).timeline


def scan(dtype, layout, nodes, decays, gradient=True, size=SIZE):
    amplitude = empty(nodes, {"sparse": 10, "factored": 8}.get(layout, nodes), decays, dtype=dtype)
    decay = amplitude if layout == "per pair" else empty(decays, dtype=dtype)
    factor = empty(nodes, 8, dtype=dtype) if layout == "factored" else None
    sparsity = Sparsity(empty(nodes, 10, dtype=torch.int32), nodes) if layout == "sparse" else None
    kernel = ScanKernel(amplitude, decay, factor, sparsity)
    batch = rows_of(nodes, size)
    triton_backend.score(batch, State.empty(decay, nodes), empty(nodes, dtype=dtype), kernel, False, gradient)
    triton_backend.kernel_mass(batch, decay, nodes)
    triton_backend.summarise(batch, decay, nodes)


def pairs(dtype, kind, width, gradient=True, has_features=True):
    rows = empty(SIZE, dtype=torch.int64)
    given = kernels_cuda.pairs.Pairs(
        empty(SIZE), empty(SIZE, dtype=torch.int32), empty(SIZE, 3), rows, rows, empty(9), kind
    )
    inputs = given, empty(1), empty(3, 3, width, dtype=dtype), empty(SIZE, 2, dtype=dtype) if has_features else None
    kernels_cuda.pairs.gradients_of(*inputs, empty(SIZE)) if gradient else kernels_cuda.pairs.sums_over(*inputs)


def layer(dtype, size):
    """It computes in float64 whatever the dtype."""
    links = Links(empty(1, 22, 22, 3), empty(1, 1, 22, 3))
    triton_walks.excited(rows_of(22, size), empty(size), links)
    triton_walks.excited_gradients(rows_of(22, size), empty(size), links, empty(size))


def gated(dtype, length):
    """It computes in float64 whatever the dtype."""
    linear_scan(empty(64, length, 50), empty(64, length, 50))


KINDS = (kernels_cuda.pairs.SPLINE, 32), (kernels_cuda.pairs.NORMAL, 3), (kernels_cuda.pairs.QUAKE, 4)
LAYOUTS = "dense", "per pair", "sparse", "factored"
# The first five cases reach every kernel, and the last has offsets past 2^31.
CASES = [(scan, "dense", 2000, 3), (scan, "per pair", 22, 3), (pairs, *KINDS[2]), (layer, 2000), (gated, 100)]
CASES += [(layer, 100), (gated, SIZE)]
CASES += [(scan, layout, 22, 3, gradient) for layout in LAYOUTS for gradient in (True, False)]
CASES += [(pairs, *kind, gradient) for kind in KINDS for gradient in (True, False)]
CASES += [(pairs, *KINDS[0], gradient, False) for gradient in (True, False)]
CASES += [(scan, "dense", 22, decays, True, size) for decays, size in ((1, 1000), (64, 10_000))]
CASES += [(scan, "dense", 1, 3), (scan, "dense", 100, 3), (scan, "per pair", 500, 3), (scan, "dense", 40_000, 3)]


def launches(run, *arguments):
    made = []
    JITFunction.run = lambda kernel, *given, grid, warmup, **options: made.append((kernel, given, options, grid))
    run(*arguments)
    return made


def compiled_for(target, kernel, arguments, options, seen):
    """None if that variant is in `seen`."""
    backend = make_backend(target)
    bound, specialisation, extra = create_function_from_signature(kernel.signature, kernel.params, backend)(
        *arguments, **options
    )
    if (key := (kernel.__name__, str(specialisation))) in seen:
        return None
    seen.add(key)
    parsed, signature, constants, attributes = kernel._pack_args(backend, options, bound, specialisation, extra)
    return triton.compile(ASTSource(kernel, signature, constants, attributes), target, parsed.__dict__)


def resources(cubin):
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        text = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True)
    return {name.lower(): int(re.search(rf"{name}:(\d+)", text)[1]) for name in ("REG", "STACK", "LOCAL")}


def facts_for(name, dtypes, cases):
    target = TARGETS[name]
    torch.version.hip = "6.4" if target.backend == "hip" else None  # which the launcher asks
    seen = set()
    found = []
    for dtype, (run, *case) in itertools.product(dtypes, cases):
        for kernel, arguments, options, grid in launches(run, getattr(torch, dtype), *case):
            if (compiled := compiled_for(target, kernel, arguments, options, seen)) is None:
                continue
            ir = re.sub(r" loc\(.*", "", compiled.asm["ttir"])
            named = dict(zip(kernel.arg_names, arguments, strict=True))
            facts = {
                "kernel": kernel.__name__,
                "dtype": dtype,
                "constants": {name: str(value) for name, value in named.items() if name.isupper()},
                "grid": grid,
                "shared": compiled.metadata.shared,
                "float arguments": sum(isinstance(argument, float) for argument in arguments),
                "reduced precision": bool(
                    re.search(r"\btf32|_xf32", ir + compiled.asm.get("ptx", compiled.asm.get("amdgcn")))
                ),
                "narrow products": len(re.findall(r"arith\.muli .*i32", ir)),
                "loads with a mask and no default": len(re.findall(r"tt\.load %[\w#]+, %[\w#]+ [:{]", ir)),
                "scans": ir.count("tt.scan"),
            }
            found.append(facts | (resources(compiled.asm["cubin"]) if target.backend == "cuda" else {}))
    return found


if __name__ == "__main__":
    count = int(sys.argv[3]) if sys.argv[3:] else None
    print(json.dumps(facts_for(sys.argv[1], sys.argv[2].split(","), CASES[:count])))
