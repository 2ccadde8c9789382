"""Check a model against a series, and build the system that estimators run on."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...linalg import Covariance, Diagonal
from ...runtime.tracing import unsearched
from ..definition.model import Model
from ..definition.signature import (
    motion_of,
    of_vector,
    output_space,
    prior_at,
    sized,
    state_space,
    trace,
)
from ..distributions.gaussian import as_covariance
from ..dosing.doses import Doses
from ..dosing.routes import Dosing, entry_of
from ..dynamics.kinds import ODE, with_functions
from ..functions import Function, Linear, NonAdditive, Params, as_vector, gap_in, rewired
from ..leaves import in_current_precision, unknown_name
from ..maps.base import NoiseFunction
from ..spaces.product import Block, Product
from ..spaces.space import Line
from ..spaces.states import packed
from .extend import Extension, extend
from .outputs import families_of
from .system import System


def resolve(
    model: Model,
    inputs: int,
    outputs: int | None = None,
    series_params: Params | None = None,
    *,
    censored: bool = False,
    variances: bool = False,
    doses: Doses | None = None,
) -> System:
    """The system for a series with this many inputs and, if known, outputs.

    Call this while tracing. It raises on every mismatch of shape or name.
    """
    with model._reads.tracing():
        model = in_current_precision(model)
        params = model.params | in_current_precision(series_params or {})
        return _system(model, params, inputs, outputs, censored, variances, doses)


def _system(
    model: Model,
    params: Params,
    inputs: int,
    outputs: int | None,
    censored: bool,
    variances: bool,
    doses: Doses | None,
) -> System:
    space = state_space(model, params)
    if model.inputs is not None and len(model.inputs) != inputs:
        raise ValueError(f"the model has inputs {model.inputs}, but u has {inputs} columns")
    measured = output_space(model, inputs, params)
    _check_outputs(model, space, measured, outputs, censored)

    def adapted(function: Any, name: str, result: Callable, to: Product | None = None) -> Any:
        """A user's function as one of the coordinates. If it gives a point, `to` is the space."""
        flat = of_vector(function, name, space, result)
        shapes = trace(flat, name, space.size, inputs, params)[0]
        if name in ("dynamics", "jump", "an event's then") and isinstance(function, Linear):
            jax.eval_shape(lambda x: _vector(x, name, space.dim if to is None else to.size), shapes)
        if not (space.is_scaled or (to is not None and to.is_scaled)):
            return flat

        def scaled(g: Callable[..., Any], t: Array, z: Array, *rest: Any) -> Any:
            value = g(t, space.constrain(z), *rest)
            if to is not None:
                return to.unconstrain(value)
            return value / space.slope(z) if name == "dynamics" else value

        return rewired(flat, lambda g: functools.partial(scaled, g))

    def motion(function: Function, name: str, is_rate: bool) -> Function:
        def result(value: Any) -> Array:
            if space.keys is None:
                return _vector(value, name, space.size)
            return packed(space, value, f"what {name} returns", tangent=is_rate)

        return adapted(function, name, result, None if is_rate else space)

    def trigger(function: Callable, kind: str) -> Function:
        def of_row(t: Array, x: Array, u: Array, p: Params) -> Array:
            return _trigger(function(t, x, u, p) if kind == "when" else function(p), kind)

        return adapted(of_row, f"an event's {kind}", lambda value: value)

    def noise(value: Any, name: str, function: Function, own: Product, of: str) -> NoiseFunction:
        size: int | Product = own
        if isinstance(function, NonAdditive) and not (own.keys and function.size == own.dim):
            size, of = function.size or own.dim, "entries in the non-additive noise"
        if not callable(value):
            constant = as_covariance(value, size, name, of)
            is_rate = name == "Q" and model.dynamics.gap
            return lambda t, x, u, p: constant.scaled(gap_in(p)) if is_rate else constant
        given = adapted(value, name, lambda value: value)
        shapes = trace(given, name, space.size, inputs, params)[0]
        jax.eval_shape(lambda value: as_covariance(value, size, name, of), shapes)
        return lambda t, x, u, p: unsearched(as_covariance)(given(t, x, u, p), size, name, of)

    def measurement(value: Any) -> Array:
        return packed(measured, value, "observation") if measured.keys else as_vector(value)

    def prior(p: Params) -> tuple[Array, Covariance]:
        mean, cov = prior_at(model.prior, p).factored(space)
        return space.unconstrain(mean), cov

    dynamics, R = model.dynamics, 0.0 if model.R is None else model.R
    f, Q = motion_of(model, space.dim)
    f = motion(f, "dynamics", isinstance(dynamics, ODE))
    h = adapted(sized(model.observation, model.R, 1), "observation", measurement, measured)
    system = System(
        dynamics=with_functions(dynamics, f, functools.partial(motion, is_rate=False), trigger),
        observation_function=h,
        Q=noise(Q, "Q", f, space, "states"),
        R=noise(R, "R", h, measured, "outputs"),
        prior_function=prior,
        params=params,
        constraints=model.constraints,
        space=space,
        output_space=measured,
        n_inputs=inputs,
        censored=censored,
        variances=variances,
        families=families_of(model, measured),
    )
    if variances and isinstance(h, NonAdditive):
        raise TypeError(
            "variance= adds to the noise of each output, which a NonAdditive observation does not "
            "have: pass it as an input, and read that in R"
        )
    routes = {entry_of(name, space, "routes"): x for name, x in (model.routes or {}).items()}
    jax.eval_shape(lambda: [route.settings(params) for route in routes.values()])
    if doses is not None:
        dosing = Dosing.of(in_current_precision(doses), routes, dynamics, space, prior)
        if dosing.restarts and system.prior()[1].diffuse is not None:
            raise ValueError(
                "with a reset or a steady dose, the prior cannot be diffuse: give finite variances"
            )
        system = dataclasses.replace(system, dosing=dosing)
    if model.cross_cov is not None:
        given = model.cross_cov if callable(model.cross_cov) else lambda *_: model.cross_cov
        cross_cov = _cross_cov(adapted(given, "cross_cov", lambda value: value), system)
        system = dataclasses.replace(system, cross_cov=cross_cov)
    return extend(system, _coloured(model, system)) if model.coloured else system


def _vector(value: Any, name: str, size: int) -> Array:
    if isinstance(value, dict):
        raise TypeError(f"{name} returned a dict, so the model needs states=kj.States(...)")
    if (value.shape or (1,)) != (size,):
        raise ValueError(
            f"{name} returned shape {value.shape}, but the prior has {size} states: "
            f"expected ({size},)"
        )
    return as_vector(value)


def _trigger(value: Any, kind: str) -> Array:
    value = jnp.asarray(value)
    if value.dtype == bool:
        raise TypeError(
            f"an event's {kind} returned True or False, but must return a number: "
            "for x > a, write x - a with direction=1"
        )
    if value.size != 1 and (kind != "at" or value.ndim != 1):
        wanted = "a time or a vector of times" if kind == "at" else "one number"
        raise ValueError(f"an event's {kind} must return {wanted}, but gave shape {value.shape}")
    return value if kind == "at" else value.reshape(())


def _check_outputs(
    model: Model, states: Product, outputs: Product, columns: int | None, censored: bool
) -> None:
    if columns is not None and columns != outputs.size:
        raise ValueError(
            f"y has {columns} columns, but observation returns {outputs.size} values: y must have "
            f"shape (rows, {outputs.size}). If its rows are the outputs, transpose it."
        )
    if not outputs.is_flat and (censored or model.family is not None):
        raise TypeError(
            "outputs on a curved space cannot be censored or have a family: use Gaussian noise"
        )
    known = [name for space in (states, outputs) if space.keys is None for name in space.names]
    for name in model.periodic.keys() - set(known):
        if any(name in (*space.names, *(space.keys or ())) for space in (states, outputs)):
            raise ValueError(f"periodic names {name!r}, which is in a kj.States: make it kj.Angle")
        raise unknown_name(name, dict.fromkeys(known), "periodic")


def _cross_cov(function: Function, system: System) -> Function:
    functions = system.dynamics.f, system.observation_function
    if isinstance(system.dynamics, ODE) or any(isinstance(f, NonAdditive) for f in functions):
        raise TypeError(
            "cross_cov needs discrete dynamics and additive noise: use kj.Discrete(f), or carry "
            "the shared noise as a state"
        )
    if system.dynamics.gap:
        raise TypeError("cross_cov needs steps of one length: leave out gap=True, or use period=")
    if not system.has_gaussian_outputs:
        raise TypeError(
            "cross_cov needs Gaussian, uncensored measurements: carry the shared noise as a state"
        )
    n, m = system.n_states, system.n_outputs
    shape = trace(function, "cross_cov", system.space.size, system.n_inputs, system.params)[0].shape
    if shape != (n, m) and not (1 in (n, m) and (shape or (1,)) == (n * m,)):
        raise ValueError(
            f"cross_cov has shape {shape}: expected {(n, m)}, with a row for each state and a "
            "column for each output"
        )
    return lambda t, x, u, p: function(t, x, u, p).reshape(n, m)


def _coloured(model: Model, system: System) -> Extension:
    """A state for each of the model's coloured noises, at its stationary variance."""
    noises, spaces = model.coloured, (system.space, system.output_space)
    if isinstance(system.dynamics, ODE) and system.dynamics.noise == "step":
        raise TypeError('coloured noise in an ODE needs noise="rate"')
    for noise in model.coloured:
        names = spaces[noise.state is None].tangent_names
        if (noise.state or noise.output) not in names:
            raise unknown_name(noise.state or noise.output, names, "coloured")
        if noise.name in system.state_names:
            raise ValueError(f"coloured noise adds the state {noise.name!r}, a name already in use")
        family = (
            model.family.get(noise.output or "") if isinstance(model.family, dict) else model.family
        )
        if noise.output is not None and family is not None and family.link != "identity":
            raise TypeError(
                f"coloured noise added to the output {noise.output!r} could take its mean out of "
                "range: add it to a state instead"
            )

    def numbers(p: Params) -> Float[Array, "3 k"]:
        return jnp.stack([x.numbers(p, system.dynamics) for x in noises], axis=1)

    def reaching(space: Product, role: str) -> Float[Array, "n k"]:
        return jnp.array(
            [[getattr(x, role) == name for x in noises] for name in space.tangent_names], float
        )

    names = tuple(noise.name for noise in noises)
    return Extension(
        Product((Block(Line(), (), ()),) * len(names), names, names),
        prior=lambda p: (jnp.zeros(len(names)), Diagonal(numbers(p)[0])),
        noise=lambda p: Diagonal(numbers(p)[2]),
        own=lambda p: numbers(p)[1],
        to_states=reaching(system.space, "state"),
        to_outputs=reaching(system.output_space, "output"),
    )
