"""A trend plus a season that drifts, fitted before 1990, beside scikit-learn's exact GP."""

import numpy as np
import polars as pl
from common import band, data, save
from matplotlib.figure import Figure
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk

import hankelgp as hg

table = pl.read_csv(data("mauna_loa_co2.csv"), try_parse_dates=True).drop_nulls()
years = 1970 + table["date"].cast(pl.Int32).to_numpy()[:, None] / 365.2425
early = years[:, 0] < 1990
co2 = table["co2_ppm"].to_numpy()
y = co2[early] - co2[early].mean()

kernel = (
    hg.SquaredExponential(50.0, 2500.0)
    + hg.Periodic(1.0, 4.0, period=1.0) * hg.SquaredExponential(100.0)
    + hg.Matern(1.0, 0.5, nu=2.5)
)
gp = hg.GPRegressor(kernel, trend=None).fit(years[early], y)
mean, std = gp.predict(years, return_std=True)
print(gp.kernel_)

trend, season, rest = gp.kernel_.parts
cycle, decay = season.parts
same = (
    trend.variance * sk.RBF(trend.length_scale)
    + cycle.variance * sk.ExpSineSquared(cycle.length_scale, 1.0) * sk.RBF(decay.length_scale)
    + rest.variance * sk.Matern(rest.length_scale, nu=2.5)
)
exact = GaussianProcessRegressor(same, alpha=gp.noise_variance_, optimizer=None).fit(
    years[early], y
)
exact_mean, exact_std = exact.predict(years[~early], return_std=True)
gap = np.max(np.abs(mean[~early] - exact_mean) / exact_std)
print(f"From 1990 on, the largest gap to scikit-learn is {gap:.3f} std in the mean")
print(f"and {np.max(np.abs(std[~early] / exact_std - 1)):.2%} in the std.")
assert gap < 0.15

figure = Figure(figsize=(9, 3.5), layout="constrained")
axes = figure.subplots()
axes.plot(years, co2, "k.", markersize=1.5, label="measured")
band(axes, years[:, 0], mean + co2[early].mean(), std, label="fitted before 1990, with 95% band")
axes.set(ylabel="CO₂, ppm", xlim=(1975, 2002), ylim=(325, 385))
axes.legend()
save(figure, "mauna_loa.png")
