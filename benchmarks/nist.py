"""NIST's 27 reference problems of nonlinear regression, from both starts, by both fitters.

`python -m benchmarks.nist FOLDER` prints the digits that each result has right.
"""

import re
import sys
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy import arctan, cos, exp, pi, sin

import kalmanjax as kj


def _rational(x, b):
    half = len(b) // 2 + 1
    return jnp.polyval(b[:half][::-1], x) / (1 + x * jnp.polyval(b[half:][::-1], x))


def _cycles(x, b):
    cycles = zip((12, b[3], b[6]), b[1::3], b[2::3], strict=True)
    return b[0] + sum(c * cos(2 * pi * x / T) + s * sin(2 * pi * x / T) for T, c, s in cycles)


def _peaks(x, b):
    return b[0] * exp(-b[1] * x) + sum(
        b[i] * exp(-(((x - b[i + 1]) / b[i + 2]) ** 2)) for i in (2, 5)
    )


_CURVES = {
    "Bennett5": lambda x, b: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD Misra1a": lambda x, b: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut1 Chwirut2": lambda x, b: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda x, b: b[0] * x ** b[1],
    "ENSO": _cycles,
    "Eckerle4": lambda x, b: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss1 Gauss2 Gauss3": _peaks,
    "Hahn1 Kirby2 Thurber": _rational,
    "Lanczos1 Lanczos2 Lanczos3": lambda x, b: jnp.sum(b[::2] * exp(-b[1::2] * x)),
    "MGH09": lambda x, b: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda x, b: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda x, b: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda x, b: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda x, b: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda x, b: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda x, b: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda x, b: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda x, b: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda x, b: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
}
_OBSERVATIONS = {
    name: observation
    for names, curve in _CURVES.items()
    for observation in [lambda t, x, u, p, curve=curve: curve(u.squeeze(), p["b"])]
    for name in names.split()
}
NAMES = sorted(_OBSERVATIONS)


class Reference(NamedTuple):
    models: list[kj.Model]  # One for each start.
    data: kj.Data
    values: np.ndarray
    errors: np.ndarray
    squares: float

    def residuals(self, b):
        curve = self.models[0].observation
        return self.data.y[:, 0] - jax.vmap(lambda u: curve(0, 0, u, {"b": b}))(self.data.u)


def read(folder, name):
    text = Path(folder, f"{name}.dat").read_text(encoding="ascii")
    *starts, values, errors = np.loadtxt(re.findall(r"(?m)^\s*b\d+ =(.*)$", text)).T
    squares = float(re.findall(r"Residual Sum of Squares:(.*)", text)[0])
    rows = np.loadtxt(text.splitlines()[60:])
    data = kj.Data(np.log(rows[:, 0]) if name == "Nelson" else rows[:, 0], u=rows[:, 1:])
    known = kj.Gaussian(0.0, 0.0)
    models = [
        kj.Model(kj.Linear(1.0), _OBSERVATIONS[name], 0.0, 1.0, known, {"b": b}) for b in starts
    ]
    return Reference(models, data, values, errors, squares)


def digits(found, certified):
    return -np.log10(np.max(np.abs(found / certified - 1)) + 1e-12)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print("problem  start  fitter         converged  squares  values  errors")
    for name in sys.argv[2:] or NAMES:
        problem = read(sys.argv[1], name)
        for start, model in enumerate(problem.models, 1):
            for fitter in (kj.least_squares, kj.fit):
                fit = fitter(model, problem.data)
                squares = np.sum(problem.residuals(fit.values["b"]) ** 2)
                print(
                    f"{name:9}{start:5}  {fitter.__name__:15}{fit.converged!s:9}"
                    f"{digits(squares, problem.squares):9.1f}"
                    f"{digits(fit.values['b'], problem.values):8.1f}"
                    f"{digits(fit.stderr['b'], problem.errors):8.1f}"
                )
