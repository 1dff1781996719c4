"""What `tally_of` and `Axis.coordinate` do in many passes, in one. This module imports Numba.

The tiled method is so quick that those passes would be a sixth of its time.
"""

from collections.abc import Sequence

import numba
import numpy as np

from .._base.compiled import compiled
from .._base.types import Array
from .._bases.axis import Term
from .rows import Columns, Rows
from .tally import Tally, tally_from

_BLOCK = 256  # rows that stay in the first-level cache


@compiled(fastmath={"reassoc", "contract"})
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for n in range(len(a)):
        total += a[n] * b[n]
    return total


@compiled()
def _column(table: Array, column: int, start: int, target: Array) -> None:
    source = table[start:, column]
    for n in range(len(target)):
        target[n] = source[n]


def _strided(ndim: int) -> numba.types.Array:
    return numba.types.Array(numba.float64, ndim, "A", readonly=True, aligned=False)


@compiled((_strided(2), _strided(2), _strided(1), numba.intp[::1], *[numba.float64[::1]] * 3))
def _sweep(
    X: Array,
    Y: Array,
    weights: Array,
    regressors: Array,
    shifts: Array,
    lower: Array,
    width: Array,
) -> tuple[Array, Array, Array, Array, Array]:
    """`low`, `high` and the Gram matrix; (X - lower) / width and the weighted values, transposed.

    `weights` may be empty, for ones. Where X is NaN, so is `low`.
    """
    (count, d), q = X.shape, len(shifts)
    units, weighted, gram = np.empty((d, count)), np.empty((q, count)), np.zeros((q, q))
    lows, highs = np.full((d, _BLOCK), np.inf), np.full((d, _BLOCK), -np.inf)
    values, buffer = np.ones((q, _BLOCK)), np.empty(_BLOCK)
    for start in range(0, count, _BLOCK):
        size = min(_BLOCK, count - start)
        for c in range(d):
            _column(X, c, start, buffer[:size])
            low, high, unit, a, b = lows[c], highs[c], units[c, start:], lower[c], width[c]
            for n in range(size):
                x = buffer[n]
                low[n] = x if (x < low[n]) | (x != x) else low[n]
                high[n] = x if x > high[n] else high[n]
                unit[n] = (x - a) / b
        for k in range(q):
            line, target, shift = values[k, :size], weighted[k, start:], shifts[k]
            if k:
                beyond = k - 1 - len(regressors)
                if beyond < 0:
                    _column(X, regressors[k - 1], start, line)
                else:
                    _column(Y, beyond, start, line)
            for n in range(size):
                line[n] -= shift
                target[n] = line[n]
            for n in range(size if len(weights) else 0):
                target[n] *= weights[start + n]
            for j in range(k + 1):
                gram[j, k] += _dot(values[j, :size], target)
                gram[k, j] = gram[j, k]
    for c in range(d):
        lows[c, 0], highs[c, 0] = lows[c].min(), highs[c].max()
    return lows[:, 0].copy(), highs[:, 0].copy(), gram, units, weighted


def swept(
    rows: Rows, columns: Columns, shift: Array, term: Term, first_row: int
) -> tuple[Tally, Sequence[Array], Array] | None:
    """The tally, the coordinates and the weighted values; or None if a row needs a closer look."""
    weights = np.empty(0)
    if rows.weight is not None or rows.error is not None:
        rows.validate(first_row)
        weights = np.asarray(rows.precision)
    if not weights.all():
        return None
    lower, width = np.zeros(columns.count), np.ones(columns.count)
    for axis in term:
        lower[axis.column], width[axis.column] = axis.lower, axis.width
    regressors = np.array(columns.regressors, np.intp)
    shifts = np.concatenate([shift[0, :-1], shift[:, -1]])
    low, high, gram, units, values = _sweep(
        rows.X, rows.targets.T, weights, regressors, shifts, lower, width
    )
    inside = all(a.contains(low[a.column]) and a.contains(high[a.column]) for a in term)
    if not (inside and np.isfinite([*low, *high, *gram.flat]).all()):
        return None
    coordinates = [axis.from_unit(units[axis.column]) for axis in term]
    return tally_from(rows, columns, shift, low, high, gram), coordinates, values
