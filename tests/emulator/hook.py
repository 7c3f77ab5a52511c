"""Makes Triton compile each launch for sm_90, and hand it to the emulator."""

import functools
import os
from collections.abc import Iterator

from . import counts, launching
from .assembler import Kernel, assemble

# The emulator needs no cubin, so a compilation with this option skips ptxas. Options are part of the key of Triton's
# cache, so a real compilation never finds the result.
_WITHOUT_PTXAS = "--emulated"

_kernels: dict[str, Kernel] = {}  # by Triton's hash


class _Driver:
    """All that Triton asks of a driver in order to compile."""

    def get_current_device(self):
        return 0

    def get_current_stream(self, device):
        return 0

    def get_current_target(self):
        from triton.backends.compiler import GPUTarget

        return GPUTarget("cuda", 90, 32)


@functools.cache
def install() -> None:
    """From now on, every launch in this process runs in the emulator. Nothing is built until the first one.

    It also sets TRITON_INTERPRET=1, without which hawkestorch refuses `backend="triton"` on a CPU. A subprocess
    inherits that, and so gets Triton's interpreter unless it too calls this.
    """
    os.environ.pop("TRITON_INTERPRET", None)  # Triton reads it as it is imported
    import triton
    from triton.backends.nvidia.compiler import CUDABackend
    from triton.runtime.jit import JITFunction

    if not isinstance(triton.language.cdiv, JITFunction):
        raise RuntimeError("Triton was imported with TRITON_INTERPRET=1: install the emulator before importing it")
    triton.knobs.runtime.interpret = False  # from here on, this outranks the variable
    os.environ["TRITON_INTERPRET"] = "1"
    triton.runtime.driver.set_active(_Driver())

    real_run = JITFunction.run
    real_make_cubin = CUDABackend.make_cubin

    def run(function, *arguments, grid, warmup, **options):
        compile_it = functools.partial(real_run, function, *arguments, grid=grid, warmup=True, **options)
        if warmup:
            return compile_it()
        return _launch(function, compile_it, grid, _by_name(function, arguments, options))

    def make_cubin(backend, source, metadata, options, capability):
        if options.ptx_options == _WITHOUT_PTXAS:
            return b""
        return real_make_cubin(backend, source, metadata, options, capability)

    JITFunction.run = run
    CUDABackend.make_cubin = make_cubin


def _launch(function, compile_it, grid, values: dict):
    grid = tuple(grid(values) if callable(grid) else grid)
    counters = counts.open_counters
    compiled = None
    totals = {}
    if all(counter.runs_kernels for counter in counters):
        compiled = compile_it(ptx_options=_WITHOUT_PTXAS)
        totals = _run(compiled, grid, values, counts_traffic=bool(counters))
    for counter in counters:
        counter.launches.append(counts.Launch(function.__name__, grid, **totals, compile=compile_it))
    return compiled


def _run(compiled, grid: tuple[int, ...], values: dict, counts_traffic: bool) -> dict[str, int]:
    if compiled.hash not in _kernels:
        _kernels[compiled.hash] = assemble(compiled.asm["ptx"])
    arguments = []
    for name, kind in compiled.src.signature.items():
        arguments += _passed(name, kind, values[name])
    three_axes = (*grid, 1, 1)[:3]
    totals = launching.run(_kernels[compiled.hash], compiled.metadata, three_axes, arguments, counts_traffic)
    return {name: getattr(totals, name) for name, _ in totals._fields_}


def _by_name(function, arguments: tuple, options: dict) -> dict:
    values = {each.name: each.default for each in function.params if each.has_default}
    values.update(zip(function.arg_names, arguments, strict=False))
    values.update(options)
    return values


def _passed(name: str, kind: str | tuple, value) -> Iterator[launching.Argument]:
    """What the compiled kernel receives. Tuples are spread out, and constants and None were compiled in."""
    if isinstance(kind, tuple):
        for index, entry_kind in enumerate(kind):
            yield from _passed(f"{name}[{index}]", entry_kind, value[index])
    elif kind != "constexpr":
        yield launching.Argument(name, kind, value)
