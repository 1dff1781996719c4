"""Dense linear algebra on stacks of matrices, which runs without the GIL."""

import numpy as np

from .types import Array


def _invert_lower(lower: Array) -> None:
    size = lower.shape[-1]
    if size <= 12:
        lower[...] = np.tril(np.linalg.inv(lower))
        return
    half = size // 2
    first, second = lower[..., :half, :half], lower[..., half:, half:]
    _invert_lower(first)
    _invert_lower(second)
    lower[..., half:, :half] = -second @ (lower[..., half:, :half] @ first)


def inverse_root(matrices: Array) -> Array:
    """The lower triangular G with GᵀG = matrix⁻¹, for each positive definite matrix."""
    lower = np.linalg.cholesky(matrices)
    _invert_lower(lower)
    return lower
