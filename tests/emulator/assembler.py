"""Turns PTX into the instructions that the machine runs: each with its meaning, and numbers for its registers."""

import ctypes
import functools
import re
from dataclasses import dataclass

from . import native, ptx
from .native import Flow

JUNK = 0xFFF8_DEAD_FFDE_AD01  # NaN as float64 and as float32, and far from any address

# The machine sets the first five. The launch sets the sizes of the grid.
SPECIAL_REGISTERS = ["%tid.x", "%laneid", "%ctaid.x", "%ctaid.y", "%ctaid.z", "%nctaid.x", "%nctaid.y", "%nctaid.z"]
_KNOWN_VALUES = {"global_smem": 0, "%tid.y": 0, "%tid.z": 0, "_": JUNK}

_FLOWS = {
    "bra": Flow.BRANCH,
    "bra.uni": Flow.BRANCH,
    "ret": Flow.EXIT,
    "exit": Flow.EXIT,
    "bar": Flow.BARRIER,
    "barrier": Flow.BARRIER,
}
_ROUNDINGS = {"rn": 0, "rz": 1, "rm": 2, "rp": 3}

# Modifiers that do not change what an instruction computes here: agreement, rounding, ordering, scope and caching.
_NO_PART_OF_NAME = re.compile(
    r"sync|aligned|r[nzmp]|x[124]|weak|volatile|relaxed|acquire|release|acq_rel|sc|cta|gpu|sys|nc|c[agsv]|w[bt]|L[12]::.*"
)


class UnknownOperand(Exception):
    pass


@dataclass(frozen=True)
class Kernel:
    statements: list[ptx.Statement]
    code: ctypes.Array
    initial_values: ctypes.Array  # of the registers
    parameter_registers: list[int]
    shared_entry_size: int


class _Registers:
    """Gives a number to each register, parameter and constant at its first use."""

    def __init__(self, entry: ptx.Entry):
        self.declared = entry.registers
        self.numbers = {name: number for number, name in enumerate(SPECIAL_REGISTERS + entry.parameters)}
        self.initial_values = [0] * len(self.numbers)

    def number(self, word: str) -> int:
        if word not in self.numbers:
            self.initial_values.append(self._initial_value(word))
            self.numbers[word] = len(self.numbers)
        return self.numbers[word]

    def _initial_value(self, word: str) -> int:
        if word in self.declared:
            return JUNK
        value = _KNOWN_VALUES.get(word, ptx.constant_bits(word))
        if value is None:
            raise UnknownOperand(word)
        return value


def assemble(text: str) -> Kernel:
    """An unknown instruction gets no meaning, and is a fault only if it is reached."""
    entry = ptx.parse(text)
    registers = _Registers(entry)
    code = (native.Instruction * (len(entry.statements) + 1))()
    for index, statement in enumerate(entry.statements):
        code[index].index = index
        try:
            _encode(code[index], statement, entry.labels, registers)
        except UnknownOperand:
            code[index].meaning = None
    code[-1] = native.Instruction(flow=Flow.EXIT, guard=-1)  # a kernel may end without `ret`

    return Kernel(
        statements=entry.statements,
        code=code,
        initial_values=(ctypes.c_uint64 * len(registers.initial_values))(*registers.initial_values),
        parameter_registers=[registers.number(name) for name in entry.parameters],
        shared_entry_size=min(map(_shared_access_size, entry.statements), default=16),
    )


def _encode(instruction: native.Instruction, statement: ptx.Statement, labels: dict, registers: _Registers) -> None:
    opcode, operands = _in_regular_form(statement.opcode, statement.operands)
    name = _name_of(opcode)
    modifiers = opcode.split(".")
    instruction.guard = registers.number(statement.guard) if statement.guard else -1
    instruction.is_guard_negated = statement.is_guard_negated
    instruction.flow = _FLOWS.get(name, Flow.WARP_WIDE if "sync" in modifiers else Flow.ORDINARY)
    if instruction.flow == Flow.BRANCH:
        instruction.target = labels[operands[0]]
        return

    instruction.meaning = native.library().find_meaning(name.encode())
    if instruction.meaning is None:
        return
    instruction.rounding = next((_ROUNDINGS[each] for each in modifiers if each in _ROUNDINGS), 0)

    addresses = [ptx.split_address(each) for each in operands if each.startswith("[")]
    for position, (base, offset) in enumerate(addresses):
        instruction.addresses[position] = native.Address(registers.number(base), offset)

    vectors = [ptx.entries_of(each) for each in operands if not each.startswith("[")]
    instruction.width = max(map(len, vectors), default=1)
    words = [word for vector in vectors for word in vector]
    instruction.operands[: len(words)] = [registers.number(word) for word in words]


def _in_regular_form(opcode: str, operands: list[str]) -> tuple[str, list[str]]:
    """Rewrites the few instructions whose operands would need a case of their own in the machine."""
    if opcode.startswith("ld.param"):
        return opcode, [operands[0], operands[1].strip("[] ")]
    if opcode.startswith("mov") and "," in operands[0]:
        return opcode.replace("mov", "unpack"), operands
    if opcode.startswith("mov") and "," in operands[1]:
        return opcode.replace("mov", "pack"), operands
    if opcode.startswith("red."):
        unused = ",".join("_" for _ in ptx.entries_of(operands[1]))
        return opcode.replace("red", "atom", 1), [unused, *operands]
    if opcode.startswith("cp.async.c") and len(operands) == 3:
        return opcode, [*operands, operands[2]]
    return opcode, operands


@functools.cache
def _name_of(opcode: str) -> str:
    """Its name in the machine's table: `ld.global.nc.v2.b64` is `ld.global.v2.u64`."""
    parts = opcode.replace("shared::cta", "shared").split(".")
    name = ".".join(part for part in parts if not _NO_PART_OF_NAME.fullmatch(part))
    if name.startswith("atom"):
        name = re.sub(r"\.v\d", "", name)
    return re.sub(r"\.b(\d+)", r".u\1", name)


def _shared_access_size(statement: ptx.Statement) -> int:
    """In bytes. It is 16, the widest, for a statement that does not reach shared memory."""
    name = _name_of(statement.opcode)
    if name == "cp.async.shared.global":
        return int(statement.operands[2], 0)
    if access := re.fullmatch(r"(?:ld|st)\.shared(?:\.v(?P<width>\d))?\.[usf](?P<bits>\d+)", name):
        return int(access["width"] or 1) * int(access["bits"]) // 8
    return 16
