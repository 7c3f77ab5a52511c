"""The experiments of Raza and Smith, "Massively Parallel Exact Inference for Hawkes Processes", on this machine."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn.functional import softplus

import hawkestorch as ht
from hawkestorch import reference

from .common import (
    THREADS,
    header,
    in_turn,
    isolated,
    main,
    memory,
    one_pass,
    parameters,
    reset_peak_memory,
    row,
    save_figure,
)

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
# Its Table 1: the relative errors of baseline, excitation and decay.
TABLE_1 = {
    10: (0.00171, 0.0180, 0.117),
    50: (0.00718, 0.0164, 0.00836),
    100: (0.0196, 0.0276, 0.0109),
    250: (0.0472, 0.0389, 0.00936),
    500: (0.134, 0.120, 0.0151),
    1000: (0.401, 0.622, 0.00730),
}


def first_events(model: ht.Hawkes, size: int) -> ht.Events:
    """Exactly `size` events."""
    drawn = model.simulate((1.2 * size + 5000) / model.stationary_rate().sum(), seed=0)
    return drawn.window(0, drawn.times[size])


def hub_and_spoke(nodes: int, size: int) -> ht.Events:
    """Only the hub has a baseline, 0.1, and it excites every node by 0.1 with a decay of 1.5."""
    excitation = np.zeros((nodes, nodes, 1))
    excitation[:, 0] = 0.1
    return first_events(ht.Hawkes(baseline=np.eye(nodes)[0] * 0.1, excitation=excitation, decay=[1.5]), size)


def _scan_by_autograd(events: ht.Events) -> Callable[[], float]:
    """The paper's scan over states by target, left to autograd: pairs are combined, scanned and filled in."""
    tensors = [torch.tensor(each, requires_grad=True, device=DEVICE) for each in parameters(events.num_nodes)]
    times, nodes = torch.tensor(events.times, device=DEVICE), torch.tensor(events.nodes, device=DEVICE).long()

    def scan(left: Tensor, added: Tensor) -> Tensor:
        if len(added) == 1:
            return added
        odd = scan(left[::2] * left[1::2], added[::2] * left[1::2] + added[1::2])
        even = torch.cat([added[:1], odd[:-1] * left[2::2] + added[2::2]])
        return torch.stack([even, odd], 1).flatten(0, 1)

    def run() -> float:
        baseline, excitation, decay = tensors
        left = torch.exp(-decay * times.diff(prepend=times[:1])[:, None, None])
        jumps = excitation.transpose(0, 1)[nodes]
        states = scan(left, left * torch.cat([torch.zeros_like(jumps[:1]), jumps[:-1]]))
        rates = baseline[nodes] + states[torch.arange(len(nodes)), nodes] @ decay
        offspring = excitation.sum(0)[nodes] * -torch.expm1(-decay * (events.end - times)[:, None])
        value = rates.log().sum() - baseline.sum() * events.end - offspring.sum()
        torch.autograd.grad(value, tensors)
        return float(value.detach())

    return run


def _literal(formula: Any, events: ht.Events) -> Callable[[], float]:
    return lambda: formula(events.times, events.nodes, *parameters(events.num_nodes), end=events.end).value


METHODS: dict[str, tuple[Callable[[ht.Events], Callable[[], float]], int]] = {  # and the largest power of two to try
    "naive": (partial(_literal, reference.double_sum), 12),
    "sequential": (partial(_literal, reference.recurrence), 14),
    "scan, autograd": (_scan_by_autograd, 16),
    "scan, by hand": (partial(one_pass, backend="torch", device=DEVICE), 16),
    "default backend": (partial(one_pass, device=DEVICE), 20),
}


def _series(method: str, nodes: int, powers: list[int]) -> list[tuple[float, float, float]]:
    """Seconds, GiB beyond the events and the parameters, and the value, for each length."""
    torch.set_num_threads(THREADS)
    METHODS[method][0](hub_and_spoke(nodes, 64))()
    found, idle = [], memory("VmRSS")
    for power in powers:
        job = METHODS[method][0](hub_and_spoke(nodes, 1 << power))
        before = max(idle, memory("VmRSS")) if method == "default backend" else idle
        reset_peak_memory()
        began = time.perf_counter()
        value, seconds = job(), time.perf_counter() - began
        seconds = seconds if seconds > 2 else in_turn({"": job}, 3)[""]
        peak = torch.cuda.max_memory_allocated() / 2**30 if DEVICE == "cuda" else memory() - before
        found.append((seconds, peak, value))
    return found


def _draw(curves: dict[str, Any], powers: list[int], name: str) -> None:
    figure = Figure((10, 3.6), layout="constrained")
    for column, (ax, label) in enumerate(zip(figure.subplots(1, 2), ("seconds a pass", "extra GiB"), strict=True)):
        for curve, points in curves.items():
            ax.plot(2.0 ** np.array(powers[: len(points)]), [point[column] for point in points], "o-", label=curve)
        ax.set(xscale="log", yscale="linear" if column else "log", xlabel="events", ylabel=label)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right upper", frameon=False)
    save_figure(figure, name)


def scaling() -> None:
    powers, curves = [12, 15, 18, 21], {}
    header("Seconds a pass on the hub-and-spoke network", "Nodes", *(f"2^{power}" for power in powers), "Extra GiB")
    for nodes in 125, 250, 500, 1000, 2000:
        curves[f"{nodes:,} nodes"] = points = isolated(3600, _series, "default backend", nodes, powers)
        row(nodes, *(point[0] for point in points), max(point[1] for point in points))
    _draw(curves, powers, "scaling.png")


def methods() -> None:
    powers, curves = [10, 12, 14, 16, 18, 20], {}
    header("Seconds a pass at 125 nodes", "Method", *(f"2^{power}" for power in powers), "Extra GiB at the last")
    for method, (_, most) in METHODS.items():
        curves[method] = points = isolated(3600, _series, method, 125, [power for power in powers if power <= most])
        np.testing.assert_allclose(points[0][2], curves["naive"][0][2], rtol=1e-9)
        row(method, *(point[0] for point in points), *[""] * (len(powers) - len(points)), points[-1][1])
    _draw(curves, powers, "methods.png")


def scale_free(nodes: int) -> ht.Hawkes:
    """Links from networkx's directed scale-free graph at its defaults, with repeats merged, and a self-link on every
    node. Weights are uniform on [0.1, 0.3], scaled down if need be to a spectral radius of 0.8. The baseline is 0.001
    and the decay 1, as in the paper, which does not give its weights.
    """
    import networkx

    links = np.eye(nodes, dtype=bool)
    for source, target in networkx.scale_free_graph(nodes, seed=0).edges():
        links[target, source] = True
    weights = links * np.random.default_rng(0).uniform(0.1, 0.3, links.shape)
    weights *= min(1, 0.8 / np.abs(np.linalg.eigvals(weights)).max())
    return ht.Hawkes(baseline=0.001, excitation=weights[:, :, None], decay=[1.0])


def _papers_recipe(events: ht.Events) -> dict[str, np.ndarray]:
    """1,000 steps of Adam at 0.05 through a softplus, on the loss per event plus 0.1 · min(excitation, 0.05).

    The paper gives no start. Its penalty only acts as a threshold from above the cap, so excitations start at 0.1.
    """
    nodes, off_diagonal = events.num_nodes, 1 - torch.eye(events.num_nodes, device=DEVICE)[:, :, None]
    starts = np.full(nodes, 0.1), np.full((nodes, nodes, 1), 0.1), np.full(1, 0.5)
    raw = [torch.tensor(np.log(np.expm1(start)), requires_grad=True, device=DEVICE) for start in starts]
    optimizer = torch.optim.Adam(raw, 0.05)
    for _ in range(1000):
        baseline, excitation, decay = map(softplus, raw)
        penalty = 0.1 * (excitation.clamp(max=0.05) * off_diagonal).sum()
        optimizer.zero_grad()
        (penalty - ht.ops.log_likelihood(events, baseline, excitation, decay) / len(events)).backward()
        optimizer.step()
    return {
        name: softplus(x).detach().cpu().numpy()
        for name, x in zip(("baseline", "excitation", "decay"), raw, strict=True)
    }


def _selected(events: ht.Events) -> tuple[dict[str, np.ndarray], float]:
    penalty = ht.penalties.L1(cap=0.05, diagonal=False)
    chosen = ht.select(ht.Hawkes(events.num_nodes), events, values=[10, 100, 1000], penalty=penalty, progress=False)
    return chosen.model.estimates(), chosen.best


def recovery() -> None:
    title = "Relative errors of baseline, excitation and decay, in percent, from a million events"
    header(title, "Nodes", "Table 1", "The paper's recipe", "L-BFGS, selected", "Its strength")
    curves: dict[str, list[Any]] = {"Table 1": [], "the paper's recipe": [], "L-BFGS, selected": []}
    for nodes, published in TABLE_1.items():
        truth = scale_free(nodes)
        events = first_events(truth, 1_000_000)
        theirs, (ours, strength) = _papers_recipe(events), _selected(events)
        errors = [
            [np.linalg.norm(found[name] - value) / np.linalg.norm(value) for name, value in truth.estimates().items()]
            for found in (theirs, ours)
        ]
        for curve, values in zip(curves.values(), (published, *errors), strict=True):
            curve.append(values)
        texts = [
            ", ".join(f"{100 * value:.2g}" if value < 0.1 else f"{100 * value:.0f}" for value in curve[-1])
            for curve in curves.values()
        ]
        row(nodes, *texts, strength)
    figure = Figure((10, 3.2), layout="constrained")
    for column, (ax, name) in enumerate(zip(figure.subplots(1, 3), ("baseline", "excitation", "decay"), strict=True)):
        for label, curve in curves.items():
            ax.loglog(list(TABLE_1), np.array(curve)[:, column], "o-", label=label)
        ax.set(title=name, xlabel="nodes", ylabel="" if column else "relative error")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right upper", frameon=False)
    save_figure(figure, "recovery.png")


if __name__ == "__main__":
    main(__doc__, scaling, methods, recovery)
