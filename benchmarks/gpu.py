"""One table for a GPU: a pass of every family, and of the paper's sizes, beside this machine's CPU.

With TRITON_INTERPRET=1 and no GPU it runs on a few events, which checks the script and times nothing of use.
"""

import os

import torch

from .common import header, in_turn, main, model_pass, row
from .families import FAMILIES, Case, hawkes

PAPER = {f"dense, {nodes:,} nodes": hawkes(nodes) for nodes in (1, 125, 500, 835, 2000)}
_BY_PAIRS = "space", "ETAS in space"


def _measured(case: Case, size: int, device: str, dtype: torch.dtype, backend: str) -> tuple[float, float]:
    """The log-likelihood and the nanoseconds, each for an event."""
    model, data = case(size)
    model.backend = backend
    one_pass = model_pass(model.to(device, dtype), data)
    seconds = in_turn({"": lambda: one_pass()[0].sum().item()}, 3)[""]  # reading a gradient waits for the device
    with torch.no_grad():
        return model(data).item() / size, seconds / size * 1e9


def passes() -> None:
    has_gpu = torch.cuda.is_available()
    if not has_gpu and os.environ.get("TRITON_INTERPRET") != "1":
        raise SystemExit("this benchmark needs a GPU, and torch sees none")
    device, title = ("cuda", torch.cuda.get_device_name()) if has_gpu else ("cpu", "Triton's interpreter")
    columns = (
        "CPU",
        "Triton, float64",
        "Triton, float32",
        "torch, float32",
        "Peak MiB",
        "Error in float64",
        "In float32",
    )
    header(f"One pass on {title}, in ns per event", "Model", "Events", *columns)
    for name, case in (FAMILIES | PAPER if has_gpu else FAMILIES).items():
        size = 8 if not has_gpu else 1 << (15 if name.startswith(_BY_PAIRS) else 20)
        exact, on_cpu = _measured(case, size, "cpu", torch.float64, "numba")
        if has_gpu:
            torch.cuda.reset_peak_memory_stats()
        ours = [_measured(case, size, device, dtype, "triton") for dtype in (torch.float64, torch.float32)]
        peak = torch.cuda.max_memory_allocated() / 2**20 if has_gpu else ""
        papers = _measured(case, size, device, torch.float32, "torch")[1] if name.startswith("dense") else ""
        row(name, size, on_cpu, *(time for _, time in ours), papers, peak, *(abs(value - exact) for value, _ in ours))


if __name__ == "__main__":
    main(__doc__, passes)
