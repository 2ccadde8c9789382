"""A PEtab problem: its likelihood, its simulations and its fit."""

import functools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray

from ...filters.gaussian.extended import EKF
from ...learning.fitting import Plan, Starts, even_shares
from ...learning.objective import Objective
from ...learning.result import Fit
from ...learning.unknowns import Unknowns
from ...model import Data, EstimationError, Model, Param
from ...model.leaves import as_count, as_float, unknown_name
from ...runtime.placement import placed
from ...runtime.tracing import is_traced, warn
from ..read import DataList
from ..sbml.files import about
from ..sbml.network import Network
from ..sbml.read import own_name
from .dynamics import START_INPUTS, Dynamics
from .layout import laid_out
from .objective import PathObjective, log_likelihood, scored
from .paths import Paths, Predictions
from .tables import Measurement, Tables, read_tables

Values = Mapping[str, Any] | None


def read_petab(
    path: str | os.PathLike[str], *, rtol: Any = None, atol: Any = None, max_steps: int = 16384
) -> "PEtabProblem":
    """The fitting problem of a PEtab file, of version 1 or 2. It needs the extra `petab`.

    Args:
        path: The YAML file.
        rtol: As for `ODE`.
        atol: As for `ODE`.
        max_steps: The most steps of the solver between two measurements.

    Raises:
        FileNotFoundError: If a file that it names is missing.
        ValueError: If a file is not valid, is past a limit, or uses what is not supported.
    """
    solver = {"rtol": rtol, "atol": atol, "max_steps": max_steps}
    with about(path):
        problem = PEtabProblem(*read_tables(Path(path)), solver)
    if jnp.result_type(float) != jnp.float64:
        warn(
            "published models often need more digits than float32 has: begin with "
            'jax.config.update("jax_enable_x64", True)'
        )
    return problem


class PEtabProblem:
    """What `read_petab` returns. Values are by name and in natural units, whatever their scale.

    Attributes:
        data: A series for each experiment, with its conditions as inputs.
        nominal: The value of every parameter of the table.
    """

    def __init__(self, network: Network, tables: Tables, solver: dict[str, Any]) -> None:
        self._network, self._tables = network, tables
        layout = self._layout = laid_out(network, self._tables)
        rows = {own_name(name): x for name, x in self._tables.parameters.items()}
        self._estimated = {name: x for name, x in rows.items() if x.is_estimated}
        self.nominal = {name: x.nominal for name, x in rows.items()}
        self._dynamics, self._paths = Dynamics(layout, dict(self.nominal), solver), {}
        self._dynamics.ode  # noqa: B018 It checks the solver's arguments.
        each = [
            Data(x.y, x.t, x.u, params={START_INPUTS: x.start} if layout.inputs else None)
            for x in layout.series.values()
        ]
        self.data = DataList(each, layout.series)
        self._y = np.array([x.value for x in self._tables.measurements])

    @functools.cached_property
    def model(self) -> Model:
        """An ordinary model, whose `params` are those to estimate, with their bounds and priors.

        Its outputs are the observables, and its `Q` is zero.
        """
        params = {}
        for name, x in self._estimated.items():
            if not x.lower <= x.nominal <= x.upper:
                warn(f"the nominal value of {name!r} is past a bound, so the model has that bound")
            params[name] = Param(np.clip(x.nominal, x.lower, x.upper), x.lower, x.upper, x.prior)
        return self._dynamics.model(params)

    def __repr__(self) -> str:
        counts = {
            "states": self._layout.network.rates,
            "experiments": self.data,
            "measurements": self._y,
            "unknowns": self._estimated,
        }
        return f"PEtabProblem({', '.join(f'{k}={len(x)}' for k, x in counts.items())})"

    def _posed(self, values: Values) -> tuple[Paths, Any]:
        """A parameter that is not estimated is compiled in, unless `values` names it."""
        if not isinstance(values := {} if values is None else values, Mapping):
            raise TypeError(
                f"values must be a dict by name, such as fit.values, but got {values!r}"
            )
        for name in values.keys() - self.nominal.keys():
            raise unknown_name(name, self.nominal, "values")
        names = tuple(x for x in self.nominal if x in self._estimated or x in values)
        if names not in self._paths:
            self._paths[names] = Paths(self._dynamics, names)
        each = [values.get(name, self.nominal[name]) for name in names]
        for name, x in values.items():
            if not isinstance(x, float) and as_float(x, f"values[{name!r}]").ndim:
                raise ValueError(f"values[{name!r}] must be one number")
        return self._paths[names], (jnp if is_traced(each) else np).asarray(each, float)

    def log_likelihood(self, values: Values = None) -> Float[Array, ""]:
        """At the nominal values, or with these in their place. It is `-inf` if the solver fails.

        It has no priors in it, and works under `jit`, `vmap` and `grad`.
        """
        paths, vector = self._posed(values)
        if is_traced(vector):  # Under `jit` of its own, a gradient would trace the plain value too.
            return log_likelihood(paths, vector, self._y)
        return placed(_log_likelihood, paths, vector, self._y)()

    def _predictions(self, values: Values) -> Predictions:
        paths, vector = self._posed(values)
        found = jax.device_get(placed(paths.without_slopes, vector)())
        for i in np.flatnonzero(found.status)[:1]:
            where = self._tables.measurements[i]
            error = EstimationError(int(found.status[i]), int(i), where.time)
            error.add_note(
                f"That row of the measurements is of the experiment {where.experiment!r}."
            )
            raise error
        return found

    def simulations(self, values: Values = None) -> pd.DataFrame:
        """The table of measurements, with the columns `simulation`, `noise` and `residual`.

        A residual is on the observable's scale and over its noise, so their squares sum to PEtab's
        chi-squared.

        Raises:
            EstimationError: If the solver fails.
        """
        found = self._predictions(values)
        residual = np.asarray(scored(self._layout, self._y, found)[1].innovation)  # pyright: ignore
        residual = np.where(np.isnan(self._y), np.nan, residual)
        return self._tables.frame.assign(
            simulation=found.mean, noise=found.noise, residual=residual
        )

    def _predicted_at(self, wanted: list[Measurement], values: Values) -> Any:
        """What other measurements would be."""
        tables = self._tables._replace(measurements=wanted)
        return PEtabProblem(self._network, tables, self._dynamics.solver)._predictions(values).mean

    def objective(self) -> Objective:
        """What `fit` minimises, as `kj.objective(model, data)` would give it, but quicker."""
        if not self._estimated:
            raise ValueError("there is nothing to fit: no parameter has estimate set")
        unknowns = Unknowns.of(self.model, None, list(self._estimated), {})
        return PathObjective.of(
            self.model, EKF(), self.data, None, unknowns, paths=self._posed(None)[0]
        )

    def fit(
        self,
        starts: Starts = 1,
        *,
        key: PRNGKeyArray | None = None,
        max_steps: int = 1000,
        progress: bool | None = None,
    ) -> Fit:
        """Find the parameters of greatest likelihood, or posterior if they have priors.

        Args:
            starts: How many starts to try: the nominal values, and others from all over the
                bounds, on each parameter's scale or by its initialisation prior. Or a list of
                dicts of values, to try besides the nominal ones.
            key: Shifts the starts, which need none.
            max_steps: The most steps from each start.
            progress: Whether to show a progress bar. By default, only on a terminal.
        """
        if isinstance(starts, int | np.integer) and as_count(starts, "starts") > 1:
            shares = even_shares(len(self._estimated), starts - 1, key).T
            each = zip(self._estimated.values(), shares, strict=True)
            drawn = [x.starts_at(own) for x, own in each]
            starts = [dict(zip(self._estimated, row, strict=True)) for row in np.transpose(drawn)]
        return Plan.of(self.objective(), self.data, starts, max_steps, key).solved(progress)


_log_likelihood = jax.jit(log_likelihood, static_argnums=0)
