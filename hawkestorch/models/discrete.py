"""Geometric kernels on counts, after Brisley, Ross, Paulin and Easto, "Estimation of Multivariate Discrete Hawkes
Processes: Application to Incident Monitoring".
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from ..data.count_record import CountRecord
from ..engines.geometric import GeometricEngine
from ..parts.baselines.base import Baseline, as_baseline
from ..parts.excitations import Excitation, Matrix, built, checked_mask
from ..parts.kernels.exponential import Geometric
from ..parts.marks import Flags
from ..parts.process import Process
from ..parts.starts import agreed_nodes
from ..support.arguments import as_floats
from .binned import CountModel
from .combinations import require_combinable
from .features import Feature, present
from .keywords import explaining_keywords


class DiscreteHawkes(CountModel):
    """rate_p(t) = baseline_p · profile[t mod P]
              + Σ_q Σ_{s < t} y_q(s) · (excitation[p, q] + mark_excitation[p, q] · mark_q(s))
                                     · decay · (1 − decay)^(t − s − 1)

    Args:
        baseline, excitation: `[M]`, in events per bin, and `[M, M]`; or modules from `ht.baselines` and
            `ht.excitations`. A baseline module counts time in bins too, and is integrated over each.
        decay: in (0, 1), the share of offspring that come in the next bin. One number, or `[M, M]`.
        per_pair: learn a decay for each pair when `decay` is left out, or starts the same for all.
        mark_excitation: `[M, M]`, the further offspring of a marked event.
        mark_probability: the chance that a simulated event is marked, for all nodes or each. A fit takes the data's.
        marked: whether the model has those two. By default it does if either is given, or it is fitted to marks.
        profile: `[P]`, which is held. Or a fit estimates it from all nodes' counts together, with a mean of 1:
            "hour_of_day", "day_of_week", or a period as a whole number of bins.
        overdispersion: true makes the counts negative binomial, with the variance rate + overdispersion · rate², and
            learns it for each node; "shared" learns one for all. Or give its `[M]` values. A pass then costs every
            bin, and not only the occupied.
        transmission: a baseline of one node, which multiplies the whole sum in bin t. A fit holds it at a mean of 1
            over the training window. A pass then costs every bin too.
        mask: `[M, M]`, true for the links that may be non-zero.
        bin_width: the width that data must have. A fit takes the data's.

    The other arguments are those of `Hawkes`.
    """

    @explaining_keywords
    def __init__(
        self,
        num_nodes: int | None = None,
        *,
        baseline: Baseline | ArrayLike | None = None,
        excitation: Excitation | ArrayLike | None = None,
        decay: ArrayLike | None = None,
        per_pair: bool = False,
        mark_excitation: ArrayLike | None = None,
        mark_probability: ArrayLike | None = None,
        marked: bool | None = None,
        profile: str | ArrayLike | None = None,
        overdispersion: ArrayLike = False,
        transmission: Baseline | None = None,
        mask: ArrayLike | None = None,
        bin_width: float | None = None,
        fixed: Iterable[str] = (),
        backend: str = "auto",
        batch_size: int | None = None,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        given = {"baseline": baseline, "excitation": excitation, "decay": decay, "mask": mask}
        given |= {"overdispersion": overdispersion} if np.ndim(overdispersion) else {}
        marks = {"mark_excitation": mark_excitation, "mark_probability": mark_probability}
        nodes = agreed_nodes(num_nodes, 2, **given, **marks)
        has_marks = any(value is not None for value in marks.values())
        features = {
            Feature.MASK: mask is not None,
            Feature.EXCITATION_MODULE: isinstance(excitation, nn.Module),
            Feature.UNMARKED: marked is not None and not marked,
            Feature.FLAG_VALUES: has_marks,
        }
        require_combinable(present(features))
        if isinstance(excitation, nn.Module):
            excitation = built(excitation, nodes)
        else:
            mask = None if mask is None else checked_mask(mask, excitation=excitation, mark_excitation=mark_excitation)
            excitation = Matrix(nodes, excitation, mask)
        per_pair = bool(per_pair) or (decay is not None and as_floats("decay", decay).ndim > 0)
        kernel = Geometric(decay, (nodes, nodes) * per_pair, 0.5)
        process = Process(nodes, as_baseline(baseline), excitation, kernel)
        super().__init__(process, GeometricEngine, bin_width, backend, batch_size)
        self.mask = mask
        self.per_pair = per_pair
        self.excitation = excitation.value if isinstance(excitation, Matrix) else excitation
        self.decay = kernel.decay
        self._has_marks_if_seen = marked is None
        if marked or has_marks:
            self._add_marks(mark_excitation, mark_probability)
        self._finish_counts(profile, overdispersion, transmission, fixed, dtype)

    def _add_marks(self, excitation: ArrayLike | None = None, probability: ArrayLike | None = None) -> None:
        process = self.process
        flags = Flags(self.num_nodes, getattr(process.excitation, "mask", None), excitation, probability)
        process.flags = flags.to(process.device, process.dtype)
        self.marked = True
        self.mark_excitation = flags.excitation
        self.mark_probability = flags.probability

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *arguments: Any) -> None:
        """A fit may have added parameters."""
        if f"{prefix}mark_probability.held" in state and not self.marked and self._has_marks_if_seen:
            self._add_marks()
        super()._load_from_state_dict(state, prefix, *arguments)

    def _observe(self, data: CountRecord) -> None:
        process = self.process
        if data.is_marked and self._has_marks_if_seen and not self.marked:
            self._add_marks()
        if data.is_marked and process.flags is not None:
            flagged = (data.values * data.columns["marks"])[data.cells.scored].sum()
            process.flags.observed_share = float(flagged / data.num_events)
        super()._observe(data)

    def _file_arguments(self) -> dict[str, object]:
        estimates = self.estimates()
        held = {name: estimates[name].astype(float) for name in estimates if name in ("profile", "mark_probability")}
        shape = {"num_nodes": self.num_nodes, "per_pair": self.per_pair, "marked": self.marked, "mask": self.mask}
        return shape | {"bin_width": self.bin_width, "profile": self.process.season} | held | self._optional_arguments()
