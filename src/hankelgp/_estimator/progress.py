"""Progress as lines of text."""

import sys
import time


class PrintedProgress:
    """Writes each stage to standard error, with the seconds since the first."""

    def __init__(self) -> None:
        self.start = time.perf_counter()

    def __call__(self, stage: str, detail: str) -> None:
        line = f"{stage}: {detail}" if detail else stage
        print(f"[hankelgp {time.perf_counter() - self.start:6.1f} s] {line}", file=sys.stderr)
