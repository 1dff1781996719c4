"""Fitting with no basis given: choose one, fit, test it, and grow it until it stops mattering."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._base.types import Array
from .._bases.axis import Term, size_of
from .._bases.basis import from_terms
from .._kernels.algebra import Kernel
from .._summary.rows import Columns
from .._summary.sources import InMemory, Source
from .._summary.summary import Summary
from .._summary.survey import Survey
from .._summary.tally import Tally
from .exact import ExactPosterior
from .first_guess import Guess, Pilot
from .hyperparameters import Hyperparameters, Scales, is_fixed
from .job import Fit, Job, has_freedom, require_rows
from .likelihood import Model, SummaryLikelihood
from .planning import MAX_AXES, Budget, in_use, margins_needed, plan, skeleton
from .posterior import Posterior
from .prior import Prior, band_edges, places_of
from .resolution import (
    TOLERANCE,
    Spectrum,
    basis_error,
    crowding,
    rows_sharing_a_cell,
    spectra_of,
    walls_show,
)
from .scoring import Learned
from .search import Search
from .selection import Choice, default_kernel
from .solvers.choose import DENSE_SIZE, learning_solver, require_solver, solver_name, why_dense
from .solvers.iterative import IterativeSolver
from .system import System, Trend

#: An estimated error of the mean past this, in posterior standard deviations, is warned of.
WARNING_LEVEL = 0.15
#: A basis this small is cheap enough to compare kernels on all the rows.
_CHOICE_SIZE = 900
#: Up to this size the dense solver learns quickly, and can check each step it takes.
_LEARNING_SIZE = 1800
_MAX_PASSES = 6


def _spectra(
    point: Hyperparameters,
    terms: Sequence[Term],
    tally: Tally,
    scales: Scales,
    crowdings: Sequence[float],
) -> list[Spectrum]:
    return spectra_of(point, places_of(point.kernel, terms), terms, tally, scales, crowdings)


def _spectra_on(summary: Summary, point: Hyperparameters, scales: Scales) -> list[Spectrum]:
    terms = summary.basis._terms
    return _spectra(
        point, terms, summary._tally, scales, [crowding(summary, t) for t in range(len(terms))]
    )


def _margins(term: Term, tally: Tally) -> list[float]:
    return [
        math.inf if a.wraps else min(tally.low[a.column] - a.lower, a.upper - tally.high[a.column])
        for a in term
    ]


def _budget(job: Job, terms: Sequence[Term], tally: Tally) -> Budget:
    dense = job.settings.solver == "dense" or bool(why_dense(tuple(terms), len(tally.shift) > 1))
    return Budget.of(job.settings.max_size, terms, tally, dense)


def _first_plan(
    budget: Budget,
    survey: Survey,
    columns: Columns,
    scales: Scales,
    point: Hyperparameters,
    headroom: float,
) -> list[Term]:
    """A plan from the survey alone, with the crowding of a few of its rows."""
    tally, terms = survey.tally, skeleton(point.kernel, survey.tally, scales)
    terms = plan(_spectra(point, terms, tally, scales, [1.0] * len(terms)), budget, headroom)
    some = InMemory(replace(survey.sample[:: len(survey.sample) // 30_000 + 1], y=None))
    plain = replace(columns, trend=None)
    crowdings = [crowding(some.summarize(from_terms([term]), plain), 0) for term in terms]
    if max(crowdings) < 1.2:
        return terms
    return plan(_spectra(point, terms, tally, scales, crowdings), budget, headroom)


def _whole_error(spectrum: Spectrum) -> float:
    """The error of a term with all its functions in use."""
    return basis_error(spectrum, np.ones(size_of(spectrum.term), bool))


def _falls_short(current: Sequence[Spectrum], wanted: Sequence[Term]) -> bool:
    for spectrum, better in zip(current, wanted, strict=True):
        term, tally = spectrum.term, spectrum.tally
        error, reachable = _whole_error(spectrum), _whole_error(replace(spectrum, term=better))
        if error > 1.5 * max(reachable, TOLERANCE):
            return True
        if np.less(_margins(term, tally), 0.6 * np.array(_margins(better, tally))).any():
            return True
    return False


def _dense_limit(job: Job, system: System) -> float:
    """The most functions to keep in use; infinite if another solver can take the excess."""
    budget = _budget(job, system.terms, system.trend.tally)
    return budget.most if budget.dense else math.inf


def _is_weak(point: Hyperparameters, scales: Scales) -> bool:
    """Whether the signal is so far under the noise that a sample of rows may have missed it."""
    return point.prior_variance < 0.2 * point.noise * scales.noise_unit


def _hides_signal(
    system: System, scales: Scales, learned: Hyperparameters, first: Hyperparameters
) -> bool:
    """Whether the noise `learned` from the summary is, by `first`, signal finer than the basis."""

    def error(point: Hyperparameters) -> float:
        return math.hypot(*map(_whole_error, _spectra_on(system.summary, point, scales)))

    def noise(point: Hyperparameters) -> float:
        return Model(system, Prior(point.kernel, system.summary.basis), scales, True)(point)[1]

    unresolved = error(learned) <= WARNING_LEVEL < error(first)
    return unresolved and noise(first) - first.noise > 0.2 * noise(learned)


def _learn(
    job: Job, system: System, scales: Scales, point: Hyperparameters, choosing: bool
) -> Learned:
    summary, weak = system.summary, _is_weak(point, scales)
    active = in_use(
        _spectra_on(summary, point, scales),
        _dense_limit(job, system),
        2 * TOLERANCE,
        1.25,
        _CHOICE_SIZE * (choosing or weak),
    )
    choosing = choosing and active.sum() <= 1.7 * _CHOICE_SIZE
    solver, tolerance = learning_solver(
        job.settings.solver, system, int(active.sum()), job.settings.seed, quick=True
    )
    prior = Prior(
        point.kernel, summary.basis, None if isinstance(solver, IterativeSolver) else active
    )
    # A basis cannot tell apart length scales far below its cells or beyond its box.
    shortest, longest = scales.extent.copy(), scales.extent.copy()
    for axis in summary.basis._axes:
        if not axis.wraps:
            extent = scales.extent[axis.column]
            shortest[axis.column] = min(shortest[axis.column], axis.width / axis.size / 2)
            longest[axis.column] = min(max(axis.width, extent), 10 * extent)
    model = Model(system, prior, scales, True)
    if not is_fixed(point.noise_bounds):
        # Noise far below the tail is on a plateau of its logarithm.
        point = replace(point, noise=max(point.noise, model(point)[1] / 2))
    search = Search(
        SummaryLikelihood(model, solver, tolerance), scales, job.report_step, shortest, longest
    )
    if choosing or (weak and active.sum() <= 1.7 * _CHOICE_SIZE):
        point = search.begin(point, [0.2, 0.05, 0.01][: 2 + weak], weak)
    if choosing:
        return Choice(search, scales.count, system.vector)(point)
    return search.learn(point, 40)


def _active_set(job: Job, system: System, spectra: Sequence[Spectrum]) -> tuple[str, Array]:
    """The solver, and the functions it uses. Only the dense one gains by dropping any."""
    limit, solver = _dense_limit(job, system), job.settings.solver
    if solver == "auto" and in_use(spectra, limit, TOLERANCE).sum() <= DENSE_SIZE:
        limit = min(limit, DENSE_SIZE)
    active = in_use(spectra, limit, TOLERANCE / 3)
    name = solver_name(solver, system, int(active.sum()), allow_low_rank=True)
    return name, active | (name != "dense")


def _conclude(job: Job, system: System, scales: Scales, guess: Guess) -> Fit:
    point, summary, settings = guess.learned.point, system.summary, job.settings
    spectra = _spectra_on(summary, point, scales)
    name, active = _active_set(job, system, spectra)
    prior = Prior(point.kernel, summary.basis, active)
    variances, noise = Model(system, prior, scales, True)(point)
    tail, spectra = noise - point.noise, [replace(s, noise=noise) for s in spectra]
    if not is_fixed(point.noise_bounds):
        point = replace(
            point, noise=point.noise + scales.jitter * point.prior_variance / scales.noise_unit
        )
    error = math.hypot(
        *(basis_error(s, active[part]) for s, part in zip(spectra, prior.slices, strict=True))
    )
    share = min(
        1.0,
        *(float(np.min(_margins(s.term, s.tally) / (margins_needed(s) + 1e-300))) for s in spectra),
    )
    unconstrained = (
        guess.sites is not None and settings.solver == "auto" and settings.max_size is None
    )
    exact = unconstrained and (error > 2.5 * TOLERANCE or share < 0.7)
    if error > WARNING_LEVEL and not exact and len(spectra) == 1:
        # Rows along a track share their unresolved signal, so it does not average out as noise
        # would. Left at its own size, it is fitted by steep slopes across the track.
        noise += tail * rows_sharing_a_cell(spectra[0])
    posterior = (ExactPosterior if exact else Posterior)(
        system, point, True, name, settings.seed, variances, noise, guess.sites, settings.progress
    )
    if guess.sites is not None:
        posterior.log_likelihood = -guess.learned.value, 0.0
    if error > WARNING_LEVEL and scales.informative and not exact:
        shortest = ", ".join(f"{2 * np.pi / e:.3g}" for s in spectra for e in band_edges(s.term))
        job.warn(
            f"the basis of {int(active.sum()):,} functions cannot resolve wavelengths below "
            f"{shortest} (per axis; any date in seconds), where the data still holds signal. That "
            f"part is treated as noise, which moves the mean by about {error:.2g} standard "
            "deviations near the data; raise max_basis_size, or fit a smaller region."
        )
    if share < 0.5 and any(map(walls_show, spectra)) and not exact:
        job.warn(
            f"the box has {share:.0%} of the margin that these length scales need, which the data "
            "is too sparse to hide: the result departs from the exact GP's. Raise max_basis_size, "
            "or use a smoother kernel."
        )
    return replace(
        job.finish(posterior, guess.learned, scales), basis_error=error, margin_share=share
    )


def fit_automatic(job: Job, source: Source, columns: Columns, headroom: float = 1.0) -> Fit:
    """Two passes over the source, and one more each time the basis must grow.

    `headroom` makes the basis that much finer than these rows need, for rows to come.
    """
    settings = job.settings
    with job.stage("survey"):
        survey = source.survey(columns, settings.seed)
    require_rows(survey.tally, survey.sample.y is not None)
    has_errors = survey.sample.error is not None
    survey = survey.recounted(job.weight_per_row(survey.tally, has_errors))
    tally, trend = survey.tally, Trend(survey.tally, columns, settings.trend)
    scales, vector, inputs = Scales.of(trend), len(trend.offset) > 1, columns.inputs
    additive = len(inputs) > MAX_AXES
    default = default_kernel(scales, inputs, additive, vector)
    start = job.start(trend, scales, has_errors, default)
    terms = skeleton(start.kernel, tally, scales)
    require_solver(settings.solver, tuple(terms), vector)
    job.warn_of_wild_rows(survey, inputs, source.place)
    choosing = settings.kernel is None and not additive and scales.informative
    budget = whole_budget = _budget(job, terms, tally)
    with job.stage("hyperparameters"):
        pilot = Pilot(job, survey, trend, scales, start, choosing, budget.most)
        guess = pilot.guess()
        if survey.complete and not guess.final:
            # Another pass costs little, so wide margins can wait until the scales are known.
            budget = replace(budget, for_margins=min(budget.for_margins, _LEARNING_SIZE))
        spare = headroom * (1.0 if guess.final else 1.15)
        terms = _first_plan(budget, survey, columns, scales, guess.learned.point, spare)
        if (
            not guess.final
            and guess.learned.relative_errors
            and sum(map(size_of, terms)) > 3 * DENSE_SIZE
        ):
            # The fit will be long, and the choice of kernel cannot be revisited at its size.
            guess = replace(guess, learned=pilot.on_blocks(guess.learned.point))
            terms = _first_plan(budget, survey, columns, scales, guess.learned.point, spare)
        elif (
            (choosing or _is_weak(guess.learned.point, scales))
            and not guess.final
            and (size := size_of(terms[0])) < 2 * _CHOICE_SIZE
            and len(terms) == 1
        ):
            # Room for a rougher or shorter kernel to show its worth.
            spare *= (2 * _CHOICE_SIZE / size) ** (1 / len(inputs))
            terms = _first_plan(budget, survey, columns, scales, guess.learned.point, spare)
    first, n_steps = guess.learned, guess.learned.n_steps * guess.final
    # On few rows the noise can be so low that the NUFFT's 1e-12 would show.
    method = "direct" if tally.n_rows <= 500 and len(inputs) > 2 else "auto"

    def summarize(terms: Sequence[Term]) -> System:
        basis = from_terms(terms)
        with job.stage("summarize", f"{basis.n_functions:,} functions"):
            return job.system(source.summarize(basis, columns, method))

    for _ in range(_MAX_PASSES):
        system = summarize(terms)
        if guess.final:
            break
        with job.stage("hyperparameters"):
            learned = _learn(job, system, scales, guess.learned.point, choosing)
        n_steps += learned.n_steps
        guess = replace(guess, learned=replace(learned, n_steps=n_steps))
        spectra = _spectra_on(system.summary, learned.point, scales)
        if not _falls_short(spectra, plan(spectra, budget)):
            break
        terms = plan(spectra, budget, 1.2 * headroom)
    if (
        first.relative_errors
        and not guess.final
        and _hides_signal(system, scales, guess.learned.point, first.point)
        and pilot.plainly_prefers(first.point, guess.learned.point)
    ):
        guess = replace(guess, learned=first)
    if budget != whole_budget:
        spectra = _spectra_on(system.summary, guess.learned.point, scales)
        if _falls_short(spectra, terms := plan(spectra, whole_budget, headroom)):
            system = summarize(terms)
    return _conclude(job, system, scales, guess)


def refit_automatic(job: Job, summary: Summary, earlier: Kernel, noise: float) -> Fit:
    """Fit again on a basis chosen earlier, keeping the form of the kernel."""
    system = job.system(summary)
    scales = Scales.of(system.trend)
    start = job.start(system.trend, scales, summary._has_errors, earlier)
    learned = Learned(start)
    if has_freedom(start, scales):
        if job.settings.optimize:
            start = replace(
                start, kernel=earlier, noise=start.noise if start.noise_bounds == "fixed" else noise
            )
        with job.stage("hyperparameters"):
            learned = _learn(job, system, scales, start, False)
    return _conclude(job, system, scales, Guess(learned, True))
