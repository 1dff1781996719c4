"""Parquet files, read a few row groups at a time."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import polars as pl

from .files import BLOCK_ROWS, Cells, is_text
from .sources import Source

_SPAN_ROWS = 16 * BLOCK_ROWS
_BLOCK_CELLS = 8 * BLOCK_ROWS


class ParquetFile:
    """A `TableFile` in Parquet."""

    unit = "row"
    renamed: frozenset[str] = frozenset()
    missing: tuple[str, ...] = ()
    delimiter: str | None = None

    def __init__(self, source: Source) -> None:
        self.source = source
        with self._open() as file:
            self._empty = pl.DataFrame(file.schema_arrow.empty_table())
            sizes = [file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)]
        self.names = tuple(self._empty.columns)
        self._starts = np.cumsum([0, *sizes])

    def sample(self, names: Sequence[str]) -> pl.DataFrame:
        if not any(is_text(self._empty[name]) for name in names):
            return self._empty
        return next((cells.frame.head(5000) for cells in self.read([*{*names}])), self._empty)

    def spans(self) -> list[tuple[range | None, int]]:
        starts, last = self._starts, len(self._starts) - 1
        spans: list[tuple[range | None, int]] = []
        first = 0
        for end in range(1, last + 1):
            rows = int(starts[end] - starts[first])
            if rows >= _SPAN_ROWS or (end == last and rows):
                spans.append((range(first, end), self.source.size * rows // int(starts[-1])))
                first = end
        return spans

    def read(
        self, names: Sequence[str], span: range | None = None, floats: Collection[str] = ()
    ) -> Iterator[Cells]:
        span = span or range(len(self._starts) - 1)
        start, stop = int(self._starts[span.start]), int(self._starts[span.stop])
        size, done = min(BLOCK_ROWS, _BLOCK_CELLS // len(names)), start
        if start == stop:
            return
        with self._open() as file:
            for batch in file.iter_batches(size, row_groups=list(span), columns=list(names)):
                rows = np.arange(done + 1, done + 1 + batch.num_rows)
                done += batch.num_rows
                yield Cells(pl.DataFrame(batch), rows, (done - start) / (stop - start))

    @contextmanager
    def _open(self) -> Iterator[Any]:
        import pyarrow as pa
        import pyarrow.parquet as pq

        try:
            # Buffered, so that one huge row group is not loaded whole.
            with pq.ParquetFile(self.source.path, pre_buffer=False, buffer_size=1 << 20) as file:
                yield file
        except (pa.ArrowException, OSError) as error:
            raise ValueError(
                f"{self.source.name} is damaged or incomplete Parquet "
                f"({str(error).splitlines()[0].rstrip('.')}); copy or write it again."
            ) from None
