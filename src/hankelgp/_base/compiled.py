"""Compiling loops. Importing this module imports Numba, which takes about half a second."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(*signatures: Any, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Numba's decorator, free of the GIL, and with a cache wherever one can be written."""

    def decorate(function: Callable[..., Any]) -> Any:
        settings = {"nogil": True, "error_model": "numpy", **options}
        try:
            return numba.njit(*signatures, cache=True, **settings)(function)
        except RuntimeError:
            return numba.njit(*signatures, **settings)(function)

    return decorate
