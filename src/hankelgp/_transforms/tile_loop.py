"""The compiled loop of the tiled method. Importing this module imports Numba."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from .._base.types import Array

#: Points that wait in a tile's queue for their matrix product. The compiler takes it as a
#: constant, and can then see that the rows of a table do not overlap.
DEPTH = 128
_BATCH = 456  # not a power of two, whose rows would share cache sets


def _compiled(function: Callable[..., Any]) -> Any:
    options: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # nowhere to write the cache
        return numba.njit(**options)(function)


@intrinsic
def _prefetch(_context: Any, array: Any, index: Any) -> Any:
    """Start loading `array.flat[index]` into the second-level cache, for writing."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(8).as_pointer())
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, word(1), word(2), word(1)])
        return context.get_dummy_value()

    return numba.void(array, numba.intp), generate


@_compiled
def _recur(table: Array, twice: Array, order: int) -> None:
    """Overwrite rows 1..order-1 of the flat `table` with T_k(s) times its row 0.

    `twice` is 2s, and `order` a multiple of 4.
    """
    for n in range(DEPTH):
        x, a = twice[n], table[n]
        b = 0.5 * x * a
        c = x * b - a
        table[n + DEPTH], table[n + 2 * DEPTH], table[n + 3 * DEPTH] = b, c, x * c - b
    for k in range(2, order - 2, 4):
        rows = table[k * DEPTH :]
        for n in range(DEPTH):
            x, last = twice[n], rows[n + DEPTH]
            a = x * last - rows[n]
            b = x * a - last
            c = x * b - a
            rows[n + 2 * DEPTH], rows[n + 3 * DEPTH] = a, b
            rows[n + 4 * DEPTH], rows[n + 5 * DEPTH] = c, x * c - b


@_compiled
def _flush(queue: Array, ndim: int, orders: Array, moments: Array, work: Array) -> None:
    """Add the points of a full queue to its tile's `moments`. Overwrites `work`."""
    left, right, columns, out = work[0], work[1], work[2], work[3]
    for group in range((ndim + len(orders) + 3) // 4):
        target, source = columns[4 * DEPTH * group :], queue[4 * DEPTH * group :]
        for n in range(DEPTH):
            for k in range(4):
                target[k * DEPTH + n] = source[4 * n + k]
    _recur(right, columns[(ndim - 1) * DEPTH :], orders.max())
    start = 0
    for row, order in enumerate(orders):
        values = columns[(ndim + row) * DEPTH :]
        lines, table = 1, values
        if ndim == 2:
            for n in range(DEPTH):
                left[n] = values[n]
            lines, table = order, left
            _recur(left, columns, order)
        np.dot(
            table[: lines * DEPTH].reshape(lines, DEPTH),
            right[: order * DEPTH].reshape(order, DEPTH).T,
            out[: lines * order].reshape(lines, order),
        )
        target = moments[start:]
        for k in range(lines * order):
            target[k] += out[k]
        start += lines * order


@_compiled
def _locate(t: Array, count: int, tiles: Array, twice: Array) -> None:
    """Append an axis of `count` tiles to the numbers `tiles`, and give 2s within each."""
    for n in range(len(tiles)):
        position = t[n] * count
        index = max(0.0, min(np.floor(position), count - 1.0))
        tiles[n] = tiles[n] * count + np.int32(index)
        twice[n] = 4.0 * (position - index) - 2.0


@_compiled
def _enqueue(tiles: Array, columns: Array, start: int, queues: Array, waiting: Array) -> int:
    """Queue the points from `start` on. Stops at the first that fills a queue, and returns it."""
    # Unsigned indices spare the test for negative ones.
    for n in range(np.uint64(start), np.uint64(len(tiles))):
        tile = tiles[n]
        slot = 4 * waiting[tile]
        _prefetch(queues, np.int64(tile) * queues.shape[1] + slot + 8)  # type: ignore[call-arg]
        for k in range(4):
            queues[tile, np.uint64(slot + k)] = columns[k, n]
        for k in range(4, len(columns)):
            queues[tile, np.uint64(slot + k // 4 * 4 * DEPTH + k % 4)] = columns[k, n]
        waiting[tile] += 1
        if waiting[tile] == DEPTH:
            return np.int64(n)
    return len(tiles)


@_compiled
def push(
    first: Array,
    second: Array,
    values: Array,
    shape: Array,
    orders: Array,
    queues: Array,
    waiting: Array,
    moments: Array,
    work: Array,
) -> None:
    """Queue points by tile, and turn each full queue into moments.

    first, second : (n,) coordinates in [0, 1]; shape : (ndim,) tiles per axis
    values : (rows, n); orders : (rows,) Chebyshev terms per axis for each row
    queues : (tiles, ≥ groups × DEPTH × 4), a point's coordinates and values in groups of four
    waiting : (tiles,) points in each queue; moments : (tiles, Σ orders^ndim), added to
    work : (4, ≥ DEPTH × max(orders, 4 groups)), with ones at the start of its second row
    """
    ndim = len(shape)
    numbers, columns = np.empty(_BATCH, np.uint32), np.zeros((max(ndim + len(orders), 4), _BATCH))
    for begin in range(0, len(first), _BATCH):
        tiles = numbers[: len(first) - begin]
        tiles[:] = 0
        for d in range(ndim):
            _locate((second if d else first)[begin:], shape[d], tiles, columns[d])
        for row in range(len(orders)):
            target, source = columns[ndim + row], values[row, begin:]
            for n in range(len(tiles)):
                target[n] = source[n]
        last = _enqueue(tiles, columns, np.int64(0), queues, waiting)
        while last < len(tiles):
            tile = tiles[last]
            _flush(queues[tile], ndim, orders, moments[tile], work)
            waiting[tile] = 0
            last = _enqueue(tiles, columns, last + 1, queues, waiting)


@_compiled
def drain(
    ndim: int, orders: Array, queues: Array, waiting: Array, moments: Array, work: Array
) -> None:
    """Fill each queue with points of no weight, and flush it."""
    for tile in range(len(waiting)):
        if waiting[tile]:
            for start in range(0, queues.shape[1], 4 * DEPTH):
                queues[tile, start + 4 * waiting[tile] : start + 4 * DEPTH] = 0
            _flush(queues[tile], ndim, orders, moments[tile], work)
            waiting[tile] = 0


@_compiled
def sort_by_tile(coordinates: Array, values: Array, shape: Array, points: Array) -> Array:
    """Write each point's 2s per axis and its values to `points`, (n, ndim + rows), in the order
    of the tiles. Returns where each tile starts. Overwrites `coordinates`, (ndim, n)."""
    ndim, count = coordinates.shape
    tiles, starts = np.zeros(count, np.uint32), np.zeros(shape.prod() + 2, np.int64)
    for d in range(ndim):
        _locate(coordinates[d], shape[d], tiles, coordinates[d])
    for tile in tiles:
        starts[tile + 2] += 1
    starts = np.cumsum(starts)
    for n, tile in enumerate(tiles):
        slot = starts[tile + 1]
        starts[tile + 1] = slot + 1
        for d in range(ndim):
            points[slot, d] = coordinates[d, n]
        for row in range(len(values)):
            points[slot, ndim + row] = values[row, n]
    return starts[:-1]


@_compiled
def _add_brick(points: Array, row: int, orders: Array, moments: Array, work: Array) -> None:
    """Add at most DEPTH points of one tile to its `moments`, [third axis, second, first]."""
    count, order = len(points), len(moments)
    size = (count + 7) // 8 * 8
    twice, left, right, out = work[3], work[4], work[5], work[6]
    for d in range(3):
        twice[:DEPTH], work[d, :DEPTH] = 0.0, 0.0
        for n in range(count):
            twice[n], work[d, n] = points[n, d], points[n, 3 + row] if d == 2 else 1.0
        _recur(work[d], twice, order)
    for k in range(order):
        target, source = right[k * size :], work[0, k * DEPTH :]
        for n in range(size):
            target[n] = source[n]
    for i, lines in enumerate(orders):
        outer = work[2, i * DEPTH :]
        for j in range(lines):
            target, source = left[j * size :], work[1, j * DEPTH :]
            for n in range(size):
                target[n] = outer[n] * source[n]
        block = out[: lines * lines].reshape(lines, lines)
        np.dot(
            left[: lines * size].reshape(lines, size),
            right[: lines * size].reshape(lines, size).T,
            block,
        )
        for j in range(lines):
            for k in range(lines):
                moments[i, j, k] += block[j, k]


@_compiled
def line_moments(
    points: Array, starts: Array, row: int, orders: Array, moments: Array, work: Array
) -> None:
    """Overwrite `moments`, (tiles, order, order, order), with those of consecutive tiles.

    orders : (order,) the terms kept on two axes beside each term of the third
    work : (7, ≥ DEPTH × order)
    """
    for tile in range(len(moments)):
        moments[tile] = 0.0
        begin, end = starts[tile], starts[tile + 1]
        for blocks in range((end - begin + DEPTH - 1) // DEPTH, 0, -1):
            count = (end - begin) // blocks
            _add_brick(points[begin : begin + count], row, orders, moments[tile], work)
            begin += count
