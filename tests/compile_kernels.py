"""Compiles every launch that the launcher makes, for real targets, and prints what the binaries show as JSON.

It is a script because compiling and interpreting cannot share a process. The tensors are on the meta device, so any
step that read a value back to the host would fail.
"""

import itertools
import json
import re
import subprocess
import sys
import tempfile

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import JITFunction, create_function_from_signature

import kernels_cuda

TARGETS = {f"sm_{number}": GPUTarget("cuda", number, 32) for number in (75, 80, 86, 89, 90, 120)}
TARGETS["gfx942"] = GPUTarget("hip", "gfx942", 64)
SIZE = 1 << 20


def empty(*shape, dtype=torch.float64):
    return torch.empty(shape, dtype=dtype, device="meta")


def batch_of(chunk):
    columns = [empty(SIZE, dtype=kind) for kind in (torch.float64, torch.int32, torch.int32, *[torch.float64] * 2)]
    count = SIZE // chunk
    clock = empty(count + 2), empty(count + 2, dtype=torch.int32)
    return kernels_cuda.Batch(*columns, empty(3, count, dtype=torch.int64), *clock, empty(1), empty(1), chunk)


def scan(dtype, layout, nodes, decays, gradient=True, per_event=False):
    width = {"sparse": 10, "factored": 8}.get(layout, nodes)
    amplitude = empty(nodes, decays, width, dtype=dtype)
    links = kernels_cuda.Links(amplitude, amplitude if layout == "per pair" else empty(decays, dtype=dtype))
    if layout == "sparse":
        links = links._replace(
            sources=empty(nodes, 10, dtype=torch.int32), places=empty(nodes, nodes, dtype=torch.int32)
        )
    links = links._replace(keys=amplitude if layout == "factored" else None)
    batch, total = (
        batch_of(kernels_cuda.chunk_size(nodes)),
        empty(links.decay.numel() // nodes if layout == "per pair" else decays, links.width),
    )
    base = empty(SIZE if per_event else nodes, dtype=dtype)
    kernels_cuda.log_rates(batch, base, per_event, links, (total, total, total[0]), gradient)
    kernels_cuda.kernel_mass(batch, links.decay, nodes)
    if layout == "factored":
        kernels_cuda.key_gradient(batch, batch.weights, links)
    elif per_event:
        kernels_cuda.last_state(batch, links.decay, nodes)


def pairs(dtype, kind, width, gradient=True):
    rows = empty(SIZE, dtype=torch.int64)
    given = kernels_cuda.pairs.Pairs(
        empty(SIZE), empty(SIZE, dtype=torch.int32), empty(SIZE, 3), rows, rows, empty(9), kind
    )
    inputs = given, empty(1), empty(3, 3, width, dtype=dtype), empty(SIZE, 2, dtype=dtype)
    kernels_cuda.pairs.gradients_of(*inputs, empty(SIZE)) if gradient else kernels_cuda.pairs.sums_over(*inputs)


KINDS = (kernels_cuda.pairs.SPLINE, 32), (kernels_cuda.pairs.NORMAL, 3), (kernels_cuda.pairs.QUAKE, 4)
LAYOUTS = "dense", "per pair", "sparse", "factored"
# The first cases reach every kernel, and the last has offsets past 2^31.
CASES = [(scan, "dense", 2000, 3), (scan, "per pair", 22, 3), (pairs, *KINDS[2])]
CASES += [(scan, layout, 22, 3, *flags) for layout in LAYOUTS for flags in ((True, False), (True, True), (False, True))]
CASES += [(pairs, *kind, gradient) for kind in KINDS for gradient in (True, False)]
CASES += [(scan, "dense", 1, 64), (scan, "dense", 40_000, 3)]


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
    target, seen, found = TARGETS[name], set(), []
    for dtype, (run, *case) in itertools.product(dtypes, cases):
        for kernel, arguments, options, grid in launches(run, getattr(torch, dtype), *case):
            if (compiled := compiled_for(target, kernel, arguments, options, seen)) is None:
                continue
            ir = re.sub(r" loc\(.*", "", compiled.asm["ttir"])
            facts = {
                "kernel": kernel.__name__,
                "dtype": dtype,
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
    name, dtypes, count = sys.argv[1], sys.argv[2].split(","), int(sys.argv[3]) if sys.argv[3:] else None
    print(json.dumps(facts_for(name, dtypes, CASES[:count])))
