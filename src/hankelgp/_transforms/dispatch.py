"""Accumulate and evaluate: the method chosen, the rows cut into chunks, the cores shared."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.threads import chunks, parallel_map, single_threaded, thread_count
from .._base.types import Array
from . import direct, nufft
from .cost import quickest
from .requests import Accumulator, Reader, Request, Series
from .tiled import SORTED_ROWS, QueuedTiles, tiled_sums

METHODS = ("auto", "direct", "nufft", "tiled")
_ACCUMULATORS: dict[str, Any] = {
    "direct": direct.DirectSums,
    "nufft": nufft.NufftSums,
    "tiled": tiled_sums,
}
_CACHED_ROWS = 2**16  # a chunk that stays in cache from its checks to its sums
_NUFFT_VALUES = 2**22  # FINUFFT has its own threads, and pays for an FFT with every chunk


def _nufft_rows(wanted: Sequence[Any]) -> int:
    layout = nufft.Layout(wanted)
    return _NUFFT_VALUES // sum(layout.n_outer(functions) for functions in wanted) * 3


def _read_in_pieces(read: Reader, chunk: slice) -> tuple[Sequence[Array], Array]:
    """`read(chunk)`, on all cores and without temporaries of the chunk's size."""
    first, *rest = chunks(chunk.stop, _CACHED_ROWS, chunk.start)
    with single_threaded():  # or BLAS's threads would still be spinning when FINUFFT's start
        coordinates, values = head = read(first)
    if not rest:
        return head
    ndim = len(coordinates)
    lines = np.empty((ndim + len(values), chunk.stop - chunk.start))

    def fill(piece: slice) -> None:
        coordinates, values = head if piece == first else read(piece)
        for line, source in zip(lines, [*coordinates, *values], strict=True):
            line[piece.start - chunk.start : piece.stop - chunk.start] = source

    parallel_map(fill, [first, *rest])
    return list(lines[:ndim]), lines[ndim:]


class Accumulation:
    """Sums over any number of batches of rows, in memory that does not grow with them."""

    def __init__(self, requests: Sequence[Request], n_expected: int, method: str = "auto") -> None:
        self.requests = requests
        self.method = quickest(requests, n_expected) if method == "auto" else method
        self.workers: list[Accumulator] = [_ACCUMULATORS[self.method](requests)]
        self.length, self.n_threads = _CACHED_ROWS, 1
        if self.method == "nufft":
            self.length = _nufft_rows([request.functions for request in requests])
        elif self.method == "tiled":
            self.n_threads = min(thread_count(), 1 + n_expected // 100_000)
            self.length = SORTED_ROWS if len(requests[0].shape) > 2 else _CACHED_ROWS
        else:
            size = sum(np.prod(request.shape) for request in requests)
            worthwhile = n_expected * (size + 1000) > 2e7 and n_expected > 256
            self.n_threads = thread_count() if worthwhile else 1
        self.workers += [_ACCUMULATORS[self.method](requests) for _ in range(self.n_threads - 1)]

    def add(self, n: int, read: Reader) -> None:
        def work(job: tuple[Accumulator, slice]) -> None:
            worker, share = job
            for chunk in chunks(share.stop, self.length, share.start):
                worker.add(*_read_in_pieces(read, chunk))

        parallel_map(
            work, list(zip(self.workers, chunks(n, -(-n // self.n_threads)), strict=False))
        )

    def finish(self) -> list[Array]:
        parallel_map(QueuedTiles.drain, [w for w in self.workers if isinstance(w, QueuedTiles)])
        for other in self.workers[1:]:
            self.workers[0].merge(other)
        return self.workers[0].finish()


def evaluate(series: Sequence[Series], coordinates: Sequence[Array], method: str = "auto") -> Array:
    """The values of each series at the points, (len(series), n). The adjoint of the sums."""
    n = len(coordinates[0])
    if method == "auto":
        requests = [Request(row, s.functions) for row, s in enumerate(series)]
        method = quickest(requests, n, allow_tiled=False)
    if method == "direct" or n == 0:
        return direct.evaluate(series, coordinates)
    blocks = chunks(n, _nufft_rows([s.functions for s in series]))
    return np.hstack([nufft.evaluate(series, [t[s] for t in coordinates]) for s in blocks])
