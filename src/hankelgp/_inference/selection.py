"""Starting values, and the choice of a kernel when the user names none."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._base.types import Array
from .._kernels.algebra import Atom, Kernel, Sum, bind_kernel
from .._kernels.radial import Matern, Radial, SquaredExponential
from .hyperparameters import Hyperparameters, Scales, Space, is_fixed
from .scoring import Learned, Objective, evaluate, learn

SMOOTHNESS = (0.5, 1.5, 2.5, math.inf)
#: A smoother kernel needs a smaller basis, so it wins unless it trails by this much in log L
#: a step. By dimension: in three or four, a rough kernel soon outgrows any basis.
_SMOOTH_BONUS = (0.5, 0.5, 1.5, 3.0)


def radial(nu: float, length_scale: Array, variance: float, columns: Sequence[int]) -> Radial:
    scale = float(length_scale[0]) if len(columns) == 1 else np.array(length_scale, float)
    if nu == math.inf:
        return SquaredExponential(scale, variance, active_dims=tuple(columns))
    return Matern(scale, variance, nu, active_dims=tuple(columns))


def default_kernel(scales: Scales, inputs: Sequence[int], additive: bool, vector: bool) -> Kernel:
    """Where the search begins. With more columns than a basis has axes, it stays additive."""
    lengths = scales.extent / 4
    if additive:
        parts = [radial(2.5, lengths[[c]] * 2, scales.variance / len(inputs), [c]) for c in inputs]
        return Sum.of(*parts)
    variance = scales.variance * (float(np.mean(lengths[inputs] ** 2)) if vector else 1)
    kernel = radial(2.5 if vector else 1.5, lengths[list(inputs)], variance, inputs)
    return bind_kernel(kernel, inputs, len(lengths))


@dataclass(frozen=True)
class Search:
    """Maximises one objective from several starts and over several kernels."""

    objective: Objective
    scales: Scales
    longest: Array | None = None
    on_step: Callable[[int, Hyperparameters], None] | None = None

    def space(self, point: Hyperparameters) -> Space:
        return Space(point, self.scales, self.longest)

    def learn(self, start: Hyperparameters, max_steps: int = 60) -> Learned:
        return learn(self.objective, self.space(start), self.on_step, max_steps)

    def best_of(self, starts: Iterable[Hyperparameters]) -> Hyperparameters:
        """The likeliest start; the first, if none can be evaluated."""
        tried = []
        for start in starts:
            space = self.space(start)
            try:
                theta, evidence = evaluate(self.objective, space, space.start, slopes=False)
                tried.append((np.nan_to_num(evidence.value, nan=np.inf), space.at(theta)))
            except np.linalg.LinAlgError:
                tried.append((np.inf, start))
        return min(tried, key=lambda pair: pair[0])[1]

    def starts(self, given: Hyperparameters, shares: Sequence[float]) -> list[Hyperparameters]:
        """The given values, and others in the data's own units.

        A length scale of 1 on data in metres lies on a plateau that no optimiser leaves.
        """
        scales, atoms = self.scales, given.kernel._atoms()
        n_components = len(given.kernel._components())
        leading = {component[0] for component in given.kernel._components()}

        def rescaled(index: int, atom: Atom, share: float) -> Atom:
            if index in leading and not is_fixed(atom.variance_bounds):
                atom = atom._scaled(scales.variance / n_components / atom._prior_variance)  # type: ignore[assignment]
            if not isinstance(atom, Radial) or is_fixed(atom.length_scale_bounds):
                return atom
            extent = scales.extent[list(atom._columns)]
            relative = atom._scales / extent
            plausible = np.all((relative < 30) & (relative > scales.count ** (-1 / len(extent))))
            if len(atoms) > 1 and plausible:
                return atom
            lengths = extent * share / 3**index
            return atom._with(
                length_scale=lengths if np.size(atom.length_scale) > 1 else float(lengths.mean())
            )

        noise = (
            given.noise
            if is_fixed(given.noise_bounds)
            else 0.03 * scales.variance / scales.noise_unit
        )
        others = (
            given.kernel._rebuilt(rescaled(index, atom, share) for index, atom in enumerate(atoms))
            for share in shares
        )
        return [given, *(replace(given, kernel=kernel, noise=noise) for kernel in others)]

    def choose(self, start: Hyperparameters, n_rows: float, roughest: float = 0.5) -> Learned:
        """The smoothness, and one scale or two, by marginal likelihood. `start` has one atom."""
        found: dict[float, Learned] = {}
        bonus = _SMOOTH_BONUS[min(len(start.kernel._atoms()[0]._columns), 4) - 1]

        def attempt(nu: float, near: Hyperparameters) -> float:
            if nu not in found:
                (atom,) = near.kernel._atoms()
                assert isinstance(atom, Radial)
                factors = (
                    (1.0,)
                    if nu == atom._smoothness
                    else (1, 0.5, 0.25)
                    if nu > atom._smoothness
                    else (1, 3)
                )
                kernels = (
                    radial(nu, atom._scales * f, atom._prior_variance, atom._columns)
                    for f in factors
                )
                starts = [replace(near, kernel=kernel) for kernel in kernels]
                found[nu] = self.learn(self.best_of(starts) if len(starts) > 1 else starts[0], 25)
            return found[nu].value - bonus * SMOOTHNESS.index(nu)

        (first,) = start.kernel._atoms()
        assert isinstance(first, Radial)
        best = first._smoothness
        attempt(best, start)
        for direction in (1, -1):
            while 0 <= (next_ := SMOOTHNESS.index(best) + direction) < len(SMOOTHNESS):
                nu = SMOOTHNESS[next_]
                if nu < roughest or attempt(nu, found[best].point) >= attempt(best, start):
                    break
                best = nu
        single = found[best]
        per_parameter = math.log(max(n_rows, 3)) / 2  # the Bayesian information criterion
        extra = 1 + len(first._columns)
        flat = self._flat(single.point)
        if flat.value < single.value + len(first._columns) * min(per_parameter, 2.0):
            return flat
        if n_rows < 20 * extra:
            return single
        double = self.learn(self.best_of(self._two_scales(single.point, roughest)), 8)
        if double.value < single.value - extra * per_parameter / 3:
            double = self.learn(double.point, 25)
        return double if double.value < single.value - extra * per_parameter else single

    def reconsider(self, found: Hyperparameters, n_rows: float, roughest: float = 0.5) -> Learned:
        """`choose` again, near what a rougher objective found."""
        atoms = found.kernel._atoms()
        if len(atoms) > 1:
            return self.learn(found)
        return self.choose(self.best_of(self.starts(found, [0.2, 0.05])), n_rows, roughest)

    def _flat(self, near: Hyperparameters) -> Learned:
        """Noise on a field as smooth as the data is wide: what is left if no scale shows."""
        columns, variance = near.kernel._atoms()[0]._columns, self.scales.variance
        kernel = radial(math.inf, self.scales.extent[list(columns)] / 2, variance / 100, columns)
        noise = near.noise if is_fixed(near.noise_bounds) else variance / self.scales.noise_unit
        held = self.learn(
            replace(near, kernel=kernel._with(length_scale_bounds="fixed"), noise=noise), 3
        )
        freed = held.point.kernel._atoms()[0]._with(length_scale_bounds=None)
        return replace(held, point=replace(held.point, kernel=freed), converged=True)

    def _two_scales(self, single: Hyperparameters, roughest: float) -> list[Hyperparameters]:
        (atom,) = single.kernel._atoms()
        assert isinstance(atom, Radial)
        nu, scales, variance, columns = atom._smoothness, atom._scales, atom.variance, atom._columns
        starts = []
        for factor in (1 / 4, 1 / 16, 1 / 64):
            # The short scale takes over the variation that the single kernel has at its length.
            variation = float(1 - atom._correlation(np.array(factor**2)))
            short = radial(max(nu, 1.5), scales * factor, variance * variation, columns)
            long = radial(nu, scales * (2 if nu > 1 else 4), variance, columns)
            starts.append(replace(single, kernel=short + long))
        long = radial(max(min(nu, 1.5), roughest), scales * 6, variance / 2, columns)
        short = radial(max(nu, 1.5), scales / (1.5 if nu > 1 else 4), variance / 2, columns)
        return [*starts, replace(single, kernel=short + long)]
