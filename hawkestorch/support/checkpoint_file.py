"""The checkpoints of samplers and searches: NumPy archives with a versioned JSON header, which hold no pickle.

An archive is written an array at a time, so a large state is never copied in memory.
"""

import hashlib
import json
import zipfile
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .atomic_write import atomic_write

VERSION = 1
_START_AGAIN = "start again with overwrite=True (--overwrite)"
_DIGEST = "sha256:"
_NOT_CONTENT = "cache", "stored"

Task = dict[str, str]  # what a checkpoint must share with the run that resumes from it, by name


class Checkpoint(NamedTuple):
    state: dict  # what JSON can hold
    arrays: dict[str, np.ndarray]


def task_of(facts: Mapping[str, object]) -> Task:
    """Small facts stay readable, so that a refusal can show them."""
    return {
        name: str(value) if isinstance(value, str | int | float | np.number | None) else _DIGEST + digest_of(value)
        for name, value in facts.items()
    }


def digest_of(value: object) -> str:
    """Of arrays, plain values, the package's records of data, and collections of those."""
    digest = hashlib.sha256()
    for leaf in _leaves(value):
        digest.update(np.ascontiguousarray(leaf).data if isinstance(leaf, np.ndarray) else repr(leaf).encode())
    return digest.hexdigest()


def _leaves(value: object) -> Iterator[object]:
    if isinstance(value, np.ndarray):
        yield from (value.dtype.str, value.shape, value.ravel())
    elif isinstance(value, Mapping):
        yield from _leaves(sorted(value.items()))
    elif isinstance(value, list | tuple):
        yield len(value)
        for item in value:
            yield from _leaves(item)
    elif any(kind.__module__.startswith("hawkestorch") for kind in type(value).__mro__):
        cached = [name for name in vars(value) if isinstance(getattr(type(value), name, None), cached_property)]
        yield from _leaves({name: each for name, each in vars(value).items() if name not in (*cached, *_NOT_CONTENT)})
    else:
        yield value.item() if isinstance(value, np.generic) else value


def write_checkpoint(path: Path, kind: str, task: Task, checkpoint: Checkpoint) -> None:
    header = {"format": f"hawkestorch {kind}", "version": VERSION, "task": task, "state": checkpoint.state}
    arrays: dict = checkpoint.arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    with atomic_write(path) as file:
        np.savez(file, **arrays)


def read_checkpoint(path: Path, kind: str, task: Task) -> Checkpoint:
    """It refuses a file that is damaged, of another version or of another task. The archive has its own checksums."""
    with path.open("rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(arrays.pop("header").tobytes())
            found = header["format"], header["version"]
        except (zipfile.BadZipFile, ValueError, KeyError, TypeError, EOFError, OSError, RuntimeError) as error:
            raise ValueError(f"the checkpoint {path} is damaged ({error}); {_START_AGAIN}") from None
    if found[0] != f"hawkestorch {kind}":
        raise ValueError(f"{path} is not the checkpoint of a {kind}; {_START_AGAIN}")
    if found[1] != VERSION:
        raise ValueError(f"the checkpoint {path} has format version {found[1]}, not {VERSION}; {_START_AGAIN}")
    for name, value in task.items():
        theirs = header["task"].get(name)
        if theirs != value:
            values = "" if _DIGEST in f"{theirs}{value}" else f" ({theirs}, and now {value})"
            raise ValueError(
                f"cannot resume: the checkpoint is of a {kind} that differs in its {name}{values}; "
                f"repeat the run as it was, or {_START_AGAIN}"
            )
    return Checkpoint(header["state"], arrays)
