"""The fits that the search over decays compares when each link has a price."""

import numpy as np

from ...support.team import ONE_THREAD
from ..link_selection import choose_links
from .descent import Descent
from .problem import ScanPoint, ScanProblem


def with_chosen_links(problem: ScanProblem, price: float, start: ScanPoint) -> tuple[float, ScanPoint]:
    """With the decays held: the priced loss, up to a constant, and where it is."""
    cells = start.entries[:, : problem.num_cells]
    chosen = choose_links(
        columns=problem.columns(start.log_decays),
        background=problem.background(cells),
        holds_background=problem.design.holds_baseline,
        is_allowed=problem.is_allowed,
        start=problem.links_by_source(start.entries),
        price=price,
        team=ONE_THREAD,
    )
    entries = problem.entries_with(cells * chosen.factors.clip(1e-6)[:, None], chosen.links)
    return chosen.loss, ScanPoint(start.log_decays, entries)


def with_best_decays(problem: ScanProblem, price: float, tolerance: float, start: ScanPoint) -> tuple[float, ScanPoint]:
    """The decays move while the links stay the same, and then the links are chosen again."""
    links = problem.links_by_source(start.entries)
    kept = links.reshape(len(links), -1, problem.design.process.num_nodes).any(1)
    moved = Descent(problem.restricted_to(np.asarray(kept)), start, tolerance).finish().best if kept.any() else start
    return with_chosen_links(problem, price, moved)
