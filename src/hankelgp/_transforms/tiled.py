"""The sums through polynomial moments on small tiles, for N ≫ M in one and two dimensions.

On a small enough tile every function is a polynomial to rounding error. So the rows only
need their Chebyshev moments per tile, which are one small matrix product. At the end the
moments are contracted with each function's interpolation coefficients, axis by axis.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Self

import numpy as np
from scipy import fft

from .._base.checks import require_memory
from .._base.tensors import along
from .._base.threads import chunks, parallel_map
from .._base.types import Array
from .._bases.functions import Functions, Waves
from .requests import TILE_DEPTH, Request

_ERROR = 3.5e-14  # of one function on one axis, relative to its amplitude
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
        self.width = 4 * math.ceil((ndim + n_rows) / 4)  # of a point in a queue
        self.n_bytes = 8 * (self.n_moments + math.prod(self.tiles) * TILE_DEPTH * self.width)


def _contraction(functions: Functions, tiles: int, order: int) -> Callable[[Array], Array]:
    """The map from moments (tiles, order, ...) to sums of the functions, (..., count)."""
    if isinstance(functions, Waves) and tiles * order * functions.count > _DENSE_ENTRIES:
        return partial(_contract_by_fft, functions)
    matrix = _coefficients(functions, tiles, order).reshape(tiles * order, -1)
    return lambda m: (m.reshape(len(matrix), -1).T @ matrix).reshape(*m.shape[2:], -1)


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


def _aligned(shape: tuple[int, int]) -> Array:
    """Zeros that start on a cache line."""
    memory = np.zeros(math.prod(shape) + 8)
    return memory[-memory.ctypes.data // 8 % 8 :][: math.prod(shape)].reshape(shape)


class TiledSums:
    def __init__(self, requests: Sequence[Request]) -> None:
        self.requests, self.tiling = requests, Tiling(requests)
        require_memory(4 * self.tiling.n_bytes, "the tiles", 'use method="nufft"')
        tiles, orders = self.tiling.tiles, self.tiling.orders
        n_tiles, width = math.prod(tiles), self.tiling.width
        moments = _aligned((n_tiles, self.tiling.offsets[-1]))
        # The odd length keeps the heads of the queues from sharing a few cache sets.
        queues = _aligned((n_tiles, TILE_DEPTH * width + 8))
        work = _aligned((4, TILE_DEPTH * max(orders.max(), width) + 8))
        work[1, :TILE_DEPTH] = 1
        self.state = orders, queues, np.zeros(n_tiles, np.int32), moments, work
        self.shares = [moments]  # and those of other threads, once merged

    def add(self, coordinates: Sequence[Array], values: Array) -> None:
        from .tile_loop import push

        rows = map(np.ascontiguousarray, (coordinates[0], coordinates[-1], values))
        push(*rows, np.array(self.tiling.tiles), *self.state)

    def drain(self) -> None:
        """Empty the queues into the moments."""
        from .tile_loop import drain

        drain(len(self.tiling.tiles), *self.state)

    def merge(self, other: Self) -> None:
        self.shares += other.shares

    def finish(self) -> list[Array]:
        rows = {row: self._finish_row(row) for row in {r.row for r in self.requests}}
        return [rows[request.row].pop(0) for request in self.requests]

    def _finish_row(self, row: int) -> list[Array]:
        tiles, order = self.tiling.tiles, int(self.tiling.orders[row])
        own = slice(*self.tiling.offsets[row : row + 2])
        maps = [
            [_contraction(f, count, order) for f, count in zip(r.functions, tiles, strict=True)]
            for r in self.requests
            if r.row == row
        ]

        def gather(part: slice) -> Array:
            first, *rest = (share.reshape(*tiles, -1)[part, ..., own] for share in self.shares)
            return sum(rest, first)

        def strip(part: slice) -> list[Array]:
            """A few lines of tiles, small enough to stay in cache, along the second axis."""
            moments = gather(part).reshape(-1, tiles[1], order, order).transpose(1, 3, 0, 2).copy()
            return [second(moments) for _, second in maps]

        if len(tiles) == 1:
            return [only(gather(slice(None))) for (only,) in maps]
        length = max(2**17 // (tiles[1] * order**2), 1)
        strips = zip(*parallel_map(strip, chunks(tiles[0], length)), strict=True)
        return [first(np.concatenate(s)).T for (first, _), s in zip(maps, strips, strict=True)]
