"""Stiff models with a known start, in NumPy alone. `xp` is NumPy or jax.numpy."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Stiff:
    """`x' = field(t, x, theta, xp)` from `mean`, seen at `times` through `observe(x, xp)`."""

    field: Callable
    observe: Callable
    mean: np.ndarray
    theta: np.ndarray
    times: np.ndarray
    R: np.ndarray
    Q: np.ndarray | float = 0.0

    @property
    def first_guess(self):
        return self.theta * np.resize([2.0, 0.5], len(self.theta))

    def log_likelihood(self, outputs, y, R, xp):
        return -xp.sum((y - outputs) ** 2 / R + xp.log(2 * np.pi * R)) / 2

    def outputs(self, theta, **settings):
        """By SciPy, for each row."""
        from scipy.integrate import solve_ivp

        def field(t, x):
            return self.field(t, x, theta, np)

        span = self.times[[0, -1]]
        path = solve_ivp(field, span, self.mean, t_eval=self.times, **settings).y
        return self.observe(path, np).T

    def data(self):
        exact = self.outputs(self.theta, method="Radau", rtol=1e-10, atol=1e-16)
        return exact + np.sqrt(self.R) * np.random.default_rng(1).standard_normal(exact.shape)


def _boehm(t, x, theta, xp):
    decay, export_mixed, export_pure, import_mixed, import_pure, phosphorylation = theta
    a, b, ab, aa, bb, nuclear_aa, nuclear_ab, nuclear_bb = x
    rate, volumes = 1.25e-7 * xp.exp(-decay * t) * phosphorylation, 1.4 / 0.45
    made = rate * a * a, rate * a * b, rate * b * b
    entering = import_pure * aa, import_mixed * ab, import_pure * bb
    leaving = export_pure * nuclear_aa, export_mixed * nuclear_ab, export_pure * nuclear_bb
    return xp.stack(
        [
            (2 * leaving[0] + leaving[1]) / volumes - 2 * made[0] - made[1],
            (2 * leaving[2] + leaving[1]) / volumes - 2 * made[2] - made[1],
            *(made[i] - entering[i] for i in (1, 0, 2)),
            *(volumes * entering[i] - leaving[i] for i in range(3)),
        ]
    )


def _boehm_outputs(x, xp):
    (a, b, ab, aa, bb), share = x[:5], 0.107
    of_a, of_b = ab + 2 * share * aa, ab + 2 * (1 - share) * bb
    all_a, all_b = of_a + share * a, of_b + (1 - share) * b
    return 100 * xp.stack([of_a / all_a, of_b / all_b, all_a / (all_a + all_b)])


def boehm(_):
    """STAT5 dimerisation: Boehm et al., J. Proteome Res. 13, 5685 (2014), at its best fit."""
    theta = [0.026982514033029, 1.00067973851508e-05, 0.006170228086381, 0.0163679184468]
    return Stiff(
        _boehm,
        _boehm_outputs,
        np.pad(207.6 * np.array([0.693, 0.307]), (0, 6)),
        np.array([*theta, 97749.3794024716, 15766.5070195731]),
        np.array([0, 2.5, 5, 10, 15, 20, 30, 40, 50, 60, 80, 100, 120, 160, 200, 240]),
        np.array([3.85261197844677, 6.59147818673419, 3.15271275648527]) ** 2,
    )


def _robertson(t, x, theta, xp):
    slow, fast, back = theta[0] * x[0], theta[1] * x[1] ** 2, theta[2] * x[1] * x[2]
    return xp.stack([back - slow, slow - fast - back, fast])


def robertson(_, Q=0.0):
    times = np.r_[0, np.geomspace(0.04, 4e5, 15)]
    start, theta = np.array([1.0, 0, 0]), np.array([0.04, 3e7, 1e4])
    return Stiff(_robertson, lambda x, xp: x[::2], start, theta, times, np.full(2, 1e-4), Q)


def noisy_robertson(_):
    """Noise is gathered to its own size, so it costs as much while too small to move the result."""
    return robertson(_, np.array([1e-20, 1e-24, 1e-20]))


def _cascade(t, x, theta, xp):
    """Each state turns into the next, with saturation, and back. Rates span five decades."""
    forward = xp.repeat(theta, 2, axis=0)[:-1] * np.resize([1.0, 1e4], 9)
    flux = forward * (x[:-1] / (1 + x[:-1]) - 0.3 * x[1:])
    return xp.concatenate([-flux[:1], flux[:-1] - flux[1:], flux[-1:] - 0.1 * x[-1:]])


def cascade(_):
    start, theta = np.pad([5.0], (0, 9)), np.array([0.9, 1.6, 0.7, 1.2, 1.0])
    times = np.linspace(0, 30, 31)
    return Stiff(_cascade, lambda x, xp: x[1::2], start, theta, times, np.full(5, 1e-4))


PROBLEMS = {make.__name__: make for make in (boehm, robertson, noisy_robertson, cascade)}
