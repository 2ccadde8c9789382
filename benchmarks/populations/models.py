"""The population models that the tests and the benchmarks share, at rough starting values."""

from pathlib import Path

import jax
import numpy as np

import kalmanjax as kj


def positive(**values):
    return {name: kj.Param(value, lower=0) for name, value in values.items()}


def _volume(p):
    return p["v"] * p["WGT"] * (1 + p["apgar"] * (p["APGR"] < 5))


PHENOBARBITAL = kj.Model(
    kj.ODE(lambda t, x, u, p: -p["cl"] * p["WGT"] / _volume(p) * x),
    lambda t, x, u, p: x / _volume(p),
    Q=0.0,
    R=lambda t, x, u, p: p["s2"] * (x / _volume(p)) ** 2,
    prior=kj.Gaussian([0.0], 0.0),
    params=positive(cl=0.01, v=1.5, s2=0.1) | {"apgar": 0.0},
)
ROUGH_VARIANCES = {"cl": 0.1, "v": 0.1}


def read_phenobarbital(folder: Path):
    return kj.read_data(
        folder / "pheno.csv", PHENOBARBITAL, layout="nonmem", params=["WGT", "APGR"]
    )


def _turnover(t, x, u, p):
    gut, blood, effect = x
    cp = blood / p["v"]
    made = p["base"] * p["c50"] / (p["c50"] + cp)
    return [-p["ka"] * gut, p["ka"] * gut - p["cl"] * cp, p["kout"] * (made - effect)]


WARFARIN = kj.Model(
    kj.ODE(_turnover, atol=1e-9),
    lambda t, x, u, p: [x[1] / p["v"], x[2]],
    Q=0.0,
    R=lambda t, x, u, p: [p["added"] + p["relative"] * (x[1] / p["v"]) ** 2, p["assay"]],
    prior=lambda p: kj.Gaussian([0.0, 0.0, p["base"]], 0.0),
    params=positive(lag=0.7, ka=1.0, cl=0.1, v=10.0, base=100.0, kout=0.05, c50=1.0)
    | positive(added=0.1, relative=0.01, assay=10.0),
    states=["gut", "blood", "effect"],
    outputs=["cp", "pca"],
    routes={"gut": kj.Route(lag="lag")},
)
WARFARIN_VARIANCES = {"ka": 0.3, "cl": 0.1, "v": 0.1, "base": 0.01, "kout": 0.05, "c50": 0.1}

# A drug whose amount is disturbed between samples, and whose elimination differs by subject.
TRUTH = {"k": 0.3, "Q": 0.2, "R": 0.1, "var(k)": 0.09}
NOISY = kj.Model(
    kj.ODE(kj.Linear(lambda t, u, p: -p["k"])),
    kj.Linear(1.0),
    Q=0.5,
    R=0.5,
    prior=kj.Gaussian([0.0], 0.0),
    params=positive(k=0.15),
)


def noisy_subjects(count: int, seed: int):
    """Twelve samples from each, over three doses."""
    truth = NOISY.replace(Q=TRUTH["Q"], R=TRUTH["R"], params={"k": TRUTH["k"]})
    t = np.add.outer([0.0, 6.0, 12.0], [0.25, 0.75, 2.5, 5.5]).ravel()
    how = {"doses": kj.Doses(0.0, 10.0, every=6.0, repeats=2), "random": {"k": TRUTH["var(k)"]}}
    return kj.simulate(truth, t, key=jax.random.key(seed), size=count, **how)[1]
