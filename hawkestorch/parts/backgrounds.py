"""Where background events fall. Every density is constant on each pixel of a grid over its region and zero outside it,
so it is normalised exactly, and the likelihood, the simulator and the sampler all mean the same one.
"""

from collections.abc import Iterable

import numpy as np
import scipy
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from ..data.shard import DataScales
from ..support.arguments import as_count, as_floats, require
from .limits import Limits
from .part import Part, Sizes
from .quantity import Quantity
from .smoothed import Smoothed

__all__ = ["Mixture", "Raster", "Smoothed", "Uniform"]


def checked_region(region: ArrayLike) -> np.ndarray:
    box = as_floats("region", region).copy()
    if box.shape != (4,) or not (box[0] < box[1] and box[2] < box[3]):
        raise ValueError(f"region must be x min, x max, y min and y max, with some area; got {box.tolist()}")
    return box


def bounding_box(xs: np.ndarray, ys: np.ndarray) -> np.ndarray:
    if not (xs.size and xs.min() < xs.max() and ys.min() < ys.max()):
        raise ValueError("the locations cover no area to take a region from; give region")
    return np.array([xs.min(), xs.max(), ys.min(), ys.max()])


class Background(Part):
    grid_shape = 1, 1  # pixels in y and in x

    def __init__(self, region: ArrayLike | None) -> None:
        super().__init__()
        self.region = None if region is None else checked_region(region)

    def _masses(self) -> Tensor:
        """`[pixels]`, in float64, summing to 1."""
        raise NotImplementedError

    def start_from(self, summary: DataScales) -> None:
        """Set the parameters that were left out."""

    @property
    def box(self) -> np.ndarray:
        if self.region is None:
            raise ValueError("the background has no region yet; give region, or fit the model to take it from the data")
        return self.region

    @property
    def _pixel(self) -> np.ndarray:
        """Its width and height."""
        return np.diff(self.box)[::2] / self.grid_shape[::-1]

    def pixels_of(self, locations: np.ndarray) -> np.ndarray:
        """Each location's pixel; one past the last outside the region."""
        low = self.box[::2]
        high = self.box[1::2]
        x, y = np.clip((locations - low) / self._pixel, 0, np.array(self.grid_shape[::-1]) - 1).astype(np.int64).T
        return np.where(
            ((locations >= low) & (locations <= high)).all(1), y * self.grid_shape[1] + x, np.prod(self.grid_shape)
        )

    def densities(self) -> Tensor:
        """By pixel, with a last zero for the outside."""
        return nn.functional.pad(self._masses() / float(self._pixel.prod()), (0, 1))

    def _corners(self, pixels: np.ndarray) -> np.ndarray:
        return self.box[::2] + np.stack(np.divmod(pixels, self.grid_shape[1])[::-1], 1) * self._pixel

    def draw_locations(self, size: int, random: np.random.Generator) -> np.ndarray:
        masses = self._masses().detach().cpu().numpy()
        return self._corners(random.choice(len(masses), size, p=masses)) + random.random((size, 2)) * self._pixel

    def file_arguments(self) -> dict[str, object]:
        return {"region": self.region}


class Uniform(Background):
    """The same density all over `region`: x min, x max, y min and y max."""

    def __init__(self, region: ArrayLike | None = None) -> None:
        super().__init__(region)

    def _masses(self) -> Tensor:
        return torch.ones(1, dtype=torch.float64)


class Raster(Background):
    """A density in proportion to `values`, such as a map of population: `[y, x]`, with row 0 at the lowest y."""

    def __init__(self, values: ArrayLike, region: ArrayLike | None = None) -> None:
        super().__init__(region)
        self.values = as_floats("the raster's values", values).copy()
        require(self.values >= 0, "the raster's values must not be negative", self.values)
        if self.values.ndim != 2 or not self.values.any():
            raise ValueError(f"a raster must have shape [y, x], and not be all zero; got {list(self.values.shape)}")
        self.grid_shape = self.values.shape

    def _masses(self) -> Tensor:
        return torch.tensor(self.values.ravel() / self.values.sum())

    def file_arguments(self) -> dict[str, object]:
        return {"values": self.values, "region": self.region}


class Mixture(Background):
    """Σ_c weight_c · exp(−d_c² / (2 centre_variance_c) − d_road² / (2 road_variance)) / Z_c

    d_c is the distance to component c's nearest centre and d_road that to the nearest road, both from a pixel's middle.
    Z_c normalises each component over the region.

    Args:
        centres: an entry for each component: a point (x, y), or a list of points that share its weight and variance.
        roads: lines, each a list of points. Without them there is no `road_variance`.
        resolution: pixels along each side. Raise it if a road's spread is under a pixel.
        weight, centre_variance, road_variance: `[C]`, `[C]` and one number.
    """

    def __init__(
        self,
        centres: Iterable[ArrayLike],
        roads: Iterable[ArrayLike] | None = None,
        region: ArrayLike | None = None,
        *,
        resolution: int = 128,
        weight: ArrayLike | None = None,
        centre_variance: ArrayLike | None = None,
        road_variance: ArrayLike | None = None,
    ) -> None:
        super().__init__(region)
        self.centres = _point_lists("centres", centres)
        self.roads = [] if roads is None else _point_lists("roads", roads)
        self.grid_shape = (as_count("resolution", resolution, 1, 4096),) * 2
        size = len(self.centres)
        self.weight = Quantity("weight", "nonnegative", (size,), weight, 1 / size)
        if not self.weight().any():
            raise ValueError("weight must not be all zero")
        self.centre_variance = Quantity("centre_variance", "positive", (size,), centre_variance, 1.0)
        if self.roads:
            self.road_variance = Quantity("road_variance", "positive", (), road_variance, 1.0)
        elif road_variance is not None:
            raise ValueError("road_variance was given, but no roads")
        self._known: tuple[bytes, np.ndarray] = b"", np.zeros(0)

    def squared_distances(self) -> np.ndarray:
        """`[C + 1, pixels]` squared distances, the roads' last."""
        if self._known[0] != self.box.tobytes():
            middles = self._corners(np.arange(np.prod(self.grid_shape))) + self._pixel / 2
            distances = [scipy.spatial.KDTree(points).query(middles)[0] for points in self.centres]
            roads = [_along(line, self._pixel.min() / 16) for line in self.roads]
            distances.append(
                scipy.spatial.KDTree(np.concatenate(roads)).query(middles)[0] if roads else np.zeros(len(middles))
            )
            self._known = self.box.tobytes(), np.square(distances)
        return self._known[1]

    def _masses(self) -> Tensor:
        weight = self.weight().double()
        squares = weight.new_tensor(self.squared_distances())
        exponents = squares[:-1] / self.centre_variance().double()[:, None]
        if self.roads:
            exponents = exponents + squares[-1] / self.road_variance().double()
        return weight / weight.sum() @ (-exponents / 2).softmax(1)

    def _typical_variances(self) -> np.ndarray:
        """`[C + 1]`: broad enough that every pixel has some density."""
        return np.maximum(self.squared_distances().mean(1) / 4, self._pixel.prod())

    def start_from(self, summary: DataScales) -> None:
        self.weight.start(1 / len(self.centres))
        self.centre_variance.start(self._typical_variances()[:-1])
        if self.roads:
            self.road_variance.start(self._typical_variances()[-1])

    def step_sizes(self, summary: DataScales) -> Sizes:
        events = summary.exposure.sum() / 2
        sizes: Sizes = {self.weight: events, self.centre_variance: events / len(self.centres)}
        return sizes | ({self.road_variance: events} if self.roads else {})

    def parameter_limits(self, summary: DataScales) -> dict[Quantity, Limits]:
        """From a tenth of a pixel to ten times the region, in standard deviations."""
        widest = 100 * float(np.square(self._pixel * self.grid_shape).sum())
        advice = "The background shows no such spread; leave that centre or the roads out, or raise the resolution."
        limits = Limits(float(self._pixel.min()) ** 2 / 100, widest, advice, needs_links=False)
        return {self.centre_variance: limits} | ({self.road_variance: limits} if self.roads else {})

    def file_arguments(self) -> dict[str, object]:
        return {
            "centres": self.centres,
            "roads": self.roads or None,
            "region": self.region,
            "resolution": self.grid_shape[0],
        }


def _point_lists(name: str, lists: Iterable[ArrayLike]) -> list[np.ndarray]:
    arrays = [np.atleast_2d(as_floats(name, each)).copy() for each in lists]
    if not arrays or any(each.ndim != 2 or each.shape[1] != 2 or not len(each) for each in arrays):
        raise ValueError(f"{name} must be a list whose entries are points (x, y), or lists of them")
    return arrays


def _along(line: np.ndarray, step: float) -> np.ndarray:
    """A line's corners, and points at most `step` apart between them."""
    reached = np.concatenate([[0], np.cumsum(np.hypot(*np.diff(line, axis=0).T))])
    stops = np.union1d(reached, np.linspace(0, reached[-1], int(min(reached[-1] / step, 1e6)) + 2))
    return np.stack([np.interp(stops, reached, axis) for axis in line.T], 1)


def as_background(background: Background | ArrayLike | None, region: ArrayLike | None) -> Background:
    """From a model's or a sampler's two arguments."""
    if isinstance(background, Smoothed):
        raise ValueError("a Smoothed background is for ht.ETAS; this model takes a Raster or a Mixture")
    if not isinstance(background, Background):
        if background is not None and region is None:
            raise ValueError("a raster needs the region that it covers")
        return Uniform(region) if background is None else Raster(background, region)
    if region is not None:
        if background.region is not None and not np.array_equal(background.region, checked_region(region)):
            raise ValueError(f"region differs from the background's own, {background.region.tolist()}")
        background.region = checked_region(region)
    elif background.region is None and isinstance(background, Raster):
        raise ValueError("a raster needs the region that it covers")
    return background
