"""Whether `auto` tells holes in a record from triggering, and leaves a bursty process alone."""

import numpy as np

import hawkestorch as ht
from hawkestorch.models.continuous import ContinuousModel

from .answers import quiet_auto
from .common import header, main, quiet_fit, row

SEEDS = range(40, 60)
DAYS = 730
Holes = list[tuple[int | None, float, float]]  # node, start and end


def one_hole(random: np.random.Generator) -> Holes:
    start = random.uniform(50, 650)
    return [(None, start, start + 30)]


def twelve_holes(random: np.random.Generator) -> Holes:
    """Of 2 to 20 days, evenly in the logarithm."""
    starts = 60 * np.arange(12) + random.uniform(5, 35, 12)
    return [(None, start, start + 2 * 10 ** random.random()) for start in starts]


def coming_and_going(random: np.random.Generator) -> Holes:
    """Four of six nodes are recorded for 250 to 500 days only."""
    holes: Holes = []
    for node in range(2, 6):
        length = random.uniform(250, 500)
        start = random.uniform(0, DAYS - length)
        holes += [(node, 0, start), (node, start + length, DAYS)]
    return holes


def recorded(model: ContinuousModel, holes: Holes, seed: int) -> tuple[ht.Events, float]:
    """The process runs on through the holes. With the share of the recorded events that were triggered."""
    drawn = model.simulate(DAYS, seed=seed)
    is_kept = np.ones(len(drawn), bool)
    for node, start, end in holes:
        is_kept &= ~((drawn.times >= start) & (drawn.times < end) & (node is None or drawn.nodes == node))
    events = ht.Events(drawn.times[is_kept], drawn.nodes[is_kept], end=DAYS, unit="days")
    assert drawn.causes is not None
    return events, float(np.mean(drawn.causes[is_kept] >= 0))


def process(num_nodes: int, rate: float, branching: float) -> ht.Hawkes:
    """`rate` is each node's, in events a day. The mean delay is about an hour."""
    excitation = branching * np.eye(num_nodes)[:, :, None]
    return ht.Hawkes(baseline=np.full(num_nodes, rate * (1 - branching)), excitation=excitation, decay=[24])


def holes() -> None:
    header("The triggered share from auto, over 20 seeds", "Holes", "Branching", "Worst error", "Errors over 0.05")
    cases = {"one": (one_hole, 1, 8), "twelve": (twelve_holes, 1, 8), "nodes come and go": (coming_and_going, 6, 2)}
    for name, (draw_holes, num_nodes, rate) in cases.items():
        for branching in 0, 0.5:
            errors = []
            for seed in SEEDS:
                model = process(num_nodes, rate, branching)
                events, truth = recorded(model, draw_holes(np.random.default_rng(seed)), seed)
                errors.append(abs(quiet_auto(events).table["triggered_share"][0] - truth))
            row(name, branching, f"{max(errors):.3f}", sum(error > 0.05 for error in errors))


def bursts() -> None:
    header("Seeds of 20 that are told of a hole in a bursty process that has none", "Kernel", "By auto", "By diagnose")
    power_law = ht.kernels.PowerLaw(0.01, 1.3, span=DAYS)
    truths = {
        "one decay": process(1, 8, 0.9),
        "one decay, three nodes": process(3, 3, 0.9),
        "a power law": ht.Hawkes(baseline=[0.8], excitation=[[[0.9]]], kernel=power_law),
        "ETAS": ht.ETAS(0.8, 0.041, 0.02, 1.25, 1.2, mark_reference=3, max_mark=7),
    }
    for name, truth in truths.items():
        by_auto = by_check = 0
        for seed in SEEDS:
            events = recorded(truth, [], seed)[0]
            by_auto += not quiet_auto(events).data.unobserved.empty
            model = ht.Hawkes(truth.num_nodes)
            quiet_fit(model, events)
            by_check += not ht.diagnose(model, events).loc["silences", "passed"]
        row(name, by_auto, by_check)


if __name__ == "__main__":
    main(__doc__, holes, bursts)
