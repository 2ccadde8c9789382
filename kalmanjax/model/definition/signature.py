"""Learn the spaces of a model by tracing its functions, and explain what goes wrong in them."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, Literal
from jaxtyping import Array

from ..distributions.gaussian import Gaussian
from ..functions import Function, Linear, NonAdditive, Params, reading_gap
from ..leaves import unknown_name
from ..spaces.product import Product
from ..spaces.space import Angle, Line, Positive
from ..spaces.states import States, product_of, unpacked

# How many inputs to try when neither names nor data give their number.
_MOST_UNNAMED_INPUTS = 16


# A `Model`, which is defined above this module.
Described = Any


class Lenient(dict):
    """Parameters with a stand-in for those that only a series' own `params` will bring."""

    def __missing__(self, name: str) -> jax.Array:
        return jnp.ones(())


@contextlib.contextmanager
def _explained(name: str, params: Params, inputs: int | None = None) -> Iterator[None]:
    try:
        yield
    except KeyError as error:
        raise ValueError(f"{name} reads p[{error}], but params has {list(params)}") from error
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"{name} needs the value of an array that JAX is tracing. Use jax.numpy in place of "
            "numpy and math, and jnp.where in place of if, min and max."
        ) from error
    except IndexError as error:
        hint = " The data has no inputs: pass u=." if inputs == 0 else ""
        raise ValueError(f"{name} reads an entry that does not exist: {error}.{hint}") from error


def prior_at(prior: Any, params: Params) -> Gaussian:
    """The prior for these parameters."""
    if isinstance(prior, Gaussian):
        return prior
    # Constants stay concrete, so that an infinite variance is seen.
    with _explained("prior", params), jax.ensure_compile_time_eval():
        result = prior(params)
    if not isinstance(result, Gaussian):
        raise TypeError(f"the prior function must return a kj.Gaussian, but gave {result!r}")
    return result


def _check_indices(program: Jaxpr) -> None:
    """JAX reads the last entry for a fixed index past the end. Refuse that."""
    fixed = {}
    for equation in program.eqns:
        name, operands = equation.primitive.name, equation.invars
        if name == "select_n" and isinstance(operands[1], Literal):
            if all(isinstance(x, Literal) or x in fixed for x in operands):
                fixed[equation.outvars[0]] = int(operands[1].val)
        elif name in ("lt", "add") and all(isinstance(x, Literal) for x in operands):
            fixed[equation.outvars[0]] = None
        elif name == "dynamic_slice":
            for size, start in zip(
                getattr(operands[0].aval, "shape", ()), operands[1:], strict=False
            ):
                index = None if isinstance(start, Literal) else fixed.get(start)
                if index is not None and not -size <= index < size:
                    raise IndexError(f"index {index} of a vector of length {size}")


def trace(
    function: Callable[..., Any], name: str, states: int, inputs: int, params: Params
) -> tuple[Any, bool]:
    """The shapes that `function` of a flat state returns, and whether its result is that state."""
    vector = jax.ShapeDtypeStruct((states,), jnp.result_type(float))

    def call(t: jax.Array, x: jax.Array, u: jax.Array) -> Any:
        return _as_arrays(function(t, x, u, params), name)

    with _explained(name, params, inputs):
        arguments = vector.update(shape=()), vector, vector.update(shape=(inputs,))
        closed, shapes = jax.make_jaxpr(call, return_shape=True)(*arguments)
        _check_indices(closed.jaxpr)
    return shapes, closed.jaxpr.outvars[:1] == closed.jaxpr.invars[1:2]


def _as_arrays(result: Any, name: str) -> Any:
    if result is None:
        raise TypeError(f"{name} returned None: it lacks a return statement")
    if isinstance(result, Mapping):
        return {key: jnp.asarray(part, float) for key, part in result.items()}
    return jnp.asarray(result, float)


def of_vector(function: Any, name: str, space: Product, result: Callable | None = None) -> Any:
    """A user's function of `(t, x, ...)` as one of a flat `x`, with `result` applied after it."""
    if isinstance(function, Linear):
        # Linear in a point's entries is not linear in a curved block's tangent.
        return function if space.is_flat else lambda *arguments: function(*arguments)

    def flat(g: Callable[..., Any], t: Array, x: Array, *rest: Any) -> Any:
        blocks = unpacked(space, x)
        try:
            value = g(t, blocks, *rest)
        except (KeyError, TypeError) as error:
            if space.keys is None or isinstance(error, jax.errors.JAXTypeError):
                raise
            has = f"x is a dict of the blocks {list(space.keys)}, and params has {list(rest[1])}"
            if isinstance(error, KeyError):
                raise ValueError(f"{name} reads {error}, but {has}") from error
            raise TypeError(f"{name} fails: {error}. Note that {has}.") from error
        if value is blocks and name == "observation":
            return x
        value = _as_arrays(value, name)
        return value if result is None else result(value)

    if isinstance(function, NonAdditive):
        return NonAdditive(functools.partial(flat, function.g), function.size)
    return functools.partial(flat, function)


def sized(function: Function, noise: Any, default: int) -> Function:
    """`function`, with its noise's length settled if it is `NonAdditive`."""
    if not isinstance(function, NonAdditive) or function.size is not None:
        return function
    shape = getattr(noise, "shape", ())
    return NonAdditive(function.g, shape[0] if shape else default)


def motion_of(model: Described, states: int) -> tuple[Function, Any]:
    """The dynamics' function and `Q`, with the arguments of every other function."""
    f, Q = sized(model.dynamics.f, model.Q, states), model.Q
    return (reading_gap(f), reading_gap(Q)) if model.dynamics.gap else (f, Q)


def state_space(model: Described, params: Params | None = None) -> Product:
    """The space of the model's own states. Without `params`, those that it lacks are made up."""
    mean = prior_at(model.prior, Lenient(model.params) if params is None else params).mean
    if isinstance(model.states, States):
        return product_of(model.states, mean, "the prior's mean")
    if isinstance(mean, dict):
        raise TypeError("the prior's mean is a dict, so the model needs states=kj.States(...)")
    names = model.states or tuple(f"x{i}" for i in range(mean.size))
    if len(names) != mean.size:
        raise ValueError(
            f"states has {len(names)} names, but the prior's mean has {mean.size} entries"
        )
    for name in model.log_states:
        if name not in names:
            raise unknown_name(name, names, "log_states")
        if name in model.periodic:
            raise ValueError(f"the state {name!r} cannot be both periodic and in log_states")
    return Product.of_lines(names, _angles(model) | dict.fromkeys(model.log_states, Positive()))


def _angles(model: Described) -> dict[str, Line]:
    return {name: Angle(period) for name, period in model.periodic.items()}


def output_space(model: Described, inputs: int, params: Params | None = None) -> Product:
    """The space of the outputs, likewise."""
    states = state_space(model, params)
    observation = of_vector(sized(model.observation, model.R, 1), "observation", states)
    params = Lenient(model.params) if params is None else params
    result, is_state = trace(observation, "observation", states.size, inputs, params)
    if isinstance(model.outputs, States):
        if is_state and states.keys is not None:
            result = jax.eval_shape(functools.partial(unpacked, states), result)
        return product_of(model.outputs, result, "what observation returns")
    if isinstance(result, dict):
        raise TypeError("observation returned a dict, so the model needs outputs=kj.States(...)")
    if result.ndim > 1 or result.size == 0:
        raise ValueError(
            f"observation must return a scalar or a vector, but gave shape {result.shape}"
        )
    if model.outputs is not None and len(model.outputs) != result.size:
        raise ValueError(
            f"outputs has {len(model.outputs)} names, but observation returns {result.size} values"
        )
    named = is_state and model.states is not None
    default = states.names if named else tuple(f"y{i}" for i in range(result.size))
    return Product.of_lines(model.outputs or default, _angles(model))


def count_inputs(model: Described) -> int:
    """The number of named inputs, or else the fewest with which every function can be traced."""
    if model.inputs is not None:
        return len(model.inputs)
    space, params = state_space(model), Lenient(model.params)
    f, Q = motion_of(model, space.dim)
    functions = [f, sized(model.observation, model.R, 1)]
    functions += [f for f in (model.dynamics.jump, Q, model.R) if callable(f)]
    functions += [f for each in model.dynamics.events for f in (each.then, each.when) if f]
    for inputs in range(_MOST_UNNAMED_INPUTS + 1):
        with contextlib.suppress(ValueError, TypeError):
            flat = (of_vector(f, "a function", space) for f in functions)
            results = [trace(f, "a function", space.size, inputs, params)[0] for f in flat]
            if all(result.size for result in jax.tree.leaves(results)):
                return inputs
    return 0
