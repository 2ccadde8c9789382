"""Whether the chains can be trusted, and what to do if not (Vehtari et al., 2021)."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ... import tolerances as tol
from ...runtime.extras import from_extra
from ..printing import listed
from .chains import MOST_DOUBLINGS, Draws

_LEAST_SIZE_PER_CHAIN = 100


class Mixing(NamedTuple):
    """For each number: the rank-normalised split R-hat, and two effective sample sizes."""

    r_hat: Any
    ess_bulk: Any
    ess_tail: Any

    @staticmethod
    def of(samples: Float[np.ndarray, "chains draws size"]) -> "Mixing":
        # Standardised first, so that single precision can tell the draws apart.
        spread = np.ptp(samples, axis=(0, 1))
        return jax.device_get(_mixing((samples - samples[0, 0]) / np.where(spread > 0, spread, 1)))


@jax.jit
def _mixing(samples: Array) -> Mixing:
    known = from_extra("bayes", "blackjax.diagnostics")
    each = known.rhat, known.ess_bulk, known.ess_tail
    return Mixing(*(measure(samples).reshape(samples.shape[2:]) for measure in each))


def verdict(
    names: np.ndarray, mixing: Mixing, draws: Draws, target: float
) -> tuple[bool, list[str]]:
    """Whether the chains have converged, and advice."""
    notes, (chains, length) = [], draws.lp.shape
    apart, least = ~(mixing.r_hat <= tol.R_HAT), _LEAST_SIZE_PER_CHAIN * chains
    few = ~(np.minimum(mixing.ess_bulk, mixing.ess_tail) >= least)
    if apart.any():
        notes.append(
            f"The chains disagree on {listed(names[apart].tolist())}: R-hat is over {tol.R_HAT}. "
            "Raise draws and warmup. If it stays, the posterior has several modes or no bounds: "
            "look at kj.plot.pairs, and give tighter priors."
        )
    if few.any():
        notes.append(
            f"There are under {least} effective draws of {listed(names[few].tolist())}, too few to "
            "trust their intervals. Raise draws."
        )
    if diverged := int(draws.diverging.sum()):
        notes.append(
            f"{diverged} of {chains * length} transitions diverged: the posterior bends too "
            "sharply there, or the filter fails, so the draws may miss a part of it. Raise "
            f"target_acceptance to {1 - (1 - target) / 4:g}, or give tighter priors or bounds."
        )
    if (longest := np.mean(draws.n_steps >= 2**MOST_DOUBLINGS - 1)) > 0.01:
        notes.append(
            f"{longest:.0%} of the transitions took the most steps allowed, which is slow. The "
            "data may determine only a combination of some parameters: fix one, or give it a prior."
        )
    is_smooth = diverged <= tol.DIVERGENT * chains * length
    return bool(is_smooth and not (apart | few).any()), notes
