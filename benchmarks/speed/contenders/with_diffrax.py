"""Plain diffrax on the mean alone: Kvaerno5, in one solve that saves at the rows."""

import diffrax
import jax.numpy as jnp

from .transforms import compiled


def prepare(work, problem, y):
    def run(theta, Q, R, y):
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, x, theta: problem.field(t, x, theta, jnp)),
            diffrax.Kvaerno5(),
            *problem.times[[0, -1]],
            None,
            jnp.asarray(problem.mean),
            theta,
            saveat=diffrax.SaveAt(ts=problem.times),
            stepsize_controller=diffrax.PIDController(rtol=1e-7, atol=1e-12),
        )
        return problem.log_likelihood(problem.observe(solution.ys.T, jnp).T, y, R, jnp)

    return compiled(work, problem, run, y)
