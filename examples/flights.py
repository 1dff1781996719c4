"""Arrival delay as a sum of eight curves, beside linear regression and gradient boosting."""

import time

import numpy as np
import polars as pl
from common import data, rmse, save
from matplotlib.figure import Figure
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression

import hankelgp as hg

table = pl.read_csv(data("nyc_flight_delay.csv.gz"))
names, y = table.drop("arr_delay").columns, table["arr_delay"].to_numpy()
X = table.select(names).to_numpy().astype(float)
held = np.random.default_rng(0).random(len(y)) < 0.2

gp = hg.GPRegressor()  # with more than four columns, the default is additive
for model in (LinearRegression(), HistGradientBoostingRegressor(random_state=0), gp):
    start = time.perf_counter()
    error = rmse(model.fit(X[~held], y[~held]).predict(X[held]), y[held])
    print(f"{type(model).__name__:30} RMSE {error:.2f} min, {time.perf_counter() - start:.2f} s")

figure = Figure(figsize=(11, 4.5), layout="constrained")
for column, axes in enumerate(figure.subplots(2, 4).flat):
    values = np.unique(X[:, column])
    points = np.tile(X[0], (len(values), 1))
    points[:, column] = values
    curve = gp.predict(points, component=column)
    axes.plot(values, curve - curve.mean(), ".", markersize=3 if len(values) < 100 else 1)
    axes.set_xlabel(names[column])
figure.supylabel("effect on the delay, minutes")
save(figure, "flights.png")
