"""What a pass costs when each sequence has parameters of its own: python -m benchmarks.layer

Each figure is for the value and all gradients, as a multiple of one pass with shared parameters in the same run.
"""

import argparse
import time
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

import hawkestorch as ht

SEQUENCES = 256
CASES = [(2, 1, 50), (10, 3, 50), (10, 3, 200), (10, 3, 1000), (22, 3, 200), (75, 3, 200)]  # nodes, decays and length


def batch_of(nodes: int, length: int) -> ht.Events:
    random = np.random.default_rng(0)
    times = random.exponential(size=(SEQUENCES, length)).cumsum(1)
    lengths = random.integers(length // 2, length + 1, SEQUENCES)
    return ht.Events.from_padded(times, random.integers(0, nodes, times.shape), lengths, num_nodes=nodes)


def passes(nodes: int, decays: int, length: int, device: str) -> dict[str, Callable[[], Tensor]]:
    def learned(*shape: int) -> Tensor:
        return (0.1 + torch.rand(shape, dtype=torch.float64, device=device)).requires_grad_()

    batch = batch_of(nodes, length)
    alone = [batch.sequence(index) for index in range(SEQUENCES)]
    shapes = [(nodes,), (nodes, nodes, decays), (decays,)]
    shared = [learned(*shape) for shape in shapes]
    own = [learned(SEQUENCES, *shape) for shape in shapes]
    weights = learned(SEQUENCES, length)

    def gradient(value: Tensor, tensors: list[Tensor]) -> Tensor:
        return torch.autograd.grad(value, tensors)[0]

    def loop() -> Tensor:
        values = map(ht.ops.log_likelihood, alone, own[0], own[1], own[2])
        return gradient(torch.stack(list(values)).sum(), own)

    return {
        "shared": lambda: gradient(ht.ops.log_likelihood(batch, shared[0], shared[1], shared[2]), shared),
        "own": lambda: gradient(ht.ops.log_likelihood(batch, own[0], own[1], own[2]), own),
        "with weights": lambda: gradient(
            ht.ops.log_likelihood(batch, own[0], own[1], own[2], weights), [*own, weights]
        ),
        "a loop": loop,
    }


def seconds(run: Callable[[], Tensor], clock: Callable[[], float]) -> float:
    start = clock()
    run().sum().item()  # which waits for a GPU
    return clock() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--threads", type=int, default=1)
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    # On one core, the time that other processes take does not count.
    clock = time.process_time if options.device == "cpu" and options.threads == 1 else time.perf_counter
    print("| Nodes | Decays | Longest sequence | Shared pass | Own parameters | And weights | A loop |")
    print("|---" * 7 + "|")
    for nodes, decays, length in CASES:
        *quick, loop = passes(nodes, decays, length, options.device).values()
        shared, own, weighted = np.min([[seconds(run, clock) for run in quick] for _ in range(40)], 0)
        looped = min(seconds(loop, clock) for _ in range(2))
        ratios = f"{own / shared:.1f}× | {weighted / shared:.1f}× | {looped / shared:.0f}×"
        print(f"| {nodes} | {decays} | {length:,} | {1000 * shared:.1f} ms | {ratios} |", flush=True)


if __name__ == "__main__":
    main()
