"""The fits that the search over decays compares when each link has a price."""

import numpy as np

from ...design.design import Background
from ...design.scan import ScanColumns
from ..link_selection import choose_links
from ..penalties import PerLink
from .descent import Descent
from .problem import ScanPoint, ScanProblem


def with_chosen_links(problem: ScanProblem, penalty: PerLink, start: ScanPoint) -> tuple[float, ScanPoint]:
    """With the decays held: the priced loss, up to a constant, and where it is."""
    size = problem.design.process.num_nodes
    rates = np.exp(start.log_decays)
    columns = ScanColumns.of_decays(
        problem.timeline, problem.num_sources, rates, problem.design.exponentials.heights(rates)[0]
    )
    entries = start.entries.copy()
    cells = entries[:, : problem.num_cells]
    rows = problem.rows
    at_rows = cells[rows.nodes % len(cells), rows.cells if len(rows.cells) else 0]
    totals = (cells * problem.terms.cell_costs).sum(1)
    background = Background(at_rows * rows.shapes if len(rows.shapes) else at_rows, totals)
    is_allowed = np.ascontiguousarray(problem.terms.is_free[:, problem.num_cells : problem.num_cells + size])
    price = penalty.price_for(is_allowed.sum(1).mean(), len(rates) * len(problem.design.links))
    links = problem.links_of(entries)
    holds = problem.design.holds_baseline
    chosen = choose_links(columns, background, holds, is_allowed, links.reshape(len(links), -1), price, is_alone=False)
    links[:] = chosen.links.reshape(links.shape)
    cells *= chosen.factors.clip(1e-6)[:, None]
    return chosen.loss, ScanPoint(start.log_decays, entries)


def with_best_decays(
    problem: ScanProblem, penalty: PerLink, tolerance: float, start: ScanPoint
) -> tuple[float, ScanPoint]:
    """The decays move while the links stay the same, and then the links are chosen again."""
    links = problem.links_of(start.entries)
    kept = links.reshape(len(links), -1, problem.design.process.num_nodes).any(1)
    moved = Descent(problem.restricted_to(np.asarray(kept)), start, tolerance).finish().best if kept.any() else start
    return with_chosen_links(problem, penalty, moved)
