"""A model of each family, with about that many evenly spread events, for measuring the cost of a pass."""

from collections.abc import Callable
from typing import Any

import numpy as np

import hawkestorch as ht

from .common import DECAYS, stream

Case = Callable[[int], tuple[Any, Any]]


def _events(nodes: int, size: int, *columns: str) -> ht.Events:
    plain, random = stream(nodes, size), np.random.default_rng(0)
    shapes = {"marks": (size,), "jumps": (size, nodes), "locations": (size, 2)}
    extras: dict[str, Any] = {name: random.uniform(0.1, 2, shapes[name]) for name in columns}
    return ht.Events(plain.times, plain.nodes, end=plain.end, num_nodes=nodes, **extras)


def hawkes(nodes: int, *columns: str, **options: Callable[[], Any]) -> Case:
    """Parts are modules, so each option is a function that makes one."""

    def case(size: int) -> tuple[ht.Hawkes, ht.Events]:
        given: dict[str, Any] = {} if "kernel" in options else {"decay": DECAYS}
        given |= {name: make() for name, make in options.items()}
        return ht.Hawkes(nodes, **given), _events(nodes, size, *columns)

    return case


def ten_links(nodes: int) -> ht.excitations.Masked:
    return ht.excitations.Masked(np.random.default_rng(0).random((nodes, nodes)).argsort(1) < 10)


def _etas(*columns: str, **options: Any) -> Case:
    def case(size: int) -> tuple[ht.ETAS, ht.Events]:
        return ht.ETAS([10], 0.01, 0.01, 1.2, 1, span=1e5, **options), _events(1, size, "marks", *columns)

    return case


_SQUARE = [0, 2, 0, 2]
FAMILIES: dict[str, Case] = {
    "dense, 22 nodes": hawkes(22),
    "a decay for each pair, 22 nodes": hawkes(22, per_pair=lambda: True),
    "10 links a node, 500 nodes": hawkes(500, excitation=lambda: ten_links(500)),
    "rank 8, 2,000 nodes": hawkes(2000, excitation=lambda: ht.excitations.LowRank(8)),
    "marks, 22 nodes": hawkes(22, "marks", mark_effect=lambda: "exponential"),
    "jumps, 22 nodes": lambda size: (ht.MarkedHawkes(22), _events(22, size, "jumps")),
    "counts, 22 nodes": lambda size: (ht.DiscreteHawkes(22), _events(22, size).bin(0.01)),
    "Poisson, 22 nodes": lambda size: (ht.Poisson(22), _events(22, size)),
    "a daily cycle, 22 nodes": hawkes(22, baseline=lambda: ht.baselines.Periodic(1, 24)),
    "power law, 22 nodes": hawkes(22, kernel=lambda: ht.kernels.PowerLaw(0.01, 1.2, span=1e5)),
    "spline, 3 nodes": hawkes(3, kernel=lambda: ht.kernels.Spline(2, 13)),
    "space, 3 nodes": lambda size: (
        ht.SpatioTemporalHawkes(3, decay=10, region=_SQUARE),
        _events(3, size, "locations"),
    ),
    "ETAS in time": _etas(),
    "ETAS in space": _etas("locations", spread=True, region=_SQUARE, whole_plane=True),
}
