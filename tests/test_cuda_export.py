"""Every method and verb lowers for CUDA. Nothing here runs on a GPU, or needs one."""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kalmanjax as kj
from benchmarks.grid.methods import METHODS
from kalmanjax.analysis.experiments import bound, scores
from kalmanjax.analysis.experiments.design import checked_scoring
from kalmanjax.analysis.experiments.matching import Matching
from kalmanjax.model import resolve


def _drift(t, x, u, p):
    return -p["a"] * jnp.sin(jnp.roll(x, 1))


def _first_two(t, x, u, p):
    return x[:2]


def _positive(t, x, u, p):
    return jnp.exp(x[:2])


def _model(dynamics, observation=_first_two, states=2, **options):
    prior = kj.Gaussian(np.ones(states), 1.0)
    return kj.Model(dynamics, observation, 0.1, np.eye(2) + 0.1, prior, {"a": 0.5}, **options)


def _linear(states, continuous=False):
    f = kj.Linear(0.9 * np.eye(states))
    return _model(kj.ODE(f) if continuous else f, kj.Linear(np.eye(2, states)), states)


MAP, LINEAR, LARGE = _model(kj.Discrete(_drift)), _linear(2), _model(kj.Discrete(_drift), states=40)
KEY = jax.random.key(0)

# A method, and a model that suits it. Large models take other routes through the algebra.
CASES = {name: (method, MAP) for name, method in METHODS.items()}
CASES |= {name: (METHODS[name], LINEAR) for name in ("KF", "SteadyKF", "Parallel")}
CASES |= {f"{name}, large": (METHODS[name], LARGE) for name in ("EKF", "EnKF", "ETKF")}
CASES |= {
    "EKF, adaptive ODE": (kj.EKF(), _model(kj.ODE(_drift))),
    "EKF, counts": (kj.EKF(), _model(kj.Discrete(_drift), _positive, family=kj.Poisson())),
    "KF, continuous": (kj.KF(), _linear(2, continuous=True)),
    "UKF, fixed steps": (kj.UKF(), _model(kj.ODE(_drift, steps=2))),
    "ParticleFilter, large": (kj.ParticleFilter(5000), MAP),
}


def _streamed(model, data, method):
    stream = kj.start(model, method, key=KEY)
    return kj.step(model, stream, data.y[0], t=data.t[0])[1]


def _scored(model, data, method):
    system = resolve(model, 0)
    states = jnp.zeros((len(data), system.n_states))
    return scores.score_run(model, method, Matching(system, system), SCORING, states, data, KEY)


SCORING = checked_scoring(MAP, 2, None, 0.95, 0, False)
VERBS = {
    "filter": lambda *arguments: kj.filter(*arguments, key=KEY),
    "smooth": lambda *arguments: kj.smooth(*arguments, key=KEY),
    "gradient": jax.grad(lambda *arguments: kj.log_likelihood(*arguments, key=KEY), allow_int=True),
    "forecast": lambda *arguments: kj.forecast(*arguments, t=np.array([20.0]), key=KEY),
    "step": _streamed,
    "monte_carlo": _scored,
}
# What a method says when it does not offer a verb.
NOT_OFFERED = "no smoother|no likelihood|cannot stream"
BY_DEFAULT = [("EKF", verb) for verb in VERBS] + [("ETKF, large", "filter")]
# The other verbs are made of the same steps as these.
SLOW = [(case, verb) for case in CASES for verb in ("filter", "smooth", "gradient")]


def faults(function, *arguments):
    """What would not run on a GPU, or would lose precision there."""
    # Export itself refuses host callbacks.
    leaves, form = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(form, leaves))))
    text = jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    rough = [line for line in products if "HIGHEST" not in line and re.search(r"f(32|64)>", line)]
    return re.findall(r"@\w*(?:lapack|callback|cpu)\w*|xla_cpu\w*", text) + rough


@pytest.mark.parametrize(
    ("case", "verb"),
    BY_DEFAULT + [pytest.param(*x, marks=pytest.mark.slow) for x in SLOW if x not in BY_DEFAULT],
)
def test_method_lowers(case, verb):
    method, model = CASES[case]
    try:
        assert not faults(VERBS[verb], model, kj.Data(np.ones((12, 2))), method)
    except TypeError as error:
        if not re.search(NOT_OFFERED, str(error)):
            raise
        pytest.skip(str(error))


@pytest.mark.slow
def test_simulation_and_the_bound_lower():
    plan, model = kj.Data(np.ones((12, 2))), CASES["EKF, adaptive ODE"][1]
    assert not faults(lambda model: kj.simulate(model, plan.t, key=KEY)[0], model)
    assert not faults(lambda model: bound.bound_variances(model, plan, KEY, paths=64), MAP)


@pytest.mark.thorough
def test_a_dosed_population_and_its_gradient_lower():
    doses = kj.Doses(0.0, 1.0, "x0", duration=0.5, every=2.0, steady=True)
    subjects, model = [kj.Data(np.ones((3, 2)), doses=doses)] * 2, _linear(2, continuous=True)
    model = model.replace(routes={"x0": kj.Route(lag="a")})
    assert not faults(jax.grad(lambda x: kj.log_likelihood(model, subjects, random={"a": x})), 0.1)


@pytest.mark.skipif(sys.platform != "linux", reason="NVIDIA's libdevice is installed on Linux")
@pytest.mark.parametrize(("verb", "count"), [("filter", 1), ("gradient", 2)])
def test_a_batch_is_one_kernel_each_way_and_no_loop(verb, count):
    def one(y):
        found = VERBS[verb](LINEAR, kj.Data(y), kj.EKF())
        return found.Q if verb == "gradient" else found.mean

    traced = jax.jit(jax.vmap(one)).trace(np.ones((100, 50, 2)))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert text.count("xla.gpu.ptx") == count and "stablehlo.while" not in text


def test_the_ensemble_smoother_has_no_decomposition_that_a_gpu_takes_in_turn():
    traced = jax.jit(lambda y: VERBS["smooth"](LARGE, kj.Data(y), kj.EnKF(50)).mean)
    assert not re.search(r"\b(svd|eigh|qr)\[", str(traced.trace(np.ones((5, 2))).jaxpr))


def test_the_check_sees_faults():
    assert faults(lambda x: x @ x, np.eye(3))
    with pytest.raises((ValueError, NotImplementedError)):
        faults(lambda x: jax.pure_callback(np.sin, x, x), jnp.ones(3))
