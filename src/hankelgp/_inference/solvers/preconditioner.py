"""An additive Schwarz preconditioner for A, built from the summary alone.

It sums exact solves on subspaces: the strongest few functions, and overlapping windows of the
nodal basis at several resolutions. A window sees exactly where its data lies, so the sum copes
with survey lines and holes, which defeat anything diagonal in frequency.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ..._base.linalg import inverse_root
from ..._base.threads import chunks, parallel_map
from ..._base.types import Array
from ..system import System
from .windows import COARSE_SIZE, Windows, level_shapes

#: By dimension: a window's nodes per axis, and the step between windows.
_WINDOWS = {1: (48, 32), 2: (12, 8), 3: (6, 4), 4: (4, 3)}


def bytes_per_function(ndim: int) -> float:
    edge, step = _WINDOWS.get(ndim, (1, 1))
    return 4.4 * (edge**2 / step) ** ndim


class Coarse:
    """The exact inverse of A on the functions of largest prior variance."""

    def __init__(self, system: System, root: Array, size: int = COARSE_SIZE) -> None:
        self.keep = np.sort(np.argsort(-root, kind="stable")[:size])
        scale = root[self.keep]
        matrix = system.precision._submatrix(self.keep) * scale * scale[:, None]
        self.factor = inverse_root(matrix + np.eye(len(matrix)))

    def solve(self, vectors: Array) -> Array:
        """Rows (k, M) to the solution on `keep`."""
        return vectors[:, self.keep] @ self.factor.T @ self.factor


class _Level:
    """The windows of one resolution, with their factors stored."""

    def __init__(self, windows: Windows) -> None:
        self.windows, self.members = windows, windows.members
        self.factors = np.empty((*self.members.shape, self.members.shape[1]), np.float32)
        windows.factorize(self.factors.__setitem__)
        size = self.members.size
        entries = np.ones(size, np.float32), self.members.ravel(), np.arange(size + 1)
        self.scatter = sparse.csr_array(entries, shape=(size, math.prod(windows.shape))).T

    def add_local(self, local: Array, result: Array) -> None:
        self.windows.add_from_nodes(self.scatter @ local.reshape(self.members.size, -1), result)

    def add_solutions(self, vectors: Array, result: Array) -> None:
        values, entries = self.windows.to_nodes(vectors), self.factors[0].size
        local = np.empty((*self.members.shape, len(vectors)), np.float32)

        def work(share: slice) -> None:
            # A few at a time, so that each factor is still in cache for its second use.
            for some in chunks(share.stop, 2**18 // entries, share.start):
                factors = self.factors[some]
                np.matmul(
                    factors.swapaxes(1, 2), factors @ values[self.members[some]], out=local[some]
                )

        parallel_map(work, chunks(len(local), max(len(local) // 8 + 1, 2**22 // entries)))
        self.add_local(local, result)


class Preconditioner:
    """C ≈ A⁻¹ for one D. Bases other than sines have a diagonal in place of the windows."""

    def __init__(self, system: System, root: Array) -> None:
        self.coarse = Coarse(system, root)
        self.levels = [
            _Level(Windows(system, root, shape, *_WINDOWS[len(shape)], floor=0.03))
            for shape in level_shapes(system)
        ]
        self.diagonal = 1 / (1 + root**2 * system.diagonal)

    def __call__(self, vectors: Array) -> Array:
        # To unit size, for single precision.
        sizes = np.abs(vectors).max(axis=1, keepdims=True) + 1e-300
        vectors = vectors / sizes
        result = np.zeros_like(vectors) if self.levels else vectors * self.diagonal
        result[:, self.coarse.keep] = self.coarse.solve(vectors)
        for level in self.levels:
            level.add_solutions(vectors, result)
        result *= sizes
        return result

    def sample(self, generators: Sequence[np.random.Generator]) -> Array:
        """A draw from N(0, C) for each generator."""

        def normal(like: Array, dtype: Any = np.float64) -> Array:
            return np.stack(
                [generator.standard_normal(like.shape, dtype) for generator in generators]
            )

        result = np.zeros((len(generators), len(self.diagonal)))
        if not self.levels:
            result += normal(self.diagonal) * np.sqrt(self.diagonal)
        result[:, self.coarse.keep] = normal(self.coarse.keep) @ self.coarse.factor
        for level in self.levels:
            noise = np.ascontiguousarray(np.moveaxis(normal(level.members, np.float32), 0, -1))
            level.add_local(level.factors.swapaxes(1, 2) @ noise, result)
        return result
