"""Accumulate and evaluate, by the method asked for or the quickest."""

from collections.abc import Sequence

from .._base.threads import Helpers
from .._base.types import Array
from . import direct, nufft
from .cost import quickest
from .requests import Accumulator, Request, Series
from .tiled import tiled_sums

METHODS = ("auto", "direct", "nufft", "tiled")


def accumulator(
    requests: Sequence[Request],
    n_expected: int,
    helpers: Helpers,
    method: str = "auto",
    weighted: bool = True,
) -> Accumulator:
    """Unless `weighted`, row 0 of the values must be ones."""
    if method == "auto":
        method = quickest(requests, n_expected)
    if method == "tiled":
        return tiled_sums(requests, n_expected, helpers, weighted)
    if method == "nufft":
        return nufft.NufftSums(requests)
    return direct.DirectSums(requests, n_expected)


def evaluate(series: Sequence[Series], coordinates: Sequence[Array], method: str = "auto") -> Array:
    """The values of each series at the points, (len(series), n). The adjoint of the sums."""
    n = len(coordinates[0])
    if method == "auto":
        requests = [Request(row, s.functions) for row, s in enumerate(series)]
        method = quickest(requests, n, allow_tiled=False)
    if method == "direct" or n == 0:
        return direct.evaluate(series, coordinates)
    return nufft.evaluate(series, coordinates)
