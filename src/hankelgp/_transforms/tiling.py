"""Tiles on which functions are polynomials, for the tiled method.

On a small enough tile every function is a polynomial to rounding error. So the rows only
need their Chebyshev moments per tile, which are one small matrix product. At the end the
moments are contracted with each function's interpolation coefficients, axis by axis.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import fft

from .._base.tensors import along
from .._base.types import Array
from .._bases.functions import Functions, Waves
from .requests import Request

_ERROR = 3.5e-14  # of one function on one axis, relative to its amplitude
_MOST_TILES = (2048, 8192, 14_000)  # by dimension
_DENSE_ENTRIES = 2**20  # past this, contract with an FFT over the tiles


def _reach(order: int) -> float:
    """The largest a for which `order` Chebyshev terms give exp(ias) on [-1, 1].

    The first term left out is 2 J_order(a) ≤ 2 (a/2)^order / order!.
    """
    return 2 * math.exp((math.log(_ERROR / 2) + math.lgamma(order + 1)) / order)


def orders_beside(order: int) -> Array:
    """For waves, the terms needed on another axis beside each of `order` terms on one.

    A product of two small coefficients is below the error.
    """
    sizes = np.cumprod(np.r_[2, _reach(order) / 2 / np.arange(1, order)])
    needed = np.sum(np.outer(sizes, sizes) > _ERROR / 2, axis=1)
    return (needed + 3) // 4 * 4


def _nodes(order: int) -> tuple[Array, Array]:
    """Chebyshev nodes, and the matrix from values there to coefficients."""
    angles = np.pi * (np.arange(order) + 0.5) / order
    matrix = np.cos(np.outer(np.arange(order), angles)) * 2 / order
    matrix[0] /= 2
    return np.cos(angles), matrix


def _coefficients(functions: Functions, tiles: int, order: int) -> Array:
    """Each function's Chebyshev coefficients on each tile, (tiles, order, count)."""
    nodes, matrix = _nodes(order)
    t = (np.arange(tiles)[:, None] + (nodes + 1) / 2) / tiles
    return matrix @ functions.table(t.ravel()).T.reshape(tiles, order, -1)


def _tiles_needed(functions: Functions, order: int) -> int:
    if isinstance(functions, Waves):
        return math.ceil(functions.highest * functions.turn / 2 / _reach(order)) or 1
    for tiles in 2 ** np.arange(1, 11):
        sizes = np.abs(_coefficients(functions, int(tiles), order + 2))
        if (sizes[:, order:].max(axis=(0, 1)) <= _ERROR * sizes.max(axis=(0, 1))).all():
            return int(tiles)
    raise ValueError('method is "tiled", but this family is not smooth enough; use "direct".')


class Tiling:
    """The tiles per axis, and the Chebyshev terms that each row of values needs."""

    def __init__(self, requests: Sequence[Request]) -> None:
        ndim = len(requests[0].functions)
        if ndim > 3:
            raise ValueError(
                f'method is "tiled", which serves 1 to 3 axes, not {ndim}; use "auto".'
            )
        n_rows = 1 + max(request.row for request in requests)
        # A low order costs least per point, but needs more tiles than stay in cache.
        for order in (12, 16, 20, 24, 32, 48):
            needs = [[_tiles_needed(f, order) for f in r.functions] for r in requests]
            self.tiles = [int(count) for count in np.max(needs, axis=0)]
            if math.prod(self.tiles) <= _MOST_TILES[ndim - 1]:
                break
        self.orders = np.ones(n_rows, np.int64)
        for row, functions in requests:
            enough = (
                lower
                for lower in range(8, order, 4)
                if all(isinstance(f, Waves) for f in functions)
                and all(
                    _tiles_needed(f, lower) <= n for f, n in zip(functions, self.tiles, strict=True)
                )
            )
            self.orders[row] = max(self.orders[row], next(enough, order))
        self.offsets = np.r_[0, np.cumsum(self.orders**ndim)]
        self.n_moments = math.prod(self.tiles) * int(self.offsets[-1])
        self.width = 4 * math.ceil((ndim + n_rows) / 4)  # of a point in a queue
        # 128 is `tile_loop.DEPTH`, which cannot be imported without loading Numba.
        self.n_bytes = 8 * (self.n_moments + math.prod(self.tiles) * 128 * self.width)


def contraction(functions: Functions, tiles: int, order: int) -> Callable[[Array], Array]:
    """The map from moments (tiles, order, ...) to sums of the functions, (..., count)."""
    if isinstance(functions, Waves) and tiles * order * functions.count > _DENSE_ENTRIES:
        return partial(_contract_by_fft, functions)
    matrix = _coefficients(functions, tiles, order).reshape(tiles * order, -1)
    return lambda m: (matrix.T @ m.reshape(len(matrix), -1)).T.reshape(*m.shape[2:], -1)


def _contract_by_fft(functions: Waves, moments: Array) -> Array:
    tiles, order, *rest = moments.shape
    # exp(ihθ) on a tile is a phase times a shape that all tiles share: an FFT over tiles.
    period = round(2 * np.pi / functions.turn) * tiles
    harmonics = np.arange(-functions.highest, functions.highest + 1)
    nodes, matrix = _nodes(order)
    shapes = matrix @ np.exp(1j * np.pi / period * np.outer(nodes + 1, harmonics))
    modes = np.zeros((len(harmonics), math.prod(rest)), complex)
    for shape, slab in zip(shapes, moments.reshape(tiles, order, -1).swapaxes(0, 1), strict=True):
        modes += shape[:, None] * fft.ifft(slab, period, 0, "forward")[harmonics % period]
    sums = along(functions.expansion(functions.highest), modes, 0).T.reshape(*rest, -1)
    return sums.real if functions.real and not np.iscomplexobj(moments) else sums
