"""Compiles every launch that the launcher makes, for real targets, and prints what the binaries show as JSON.

It is a script because compiling and interpreting cannot share a process. The tensors are on the meta device, so any
step that read a value back to the host would fail.
"""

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

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
SHAPES = [(1, 1), (22, 3), (32, 2), (500, 1), (40_000, 3)]  # the last has offsets past 2^31


def launches(dtype, nodes, decays, gradient):
    made, size, chunk = [], 1 << 20, kernels_cuda.chunk_size(nodes)
    JITFunction.run = lambda kernel, *arguments, grid, warmup, **options: made.append(
        (kernel, arguments, options, grid)
    )

    def empty(*shape, dtype=torch.float64):
        return torch.empty(shape, dtype=dtype, device="meta")

    columns = [empty(size, dtype=kind) for kind in (torch.float64, torch.int32, torch.int32, *[torch.float64] * 2)]
    batch = kernels_cuda.Batch(*columns, empty(3, size // chunk, dtype=torch.int64), chunk)
    parameters = [empty(*shape, dtype=dtype) for shape in ([size], [nodes, nodes, decays], [decays])]
    kernels_cuda.log_rates(batch, *parameters, (empty(decays, nodes), empty(decays, nodes), empty(nodes)), gradient)
    return made


def resources(cubin):
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        text = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True)
    return {name.lower(): int(re.search(rf"{name}:(\d+)", text)[1]) for name in ("REG", "STACK", "LOCAL")}


def main(name):
    target, seen, found = TARGETS[name], set(), []
    backend = make_backend(target)
    cases = [(d, *shape, g) for d in (torch.float32, torch.float64) for shape in SHAPES for g in (False, True)]
    for dtype, *case in cases:
        for kernel, arguments, options, grid in launches(dtype, *case):
            bind = create_function_from_signature(kernel.signature, kernel.params, backend)
            bound, specialisation, extra = bind(*arguments, **options)
            if (key := (kernel.__name__, str(specialisation))) in seen:
                continue
            seen.add(key)
            parsed, signature, constants, attributes = kernel._pack_args(backend, options, bound, specialisation, extra)
            compiled = triton.compile(ASTSource(kernel, signature, constants, attributes), target, parsed.__dict__)
            ir = re.sub(r" loc\(.*", "", compiled.asm["ttir"])
            facts = {
                "kernel": kernel.__name__,
                "dtype": str(dtype),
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
    print(json.dumps(found))


if __name__ == "__main__":
    main(sys.argv[1])
