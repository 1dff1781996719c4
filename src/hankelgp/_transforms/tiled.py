"""The sums through polynomial moments on small tiles, for N ≫ M."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from .._base.checks import require_memory
from .._base.threads import chunks, parallel_map
from .._base.types import Array
from .._bases.functions import Waves
from .requests import Request, RunningSums
from .tiling import Tiling, contraction, orders_beside

#: In three dimensions, the rows that one thread sorts at a time.
SORTED_ROWS = 2**21


def _aligned(shape: tuple[int, int]) -> Array:
    """Zeros that start on a cache line."""
    memory = np.zeros(math.prod(shape) + 8)
    return memory[-memory.ctypes.data // 8 % 8 :][: math.prod(shape)].reshape(shape)


class QueuedTiles:
    """One or two axes. Points queue by tile, and the moments are contracted once, at the end."""

    def __init__(self, requests: Sequence[Request]) -> None:
        from .tile_loop import DEPTH

        self.requests, self.tiling = requests, Tiling(requests)
        require_memory(4 * self.tiling.n_bytes, "the tiles", 'use method="nufft"')
        tiles, orders = self.tiling.tiles, self.tiling.orders
        n_tiles, width = math.prod(tiles), self.tiling.width
        moments = _aligned((n_tiles, self.tiling.offsets[-1]))
        # The odd length keeps the heads of the queues from sharing a few cache sets.
        queues = _aligned((n_tiles, DEPTH * width + 8))
        work = _aligned((4, DEPTH * max(orders.max(), width) + 8))
        work[1, :DEPTH] = 1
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
            [contraction(f, count, order) for f, count in zip(r.functions, tiles, strict=True)]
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


class SortedTiles(RunningSums):
    """Three axes, whose moments are too many to keep. A batch is sorted by tile, and each line of
    tiles is contracted as soon as it is done."""

    def __init__(self, requests: Sequence[Request]) -> None:
        self.requests, self.tiling = requests, Tiling(requests)
        tiles, orders = self.tiling.tiles, self.tiling.orders
        size = 8 * max(tiles) * orders.max() * max(orders.max(), *requests[0].shape) ** 2
        require_memory(4 * size, "the tiles", 'use method="nufft"')
        self.totals = [np.zeros(r.shape, float if r.real else complex) for r in requests]
        self.points = np.empty((0, 3 + len(orders)))

    def add(self, coordinates: Sequence[Array], values: Array) -> None:
        from .tile_loop import sort_by_tile

        if len(self.points) < values.shape[1]:
            self.points = np.empty((values.shape[1], self.points.shape[1]))
        shape, values = np.array(self.tiling.tiles), np.ascontiguousarray(values)
        starts = sort_by_tile(np.array(coordinates), values, shape, self.points)
        for row in {request.row for request in self.requests}:
            self._add_row(row, starts)

    def _add_row(self, row: int, starts: Array) -> None:
        from .tile_loop import DEPTH, line_moments

        tiles, order = self.tiling.tiles, int(self.tiling.orders[row])
        own = {index: r.functions for index, r in enumerate(self.requests) if r.row == row}
        maps = [[contraction(f[d], tiles[d], order) for f in own.values()] for d in range(3)]
        waves = all(isinstance(f, Waves) for functions in own.values() for f in functions)
        orders = orders_beside(order) if waves else np.full(order, order)
        moments, work = np.empty((tiles[2], *[order] * 3)), _aligned((7, DEPTH * order + 8))

        def sums(d: int, number: int) -> list[Array]:
            """Over the axes from d on, at one tile of those before."""
            first = number * tiles[d]
            if d == 2:
                line_moments(self.points, starts[first:], row, orders, moments, work)
                return [contract(moments) for contract in maps[d]]
            parts = zip(*(sums(d + 1, first + tile) for tile in range(tiles[d])), strict=True)
            return [contract(np.array(p)) for contract, p in zip(maps[d], parts, strict=True)]

        for index, total in zip(own, sums(0, 0), strict=True):
            self.totals[index] += total.T


def tiled_sums(requests: Sequence[Request]) -> QueuedTiles | SortedTiles:
    return (SortedTiles if len(requests[0].functions) > 2 else QueuedTiles)(requests)
