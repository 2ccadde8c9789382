"""A glucose monitor: half-hour forecasts from a damped return to the basal level.

Meals are unrecorded, so they are noise that drives the rate of change.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import kalmanjax as kj

from ._findings import Findings, Score, Value, beside, rmse, run

SEEN = 4 * 1440  # minutes
AHEAD = 6  # readings: half an hour
LAGS = 6  # readings that the rival regresses on


def regulation(t, x, u, p):
    glucose, rate = x
    return jnp.array([rate, -p["damping"] * rate - p["stiffness"] * (glucose - p["basal"])])


def build():
    guesses = {"damping": 0.05, "stiffness": 1e-3, "basal": 120.0}
    return kj.Model(
        dynamics=kj.ODE(regulation, kj.RK4(), steps=2),
        observation=kj.Linear([1.0, 0.0]),
        Q=[0.0, 0.05],
        R=4.0,
        prior=kj.Gaussian([120.0, 0.0], [2500.0, 1.0]),
        params={name: kj.Param(value, lower=0) for name, value in guesses.items()},
        states=("glucose", "rate"),
        outputs=("glucose",),
    )


def study(folder):
    model = build()
    data = kj.read_data(folder / "glucose.csv", model, time="time_min")
    seen = np.searchsorted(data.t, SEEN)
    fit = kj.fit(model, data[:seen])
    checks = kj.diagnose(fit.model, data[:seen])

    y = np.asarray(data.y[:, 0])
    windows = np.arange(len(data) - LAGS - AHEAD + 1)[:, None] + np.arange(LAGS + AHEAD)
    windows = windows[~np.isnan(y[windows]).any(axis=1)]
    early, late = windows[windows[:, -1] < seen], windows[windows[:, LAGS] >= seen]
    forecasts, origins = kj.backtest(fit, data, steps=AHEAD), late[:, LAGS - 1]
    mean, std = (np.asarray(x)[origins, -1, 0] for x in (forecasts.mean, forecasts.std))
    measured = y[late[:, -1]]

    def lags(rows):
        return np.c_[y[rows[:, :LAGS]], np.ones(len(rows))]

    regression = lags(late) @ np.linalg.lstsq(lags(early), y[early[:, -1]])[0]
    task, ours = "mg/dL six readings ahead, after day 4", rmse(mean, measured)
    scores = [
        Score(task, ours, "The last reading", rmse(y[origins], measured)),
        Score(task, ours, "Regression on the last six", rmse(regression, measured)),
    ]
    values = beside(fit, dict.fromkeys(["basal", "damping", "stiffness"]))
    inside = np.mean(np.abs(mean - measured) < 1.96 * std)
    values.append(Value("Share of unseen readings in the 95% band", 0.95, inside))

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3), layout="constrained")
    hours, day = data.t[late[:, -1]] / 60, np.s_[:288]
    left.fill_between(hours[day], (mean - 1.96 * std)[day], (mean + 1.96 * std)[day], alpha=0.2)
    left.plot(hours[day], mean[day], label="forecast from half an hour before")
    left.plot(hours[day], measured[day], "k.", markersize=2, label="measured")
    left.set(xlabel="hours", ylabel="glucose (mg/dL)")
    left.legend(frameon=False)
    kj.plot.innovations(checks, ax=right)
    return Findings("Expected", values, scores, [fit], checks, figure)


if __name__ == "__main__":
    run("glucose", study)
