"""The same JAX transforms for every library that is written in JAX."""

import functools

import jax


def compiled(work, problem, function, data):
    """The call to time, from `function(theta, Q, R, data)`. No argument is a constant."""

    def outputs(values, data):
        if work.task == "gradient":
            value, slopes = jax.value_and_grad(function, (0, 1, 2))(*values, data)
            return [value, *slopes]
        return jax.tree.leaves(function(*values, data))

    jitted = jax.jit(jax.vmap(outputs, (None, 0)) if work.runs > 1 else outputs)
    return functools.partial(jitted, *jax.device_put(((problem.theta, problem.Q, problem.R), data)))
