"""One pass on a GPU: the Triton kernels beside the paper's algorithm and this machine's CPU."""

import numpy as np
import torch

from .common import header, in_turn, main, one_pass, row, stream


def gpu_passes() -> None:
    if not torch.cuda.is_available():
        raise SystemExit("this benchmark needs a GPU, and torch sees none")
    columns = "triton", "torch", "numba on the CPU", "torch / triton", "triton, MiB", "torch, MiB"
    header(f"One pass with 3 decays on {torch.cuda.get_device_name()}, in ns per event", "Nodes", "dtype", *columns)
    for nodes, size in (1, 1 << 23), (22, 1 << 23), (125, 1 << 22), (500, 1 << 21), (2000, 1 << 20):
        on_cpu = one_pass(stream(nodes, size), "numba")
        exact, cpu_seconds = on_cpu(), in_turn({"": on_cpu}, 3)[""]
        for dtype, tolerance in (torch.float32, 1e-5), (torch.float64, 1e-9):
            seconds, peaks = [], []
            for backend in "triton", "torch":
                job = one_pass(stream(nodes, size), backend, dtype=dtype, device="cuda")
                torch.cuda.reset_peak_memory_stats()
                if not np.isclose(job() / size, exact / size, rtol=0, atol=tolerance):
                    raise SystemExit(f"{backend} disagrees with the CPU at {nodes} nodes in {dtype}")
                peaks.append(torch.cuda.max_memory_allocated() / 2**20)
                seconds.append(in_turn({"": job}, 3)[""])
            times = (each / size * 1e9 for each in (*seconds, cpu_seconds))
            row(nodes, str(dtype).removeprefix("torch."), *times, seconds[1] / seconds[0], *peaks)


if __name__ == "__main__":
    main(__doc__, gpu_passes)
