"""Builds and loads the C++ in `machine/`, and mirrors the structures of `machine/types.h`."""

import ctypes
import fcntl
import functools
import hashlib
import os
import re
import shutil
import subprocess
from ctypes import POINTER, c_char_p, c_int32, c_int64, c_uint64, c_void_p
from enum import IntEnum
from pathlib import Path

SOURCES = Path(__file__).parent / "machine"
CACHE = Path(__file__).parent / "__pycache__"
FLAGS = [
    "-std=c++20",
    "-O2",
    "-ftree-vectorize",
    "-march=native",
    "-fwrapv",  # signed integers wrap, as on a card
    "-ffp-contract=off",  # only `fma` is fused
    "-fno-math-errno",
    "-fno-trapping-math",
    "-fvisibility-inlines-hidden",
    "-fPIC",
    "-shared",
]
BUFFER_BITS = 40
MOST_OPERANDS = 20


class Flow(IntEnum):
    ORDINARY = 0
    BRANCH = 1
    EXIT = 2
    WARP_WIDE = 3
    BARRIER = 4


class Address(ctypes.Structure):
    _fields_ = [("base", c_int32), ("offset", c_int32)]


class Instruction(ctypes.Structure):
    _fields_ = [
        ("meaning", c_void_p),
        ("index", c_int32),
        ("flow", c_int32),
        ("rounding", c_int32),
        ("guard", c_int32),
        ("is_guard_negated", c_int32),
        ("target", c_int32),
        ("width", c_int32),
        ("operands", c_int32 * MOST_OPERANDS),
        ("addresses", Address * 2),
    ]


class Buffer(ctypes.Structure):
    _fields_ = [("start", c_uint64), ("size", c_uint64), ("entry_size", c_uint64)]


class Launch(ctypes.Structure):
    _fields_ = [
        ("code", POINTER(Instruction)),
        ("initial_values", POINTER(c_uint64)),
        ("buffers", POINTER(Buffer)),
        ("num_registers", c_int64),
        ("num_buffers", c_int64),
        ("num_warps", c_int64),
        ("grid", c_int64 * 3),
        ("shared_size", c_int64),
        ("shared_entry_size", c_int64),
        ("most_instructions", c_int64),
        ("seed", c_int64),
        ("needs_fixed_order", c_int64),
        ("counts_traffic", c_int64),
    ]


class Counts(ctypes.Structure):
    _fields_ = [
        ("instructions", c_int64),
        ("atomic_adds", c_int64),
        ("bytes_read", c_int64),
        ("sectors_read", c_int64),
        ("bytes_written", c_int64),
        ("sectors_written", c_int64),
    ]


class Fault(ctypes.Structure):
    _fields_ = [
        ("what", c_char_p),
        ("instruction", c_int64),
        ("other_party", c_char_p),
        ("other_instruction", c_int64),
        ("last_address", c_uint64),
        ("program", c_int64),
        ("warp", c_int64),
    ]


@functools.cache
def library() -> ctypes.PyDLL:
    """Its calls hold Python's lock, because launches share their scratch memory."""
    path = CACHE / f"machine-{_fingerprint()}.so"
    if not path.exists():
        _build(path)
    loaded = ctypes.PyDLL(str(path))
    loaded.find_meaning.argtypes = [c_char_p]
    loaded.find_meaning.restype = c_void_p
    loaded.run_launch.argtypes = [POINTER(Launch), POINTER(Counts), POINTER(Fault)]
    loaded.run_launch.restype = ctypes.c_bool
    return loaded


def _fingerprint() -> str:
    """Of all that the build depends on, including the processor's instruction sets."""
    features = re.findall(r"^(?:flags|Features).*", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    sources = [path.read_text() for path in sorted(SOURCES.iterdir())]
    return hashlib.sha256(repr((FLAGS, features[:1], sources)).encode()).hexdigest()[:16]


def _build(path: Path) -> None:
    """One process builds while the others wait. The file gets its name only when it is whole."""
    compiler = os.environ.get("CXX", "g++")
    if not shutil.which(compiler):
        raise RuntimeError(f"the emulator needs a C++20 compiler, and found no {compiler}: install g++, or set CXX")
    CACHE.mkdir(exist_ok=True)
    with open(CACHE / "machine.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if path.exists():
            return
        unfinished = path.with_suffix(".unfinished")
        subprocess.run([compiler, *FLAGS, SOURCES / "library.cpp", "-o", unfinished], check=True)
        unfinished.rename(path)
