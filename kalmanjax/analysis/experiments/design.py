"""What an experiment is, checked before anything compiles."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from ...core import Estimator
from ...inference.arguments import check_model, suited
from ...model import Data, Model, resolve
from ...model.labels import in_order_of
from ...model.leaves import as_count, as_float, check_level, in_current_precision, with_fields
from .bound import why_no_bound
from .grid import Grid, Pair, Variants, checked_grid, variants
from .matching import Matching
from .scores import Scoring

SCORES = ("rmse", "nees", "nis", "coverage", "crps", "log_likelihood")
SCORES += ("mean_error", "sst", "ssp", "ssr")
_FLAGS = ("failed", "overconfident", "underconfident", "in_truth")
_COLUMNS = (*_FLAGS, "runs", "bound", "status", "failed_at")
# Beyond this many states or outputs the bound is slow, and is found only on request.
_LARGEST_FOR_BOUND = 16


class Entry(NamedTuple):
    """One of the methods that are compared."""

    name: Any
    variants: Variants
    matching: Matching


@dataclasses.dataclass(frozen=True)
class Design:
    """An experiment."""

    truth: Model
    plan: Data  # The times and inputs. Its `y` is zero where an output is observed, and else NaN.
    entries: list[Entry]
    grid: Grid
    scoring: Scoring
    runs: int
    key: PRNGKeyArray
    # Whether to find the Cramer-Rao bound. If None, only if the truth has derivatives.
    bound: bool | None


def checked_design(
    model: Model,
    plan: Data,
    methods: Any,
    runs: int,
    key: PRNGKeyArray,
    truth: Any,
    grid: Any,
    observed: Any,
    scoring: Scoring,
    bound: bool | None,
) -> Design:
    inputs, pairs = plan.u.shape[1], _pairs(model, methods)
    grid = checked_grid(grid, list(pairs.values()))
    true_system = resolve(truth, inputs)
    if true_system.prior()[1].diffuse is not None:
        raise ValueError(
            "a diffuse prior cannot be simulated: pass truth=model.replace(prior=...) with "
            "finite variances"
        )
    entries = []
    for name, pair in pairs.items():
        try:
            each = variants(in_current_precision(pair), grid)
            own, method = each.first
            system = resolve(own, inputs)
            method.check_values(own)
            suited(method, system)
            entries.append(Entry(name, each, Matching(system, true_system)))
        except (TypeError, ValueError) as error:
            error.add_note(f"This concerns the method {name!r}.")
            raise
    obstacle = "it bounds filters, not smoothers" if scoring.smooth else why_no_bound(true_system)
    if bound and obstacle:
        raise TypeError(f"there is no Cramer-Rao bound for this truth: {obstacle}")
    is_large = max(true_system.n_states, true_system.n_outputs) > _LARGEST_FOR_BOUND
    if bound is None and (obstacle or is_large):
        bound = False
    if hasattr(observed, "columns"):
        observed = in_order_of(observed, "observed", true_system.output_names)
    plan = with_fields(plan, y=_pattern(observed, len(plan), true_system.output_space.size))
    return Design(truth, plan, entries, grid, scoring, runs, key, bound)


def _pairs(model: Model, methods: Any) -> dict[Any, Pair]:
    """The model and the method under each name."""
    methods = [methods] if isinstance(methods, Estimator) else methods
    if isinstance(methods, list | tuple) and all(isinstance(x, Estimator) for x in methods):
        named = {type(method).__name__: method for method in methods}
        if len(named) < len(methods):
            raise ValueError("methods has two of one kind: pass a dict, to give each a name")
        methods = named
    if not isinstance(methods, Mapping):
        raise TypeError(f"methods must be a dict such as {{'UKF': kj.UKF()}}, but got {methods!r}")
    if not methods:
        raise ValueError("methods is empty: give at least one, such as {'EKF': kj.EKF()}")
    pairs = {}
    for name, value in methods.items():
        pair = tuple(value) if isinstance(value, tuple | list) else (model, value)
        if len(pair) != 2 or not isinstance(pair[1], Estimator):
            raise TypeError(
                f"methods[{name!r}] must be an estimator such as kj.UKF(), or a pair of a model "
                f"and an estimator, but got {value!r}"
            )
        check_model(pair[0])
        pairs[name] = pair
    return pairs


def _pattern(observed: Any, rows: int, outputs: int) -> np.ndarray:
    flags = np.ones(rows, bool) if observed is None else np.asarray(observed)
    if flags.dtype != bool or flags.shape not in ((rows,), (rows, outputs)):
        raise ValueError(
            f"observed must hold True and False, in shape ({rows},) or ({rows}, {outputs}), but "
            f"has type {flags.dtype} and shape {flags.shape}"
        )
    return np.where(flags.reshape(rows, -1), np.zeros(outputs), np.nan)


def checked_scoring(
    truth: Model, rows: int, scores: Any, level: Any, burn_in: Any, smooth: bool
) -> Scoring:
    scores = {} if scores is None else scores
    if not isinstance(scores, Mapping) or not all(
        isinstance(name, str) and callable(function) for name, function in scores.items()
    ):
        raise TypeError(
            "scores must be a dict from names to functions of (states, data, estimate), "
            f"but got {scores!r}"
        )
    for name in scores:
        if name in SCORES + _COLUMNS or name.endswith("_se"):
            raise ValueError(f"scores names {name!r}, which the tables use: choose another name")
    share = as_float(level, "level")
    check_level(level)
    if as_count(burn_in, "burn_in", 0) >= rows:
        raise ValueError(f"burn_in is {burn_in} rows, which leaves none of the {rows} to score")
    count = jax.device_put(np.asarray(burn_in, jnp.int32))
    params = in_current_precision(truth._params)
    return Scoring(share, count, params, bool(smooth), tuple(scores.items()))
