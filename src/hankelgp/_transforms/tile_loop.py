"""The compiled loops of the tiled method. Importing this module imports Numba.

The inner loops are written as LLVM vector instructions, because the compiler will not hold a
block of sums in registers by itself. They share this file with their callers, since Numba's cache
notices changes to one file only.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils
from numba.extending import intrinsic

from .._base.compiled import compiled
from .._base.types import Array

_LANES = 8
_DEPTH = 96  # points at a time: their tables stay in the first-level cache
_SKIP = np.uint64(16)
_ROW = _DEPTH + _LANES  # of a table
#: The vectors of sums that fit in registers: 32 hold a vector each, or 16 half, or 32 a quarter.
_HELD = 19 if "+avx512f" in binding.get_host_cpu_features().flatten() else 5

# Where things lie in a thread's work array. A table starts with a row of ones.
_FIRST, _MIDDLE, _HIGH, _GAINS, _LOW, _SORTED = (_ROW * row for row in (0, 48, 96, 104, 105, 113))


class _Code:
    """Emits instructions on vectors of eight doubles. A place is a pointer and offsets to add."""

    vector = ir.VectorType(ir.DoubleType(), _LANES)

    def __init__(self, builder: Any) -> None:
        self.builder = builder

    def at(self, pointer: Any, *offsets: Any) -> Any:
        for offset in offsets:
            index = cgutils.intp_t(offset) if isinstance(offset, int) else offset
            pointer = self.builder.gep(pointer, [index], inbounds=True)
        return pointer

    def _vector_at(self, *place: Any) -> Any:
        return self.builder.bitcast(self.at(*place), self.vector.as_pointer())

    def load(self, *place: Any) -> Any:
        return self.builder.load(self._vector_at(*place), align=8)

    def store(self, value: Any, *place: Any) -> None:
        self.builder.store(value, self._vector_at(*place), align=8)

    def increase(self, value: Any, *place: Any) -> None:
        self.store(self.plus(self.load(*place), value), *place)

    def prefetch(self, *place: Any) -> None:
        address, word = self.builder.bitcast(self.at(*place), cgutils.voidptr_t), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = self.builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        self.builder.call(function, [address, word(0), word(2), word(1)])

    def constant(self, value: float) -> Any:
        return self.vector([value] * _LANES)

    def shuffle(self, a: Any, b: Any, picks: list[int]) -> Any:
        return self.builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), _LANES)(picks))

    def spread(self, scalar: Any) -> Any:
        one = self.builder.insert_element(self.vector(None), scalar, ir.IntType(32)(0))
        return self.shuffle(one, one, [0] * _LANES)

    def transposed(self, rows: list[Any]) -> list[Any]:
        for bit in (1, 2, 4):
            low = [lane - bit + _LANES if lane & bit else lane for lane in range(_LANES)]
            rows = [
                self.shuffle(rows[k & ~bit], rows[k | bit], [lane + (k & bit) for lane in low])
                for k in range(_LANES)
            ]
        return rows

    def times(self, a: Any, b: Any) -> Any:
        return self.builder.fmul(a, b, flags=["contract"])

    def plus(self, a: Any, b: Any) -> Any:
        return self.builder.fadd(a, b, flags=["contract"])

    def minus(self, a: Any, b: Any) -> Any:
        return self.builder.fsub(a, b, flags=["contract"])

    def product(self, index: Any, factor: int) -> Any:
        return self.builder.mul(index, index.type(factor))

    @contextmanager
    def loop(self, stop: Any, step: int = 1, start: int = 0) -> Iterator[Any]:
        bounds = stop.type(start), stop, stop.type(step)
        with cgutils.for_range_slice(self.builder, *bounds) as (index, _):
            yield index

    def variable(self, value: Any) -> Any:
        return cgutils.alloca_once_value(self.builder, value)

    def chebyshev(self, s: Any, table: Any, order: Any) -> None:
        """Write T_k(s) to row k of `table`, for k from 1 to below `order`, or one more."""
        second = self.minus(self.times(self.plus(s, s), s), self.constant(1))
        twice = self.plus(second, second)
        # T_k = 2 T_2 T_(k-2) - T_|k-4| makes two chains, which do not wait for each other.
        chains = [
            (self.variable(a), self.variable(b)) for a, b in [(second, self.constant(1)), (s, s)]
        ]
        self.store(s, table, _ROW)
        with self.loop(self.product(order, _ROW), 2 * _ROW, 2 * _ROW) as row:
            for parity, (older, newer) in enumerate(chains):
                last = self.builder.load(newer)
                value = self.minus(self.times(twice, last), self.builder.load(older))
                self.builder.store(last, older)
                self.builder.store(value, newer)
                self.store(value, table, row, parity * _ROW)


def _emitted(emit: Callable[..., None]) -> Any:
    """Make `emit(code, *arguments)` callable from compiled code. Arrays arrive as pointers."""

    def typer(_context: Any, *types: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
            arguments = [
                context.make_array(kind)(context, builder, value).data
                if isinstance(kind, numba.types.Array)
                else value
                for kind, value in zip(types, cgutils.unpack_tuple(builder, packed[0]), strict=True)
            ]
            emit(_Code(builder), *arguments)
            return context.get_dummy_value()

        return numba.void(numba.types.StarArgTuple.from_types(types)), generate

    return intrinsic(typer)


@_emitted
def _tabulate(
    code: _Code, work: Any, source: Any, count: Any, scale: Any, shift: Any, table: Any, order: Any
) -> None:
    """Fill a table with T_k(scale t - shift), for `count` coordinates t from `source` on."""
    with code.loop(count, _LANES) as n:
        s = code.minus(
            code.times(code.load(work, source, n), code.spread(scale)), code.spread(shift)
        )
        code.chebyshev(s, code.at(work, table, n), order)


@_emitted
def _tabulate_last(
    code: _Code, work: Any, source: Any, count: Any, scale: Any, shift: Any, order: Any
) -> None:
    """Likewise for the last axis: a vector of T_0 to T_7 for each point, and a table of T_8m."""
    with code.loop(count, _LANES) as n:
        s = code.minus(
            code.times(code.load(work, source, n), code.spread(scale)), code.spread(shift)
        )
        rows, twice = [code.constant(1), s], code.plus(s, s)
        while len(rows) <= _LANES:
            rows.append(code.minus(code.times(twice, rows[-1]), rows[-2]))
        code.chebyshev(rows.pop(), code.at(work, _HIGH, n), order)
        for point, vector in enumerate(code.transposed(rows)):
            code.store(vector, work, _LOW + point * _LANES, code.product(n, _LANES))


@_emitted
def _multiply(code: _Code, work: Any, count: Any, a: Any, b: Any, c: Any) -> None:
    """Write the product of three rows to the gains."""
    with code.loop(count, _LANES) as n:
        first, second, third = (code.load(work, row, n) for row in (a, b, c))
        code.store(code.times(code.times(first, second), third), work, _GAINS, n)


@_emitted
def _add_products(
    code: _Code,
    work: Any,
    count: Any,
    gains: Any,
    table: Any,
    first: Any,
    rows: Any,
    moments: Any,
    start: Any,
    step: Any,
) -> None:
    """Add Σ_n table[j, n] gains[n] vector[n] to `moments[start + j step]`, for `rows` ≤ _HELD values
    of j after `first`; and for j = 0 too, if that is `first`."""
    builder = code.builder
    table = code.at(work, table, code.product(first, _ROW))
    target = code.at(moments, start, builder.mul(first, step))
    plain, end = code.variable(code.constant(0)), builder.append_basic_block()
    code.prefetch(target, _LANES)  # for the next tile
    switch = builder.switch(rows, end)
    for held in range(_HELD + 1):
        builder.position_at_end(block := builder.append_basic_block())
        switch.add_case(held, block)
        sums = {j: code.variable(code.constant(0)) for j in range(1, held + 1)}
        for j in sums:
            code.prefetch(target, code.product(step, j), _LANES)
        with code.loop(count) as n:
            gain = code.spread(builder.load(code.at(work, gains, n)))
            vector = code.times(code.load(work, _LOW, code.product(n, _LANES)), gain)
            # Not fused with the product above, so that it can go to a unit that only adds.
            builder.store(builder.fadd(builder.load(plain), vector), plain)
            for j, total in sums.items():
                factor = code.spread(builder.load(code.at(table, n, j * _ROW)))
                builder.store(code.plus(code.times(vector, factor), builder.load(total)), total)
        for j, total in sums.items():
            code.increase(builder.load(total), target, code.product(step, j))
        builder.branch(end)
    builder.position_at_end(end)
    with builder.if_then(cgutils.is_null(builder, first)):
        code.increase(builder.load(plain), target)


@intrinsic
def _take(_context: Any, counter: Any) -> Any:
    """Add one to `counter[0]`, atomically, and return what it was."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(counter)(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", data, ir.IntType(64)(1), "monotonic")

    return numba.int64(counter), generate


@compiled()
def _append_axis(t: Array, count: int, keys: Array) -> None:
    """Extend the tile numbers `keys` by an axis of `count` tiles."""
    for n in range(len(t)):
        position = t[n] * count
        position = position if position > 0.0 else 0.0  # never out of range, even for NaN
        index = np.int32(position if position < count - 1.0 else count - 1.0)
        keys[n] = np.int32(keys[n] * np.int32(count)) + index


@compiled()
def _all_equal(keys: Array, start: int, key: int) -> bool:
    bits = np.uint32(0)
    for n in range(_SKIP):
        bits = np.uint32(bits | (keys[start + n] ^ key))
    return not bits


@compiled()
def _arrange(keys: Array, starts: Array, moves: Array) -> int:
    """A counting sort. Writes where each value of the key starts, and the `moves` for `_permute`.

    Where keys come in long runs, as along a track, a move is a run's source, length and target,
    and their number is returned. Otherwise it is the source of one entry, and 0 is returned.
    """
    count, counts, changes = len(keys), starts[2:], 0
    starts[:] = 0
    for n in range(1, count):
        changes += keys[np.uint64(n)] != keys[np.uint64(n - 1)]
    if 16 * (changes + 1) > count:
        for key in keys:
            counts[key] += 1
        for key in range(1, len(counts)):
            counts[key] += counts[key - 1]
        for n in range(count):
            place = starts[keys[n] + 1]
            moves[place], starts[keys[n] + 1] = n, place + 1
        return 0
    end = np.uint64(0)
    for run in range(0, 3 * changes + 3, 3):
        begin, key = end, keys[end]
        while end + _SKIP <= np.uint64(count) and _all_equal(keys, end, key):
            end += _SKIP
        while end < np.uint64(count) and keys[end] == key:
            end += np.uint64(1)
        moves[run], moves[run + 1] = begin, end - begin
        counts[key] += end - begin
    for key in range(1, len(counts)):
        counts[key] += counts[key - 1]
    for run in range(0, 3 * changes + 3, 3):
        key = keys[moves[run]]
        moves[run + 2] = starts[key + 1]
        starts[key + 1] += moves[run + 1]
    return changes + 1


@compiled()
def _copy(source: Array, target: Array) -> None:
    for n in range(len(source)):
        target[n] = source[n]


@compiled()
def _permute(source: Array, moves: Array, n_runs: int, target: Array) -> None:
    for run in range(0, 3 * n_runs, 3):
        begin, place = np.uint64(moves[run]), np.uint64(moves[run + 2])
        for n in range(np.uint64(moves[run + 1])):
            target[place + n] = source[begin + n]
    for n in range(0 if n_runs else len(source)):
        target[n] = source[moves[n]]


@compiled()
def sort_piece(
    coordinates: tuple[Array, Array, Array],
    values: Array,
    tiles: Array,
    span: int,
    points: Array,
    offset: int,
    starts: Array,
) -> None:
    """Write a piece of the rows to `points[:, offset:]` in the order of their groups, which are
    `span` consecutive tiles, and where each group starts to `starts`.

    coordinates : in [0, 1]; only the first len(tiles) count.
    points : (axes + rows of values, capacity)
    """
    ndim, count = len(tiles), values.shape[1]
    keys, moves = np.zeros(count, np.uint32), np.empty(count, np.uint32)
    for d in range(max(ndim - 1, 1)):
        _append_axis(coordinates[d], tiles[d], keys)
    if ndim == 1:
        for n in range(count):
            keys[n] = np.int32((np.int32(keys[n]) + 0.5) * (1 / span))
    n_runs = _arrange(keys, starts, moves)
    for column in range(len(points)):
        source = coordinates[column] if column < ndim else values[column - ndim]
        _permute(source, moves, n_runs, points[column, offset:])
    starts += np.uint32(offset)


@compiled()
def _add_group(
    work: Array,
    length: int,
    starts: Array,
    first_tile: int,
    tiles: Array,
    orders: Array,
    panels: Array,
    moments: Array,
    offset: int,
) -> None:
    """Add points that are sorted by tile, in columns of `length`, to `moments[:, offset:]`."""
    ndim, step = len(tiles), moments.shape[1] * _LANES
    line, first_tile = divmod(first_tile, tiles[-1])
    lead = divmod(line, tiles[max(ndim - 2, 0)])
    for tile in range(len(starts) - 2):
        begin, end = np.int64(starts[tile]), np.int64(starts[tile + 1])
        while begin < end:
            count = end - begin
            if count > _DEPTH:
                count = _DEPTH if count > 2 * _DEPTH else count // 2
            source = _SORTED + begin
            for d in range(ndim - 1):
                table = _MIDDLE if d == ndim - 2 else _FIRST
                shift = 2.0 * lead[d + 3 - ndim] + 1
                _tabulate(work, source, count, 2.0 * tiles[d], shift, table, orders[d])
                source += length
            shift = 2.0 * (first_tile + tile) + 1
            _tabulate_last(work, source, count, 2.0 * tiles[-1], shift, orders[-1] // _LANES)
            target = (offset + tile) * _LANES
            for panel in range(len(panels)):
                value, m, i = panels[panel, 0], panels[panel, 1], panels[panel, 2]
                gains = source + value * length if value else _HIGH + m * _ROW
                if i or (value and m):
                    other = _HIGH + m * _ROW if value else _HIGH
                    _multiply(work, count, gains, other, _FIRST + i * _ROW)
                    gains = _GAINS
                table, last = _MIDDLE if ndim > 1 else _HIGH, panels[panel, 3] - 1
                for j in range(0, max(last, 1), _HELD):
                    rows = min(last - j, _HELD)
                    _add_products(work, count, gains, table, j, rows, moments, target, step)
                target += (last + 1) * step
            begin += count


@compiled()
def add_groups(
    points: Array,
    starts: Array,
    span: int,
    tiles: Array,
    orders: Array,
    panels: Array,
    moments: Array,
    groups: Array,
) -> None:
    """Add the moments of a range of groups of tiles.

    points, starts : as `sort_piece` left them, with a row of `starts` for each piece.
    panels : (panels, 4): the row of values, from 1, or 0 for ones; m; i; the number of j.
    moments : (bands, slots, tiles of a band, 8), from the first group on.
    groups : the next to be taken, the first, and the end. Calls in several threads can share it.
    """
    last, most = len(tiles) - 1, 0
    for piece in range(len(starts)):
        most = max(most, np.int64(starts[piece, -2] - starts[piece, 0]))
    length = most + _LANES
    memory = np.empty(_SORTED + len(points) * length + _LANES)
    work = memory[-(np.int64(memory.ctypes.data) // 8) % _LANES :]
    for table in (_FIRST, _MIDDLE, _HIGH):
        work[table : table + _ROW] = 1.0
    keys, moves, column = np.empty(most, np.uint32), np.empty(most, np.uint32), np.empty(most)
    tile_starts, n_runs = np.empty(span + 2, np.uint32), 0
    for _ in range(groups[1], groups[2]):
        group = _take(groups)
        if group >= groups[2]:
            break
        band, offset = divmod((group - groups[1]) * span, moments.shape[2])
        piece = 0
        while piece < len(starts):
            begin, count = piece, 0
            while piece < len(starts):
                more = np.int64(starts[piece, group + 1] - starts[piece, group])
                if count + more > most:
                    break
                piece, count = piece + 1, count + more
            for step in range(len(points)):
                line, done = (last + step) % len(points), 0
                for p in range(begin, piece):
                    source = points[line, starts[p, group] : starts[p, group + 1]]
                    _copy(source, column[done:])
                    done += len(source)
                if line == last:
                    keys[:count] = 0
                    _append_axis(column[:count], tiles[-1], keys)
                    first = np.uint32(group * span % tiles[-1])
                    for n in range(count):
                        keys[n] -= first
                    n_runs = _arrange(keys[:count], tile_starts, moves)
                target = work[_SORTED + line * length :]
                _permute(column[:count], moves, n_runs, target)
                target[count : count + _LANES] = 0.0
            _add_group(
                work,
                length,
                tile_starts,
                group * span,
                tiles,
                orders,
                panels,
                moments[band],
                offset,
            )


@_emitted
def _fold_pair(code: _Code, moments: Any, near: Any, far: Any) -> None:
    signs = code.vector([1.0, -1.0] * (_LANES // 2))
    a, b = code.load(moments, near), code.load(moments, far)
    code.store(code.plus(a, code.times(signs, b)), moments, near)
    code.store(code.minus(b, code.times(signs, a)), moments, far)


@compiled()
def fold(lines: Array) -> None:
    """Add to each tile in the first half of a line its mirror image, and take it from the rest."""
    count, length = lines.shape
    for start in range(0, count * length, length):
        for near in range(0, length // 2, _LANES):
            _fold_pair(lines, start + near, start + length - _LANES - near)
