"""Which method is quickest.

Times are in nanoseconds on two cores, fitted to timings such as benchmarks/methods.py prints.
All three methods share their work among the cores, so the ranking carries over to more.
"""

import math
import sys
from collections.abc import Sequence

from .nufft import Layout
from .requests import Request
from .tiled import best_tiling

#: Importing Numba takes about half a second, which a job below this size would not win back.
_LARGE_JOB = 400_000
_TILED_START = 8e6


def _direct(requests: Sequence[Request], n: int) -> float:
    cost = 0.0
    for request in requests:
        shape, size = request.shape, math.prod(request.shape)
        tables = min(math.prod(shape[:c]) + math.prod(shape[c:]) for c in range(len(shape)))
        per_point = 26 * len(shape) + 0.7 * sum(shape) + 1.6 * tables + 0.029 * size
        cost += 2.3e5 + 3 * size + n * per_point * (1 if request.real else 2.5)
    return cost


def _nufft(requests: Sequence[Request], n: int) -> float:
    layout = Layout([request.functions for request in requests])
    if not layout.inner or layout.n_bytes > 8e9:
        return math.inf
    rows = {(row, *(f[d] for d in layout.outer)): layout.n_outer(f) for row, f in requests}
    calls, ndim = math.ceil(sum(rows.values()) / 2), len(layout.inner)
    grid = math.prod(max(2 * modes, 32) for modes in layout.modes)
    fixed, per_node, per_point = ((1.5e6, 74, 65), (2e6, 21, 180), (5e6, 20, 650))[ndim - 1]
    return fixed + calls * (1e5 + grid * per_node + n * per_point)


def _tiled(requests: Sequence[Request], n: int) -> float:
    try:
        tiling = best_tiling(tuple(requests), n)
    except ValueError:
        return math.inf
    return _TILED_START + 7 * n + 0.65 * tiling.cost(n) if tiling.modest else math.inf


def predicted(requests: Sequence[Request], n: int) -> dict[str, float]:
    return {
        "direct": _direct(requests, n),
        "nufft": _nufft(requests, n),
        "tiled": _tiled(requests, n),
    }


def quickest(requests: Sequence[Request], n: int, allow_tiled: bool = True) -> str:
    costs = {"direct": _direct(requests, n), "nufft": _nufft(requests, n)}
    loaded = f"{__package__}.tiled.moments" in sys.modules
    if allow_tiled and (loaded or n >= _LARGE_JOB) and min(costs.values()) > _TILED_START:
        costs["tiled"] = _tiled(requests, n)
    return min(costs, key=costs.__getitem__)
