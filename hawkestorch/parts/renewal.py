"""A curve for each pair of nodes, in the time since the previous event."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..data.clock_step import clock_step
from ..data.sequences import EventRecord
from ..data.shard import DataScales
from ..support.arguments import as_floats
from ..support.memory import require_memory
from .baselines import Baseline
from .bumps import HeldBumps, placed_bumps
from .part import Part, Sizes
from .quantity import Quantity, natural
from .starts import agreed, even_links

PRIOR_EVENTS = 0.5  # of each node's baseline
_NUM_BUMPS = 18
FEWEST_GAPS = 10
_BYTES_PER_ENTRY = 64


class Renewal(Part):
    """Adds Σ_j value[p, previous node, j] · bump_j(t − previous time) to the rate of node p.

    The previous event is the last one before t, on any node. Of tied events that is the last one listed, and before a
    sequence's first event there is no such term. A bump is a log-normal density. All but `value` is held, and what is
    left out is taken from the training data.

    Args:
        num_bumps: J. If neither this nor the arrays show it, a fit chooses it, from 6 to 18.
        value: `[M, M, J]`.
        centres, widths: `[J]`, each bump's median lag and the deviation of its logarithm.
        first: `[M]`, the chance that each node has the event from which a simulation with no history starts.
            Until a fit, all nodes are alike.
        window: the span in which a fit expects half an event of each baseline, as its prior.
    """

    has_prior = True  # a sampler has priors of its own
    has_observed = False
    baseline: Baseline

    def __init__(
        self,
        num_bumps: int | None = None,
        value: ArrayLike | None = None,
        centres: ArrayLike | None = None,
        widths: ArrayLike | None = None,
        first: ArrayLike | None = None,
        window: ArrayLike | None = None,
    ) -> None:
        super().__init__()
        given = {"value": value, "centres": centres, "widths": widths}
        arrays = {name: as_floats(f"renewal's {name}", each) for name, each in given.items() if each is not None}
        shown: dict[str, int | None] = {name: each.shape[-1] for name, each in arrays.items() if each.ndim}
        if (centres is None) != (widths is None):
            raise ValueError("a renewal takes both centres and widths, or neither")
        self.num_bumps = agreed("num_bumps", _NUM_BUMPS if num_bumps is None and not shown else num_bumps, shown)
        self.is_free = num_bumps is None and not arrays
        self.num_nodes = len(arrays["value"]) if np.ndim(arrays.get("value", 0)) == 3 else None
        self._given = value, centres, widths, first
        self.mask: np.ndarray | None = None
        self.window = Quantity("window", "real", (2,), window, 0.0)
        self.window.fix()

    def join(self, num_nodes: int, baseline: Baseline, mask: np.ndarray | None) -> None:
        """Become a model's, with its excitation's mask."""
        object.__setattr__(self, "baseline", baseline)  # past nn.Module, which would register it twice
        self.mask = mask
        self.attach_to(num_nodes)

    def build(self, num_nodes: int) -> None:
        value, centres, widths, first = self._given
        self._make_curves(value, centres, widths)
        self.first = Quantity("first", "nonnegative", (num_nodes,), first, 0.0, ("node",))
        self.first.fix()
        del self._given

    def _make_curves(self, value: ArrayLike | None, centres: ArrayLike | None, widths: ArrayLike | None) -> None:
        size = self.num_nodes
        count = self.num_bumps
        assert size is not None
        needed = _BYTES_PER_ENTRY * size**2 * count
        require_memory(f"a renewal curve for each pair of {size:,} nodes", needed, "use fewer bumps or nodes")
        mask = None if self.mask is None else self.mask[:, :, None]
        axes = "target", "source", "k"
        self.value = Quantity("renewal", "nonnegative", (size, size, count), value, 1 / (size * count), axes, mask)
        self.centres = Quantity("centres", "positive", (count,), centres, np.geomspace(0.01, 100, count), ("k",))
        self.widths = Quantity("widths", "positive", (count,), widths, 0.7, ("k",))
        self.centres.fix()
        self.widths.fix()

    def resize(self, count: int) -> None:
        """With another number of bumps, the curves start afresh."""
        if count != self.num_bumps:
            self.num_bumps = count
            self._make_curves(None, None, None)
            self.to(self.window().device, self.window().dtype)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *arguments: object) -> None:
        """A fit may have chosen another number of bumps."""
        if self.is_free and f"{prefix}centres.held" in state:
            self.resize(len(state[f"{prefix}centres.held"]))
        super()._load_from_state_dict(state, prefix, *arguments)

    def bumps(self) -> HeldBumps:
        return HeldBumps(natural(self.centres).astype(float), natural(self.widths).astype(float))

    def observe(self, events: EventRecord) -> None:
        timeline = events.timeline
        self.has_observed = True
        if not self.centres.given:
            gaps = timeline.gaps()
            if len(gaps) < FEWEST_GAPS:
                raise ValueError(
                    f"renewal places its bumps on the gaps between events, and needs {FEWEST_GAPS} that are not zero; "
                    f"the data has {len(gaps)}"
                )
            centres, widths = placed_bumps(gaps, self.num_bumps, clock_step(timeline))
            self.centres.assign(centres)
            self.widths.assign(widths)
        firsts = timeline.nodes[timeline.offsets[:-1][np.diff(timeline.offsets) > 0]]
        self.first.start(np.bincount(firsts, minlength=events.num_nodes) / max(len(firsts), 1))

    def start_from(self, summary: DataScales) -> None:
        self.window.start(summary.watch.span)
        self.value.start(even_links(summary, 1 / self.num_bumps, self.mask)[:, :, None])

    def step_sizes(self, summary: DataScales) -> Sizes:
        return {self.value: summary.exposure[None, :, None] / 2}

    def log_prior(self) -> Tensor | float:
        """Without it a fit drives every baseline to 0, after which a next event may never come."""
        if not self.has_prior:
            return 0.0
        start, end = self.window().double()[:, None].expand(2, len(self.first())).contiguous()
        nodes = torch.arange(len(start), device=start.device)
        return PRIOR_EVENTS * self.baseline.integral(start, end, nodes).clamp(min=1e-300).log().sum()


def as_renewal(renewal: bool | int | Renewal | None) -> Renewal | None:
    """From a model's argument."""
    if isinstance(renewal, Renewal) and hasattr(renewal, "baseline"):
        raise ValueError("this ht.Renewal belongs to another model, whose baseline and mask it follows; make a new one")
    if isinstance(renewal, Renewal | None):
        return renewal
    if isinstance(renewal, bool | np.bool_):
        return Renewal() if renewal else None
    if not isinstance(renewal, int | np.integer):
        raise TypeError(f"renewal must be True, a number of bumps or an ht.Renewal; got {renewal!r}")
    return Renewal(renewal)
