"""The model that every estimator takes."""

import types
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from ... import precision
from ...runtime import is_traced
from ...runtime.reads import Reads, is_library
from ...runtime.tracing import warn
from ..distributions.coloured import Coloured
from ..distributions.families import Family
from ..distributions.gaussian import (
    Gaussian,
    check_cross_covariance,
    check_shape,
    checked_covariance,
)
from ..distributions.parameters import Constraint, Param, held_parameter
from ..dosing.routes import Route, checked_routes, entry_of
from ..dynamics.kinds import ODE, Discrete
from ..functions import Function, Linear, NonAdditive, Params, check_function, held_function
from ..labels import Names, is_pandas
from ..leaves import Static, as_float, hold, release, released, unknown_name, with_fields
from ..spaces.space import Angle
from ..spaces.states import States, check_point
from .describe import as_html, describe
from .ordering import labelled_fields
from .signature import count_inputs, output_space, state_space


def _names(names: str | Sequence[str] | None, argument: str) -> Names | None:
    if names is None:
        return None
    names = (names,) if isinstance(names, str) else tuple(names)
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"{argument} must hold names (strings), but got {names}")
    if len(set(names)) < len(names):
        raise ValueError(f"{argument} must not repeat a name, but got {names}")
    return names


class Model(eqx.Module):
    """A dynamical system, how it is observed, and its noise.

    Every function has the signature `(t, x, u, p)`: the time, the state vector, the input vector
    and the dict of parameters. Define functions once, and put values that change in `params`: a
    new function, or a new value of a global that one reads, compiles again. The labels of pandas
    objects are matched with the model's names.

    Args:
        dynamics: `ODE(f)`, `Discrete(f)` or `Linear(A, B)`.
        observation: A function, or `Linear(H)`.
        Q: The process noise: a variance for every state, a vector of variances, a covariance
            matrix, or a function that returns one of these. `Param` adds bounds or a prior.
        R: The measurement noise, likewise. Counts need none.
        prior: The state at the first row: a `Gaussian`, or a function of `p` that returns one.
        params: Values by name: numbers, arrays, `Param`s or pytrees such as networks.
        states: Names for the states, or a `States`: `x` is then a dict of blocks, as are the
            results of the dynamics and the prior's mean, and as covariances may be.
        outputs: Names for the outputs, or a `States` if the observation returns a dict.
        inputs: Names for the inputs.
        periodic: The period of each state or output that is an angle, by name.
        log_states: States to estimate as logarithms. Functions, the prior's centre and results
            stay in natural units; `Q` and the prior's variances describe the logarithm.
        family: The distribution of the measurements, such as `Poisson()`: one for all outputs,
            or a dict by name. Outputs without one are Gaussian.
        coloured: Noise with memory: a `Coloured`, or a list of them. Each adds a state.
        cross_cov: For discrete dynamics, the covariance of the process noise that leaves a row
            with that row's measurement noise: a `(states, outputs)` matrix, or a function.
        routes: What the body does to doses: a `Route` by the name of the state that they enter.
    """

    dynamics: Discrete | ODE
    _observation: PyTree
    _Q: PyTree
    _R: PyTree
    _prior: PyTree
    _params: dict[str, PyTree]
    family: Family | dict[str, Family] | None
    coloured: tuple[Coloured, ...]
    _cross_cov: PyTree
    constraints: dict[str, Constraint]
    routes: dict[str, Route] | None
    param_names: Names = eqx.field(static=True)
    states: Names | States | None = eqx.field(static=True)
    outputs: Names | States | None = eqx.field(static=True)
    inputs: Names | None = eqx.field(static=True)
    _periodic: tuple[tuple[str, float], ...] = eqx.field(static=True)
    log_states: Names = eqx.field(static=True)
    _reads: Reads = eqx.field(static=True, default=Reads(()))
    observation = released("_observation")
    Q = released("_Q")
    R = released("_R")
    cross_cov = released("_cross_cov")
    prior = released("_prior")

    def __init__(
        self,
        dynamics: Discrete | ODE | Linear | NonAdditive,
        observation: Function,
        Q: Any,
        R: Any = None,
        prior: Gaussian | Callable[[Params], Gaussian] | None = None,
        params: Mapping[str, Any] | None = None,
        *,
        states: Sequence[str] | States | None = None,
        outputs: Sequence[str] | States | None = None,
        inputs: Sequence[str] | None = None,
        periodic: Mapping[str, float] | None = None,
        log_states: Sequence[str] = (),
        family: Family | Mapping[str, Family] | None = None,
        coloured: Coloured | Sequence[Coloured] = (),
        cross_cov: Any = None,
        routes: Mapping[str, Route] | None = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if name != "self"}
        given["params"] = {} if params is None else params
        self._params, self.constraints, self.param_names = {}, {}, ()
        for name, value in _changed_fields(self, **given).items():
            setattr(self, name, value)
        self._reads = Reads(_own_functions(self))
        self._check_sizes()
        for name, value in labelled_fields(self, given).items():
            setattr(self, name, value)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        is_double = any(str(getattr(x, "dtype", "")) == "float64" for x in jax.tree.leaves(self))
        return _unpickled, (type(self), is_double), vars(self)

    def __repr__(self) -> str:
        return describe(self)

    def _repr_html_(self) -> str:
        return as_html(describe(self))

    @property
    def params(self) -> Params:
        """The parameters' plain values, in the order given."""
        return {name: release(self._params[name]) for name in self.param_names}

    @property
    def periodic(self) -> dict[str, float]:
        return dict(self._periodic)

    @property
    def state_names(self) -> Names:
        """`states`, or x0, x1, ...; then those that carry coloured noise."""
        return state_space(self).names + tuple(noise.name for noise in self.coloured)

    @property
    def output_names(self) -> Names:
        """`outputs`; else the states' names, if these are observed as they are; else y0, y1, ..."""
        if isinstance(self.outputs, tuple) and self.outputs:
            return self.outputs
        return output_space(self, count_inputs(self)).names

    @property
    def input_names(self) -> Names:
        """`inputs`, or u0, u1, ... for as many as the functions appear to use."""
        return self.inputs or tuple(f"u{i}" for i in range(count_inputs(self)))

    def replace(self, **changes: Any) -> "Model":
        """A copy with other values for any of the constructor's arguments, traced ones too.

        `params` merges by name. A plain value for a parameter, `Q` or `R` keeps its bounds and
        prior; a `Param` replaces them. Only a `Param` can add a name, so a misspelt one is caught.
        """
        for name, value in changes.get("params", {}).items():
            if name not in self.param_names and not isinstance(value, Param):
                raise unknown_name(name, self.param_names, "params")
        changed = with_fields(self, **_changed_fields(self, **changes))
        # A stream may get other values at every step, which takes less time than these checks.
        sizes_stay = changes.keys() <= {"params", "Q", "R"} and self._cross_cov is None
        if not (sizes_stay and _is_alike(self._Q, changed._Q) and _is_alike(self._R, changed._R)):
            changed = with_fields(changed, _reads=self._reads.renewed(_own_functions(changed)))
            changed._check_sizes()
        elif (reads := self._reads.renewed()) is not self._reads and not is_traced(changes):
            changed = with_fields(changed, _reads=reads)
        if changes.keys() != {"params"} and (ordered := labelled_fields(changed, changes)):
            changed = with_fields(changed, **ordered)
        return changed

    def _check_sizes(self) -> None:
        """Check what needs no data. `resolve` checks the functions."""
        if self.R is None and self.family is None:
            raise TypeError("the model needs R, the measurement noise, unless its family is counts")
        if callable(release(self._Q)):
            check_function(self.Q, "Q", self.dynamics.gap)
        if isinstance(self.states, States) and self.log_states:
            raise TypeError("with kj.States, give a block kj.Positive() in place of log_states=")
        prior = self.prior
        if not isinstance(prior, Gaussian):
            return
        space = state_space(self)
        for name in self.routes or ():
            entry_of(name, space, "routes")
        if eqx.is_array(self.Q) and not isinstance(self.dynamics.f, NonAdditive):
            of = "states" if space.is_flat else "entries in the tangent of the states"
            check_shape(self.Q.shape, space.dim, "Q", of)
        if self.cross_cov is not None:
            check_cross_covariance(self.Q, self.R, self.cross_cov, space.dim)
        if not is_traced(prior.mean):
            check_point(space, prior.mean)


def _own_functions(model: Model) -> tuple[Any, ...]:
    """The user's own. Of one that is a pytree, only the code counts: its arrays are arguments."""
    found = []

    def note(node: Any) -> bool:
        if isinstance(node, Static):
            found.append(node.value)
        elif callable(node):
            found.append(getattr(node, "func", getattr(node, "__func__", type(node))))
        return False

    jax.tree.leaves([x for name, x in vars(model).items() if name != "_params"], note)
    is_code = [
        isinstance(x, type | types.FunctionType) and not hasattr(x, "__wrapped__") for x in found
    ]
    return tuple(
        x
        for x, plain in zip(found, is_code, strict=True)
        if callable(x) and not (plain and is_library(x))
    )


def _unpickled(kind: type[Model], was_double: bool) -> Model:
    if was_double and not jax.enable_x64.value:
        warn(
            "a float64 model was rounded to float32 as this process unpickled it, since "
            f"jax_enable_x64 is off here. {precision.REMEDY}."
        )
    return object.__new__(kind)


# These are no methods, since equinox takes as long to bind one as they take to run.
def _changed_fields(model: Model, **changes: Any) -> dict[str, Any]:
    """The fields that these arguments set, checked one by one."""
    fields: dict[str, Any] = {"constraints": dict(model.constraints)}
    for name, value in changes.items():
        match name:
            case "dynamics":
                fields[name] = _checked_dynamics(value)
            case "observation":
                fields["_observation"] = held_function(value, "observation")
            case "Q" | "R":
                fields[f"_{name}"] = _held_noise(value, name, fields["constraints"])
            case "prior":
                if not (isinstance(value, Gaussian) or callable(value)):
                    raise TypeError(
                        f"prior must be kj.Gaussian(mean, cov) or a function of p that "
                        f"returns one, but got {value!r}"
                    )
                fields["_prior"] = hold(value)
            case "params":
                fields["_params"] = _merged(model, value, fields["constraints"])
                if added := tuple(key for key in fields["_params"] if key not in model._params):
                    fields["param_names"] = model.param_names + added
            case "states" | "outputs" if isinstance(value, States):
                fields[name] = value
            case "states" | "outputs" | "inputs":
                fields[name] = _names(value, name)
            case "log_states":
                fields[name] = _names(value, name) or ()
            case "family":
                fields[name] = _checked_family(value)
            case "coloured":
                fields[name] = _checked_coloured(value)
            case "cross_cov":
                plain = value is not None and not callable(value)
                fields["_cross_cov"] = as_float(value, name) if plain else hold(value)
            case "routes":
                fields[name] = checked_routes(value)
            case "periodic":
                fields["_periodic"] = _checked_periods(value or {})
            case _:
                hint = f": use params={{{name!r}: ...}}" if name in model.param_names else ""
                raise TypeError(f"a Model has no argument {name!r}{hint}")
    return fields


def _merged(model: Model, params: Any, constraints: dict[str, Constraint]) -> dict[str, PyTree]:
    params = params.to_dict() if is_pandas(params) and params.ndim == 1 else params
    if not isinstance(params, Mapping) or not all(isinstance(name, str) for name in params):
        raise TypeError(f"params must be a dict from names to values, but got {params!r}")
    merged = dict(model._params)
    for name, value in params.items():
        if name in ("Q", "R"):
            raise ValueError(f"params must not name {name!r}, which means the model's noise")
        label = f"params[{name!r}]"
        if isinstance(value, Param):
            value, constraints[name] = value.value, value.constraint
        if name in constraints:
            merged[name] = as_float(value, label)
            constraints[name].check(merged[name], label)
        else:
            was_float = eqx.is_inexact_array(merged.get(name))
            merged[name] = held_parameter(value, label, integers=not was_float)
    return merged


def _is_alike(old: PyTree, new: PyTree) -> bool:
    return old is new or (eqx.is_array(old) and eqx.is_array(new) and old.shape == new.shape)


def _checked_dynamics(dynamics: Any) -> Discrete | ODE:
    if isinstance(dynamics, Linear | NonAdditive):
        return Discrete(dynamics)
    if not isinstance(dynamics, Discrete | ODE):
        raise TypeError(
            f"dynamics must be kj.ODE(f), kj.Discrete(f) or kj.Linear(A), but got {dynamics!r}"
        )
    return dynamics


def _held_noise(value: Any, name: str, constraints: dict[str, Constraint]) -> PyTree:
    if callable(value) or (value is None and name == "R"):
        constraints.pop(name, None)
        return hold(value) if value is None or name == "Q" else held_function(value, name)
    if isinstance(value, Param):
        value, constraints[name] = value.value, value.constraint
    array = checked_covariance(value, name)
    if isinstance(array, dict):
        constraints.pop(name, None)
    elif name in constraints:
        constraints[name].check(array, name)
    return array


def _checked_family(family: Any) -> Family | dict[str, Family] | None:
    if family is None or isinstance(family, Family):
        return family
    if isinstance(family, Mapping) and all(isinstance(one, Family) for one in family.values()):
        return dict(family) or None
    raise TypeError(
        "family must be kj.Poisson(), kj.NegativeBinomial(k), kj.StudentT(df), kj.LogDensity(f) "
        f"or a dict of these by output name, but got {family!r}"
    )


def _checked_coloured(value: Any) -> tuple[Coloured, ...]:
    noises = tuple(value) if isinstance(value, list | tuple) else () if value is None else (value,)
    if not all(isinstance(noise, Coloured) for noise in noises):
        raise TypeError(f"coloured must be a kj.Coloured or a list of them, but got {value!r}")
    _names([noise.name for noise in noises], "coloured")
    return noises


def _checked_periods(periodic: Any) -> tuple[tuple[str, float], ...]:
    if not isinstance(periodic, Mapping):
        raise TypeError(f"periodic must be a dict such as {{'bearing': 360}}, got {periodic!r}")
    return tuple((name, Angle(period).period) for name, period in periodic.items())
