"""The compiled loop of the tiled method. Importing this module imports Numba."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from .._base.types import Array


def _compiled(function: Callable[..., None]) -> Any:
    options: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # nowhere to write the cache
        return numba.njit(**options)(function)


@_compiled
def _recur(table: Array, twice: Array, order: int) -> None:
    """Overwrite rows 1..order-1 of `table` with T_k(s) times its row 0; `twice` is 2s."""
    for n in range(len(twice)):
        table[1, n] = 0.5 * twice[n] * table[0, n]
    for k in range(2, order):
        new, last, before = table[k], table[k - 1], table[k - 2]
        for n in range(len(twice)):
            new[n] = twice[n] * last[n] - before[n]


@_compiled
def _flush(
    queue: Array, count: int, ndim: int, orders: Array, moments: Array, work: Array, out: Array
) -> None:
    """Add the first `count` points of one queue to its tile's `moments`.

    Overwrites `work`, (3, max order, depth), and `out`, (max order², ).
    """
    depth = work.shape[2]
    width = ndim + len(orders)
    left, right, twice = work[0], work[1], work[2]
    for n in range(count):
        twice[0, n] = queue[n * width]
        twice[1, n] = queue[n * width + ndim - 1]
        right[0, n] = 1.0
    _recur(right, twice[1], orders.max())
    start = 0
    for row in range(len(orders)):
        order = orders[row]
        for n in range(count):
            left[0, n] = queue[n * width + ndim + row]
        for n in range(count, depth):
            left[0, n] = 0.0
        lines = 1
        if ndim == 2:
            lines = order
            _recur(left, twice[0], order)
        np.dot(left[:lines], right[:order].T, out[: lines * order].reshape(lines, order))
        target = moments[start : start + lines * order]
        for k in range(lines * order):
            target[k] += out[k]
        start += lines * order


@_compiled
def push(
    first: Array,
    second: Array,
    values: Array,
    first_tiles: int,
    second_tiles: int,
    orders: Array,
    depth: int,
    queues: Array,
    waiting: Array,
    moments: Array,
    drain: bool,
) -> None:
    """Queue points by tile, and turn each full queue (each queue, if `drain`) into moments.

    first, second : (n,) coordinates in [0, 1]; `second_tiles` is 0 in one dimension
    values : (rows, n); orders : (rows,) Chebyshev terms per axis for each row
    queues : (tiles, ≥ depth × (ndim + rows)); waiting : (tiles,); both overwritten
    moments : (tiles, Σ orders^ndim), added to
    """
    ndim = 2 if second_tiles else 1
    width = ndim + len(orders)
    work = np.zeros((3, orders.max(), depth))
    out = np.empty(orders.max() ** 2)
    for n in range(len(first)):
        a = first[n] * first_tiles
        i = max(0, min(int(a), first_tiles - 1))
        tile, b = np.uint64(i), 4.0 * (a - i) - 2.0
        a = b
        if second_tiles:
            b = second[n] * second_tiles
            j = max(0, min(int(b), second_tiles - 1))
            tile, b = np.uint64(i * second_tiles + j), 4.0 * (b - j) - 2.0
        count = waiting[tile]
        slot = count * width
        queues[tile, np.uint64(slot)] = a
        queues[tile, np.uint64(slot + ndim - 1)] = b
        for row in range(len(orders)):
            queues[tile, np.uint64(slot + ndim + row)] = values[row, n]
        waiting[tile] = count + 1
        if count + 1 == depth:
            _flush(queues[tile], depth, ndim, orders, moments[tile], work, out)
            waiting[tile] = 0
    if drain:
        for index in range(len(waiting)):
            if waiting[index]:
                _flush(
                    queues[index], np.int64(waiting[index]), ndim, orders, moments[index], work, out
                )
                waiting[index] = 0
