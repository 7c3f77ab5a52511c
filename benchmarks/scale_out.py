"""Ranks against one process, and passes over data on disk. The largest store takes 12 GB under the temporary folder."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as distributed
import torch.multiprocessing

import hawkestorch as ht
from hawkestorch.data.clock import Clock
from hawkestorch.data.reading.convert import convert
from hawkestorch.data.reading.options import Options
from hawkestorch.data.shard import DataScales, Shard
from hawkestorch.data.store import write_store
from hawkestorch.data.views import record_of
from hawkestorch.optimization.objective import Objective
from hawkestorch.training.ranks import Ranks, Status

from .common import (
    DECAYS,
    THREADS,
    header,
    in_turn,
    isolated,
    main,
    memory,
    one_pass,
    reset_peak_memory,
    row,
    stream,
)

NODES = 22


def _rank(rank: int, rendezvous: str) -> None:
    """What a fit does for each pass: send the point, exchange states, scan, and sum the gradient."""
    torch.set_num_threads(1)
    distributed.init_process_group("gloo", f"file://{rendezvous}", rank=rank, world_size=2)
    for nodes, size in (22, 1 << 22), (125, 1 << 21), (500, 1 << 20):
        events, model = record_of(stream(nodes, size)), ht.Hawkes(nodes, decay=DECAYS)
        whole, part = (
            Objective(model, Shard.of(events, rank % count, count), DataScales.of(events)) for count in (1, 2)
        )

        def alone(objective: Objective = whole) -> None:
            if rank == 0:
                objective.iterate(objective.coordinates.read())
            distributed.barrier()

        def shared(ranks: Ranks = Ranks(part)) -> None:  # noqa: B008
            ranks.step(lambda: Status(ranks.evaluate(ranks.coordinates.read()).log_likelihood))
            distributed.barrier()

        def apart(half: Any = one_pass(stream(nodes, size // 2))) -> None:  # noqa: B008
            half()  # two processes that share nothing: the most that this machine gives just now
            distributed.barrier()

        seconds = in_turn({"1": alone, "2": shared, "apart": apart}, 9 if nodes < 500 else 3)
        one, two, unconnected = seconds.values()
        if rank == 0:
            row(nodes, size, one / size * 1e9, two / size * 1e9, one / two, one / unconnected)
    distributed.destroy_process_group()


def ranks() -> None:
    header(
        "Two one-thread Gloo ranks against one", "Nodes", "Events", "One, ns per event", "Two", "Ratio", "Unconnected"
    )
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(_rank, (f"{folder}/rendezvous",), 2)


def _chunks(size: int, step: int = 10**6) -> Iterator[dict[str, np.ndarray]]:
    """The same million events again and again, at 30 per unit of time."""
    one = stream(NODES, step)
    for index in range(size // step):
        times = (one.times / one.end + index) * step / 30
        yield {"times": times, "nodes": one.nodes, "sequences": np.zeros(step, np.int32)}


def _stored_pass(path: Path) -> list[float]:
    torch.set_num_threads(THREADS)
    imports = memory("VmRSS")
    job = one_pass(events := ht.read_events(path))
    reset_peak_memory()
    job()
    peak = memory() - imports
    size, resident = len(events), {"": one_pass(stream(NODES, 10**7))}
    in_memory, on_disk = in_turn(resident, 5)[""], []
    for _ in range(1 if size > 10**8 else 3):
        began = time.perf_counter()
        job()
        on_disk.append(time.perf_counter() - began)
    rates = min(on_disk) / size, min(in_memory, in_turn(resident, 5)[""]) / 10**7
    return [peak, rates[0] * 1e9, rates[1] * 1e9, rates[1] / rates[0]]


def disk() -> None:
    columns = "Peak GiB beyond imports", "From the store, ns per event", "In memory", "Speed against memory"
    header(f"A pass over a store in the page cache, {NODES} nodes and 3 decays", "Events", *columns)
    for power in 7, 8, 9:
        with tempfile.TemporaryDirectory() as folder:
            size, path = 10**power, Path(folder) / "store"
            write_store(path, _chunks(size), size, np.array([[0, size / 30 + 1]]), list(range(NODES)), Clock())
            row(f"10^{power}", *isolated(3600, _stored_pass, path))


def _convert(file: Path) -> tuple[float, float]:
    imports, began = memory("VmRSS"), time.perf_counter()
    convert([file], file.with_suffix(".store"), Options(node="node"))
    return time.perf_counter() - began, memory() - imports


def conversion() -> None:
    import pyarrow as pa
    import pyarrow.csv

    random, found = np.random.default_rng(0), []
    for millions in 10, 40:
        with tempfile.TemporaryDirectory() as folder:
            file, schema = Path(folder) / "events.csv", pa.schema({"time": pa.timestamp("ms"), "node": pa.int64()})
            with pyarrow.csv.CSVWriter(file, schema) as writer:
                for _ in range(millions):
                    writer.write(
                        pa.table([random.integers(0, 10**12, 10**6), random.integers(0, NODES, 10**6)], schema=schema)
                    )
            found.append((millions * 10**6, *isolated(3600, _convert, file)))
    header("Converting an unsorted CSV file with dates", "Rows", "Seconds", "Peak GiB beyond imports")
    for cells in found:
        row(*cells)


if __name__ == "__main__":
    main(__doc__, ranks, disk, conversion)
