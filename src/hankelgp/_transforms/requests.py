"""What the transforms are asked for, and the interface their methods share."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, Self

from .._base.types import Array
from .._bases.functions import Functions


class Request(NamedTuple):
    """The tensor Σ_n v_n Π_d f_{k_d}(t_nd), for one row v of the values."""

    row: int
    functions: tuple[Functions, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(f.count for f in self.functions)

    @property
    def real(self) -> bool:
        return all(f.real for f in self.functions)


class Series(NamedTuple):
    """The function Re Σ_k c_k Π_d f_{k_d}(t_d)."""

    functions: tuple[Functions, ...]
    coefficients: Array


#: Gives a slice of the rows: a coordinate array per axis, and the values, (rows, n).
Reader = Callable[[slice], tuple[Sequence[Array], Array]]


class Accumulator(Protocol):
    """Running sums for a list of requests."""

    def add(self, coordinates: Sequence[Array], values: Array) -> None: ...

    def merge(self, other: Self) -> None: ...

    def finish(self) -> list[Array]: ...


class RunningSums:
    """An accumulator whose state is its result."""

    totals: list[Array]

    def merge(self, other: Self) -> None:
        for mine, theirs in zip(self.totals, other.totals, strict=True):
            mine += theirs

    def finish(self) -> list[Array]:
        return self.totals
