"""From the moments of tiles to the sums of the functions, axis by axis from the last."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from scipy import fft

from .._base.tensors import along
from .._base.types import Array
from .._bases.functions import Functions, Waves
from .requests import Request
from .tile_basis import LANES, coefficients, interpolation, wave_shapes
from .tiling import Tiling, by_fft

Map = Callable[[Array], Array]
LeadingMap = Callable[[Array, int], Array]
_SIGNS = (-1.0) ** np.arange(LANES)[:, None]  # of the terms, in a mirror


def _through_fft(
    functions: Waves, tiles: int, nodes: Array, matrix: Array, moments: Array, first: int = 0
) -> Array:
    """As `_leading_map`, where a table of coefficients would be too large."""
    a, _, _, b = moments.shape
    harmonics = np.arange(-functions.highest, functions.highest + 1)
    period, shapes = wave_shapes(harmonics, functions.turn, tiles, nodes, matrix)
    shapes *= np.exp(2j * np.pi / period * (harmonics * first % period))
    modes = np.zeros((a, len(harmonics), b), complex)
    for term, shape in enumerate(shapes):
        phases = fft.ifft(moments[:, :, term], period, 1, "forward")
        modes += shape[:, None] * phases[:, harmonics % period]
    sums = along(functions.expansion(functions.highest), modes, 1)
    return sums.real if functions.real and not np.iscomplexobj(moments) else sums


def _leading_map(functions: Functions, tiles: int, order: int) -> LeadingMap:
    """Moments (a, some tiles, order, b) and the number of their first tile, to (a, count, b)."""
    if isinstance(functions, Waves) and by_fft(functions, tiles, order):
        return partial(_through_fft, functions, tiles, *interpolation(order))
    table = coefficients(functions, tiles, *interpolation(order))

    def contract(moments: Array, first: int) -> Array:
        matrix = table[first : first + moments.shape[1]].reshape(-1, functions.count)
        return matrix.T @ moments.reshape(len(moments), len(matrix), -1)

    return contract


def _folded_map(table: Array, amplitudes: Array) -> Map:
    """(a, tiles, 8), as `tile_loop.fold` leaves them, to (a, count), for coefficients
    (tiles, 8, count).

    A function that is even or odd about the middle of the axis needs only one half of the tiles.
    """
    half, parts = len(table) // 2, table.view(float)
    near, far = parts[:half], parts[: half - 1 : -1] * _SIGNS
    halves = []
    for tiles, twice in [
        (slice(half), near + far),
        (slice(half, None), (far - near)[::-1] * _SIGNS),
    ]:
        matrix = twice.reshape(half * LANES, -1)
        used = np.flatnonzero(
            np.maximum(matrix.max(axis=0), -matrix.min(axis=0)) > 4e-15 * amplitudes
        )
        halves.append((tiles, used, matrix.T[used] / 2))

    def contract(moments: Array) -> Array:
        sums = np.zeros((parts.shape[2], len(moments)))
        for tiles, used, matrix in halves:
            sums[used] += matrix @ moments[:, tiles].reshape(len(moments), -1).T
        return sums.T.copy().view(table.dtype) if np.iscomplexobj(table) else sums.T

    return contract


def _last_maps(functions: Functions, tiles: int, order: int, folded: bool) -> list[Map]:
    """For each m, (a, tiles, 8) to (a, count)."""
    nodes, matrix = interpolation(order, products=True)
    if isinstance(functions, Waves) and not folded:
        transform = partial(_through_fft, functions, tiles, nodes)

        def contract(rows: Array, moments: Array) -> Array:
            return transform(rows, moments[..., None])

        return [partial(contract, rows) for rows in np.split(matrix, order // LANES)]
    table = coefficients(functions, tiles, nodes, matrix)
    amplitudes = np.abs(table[:, :2]).max(axis=(0, 1)).repeat(1 if functions.real else 2)
    return [_folded_map(block, amplitudes) for block in np.split(table, order // LANES, axis=1)]


class Contraction:
    """The steps for one request. Axes that the tiling lacks count as having one tile and term."""

    def __init__(
        self, tiling: Tiling, request: Request, leading: list[LeadingMap], last: list[Map]
    ) -> None:
        self.leading, self.last = leading, last
        self.tiles, self.count = tiling.tiles, request.shape[-1]
        self.orders = [1, 1, *tiling.orders[:-1]][-2:]
        self.dtype = float if request.functions[-1].real else complex
        start = sum(int(steps.sum()) for row, steps in tiling.stairs.items() if row < request.row)
        self.blocks = []
        for steps in tiling.stairs[request.row]:
            i, j = np.nonzero(np.arange(self.orders[1]) < steps[:, None])
            self.blocks.append((slice(start, start + len(i)), i, j))
            start += len(i)

    def of_lines(self, moments: Array) -> Array:
        """(slots, lines × tiles, 8) to (i, lines, j, count)."""
        lines = moments.shape[1] // self.tiles[-1]
        sums = np.zeros((self.orders[0], lines, self.orders[1], self.count), self.dtype)
        for contract, (slots, i, j) in zip(self.last, self.blocks, strict=True):
            if len(i):
                part = contract(moments[slots].reshape(len(i) * lines, -1, LANES))
                sums[i, :, j] += part.reshape(len(i), lines, -1)
        return sums

    def of_plane(self, lines: Array, first: int) -> Array:
        """(i, lines from `first` on, j, count) to (i, counts). Lines past the last are padding."""
        if not self.leading:
            return lines
        return self.leading[-1](lines[:, : self.tiles[-2] - first], first).reshape(len(lines), -1)

    def of_all(self, planes: list[Array]) -> Array:
        """The planes, or the parts of the only one, to the sums."""
        if len(self.leading) > 1:
            return self.leading[0](np.array(planes)[None], 0)
        return np.sum(planes, axis=0)


def contractions(tiling: Tiling) -> list[Contraction]:
    """One for each request. Those with the same functions share their tables."""
    leading_map, last_maps, result = cache(_leading_map), cache(_last_maps), []
    for request in tiling.requests:
        *axes, last = zip(request.functions, tiling.tiles, tiling.orders, strict=True)
        leading = [leading_map(*axis) for axis in axes]
        result.append(Contraction(tiling, request, leading, last_maps(*last, tiling.folded)))
    return result
