"""Posterior variances without A⁻¹, by Rao-Blackwellised sampling.

Take any subspace V. The variance of f(x) is its variance given all weights outside V, which is
exact and small to compute, plus the variance of what remains of a posterior sample once its
projection on V is removed. Only that remainder is estimated. Near data a local window leaves
little of it, and in a hole the coarse functions do. Each point leans on the best subspace.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._base.tensors import outer
from ..._base.threads import chunks
from ..._base.types import Array
from ..._bases.axis import Axis, shape_of
from ..._structure.assemble import fold, fold_diagonal
from ..._structure.quadrature import Quadrature
from ..system import System
from .interface import VariancePart, VarianceSeries
from .preconditioner import Coarse
from .windows import Windows, level_shapes

#: By dimension: a window's nodes per axis, and the step between windows.
_WINDOWS = {1: (96, 32), 2: (16, 10), 3: (8, 5), 4: (5, 3)}
_COARSE_SIZE = 3000
_FINE_GRID = 7e5


def _cardinal_functions(axis: Axis, size: int, nodes: Array, t: Array) -> Array:
    """The cardinal functions of `nodes`, among `size` sines, at `t`: (len(nodes), len(t))."""
    centres = (nodes[:, None] + 1) / (size + 1)

    def dirichlet(x: Array) -> Array:
        return (size + 0.5) * np.sinc((size + 0.5) * x) / np.sinc(x / 2)

    scale = axis.scale / np.sqrt(2 * (size + 1))
    return ((dirichlet(t - centres) - dirichlet(t + centres)) * scale).astype(np.float32)


class _Blend:
    """Unbiased estimates on a grid, weighted by their exact parts so as to stay unbiased."""

    def __init__(self, prior: Array) -> None:
        self.prior = prior
        self.weight, self.known, self.remainder = (np.zeros_like(prior) for _ in range(3))

    def add(self, place: tuple[slice, ...], known: Array, remainder: Array) -> None:
        weight = (known / self.prior[place]) ** 6 + 1e-200
        self.weight[place] += weight
        self.known[place] += weight * known
        self.remainder[place] += weight * remainder


def _add_windows(
    blend: _Blend, system: System, windows: Windows, grid: Quadrature, values: Array, images: Array
) -> None:
    """Each window's estimate, at the grid points nearer to its centre than to another's."""
    parts = chunks(len(images), 4)
    rights = np.vstack([windows.to_nodes(images[part]) for part in parts])
    cores = []
    for axis, line, nodes, size in zip(
        system.terms[0], grid.axes, windows.nodes, windows.shape, strict=True
    ):
        centres = (nodes.mean(axis=1) + 1) / (size + 1)
        cuts = [0, *np.searchsorted(line.nodes, (centres[1:] + centres[:-1]) / 2), line.count]
        places = map(slice, cuts, cuts[1:])
        cores.append(
            [(s, axis, size, own, line.nodes[s]) for s, own in zip(places, nodes, strict=True)]
        )

    def use(numbers: slice, factors: Array) -> None:
        for number, factor in enumerate(factors.astype(np.float32), numbers.start):
            index = np.unravel_index(number, [len(nodes) for nodes in windows.nodes])
            own = [core[i] for core, i in zip(cores, index, strict=True)]
            first, *rest = (core[0] for core in own)
            tables = [_cardinal_functions(*core[1:]) for core in own]
            whitened = rights[:, windows.members[number]] @ factor.T
            per_line = len(factor) * math.prod(s.stop - s.start for s in rest)
            for lines in chunks(first.stop - first.start, 2**21 // per_line):
                modes = factor.reshape(-1, *map(len, tables))
                for table in [tables[0][:, lines], *tables[1:]]:
                    modes = np.tensordot(modes, table, (1, 0))
                place = (slice(first.start + lines.start, first.start + lines.stop), *rest)
                left = values[(..., *place)] - np.tensordot(whitened, modes, 1) / math.sqrt(
                    windows.densest
                )
                known = np.einsum("i...,i...->...", modes, modes) / windows.densest
                blend.add(place, known.astype(float), np.mean(left**2, axis=0))

    windows.factorize(use)


def _near_data(system: System, grid: Quadrature) -> Array:
    """Which grid points lie in the data's bounding box."""
    tally, masks = system.trend.tally, []
    for axis, line in zip(system.terms[0], grid.axes, strict=True):
        ends = axis.coordinate(np.array([tally.low[axis.column], tally.high[axis.column]]))
        masks.append(
            axis.wraps | (np.abs(line.nodes - ends.mean()) <= np.ptp(ends) / 2 + 1 / line.count)
        )
    return outer(masks)


def estimate_variance(
    system: System, root: Array, noise: float, draw: Callable[[int], tuple[Array, Array]]
) -> VarianceSeries:
    """`draw(k)` gives k samples x from N(0, A⁻¹), and Ax."""
    term, shapes = system.terms[0], level_shapes(system, root)
    count = int(np.clip(2e6 / len(root), 16, 128))
    # The logarithm is not band-limited, so it gets a finer grid where that is cheap.
    finer = 2 if shapes and len(root) * 4 ** len(term) <= _FINE_GRID else 1
    fine = tuple(replace(axis, size=finer * axis.size) for axis in term)
    grid, coarse = Quadrature(fine), Coarse(system, root, _COARSE_SIZE)
    scale = root[coarse.keep]
    known = fold(term, coarse.factor.T @ coarse.factor * scale * scale[:, None], coarse.keep)

    def on_grid(whitened: Array) -> Array:
        tensor = (whitened * root).reshape(shape_of(term))
        return grid.sample(np.pad(tensor, [(0, (finer - 1) * m) for m in tensor.shape]).ravel())

    values = np.empty((count * bool(shapes), *grid.grid_shape), np.float32)
    images, remainder = np.empty((count, len(root)), np.float32), np.zeros(grid.grid_shape)
    for part in chunks(count, int(np.clip(4e6 / len(root), 4, 16))):
        samples, images[part] = draw(part.stop - part.start)
        projections = coarse.solve(images[part])
        for row, (sample, projection) in enumerate(
            zip(samples, projections, strict=True), part.start
        ):
            if shapes:
                values[row] = on_grid(sample)
            sample[coarse.keep] -= projection
            remainder += on_grid(sample) ** 2 / count
    logarithmic = bool(shapes)
    if logarithmic:
        prior = grid.values(fold_diagonal(term, root**2))
        blend = _Blend(np.maximum(prior, 1e-13 * prior.max()))
        blend.add((), np.maximum(grid.values(known), 0), remainder)
        for shape in shapes:
            windows = Windows(system, root, shape, *_WINDOWS[len(shape)], floor=1e-3)
            _add_windows(blend, system, windows, grid, values, images)
        remainder = blend.remainder / blend.weight
        total = blend.known / blend.weight + remainder
        series = grid.series(np.log(np.clip(total / blend.prior, 1e-30, 1.0)))
    else:
        total = grid.values(known) + remainder
        series = (known + grid.series(remainder)) * noise
    error = np.sqrt(np.mean((remainder / total)[_near_data(system, grid)] ** 2) / (2 * count))
    return VarianceSeries([VariancePart((fine,), series)], logarithmic, float(error))
