"""A process with exponential kernels, seen as linear in its baseline and links. Newton's method works on this."""

from dataclasses import dataclass

import numpy as np

from ..data.timeline import Timeline
from ..parts.baselines import Baseline
from ..parts.excitations import Dense, Masked, Matrix
from ..parts.kernels.exponential import Exponential
from ..parts.process import Process
from ..parts.quantity import Quantity, is_learned

MOST_CELLS = 256


@dataclass(frozen=True, eq=False)
class Linear:
    """Each target's baseline is one of its cells' entries times a known shape, which is the profile in counts.

    A process that is not of this form is stood in for by the nearest that is, with a constant baseline, shared decays
    and the marks' weights as they are now. That still shows which decays the data has.
    """

    process: Process
    kernel: Exponential
    timeline: Timeline  # as the scan takes it
    links: list[Quantity]  # for each M sources
    mask: np.ndarray | None
    cells: Quantity | None  # the baseline's `[M]` or `[M, B]` entries, if it is made of them
    holds_baseline: bool  # a fixed baseline is the shape of one cell, whose entry stays 1
    obstacle: str | None  # why this is only a stand-in
    profile: np.ndarray | None = None
    constant: float = 0.0  # in the log-likelihood

    @staticmethod
    def of(
        process: Process, timeline: Timeline, profile: np.ndarray | None = None, constant: float = 0.0
    ) -> "Linear | None":
        """None if the links are not each learned by themselves, or the kernel is no exponential."""
        excitation, kernel, baseline = process.excitation, process.kernel, process.baseline
        if not isinstance(excitation, Dense | Matrix) or type(excitation) not in (Dense, Masked, Matrix):
            return None
        links = [excitation.value] if process.flags is None else [excitation.value, process.flags.excitation]
        if not isinstance(kernel, Exponential) or not all(map(is_learned, links)):
            return None
        has_parts_in_time = baseline.is_constant or not kernel.is_in_bins
        holds_baseline = has_parts_in_time and not any(each.requires_grad for each in baseline.parameters())
        cells = baseline.cell_rates() if has_parts_in_time and not holds_baseline else None
        if cells is not None and (not is_learned(cells) or cells.raw.numel() > MOST_CELLS * process.num_nodes):
            cells = None
        coefficient = None if process.marks is None else process.marks.coefficient
        obstacles = {
            "its counts are overdispersed": process.overdispersion is not None,
            "it has a decay for each pair": kernel.per_pair,
            "it learns a mark coefficient": coefficient is not None and is_learned(coefficient),
            f"its baseline is not one rate for each of at most {MOST_CELLS} cells": not (cells or holds_baseline),
        }
        obstacle = next((text for text, holds in obstacles.items() if holds), None)
        mask = excitation.mask
        return Linear(process, kernel, timeline, links, mask, cells, holds_baseline, obstacle, profile, constant)

    @property
    def baseline(self) -> Baseline:
        return self.process.baseline

    def cells_and_shapes(self, rows: Timeline) -> tuple[np.ndarray, np.ndarray]:
        """Of each row. They are empty if all are 0, and if all are 1."""
        cells, shapes = np.zeros(0, np.int64), np.zeros(0)
        if self.holds_baseline:
            shapes = self.baseline.on_arrays(self.baseline.rate, rows.times, rows.nodes % self.process.num_nodes)
        elif self.cells is not None and not self.baseline.is_constant:
            times = self.baseline.tensor_of(rows.times)
            cells = self.baseline.cells_at(times).cpu().numpy()
            shape = self.baseline.shape_at(times)
            shapes = shapes if shape is None else shape.detach().cpu().numpy()
        if self.profile is not None:
            season = self.profile[rows.times.astype(np.int64) % len(self.profile)]
            shapes = season * shapes if len(shapes) else season
        return cells, shapes

    def cell_costs(self, windows: np.ndarray) -> np.ndarray:
        """`[M, B]`: the background events that a unit of each entry brings."""
        size = self.process.num_nodes
        if self.profile is not None:  # a window runs from the bin before its first to its last
            running = np.cumsum(self.profile)
            turns, places = np.divmod(windows.astype(np.int64), len(running))
            spent = np.diff(turns * running[-1] + running[places]).sum()
            levels = self.baseline.mean_rate().detach().cpu().numpy() if self.holds_baseline else np.ones(size)
            return spent * levels.astype(float)[:, None]
        if self.holds_baseline:
            return self.baseline.totals_by_node(windows)[:, None]
        lengths = np.diff(windows).sum() if self.cells is None else self.baseline.time_in_cells(windows)
        return np.tile(lengths, (size, 1))
