"""Runs an assembled kernel on CPU tensors, and turns the machine's faults into errors."""

import ctypes
import random
import struct
from collections.abc import Sequence
from dataclasses import dataclass

import torch

from . import native
from .assembler import SPECIAL_REGISTERS, Kernel

MOST_INSTRUCTIONS = 500_000_000  # of one program. Any more are taken for an endless loop.
MOST_SHARED_BYTES = 227 * 1024

_orders = random.Random(0)


class Fault(BaseException):
    """A kernel did something that is wrong on a GPU.

    It is no `Exception`, so that code which falls back when a kernel fails cannot hide it from a test.
    """


@dataclass(frozen=True)
class Argument:
    name: str
    kind: str  # as Triton writes it: "*fp64", "i32"
    value: torch.Tensor | int | float


def seed(number: int) -> None:
    """Restarts the random orders of programs and warps. Each launch draws a new one."""
    _orders.seed(number)


def run(
    kernel: Kernel, metadata, grid: Sequence[int], arguments: list[Argument], counts_traffic: bool
) -> native.Counts:
    """`metadata` is Triton's, and `grid` has three axes."""
    if metadata.shared > MOST_SHARED_BYTES:
        raise Fault(f"{metadata.name}: it needs {metadata.shared:,} bytes of shared memory, more than sm_90 has")
    buffers = _Buffers()
    values = type(kernel.initial_values).from_buffer_copy(kernel.initial_values)
    # Triton adds parameters for scratch memory after the kernel's own. They stay null.
    for register, argument in zip(kernel.parameter_registers, arguments, strict=False):
        is_tensor = isinstance(argument.value, torch.Tensor)
        values[register] = buffers.address_of(argument) if is_tensor else _bits_of(argument)
    first_size = SPECIAL_REGISTERS.index("%nctaid.x")
    values[first_size : first_size + 3] = grid

    launch = native.Launch(
        code=kernel.code,
        initial_values=values,
        buffers=(native.Buffer * len(buffers.all))(*buffers.all),
        num_registers=len(values),
        num_buffers=len(buffers.all),
        num_warps=metadata.num_warps,
        grid=(ctypes.c_int64 * 3)(*grid),
        shared_size=metadata.shared,
        shared_entry_size=kernel.shared_entry_size,
        most_instructions=MOST_INSTRUCTIONS,
        seed=_orders.getrandbits(31),
        needs_fixed_order=torch.are_deterministic_algorithms_enabled(),
        counts_traffic=counts_traffic,
    )
    counts = native.Counts()
    fault = native.Fault()
    if not native.library().run_launch(launch, counts, fault):
        raise MemoryError(f"the emulator has no room to check {metadata.name} for races")
    if fault.what:
        raise Fault(f"{metadata.name}: {_describe(fault, kernel, buffers)}")
    return counts


def _bits_of(argument: Argument) -> int:
    if argument.kind == "fp32":
        return int.from_bytes(ctypes.c_float(argument.value), "little")
    if argument.kind == "fp64":
        return int.from_bytes(struct.pack("<d", argument.value), "little")
    return int(argument.value) % 2**64


class _Buffers:
    """The storages of a launch's tensors, at the addresses that `machine/types.h` describes."""

    def __init__(self):
        self.all = []
        self.names = []  # of the arguments that lie in each
        self.indices = {}

    def address_of(self, argument: Argument) -> int:
        tensor = argument.value
        if not tensor.is_cpu:
            raise ValueError(f"the emulator runs on CPU tensors, but {argument.name} is on {tensor.device}")
        storage = tensor.untyped_storage()
        start = storage.data_ptr()
        index = self.indices.setdefault((start, storage.nbytes()), len(self.all))
        if index == len(self.all):
            self.all.append(native.Buffer(start, storage.nbytes(), tensor.element_size()))
            self.names.append([])
        self.all[index].entry_size = min(self.all[index].entry_size, tensor.element_size())
        self.names[index].append(argument.name)
        return self._first_address(index) + tensor.storage_offset() * tensor.element_size()

    def describe(self, address: int) -> str:
        """By the nearest buffer."""
        index = round(address / 2**native.BUFFER_BITS) - 1
        if not 0 <= index < len(self.all):
            return f"{address:#x}, which is near no tensor"
        offset = address - self._first_address(index)
        return f"byte {offset:,} of the {self.all[index].size:,} that hold {' and '.join(self.names[index])}"

    def _first_address(self, index: int) -> int:
        return ((index + 1) << native.BUFFER_BITS) + self.all[index].start % 16


def _describe(fault: native.Fault, kernel: Kernel, buffers: _Buffers) -> str:
    statement = kernel.statements[fault.instruction]
    what = fault.what.decode()
    if fault.other_party:
        what += f" by {fault.other_party.decode()}"
    if fault.other_party or what.endswith("address"):
        is_shared = "shared" in statement.opcode and fault.last_address < 2**32
        place = f"byte {fault.last_address:,}" if is_shared else buffers.describe(fault.last_address)
        what += f", in {'shared' if is_shared else 'global'} memory at {place}"
    lines = [what, f"  in program {fault.program}, warp {fault.warp}, at {statement}"]
    if fault.other_party:
        lines.append(f"  after {kernel.statements[fault.other_instruction]}")
    return "\n".join(lines)
