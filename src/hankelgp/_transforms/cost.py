"""Which method is quickest. Times are in nanoseconds, fitted by benchmarks/methods.py."""

import math
import sys
from collections.abc import Sequence

from .._base.threads import thread_count
from .._bases.functions import Waves
from .nufft import Layout
from .requests import Request
from .tiled import Tiling

#: Importing Numba takes about half a second, which a job below this size would not win back.
_LARGE_JOB = 400_000
_TILE_BYTES = 128e6


def _direct(requests: Sequence[Request], n: int) -> float:
    cost = 0.0
    for request in requests:
        shape, size = request.shape, math.prod(request.shape)
        tables = min(math.prod(shape[:c]) + math.prod(shape[c:]) for c in range(len(shape)))
        per_point = 45 * len(shape) + 2.2 * sum(shape) + 0.8 * tables + 0.045 * size
        cost += 6e4 * len(shape) + 1.5 * size + n * per_point * (1 if request.real else 2.5)
    return cost / thread_count() ** 0.8 if cost > 2e6 else cost


def _nufft(requests: Sequence[Request], n: int) -> float:
    layout = Layout([request.functions for request in requests])
    if not layout.inner or layout.n_bytes > 8e9:
        return math.inf
    rows = {(row, *(f[d] for d in layout.outer)): layout.n_outer(f) for row, f in requests}
    calls, ndim = math.ceil(sum(rows.values()) / 2), len(layout.inner)
    grid = math.prod(max(2 * modes, 32) for modes in layout.modes)
    work = n * (45, 170, 1200)[ndim - 1] + grid * (60, 28, 20)[ndim - 1]
    return 5e5 + calls * (3e5 * ndim + work / thread_count() ** 0.8)


def _tiled(requests: Sequence[Request], n: int) -> float:
    if len(requests[0].shape) > 2 or n < 5000:
        return math.inf
    try:
        tiling = Tiling(requests)
    except ValueError:
        return math.inf
    if tiling.n_bytes > _TILE_BYTES:
        return math.inf
    # A user's functions or powers are interpolated tile by tile; waves go through an FFT.
    waves = all(isinstance(f, Waves) for request in requests for f in request.functions)
    per_point = 12 + 0.05 * int(tiling.offsets[-1])
    fixed = 1e6 + 1500 * math.prod(tiling.tiles) + (12 if waves else 20) * tiling.n_moments
    return fixed + n * per_point / thread_count() ** 0.8


def predicted(requests: Sequence[Request], n: int) -> dict[str, float]:
    return {
        "direct": _direct(requests, n),
        "nufft": _nufft(requests, n),
        "tiled": _tiled(requests, n),
    }


def quickest(requests: Sequence[Request], n: int, allow_tiled: bool = True) -> str:
    costs = predicted(requests, n)
    if not allow_tiled or (n < _LARGE_JOB and f"{__package__}.tile_loop" not in sys.modules):
        del costs["tiled"]
    return min(costs, key=costs.__getitem__)
