"""The inverse of the observed information, which is never formed as a whole."""

from collections.abc import Iterator

import numpy as np

from ..optimization.information import Blocks

_FLAT = 1e-6  # an eigenvalue of the unit-diagonal information below this is a direction the data says nothing about
_INVOLVED = 1e-4  # the squared weight in such a direction that leaves a parameter unidentified


class Covariance:
    """Of the estimates: each target's own given the shared ones, and the shared ones by Schur's complement."""

    def __init__(self, information: Blocks) -> None:
        self.members, blocks, self.shared, columns = information
        self.inverses = [_invert(block, block.diagonal()) for block in blocks]
        self.leans = [each[0] @ columns[own] for own, each in zip(self.members, self.inverses, strict=True)]
        explained = sum(columns[own].T @ lean for own, lean in zip(self.members, self.leans, strict=True))
        self.common = _invert(columns[self.shared] - explained, columns[self.shared].diagonal())

    def blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Indices, covariance and which are identified: for each target, then for the shared parameters."""
        common, common_flat, common_scale = self.common

        def identified(flat: np.ndarray, scale: np.ndarray) -> np.ndarray:
            return np.square(flat * scale[:, None]).sum(1) < _INVOLVED

        for own, (inverse, flat, scale), lean in zip(self.members, self.inverses, self.leans, strict=True):
            yield own, inverse + lean @ common @ lean.T, identified(np.hstack([flat, lean @ common_flat]), scale)
        yield self.shared, common, identified(common_flat, common_scale)

    def errors_of(self, slopes: np.ndarray) -> np.ndarray:
        """`[F]` standard errors of functions with these `[parameters, F]` slopes; NaN for one that is unidentified."""
        own_slopes = [slopes[own] for own in self.members]
        left_over = slopes[self.shared] - sum(lean.T @ each for lean, each in zip(self.leans, own_slopes, strict=True))
        variance, in_flat, whole = np.zeros((3, slopes.shape[1]))
        for each, (inverse, flat, scale) in zip([*own_slopes, left_over], [*self.inverses, self.common], strict=True):
            variance += (each * (inverse @ each)).sum(0)
            in_flat += np.square(flat.T @ each).sum(0)
            whole += np.square(each / scale[:, None]).sum(0)
        return np.where(in_flat <= _INVOLVED * whole, np.sqrt(variance.clip(0)), np.nan)


def _invert(matrix: np.ndarray, diagonal: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A pseudo-inverse, the flat directions as columns, and the scale that gives the matrix a unit diagonal."""
    scale = np.sqrt(np.where(np.isfinite(diagonal) & (diagonal > 0), diagonal, 1))
    scaled = (matrix + matrix.T) / 2 / scale / scale[:, None]
    is_known = np.isfinite(scaled).all(1)  # a parameter whose curvature overflowed counts as flat
    values, vectors = np.linalg.eigh(np.where(is_known & is_known[:, None], scaled, 0))
    firm = values > _FLAT
    vectors = vectors / scale[:, None]
    return (vectors[:, firm] / values[firm]) @ vectors[:, firm].T, vectors[:, ~firm], scale
