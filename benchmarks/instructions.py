"""The float64 instructions of one pass, counted in the code that Triton compiles for sm_86. It needs no GPU.

Each instruction counts once for every thread, and for every turn of the loops around it. Loops are found from the
backward branches. Unrolling and untaken branches can only make the count too high.
"""

import math
import re
import subprocess
import tempfile
from collections import Counter
from typing import Any

import torch
import triton

from kernels_cuda.launch import MATMUL_STEP, TILE, chunk_size
from tests import compile_kernels

from .common import header, main, row

_FLOAT64 = re.compile(r"\b(D(?:ADD|MUL|FMA|SETP|MMA)|MUFU\.\w*64H|[FI]2[FI]\S*\.F64|FRND\.F64|(?:RED|ATOMG)\S*\.F64)")
_MULTIPLY_ADDS_IN_MMA = 8  # for each thread


def _by_depth(cubin: bytes) -> Counter[int]:
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        text = subprocess.check_output(
            [triton.knobs.nvidia.cuobjdump.path, "-sass", file.name], text=True, stderr=subprocess.DEVNULL
        )
    lines = [(int(place, 16), code) for place, code in re.findall(r"/\*([0-9a-f]{4,})\*/\s+([^;]*);", text)]
    ends: dict[int, int] = {}
    for place, code in lines:
        if (branch := re.search(r"BRA\b.*0x([0-9a-f]+)", code)) and int(branch[1], 16) < place:
            ends[int(branch[1], 16)] = place
    counts: Counter[int] = Counter()
    for place, code in lines:
        if found := _FLOAT64.search(code):
            depth = sum(start <= place <= end for start, end in ends.items())
            counts[depth] += _MULTIPLY_ADDS_IN_MMA if found[1] == "DMMA" else 1
    return counts


def _turns(name: str, given: dict[str, Any], tiles: int) -> list[float]:
    """Of a kernel's loops, from the outermost in."""
    if name == "matmul":
        return [given["depth"] / given["splits"] / MATMUL_STEP]
    if name == "rates":
        return [given["K"], (tiles + 1) / 2]
    if name == "sweep":
        return []
    chunks = given["num_chunks"] / given["workers"]
    return [chunks, tiles] if name == "collect" else [chunks, tiles, (tiles + 1) / 2]


def _count(nodes: int, dtype: torch.dtype) -> Counter[str]:
    """For each event, by kernel."""
    totals: Counter[str] = Counter()
    target = compile_kernels.TARGETS["sm_86"]
    for kernel, arguments, options, grid in compile_kernels.launches(compile_kernels.scan, dtype, "dense", nodes, 3):
        compiled = compile_kernels.compiled_for(target, kernel, arguments, options, set())
        turns = _turns(kernel.__name__, dict(zip(kernel.arg_names, arguments, strict=True)), chunk_size(nodes) // TILE)
        each = sum(count * math.prod(turns[:depth]) for depth, count in _by_depth(compiled.asm["cubin"]).items())
        totals[kernel.__name__] += round(each * 32 * compiled.metadata.num_warps * grid[0] / compile_kernels.SIZE)
    return totals


def dense_pass() -> None:
    header("A dense pass with 3 decays", "Nodes", "Precision", "float64 instructions an event", "Of those, in products")
    for nodes in 22, 500, 2000:
        for dtype in torch.float64, torch.float32:
            totals = _count(nodes, dtype)
            row(nodes, str(dtype).removeprefix("torch."), totals.total(), totals["matmul"])


if __name__ == "__main__":
    main(__doc__, dense_pass)
