"""The figures and tables of Viset, Kullberg, Wesel and Solin (2024), redrawn in output/.

The loop and BLAS are timed on a slice of the rows and scaled. The paper's own figures are from
a laptop (Intel i7-8550U), so compare ratios, not seconds.
"""

import datasets
import numpy as np
from harness import alternate, figure, figure_file, heading, main, row
from matplotlib.figure import Figure
from scipy import linalg

import hankelgp as hg

CURVES = ("Loop over points", "BLAS", "The paper's O(NM) sum", "Fastest")


def timings(basis, X):
    """Seconds to the precision matrix, or its distinct entries, by each of CURVES."""
    size, looped, blocked = basis.n_functions, 4, min(len(X), 2000)
    work = {
        CURVES[2]: (lambda: hg.summarize(basis, X, method="direct"), 1),
        CURVES[3]: (lambda: hg.summarize(basis, X), 1),
    }
    if size <= 14_000:  # as in the paper, past this the dense matrix is not attempted
        total = np.zeros((size, size))

        def loop():
            for point in X[:looped]:
                phi = basis.features([point])[0]
                np.add(total, np.outer(phi, phi), out=total)

        def blas():
            phi = basis.features(X[:blocked])
            return phi.T @ phi

        work |= {CURVES[0]: (loop, len(X) / looped), CURVES[1]: (blas, len(X) / blocked)}
    times = alternate({name: run for name, (run, _) in work.items()}, 1 if size > 3000 else 3)
    return [np.median(times[name]) * work[name][1] if name in times else np.nan for name in CURVES]


def cells(values):
    return ["" if np.isnan(value) else figure(value) for value in values]


def draw_timings(axes, x, times, label):
    for name, values in zip(CURVES, np.transpose(times), strict=True):
        axes.semilogy(x, values, "o-", label=name)
    axes.set(xlabel=label, ylabel="seconds")
    axes.legend(fontsize="small")


def draw_maps(chart, panels, maps, X, label):
    limits = np.percentile(next(iter(maps.values())), [1, 99])
    for axes, (title, values) in zip(panels, maps.items(), strict=True):
        extent = np.c_[X.min(axis=0), X.max(axis=0)].ravel()
        image = axes.imshow(values.T, origin="lower", extent=extent, vmin=limits[0], vmax=limits[1])
        axes.set_title(title)
    chart.colorbar(image, ax=panels, label=label, shrink=0.8)


def grid_over(X, side=150):
    return np.stack(
        np.meshgrid(*np.linspace(X.min(axis=0), X.max(axis=0), side).T, indexing="ij"), -1
    )


def scaling(_):
    X, sides, times, memory = (
        np.random.default_rng(0).random((500, 3)),
        [5, 10, 15, 20, 24, 32, 40],
        [],
        [],
    )
    heading(
        "M",
        *(f"{name}, s" for name in CURVES),
        "Moments, MB",
        "The paper's 3m per axis, MB",
        "Dense, MB",
    )
    for m in sides:
        basis = hg.SineBasis([(0, 1)] * 3, m)
        times.append(timings(basis, X))
        memory.append(
            np.array([hg.summarize(basis, X).moments.nbytes, 8 * (3 * m) ** 3, 8 * m**6]) / 1e6
        )
        row(f"{m**3:,}", *cells(times[-1]), *cells(memory[-1]))
    print("\nThe paper, at M = 14,000: 2.8 MB against 1.5 GB, and an order of magnitude in time.")
    chart = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = chart.subplots(1, 2)
    draw_timings(left, np.power(sides, 3), times, "functions, M")
    right.semilogy(np.power(sides, 3), memory, "o-", label=["Moments", "The paper's", "Dense"])
    right.set(xlabel="functions, M", ylabel="MB")
    right.legend()
    chart.savefig(figure_file("paper_scaling.png"), dpi=90)


def precipitation(folder):
    X, y = datasets.precipitation(folder)
    box, sides, times = datasets.padded_box(X), range(5, 66, 10), []
    heading("Functions", *(f"{name}, s" for name in CURVES))
    for m in sides:
        times.append(timings(hg.SineBasis(box, m), X))
        row(f"{m} × {m}", *cells(times[-1]))
    grid, kernel = grid_over(X), hg.SquaredExponential(0.7950, 14.567)  # the exact GP's optimum
    factor = linalg.cho_factor(kernel(X) + 3.7422 * np.eye(len(X)))
    alpha = linalg.cho_solve(factor, y)
    maps = {"Exact GP": np.array([kernel(line, X) @ alpha for line in grid])}
    heading(
        "Model",
        "Variance",
        "Length scale",
        "Noise variance",
        "Log likelihood",
        "Steps",
        "RMS from the exact map",
    )
    exact = -(y @ alpha + len(y) * np.log(2 * np.pi)) / 2 - np.log(factor[0].diagonal()).sum()
    row("Exact GP", 14.567, 0.795, 3.7422, f"{exact:.3f}", "", "")
    for name, basis in [("45 × 45, the paper's", hg.SineBasis(box, 45)), ("Automatic", None)]:
        gp = hg.GPRegressor(hg.SquaredExponential(1.0, 10.0), basis, 1.0, trend=None).fit(X, y)
        maps[name] = gp.predict(grid.reshape(-1, 2)).reshape(grid.shape[:2])
        values = (
            gp.kernel_.variance,
            gp.kernel_.length_scale,
            gp.noise_variance_,
            gp.log_marginal_likelihood_,
        )
        row(
            name,
            *(f"{v:.3f}" for v in values),
            gp.n_iter_,
            figure(np.sqrt(np.mean((maps[name] - maps["Exact GP"]) ** 2))),
        )
    chart = Figure(figsize=(11, 6), layout="constrained")
    *panels, last = chart.subplots(2, 2).flat
    draw_maps(chart, panels[:2], dict(list(maps.items())[:2]), X, "100 mm above the mean")
    draw_maps(chart, panels[2:], dict(list(maps.items())[2:]), X, "100 mm above the mean")
    draw_timings(last, np.square(sides), times, "functions, M")
    chart.savefig(figure_file("paper_precipitation.png"), dpi=80)


def magnetic(folder):
    """Osborne stands in for the paper's underwater survey, which is not public."""
    X, y, T, y_test = datasets.osborne(folder)
    grid, maps, times, nlpds = grid_over(X), {}, [], []
    heading("Functions", *(f"{name}, s" for name in CURVES), "NLPD", "RMSE, nT")
    for m in (20, 40, 80):
        basis = hg.SineBasis(datasets.padded_box(X), m)
        gp = hg.GPRegressor(hg.SquaredExponential(), basis).fit(X, y)
        score = datasets.scores(y_test, *gp.predict(T, return_std=True, include_noise=True))
        maps[f"{m} × {m}"] = gp.predict(grid.reshape(-1, 2)).reshape(grid.shape[:2])
        times.append(timings(basis, X))
        nlpds.append(score["nlpd"])
        row(f"{m} × {m}", *cells(times[-1]), f"{score['nlpd']:.3f}", figure(score["rmse"]))
    print("\nThe paper, at 80 × 80 on 695,000 rows: 2.7 hours against 1.7 minutes, 95×.")
    chart = Figure(figsize=(13, 4), layout="constrained")
    *panels, last = chart.subplots(1, 4)
    draw_maps(chart, panels, maps, X - X.min(axis=0), "nT; axes in km")
    draw_timings(last, nlpds, times, "NLPD")
    chart.savefig(figure_file("paper_magnetic.png"), dpi=80)


def structure(_):
    rng, chart = np.random.default_rng(0), Figure(figsize=(10, 6.5), layout="constrained")
    lines = chart.subplots(3, 5)
    for axes in lines.flat:
        axes.set_axis_off()
    for ndim, (m, axes) in enumerate(zip((27, 5, 3), lines[0], strict=False), 1):
        summary = hg.summarize(hg.PolynomialBasis([(-1, 1)] * ndim, m), rng.random((200, ndim)))
        axes.imshow(np.log(summary.precision.toarray()), cmap="Greys")
        axes.set_title(f"Polynomial, {ndim}-D")
    for ndim, (m, line) in enumerate(zip((49, 7), lines[1:], strict=True), 1):
        precision = hg.summarize(
            hg.SineBasis([(0, 1)] * ndim, m), rng.uniform(0.2, 0.6, (12, ndim))
        ).precision
        titles = [
            f"Sine, {ndim}-D",
            *(" ⊗ ".join(map(str.capitalize, part.levels)) for part in precision.parts()),
        ]
        for axes, title, matrix in zip(line, titles, [precision, *precision.parts()], strict=False):
            limit = np.abs(matrix.toarray()).max()
            axes.imshow(matrix.toarray(), cmap="RdBu_r", vmin=-limit, vmax=limit)
            axes.set_title(title)
    chart.savefig(figure_file("paper_structure.png"), dpi=80)


if __name__ == "__main__":
    main(
        __doc__,
        {f.__name__: f for f in (scaling, precipitation, magnetic, structure)},
        needs_data=True,
    )
