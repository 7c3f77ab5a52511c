"""The earthquake model, after Ogata, "Statistical models for earthquake occurrences and residual analysis for point
processes", and "Space-time point-process models for earthquake occurrences".
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from ..data.argument_types import Length
from ..data.grid import as_length
from ..data.sequences import EventRecord
from ..engines.etas_space import QuakeEngine
from ..engines.etas_time import OmoriEngine
from ..parts.backgrounds import Smoothed, Uniform
from ..parts.baselines.base import Baseline, as_baseline
from ..parts.magnitudes import Magnitudes, Omori, Productivity
from ..parts.process import Process
from ..parts.quantity import natural
from ..parts.region import Region
from ..parts.spreads import PowerLaw
from ..support.arguments import as_number
from . import published
from .combinations import require_combinable
from .features import Feature, present
from .keywords import explaining_keywords
from .spatial import ModelInSpace

LAW = "b_value", "min_mark", "max_mark", "mark_step"


class ETAS(ModelInSpace):
    """rate(t) = baseline + Σ_{j: t_j < t} productivity · exp(mark_coefficient · (magnitude_j − mark_reference))
                                        · (t − t_j + offset)^−exponent · exp(−(t − t_j) / taper)

    The first five arguments are Ogata's mu, K, c, p and alpha. Magnitudes are `Events.marks`, and events before the
    window's start trigger but are not scored. With a `spread`, each term is multiplied by its density in space, and the
    baseline, which is still that of the whole region, by the background's.

    Args:
        mark_reference: it is held. If it is left out a fit makes it the least magnitude, unless productivity was given.
        taper: a starting value for a taper to learn. Without it there is none.
        spread: `ht.spreads.PowerLaw()`, for a model in space.
        region: a polygon's corners, or x min, x max, y min and y max. Events outside it trigger but are not scored, and
            each kernel is integrated over it alone. By default it is the box around the events, with `whole_plane`.
        background: `ht.backgrounds.Smoothed()`; uniform by default.
        lonlat: locations and the region are longitudes and latitudes, and distances are kilometres along the Earth.
        whole_plane: score every event and integrate kernels over the plane. The region then holds only the background.
        span: the time within which `spectral_radius` counts offspring. A fit makes it the data's length.
        b_value, min_mark, max_mark, mark_step: the law of simulated magnitudes. A fit takes them from the data, with a
            largest that is 1 above any seen.
    """

    per_pair = False

    @explaining_keywords
    def __init__(
        self,
        baseline: Baseline | ArrayLike | None = None,
        productivity: float | None = None,
        offset: float | None = None,
        exponent: float | None = None,
        mark_coefficient: float | None = None,
        *,
        mark_reference: float | None = None,
        taper: float | None = None,
        spread: PowerLaw | bool | None = None,
        region: ArrayLike | None = None,
        background: Smoothed | Uniform | None = None,
        fixed: Iterable[str] = (),
        lonlat: bool = False,
        whole_plane: bool | None = None,
        span: float | None = None,
        b_value: float | None = None,
        min_mark: float | None = None,
        max_mark: float | None = None,
        mark_step: float | None = None,
        num_nodes: int = 1,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        features = {
            Feature.ETAS: True,
            Feature.ETAS_IN_TIME: not spread,
            Feature.SEVERAL_NODES: num_nodes != 1,
            Feature.GEOGRAPHY: region is not None or background is not None or bool(lonlat),
            Feature.OTHER_BACKGROUND: not isinstance(background, Smoothed | Uniform | None),
        }
        require_combinable(present(features))
        kernel = Omori(offset, exponent, taper, span)
        excitation = Productivity(productivity, kernel)
        law = dict(zip(LAW, (b_value, min_mark, max_mark, mark_step), strict=True))
        magnitudes = Magnitudes(mark_coefficient, mark_reference, law)
        magnitudes.reference.given |= productivity is not None
        spread = _placed(spread, region, background, bool(lonlat), whole_plane)
        process = Process(1, as_baseline(baseline), excitation, kernel, magnitudes, spread)
        super().__init__(process, OmoriEngine if spread is None else QuakeEngine)
        self.baseline = process.baseline
        self.productivity = excitation.value
        self.offset = kernel.offset
        self.exponent = kernel.exponent
        self.taper = kernel.taper
        self._register_marks()
        self.spread = spread
        self.span = kernel.span
        for name, quantity in zip(LAW, magnitudes.of_law, strict=True):
            setattr(self, name, quantity)
        self._finish(fixed, dtype)
        self._placeholders = {name: total for name, total in self._placeholders.items() if name not in LAW}

    @classmethod
    def from_published(cls, form: str, **values: Any) -> "ETAS":
        """From a form's own symbols, with `m0` as the reference magnitude. Other arguments go to the constructor.

        - "ogata": mu, K, c, alpha and p.
        - "zhuang": mu, A, c, alpha, p, D, q and gamma, with a `region`. Its background is smoothed from the first
          catalog that the model is given.
        - "mizrahi": log10_mu, log10_k0, a, log10_c, omega, log10_tau, log10_d, gamma and rho, with a `region`
          in degrees.
        """
        return cls(**published.arguments_from(form, values))

    def published(self, form: str) -> dict[str, float]:
        """The parameters in the form of "ogata", "zhuang" or "mizrahi", under the names that `from_published` takes."""
        return published.symbols_of(form, self.estimates(), self.spread)

    @torch.no_grad()
    def branching_ratio(self, horizon: Length | None = None, max_mark: float | None = None) -> float:
        """An average event's direct offspring within `horizon`, if magnitudes follow the model's law up to `max_mark`.

        By default those are `span` and the model's own largest magnitude. Either may be infinite, and so may the ratio.
        """
        process = self.process
        assert isinstance(process.marks, Magnitudes)
        law = process.marks.law()
        if max_mark is not None:
            law = law._replace(largest=np.inf if max_mark == np.inf else as_number("max_mark", max_mark, law.least))
        mass = 1.0
        if horizon is not None and horizon == np.inf:
            mass = process.kernel.total_mass()
        elif horizon is not None:
            mass = float(process.kernel.on_arrays(process.kernel.cdf, [as_length("horizon", horizon, self._clock)])[0])
        least = float(process.excitation.matrix().sum()) * float(process.marks.weights_of(np.array([law.least]))[0])
        return least * mass * law.mean_growth(float(natural(process.marks.coefficient)))

    @property
    def region(self) -> np.ndarray | None:
        """The polygon's corners."""
        return None if self.spread is None or self.spread.region is None else self.spread.region.corners

    def _observe(self, data: EventRecord) -> None:
        super()._observe(data)
        if self.spread is not None:
            lowest = float(self.estimates()["min_mark"] - self.estimates()["mark_reference"])
            self.spread.observe(data.columns["locations"], data.timeline.watch.duration, lowest)
            if not len(self.engine.targets(data)):
                raise ValueError("no event in the window lies inside the region; check the order of the coordinates")

    def _file_arguments(self) -> dict[str, object]:
        arguments: dict[str, object] = {"baseline": self.baseline, "taper": None if self.taper is None else 1.0}
        spread = self.spread
        if spread is None:
            return arguments
        arguments |= {"spread": True, "region": self.region, "background": spread.smoothed}
        return arguments | {"lonlat": spread.lonlat, "whole_plane": not spread.is_bounded}


def _placed(
    spread: object, region: ArrayLike | None, background: object, lonlat: bool, whole_plane: bool | None
) -> PowerLaw | None:
    spread = PowerLaw() if spread is True else spread or None
    if spread is None:
        return None
    if not isinstance(spread, PowerLaw):
        raise TypeError(f"spread must be ht.spreads.PowerLaw(); got {type(spread).__name__}")
    region = background.region if region is None and isinstance(background, Uniform) else region
    spread.region = None if region is None else Region(region, lonlat)
    spread.has_own_region = region is not None
    spread.smoothed = background if isinstance(background, Smoothed) else None
    spread.lonlat = lonlat
    spread.is_bounded = region is not None if whole_plane is None else not whole_plane
    return spread
