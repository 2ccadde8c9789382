"""Indomethacin after an injection: two compartments, with rates that six subjects share."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import scipy.optimize

import kalmanjax as kj

from ._findings import Findings, Score, beside, rmse, run

SEEN = 6  # rows: up to two hours
RATES = ("k10", "k12", "k21")


def two_compartments(t, x, u, p):
    plasma, tissue = x
    exchange = p["k12"] * plasma - p["k21"] * tissue
    return jnp.array([-p["k10"] * plasma - exchange, exchange])


def build():
    return kj.Model(
        dynamics=kj.ODE(two_compartments),
        observation=lambda t, x, u, p: jnp.log(x[0]),
        Q=0.0,
        R=1.0,
        prior=kj.Gaussian([0.0, 0.0], 0.0),
        params={name: kj.Param(1.0, lower=0) for name in (*RATES, "c0")},
        states=("plasma", "tissue"),
        outputs=("log_conc",),
        # The states are concentrations, so a dose of 1 gives `c0`.
        routes={"plasma": kj.Route(fraction="c0")},
    )


def closed_form(table):
    """The reference: SciPy's fit of two exponentials, turned into the three rates."""

    def log_curve(t, share, fast, slow, *log_c0):
        decay = share * np.exp(-fast * t) + (1 - share) * np.exp(-slow * t)
        return np.log(decay) + np.array(log_c0)[table.subject - 1]

    start = [0.8, 2.0, 0.2, *np.ones(table.subject.max())]
    share, fast, slow = scipy.optimize.curve_fit(log_curve, table.time, table.log_conc, start)[0][
        :3
    ]
    k21 = share * slow + (1 - share) * fast
    k10 = fast * slow / k21
    return {"k10": k10, "k12": fast + slow - k10 - k21, "k21": k21}


def study(folder):
    model = build()
    table = pd.read_csv(folder / "indomethacin.csv").eval("log_conc = log(conc)")
    injection = kj.Doses(0.0, 1.0, "plasma")
    subjects = [
        kj.Data(own["log_conc"], own["time"], doses=injection)
        for _, own in table.groupby("subject")
    ]
    fit = kj.least_squares(model, subjects, per_series=["c0"])
    checks = kj.diagnose(fit.models, subjects)

    past = [*subjects[:3], *(data.hidden(np.s_[SEEN:]) for data in subjects[3:])]
    early = kj.least_squares(model, past, per_series=["c0"])
    forecasts = [kj.filter(early.models[i], past[i]) for i in range(3, 6)]
    predicted = np.array([forecast.prediction[SEEN:, 0] for forecast in forecasts])
    measured = np.array([data.y[:, 0] for data in subjects])
    ours, unseen = rmse(predicted, measured[3:, SEEN:]), measured[3:, SEEN:]
    task = "Log concentration of subjects 4 to 6, after 2 h"
    scores = [
        Score(task, ours, "The last sample", rmse(measured[3:, [SEEN - 1]], unseen)),
        Score(task, ours, "The mean of subjects 1 to 3", rmse(measured[:3, SEEN:].mean(0), unseen)),
    ]

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3), layout="constrained")
    kj.plot.outputs(forecasts[0], data=subjects[3], ax=left)
    left.axvline(2.5, color="grey", linestyle=":")
    kj.plot.innovations(checks, ax=right)
    values = beside(fit, closed_form(table))
    return Findings("SciPy, in closed form", values, scores, [fit, early], checks, figure)


if __name__ == "__main__":
    run("indomethacin", study)
