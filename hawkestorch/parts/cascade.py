"""Linear algebra on the branching matrix, which a low-rank model never has to form."""

from typing import NamedTuple

import numpy as np
import scipy

from ..support.memory import require_memory


class Branching(NamedTuple):
    """B = left @ right.T, or `left` itself: each source's expected direct offspring, `[target, source]`."""

    left: np.ndarray
    right: np.ndarray | None

    def _core(self) -> np.ndarray:
        """A small matrix with the same non-zero eigenvalues."""
        return self.left if self.right is None else self.right.T @ self.left

    def block(self, targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
        return self.left[np.ix_(targets, sources)] if self.right is None else self.left[targets] @ self.right[sources].T

    def dense(self) -> np.ndarray:
        require_memory("the whole matrix", 4 * 8 * len(self.left) ** 2, "work with the low-rank factors instead")
        return self.left if self.right is None else self.left @ self.right.T

    def spectral_radius(self) -> float:
        core = self._core()
        if len(core) <= 200:
            return _radius(core)
        # Arnoldi iteration is reliable on an irreducible matrix, so take the strongly connected parts one by one.
        count, part = scipy.sparse.csgraph.connected_components(scipy.sparse.csr_array(core), connection="strong")
        return max(_radius(core[np.ix_(part == index, part == index)]) for index in range(count))

    def require_stable(self, question: str) -> None:
        if (radius := self.spectral_radius()) >= 1:
            raise ValueError(
                f"the model is explosive (spectral radius {radius:.3f}, not below 1), so it has no {question}"
            )

    def with_descendants(self, events: np.ndarray, question: str) -> np.ndarray:
        """(I − B)⁻¹ events: the events together with all their descendants."""
        self.require_stable(question)
        system = np.eye(len(self._core())) - self._core()
        if self.right is None:
            return np.linalg.solve(system, events)
        return events + self.left @ np.linalg.solve(system, self.right.T @ events)


def _radius(matrix: np.ndarray) -> float:
    if len(matrix) > 200:
        try:
            return float(
                np.abs(scipy.sparse.linalg.eigs(matrix, 1, which="LR", v0=np.ones(len(matrix)), maxiter=300)[0]).max()
            )
        except scipy.sparse.linalg.ArpackError:
            pass
    return float(np.abs(np.linalg.eigvals(matrix)).max())
