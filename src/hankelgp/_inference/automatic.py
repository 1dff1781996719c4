"""Fitting with no basis given: choose one, fit, test it, and grow it until it stops mattering."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._bases.axis import Term, size_of
from .._bases.basis import from_terms
from .._kernels.algebra import Kernel
from .._summary.rows import Columns
from .._summary.sources import InMemory, Source
from .._summary.summary import Summary
from .._summary.survey import Survey
from .._summary.tally import Tally
from .first_guess import Guess, first_guess, on_blocks, warn_of_wild_rows
from .hyperparameters import Hyperparameters, Scales, is_fixed
from .job import Fit, Job, has_freedom, require_rows
from .likelihood import Model, SummaryLikelihood
from .planning import MAX_AXES, Budget, in_use, margins_needed, plan, skeleton
from .posterior import Posterior
from .prior import Prior, band_edges, places_of
from .resolution import TOLERANCE, Spectrum, basis_error, crowding, spectra_of
from .scoring import Learned
from .selection import Search, default_kernel
from .solvers.choose import DENSE_SIZE, learning_solver, require_solver, solver_name, why_dense
from .system import System, Trend

#: An estimated error of the mean past this, in posterior standard deviations, is warned of.
WARNING_LEVEL = 0.15
#: A basis this small is cheap enough to compare kernels on all the rows.
_CHOICE_SIZE = 900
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
    job: Job,
    survey: Survey,
    columns: Columns,
    scales: Scales,
    point: Hyperparameters,
    headroom: float,
) -> list[Term]:
    """A plan from the survey alone, with the crowding of a few of its rows."""
    tally, terms = survey.tally, skeleton(point.kernel, survey.tally, scales)
    budget = _budget(job, terms, tally)
    terms = plan(_spectra(point, terms, tally, scales, [1.0] * len(terms)), budget, headroom)
    some = InMemory(replace(survey.sample[:: len(survey.sample) // 30_000 + 1], y=None))
    plain = replace(columns, trend=None)
    crowdings = [crowding(some.summarize(from_terms([term]), plain), 0) for term in terms]
    if max(crowdings) < 1.2:
        return terms
    return plan(_spectra(point, terms, tally, scales, crowdings), budget, headroom)


def _falls_short(current: Sequence[Spectrum], wanted: Sequence[Term]) -> bool:
    for spectrum, better in zip(current, wanted, strict=True):
        term, tally = spectrum.term, spectrum.tally
        coarse = (band_edges(term) < 0.85 * band_edges(better)).any()
        if coarse and basis_error(spectrum, np.ones(size_of(term), bool)) > 1.5 * TOLERANCE:
            return True
        if np.less(_margins(term, tally), 0.75 * np.array(_margins(better, tally))).any():
            return True
    return False


def _dense_limit(job: Job, system: System) -> float:
    """The most functions to keep in use; infinite if another solver can take the excess."""
    budget = _budget(job, system.terms, system.trend.tally)
    return budget.most if budget.dense else math.inf


def _learn(
    job: Job, system: System, scales: Scales, point: Hyperparameters, choosing: bool
) -> Learned:
    summary = system.summary
    active = in_use(
        _spectra_on(summary, point, scales),
        _dense_limit(job, system),
        2 * TOLERANCE,
        1.25,
        _CHOICE_SIZE * choosing,
    )
    choosing = choosing and active.sum() <= 1.7 * _CHOICE_SIZE
    solver, tolerance = learning_solver(
        job.settings.solver, system, int(active.sum()), job.settings.seed, quick=True
    )
    prior = Prior(point.kernel, summary.basis, active if tolerance < 0.01 else None)
    # The box cannot tell apart length scales much longer than itself.
    longest = scales.extent.copy()
    for axis in summary.basis._axes:
        longest[axis.column] = max(longest[axis.column], 0 if axis.wraps else axis.width)
    objective = SummaryLikelihood(Model(system, prior, scales, True), solver, tolerance)
    search = Search(objective, scales, longest, job.report_step)
    if choosing:
        return search.reconsider(point, scales.count, 1.5 if system.vector else 0.5)
    return search.learn(point, 40)


def _conclude(job: Job, system: System, scales: Scales, guess: Guess) -> Fit:
    point, summary, settings = guess.learned.point, system.summary, job.settings
    spectra = _spectra_on(summary, point, scales)
    active = in_use(spectra, _dense_limit(job, system), TOLERANCE / 3)
    if active.sum() > DENSE_SIZE and settings.solver == "auto":
        enough = in_use(spectra, _dense_limit(job, system), TOLERANCE).sum() <= DENSE_SIZE
        active = in_use(spectra, DENSE_SIZE, TOLERANCE / 3) if enough else active
    name = solver_name(settings.solver, system, int(active.sum()), allow_low_rank=True)
    active |= name != "dense"
    prior = Prior(point.kernel, summary.basis, active)
    variances, noise = Model(system, prior, scales, True)(point)
    if not is_fixed(point.noise_bounds):
        point = replace(
            point, noise=point.noise + scales.jitter * point.prior_variance / scales.noise_unit
        )
    posterior = Posterior(
        system, point, True, name, settings.seed, variances, noise, guess.sites, settings.progress
    )
    if guess.sites is not None:
        posterior.log_likelihood = -guess.learned.value, 0.0
    error = math.hypot(
        *(basis_error(s, active[part]) for s, part in zip(spectra, prior.slices, strict=True))
    )
    if error > WARNING_LEVEL and scales.informative:
        shortest = ", ".join(f"{2 * np.pi / e:.3g}" for s in spectra for e in band_edges(s.term))
        job.warn(
            f"the basis of {int(active.sum()):,} functions cannot resolve wavelengths below "
            f"{shortest} (per axis), where the data still holds signal. That part is treated as "
            f"noise, which moves the mean by about {error:.2g} standard deviations near the data; "
            "raise max_basis_size, or fit a smaller region."
        )
    shares = [
        np.min(np.divide(_margins(s.term, s.tally), margins_needed(s) + 1e-300)) for s in spectra
    ]
    return replace(
        job.finish(posterior, guess.learned, scales),
        basis_error=error,
        margin_share=float(min(*shares, 1.0)),
    )


def fit_automatic(job: Job, source: Source, columns: Columns, headroom: float = 1.0) -> Fit:
    """Two passes over the source, and one more each time the basis must grow.

    `headroom` makes the basis that much finer than these rows need, for rows to come.
    """
    settings = job.settings
    with job.stage("survey"):
        survey = source.survey(columns, settings.seed)
    require_rows(survey.tally, survey.sample.y is not None)
    tally, trend = survey.tally, Trend(survey.tally, columns, settings.trend)
    scales, vector, inputs = Scales.of(trend), len(trend.offset) > 1, columns.inputs
    additive = len(inputs) > MAX_AXES
    default = default_kernel(scales, inputs, additive, vector)
    start = job.start(trend, scales, survey.sample.error is not None, default)
    require_solver(settings.solver, tuple(skeleton(start.kernel, tally, scales)), vector)
    warn_of_wild_rows(job, survey, inputs, source.place)
    choosing = settings.kernel is None and not additive and scales.informative
    with job.stage("hyperparameters"):
        guess = first_guess(job, survey, trend, scales, start, choosing)
        spare = headroom * (1.0 if guess.final else 1.15)
        terms = _first_plan(job, survey, columns, scales, guess.learned.point, spare)
        if not guess.final and guess.learned.n_steps and sum(map(size_of, terms)) > 3 * DENSE_SIZE:
            # The fit will be long, and the choice of kernel cannot be revisited at its size.
            begin = start if choosing else guess.learned.point
            guess = replace(
                guess, learned=on_blocks(job, survey, trend, scales, begin, choosing, True)
            )
            terms = _first_plan(job, survey, columns, scales, guess.learned.point, spare)
        elif choosing and not guess.final and (size := size_of(terms[0])) < 2 * _CHOICE_SIZE:
            # Room for a rougher kernel to show its worth.
            spare *= (2 * _CHOICE_SIZE / size) ** (1 / len(inputs))
            terms = _first_plan(job, survey, columns, scales, guess.learned.point, spare)
    n_steps = guess.learned.n_steps * guess.final
    # On few rows the noise can be so low that the NUFFT's 1e-12 would show.
    method = "direct" if tally.n_rows <= 500 and len(inputs) > 2 else "auto"
    for _ in range(_MAX_PASSES):
        basis = from_terms(terms)
        with job.stage("summarize", f"{basis.n_functions:,} functions"):
            system = System(source.summarize(basis, columns, method), settings.trend)
        if guess.final:
            break
        with job.stage("hyperparameters"):
            learned = _learn(job, system, scales, guess.learned.point, choosing)
        n_steps += learned.n_steps
        guess = replace(guess, learned=replace(learned, n_steps=n_steps))
        spectra, budget = (
            _spectra_on(system.summary, learned.point, scales),
            _budget(job, terms, tally),
        )
        if not _falls_short(spectra, plan(spectra, budget)):
            break
        terms = plan(spectra, budget, 1.2 * headroom)
    return _conclude(job, system, scales, guess)


def refit_automatic(job: Job, summary: Summary, earlier: Kernel, noise: float) -> Fit:
    """Fit again on a basis chosen earlier, keeping the form of the kernel."""
    system = System(summary, job.settings.trend)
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
