"""The sums through polynomial moments on small tiles, for N ≫ M.

Rows are taken in batches. First the threads read pieces of a batch, and sort each by group of
tiles. Then they take groups, sort each by tile and add its moments. So all threads share one array
of moments, and the result does not depend on how many there are.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from .._base.checks import require_memory
from .._base.threads import Helpers, chunks, parallel_map, single_threaded
from .._base.types import Array
from .requests import PIECE, Reader, Request
from .tile_basis import LANES
from .tile_contraction import Contraction, contractions
from .tiling import best_tiling


_BANDS = 4


def _aligned(*shape: int) -> Array:
    """Zeros that start on a cache line."""
    memory = np.zeros(math.prod(shape) + LANES)
    return memory[-memory.ctypes.data // 8 % LANES :][: math.prod(shape)].reshape(shape)


class TiledSums:
    """Unless `weighted`, row 0 of the values is known to be ones."""

    def __init__(
        self, requests: Sequence[Request], n_expected: int, helpers: Helpers, weighted: bool
    ) -> None:
        self.requests, self.tiling = requests, best_tiling(requests, n_expected)
        tiling, tiles = self.tiling, self.tiling.tiles
        plane = 8 * math.prod(tiling.orders[:-1]) * max(tiles) * max(requests[0].shape) ** 2
        require_memory(
            2 * tiling.n_bytes if tiling.resident else 4 * plane, "the tiles", 'use method="nufft"'
        )
        self.span = tiles[-1] if len(tiles) > 1 else math.isqrt(tiles[0])
        self.n_groups = -(-math.prod(tiles) // self.span)
        self.first_row, panels = int(not weighted), tiling.panels()
        panels[:, 0] += weighted
        self.plan = self.span, np.array(tiles), np.array(tiling.orders), panels
        self.totals = [request.zeros() for request in requests]
        # A band of lines is contracted by one thread: a plane, or a part of the only one.
        lines = [1, -(-tiles[0] // _BANDS), *tiles[1:]][len(tiles) - 1]
        n_bands = -(-math.prod(tiles[:-1]) // lines) * tiling.resident
        self.moments = _aligned(n_bands, tiling.n_slots, lines * tiles[-1], LANES)
        width = len(tiles) + max(tiling.stairs) + weighted
        shape = width, min(max(n_expected, PIECE), tiling.batch)
        # One batch is filled while the helpers work on the other.
        self.points, self.spare = np.empty(shape), np.empty(shape if tiling.resident else 0)
        self.starts: list[Array] = []  # of the groups in each piece that waits in `points`
        self.n_waiting, self.helpers = 0, helpers
        self.complete: Callable[[], None] = lambda: None
        # The helpers have nothing else to do until the first batch is read.
        self.prepared = helpers.submit(self._prepare)

    def _prepare(self) -> list[Contraction]:
        self.moments.reshape(-1)[::512] = 0  # has the system provide the pages
        return contractions(self.tiling)

    def add(self, n: int, read: Reader) -> None:
        done, capacity = 0, self.points.shape[1]
        while done < n:
            more = min(n - done, capacity - self.n_waiting)
            with single_threaded():
                for piece in chunks(done + more, PIECE, done):
                    self._sort(*read(piece))
            done += more
            if self.n_waiting == capacity:
                self._add_waiting()

    def _sort(self, coordinates: Sequence[Array], values: Array) -> None:
        from .tile_loop import sort_piece

        axes = tuple(np.ascontiguousarray(t) for t in (*coordinates,) * 3)[:3]
        values = np.ascontiguousarray(values[self.first_row :])
        starts = np.empty(self.n_groups + 2, np.uint32)
        sort_piece(axes, values, self.plan[1], self.span, self.points, self.n_waiting, starts)
        self.starts.append(starts)
        self.n_waiting += values.shape[1]

    def _add_waiting(self) -> None:
        from .tile_loop import add_groups

        add = partial(add_groups, self.points, np.array(self.starts), *self.plan)
        self.starts, self.n_waiting, tiles = [], 0, self.tiling.tiles
        self.contractions = self.prepared()

        def plane(number: int) -> list[Array]:
            moments, lines = _aligned(1, self.tiling.n_slots, self.span, LANES), []
            for line in range(number * tiles[1], (number + 1) * tiles[1]):
                moments[:] = 0
                add(moments, np.array([line, line, line + 1]))
                lines.append(self._of_band(moments[0]))
            return self._of_plane(lines, 0)

        if self.tiling.resident:
            self.complete()
            groups = np.array([0, 0, self.n_groups])
            self.complete = self.helpers.begin(partial(add, self.moments, groups))
            self.points, self.spare = self.spare, self.points
        else:
            self._add_planes(parallel_map(plane, range(tiles[0])))

    def _of_band(self, moments: Array) -> list[Array]:
        from .tile_loop import fold

        if self.tiling.folded:
            fold(moments.reshape(-1, self.tiling.tiles[-1] * LANES))
        return [c.of_lines(moments) for c in self.contractions]

    def _of_plane(self, bands: list[list[Array]], first: int) -> list[Array]:
        parts = zip(self.contractions, zip(*bands, strict=True), strict=True)
        return [c.of_plane(np.concatenate(part, axis=1), first) for c, part in parts]

    def _add_planes(self, planes: list[list[Array]]) -> None:
        for index, (c, total) in enumerate(zip(self.contractions, self.totals, strict=True)):
            total += c.of_all([plane[index] for plane in planes]).reshape(total.shape)

    def finish(self) -> list[Array]:
        def band(number: int) -> list[Array]:
            first = number * self.moments.shape[2] // self.span if len(tiles) == 2 else 0
            return self._of_plane([self._of_band(self.moments[number])], first)

        tiles = self.tiling.tiles
        if self.n_waiting:
            self._add_waiting()
        self.contractions = self.prepared()
        self.complete()
        if self.tiling.resident:
            self._add_planes(parallel_map(band, range(len(self.moments))))
        return self.totals
