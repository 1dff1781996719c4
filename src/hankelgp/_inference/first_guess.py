"""Hyperparameters from a survey's rows, before any basis exists."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._base.threads import single_threaded
from .._kernels.radial import Radial, SpectralKernel
from .._summary.survey import Survey
from .hyperparameters import Hyperparameters, Scales
from .job import Job, has_freedom
from .pilot import Block, RowLikelihood, merge_repeats, neighbourhoods
from .scoring import Learned
from .selection import Search
from .system import Trend

#: Up to this many distinct sites, the exact GP's likelihood is cheaper than a basis's.
EXACT_SITES = 2000
_EXACT_CHOICE = 500  # and up to this many, cheap enough to compare kernels with


@dataclass(frozen=True)
class Guess:
    learned: Learned
    final: bool  # whether these are the exact GP's maximum, or fixed
    sites: Block | None = None


def warn_of_wild_rows(
    job: Job, survey: Survey, inputs: list[int], place: Callable[[int], str]
) -> None:
    """One coordinate far from the rest stretches the box, and the basis with it."""
    if len(survey.sample) < 30:
        return
    for column in inputs:
        values = survey.sample.X[:, column]
        few = max(1, len(values) // 200)
        low, high = np.partition(values, [few, -few - 1])[[few, -few - 1]]
        ends = survey.tally.low[column], survey.tally.high[column]
        gaps = low - ends[0], ends[1] - high
        end = int(np.argmax(gaps))
        if gaps[end] > 5 * (high - low) > 0:
            job.warn(
                f"{place(int(survey.extreme_rows[end, column]))} has {ends[end]:.10g} in input "
                f"{column}, far from the other rows ({low:.10g} to {high:.10g}). It stretches the "
                "basis and can ruin the resolution; drop that row if it is a mistake."
            )


def _run(search: Search, start: Hyperparameters, choosing: bool, n_rows: float) -> Learned:
    begin = search.best_of(search.starts(start, [0.3, 0.05, 0.005]))
    return search.choose(begin, n_rows) if choosing else search.learn(begin)


def on_blocks(
    job: Job,
    survey: Survey,
    trend: Trend,
    scales: Scales,
    start: Hyperparameters,
    choosing: bool,
    thorough: bool,
) -> Learned:
    """The composite likelihood's optimum."""
    count, size = (64, 200) if thorough else (8, 128)
    rng = np.random.default_rng(job.settings.seed)
    metric = scales.extent.copy()
    if thorough and isinstance(atom := start.kernel._atoms()[0], Radial):
        metric[list(atom._columns)] = (
            atom._scales / atom._scales.max() * metric[list(atom._columns)].max()
        )
    blocks = neighbourhoods(survey.sample, trend, metric, count, size, rng)
    search = Search(
        RowLikelihood(blocks, trend, scales), scales, 3 * scales.extent, job.report_step
    )
    return _run(search, start, choosing, count * size)


def first_guess(
    job: Job, survey: Survey, trend: Trend, scales: Scales, start: Hyperparameters, choosing: bool
) -> Guess:
    free, atoms = has_freedom(start, scales), start.kernel._atoms()
    if len(trend.offset) > 1 or any(isinstance(atom, SpectralKernel) for atom in atoms):
        return Guess(Learned(start), not free)
    sites = None
    if survey.complete and len(survey.sample) <= 10 * EXACT_SITES:
        sites = merge_repeats(survey.sample, trend.offset[0])
    if sites is None or len(sites.y) ** 2 * max(len(atoms) / 3, 1) > EXACT_SITES**2:
        learned = (
            on_blocks(job, survey, trend, scales, start, choosing, False)
            if free
            else Learned(start)
        )
        return Guess(learned, not free)
    # Repeats add no information on the kernel, so choices are weighed by the sites.
    exact = Search(RowLikelihood([sites], trend, scales), scales, on_step=job.report_step)
    if not free or len(sites.y) <= _EXACT_CHOICE:
        with single_threaded():
            return Guess(
                _run(exact, start, choosing, len(sites.y)) if free else exact.learn(start),
                True,
                sites,
            )
    rough = on_blocks(job, survey, trend, scales, start, choosing, False).point
    if choosing:
        # Blocks this few can miss a second scale or a weak signal that all the rows show.
        return Guess(exact.reconsider(rough, len(sites.y)), True, sites)
    return Guess(
        exact.learn(exact.best_of([start, replace(start, kernel=rough.kernel, noise=rough.noise)])),
        True,
        sites,
    )
