"""The solver for large bases: conjugate gradients on the O(M log M) product."""

import warnings
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..._base.checks import require_memory
from ..._base.types import AccuracyWarning, Array, Progress, silent
from ..system import Solution, System
from .interface import Factor, Piece, VarianceSeries
from .krylov import Solved, conjugate_gradients, inverse_square_root, trace_of_log
from .preconditioner import Preconditioner, bytes_per_function
from .variance import estimate_variance

MAX_ITERATIONS = 1000


def _signs(rng: np.random.Generator, size: int) -> Array:
    """±1 probes. Their noise moves an estimate by 1/√count of its standard error."""
    return rng.choice([-1.0, 1.0], (int(np.clip(2e5 / size, 3, 10)), size))


class IterativeSolver:
    """Makes factors that share their probes and start from each other's solutions.

    `accuracy` bounds the error of the mean at any point, in posterior standard deviations.
    """

    def __init__(
        self, system: System, seed: int, accuracy: float = 0.005, progress: Progress = silent
    ) -> None:
        size, ndim = system.precision.shape[0], len(system.terms[0])
        require_memory(
            size * (bytes_per_function(ndim) + 600 + 150 * 2**ndim),
            f"the iterative solver on {size:,} functions",
            "use a smaller basis",
        )
        self.system, self.seed, self.accuracy, self.progress = system, seed, accuracy, progress
        self.earlier: dict[str, Array] = {}

    def __call__(self, variances: Array, noise: float) -> "IterativeFactor":
        return IterativeFactor(self, variances, noise)


class IterativeFactor(Factor):
    name = "iterative"
    exact = False

    def __init__(self, solver: IterativeSolver, variances: Array, noise: float) -> None:
        super().__init__(solver.system, variances, noise)
        self.solver = solver

    @cached_property
    def preconditioner(self) -> Preconditioner:
        return Preconditioner(self.system, self.root)

    def product(self, vectors: Array) -> Array:
        # One at a time, to keep the grid in cache.
        step = max(1, 100_000 // vectors.shape[1])
        result = vectors * self.root
        for start in range(0, len(result), step):
            result[start : start + step] = self.system.precision._apply(
                result[start : start + step]
            )
        result *= self.root
        result += vectors
        return result

    def _run(
        self,
        right: Array,
        absolute: Array | float = 0.0,
        relative: float = 0.0,
        start: Array | None = None,
    ) -> Solved:
        solved = conjugate_gradients(
            self.product, self.preconditioner, right, absolute, relative, start, MAX_ITERATIONS
        )
        self.n_iterations = max(self.n_iterations, solved.n_iterations)
        if solved.excess > 1:
            warnings.warn(
                f"the iterative solver did not converge in {solved.n_iterations} iterations: its "
                f"relative residual is {solved.relative_residual:.2g}, {solved.excess:.3g} times "
                'the tolerance; raise noise_variance, or use solver="dense" on a smaller basis.',
                AccuracyWarning,
                stacklevel=2,
            )
        return solved

    def _resume(
        self, name: str, right: Array, absolute: Array | float = 0.0, relative: float = 0.0
    ) -> Solved:
        """Solve, starting from the last solution of that name as if P were diagonal."""
        gain = (self.root if name == "cross" else 1) / (1 + self.root**2 * self.system.diagonal)
        earlier = self.solver.earlier.get(name)
        solved = self._run(right, absolute, relative, None if earlier is None else earlier * gain)
        self.solver.earlier[name] = solved.solution / (gain + 1e-300)
        return solved

    def solve(self, vectors: Array) -> Array:
        return self._run(vectors * self.root, relative=1e-6).solution * self.root

    @cached_property
    def solution(self) -> Solution:
        # An error e in the energy norm moves the mean by at most e/σ standard deviations. What
        # is left of a unit regressor is at least 1/√(1 + tr DPD), which sets its tolerance.
        scales = np.full(len(self.system.cross), (1 + self.root**2 @ self.system.diagonal) ** -0.5)
        scales[-1] = np.sqrt(self.noise)
        solved = self._resume("cross", self.system.cross * self.root, self.solver.accuracy * scales)
        correction = solved.solution @ solved.residual.T
        return self.system.solution(solved.solution * self.root, self.noise, correction)

    def traces(self, slopes: Array, trend: Array) -> tuple[Array, Array]:
        probes = _signs(np.random.default_rng([self.solver.seed, 0]), len(self.root))
        images = probes - self._resume("probes", probes, relative=1e-3).solution
        images -= probes @ trend.T @ trend
        # Each row of |B|² is lumped on its diagonal. That overstates the information a little.
        return slopes @ np.mean(probes * images, axis=0), slopes * np.mean(
            images**2, axis=0
        ) @ slopes.T

    def log_determinant(self) -> tuple[float, float]:
        # The Schwarz sum has no known determinant, so this uses the coarse block and a diagonal.
        coarse, scale = self.preconditioner.coarse, np.sqrt(self.preconditioner.diagonal)
        scale[coarse.keep] = 1

        def whiten(vectors: Array, factor: Array) -> Array:
            vectors = vectors * scale
            vectors[:, coarse.keep] = vectors[:, coarse.keep] @ factor
            return vectors

        probes = _signs(np.random.default_rng([self.solver.seed, 1]), len(scale))
        trace, error = trace_of_log(
            lambda v: whiten(self.product(whiten(v, coarse.factor)), coarse.factor.T), probes
        )
        return trace - 2 * float(
            np.log(scale).sum() + np.log(coarse.factor.diagonal()).sum()
        ), error

    @cached_property
    def spectrum(self) -> tuple[float, float]:
        """Bounds on the eigenvalues of CA."""
        start = self.preconditioner.sample([np.random.default_rng([self.solver.seed, 2])])
        low, high = self._run(self.product(start), relative=1e-6).spectrum
        return 0.9 * low, 1.05 * high

    def _standard_draws(self, generators: Sequence[np.random.Generator]) -> Array:
        """From N(0, A⁻¹): if s is from N(0, C), then (CA)^(-1/2) s is."""
        return inverse_square_root(
            lambda v: self.preconditioner(self.product(v)),
            self.preconditioner.sample(generators),
            *self.spectrum,
        )

    def sample(self, generators: Sequence[np.random.Generator]) -> Array:
        return self._standard_draws(generators) * np.sqrt(self.variances)

    def variance(self, pieces: Sequence[Piece]) -> VarianceSeries:
        if len(pieces) > 1 or pieces[0].matrix is not None:
            raise ValueError(
                "the standard deviation of a gradient or a component needs the dense solver, and "
                'this model has the iterative one; ask for the mean, or fit with solver="dense".'
            )
        rng, drawn = np.random.default_rng([self.solver.seed, 3]), 0

        def draw(count: int) -> tuple[Array, Array]:
            nonlocal drawn
            self.solver.progress("variance", f"{drawn} samples")
            samples, drawn = self._standard_draws(rng.spawn(count)), drawn + count
            return samples, self.product(samples)

        return estimate_variance(self.system, self.root, self.noise, draw)
