"""SciPy's `least_squares` around `solve_ivp`, with LSODA, the fastest of its stiff solvers here."""

import numpy as np
from scipy.optimize import least_squares


def prepare(work, problem, y):
    def residuals(logarithms):
        outputs = problem.outputs(np.exp(logarithms), method="LSODA", rtol=1e-7, atol=1e-10)
        return np.ravel((y - outputs) / np.sqrt(problem.R))

    def fit():
        return [np.exp(least_squares(residuals, np.log(problem.first_guess), diff_step=1e-4).x)]

    return fit
