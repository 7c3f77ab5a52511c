"""With the shapes of its kernel and its baseline held, a model with free links is a regression:

    rate = features · amounts        log-likelihood = Σ count · log(rate) − costs · amounts + constant

Newton's method, the choice of links and knots, the fit of a seasonal shape and the checks all take a `Design`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..data.periods import Watch
from ..data.timeline import Timeline
from ..parts.baselines import Baseline
from ..parts.excitations import Dense, Masked, Matrix
from ..parts.kernels.exponential import Exponential
from ..parts.process import Process
from ..parts.profile import summed
from ..parts.quantity import Quantity, is_learned, natural
from ..support.team import ALONE, Team
from .columns import Columns

MOST_CELLS = 256


class Background(NamedTuple):
    rates: np.ndarray  # [rows]
    totals: np.ndarray  # [targets]


def mask_of(process: Process) -> np.ndarray | None:
    return getattr(process.excitation, "mask", None)


@dataclass(frozen=True, eq=False)
class Design:
    """It has a column for each of the baseline's cells, and one for each source and component of the kernel.

    A cell's column is the baseline's shape within it, which in counts is the profile. A process whose baseline is not
    of that form, or that has a decay for each pair, gets the nearest design, with a constant baseline or shared decays.
    That still shows which decays the data has.
    """

    process: Process
    timeline: Timeline  # with the marks' weights as they are now
    watch: Watch  # for counts, each window runs from the bin before its first to its last
    links: list[Quantity]  # each `[M, M]` or `[M, M, K]`
    mask: np.ndarray | None
    make_columns: Callable[[], Columns]
    background: Callable[[], Background]  # as the baseline is now, whatever its form
    profile: np.ndarray | None = None
    constant: float = 0.0
    team: Team = ALONE  # that shares the work on its targets

    @staticmethod
    def of(
        process: Process, timeline: Timeline, make_columns: Callable[[], Columns], background: Callable[[], Background]
    ) -> "Design | None":
        """None unless each of the excitation's links has a value of its own."""
        excitation = process.excitation
        if not isinstance(excitation, Dense | Matrix) or type(excitation) not in (Dense, Masked, Matrix):
            return None
        links = [excitation.value] if process.flags is None else [excitation.value, process.flags.excitation]
        return Design(process, timeline, timeline.watch, links, excitation.mask, make_columns, background)

    @cached_property
    def columns(self) -> Columns:
        """Of the links. There are none unless `has_columns`."""
        return self.make_columns()

    @property
    def has_decays(self) -> bool:
        """Whether the kernel is a few exponentials, whose decays Newton's method can move along with the links."""
        return isinstance(self.process.kernel, Exponential) and self.learns_links and self.process.renewal is None

    @property
    def has_columns(self) -> bool:
        kernel = self.process.kernel
        return not (isinstance(kernel, Exponential) and kernel.per_pair)

    @property
    def learns_links(self) -> bool:
        return all(map(is_learned, self.links))

    @property
    def exponentials(self) -> Exponential:
        assert isinstance(self.process.kernel, Exponential)
        return self.process.kernel

    @property
    def is_allowed(self) -> np.ndarray:
        """`[M, M]`."""
        size = self.process.num_nodes
        return np.ones((size, size), bool) if self.mask is None else self.mask

    @property
    def _has_parts_in_time(self) -> bool:
        return self.baseline.is_constant or not self.process.kernel.is_in_bins

    @cached_property
    def holds_baseline(self) -> bool:
        """A fixed baseline is the shape of one cell, whose amount stays 1."""
        return self._has_parts_in_time and not any(each.requires_grad for each in self.baseline.parameters())

    @cached_property
    def cells(self) -> Quantity | None:
        """The baseline's `[M]` or `[M, B]` amounts, if it is made of them."""
        cells = self.baseline.cell_rates() if self._has_parts_in_time and not self.holds_baseline else None
        if cells is None or not is_learned(cells) or cells.raw.numel() > MOST_CELLS * self.process.num_nodes:
            return None
        return cells

    def read(self) -> np.ndarray:
        """The links, as `[M, columns]`."""
        size = self.process.num_nodes
        arrays = [natural(each).astype(float, copy=False) for each in self.links]
        return np.hstack([array.reshape(size, size, -1).transpose(0, 2, 1).reshape(size, -1) for array in arrays])

    def write(self, values: np.ndarray) -> None:
        size = len(values)
        edges = np.cumsum([each.raw.numel() // size for each in self.links])
        for quantity, own in zip(self.links, np.hsplit(values, edges[:-1]), strict=True):
            quantity.assign(own.reshape(size, -1, size).transpose(0, 2, 1).reshape(quantity.raw.shape))

    def read_cells(self) -> np.ndarray:
        """`[M, B]`."""
        size = self.process.num_nodes
        return np.ones((size, 1)) if self.cells is None else natural(self.cells).astype(float).reshape(size, -1)

    def write_cells(self, values: np.ndarray) -> None:
        if self.cells is not None:
            self.cells.assign(values.reshape(self.cells.raw.shape))

    @property
    def baseline(self) -> Baseline:
        return self.process.baseline

    def cells_and_shapes(self, rows: Timeline) -> tuple[np.ndarray, np.ndarray]:
        """Of each row. They are empty if all are 0, and if all are 1."""
        cells = np.zeros(0, np.int64)
        shapes = np.zeros(0)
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

    def prior_costs(self) -> np.ndarray | None:
        """`[B]`: as `cell_costs`, in the span in which a renewal's prior expects half an event of each baseline."""
        renewal = self.process.renewal
        if renewal is None or self.cells is None:
            return None
        return self.baseline.time_in_cells(natural(renewal.window).astype(float)[None])

    def cell_costs(self, watch: Watch) -> np.ndarray:
        """`[M, B]`: the background events that a unit of each entry brings."""
        size = self.process.num_nodes
        if self.profile is not None:
            levels = self.baseline.mean_rate().detach().cpu().numpy() if self.holds_baseline else np.ones(size)
            return (summed(self.profile, watch.shifted(1), size) * levels)[:, None]
        if self.holds_baseline:
            return self.baseline.totals_by_node(watch)[:, None]
        return (
            watch.durations(size)[:, None] if self.cells is None else watch.by_node(self.baseline.time_in_cells, size)
        )
