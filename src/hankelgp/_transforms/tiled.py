"""The sums through polynomial moments on small tiles, for N ≫ M in one and two dimensions.

On a small enough tile every function is a polynomial to rounding error. So the rows only
need their Chebyshev moments per tile, which are one small matrix product. At the end the
moments are contracted with each function's interpolation coefficients, axis by axis.
"""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np
from scipy import fft

from .._base.checks import require_memory
from .._base.tensors import along
from .._base.types import Array
from .._bases.functions import Functions, Waves
from .requests import Request

_ERROR = 2e-14  # of one function on one axis, relative to its amplitude
_DEPTH = 128  # points that wait in a tile's queue for their matrix product
_DENSE_ENTRIES = 2**20  # past this, contract with an FFT over the tiles


def _reach(order: int) -> float:
    """The largest a for which `order` Chebyshev terms give exp(ias) on [-1, 1].

    The first term left out is 2 J_order(a) ≤ 2 (a/2)^order / order!.
    """
    return 2 * math.exp((math.log(_ERROR / 2) + math.lgamma(order + 1)) / order)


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
    return matrix @ functions.values(t.ravel()).reshape(tiles, order, -1)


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
        if ndim > 2:
            raise ValueError(
                f'method is "tiled", which serves 1 or 2 axes, not {ndim}; use "auto".'
            )
        n_rows = 1 + max(request.row for request in requests)
        # A low order costs least per point, but needs more tiles than stay in cache.
        for order in (12, 16, 20, 24, 32, 48):
            needs = [[_tiles_needed(f, order) for f in r.functions] for r in requests]
            self.tiles = [int(count) for count in np.max(needs, axis=0)]
            if math.prod(self.tiles) <= (2048 if ndim == 1 else 8192):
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
        self.n_bytes = 8 * (self.n_moments + math.prod(self.tiles) * _DEPTH * (ndim + n_rows))


def _contract(functions: Functions, moments: Array) -> Array:
    """Moments (tiles, order, ...) to sums of the functions, (..., count)."""
    tiles, order, *rest = moments.shape
    if not isinstance(functions, Waves) or tiles * order * functions.count <= _DENSE_ENTRIES:
        matrix = _coefficients(functions, tiles, order).reshape(tiles * order, -1)
        return (moments.reshape(tiles * order, -1).T @ matrix).reshape(*rest, -1)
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


class TiledSums:
    def __init__(self, requests: Sequence[Request]) -> None:
        self.requests, self.tiling = requests, Tiling(requests)
        require_memory(4 * self.tiling.n_bytes, "the tiles", 'use method="nufft"')
        n_tiles, ndim = math.prod(self.tiling.tiles), len(self.tiling.tiles)
        self.moments = np.zeros((n_tiles, self.tiling.offsets[-1]))
        # The odd length keeps the heads of the queues from sharing a few cache sets.
        self.queues = np.empty((n_tiles, _DEPTH * (ndim + len(self.tiling.orders)) + 8))
        self.waiting = np.zeros(n_tiles, np.int32)

    def add(self, coordinates: Sequence[Array], values: Array, drain: bool = False) -> None:
        from .tile_loop import push

        tiles = self.tiling.tiles
        push(
            np.ascontiguousarray(coordinates[0]),
            np.ascontiguousarray(coordinates[-1]),
            np.ascontiguousarray(values),
            tiles[0],
            tiles[1] if len(tiles) == 2 else 0,
            self.tiling.orders,
            _DEPTH,
            self.queues,
            self.waiting,
            self.moments,
            drain,
        )

    def drain(self) -> None:
        """Empty the queues into the moments."""
        self.add([np.empty(0)], np.empty((len(self.tiling.orders), 0)), drain=True)

    def merge(self, other: Self) -> None:
        self.moments += other.moments

    def finish(self) -> list[Array]:
        tiles, offsets = self.tiling.tiles, self.tiling.offsets
        results = []
        for row, functions in self.requests:
            sums = self.moments[:, offsets[row] : offsets[row + 1]]
            sums = sums.reshape(*tiles, *[self.tiling.orders[row]] * len(tiles))
            if len(tiles) == 2:
                sums = sums.swapaxes(1, 2)
            for f in functions:
                sums = _contract(f, sums)
            results.append(sums)
        return results
