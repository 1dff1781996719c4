"""`GPRegressor`: fitting and predicting."""

import functools
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.exceptions import DataConversionWarning

from .._base.checks import RowError, as_points, require_finite, require_memory
from .._base.types import AccuracyWarning, Array, Progress
from .._bases.basis import Basis, bind, difference
from .._inference.automatic import fit_automatic, refit_automatic
from .._inference.given_basis import fit_given
from .._inference.job import Job, Settings
from .._inference.posterior import Posterior, Probe
from .._inference.prior import wrap_periodic
from .._inference.solvers.choose import require_solver
from .._kernels.algebra import bind_kernel, summands
from .._kernels.radial import Radial
from .._summary.cluster import is_dask, source_of
from .._summary.labels import Labels
from .._summary.rows import Columns, Rows
from .._summary.sources import InMemory, Source
from .._summary.summary import Summary
from .base import Estimator, State, seed_from
from .grid import grid_of

if TYPE_CHECKING:
    import xarray


class GPRegressor(Estimator):
    """Gaussian-process regression whose cost after one pass does not depend on the rows.

    Every value is in the units of X and y.

    Parameters
    ----------
    kernel : Kernel or scikit-learn kernel, optional
        None chooses smoothness, length scales per axis and one or two scales by marginal
        likelihood. With more than four input columns it is a sum of one kernel per column.
    basis : Basis, optional
        Gives exactly that basis's model, and refuses points outside its box. None gives the
        exact GP to a tolerance, and predicts anywhere.
    noise_variance : float, optional
        None learns it.
    trend : "constant", "linear" or None
        Fitted jointly, with a flat prior.
    optimize : bool
        Whether the values given are only a starting point.
    solver : "auto", "dense", "iterative" or "variational"
        "auto" chooses by cost. "variational" gives variational Fourier features.
    random_state : int, generator or None
        For the rows sampled to choose a basis, and the iterative solver's probes.
    covariates : sequence of int or str, optional
        Columns of X that enter the trend linearly instead of the kernel.
    noise_variance_bounds : (low, high), "fixed" or None
    max_basis_size : int, optional
        The most functions an automatic basis may have. None sets it from the number of rows.
    verbose : bool
        Print progress to standard error.

    Examples
    --------
    >>> import numpy as np, hankelgp as hg
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(0, 10, (20_000, 1))
    >>> gp = hg.GPRegressor().fit(X, np.sin(X[:, 0]) + rng.normal(0, 0.1, 20_000))
    >>> gp.predict([[1.57]]).round(1)
    array([1.])
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, y_std: Any = None) -> Self:
        """Fit to rows in memory or in Dask.

        `sample_weight` counts each row that many times. `y_std` are known standard deviations
        of the measurement errors. A `y` of shape (n, d) is a curl-free field in d dimensions.
        """
        return self._fit_source(self._source(X, y, sample_weight, y_std), Labels.of(X, y))

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None, *, y_std: Any = None) -> Self:
        """Add rows. The model is solved again when it is next used, not for each chunk.

        With no `basis`, the first chunk fixes the box and the form of the kernel, and later rows
        outside that box are refused. A refused chunk leaves the model as it was.
        """
        source, settings = self._source(X, y, sample_weight, y_std), self._settings()
        if not hasattr(self, "_state"):
            labels = Labels.of(X, y)
            if self.basis is None:
                return self._fit_source(source, labels, headroom=1.6)
            summary, start = self._summarize(source, labels, settings), None
        else:
            self._check_columns(X, source.n_columns)
            labels, old, start = (
                self._labels,
                replace(self._state.summary, _labels=Labels()),
                self._state.start,
            )
            if labels.projection is not None:
                source = source_of(labels.to_plane(as_points(X)), y, sample_weight, y_std)
            try:
                summary = old + source.summarize(old.basis, old._columns)
            except RowError as error:
                if start is None or "outside the basis" not in error.template:
                    raise
                advice = (
                    " The first chunk fixed this box: to stream, give a basis that covers all rows."
                )
                raise RowError(
                    error.template.split(";")[0] + "." + advice, error.row, error.place
                ) from None
        make = functools.partial(fit_given, Job(settings), summary)
        if start is not None:
            make = functools.partial(
                refit_automatic, Job(settings), summary, start.kernel, start.noise
            )
        return self._adopt(State(summary, make, start), labels)

    def fit_summary(self, summary: Summary) -> Self:
        """Fit from a summary alone, on its basis."""
        return self._fit_summary(summary)

    def _fit_summary(self, summary: Summary, progress: Progress | None = None) -> Self:
        if not isinstance(summary, Summary):
            raise ValueError(f"summary is a {type(summary).__name__}; give what summarize returns.")
        settings, stored = self._settings(progress), summary._columns
        if self.covariates is not None:
            wanted = Columns.of(stored.count, self.trend, self.covariates, summary._labels.names)
            if wanted.covariates != stored.covariates:
                raise ValueError(
                    f"covariates is {self.covariates!r}, but the summary has {stored.covariates}; "
                    "summarize with the same ones."
                )
        if self.basis is not None and summary.basis not in (
            given := bind(self.basis, stored.inputs, stored.count),
            self._basis_for(stored, settings),
        ):
            raise ValueError(
                f"the summary is not on this model's basis: {difference(given, summary.basis)}; "
                "leave basis unset to use the summary's."
            )
        return self._adopt(State.of(fit_given(Job(settings), summary)), summary._labels)

    def _source(self, X: Any, y: Any, sample_weight: Any, y_std: Any) -> Source:
        if y is None:
            raise ValueError("GPRegressor requires y to be passed, but the target y is None.")
        source = source_of(X, y, sample_weight, y_std)
        if isinstance(source, InMemory):
            n, d = source.rows.X.shape
            if not d or not (n or hasattr(self, "_state")):
                raise ValueError(
                    f"Found array with {n} sample(s) and {d} feature(s) (shape={(n, d)}) "
                    "while a minimum of 1 is required."
                )
        if not is_dask(y) and np.asarray(y).shape[1:] == (1,):
            message = "A column-vector y was passed when a 1d array was expected; use y.ravel()."
            warnings.warn(message, DataConversionWarning, stacklevel=3)
        return source

    def _basis_for(self, columns: Columns, settings: Settings) -> Basis:
        assert self.basis is not None
        basis = bind(self.basis, columns.inputs, columns.count)
        require_solver(settings.solver, basis._terms, False)
        if settings.kernel is None:
            return basis
        return wrap_periodic(bind_kernel(settings.kernel, columns.inputs, columns.count), basis)

    def _summarize(self, source: Source, labels: Labels, settings: Settings) -> Summary:
        columns = Columns.of(source.n_columns, self.trend, self.covariates, labels.names)
        return source.summarize(self._basis_for(columns, settings), columns)

    def _fit_source(
        self,
        source: Source,
        labels: Labels,
        progress: Progress | None = None,
        headroom: float = 1.0,
    ) -> Self:
        job = Job(self._settings(progress))
        if self.basis is not None:
            with job.stage("summarize"):
                summary = self._summarize(source, labels, job.settings)
            return self._adopt(State.of(fit_given(job, summary)), labels)
        if self.solver == "variational":
            raise ValueError('solver is "variational", which needs a basis; give a FourierBasis.')
        columns = Columns.of(source.n_columns, self.trend, self.covariates, labels.names)
        if self.kernel is None and len(columns.inputs) > 4:
            warnings.warn(
                f"X has {len(columns.inputs)} input columns, so the model is additive: a "
                "function of each column, without interactions. Give a kernel with active_dims "
                "to choose others.",
                stacklevel=3,
            )
        return self._adopt(State.of(fit_automatic(job, source, columns, headroom)), labels)

    def _check_columns(self, X: Any, count: int) -> None:
        names, known = Labels.of(X).names, self._labels.names
        if names and known and names != known:
            raise ValueError(
                "The feature names should match those that were passed during fit: "
                f"X has {list(names)}, and the model {list(known)}; "
                "select and order the columns alike."
            )
        if count != self.n_features_in_:
            raise ValueError(
                f"X has {count} features, but GPRegressor is expecting {self.n_features_in_} "
                "features as input."
            )

    def _points(self, X: Any) -> tuple[Posterior, Array]:
        fit, points = self._fit, as_points(X)
        posterior = fit.posterior
        self._check_columns(X, points.shape[1])
        require_finite(points, "X")
        points = self._labels.to_plane(points)
        if not posterior.automatic and posterior.solver != "variational":
            for axis in self.basis_._axes:
                axis.require_inside(points[:, axis.column])
        if (fit.margin_share or 1.0) < 0.5 and posterior.method != "exact":
            tapers = (posterior.outskirts.taper(t, points) for t in range(len(self.basis_._terms)))
            if any((taper > 0.5).any() for taper in tapers):
                warnings.warn(
                    "some points lie well beyond the data, where this model returns to the trend "
                    f"sooner than the exact GP: its box has {fit.margin_share:.0%} of the margin "
                    "that the length scales need; raise max_basis_size if such points matter.",
                    AccuracyWarning,
                    stacklevel=3,
                )
        return posterior, points

    def _require_scalar(
        self, what: str, allow_variational: bool = False, allow_vector: bool = False
    ) -> None:
        posterior = self._fit.posterior
        if posterior.system.vector and not allow_vector:
            raise ValueError(f"{what} is not available for a vector field; fit one component.")
        if posterior.solver == "variational" and not allow_variational:
            raise ValueError(f'{what} is not available with solver="variational"; use "auto".')

    def _require_slope(self) -> None:
        """The slope of a rough field has infinite variance, which a basis would hide."""
        posterior = self._fit.posterior
        for atom in posterior.point.kernel._atoms():
            if posterior.automatic and isinstance(atom, Radial) and atom._smoothness <= 1:
                raise ValueError(
                    f"the field of {atom!r} has no slope, so its standard deviation is infinite; "
                    "ask for the mean alone, or use a Matern with nu above 1."
                )

    @property
    def _row_noise(self) -> float:
        """The error variance of a new measurement."""
        tally = self.summary_._tally
        return self.noise_variance_ * tally.count / tally.total_weight

    def predict(
        self,
        X: Any,
        return_std: bool = False,
        return_cov: bool = False,
        include_noise: bool = False,
        *,
        component: int | None = None,
    ) -> Any:
        """The posterior mean at each row, and its standard deviation or covariance if asked.

        Mean and standard deviation cost O(1) a point. The covariance is for small sets.
        `include_noise` gives the spread of a new measurement instead of the field's.
        `component` picks one summand of the kernel, counted from 0, without the trend.
        """
        if return_std and return_cov:
            raise ValueError("return_std and return_cov are both set; ask for one of them.")
        posterior, points = self._points(X)
        noise = self._row_noise * bool(include_noise)
        if component is not None:
            self._require_scalar("a component")
            count = len(summands(posterior.point.kernel))
            if component not in range(count) or return_cov:
                raise ValueError(
                    f"component is {component!r}; give 0 to {count - 1}, without return_cov."
                )
        if return_cov:
            self._require_scalar("return_cov", allow_variational=True)
            size = len(points) * (8 * len(points) + 3 * len(posterior.variances))
            require_memory(
                8 * size, f"the covariance of {len(points):,} points", "use return_std or sample_y"
            )
            mean, covariance = posterior.covariance(points)
            return mean, covariance + noise * np.eye(len(points))
        probes = [Probe(output, summand=component) for output in range(posterior.n_outputs)]
        mean, variance = _columns(posterior, points, probes, return_std)
        if not posterior.system.vector:
            mean, variance = mean[:, 0], variance[:, 0]
        return (mean, np.sqrt(variance + noise)) if return_std else mean

    def predict_gradient(self, X: Any, return_std: bool = False) -> Any:
        """The slope of the field along each column of X, (n, d), trend included."""
        posterior, points = self._points(X)
        self._require_scalar("the gradient")
        if return_std:
            self._require_slope()
        probes = [Probe(derivative=column) for column in range(points.shape[1])]
        mean, variance = _columns(posterior, points, probes, return_std)
        return (mean, np.sqrt(variance)) if return_std else mean

    def sample_y(self, X: Any, n_samples: int = 1, random_state: Any = 0) -> Array:
        """Draws of the whole field, without noise, at the rows: (n, n_samples).

        A seed gives the same functions whatever the points and however many are drawn.
        For a vector field the shape is (n, d, n_samples).
        """
        posterior, points = self._points(X)
        self._require_scalar("sample_y", allow_vector=True)
        if not isinstance(n_samples, int | np.integer) or n_samples < 1:
            raise ValueError(f"n_samples is {n_samples!r}; give a positive integer.")
        require_memory(
            8 * len(points) * n_samples * posterior.n_outputs, "the samples", "draw fewer"
        )
        samples = posterior.sample(
            points, np.random.default_rng(seed_from(random_state)).spawn(n_samples)
        )
        return samples if posterior.system.vector else samples[:, 0]

    def leave_one_out(
        self, X: Any, y: Any, sample_weight: Any = None, *, y_std: Any = None
    ) -> tuple[Array, Array]:
        """For training rows, the mean and standard deviation, noise included, that the model
        would give for each without it. Exact for fixed hyperparameters, in O(N).

        Pass the rows as they were fitted. Neighbours along a track predict each other, so for
        such data this flatters the map; hold out blocks instead.
        """
        posterior, points = self._points(X)
        self._require_scalar("leave_one_out")
        rows = Rows.of(points, y, sample_weight, y_std)
        rows.validate()
        if (
            (rows.error is not None) != self.summary_._has_errors
            or rows.y is None
            or rows.y.ndim > 1
        ):
            raise ValueError(
                "the rows differ in form from those fitted; pass y and y_std as to fit."
            )
        return posterior.leave_one_out(rows)

    def predict_grid(
        self,
        spacing: Any = None,
        region: Sequence[Any] | None = None,
        *,
        at: Mapping[int | str, Any] | None = None,
        mask: float | None = None,
        include_noise: bool = False,
    ) -> "xarray.Dataset":
        """`mean` and `std` on a regular grid, as an xarray Dataset.

        Parameters
        ----------
        spacing : float, or one per gridded column, optional
            By default, a few hundred cells a side.
        region : sequence of (low, high), optional
            The first and last cell centre of each gridded column; by default, the data's extent.
        at : mapping from a column's name or number to a value, optional
            Columns to hold fixed, for a slice. Covariates must be among them.
        mask : float, optional
            Leave NaN where `std` exceeds this share of the prior's, such as 0.9.
        """
        posterior, summary = self._fit.posterior, self.summary_
        if mask is not None and not 0 < mask <= 1:
            raise ValueError(f"mask is {mask!r}; give a share between 0 and 1, such as 0.9.")
        noise = self._row_noise * bool(include_noise)

        def predict(X: Array) -> tuple[Array, Array]:
            mean, std = (values.reshape(len(X), -1) for values in self.predict(X, return_std=True))
            if mask is not None:
                uninformed = std**2 > mask**2 * posterior.prior_variances(self._labels.to_plane(X))
                mean[uninformed] = std[uninformed] = np.nan
            return mean, np.sqrt(std**2 + noise)

        return grid_of(
            predict,
            summary._tally,
            self._labels,
            spacing,
            region,
            at or {},
            summary._columns.covariates,
        )


def _columns(
    posterior: Posterior, points: Array, probes: Sequence[Probe], with_variance: bool
) -> tuple[Array, Array]:
    means, variances = zip(
        *(posterior.predict(points, p, with_variance) for p in probes), strict=True
    )
    return np.column_stack(means), np.column_stack(variances)
