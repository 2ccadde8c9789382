"""The models and their data, in NumPy alone, so that every environment can import them."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from . import stiff

ROOT = Path(__file__).resolve().parents[2]
LONGEST_SIMULATION = 20_000


@dataclass(frozen=True)
class Problem:
    """Either `x' = A x` seen through `H`, or a vector field with some states seen.

    `Q`, `R` and `variance` are diagonals, and `Q` is per row. States lie along the first axis,
    and `xp` is NumPy or jax.numpy.
    """

    mean: np.ndarray
    variance: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    theta: np.ndarray
    field: Callable | None = None
    seen: slice | None = None
    gap: float = 1.0
    substeps: int = 1
    A: np.ndarray | None = None
    H: np.ndarray | None = None

    def rk4(self, x, theta, xp):
        h = self.gap / self.substeps
        a = self.field(x, theta, xp)
        b = self.field(x + h / 2 * a, theta, xp)
        c = self.field(x + h / 2 * b, theta, xp)
        d = self.field(x + h * c, theta, xp)
        return x + h / 6 * (a + 2 * b + 2 * c + d)

    def step(self, x, theta, xp):
        return self.A @ x if self.field is None else self.rk4(x, theta, xp)

    def observe(self, x):
        return self.H @ x if self.field is None else x[self.seen]


def lorenz63_field(x, p, xp):
    return xp.stack([p[0] * (x[1] - x[0]), x[0] * (p[1] - x[2]) - x[1], x[0] * x[1] - p[2] * x[2]])


def lorenz96_field(x, p, xp):
    return (xp.roll(x, -1, 0) - xp.roll(x, 2, 0)) * xp.roll(x, 1, 0) - x + p[0]


def predator_prey_field(x, p, xp):
    return xp.stack([p[0] - p[1] * xp.exp(x[1]), p[3] * xp.exp(x[0]) - p[2]])


def _problem(mean, outputs, *, variance=1.0, Q=0.01, R=0.25, theta=(), **rest):
    states, sensors = np.ones(len(mean)), np.ones(outputs)
    return Problem(
        np.array(mean), variance * states, Q * states, R * sensors, np.array(theta), **rest
    )


def lorenz63(_):
    rest = {"field": lorenz63_field, "seen": slice(0, 2), "gap": 0.01}
    return _problem([-5.9, -5.5, 24.6], 2, theta=[10.0, 28.0, 8 / 3], **rest)


def lorenz96(states):
    """Every second state is seen."""
    start = 2 + 3 * np.random.default_rng(0).standard_normal(states)
    rest = {"field": lorenz96_field, "seen": slice(0, None, 2), "gap": 0.01}
    return _problem(start, (states + 1) // 2, theta=[8.0], **rest)


def sakov(states):
    """Lorenz-96 as in Sakov and Oke (2008): no process noise, and every state seen."""
    rest = {"field": lorenz96_field, "seen": slice(None), "gap": 0.05, "theta": [8.0]}
    return _problem(lorenz96(states).mean, states, variance=0.01, Q=0.0, R=1.0, **rest)


def linear(outputs):
    """Two damped oscillators, seen through a dense matrix."""
    A = np.kron(np.eye(2), [[0.98, 0.1], [-0.1, 0.98]])
    H = np.random.default_rng(0).standard_normal((outputs, 4))
    return _problem(np.zeros(4), outputs, A=A, H=H)


def pelts(_):
    """Hares and lynx, with Q added once a year: dynamax cannot integrate it."""
    rest = {"field": predator_prey_field, "seen": slice(None), "substeps": 10}
    return _problem(np.log([30.0, 4.0]), 2, R=0.05, theta=[1.0, 0.05, 1.0, 0.05], **rest)


def nile(_):
    """The local level model, with the variances that fit the Nile."""
    return _problem([1120.0], 1, variance=1e5, Q=1469.1, R=15099.0, A=np.eye(1), H=np.eye(1))


def seasonal(_):
    """A level, a slope, twelve seasons and an AR(2) term, of 15 states in all."""
    A, H, Q = np.zeros((15, 15)), np.zeros((1, 15)), np.zeros(15)
    A[:2, :2], A[2, 2:13], A[3:13, 2:12] = [[1, 1], [0, 1]], -1, np.eye(10)
    A[13:, 13:], H[0, [0, 2, 13]], Q[[0, 1, 2, 13]] = [[0.5, 0.2], [1, 0]], 1, [0.2, 0.01, 0.1, 1]
    return _problem(np.zeros(15), 1, variance=100.0, Q=Q, R=1.0, A=A, H=H)


_MAKERS = (lorenz63, lorenz96, sakov, linear, pelts, nile, seasonal)
PROBLEMS = {make.__name__: make for make in _MAKERS}
PROBLEMS |= stiff.PROBLEMS


def problem_of(work):
    return PROBLEMS[work.problem](work.size)


def data_of(work):
    """The true states, if known, and measurements of shape `([runs,] rows, outputs)`.

    A very long series repeats a shorter one, since NumPy would take minutes to simulate it.
    """
    if work.problem == "pelts":
        table = np.loadtxt(ROOT / "kalmanjax/catalog/data/pelts.csv", delimiter=",", skiprows=1)
        return None, np.log(table[:, 1:])
    if work.problem in stiff.PROBLEMS:
        return None, problem_of(work).data()
    problem, generator = problem_of(work), np.random.default_rng(1)

    def noise(variances):
        return np.sqrt(variances)[:, None] * generator.standard_normal((len(variances), work.runs))

    x = problem.mean[:, None] + noise(problem.variance)
    states, y = [], []
    for _ in range(min(work.rows, LONGEST_SIMULATION)):
        states.append(x[:, 0])
        y.append(problem.observe(x) + noise(problem.R))
        x = problem.step(x, problem.theta, np) + noise(problem.Q)
    y = np.take(np.transpose(y, (2, 0, 1)), np.arange(work.rows), axis=1, mode="wrap")
    return np.array(states), np.ascontiguousarray(y if work.runs > 1 else y[0])
