"""Slopes, samples, components and leave-one-out on small data, each against brute force."""

import numpy as np
from common import band, save
from matplotlib.figure import Figure

import hankelgp as hg

rng = np.random.default_rng(0)
X, T = np.sort(rng.uniform(0, 10, (60, 1)), axis=0), np.linspace(-2, 12, 300)[:, None]
errors = rng.uniform(0.1, 0.5, 60)
kernel = hg.RationalQuadratic(3.0, alpha=3.0) + hg.Periodic(1.5, 0.5, period=2.0)
K = kernel(X) + np.diag(errors**2)
y = np.linalg.cholesky(K) @ rng.normal(size=60)
gp = hg.GPRegressor(kernel, trend=None, optimize=False).fit(X, y, y_std=errors)

inverse = np.linalg.inv(K)
alpha = inverse @ y
slope, slope_std = gp.predict_gradient(T, return_std=True)
panels = {
    "Mean and samples": (T, *gp.predict(T, return_std=True), kernel(T, X) @ alpha),
    "Slope": (
        T,
        slope[:, 0],
        slope_std[:, 0],
        (kernel(T + 1e-5, X) - kernel(T - 1e-5, X)) @ alpha / 2e-5,
    ),
    "The periodic component": (T, *gp.predict(T, True, component=1), kernel.parts[1](T, X) @ alpha),
    "Leave-one-out": (X, *gp.leave_one_out(X, y, y_std=errors), y - alpha / inverse.diagonal()),
}
figure = Figure(figsize=(10, 5), layout="constrained")
for axes, (name, (x, mean, std, exact)) in zip(
    figure.subplots(2, 2).flat, panels.items(), strict=True
):
    band(axes, x[:, 0], mean, std, label="hankelgp")
    axes.plot(x, exact, "k:", label="brute force")
    axes.set_title(name)
    gap = np.max(np.abs(mean - exact) / std)
    print(f"{name}: within {gap:.4f} std")
    assert gap < 0.15
axes.legend()
figure.axes[0].plot(T, gp.sample_y(T, 3), color="C1", linewidth=0.4)
figure.axes[0].errorbar(X[:, 0], y, errors, fmt="k.", markersize=2, linewidth=0.5)
save(figure, "features.png")
