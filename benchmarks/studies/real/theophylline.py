"""Theophylline after an oral dose: absorption and elimination, for each of twelve subjects."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import kalmanjax as kj

from ._findings import Findings, Score, Value, rmse, run

SEEN = 8  # samples: about seven hours
NLS = {"log_ke": -2.919614, "log_ka": 0.575161, "log_cl": -3.915857}


def one_compartment(t, x, u, p):
    gut, body = x
    absorbed = jnp.exp(p["log_ka"]) * gut
    return jnp.array([-absorbed, absorbed - jnp.exp(p["log_ke"]) * body])


def concentration(t, x, u, p):
    return x[1] * jnp.exp(p["log_ke"] - p["log_cl"])


def build():
    return kj.Model(
        dynamics=kj.ODE(one_compartment),
        observation=concentration,
        Q=0.0,
        R=1.0,
        prior=kj.Gaussian([0.0, 0.0], 0.0),
        params={"log_ke": -2.5, "log_ka": 0.5, "log_cl": -3.0},
        states=("gut", "body"),
        outputs=("conc",),
    )


def study(folder):
    model = build()
    table = pd.read_csv(folder / "theophylline.csv")
    subjects = [
        kj.Data(own["conc"], own["time"], doses=kj.Doses(0.0, own["dose"].iloc[0], "gut"))
        for _, own in table.groupby("subject", sort=False)
    ]
    fit = kj.least_squares(model, subjects, per_series=list(NLS))
    checks = kj.diagnose(fit.models, subjects)

    past = [data.hidden(np.s_[SEEN:]) for data in subjects]
    early = kj.least_squares(model, past, per_series=list(NLS))
    forecasts = [kj.filter(own, data) for own, data in zip(early.models, past, strict=True)]
    predicted = np.array([forecast.prediction[SEEN:, 0] for forecast in forecasts])
    measured = np.array([data.y[:, 0] for data in subjects])
    pooled = kj.fit(model, past, random={"log_ka": 0.3, "log_cl": 0.1})
    borrowing = kj.smooth(pooled, past)
    borrowed = np.array([each.output_mean[SEEN:, 0] for each in borrowing])
    task, unseen = "mg/L at 9, 12 and 24 h, from the first 7 h", measured[:, SEEN:]
    alone, last = rmse(predicted, unseen), rmse(measured[:, [SEEN - 1]], unseen)
    scores = [
        Score(task, alone, "The last sample", last),
        Score("The same, with random effects", rmse(borrowed, unseen), "The last sample", last),
    ]

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3), layout="constrained")
    kj.plot.outputs(forecasts[0], data=subjects[0], ax=left)
    left.axvline(8, color="grey", linestyle=":")
    kj.plot.innovations(checks, ax=right)
    values = [Value(n, NLS[n], fit.values[n][0], fit.stderr[n][0]) for n in NLS]
    return Findings("R's `nls`, subject 1", values, scores, [fit, early, pooled], checks, figure)


if __name__ == "__main__":
    run("theophylline", study)
