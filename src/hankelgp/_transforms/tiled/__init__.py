"""The sums through polynomial moments on small tiles, for N ≫ M.

`sorting` and `moments` import Numba, so the other modules import them late.
"""

from .sums import TiledSums, tiled_sums
from .tiling import best_tiling

__all__ = ["TiledSums", "best_tiling", "tiled_sums"]
