"""US births, split into a trend, a yearly cycle and a weekly one."""

import numpy as np
import polars as pl
from common import data, save
from matplotlib.dates import DateFormatter
from matplotlib.figure import Figure

import hankelgp as hg

table = pl.read_csv(data("us_births.csv"), try_parse_dates=True)
dates = table["date"].to_numpy()
days = dates.astype(float)[:, None]
kernel = (
    hg.Matern(1000.0, 4e5, nu=2.5)
    + hg.Periodic(0.5, 1e5, period=365.2425)
    + hg.Periodic(1.0, 5e5, period=7) * hg.SquaredExponential(4000.0)
)
gp = hg.GPRegressor(kernel).fit(days, table["births"])
print(gp.kernel_, f"\nNoise {gp.noise_variance_**0.5:.0f} births a day")

figure = Figure(figsize=(9, 6), layout="constrained")
views = {"Trend": slice(None), "Year": slice(-366, None), "Week": slice(-27, -6)}
for component, (axes, (name, part)) in enumerate(
    zip(figure.subplots(3), views.items(), strict=True)
):
    # A component's level trades off against the others', so each is drawn about its own mean.
    mean = gp.predict(days[part], component=component)
    axes.plot(dates[part], mean - mean.mean())
    axes.set(title=name, ylabel="births a day")
    print(f"{name}: from {np.min(mean - mean.mean()):.0f} to {np.max(mean - mean.mean()):+.0f}")
axes.xaxis.set_major_formatter(DateFormatter("%a %d %b"))
save(figure, "births.png")
