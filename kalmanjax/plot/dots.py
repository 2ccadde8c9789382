"""The measurements and the truth that are drawn beside an estimate."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..inference.arguments import check_model
from ..inference.estimate import Estimate
from ..model import Model
from ..model.definition.signature import of_vector, sized, state_space
from ..model.labels import in_order_of


def measured(estimate: Estimate) -> np.ndarray:
    space = estimate._output_space
    return np.asarray(
        space.constrain(space.plus(space.unconstrain(estimate.prediction), estimate.innovation))
    )


def direct_outputs(model: Model) -> dict[int, int]:
    """For each state that is measured as it is, the output that does so."""
    check_model(model)
    rng, size = np.random.default_rng(0), len(model.state_names)
    shapes = (3,), (3, size), (3, len(model.input_names))
    t, x, u = (rng.uniform(0.1, 1, shape) * 10 ** rng.uniform(-2, 2, shape) for shape in shapes)
    space = state_space(model)

    def flat(value: Any) -> Any:
        return jnp.hstack(
            [value[key] for key in model.outputs or ()] if isinstance(value, dict) else [value]
        )

    observe = of_vector(sized(model.observation, model.R, 1), "observation", space, flat)
    try:
        y = np.asarray(jax.vmap(lambda t, x, u: observe(t, x, u, model.params))(t, x, u))
    except KeyError:  # It reads a value that only the data gives.
        return {}
    same = np.isclose(y[:, None, :], x[:, :, None], rtol=1e-6, atol=0).all(axis=0)
    return {int(state): int(output) for state, output in np.argwhere(same)[::-1]}


def state_dots(named: Any, y: Any, model: Model | None) -> np.ndarray:
    """The measurements of each state, or NaN."""
    states, outputs = named.state_names, {name: i for i, name in enumerate(named.output_names)}
    if model is None or len(states) * len(outputs) > 1e6:
        direct = {i: outputs[name] for i, name in enumerate(states) if name in outputs}
    else:
        direct = direct_outputs(model)
    dots = np.full((len(y), len(states)), np.nan)
    dots[:, list(direct)] = np.asarray(y)[:, list(direct.values())]
    return dots


def checked_truth(truth: Any, rows: int, names: tuple[str, ...]) -> np.ndarray | None:
    if truth is None:
        return None
    truth, shape = np.asarray(in_order_of(truth, "truth", names), float), (rows, len(names))
    truth = truth[:, None] if truth.ndim == 1 else truth
    if truth.shape != shape:
        raise ValueError(f"truth has shape {truth.shape}: expected {shape}")
    return truth
